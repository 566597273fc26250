"""A dynamical low-rank approximation: the state as R = Y Y†, with Y of shape (dimension, rank).

The master equation is projected on the matrices of that rank, as in Le Bris and Rouchon, "Low rank
approximation for the numerical simulation of high dimensional Lindblad and Riccati equations",
arXiv:1207.4580. With the QR factorisation Y = Q T, the jumps' F = Σ J R J†, and the upper half U of
Q†F Q,

    dY/dt = A Y + (F − Q U Q†) Q T⁻†

That is all of the equation but the part of F outside the columns of Y. The choice of U fixes how
the columns mix. With them in falling order each changes only in proportion to itself, so the weak
ones do not make the equation stiff. Y takes Runge-Kutta steps, and the rank adapts between the
steps.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from .._numerics.batch_kernel import apply_operator
from .._numerics.linalg import add_product, gram, overlaps
from ..model.equation import Equation
from ..model.model import Segment
from ..model.timeline import Timeline
from ..resolution import Resolution
from . import costs
from .kernels import Kernel, combined
from .request import Request
from .runge_kutta import RungeKutta

# A step may cut this part of the run's target from the state.
_RANK_CUT = 4e-3
# The cuts are counted, so they need follow no target below this part of the first run's.
_FINEST_CUTS = 1 / 300
# Its error may be this many times a dense step's, since the columns' errors are all but
# independent, and mostly turn them into each other.
_RANK_SLACK = 3.0
# The mean of a jump is taken out once it makes this part of its rate.
_COHERENT_SHARE = 0.01
# About this part of the columns of a pivoted factor stay once they are made orthogonal.
_PIVOTED_SHARE = 0.7
# It cannot come back, so it hands over only once it costs this many times the dense steps.
_HYSTERESIS = 1.2


class FactorKernel(Kernel):
    """The coordinates Y, and their derivative. Cholesky's factorisation of Y†Y gives T."""

    def __init__(self, equation: Equation, timeline: Timeline) -> None:
        super().__init__(equation, timeline)
        self.is_closed = is_closed(equation)

    def pack(self, factor: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(factor).reshape(-1).view(float)

    def unpack(self, y: np.ndarray) -> np.ndarray:
        factor = self.factor(y)
        return (factor @ factor.conj().T)[:, None]

    def factor(self, y: np.ndarray) -> np.ndarray:
        return y.view(complex).reshape(self._equation.dimension, -1)

    def system_states(self, y: np.ndarray) -> np.ndarray:
        wide = y.view(complex).reshape(self._equation.system.size, -1)
        return (wide @ wide.conj().T)[None]

    def stages(
        self, offsets: Sequence[float], factors: np.ndarray, rows: np.ndarray, slopes: np.ndarray
    ) -> None:
        for values, own, slope in zip(self.values(offsets), factors, slopes, strict=True):
            self._derivative(values, self.factor(combined(own, rows)), self.factor(slope))

    def jumped(self, values: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each (J − m) Y side by side, and what the means m then add to dY/dt.

        Left in, the mean field of bright light would tie the weak columns stiffly to the strong.
        """
        images = []
        drives = []
        trace = np.vdot(factor, factor).real
        for number in range(1, 1 + len(self._equation.signs)):
            image = np.empty_like(factor)
            self._multiply(values, number, factor, image)
            mean = np.vdot(factor, image) / trace
            if abs(mean) ** 2 * trace > _COHERENT_SHARE * np.vdot(image, image).real:
                image -= mean * factor
                drives.append(mean.conjugate() * (image + mean / 2 * factor))
            images.append(image)
        return images[0] if len(images) == 1 else np.hstack(images), drives

    def _derivative(self, values: np.ndarray, factor: np.ndarray, change: np.ndarray) -> None:
        self._multiply(values, 0, factor, change)
        if self.is_closed:  # the columns are kets that evolve apart
            return
        images, drives = self.jumped(values, factor)
        triangle, has_failed = lapack.zpotrf(gram(factor), lower=True, clean=True)
        if has_failed:  # the step was far too long
            change[:] = np.nan
            return
        inverse = lapack.ztrtri(triangle, lower=True)[0]
        inside = inverse @ overlaps(factor, images)
        upper = np.triu(inside @ inside.conj().T)
        upper.flat[:: len(upper) + 1] /= 2
        add_product(change, images, inside.conj().T @ inverse)
        add_product(change, factor, -inverse.conj().T @ upper @ inverse)
        for drive in drives:
            change += drive

    def _multiply(
        self, values: np.ndarray, number: int, factor: np.ndarray, out: np.ndarray
    ) -> None:
        """By the drift, or by a jump operator."""
        pattern = self._equation.table.compiled_pattern
        apply_operator(pattern, values, number, factor[:, None], out[:, None])


class LowRank(RungeKutta):
    """Between steps it cuts the columns that have emptied, and adds those that the jumps feed.

    The weight that this and the steps lose or add bounds the trace distance that they cause, and
    counts towards the run's error. It hands over when the rank no longer pays.
    """

    name = "low rank"
    may_resume = False

    @staticmethod
    def can_take(segment: Segment, resolution: Resolution, request: Request) -> bool:
        equation = segment.equation
        system = equation.system
        is_lindblad = equation.weight is None and min(equation.signs) > 0
        is_state = request.is_one_state and equation.coupling is None and not system.feedback
        # A factor keeps no faint entry exact, and its errors are not those of single entries.
        is_normwise = resolution.floor == 1 and not {"atol", "rtol"} & set(resolution.options)
        return is_lindblad and system.superoperator is None and is_state and is_normwise

    def at(self, t: float) -> np.ndarray:
        """Rounding mixes the blocks of a conserved number, and dense steps need them apart."""
        states = super().at(t)
        if self._storage.blocks.count == 1:
            return states
        return self._storage.unpack(self._storage.pack(states))

    def system_states(self, times: np.ndarray) -> np.ndarray:
        return np.array([self._kernel.system_states(self._packed(t)) for t in times.tolist()])

    def _start(self) -> np.ndarray | None:
        equation = self.equation
        state = self.states[:, 0]
        self._kernel: FactorKernel = FactorKernel(equation, self._timeline)
        targets = self.resolution.targets
        trace = float(state.trace().real)
        self._unit = max(targets[-1], _FINEST_CUTS * targets[0]) * trace
        self._budget = targets[-1] * trace
        self._storage = equation.generator.packed(self.states, True).storage
        width = 2 * self._storage.entries / len(state)
        self._dense_cost = (
            math.inf if self.resolution.integrator else costs.explicit_step(equation, 1, width)
        )
        # The pivots below this add up to far less than one step may cut.
        least = self._unit * _RANK_CUT / len(state) / 30
        triangle, order, rank, _ = lapack.zpstrf(state, least, lower=True)
        factor = np.empty((len(state), rank), complex)
        factor[order - 1] = np.tril(triangle[:, :rank])
        missed = float(np.abs(state.diagonal() - (np.abs(factor) ** 2).sum(axis=1)).sum())
        # A pivot in the errors of a dense step would make a column out of nothing.
        if not rank or not missed < self._unit:
            return None
        # The pivoted columns show roughly how many will stay, before the dear eigenvalues do.
        tails = (np.abs(factor) ** 2).sum(axis=0)[::-1].cumsum()
        if not self._pays(int(_PIVOTED_SHARE * np.count_nonzero(tails > self._unit * _RANK_CUT))):
            return None
        weights, axes = np.linalg.eigh(gram(factor))
        kept = weights.cumsum() > self._unit * _RANK_CUT
        if not self._pays(int(kept.sum()) + 2):
            return None
        self._weights = weights[kept]
        self.controller.bounds.append(missed + float(weights[~kept].sum()))
        return self._kernel.pack(factor @ axes[:, kept])

    def _pays(self, rank: int) -> bool:
        cost = costs.low_rank_step(self.equation, rank)
        return self._kernel.is_closed or cost <= self._dense_cost

    def _prepare(self, t: float, size: float) -> bool:
        """Adapts the rank for a step of this ``size``. False if the new rank does not pay."""
        if self._kernel.is_closed:
            return True
        size = min(size, -self._now)
        # The weight that this step may cut, seed or leak. Each gets only a part of it.
        self._allowed = self._unit * (_RANK_CUT + size / self.controller.span)
        factor, weights = _principal_axes(self._kernel.factor(self._y))
        (values,) = self._kernel.values([self._now])
        images = self._kernel.jumped(values, factor)[0]
        basis = factor / np.sqrt(weights)
        inside = overlaps(basis, images)
        # The weakest columns go, if they stay negligible even with what the jumps feed them.
        soon = weights + size * (np.abs(inside) ** 2).sum(axis=1)
        rank = len(weights) - np.count_nonzero(soon[::-1].cumsum() < self._allowed / 10)
        outside = images - basis[:, :rank] @ inside[:rank]
        new_columns, seeded = _seeds(outside, size, self._allowed)
        factor = np.hstack([factor[:, :rank], new_columns])
        if costs.low_rank_step(self.equation, factor.shape[1]) > _HYSTERESIS * self._dense_cost:
            return False
        self.controller.bounds.append(float(weights[rank:].sum()) + seeded)
        self._weights = (np.abs(factor) ** 2).sum(axis=0)
        self._restart(self._kernel.pack(factor))
        return True

    def _allowed_errors(self, atol: float) -> tuple[np.ndarray, float]:
        """An error in a column changes the state by that much times the column's norm."""
        norms = np.sqrt(self._weights)
        budget = self._budget * self.controller.allowance
        allowed = np.minimum(budget / (norms * math.sqrt(len(norms))), 0.1 * norms)
        return allowed.repeat(2) * _RANK_SLACK / math.sqrt(len(self._y)), 0.0

    def _attempt(self, h: float, atol: float) -> tuple[float, np.ndarray]:
        error, y = super()._attempt(h, atol)
        if self._kernel.is_closed:
            return error, y
        lost = abs(float(y.dot(y) - self._weights.sum()))
        # What begins to leak inside a step shows only in the trace.
        error = max(error, (lost / (10 * self._allowed)) ** 2) if error < 1 else error
        if error < 1:
            self.controller.bounds.append(lost)
        return error, y

    def _interpolation_error(self, y: np.ndarray, atol: float, reduced: bool = False) -> float:
        return super()._interpolation_error(y, atol, False)

    def _cost(self) -> float:
        return min(self._dense_cost, costs.low_rank_step(self.equation, 10))


def _principal_axes(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factor with orthogonal columns, and their squared norms, which fall."""
    weights, axes = np.linalg.eigh(gram(factor))
    return factor @ axes[:, ::-1], np.maximum(weights[::-1], 1e-300)


def _seeds(outside: np.ndarray, size: float, allowed: float) -> tuple[np.ndarray, float]:
    """New columns along what the jumps send ``outside`` the factor, and their summed weight.

    What a step of this ``size`` leaks past them stays below half of ``allowed``. A column cannot
    start from zero, so it starts with half of what it will gain, but at most that same amount.
    """
    if size * np.vdot(outside, outside).real <= allowed / 2:
        return outside[:, :0], 0.0
    leaks, axes = np.linalg.eigh(gram(outside))
    fed = np.flatnonzero(size * leaks.cumsum() > allowed / 4)[::-1]
    # Weaker directions are lost in the rounding of the strongest.
    fed = fed[leaks[fed] > 1e-8 * leaks[-1]]
    seeds = np.minimum(size * leaks[fed] / 2, allowed / 2)
    return outside @ (axes[:, fed] * np.sqrt(seeds / leaks[fed])), float(seeds.sum())


def is_closed(equation: Equation) -> bool:
    system = equation.system
    return not equation.ladders and not any(len(jump.row) for jump in (*system.L, *system.c_ops))

"""The Radau IIA collocation method, for rates far faster than the state changes.

A step of size h finds the polynomial through y(t) whose slope is G y at s nodes. With the inverse
D of Butcher's matrix, its values Yᵢ at the nodes solve

    Σⱼ Dᵢⱼ (Yⱼ − y)/h = G(t + cᵢh) Yᵢ

A simplified Newton iteration does that with G frozen, in the eigenbasis of D, where it takes one
sparse factorisation of λ/h − G for each conjugate pair of eigenvalues λ. See Hairer and Wanner,
"Solving Ordinary Differential Equations II", section IV.8. Here y has the shape (n, members) for
the n entries of the state that can be reached, and the stages (s, n, members).
"""

import math
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.polynomial import legendre
from scipy.sparse.linalg import SuperLU, splu

from .._numerics.factorise import factors_fit
from ..model.model import Segment
from ..resolution import Resolution
from . import costs
from .integrator import Integrator
from .request import Request
from .stacked import Stacked

_MOST_STAGES = 10
_MOST_ITERATIONS = 14
# Newton's iteration ends once it is expected to lack this part of the tolerance. It is given up if
# a round shrinks the change by less than the second number, and slow beyond the third.
_CONVERGED = 0.03
_DIVERGING = 0.6
_SLOW = 0.2
# In this many steps it grows past a fast oscillation too small to matter, and damps it away.
# That happens once, however many explicit steps have followed the oscillation before.
_OPENING_STEPS = 6
# It gives up once it has cost more than explicit steps would have, by the expected cost of this
# many of its own. So factors that fill in more than was expected end it sooner.
_PATIENCE = 8
# The limits of the factor by which a step changes, and the least that is worth a new factorisation.
_LEAST_GROWTH = 0.2
_MOST_GROWTH = 5.0
_WORTHWHILE_GROWTH = 1.5
# The pattern is nearly symmetric, and the diagonal nearly dominant. Without its symmetric mode
# SuperLU groups the columns as for AᵀA, and pads the factors with zeros.
_ORDER = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.01,
    "options": {"SymmetricMode": True},
}


class _Rule(NamedTuple):
    """The constants of the method with s stages.

    Attributes
    ----------
    nodes, derivative
        The cᵢ, and D.
    to_series
        From y and the stages to the Legendre series of the polynomial on the step.
    shifts, right, left
        One eigenvalue of each conjugate pair of D, and its right and left eigenvectors.
    """

    nodes: np.ndarray
    derivative: np.ndarray
    to_series: np.ndarray
    shifts: np.ndarray
    right: np.ndarray
    left: np.ndarray


class Implicit(Integrator):
    """It stops early if it is no faster than the explicit steps that it took over from.

    Its error is that of the step's polynomial, and a fast oscillation that the step would damp away
    counts in full.
    """

    name = "radau"
    is_smooth = True
    terms = _MOST_STAGES + 1
    _y: np.ndarray
    _stages: np.ndarray
    _series: np.ndarray
    _accepted: int

    @staticmethod
    def can_take(segment: Segment, resolution: Resolution, request: Request) -> bool:
        system = segment.equation.system
        return system.keeps_hermitian and not system.feedback

    def steps(self) -> Iterator[None]:
        controller = self.controller
        stop = self.end
        self._begin()
        self.end = self.start
        memory = self.resolution.max_memory / len(self._rule.shifts)
        if not factors_fit(self._generators(np.array([self.start])), memory):
            controller.give_up_implicit(math.inf)
            return
        explicit_size, share = controller.explicit_pace or ((stop - self.start) / 100, 1)
        explicit_cost = share * costs.explicit_step(self.equation)
        entries, members = self._y.shape
        cost = partial(
            costs.implicit_step, entries, members=members, is_constant=self.segment.is_constant
        )
        patience = _PATIENCE * cost(self._stacked.fill)
        next_size = controller.implicit_size or 4 * explicit_size
        # What has been spent beyond what the explicit method would have cost.
        excess_cost = 0.0
        controller.history.append((self.start, math.inf))
        while (t := self.end) < stop:
            size = min(next_size, self.limit(t), self.resolution.max_step)
            # Equal steps to the end, so that the last one needs no factorisation of its own.
            size = (stop - t) / max(math.ceil((stop - t) / size - 1e-6), 1)
            self._factorisations = 0
            with np.errstate(all="ignore"):
                error = self._attempt(t, size)
            spent = cost(self._factors[0].nnz, factorisations=self._factorisations)
            is_accepted = error < 1
            next_size = self._next_size(next_size, size, error)
            if is_accepted:
                self.start = t
                self.end = stop if stop - t < 1.5 * size else t + size
                self._y = self._stages[-1]
                self._accepted += 1
                controller.implicit_size = next_size
                controller.summed_error += error
                yield
            # A step that the end of the window has cut short counts for what it could have been.
            time_gained = max(size, min(next_size, self.limit(t)) / 2) if is_accepted else 0.0
            saved = time_gained / explicit_size * explicit_cost
            excess_cost = max(excess_cost + spent - saved, 0.0)
            if next_size < 100 * math.ulp(t):
                controller.give_up_implicit(math.inf)
                return
            if excess_cost > patience and self.resolution.integrator is None:
                controller.give_up_implicit(excess_cost / explicit_cost)
                return

    def at(self, t: float) -> np.ndarray:
        values = self._y
        if t < self.end:
            x = max(2 * (t - self.start) / (self.end - self.start) - 1, -1)
            values = np.tensordot(legendre.legvander(x, len(self._series) - 1)[0], self._series, 1)
        return self._stacked.states(values)

    def _begin(self) -> None:
        # The first runs each have a method of their own order, so that they share no error.
        # Later ones have the highest, and differ in their steps.
        self._rule = _radau(min(4 + 2 * len(self.resolution.targets), _MOST_STAGES))
        self._stacked = Stacked(self.equation, self.states)
        self._mirror = self._stacked.mirror()
        self._y = self._stacked.first
        self._factors: list[SuperLU] = []
        self._factored_size = math.nan
        self._at_nodes: scipy.sparse.csr_matrix | None = None
        self._accepted = 0
        margin = self._margin()
        self._inside = self.start + margin, self.end - margin

    def _next_size(self, planned: float, size: float, error: float) -> float:
        """After a step of this ``size``, which may have been shorter than the ``planned`` one."""
        growth = 0.8 * error ** (-1 / len(self._rule.nodes)) if error else _MOST_GROWTH
        growth = min(max(growth, _LEAST_GROWTH), _MOST_GROWTH)
        keeps_factors = error < 1 and (growth < _WORTHWHILE_GROWTH or growth * size < planned)
        return planned if keeps_factors else growth * size

    def _attempt(self, t: float, h: float) -> float:
        """The error of a step, in units of the tolerance."""
        if self._at_nodes is None or not self.segment.is_constant:
            self._at_nodes = self._generators(t + h * self._rule.nodes)
            self._at_start = self._generators(np.array([t]))
        is_fresh = not 0.9 < self._factored_size / h < 1.1
        if is_fresh:
            self._factorise(t, h)
        solved = self._newton(h)
        if solved is None:
            self._factored_size = math.nan
            return 100.0 if is_fresh else self._attempt(t, h)
        stages, scale, contraction = solved
        series = np.tensordot(self._rule.to_series, np.concatenate([self._y[None], stages]), 1)
        # The defect at the start, filtered: for a mode that the step passes over, its amplitude.
        degrees = np.arange(len(series))
        slope = np.tensordot(-((-1.0) ** degrees) * degrees * (degrees + 1) / h, series, 1)
        defect = self._factors[0].solve(self._at_start @ self._y - slope)
        error = _root_mean_square(np.abs(defect) / scale)
        if error < 1:
            self._stages = stages
            self._series = series
        if contraction > _SLOW:
            self._factored_size = math.nan
            # If even fresh factors converge slowly, the step must not grow.
            return max(error, 0.2) if is_fresh else error
        return error

    def _newton(self, h: float) -> tuple[np.ndarray, np.ndarray, float] | None:
        """The stages, each entry's tolerance, and the last rate of convergence; None on failure."""
        assert self._at_nodes is not None
        y = self._y
        atol, rtol = self.tolerances(y.size, is_rare=self._accepted < _OPENING_STEPS)
        absolute = atol * self._floors()
        stages = np.tile(y, (len(self._rule.nodes), 1, 1))
        size = math.inf
        for _ in range(_MOST_ITERATIONS):
            slopes = (self._at_nodes @ stages.reshape(-1, y.shape[1])).reshape(stages.shape)
            change = self._solved(slopes - np.tensordot(self._rule.derivative / h, stages - y, 1))
            stages += change
            scale = absolute + rtol * np.maximum(np.abs(stages[-1]), np.abs(y))
            previous_size = size
            size = _root_mean_square(np.abs(change).max(axis=0) / scale)
            contraction = size / previous_size
            is_close = size < _CONVERGED or 0 < size * contraction < _CONVERGED * (1 - contraction)
            if is_close or not contraction < _DIVERGING:
                break
        # What the further rounds would change is a geometric series.
        if size < _CONVERGED or size * contraction < 0.1 * (1 - contraction):
            return stages, scale, contraction
        return None

    def _floors(self) -> np.ndarray | float:
        """For each entry of the state, the size down to which it keeps its relative accuracy.

        In a state |Rᵢⱼ|² ≤ Rᵢᵢ Rⱼⱼ, and an error of Rᵢⱼ changes an intensity only in proportion
        to that bound. So a fast transient far below it may be damped away, not followed.
        """
        resolution = self.resolution
        is_state = self.request.is_one_state and self.equation.coupling is None
        if not (is_state and resolution.floor < resolution.coherence_floor):
            return resolution.floor
        columns, rows = np.divmod(self._stacked.kept, self.equation.dimension)
        populations = np.zeros(self.equation.dimension)
        populations[rows[rows == columns]] = np.abs(self._y[rows == columns, 0])
        amplitudes = np.sqrt(populations.clip(resolution.floor, 1))
        floors = np.minimum(amplitudes[rows] * amplitudes[columns], resolution.coherence_floor)
        return floors[:, None]

    def _generators(self, times: np.ndarray) -> scipy.sparse.csr_matrix:
        """G at each of the ``times``, along the diagonal of one matrix."""
        coefficients = [self.equation.coefficients(t) for t in times.clip(*self._inside).tolist()]
        table = self._stacked.table
        return table.diagonal(table.weights(coefficients))

    def _factorise(self, t: float, h: float) -> None:
        # The nodes crowd towards the end of a step, so G is frozen a little past its middle.
        generator = self._generators(np.array([t + 0.6 * h])).tocsc()
        identity = scipy.sparse.identity(generator.shape[0], format="csc")
        self._factors = [splu(x / h * identity - generator, **_ORDER) for x in self._rule.shifts]
        self._factored_size = h
        self._factorisations += len(self._factors)

    def _solved(self, residuals: np.ndarray) -> np.ndarray:
        """The stages' equations part into conjugate pairs, and adjoints turn one into the other."""

        def half(sides: np.ndarray) -> np.ndarray:
            parts = zip(self._factors, np.tensordot(self._rule.left, sides, 1), strict=True)
            solutions = [factors.solve(side) for factors, side in parts]
            return np.tensordot(self._rule.right, solutions, 1)

        first = half(residuals)
        second = first if self.request.is_one_state else half(residuals[:, self._mirror].conj())
        return first + second[:, self._mirror].conj()


@cache
def _radau(stages: int) -> _Rule:
    """The nodes are the zeros of the difference of two successive Legendre polynomials."""
    x = np.append(legendre.legroots([0] * (stages - 1) + [-1, 1])[:-1], 1)
    to_series = np.linalg.inv(legendre.legvander(np.append(-1, x), stages))
    derivative = (legendre.legvander(x, stages - 1) @ legendre.legder(to_series, scl=2))[:, 1:]
    shifts, right = np.linalg.eig(derivative)
    is_upper = shifts.imag > 0
    return _Rule(
        nodes=(x + 1) / 2,
        derivative=derivative,
        to_series=to_series,
        shifts=shifts[is_upper],
        right=right[:, is_upper],
        left=np.linalg.inv(right)[is_upper],
    )


def _root_mean_square(values: np.ndarray) -> float:
    return float(np.linalg.norm(values)) / math.sqrt(values.size)

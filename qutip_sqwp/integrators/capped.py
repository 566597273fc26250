"""Explicit steps for a small system under very strong squeezing, with a capped dephasing.

The source radiates C = g Q + β with Q = u b + v b†. At strong squeezing Q is nearly its wide
quadrature x = (b + b†)/√2, so the stiff part of the equation is a dephasing, which damps the entry
(x, x') at a rate that grows as (x − x')². But a Gaussian state's entries fall as exp(−κ (x −
x')²/4), so those that are damped fastest lie far below the run's target anyway. Their rate is
capped, and the steps become several times longer. Only dephasing that the system cannot undo is
taken off, so nothing can grow. The cap follows the target, so the comparison of two runs measures
its error.

In the eigenbasis of x the source's operators are dense, but real. So the state is held in real
arithmetic: R = Σ σₐ ⊗ Rₐ over a Hermitian basis σₐ of the system, and Mₐ = Re Rₐ + Im Rₐ holds all
of a Hermitian Rₐ. Any other matrix counts as two Hermitian ones. With the source's own drift A,

    dM/dt = A M + M Aᵀ + mixing · [M, Q M, M Qᵀ, (M Qᵀ − Q M)ᵀ, Q M Qᵀ] + excess ∘ M

where ``mixing`` acts on the index a, and ``excess`` gives back what lies above the cap. M has the
shape (system size², members, levels, levels).
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .. import defaults
from .._numerics.table import Table
from ..light.ladder import ModeFactors
from ..model.equation import Equation
from ..model.model import Segment
from ..model.system import System
from ..model.timeline import Instant, Timeline
from ..resolution import Resolution
from . import costs
from .kernels import Kernel, combined
from .request import Request
from .runge_kutta import RungeKutta

# The dephasing is capped for coherences below the target to the power of a quarter of this.
_COHERENCE_REACH = 4.0
# The basis of x mixes a ladder's levels, and so cannot keep entries below this size exact.
_LEAST_FLOOR = 1e-8


class Capped(RungeKutta):
    """The cap is this package's own device, and has no published source."""

    name = "dop853 with capped dephasing"

    @staticmethod
    def can_take(segment: Segment, resolution: Resolution, request: Request) -> bool:
        equation = segment.equation
        system = equation.system
        jumps = [*system.L, *system.losses, *filter(None, [system.superoperator])]
        return (
            len(equation.ladders) == 1
            and equation.ladders[0].mode_phase is not None
            and equation.coupling is None
            and system.size == system.own_size <= defaults.SMALL_SYSTEM
            and system.keeps_hermitian
            and not system.feedback
            and resolution.floor > _LEAST_FLOOR
            and not any(jump.term.any() for jump in jumps)
        )

    def _start(self) -> np.ndarray:
        members = self.states.shape[1]
        kernel = CappedKernel(
            self.equation, self._timeline, self.resolution, self.request.is_one_state, members
        )
        self._kernel = kernel
        return kernel.pack(self.states)

    def _cost(self) -> float:
        return costs.capped_step(self.equation)


class _Stage(NamedTuple):
    """The equation at one time: Q and A one above the other, their transposes, and the rest."""

    lefts: np.ndarray
    rights: np.ndarray
    mixing: np.ndarray
    excess: np.ndarray | None


class CappedKernel(Kernel):
    """The coordinates M, and their derivative."""

    def __init__(
        self,
        equation: Equation,
        timeline: Timeline,
        resolution: Resolution,
        is_hermitian: bool,
        members: int,
    ) -> None:
        super().__init__(equation, timeline)
        (self._ladder,) = equation.ladders
        system = equation.system
        levels = self._ladder.size
        (channel,) = self._ladder.light.channels
        basis, self._operators, self._distances = _quadrature_basis(levels)
        self._basis = np.power(self._ladder.mode_phase or 1, np.arange(levels))[:, None] * basis
        self._system = system
        self._sigmas = _hermitian_basis(system.size)
        self._drift, self._blocks, self._spread = system.cache.get(
            (CappedKernel, channel),
            lambda: (*_system_blocks(system, channel), _interference(system, channel)),
        )
        self._reach = -_COHERENCE_REACH * math.log(resolution.target * resolution.floor)
        self._hermitian = is_hermitian
        self._work = _Work(len(self._sigmas), 1 if is_hermitian else 2 * members, levels)

    def pack(self, states: np.ndarray) -> np.ndarray:
        size = self._system.size
        levels = len(self._basis)
        blocks = states.reshape(size, levels, -1, size, levels).transpose(0, 3, 2, 1, 4)
        parts = (self._sigmas.conj() @ blocks.reshape(size**2, -1)).reshape(-1, levels, levels)
        parts = self._basis.conj().T @ parts @ self._basis
        M = (0.5 - 0.5j) * parts + (0.5 + 0.5j) * parts.swapaxes(1, 2)
        return (M.real if self._hermitian else np.stack([M.real, M.imag], axis=1)).ravel()

    def unpack(self, y: np.ndarray) -> np.ndarray:
        size = self._system.size
        levels = len(self._basis)
        M = y.reshape(-1, levels, levels)
        if not self._hermitian:
            M = M[::2] + 1j * M[1::2]
        parts = self._basis @ ((0.5 + 0.5j) * M + (0.5 - 0.5j) * M.swapaxes(1, 2))
        parts = parts.reshape(-1, levels) @ self._basis.conj().T
        blocks = (self._sigmas.T @ parts.reshape(size**2, -1)).reshape(
            size, size, -1, levels, levels
        )
        return blocks.transpose(0, 3, 2, 1, 4).reshape(size * levels, -1, size * levels)

    def system_states(self, y: np.ndarray) -> np.ndarray:
        size = self._system.size
        levels = len(self._basis)
        traces = y.reshape(size**2, -1, levels**2)[..., :: levels + 1].sum(axis=2)
        if not self._hermitian:
            traces = traces[:, ::2] + 1j * traces[:, 1::2]
        return traces.T.dot(self._sigmas).reshape(-1, size, size)

    def stages(
        self, offsets: Sequence[float], factors: np.ndarray, rows: np.ndarray, slopes: np.ndarray
    ) -> None:
        work = self._work
        instants = list(map(self._timeline.instant, offsets))
        for stage, own, slope in zip(self._at_each(instants), factors, slopes, strict=True):
            work.flat_M[:] = combined(own, rows)
            np.matmul(stage.lefts, work.M, out=work.left_products)
            np.matmul(work.rows_of_M, stage.rights, out=work.right_products)
            # In these coordinates, multiplying an anti-Hermitian matrix by i transposes it.
            np.subtract(work.MQ, work.QM, out=work.transposed)
            work.rows_of_QM.dot(stage.rights[0], out=work.QMQ)
            stage.mixing.dot(work.to_mix, out=work.mixed)
            if stage.excess is not None:
                np.multiply(work.entries_of_M, stage.excess, out=work.given_back)
            work.ones.dot(work.to_sum, out=slope)

    def _at_each(self, instants: Sequence[Instant]) -> list[_Stage]:
        count = len(instants)
        levels = len(self._basis)
        modes = [self._ladder.mode_factors(*instant) for instant in instants]
        # NumPy's `dot` is fast only for two axes.
        rows = np.array([row for mode in modes for row in _ladder_factors(mode)])
        both = rows.dot(self._operators).reshape(count, 2, levels, levels)
        factors = np.array([_system_factors(mode) for mode in modes])
        if self._system.count:
            weights = self._drift.weights([self._system.coefficients(t) for t, _ in instants])
            factors = np.hstack([factors, weights.view(float)])
        mixing = factors.dot(self._blocks).reshape(count, len(self._sigmas), -1)
        return list(map(_Stage, both[:, :, None], both.swapaxes(2, 3), mixing, self._excess(modes)))

    def _excess(self, modes: Sequence[ModeFactors]) -> Sequence[np.ndarray | None]:
        """For each time and entry, the rate of dephasing above the cap."""
        if self._spread == math.inf or not any(mode.kappa for mode in modes):
            return [None] * len(modes)
        # The root of the rate is this slope times |x − x'|, less what the system can undo.
        slopes = np.array([abs(x.g) * (x.u + x.v) / 2 if x.kappa else 0 for x in modes])[:, None]
        caps = slopes * np.sqrt([[self._reach / (mode.kappa or 1)] for mode in modes])
        roots = np.maximum(slopes * self._distances - self._spread / math.sqrt(2), caps)
        return list(roots**2 - caps**2)


def _ladder_factors(mode: ModeFactors) -> list[list[float]]:
    """For Q and for A, the factor of each operator of ``_quadrature_basis``."""
    u = mode.u
    v = mode.v
    rate = abs(mode.g) ** 2
    drift = [-rate * u**2 / 2, -rate * v**2 / 2, -rate * u * v / 2, mode.speed / 2]
    return [[u, v, 0, 0, 0, 0], [0, 0, *drift]]


def _system_factors(mode: ModeFactors) -> list[float]:
    """The factor of each of the first nine matrices of ``_system_blocks``."""
    g = mode.g
    beta = mode.beta
    both = g * beta.conjugate()
    return [
        g.real,
        g.imag,
        both.real,
        both.imag,
        abs(g) ** 2,
        beta.real,
        beta.imag,
        abs(beta) ** 2,
        1,
    ]


class _Work:
    """Views of one array of nine matrices like M, made once since each costs a small product.

    The first five are mixed, and the last four are summed to dM/dt. One product with Q and A writes
    two of them, which therefore lie the same distance apart on either side.
    """

    def __init__(self, count: int, members: int, levels: int) -> None:
        M, QM, MQ, transposed, QMQ, AM, MA, mixed, given_back = range(9)
        whole = np.zeros((9, count * members, levels, levels))
        rows = whole.reshape(9, -1, levels)
        entries = whole.reshape(9, -1, levels**2)
        flat = whole.reshape(9, count, -1)
        self.M = whole[M]
        self.QM = whole[QM]
        self.MQ = whole[MQ]
        self.flat_M = whole[M].reshape(-1)
        self.rows_of_M = rows[M]
        self.rows_of_QM = rows[QM]
        self.transposed = whole[transposed].swapaxes(1, 2)
        self.QMQ = rows[QMQ]
        self.left_products = whole[QM : AM + 1 : AM - QM]
        self.right_products = rows[MQ : MA + 1 : MA - MQ]
        self.to_mix = flat[:AM].reshape(AM * count, -1)
        self.mixed = flat[mixed]
        self.entries_of_M = entries[M]
        self.given_back = entries[given_back]
        self.to_sum = whole[AM:].reshape(4, -1)
        self.ones = np.ones(4)


@lru_cache(maxsize=16)
def _quadrature_basis(levels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvectors of x; a, a†, a†a, aa†, a² + a†², a² − a†² in that basis; and |x − x'|."""
    roots = np.sqrt(np.arange(1, levels))
    x, basis = eigh_tridiagonal(np.zeros(levels), roots / math.sqrt(2))
    a = basis.T @ np.diag(roots, 1) @ basis
    pair = a @ a
    operators = np.array([a, a.T, a.T @ a, a @ a.T, pair + pair.T, pair - pair.T])
    return basis, operators.reshape(6, -1), np.abs(np.subtract.outer(x, x)).ravel()


@cache
def _hermitian_basis(size: int) -> np.ndarray:
    """Orthonormal Hermitian matrices, flattened into rows."""
    units = np.eye(size**2).reshape(-1, size, size)
    return ((0.5 + 0.5j) * units + (0.5 - 0.5j) * units.swapaxes(1, 2)).reshape(size**2, -1)


def _interference(system: System, channel: int) -> float:
    """The most by which two states of the system can differ in the field that they add to C."""
    column = [row[channel].dense(system.size) for row in system.S]
    if any((S[0, 0] * np.eye(len(S)) != S).any() for S in column):
        return math.inf
    pairs = zip(column, system.L, strict=True)
    field = np.sum([S[0, 0].conjugate() * L.dense(system.size) for S, L in pairs], axis=0)
    rotated = np.exp(1j * np.linspace(0, np.pi, 16))[:, None, None] * field
    quadratures = np.linalg.eigvalsh(rotated + rotated.conj().swapaxes(1, 2)) / 2
    return 1.01 * float(np.ptp(quadratures, axis=1).max())


def _system_blocks(system: System, channel: int) -> tuple[Table, np.ndarray]:
    """The table of H, and the parts of ``mixing``, each as a flat matrix.

    The first nine go with ``_system_factors``, and then come two for each weight of H. Before it is
    flattened, a part has the axes (a, which of the five products of M, a').
    """
    size = system.size
    sigmas = _hermitian_basis(system.size)
    one = np.eye(size)

    def product(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """ρ → before ρ after†."""
        return sigmas.conj() @ np.kron(before, after.conj()) @ sigmas.T

    pairs = [
        (L.dense(size), row[channel].dense(size)) for L, row in zip(system.L, system.S, strict=True)
    ]
    linear = np.sum([product(S, L) - product(L.conj().T @ S, one) for L, S in pairs], axis=0)
    scattered = np.sum([product(S, S) for _, S in pairs], axis=0).real
    quadratic = scattered - np.eye(size**2)
    drift = [-1j * term.dense(size) for term in system.H.by_term().values()] if system.count else []

    blocks = np.zeros((9 + 2 * len(drift), size**2, 5, size**2))
    for k, matrix in enumerate((linear, 1j * linear, quadratic, 1j * quadratic)):
        blocks[k, :, 1] = blocks[k, :, 2] = matrix.real
        blocks[k, :, 3] = matrix.imag
    blocks[4, :, 4] = scattered
    # The displacement β acts on the system alone.
    blocks[5:8, :, 0] = 2 * linear.real, -2 * linear.imag, quadratic
    for k, term in enumerate(drift):
        acting = 2 * product(term, one)
        blocks[9 + 2 * k : 11 + 2 * k, :, 0] = acting.real, -acting.imag
    if not system.count:
        blocks[8, :, 0] = 2 * product(-1j * system.H.dense(size), one).real
    for jump in (entries.dense(size) for entries in (*system.L, *system.losses)):
        blocks[8, :, 0] += (product(jump, jump) - product(jump.conj().T @ jump, one)).real
    if system.superoperator is not None:
        # QuTiP stacks columns, and the transpose of a Hermitian matrix is its conjugate.
        blocks[8, :, 0] += (sigmas @ system.superoperator.dense(size**2) @ sigmas.conj().T).real
    return Table([system.H], size), blocks.reshape(len(blocks), -1)

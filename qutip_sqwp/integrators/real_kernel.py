"""The fast kernel for the usual case: a small system, and a ladder that is one radiating mode."""

import math
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .. import defaults
from ..model.equation import Equation
from ..model.system import System
from ..model.table import Table
from ..resolution import Resolution
from . import costs
from .kernels import Instant, Kernel
from .request import Request

# A source's dephasing is capped for coherences below the target to the power of a quarter of this.
_COHERENCE_REACH = 4.0
# The real kernel mixes a ladder's levels, and so cannot keep entries below this size exact.
_REAL_KERNEL_FLOOR = 1e-8


class RealKernel(Kernel):
    """A small system and one source, in real arithmetic.

    R = Σ σₐ ⊗ Rₐ over a Hermitian basis σₐ, and Mₐ = Re Rₐ + Im Rₐ holds all of a Hermitian Rₐ.
    Any other matrix counts as two Hermitian ones. The source's phase
    is rotated away, which makes its operators real, and its basis is that of its wide quadrature x.

    There the stiff part of the equation is a dephasing at the rate |Q|² (x − x')². For a Gaussian
    state the coherences that it damps fastest are far below the target anyway, so their rate is
    capped, and the steps become several times longer. Only dephasing that the system cannot undo
    is taken off, so nothing can grow.
    """

    def __init__(self, equation: Equation, resolution: Resolution, request: Request, members: int):
        super().__init__(equation, resolution, request, members)
        (self._ladder,) = equation.ladders
        system = equation.system
        levels = self._ladder.size
        (channel,) = self._ladder.light.channels
        basis, self._operators, self._distances = _quadrature_basis(levels)
        self._basis = np.power(self._ladder.turn or 1, np.arange(levels))[:, None] * basis
        self._system = system
        self._sigmas = _hermitian_basis(system.size)
        self._drift, self._blocks, self._spread = system.built(
            ("real kernel", channel),
            lambda: (*_system_blocks(system, channel), _interference(system, channel)),
        )
        self._reach = -_COHERENCE_REACH * math.log(resolution.target * resolution.floor)
        self._hermitian = request.hermitian
        self._work = _Work(len(self._sigmas), 1 if request.hermitian else 2 * members, levels)

    @staticmethod
    def serves(equation: Equation, resolution: Resolution, request: Request) -> bool:
        system = equation.system
        ladders = equation.ladders
        jumps = [*system.L, *system.c_ops, *filter(None, [system.superoperator])]
        return (
            len(ladders) == 1
            and ladders[0].turn is not None
            and system.size <= defaults.SMALL_SYSTEM
            and system.keeps_hermitian
            and request.is_plain
            and resolution.floor > _REAL_KERNEL_FLOOR
            and system.size == system.own_size
            and not any(jump.term.any() for jump in jumps)
        )

    def step_cost(self) -> float:
        return costs.real_step(self._equation)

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

    def settings(self, instants: Sequence[Instant]) -> Iterable[tuple[Any, ...]]:
        """Q and A side by side, their transposes, the system's part, and the cap's correction."""
        count = len(instants)
        levels = len(self._basis)
        ladder, system, cap = zip(*(self._factors(*instant) for instant in instants), strict=True)
        both = np.array(ladder).reshape(2 * count, -1).dot(self._operators)
        both = both.reshape(count, 2, levels, levels)
        factors = np.array(system)
        if self._system.count:
            weights = self._drift.weights([self._system.coefficients(t) for t, _ in instants])
            factors = np.hstack([factors, weights.view(float)])
        mixing = factors.dot(self._blocks).reshape(count, len(self._sigmas), -1)
        excess_dephasing: Any = [None] * count
        if self._spread < math.inf and any(slope for slope, _ in cap):
            slope, limit = np.array(cap).T[:, :, None]
            excess_dephasing = slope * self._distances
            excess_dephasing -= self._spread / math.sqrt(2)
            np.maximum(excess_dephasing, limit, out=excess_dephasing)
            excess_dephasing *= excess_dephasing
            excess_dephasing -= limit * limit
        return zip(both[:, :, None], both.swapaxes(2, 3), mixing, excess_dephasing, strict=True)

    def derivative(self, setting: tuple[Any, ...], y: np.ndarray, out: np.ndarray) -> None:
        (lefts, rights, mixing, excess_dephasing) = setting
        work = self._work
        work.flat_M[:] = y
        np.matmul(lefts, work.M, out=work.left_products)
        np.matmul(work.rows_of_M, rights, out=work.right_products)
        # In these coordinates, multiplying an anti-Hermitian matrix by i transposes it.
        np.subtract(work.MQ, work.QM, out=work.turned)
        work.rows_of_QM.dot(rights[0], out=work.QMQ)
        mixing.dot(work.to_mix, out=work.mixed)
        if excess_dephasing is not None:
            np.multiply(work.entries_of_M, excess_dephasing, out=work.relieved)
        work.ones.dot(work.to_sum, out=out)

    def _factors(self, t: float, round_off: float) -> tuple[Sequence[float], ...]:
        """The factors of the ladder's terms in Q and A, of the system's blocks, and of the cap."""
        g, drive, cosh, sinh, speed, decay = self._ladder.mode_factors(t, round_off)
        rate = abs(g) ** 2
        both = g * drive.conjugate()
        drift = (-rate * cosh**2 / 2, -rate * sinh**2 / 2, -rate * cosh * sinh / 2, speed / 2)
        system = (g.real, g.imag, both.real, both.imag, rate, drive.real, drive.imag)
        slope = math.sqrt(rate) * (cosh + sinh) / 2 if decay else 0.0
        cap = (slope, slope and slope * math.sqrt(self._reach / decay))
        return (cosh, sinh, 0, 0, 0, 0, 0, 0, *drift), (*system, abs(drive) ** 2, 1), cap


class _Work:
    """Views of one array of M, QM, MQᵀ, their turned difference, QMQᵀ, and the terms of dM/dt.

    They are made once, since a view costs as much as a small product.
    """

    def __init__(self, count: int, members: int, levels: int) -> None:
        whole = np.zeros((9, count * members, levels, levels))
        rows = whole.reshape(9, -1, levels)
        flat = whole.reshape(9, count, -1)
        self.M, self.QM, self.MQ = whole[:3]
        self.flat_M = whole[0].reshape(-1)
        self.rows_of_M = rows[0]
        self.rows_of_QM = rows[1]
        self.turned = whole[3].swapaxes(1, 2)
        self.QMQ = rows[4]
        self.left_products = whole[1:6:4]
        self.right_products = rows[2:7:4]
        self.to_mix = flat[:5].reshape(5 * count, -1)
        self.mixed = flat[7]
        self.entries_of_M, self.relieved = whole.reshape(9, -1, levels**2)[::8]
        self.to_sum = whole[5:].reshape(4, -1)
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
    turned = np.exp(1j * np.linspace(0, np.pi, 16))[:, None, None] * field
    quadratures = np.linalg.eigvalsh(turned + turned.conj().swapaxes(1, 2)) / 2
    return 1.01 * float(np.ptp(quadratures, axis=1).max())


def _system_blocks(system: System, channel: int) -> tuple[Table, np.ndarray]:
    """The table of H, and a flat matrix for each factor of the system and each weight of H."""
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
    drift = [-1j * each.dense(size) for each in system.H.by_term().values()] if system.count else []

    blocks = np.zeros((9 + 2 * len(drift), size**2, 5, size**2))
    for k, matrix in enumerate((linear, 1j * linear, quadratic, 1j * quadratic)):
        blocks[k, :, 1] = blocks[k, :, 2] = matrix.real
        blocks[k, :, 3] = matrix.imag
    blocks[4, :, 4] = scattered
    blocks[5:8, :, 0] = 2 * linear.real, -2 * linear.imag, quadratic
    for k, term in enumerate(drift):
        acting = 2 * product(term, one)
        blocks[9 + 2 * k : 11 + 2 * k, :, 0] = acting.real, -acting.imag
    if not system.count:
        blocks[8, :, 0] = 2 * product(-1j * system.H.dense(size), one).real
    for jump in (each.dense(size) for each in (*system.L, *system.c_ops)):
        blocks[8, :, 0] += (product(jump, jump) - product(jump.conj().T @ jump, one)).real
    if system.superoperator is not None:
        # QuTiP stacks columns, and the transpose of a Hermitian matrix is its conjugate.
        blocks[8, :, 0] += (sigmas @ system.superoperator.dense(size**2) @ sigmas.conj().T).real
    return Table([system.H], size), blocks.reshape(len(blocks), -1)

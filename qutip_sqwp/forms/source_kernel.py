"""The fast equation for the usual case: a small system, and the cascade of one pulse."""

import cmath
import math
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .. import defaults
from ..light.state import FieldState
from .source import Source
from .stage import Instant, Stage
from .system import System


class SourceKernel:
    """A small system and one source, in real arithmetic.

    R = Σ σₐ ⊗ Rₐ over a Hermitian basis σₐ, and Mₐ = Re Rₐ + Im Rₐ holds all of a Hermitian Rₐ.
    Each of a batch of ``members`` other matrices counts as two Hermitian ones. The source's phase
    is rotated away, which makes its operators real, and its basis is that of its wide quadrature x.

    There the stiff part of the equation is a dephasing at the rate |Q|² (x − x')². For a Gaussian
    state the coherences that it damps fastest are far below ``target`` anyway, so their rate is
    capped, and the steps become several times longer. Only dephasing that the system cannot undo
    is taken off, so nothing can grow.
    """

    def __init__(self, stage: Stage, target: float, members: int | None) -> None:
        (source,) = stage.ladders
        assert isinstance(source, Source) and isinstance(source.pulse.state, FieldState)
        self._source, self._state, self._system = source, source.pulse.state, stage.system
        self._packet, levels = source.pulse.packet, source.size
        basis, self._operators, self._distances = _quadrature_basis(levels)
        self._turn = cmath.exp(1j * (self._state.phi + math.pi / 2))
        self._basis = self._turn ** np.arange(levels)[:, None] * basis
        self._sigmas = _hermitian_basis(stage.system.size)
        self._blocks = _system_blocks(stage.system, source.pulse.channel)
        self._spread = _interference(stage.system, source.pulse.channel)
        capped = self._state.kets is None and self._state.r > 0 and self._spread < math.inf
        self._reach = -defaults.COHERENCE_REACH * math.log(target) if capped else None
        self._hermitian = members is None
        self._work = _Work(len(self._sigmas), 2 * members if members else 1, levels)

    @staticmethod
    def serves(stage: Stage) -> bool:
        system, ladders = stage.system, stage.ladders
        return (
            len(ladders) == 1
            and isinstance(ladders[0], Source)
            and len(ladders[0].dims) == 1
            and system.size <= defaults.SMALL_SYSTEM
            and ladders[0].size > 1
            and all(operator.isconstant for operator in (*system.L, *system.c_ops))
            and (system.superoperator is None or system.superoperator.isconstant)
        )

    def pack(self, states: np.ndarray) -> np.ndarray:
        size, levels = self._system.size, len(self._basis)
        blocks = states.reshape(size, levels, -1, size, levels).transpose(0, 3, 2, 1, 4)
        parts = (self._sigmas.conj() @ blocks.reshape(size**2, -1)).reshape(-1, levels, levels)
        parts = self._basis.conj().T @ parts @ self._basis
        M = (0.5 - 0.5j) * parts + (0.5 + 0.5j) * parts.swapaxes(1, 2)
        return (M.real if self._hermitian else np.stack([M.real, M.imag], axis=1)).ravel()

    def unpack(self, y: np.ndarray) -> np.ndarray:
        size, levels = self._system.size, len(self._basis)
        M = y.reshape(-1, levels, levels)
        if not self._hermitian:
            M = M[::2] + 1j * M[1::2]
        parts = self._basis @ ((0.5 + 0.5j) * M + (0.5 - 0.5j) * M.swapaxes(1, 2))
        parts = parts.reshape(-1, levels) @ self._basis.conj().T
        blocks = (self._sigmas.T @ parts.reshape(size**2, -1)).reshape(
            size, size, -1, levels, levels
        )
        return blocks.transpose(0, 3, 2, 1, 4).reshape(size * levels, -1, size * levels)

    def system_state(self, y: np.ndarray) -> np.ndarray:
        size, levels = self._system.size, len(self._basis)
        traces = y.reshape(size**2, -1)[:, :: levels + 1].sum(axis=1)
        return traces.dot(self._sigmas).reshape(size, size)

    def settings(self, instants: Sequence[Instant]) -> Iterable[tuple[Any, ...]]:
        """Q and A side by side, their transposes, the system's part, and the cap's correction."""
        count, levels = len(instants), len(self._basis)
        ladder, system, cap = zip(*(self._factors(*each) for each in instants), strict=True)
        both = np.array(ladder).reshape(2 * count, -1).dot(self._operators)
        both = both.reshape(count, 2, levels, levels)
        mixing = np.array(system).dot(self._blocks).reshape(count, len(self._sigmas), -1)
        relief: Any = [None] * count
        if self._reach:
            slope, limit = np.array(cap).T[:, :, None]
            relief = slope * self._distances
            relief -= self._spread / math.sqrt(2)
            np.maximum(relief, limit, out=relief)
            relief *= relief
            relief -= limit * limit
        return zip(both[:, :, None], both.swapaxes(2, 3), mixing, relief, strict=True)

    def derivative(self, setting: tuple[Any, ...], y: np.ndarray, out: np.ndarray) -> None:
        (lefts, rights, mixing, relief), work = setting, self._work
        work.flat_M[:] = y
        np.matmul(lefts, work.M, out=work.left_products)
        np.matmul(work.rows_of_M, rights, out=work.right_products)
        # In these coordinates, multiplying an anti-Hermitian matrix by i transposes it.
        np.subtract(work.MQ, work.QM, out=work.turned)
        work.rows_of_QM.dot(rights[0], out=work.QMQ)
        mixing.dot(work.to_mix, out=work.mixed)
        if relief is not None:
            np.multiply(work.entries_of_M, relief, out=work.relieved)
        work.ones.dot(work.to_sum, out=out)

    def _factors(self, t: float, lag: float) -> tuple[Sequence[float], ...]:
        """Those of the ladder's operators in Q and in A, of the system's blocks, and of the cap."""
        sample = amplitude, remaining = self._packet.sample(t, lag)
        s, speed = self._source.frame([sample])
        g = self._turn * amplitude / math.sqrt(remaining + self._source.epsilon)
        rate, cosh, sinh = abs(g) ** 2, math.cosh(s), math.sinh(s)
        drift = (-rate * cosh**2 / 2, -rate * sinh**2 / 2, -rate * cosh * sinh / 2, speed / 2)
        drive = self._state.alpha * amplitude
        both = g * drive.conjugate()
        system = [g.real, g.imag, both.real, both.imag, rate, drive.real, drive.imag]
        system.append(abs(drive) ** 2)
        for value in self._system.terms.coefficients(t):
            system += (value.real, value.imag)
        slope = limit = 0.0
        if self._reach and remaining * self._state.fluctuation > defaults.CAPPED_PHOTONS:
            # exp(2s) = √(V_p/V_x), and coherences fall as exp(−√(V_x V_p) (x − x')²/4).
            width = (1 + remaining * self._state.excess_variances[0]) * (cosh + sinh) ** 2
            slope = math.sqrt(rate) * (cosh + sinh) / 2
            limit = slope * math.sqrt(self._reach / width)
        return (cosh, sinh, 0, 0, 0, 0, 0, 0, *drift), system, (slope, limit)


class _Work:
    """Views of one array of M, QM, MQᵀ, their turned difference, QMQᵀ, and the terms of dM/dt.

    They are made once, since a view costs as much as a small product.
    """

    def __init__(self, count: int, members: int, levels: int) -> None:
        whole = np.zeros((9, count * members, levels, levels))
        rows, flat = whole.reshape(9, -1, levels), whole.reshape(9, count, -1)
        self.M, self.QM, self.MQ = whole[:3]
        self.flat_M, self.rows_of_M, self.rows_of_QM = whole[0].reshape(-1), rows[0], rows[1]
        self.turned, self.QMQ = whole[3].swapaxes(1, 2), rows[4]
        self.left_products, self.right_products = whole[1:6:4], rows[2:7:4]
        self.to_mix, self.mixed = flat[:5].reshape(5 * count, -1), flat[7]
        self.entries_of_M, self.relieved = whole.reshape(9, -1, levels**2)[::8]
        self.to_sum, self.ones = whole[5:].reshape(4, -1), np.ones(4)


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


@lru_cache(maxsize=1)
def _interference(system: System, channel: int) -> float:
    """The most by which two states of the system can differ in the field that they add to C."""
    column = [row[channel].full() for row in system.S]
    if any((S[0, 0] * np.eye(len(S)) != S).any() for S in column):
        return math.inf
    pairs = zip(column, system.L, strict=True)
    field = np.sum([S[0, 0].conjugate() * L(0).full() for S, L in pairs], axis=0)
    turned = np.exp(1j * np.linspace(0, np.pi, 16))[:, None, None] * field
    quadratures = np.linalg.eigvalsh(turned + turned.conj().swapaxes(1, 2)) / 2
    return 1.01 * float(np.ptp(quadratures, axis=1).max())


@lru_cache(maxsize=1)
def _system_blocks(system: System, channel: int) -> np.ndarray:
    """For each factor of the system in ``SourceKernel._factors``, its matrix, flattened."""
    size, sigmas = system.size, _hermitian_basis(system.size)
    one = np.eye(size)

    def product(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """ρ → before ρ after†."""
        return sigmas.conj() @ np.kron(before, after.conj()) @ sigmas.T

    pairs = [(L(0).full(), row[channel].full()) for L, row in zip(system.L, system.S, strict=True)]
    linear = np.sum([product(S, L) - product(L.conj().T @ S, one) for L, S in pairs], axis=0)
    scattered = np.sum([product(S, S) for _, S in pairs], axis=0).real
    quadratic = scattered - np.eye(size**2)
    drift = np.zeros((system.terms.count, size, size), complex)
    entries = system.terms.entries[0]
    np.add.at(drift, (entries.term, entries.row, entries.column), entries.value)

    blocks = np.zeros((8 + 2 * len(drift), size**2, 5, size**2))
    for k, matrix in enumerate((linear, 1j * linear, quadratic, 1j * quadratic)):
        blocks[k, :, 1] = blocks[k, :, 2] = matrix.real
        blocks[k, :, 3] = matrix.imag
    blocks[4, :, 4] = scattered
    blocks[5:8, :, 0] = 2 * linear.real, -2 * linear.imag, quadratic
    for k, term in enumerate(drift):
        acting = 2 * product(term, one)
        blocks[8 + 2 * k : 10 + 2 * k, :, 0] = acting.real, -acting.imag
    for jump in (*system.L, *system.c_ops):
        blocks[8, :, 0] += product(jump(0).full(), jump(0).full()).real
    if system.superoperator is not None:
        # QuTiP stacks columns, and the transpose of a Hermitian matrix is its conjugate.
        blocks[8, :, 0] += (sigmas @ system.superoperator(0).full() @ sigmas.conj().T).real
    return blocks.reshape(len(blocks), -1)

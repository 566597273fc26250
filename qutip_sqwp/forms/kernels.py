"""The master equation of a stage as a real ODE, in the coordinates that make it cheapest."""

import cmath
import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Protocol

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .. import defaults
from ..light.state import FieldState
from .source import Source
from .stage import Operators, Stage
from .system import System

# An extra term in dR/dt, which may couple the members of a batch.
Coupling = Callable[[float, Operators, np.ndarray], np.ndarray]


class Kernel(Protocol):
    def pack(self, states: np.ndarray) -> np.ndarray: ...

    def unpack(self, y: np.ndarray) -> np.ndarray: ...

    def derivative(self, t: float, lag: float, y: np.ndarray) -> np.ndarray: ...


class BatchKernel:
    """Any batch of matrices."""

    def __init__(self, stage: Stage, coupling: Coupling | None = None) -> None:
        self._stage, self._coupling = stage, coupling
        self._latest: Operators | None = None

    def pack(self, states: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(states).reshape(-1).view(float)

    def unpack(self, y: np.ndarray) -> np.ndarray:
        return y.view(complex).reshape(self._stage.dimension, -1, self._stage.dimension)

    def derivative(self, t: float, lag: float, y: np.ndarray) -> np.ndarray:
        states, operators = self.unpack(y), self._operators(t, lag)
        change = self._stage.generate(operators, states)
        if self._coupling is not None:
            change += self._coupling(t, operators, states)
        return self.pack(change)

    def _operators(self, t: float, lag: float) -> Operators:
        self._latest = self._stage.operators(t, self._stage.samples(t, lag), self._latest)
        return self._latest


class HermitianKernel(BatchKernel):
    """One Hermitian matrix."""

    def derivative(self, t: float, lag: float, y: np.ndarray) -> np.ndarray:
        state = y.view(complex).reshape(self._stage.dimension, -1)
        change = self._stage.generate_hermitian(self._operators(t, lag), state)
        return change.reshape(-1).view(float)


class SourceKernel:
    """One Hermitian matrix of a small system and one source, in real arithmetic.

    R = Σ σₐ ⊗ Rₐ over a Hermitian basis σₐ, and Mₐ = Re Rₐ + Im Rₐ holds all of Rₐ. The source's
    phase is rotated away, which makes its operators real, and its basis is that of its wide
    quadrature x.

    There the stiff part of the equation is a dephasing at the rate |Q|² (x − x')². For a Gaussian
    state the coherences that it damps fastest are far below ``target`` anyway, so their rate is
    capped, and the steps become several times longer. Only dephasing that the system cannot undo
    is taken off, so nothing can grow.
    """

    def __init__(self, stage: Stage, target: float) -> None:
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
        self._work = np.empty((5, len(self._sigmas), levels, levels))

    @staticmethod
    def serves(stage: Stage) -> bool:
        system, ladders = stage.system, stage.ladders
        return (
            len(ladders) == 1
            and isinstance(ladders[0], Source)
            and len(ladders[0].dims) == 1
            and system.size <= defaults.SMALL_SYSTEM
            and stage.dimension >= defaults.SOURCE_KERNEL_DIMENSION
            and all(operator.isconstant for operator in (*system.L, *system.c_ops))
            and (system.superoperator is None or system.superoperator.isconstant)
        )

    def pack(self, states: np.ndarray) -> np.ndarray:
        size, levels = self._system.size, len(self._basis)
        blocks = states.reshape(size, levels, size, levels).swapaxes(1, 2).reshape(size**2, -1)
        parts = (self._sigmas.conj() @ blocks).reshape(-1, levels, levels)
        parts = self._basis.conj().T @ parts @ self._basis
        return (parts.real + parts.imag).ravel()

    def unpack(self, y: np.ndarray) -> np.ndarray:
        size, levels = self._system.size, len(self._basis)
        M = y.reshape(-1, levels, levels)
        parts = self._basis @ ((0.5 + 0.5j) * M + (0.5 - 0.5j) * M.swapaxes(1, 2))
        parts = parts.reshape(-1, levels) @ self._basis.conj().T
        blocks = (self._sigmas.T @ parts.reshape(size**2, -1)).reshape(size, size, levels, levels)
        return blocks.swapaxes(1, 2).reshape(size * levels, 1, -1)

    def derivative(self, t: float, lag: float, y: np.ndarray) -> np.ndarray:
        sample = amplitude, remaining = self._packet.sample(t, lag)
        s, speed = self._source.frame([sample])
        g = self._turn * amplitude / math.sqrt(remaining + self._source.epsilon)
        rate, cosh, sinh = abs(g) ** 2, math.cosh(s), math.sinh(s)
        work, levels = self._work, len(self._basis)
        Q = np.dot((cosh, sinh), self._operators[:2]).reshape(levels, levels)
        factors = (-rate * cosh**2 / 2, -rate * sinh**2 / 2, -rate * cosh * sinh / 2, speed / 2)
        A = np.dot(factors, self._operators[2:]).reshape(levels, levels)

        M = work[0]
        M.reshape(-1)[:] = y
        rows = M.reshape(-1, levels)
        np.matmul(Q, M, out=work[1])
        np.dot(rows, Q.T, out=work[2].reshape(-1, levels))
        # In these coordinates, multiplying an anti-Hermitian matrix by i transposes it.
        np.subtract(work[2], work[1], out=work[3].swapaxes(1, 2))
        np.dot(work[1].reshape(-1, levels), Q.T, out=work[4].reshape(-1, levels))
        mixing = self._mixing(t, g, self._state.alpha * amplitude)
        change = mixing.dot(work.reshape(-1, levels**2)).reshape(M.shape)
        change += A @ M
        change += rows.dot(A.T).reshape(M.shape)
        # The flux of the last light is a small population times a large rate, so it gets no cap.
        if self._reach and remaining * self._state.fluctuation > defaults.DRAIN_PHOTONS:
            # exp(2s) = √(V_p/V_x), and coherences fall as exp(−√(V_x V_p) (x − x')²/4).
            stretch = (cosh + sinh) ** 2
            width = (1 + remaining * self._state.excess_variances[0]) * stretch
            gap = self._distances * math.sqrt(rate * stretch / 4) - self._spread / math.sqrt(2)
            cap = rate * stretch / 4 * self._reach / width
            change += (np.square(np.maximum(gap, math.sqrt(cap))) - cap) * M
        return change.reshape(-1)

    def _mixing(self, t: float, g: complex, drive: complex) -> np.ndarray:
        """The system's superoperators, side by side in the order of the work arrays."""
        both = g * drive.conjugate()
        factors = [g.real, g.imag, both.real, both.imag, abs(g) ** 2]
        factors += [drive.real, drive.imag, abs(drive) ** 2]
        for value in self._system.terms.coefficients(t):
            factors += [value.real, value.imag]
        return np.dot(factors, self._blocks).reshape(len(self._sigmas), -1)


def hermitian_kernel(stage: Stage, target: float) -> Kernel:
    return SourceKernel(stage, target) if SourceKernel.serves(stage) else HermitianKernel(stage)


@lru_cache(maxsize=16)
def _quadrature_basis(levels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvectors of x; a, a†, a†a, aa†, a² + a†², a² − a†² in that basis; and |x − x'|."""
    roots = np.sqrt(np.arange(1, levels))
    x, basis = eigh_tridiagonal(np.zeros(levels), roots / math.sqrt(2))
    a = basis.T @ np.diag(roots, 1) @ basis
    pair = a @ a
    operators = np.array([a, a.T, a.T @ a, a @ a.T, pair + pair.T, pair - pair.T])
    return basis, operators.reshape(6, -1), np.abs(np.subtract.outer(x, x))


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
    """For each factor of ``SourceKernel._mixing``, its matrix, flattened."""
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

"""The exact tail of a spectrum under a constant generator G.

For a matrix Y and a closing operator O, the Fourier integral of a correlation is a resolvent,

    ∫₀^∞ exp(−iωτ) tr[O exp(Gτ) Y] dτ = tr[O (iω − G)⁻¹ Y]

so no time scale is too slow or too fast. Only the entries that Y can reach take part. A small
generator is brought to Schur's form. A large one is solved by a rational Krylov method.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import expm, schur, solve_sylvester, solve_triangular
from scipy.sparse.linalg import splu

from .. import defaults
from ..errors import NoSteadyStateError, SizeLimitError
from ..integrators.stacked import Stacked
from ..model.equation import Equation
from ..model.factorise import factors_fit
from ..model.model import Model
from ..model.steady import steady_state

# Schur's form of a generator on this many entries takes a tenth of a second, and on the larger
# number a few seconds. Unlike the Krylov method it needs no unique steady state.
_QUICK_SCHUR = 256
_LARGEST_SCHUR = 1024
# Up to this dimension a few factorisations cost less than following a correlation in time.
_QUICK_DIMENSION = 100
# Each factorisation gives this many vectors of the Krylov basis.
_MOMENTS = 16
# The frequencies are taken in groups of this many, so that memory does not grow with their number.
_GROUP = 256


class Transform(NamedTuple):
    """The tail of the spectrum for a batch of matrices Y.

    Attributes
    ----------
    values
        The resolvent of the part that decays, of shape (matrices, frequencies).
    rounding
        A bound on the rounding errors of the values.
    lasting
        The size of the part of the correlation that does not decay, or too slowly to tell.
    """

    values: np.ndarray
    rounding: float = 0.0
    lasting: float = 0.0


class Resolvent:
    """Of the generator of ``equation`` at the time ``t``, between ``closing`` and ``states``.

    ``states`` has the shape (dimension, matrices, dimension), and each matrix has trace zero.
    """

    def __init__(
        self,
        equation: Equation,
        t: float,
        states: np.ndarray,
        closing: np.ndarray,
        model: Model,
    ) -> None:
        self._occupancy = model.occupancy
        self._equation = equation
        self._t = t
        self._resolution = model.resolution
        stacked = Stacked(equation, states)
        generator = stacked.table.diagonal(stacked.table.weights([equation.coefficients(t)]))
        # Everything is in units of the fastest rate.
        self._rate = float(abs(generator).max()) or 1.0
        self._generator = generator / self._rate
        self._stacked = stacked
        self._starts = stacked.first
        self._closing = closing.ravel()[stacked.kept]
        self._is_population = stacked.kept % (equation.dimension + 1) == 0

    def transform(
        self, frequencies: np.ndarray, is_settled: bool, is_slow: bool
    ) -> Transform | None:
        """None if following the correlation in time is cheaper, or the only way.

        ``is_settled`` says that a unique steady state is known, and ``is_slow`` that following the
        correlation has already taken long.
        """
        shifts = 1j * frequencies / self._rate
        size = len(self._closing)
        fits = 100 * size**2 <= self._resolution.max_memory
        if fits and size <= _QUICK_SCHUR:
            return self._by_schur(shifts)
        is_worth = is_slow or self._equation.dimension <= _QUICK_DIMENSION
        if is_worth and self._can_factorise(is_settled):
            values = [self._by_krylov(start, shifts) for start in self._starts.T]
            return Transform(np.array(values) / self._rate)
        return self._by_schur(shifts) if fits and size <= _LARGEST_SCHUR else None

    def _note(self, solved: np.ndarray) -> None:
        """Solutions show which states the correlation passes through on its way."""
        if self._occupancy is not None:
            sizes = np.maximum(np.linalg.norm(solved, axis=0), 1e-300)
            mixture = (np.abs(solved) / sizes).max(axis=1, keepdims=True)
            self._occupancy.add_matrices(
                self._equation.system_states(self._stacked.states(mixture))
            )

    def _by_schur(self, shifts: np.ndarray) -> Transform:
        modes = _Modes(self._generator.toarray())
        values = np.zeros((self._starts.shape[1], len(shifts)), complex)
        magnitudes = abs(self._generator)
        rounding = 0.0
        for group in _groups(len(shifts)):
            own = shifts[group]
            left = modes.solved_from_left(self._closing, own)
            for member, start in enumerate(self._starts.T):
                sides = np.tile(start[:, None], len(own))
                right = modes.solved(sides, own)
                # One step of refinement gives the small entries of a faint row their own digits.
                right += modes.solved(sides - own * right + self._generator @ right, own)
                self._note(right)
                values[member, group] = self._closing @ right
                # To first order, an error δG changes a value by left · δG · right.
                sensitivity = (np.abs(left) * (magnitudes @ np.abs(right))).sum(axis=0).max()
                rounding = max(rounding, math.ulp(1) * float(sensitivity))
        # A single mode that lasts is the steady state, in which a matrix without trace has no part.
        is_unique = modes.lasting_count == 1 and self._is_population.any()
        is_kept = np.abs(self._is_population @ self._generator).max() < defaults.ROUNDING_FLOOR
        lasting = 0.0 if is_unique and is_kept else modes.lasting(self._closing, self._starts)
        return Transform(values / self._rate, rounding / self._rate, lasting)

    def _can_factorise(self, is_settled: bool) -> bool:
        """With one steady state no other mode lasts, and every frequency has a finite value."""
        if not factors_fit(self._generator, self._resolution.max_memory):
            return False
        if is_settled:
            return True
        if self._equation.system.trace_loss() or self._equation.weight is not None:
            return False
        try:
            steady_state(self._equation, self._t, self._resolution)
        except (NoSteadyStateError, SizeLimitError):
            return False
        return True

    def _by_krylov(self, start: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The values for one matrix Y.

        It is solved exactly at the frequency with the largest residual. That solution and its
        derivatives by the frequency join a small basis, in which all the others are solved.
        """
        # The trace stays zero, which takes the place of one population's equation.
        is_free = np.ones(len(start))
        is_free[self._is_population.argmax()] = not self._is_population.any()
        trace_row = scipy.sparse.csr_matrix((1 - is_free)[:, None]) @ scipy.sparse.csr_matrix(
            1.0 * self._is_population
        )
        free = scipy.sparse.diags(is_free)
        fixed = trace_row - free @ self._generator
        side = is_free * start
        values = np.zeros(len(shifts), complex)
        basis = np.zeros((len(side), 0), complex)
        pending = np.arange(len(shifts) if side.any() else 0)
        # The lowest frequency comes first, since the slowest modes matter most there.
        residuals = 1 / (1 + np.abs(shifts))
        accuracy = 1e-3 * self._resolution.target * self._resolution.floor
        while pending.size:
            chosen = pending[residuals.argmax()]
            pending = np.delete(pending, residuals.argmax())
            matrix = (fixed + shifts[chosen] * free).tocsc()
            factors = splu(matrix)
            solved = factors.solve(side)
            solved += factors.solve(side - matrix @ solved)
            self._note(solved[:, None])
            values[chosen] = self._closing @ solved
            if not pending.size:
                break
            for _ in range(min(_MOMENTS, len(side) - basis.shape[1])):
                if (fresh := _orthogonalised(solved, basis)) is None:
                    break
                basis = np.column_stack([basis, fresh])
                solved = factors.solve(is_free * fresh)
            values[pending], residuals = self._within(basis, fixed, is_free, side, shifts[pending])
            is_open = ~(residuals <= accuracy)
            pending = pending[is_open]
            residuals = residuals[is_open]
        return values

    def _within(
        self,
        basis: np.ndarray,
        fixed: scipy.sparse.csr_matrix,
        is_free: np.ndarray,
        side: np.ndarray,
        shifts: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values by Galerkin's method, and their relative residuals beyond rounding."""
        parts = np.column_stack([fixed @ basis, is_free[:, None] * basis, side])
        constant, slope, small_side = np.split(basis.conj().T @ parts, [basis.shape[1], -1], axis=1)
        triangle = np.asarray(np.linalg.qr(parts, mode="r"))
        closing = self._closing @ basis
        # A faint spectrum cannot afford the rounding of the largest entries.
        rounding = 1e-15 * self._resolution.floor
        values = np.zeros(len(shifts), complex)
        residuals = np.zeros(len(shifts))
        for group in _groups(len(shifts)):
            own = shifts[group]
            weights = np.array(
                [np.linalg.solve(constant + s * slope, small_side[:, 0]) for s in own]
            )
            sums = np.column_stack([weights, own[:, None] * weights, -np.ones(len(own))])
            values[group] = weights @ closing
            residuals[group] = np.linalg.norm(sums @ triangle.T, axis=1)
            residuals[group] -= rounding * np.linalg.norm(sums[:, :-1], axis=1)
        return values, residuals / np.linalg.norm(side)


class _Modes:
    """A dense generator, split by Schur's form into the modes that last and those that decay.

    With G = Q [[T₁, T₁₂], [0, T₂]] Q† and T₁ M − M T₂ = −T₁₂, the decaying modes span Q [M; 1].
    """

    def __init__(self, generator: np.ndarray) -> None:
        def lasts(eigenvalue: complex) -> bool:
            return eigenvalue.real > -10 * defaults.SINGULAR

        triangle, basis, count = schur(generator, "complex", sort=lasts)
        self.lasting_count = count
        self._lasting = triangle[:count, :count]
        self._shifted = np.asfortranarray(-triangle[count:, count:])
        self._rates = -self._shifted.diagonal()
        mixing = np.zeros((count, len(self._rates)))
        if mixing.size:
            mixing = solve_sylvester(self._lasting, self._shifted, -triangle[:count, count:])
        self._into_decaying = basis[:, count:].conj().T
        self._from_decaying = basis[:, :count] @ mixing + basis[:, count:]
        self._into_lasting = basis[:, :count].conj().T - mixing @ self._into_decaying
        self._from_lasting = basis[:, :count]

    def solved(self, sides: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """(shift − G)⁻¹ on the decaying part of each column, with its own shift."""
        return self._from_decaying @ self._substituted(self._into_decaying @ sides, shifts, "N")

    def solved_from_left(self, row: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """``row`` times the same, as a column for each shift."""
        sides = np.tile((row @ self._from_decaying)[:, None], len(shifts))
        return self._into_decaying.T @ self._substituted(sides, shifts, "T")

    def lasting(self, closing: np.ndarray, starts: np.ndarray) -> float:
        """The size of what never decays, if it exceeds the rounding of splitting it off."""
        # Incommensurate times, at which beating modes cannot all cancel.
        times = [0, 1, 7.3, 61.7, 977.1]
        rows = np.array([closing @ self._from_lasting @ expm(self._lasting * t) for t in times])
        size = np.abs(rows @ self._into_lasting @ starts).max(initial=0)
        slowest = np.abs(self._rates.real).min(initial=1)
        rounding = 10 * math.ulp(1) / slowest * np.abs(closing).max() * np.abs(starts).max()
        return float(size) if size > rounding else 0.0

    def _substituted(self, sides: np.ndarray, shifts: np.ndarray, transposed: str) -> np.ndarray:
        solved = np.empty(sides.shape, complex)
        for k, shift in enumerate(shifts if len(sides) else ()):
            np.fill_diagonal(self._shifted, shift - self._rates)
            solved[:, k] = solve_triangular(
                self._shifted, sides[:, k], transposed, check_finite=False
            )
        return solved


def _orthogonalised(vector: np.ndarray, basis: np.ndarray) -> np.ndarray | None:
    """By Gram and Schmidt, twice over. None if the vector lies in the basis already."""
    for _ in range(2):
        vector = vector / (np.linalg.norm(vector) or 1)
        vector -= basis @ (vector.conj() @ basis).conj()
    size = np.linalg.norm(vector)
    return None if size < 0.5 else vector / size


def _groups(count: int) -> Iterator[slice]:
    return (slice(first, first + _GROUP) for first in range(0, count, _GROUP))

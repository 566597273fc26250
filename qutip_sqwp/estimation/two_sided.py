"""The derivatives of the two-sided master equation, which hold the information in all the light.

With other parameters on its left than on its right, dR/dt = A₁ R + R A₂† + Σ ± J₁ R J₂† gives the
overlap of the two states of the system and all that has left it. Its derivative by the left
parameter a is Uₐ + iVₐ, and Zₐᵦ is the Hermitian part of that by a on the left and b on the right.
With Dₐ R = ∂ₐA R + Σ ± ∂ₐJ R J†, and "Re" and "Im" for the two Hermitian parts of a matrix,

    dUₐ/dt = G Uₐ + Re Dₐ R,        dVₐ/dt = G Vₐ + Im Dₐ R
    dZₐᵦ/dt = Re [Dₐ (Uᵦ − iVᵦ) + Dᵦ (Uₐ − iVₐ) + Σ ± ∂ₐJ R ∂ᵦJ†]

G keeps the trace, and only that of Z is needed. Only the operators are found by differences.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement

import numpy as np

from .._numerics.entries import Entries
from .._numerics.generator_kernel import IDENTITY
from .._numerics.table import Table
from ..model.coupling import Coupling
from ..model.equation import Equation
from ..model.generator import Generator
from ..model.program import Term, member_weights
from ..model.system import System

# The central difference of fourth order: the steps at which it samples, and their weights.
STEPS = (1, -1, 2, -2)
WEIGHTS = (2 / 3, -2 / 3, -1 / 12, 1 / 12)


@dataclass(frozen=True, eq=False)
class TwoSided(Coupling):
    """The members are R, then each U, each V, and Z for each of the :attr:`pairs`.

    ``neighbours`` holds for each parameter the systems at the ``STEPS``. The derivatives are by a
    variable that grows by ``spacing`` in one step.
    """

    neighbours: Sequence[Sequence[System]]
    spacing: float
    # Set by `on`: the neighbours' operators must be written with the same ladders.
    equation: Equation | None = field(default=None, repr=False)

    @property
    def count(self) -> int:
        return len(self.neighbours)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations_with_replacement(range(self.count), 2))

    @property
    def members(self) -> int:
        return 1 + 2 * self.count + self.traced

    @property
    def traced(self) -> int:  # type: ignore[override]
        return len(self.pairs)

    @property
    def key(self) -> Hashable:
        return TwoSided, *(system.cache for systems in self.neighbours for system in systems)

    def on(self, equation: Equation) -> "TwoSided":
        return replace(self, equation=equation)

    def coefficients(self, t: float) -> list[complex]:
        return [c for own in self.neighbours for system in own for c in system.coefficients(t)[1:]]

    def is_constant_on(self, start: float, end: float) -> bool:
        return all(system.is_constant_on(start, end) for own in self.neighbours for system in own)

    def extended(self, master: Generator, first_coefficient: int) -> Generator:
        assert self.equation is not None
        signs = self.equation.signs
        operators = list(master.operators.operators)
        # The operator k has its derivative by the parameter a at the place k + stride (1 + a).
        stride = len(operators)
        for systems in self.neighbours:
            operators += self._derivatives(systems, first_coefficient)
            first_coefficient += sum(system.count for system in systems)
        terms: list[Term] = []

        def add_real_part(left: int, right: int, *weights: tuple[int, int, complex]) -> None:
            if all(k == IDENTITY or len(operators[k].row) for k in (left, right)):
                half = member_weights(*weights).scaled(0.5)
                terms.extend([Term(left, right, half), Term(right, left, half.conj())])

        def add_derivative(a: int, *weights: tuple[int, int, complex]) -> None:
            """Re Dₐ, from and to the members in ``weights``."""
            add_real_part(stride * (1 + a), IDENTITY, *weights)
            for k, sign in enumerate(signs, 1):
                signed = [(fed, source, sign * factor) for fed, source, factor in weights]
                add_real_part(stride * (1 + a) + k, k, *signed)

        U = 1 + np.arange(self.count)
        V = U + self.count
        for a in range(self.count):
            add_derivative(a, (U[a], 0, 1), (V[a], 0, -1j))
        for Z, (a, b) in enumerate(self.pairs, 1 + 2 * self.count):
            add_derivative(a, (Z, U[b], 1), (Z, V[b], -1j))
            add_derivative(b, (Z, U[a], 1), (Z, V[a], -1j))
            for k, sign in enumerate(signs, 1):
                add_real_part(stride * (1 + a) + k, stride * (1 + b) + k, (Z, 0, sign))
        widened = replace(master, operators=Table(operators, master.dimension))
        return widened.for_each_of(self.members, evolving=1 + 2 * self.count) + terms

    def _derivatives(self, systems: Sequence[System], first_coefficient: int) -> list[Entries]:
        """Of the drift and of each jump. The systems' coefficients are numbered in turn."""
        equation = self.equation
        assert equation is not None
        of_ladders = np.arange(1 + equation.system.count, equation.coefficient_count)
        tables = []
        for system in systems:
            own = first_coefficient + np.arange(system.count)
            numbers = np.concatenate([[0], own, of_ladders])
            operators = Equation(system, equation.ladders).table.operators
            tables.append([operator.merged().relabelled(numbers) for operator in operators])
            first_coefficient += system.count
        derivatives = []
        for samples in zip(*tables, strict=True):
            # Opposite steps are subtracted first, so that what does not change cancels exactly.
            near, far = (Entries.combined([1, -1], samples[k : k + 2]) for k in (0, 2))
            derivatives.append(Entries.combined(np.divide(WEIGHTS[::2], self.spacing), [near, far]))
        return derivatives

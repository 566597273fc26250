"""A linear equation for matrices, as a value: a sum of terms dRᵢ/dt += w A(t) Rⱼ B(t)†.

The matrices Rᵢ are the coupled *members* of a batch; the master equation alone has one. A generator
can be applied to a batch, turned into its adjoint, written out as a superoperator, and added to
another. So whatever is written as terms gets every stepper and every way to store a state.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._algebra import Entries, Matrix, adjoint, identity, multiply
from .._compiled import IDENTITY, apply_terms
from .table import Table

# Small operators are evaluated at many times in one product, while that stays in the cache.
_ELEMENTS_AT_ONCE = 2**15


class Term(NamedTuple):
    """dRᵢ/dt += ``weights``[i, j] A Rⱼ B†. ``left`` and ``right`` are the numbers of A and B."""

    left: int
    right: int
    weights: Entries


class Storage(NamedTuple):
    """Which entries of a matrix are stored. Both arrays are unsigned.

    Attributes
    ----------
    columns
        For each row the columns that it holds, in rising order, of shape (dimension, width).
        A shorter row is filled up with ``dimension``.
    places
        For each column, its place in any row that holds it.
    """

    columns: np.ndarray
    places: np.ndarray


@lru_cache(maxsize=16)
def full_storage(dimension: int) -> Storage:
    columns = np.arange(dimension, dtype=np.uintp)
    return Storage(np.tile(columns, (dimension, 1)), columns)


class Snapshot(NamedTuple):
    """A generator at one time: the elements of its operators, and the system's superoperator."""

    values: np.ndarray
    system_superoperator: Matrix | None


@dataclass(frozen=True, eq=False)
class Generator:
    """A sum of ``terms``, which couple this many ``members``.

    Attributes
    ----------
    operators
        Those that the terms refer to by number.
    system_superoperator
        A further part that the user gave as a superoperator. It acts on the first tensor factor of
        each member. Split into terms, it would be as large as the superoperator of the whole space.
    """

    operators: Table
    terms: tuple[Term, ...]
    members: int = 1
    system_superoperator: Table | None = None

    @property
    def dimension(self) -> int:
        return self.operators.size

    def for_each_of(self, members: int) -> "Generator":
        """The same equation for each of so many members, which further terms may then couple."""
        each = identity(members)
        terms = [x._replace(weights=each.kron(x.weights, self.members)) for x in self.terms]
        return replace(self, terms=tuple(terms), members=members * self.members)

    def __add__(self, terms: Sequence[Term]) -> "Generator":
        """With further terms. Those with the same operators merge, so they can cancel exactly."""
        weights: dict[tuple[int, int], list[Entries]] = {}
        for term in (*self.terms, *terms):
            weights.setdefault((term.left, term.right), []).append(term.weights)
        merged = (Term(*pair, Entries.join(parts).merged()) for pair, parts in weights.items())
        return replace(self, terms=tuple(merged))

    def adjoint(self) -> "Generator":
        """G† with Σᵢ tr[Yᵢ† (G R)ᵢ] = Σᵢ tr[(G†Y)ᵢ† Rᵢ], which evolves observables."""
        extra = self.system_superoperator
        return Generator(
            operators=_daggered(self.operators),
            terms=tuple(term._replace(weights=term.weights.dag()) for term in self.terms),
            members=self.members,
            system_superoperator=extra and _daggered(extra),
        )

    def at(self, coefficients: Sequence[complex]) -> Snapshot:
        return next(self.at_each([coefficients]))

    def at_each(self, coefficients: ArrayLike) -> Iterator[Snapshot]:
        """For each row of ``coefficients``, of shape (times, coefficients)."""
        weights = self.operators.weights(coefficients)
        extra = self.system_superoperator
        superoperators: Iterator[Matrix | None] = repeat(None)
        if extra is not None:
            superoperators = (extra.matrices(row)[0] for row in extra.weights(coefficients))
        together = max(_ELEMENTS_AT_ONCE // (len(self.operators.pattern[1]) + 1), 1)
        for first in range(0, len(weights), together):
            values = self.operators.values(weights[first : first + together])
            yield from map(Snapshot, values, superoperators)

    def mean_at(self, coefficients: ArrayLike) -> Snapshot:
        """With each operator averaged over the rows of ``coefficients``."""
        weights = self.operators.weights(coefficients).mean(axis=0, keepdims=True)
        extra = self.system_superoperator
        superoperator = extra and extra.matrices(extra.weights(coefficients).mean(axis=0))[0]
        return Snapshot(self.operators.values(weights)[0], superoperator)

    def apply(
        self,
        snapshot: Snapshot,
        states: np.ndarray,
        storage: Storage | None = None,
        is_hermitian: bool = False,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """dR/dt for a batch of shape (dimension, members, width), by default of full matrices.

        The batch may hold several groups of coupled members. If it ``is_hermitian``, so must be its
        change, and half the work is saved. A ``storage`` must hold all that the terms can fill.
        """
        states = np.ascontiguousarray(states, complex)
        out = np.empty_like(states) if out is None else out
        apply_terms(
            *self._pattern,
            snapshot.values,
            *self._term_arrays,
            *(storage or full_storage(self.dimension)),
            is_hermitian,
            states,
            out,
        )
        if snapshot.system_superoperator is not None:
            extra = on_first_factor(snapshot.system_superoperator, states)
            out += (extra + adjoint(extra)) / 2 if is_hermitian else extra
        return out

    @cached_property
    def superoperator(self) -> Entries:
        """On the stacked columns of one member after another, as in QuTiP."""
        size = self.dimension
        # The identity has the number −1, and so comes last.
        operators = [*self.operators.operators, identity(size)]
        parts = []
        for term in self.terms:
            sandwich = operators[term.right].conj().kron(operators[term.left], size)
            parts.append(term.weights.kron(sandwich, size**2))
        if (extra := self.widened_superoperator()) is not None:
            parts.append(identity(self.members).kron(extra, size**2))
        return Entries.join(parts)

    def widened_superoperator(self) -> Entries | None:
        """The system's own, on the stacked columns of one whole member."""
        if self.system_superoperator is None:
            return None
        own = round(self.system_superoperator.size**0.5)
        rest = self.dimension // own
        wide = self.system_superoperator.operators[0].widened(rest**2)
        # From the order (system column, system row, other column, other row).
        order = np.arange(self.dimension**2).reshape(own, rest, own, rest).swapaxes(1, 2).ravel()
        return wide._replace(row=order[wide.row], column=order[wide.column])

    @cached_property
    def _pattern(self) -> list[np.ndarray]:
        return [indices.astype(np.uintp) for indices in self.operators.pattern]

    @cached_property
    def _term_arrays(self) -> tuple[np.ndarray, ...]:
        """The terms as the compiled kernel takes them, sorted by the member that they read."""
        factors = np.array([(term.left, term.right) for term in self.terms], np.intp)
        stacked = Entries.join(
            term.weights._replace(column=term.weights.column + k * self.members)
            for k, term in enumerate(self.terms)
        )
        stacked = stacked.where(np.argsort(stacked.column, kind="stable"))
        starts = stacked.column.searchsorted(np.arange(len(self.terms) * self.members + 1))
        return factors, starts.astype(np.uintp), stacked.row.astype(np.uintp), stacked.value


def lindblad_terms(signs: Sequence[int]) -> tuple[Term, ...]:
    """A R + R A† + Σ ± J R J†, for the operators A, J₁, J₂, … and the ``signs`` of the jumps."""
    one = identity(1)
    jumps = (Term(k, k, one.scaled(sign)) for k, sign in enumerate(signs, 1))
    return (Term(0, IDENTITY, one), Term(IDENTITY, 0, one), *jumps)


def on_first_factor(superoperator: Matrix, states: np.ndarray) -> np.ndarray:
    """A superoperator of the first tensor factor, applied to a batch of full matrices."""
    size = round(superoperator.shape[0] ** 0.5)
    parts = (size, len(states) // size)
    stacked = states.reshape(*parts, -1, *parts).transpose(3, 0, 1, 2, 4)  # by columns
    result = multiply(superoperator, stacked.reshape(size**2, -1))
    return result.reshape(stacked.shape).transpose(1, 2, 3, 0, 4).reshape(states.shape)


def _daggered(table: Table) -> Table:
    return Table([operator.dag() for operator in table.operators], table.size)

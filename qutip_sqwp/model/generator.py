"""A linear equation for matrices, as a value: a sum of terms dRᵢ/dt += w A(t) Rⱼ B(t)†.

The matrices Rᵢ are the coupled *members* of a batch; the master equation alone has one. A generator
can be applied to a batch, turned into its adjoint, written out as a superoperator, and added to
another. So whatever is written as terms gets every stepper and every way to store a state.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.cache import Cache
from .._numerics.entries import Entries, identity
from .._numerics.generator_kernel import IDENTITY
from .._numerics.table import Table
from .blocks import block_labels, destinations, reached_entries
from .program import PackedGenerator, Term, Workspace, evolving_members
from .storage import Blocks, Storage

# Up to this dimension the search for blocks takes longer than they save.
_UNSPLIT_DIMENSION = 48


@dataclass(frozen=True, eq=False)
class Generator:
    """A sum of ``terms``, which couple this many ``members``.

    Attributes
    ----------
    operators
        Those that the terms refer to by number. The first is the drift.
    system_superoperator
        A further part that the user gave as a superoperator. It acts on the first tensor factor of
        each member that the drift acts on. Split into terms, it would be as large as the
        superoperator of the whole space.
    """

    operators: Table
    terms: tuple[Term, ...]
    members: int = 1
    system_superoperator: Table | None = None
    # What has been derived from it, and serves every run with the same operators.
    cache: Cache = field(default_factory=Cache, init=False, repr=False)

    @property
    def dimension(self) -> int:
        return self.operators.size

    def for_each_of(self, members: int, evolving: int | None = None) -> "Generator":
        """The same equation for the first ``evolving`` of so many members, or for all.

        Further terms may then couple them.
        """
        chosen = identity(members).where(slice(evolving))
        terms = [x._replace(weights=chosen.kron(x.weights, self.members)) for x in self.terms]
        return replace(self, terms=tuple(terms), members=members * self.members)

    def with_operator(self, operator: Entries) -> "Generator":
        """With one more operator, to which further terms may refer."""
        return replace(self, operators=Table([*self.operators.operators, operator], self.dimension))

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

    def at(self, coefficients: Sequence[complex]) -> np.ndarray:
        """The elements of the operators, and then those of the system's superoperator."""
        return self.at_each([coefficients])[0]

    def at_each(self, coefficients: ArrayLike) -> np.ndarray:
        """A row of elements for each row of ``coefficients``."""
        elements = self.operators.elements(coefficients)
        if self.system_superoperator is None:
            return elements
        return np.hstack([elements, self.system_superoperator.elements(coefficients)])

    def apply(
        self, values: np.ndarray, states: np.ndarray, is_hermitian: bool = False
    ) -> np.ndarray:
        """dR/dt for a batch of shape (dimension, members, dimension), with ``values`` from ``at``.

        The batch may hold several groups of coupled members, and ``values`` then a row for each. If
        it ``is_hermitian``, so must be its change, and half the work is saved.
        """
        generator = self.packed(None, is_hermitian)
        packed = generator.storage.pack(states)
        change = np.empty_like(packed)
        Workspace(generator, states.shape[1] // self.members).apply(values, packed, change)
        return generator.storage.unpack(change)

    def packed(
        self, states: np.ndarray | None, is_hermitian: bool, traced: int = 0
    ) -> PackedGenerator:
        """On the smallest storage that holds what can become of ``states``; None is any batch.

        Of the last ``traced`` members only the trace is wanted, and no term may read them.
        """
        blocks, moves = self._whole_space
        is_filled = np.ones((self.members, 1, 1), bool)
        is_large = self.dimension > _UNSPLIT_DIMENSION
        if states is not None and is_large and self._split_space[0].count > 1:
            fed = self._fed_pairs(states, is_hermitian)
            widths = self._split_space[0].widths
            # Many tiny blocks would waste most of their tiles.
            if (widths @ fed @ widths).sum() < self.members * blocks.widths[0] ** 2:
                blocks, moves = self._split_space
                is_filled = fed

        def build() -> PackedGenerator:
            storage = Storage(blocks, is_filled, is_hermitian, traced)
            extra = self.system_superoperator
            return PackedGenerator(self.operators, self.terms, extra, storage, moves)

        return self.cache.get(("packed", is_filled.tobytes(), is_hermitian, traced), build)

    def filled_entries(self, states: np.ndarray) -> int:
        """How many entries of one group of members can become other than zero, at most."""
        if self.system_superoperator is not None:
            # Its pattern need not be one of blocks.
            return len(reached_entries(self.superoperator, self._occupied(states)))
        sizes = self._split_space[0].sizes
        return int((sizes @ self._fed_pairs(states, True) @ sizes).sum())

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
            parts.append(evolving_members(self.terms).kron(extra, size**2))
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
    def _whole_space(self) -> tuple[Blocks, np.ndarray]:
        """A single block, and where each operator takes it."""
        labels = np.zeros(self.dimension, int)
        return Blocks(labels), destinations(self.operators.operators, labels)

    @cached_property
    def _split_space(self) -> tuple[Blocks, np.ndarray]:
        """The blocks of all conserved numbers and parities, and where each operator takes each."""
        if self.system_superoperator is not None:
            return self._whole_space
        labels = block_labels(self.operators.operators, self.dimension)
        return Blocks(labels), destinations(self.operators.operators, labels)

    def _occupied(self, states: np.ndarray) -> np.ndarray:
        """Where any group is not zero, of shape (members, dimension, dimension)."""
        split = states.reshape(self.dimension, -1, self.members, self.dimension)
        return np.asarray(split.any(axis=1)).swapaxes(0, 1)

    def _fed_pairs(self, states: np.ndarray, is_hermitian: bool) -> np.ndarray:
        """For each member, the pairs of blocks that the terms can fill from ``states``."""
        blocks, moves = self._split_space
        fresh = self._occupied(states)
        for axis in (1, 2):
            fresh = np.logical_or.reduceat(
                fresh.take(blocks.levels, axis), blocks.starts[:-1], axis
            )
        # A batch of zeros still needs a place.
        fresh[0, 0, 0] |= not fresh.any()
        if is_hermitian:
            fresh = fresh | fresh.swapaxes(1, 2)
        # A further row and column take what an operator annihilates, which it sends to −1.
        fed = np.zeros((self.members, blocks.count + 1, blocks.count + 1), bool)
        while fresh.any():
            fed[:, :-1, :-1] |= fresh
            known = fed.copy()
            members, rows, columns = np.nonzero(fresh)
            for term in self.terms:
                weight, pair = np.nonzero(term.weights.column[:, None] == members)
                new_rows = moves[term.left, rows[pair]]
                new_columns = moves[term.right, columns[pair]]
                fed[term.weights.row[weight], new_rows, new_columns] = True
            fresh = (fed & ~known)[:, :-1, :-1]
        return fed[:, :-1, :-1]


def lindblad_terms(signs: Sequence[float]) -> tuple[Term, ...]:
    """A R + R A† + Σ ± J R J†, for the operators A, J₁, J₂, … and the ``signs`` of the jumps."""
    one = identity(1)
    jumps = (Term(k, k, one.scaled(sign)) for k, sign in enumerate(signs, 1))
    return (Term(0, IDENTITY, one), Term(IDENTITY, 0, one), *jumps)


def _daggered(table: Table) -> Table:
    return Table([operator.dag() for operator in table.operators], table.size)

"""Batches of matrices that take each block of a conserved number or parity to one other block.

A state is such a matrix, and so is what an output operator makes of it from one side. Each row
keeps only the columns of its partner block, so the operators multiply it from the left as they are.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._algebra import adjoint
from .blocks import block_labels
from .equation import Equation
from .generator import Storage


class Blocks:
    """The block of each level, and where each jump operator takes each block; −1 is nowhere."""

    def __init__(self, equation: Equation, labels: np.ndarray) -> None:
        self.equation = equation
        self.labels = labels
        sizes = np.bincount(labels)
        self.count = len(sizes)
        self.places = np.empty(len(labels), int)
        order = np.argsort(labels, kind="stable")
        self.places[order] = np.arange(len(labels)) - (sizes.cumsum() - sizes)[labels[order]]
        # The levels of each block, filled up with one that does not exist. The last has no others.
        self.members = np.full((self.count + 1, sizes.max()), len(labels))
        self.members[labels, self.places] = np.arange(len(labels))
        self.targets = np.full((len(equation.signs), self.count), -1)
        for targets, jump in zip(self.targets, equation.table.operators[1:], strict=True):
            targets[labels[jump.column]] = labels[jump.row]

    def fed(self, pattern: np.ndarray) -> np.ndarray:
        """Which pairs of blocks the equation can fill from the entries in ``pattern``."""
        pairs = np.zeros((self.count + 1,) * 2, bool)
        rows, columns = (self.labels[each] for each in np.nonzero(pattern))
        while not pairs[rows, columns].all():
            pairs[rows, columns] = True
            rows, columns = (self.targets[:, each].ravel() for each in np.nonzero(pairs[:-1, :-1]))
        return pairs[:-1, :-1]


class Layout:
    """Batches of shape (dimension, B, width). A row's block has its columns in ``partners``."""

    def __init__(self, blocks: Blocks, partners: np.ndarray) -> None:
        self._blocks = blocks
        self._partners = partners
        self._columns = blocks.members[partners[blocks.labels]]
        self.size, self.width = self._columns.shape
        self.storage = Storage(self._columns.astype(np.uintp), blocks.places.astype(np.uintp))
        self._lookup: np.ndarray = np.zeros(0, int)
        self._is_full = blocks.count == 1 and partners[0] == 0

    def pack(self, states: np.ndarray) -> np.ndarray:
        if self._is_full:
            return states
        padded = np.pad(states, [(0, 0), (0, 0), (0, 1)])
        return np.take_along_axis(padded, self._columns[:, None], 2)

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        if self._is_full:
            return packed
        states = np.zeros((*packed.shape[:2], self.size + 1), complex)
        np.put_along_axis(states, self._columns[:, None], packed, 2)
        return np.ascontiguousarray(states[..., :-1])

    def adjoint(self, packed: np.ndarray) -> np.ndarray:
        """The adjoint of each member, in the layout ``turned``."""
        if self._blocks.count == 1:
            return adjoint(packed)
        if self._lookup.shape != packed.shape:
            members = np.arange(packed.shape[1])[:, None]
            self._lookup = (self.turned._columns[:, None] * len(members) + members) * self.width
            self._lookup += self._blocks.places[:, None, None]
            # Its last row stays zero.
            self._spare = np.zeros((self.size + 1, *packed.shape[1:]), complex)
        np.conjugate(packed, out=self._spare[:-1])
        return self._spare.take(self._lookup, mode="clip")

    @cached_property
    def turned(self) -> "Layout":
        return self._moved(self._partners, np.arange(self._blocks.count))

    @cached_property
    def jumped(self) -> list["Layout"]:
        """The layout after each jump operator has acted from the left."""
        return [self._moved(targets, self._partners) for targets in self._blocks.targets]

    @cached_property
    def trace(self) -> np.ndarray:
        """The weight of each packed entry of one member in the weighted trace."""
        equation = self._blocks.equation
        weight = equation.weight_matrix
        whole = np.kron(np.eye(equation.system.size), weight.T) + 0j
        return self.pack(whole[:, None]).ravel()

    def _moved(self, rows: np.ndarray, columns: np.ndarray) -> "Layout":
        partners = np.full(self._blocks.count + 1, -1)
        partners[rows] = columns
        return Layout(self._blocks, partners[:-1])


def layouts(equation: Equation, patterns: Sequence[np.ndarray]) -> list[Layout]:
    """For matrices with non-zeros at each of the ``patterns``, on blocks that all share."""
    joined = np.zeros((equation.dimension,) * 2, bool)
    size = equation.dimension
    # Small matrices gain nothing.
    while not equation.table.is_dense and (labels := block_labels(equation, joined)).any():
        blocks = Blocks(equation, labels)
        first = np.unique(labels, return_index=True)[1]
        fed = [blocks.fed(pattern) for pattern in patterns]
        sides = [side.astype(np.float32) for pairs in fed for side in (pairs, pairs.T)]
        if all(side.sum(axis=1).max() <= 1 for side in sides):
            return [Layout(blocks, np.where(x.any(axis=1), x.argmax(axis=1), -1)) for x in fed]
        # Blocks that share a partner become one.
        joined[np.ix_(first, first)] |= np.sum([side @ side.T for side in sides], axis=0) > 0
    one_block = equation.system.built(
        ("one block", equation.key), lambda: Blocks(equation, np.zeros(size, int))
    )
    return [Layout(one_block, np.zeros(1, int)) for _ in patterns]

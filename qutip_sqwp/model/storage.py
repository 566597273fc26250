"""Which entries of a batch of matrices are stored, and where.

A conserved number or parity splits the levels into blocks, and a matrix then fills only some pairs
of blocks. Only those are stored, and of a Hermitian matrix only the upper triangle. Each pair is
cut into the square tiles that the compiled kernel takes.
"""

from collections.abc import Callable

import numpy as np

from .._numerics.generator_kernel import BAND, Band, address
from .._numerics.tile_kernel import move_tiles, trace_tiles
from .._numerics.vectors import TILE

# A member of a batch, the block of its rows, and the block of its columns.
Pair = tuple[int, int, int]


class Blocks:
    """The levels, sorted by their ``labels``.

    Attributes
    ----------
    levels, starts
        The levels of one block after another, and where each block starts among them.
    places
        For each level, its place within its block.
    widths
        The size of each block, filled up to whole tiles.
    """

    def __init__(self, labels: np.ndarray) -> None:
        self.labels = labels
        self.sizes = np.bincount(labels)
        self.count = len(self.sizes)
        self.levels = np.argsort(labels, kind="stable").astype(np.int64)
        self.starts = np.append(0, self.sizes.cumsum())
        self.places = np.empty(len(labels), int)
        self.places[self.levels] = np.arange(len(labels)) - self.starts[labels[self.levels]]
        self.widths = (self.sizes + TILE - 1) // TILE * TILE


class Storage:
    """Holds the pairs of ``blocks`` for which ``is_filled``, of shape (members, count, count).

    A *packed* batch is a flat complex array of tiles. It may hold several groups of members. Of the
    last ``traced`` members only the trace is wanted, so they keep only the tiles on their diagonal.

    Attributes
    ----------
    slots, adjoint_slots
        For each pair, where its block of R starts in the kernel's workspace, and where that of R†
        does. For Hermitian matrices the second is the first of the mirrored pair.
    work_size
        The size of all those blocks together.
    tiles, bands
        As the kernel's ``Program`` takes them; and for each pair that is stored, its bands.
    size, entries
        The length of one packed group, and its stored entries without those that fill tiles up.
    """

    def __init__(
        self, blocks: Blocks, is_filled: np.ndarray, is_hermitian: bool, traced: int
    ) -> None:
        self.blocks = blocks
        self.members = len(is_filled)
        self.is_hermitian = is_hermitian
        self.first_traced = self.members - traced
        pairs = [(m, b, c) for m, b, c in np.argwhere(is_filled).tolist()]
        areas = [int(blocks.widths[rows] * blocks.widths[columns]) for _, rows, columns in pairs]
        self.work_size = sum(areas)
        self.slots = dict(zip(pairs, np.cumsum([0, *areas]).tolist(), strict=False))
        if is_hermitian:
            self.adjoint_slots = {(m, b, c): self.slots[m, c, b] for m, b, c in pairs}
            pairs = [(m, b, c) for m, b, c in pairs if b <= c]
        else:
            self.adjoint_slots = {pair: self.work_size + slot for pair, slot in self.slots.items()}
            self.work_size *= 2

        self._padded_starts = np.append(0, blocks.widths.cumsum())
        self._padded_levels = np.full(self._padded_starts[-1], -1, np.int64)
        padded_places = self._padded_starts[blocks.labels] + blocks.places
        self._padded_levels[padded_places] = np.arange(len(padded_places))
        self.bands: dict[Pair, list[Band]] = {}
        tiles = []
        origins = []
        count = 0
        for pair in pairs:
            if pair[0] < self.first_traced or pair[1] == pair[2]:
                row, column = self._corners(pair)
                self.bands[pair] = self._bands_of(pair, column, count)
                tiles.append(self._tiles_of(pair, row, column))
                starts = self._padded_starts[list(pair[1:])]
                origins.append([np.full_like(row, pair[0]), starts[0] + row, starts[1] + column])
                count += len(row)
        self.tiles = np.hstack(tiles).T.astype(np.int64, order="C")
        self.size = count * TILE**2
        self._origins = np.hstack(origins).T.astype(np.int64, order="C")
        used = np.count_nonzero(self._padded_levels.reshape(-1, TILE) >= 0, axis=1)
        _, first_rows, first_columns = self._origins.T
        self.entries = int(used[first_rows // TILE] @ used[first_columns // TILE])

    def pack(self, states: np.ndarray) -> np.ndarray:
        """From matrices of shape (dimension, groups × members, dimension)."""
        packed = np.zeros(states.shape[1] // self.members * self.size, complex)
        self._move(True, np.require(states, complex, ["C", "W"]), packed)
        return packed

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        dimension = len(self.blocks.labels)
        groups = len(packed) // self.size
        states = np.zeros((dimension, groups * self.members, dimension), complex)
        self._move(False, states, packed)
        return states

    def partial_trace(
        self, size: int, weight: np.ndarray | None
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The function from a packed batch to tr₂[R (1 ⊗ W)], of shape (members, size, size).

        ``size`` is that of the first tensor factor. The ``weight`` W is Hermitian; None is 1.
        """
        rest = len(self.blocks.labels) // size
        factors = np.array(np.divmod(self._padded_levels, rest)).T.copy()
        W = np.zeros((0, 0), complex) if weight is None else np.array(weight, complex, order="C")
        layout = self._origins, factors, self.members, self.is_hermitian, W

        def traced(packed: np.ndarray) -> np.ndarray:
            matrices = np.zeros((len(packed) // self.size * self.members, size, size), complex)
            trace_tiles(*layout, packed, matrices)
            return matrices

        return traced

    def _move(self, packs: bool, states: np.ndarray, packed: np.ndarray) -> None:
        # Compiled code checks no index.
        dimension = len(self.blocks.labels)
        groups = len(packed) // self.size
        if states.shape != (expected := (dimension, groups * self.members, dimension)):
            raise ValueError(f"A batch of shape {states.shape} was given in place of {expected}.")
        layout = self._origins, self._padded_levels, self.members, self.is_hermitian
        move_tiles(*layout, packs, states, packed)

    def _corners(self, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        """The first row and column of each tile that is stored of one block, band by band."""
        member, row_block, column_block = pair
        height, width = self.blocks.widths[[row_block, column_block]] // TILE
        if member >= self.first_traced:
            is_stored = np.eye(height, dtype=bool)
        elif self.is_hermitian and row_block == column_block:
            is_stored = np.arange(height)[:, None] <= np.arange(width)
        else:
            is_stored = np.ones((height, width), bool)
        row, column = is_stored.nonzero()
        order = (TILE * column // BAND).argsort(kind="stable")
        return TILE * row[order], TILE * column[order]

    def _bands_of(self, pair: Pair, columns: np.ndarray, earlier: int) -> list[Band]:
        """For a block whose tiles start in these ``columns``, and follow so many ``earlier``."""
        member, row_block, column_block = pair
        height, width = self.blocks.widths[[row_block, column_block]].tolist()
        is_traced = member >= self.first_traced
        is_mirrored = self.is_hermitian and row_block == column_block
        bands = []
        for number, count in enumerate(np.bincount(columns // BAND).tolist()):
            left = number * BAND
            right = min(left + BAND, width)
            band = Band(
                left=left,
                width=right - left,
                top=left if is_traced else 0,
                bottom=right if is_traced or is_mirrored else height,
                is_mirrored=is_mirrored,
                first_tile=earlier,
                tile_stop=earlier + count,
                slot=self.slots[pair],
            )
            bands.append(band)
            earlier += count
        return bands

    def _tiles_of(self, pair: Pair, row: np.ndarray, column: np.ndarray) -> list[np.ndarray]:
        """The columns of the kernel's ``tiles``, for the tiles of one block with these corners."""
        height, width = self.blocks.widths[list(pair[1:])].tolist()
        place, stride = address(height, width, row, column)
        adjoint_place, adjoint_stride = address(width, height, column, row)
        place += self.slots[pair]
        adjoint_place += self.adjoint_slots[pair]
        return [place, stride, adjoint_place, adjoint_stride, row, column]

"""Writes the terms of a generator as the list of block products that the compiled kernel runs."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._numerics.entries import Entries
from .._numerics.generator_kernel import (
    IDENTITY,
    Product,
    Program,
    apply_generator,
    scratch_size,
)
from .._numerics.table import Table
from .._numerics.tasks import new_counters
from .._numerics.threads import threads_for, together
from .._numerics.vectors import aligned_zeros
from .storage import Pair, Storage

_ONE = np.ones((1, 1))
# The microseconds of one complex product in the kernel, on a typical core.
_PRODUCT_TIME = 2e-4
# Each entry of a state is also summed, spread and gathered, which costs as much as so many
# products.
_MOVES = 8
# Threads wait for each other twice in each application, which must take this many microseconds.
_LEAST_SHARED = 20.0


class Term(NamedTuple):
    """dRᵢ/dt += ``weights``[i, j] A Rⱼ B†. ``left`` and ``right`` are the numbers of A and B.

    At most one of them is ``IDENTITY``. A multiple of R itself takes an operator for that factor.
    """

    left: int
    right: int
    weights: Entries


def member_weights(*listed: tuple[int, int, complex]) -> Entries:
    """The ``weights`` of a term, each as the member that is fed, its source, and the factor."""
    rows, columns, factors = map(np.array, zip(*listed, strict=True))
    return Entries(rows, columns, factors.astype(complex), 0 * rows)


def evolving_members(terms: Sequence[Term]) -> Entries:
    """The projector on the members that the drift acts on."""
    return Entries.join(term.weights for term in terms if term[:2] == (0, IDENTITY))


class PackedGenerator:
    """A generator that acts on the packed batches of one ``storage``.

    The storage must hold all that the terms can fill. ``destinations`` gives for each operator the
    block that it takes each block to, or −1; its last row is that of the identity.

    Attributes
    ----------
    cost
        About the microseconds that it takes on one group of members.
    """

    def __init__(
        self,
        operators: Table,
        terms: Sequence[Term],
        superoperator: Table | None,
        storage: Storage,
        destinations: np.ndarray,
    ) -> None:
        self.storage = storage
        blocks = storage.blocks
        row_starts, columns = operators.pattern
        by_block = _products_by_block(terms, storage, destinations.tolist())
        extra, side = _superoperator_products(superoperator, len(columns), len(blocks.labels))
        evolving = evolving_members(terms).row.tolist() if len(extra) else []
        new_columns = extra[:, -1]
        # The elements in an average row of each operator, and at the end of the identity.
        lengths = [*(count / operators.size for count in operators.counts), 0]

        listed: list[tuple[Product, complex]] = []
        shares = []
        operations: float = len(extra) * side**2 * len(evolving)
        for pair, bands in storage.bands.items():
            own = by_block[pair]
            length = _MOVES + sum(lengths[x.left] + lengths[x.right] for x, _ in own)
            for band in bands:
                extra_share = [0, 0]
                if pair[0] in evolving:
                    ends = band.left - side + 1, band.left + band.width
                    extra_share = new_columns.searchsorted(ends).tolist()
                shares.append([len(listed), len(listed) + len(own), *extra_share])
                operations += length * band.width * (band.bottom - band.top)
            listed += own
        self.cost = _PRODUCT_TIME * operations
        self.is_zero = not (listed or evolving)
        products = np.array([product for product, _ in listed], np.int64)
        self.program = Program(
            row_starts=row_starts.astype(np.uint32),
            columns=blocks.places[columns].astype(np.uint32),
            levels=blocks.levels,
            tiles=storage.tiles,
            bands=np.array([band for own in storage.bands.values() for band in own], np.int64),
            products=products.reshape(-1, len(Product._fields)),
            weights=np.array([weight for _, weight in listed], complex),
            shares=np.array(shares, np.int64),
            extra_products=extra,
            extra_side=side,
            work_size=storage.work_size,
            tallest=int(blocks.widths.max()),
        )


class Workspace:
    """The memory in which a ``generator`` acts on up to so many ``groups`` of members.

    It serves one caller at a time.
    """

    def __init__(self, generator: PackedGenerator, groups: int) -> None:
        self.program = generator.program
        self.blocks = aligned_zeros(groups * self.program.work_size)
        self.scratches = [aligned_zeros(scratch_size(self.program))]
        self._length = groups * generator.storage.size
        self._tasks = groups * len(self.program.bands)
        self._cost = groups * generator.cost

    def apply(self, values: np.ndarray, packed: np.ndarray, out: np.ndarray) -> None:
        """Writes dR/dt to ``out``, for the ``values`` that ``Generator.at`` gives."""
        self.apply_in_turn(values[None], _ONE, packed[None], out[None])

    def apply_in_turn(
        self, values: np.ndarray, factors: np.ndarray, states: np.ndarray, changes: np.ndarray
    ) -> None:
        """As ``apply_generator``, on as many threads as pay.

        If ``values`` has only two axes, all groups share each of its rows.
        """
        values = values[:, None] if values.ndim == 2 else values
        # Compiled code checks no index.
        if not states.shape[1] == changes.shape[1] <= self._length:
            raise ValueError(f"The workspace is for batches of up to {self._length} numbers.")
        given = self.program, values, factors, states, changes, self.blocks
        counters = new_counters()
        threads = self.threads(len(changes))
        together(threads, lambda number: apply_generator(*given, self.scratches[number], counters))

    def threads(self, applications: int) -> int:
        """How many should share so many ``applications`` in a row. Each then has its scratch."""
        if self._cost < _LEAST_SHARED:
            return 1
        most = min(self._tasks, int(2 * self._cost / _LEAST_SHARED))
        threads = min(threads_for(applications * self._cost), most)
        while len(self.scratches) < threads:
            self.scratches.append(aligned_zeros(scratch_size(self.program)))
        return threads


def _products_by_block(
    terms: Sequence[Term], storage: Storage, destinations: list[list[int]]
) -> dict[Pair, list[tuple[Product, complex]]]:
    """For each block of the change, the products that add to it, each with its weight."""
    starts = storage.blocks.starts.tolist()
    widths = storage.blocks.widths.tolist()
    of_member = defaultdict(list)
    for pair in storage.slots:
        of_member[pair[0]].append(pair)
    products = defaultdict(list)
    for left, right, weights in terms:
        entries = zip(weights.row.tolist(), weights.column.tolist(), weights.value, strict=True)
        for receiver, member, weight in entries:
            for pair in of_member[member]:
                _, rows, columns = pair
                new_rows = destinations[left][rows]
                new_columns = destinations[right][columns]
                if weight and min(new_rows, new_columns) >= 0:
                    product = Product(
                        left=left,
                        right=right,
                        source=storage.slots[pair],
                        adjoint=storage.adjoint_slots[pair],
                        height=widths[rows],
                        width=widths[columns],
                        first_row=starts[new_rows],
                        row_stop=starts[new_rows + 1],
                        first_column=starts[new_columns],
                        column_stop=starts[new_columns + 1],
                    )
                    products[receiver, new_rows, new_columns].append((product, weight))
    return products


def _superoperator_products(
    table: Table | None, skipped: int, dimension: int
) -> tuple[np.ndarray, int]:
    """The kernel's ``extra_products``, sorted by their new column, and its ``extra_side``.

    The superoperator's elements come after ``skipped`` others. The levels are a single block.
    """
    if table is None:
        return np.zeros((0, 5), np.int64), 0
    system_size = round(table.size**0.5)
    side = dimension // system_size
    starts, sources = table.pattern
    targets = np.repeat(np.arange(table.size), np.diff(starts))
    # QuTiP stacks the columns of a matrix.
    columns, rows = side * np.array(np.divmod([sources, targets], system_size))
    elements = skipped + np.arange(len(sources))
    products = np.column_stack([elements, rows[0], columns[0], rows[1], columns[1]])
    return products.astype(np.int64, order="C"), side

"""The compiled kernel that applies any generator, dRᵢ/dt = Σ w A Rⱼ B†.

A state is stored as a list of tiles, and a Hermitian one only as those of its upper triangle. The
kernel first spreads the tiles into dense blocks of R and R†. A block lies in memory as upright
*bands* of a few columns. With bands of 4 columns, a block of 2 × 6 entries would lie in this order:

    0  1  2  3 │  8  9
    4  5  6  7 │ 10 11

It then makes the change band by band, with all the terms of one band while that is in the
processor's cache. It multiplies only from the left, where a sparse operator adds up whole rows. So
a band of R B† is the adjoint of a few rows of B R†, and A then multiplies that band.

In a Hermitian matrix a band ends with its square on the diagonal. There the terms R B† are left
out, the terms A R count twice, and the Hermitian part of the sum is kept. So the result is exactly
Hermitian, and rounding errors of the other kind cannot grow.

The bands are the tasks that threads share. ``model/storage.py`` lays the blocks out, and
``model/program.py`` lists the products.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from .compiling import (
    Compiled,
    Complex1,
    Complex2,
    Complex3,
    Integer1,
    Integer2,
    Real1,
    Real2,
    Unsigned1,
    inlined,
    part,
)
from .sparse_kernel import Row, multiply_row
from .tasks import finish_task, take_task, wait_for_tasks
from .vectors import (
    TILE,
    add_multiple,
    load,
    load_tile,
    store,
    store_tile,
    tile_adjoint,
    times,
    zeros,
)

# The columns of one band. A block's last band may be narrower.
BAND = 32
# Stands for the identity, in place of the number of an operator.
IDENTITY = -1
_TILE_ENTRIES = TILE**2

Places = TypeVar("Places", int, np.ndarray)


class Band(NamedTuple):
    """One band of a block of the change.

    Attributes
    ----------
    left, width, top, bottom
        Its first column and how many it has, and the rows that are needed of it.
    is_mirrored
        Whether it ends with a square on the diagonal of a Hermitian matrix.
    first_tile, tile_stop
        Its tiles, among those that are stored.
    slot
        Where the same block of the state starts in the workspace.
    """

    left: int
    width: int
    top: int
    bottom: int
    is_mirrored: int
    first_tile: int
    tile_stop: int
    slot: int


class Product(NamedTuple):
    """One term, A R B†, that acts on one block of one member.

    Attributes
    ----------
    left, right
        The numbers of A and B. At most one is ``IDENTITY``.
    source, adjoint, height, width
        Where the blocks of R and of R† start in the workspace, and the shape of the first.
    first_row, row_stop, first_column, column_stop
        Where the rows and the columns of the result lie in ``Program.levels``.
    """

    left: int
    right: int
    source: int
    adjoint: int
    height: int
    width: int
    first_row: int
    row_stop: int
    first_column: int
    column_stop: int


class Program(NamedTuple):
    """All that stays the same from one application of a generator to the next.

    Attributes
    ----------
    row_starts, columns
        The operators, one below the other, in compressed sparse rows. Each column is given as its
        place within its block.
    levels
        The levels of one block after another.
    tiles
        For each stored tile: its place in the workspace and the distance between its rows; the same
        two numbers for its adjoint; and its first row and column in its block.
    bands, products, weights
        The fields of each :class:`Band` and of each :class:`Product`, and the factor of each
        product.
    shares
        For each band, where its own ``products`` start and stop, and where its ``extra_products``
        do.
    extra_products, extra_side
        For each element of a superoperator on the system: its place among the values, and the first
        row and column of the square that it reads, and of the one that it adds to. The side of
        those squares is the same for all.
    work_size, tallest
        The size of all blocks of one group of members, and the height of the tallest.
    """

    row_starts: Unsigned1
    columns: Unsigned1
    levels: Integer1
    tiles: Integer2
    bands: Integer2
    products: Integer2
    weights: Complex1
    shares: Integer2
    extra_products: Integer2
    extra_side: int
    work_size: int
    tallest: int


@inlined
def address(height: int, width: int, row: Places, column: Places) -> tuple[Places, Places]:
    """Where an entry lies in a block of this shape, and how far on the entry below it lies."""
    first_column = column // BAND * BAND
    stride = np.minimum(width - first_column, BAND)
    return first_column * height + row * stride + column - first_column, stride


def scratch_size(program: Program) -> int:
    """Each thread holds a band of the sum, then one of R B†, then a few rows of B R†."""
    return (2 * program.tallest + TILE) * BAND


@Compiled
def apply_generator(
    program: Program,
    values: Complex3,
    factors: Real2,
    states: Complex2,
    changes: Complex2,
    work: Complex1,
    scratch: Complex1,
    counters: Integer1,
) -> None:
    """changes[k] = Gₖ Σⱼ factors[k, j] states[j], for each k in turn.

    Each state holds the tiles of one group of members after another, and ``work`` the blocks of
    each group. ``changes`` may be a part of ``states``, so one call can take all the stages of a
    Runge-Kutta step. ``values[k, g]`` holds the operators' elements for the group g. Along both
    axes they serve in turn and repeat, so one row can serve all. Several threads may make the same
    call at once, each with a ``scratch`` of its own.
    """
    group_size = len(program.tiles) * _TILE_ENTRIES
    bands = len(program.bands)
    # Each k has two rounds of this many tasks: the first spreads the state, the second multiplies.
    tasks = changes.shape[1] // group_size * bands
    task = take_task(counters)
    while task < 2 * tasks * len(changes):
        round_number = task // tasks
        group = task % tasks // bands
        # The last bands of a triangle are the tallest, and should not be left to the end.
        number = bands - 1 - task % bands
        k = round_number // 2
        band = _band(program.bands[number])
        blocks = work[group * program.work_size :]
        wait_for_tasks(counters, round_number * tasks)
        if round_number % 2 == 0:
            _spread(program.tiles, band, factors[k], states, group * group_size, blocks)
        else:
            # Each level of calls between this and the products would add a second of compiling.
            elements = values[k % len(values), group % values.shape[1]]
            first, stop, first_extra, extra_stop = program.shares[number]
            _clear(band, scratch)
            for term in range(first, stop):
                product = _product(program.products[term])
                weight = program.weights[term]
                if product.right != IDENTITY:
                    _multiply_right(program, band, product, weight, elements, blocks, scratch)
                if product.left != IDENTITY:
                    _multiply_left(program, band, product, weight, elements, blocks, scratch)
            for element in range(first_extra, extra_stop):
                _add_element(program, band, element, elements, blocks, scratch)
            _gather(program.tiles, band, scratch, changes[k, group * group_size :])
        finish_task(counters)
        task = take_task(counters)


@inlined
def _band(row: Integer1) -> Band:
    return Band(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7])


@inlined
def _product(row: Integer1) -> Product:
    return Product(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7], row[8], row[9])


@inlined
def _spread(
    tiles: Integer2, band: Band, factors: Real1, states: Complex2, first: int, blocks: Complex1
) -> None:
    """Writes a sum of ``states``, from their entry ``first`` on, and its adjoint to ``blocks``."""
    for k in range(band.first_tile, band.tile_stop):
        tile = zeros(_TILE_ENTRIES)
        for j in range(len(factors)):
            if factors[j] != 0:
                summand = load(tile, states, j * states.shape[1] + first + k * _TILE_ENTRIES)
                tile = add_multiple(tile, factors[j], summand)
        store_tile(tile, blocks, tiles[k, 0], tiles[k, 1])
        store_tile(tile_adjoint(tile), blocks, tiles[k, 2], tiles[k, 3])


@inlined
def _gather(tiles: Integer2, band: Band, total: Complex1, change: Complex1) -> None:
    """Writes the tiles of a band, which is ``total``."""
    for k in range(band.first_tile, band.tile_stop):
        row = tiles[k, 4]
        column = tiles[k, 5]
        tile = load_tile(total, row * band.width + column - band.left, band.width)
        if band.is_mirrored and row >= band.left:
            mirror = load_tile(total, column * band.width + row - band.left, band.width)
            tile = times(0.5, add_multiple(tile, 1.0, tile_adjoint(mirror)))
        store(tile, change, k * _TILE_ENTRIES)


@inlined
def _clear(band: Band, total: Complex1) -> None:
    for place in range(band.top * band.width, band.bottom * band.width, TILE):
        store(zeros(TILE), total, place)


@inlined
def _multiply_left(
    program: Program,
    band: Band,
    product: Product,
    weight: complex,
    values: Complex1,
    blocks: Complex1,
    scratch: Complex1,
) -> None:
    """Adds ``weight`` A times a band to the sum: one of R, or that of R B† in ``scratch``."""
    rows = program.levels[product.first_row : product.row_stop]
    row_starts = program.row_starts[product.left * len(program.levels) :]
    is_plain = product.right == IDENTITY
    source = blocks if is_plain else scratch
    origin = product.source + band.left * product.height if is_plain else program.tallest * BAND
    for k in range(band.top, min(band.bottom, len(rows))):
        factor = 2 * weight if is_plain and band.is_mirrored and k >= band.left else weight
        row = Row(row_starts[rows[k]], row_starts[rows[k] + 1], factor, origin, band.width)
        place = k * band.width
        multiply_row(program.columns, values, row, band.width, source, scratch, place, True)


@inlined
def _needed_rows(program: Program, band: Band, product: Product) -> tuple[int, int]:
    """Where the rows of R B† start and stop that the ``band`` needs, in whole tiles."""
    if product.left == IDENTITY:
        return band.top, band.left if band.is_mirrored else band.bottom
    row_starts = program.row_starts[product.left * len(program.levels) :]
    first = product.height
    last = -1
    for k in range(
        product.first_row + band.top, min(product.first_row + band.bottom, product.row_stop)
    ):
        begin = row_starts[program.levels[k]]
        end = row_starts[program.levels[k] + 1]
        if begin < end:
            first = min(first, int(program.columns[begin]))
            last = max(last, int(program.columns[end - 1]))
    return first // TILE * TILE, (last + TILE) // TILE * TILE


@part
def _multiply_right(
    program: Program,
    band: Band,
    product: Product,
    weight: complex,
    values: Complex1,
    blocks: Complex1,
    scratch: Complex1,
) -> None:
    """Writes a band of R B† to ``scratch``. If A is the identity, it goes into the sum."""
    levels = program.levels[product.first_column : product.column_stop]
    row_starts = program.row_starts[product.right * len(program.levels) :]
    adds = product.left == IDENTITY
    factor = weight.conjugate() if adds else 1 + 0j
    target = 0 if adds else program.tallest * BAND
    few_rows = 2 * program.tallest * BAND
    first, stop = _needed_rows(program, band, product)
    while first < stop:
        # These are columns of R†, which are taken up to the end of their own band.
        count = min(stop - first, BAND - first % BAND)
        origin, stride = address(product.width, product.height, 0, first)
        for column in range(0, band.width, TILE):
            for i in range(TILE):
                k = band.left + column + i
                # The rows that fill the last tile up are empty.
                begin = row_starts[levels[k]] if k < len(levels) else row_starts[0]
                end = row_starts[levels[k] + 1] if k < len(levels) else row_starts[0]
                row = Row(begin, end, factor, product.adjoint + origin, stride)
                place = few_rows + i * BAND
                multiply_row(program.columns, values, row, count, blocks, scratch, place, False)
            for i in range(0, count, TILE):
                tile = tile_adjoint(load_tile(scratch, few_rows + i, BAND))
                place = target + (first + i) * band.width + column
                if adds:
                    tile = add_multiple(tile, 1.0, load_tile(scratch, place, band.width))
                store_tile(tile, scratch, place, band.width)
        first += count


@inlined
def _add_element(
    program: Program,
    band: Band,
    element: int,
    values: Complex1,
    blocks: Complex1,
    total: Complex1,
) -> None:
    """Adds what one element of the system's superoperator gives to a band."""
    number, row, column, new_row, new_column = program.extra_products[element]
    side = program.extra_side
    # With a superoperator all the levels are one square block.
    size = program.tallest
    for i in range(max(band.top - new_row, 0), min(band.bottom - new_row, side)):
        for j in range(
            max(band.left - new_column, 0), min(band.left + band.width - new_column, side)
        ):
            entry = blocks[band.slot + address(size, size, row + i, column + j)[0]]
            total[(new_row + i) * band.width + new_column + j - band.left] += values[number] * entry


# Numba's first load takes some tens of megabytes. On import that falls outside the `max_memory` of
# any call, and the workers that a map forks inherit the kernel.
apply_generator.load()

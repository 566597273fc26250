"""Compiled operations on a batch of conditional states, of shape (dimension, members, columns).

The columns of a member are those of a factor F with R = F F†, or those of R itself.
"""

from typing import NamedTuple

import numpy as np

from .compiling import Compiled, Complex1, Complex2, Complex3, Complex4, Unsigned1, inlined, part
from .sparse_kernel import Row, multiply_row
from .vectors import (
    TILE,
    Vector,
    add_multiple,
    add_products,
    complex_products,
    load,
    store,
    sum_of_parts,
    zeros,
)

# A series is cut into parts of this angle: its terms then cancel by at most a factor of fifty.
SERIES_REACH = 4
# The terms of such a part have fallen below any precision long before this many.
MOST_TERMS = 100


class Pattern(NamedTuple):
    """Where the elements of square operators lie, one below the other, in compressed rows."""

    row_starts: Unsigned1
    columns: Unsigned1
    size: int


@part
def multiply(
    pattern: Pattern, values: Complex1, number: int, weight: complex, array: Complex3, out: Complex3
) -> None:
    """``weight`` times one operator, from the left. A smaller one acts on the last factor."""
    width = array.shape[1] * array.shape[2]
    offset = number * pattern.size
    for outer in range(0, len(array), pattern.size):
        for k in range(pattern.size):
            first = pattern.row_starts[offset + k]
            row = Row(first, pattern.row_starts[offset + k + 1], weight, outer * width, width)
            multiply_row(
                pattern.columns, values, row, width, array, out, (outer + k) * width, False
            )


@Compiled
def apply_operator(
    pattern: Pattern, values: Complex1, number: int, array: Complex3, out: Complex3
) -> None:
    """:func:`multiply`, for a call from Python."""
    multiply(pattern, values, number, 1 + 0j, array, out)


@Compiled
def propagate(
    pattern: Pattern,
    values: Complex1,
    drives: Complex2,
    duration: float,
    precision: float,
    array: Complex3,
    spare: Complex4,
) -> None:
    """Multiplies ``array`` by exp((A + Σₖ zₖ Xₖ) · duration), by Taylor's series.

    A is the first operator, and the Xₖ are those after it. ``drives`` has a row for each zₖ, if
    there are any, with a value for each column of each member. ``spare`` has room for two arrays
    like ``array``, and for a third if there are drives.
    """
    rate = _largest_row(pattern, values, 0)
    for k in range(len(drives)):
        strongest = 0.0
        for z in drives[k]:
            strongest = max(strongest, abs(z.real) + abs(z.imag))
        rate += strongest * _largest_row(pattern, values, 1 + k)
    parts = int(rate * duration / SERIES_REACH) + 1
    for _ in range(parts):
        negligible = precision * precision * transfer(array, spare[0], False)
        for order in range(1, MOST_TERMS):
            last = spare[1 - order % 2]
            term = spare[order % 2]
            weight = duration / parts / order + 0j
            multiply(pattern, values, 0, weight, last, term)
            for k in range(len(drives)):
                multiply(pattern, values, 1 + k, weight, last, spare[2])
                _add_driven(drives[k], spare[2], term)
            if not transfer(term, array, True) > negligible:
                break


@part
def _largest_row(pattern: Pattern, values: Complex1, number: int) -> float:
    """A bound on the norm of one operator."""
    largest = 0.0
    for k in range(number * pattern.size, (number + 1) * pattern.size):
        row_sum = 0.0
        for element in range(pattern.row_starts[k], pattern.row_starts[k + 1]):
            row_sum += abs(values[element].real) + abs(values[element].imag)
        largest = max(largest, row_sum)
    return largest


@part
def _add_driven(factors: Complex1, source: Complex3, target: Complex3) -> None:
    """Adds ``source`` to ``target``, with each column of each member times its own factor."""
    width = len(factors)
    whole = width - width % TILE
    _add_driven_part(zeros(TILE), TILE, 0, whole, factors, source, target)
    _add_driven_part(zeros(1), 1, whole, width, factors, source, target)


@inlined
def _add_driven_part(
    zero: Vector,
    count: int,
    first: int,
    stop: int,
    factors: Complex1,
    source: Complex3,
    target: Complex3,
) -> None:
    for column in range(first, stop, count):
        factor = load(zero, factors, column)
        for place in range(column, source.size, len(factors)):
            product = complex_products(factor, load(zero, source, place))
            store(add_multiple(product, 1.0, load(zero, target, place)), target, place)


@part
def transfer(source: Complex3, target: Complex3, adds: bool) -> float:
    """Copies ``source`` to ``target``, or ``adds`` it, and returns its squared norm."""
    whole = source.size - source.size % TILE
    squares = _transfer_part(zeros(TILE), TILE, 0, whole, source, target, adds)
    return squares + _transfer_part(zeros(1), 1, whole, source.size, source, target, adds)


@inlined
def _transfer_part(
    zero: Vector, count: int, first: int, stop: int, source: Complex3, target: Complex3, adds: bool
) -> float:
    squares = zero
    for place in range(first, stop, count):
        vector = load(zero, source, place)
        squares = add_products(squares, vector, vector)
        if adds:
            vector = add_multiple(vector, 1.0, load(zero, target, place))
        store(vector, target, place)
    return sum_of_parts(squares)


@part
def take_adjoints(array: Complex3) -> None:
    """Replaces each member by its adjoint."""
    for row in range(len(array)):
        for member in range(array.shape[1]):
            for column in range(row + 1):
                entry = array[row, member, column]
                array[row, member, column] = array[column, member, row].conjugate()
                array[column, member, row] = entry.conjugate()


@part
def overlap(bra: Complex3, array: Complex3, member: int) -> float:
    """Re Σ bra* · array over one member's entries. A ``bra`` with one member serves all."""
    size, members, columns = array.shape
    total = zeros(1)
    for column in range(columns):
        left = min(member, bra.shape[1] - 1) * columns + column
        right = member * columns + column
        for row in range(size):
            entry = load(total, array, right + row * members * columns)
            total = add_products(
                total, load(total, bra, left + row * bra.shape[1] * columns), entry
            )
    return sum_of_parts(total)


@part
def move_member(
    source: Complex3, member: int, factor: float, target: Complex3, place: int, adds: bool
) -> None:
    """Copies one ``member`` times a ``factor`` to a ``place`` among the members, or ``adds`` it."""
    size, members, columns = source.shape
    zero = zeros(1)
    for column in range(columns):
        for row in range(size):
            entry = load(zero, source, (row * members + member) * columns + column)
            index = (row * target.shape[1] + place) * columns + column
            store(
                add_multiple(load(zero, target, index) if adds else zero, factor, entry),
                target,
                index,
            )


def pattern_of(is_filled: np.ndarray) -> Pattern:
    """The pattern of one operator, from a square array of booleans."""
    row_starts = np.append(0, np.count_nonzero(is_filled, axis=1).cumsum()).astype(np.uint32)
    return Pattern(row_starts, np.nonzero(is_filled)[1].astype(np.uint32), len(is_filled))

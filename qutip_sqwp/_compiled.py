"""All compiled code: the kernel that applies a generator to a batch of matrices.

Numba compiles it on the first import after an installation, and keeps the result on disk. It holds
no lock and starts no threads, so it is safe after a fork and from several threads.
"""

import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

# Stands for the identity, in place of the number of an operator.
IDENTITY = -1
# A transpose goes through squares of this side, which stay in the processor's first cache.
_TILE = 16
# The compiler may fuse products with sums. It must still pass on NaN, which shows a failed step.
_SETTINGS: dict[str, Any] = {"fastmath": {"contract", "nsz"}, "error_model": "numpy"}
# Indices are unsigned. A signed one is tested at each use, in case it counts from the end.
_SIGNATURE = (
    "void(uintp[::1], uintp[::1], complex128[::1], intp[:, ::1], uintp[::1], uintp[::1], "
    "complex128[::1], uintp[:, ::1], uintp[::1], boolean, complex128[:, :, ::1], "
    "complex128[:, :, ::1])"
)


def _apply_terms(
    row_starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    factors: np.ndarray,
    target_starts: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    stored: np.ndarray,
    places: np.ndarray,
    is_hermitian: bool,
    states: np.ndarray,
    out: np.ndarray,
) -> None:
    """outᵢ = Σ w A Rⱼ B†, summed over the terms, in one pass over the rows of the result.

    Parameters
    ----------
    row_starts, columns, values
        All the operators, one below the other, as a matrix in compressed sparse rows.
    factors
        For each term the numbers of A and B, of shape (terms, 2).
    target_starts, targets, weights
        For each term and each coupled member j, its list of i and w, compressed in the same way.
        A batch may hold several groups of coupled members.
    stored, places
        The column of each entry that a row stores, in rising order, of shape (size, width); and
        the place of each column within its row. A row is filled up with the column ``size``.
    is_hermitian
        Whether the states and the result are. Then the result is H + H†, where H has the terms
        A R, no terms R B†, and the upper triangle of all the others.
    states, out
        Of shape (size, members, width).
    """
    size, members, width = states.shape
    coupled = (len(target_starts) - 1) // len(factors)
    product = np.empty((members, width), np.complex128)
    image = np.empty((members, width), np.complex128)
    for row in range(size):
        out[row] = 0
        for term in range(len(factors)):
            A = factors[term, 0]
            B = factors[term, 1]
            if is_hermitian and A == IDENTITY and B != IDENTITY:
                continue

            source_row = np.uintp(row)
            if A == IDENTITY:
                _copy_row(states, row, product)
            else:
                first = row_starts[A * size + row]
                stop = row_starts[A * size + row + 1]
                if first == stop:
                    continue
                source_row = columns[first]
                _left_row(columns, values, first, stop, states, product)

            if B != IDENTITY:
                starts = row_starts[B * size : (B + 1) * size + 1]
                lowest = row if is_hermitian else -1
                wanted = stored[row]
                given = stored[source_row]
                _right_row(starts, columns, values, wanted, given, places, lowest, product, image)

            result = product if B == IDENTITY else image
            share = 0.5 if is_hermitian and A == IDENTITY else 1.0
            for group in range(0, members, coupled):
                for source in range(coupled):
                    key = term * coupled + source
                    for entry in range(target_starts[key], target_starts[key + 1]):
                        target = out[row, group + np.intp(targets[entry])]
                        _add_multiple(share * weights[entry], result[group + source], target)
    if is_hermitian:
        _add_adjoint(stored, places, out)


@register_jitable(**_SETTINGS)
def _copy_row(states: np.ndarray, row: int, product: np.ndarray) -> None:
    for member in range(product.shape[0]):
        for place in range(product.shape[1]):
            product[member, place] = states[row, member, place]


@register_jitable(**_SETTINGS)
def _add_multiple(factor: complex, source: np.ndarray, target: np.ndarray) -> None:
    for place in range(len(source)):
        target[place] += factor * source[place]


@register_jitable(**_SETTINGS)
def _left_row(
    columns: np.ndarray,
    values: np.ndarray,
    first: int,
    stop: int,
    states: np.ndarray,
    product: np.ndarray,
) -> None:
    """One row of A R for all members, from the elements ``first`` to ``stop`` of A."""
    members, width = product.shape
    for member in range(members):
        value = values[first]
        inner = columns[first]
        for place in range(width):
            product[member, place] = value * states[inner, member, place]
        for entry in range(first + np.uintp(1), stop):
            value = values[entry]
            inner = columns[entry]
            for place in range(width):
                product[member, place] += value * states[inner, member, place]


@register_jitable(**_SETTINGS)
def _right_row(
    row_starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    wanted: np.ndarray,
    given: np.ndarray,
    places: np.ndarray,
    diagonal: int,
    product: np.ndarray,
    image: np.ndarray,
) -> None:
    """``product`` times B†, from its ``given`` columns to the ``wanted`` ones.

    Only the columns past the ``diagonal`` are filled in, and half of that one.
    """
    members, width = product.shape
    size = len(places)
    for place in range(width):
        column = wanted[place]
        first = stop = np.uintp(0)
        if diagonal <= np.intp(column) < size:
            first = row_starts[column]
            stop = row_starts[column + np.uintp(1)]
            # B may lead to this block of columns from one that is not stored.
            if first != stop and given[places[columns[first]]] != columns[first]:
                stop = first
        share = 0.5 if np.intp(column) == diagonal else 1.0
        for member in range(members):
            total = 0j
            for entry in range(first, stop):
                total += product[member, places[columns[entry]]] * values[entry].conjugate()
            image[member, place] = share * total


@register_jitable(**_SETTINGS)
def _add_adjoint(stored: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """H + H†. This also removes the anti-Hermitian part of rounding errors, which would grow."""
    size, members, width = out.shape
    for member in range(members):
        for top in range(0, size, _TILE):
            for left in range(0, width, _TILE):
                for row in range(np.uintp(top), np.uintp(min(top + _TILE, size))):
                    own_place = places[row]
                    for place in range(np.uintp(left), np.uintp(min(left + _TILE, width))):
                        column = stored[row, place]
                        if row <= column < np.uintp(size):
                            mirror = out[column, member, own_place]
                            total = out[row, member, place] + mirror.conjugate()
                            out[row, member, place] = total
                            out[column, member, own_place] = total.conjugate()


class _Announcer(event.Listener):
    """Numba sends its event only if it has found nothing on disk."""

    has_spoken = False

    def on_start(self, _: Any) -> None:
        if not self.has_spoken:
            print("sqwp: compiling its kernel, once; this takes a few seconds", file=sys.stderr)
        self.has_spoken = True

    def on_end(self, _: Any) -> None:
        pass


def _compile(function: Callable[..., None]) -> Callable[..., None]:
    with event.install_listener("numba:compile", _Announcer()):
        try:
            return numba.njit(_SIGNATURE, cache=True, nogil=True, **_SETTINGS)(function)
        except (RuntimeError, OSError):  # no folder can be written to
            return numba.njit(_SIGNATURE, nogil=True, **_SETTINGS)(function)


# Numba's first load takes some tens of megabytes. On import that falls outside the `max_memory` of
# any call, and the workers that a map forks inherit the kernel.
apply_terms = _compile(_apply_terms)

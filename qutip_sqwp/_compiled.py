"""All compiled code: the kernel that applies a generator to a batch of matrices.

Numba compiles it on the first call after an installation, and keeps the result on disk. It holds no
lock and starts no threads, so it is safe after a fork and from several threads.
"""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core import event

# Stands for the identity, in place of the number of an operator.
IDENTITY = -1
# A transpose goes through squares of this side, which stay in the processor's first cache.
_TILE = 16
# The compiler may reorder and fuse sums. It must still pass on NaN, which shows a failed step.
_ARITHMETIC = {"contract", "reassoc", "nsz"}
_SIGNATURE = (
    "void(intp[::1], intp[::1], complex128[::1], intp[:, ::1], intp[::1], intp[::1], "
    "complex128[::1], intp[:, ::1], intp[::1], boolean, complex128[:, :, ::1], "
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
    product = np.empty(width, np.complex128)
    image = np.empty(width, np.complex128)
    for row in range(size):
        out[row] = 0
        for term in range(len(factors)):
            A = factors[term, 0]
            B = factors[term, 1]
            if is_hermitian and A == IDENTITY and B != IDENTITY:
                continue
            first = 0 if A == IDENTITY else row_starts[A * size + row]
            stop = 1 if A == IDENTITY else row_starts[A * size + row + 1]
            if first == stop:
                continue
            source_row = row if A == IDENTITY else columns[first]
            for member in range(members):
                source = member % coupled
                first_target = target_starts[term * coupled + source]
                stop_target = target_starts[term * coupled + source + 1]
                if first_target == stop_target:
                    continue

                # One row of A R.
                for place in range(width):
                    product[place] = states[row, member, place] if A == IDENTITY else 0
                for entry in range(first, first if A == IDENTITY else stop):
                    value = values[entry]
                    other = states[columns[entry], member]
                    for place in range(width):
                        product[place] += value * other[place]

                # That row times B†.
                for place in range(0 if B == IDENTITY else width):
                    column = stored[row, place]
                    total = 0j
                    if column < size and not (is_hermitian and column < row):
                        start = B * size + column
                        for entry in range(row_starts[start], row_starts[start + 1]):
                            inner = columns[entry]
                            # B may lead to this block of columns from one that is not stored.
                            if stored[source_row, places[inner]] == inner:
                                total += product[places[inner]] * values[entry].conjugate()
                    image[place] = 0.5 * total if is_hermitian and column == row else total

                result = product if B == IDENTITY else image
                for entry in range(first_target, stop_target):
                    weight = weights[entry]
                    if is_hermitian and A == IDENTITY and B == IDENTITY:
                        weight *= 0.5
                    target = out[row, member - source + targets[entry]]
                    for place in range(width):
                        target[place] += weight * result[place]

    # Adding the adjoint also keeps rounding errors Hermitian. The rest would grow without bound.
    for member in range(members if is_hermitian else 0):
        for top in range(0, size, _TILE):
            for left in range(0, width, _TILE):
                for row in range(top, min(top + _TILE, size)):
                    for place in range(left, min(left + _TILE, width)):
                        column = stored[row, place]
                        if row <= column < size:
                            mirror = out[column, member, places[row]]
                            total = out[row, member, place] + mirror.conjugate()
                            out[row, member, place] = total
                            out[column, member, places[row]] = total.conjugate()


class _Announcer(event.Listener):
    """Numba sends its event only if it has found nothing on disk."""

    has_spoken = False

    def on_start(self, _: Any) -> None:
        if not self.has_spoken:
            print("sqwp: compiling its kernel, once; this takes a few seconds", file=sys.stderr)
        self.has_spoken = True

    def on_end(self, _: Any) -> None:
        pass


@cache
def term_kernel() -> Callable[..., None]:
    """:func:`_apply_terms`, compiled."""
    settings: dict[str, Any] = {"nogil": True, "fastmath": _ARITHMETIC, "error_model": "numpy"}
    with event.install_listener("numba:compile", _Announcer()):
        try:
            return numba.njit(_SIGNATURE, cache=True, **settings)(_apply_terms)
        except (RuntimeError, OSError):  # no folder can be written to
            return numba.njit(_SIGNATURE, **settings)(_apply_terms)

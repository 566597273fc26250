"""The compiled end of a Runge-Kutta step: its result, and the size of its two embedded errors."""

import numpy as np

from .compiling import Compiled, Integer1, Real1, Real2
from .tasks import new_counters, take_task
from .threads import threads_for, together

# So many entries are summed at once, which then stay in the processor's cache.
_CHUNK = 2048
# About the microseconds that one entry takes.
_ENTRY_TIME = 5e-3


def result_and_errors(
    factors: np.ndarray, rows: np.ndarray, absolute: np.ndarray, relative: float
) -> tuple[np.ndarray, float, float]:
    """For three sums of the ``rows``: the first, y, and the squared norms of the two others.

    Each entry of those is divided by its tolerance, ``absolute`` + ``relative`` |y|. The array
    ``absolute`` is repeated as often as is needed.
    """
    size = rows.shape[1]
    y = np.empty(size)
    # Each chunk has its own sums, so that their total does not depend on the number of threads.
    squares = np.empty((2, -(-size // _CHUNK)))
    counters = new_counters()

    def work(_: int) -> None:
        errors = np.empty((2, min(size, _CHUNK)))
        _sum_chunks(factors, rows, absolute, relative, y, squares, errors, counters)

    together(threads_for(_ENTRY_TIME * size), work)
    first, second = map(sum, squares.tolist())
    return y, first, second


@Compiled
def _sum_chunks(
    factors: Real2,
    rows: Real2,
    absolute: Real1,
    relative: float,
    y: Real1,
    squares: Real2,
    errors: Real2,
    counters: Integer1,
) -> None:
    first = errors[0]
    second = errors[1]
    chunk = take_task(counters)
    while chunk < squares.shape[1]:
        start = chunk * _CHUNK
        result = y[start : start + _CHUNK]
        for i in range(len(result)):
            result[i] = first[i] = second[i] = 0.0
        for j in range(factors.shape[1]):
            to_result, to_first, to_second = factors[0, j], factors[1, j], factors[2, j]
            if to_result or to_first or to_second:
                row = rows[j, start:]
                for i in range(len(result)):
                    result[i] += to_result * row[i]
                    first[i] += to_first * row[i]
                    second[i] += to_second * row[i]
        first_squares = second_squares = 0.0
        place = start % len(absolute)
        for i in range(len(result)):
            weight = 1 / (absolute[place] + relative * abs(result[i]))
            first_squares += (weight * first[i]) * (weight * first[i])
            second_squares += (weight * second[i]) * (weight * second[i])
            place = place + 1 if place + 1 < len(absolute) else 0
        squares[0, chunk] = first_squares
        squares[1, chunk] = second_squares
        chunk = take_task(counters)


# As for the generator's kernel, the workers that a map forks then inherit it.
_sum_chunks.load()

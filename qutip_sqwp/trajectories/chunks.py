"""The Taylor series of density matrices through a whole step, several terms in each compiled call.

The operators of a step are linear in the place x, so its generator is the parabola through three
places xₚ: G(x) = Σₚ Lₚ(x) Gₚ, with Lagrange's polynomials Lₚ. While the fraction s of a time τ
passes, Lₚ = Σₘ cₚₘ sᵐ, and the terms of y(s) = Σₖ yₖ sᵏ follow from

    yₖ₊₁ = Σₚ Gₚ · τ/(k + 1) · Σₘ cₚₘ yₖ₋ₘ

Each p is one application of the generator to a sum of earlier ones, which is what its kernel does.
So a *chunk* of terms takes one call. ``series.py`` serves members that each have their own time.
"""

from functools import lru_cache

import numpy as np

from .._numerics.batch_kernel import MOST_TERMS
from ..model.program import Workspace

# The three places, and for each the factors of 1, x and x² in Lagrange's polynomial.
PLACES = np.array([-0.5, 0.0, 0.5])
LAGRANGE = np.array([[0.0, -1, 2], [1, 0, -4], [0, 1, 2]])
# A term follows from this many before it.
_MEMORY = 3
# A batch with up to this many numbers takes fewer calls with long chunks, since a call costs more
# than a few needless terms. A larger one takes the shortest chunks that can show convergence.
_SMALL_BATCH = 2000
_LONG_CHUNK = 8
_SHORT_CHUNK = 2


def through_step(
    work: Workspace, values: np.ndarray, y: np.ndarray, h: float, parts: int, precision: float
) -> np.ndarray:
    """The packed batch ``y`` after a step of the duration h, which is cut into equal ``parts``.

    ``values`` has the generator's elements at each of the ``PLACES``, or once if it is constant.
    Its second axis has those of each member, or one row for all.
    """
    places = len(values)
    is_small = len(y) <= _SMALL_BATCH
    rows = np.empty(
        (_MEMORY + places * (_LONG_CHUNK if is_small else _SHORT_CHUNK), len(y)), complex
    )
    for part in range(parts):
        negligible = precision**2 * np.vdot(y, y).real
        rows[: _MEMORY - 1] = 0
        rows[_MEMORY - 1] = y
        done = 0
        while done < MOST_TERMS:
            count = _LONG_CHUNK if is_small and not done else _SHORT_CHUNK
            factors = h / parts * _factors(places, part, parts, done, count)
            applied = rows[_MEMORY : _MEMORY + places * count]
            work.apply_in_turn(values, factors, rows, applied)
            terms = applied.reshape(count, places, -1).sum(axis=1)
            y = y + terms.sum(axis=0)
            # With a slope, one term can vanish before the next.
            last = terms[-2:] if places > 1 else terms[-1]
            if not np.vdot(last, last).real > negligible:
                break
            rows[:_MEMORY] = np.concatenate([rows[:_MEMORY], terms])[-_MEMORY:]
            done += count
    return y


@lru_cache(maxsize=256)
def _factors(places: int, part: int, parts: int, done: int, count: int) -> np.ndarray:
    """For each application in a chunk, the factors of the rows that it acts on, without τ.

    The chunk has ``count`` terms, which follow those that are ``done``. The rows are the three
    terms before it, and then the results of its own applications.
    """
    start = part / parts - 0.5
    move = 1 / parts
    # The factors of 1, s and s² in 1, x and x².
    powers = np.array([[1, 0, 0], [start, move, 0], [start**2, 2 * start * move, move**2]])
    c = LAGRANGE @ powers if places > 1 else powers[:1]
    of_terms = np.zeros((count, places, _MEMORY + count))
    for k in range(count):
        of_terms[k, :, k : k + _MEMORY] = c[:, ::-1] / (done + k + 1)
    rows_of_each_term = [1] * _MEMORY + [places] * count
    return of_terms.reshape(count * places, -1).repeat(rows_of_each_term, axis=1)

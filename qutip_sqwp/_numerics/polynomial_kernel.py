"""Series of Chebyshev's polynomials at many points, by their compiled recurrence."""

import numpy as np

from .compiling import Compiled, Integer1, Real1, Real2, Real3


def chebyshev_sums(series: np.ndarray, panels: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Σₖ series[panel, k] Tₖ(x), with a row for each pair of a panel and a place x on it.

    ``series`` has the shape (panels, terms, columns). A place beyond ±1 is taken for that end.
    """
    sums = np.zeros((len(x), series.shape[2]))
    _add_sums(series, panels.astype(np.int64), x, sums)
    return sums


@Compiled
def _add_sums(series: Real3, panels: Integer1, places: Real1, sums: Real2) -> None:
    for row in range(len(places)):
        x = -1.0 if places[row] < -1 else 1.0 if places[row] > 1 else places[row]
        own = series[panels[row]]
        # T₋₁ is T₁.
        lower = x
        value = 1.0
        for k in range(len(own)):
            for column in range(own.shape[1]):
                sums[row, column] += value * own[k, column]
            lower, value = value, 2 * x * value - lower


# As for the generator's kernel, the workers that a map forks then inherit it.
_add_sums.load()

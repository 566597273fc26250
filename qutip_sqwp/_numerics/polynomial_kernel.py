"""The compiled sum of a series of Chebyshev's polynomials."""

from .compiling import Compiled, Complex2, Real1


@Compiled
def sum_series(series: Complex2, left: float, right: float, points: Real1, out: Complex2) -> None:
    """Σₖ series[k] Tₖ(x) at the ``points``, where x goes from −1 at ``left`` to 1 at ``right``."""
    for row in range(len(points)):
        x = ((points[row] - left) - (right - points[row])) / (right - left)
        for column in range(series.shape[1]):
            out[row, column] = series[0, column]
        lower = 1.0
        polynomial = x
        for k in range(1, len(series)):
            for column in range(series.shape[1]):
                out[row, column] += polynomial * series[k, column]
            lower, polynomial = polynomial, 2 * x * polynomial - lower


# As for the generator's kernel, the workers that a map forks then inherit it.
sum_series.load()

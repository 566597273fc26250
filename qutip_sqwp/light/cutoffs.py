"""Rules for the levels that a distribution of photons needs at a given accuracy."""

import math

import numpy as np

from ..resolution import Resolution

# The photons that a source never emits, over the root of the run's target. With fewer, rounding
# would show in the flux at the end of a packet.
SOURCE_LOSS = 5e-6


def faintness(photons: float, resolution: Resolution) -> float:
    """Faint light gets the same relative accuracy in its flux, and in its pairs if they count."""
    faint = min(max(photons, 1e-30), 1)
    return min(faint, max(resolution.floor, faint**3))


def thermal_levels(ratio: float, photons: float, resolution: Resolution) -> int:
    faint = faintness(photons, resolution)
    return resolution.levels(lambda target: geometric_cutoff(ratio, target * faint))


def listed_levels(populations: np.ndarray, photons: float, resolution: Resolution) -> int:
    faint = faintness(photons, resolution)
    return resolution.levels(lambda target: population_cutoff(populations, target * faint))


def population_cutoff(populations: np.ndarray, target: float) -> int:
    """The first level from which on the populations, weighted by photon number, sum to less."""
    weighted = np.arange(1, len(populations) + 1) * np.maximum(populations, 0)
    return int(np.count_nonzero(np.cumsum(weighted[::-1]) > target))


def amplitude_cutoff(populations: np.ndarray, target: float) -> int:
    """The cutoff for a superposition, where a dropped level costs its amplitude."""
    return max(int(np.count_nonzero(np.cumsum(populations[::-1]) > target**2)) - 1, 0)


def geometric_cutoff(ratio: float, target: float) -> int:
    """``population_cutoff`` of a thermal state, without listing its levels."""
    if ratio <= 0:
        return 1
    n_max = 1.0
    for _ in range(4):
        n_max = max(math.log(target / (n_max + 1 / (1 - ratio))) / math.log(ratio), 1)
    return math.ceil(n_max)

"""The levels that a state needs, judged before solving. Two runs then test the judgement."""

import math
from collections.abc import Sequence

import numpy as np

from ..resolution import Resolution
from . import oscillator
from .joint import JointState, State, TwoModeSqueezed
from .state import FieldState

# The photons that a source never emits, over the root of the run's target. With fewer, rounding
# would show in the flux at the end of a packet.
SOURCE_LOSS = 5e-6
# Far above the mean photon number the terms of the Fock hierarchy cancel, so its automatic cutoff
# stops this many levels above it, and a fifth further in each finer run.
_FOCK_REACH = 100


def frame_levels(state: State, kept: Sequence[float], resolution: Resolution) -> tuple[int, ...]:
    """The levels for each mode in the co-moving frame, after the transmissions ``kept``."""
    if isinstance(state, JointState):
        return state.dims
    if isinstance(state, TwoModeSqueezed):
        pairs = zip(state.thermal_ratios(*kept), kept, strict=True)
        return tuple(
            thermal_levels(ratio, w * state.photons / 2, resolution) if state.r else 1
            for ratio, w in pairs
        )
    if state.is_coherent:
        return (1,)
    photons = kept[0] * state.fluctuation
    ratio = state.thermal_ratio(kept[0])
    if state.kets is None:
        return (thermal_levels(ratio, photons, resolution),)
    resolution.admit(max(len(state.kets), thermal_levels(ratio, photons, resolution)))
    populations = state.frame_populations(kept[0])
    core = state.core_populations(kept[0])
    superposed = np.count_nonzero(state.kets, axis=0).max() > 1

    def cutoff(target: float) -> int:
        coherent = amplitude_cutoff(core, target) if superposed else 0
        return max(
            population_cutoff(populations, target * faintness(photons, resolution)), coherent
        )

    return (resolution.levels(cutoff, state.top_level),)


def number_levels(state: State, resolution: Resolution) -> tuple[int, ...]:
    """The levels for each mode in the number basis."""
    if isinstance(state, JointState):
        return state.dims
    if isinstance(state, TwoModeSqueezed):
        return (thermal_levels(math.tanh(state.r) ** 2, state.photons / 2, resolution),) * 2
    state = state.written or state
    if state.alpha == 0 and state.top_level < math.inf:
        return frame_levels(state, [1.0], resolution)
    reach = state.number_reach(1e-6 * resolution.target * faintness(state.photons, resolution))
    resolution.admit(reach // 4)
    populations = state.number_populations(reach)
    useful = state.photons + _FOCK_REACH * (1 + len(resolution.targets) / 5)
    return (min(_listed_levels(populations, state.photons, resolution), math.ceil(useful)),)


def squeezed_levels(state: State, r: float, resolution: Resolution) -> tuple[int, ...]:
    """The levels for each mode of a hierarchy whose basis is squeezed by ``r``."""
    own = frame_levels(state, [1.0] * state.modes, resolution)
    if r == 0:
        return own
    spread = resolution.levels(lambda target: geometric_cutoff(math.tanh(r / 2) ** 2, target))
    return tuple(levels + spread - 2 for levels in own)


def drain_levels(state: FieldState, kept: float, resolution: Resolution) -> int:
    """The levels that a nearly drained source needs once its frame is no longer squeezed."""
    if state.r == 0:
        return frame_levels(state, [kept], resolution)[0]
    inner = state.frame_populations(kept)
    inner = inner[
        : population_cutoff(inner, 1e-6 * resolution.target * kept * resolution.floor) + 1
    ]
    frame = (0, state.frame_squeezing(kept), state.phi)
    unitary = oscillator.gaussian_unitary(2 * len(inner) + 20, len(inner), *frame)
    return _listed_levels(np.abs(unitary) ** 2 @ inner, kept * state.fluctuation, resolution)


def faintness(photons: float, resolution: Resolution) -> float:
    """Faint light gets the same relative accuracy in its flux, and in its pairs if they count."""
    faint = min(max(photons, 1e-30), 1)
    return min(faint, max(resolution.floor, faint**3))


def thermal_levels(ratio: float, photons: float, resolution: Resolution) -> int:
    faint = faintness(photons, resolution)
    return resolution.levels(lambda target: geometric_cutoff(ratio, target * faint))


def _listed_levels(populations: np.ndarray, photons: float, resolution: Resolution) -> int:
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

"""The levels that a state needs, judged before solving. Two runs then test the judgement."""

import math
from collections.abc import Sequence

import numpy as np

from .. import defaults
from ..light import oscillator
from ..light.joint import JointState, TwoModeSqueezed
from ..light.pulse import State
from ..light.state import FieldState
from .ladder import Resolution, amplitude_cutoff, geometric_cutoff, population_cutoff


def frame_levels(state: State, kept: Sequence[float], resolution: Resolution) -> tuple[int, ...]:
    """The levels for each mode in the co-moving frame, after the transmissions ``kept``."""
    if isinstance(state, JointState):
        return state.dims
    if isinstance(state, TwoModeSqueezed):
        pairs = zip(state.thermal_ratios(*kept), kept, strict=True)
        return tuple(
            _thermal_levels(ratio, w * state.photons / 2, resolution) if state.r else 1
            for ratio, w in pairs
        )
    if state.is_coherent:
        return (1,)
    photons, ratio = kept[0] * state.fluctuation, state.thermal_ratio(kept[0])
    if state.kets is None:
        return (_thermal_levels(ratio, photons, resolution),)
    resolution.admit(max(len(state.kets), _thermal_levels(ratio, photons, resolution)))
    populations, core = state.frame_populations(kept[0]), state.core_populations(kept[0])
    superposed = np.count_nonzero(state.kets, axis=0).max() > 1

    def cutoff(target: float) -> int:
        coherent = amplitude_cutoff(core, target) if superposed else 0
        return max(population_cutoff(populations, _relative(target, photons)), coherent)

    return (resolution.levels(cutoff, state.top_level),)


def number_levels(state: State, resolution: Resolution) -> tuple[int, ...]:
    """The levels for each mode in the number basis."""
    if isinstance(state, JointState):
        return state.dims
    if isinstance(state, TwoModeSqueezed):
        return (_thermal_levels(math.tanh(state.r) ** 2, state.photons / 2, resolution),) * 2
    state = state.written or state
    if state.alpha == 0 and state.top_level < math.inf:
        return frame_levels(state, [1.0], resolution)
    reach = state.number_reach(resolution.target * 1e-6)
    resolution.admit(reach // 4)
    populations = state.number_populations(reach)
    useful = state.photons + defaults.FOCK_REACH * (1 + len(resolution.targets) / 5)
    return (min(_listed_levels(populations, state.photons, resolution), math.ceil(useful)),)


def drain_levels(state: FieldState, kept: float, resolution: Resolution) -> int:
    """The levels that a nearly drained source needs once its frame is no longer squeezed."""
    if state.r == 0:
        return frame_levels(state, [kept], resolution)[0]
    inner = state.frame_populations(kept)
    inner = inner[: population_cutoff(inner, 1e-6 * resolution.target * kept) + 1]
    frame = (0, state.frame_squeezing(kept), state.phi)
    unitary = oscillator.gaussian_unitary(2 * len(inner) + 20, len(inner), *frame)
    return _listed_levels(np.abs(unitary) ** 2 @ inner, kept * state.fluctuation, resolution)


def _relative(target: float, photons: float) -> float:
    """Faint light gets the same relative accuracy, which its flux and correlations need."""
    return target * min(max(photons, 1e-12), 1)


def _thermal_levels(ratio: float, photons: float, resolution: Resolution) -> int:
    return resolution.levels(lambda target: geometric_cutoff(ratio, _relative(target, photons)))


def _listed_levels(populations: np.ndarray, photons: float, resolution: Resolution) -> int:
    return resolution.levels(lambda aim: population_cutoff(populations, _relative(aim, photons)))

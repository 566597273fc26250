"""White thermal noise. It is a classical field, so it needs no ladder; see ``model/noise.py``."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..resolution import Resolution
from .ladder import ALL_TIMES, Ladder, Light


@dataclass(frozen=True, eq=False)
class ThermalNoise(Light, saved_as="sources.thermal_noise"):
    """``nbar`` photons at every frequency, in each of the ``channels`` independently."""

    nbar: float
    channels: tuple[int, ...]

    support = ALL_TIMES
    brightness = (0.0, math.inf)
    is_stationary = True

    def ladders(self, resolution: Resolution, start: float) -> list[Ladder]:
        return []


def without_noise(lights: Sequence[Light]) -> tuple[Light, ...]:
    return tuple(light for light in lights if not isinstance(light, ThermalNoise))


def noise_photons(lights: Sequence[Light], channels: int) -> tuple[float, ...]:
    """The n̄ in each of so many input channels; empty if there is no noise at all."""
    photons = [0.0] * channels
    for light in lights:
        if isinstance(light, ThermalNoise):
            for channel in light.channels:
                photons[channel] += light.nbar
    return tuple(photons) if any(photons) else ()

"""Light as laboratories make it. Each function returns a source for ``pulse=``."""

from .emission import emitter
from .few_photons import photons, two_photon
from .gaussian_light import gaussian
from .joint_spectrum import down_conversion
from .parametric import amplifier
from .thermal import thermal_noise

__all__ = [
    "amplifier",
    "down_conversion",
    "emitter",
    "gaussian",
    "photons",
    "thermal_noise",
    "two_photon",
]

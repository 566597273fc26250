"""Markovian squeezed baths for stock QuTiP, and their best fits to a pulse."""

from .baths import amplifier_noise, broadband, quasi_markov
from .comparison import Comparison, compare
from .fits import AmplifierFit, BroadbandFit, fit_amplifier, fit_broadband

__all__ = [
    "AmplifierFit",
    "BroadbandFit",
    "Comparison",
    "amplifier_noise",
    "broadband",
    "compare",
    "fit_amplifier",
    "fit_broadband",
    "quasi_markov",
]

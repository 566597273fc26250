"""Light as laboratories make it. Each function returns a source for ``pulse=``."""

from .few_photons import photons, two_photon

__all__ = ["photons", "two_photon"]

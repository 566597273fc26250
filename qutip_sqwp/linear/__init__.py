"""Linear systems, solved exactly for their first and second moments, at any brightness.

The calls take the usual operators of QuTiP, and ``oscillators``, the list of their annihilation
operators. H must be at most quadratic in those, L and ``c_ops`` linear, and S a matrix of numbers.
Only the coefficients are read, so three levels for each oscillator are enough.
"""

from .solvers import moments, output_covariance, output_spectrum

__all__ = ["moments", "output_covariance", "output_spectrum"]

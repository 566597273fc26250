"""From samples of G1 at Gauss's nodes of a panel to polynomials.

G1(t, t') has a kink at t' = t, so the triangle t' ≥ t has its own polynomial, which the nodes in it
just fix. Each sample comes times the roots of the weights of its two nodes.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._numerics.polynomials import gauss_points
from ..light.piecewise import PACKET_ORDER


class UnitRules(NamedTuple):
    """Matrices that multiply samples from the right. The φ are :func:`orthonormal`.

    Attributes
    ----------
    line
        From samples along one axis to their projections on the φ.
    fits
        From the samples in the triangle to the coefficients of φₐ(t) φᵦ(t') in its polynomial; and
        then the same for the best fit of one degree less.
    projections
        From the same samples to the integrals of that polynomial times φₐ(t) φᵦ(t') over the
        triangle; and then to what its last degree adds to those.
    """

    line: np.ndarray
    fits: np.ndarray
    projections: np.ndarray


def orthonormal(t: np.ndarray) -> np.ndarray:
    """Legendre's polynomials, orthonormal on [0, 1], along a further axis."""
    return legendre.legvander(2 * t - 1, PACKET_ORDER - 1) * np.sqrt(
        2 * np.arange(PACKET_ORDER) + 1
    )


@cache
def unit_rules() -> UnitRules:
    nodes, weights = gauss_points(np.array(0), np.array(1), PACKET_ORDER)
    line = np.sqrt(weights)[:, None] * orthonormal(nodes)
    t, shares = gauss_points(np.array(0), np.array(1), 2 * PACKET_ORDER)
    first = orthonormal(t)
    second = orthonormal(t[:, None] + np.outer(1 - t, t))
    area = np.outer(shares * (1 - t), shares)
    gram = np.einsum("mn,ma,mnb,mc,mnd->abcd", area, first, second, first, second, optimize=True)
    i, j = np.triu_indices(PACKET_ORDER)
    fits = np.zeros((2, len(i), PACKET_ORDER**2))
    for fit, degree in zip(fits, (PACKET_ORDER - 1, PACKET_ORDER - 2), strict=True):
        a, b = np.nonzero(np.add.outer(range(PACKET_ORDER), range(PACKET_ORDER)) <= degree)
        fit[:, a * PACKET_ORDER + b] = np.linalg.pinv(line[i][:, a] * line[j][:, b]).T
    whole, lower = fits @ gram.reshape(PACKET_ORDER**2, -1)
    return UnitRules(line, fits, np.array([whole, whole - lower]))

"""Piecewise Legendre series: quadrature, fitting and Fourier integrals on a mesh of panels."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn


@cache
def _rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    return legendre.leggauss(order)


def gauss_points(left: np.ndarray, right: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on each panel, both of shape (panels, order)."""
    nodes, weights = _rule(order)
    half = (np.asarray(right) - left)[..., None] / 2
    return np.asarray(left)[..., None] + half * (nodes + 1), half * weights


def legendre_series(values: np.ndarray) -> np.ndarray:
    """Coefficients from values at the Gauss nodes, along the last axis."""
    order = values.shape[-1]
    nodes, weights = _rule(order)
    return (values * weights) @ legendre.legvander(nodes, order - 1) * (np.arange(order) + 0.5)


def fourier_integral(
    left: float, right: float, series: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    """The integral of exp(iwt) times a series over its panel; exact, so it never aliases."""
    half, degrees = (right - left) / 2, np.arange(series.shape[-1])[:, None]
    direction = np.where(frequencies < 0, -1j, 1j)
    moments = 2 * direction**degrees * spherical_jn(degrees, np.abs(frequencies) * half)
    return half * np.exp(1j * frequencies * (left + half)) * (series @ moments)


def subdivide(edges: np.ndarray, width: float | np.ndarray) -> np.ndarray:
    """The mesh with each panel cut into equal parts no longer than ``width``."""
    counts = np.maximum(np.ceil(np.diff(edges) / width * (1 - 1e-9)), 1).astype(int)
    panel = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(panel)) - (counts.cumsum() - counts)[panel]
    return np.append(edges[panel] + within * (np.diff(edges) / counts)[panel], edges[-1])

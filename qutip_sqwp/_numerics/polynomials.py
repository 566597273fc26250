"""Polynomials on panels: Gauss's quadrature, adaptive fits, and Fourier integrals.

A polynomial with n terms is known by its values at the n Gauss-Legendre nodes of its panel. The
same nodes give its Legendre series, cₖ = (k + ½) Σᵢ wᵢ Pₖ(xᵢ) f(xᵢ), whose last terms show how well
it fits.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike
from scipy.special import spherical_jn

from .polynomial_kernel import chebyshev_sums

# Gauss's rule with this many nodes is exact for the product of two packets on a panel.
QUADRATURE_ORDER = 12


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
    return values.reshape(-1, order).dot(_to_legendre(order)).reshape(values.shape)


@cache
def _to_legendre(order: int) -> np.ndarray:
    nodes, weights = _rule(order)
    return weights[:, None] * legendre.legvander(nodes, order - 1) * (np.arange(order) + 0.5)


def interpolation_matrix(order: int, x: np.ndarray) -> np.ndarray:
    """From the values at Gauss's nodes to those at the places ``x`` from −1 to 1."""
    return np.cos(np.arccos(x.clip(-1, 1))[:, None] * np.arange(order)) @ _to_chebyshev(order)


def legendre_sums(series: np.ndarray, panels: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Complex series of shape (panels, columns, terms), at places x from −1 to 1 on some panels."""
    order = series.shape[-1]
    chebyshev_series = np.ascontiguousarray(_legendre_to_chebyshev(order) @ series.swapaxes(1, 2))
    return chebyshev_sums(chebyshev_series.view(float), panels, x).view(complex)


@cache
def _legendre_to_chebyshev(order: int) -> np.ndarray:
    return _to_chebyshev(order) @ legendre.legvander(_rule(order)[0], order - 1)


def fourier_integral(
    left: float, right: float, series: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    """The integral of exp(iwt) times a series over its panel; exact, so it never aliases.

    It follows from ∫ Pₖ(x) exp(iax) dx = 2 iᵏ jₖ(a) over [−1, 1], with the spherical Bessel
    functions.
    """
    half = (right - left) / 2
    degrees = np.arange(series.shape[-1])[:, None]
    direction = np.where(frequencies < 0, -1j, 1j)
    moments = 2 * direction**degrees * spherical_jn(degrees, np.abs(frequencies) * half)
    return half * np.exp(1j * frequencies * (left + half)) * (series @ moments)


def subdivide(edges: np.ndarray, width: float | np.ndarray) -> np.ndarray:
    """The mesh with each panel cut into equal parts no longer than ``width``."""
    counts = np.maximum(np.ceil(np.diff(edges) / width * (1 - 1e-9)), 1).astype(int)
    panel = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(panel)) - (counts.cumsum() - counts)[panel]
    return np.append(edges[panel] + within * (np.diff(edges) / counts)[panel], edges[-1])


def fit_adaptive(
    edges: np.ndarray,
    fit: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, Sequence[np.ndarray]]],
    cuts: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Adaptive bisection: splits the panels between ``edges`` until none is rough.

    Parameters
    ----------
    fit
        Takes the left and right ends of some panels, in rising order. It returns which of them are
        rough, and arrays that have an entry for each panel along their first axis.
    cuts
        Takes the ends of the rough panels, and says where to split each. The default is the middle.

    Returns
    -------
    The final edges, and each of the arrays for the final panels.
    """
    left = edges[:-1]
    right = edges[1:]
    accepted: list[list[np.ndarray]] = []
    while left.size:
        is_rough, arrays = fit(left, right)
        if not (accepted or is_rough.any()):
            return edges.copy(), list(arrays)
        accepted.append([array[~is_rough] for array in (left, *arrays)])
        left = left[is_rough]
        right = right[is_rough]
        inner = (left + right) / 2 if cuts is None else cuts(left, right)
        left = np.column_stack([left, inner]).ravel()
        right = np.column_stack([inner, right]).ravel()
    starts, *joined = (np.concatenate(parts) for parts in zip(*accepted, strict=True))
    order = starts.argsort()
    return np.append(starts[order], edges[-1]), [array[order] for array in joined]


@cache
def integration_matrix(order: int) -> np.ndarray:
    """From values at Gauss's nodes on a panel of length one to their integrals up to each node."""
    series = legendre.legint(legendre_series(np.eye(order)).T, lbnd=-1, scl=0.5)
    return legendre.legvander(_rule(order)[0], order) @ series


@cache
def differentiation_matrix(order: int) -> np.ndarray:
    """From values at Gauss's nodes on a panel of length one to their slopes."""
    series = legendre.legder(legendre_series(np.eye(order)).T, scl=2)
    return legendre.legvander(_rule(order)[0], order - 2) @ series


@cache
def mean_to_end_matrix(order: int) -> np.ndarray:
    """From values at Gauss's nodes on a panel to their mean from each node to the panel's end.

    The mean of a polynomial is one of the same degree. Unlike the integral, it keeps its relative
    accuracy up to the end, where a packet's remaining weight vanishes.
    """
    nodes = _rule(order)[0]
    inner, weights = gauss_points(nodes, np.ones(order), order)
    interpolation = legendre.legvander(inner, order - 1) @ legendre_series(np.eye(order)).T
    return np.einsum("nk,nkv->nv", weights, interpolation) / (1 - nodes)[:, None]


class PiecewisePolynomial:
    """Polynomials on panels, from complex ``values`` of shape (panels, Gauss's nodes, columns)."""

    def __init__(self, edges: ArrayLike, values: np.ndarray) -> None:
        cuts = np.asarray(edges, float)
        self.edges: list[float] = cuts.tolist()
        self.values = np.ascontiguousarray(values, complex)
        self.order = values.shape[1]
        self.weights = gauss_points(cuts[:-1], cuts[1:], self.order)[1]
        # Chebyshev's polynomials are cosines, which one call gives.
        self._degrees = np.arange(self.order, dtype=float)

    @cached_property
    def _series(self) -> np.ndarray:
        return _to_chebyshev(self.order) @ self.values.view(float)

    @classmethod
    def of_series(cls, edges: ArrayLike, series: np.ndarray) -> "PiecewisePolynomial":
        """From Legendre series, of shape (panels, columns, terms)."""
        order = series.shape[-1]
        return cls(edges, legendre.legvander(_rule(order)[0], order - 1) @ series.swapaxes(1, 2))

    def panel(self, t: float) -> int:
        """An edge counts to the panel that it ends."""
        return bisect_left(self.edges, t, 1, len(self.edges) - 1) - 1

    def at(self, t: float, round_off: float = 0.0) -> np.ndarray:
        """The columns at one time, fast. ``round_off`` is what rounding took off ``t``."""
        edges = self.edges
        k = self.panel(t)
        x = 1 - 2 * (edges[k + 1] - t - round_off) / (edges[k + 1] - edges[k])
        angle = math.acos(-1 if x < -1 else 1 if x > 1 else x)
        return np.cos(self._degrees * angle).dot(self._series[k]).view(complex)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        edges = np.array(self.edges)
        k = edges.searchsorted(times).clip(1, len(edges) - 1) - 1
        x = 2 * (times - edges[k]) / (edges[k + 1] - edges[k]) - 1
        values = chebyshev_sums(self._series, np.ravel(k), np.ravel(x)).view(complex)
        return values.reshape(*np.shape(x), self.values.shape[2])

    def integral_to_end(self, t: float) -> np.ndarray:
        """Of each column, from ``t`` to the last edge. The columns are zero outside the edges."""
        t = min(max(t, self.edges[0]), self.edges[-1])
        k = self.panel(t)
        return self.later_integrals[k] + self._means.at(t) * (self.edges[k + 1] - t)

    @cached_property
    def later_integrals(self) -> np.ndarray:
        """For each panel, the integral over all those after it, of shape (panels, columns)."""
        integrals = np.einsum("pn,pnc->pc", self.weights, self.values)
        later = np.zeros_like(integrals)
        later[:-1] = integrals[:0:-1].cumsum(axis=0)[::-1]
        return later

    @cached_property
    def _means(self) -> "PiecewisePolynomial":
        return PiecewisePolynomial(self.edges, mean_to_end_matrix(self.order) @ self.values)

    def on(self, panel: int, start: float, end: float, places: np.ndarray) -> np.ndarray:
        """The columns at ``places`` from 0 to 1 on an interval inside one panel."""
        left, right = self.edges[panel : panel + 2]
        x = 2 * (start - left + places * (end - start)) / (right - left) - 1
        return (self._basis(x) @ self._series[panel]).view(complex)

    def on_each_panel(self, x: np.ndarray) -> np.ndarray:
        """The columns at the same places, from −1 to 1, on every panel."""
        values = (self._basis(x.ravel()) @ self._series).view(complex)
        return values.reshape(len(values), *x.shape, -1)

    def _basis(self, x: np.ndarray) -> np.ndarray:
        return np.cos(np.arccos(x.clip(-1, 1))[..., None] * self._degrees)


@cache
def _to_chebyshev(order: int) -> np.ndarray:
    return np.linalg.inv(chebyshev.chebvander(_rule(order)[0], order - 1))

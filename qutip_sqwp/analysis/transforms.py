"""The spectrum of G1, from its samples at Gauss's nodes on panels.

For s ≤ s', G1(s, s') is a polynomial Σ Mₐᵦ φₐ(s) φᵦ(s') on each pair of panels, where the φ are
orthonormal. Within one panel it is a polynomial only on that triangle, since it has a kink at
s = s'. With z = Γ/2 + iω, the double integral

    S(t) = ∬^t exp(−z* (t − s) − z (t − s')) G1(s, s') ds ds'

grows over an interval of the length h within one panel as

    S → exp(−Γh) S + 2 Re [exp(−z*h) Σᵦ mᵦ ψᵦ + the interval's own triangle]

Here ψᵦ is the integral of exp(−z (t − s')) φᵦ(s') over the interval. The *memory* mᵦ is that of
exp(−z* (t − s)) Σₐ φₐ(s) Mₐᵦ over all earlier times. Each oscillating factor is integrated exactly,
so the panels need to resolve only the light, and not the frequencies that are asked for.
"""

from functools import cache, lru_cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from .._numerics.polynomials import fourier_integral, gauss_points, legendre_series
from ..light.piecewise import PACKET_ORDER
from .triangles import orthonormal, unit_rules

# The filter's decay exp(−Γt) enters the polynomials, on intervals over which it falls by at most
# this exponent. So many terms then hold its product with a panel's polynomial to rounding.
_DECAY = 2.0
_TERMS = 20
# The filter's amplitude has fallen to rounding after this many of those intervals.
_REMEMBERED = 36


def coefficients_of_g1(upper: np.ndarray) -> np.ndarray:
    """M from weighted samples, of shape (2, nodes, nodes): as fitted, and with one degree less."""
    count = len(upper) // PACKET_ORDER
    rules = unit_rules()
    samples = upper.reshape(count, PACKET_ORDER, count, PACKET_ORDER)
    projected = np.einsum("ia,piqb->paqb", rules.line, samples @ rules.line, optimize=True)
    both = np.array([projected, projected])
    both[1, :, -1] = 0
    both[1, ..., -1] = 0
    own = np.arange(count)
    i, j = np.triu_indices(PACKET_ORDER)
    fits = samples[own, :, own][:, i, j] @ rules.fits
    for coefficients, fit in zip(both, fits, strict=True):
        coefficients[own, :, own] = fit.reshape(count, PACKET_ORDER, PACKET_ORDER)
    return both.reshape(2, *upper.shape)


def filtered_g1(
    edges: np.ndarray, M: np.ndarray, times: np.ndarray, frequencies: np.ndarray, linewidth: float
) -> np.ndarray:
    """S of each matrix in ``M``, of shape (matrices, times, frequencies). Γ may be zero."""
    cuts = _cuts(edges, times, linewidth)
    z = linewidth / 2 + 1j * frequencies
    moments = lru_cache(maxsize=16)(lambda h: fourier_integral(-h, 0, np.eye(_TERMS), frequencies))
    found = np.zeros((len(M), len(times), len(frequencies)))
    S = np.zeros((len(M), len(frequencies)))
    # The integral of exp(−z* (t − s)) φₐ(s) over all earlier times, for the φ of every panel.
    history = np.zeros((M.shape[1], len(frequencies)), complex)
    for panel, (left, right) in enumerate(pairwise(edges.tolist())):
        own = slice(panel * PACKET_ORDER, (panel + 1) * PACKET_ORDER)
        triangle = M[:, own, own]
        memory = M[:, : own.start, own].swapaxes(1, 2) @ history[: own.start]
        for start, end in pairwise(cuts[(left <= cuts) & (cuts <= right)].tolist()):
            # Equal intervals share their moments, although rounding tells them apart.
            h = float(f"{end - start:.13e}")
            decay = np.exp(-z.conj() * h)
            S *= np.exp(-linewidth * h)
            memory *= decay
            history[own] *= decay
            # A longer interval ends so early that the filter has forgotten it by the next time.
            if linewidth * h < 1.5 * _DECAY:
                line, lags = _series(triangle, (left, right), start, h, linewidth)
                psi = line @ moments(h)
                S += 2 * ((memory * psi).sum(axis=1) + lags @ moments(h).conj()).real
                memory += triangle.swapaxes(1, 2) @ psi.conj()
                history[own] += psi.conj()
            found[:, times.searchsorted(end) : times.searchsorted(end, "right")] = S[:, None]
        history[: own.start] *= np.exp(-z.conj() * (right - left))
    return found


def _cuts(edges: np.ndarray, times: np.ndarray, linewidth: float) -> np.ndarray:
    """The ends of all intervals."""
    cuts = [edges, times]
    if linewidth:
        stride = _DECAY / linewidth
        for earlier, t in pairwise(times.tolist()):
            cuts.append(t - stride * np.arange(min((t - earlier) / stride, _REMEMBERED + 1)))
    return np.unique(np.concatenate(cuts))


def _series(
    triangle: np.ndarray, panel: tuple[float, float], start: float, h: float, linewidth: float
) -> tuple[np.ndarray, np.ndarray]:
    """Two sets of Legendre series on an interval, in which the filter's decay is included.

    The first is that of each φ. The second is that of the integral of each ``triangle`` along the
    line of a fixed s − s', as that goes from −h to 0.
    """
    left, right = panel

    def damped(places: np.ndarray) -> np.ndarray:
        values = orthonormal((start - left + h * places) / (right - left)) / np.sqrt(right - left)
        return values * np.exp(-linewidth * h * (1 - places) / 2)[..., None]

    nodes, earlier, later, weights = _unit_triangle()
    products = ((damped(earlier) @ triangle[:, None]) * damped(later)).sum(axis=-1)
    return legendre_series(damped(nodes).T), legendre_series(h * (products * weights).sum(axis=-1))


@cache
def _unit_triangle() -> tuple[np.ndarray, ...]:
    """Gauss's nodes x on [0, 1]; and for each lag 1 − x, the places s and s' with their weights."""
    nodes = (legendre.leggauss(_TERMS)[0] + 1) / 2
    earlier, weights = gauss_points(np.zeros(_TERMS), nodes, _TERMS)
    return nodes, earlier, earlier + (1 - nodes)[:, None], weights

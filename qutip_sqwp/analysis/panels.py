"""The panels in time on which the output modes are polynomials."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from .. import _checks
from .._numerics.polynomials import legendre_series, subdivide
from .._numerics.scan import time_resolution
from ..light.packet import Packet
from ..light.piecewise import PACKET_ORDER
from ..solvers.problem import Problem
from .emission import Emission, Flux

# A function with more kinks than this is taken for a smooth curve through samples.
_MOST_CORNERS = 64
# Beyond this many panels the projected G1 of the output modes takes about a gigabyte.
MOST_MODE_PANELS = 400
# Corners that are closer than this part of the whole time are one.
_SAME_TIME = 1e-9
# A feature that lasts for less than this part of a packet's time scale can hide between the nodes.
_BRIEF = 0.1


def corners(problem: Problem) -> np.ndarray:
    """The times at which the output can jump or bend sharply, with the first and the last."""
    start, end = problem.window
    packets = [packet for light in problem.pulses for packet in light.packets]
    drives = [
        (op.coefficients, mesh.breakpoints) for op in problem.system.operators for mesh in op.meshes
    ]

    # A long list is that of the knots of a smooth curve, unless the curve jumps there.
    lists = [times for _, times in drives]
    lists += [times for light in problem.pulses for times in light.corners()]
    lists += map(_brief_features, packets)
    points = {t for times in lists if len(times) <= _MOST_CORNERS for t in times}
    points.update(t for packet in packets for t in _kinked_ends(packet))
    curves: list[tuple[Callable[[float], ArrayLike], Sequence[float]]]
    curves = [*drives, *((packet, packet.breakpoints) for packet in packets)]
    jumps = {t for f, times in curves if len(times) > _MOST_CORNERS for t in _jumps(f, times)}
    if len(points | jumps) < MOST_MODE_PANELS:
        points |= jumps

    gap = _SAME_TIME * (end - start)
    found = np.array([start, *sorted(t for t in points if start < t < end - gap), end])
    found = found[np.diff(found, prepend=-np.inf) > gap]
    if len(found) > MOST_MODE_PANELS + 1:
        reason = f"it needs {len(found)} panels, and {MOST_MODE_PANELS} is the limit"
        raise ValueError(_checks.must("tlist", "cover fewer pulses", reason))
    return found


def _kinked_ends(packet: Packet) -> list[float]:
    """A packet that starts from zero may still do so with a kink, which shows just inside it."""
    inside = packet(np.add(packet.support, np.array([0.1, -0.1]) * packet.time_scale))
    return np.array(packet.support)[np.abs(inside) ** 2 * packet.time_scale > 1e-9].tolist()


def _brief_features(packet: Packet) -> list[float]:
    """The edges of the panels of its mesh that are far shorter than its usual changes.

    Such a feature may lie only in the phase, and then no flux shows that the nodes have missed it.
    """
    edges = np.array(packet.mesh.edges)
    is_brief = np.diff(edges) < _BRIEF * packet.time_scale
    return list(np.union1d(edges[:-1][is_brief], edges[1:][is_brief]).tolist())


def _jumps(function: Callable[[float], ArrayLike], times: Sequence[float]) -> list[float]:
    offset = max(_SAME_TIME * (times[-1] - times[0]), 8 * time_resolution(*times))
    before, after = (
        np.array([np.ravel(function(t + x)) for t in times]) for x in (-offset, offset)
    )
    is_jump = np.abs(after - before) > 1e-4 * np.abs(after).max(axis=0)
    return np.array(times)[is_jump.any(axis=1)].tolist()


def first_panels(problem: Problem, kept: np.ndarray, flux: Flux, allowed: float) -> np.ndarray:
    """Panels between the edges ``kept``, on which a polynomial misses ``allowed`` photons.

    A brief change of the system may show only in the phase of the light, so it gets its own.
    """
    meshes = [np.array(mesh.edges) for mesh in problem.system.meshes]
    meshes = [edges for edges in meshes if len(edges) <= 4 * _MOST_CORNERS]
    edges = list(kept)
    pending = list(zip(kept, kept[1:], strict=False))
    while pending and len(edges) <= MOST_MODE_PANELS / 2:
        start, end = pending.pop(0)
        part = slice(*flux.times.searchsorted([start, end]))
        times, widths, values, noise = (samples[part] for samples in flux)
        cuts = times[:0]
        if len(times) > PACKET_ORDER:
            powers = legendre.legvander(2 * (times - start) / (end - start) - 1, PACKET_ORDER - 1)
            misfit = np.abs(powers @ np.linalg.lstsq(powers, values, rcond=None)[0] - values)
            cuts = times if widths @ np.maximum(misfit - noise, 0) > allowed else cuts
        for own in (mesh[(start < mesh) & (mesh < end)] for mesh in meshes):
            if len(own) > 2 and np.diff(own).min() * values.max(initial=0) > problem.tol * allowed:
                cuts = (own[1:] + own[:-1]) / 2
        if len(cuts):
            edges.append(cut := cuts[len(cuts) // 2])
            pending += [(start, cut), (cut, end)]
    return np.sort(edges)


def unseen_photons(edges: np.ndarray, light: Emission) -> np.ndarray:
    """For each panel, the light that the steps saw and its nodes did not."""
    times, widths, values, noise = light.in_steps
    series = legendre_series(light.at_nodes.values.reshape(-1, PACKET_ORDER))
    panel = (edges.searchsorted(times, "right") - 1).clip(0, len(series) - 1)
    sizes = np.diff(edges)[panel]
    fitted = legendre.legval(2 * (times - edges[panel]) / sizes - 1, series[panel].T, False)
    # A polynomial is known to be off by about its last terms.
    misfit = np.abs(fitted - values) - 3 * (np.abs(series[panel, -2:]).sum(axis=1) + noise)
    return np.bincount(panel, np.minimum(widths, sizes) * np.maximum(misfit, 0), len(series))


def parts_for(errors: np.ndarray, order: int) -> np.ndarray:
    """Into how many parts to cut each panel, so that errors of this order sum to an eighth."""
    level = 1 / (8 * len(errors))
    for _ in range(3):
        parts = np.maximum((errors / level) ** (1 / (order + 1)), 1)
        level = 1 / (8 * np.minimum(errors / level, parts).sum() or 1)
    return parts


def recut(edges: np.ndarray, kept: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The mesh with about so many ``parts`` in each panel. It shares only the edges ``kept``."""
    count = np.append(0, np.cumsum(parts))
    new = np.interp(subdivide(count[np.isin(edges, kept)], 1.0), count, edges)
    new[np.abs(new[:, None] - kept).argmin(axis=0)] = kept
    return new


def enough_for(edges: np.ndarray, count: int) -> np.ndarray:
    """The mesh, cut so that it holds ``count`` modes."""
    return subdivide(edges, np.diff(edges) / math.ceil(count / PACKET_ORDER / (len(edges) - 1)))

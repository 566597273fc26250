"""G1 of the outgoing light, projected on polynomials over panels that adapt to it."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.polynomial import legendre

from .. import _checks, defaults
from .._polynomials import gauss_points, legendre_series, recut, subdivide
from ..light.packet import Packet
from ..light.piecewise import ORDER, Piecewise
from ..model.model import Model
from ..solvers.evolution import Evolution
from ..solvers.problem import Problem
from ..solvers.run import Output, Run
from .field import applied, traced
from .rows import panels, two_time

# The occupations, a function that makes the packets, the photons, and whether the panels sufficed.
Modes = tuple[np.ndarray, Callable[[], tuple[Packet, ...]], float, bool]


class Projection:
    """The first run finds panels from the flux. Each later one cuts them anew, and adapts them."""

    def __init__(self, problem: Problem, channel: int, count: int) -> None:
        self._problem, self._channel, self._count = problem, channel, count
        self._corners = _corners(problem)
        self._edges = self._compared = np.zeros(0)

    def solve(self, model: Model) -> Run[Modes]:
        problem, resolution = self._problem, model.resolution
        level = len(resolution.targets) - 1
        incoming = max((pulse.brightness[0] for pulse in problem.pulses), default=0)
        # An error in a mode enters its occupation squared, and a tenth of it shows as other modes.
        fit = min(math.sqrt(problem.tol) / 5, 2 * defaults.FIELD_SLACK * problem.tol)
        fit, noise = fit / 10 ** max(level - 1, 0), 1e-6 * (incoming or resolution.floor)
        # What the steps leave in the flux is no feature either.
        ripple = resolution.target * resolution.floor * problem.flux_scales([self._channel])[0] / 10
        photons, edges = self._follow_flux(model, fit, noise, ripple)
        if level and self._edges.size:
            edges = recut(self._edges, self._corners, 1 + level / 8)
        shown = True
        while True:
            matrix, excess = self._project(model, edges, shown)
            allowed, shown = fit * max(float(np.linalg.norm(matrix)), noise), False
            excess /= np.maximum(allowed, ripple * np.diff(edges) / ORDER)
            parts = np.where(excess > 1, np.ceil(1.2 * excess ** (1 / (ORDER - 1))).clip(2, 4), 1)
            is_full = parts.sum() > max(defaults.MOST_MODE_PANELS * (1 + level / 4), len(parts))
            # Too faint an output is noise, until the search has lowered the floor.
            if parts.max() == 1 or is_full or photons < defaults.FAINT**2 * resolution.floor:
                break
            cuts = zip(edges, edges[1:], parts.astype(int) + 1, strict=False)
            edges = np.unique(np.concatenate([np.linspace(*each) for each in cuts]))
        self._edges = self._edges if level else edges
        self._compared = self._compared if self._compared.size else edges
        highest = (len(matrix) - self._count, len(matrix) - 1)
        values, vectors = scipy.linalg.eigh(matrix, subset_by_index=highest)
        change, least = _overlaps(self._compared, edges), problem.least(incoming or 1)
        compared = (change @ (change @ matrix).T, values, np.array([photons]))
        modes = (
            values[::-1],
            partial(_packets, edges, vectors[:, ::-1].conj()),
            photons,
            not is_full,
        )
        return Run(modes, outputs=[Output(each, 1, least) for each in compared])

    def _follow_flux(
        self, model: Model, fit: float, noise: float, ripple: float
    ) -> tuple[float, np.ndarray]:
        """The integrated flux, and panels whose nodes miss none of it."""
        problem, flux = self._problem, partial(traced, "both", self._channel)
        evolution = Evolution(model, problem.rho0[None])
        evolution.demand.everywhere = True
        found = [panel for step in evolution.steps(problem.end) for panel in panels(step, flux)]
        starts, ends, series = (np.array(each) for each in zip(*found, strict=True))
        widths, series = ends - starts, series[:, 0].real
        sums, integrals = (
            np.cumsum([0, *(widths * series[:, 0])]),
            legendre.legint(series.T, lbnd=-1),
        )

        def read(times: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            k = np.maximum(starts.searchsorted(times, "right") - 1, 0)
            return legendre.legval(2 * (times - starts[k]) / widths[k] - 1, table[:, k], False), k

        edges = subdivide(self._corners, np.ptp(self._corners) / math.ceil(self._count / ORDER))
        while len(edges) <= defaults.MOST_MODE_PANELS:
            nodes, weights = gauss_points(edges[:-1], edges[1:], ORDER)
            partial_sums, k = read(edges, integrals)
            exact = np.diff(sums[k] + partial_sums * widths[k] / 2)
            missed = np.abs((read(nodes, series.T)[0] * weights).sum(axis=1) - exact)
            allowed = np.maximum(fit / 10 * max(sums[-1], noise), 10 * ripple * np.diff(edges))
            if not (rough := missed > allowed).any():
                break
            edges = np.sort(np.append(edges, (edges[:-1] + edges[1:])[rough] / 2))
        return float(sums[-1]), edges

    def _project(
        self, model: Model, edges: np.ndarray, shown: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """∫∫ φₐ(t) G1(t, t') φᵦ(t') over the orthonormal polynomials, and each panel's misfit."""
        left, right = edges[:-1], edges[1:]
        nodes, weights = gauss_points(left, right, ORDER)
        # G1 has a kink at t' = t, so each row gets its own rule for the rest of its panel.
        near, _ = gauss_points(nodes, right[:, None], ORDER)
        later = [
            np.concatenate([[nodes[p, k]], near[p, k], nodes[p + 1 :].ravel()])
            for p, k in np.ndindex(nodes.shape)
        ]
        actions = partial(applied, "right", self._channel), partial(traced, "left", self._channel)
        rows = two_time(self._problem, model, nodes.ravel(), later, *actions, shown)
        line, triangle = _unit_rules()
        roots, ridges = np.sqrt(right - left), np.zeros(len(left))
        upper = np.zeros((len(left), ORDER, len(left), ORDER), complex)
        for p in range(len(left)):
            own = np.array(rows[p * ORDER : (p + 1) * ORDER])
            close, far = own[:, 1 : 1 + ORDER], own[:, 1 + ORDER :].reshape(ORDER, -1, ORDER)
            upper[p, :, p] = np.tensordot(close, triangle) * roots[p] ** 2
            upper[p, :, p + 1 :] = (
                np.tensordot(line.T, far @ line, 1) * roots[p] * roots[p + 1 :, None]
            )
            # Light with a short memory is a ridge along t' = t, which the nodes could miss.
            unseen = own[:, 0] - legendre_series(close) @ (-1.0) ** np.arange(ORDER)
            ridges[p] = weights[p] @ np.abs(unseen) / ORDER**2
        matrix = upper.reshape(nodes.size, -1)
        matrix += matrix.conj().T
        sizes = np.linalg.norm(matrix, axis=1).reshape(-1, ORDER)
        return matrix, np.max([sizes[:, -1], sizes[:, -2] / 5, ridges], axis=0)


def _packets(edges: np.ndarray, vectors: np.ndarray) -> tuple[Packet, ...]:
    modes = [vector.reshape(-1, ORDER) * _normalisation(edges) for vector in vectors.T]
    return tuple(Packet(Piecewise(edges, x / x.flat[np.abs(x).argmax()], edges)) for x in modes)


def _overlaps(first: np.ndarray, second: np.ndarray) -> scipy.sparse.csr_array:
    """Of the orthonormal polynomials on two sets of panels."""
    both = np.union1d(first, second)
    nodes, weights = gauss_points(both[:-1], both[1:], ORDER)
    values, indices = [], []
    for edges in (first, second):
        k = edges.searchsorted(both[:-1], "right") - 1
        x = 2 * (nodes - edges[k, None]) / np.diff(edges)[k, None] - 1
        values.append(legendre.legvander(x, ORDER - 1) * _normalisation(edges)[k, None])
        indices.append(ORDER * k[:, None] + np.arange(ORDER))
    blocks = np.einsum("pn,pna,pnb->pab", weights, *values)
    rows, columns = np.broadcast_arrays(indices[0][:, :, None], indices[1][:, None])
    return scipy.sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())))


@cache
def _unit_rules() -> tuple[np.ndarray, np.ndarray]:
    """From samples to projections, on the unit panel and on its triangle t' > t.

    On the triangle the samples are interpolated first: Gauss's rule alone is not exact for a
    product with two high polynomials, and its error would show as spurious modes.
    """

    def polynomials(t: np.ndarray) -> np.ndarray:
        return legendre.legvander(2 * t - 1, ORDER - 1) * _normalisation(np.arange(2))[0]

    nodes, weights = gauss_points(np.array(0), np.array(1), ORDER)
    line = weights[:, None] * polynomials(nodes)
    t, weights = gauss_points(np.array(0), np.array(1), 2 * ORDER)
    spread = weights[:, None] * polynomials(t) @ line.T
    first, second = (1 - t)[:, None] * polynomials(t), polynomials(t[:, None] + np.outer(1 - t, t))
    return line, np.einsum("mk,nj,ma,mnb->kjab", spread, spread, first, second, optimize=True)


def _normalisation(edges: np.ndarray) -> np.ndarray:
    return np.sqrt((2 * np.arange(ORDER) + 1) / np.diff(edges)[:, None])


def _corners(problem: Problem) -> np.ndarray:
    """The times at which the output can jump or bend sharply, with the first and the last."""
    start, end = problem.window
    listed = [mesh.breakpoints for mesh in problem.system.meshes]
    listed += [each for light in problem.pulses for each in light.corners()]
    # A long list is that of the knots of a smooth curve.
    points = {t for each in listed if len(each) <= 64 for t in each}
    gap = 1e-9 * (end - start)
    corners = np.array([start, *sorted(t for t in points if start < t < end - gap), end])
    corners = corners[np.diff(corners, prepend=-np.inf) > gap]
    if len(corners) > defaults.MOST_MODE_PANELS + 1:
        found = f"it needs {len(corners)} panels, and {defaults.MOST_MODE_PANELS} is the limit"
        raise ValueError(_checks.must("tlist", "cover fewer pulses", found))
    return corners

"""G1 of the outgoing light, projected on polynomials over panels that adapt to it.

This is Galerkin's method for the eigenvalue problem ∫ G1(t, t') v*(t') dt' = n v*(t). With Legendre
polynomials φ that are orthonormal on each panel, the modes are the eigenvectors of the matrix

    ∫∫ φₐ(t) G1(t, t') φᵦ(t') dt dt'

whose side is the number of panels times the terms on each. Gauss's quadrature gives the integrals.
A panel is cut where the last terms of a mode, or the light that its nodes miss, are too large.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.polynomial import legendre

from .._numerics.leading import leading
from .._numerics.polynomials import gauss_points
from ..light.packet import Packet
from ..light.piecewise import PACKET_ORDER, Piecewise
from ..model.model import Model
from ..solvers.problem import Problem
from ..solvers.run import FAINT, Output, Run
from . import panels
from .collecting import collected_terms
from .emission import Emission
from .refinement import LEAST_PHOTONS, Measured, PanelRefinement
from .triangles import unit_rules

# A panel whose fit is in doubt by this part of its light does not resolve it at all.
_WORST_FIT = 0.1


class FoundModes(NamedTuple):
    """The ``packets`` are made on demand. ``is_resolved`` says whether the panels sufficed."""

    occupations: np.ndarray
    packets: Callable[[], tuple[Packet, ...]]
    photons: float
    purity: float
    is_resolved: bool


class Probes:
    """The panels and the modes of the very first run. Every run is compared on those."""

    _first: tuple[np.ndarray, np.ndarray] | None = None

    def on(self, edges: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Their coefficients on the panels of a run that has found these ``modes``."""
        self._first = self._first or (edges, modes)
        first_edges, first_modes = self._first
        return _overlaps(edges, first_edges) @ first_modes


class _Pass(NamedTuple):
    """On the panels between ``edges``: ∫∫ φₐ(t) G1(t, t') φᵦ(t'), and what follows from it.

    Those are its leading eigenvalues and vectors, the trace of G1, and the root of that of G1².
    """

    edges: np.ndarray
    matrix: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    photons: float
    norm: float


class Projection(PanelRefinement[_Pass]):
    """Finds the ``count`` most occupied modes in each run."""

    # The last terms of the modes, the fit of the triangles, and the light that the nodes miss.
    orders = (2 * (PACKET_ORDER - 1), PACKET_ORDER - 1, 2)

    def __init__(self, problem: Problem, channel: int, count: int, probes: Probes) -> None:
        super().__init__(problem, channel, fewest_nodes=count)
        self._probes = probes
        self._count = count
        self._terms = collected_terms(problem, channel)

    def solve(self, model: Model) -> Run[FoundModes]:
        (edges, matrix, values, vectors, photons, norm), is_resolved = self.resolved(model)
        probes = self._probes.on(edges, vectors)
        compared = (
            probes.conj().T @ matrix @ probes,
            values,
            np.array([photons]),
            np.array([norm]),
        )
        is_dark = photons <= FAINT**2 * model.resolution.floor
        purity = 0.0 if is_dark else min(norm / photons, 1.0) ** 2
        packets = partial(_packets, edges, vectors.conj())
        modes = FoundModes(values, packets, photons, purity, is_resolved)
        outputs = [Output(quantity, 1, self._terms) for quantity in compared]
        # No finer run helps once the panels are used up.
        return Run(modes, outputs=outputs, is_at_limit=not is_resolved)

    def measure(
        self, model: Model, edges: np.ndarray, light: Emission, least: float
    ) -> tuple[_Pass, Measured]:
        matrix, doubts, unresolved = _projected(light.upper)
        values, vectors = leading(matrix, self._count, model.resolution.target)
        peak = max(values[0], least)
        modes = vectors.reshape(-1, PACKET_ORDER, self._count)
        # What a mode's last terms hold is what its polynomials could be missing.
        tails = (np.abs(modes[:, -1]) ** 2 + np.abs(modes[:, -2] / 5) ** 2) @ np.abs(values)
        # A doubt counts with a mode's share in its panel. If it is as large as a mode, it could
        # also hide one, or pass for one.
        shares = (np.abs(modes) ** 2).sum(axis=1).max(axis=1)
        shifts = doubts * np.maximum(shares, np.where(doubts > values[-1], 0.2, 1 / len(doubts)))
        errors = np.array([tails, shifts, unresolved + panels.unseen_photons(edges, light)])
        # What the steps leave of an output that cancels is no feature.
        errors /= max(peak, LEAST_PHOTONS * model.resolution.floor)
        norm = _norm(light.upper, is_fit=unresolved == 0)
        return _Pass(edges, matrix, values, vectors, light.photons, norm), Measured(errors, peak)


def _norm(upper: np.ndarray, is_fit: np.ndarray) -> float:
    """The root of ∫∫ |G1|², with the polynomial of the triangle in each panel that ``is_fit``."""
    samples = upper.reshape(len(is_fit), PACKET_ORDER, -1, PACKET_ORDER)
    rules = unit_rules()
    own = np.flatnonzero(is_fit)
    i, j = np.triu_indices(PACKET_ORDER)
    fitted = samples[own, :, own][:, i, j]
    squares = np.abs(upper - np.diag(upper.diagonal() * (1 - 0.5**0.5))) ** 2
    squares.reshape(samples.shape)[own, :, own] = 0
    in_triangles = np.vdot(fitted @ rules.fits[0], fitted @ rules.projections[0]).real
    return math.sqrt(2 * (squares.sum() + max(in_triangles, 0)))


def _projected(upper: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """G1 between the orthonormal polynomials, and how doubtful each block on its diagonal is.

    Where no polynomial fits, the plain quadrature serves, and the third result counts the photons.
    """
    count = len(upper) // PACKET_ORDER
    line, _, triangles = unit_rules()
    own = np.arange(count)
    i, j = np.triu_indices(PACKET_ORDER)
    samples = (upper - np.diag(upper.diagonal() / 2)).reshape(
        count, PACKET_ORDER, count, PACKET_ORDER
    )
    fits = upper.reshape(samples.shape)[own, :, own][:, i, j] @ triangles
    blocks, doubts = fits.reshape(2, count, PACKET_ORDER, PACKET_ORDER)
    doubts = np.linalg.norm(doubts + doubts.conj().swapaxes(1, 2), axis=(1, 2))
    photons = np.abs(upper.diagonal()).reshape(count, PACKET_ORDER).sum(axis=1)
    is_fit = doubts < _WORST_FIT * photons
    matrix = (line.T @ (samples @ line).reshape(count, PACKET_ORDER, -1)).reshape(upper.shape)
    matrix.reshape(samples.shape)[own[is_fit], :, own[is_fit]] = blocks[is_fit]
    return matrix + matrix.conj().T, np.where(is_fit, doubts, 0), np.where(is_fit, 0, photons)


def _packets(edges: np.ndarray, vectors: np.ndarray) -> tuple[Packet, ...]:
    modes = [vector.reshape(-1, PACKET_ORDER) * _normalisation(edges) for vector in vectors.T]
    return tuple(Packet(Piecewise(edges, x / x.flat[np.abs(x).argmax()], edges)) for x in modes)


def _overlaps(first: np.ndarray, second: np.ndarray) -> scipy.sparse.csr_array:
    """Of the orthonormal polynomials on two sets of panels."""
    both = np.union1d(first, second)
    nodes, weights = gauss_points(both[:-1], both[1:], PACKET_ORDER)
    values = []
    indices = []
    for edges in (first, second):
        k = edges.searchsorted(both[:-1], "right") - 1
        x = 2 * (nodes - edges[k, None]) / np.diff(edges)[k, None] - 1
        values.append(legendre.legvander(x, PACKET_ORDER - 1) * _normalisation(edges)[k, None])
        indices.append(PACKET_ORDER * k[:, None] + np.arange(PACKET_ORDER))
    blocks = np.einsum("pn,pna,pnb->pab", weights, *values)
    rows, columns = np.broadcast_arrays(indices[0][:, :, None], indices[1][:, None])
    return scipy.sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())))


def _normalisation(edges: np.ndarray) -> np.ndarray:
    return np.sqrt((2 * np.arange(PACKET_ORDER) + 1) / np.diff(edges)[:, None])

"""The temporal modes of the outgoing light: the eigenfunctions of G1.

G1 is projected on polynomials over panels that adapt to it, so the modes do not depend on how
fine ``tlist`` is.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._polynomials import gauss_points, subdivide
from ..errors import TruncationWarning, warn
from ..light.packet import Packet
from ..light.piecewise import ORDER, Piecewise
from ..solvers.convergence import Outcome, Search, Truncation
from ..solvers.evolution import Plan
from ..solvers.keywords import solver_keywords
from ..solvers.options import ANALYSIS
from ..solvers.problem import Problem
from .field import applied, traced
from .rows import two_time

# Beyond this the projected G1 takes long to diagonalise.
_MOST_PANELS = 400


@dataclass(frozen=True)
class OutputModes:
    """G1(t, t') = Σ nₖ vₖ*(t) vₖ(t'), with the largest nₖ first.

    Attributes
    ----------
    occupations, packets
        The mean photon numbers nₖ, and the modes vₖ. The overall phase of a mode is arbitrary.
    photons
        The integrated flux, which is the sum of the occupations of all the modes.
    truncation
        As in :class:`Result`.
    """

    occupations: np.ndarray
    packets: tuple[Packet, ...]
    photons: float
    truncation: Truncation


@solver_keywords()
def output_modes(
    H: Any,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: Any = None,
    *,
    n_modes: int = 3,
    channel: int = 0,
    **keywords: Any,
) -> OutputModes:
    """The ``n_modes`` most occupied modes of the light that leaves ``channel`` during ``tlist``.

    Only the first and the last entry of ``tlist`` matter. The other keywords are ``L, pulse, S,
    form, n_max, tol, args, options``, as in :func:`mesolve`.

    >>> modes = sqwp.output_modes(qutip.qzero(2), qutip.basis(2, 1), [0, 30], n_modes=1,
    ...                           L=qutip.destroy(2), pulse=None)
    >>> overlap = modes.packets[0].overlap(sqwp.packets.decaying_exponential(rate=1))
    >>> print(f"{modes.occupations[0]:.5f} {abs(overlap):.5f}")
    1.00000 1.00000
    """
    problem = collecting_problem(H, rho0, tlist, c_ops, keywords)
    count = _checks.integer("n_modes", n_modes, 1, ORDER * _MOST_PANELS)
    projection = _Projection(problem, problem.channel("channel", channel), count)
    best = Search(problem, projection.run).converge()
    occupations, vectors, photons = best.outcome.value
    packets = tuple(projection.packet(vector) for vector in vectors.T)
    return OutputModes(np.maximum(occupations, 0), packets, photons, best.truncation)


def collecting_problem(
    H: Any, rho0: Any, tlist: Any, c_ops: Any, keywords: dict[str, Any]
) -> Problem:
    """A problem whose output light is collected from the first time to the last."""
    problem = Problem(H, rho0, tlist, c_ops, known=ANALYSIS, **keywords)
    if problem.end == problem.start:
        raise ValueError(
            _checks.must("tlist", "span an interval", f"it holds only {problem.end:g}")
        )
    return problem


class _Projection:
    """The first run adapts the mesh, and the later ones keep it."""

    def __init__(self, problem: Problem, channel: int, count: int) -> None:
        self._problem, self._channel, self._count = problem, channel, count
        self._edges, self._adapted = _first_mesh(problem, count), False

    def run(self, plan: Plan) -> Outcome[tuple[np.ndarray, np.ndarray, float]]:
        matrix, photons = self._project(plan)
        while not self._adapted and self._refine(matrix):
            matrix, photons = self._project(replace(plan, final=False))
        self._adapted = True
        values, vectors = np.linalg.eigh(matrix)
        values, vectors = values[: -self._count - 1 : -1], vectors[:, : -self._count - 1 : -1]
        return Outcome((values, vectors.conj(), photons), arrays=[(matrix, max(values[0], 1e-2))])

    def packet(self, vector: np.ndarray) -> Packet:
        series = vector.reshape(-1, ORDER) * _normalisation(self._edges)
        largest = series.flat[np.abs(series).argmax()]
        return Packet(Piecewise(self._edges, series / largest, self._edges))

    def _project(self, plan: Plan) -> tuple[np.ndarray, float]:
        """∫∫ φₐ(t) G1(t, t') φᵦ(t') over the orthonormal polynomials, and the integrated flux."""
        left, right = self._edges[:-1], self._edges[1:]
        nodes, weights = gauss_points(left, right, ORDER)
        # G1 has a kink at t' = t, so each row gets its own rule for the rest of its panel.
        near, _ = gauss_points(nodes, right[:, None], ORDER)
        later = [
            np.concatenate([[nodes[p, k]], near[p, k], nodes[p + 1 :].ravel()])
            for p, k in np.ndindex(nodes.shape)
        ]
        actions = partial(applied, "right", self._channel), partial(traced, "left", self._channel)
        rows = two_time(self._problem, plan, nodes.ravel(), later, *actions)
        line, triangle = _unit_rules()
        roots = np.sqrt(right - left)
        upper = np.zeros((len(left), ORDER, len(left), ORDER), complex)
        for p in range(len(left)):
            own = np.array(rows[p * ORDER : (p + 1) * ORDER])
            close, far = own[:, 1 : 1 + ORDER], own[:, 1 + ORDER :].reshape(ORDER, -1, ORDER)
            upper[p, :, p] = np.tensordot(close, triangle) * roots[p] ** 2
            upper[p, :, p + 1 :] = (
                np.tensordot(line.T, far @ line, 1) * roots[p] * roots[p + 1 :, None]
            )
        half = upper.reshape(nodes.size, -1)
        return half + half.conj().T, float(weights.ravel() @ [row[0].real for row in rows])

    def _refine(self, matrix: np.ndarray) -> bool:
        """Split the panels on which the highest polynomials still matter."""
        weights = np.linalg.norm(matrix, axis=1).reshape(-1, ORDER)
        # An error in a mode enters its occupation squared, and a tenth of it shows as other modes.
        tol, size = self._problem.tol, max(float(np.linalg.norm(matrix)), 1e-6)
        allowed = min(math.sqrt(tol) / 5, 2 * defaults.FIELD_SLACK * tol) * size
        excess = np.maximum(weights[:, -1], weights[:, -2] / 5) / allowed
        parts = np.where(excess > 1, np.ceil(1.2 * excess ** (1 / (ORDER - 1))).clip(2, 4), 1)
        if parts.sum() > _MOST_PANELS:
            warn(
                "The output light has more structure in time than its modes can resolve. Shorten "
                "`tlist`, raise `tol`, or move to a rotating frame.",
                TruncationWarning,
            )
            return False
        panels = zip(self._edges, self._edges[1:], parts.astype(int), strict=False)
        self._edges = np.unique(np.concatenate([np.linspace(a, b, n + 1) for a, b, n in panels]))
        return bool(parts.max() > 1)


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


def _first_mesh(problem: Problem, count: int) -> np.ndarray:
    """Panels that follow the packets, and grow as the system rings down after each."""
    start, end = problem.window
    points = {start, end}
    for packet in (packet for pulse in problem.pulses for packet in pulse.packets):
        first, last = packet.support
        jumps = [t for t in (first, last) if abs(packet(t)) ** 2 * packet.time_scale > 1e-12]
        inner = packet.breakpoints[1:-1] if len(packet.breakpoints) <= 32 else ()
        body = np.array([packet.time_at(1 - 1e-9), packet.time_at(1e-9)])
        points |= {*jumps, *inner, *subdivide(body, 3 * packet.time_scale)[1:-1]}
        points |= {t for t, edge in zip(body, packet.support, strict=True) if edge not in jumps}
    edges, gap = [start], 1e-9 * (end - start)
    for point in sorted(t for t in points if start < t < end - gap or t == end):
        width = 3 / problem.rate
        while point - edges[-1] > 2 * width:
            edges.append(edges[-1] + width)
            width *= 2
        if point - edges[-1] > gap:
            edges.append(point)
    mesh = subdivide(np.array(edges), (end - start) / math.ceil(count / ORDER))
    if len(mesh) > _MOST_PANELS + 1:
        found = f"it needs {len(mesh)} panels, and {_MOST_PANELS} is the limit"
        raise ValueError(_checks.must("tlist", "cover fewer pulses", found))
    return mesh

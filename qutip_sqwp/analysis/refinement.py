"""Adapts the panels on which G1 is sampled, until what is wanted of it is resolved."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._numerics.polynomials import gauss_points, subdivide
from ..errors import TruncationWarning, warn
from ..light.piecewise import PACKET_ORDER
from ..model.model import Model
from ..resolution import Resolution
from ..solvers.problem import Problem
from ..solvers.run import FAINT
from . import panels
from .emission import FLUX_SAMPLES, Emission, emission
from .panels import MOST_MODE_PANELS

# The panels may leave this many `tol`, times the run's target over `tol` to the power 0.9. That is
# 5 `tol` in the second run, of the 30 that an output may have. Their estimate is up to five times
# too small if the light's memory is far shorter than a panel, and otherwise too large.
_FIT = 42
# A finer run has at least this many times the panels, so that it shares no node with the last.
_REFINEMENT = 1.15
# Each pass can cut a panel in four, and this many reach any feature that a scan finds.
_MOST_PASSES = 8
# Fainter light than this, in units of the floor, gets panels as if it were this bright.
LEAST_PHOTONS = 3e-3
# Over more decay times than this, the steps' noise in a dark output could add up to a photon.
_LONG_WINDOW = 1000

T = TypeVar("T")


def first_resolution(problem: Problem) -> Resolution:
    shortness = _LONG_WINDOW / (problem.rate * (problem.end - problem.start))
    floor = min(max(shortness**2, FAINT), 1)
    return Resolution(floor=floor, coherence_floor=floor)


def warn_unresolved(result: str) -> None:
    warn(
        f"The output light has more structure in time than {result} can resolve. Shorten "
        "`tlist`, raise `tol`, or move to a rotating frame.",
        TruncationWarning,
    )


class Measured(NamedTuple):
    """What one pass shows of its panels.

    ``errors`` has a row for each kind of error and a column for each panel, relative to the size of
    the result. ``scale`` is the number of photons that G1 must be accurate against.
    """

    errors: np.ndarray
    scale: float


class PanelRefinement(ABC, Generic[T]):
    """The first run finds panels from the flux. Each later one cuts them anew, by their errors."""

    # For each kind of error, the power of a panel's width with which it falls.
    orders: tuple[int, ...]

    # The last run's panels, its scale, its panels' errors, and its steps.
    _edges: np.ndarray
    _scale: float
    _errors: np.ndarray
    _steps: float
    _has_begun = False

    def __init__(self, problem: Problem, channel: int, fewest_nodes: int = 1) -> None:
        self.problem = problem
        self.channel = channel
        self._fewest_nodes = fewest_nodes
        self._corners = panels.corners(problem)

    @abstractmethod
    def measure(
        self, model: Model, edges: np.ndarray, light: Emission, least: float
    ) -> tuple[T, Measured]:
        """The result on these panels. Its scale is at least ``least``."""

    def resolved(self, model: Model) -> tuple[T, bool]:
        """The result of one run, and whether the panels sufficed."""
        problem = self.problem
        resolution = model.resolution
        incoming = max((pulse.brightness[0] for pulse in problem.pulses), default=0)
        # An output with under a millionth of the light that comes in counts as dark.
        least = max(1e-6 * (incoming or resolution.floor), problem.system.noise_in(self.channel))
        allowed = _FIT * problem.tol * (resolution.target / problem.tol) ** 0.9
        # Each run may have a quarter more panels than the last, so that it can still be finer.
        most = MOST_MODE_PANELS * (1 + (len(resolution.targets) - 1) / 4)
        if len(resolution.targets) == 1 or not self._has_begun:
            self._has_begun = True
            self._begin(model, allowed, least)
        else:
            # Nodes cost little while they are far fewer than the steps, and a second pass much.
            affordable_parts = min(self._steps / PACKET_ORDER / len(self._edges), 2.5)
            parts = np.maximum(self._parts(4 * self._errors / allowed), affordable_parts)
            parts = np.maximum(parts * min(most / parts.sum(), 1), _REFINEMENT)
            self._edges = panels.recut(self._edges, self._corners, parts)
        for _ in range(_MOST_PASSES):
            edges = self._edges
            nodes, weights = (x.ravel() for x in gauss_points(edges[:-1], edges[1:], PACKET_ORDER))
            light = emission(problem, model, self.channel, nodes, weights, self._scale)
            result, (self._errors, self._scale) = self.measure(model, edges, light, least)
            self._steps = len(light.in_steps.times) / FLUX_SAMPLES
            # Too faint an output is noise, until the convergence loop has lowered the floor.
            is_noise = (
                light.at_nodes.widths @ np.abs(light.at_nodes.values) < FAINT**2 * resolution.floor
            )
            is_resolved = is_noise or self._errors.sum(axis=1).max() <= allowed
            if is_resolved:
                break
            parts = np.ceil(self._parts(self._errors / allowed) - 0.1)
            if parts.sum() > most:
                break
            self._edges = subdivide(edges, np.diff(edges) / parts)
        self._edges = edges
        return result, is_resolved

    def _begin(self, model: Model, allowed: float, least: float) -> None:
        none = np.zeros(0)
        flux = emission(self.problem, model, self.channel, none, none).in_steps
        self._scale = max(float(flux.widths @ flux.values), least)
        edges = panels.first_panels(self.problem, self._corners, flux, allowed * self._scale)
        self._edges = panels.enough_for(edges, self._fewest_nodes)

    def _parts(self, errors: np.ndarray) -> np.ndarray:
        parts = [panels.parts_for(*kind) for kind in zip(errors, self.orders, strict=True)]
        return np.minimum(np.max(parts, axis=0), 4)

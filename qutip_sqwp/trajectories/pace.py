"""How many fixed steps a run needs where, from how fast its operators can turn a state."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import defaults
from .._numerics.batches import Matrix, norm
from .._numerics.entries import Entries
from .._numerics.polynomials import fit_adaptive, subdivide
from .._numerics.table import Table
from ..model.equation import Equation
from ..model.model import Model, Segment
from ..model.system import System
from ..resolution import Resolution
from .step import MEAN, NODES, SLOPE

# With more terms that depend on time, the steps follow the whole spread of the energies.
_MOST_DRIVES = 16
# Where nothing changes, the steps of counters and filters are exact, and this many times longer.
_CONSTANT_STRIDE = 5
# A panel on which a function was resolved counts as this angle, however weak the function.
_PANEL_ANGLE = 0.6
# Past this many steps a single trajectory takes hours.
_MOST_FIXED_STEPS = 2e7


class Need(NamedTuple):
    """What one segment needs: so many ``steps`` from its start up to each of the ``knots``.

    Steps must end at its ``cuts``, and it reports these ``places`` of `tlist`.
    """

    knots: np.ndarray
    steps: np.ndarray
    cuts: np.ndarray
    places: range

    def edges(self, fineness: float, fewest: int) -> np.ndarray:
        """For ``fineness`` times as many steps, and at least ``fewest`` between two cuts."""
        reached = np.interp(self.cuts, self.knots, self.steps)
        counts = np.maximum(np.ceil(np.diff(reached) * fineness * (1 - 1e-9)), fewest).astype(int)
        edges = np.interp(subdivide(reached, np.diff(reached) / counts), self.steps, self.knots)
        edges[np.append(0, counts.cumsum())] = self.cuts
        return np.unique(edges)


class Pace:
    """The arguments are those of a ``Grid``. The pace ignores the cutoff of the light."""

    def __init__(self, model: Model, angle: float, ease: float, exact: bool) -> None:
        self._model = model
        self._angle = angle
        self._ease = ease
        self._exact = exact
        rate, self._drives = model.system.cache.get(Pace, lambda: _system_pace(model.bare))
        self._rate = rate / ease

    def needs(
        self, segments: Sequence[Segment], times: np.ndarray, cuts: Sequence[float]
    ) -> list[Need]:
        marks = np.union1d(times, cuts)
        margin = self._model.margin
        needs = []
        reported = 0
        for segment in segments:
            places = range(reported, int(times.searchsorted(segment.last, "right")))
            reported = places.stop
            start = segment.start
            end = segment.end if reported < len(times) else max(min(segment.end, times[-1]), start)
            first, last = marks.searchsorted([start + margin, end - margin], "right")
            own_cuts = np.unique([start, *marks[first:last], end])
            if segment.is_constant or end == start:
                knots, steps = self._evenly(segment, start, end)
            else:
                knots, steps = self._by_bisection(segment, start, end)
            needs.append(Need(knots, steps, own_cuts, places))
        return needs

    def _evenly(self, segment: Segment, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        angle = (end - start) * self._rate + self._drive_angle(start, end)
        angle += sum(ladder.angle(start, end) for ladder in segment.equation.ladders)
        stride = _CONSTANT_STRIDE if self._exact and segment.is_constant else 1
        return np.array([start, end]), np.array([0, max(angle / self._angle, 1e-6) / stride])

    def _by_bisection(
        self, segment: Segment, start: float, end: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Halves each piece until its pace is about even."""
        resolution = self._model.resolution
        rate = self._rate + sum(1 / ladder.light.time_scale for ladder in segment.equation.ladders)
        require_feasible(rate * (end - start) / self._angle, resolution)

        def fit(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
            h = right - left
            pieces = zip(left.tolist(), right.tolist(), strict=True)
            uneven = np.array([self._uneven_angle(segment, *piece) for piece in pieces])
            require_feasible(uneven.sum() / self._angle / 10, resolution)
            # Where the even part of the pace leads by far, a long piece serves.
            is_even = uneven <= np.maximum(2 * self._angle, rate * h / 100)
            is_shortest = h < 64 * np.spacing(np.maximum(np.abs(left), np.abs(right)))
            return ~(is_even | is_shortest), [np.maximum(np.maximum(uneven, rate * h), 1e-9)]

        inner = [t for mesh in segment.meshes for t in mesh.edges_between(start, end)]
        knots, (angles,) = fit_adaptive(np.unique([start, *inner, end]), fit)
        return knots, np.append(0, (angles / self._angle).cumsum())

    def _uneven_angle(self, segment: Segment, start: float, end: float) -> float:
        """The largest of what the light, the drives and the scanned panels amount to."""
        panel = min((mesh.width((start + end) / 2) for mesh in segment.meshes), default=math.inf)
        light = sum(ladder.angle(start, end) for ladder in segment.equation.ladders)
        return max(light, self._drive_angle(start, end), _PANEL_ANGLE * (end - start) / panel)

    def _drive_angle(self, start: float, end: float) -> float:
        """How far the terms that depend on time turn the system, and how much they change."""
        h = end - start
        total = 0.0
        if self._drives and h:
            values = [self._model.system.coefficients(start + node * h) for node in NODES]
            for table in self._drives:
                weights = table.weights(values) / self._ease
                size, change = (norm(table.matrices(x.dot(weights))[0]) for x in (MEAN, SLOPE))
                total += 2 * size * h + math.sqrt(2 * change * h)
        return total


def require_feasible(steps: float, resolution: Resolution) -> None:
    most = max(_MOST_FIXED_STEPS, resolution.options.get("nsteps", 0))
    if not steps <= min(most, resolution.max_memory / 64):
        raise ValueError(
            f"A trajectory would take over {steps:.2g} steps. If `H` or `pulse` holds a "
            "carrier frequency, move to a rotating frame. Otherwise check the units of all rates, "
            "such as a `dark_rate`, shorten `tlist`, raise options['dt'], or raise "
            "options['nsteps'] above that number."
        )


def _system_pace(bare: Equation) -> tuple[float, list[Table]]:
    """The rate of the system's constant terms, and tables of the others."""
    system = bare.system
    parts = [(bare.table.operators[0], system.size), (system.superoperator, system.size**2)]
    drives = [Table([_part(x, True)], size) for x, size in parts if x and x.term.any()]
    return _constant_rate(system), drives


def _part(entries: Entries, varying: bool) -> Entries:
    return entries.where((entries.term > 0) == varying)


def _constant_rate(system: System) -> float:
    """The decay rate, plus the frequency at which H turns the jump operators and the drives."""
    matrix: Any = Entries.dense if system.size <= defaults.DENSE_DIMENSION else Entries.sparse
    H, *jumps = (
        matrix(_part(x, False), system.size) for x in (system.H, *system.L, *system.losses)
    )
    sizes = [_size(jump) for jump in jumps]
    terms = (_part(x, True).by_term().values() for x in (system.H, *system.L, *system.losses))
    drives = [matrix(term, system.size) for own_terms in terms for term in own_terms]
    rotating = [op / size for op in (*jumps, *drives[:_MOST_DRIVES]) if (size := _size(op))]
    rotating += [matrix(element, system.size) for row in system.S for element in row]
    extra = 0.0
    if system.superoperator is not None:
        constant = _part(system.superoperator, False)
        extra = np.bincount(constant.column, np.abs(constant.value)).max(initial=0)
    if system.superoperator is not None or len(drives) > _MOST_DRIVES:
        frequency = _spread(H)
    else:
        # The second commutator also sees a drive that is weak beside a large oscillator's levels.
        once = [H @ op - op @ H for op in rotating]
        frequency = max(math.sqrt(_size(H @ op - op @ H)) for op in once)
    return float(sum(size**2 for size in sizes) + frequency + extra)


def _size(operator: Matrix) -> float:
    """The largest singular value, or for a sparse operator a bound on it."""
    if isinstance(operator, np.ndarray):
        return float(np.linalg.norm(operator, 2))
    sizes = abs(operator)
    return math.sqrt((sizes.T @ (sizes @ np.ones(sizes.shape[0]))).max())


def _spread(H: Matrix) -> float:
    """The spread of the energies, or for a sparse operator Gershgorin's bound on it."""
    if isinstance(H, np.ndarray):
        return float(np.ptp(np.linalg.eigvalsh(H)))
    centres = H.diagonal().real
    radii = abs(H) @ np.ones(len(centres)) - np.abs(centres)
    return float((centres + radii).max() - (centres - radii).min())

"""The equations of one run, in order of time. A ladder is attached only while its light lasts."""

import copy
import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._numerics.scan import Mesh, time_resolution
from ..light.ladder import Ladder, Light
from ..resolution import Resolution
from .coupling import Coupling
from .equation import Equation
from .occupancy import Occupancy
from .statistics import Statistics
from .steady import steady_state
from .system import System

# The polynomials that stand for the coefficients may use up this part of a run's target. Since that
# falls from run to run, the comparison of two runs covers their error.
_FIT_SHARE = 1e-4


class Segment(NamedTuple):
    """An interval on which the equation is smooth. It reports the times up to ``last``.

    Steps must respect ``meshes``. Times closer than ``margin`` are one time. The whole equation may
    be constant on it, or only the system's part. A polynomial may stand for a coefficient that it
    matches to the part ``fit``.
    """

    start: float
    end: float
    last: float
    equation: Equation
    meshes: list[Mesh]
    margin: float
    is_constant: bool
    is_system_constant: bool
    fit: float

    def limit(self, t: float) -> float:
        """The longest step from ``t`` that cannot miss a feature of a coefficient."""
        return min([mesh.limit(t) for mesh in self.meshes], default=math.inf)

    def coupled(self, coupling: Coupling) -> "Segment":
        is_constant = coupling.is_constant_on(self.start + self.margin, self.end - self.margin)
        own = coupling.on(self.equation)
        return self._replace(
            equation=Equation(self.equation.system, self.equation.ladders, own),
            is_constant=self.is_constant and is_constant,
        )


class Model:
    """The segments from ``window[0]`` to ``window[1]``. It checks their size at once.

    The steps also resolve ``meshes``: those of whatever the caller weighs the output with.
    A ``settled`` system starts in its steady state under the stationary light. If the run
    ``is_watched``, it leaves in ``occupancy`` how full the system's states have been.
    """

    def __init__(
        self,
        system: System,
        lights: Sequence[Light],
        resolution: Resolution,
        window: tuple[float, float],
        meshes: Sequence[Mesh] = (),
        settled: System | None = None,
        is_watched: bool = False,
    ) -> None:
        self.occupancy = Occupancy(system.size) if is_watched else None
        self.system = system
        self.resolution = resolution
        self.window = window
        self._settled = settled
        self.statistics = Statistics()
        self.bare = Equation(system)
        self._meshes = [*system.meshes, *meshes]
        ladders = self._all_ladders(lights)
        self._edges, self.margin = self._segment_edges(ladders)
        self._attached = self._ladders_by_segment(ladders)
        sizes = [math.prod(ladder.size for ladder in group) for group in self._attached.values()]
        resolution.admit(max(sizes, default=1))
        # That of its largest equation.
        self.dimension = system.size * max(sizes, default=1)

        # The weight of the light that every run loses alike.
        self.shared_error = sum(ladder.shared_error for ladder in ladders)
        self.n_max = max((ladder.n_max for ladder in ladders), default=0)

    def _all_ladders(self, lights: Sequence[Light]) -> list[Ladder]:
        """In the order in which they are attached, which is that of the tensor factors."""
        start, end = self.window
        is_whole = self.resolution.whole
        if not is_whole:
            during = [
                light for light in lights if light.support[0] <= end and light.support[1] > start
            ]
            lights = sorted(during, key=lambda light: light.support[0])
        if self._settled is not None:
            # The steady state holds the stationary light from the start.
            lights = sorted(lights, key=lambda light: not light.is_stationary)
        ladders = []
        for light in lights:
            ladders += self._ladders(light, start if is_whole else max(light.support[0], start))
        return ladders

    def _segment_edges(self, ladders: Sequence[Ladder]) -> tuple[list[float], float]:
        """The times at which segments start, then infinity; and how close two times are one."""
        meshes = [*self._meshes, *(mesh for ladder in ladders for mesh in ladder.meshes)]
        times = {t for mesh in meshes for t in mesh.breakpoints}
        times |= {t for ladder in ladders for t in (ladder.start, ladder.end) if math.isfinite(t)}
        # The pulses of a train abut, and a scan finds a jump, only up to rounding.
        scanned = [t for mesh in self._meshes for t in (mesh.edges[0], mesh.edges[-1])]
        margin = time_resolution(*times, *scanned)
        edges = [self.window[0]]
        for t in sorted(times):
            if t - edges[-1] > margin:
                edges.append(t)
        return [*edges, math.inf], margin

    def _ladders_by_segment(self, ladders: Sequence[Ladder]) -> dict[int, list[Ladder]]:
        """For each segment, the ladders that are attached during it, as its tensor factors."""
        attached: dict[int, list[Ladder]] = defaultdict(list)
        for ladder in ladders:
            first, last = (bisect_right(self._edges, t) - 1 for t in (ladder.start, ladder.end))
            for k in range(max(first, 0), last):
                attached[k].append(ladder)
        # As in `handovers`, light that comes back after a pause goes behind all that has stayed.
        for k in sorted(attached):
            places = {ladder.light: i for i, ladder in enumerate(attached.get(k - 1, []))}
            attached[k].sort(key=lambda ladder: places.get(ladder.light, math.inf))  # noqa: B023
        return attached

    @cached_property
    def steady(self) -> tuple[Equation, np.ndarray] | None:
        """The first state of a settled system with its stationary light, and their equation.

        Whatever follows the settled system in ``system`` starts in its lowest level.
        """
        if (settled := self._settled) is None:
            return None
        ladders = [ladder for ladder in self._attached[0] if ladder.light.is_stationary]
        equation = Equation(settled, ladders)
        state, error = steady_state(equation, self.window[0], self.resolution)
        self.statistics.bounds.append(error)
        states = state.reshape(settled.size, 1, equation.ladder_size, settled.size, 1, -1)
        after = (0, self.system.size // settled.size - 1)
        states = np.pad(states, [(0, 0), after, (0, 0), (0, 0), after, (0, 0)])
        equation = Equation(self.system, ladders)
        return equation, states.reshape(equation.dimension, -1)

    @property
    def groups(self) -> list[list[Ladder]]:
        """The ladders that are attached together, in order of time."""
        return [group for _, group in sorted(self._attached.items())]

    def replaced(self, ladders: Mapping[Ladder, Ladder]) -> "Model":
        """With other ladders in the place of some."""
        model = copy.copy(self)
        groups = self._attached.items()
        model._attached = defaultdict(list, {k: [ladders.get(x, x) for x in g] for k, g in groups})
        return model

    def rerouted(self, system: System) -> "Model":
        """With a system that has the same master equation, but other outputs."""
        model = copy.copy(self)
        model.system = system
        model.bare = Equation(system)
        return model

    def first_states(self, rhos: np.ndarray, equation: Equation) -> np.ndarray:
        """The system's matrices with the light of the first ``equation``, as a batch."""
        if self.steady is None:
            return carry(rhos.swapaxes(0, 1), self.bare, equation, self.window[0])
        settled, steady = self.steady
        states = steady[:, None] * rhos.trace(axis1=1, axis2=2)[:, None]
        return carry(states, settled, equation, self.window[0])

    def carried(self, states: np.ndarray, old: Segment, new: Segment) -> np.ndarray:
        """A batch at the end of one segment, on the ladders of the next."""
        if new.equation is old.equation:
            return states
        return carry(states, old.equation, new.equation, new.start)

    def segments(self) -> Iterator[Segment]:
        """The last one never ends."""
        equation = self.bare
        margin = self.margin
        fit = _FIT_SHARE * self.resolution.target * self.resolution.floor
        for k, (start, end) in enumerate(zip(self._edges, self._edges[1:], strict=False)):
            ladders = tuple(self._attached[k])
            if ladders != equation.ladders:
                equation = Equation(self.system, ladders) if ladders else self.bare
            # A packet is on at both its ends, so an edge is reported by the side that has light.
            now, then = ({ladder.light for ladder in self._attached[i]} for i in (k, k + 1))
            is_later = now != then if self.resolution.reports_after_light else now < then
            last = end + (-margin if is_later else margin)
            meshes = [*self._meshes, *(mesh for ladder in ladders for mesh in ladder.meshes)]
            inside = start + margin, end - margin
            is_system_constant = self.system.is_constant_on(*inside)
            is_constant = is_system_constant and all(x.is_constant_on(*inside) for x in ladders)
            yield Segment(
                start, end, last, equation, meshes, margin, is_constant, is_system_constant, fit
            )

    def _ladders(self, light: Light, start: float) -> list[Ladder]:
        key = (light, start, self.resolution.key(light))
        return self.system.cache.get(key, lambda: light.ladders(self.resolution, start))


def handovers(
    old: Equation, new: Equation
) -> Iterator[tuple[int, int, Ladder | None, Ladder | None]]:
    """Each change of ladder: the sizes of the factors before and after it, the old and the new.

    The old ladders are dropped or resized in turn, and then the new ones are attached at the end.
    """
    successors = {ladder.light: ladder for ladder in new.ladders}
    before = old.system.size
    after = old.ladder_size
    for ladder in old.ladders:
        after //= ladder.size
        successor = successors.pop(ladder.light, None)
        if successor is not ladder:
            yield before, after, ladder, successor
        before *= successor.size if successor else 1
    for ladder in successors.values():
        yield before, 1, None, ladder
        before *= ladder.size


def carry(states: np.ndarray, old: Equation, new: Equation, t: float) -> np.ndarray:
    """A batch of matrices on the ladders of ``old``, on those of ``new``."""
    for before, after, leaving, coming in handovers(old, new):
        size = leaving.size if leaving else 1
        # The ladder's two indices go last.
        tensor = states.reshape(before, size, after, states.shape[1], before, size, after)
        tensor = np.moveaxis(tensor, (1, 5), (-2, -1))
        if leaving is None:
            assert coming is not None
            tensor = tensor * _first_state(coming, t)
        elif coming is None:
            weight = np.eye(size) if leaving.weight is None else leaving.weight
            tensor = np.einsum("...mn,nm->...", tensor, weight)[..., None, None]
        else:
            change = coming.inherit(leaving)
            whole = np.einsum("...mm->...", tensor)
            tensor = change @ tensor @ change.conj().T
            # What falls off the ladder goes to its top, so the system's state does not jump.
            if not coming.remaining_overlaps:
                tensor[..., -1, -1] += whole - np.einsum("...mm->...", tensor)
        dimension = before * tensor.shape[-1] * after
        states = np.moveaxis(tensor, (-2, -1), (1, 5)).reshape(dimension, -1, dimension)
    return states


def carry_back(costates: np.ndarray, old: Equation, new: Equation, t: float) -> np.ndarray:
    """The transpose of :func:`carry`: it takes observables from ``new`` to ``old``."""
    for before, after, leaving, coming in reversed(list(handovers(old, new))):
        size = coming.size if coming else 1
        tensor = costates.reshape(before, size, after, costates.shape[1], before, size, after)
        tensor = np.moveaxis(tensor, (1, 5), (-2, -1))
        if leaving is None:
            assert coming is not None
            tensor = np.einsum("...mn,nm->...", tensor, _first_state(coming, t))[..., None, None]
        elif coming is None:
            tensor = tensor * leaving.weight_at(t)
        else:
            change = coming.inherit(leaving)
            fallen_off = np.eye(leaving.size) - change.conj().T @ change
            tensor = change.conj().T @ tensor @ change + tensor[..., -1:, -1:] * fallen_off
        dimension = before * tensor.shape[-1] * after
        costates = np.moveaxis(tensor, (-2, -1), (1, 5)).reshape(dimension, -1, dimension)
    return costates


def _first_state(ladder: Ladder, t: float) -> np.ndarray:
    state = ladder.initial(t)
    if state.shape != (ladder.size, ladder.size):
        found = f"its shape is {state.shape}"
        raise ValueError(
            f"The first state of a ladder must have {ladder.size} levels, but {found}."
        )
    return state

"""Chooses the step of a parameter for finite differences, whatever its units.

The step is the one that changes the problem by a small *angle*. For the system that can be read
from its operators: ∫ |δH| dt, the root of ∫ |δL|² dt, δS and δρ₀. What a change of the light does
is known only by solving, so there a response of the caller's stands in for the angle.
"""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple

import numpy as np
from qutip import Qobj

from .. import _checks
from .._numerics.entries import Entries
from .._numerics.scan import Mesh
from .._saved import Saved
from ..solvers.problem import Problem
from .family import OUT_OF_RANGE, Family

# A difference of fourth order over this angle errs by about 1e-6, and loses only a digit or two.
ANGLE = 0.05
# The second difference may be this part of the first, as for √θ at a step of 4% of θ.
_BEND = 0.02
# The first trial is this part of the parameter, or of the smallest unit that it could have.
_FIRST_STEP = 1e-6
# The most that one trial may grow. A change of the operators is nearly linear and costs nothing,
# while far too much light could take very long.
_OPERATOR_GROWTH = 1e4
_LIGHT_GROWTH = 30.0
# A parameter that has shown no effect after growing by this factor has none.
_WIDEST_RANGE = 1e32
_MOST_TRIALS = 40
# After a value that `setup` refuses, or at which the change is no longer linear, the steps stay
# within this part of the way to it.
_CLEARANCE = 1 / 16
# Functions of time are compared on this many even intervals, cut at every jump that moves.
_SAMPLES = 17
# The intervals on which functions are compared also end at up to this many edges of their panels.
_MOST_EDGES = 48
# A parameter below this is zero, since the square of its step would be lost to floating point.
_NEARLY_ZERO = 1e-60

# What a problem gives, as numbers that change by about the angle.
Response = Callable[[Problem], np.ndarray]


class _Change(NamedTuple):
    """The ``size`` of a change over one step, and its second difference, the ``bend``."""

    size: float
    bend: float = 0.0


class StepFinder:
    """For the problems of a ``family`` near ``values``, within the ``limits`` of each parameter."""

    def __init__(
        self, family: Family, values: np.ndarray, centre: Problem, limits: np.ndarray | None = None
    ) -> None:
        self._family = family
        self._values = values
        self._centre = centre
        self._limits = np.tile([-np.inf, np.inf], (len(values), 1)) if limits is None else limits
        self._duration = centre.end - centre.start

    def step(self, index: int, response: Response | None) -> float:
        """Of one parameter. Without a ``response`` the light must not depend on it."""
        # The trials may go far from the user's values, and what they would warn of is not theirs.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            by_operators = self._search(index, self._of_operators, _OPERATOR_GROWTH, math.inf)
            step = by_operators or self._first_step(index)
            neighbours = self._neighbours(index, step)
            if neighbours is None or all(map(self._has_same_light, neighbours)):
                return step
            if response is None:
                name = self._family.names[index]
                raise ValueError(
                    f"The light in the `pulse` of `setup` depends on {name!r}, "
                    'which the kinds "joint" and "light" do not allow. Use another `kind`.'
                )
            longest = by_operators or math.inf
            return self._search(index, self._of_light(response), _LIGHT_GROWTH, longest) or step

    def _first_step(self, index: int) -> float:
        """A parameter that is zero could be a time, a rate or a number."""
        size = abs(float(self._values[index]))
        unit = min(self._duration, 1 / self._duration)
        return _FIRST_STEP * (size if size > _NEARLY_ZERO else unit)

    def _search(
        self,
        index: int,
        change_of: Callable[[Sequence[Problem]], _Change | None],
        growth: float,
        longest: float,
    ) -> float | None:
        """The step that gives the angle; None if no step changes anything.

        It grows from a tiny one, and stops early where the change is no longer linear.
        """
        step = min(self._first_step(index), longest)
        low, high = self._limits[index]
        longest = min(longest, (high - low) / 4, _WIDEST_RANGE * step)
        found = None
        has_effect = False
        # The change per step at the last trial, and whether two trials in a row have agreed on it.
        # Until they have, a change may be only noise.
        slope = 0.0
        is_linear = False
        for _ in range(_MOST_TRIALS):
            problems = self._neighbours(index, step)
            change = None if problems is None else change_of(problems)
            agrees = change is not None and slope / 2 < change.size / step < 2 * slope
            if change is None or (is_linear and not agrees):
                step = longest = _CLEARANCE * step
                continue
            found = step
            has_effect = has_effect or change.size > 0
            slope = change.size / step
            is_linear = agrees
            if is_linear and change.bend > _BEND * change.size:
                longest = step * _BEND * change.size / change.bend
            wanted = min(ANGLE / slope if slope else math.inf, growth * step, longest)
            if 0.5 < wanted / step < 2:
                found = min(step, wanted)
                break
            step = wanted
        if found is None:
            name = self._family.names[index]
            requirement = f"work on both sides of {name} = {self._values[index]:g}"
            raise ValueError(_checks.must("setup", requirement, "it fails however close"))
        return found if has_effect else None

    def _neighbours(self, index: int, step: float) -> list[Problem] | None:
        """Three problems a step apart, around the centre unless a limit is too near."""
        low, high = self._limits[index] - self._values[index]
        lowest_multiple = 0 if -step < low else -2 if step > high else -1
        problems = []
        for multiple in range(lowest_multiple, lowest_multiple + 3):
            values = self._values.copy()
            values[index] += multiple * step
            problem = self._family.if_allowed(values) if multiple else self._centre
            if problem is None:
                return None
            problems.append(problem)
        return problems

    def _of_operators(self, problems: Sequence[Problem]) -> _Change:
        before, after = (self._angle(*pair) for pair in pairwise(problems))
        return _Change(max(before, after), abs(after - before))

    def _angle(self, first: Problem, second: Problem) -> float:
        """By which the operators and the first states of two problems differ."""
        constants = zip(_constants(first), _constants(second), strict=True)
        angles = [Entries.combined([1, -1], pair).largest() for pair in constants]
        # A `setup` may leave out a collapse operator whose rate is zero.
        for pair in zip_longest(first.whole_system.operators, second.whole_system.operators):
            given = [operator for operator in pair if operator is not None]
            edges = self._edges([mesh for operator in given for mesh in operator.meshes])
            if not any(operator.count for operator in given):
                edges = edges[[0, -1]]
            gaps = []
            for t in ((edges[1:] + edges[:-1]) / 2).tolist():
                values = [x.entries.at([1, *x.coefficients(t)]) for x in given]
                gaps.append(Entries.combined([1, -1][: len(given)], values).largest())
            power = 1 if given[0].name == "H" or given[0].template.issuper else 2
            angles.append(float(np.diff(edges) @ np.power(gaps, power)) ** (1 / power))
        return max(angles)

    def _edges(self, meshes: Sequence[Mesh]) -> np.ndarray:
        """Intervals that show what some functions of time do, and how they differ."""
        start, end = self._centre.window
        jumps = [set(mesh.breakpoints) for mesh in meshes] or [set()]
        moved = set.union(*jumps) - set.intersection(*jumps)
        panels = np.unique([t for mesh in meshes for t in mesh.edges])
        some = panels[:: 1 + len(panels) // _MOST_EDGES]
        return np.unique(
            np.clip([*np.linspace(start, end, _SAMPLES + 1), *some, *moved], start, end)
        )

    def _of_light(self, response: Response) -> Callable[[Sequence[Problem]], _Change | None]:
        central = response(self._centre)

        def change_of(problems: Sequence[Problem]) -> _Change | None:
            # Light that is much faster or slower is far away, even if the response cannot tell.
            scales = [min([x.time_scale for x in p.given], default=math.inf) for p in problems]
            if max(scales) > 2 * min(scales):
                return None
            try:
                found = [central if own is self._centre else response(own) for own in problems]
            except OUT_OF_RANGE:
                return None
            size = float(np.abs(np.diff(found, axis=0)).max())
            bend = float(np.abs(np.diff(found, 2, axis=0)).max())
            # If the bend is the whole change, a symmetry has taken the slope away.
            return _Change(size, bend if bend < size else 0.0) if math.isfinite(size) else None

        return change_of

    def _has_same_light(self, problem: Problem) -> bool:
        both = self._centre, problem
        # A brief pump or drive of a source shows in the times at which the light is bright.
        bright = [t for p in both for x in p.pulses for t in x.bright_times(*p.window)]
        edges = self._edges([])
        times = [*((edges[1:] + edges[:-1]) / 2).tolist(), *bright]
        own, other = (
            list(_numbers([p.given, p.system.noise and p.system.noise.photons], times))
            for p in both
        )
        return len(own) == len(other) and all(map(np.array_equal, own, other))


def _constants(problem: Problem) -> Iterator[Entries]:
    """The elements of S, and the first state, on the user's space."""
    for row in problem.whole_system.S:
        yield from row
    if problem.given_state is not None:
        occupied, matrix = problem.given_state
        row, column = (places.ravel() for places in np.meshgrid(occupied, occupied))
        yield Entries(row, column, matrix.ravel(), 0 * row)


def _numbers(value: Any, times: Sequence[float]) -> Iterator[Any]:
    """All that defines some light. A function of time is known by its values."""
    if isinstance(value, Qobj):
        yield value.full()
    elif value is None or isinstance(value, numbers.Number | str | np.ndarray):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from _numbers(part, times)
    elif isinstance(value, Saved) and (value._saved_as or dataclasses.is_dataclass(value)):
        yield from _numbers(value._fields(), times)
    elif callable(value):
        yield from _numbers([value(t) for t in times], times)
    else:
        yield from _numbers(getattr(value, "__dict__", repr(value)), times)

"""Chooses the step of a parameter for finite differences, whatever its units.

The step is the one that changes the problem by a small *angle*. For the system that can be read
from its operators: δH T, δL √T, δS and δρ₀, over the time T of the run. What a change of the light
does is known only by solving, so there a response of the caller's stands in for the angle.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from qutip import Qobj

from .. import _checks
from .._numerics.entries import Entries
from .._saved import Saved
from ..solvers.problem import Problem
from .family import OUT_OF_RANGE, Family

# A difference of fourth order over this angle errs by about 1e-6, and loses only a digit or two.
ANGLE = 0.05
# The second difference may be this part of the first, as for √θ at a step of 4% of θ.
_BEND = 0.02
# A bend that this many shorter steps have not removed is that of a root at zero, and stays.
_MOST_BENDS = 3
# The first trial is this part of the parameter, or of the smallest unit that it could have.
_FIRST_STEP = 1e-6
# The most that one trial may grow. A change of the operators is nearly linear and costs nothing,
# while far too much light could take very long.
_OPERATOR_GROWTH = 1e4
_LIGHT_GROWTH = 30.0
# A parameter that has shown no effect after growing by this factor has none.
_WIDEST_RANGE = 1e32
_MOST_TRIALS = 40
# After a value that `setup` refuses, the steps stay this part of the way to it.
_CLEARANCE = 1 / 16
# Functions of time are compared at this many times, besides those at which they peak.
_SAMPLES = 17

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
        times = np.linspace(centre.start, centre.end, 2 * _SAMPLES + 1)[1::2].tolist()
        peaks = [t for operator in centre.system.operators for t in operator.telling_times()]
        self._times = [*times, *peaks]

    def step(self, index: int, response: Response | None) -> float:
        """Of one parameter. Without a ``response`` the light must not depend on it."""
        step = self._search(index, self._of_operators, _OPERATOR_GROWTH, math.inf)
        if step is None and response is None:
            step = self._first(index)
        # A trial far shorter than the operators' step could lose a change of the light to rounding.
        probe = step or self._first(index)
        neighbours = self._neighbours(index, probe)
        if neighbours is not None and not all(map(self._has_same_light, neighbours)):
            if response is None:
                name = self._family.names[index]
                raise ValueError(
                    f"The light in the `pulse` of `setup` depends on {name!r}, which the kinds "
                    '"joint" and "light" do not allow. Use another `kind`.'
                )
            step = self._search(index, self._of_light(response), _LIGHT_GROWTH, step or math.inf)
        return step or probe

    def _first(self, index: int) -> float:
        """A parameter that is zero could be a time, a rate or a number."""
        unit = min(self._duration, 1 / self._duration)
        return _FIRST_STEP * (abs(float(self._values[index])) or unit)

    def _search(
        self,
        index: int,
        change_of: Callable[[Sequence[Problem]], _Change | None],
        growth: float,
        longest: float,
    ) -> float | None:
        """The step that gives the angle; None if no step changes anything."""
        first = step = min(self._first(index), longest)
        low, high = self._limits[index]
        longest = min(longest, (high - low) / 4, _WIDEST_RANGE * first)
        has_effect = False
        found = None
        bends = 0
        for _ in range(_MOST_TRIALS):
            problems = self._neighbours(index, step)
            change = None if problems is None else change_of(problems)
            if change is None:
                step = longest = _CLEARANCE * step
                continue
            found = step
            has_effect = has_effect or change.size > 0
            factor = ANGLE / change.size if change.size else growth
            # A bend at the level of rounding shows only while the change is still tiny.
            if factor < growth and change.bend > _BEND * change.size and bends < _MOST_BENDS:
                bends += 1
                longest = step * _BEND * change.size / change.bend / 1.5
            wanted = min(step * min(factor, growth), longest)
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
        first = 0 if -step < low else -2 if step > high else -1
        problems = []
        for count in range(first, first + 3):
            values = self._values.copy()
            values[index] += count * step
            problem = self._family.if_allowed(values) if count else self._centre
            if problem is None:
                return None
            problems.append(problem)
        return problems

    def _of_operators(self, problems: Sequence[Problem]) -> _Change:
        parts = [list(self._angles(problem)) for problem in problems]
        # A `setup` may leave out a collapse operator whose rate is zero.
        if len(set(map(len, parts))) > 1:
            parts = [[Entries.join(own)] for own in parts]
        size = bend = 0.0
        for three in zip(*parts, strict=True):
            before, after = (Entries.combined(w, three) for w in ([-1, 1, 0], [0, -1, 1]))
            size = max(size, before.largest(), after.largest())
            bend = max(bend, Entries.combined([-1, 1], [before, after]).largest())
        return _Change(size, bend)

    def _angles(self, problem: Problem) -> Iterator[Entries]:
        """Each operator at each sampled time, in units in which it is an angle."""
        system = problem.whole_system
        for k, operator in enumerate(system.operators):
            is_rate = not k or operator.template.issuper
            entries = operator.entries.scaled(self._duration ** (1 if is_rate else 0.5))
            samples = [entries.at([1, *operator.coefficients(t)]) for t in self._times]
            # The times lie side by side, so that any operator has the same place in this list.
            yield Entries.join(x._replace(term=x.term + n) for n, x in enumerate(samples))
        for row in system.S:
            yield from row
        if problem.given_state is not None:
            occupied, matrix = problem.given_state
            row, column = (places.ravel() for places in np.meshgrid(occupied, occupied))
            yield Entries(row, column, matrix.ravel(), 0 * row)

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
            return _Change(size) if math.isfinite(size) else None

        return change_of

    def _has_same_light(self, problem: Problem) -> bool:
        own, other = (
            list(_numbers([p.given, p.system.noise and p.system.noise.photons], self._times))
            for p in (self._centre, problem)
        )
        return len(own) == len(other) and all(map(np.array_equal, own, other))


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

"""The targets of the first two runs, where the error of a state lies above its target.

The cutoffs of the light aim at the population that they leave out, and for an atom the error lies
below that. A cavity keeps the photons long enough to be entangled with the source's top levels, so
its error lies between that population and its root. With an atom's targets the second run would
miss ``tol``, and a third would cost more than both. The same holds for a run without any cutoff,
whose error is all that of its steps.

So the first run is finer. Under strong light that is not enough, and a *scout*, a rough run ahead
of the first, shows how fine the second must be. The scout only guides that choice: the error is
still measured by comparing the two later runs.
"""

import math
from dataclasses import replace
from typing import TypeVar

from ..errors import (
    ImpossibleRecordError,
    NoSteadyStateError,
    SizeLimitError,
    UndampedError,
    UnphysicalStateError,
)
from ..model.model import Model
from ..resolution import Resolution
from .problem import Problem
from .run import Run

# The first two targets, in units of `tol`. The second run then meets `tol` if the error of the
# first is up to 1.4 times its target, as it mostly is for cavities up to 6 dB.
CLOSER_TARGETS = (5.0, 0.08)
# What can befall a rough run, or one on more levels, although the user's question has an answer.
ROUGH_RUN_FAILURES = (
    SizeLimitError,
    UnphysicalStateError,
    NoSteadyStateError,
    ImpossibleRecordError,
    UndampedError,
)

# A system with more levels than this may hold several photons.
_ATOM_LEVELS = 4
# Below this dimension a run costs mostly its set-up, so a scout is as dear as a third run.
_SCOUTED_DIMENSION = 200
# The first run must have this many levels more than the scout, or their difference shows no trend.
_SCOUTED_LEVELS = 4
# The scout's target is this many times the first run's, but at most the second number.
_ROUGHER = 600
_ROUGHEST_TARGET = 1e-2
# For Kerr cavities and for a qubit in a cavity at 10 dB, the error falls as the power 0.66 to 0.73
# of the target.
_POWER = 0.65
# The part of `tol` that the second run aims at. The rest is for errors that are only bounded.
_SHARE = 0.9
# The second target is at least this part of the first, whatever the scout says.
_LEAST_RATIO = 1e-6

T = TypeVar("T")


def is_atom_under_cutoff(problem: Problem) -> bool:
    """Whether it is an atom under light that needs a cutoff."""
    return _has_cutoff(problem) and problem.system.size <= _ATOM_LEVELS


def may_store_light(problem: Problem) -> bool:
    return _has_cutoff(problem) and problem.system.size > _ATOM_LEVELS


def _has_cutoff(problem: Problem) -> bool:
    return any(x.most_photons == math.inf and not x.is_classical for x in problem.pulses)


def scout_pays(scout: Model, first: Model, second: Model) -> bool:
    return second.dimension >= _SCOUTED_DIMENSION and first.n_max >= scout.n_max + _SCOUTED_LEVELS


def scouting(first: Resolution) -> Resolution:
    """The resolution of the scout, from that of the ``first`` run."""
    return replace(first, targets=(min(_ROUGHER * first.target, _ROUGHEST_TARGET),))


def calibrated(second: Resolution, scout: Run[T], first: Run[T], tol: float) -> Resolution:
    """The ``second`` run's resolution, with a lower target if the scout has missed its own."""
    rough = scout.model.resolution.target
    coarse, fine = second.targets
    rough_error = first.distance(scout, tol)
    if rough_error <= rough:
        return second
    expected = rough_error * (coarse / rough) ** _POWER
    # That is the first run's error. The loop will credit the second with it times the root of their
    # targets' ratio, so this ratio makes the reported error what it should be.
    ratio = max((_SHARE * tol / expected) ** 2, _LEAST_RATIO)
    return replace(second, targets=(coarse, min(fine, ratio * coarse)))

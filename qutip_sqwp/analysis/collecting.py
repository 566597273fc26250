"""What the analyses share that collect the outgoing light over a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks, defaults
from ..errors import LostLightWarning, warn
from ..light.packet import Packet
from ..model.reach import reachable
from ..model.system import System
from ..solvers.problem import Problem


def collecting_problem(setup: Callable[[np.ndarray], Problem], rho0: Any, tlist: Any) -> Problem:
    """The problem that ``setup`` makes, if its light is collected during ``tlist``."""
    times = _checks.times("tlist", tlist)
    if times[-1] == times[0]:
        raise ValueError(_checks.must("tlist", "span an interval", f"it holds only {times[0]:g}"))
    problem = setup(times).starting(rho0, times)
    if not problem.system.keeps_hermitian:
        found = "a superoperator there or in `c_ops` does not, so the light has no state"
        raise ValueError(_checks.must("H", "keep a state Hermitian", found))
    return problem


def check_mode(problem: Problem, mode: Any) -> None:
    if not isinstance(mode, Packet):
        raise _checks.wrong_type("mode", "a Packet", mode)
    outside = 1 - mode.remaining(problem.start) + mode.remaining(problem.end)
    if outside > defaults.LOST_LIGHT:
        start, end = mode.support
        warn(
            f"{outside:.2%} of `mode`, which lasts from {start:g} to {end:g}, lies outside `tlist` "
            "and counts as vacuum.",
            LostLightWarning,
        )


def reached(problem: Problem, system: System, levels: int = 1) -> System:
    """The problem's system with ``levels`` empty ones after it, on the states that it can reach."""
    if problem.is_settled or system.superoperator is not None:
        return system
    first = np.zeros(system.size, bool)
    first[::levels] = problem.rho0.any(axis=0)
    photons = sum(light.total_photons for light in problem.pulses)
    kept = reachable(system, first, photons)
    small = system.restricted(kept)
    if small is not system:
        small.kept = system.kept[kept]
    return small


def first_state(problem: Problem, places: np.ndarray, empty: Any = True) -> np.ndarray:
    """On states that hold the problem's state at ``places``, and where ``empty``, nothing else."""
    return problem.rho0[np.ix_(places, places)] * np.outer(empty, empty)

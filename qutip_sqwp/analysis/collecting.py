"""What the analyses share that collect the outgoing light over a time."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from ..errors import LostLightWarning, warn
from ..light.packet import Packet
from ..model.reach import reachable
from ..model.system import System
from ..solvers.arguments import Arguments
from ..solvers.natural_size import NaturalSize, of_field
from ..solvers.options import ANALYSIS
from ..solvers.problem import Problem
from ..solvers.setup import Setup


def collecting_problem(
    arguments: Arguments,
    rho0: Qobj | None,
    tlist: ArrayLike,
    normalised: bool = True,
    purpose: str = "the state of the light",
) -> Problem:
    """The problem of a call whose light is collected during ``tlist``.

    Unless the light's state must be ``normalised``, a superoperator may lose a part of the trace.
    """
    times = spanning_times(tlist)
    setup = Setup.checked(arguments, known=ANALYSIS, tlist=times)
    problem = Problem.starting(setup, rho0, times)
    problem.require_true_states(purpose, normalised)
    return problem


def spanning_times(tlist: ArrayLike) -> np.ndarray:
    times = _checks.times("tlist", tlist)
    if times[-1] == times[0]:
        raise ValueError(_checks.must("tlist", "span an interval", f"it holds only {times[0]:g}"))
    return times


def check_mode(problem: Problem, mode: Any) -> None:
    if not isinstance(mode, Packet):
        raise _checks.wrong_type("mode", "a Packet", mode)
    outside = mode.outside(*problem.window)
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
    return system.restricted(reachable(system, first, photons))


def first_state(problem: Problem, places: np.ndarray, empty: Any = True) -> np.ndarray:
    """On states that hold the problem's state at ``places``, and where ``empty``, nothing else."""
    return problem.rho0[np.ix_(places, places)] * np.outer(empty, empty)


def collected_terms(problem: Problem, channel: int, power: int = 1) -> NaturalSize:
    """The natural size of the number of photons that leave a channel, to a ``power``."""
    # Rounding can feed one click at any time of the window. Any further one would follow it soon.
    field = of_field(channel)
    duration = min(problem.end - problem.start, 1 / problem.rate)
    return NaturalSize(problem, [field] * (2 * power), duration ** (power - 1), collected=2)

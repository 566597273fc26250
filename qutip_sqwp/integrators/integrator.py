"""What a solver knows of an integrator."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import defaults
from .._scan import Mesh
from ..model.counters import Counters
from ..model.equation import Equation
from ..model.model import Segment
from ..resolution import Resolution

# Makes the `Kernel` of a batch whose members are coupled, from the arguments of any other kernel.
Coupling = Callable[[Equation, Resolution, "Demand", int], Any]


@dataclass
class Demand:
    """What the caller needs of one evolution, and what one integrator leaves for the next."""

    # The last time that it will reach.
    end: float
    # Whether the batch is one Hermitian matrix.
    hermitian: bool = False
    # The states must be accurate at these sorted times, or ``everywhere``.
    wanted: np.ndarray = field(default_factory=lambda: np.zeros(0))
    everywhere: bool = False
    # Whether only the system's state is asked for inside a step.
    reduced: bool = False
    # If there are any, the members are the states after each number of clicks.
    counters: Counters = ()
    coupling: Coupling | None = None

    # The size to try next; the start and size of each step so far; and a coarser run's, shortened.
    size: float | None = None
    steps: list[tuple[float, float]] = field(default_factory=list)
    shorter: Mesh = field(default_factory=lambda: Mesh([], []))
    # Whether implicit steps should pay, the size of the next, and how many explicit steps there
    # must have been before they are tried again.
    is_stiff: bool = False
    long_size: float | None = None
    # The size and the cost of the explicit step that they took over from.
    pace: tuple[float, float] | None = None
    next_trial: float = defaults.FIRST_TRIAL
    # The length of the whole evolution, over which an allowance is spread.
    span: float = math.inf

    # The errors of all steps so far, each in units of what it was allowed.
    spent: float = 0.0

    @property
    def allowance(self) -> float:
        """The error of the next step, in targets. It falls so that their sum is bounded.

        Otherwise many steps could wear a small, fast oscillation away, and in all runs alike.
        """
        return defaults.STEP_ERROR * max(self.spent / defaults.FREE_STEPS, 1) ** -1.3

    @property
    def is_plain(self) -> bool:
        """Whether each member obeys the master equation alone."""
        return not (self.counters or self.coupling)

    def is_linear(self, segment: Segment) -> bool:
        """Whether one superoperator gives the change of the batch, and that of its adjoint."""
        system = segment.equation.system
        usable = self.next_trial < math.inf and system.keeps_hermitian
        return usable and not (self.coupling or system.feedback)

    def give_up_implicit(self, wasted_steps: float) -> None:
        """The trial has cost as much as so many explicit steps; infinity forbids another.

        A fast transient may have died out soon, so the next trial comes as soon as the trials cost
        only a small part of the whole.
        """
        self.is_stiff = False
        self.long_size = None
        taken = len(self.steps)
        self.next_trial = taken + max(taken / 4, 4 * wasted_steps)


class Integrator:
    """Takes ``states`` across ``window``, inside one segment. This base serves an empty window.

    It is also its own latest step, from ``start`` to ``end``, which reports times up to ``last``.
    """

    name = ""
    # Whether a polynomial can follow the states through a step.
    is_smooth = False
    # Whether it may take up a segment again after it has handed it over.
    may_resume = True

    def __init__(
        self,
        segment: Segment,
        resolution: Resolution,
        demand: Demand,
        states: np.ndarray,
        window: tuple[float, float],
    ) -> None:
        self.segment, self.equation = segment, segment.equation
        self.resolution, self.demand, self.states = resolution, demand, states
        self.start, self.end = window
        self.last = self.end

    @staticmethod
    def serves(segment: Segment, resolution: Resolution, demand: Demand) -> bool:
        return True

    def steps(self) -> Iterator[None]:
        """Pauses after each step. It may stop early, or take none, and so hand over."""
        yield

    def tolerances(self, entries: int, is_rare: bool = False) -> tuple[float, float]:
        """Absolute and relative. They bound a mean square; the trace distance goes with its sum.

        An error that ``is_rare`` cannot add up, so it is allowed as much as the first steps were.
        """
        allowance = defaults.STEP_ERROR if is_rare else self.demand.allowance
        tolerance = self.resolution.target * allowance / math.sqrt(entries)
        chosen = self.resolution.options
        return chosen.get("atol", max(tolerance, 1e-16)), max(chosen.get("rtol", tolerance), 3e-14)

    def limit(self, t: float) -> float:
        """The longest step that cannot miss a feature of a coefficient."""
        return min((mesh.limit(t) for mesh in self.segment.meshes), default=math.inf)

    def at(self, t: float) -> np.ndarray:
        """The states at a time in the latest step. The times asked for never go back."""
        return self.states

    def system_states(self, times: np.ndarray) -> np.ndarray:
        """Of shape (times, members, system, system)."""
        return np.array([self.equation.system_states(self.at(t)) for t in times.tolist()])

    def sampled_system_states(self) -> np.ndarray:
        """At enough times of the latest step to show how full each state has been."""
        return self.system_states(np.array([self.end]))

    def _margin(self) -> float:
        """How far inside the window a coefficient is read, to be on this side of a jump."""
        return min(2 * self.segment.margin, (self.end - self.start) / 2)

"""The base of all adaptive integrators."""

import math
from collections.abc import Iterator

import numpy as np

from ..model.model import Segment
from ..model.timeline import Timeline
from ..resolution import Resolution
from .controller import STEP_ERROR, StepController
from .request import Request

# Below these the tolerances would only chase rounding errors.
_LEAST_ATOL = 1e-16
_LEAST_RTOL = 3e-14


class Integrator:
    """Takes ``states`` across ``window``, inside one segment. This base serves an empty window.

    A method implements ``can_take``, ``steps`` and ``at``. While ``steps`` pauses, the integrator
    stands for its latest step, from ``start`` to ``end``, which reports the times up to ``last``.
    After the last step only ``at(end)`` is asked for, which gives the states for the next segment.

    A method that adapts its steps should also tell the ``controller`` of each: its start and size
    in ``history``, so that a finer run takes shorter ones, and its error in ``summed_error``.

    Attributes
    ----------
    states
        Those at the start of the window, of shape (dimension, members, dimension).
    should_stop
        Set from outside when another method would be faster.
    """

    # Its name in `options["integrator"]` and in the statistics of a result.
    name = ""
    # Whether a polynomial can follow the states through a step.
    is_smooth = False
    # A polynomial with this many terms then does so exactly.
    terms = 8
    # Whether it may take up a segment again after it has stopped early.
    may_resume = True

    def __init__(
        self,
        segment: Segment,
        resolution: Resolution,
        request: Request,
        controller: StepController,
        states: np.ndarray,
        window: tuple[float, float],
    ) -> None:
        self.segment = segment
        self.equation = segment.equation
        self.resolution = resolution
        self.request = request
        self.controller = controller
        self.states = states
        self.start, self.end = window
        self.last = self.end
        self.should_stop = False

    @staticmethod
    def can_take(segment: Segment, resolution: Resolution, request: Request) -> bool:
        """Whether the method gives the right answer here. Whether it pays is not its concern."""
        return True

    def steps(self) -> Iterator[None]:
        """Pauses after each step. It may stop early, or take none, and so hand over."""
        yield

    def at(self, t: float) -> np.ndarray:
        """The states at a time in the latest step. The times asked for never go back."""
        return self.states

    def at_each(self, times: np.ndarray) -> np.ndarray:
        """As :meth:`at`, with the members at one time after those at another."""
        return np.concatenate([self.at(t) for t in times.tolist()], axis=1)

    def step_cost(self) -> float | None:
        """The cost of one step for one member, if the method's stability limits its steps."""
        return None

    def tolerances(self, entries: int, is_rare: bool = False) -> tuple[float, float]:
        """Absolute and relative. They bound a mean square; the trace distance goes with its sum.

        An error that ``is_rare`` cannot add up, so it is allowed as much as the first steps were.
        """
        allowance = STEP_ERROR if is_rare else self.controller.allowance
        tolerance = self.resolution.target * allowance / math.sqrt(entries)
        chosen = self.resolution.options
        atol = chosen.get("atol", max(tolerance, _LEAST_ATOL))
        rtol = max(chosen.get("rtol", tolerance), _LEAST_RTOL)
        return atol, rtol

    def limit(self, t: float) -> float:
        """The longest step that cannot miss a feature of a coefficient."""
        return self.segment.limit(t)

    def system_states(self, times: np.ndarray) -> np.ndarray:
        """Of shape (times, members, system, system)."""
        return np.array([self.equation.system_states(self.at(t)) for t in times.tolist()])

    def sampled_system_states(self) -> np.ndarray:
        """At enough times of the latest step to show how full each state has been."""
        return self.system_states(np.array([self.end]))

    def timeline(self) -> Timeline:
        """The coefficients during its window."""
        return Timeline(self.segment, self.start, self.end, self._margin(), self.controller.pieces)

    def _margin(self) -> float:
        """How far inside the window a coefficient is read, to be on this side of a jump."""
        return min(2 * self.segment.margin, (self.end - self.start) / 2)


def impassable(t: float) -> ValueError:
    return ValueError(
        f"The integration cannot pass t = {t:g}: `H`, `L` and `c_ops` must be finite there, "
        "and slow enough for floating point, as in a rotating frame."
    )

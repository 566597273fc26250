"""The memory of the steps, which lasts through all the segments and integrators of an evolution."""

import math
from dataclasses import dataclass, field

from .._numerics.scan import Mesh
from ..model.timeline import Pieces

# The error allowed in one step, in units of the run's target.
STEP_ERROR = 0.3
# After errors that add up to this many of those, each step is allowed less.
_FREE_STEPS = 12
# The allowance falls as this power of the errors so far. Their sum then grows with less than the
# root of the number of steps.
_THRIFT = 1.3
# After this many explicit steps it shows whether they are stiff.
_FIRST_TRIAL = 12


@dataclass
class StepController:
    """For an evolution that lasts for the time ``span``.

    Attributes
    ----------
    size
        That of the explicit step to try next.
    history
        The start and the size of each step so far. Infinity sets no limit for a finer run.
    limits
        The sizes that a coarser run took, shortened, so that the two share no error.
    summed_error
        The errors of all steps so far, each in units of what it was allowed.
    bounds
        Gets a bound on each error of the state that no comparison of two runs need show.
    is_stiff
        Whether implicit steps should pay.
    implicit_size
        That of the implicit step to try next.
    explicit_pace
        The size of the explicit step that implicit ones took over from, and its cost over that of a
        step of one full matrix. That ratio also serves the equations of later segments.
    pieces
        The polynomials of the ladders' coefficients, which may serve further segments.
    next_trial
        How many steps there must have been before implicit ones are tried.
    """

    span: float
    size: float | None = None
    history: list[tuple[float, float]] = field(default_factory=list)
    limits: Mesh = field(default_factory=lambda: Mesh([], []))
    summed_error: float = 0.0
    bounds: list[float] = field(default_factory=list)
    is_stiff: bool = False
    implicit_size: float | None = None
    explicit_pace: tuple[float, float] | None = None
    pieces: Pieces = field(default_factory=dict)
    next_trial: float = _FIRST_TRIAL

    @property
    def allowance(self) -> float:
        """The error of the next step, in targets. It falls so that their sum stays small.

        Otherwise many steps could wear a small, fast oscillation away, and in all runs alike.
        """
        return STEP_ERROR * max(self.summed_error / _FREE_STEPS, 1) ** -_THRIFT

    @property
    def may_try_implicit(self) -> bool:
        return self.next_trial < math.inf

    def give_up_implicit(self, wasted_steps: float) -> None:
        """The trial has cost as much as so many explicit steps; infinity forbids another.

        A fast transient may have died out soon, so the next trial comes as soon as explicit
        steps have cost as much as the last.
        """
        self.is_stiff = False
        self.implicit_size = None
        taken = len(self.history)
        self.next_trial = taken + max(taken / 4, wasted_steps)

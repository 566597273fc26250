"""The only choice of integrator: at the start of each segment, and again after each step.

The choices rest on the estimates in :mod:`.costs`, never on a clock, so a call always takes the
same steps.
"""

import math
from collections.abc import Collection

import numpy as np

from .. import defaults
from .._numerics.scan import MOST_PANELS
from ..model.model import Segment
from ..resolution import Resolution
from . import costs
from .capped import Capped
from .controller import StepController
from .exponential import Exponential
from .implicit import Implicit
from .integrator import Integrator
from .low_rank import LowRank, is_closed
from .request import Request
from .runge_kutta import RungeKutta
from .stacked import Stacked
from .stock import Stock
from .taylor import Taylor

# Those that `options["integrator"]` can name.
INTEGRATORS: dict[str, type[Integrator]] = {
    kind.name: kind for kind in (Exponential, Implicit, LowRank, Taylor, RungeKutta)
}

# The exponential of a generator on this many entries costs less than setting any other method up.
_TINY_GENERATOR = 64
# From this many squeezed photons on, or 21 dB, the capped dephasing saves more steps than its dense
# products cost. A system with more levels than the second number undoes too much of it.
_CAPPED_PHOTONS = 30
_CAPPED_SYSTEM = 4
# Without jumps a state keeps its rank, and a factor pays from this dimension on.
_CLOSED_DIMENSION = 16
# A step of Taylor's series turns the fastest mode by about this angle.
_TAYLOR_ANGLE = 12
# Its terms take twice the memory of a Runge-Kutta step, which matters past this many entries.
_SERIES_ENTRIES = 250_000
# Implicit steps take over if this many of them would cost less than the explicit ones.
_IMPLICIT_STEPS = 40
# Past this many entries of the state their factors take gigabytes.
_IMPLICIT_ENTRIES = 25_000
# The factors of a generator that is small enough for its exponential have about this part of all
# their entries.
_SMALL_FILL = 0.2
# To count the fill-in the generator must be written out, which may cost this part of the run.
_WRITING_SHARE = 0.1
# A step that the fastest rate turns by this much is held by its stability, not by its error.
_STIFF_ANGLE = 3.0
# The pace of this many steps tells how many are still to come.
_PACE = 1000
# Past this many steps a run takes a day; nearly always an optical frequency was left in H.
_MOST_STEPS = 1e8


def choose(
    segment: Segment,
    resolution: Resolution,
    request: Request,
    controller: StepController,
    barred: Collection[type[Integrator]],
) -> type[Integrator]:
    """The integrator for the rest of a segment, other than those that are ``barred`` on it."""

    def can_take(kind: type[Integrator]) -> bool:
        is_barred = kind in barred or (kind is Implicit and not controller.may_try_implicit)
        return not is_barred and kind.can_take(segment, resolution, request)

    if can_take(Stock):
        return Stock
    asked: type[Integrator] | None = resolution.integrator
    is_tiny = _entries(segment) <= _TINY_GENERATOR
    if is_tiny and asked in (None, Implicit, LowRank, RungeKutta) and can_take(Exponential):
        return Exponential
    if asked is not None:
        return asked if can_take(asked) else RungeKutta
    if can_take(Exponential) and _exponential_pays(segment, request):
        return Exponential
    if controller.is_stiff and can_take(Implicit):
        return Implicit
    if _cap_pays(segment) and can_take(Capped):
        return Capped
    if _factor_pays(segment) and can_take(LowRank):
        return LowRank
    if can_take(Taylor) and _series_pays(segment, request):
        return Taylor
    return RungeKutta


def review(step: Integrator, stop: float) -> None:
    """After a step on the way to ``stop``: refuses a hopeless run, and notices stiffness."""
    cost = step.step_cost()
    controller = step.controller
    taken = len(controller.history)
    if cost is None or not taken:
        return
    if taken % _PACE == 0:
        _require_feasible(step)
    if taken < controller.next_trial or step.end >= stop or step.resolution.integrator:
        return
    if Implicit.can_take(step.segment, step.resolution, step.request):
        controller.next_trial = 1.25 * taken
        share = cost * step.states.shape[1] / costs.explicit_step(step.equation)
        controller.explicit_pace = step.end - step.start, share
        controller.is_stiff = _implicit_pays(step, stop, cost)
        step.should_stop = controller.is_stiff


def _entries(segment: Segment) -> int:
    return segment.equation.members * segment.equation.dimension**2


def _angle(segment: Segment, request: Request) -> float:
    """How far the fastest rate of a constant segment turns during what is needed of it."""
    stop = min(segment.end, request.end)
    return costs.fastest_rate(segment.equation, (segment.start + stop) / 2) * (stop - segment.start)


def _exponential_pays(segment: Segment, request: Request) -> bool:
    equation = segment.equation
    members = segment.equation.members
    stop = min(segment.end, request.end)
    waits = np.diff(np.unique([segment.start, stop, *request.times.clip(segment.start, stop)]))
    # Each different wait needs a propagator of its own.
    propagators = 1 + np.count_nonzero(np.abs(np.diff(waits)) > 1e-9 * waits[1:])
    angle = _angle(segment, request)
    step_cost = min(
        costs.taylor_step(equation, members), 2 * costs.explicit_step(equation, members)
    )
    explicit = (3 + angle / _TAYLOR_ANGLE) * step_cost
    entries = _entries(segment)
    implicit = _IMPLICIT_STEPS * costs.implicit_step(entries, _SMALL_FILL * entries**2, 1, True)
    exponential = propagators * costs.exponential_step(entries, angle)
    return bool(exponential < min(explicit, implicit))


def _series_pays(segment: Segment, request: Request) -> bool:
    members = segment.equation.members
    angle = _angle(segment, request)
    explicit = (1 + angle / _STIFF_ANGLE) * costs.explicit_step(segment.equation, members)
    series = (1.5 + angle / _TAYLOR_ANGLE) * costs.taylor_step(segment.equation, members)
    return series < explicit and _entries(segment) <= _SERIES_ENTRIES


def _cap_pays(segment: Segment) -> bool:
    """It does not depend on the cutoff, since a finer run's steps follow the coarser run's."""
    equation = segment.equation
    return (
        any(ladder.mode_photons >= _CAPPED_PHOTONS for ladder in equation.ladders)
        and equation.system.size <= _CAPPED_SYSTEM
    )


def _factor_pays(segment: Segment) -> bool:
    """Whether it may. The integrator itself stops once the state's rank has grown too high."""
    equation = segment.equation
    least = _CLOSED_DIMENSION if is_closed(equation) else defaults.LOW_RANK_DIMENSION
    return equation.dimension >= least


def _implicit_pays(step: Integrator, stop: float, cost: float) -> bool:
    segment = step.segment
    equation = step.equation
    request = step.request
    t = step.start
    size = step.end - t
    members = step.states.shape[1]
    horizon = min(segment.end, request.end) if segment.is_constant else request.end
    ahead = max(horizon, stop) - t
    # Implicit steps must still resolve each feature of the coefficients.
    implicit_steps = max(_IMPLICIT_STEPS, ahead / min(step.limit(t), segment.end - segment.start))
    explicit_cost = ahead / (size or math.inf) * cost * members
    affordable = explicit_cost / implicit_steps
    # The cheap tests come first.
    if affordable <= costs.implicit_step(equation.dimension, 0, members, segment.is_constant):
        return False
    # Where a faint intensity lowers the floor, explicit steps also follow transients that implicit
    # ones may damp away, and so stay far below their limit of stability.
    is_faint = step.resolution.floor < step.resolution.coherence_floor
    if size * costs.fastest_rate(equation, t) <= _STIFF_ANGLE / (10 if is_faint else 1):
        return False
    if costs.writing(equation) >= _WRITING_SHARE * explicit_cost:
        return False
    states = step.at(step.end)
    if equation.generator.filled_entries(states) > _IMPLICIT_ENTRIES:
        return False
    stacked = Stacked(equation, states)
    entries, columns = stacked.first.shape
    return costs.implicit_step(entries, stacked.fill, columns, segment.is_constant) < affordable


def _require_feasible(step: Integrator) -> None:
    history = step.controller.history
    t = step.start
    pace = (t - history[-_PACE][0]) / _PACE
    is_draining = any(ladder.longest_step(t) < math.inf for ladder in step.equation.ladders)
    if pace <= 0 or is_draining:
        return
    # A brief, violent drive says nothing of the rest of the run.
    panel = min((mesh.limit(t) for mesh in step.equation.system.meshes), default=math.inf)
    ahead = min(min(step.segment.end, step.request.end) - t, MOST_PANELS * panel)
    expected = len(history) + ahead / pace
    if expected > max(step.resolution.options.get("nsteps", 0), _MOST_STEPS):
        raise ValueError(
            f"This run would take about {expected:.1g} steps of {pace:.1g}. "
            "If `H` or `pulse` holds a carrier frequency, move to a rotating frame. Otherwise "
            "shorten `tlist`, or raise options['nsteps'] above that number."
        )

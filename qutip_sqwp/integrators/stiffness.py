"""What explicit steps show: that implicit ones would pay, or that the run is hopeless."""

import math

from .. import defaults
from ..model.counters import member_count
from . import costs
from .integrator import Integrator
from .stacked import Stacked

# The pace of this many steps tells how many are still to come.
_PACE = 1000


def should_hand_over(step: Integrator, stop: float, cost: float) -> bool:
    """After each step, which ``cost`` so much for each member, on the way to ``stop``."""
    demand, segment, equation = step.demand, step.segment, step.equation
    if len(demand.steps) % _PACE == 0:
        _require_feasible(step)
    if len(demand.steps) < demand.next_trial or step.end >= stop:
        return False
    if step.resolution.method or not demand.is_linear(segment):
        return False
    demand.next_trial, t, members = 1.25 * len(demand.steps), step.start, step.states.shape[1]
    ahead = max(min(segment.end, demand.end) if segment.is_constant else demand.end, stop) - t
    count = max(defaults.IMPLICIT_STEPS, ahead / min(step.limit(t), segment.end - segment.start))
    demand.pace = step.end - t, cost * members
    affordable = ahead / (step.end - t or math.inf) * cost * members / count
    # Where a faint intensity lowers the floor, explicit steps also follow transients that implicit
    # ones may damp away, and so stay far below their limit of stability.
    is_faint = step.resolution.floor < step.resolution.coherence_floor
    stiff_angle = defaults.STIFF_ANGLE / (10 if is_faint else 1)
    # The cheap tests come first, since the last one writes the superoperator.
    demand.is_stiff = (
        affordable > costs.implicit_step(equation, equation.dimension, members, segment.is_constant)
        and (step.end - t) * costs.fastest_rate(equation, t) > stiff_angle
        and costs.taylor_step(equation, member_count(demand.counters)) < affordable * count / 10
        and affordable > _implicit_cost(step)
    )
    return demand.is_stiff


def _implicit_cost(step: Integrator) -> float:
    """That of one implicit step; infinite if the state has too many entries to factorise."""
    counters = step.demand.counters
    entries = len(Stacked(step.equation, step.at(step.end), counters).kept)
    if entries > defaults.IMPLICIT_ENTRIES:
        return math.inf
    # Clicks only feed the next member, so each costs about as much as it would alone.
    own_entries = entries // member_count(counters)
    members = step.states.shape[1]
    return costs.implicit_step(step.equation, own_entries, members, step.segment.is_constant)


def impassable(t: float) -> ValueError:
    return ValueError(
        f"The integration cannot pass t = {t:g}: `H`, `L` and `c_ops` must be finite there, "
        "and slow enough for floating point, as in a rotating frame."
    )


def _require_feasible(step: Integrator) -> None:
    steps, t, equation = step.demand.steps, step.start, step.equation
    pace, most = (t - steps[-_PACE][0]) / _PACE, step.resolution.options.get("nsteps", 0)
    # A brief, violent drive says nothing of the rest of the run.
    panel = min((mesh.limit(t) for mesh in equation.system.meshes), default=math.inf)
    ahead = min(min(step.segment.end, step.demand.end) - t, defaults.MOST_PANELS * panel)
    is_draining = any(each.longest_step(t) < math.inf for each in equation.ladders)
    if pace > 0 and not is_draining and len(steps) + ahead / pace > max(most, defaults.MOST_STEPS):
        raise ValueError(
            f"This run would take about {len(steps) + ahead / pace:.1g} steps of {pace:.1g}. "
            "If `H` or `pulse` holds a carrier frequency, move to a rotating frame. Otherwise "
            "shorten `tlist`, or raise options['nsteps'] above that number."
        )

"""Two-time correlations of the outgoing light."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks
from ..errors import warn
from ..forms.algebra import left, right
from ..forms.stage import Stage
from ..solvers.convergence import Outcome, Search
from ..solvers.evolution import Plan
from ..solvers.keywords import solver_keywords
from ..solvers.options import ANALYSIS
from .correlation import delayed_problem, rows_of
from .rows import Estimate, one_time, two_time

# The sides on which X acts at t, and then at t + τ.
_SIDES = {"G1": ("right", "left"), "bb": ("left", "left"), "G2": ("both", "both")}
# A flux this far below its peak is rounding error.
_DARK = 1e-13
# A normalised value on which two runs differ by more than this fraction is not resolved.
_UNRESOLVED = 0.05


@solver_keywords()
def field_correlation(
    H: Any,
    rho0: Qobj | None,
    tlist: ArrayLike | None,
    taulist: ArrayLike,
    c_ops: Any = None,
    *,
    kind: str,
    channel: int | tuple[int, int] = 0,
    **keywords: Any,
) -> Estimate:
    """A correlation of the output field, of shape (len(tlist), len(taulist)).

    See :func:`correlation_3op_2t` for the arguments that are not listed here.

    Parameters
    ----------
    kind
        ``"G1"``: ⟨b†(t) b(t+τ)⟩. ``"bb"``: ⟨b(t+τ) b(t)⟩. ``"G2"``, which is real:
        ⟨b†(t) b†(t+τ) b(t+τ) b(t)⟩. ``"g1"`` and ``"g2"`` are divided by √(n(t) n(t+τ)) and by
        n(t) n(t+τ), where n is the flux. Where the flux is zero, or too faint to resolve, they are
        undefined: the value is NaN, and a ``RuntimeWarning`` says so.
    channel
        The output channel, or a pair: that of the field at t, and that of the field at t + τ.

    Examples
    --------
    >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.fock(4))
    >>> sqwp.field_correlation(qutip.qzero(2), qutip.basis(2, 0), [0], [0.5], kind="g2", L=0,
    ...                        pulse=pulse).round(6).tolist()
    [[0.75]]
    """
    _checks.choice("kind", kind, ("G1", "G2", "bb", "g1", "g2"))
    problem, delays = delayed_problem(H, rho0, tlist, taulist, c_ops, ANALYSIS, keywords)
    pair = channel if isinstance(channel, list | tuple) else (channel, channel)
    if len(pair) != 2:
        raise ValueError(_checks.must("channel", "be one channel or a pair", f"it is {channel}"))
    first, second = (problem.channel("channel", each) for each in pair)
    normalise, power = kind in ("g1", "g2"), 2 if kind in ("G2", "g2") else 1
    opening, closing = _SIDES[kind.upper() if normalise else kind]

    def run(plan: Plan) -> Outcome[np.ndarray]:
        # Whether a ratio is resolved is judged point by point, which takes every row.
        starts, rows = (problem.times, slice(None)) if normalise else rows_of(problem, plan)
        later = starts[:, None] + delays
        actions = partial(applied, opening, first), partial(traced, closing, second)
        values = np.array(two_time(problem, plan, starts, list(later), *actions))
        values = values.real if power == 2 else values
        if not normalise:
            return Outcome(values, arrays=[(values[rows], (problem.rate / 100) ** power)])
        now, then = (
            one_time(problem, plan, times, partial(traced, "both", index)).real
            for times, index in ((starts[:, None], first), (later, second))
        )
        faintest = _DARK * max(now.max(), then.max(), 1e-3 * _DARK * problem.rate)
        scale = np.where((now > faintest) & (then > faintest), now * then, np.nan) ** (power / 2)
        least = np.nanmax(scale, initial=(_DARK * problem.rate) ** power)
        compared = [(values, least), *((flux, _DARK * problem.rate) for flux in (now, then))]
        with np.errstate(invalid="ignore"):
            return Outcome(values / scale, arrays=compared)

    best = Search(problem, run).converge()
    values = best.outcome.value
    if normalise:
        # A run that the user made coarse has had its own warning.
        gap = np.abs(values - best.rival.value) * (best.error <= problem.tol)
        values[gap > _UNRESOLVED * (1 + np.abs(values))] = np.nan
        if undefined := np.isnan(values).sum():
            warn(
                f"{kind} is undefined, and set to NaN, at {undefined} of {values.size} points, "
                f'where the flux is zero or too faint to resolve. kind="{kind.upper()}" is '
                "defined everywhere.",
                RuntimeWarning,
            )
    return Estimate.of(values, best.truncation)


def applied(sides: str, channel: int, stage: Stage, t: float, states: np.ndarray) -> np.ndarray:
    """b acts as X from the left, and b† as X† from the right."""
    field = stage.operators(t).outputs[channel]
    if sides != "right":
        states = left(field, states)
    return states if sides == "left" else right(states, field)


def traced(sides: str, channel: int, stage: Stage, t: float, states: np.ndarray) -> np.ndarray:
    return stage.trace(applied(sides, channel, stage, t, states))

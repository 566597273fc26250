"""Two-time correlations of the outgoing light."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._numerics.batches import adjoint, left, right
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..errors import warn
from ..light.pulse import Pulses
from ..model.equation import Equation
from ..model.model import Model
from ..solvers.arguments import Arguments
from ..solvers.convergence_loop import ConvergenceLoop
from ..solvers.estimate import Estimate
from ..solvers.natural_size import NaturalSize, of_field
from ..solvers.options import ANALYSIS
from ..solvers.own_cutoff import converged
from ..solvers.problem import Problem
from ..solvers.run import FAINT, Output, Run, is_unresolved
from .correlation import delayed_problem
from .regression import one_time, two_time

# A flux this far below its peak is rounding error.
_DARK = 1e-13

# The sides on which X acts at t, and then at t + τ.
_SIDES = {"G1": ("right", "left"), "bb": ("left", "left"), "G2": ("both", "both")}


def field_correlation(
    H: OperatorLike,
    rho0: Qobj | None,
    tlist: ArrayLike | None,
    taulist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    kind: str,
    channel: int | tuple[int, int] = 0,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Estimate:
    """A two-time correlation of the output field b = S b_in + L.

    Parameters
    ----------
    rho0, tlist, taulist
        As in :func:`correlation_3op_2t`.
    kind
        ``"G1"``: ⟨b†(t) b(t+τ)⟩. ``"bb"``: ⟨b(t+τ) b(t)⟩. ``"G2"``, which is real:
        ⟨b†(t) b†(t+τ) b(t+τ) b(t)⟩. ``"g1"`` and ``"g2"`` are divided by √(n(t) n(t+τ)) and by
        n(t) n(t+τ), where n is the flux. Where the flux is zero, or too faint to resolve, they are
        undefined: the value is NaN, and a ``RuntimeWarning`` says so.
    channel
        The output channel, or a pair: that of the field at t, and that of the field at t + τ.
    H, c_ops, L, pulse, S, form, n_max, tol, args, options
        As in :func:`mesolve`.

    Returns
    -------
    Estimate
        An array of shape (len(tlist), len(taulist)), with ``.truncation``.

    Examples
    --------
    >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.fock(4))
    >>> sqwp.field_correlation(qutip.qzero(2), qutip.basis(2, 0), [0], [0.5], kind="g2", L=0,
    ...                        pulse=pulse).round(6).tolist()
    [[0.75]]
    """
    _checks.choice("kind", kind, ("G1", "G2", "bb", "g1", "g2"))
    arguments = Arguments.among(locals())
    problem, later = delayed_problem(arguments, ANALYSIS, rho0, tlist, taulist)
    pair = _checks.listed(channel) if _checks.is_list(channel) else [channel, channel]
    if len(pair) != 2:
        raise ValueError(_checks.must("channel", "be one channel or a pair", f"it is {channel}"))
    channels = [problem.channel("channel", given) for given in pair]
    if kind != "bb":
        for given in channels:
            problem.require_finite_flux(given, kind)
    best = converged(problem, partial(_convergence, kind, channels, later))
    values = best.value
    if kind in ("g1", "g2"):
        # A run that the user made coarse has had its own warning.
        values[is_unresolved(values, best.coarse_value) & (best.error <= problem.tol)] = np.nan
        if undefined := np.isnan(values).sum():
            warn(
                f"{kind} is undefined, and set to NaN, at {undefined} of {values.size} points, "
                f'where the flux is zero or too faint to resolve. kind="{kind.upper()}" is '
                "defined everywhere.",
                RuntimeWarning,
            )
    return Estimate.of(values, best.truncation)


def _convergence(
    kind: str, channels: list[int], later: np.ndarray, problem: Problem
) -> ConvergenceLoop[np.ndarray]:
    """``later`` holds the times t + τ."""
    first, second = channels
    normalise = kind in ("g1", "g2")
    power = 1 if kind in ("G2", "g2") else 0.5
    opening, closing = _SIDES[kind.upper() if normalise else kind]
    actions = partial(opened, opening, first), partial(traced, closing, second)
    natural = problem.natural_flux(channels, power)
    terms = NaturalSize(problem, [of_field(channel) for channel in channels] * round(2 * power))
    flux_terms = {channel: NaturalSize(problem, [of_field(channel)] * 2) for channel in channels}

    def flux(model: Model, times: np.ndarray, channel: int) -> np.ndarray:
        """NaN where it is rounding error."""
        values = one_time(problem, model, times, partial(traced, "both", channel)).real
        size = values.max()
        if size < FAINT * problem.natural_flux([channel]):
            # A flux that is small throughout may be what is left of a cancellation.
            size = max(size, flux_terms[channel](model) / 100)
        return np.where(values > _DARK * size, values, np.nan)

    def solve(model: Model) -> Run[np.ndarray]:
        values = np.array(two_time(problem, model, problem.times, list(later), *actions))
        values = values.real if power == 1 else values
        scale = None
        if normalise:
            scale = (
                flux(model, problem.times[:, None], first) * flux(model, later, second)
            ) ** power
            with np.errstate(invalid="ignore"):
                values = values / scale
        return Run(values, outputs=[Output(values, natural, terms, denominators=scale)])

    return ConvergenceLoop(problem, solve)


def opened(
    sides: str, channel: int, equation: Equation, t: float, states: np.ndarray
) -> np.ndarray:
    """As :func:`applied`, at the earlier time of a correlation, where white noise adds a term."""
    changed = applied(sides, channel, equation, t, states)
    if not equation.system.noise_in(channel):
        return changed
    assert sides != "both"  # which would be infinite
    if sides == "left":
        return changed + equation.noise_kick(channel, t, states)
    return changed + adjoint(equation.noise_kick(channel, t, adjoint(states)))


def applied(
    sides: str, channel: int, equation: Equation, t: float, states: np.ndarray
) -> np.ndarray:
    """b acts as X from the left, and b† as X† from the right."""
    field = equation.operators(t).outputs[channel]
    if sides != "right":
        states = left(field, states)
    return states if sides == "left" else right(states, field)


def traced(
    sides: str, channel: int, equation: Equation, t: float, states: np.ndarray
) -> np.ndarray:
    return equation.trace(applied(sides, channel, equation, t, states))

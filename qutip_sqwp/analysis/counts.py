"""The statistics of the clicks in one channel, without sampling."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..light.pulse import Pulses
from ..model.model import Model
from ..solvers.arguments import Arguments
from ..solvers.convergence_loop import ConvergenceLoop
from ..solvers.estimate import Estimate
from ..solvers.own_cutoff import converged
from ..solvers.problem import Problem
from ..solvers.run import Output, Run
from .collecting import collected_terms, collecting_problem, reached
from .heralds import Conditioned, Heralds


def photon_counts(
    H: OperatorLike,
    rho0: Qobj | None,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    up_to: int,
    channel: int = 0,
    efficiency: float | Sequence[float] = 1,
    dark_rate: float | Sequence[float] = 0,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Estimate:
    """The probabilities Pₙ = tr Rₙ of n clicks of a photon counter.

    They follow from dRₙ/dt = G Rₙ + η X (Rₙ₋₁ − Rₙ) X† + d (Rₙ₋₁ − Rₙ).

    Parameters
    ----------
    tlist
        The clicks are counted from its first time to its last. The others do not matter.
    up_to
        The largest n. The probabilities are not renormalised, so 1 − Σ Pₙ is that of more clicks.
    channel
        The output channel.
    efficiency, dark_rate
        The counter's efficiency η and its rate d of dark counts: each a number, or one for each
        channel of ``L``.
    H, rho0, c_ops, L, pulse, S, form, n_max, tol, args, options
        As in :func:`mesolve`.

    Returns
    -------
    Estimate
        The array of P₀ to P_up_to, with ``.truncation``.

    Examples
    --------
    >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.squeezed(r=np.log(2)))
    >>> sqwp.photon_counts(qutip.qzero(2), qutip.basis(2, 0), [0, 1], up_to=4, L=0,
    ...                    pulse=pulse).round(5).tolist()
    [0.8, 0.0, 0.144, 0.0, 0.03888]
    """
    arguments = Arguments.among(locals())
    problem = collecting_problem(arguments, rho0, tlist)
    channel = problem.channel("channel", channel)
    up_to = _checks.integer("up_to", up_to)
    heralds = Heralds.read(problem, {channel: up_to}, efficiency, dark_rate)
    best = converged(problem, partial(_convergence, heralds, channel, up_to))
    return Estimate.of(np.maximum(best.value, 0), best.truncation)


def _convergence(
    heralds: Heralds, channel: int, up_to: int, problem: Problem
) -> ConvergenceLoop[np.ndarray]:
    system = reached(problem, problem.system)
    rho = problem.first_state_on(system)
    terms = {n: collected_terms(problem, channel, n) for n in (1, 2)}

    def solve(model: Model) -> Run[np.ndarray]:
        evolution = Conditioned(problem, model, rho, heralds).evolution
        evolution.advance(problem.end)
        P = evolution.equation.trace(evolution.states).real
        # The pairs of faint light count in their own unit, since g2 divides by the singles.
        tails = [Output(P[n:], 1, terms[n]) for n in (1, 2) if n <= up_to]
        return Run(P, outputs=tails, probabilities=P)

    base = heralds.resolution(problem, "up_to")
    return ConvergenceLoop(problem, solve, base, system_for=lambda _: system)

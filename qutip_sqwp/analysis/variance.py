"""The squeezing and the moments of the outgoing light in packets v, with B = ∫ v*(t) b(t) dt."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..light import expansion
from ..light.packet import Packet
from ..light.pulse import Pulses
from ..model.model import Model
from ..resolution import Resolution
from ..solvers.arguments import Arguments
from ..solvers.convergence_loop import ConvergenceLoop
from ..solvers.displacement import undisplaced
from ..solvers.estimate import Estimate
from ..solvers.own_cutoff import ConvergenceFor, check_cutoffs
from ..solvers.problem import Problem
from ..solvers.run import Run
from .collecting import check_mode, collecting_problem
from .covariance import ModeCovariance
from .moments import ModeList, Moments, logarithms_of, run_of_moments

T = TypeVar("T")


def output_variance(
    H: OperatorLike,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    mode: Packet,
    phase: ArrayLike = 0,
    channel: int = 0,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Any:
    """The variance of exp(−iθ) B + exp(iθ) B† in the output packet ``mode``, in dB over vacuum.

    A negative value is squeezing. It needs no cutoff for the mode, so it works at any squeezing.

    Parameters
    ----------
    phase
        θ, or an array of them.
    tlist, mode, channel
        As in :func:`output_state`.
    H, rho0, c_ops, L, pulse, S, form, n_max, tol, args, options
        As in :func:`mesolve`.

    Returns
    -------
    float or Estimate
        For an array of phases, an array of that shape with ``.truncation``.

    Examples
    --------
    >>> packet = sqwp.packets.square(1)
    >>> pulse = sqwp.Pulse(packet, sqwp.states.squeezed(db=10))
    >>> sqwp.output_variance(qutip.qzero(2), qutip.basis(2, 0), [0, 1], mode=packet,
    ...                      phase=[0, np.pi / 2], L=0, pulse=pulse).round(3).tolist()
    [-10.0, 10.0]
    """
    arguments = Arguments.among(locals())
    problem = collecting_problem(arguments, rho0, tlist)
    channel = problem.channel("channel", channel)
    phases = _checks.array("phase", phase)
    _checks.vector("phase", phases.ravel())
    check_mode(problem, mode)
    convergence_for = partial(_variances, ModeList((mode,), (channel,)), phases)
    best = _checked(problem, convergence_for, lambda logarithms: math.exp(logarithms.min()))
    decibels = 10 / math.log(10) * best.value
    return Estimate.of(decibels, best.truncation) if phases.ndim else float(decibels)


def output_covariance(
    H: OperatorLike,
    rho0: Qobj | None,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    mode: Packet | Sequence[Packet],
    channel: int | Sequence[int] = 0,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Moments:
    """The means and the covariance of one or several output modes, with no cutoff for them.

    Parameters
    ----------
    tlist
        The light is collected from its first time to its last, which should cover ``mode``.
    mode
        A packet v, for B = ∫ v*(t) b(t) dt, or a list. Those in one channel must be orthogonal.
    channel
        The output channel, or one for each mode.
    H, rho0, c_ops, L, pulse, S, form, n_max, tol, args, options
        As in :func:`mesolve`.

    Returns
    -------
    Moments
        Each variance is within 30 ``tol`` of itself, and each mean within that part of the largest.

    Examples
    --------
    The sum of the x of a pair at 3 dB has half the variance 2 that it has in vacuum.

    >>> packet, a = sqwp.packets.square(1), qutip.destroy(2)
    >>> pair = sqwp.Pulse([packet, packet], sqwp.states.two_mode_squeezed(db=3), channel=[0, 1])
    >>> found = sqwp.output_covariance(0 * a, qutip.basis(2), [0, 1], mode=[packet, packet],
    ...                                channel=[0, 1], L=[0, 0], pulse=pair)
    >>> print(f"{found.covariance[:2, :2].sum():.3f}")
    1.002
    """
    problem = collecting_problem(Arguments.among(locals()), rho0, tlist)
    convergence_for = partial(_moments, ModeList.read(problem, mode, channel))
    best = _checked(problem, convergence_for, lambda found: 1 + np.linalg.eigvalsh(found[1])[0])
    return Moments.of_excess(*best.value, best.truncation)


def _checked(
    problem: Problem, convergence_for: ConvergenceFor[T], least_variance: Callable[[T], float]
) -> Run[T]:
    """The best run, with its warnings."""
    convergence = convergence_for(problem)
    best = convergence.best()
    if not (variance := least_variance(best.value)) > 0:
        found = "a variance is lost in the errors; lower `tol`, or leave `n_max` and `form` out"
        raise ValueError(_checks.must("pulse", "be squeezed less", found))
    # A displacement that had to stay leaves the rounding errors of its photon number.
    rounding = sum(math.ulp(abs(light.displacement) ** 2) for light in convergence.problem.pulses)
    best.error = max(best.error, rounding / variance / defaults.FIELD_SLACK)
    check_cutoffs(convergence, convergence.judged(best), convergence_for)
    return best


def _variances(modes: ModeList, phases: np.ndarray, given: Problem) -> ConvergenceLoop[np.ndarray]:
    """For their natural logarithms."""
    problem, system = undisplaced(given)
    moments = ModeCovariance(problem, modes)
    directions = np.stack([np.cos(phases), np.sin(phases)], axis=-1)

    def solve(model: Model) -> Run[np.ndarray]:
        _, excess = moments(model)
        variances = 1 + np.einsum("...a,ab,...b->...", directions, excess, directions)
        logarithms = logarithms_of(variances)
        return Run(logarithms, logarithms=logarithms)

    meshes = [modes.packets[0].mesh]
    return ConvergenceLoop(problem, solve, Resolution(copies=3), meshes, lambda _: system)


def _moments(modes: ModeList, given: Problem) -> ConvergenceLoop[tuple[np.ndarray, np.ndarray]]:
    problem, system = undisplaced(given)
    moments = ModeCovariance(problem, modes)
    # A displacement that has become a drive passes on to the outputs through S.
    passing = np.zeros(len(modes.packets), complex)
    for before, after in zip(given.pulses, problem.pulses, strict=True):
        if after is not before:
            column = [
                system.S[k][before.channels[0]].as_number(system.size) for k in modes.channels
            ]
            overlaps = moments.projections(expansion.expanded(before.packets))[:, 0]
            passing += before.displacement * np.array(column) * overlaps

    def solve(model: Model) -> Run[tuple[np.ndarray, np.ndarray]]:
        mean, excess = moments(model)
        rest = passing + moments.taken_out()
        return run_of_moments(mean + 2 * np.append(rest.real, rest.imag), excess)

    base = Resolution(copies=1 + 2 * len(modes.packets))
    meshes = [packet.mesh for packet in modes.packets]
    return ConvergenceLoop(problem, solve, base, meshes, lambda _: system)

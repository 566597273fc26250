"""The public calls for linear systems."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..analysis.collecting import spanning_times
from ..analysis.moments import ModeList, Moments
from ..light.packet import Packet
from ..light.pulse import Pulses
from ..model.model import Model
from ..solvers.estimate import Estimate
from ..solvers.run import Output, Run
from . import stationary
from .problem import LinearProblem

_NO_MODES = ModeList((), ())
# Rounding leaves far less power than this in an output that has none.
_DARK = 1e-20


def moments(
    H: OperatorLike,
    rho0: Qobj | Moments | None,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    oscillators: Sequence[Qobj],
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Moments:
    """The means and the covariance of the oscillators of a linear system, at each time.

    Parameters
    ----------
    H, c_ops, L, S
        As in :func:`qutip_sqwp.mesolve`. H is at most quadratic in the oscillators, ``L`` and
        ``c_ops`` are linear, and ``S`` is a matrix of numbers. All but ``S`` may depend on time.
    rho0
        A state, the ``Moments`` at one time, or None for the steady state before any pulse. A
        ``Qobj`` is taken as written, so give a state that does not fit on its levels as moments.
    oscillators
        The annihilation operator of each mode of the system. Each needs three levels, or an
        ``enr_destroy`` space needs two excitations, at any brightness. Only on five levels is
        every cubic or quartic term noticed and refused.
    pulse
        Any light but an emitter.
    tol
        Each variance is held to 30 ``tol`` of itself, and the means to that part of their peak.
    tlist, args, options
        As in :func:`qutip_sqwp.mesolve`.

    Returns
    -------
    Moments
        With time as the first axis. ``result[-1]`` is those at the last time.

    Examples
    --------
    A cavity takes in all of a rising exponential, with its 20 dB and its million photons.

    >>> a, state = qutip.destroy(3), sqwp.states.squeezed(db=20, alpha=1000)
    >>> pulse = sqwp.Pulse(sqwp.packets.rising_exponential(1), state)
    >>> last = sqwp.linear.moments(0 * a, None, [-50, 0], oscillators=[a], L=a, pulse=pulse)[-1]
    >>> print(f"{last.photons[0]:.0f} {last.covariance[0, 0]:.5f}")
    1000025 0.01000
    """
    times = _checks.times("tlist", tlist)
    return LinearProblem.read(locals(), times).moments(rho0, _NO_MODES)


def output_covariance(
    H: OperatorLike,
    rho0: Qobj | Moments | None,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    oscillators: Sequence[Qobj],
    mode: Packet | Sequence[Packet],
    channel: int | Sequence[int] = 0,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Moments:
    """The means and the covariance of some output modes of a linear system.

    Parameters
    ----------
    tlist, mode, channel
        As in :func:`qutip_sqwp.output_covariance`.
    H, rho0, c_ops, oscillators, L, pulse, S, tol, args, options
        As in :func:`moments`.

    Returns
    -------
    Moments
        Those of the modes, in their order.

    Examples
    --------
    >>> a, line = qutip.destroy(3), sqwp.packets.decaying_exponential(1)
    >>> sqwp.linear.output_covariance(0 * a, qutip.basis(3, 2), [0, 50], oscillators=[a],
    ...                               mode=line, L=a, pulse=None).photons.round(6)
    array([2.])
    """
    linear = LinearProblem.read(locals(), spanning_times(tlist))
    return linear.moments(rho0, ModeList.read(linear.problem, mode, channel))[0]


def output_spectrum(
    H: OperatorLike,
    wlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    oscillators: Sequence[Qobj],
    phase: float | None = None,
    channel: int = 0,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Estimate:
    """A spectrum of the output of a linear system in its steady state, without the mean's line.

    Parameters
    ----------
    wlist, phase, channel, pulse
        As in :func:`qutip_sqwp.output_spectrum`.
    H, c_ops, oscillators, L, S, tol, args, options
        As in :func:`moments`, but constant.

    Returns
    -------
    Estimate
        The noise of the quadrature at the ``phase``, which is 1 for vacuum, or else the power.

    Examples
    --------
    >>> a, light = qutip.destroy(3), sqwp.sources.amplifier(gamma_c=1, db=30)
    >>> sqwp.linear.output_spectrum(0 * a, [0], oscillators=[a], phase=0, L=a, pulse=light).round(6)
    array([0.001])
    """
    frequencies = _checks.vector("wlist", wlist)
    angle = None if phase is None else _checks.real("phase", phase)
    linear = LinearProblem.read(locals(), None)
    watched = linear.problem.channel("channel", channel)
    linear.require_stationary(pulses_may_follow=False)
    langevin = linear.langevin(_NO_MODES)

    def solve(model: Model) -> Run[np.ndarray]:
        values = stationary.spectrum(
            langevin, frequencies, angle, watched, not model.resolution.final
        )
        if angle is None:
            return Run(values, outputs=[Output(values, 0, least=_DARK)], is_at_limit=True)
        return Run(values, logarithms=np.log(np.maximum(values, _DARK)), is_at_limit=True)

    return Estimate.of(*linear.converged(solve, []))

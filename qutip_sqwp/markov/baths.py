"""The broadband and the quasi-Markovian squeezed bath."""

import cmath
import math
from dataclasses import replace

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, states


def broadband(
    L: Qobj,
    r: float | None = None,
    phi: float = 0,
    *,
    db: float | None = None,
    efficiency: float = 1,
    nbar: float = 0,
) -> list[Qobj]:
    """The collapse operators of broadband squeezing, for ``qutip.mesolve``. They replace ``L``.

    They give (N+1) D[L] + N D[L†] + (M/2)[L†,[L†,·]] + (M*/2)[L,[L,·]]. For pure squeezing
    N = sinh²r and M = −exp(2iφ) sinh r cosh r, and there is one operator.

    Parameters
    ----------
    efficiency, nbar
        Impure squeezing: a thermal state with ``nbar`` photons is squeezed, and then meets a loss.

    Examples
    --------
    >>> a = qutip.destroy(30)
    >>> state = qutip.steadystate(0 * a, sqwp.markov.broadband(a, r=0.5))
    >>> print(f"{qutip.expect(a.dag() * a, state):.5f} {np.sinh(0.5) ** 2:.5f}")
    0.27154 0.27154
    """
    if not isinstance(L, Qobj) or not L.isoper:
        raise _checks.wrong_type("L", "an operator (Qobj)", L)
    state = states.squeezed(r, phi, db=db, efficiency=efficiency)
    state = replace(state, nbar=_checks.real("nbar", nbar, 0))
    s, ratio = state.frame_squeezing(), state.thermal_ratio()
    jump = math.cosh(s) * L + cmath.rect(math.sinh(s), 2 * state.phi) * L.dag()
    thermal = ratio / (1 - ratio)
    return [math.sqrt(1 + thermal) * jump, math.sqrt(thermal) * jump.dag()] if thermal else [jump]


def amplifier_noise(
    delta: ArrayLike, gamma_c: float, epsilon: float, phi: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """N(δ) and M(δ) of a degenerate parametric amplifier, at the offset δ from its carrier.

    ``gamma_c`` is the amplitude decay rate of its cavity, and the gain ``epsilon`` must lie below
    it. The quadrature at phase ``phi`` is the squeezed one.
    """
    offset, gamma_c = _checks.array("delta", delta), _checks.positive("gamma_c", gamma_c)
    if _checks.real("epsilon", epsilon, 0) >= gamma_c:
        requirement = f"be below the threshold, `gamma_c` = {gamma_c:g}"
        raise ValueError(_checks.must("epsilon", requirement, f"it is {epsilon:g}"))
    slow, fast = (
        gamma_c * epsilon / (offset**2 + rate**2) for rate in (gamma_c - epsilon, gamma_c + epsilon)
    )
    return slow - fast, -cmath.exp(2j * _checks.real("phi", phi)) * (slow + fast)


def quasi_markov(
    rabi: float,
    gamma: float,
    gamma_c: float,
    epsilon: float,
    phi: float = 0,
    *,
    laser_phase: float = 0,
    detuning: float = 0,
) -> Qobj:
    """The Liouvillian of Yeoman and Barnett: a driven atom in the light of a parametric amplifier.

    The atom has L = √gamma σ₋ and H = (rabi/2)(exp(iφ_L) σ₊ + h.c.) + (detuning/2) σz, where φ_L
    is ``laser_phase``. See :func:`amplifier_noise` for the other arguments. The equation holds if
    the amplifier's bandwidth is well above ``gamma``, and it is not of Lindblad form.
    """
    rabi, gamma = _checks.real("rabi", rabi), _checks.positive("gamma", gamma)
    laser = cmath.exp(1j * _checks.real("laser_phase", laser_phase))
    (N_0, N_rabi), M = amplifier_noise([0, rabi], gamma_c, epsilon, phi)
    m_0, m_rabi = M / laser**2
    raising, z = laser * qutip.sigmap(), qutip.sigmaz()
    H = rabi / 2 * (raising + raising.dag()) + _checks.real("detuning", detuning) / 2 * z
    X, Y, Z = (
        qutip.spre(op) - qutip.spost(op)
        for op in (raising + raising.dag(), -1j * (raising - raising.dag()), z)
    )
    slow, fast = (
        gamma * rabi * gamma_c * epsilon / (rate * (rabi**2 + rate**2))
        for rate in (gamma_c - epsilon, gamma_c + epsilon)
    )
    relative = -(laser**2) * cmath.exp(-2j * phi)
    f = (slow * (1 + relative.real) - fast * (1 - relative.real)) / 4
    g = -(slow + fast) * relative.imag / 4
    noise = (N_0 - m_0.real) * X * X + (N_rabi + m_rabi.real) * Y * Y
    noise += m_0.imag * X * Y + m_rabi.imag * Y * X
    vacuum = qutip.liouvillian(H, [math.sqrt(gamma) * qutip.sigmam()])
    return vacuum + f * Z * Y + g * Z * X - gamma / 4 * noise

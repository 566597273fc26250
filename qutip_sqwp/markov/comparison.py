"""One system under its true light, and under the Markovian baths that stand for it."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._saved import Saved
from .._types import EOps, Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..light.ladder import Light
from ..light.noise import noise_photons, without_noise
from ..light.packet import Packet
from ..light.pulse import Pulses, checked_pulses
from ..light.state import FieldState
from ..model.system import System
from ..solvers.mesolve import mesolve
from ..solvers.result import Result
from ..sources.parametric import Amplifier
from .baths import broadband
from .fits import BroadbandFit, best_broadband, inside_window, system_ops
from .memory import carrier_noise, second_order


@dataclass(frozen=True)
class Comparison(Saved, saved_as="markov.Comparison"):
    """One system under the true light (``pulse``), a ``broadband`` bath, and ``vacuum``.

    For an amplifier there is also the result of the ``quasi_markov`` equation, where that applies.
    """

    pulse: Result
    broadband: Result
    vacuum: Result
    fit: BroadbandFit
    quasi_markov: Result | None = None

    @property
    def results(self) -> dict[str, Result]:
        named = {"pulse": self.pulse, "broadband": self.broadband, "vacuum": self.vacuum}
        return named if self.quasi_markov is None else {**named, "quasi_markov": self.quasi_markov}


def compare(
    H: OperatorLike,
    rho0: Qobj | None,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    L: Qobj,
    pulse: Pulses,
    e_ops: EOps,
    fit_to: Sequence[Any] | None = None,
    window: tuple[float, float] | None = None,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Comparison:
    """Solve with the true light, with the Markovian baths that stand for it, and with vacuum.

    For a pulse, or an amplifier with a pulsed pump, the broadband bath is the one that fits best.
    It has the squeezing phase of the light, and is on throughout.

    For an amplifier with a constant pump nothing is fitted. The broadband bath has its N and M at
    the carrier, and the quasi-Markovian equation has them at each frequency of ``H``. For an atom
    on resonance that is :func:`quasi_markov`. It is None if ``H`` varies or has over 32 levels.

    Thermal noise in ``pulse`` is added to both of these baths, but not to the vacuum.

    Parameters
    ----------
    fit_to
        The keys or indices of the ``e_ops`` to fit, and to count in the residual. By default all.
    window
        The first and the last time that count. By default it is the time that the light is on.
    H, rho0, tlist, c_ops, L, pulse, e_ops, S, form, n_max, tol, args, options
        As in :func:`qutip_sqwp.mesolve`, with one constant ``L`` and observables of the system.
        With an amplifier, ``S`` is a number, and a ``rho0`` of None starts each equation in its own
        steady state.

    Returns
    -------
    Comparison
        The results ``pulse``, ``broadband``, ``vacuum`` and ``quasi_markov`` (or None), and the
        ``fit``: the bath's r, before any loss, and what it leaves.

    Examples
    --------
    >>> atom, a = (qutip.qzero(2), qutip.basis(2, 0), np.linspace(0, 4, 21)), qutip.destroy(2)
    >>> pulse = sqwp.Pulse(sqwp.packets.square(4), sqwp.states.squeezed(db=6))
    >>> sqwp.markov.compare(*atom, L=a, pulse=pulse, e_ops=[a.dag() * a]).fit.db < 6
    True
    >>> light = sqwp.sources.amplifier(gamma_c=2, db=6)
    >>> list(sqwp.markov.compare(*atom, L=a, pulse=light, e_ops=[a.dag() * a]).results)
    ['pulse', 'broadband', 'vacuum', 'quasi_markov']
    """
    times = _checks.times("tlist", tlist, least=2)
    ops = system_ops(e_ops)
    given = checked_pulses(pulse, 1)
    lights = without_noise(given)
    is_only_noise = bool(given) and not lights
    phi, efficiency = (0.0, 1.0) if is_only_noise else _squeezing(lights, S, times)
    vacuum = broadband(L, 0)  # checks L before the long work
    # White noise is Markovian as it is, so it adds the same to each bath.
    thermal = [math.sqrt(nbar) * jump for nbar in noise_photons(given, 1) for jump in (L, L.dag())]
    keys = _checks.choices("fit_to", fit_to, ops)
    if window is None:
        starts, ends = np.clip([light.support for light in lights or given], times[0], times[-1]).T
        window = starts.min(), ends.max()
    inside = inside_window(times, window)
    shared: dict[str, Any] = {"e_ops": ops, "tol": tol, "args": args, "options": options}
    lit = mesolve(H, rho0, times, c_ops, L=L, pulse=pulse, S=S, form=form, n_max=n_max, **shared)

    def under(bath: list[Qobj]) -> Result:
        return mesolve(H, rho0, times, [*_checks.listed(c_ops), *bath], L=0, pulse=None, **shared)

    def data(result: Result) -> np.ndarray:
        return _checks.array("e_ops", [result.e_data[key] for key in keys], complex)

    def residual(result: Result) -> float:
        return math.sqrt(np.mean(np.abs(data(result) - data(lit))[:, inside] ** 2))

    if is_only_noise:
        white = under([*vacuum, *thermal])
        return Comparison(lit, white, under(vacuum), BroadbandFit(0.0, residual(white)))
    if isinstance(light := lights[0], Amplifier) and light.is_stationary:
        N, M = carrier_noise(light, phi)
        white = under([*broadband(L, N=N, M=M, efficiency=efficiency), *thermal])
        noise = second_order(System.read(H, L, None, None, args, times), light, phi)
        quasi = None if noise is None else under([*vacuum, noise, *thermal])
        fit = BroadbandFit(math.asinh(math.sqrt(N)), residual(white))
        return Comparison(lit, white, under(vacuum), fit, quasi)
    if rho0 is None:
        raise ValueError(_checks.must("rho0", "be a state if a bath is to be fitted", "it is None"))
    fit = best_broadband(
        H, rho0, times, [*_checks.listed(c_ops), *thermal], L=L, e_ops=[ops[key] for key in keys],
        data=data(lit), window=window, phi=phi, efficiency=efficiency, args=args,
        checks_cutoffs=False,
    )  # fmt: skip
    fitted = under([*broadband(L, fit.r, phi, efficiency=efficiency), *thermal])
    return Comparison(lit, fitted, under(vacuum), fit)


def _squeezing(
    lights: Sequence[Light], S: ScatteringLike, times: np.ndarray
) -> tuple[float, float]:
    """The phase and the efficiency of the bath."""
    if len(lights) == 1 and isinstance(light := lights[0], Amplifier):
        # The system meets S b. An operator there has no limit in white noise.
        scattering = 1 if S is None else _checks.complex_number("S", S)
        if light.is_stationary:
            return light.phi + cmath.phase(scattering), light.efficiency
        # The pump's own phase and the detuning turn the light; its strongest moment stands for all.
        pumped = light.during(times[[0, -1]]).pumped
        assert pumped
        strongest = light.gain(float(pumped.times[pumped.number.real.argmax()]))
        detuned = cmath.phase(complex(light.gamma_c, light.detuning))
        return cmath.phase(strongest) / 2 - detuned + cmath.phase(scattering), light.efficiency
    state = getattr(lights[0], "state", None) if lights else None
    if not isinstance(state, FieldState):
        expected = "light in one packet, a train of it, or one amplifier"
        raise TypeError(_checks.must("pulse", f"be {expected}", f"it is {list(lights)}"))
    return state.phi + _phase_of(S) + _constant_phase(lights[0].packets[0]), 1


def _phase_of(S: ScatteringLike) -> float:
    """The phase of an S that is a number, or a multiple of the identity; otherwise 0."""
    if S is None:
        return 0.0
    element = _checks.square("S", S, 1)[0][0]
    if not isinstance(element, Qobj):
        return cmath.phase(_checks.complex_number("S", element))
    matrix = element.full()
    is_number = np.allclose(matrix, matrix[0, 0] * np.eye(*matrix.shape), atol=defaults.INPUT_SLACK)
    return cmath.phase(matrix[0, 0]) if is_number else 0.0


def _constant_phase(packet: Packet) -> float:
    """θ of a packet that is exp(iθ) times a real one; 0 for a detuned or chirped packet."""
    times = [packet.time_at(weight) for weight in np.linspace(0.05, 0.95, 19)]
    squares = packet(times) ** 2
    is_constant = abs(squares.sum()) > 0.999 * np.abs(squares).sum()
    return cmath.phase(squares.sum()) / 2 if is_constant else 0.0

"""The steady state under stationary light, and the spectra of what then leaves."""

import cmath
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._numerics.batches import multiply
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..light.pulse import Pulses
from ..model.equation import Equation
from ..model.model import Model
from ..solvers.arguments import Arguments
from ..solvers.convergence_loop import ConvergenceLoop
from ..solvers.estimate import Estimate
from ..solvers.evolution import Evolution
from ..solvers.natural_size import NaturalSize, of_field
from ..solvers.options import ANALYSIS
from ..solvers.own_cutoff import converged
from ..solvers.problem import Problem
from ..solvers.run import Output, Run
from ..solvers.setup import Setup
from .field import opened, traced
from .regression import BYTES_PER_POINT
from .tail import Observable, endless_stretches, integrated_spectrum

_OTHER_SPECTRA = (
    " For the spectrum of the light that leaves during a pulse, use emission_spectrum. For that of"
    " an operator of the system at some time, use spectrum."
)


def steadystate(
    H: OperatorLike,
    c_ops: OperatorsLike = None,
    *,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Qobj:
    """The state in which a system settles under stationary light.

    Parameters
    ----------
    pulse
        Amplifiers with a constant pump, emitters that do not depend on time, thermal noise, or
        None.
    H, c_ops, L, S, form, n_max, tol, args, options
        As in :func:`mesolve`, but constant.

    Returns
    -------
    Qobj
        The system's density matrix. Its error is within ``tol``, or a warning says so.

    Examples
    --------
    A cavity takes on the photons that an amplifier has within its line.

    >>> a, light = qutip.destroy(30), sqwp.sources.amplifier(gamma_c=50, db=3)
    >>> print(f"{qutip.expect(a.dag() * a, sqwp.steadystate(0 * a, L=a, pulse=light)):.3f}")
    0.122
    """
    arguments = Arguments.among(locals())
    problem = _settled(Setup.checked(arguments, known=ANALYSIS, tlist=None))

    return problem.system.qobj(converged(problem, _steady_convergence).value, hermitian=True)


def _steady_convergence(problem: Problem) -> ConvergenceLoop[np.ndarray]:
    def solve(model: Model) -> Run[np.ndarray]:
        evolution = Evolution(model, problem.rho0[None])
        rhos = evolution.equation.system_states(evolution.states)
        return Run(rhos[0], rhos)

    return ConvergenceLoop(problem, solve)


def output_spectrum(
    H: OperatorLike,
    wlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    phase: float | None = None,
    channel: int = 0,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Estimate:
    """A spectrum of the output field b in the steady state, without the line of its mean.

    Parameters
    ----------
    wlist
        The angular frequencies ω.
    phase
        With a phase θ, the noise spectrum of the quadrature exp(−iθ) b + exp(iθ) b†, which is 1 for
        vacuum and is exact to 30 ``tol`` at each ω. Without, 2 Re ∫₀^∞ exp(−iωτ) ⟨δb†(τ) δb(0)⟩ dτ.
    channel
        The output channel.
    H, c_ops, L, pulse, S, form, n_max, tol, args, options
        As in :func:`steadystate`.

    Returns
    -------
    Estimate
        A real array of shape (len(wlist),), with ``.truncation``.

    Examples
    --------
    >>> a, light = qutip.destroy(2), sqwp.sources.amplifier(gamma_c=1, db=10)
    >>> sqwp.output_spectrum(0 * a, [0, 1000], [a], phase=0, L=0, pulse=light).round(4).tolist()
    [0.1, 1.0]
    """
    if isinstance(wlist, Qobj):
        found = "it is a Qobj, and this call takes no first state"
        raise TypeError(_checks.must("wlist", "be the frequencies", found) + _OTHER_SPECTRA)
    frequencies = _checks.vector("wlist", wlist)
    phase_factor = None if phase is None else cmath.exp(-1j * _checks.real("phase", phase))
    arguments = Arguments.among(locals())
    setup = Setup.checked(arguments, known=ANALYSIS, tlist=None)
    channel = setup.channel("channel", channel)
    memory = BYTES_PER_POINT * len(frequencies)
    setup.admit(memory, f"{len(frequencies)} frequencies", "Shorten `wlist`")
    best = converged(
        _settled(setup, _OTHER_SPECTRA),
        partial(_spectrum_convergence, frequencies, phase_factor, channel),
    )
    return Estimate.of(best.value, best.truncation)


def _spectrum_convergence(
    frequencies: np.ndarray, phase_factor: complex | None, channel: int, problem: Problem
) -> ConvergenceLoop[np.ndarray]:
    """``phase_factor`` is exp(−iθ) for the noise of a quadrature, or None for the power."""

    def kicked(equation: Equation, t: float, states: np.ndarray) -> np.ndarray:
        changed = opened("left", channel, equation, t, states)
        if phase_factor is not None:
            changed = (
                phase_factor * changed
                + opened("right", channel, equation, t, states) / phase_factor
            )
        return changed - equation.trace(changed)[:, None] * states

    def closed(equation: Equation, t: float, states: np.ndarray) -> np.ndarray:
        raised = traced("right", channel, equation, t, states)
        if phase_factor is None:
            return raised
        return raised / phase_factor + phase_factor * traced("left", channel, equation, t, states)

    def closing_matrix(equation: Equation, t: float) -> np.ndarray:
        # The ladders of stationary light have W = 1.
        identity = np.eye(equation.dimension, dtype=complex)
        field = multiply(equation.operators(t).outputs[channel], identity)
        return (
            field.conj().T
            if phase_factor is None
            else field.conj().T / phase_factor + phase_factor * field
        )

    observable = Observable(closed, closing_matrix, problem.natural_flux([channel], 0.5))
    terms = NaturalSize(problem, [of_field(channel)] * 2, 1 / max(problem.decay_rate, problem.rate))

    def solve(model: Model) -> Run[np.ndarray]:
        (values,), bound = integrated_spectrum(
            problem=problem,
            model=model,
            times=np.zeros(1),
            frequencies=frequencies,
            prepare=kicked,
            observable=observable,
            tail=partial(endless_stretches, problem, observable, 0.0, True),
            start=0.0,
            names="the output under this `H` and `L`",
        )
        white = problem.system.noise_in(channel)
        if phase_factor is None:
            power = white + values
            return Run(power, outputs=[Output(power, 1, terms, bound=bound)])
        noise = 1 + 2 * white + values
        # The bound counts against the deepest squeezing.
        deepest = Output(noise.min(keepdims=True), 0, bound=bound)
        return Run(noise, None, [deepest], np.log(np.maximum(noise, 1e-300)))

    return ConvergenceLoop(problem, solve)


def _settled(setup: Setup, hint: str = "") -> Problem:
    """``hint`` ends the message if something changes with time."""
    if not all(light.is_stationary for light in setup.pulses):
        requirement = "be stationary for a steady state, as an amplifier with a constant pump is"
        raise ValueError(_checks.must("pulse", requirement, "it changes with time") + hint)
    for operator in setup.system.operators:
        if operator.count:
            said = _checks.must(operator.name, "be constant for a steady state", "it is not")
            raise ValueError(said + hint)
    return Problem.starting(setup, None, np.zeros(1))

"""The state of the outgoing light in one chosen packet v, with B = ∫ v*(t) b(t) dt."""

import math
from functools import partial
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from .. import _checks, defaults
from ..errors import LostLightWarning, TruncationWarning, warn
from ..forms.algebra import left, right
from ..forms.stage import Operators, Stage
from ..forms.system import System
from ..light.packet import Packet
from ..solvers.convergence import Outcome, Search
from ..solvers.evolution import Evolution, Plan
from ..solvers.keywords import solver_keywords
from ..solvers.problem import Problem
from .modes import collecting_problem
from .rows import Estimate, series_on


@solver_keywords()
def output_variance(
    H: Any,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: Any = None,
    *,
    mode: Packet,
    phase: ArrayLike = 0,
    channel: int = 0,
    **keywords: Any,
) -> Any:
    """The variance of exp(−iθ) B + exp(iθ) B† in the output packet ``mode``, in dB over vacuum.

    A negative value is squeezing. θ = ``phase`` may be an array, and then so is the result. It
    needs no cutoff for the mode, so it works at any squeezing. See :func:`output_state` for the
    other arguments.

    >>> packet = sqwp.packets.square(1)
    >>> pulse = sqwp.Pulse(packet, sqwp.states.squeezed(db=10))
    >>> sqwp.output_variance(qutip.qzero(2), qutip.basis(2, 0), [0, 1], mode=packet,
    ...                      phase=[0, np.pi / 2], L=0, pulse=pulse).round(3).tolist()
    [-10.0, 10.0]
    """
    problem = collecting_problem(H, rho0, tlist, c_ops, keywords)
    channel, phases = problem.channel("channel", channel), _checks.array("phase", phase)
    _check_mode(problem, mode)

    def run(plan: Plan) -> Outcome[np.ndarray]:
        mean, number, pair = _moments(problem, plan, mode, channel)
        excess = number - abs(mean) ** 2 + (np.exp(-2j * phases) * (pair - mean**2)).real
        # A coarse run can overshoot a strongly squeezed variance; the comparison will show it.
        logarithms = np.log(np.maximum(1 + 2 * excess, 1e-300))
        return Outcome(logarithms, logarithms=logarithms)

    best = Search(problem, run, packets=(mode,), copies=2).converge()
    decibels = 10 / math.log(10) * best.outcome.value
    return Estimate.of(decibels, best.truncation) if phases.ndim else float(decibels)


@solver_keywords()
def output_state(
    H: Any,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: Any = None,
    *,
    mode: Packet,
    dim: int,
    channel: int = 0,
    **keywords: Any,
) -> Qobj:
    """The density matrix of the output packet ``mode`` in the number basis, for ``qutip.wigner``.

    Parameters
    ----------
    tlist
        The light is collected from its first time to its last, which should cover ``mode``.
    mode
        A packet, such as one from :func:`output_modes`.
    dim
        The number of levels. If more than 30 ``tol`` of the state lies above them, a
        ``TruncationWarning`` says so. The cost grows as its cube.
    channel
        The output channel.
    **keywords
        ``L, pulse, S, form, n_max, tol, args, options``, as in :func:`mesolve`.

    Examples
    --------
    >>> state = sqwp.output_state(qutip.qzero(2), qutip.basis(2, 1), [0, 30], dim=2,
    ...     mode=sqwp.packets.decaying_exponential(1), L=qutip.destroy(2), pulse=None)
    >>> print(f"{state[1, 1].real:.5f}")
    1.00000
    """
    problem = collecting_problem(H, rho0, tlist, c_ops, keywords)
    channel, dim = problem.channel("channel", channel), _checks.integer("dim", dim, 1)
    _check_mode(problem, mode)

    def run(plan: Plan) -> Outcome[tuple[np.ndarray, float]]:
        levels, size = plan.schedule.system.dims[-1], problem.system.size
        evolution = Evolution(plan, np.kron(problem.rho0, qutip.fock_dm(levels).full()))
        # On the way, the catching mode can hold more photons than it ends with.
        crowding = 0.0
        for piece in evolution.pieces(min(problem.end, max(mode.support[1], problem.start))):
            whole = piece.stage.system_states(piece.at(piece.end))[0]
            state = np.einsum("imin->mn", whole.reshape(size, levels, size, levels))
            crowding = max(crowding, state.diagonal()[-2:].real.sum())
        caught = mode.remaining(problem.start) - mode.remaining(problem.end)
        block = _after_loss(state, caught + 1 / dim)[:dim, :dim]
        return Outcome((block, max(1 - block.trace().real, crowding)), arrays=[(block, 1.0)])

    catching = partial(_with_catcher, problem, mode, channel, dim)
    best = Search(problem, run, packets=(mode,), system_for=catching).converge()
    block, beyond = best.outcome.value
    if beyond > defaults.FIELD_SLACK * problem.tol:
        warn(
            f"`dim` = {dim} is too small: {beyond:.2g} of the state lies above it. Raise it.",
            TruncationWarning,
        )
    if block.trace().real < 1e-6:
        found = f"nothing lies in the lowest {dim} level(s)"
        raise ValueError(_checks.must("dim", "be large enough to hold the state", found))
    return Qobj((block + block.conj().T) / (2 * block.trace().real))


def _check_mode(problem: Problem, mode: Any) -> None:
    if not isinstance(mode, Packet):
        raise _checks.wrong_type("mode", "a Packet", mode)
    outside = 1 - mode.remaining(problem.start) + mode.remaining(problem.end)
    if outside > defaults.LOST_LIGHT:
        start, end = mode.support
        warn(
            f"{outside:.2%} of `mode`, which lasts from {start:g} to {end:g}, lies outside `tlist` "
            "and counts as vacuum.",
            LostLightWarning,
        )


def _moments(
    problem: Problem, plan: Plan, mode: Packet, channel: int
) -> tuple[complex, float, complex]:
    """⟨B⟩, ⟨B†B⟩ and ⟨BB⟩, from a second matrix Y that gathers v* X R and evolves with R."""

    def gather(t: float, operators: Operators, states: np.ndarray) -> np.ndarray:
        gathered = mode.sample(t)[0].conjugate() * left(operators.outputs[channel], states[:, :1])
        return np.concatenate([np.zeros_like(gathered), gathered], axis=1)

    def integrands(stage: Stage, t: float, states: np.ndarray) -> np.ndarray:
        v, Y = mode.sample(t)[0], states[:, 1:]
        field = stage.operators(t).outputs[channel]
        number, pair = stage.trace(right(Y, field))[0], stage.trace(left(field, Y))[0]
        return np.array([v * number, v.conjugate() * pair])

    evolution, totals = Evolution(plan, problem.rho0), np.zeros(2, complex)
    start, end = np.clip(mode.support, *problem.window)
    evolution.advance(start)
    evolution.states = np.concatenate([evolution.states, 0 * evolution.states], axis=1)
    evolution.hermitian, evolution.polynomial, evolution.coupling = False, True, gather
    for piece in evolution.pieces(end):
        totals += 2 * (piece.end - piece.start) * series_on(piece, integrands)[:, 0]
    return evolution.stage.trace(evolution.states)[1], totals[0].real, totals[1]


def _after_loss(state: np.ndarray, transmission: float) -> np.ndarray:
    """A transmission above one undoes the loss whose transmission is its inverse."""
    a, total, term = qutip.destroy(len(state)).full(), state, state
    for lost in range(1, len(state)):
        term = (1 - transmission) / lost * a @ term @ a.T
        total = total + term
    kept = math.sqrt(transmission) ** np.arange(len(state))
    return np.outer(kept, kept) * total


def _with_catcher(
    problem: Problem, mode: Packet, channel: int, dim: int, targets: tuple[float, ...]
) -> System:
    """The system, followed by a mode that absorbs v: L_v = −v/√(u + ε) · a, u = ∫ᵗ|v|².

    It ends with the state of B after the transmission 1/(u + ε), which is undone afterwards. So
    ε = 1/``dim`` can be large, and the equation is not stiff; undoing it amplifies errors by e².
    """
    levels = dim + (2 + dim // 20) * (len(targets) - 1)
    first = mode.remaining(problem.start)

    def coupling(t: float) -> complex:
        amplitude, remaining = mode.sample(t)
        return -amplitude / math.sqrt(first - remaining + 1 / dim)

    system = problem.system.enlarged([levels])
    a = qutip.tensor(qutip.qeye(problem.system.dims), qutip.destroy(levels))
    catcher, couplings = QobjEvo([[a, coupling]], function_style="pythonic"), list(system.L)
    exchange = catcher.dag() * couplings[channel]
    couplings[channel] = couplings[channel] + catcher
    return system.replaced(H=system.H + (exchange - exchange.dag()) / 2j, L=couplings)

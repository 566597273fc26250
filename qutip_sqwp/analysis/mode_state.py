"""The state of the outgoing light in one chosen packet v, with B = ∫ v*(t) b(t) dt."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from .. import _checks, defaults
from ..errors import TruncationWarning, warn
from ..light.packet import Packet
from ..light.pulse import Pulses
from ..model.model import Model
from ..model.operator import Operator
from ..model.system import System
from ..resolution import Resolution
from ..solvers.evolution import Evolution
from ..solvers.options import ANALYSIS
from ..solvers.problem import Problem
from ..solvers.run import Output, Run
from ..solvers.search import Search
from .collecting import check_mode, collecting_problem


def output_state(
    H: Any,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: Any = None,
    *,
    mode: Packet,
    dim: int,
    channel: int = 0,
    L: Any,
    pulse: Pulses,
    S: Any = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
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
    H, rho0, c_ops, L, pulse, S, form, n_max, tol, args, options
        As in :func:`mesolve`.

    Returns
    -------
    Qobj
        The state of B = ∫ v*(t) b(t) dt, where v is the ``mode``.

    Examples
    --------
    >>> state = sqwp.output_state(qutip.qzero(2), qutip.basis(2, 1), [0, 30], dim=2,
    ...     mode=sqwp.packets.decaying_exponential(1), L=qutip.destroy(2), pulse=None)
    >>> print(f"{state[1, 1].real:.5f}")
    1.00000
    """
    setup = partial(Problem, H, c_ops, L, pulse, S, form, n_max, tol, args, options, ANALYSIS)
    problem = collecting_problem(setup, rho0, tlist)
    channel, dim = problem.channel("channel", channel), _checks.integer("dim", dim, 1)
    check_mode(problem, mode)

    def solve(model: Model) -> Run[tuple[np.ndarray, float]]:
        levels, size = model.system.dims[-1], problem.system.size
        evolution = Evolution(model, np.kron(problem.rho0, qutip.fock_dm(levels).full())[None])
        # On the way, the catching mode can hold more photons than it ends with.
        crowding = 0.0
        for step in evolution.steps(min(problem.end, max(mode.support[1], problem.start))):
            whole = step.equation.system_states(step.at(step.end))[0]
            state = np.einsum("imin->mn", whole.reshape(size, levels, size, levels))
            crowding = max(crowding, state.diagonal()[-2:].real.sum())
        caught = mode.remaining(problem.start) - mode.remaining(problem.end)
        block = _after_loss(state, caught + 1 / dim)[:dim, :dim]
        beyond = max(1 - block.trace().real, crowding)
        return Run((block, beyond), outputs=[Output(block, 1, 1)])

    catching = partial(_with_catcher, problem, mode, channel, dim)
    best = Search(problem, solve, meshes=[mode.mesh], system_for=catching).converge()
    block, beyond = best.value
    if beyond > defaults.FIELD_SLACK * problem.tol:
        warn(
            f"`dim` = {dim} is too small: {beyond:.2g} of the state lies above it. Raise it.",
            TruncationWarning,
        )
    if block.trace().real < 1e-6:
        found = f"nothing lies in the lowest {dim} level(s)"
        raise ValueError(_checks.must("dim", "be large enough to hold the state", found))
    return Qobj((block + block.conj().T) / (2 * block.trace().real))


def _after_loss(state: np.ndarray, transmission: float) -> np.ndarray:
    """A transmission above one undoes the loss whose transmission is its inverse."""
    a, total, term = qutip.destroy(len(state)).full(), state, state
    for lost in range(1, len(state)):
        term = (1 - transmission) / lost * a @ term @ a.T
        total = total + term
    kept = math.sqrt(transmission) ** np.arange(len(state))
    return np.outer(kept, kept) * total


def _with_catcher(
    problem: Problem, mode: Packet, channel: int, dim: int, resolution: Resolution
) -> System:
    """The system, followed by a mode that absorbs v: L_v = −v/√(u + ε) · a, u = ∫ᵗ|v|².

    It ends with the state of B after the transmission 1/(u + ε), which is undone afterwards. So
    ε = 1/``dim`` can be large, and the equation is not stiff; undoing it amplifies errors by e².
    """
    levels = dim + (2 + dim // 20) * (len(resolution.targets) - 1)
    first = mode.remaining(problem.start)

    def coupling(t: float) -> complex:
        amplitude, remaining = mode.sample(t)
        return -amplitude / math.sqrt(first - remaining + 1 / dim)

    carrier = QobjEvo([[qutip.qeye(2), coupling]], function_style="pythonic")
    # Its entries are built at once, so its size is judged first.
    resolution.changed(system_size=problem.system.size * levels).admit(1)
    return problem.system.followed_by(levels, channel, Operator("mode", carrier, None, None))

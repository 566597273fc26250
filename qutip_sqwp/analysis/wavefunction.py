"""The wave function of one or two outgoing photons."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._numerics.batches import multiply
from .._numerics.entries import Entries
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..light.pulse import Pulses
from ..model.model import Model
from ..resolution import FormKind, Resolution
from ..solvers.arguments import Arguments
from ..solvers.convergence_loop import ConvergenceLoop
from ..solvers.estimate import Estimate
from ..solvers.options import COMMON
from ..solvers.own_cutoff import converged
from ..solvers.problem import Problem
from ..solvers.run import Output, Run
from ..solvers.setup import Setup
from ..trajectories.unconditional import run_fineness
from .amplitudes import Amplitudes, not_pure, pure_state

_OPTIONS = {**COMMON, "nsteps": None}
# Two runs and their comparison hold about so many bytes for each value.
_BYTES_PER_VALUE = 96


def output_wavefunction(
    H: OperatorLike,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    final: Qobj,
    photons: int = 2,
    channel: int | Sequence[int] = 0,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Estimate:
    """The amplitude ψ(t₁, t₂) = ⟨final, vacuum| b(t₁) b(t₂) |Ψ⟩/√2 of two outgoing photons.

    Ψ is the state of the system and all the light at the last time. So ∬|ψ|² is the probability
    that just these two photons have left, that nothing went into ``c_ops``, and that the system
    ends in ``final``. :func:`sources.two_photon` takes ψ as light for another system.

    Parameters
    ----------
    rho0, final
        The system's pure state at the first time, and the one at the last.
    tlist
        The times t₁ and t₂.
    photons
        2, or 1 for ψ(t) = ⟨final, vacuum| b(t) |Ψ⟩.
    channel
        The output channel, or a pair: that of t₁ and that of t₂. Different ones have no √2.
    pulse
        Light in a pure state that comes to an end. Its overall phase is such that its lowest
        number state with over 1e-6 of the largest amplitude is positive. Photons in packets keep
        the phases of those.
    H, c_ops, L, S, form, n_max, tol, args, options
        As in :func:`mesolve`. A pulse is solved in the Fock form.

    Returns
    -------
    Estimate
        A complex array of shape (len(tlist), len(tlist)), or (len(tlist),) for one photon. It is
        within 30 ``tol`` of its peak.

    Examples
    --------
    An atom reverses the sign of a photon that is far longer than its lifetime.

    >>> packet, ground = sqwp.packets.gaussian(center=500, sigma=50), qutip.basis(2, 0)
    >>> psi = sqwp.output_wavefunction(qutip.qzero(2), ground, [0, 500, 1000], final=ground,
    ...     photons=1, L=qutip.destroy(2), pulse=sqwp.Pulse(packet, sqwp.states.fock(1)))
    >>> print(f"{(psi[1] / packet(500)).real:.2f}")
    -1.00
    """
    times = _checks.times("tlist", tlist, least=2)
    count = _checks.integer("photons", photons, 1, 2)
    arguments = Arguments.among(locals())
    setup = _pure_setup(Setup.checked(arguments, known=_OPTIONS, tlist=times))
    listed = _checks.one_or_each("channel", channel, count, "photon(s)")
    channels = [setup.channel("channel", given) for given in listed]
    memory = _BYTES_PER_VALUE * len(times) ** count
    setup.admit(memory, f"a wave function on {len(times)} times", "Shorten `tlist`")
    question = _Wavefunction(
        _Ket.read(setup, "rho0", rho0), _Ket.read(setup, "final", final), channels
    )
    best = converged(Problem.starting(setup, rho0, times), question.convergence, clicks=count)
    return Estimate.of(best.value, best.truncation)


def _pure_setup(setup: Setup) -> Setup:
    """In the form that has amplitudes. Refuses what is mixed whatever the cutoff."""
    lights = setup.pulses
    if setup.system.superoperator is not None:
        found = "there or in `H` is a superoperator; give its collapse operators"
        raise ValueError(_checks.must("c_ops", "hold only operators for a wave function", found))
    if setup.system.noise is not None:
        raise not_pure("pulse", "it has thermal noise")
    if any(light.support[1] == math.inf for light in lights):
        raise not_pure("pulse", "it never ends; make an emitter part of the system, with a network")
    for source, drive in product(lights, repeat=2):
        if source.is_source and drive.is_classical and set(source.channels) & set(drive.channels):
            found = "it has both in one channel; write the coherent one as a drive in `H`"
            raise ValueError(_checks.must("pulse", "not displace a source by a pulse", found))
    if all(light.forms == (FormKind.CASCADE,) for light in lights):
        return setup
    if setup.form not in (None, FormKind.FOCK):
        found = f"it is {setup.form.value!r}"
        raise ValueError(_checks.must("form", "be 'auto' or 'fock' for a wave function", found))
    return replace(setup, form=FormKind.FOCK)


class _Ket(NamedTuple):
    """The ``amplitudes`` of a state on some ``levels`` of the user's space."""

    levels: np.ndarray
    amplitudes: np.ndarray

    @classmethod
    def read(cls, setup: Setup, name: str, state: Qobj) -> "_Ket":
        levels, matrix = setup.system.occupied(name, state)
        if not state.isket:
            return cls(levels, pure_state(name, matrix))
        entries = Entries.of(state).merged()
        return cls(entries.row, entries.value / np.linalg.norm(entries.value))

    def on(self, problem: Problem) -> np.ndarray:
        """Its part on the states that the problem keeps, which may have more levels."""
        places = problem.written_states
        levels = self.levels if places is None else places[self.levels]
        return np.equal.outer(problem.system.kept, levels) @ self.amplitudes


@dataclass(frozen=True)
class _Wavefunction:
    """For a photon in each of the ``channels``."""

    first: _Ket
    final: _Ket
    channels: list[int]

    def convergence(self, problem: Problem) -> ConvergenceLoop[np.ndarray]:
        solve = partial(self._solve, problem)
        return ConvergenceLoop(problem, solve, Resolution(varying=False), fixed_steps=True)

    def _solve(self, problem: Problem, model: Model) -> Run[np.ndarray]:
        count = len(problem.times)
        problem.admit(16 * count * model.dimension**2, f"{count} propagators", "Shorten `tlist`")
        amplitudes = Amplitudes(model, run_fineness(problem.tol, model.resolution))
        path = _Path(problem, amplitudes.with_vacuum_phases(), self.first, self.final)
        first, *others = self.channels
        if not others:
            values = path.one_photon(first)
        else:
            # At equal times both orders count alike.
            upper = path.two_photons(first, others[0])
            lower = upper.T if first == others[0] else path.two_photons(others[0], first).T
            values = upper + lower - np.diag((upper.diagonal() + lower.diagonal()) / 2)
            values /= math.sqrt(2) if first == others[0] else 1
        return Run(values, outputs=[Output(values, problem.natural_flux(self.channels, 0.5))])


class _Path:
    """At each time of `tlist`: the ket, the outputs, and the row that closes the amplitude.

    ``_propagators[k]`` leads from the time before the k-th to that one.
    """

    def __init__(self, problem: Problem, amplitudes: Amplitudes, first: _Ket, final: _Ket) -> None:
        self._occupancy = amplitudes.model.occupancy
        self._size = problem.system.size
        self._propagators: list[np.ndarray] = []
        self._kets = []
        self._outputs = []
        ket = first.on(problem)
        since_last = np.eye(self._size)
        for equation, propagator, places in amplitudes.stretches(problem.times):
            ket = propagator @ ket
            since_last = propagator @ since_last
            self._note(ket[:, None])
            for t in problem.times[places].tolist():
                self._propagators.append(since_last)
                self._kets.append(ket)
                self._outputs.append(equation.operators(t).outputs)
                since_last = np.eye(equation.dimension)
        of_ladders = [amplitudes.closing(ladder, problem.end) for ladder in equation.ladders]
        rows = [reduce(np.kron, of_ladders, final.on(problem).conj())]
        for propagator in self._propagators[:0:-1]:
            rows.append(rows[-1] @ propagator)
        self._rows = rows[::-1]

    def one_photon(self, channel: int) -> np.ndarray:
        images = (self._emitted(k, channel, ket[:, None]) for k, ket in enumerate(self._kets))
        return np.array([row @ image[:, 0] for row, image in zip(self._rows, images, strict=True)])

    def two_photons(self, earlier: int, later: int) -> np.ndarray:
        """The upper triangle: a photon in the channel ``earlier``, and then one in ``later``."""
        count = len(self._kets)
        values = np.zeros((count, count), complex)
        # A column for each time at which the first photon has left.
        columns = np.zeros((self._size, 0), complex)
        for k, (propagator, ket) in enumerate(zip(self._propagators, self._kets, strict=True)):
            columns = np.hstack([propagator @ columns, self._emitted(k, earlier, ket[:, None])])
            self._note(columns)
            values[: k + 1, k] = self._rows[k] @ self._emitted(k, later, columns)
        return values

    def _emitted(self, k: int, channel: int, columns: np.ndarray) -> np.ndarray:
        return multiply(self._outputs[k][channel], np.ascontiguousarray(columns))

    def _note(self, columns: np.ndarray) -> None:
        """How full the system's states are, relative to the others."""
        if self._occupancy is not None:
            sizes = np.linalg.norm(columns.reshape(self._size, -1), axis=1)
            self._occupancy.add(sizes / (np.linalg.norm(sizes) or 1))

"""The time-dependent power spectrum."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._numerics.scan import Mesh
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..light.pulse import Pulses
from ..model.equation import Equation
from ..model.model import Model
from ..model.operator import Operator
from ..model.system import System
from ..output import FieldObservable
from ..solvers.arguments import Arguments
from ..solvers.convergence_loop import ConvergenceLoop
from ..solvers.estimate import Estimate
from ..solvers.natural_size import NaturalSize, of_system
from ..solvers.options import ANALYSIS
from ..solvers.own_cutoff import converged
from ..solvers.problem import Problem
from ..solvers.run import Output, Run
from ..solvers.setup import Setup
from .correlation import expecting
from .regression import BYTES_PER_POINT, Regression
from .tail import (
    MOST_STRETCHES,
    TAIL_REACH,
    Observable,
    OutlastsScan,
    TailStretch,
    doubling_edges,
    endless_stretches,
    integrated_spectrum,
    never_decays,
)

_NAMES = "`a_op` and `b_op`"
_OF_LIGHT = (
    " For the spectrum of the outgoing light, use emission_spectrum during a pulse, and"
    " output_spectrum in a steady state."
)
# Under light that never ends, the first scan covers this many stretches: 63 decay times.
_FIRST_DOUBLINGS = 6


def spectrum(
    H: OperatorLike,
    rho0: Qobj | None,
    wlist: ArrayLike,
    c_ops: OperatorsLike,
    a_op: OperatorLike,
    b_op: OperatorLike,
    *,
    t: ArrayLike | None = None,
    t0: float = 0,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Estimate:
    """S(ω, t) = 2 Re ∫₀^∞ exp(−iωτ) [⟨A(t+τ) B(t)⟩ − ⟨A(t+τ)⟩⟨B(t)⟩] dτ.

    The sign of ω is QuTiP's: with A = σ₊ and B = σ₋, an atom detuned by Δ shines at ω = Δ. Each
    frequency is integrated exactly over each step, so ``wlist`` may be any array.

    Parameters
    ----------
    rho0, t0
        The state at the time ``t0``. None is the steady state before any pulse.
    wlist
        The angular frequencies ω.
    a_op, b_op
        A and B, which may depend on time.
    t
        A time from ``t0`` on, or an array of them. It must be given.
    H, c_ops, L, pulse, S, form, n_max, tol, args, options
        As in :func:`mesolve`. What depends on time is followed for 10,000 of the fastest decay
        times after the light and the last ``t``, or up to the last of ``options["breakpoints"]``.

    Returns
    -------
    Estimate
        A real array of shape (len(wlist),), or (len(t), len(wlist)), with ``.truncation``.

    Examples
    --------
    >>> a = qutip.destroy(2)
    >>> sqwp.spectrum(3 * a.dag() * a, qutip.basis(2, 1), [3, 3.5], None, a.dag(), a, t=0, L=a,
    ...               pulse=None).round(6).tolist()
    [4.0, 2.0]
    """
    for name, operator in (("a_op", a_op), ("b_op", b_op)):
        if isinstance(operator, FieldObservable):
            found = "it is an observable of the output"
            raise TypeError(_checks.must(name, "be an operator of the system", found) + _OF_LIGHT)
    if t is None:
        requirement = "give the time at which the spectrum of `a_op` and `b_op` is taken"
        raise TypeError(_checks.must("t", requirement, "it is missing") + _OF_LIGHT)
    frequencies = _checks.vector("wlist", wlist)
    asked = _checks.array("t", t)
    if not asked.size:
        raise ValueError(_checks.must("t", "hold a time", "it is empty"))
    times, places = np.unique(asked, return_inverse=True)
    _checks.real("t", times[0], _checks.real("t0", t0))
    arguments = Arguments.among(locals())
    setup = Setup.checked(arguments, known=ANALYSIS, tlist=None)
    purpose = f"{asked.size} times by {len(frequencies)} frequencies"
    memory = BYTES_PER_POINT * asked.size * len(frequencies)
    setup.admit(memory, purpose, "Shorten `t` or `wlist`")
    ends = [light.support[1] for light in setup.pulses]
    end = max([float(times[-1]), *(light_end for light_end in ends if light_end < math.inf)])

    question = _SpectrumTask(rho0, t0, times, frequencies, a_op, b_op, end)
    best = question.endless(setup) if math.inf in ends else question.finite(setup)
    return Estimate.of(best.value[places.ravel()].reshape(*asked.shape, -1), best.truncation)


@dataclass(frozen=True)
class _SpectrumTask:
    """The spectrum of ``a_op`` and ``b_op`` at the ``times``. Its tail begins at ``tail_start``."""

    rho0: Qobj | None
    t0: float
    times: np.ndarray
    frequencies: np.ndarray
    a_op: OperatorLike
    b_op: OperatorLike
    tail_start: float

    def finite(self, setup: Setup) -> Run[np.ndarray]:
        """Under light that ends, the tail is that of the system alone."""
        return converged(self._started(setup, self.tail_start), self._convergence)

    def endless(self, setup: Setup) -> Run[np.ndarray]:
        """The problem is scanned for longer and longer, until its correlation ends in time."""
        rate = self._started(setup, self.tail_start).decay_rate
        meshes: list[Mesh] = []
        for doublings in range(_FIRST_DOUBLINGS, MOST_STRETCHES + 2, 2):
            started = self._started(setup, self.tail_start + (2**doublings - 1) / rate)
            try:
                return converged(started, partial(self._convergence, meshes=tuple(meshes)))
            except OutlastsScan:
                # A longer scan is coarser, so what this one found is kept.
                meshes += [*started.system.meshes, *started.operator("a_op", self.a_op).meshes]
        sizes = [started.operator(*operator).largest() for operator in self._named]
        raise never_decays(_NAMES, math.prod(sizes))

    @property
    def _named(self) -> list[tuple[str, Any]]:
        return [("a_op", self.a_op), ("b_op", self.b_op)]

    def _started(self, setup: Setup, end: float) -> Problem:
        return Problem.starting(
            setup, self.rho0, np.array([self.t0], float), end=end, name="t0", acting=self._named
        )

    def _convergence(
        self, problem: Problem, meshes: Sequence[Mesh] = ()
    ) -> ConvergenceLoop[np.ndarray]:
        A, B = (problem.operator(*operator) for operator in self._named)
        natural = (A.largest() or 1) * B.largest() / problem.decay_rate
        terms = NaturalSize(problem, [of_system(A), of_system(B)], 1 / problem.decay_rate)
        observable = _observable(A)
        tail: Callable[[Regression], Iterable[TailStretch]]
        if any(light.support[1] == math.inf for light in problem.pulses):
            lasting = [light for light in problem.pulses if light.support[1] == math.inf]
            varies = problem.system.count or A.count or not all(x.is_stationary for x in lasting)
            tail = partial(endless_stretches, problem, observable, self.tail_start, not varies)
        else:
            tail = _DarkTail(problem, A).stretches

        def solve(model: Model) -> Run[np.ndarray]:
            values, bound = integrated_spectrum(
                problem=problem,
                model=model,
                times=self.times,
                frequencies=self.frequencies,
                prepare=partial(_fluctuation, B),
                observable=observable,
                tail=tail,
                start=self.tail_start,
                names=_NAMES,
            )
            return Run(values, outputs=[Output(values, natural, terms, bound=bound)])

        return ConvergenceLoop(problem, solve, meshes=[*meshes, *A.meshes])


def _fluctuation(B: Operator, equation: Equation, t: float, states: np.ndarray) -> np.ndarray:
    """(B − ⟨B⟩) R, whose evolution carries the product of the means along."""
    one = np.eye(equation.system.size)
    mean = expecting(B, equation, t, states)[0]
    return equation.act(B.matrix(t) - mean * one, states, one)


def _observable(A: Operator) -> Observable:
    def matrix(equation: Equation, t: float) -> np.ndarray:
        return np.kron(A.matrix(t), equation.weight_matrix)

    return Observable(partial(expecting, A), matrix, A.largest(), may_fade=A.count > 0)


class _DarkTail:
    """The tail after the light has ended. Each stretch of it is scanned for itself."""

    def __init__(self, problem: Problem, A: Operator) -> None:
        self._problem = problem
        self._A = A
        self._scans: dict[int, tuple[System, Operator]] = {}
        reach = problem.end + TAIL_REACH / problem.decay_rate
        horizon = max([reach, *problem.options["breakpoints"]])
        self._edges = doubling_edges(problem.end, problem.decay_rate, horizon)
        # The stretches before this one are searched for anything that depends on time.
        self._horizon = int(self._edges.searchsorted(horizon, "right"))

    def stretches(self, rows: Regression) -> Iterator[TailStretch]:
        evolution = rows.evolution
        for k, (start, end) in enumerate(pairwise(self._edges.tolist())):
            system, A = self._scanned(k)
            model = Model(system, [], rows.resolution, (start, end), A.meshes)
            evolution.follow(model, evolution.equation.system_states(evolution.states))
            yield TailStretch(start, end, _observable(A), self._is_final(k), k + 1 >= self._horizon)

    def _scanned(self, k: int) -> tuple[System, Operator]:
        if k not in self._scans:
            problem = self._problem
            edges = problem.edges(*self._edges[k : k + 2])
            with np.errstate(all="ignore"):  # a pulse's own formula may overflow this far from it
                self._scans[k] = (
                    problem.system.resolved(edges, problem.tol),
                    self._A.resolved(edges),
                )
        return self._scans[k]

    def _is_final(self, first: int) -> bool:
        """Whether nothing changes from this stretch on."""
        seen = []
        for k in range(first, max(self._horizon, first + 1)):
            system, A = self._scanned(k)
            start, end = self._edges[k : k + 2]
            if not (system.is_constant_on(start, end) and A.is_constant_on(start, end)):
                return False
            middle = (start + end) / 2
            seen.append([*system.coefficients(middle), *A.coefficients(middle)])
        return np.allclose(seen, seen[0], rtol=1e-13, atol=0)

"""Chooses the form and the cutoff, and measures the error by comparing runs.

A run aims at one target, which sets its cutoffs, its ε and its step tolerance together. The
difference between a coarse and a fine run therefore covers every source of error at once.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import numpy as np

from .. import defaults
from .._threads import one_blas_thread
from ..errors import SizeLimitError, TruncationWarning, UnphysicalStateError, warn
from ..forms import FORMS, Cascade, FockHierarchy, Form, SqueezedHierarchy
from ..forms.algebra import trace_distance
from ..forms.ladder import Resolution
from ..forms.schedule import Schedule
from ..forms.system import System
from ..light.joint import JointState
from ..light.packet import Packet
from ..light.pulse import Pulse, State, any_coincide
from ..light.state import FieldState
from .evolution import Plan
from .problem import Problem

T = TypeVar("T")


@dataclass(frozen=True)
class Truncation:
    """The ``form`` that gave a result, its highest level ``n_max``, and the estimated ``error``.

    The error is the largest trace distance of the system's state at the output times. Any other
    output enters relative to its peak, divided by 30.
    """

    form: str
    n_max: int
    error: float


@dataclass
class Outcome(Generic[T]):
    """What a run gave, and what of it to compare.

    ``arrays`` are compared relative to their peak or their least scale, ``logarithms`` as they are.
    """

    value: T
    states: np.ndarray | None = None
    arrays: list[tuple[np.ndarray, float]] = field(default_factory=list)
    logarithms: np.ndarray | float = 0.0

    def distance(self, other: "Outcome[T]") -> float:
        gaps = [
            np.max(np.abs(self.logarithms - other.logarithms), initial=0) / defaults.FIELD_SLACK
        ]
        if self.states is not None and other.states is not None:
            finite = np.isfinite(self.states).all() and np.isfinite(other.states).all()
            gaps.append(trace_distance(self.states, other.states) if finite else math.inf)
        for (mine, least), (theirs, _) in zip(self.arrays, other.arrays, strict=True):
            peak = max(min(np.abs(x).max(initial=0) for x in (mine, theirs)), least, 1e-300)
            gaps.append(np.abs(mine - theirs).max(initial=0) / peak / defaults.FIELD_SLACK)
        return math.inf if np.isnan(gaps).any() else float(max(gaps))


@dataclass
class Converged(Generic[T]):
    """The best run, its estimated error, and the run that it was compared with."""

    outcome: Outcome[T]
    plan: Plan
    error: float
    rival: Outcome[T]

    @property
    def truncation(self) -> Truncation:
        schedule = self.plan.schedule
        return Truncation(
            schedule.form.name, schedule.n_max, max(self.error, defaults.ROUNDING_FLOOR)
        )


@dataclass
class Search(Generic[T]):
    """Repeats ``run`` until it meets the problem's ``tol``, and warns if it does not."""

    problem: Problem
    run: Callable[[Plan], Outcome[T]]
    # See Resolution and Schedule.
    varying: bool = True
    whole: bool = False
    packets: Sequence[Packet] = ()
    # Gives the system for a run's targets, if that is not the problem's own.
    system_for: Callable[[tuple[float, ...]], System] | None = None
    # Memory beyond that of one state, as a factor.
    copies: float = 1
    # Whether the result must stay a physical state at every step, as a trajectory's must.
    positive: bool = False
    # Whether only runs of one form are comparable, as when their steps are fixed.
    same_form: bool = False

    @one_blas_thread()
    def converge(self) -> Converged[T]:
        problem = self.problem
        if problem.fixed or problem.integrator:
            best = self._check_users_choice()
        else:
            best = self._best_of(self._candidates(problem.form), problem.tol, final=True)
        if not best.truncation.error <= problem.tol:
            warn(self._advice(best.truncation), TruncationWarning)
        return best

    def plan(
        self,
        form: type[Form],
        targets: tuple[float, ...],
        fixed: dict[Pulse, tuple[int, ...]] | None = None,
    ) -> Plan:
        problem = self.problem
        system = problem.system if self.system_for is None else self.system_for(targets)
        resolution = Resolution(
            targets,
            fixed or {},
            self.varying and not self.whole,
            system.size,
            problem.options["max_memory"],
            self.copies,
        )
        schedule = Schedule(
            system,
            problem.pulses,
            form,
            resolution,
            problem.window,
            packets=self.packets,
            whole=self.whole,
        )
        return Plan(schedule, problem.max_step())

    def _candidates(self, name: str) -> list[type[Form]]:
        """The forms to try, cheapest first."""
        if name != "auto":
            return [FORMS[name]]
        photons = _most_photons(self.problem)
        if any_coincide(self.problem.pulses):
            return [FockHierarchy] if photons < math.inf else [SqueezedHierarchy, FockHierarchy]
        few = 0 < photons <= defaults.FOCK_PHOTONS
        held = all(min(dims) > photons for dims in self.problem.fixed.values())
        return [FockHierarchy, Cascade] if few and held and not self.positive else [Cascade]

    def _is_steady(self, form: type[Form]) -> bool:
        """For a few photons the Fock form is exact, and so has only the steps' error."""
        few = _most_photons(self.problem) <= defaults.FOCK_PHOTONS
        return form.converges_steadily or (form is FockHierarchy and few)

    def _best_of(self, forms: list[type[Form]], tol: float, final: bool) -> Converged[T]:
        found: list[Converged[T]] = []
        for form in forms:
            try:
                found.append(self._refine(form, tol, final))
            except (SizeLimitError, UnphysicalStateError):
                if form is forms[-1] and not found:
                    raise
            if found and found[-1].error <= tol:
                break
        return min(found, key=lambda each: each.error)

    def _refine(self, form: type[Form], tol: float, final: bool) -> Converged[T]:
        steady = self._is_steady(form)
        targets = _first_targets(steady, tol)
        plan = self.plan(form, targets)  # first, so that a problem too large is refused at once
        coarse = self.run(replace(self.plan(form, targets[:1]), final=False))
        best: Converged[T] | None = None
        for _ in range(defaults.MOST_REFINEMENTS):
            fine = self.run(replace(plan, final=final))
            gap = fine.distance(coarse)
            # At worst the error falls as an amplitude does, with the root of the target.
            gain = math.sqrt(targets[-1] / targets[-2])
            error = gap * gain / (1 - gain) if steady else gap
            # Runs can agree by sharing their steps, so no error below the target is claimed.
            error = max(error, targets[-1])
            if best is not None and not error < best.error:
                return best if steady else replace(best, error=max(best.error, gap))
            best = Converged(fine, plan, error, coarse)
            hopeless = gap > 0.1 and not steady
            if error <= tol or hopeless or targets[-1] < 1e-15:
                break
            factor = min(max((tol / error) ** 2 / 10, 1e-4), 0.04)
            coarse, targets = fine, (*targets, targets[-1] * factor)
            try:
                plan = self.plan(form, targets)
            except SizeLimitError:
                break
        assert best is not None
        return best

    def _check_users_choice(self) -> Converged[T]:
        """Run with the user's cutoff or integrator, and measure it against a converged run."""
        problem = self.problem
        forms = self._candidates(problem.form)
        if problem.fixed:
            targets = _first_targets(self._is_steady(forms[0]), problem.tol / 3)
            plan = self.plan(forms[0], targets, problem.fixed)
            judge, judges = self, forms[:1]
            if not self.same_form:
                judge = replace(self, varying=True, whole=False, positive=False)
                judges = judge._candidates("auto")
            try:
                reference = judge._best_of(judges, problem.tol / 3, final=False)
            except SizeLimitError:
                # With no converged run to compare with, only the trivial bound holds.
                outcome = self.run(replace(plan, integrator=problem.integrator))
                return Converged(outcome, plan, 1.0, outcome)
        else:
            reference = self._best_of(forms, problem.tol / 3, final=False)
            plan = reference.plan
        plan = replace(plan, final=True, integrator=problem.integrator)
        outcome = self.run(plan)
        error = outcome.distance(reference.outcome) + reference.error
        return Converged(outcome, plan, error, reference.outcome)

    def _advice(self, truncation: Truncation) -> str:
        problem, changes = self.problem, []
        if truncation.form != "cascade" and not any_coincide(problem.pulses):
            changes.append('use form="cascade"')
        if problem.fixed:
            changes.append("leave `n_max` out")
        if problem.integrator:
            changes.append(f"leave {', '.join(problem.integrator)} out of `options`")
        if not changes:
            changes.append(
                'accept a larger `tol`, or raise options["max_memory"] if it was lowered'
            )
        return (
            f"The result may be off by {truncation.error:.2g}, more than tol = {problem.tol:g} "
            f"({truncation.form} form, n_max = {truncation.n_max}). "
            f"To converge, {' and '.join(changes)}."
        )


def probe_indices(problem: Problem, count: int = defaults.PROBE_TIMES) -> np.ndarray:
    """The output times at which to compare runs: some overall, and some while there is light."""
    times = problem.times
    lit = np.zeros(len(times), bool)
    for pulse in problem.pulses:
        lit[times.searchsorted(pulse.support[0]) : times.searchsorted(pulse.support[1]) + 1] = True
    chosen = [
        indices[np.linspace(0, len(indices) - 1, count).round().astype(int)]
        for indices in (np.arange(len(times)), np.flatnonzero(lit))
        if len(indices)
    ]
    return np.unique(np.concatenate(chosen))


def _first_targets(steady: bool, tol: float) -> tuple[float, ...]:
    coarse, fine = defaults.STEADY_TARGETS if steady else defaults.OTHER_TARGETS
    tol = min(max(tol, defaults.ROUNDING_FLOOR), defaults.TRAJECTORY_TOL)
    return coarse * tol, fine * tol


def _most_photons(problem: Problem) -> float:
    return max((_top_level(pulse.state) for pulse in problem.pulses), default=0)


def _top_level(state: State) -> float:
    if isinstance(state, FieldState):
        written = state.written or state
        return math.inf if written.alpha else written.top_level
    return max(state.dims) - 1 if isinstance(state, JointState) else math.inf

"""The one loop that refines a resolution until two runs agree, and so measures the error.

A run aims at one target, which sets its cutoffs, its ε and its step tolerance together. The
difference between a coarse and a fine run therefore covers every source of error at once.

The loop refines the target by itself. Where runs are dear, a rough one first shows how far the
second target must lie from the first, so that a third run is rare. The loop starts afresh with
lower floors if an output turns out to be faint, with the next form if one does not converge, and
with whatever the caller's ``retry`` asks.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from .. import defaults
from .._numerics.scan import Mesh
from ..errors import (
    ImpossibleRecordError,
    SizeLimitError,
    TruncationWarning,
    UnphysicalStateError,
    warn,
)
from ..model.model import Model
from ..model.system import System
from ..resolution import FormKind, Resolution
from ..sources.planner import converges_steadily, forms_to_try, has_cascade
from .calibration import (
    CLOSER_TARGETS,
    ROUGH_RUN_FAILURES,
    calibrated,
    is_atom_under_cutoff,
    may_store_light,
    scout_pays,
    scouting,
)
from .problem import Problem
from .run import Agreement, Floors, Run
from .truncation import Truncation

# The targets of the first two runs, in units of `tol`, where the error falls steadily and is
# extrapolated from their difference.
_STEADY_TARGETS = (30.0, 0.1)
# The first two targets for a hierarchy. Its error can grow again, so the coarse run must itself
# meet `tol`.
_OTHER_TARGETS = (0.3, 0.01)
# A run at a larger target than the first says little of the next. Outputs need the second, since
# two runs must agree on them to a few per cent to show that they are not zero.
_ROUGHEST_FOR_STATES = 3e-2
_ROUGHEST_FOR_OUTPUTS = 1e-3
# A larger `tol` gains nothing, since the runs then have hardly any levels or steps left.
_LOOSEST_TOL = 1e-2
# Each refinement costs more than all before it, so a form gets only a few.
MOST_REFINEMENTS = 4
# A coarse run takes about this part of the time of the run that it checks.
_COARSE_SHARE = 0.4

# Double precision gives a run nothing more below this target.
_LEAST_TARGET = 1e-15
# A hierarchy on which two runs differ by this much diverges, and more levels only make it worse.
_DIVERGING_GAP = 0.1
# Each further target lies between these parts of the last.
_REFINEMENTS = (1e-4, 0.04)

T = TypeVar("T")


@dataclass(frozen=True)
class Attempt(Generic[T]):
    """What came of refining from one ``start``: the best ``run``, or else a ``failure``."""

    start: Resolution
    run: Run[T] | None = None
    failure: Exception | None = None


@dataclass(frozen=True)
class ConvergenceLoop(Generic[T]):
    """Repeats ``solve`` until it meets the problem's ``tol``.

    Attributes
    ----------
    base
        The resolution to start from. The loop sets its form and its first targets, unless it has
        two or more already, as one does that served a similar problem.
    meshes
        What the steps must resolve, besides the system and the light.
    system_for
        Gives the system for a run, if that is not the problem's own.
    positive
        Whether the result must stay a physical state at every step, as a trajectory's must.
    fixed_steps
        Whether the steps are fixed. Then only runs of one form compare, and nothing is
        extrapolated.
    compares_states
        Whether the runs must agree on the system's whole state, which needs more levels of the
        light than a few outputs do.
    retry
        From the attempts so far, it gives a wider ``base`` to start again from, or None.
    """

    problem: Problem
    solve: Callable[[Model], Run[T]]
    base: Resolution = Resolution()  # noqa: RUF009
    meshes: Sequence[Mesh] = ()
    system_for: Callable[[Resolution], System] | None = None
    positive: bool = False
    fixed_steps: bool = False
    compares_states: bool = False
    retry: Callable[[Sequence[Attempt[T]]], Resolution | None] | None = None

    def converge(self) -> Run[T]:
        """The best run, with a warning if it is not good enough."""
        return self.judged(self.best())

    def best(self) -> Run[T]:
        """The run with the smallest error, among those that had enough levels if any did."""
        attempts: list[Attempt[T]] = []
        start: Resolution | None = self.base
        with self.problem.solving():
            while start is not None:
                attempts.append(self._attempt(start))
                start = self.retry(attempts) if self.retry else None
        with self.problem.pointing_to_linear():
            return _best_of(attempts)

    def judged(self, run: Run[T]) -> Run[T]:
        if not run.truncation.error <= self.problem.tol:
            is_rounding = run.bound > run.error / 2
            warn(self.advice(run.truncation, is_rounding=is_rounding), TruncationWarning)
        return run

    def model(self, resolution: Resolution) -> Model:
        """The equations of one run, under the limits that the user's options set."""
        problem = self.problem
        system = problem.system if self.system_for is None else self.system_for(resolution)
        nsteps = problem.options.get("nsteps")
        resolution = replace(
            resolution,
            system_size=system.size,
            max_memory=problem.options["max_memory"],
            max_step=problem.max_step,
            progress=problem.progress,
            integrator=problem.integrator,
            options={**resolution.options, "nsteps": nsteps} if nsteps else resolution.options,
        )
        return Model(
            system,
            problem.pulses,
            resolution,
            problem.window,
            meshes=self.meshes,
            settled=problem.settled_system,
            # The first run serves only for the comparison.
            is_watched=bool(problem.oscillators) and len(resolution.targets) > 1,
        )

    def repeat(self, resolution: Resolution) -> Run[T]:
        """A run at this ``resolution``, only to be compared."""
        return self.run(self.model(replace(resolution, final=False)))

    def run(self, model: Model) -> Run[T]:
        count = len(model.resolution.targets)
        after = 1 / _COARSE_SHARE if count == 1 else 0
        self.problem.progress.begin(f"run {count}", after)
        run = self.solve(model)
        run.model = model
        run.coarse_value = run.value
        return run

    @property
    def may_be_rough(self) -> bool:
        """Whether a run at a far larger target than ``tol`` is cheaper, and still makes sense."""
        return not (self.fixed_steps or self.problem.fixed or self._overruled)

    @property
    def _overruled(self) -> list[str]:
        """The user's options that take the integrator's error out of our hands."""
        return [key for key in self.problem.ode_options if key != "nsteps"]

    @property
    def _least_error(self) -> float:
        return max((light.least_error for light in self.problem.pulses), default=0)

    def _is_steady(self, form: FormKind) -> bool:
        return not self.fixed_steps and converges_steadily(form, self.problem.pulses)

    def _attempt(self, start: Resolution) -> Attempt[T]:
        problem = self.problem
        forms = forms_to_try(problem.pulses, problem.fixed, self.positive)
        forms = forms if problem.form is None else [problem.form]
        try:
            if problem.fixed or self._overruled:
                return Attempt(start, self._check_users_choice(start, forms))
            return Attempt(start, self._in_best_form(start, forms, problem.tol))
        except (SizeLimitError, ImpossibleRecordError) as failure:
            return Attempt(start, failure=failure)

    def _in_best_form(self, start: Resolution, forms: list[FormKind], tol: float) -> Run[T]:
        """Refines each of the ``forms`` in turn, until one meets ``tol``."""
        has_served = len(start.targets) > 1
        attempts: list[Attempt[T]] = []
        for form in sorted(forms, key=lambda form: not (has_served and form is start.form)):
            own = start if has_served and form is start.form else self._first(start, form, tol)
            try:
                run = self._refine(own, tol)
            except (SizeLimitError, UnphysicalStateError) as failure:
                attempts.append(Attempt(own, failure=failure))
                continue
            attempts.append(Attempt(own, run))
            if run.error <= tol:
                break
        return _best_of(attempts)

    def _first(self, start: Resolution, form: FormKind, tol: float) -> Resolution:
        """The resolution of the second run. The first has all but its last target."""
        factors = _STEADY_TARGETS if self._is_steady(form) else _OTHER_TARGETS
        if (
            self.compares_states
            and self._is_steady(form)
            and not is_atom_under_cutoff(self.problem)
        ):
            factors = CLOSER_TARGETS
        reachable = max(tol, defaults.ROUNDING_FLOOR, 10 * self._least_error)
        unit = min(reachable, _LOOSEST_TOL)
        roughest = _ROUGHEST_FOR_STATES if self.compares_states else _ROUGHEST_FOR_OUTPUTS
        coarse = min(factors[0] * unit, roughest)
        fine = min(factors[1] * unit, coarse / 10)
        return replace(start, form=form, targets=(coarse, fine))

    def _refine(self, resolution: Resolution, tol: float) -> Run[T]:
        """Finer and finer runs of one form, until two agree or that no longer helps."""
        is_steady = self._is_steady(resolution.form)
        floors = Floors.of(resolution)
        # The fine model comes first, so that a problem too large is refused at once.
        model = self.model(resolution)
        coarse_model = self.model(replace(resolution, targets=resolution.targets[:-1], final=False))
        scout = self._scout(coarse_model, model)
        first = coarse = self.run(coarse_model)
        # The steps ignore what lies below the floor, so two runs could agree on it by chance.
        if not floors.covers(coarse.floors) and (
            run := self._lower(resolution, coarse.floors, tol)
        ):
            return run
        if scout is not None:
            with contextlib.suppress(SizeLimitError):
                model = self.model(calibrated(resolution, scout, coarse, tol))
                resolution = replace(resolution, targets=model.resolution.targets)

        best: Run[T] | None = None
        best_strict_error = math.inf
        for _ in range(MOST_REFINEMENTS):
            fine, agreement, strict_error = self._checked_run(model, coarse, tol)
            fine.first = first
            needed = agreement.floors.lowered(fine.floors)
            if not floors.covers(needed):
                restart = replace(resolution, targets=resolution.targets[:2])
                # If lower floors do not fit in memory, nothing vouches for a faint output.
                fine.error = max(fine.error, 1 / defaults.FIELD_SLACK)
                return self._lower(restart, needed, tol) or fine
            if best and not (fine.error < best.error or strict_error < best_strict_error / 2):
                best.error = best.error if is_steady else max(best.error, agreement.gap)
                break
            best = fine
            best_strict_error = strict_error

            # A finer run does not shrink what is only bounded.
            is_met = strict_error <= max(tol, self._least_error, 1.01 * fine.bound)
            diverges = agreement.gap > _DIVERGING_GAP and not (
                is_steady or resolution.form.is_lindblad
            )
            # Far below the error that all runs share, the steps would only chase their rounding.
            is_finest = resolution.target < max(_LEAST_TARGET, self._least_error / 10)
            if is_met or diverges or is_finest or fine.is_at_limit:
                break
            # At worst the error falls as the root of the target. Only a run that has met `tol` goes
            # on to tell a small output from a zero, which takes the longest strides.
            error = fine.error if fine.error > tol else strict_error
            factor = float(np.clip((tol / error) ** 2 / 2, *_REFINEMENTS))
            resolution = replace(
                resolution, targets=(*resolution.targets, factor * resolution.target)
            )
            coarse = fine
            try:
                model = self.model(resolution)
            except SizeLimitError:
                break
        assert best is not None
        return best

    def _scout(self, coarse: Model, fine: Model) -> Run[T] | None:
        """A rough run ahead of these two, where it may save a third."""
        has_served = len(self.base.targets) > 1
        is_steady = self._is_steady(fine.resolution.form)
        if has_served or not (self.compares_states and self.may_be_rough and is_steady):
            return None
        if not may_store_light(self.problem):
            return None
        rough = self.model(scouting(coarse.resolution))
        if not scout_pays(rough, coarse, fine):
            return None
        try:
            return self.run(rough)
        except ROUGH_RUN_FAILURES:
            return None

    def _lower(self, resolution: Resolution, needed: Floors, tol: float) -> Run[T] | None:
        """Starts again with the ``needed`` floors; None if that does not fit in memory."""
        floor, coherence_floor = Floors.of(resolution).lowered(needed)
        try:
            return self._refine(
                replace(resolution, floor=floor, coherence_floor=coherence_floor), tol
            )
        except SizeLimitError:
            return None

    def _checked_run(
        self, model: Model, coarse: Run[T], tol: float
    ) -> tuple[Run[T], Agreement, float]:
        """A run with its error, how it agrees with the ``coarse`` one, and its strict error.

        If the error falls steadily, by at least the factor g, the fine run has at most g/(1 − g) of
        the difference. Otherwise it is given all of it.
        """
        model.statistics.coarser_steps = coarse.model.statistics.steps
        fine = self.run(model)
        gain = model.resolution.gain
        has_gained = self._is_steady(model.resolution.form) and not model.statistics.has_outpaced
        share = gain / (1 - gain) if has_gained else 1
        agreement = fine.compared(coarse, tol / share)
        fine.coarse_value = coarse.value
        fine.error = self._error(fine, agreement.gap * share)
        return fine, agreement, self._error(fine, agreement.strict_gap * share)

    def _error(self, run: Run[T], measured: float) -> float:
        """The ``measured`` error, with the bounds on those that no comparison shows."""
        shared = run.model.shared_error + self.problem.start_error
        # Both runs may be exact to rounding, but no error below the target is claimed.
        estimate = max(measured, run.model.resolution.target, self._least_error, run.bound)
        return estimate + shared + sum(run.model.statistics.bounds)

    def _check_users_choice(self, start: Resolution, forms: list[FormKind]) -> Run[T]:
        """Runs with the user's cutoff or integrator, and measures that against a converged run."""
        problem = self.problem
        tol = problem.tol / 3
        chosen = replace(start, fixed=problem.fixed, options=problem.ode_options)
        free = replace(start, fixed={}, options={}, final=False)
        if problem.fixed:
            chosen = self._first(chosen, forms[0], tol)
            # It comes first, so that a cutoff too large is refused at once.
            model = self.model(chosen)
            forms = forms[:1]
            if not self.fixed_steps:
                free = replace(free, varying=True, whole=False)
                forms = forms_to_try(problem.pulses, problem.fixed, stays_positive=False)
        try:
            reference = self._in_best_form(free, forms, tol)
        except SizeLimitError:
            if not problem.fixed:
                raise
            # With no converged run to compare with, only the trivial bound holds.
            run = self.run(model)
            run.error = 1.0
            return run
        found = reference.model.resolution
        chosen = replace(
            chosen,
            form=chosen.form if problem.fixed else found.form,
            targets=found.targets,
            floor=found.floor,
            coherence_floor=found.coherence_floor,
        )
        run = self.run(self.model(chosen))
        run.error = run.distance(reference, tol) + reference.error
        run.coarse_value = reference.value
        return run

    def advice(
        self, truncation: Truncation, step_error: float = 0.0, is_rounding: bool = False
    ) -> str:
        problem = self.problem
        said = f"The result may be off by {truncation.error:.2g}, more than tol = {problem.tol:g}"
        if is_rounding:
            return f"{said}: its terms cancel too nearly for floating point. Accept a larger `tol`."
        changes = []
        if not FormKind(truncation.form).is_lindblad and has_cascade(problem.pulses):
            changes.append('use form="cascade"')
        if problem.fixed:
            changes.append("leave `n_max` out")
        if self._overruled:
            changes.append(f"leave {', '.join(self._overruled)} out of `options`")
        if step_error > problem.tol / 2:
            changes.append('lower options["dt"]')
        if not changes:
            changes.append(
                'accept a larger `tol`, or raise options["max_memory"] if it was lowered'
            )
        used = f"{truncation.form} form, n_max = {truncation.n_max}"
        return f"{said} ({used}). To converge, {' and '.join(changes)}."


def _best_of(attempts: Sequence[Attempt[T]]) -> Run[T]:
    """If none gave a run, the last failure is raised."""
    runs = [attempt.run for attempt in attempts if attempt.run is not None]
    if not runs:
        assert attempts[-1].failure is not None
        raise attempts[-1].failure
    # Of those that lacked levels, the last had the most.
    return min(
        (run for run in runs if not run.lacks_levels), key=lambda run: run.error, default=runs[-1]
    )

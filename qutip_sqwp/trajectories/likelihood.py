"""The likelihoods of many records.

The records are cut into tasks for the map, and each task converges on its own. Two runs serve most
of its records. Only those on which the two disagree go on to more levels and shorter steps.
"""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._qutip.maps import MAPS, map_settings, progress_bar
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..errors import CutoffWarning, ImpossibleRecordError, TruncationWarning, warn
from ..light.pulse import Pulses
from ..model.model import Model
from ..solvers.arguments import Arguments
from ..solvers.convergence_loop import ConvergenceLoop
from ..solvers.estimate import Estimate
from ..solvers.observables import Observables
from ..solvers.options import COMMON, MAP
from ..solvers.own_cutoff import check_cutoffs
from ..solvers.problem import Problem
from ..solvers.run import Run
from ..solvers.truncation import Truncation
from .detector import unphysical
from .filtering import Records, convergence_along, filter_loop
from .loop import detector_problem
from .records import DetectorArguments, RecordTasks

OPTIONS = {**COMMON, **MAP, "dt": None, "nsteps": None}
# A record is settled by two runs that differ by this part of what is promised. The rest is for the
# errors that both share.
_SETTLED = 0.9
# A warning lists at most this many of the records that cannot occur.
_LISTED = 10


def log_likelihood(
    H: OperatorLike,
    rho0: Qobj | None,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    measurement: ArrayLike | None = None,
    clicks: Sequence[ArrayLike] | None = None,
    which: Sequence[Sequence[int]] | None = None,
    phase: float | Sequence[float] = 0,
    heterodyne: bool = False,
    efficiency: float | Sequence[float] = 1,
    dark_rate: float | Sequence[float] = 0,
    dead_time: float | Sequence[float] = 0,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TRAJECTORY_TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Estimate:
    """The logarithm of the likelihood of each of many records, of currents or of clicks.

    Each is the ``log_likelihood`` of :func:`filter_homodyne` or :func:`filter_counts`. The records
    advance together, which is far faster than a filter for each.

    Parameters
    ----------
    measurement
        The currents, with the records along the first axis, as in ``smesolve(...).measurement``.
    clicks, which
        In place of currents: for each record its click times, and with several channels the
        channel of each click, as in ``mcsolve(...).col_times`` and ``col_which``. A plain list
        of times is a single record.
    phase, heterodyne
        For currents, as in :func:`smesolve`.
    efficiency
        That of the detectors, for all channels or as a list with one for each.
    dark_rate, dead_time
        For clicks, as in :func:`mcsolve`.
    H, rho0, tlist, c_ops, L, pulse, S, form, n_max, args
        As in :func:`mesolve`.
    tol
        Each logarithm is held to 30 ``tol``.
    options
        Those of :func:`filter_homodyne` for the steps, and those of :func:`smesolve` for the map.

    Returns
    -------
    Estimate
        One value for each record, with the ``.truncation`` of the worst. A record that cannot occur
        has −inf, and a warning names it.

    Examples
    --------
    An excited atom clicks at t with the density exp(−t), or stays silent with exp(−T).

    >>> sqwp.log_likelihood(qutip.qzero(2), qutip.basis(2, 1), [0, 3], L=qutip.destroy(2),
    ...                     pulse=None, clicks=[[0.5], [1.25], []]).round(6).tolist()
    [-0.5, -1.25, -3.0]
    """
    times = _checks.times("tlist", tlist, least=2, strict=measurement is not None)
    arguments = Arguments.among(locals())
    detector = DetectorArguments.among(locals())
    problem = detector_problem(arguments, OPTIONS, rho0, times)
    return checked_likelihoods(problem, RecordTasks.read(problem, detector)).reported()


@dataclass
class Likelihoods:
    """The ``values`` of some records, the ``truncations`` of their runs, and what to warn of."""

    values: np.ndarray
    truncations: list[Truncation] = field(default_factory=list)
    warnings: dict[type[Warning], str] = field(default_factory=dict)

    def include(self, members: np.ndarray | slice, part: "Likelihoods") -> None:
        self.values[members] = part.values
        self.include_checks(part)

    def include_checks(self, part: "Likelihoods") -> None:
        own = self.worst(*self.truncations)
        other = self.worst(*part.truncations)
        for category, message in part.warnings.items():
            # Of two warnings of one kind, the one with the larger error stays.
            measure = "system_error" if category is CutoffWarning else "error"
            if category not in self.warnings or getattr(other, measure) > getattr(own, measure):
                self.warnings[category] = message
        if both := [*self.truncations, *part.truncations]:
            self.truncations = [self.worst(*both)]

    @staticmethod
    def worst(*truncations: Truncation) -> Truncation:
        """Without any run, as when no record can occur, nothing was truncated."""
        if not truncations:
            return Truncation("cascade", 0, defaults.ROUNDING_FLOOR)
        return replace(
            max(truncations, key=lambda truncation: truncation.error),
            n_max=max(truncation.n_max for truncation in truncations),
            system_error=max(truncation.system_error for truncation in truncations),
        )

    def reported(self) -> Estimate:
        """Gives the warnings, which a worker of a map cannot."""
        for category, message in self.warnings.items():
            warn(message, category)
        if impossible := np.flatnonzero(self.values == -math.inf).tolist():
            warn(
                f"{len(impossible)} of the {len(self.values)} records in `clicks` cannot occur for "
                f"this system and light, and have the value −inf. The first are at the places "
                f"{impossible[:_LISTED]}. If the counter has dark counts, give its `dark_rate`.",
                UserWarning,
            )
        return Estimate.of(self.values, self.worst(*self.truncations))


def checked_likelihoods(problem: Problem, tasks: RecordTasks) -> Likelihoods:
    """Of all the records, over the problem's map."""
    options = problem.options
    found = Likelihoods(np.full(tasks.total, math.nan))
    has_arrived = np.zeros(tasks.total, bool)
    bar = progress_bar(options, len(tasks))

    def arrive(finished: tuple[slice, Likelihoods]) -> None:
        found.include(*finished)
        has_arrived[finished[0]] = True
        bar.update()
        problem.progress.update(float(has_arrived.mean()))

    # A single task in this process shows its own runs, since nothing arrives before its end.
    is_alone = len(tasks) == 1 and options["map"] == "serial"
    for_tasks = problem if is_alone else problem.for_workers()
    problem.progress.begin("the records")
    with closing(problem.progress):
        MAPS[options["map"]](
            _task, tasks, (for_tasks,), reduce_func=arrive, map_kw=map_settings(options)
        )
    bar.finished()
    if not has_arrived.all():  # a parallel map returns on Ctrl-C
        raise KeyboardInterrupt
    return found


def _task(task: tuple[slice, Records], problem: Problem) -> tuple[slice, Likelihoods]:
    members, records = task
    return members, _converged(problem, records)


def _converged(problem: Problem, records: Records, stops_early: bool = True) -> Likelihoods:
    # A cutoff of the user's is measured against a converged run, which takes the whole loop.
    stops_early = stops_early and len(records) > 1 and not problem.fixed
    convergence_for = partial(likelihood_loop, records, stops_early)
    convergence = convergence_for(problem)
    try:
        best = convergence.best()
    except ImpossibleRecordError:
        return _by_halves(problem, records)
    values, defect = best.value
    found = Likelihoods(values.copy())
    report = partial(found.warnings.__setitem__, CutoffWarning)
    check_cutoffs(convergence, best, convergence_for, records.most_clicks, report=report)
    doubtful = np.zeros(0, int)
    if stops_early and not best.error <= problem.tol:
        gaps = np.abs(values - best.coarse_value[0]) / defaults.FIELD_SLACK
        # A record's error is its own gap between the two runs, but at least the target, plus the
        # part of the batch's error that no gap explains. The run then vouches only for the records
        # that are settled.
        errors = np.maximum(gaps, best.model.resolution.target) + (best.error - gaps.max())
        is_settled = errors <= _SETTLED * problem.tol
        doubtful = np.flatnonzero(~is_settled)
        best.error = float(errors[is_settled].max(initial=0))
    said = unphysical(defect, best.truncation.form)
    if not best.error <= problem.tol:
        said += convergence.advice(best.truncation)
    if said:
        found.warnings[TruncationWarning] = said.strip()
    found.truncations.append(best.truncation)
    if len(doubtful):
        found.include(doubtful, _converged(problem, records.take(doubtful), stops_early=False))
    return found


def _by_halves(problem: Problem, records: Records) -> Likelihoods:
    """Finds those that cannot occur, and the values of the others."""
    found = Likelihoods(np.full(len(records), -math.inf))
    if len(records) > 1:
        for half in np.array_split(np.arange(len(records)), 2):
            found.include(half, _converged(problem, records.take(half)))
    return found


def likelihood_loop(
    records: Records, stops_early: bool, problem: Problem
) -> ConvergenceLoop[tuple[np.ndarray, float]]:
    """A run's value is the logarithms, and how unphysical a state became.

    If the loop ``stops_early``, it makes only two runs.
    """

    def solve(model: Model) -> Run[tuple[np.ndarray, float]]:
        loop = filter_loop(problem, records, model, Observables(None, problem), range(0))
        values = np.empty(len(records))
        defect = 0.0
        for members in records.batches(loop.batch_size()):
            batch_record = loop.follow(records.take(members).detector(loop.grid))
            values[members] = batch_record.detector.log_likelihood
            defect = max(defect, batch_record.detector.defect.max())
            if model.occupancy is not None:
                # A single member may hold all of the batch's mean population.
                model.occupancy.add(batch_record.amplitudes * math.sqrt(len(members)))
        return Run((values, defect), logarithms=values, is_at_limit=stops_early)

    return convergence_along(problem, records, solve, may_retry=not stops_early)

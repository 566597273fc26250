"""The state of a system, given a measured record."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._qutip.maps import progress_bar
from .._types import EOps, Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..errors import ImpossibleRecordError, TruncationWarning, warn
from ..light.pulse import Pulses
from ..model.model import Model
from ..resolution import Resolution
from ..solvers.arguments import Arguments
from ..solvers.convergence_loop import Attempt, ConvergenceLoop
from ..solvers.observables import Observables
from ..solvers.options import COMMON, STORAGE
from ..solvers.own_cutoff import check_cutoffs
from ..solvers.problem import Problem
from ..solvers.result import stores_states
from ..solvers.run import Run
from .counting import RecordedClicks
from .current_filter import RecordedCurrent
from .detector import Detector, unphysical
from .diffusive import Quadratures
from .grid import Grid
from .loop import BatchRecord, TrajectoryLoop, detector_problem
from .mcsolve import counting_grid
from .records import read_clicks, read_current
from .results import Trajectory, trajectory
from .series import SERIES_PRECISION
from .unconditional import compared_places, usual_fineness

# A filter tries at most this many spare levels for a record that is far from a typical one.
_MOST_SPARE = 64
# Below this error, more levels must halve it to be worth another try.
_ROUGHLY_RIGHT = 0.01
# A recorded click may lie anywhere in a packet's tail, so there a source keeps back only this.
_RECORD_EPSILON = 1e-26
# The series of all steps together are summed to this part of a run's target.
_SERIES_SHARE = 0.3

_OPTIONS = {**COMMON, **STORAGE, "dt": None, "nsteps": None}


def filter_homodyne(
    H: OperatorLike,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    L: OperatorsLike,
    pulse: Pulses,
    measurement: ArrayLike,
    phase: float | Sequence[float] = 0,
    heterodyne: bool = False,
    efficiency: float | Sequence[float] = 1,
    e_ops: EOps = None,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TRAJECTORY_TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Trajectory:
    """The conditional states for a recorded current I.

    With X = √η exp(−iθ) b, the state gains X R + R X† at the rate I, held over each interval.

    Parameters
    ----------
    measurement
        One trajectory's record, as in ``smesolve(...).measurement[0]``: the mean current in each
        interval of ``tlist``, in the shape (channels, len(tlist) − 1), or
        (channels, 2, len(tlist) − 1) for heterodyne. One channel may drop the first axis.
        Where it is masked, the light counts as unobserved.
    phase, heterodyne, efficiency
        As in :func:`smesolve`.
    H, rho0, tlist, c_ops, L, pulse, e_ops, S, form, n_max, args
        As in :func:`mesolve`.
    tol
        The bound on the error of each state. The logarithm of the likelihood is held to 30 ``tol``.
    options
        Those of :func:`mesolve` for storage and progress, ``breakpoints``, and ``dt``.

    Returns
    -------
    Trajectory
        A ``qutip.Result`` with ``.truncation`` and ``.log_likelihood``, the logarithm of the
        record's probability over that of the same record as pure vacuum noise.

    Examples
    --------
    A coherent field α gives the mean current 2α, and the log-likelihood (2α I − 2α²) Δt.

    >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.coherent(1))
    >>> result = sqwp.filter_homodyne(qutip.qzero(2), qutip.basis(2, 0), [0, 1], L=0, pulse=pulse,
    ...                               measurement=[2.5])
    >>> round(result.log_likelihood, 6)
    3.0
    """
    times = _checks.times("tlist", tlist, least=2, strict=True)
    arguments = Arguments.among(locals())
    problem = detector_problem(arguments, _OPTIONS, rho0, times)
    quadratures = Quadratures.checked(problem, phase, efficiency, heterodyne)
    currents = read_current(problem, measurement, quadratures)
    detector = partial(RecordedCurrent, currents[None], quadratures)
    base = Resolution(varying=False)
    return _filter(problem, e_ops, quadratures.efficiency, detector, "sqwp.filter_homodyne", base)


def filter_counts(
    H: OperatorLike,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    L: OperatorsLike,
    pulse: Pulses,
    clicks: ArrayLike,
    which: Sequence[int] | None = None,
    efficiency: float | Sequence[float] = 1,
    e_ops: EOps = None,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TRAJECTORY_TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Trajectory:
    """The conditional states for recorded clicks.

    Between clicks dR/dt = G R − η X R X†, and a click gives η X R X†. The trace is the likelihood.

    Parameters
    ----------
    clicks
        The click times in order. For several channels, a list of times for each channel, or one
        list together with ``which``.
    which
        The channel of each click, as in ``mcsolve(...).col_which[0]``.
    efficiency
        As in :func:`mcsolve`.
    H, rho0, tlist, c_ops, L, pulse, e_ops, S, form, n_max, args
        As in :func:`mesolve`.
    tol
        The bound on the error of each state. The logarithm of the likelihood is held to 30 ``tol``.
    options
        Those of :func:`mesolve` for storage and progress, ``breakpoints``, and ``dt``.

    Returns
    -------
    Trajectory
        A ``qutip.Result`` with ``.truncation`` and ``.log_likelihood``, the logarithm of the
        probability density of exactly these clicks.

    Examples
    --------
    An excited atom with no light: one click at t has the density exp(−t).

    >>> result = sqwp.filter_counts(qutip.qzero(2), qutip.basis(2, 1), [0, 3], L=qutip.destroy(2),
    ...                             pulse=None, clicks=[1.25])
    >>> round(result.log_likelihood, 9)
    -1.25
    """
    times = _checks.times("tlist", tlist, least=2)
    arguments = Arguments.among(locals())
    problem = detector_problem(arguments, _OPTIONS, rho0, times)
    efficiencies = _checks.per_channel("efficiency", efficiency, problem.system.channels, 0, 1)
    record = read_clicks(problem, clicks, which)
    cuts = [t for t, _ in record]
    name = "sqwp.filter_counts"
    base = Resolution(varying=False, epsilon=_RECORD_EPSILON)
    return _filter(
        problem, e_ops, efficiencies, lambda _: RecordedClicks([record]), name, base, cuts
    )


def _filter(
    problem: Problem,
    e_ops: EOps,
    efficiency: Sequence[float],
    detector: Callable[[Grid], Detector],
    solver: str,
    base: Resolution,
    clicks: Sequence[float] = (),
) -> Trajectory:
    """Cutoff and steps are converged on this record, which may be far from a typical one."""
    observables = Observables(e_ops, problem)
    options = problem.options
    count = len(problem.times)
    if stored := stores_states(options, observables.given):
        problem.admit(64 * problem.rho0.size * count, f"{count} states", "Shorten `tlist`")
    kept = range(count) if stored else compared_places(problem)

    def convergence_for(own: Problem) -> ConvergenceLoop[tuple[BatchRecord, TrajectoryLoop]]:
        watched = observables if own is problem else Observables(observables.fields, own)
        solve = partial(_filtered, own, watched, efficiency, detector, kept, clicks)
        retry = partial(_more_levels, own, len(clicks))
        return ConvergenceLoop(
            own, solve, base, positive=True, fixed_steps=True, compares_states=True, retry=retry
        )

    convergence = convergence_for(problem)
    best = convergence.converge()
    check_cutoffs(convergence, best, convergence_for, len(clicks), observables.operators)
    batch_record, loop = best.value
    blank = Trajectory(observables.given, options, solver)
    blank.times = problem.times.tolist()
    blank.truncation = best.truncation
    if said := unphysical(batch_record.detector.defect[0], best.truncation.form):
        warn(said.strip(), TruncationWarning)
    batch_record.states = batch_record.states if stored else []
    return trajectory(batch_record, 0, loop, blank, True)


def _filtered(
    problem: Problem,
    observables: Observables,
    efficiency: Sequence[float],
    detector: Callable[[Grid], Detector],
    kept: range,
    clicks: Sequence[float],
    model: Model,
) -> Run[tuple[BatchRecord, TrajectoryLoop]]:
    """One run along the record, which keeps the states at the places ``kept`` of `tlist`."""
    targets = model.resolution.targets
    bar = progress_bar(problem.options, len(problem.times) - 1, model.resolution.final)
    # The steps are of fourth order. Those of a finer run shrink with the root of its target.
    fineness = usual_fineness(problem.tol, order=4)
    fineness *= (targets[0] / targets[-1]) ** 0.125
    grid = counting_grid(problem, model, clicks).refined(fineness, len(targets))
    # A click may come from a part of the state that is as faint as the tail of a packet.
    shared_out = targets[-1] * model.resolution.floor / max(grid.step_count, 1)
    precision = _RECORD_EPSILON if clicks else max(_SERIES_SHARE * shared_out, SERIES_PRECISION)
    is_watched = model.occupancy is not None
    loop = TrajectoryLoop(
        problem, grid, observables, efficiency, kept, precision, is_watched=is_watched
    )
    batch_record = loop.follow(detector(grid), bar)
    bar.finished()
    if model.occupancy is not None:
        model.occupancy.add(batch_record.amplitudes)
    outputs = observables.outputs([batch_record.columns[key] for key in observables.fields])
    rhos = np.array([*batch_record.states, batch_record.final])
    return Run((batch_record, loop), rhos, outputs, batch_record.detector.log_likelihood)


def _more_levels(
    problem: Problem, clicks: int, attempts: Sequence[Attempt[Any]]
) -> Resolution | None:
    """A rare record can need levels that the light on its own leaves empty."""
    last = attempts[-1]
    wider = replace(last.start, spare=max(2 * last.start.spare, 2))
    if last.run is None:
        if not isinstance(last.failure, ImpossibleRecordError):
            return None
        return wider if last.start.spare < clicks else _into_the_tails(problem, last.start)
    earlier = min((attempt.run.error for attempt in attempts[:-1] if attempt.run), default=math.inf)
    is_stuck = earlier < _ROUGHLY_RIGHT and not last.run.error < earlier / 2
    is_finite = all(light.most_photons < math.inf for light in problem.pulses)
    can_grow = not (problem.fixed or is_finite) and last.run.model.resolution.form.is_lindblad
    is_met = last.run.error <= problem.tol
    return (
        wider if can_grow and not (is_met or is_stuck or last.start.spare >= _MOST_SPARE) else None
    )


def _into_the_tails(problem: Problem, start: Resolution) -> Resolution | None:
    """Some sources follow their tails only as far as the target asks, so the finest is tried."""
    least = max((light.least_error for light in problem.pulses if light.is_source), default=0)
    if not least or problem.fixed or len(start.targets) > 1:
        return None
    return replace(start, spare=0, targets=(10 * least, least))

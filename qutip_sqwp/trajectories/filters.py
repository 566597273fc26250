"""The state of a system, given a measured record."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._qutip.maps import progress_bar
from .._types import EOps, Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..errors import TruncationWarning, warn
from ..light.pulse import Pulses
from ..model.model import Model
from ..solvers.arguments import Arguments
from ..solvers.convergence_loop import ConvergenceLoop
from ..solvers.observables import Observables
from ..solvers.options import COMMON, STORAGE
from ..solvers.own_cutoff import check_cutoffs
from ..solvers.problem import Problem
from ..solvers.result import stores_states
from ..solvers.run import Run
from .counters import RealCounters
from .detector import unphysical
from .diffusive import Quadratures
from .filtering import ClickRecords, CurrentRecords, Records, convergence_along, filter_loop
from .loop import BatchRecord, TrajectoryLoop, detector_problem
from .records import read_clicks, read_current, warn_if_quiet
from .results import Trajectory, trajectory
from .unconditional import compared_places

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
    currents = read_current(problem, measurement, quadratures)[None]
    warn_if_quiet(problem, currents, quadratures)
    return _filter(problem, e_ops, CurrentRecords(quadratures, currents), "sqwp.filter_homodyne")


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
    dark_rate: float | Sequence[float] = 0,
    dead_time: float | Sequence[float] = 0,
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
    efficiency, dark_rate, dead_time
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
    counters = RealCounters.checked(problem, efficiency, dark_rate, dead_time)
    record = read_clicks(problem, clicks, which, counters)
    return _filter(problem, e_ops, ClickRecords(counters, [record]), "sqwp.filter_counts")


def _filter(problem: Problem, e_ops: EOps, records: Records, solver: str) -> Trajectory:
    """Cutoff and steps are converged on this record, which may be far from a typical one."""
    observables = Observables(e_ops, problem)
    options = problem.options
    count = len(problem.times)
    if stored := stores_states(options, observables.given):
        problem.admit(64 * problem.rho0.size * count, f"{count} states", "Shorten `tlist`")
    kept = range(count) if stored else compared_places(problem)

    def convergence_for(own: Problem) -> ConvergenceLoop[tuple[BatchRecord, TrajectoryLoop]]:
        watched = observables if own is problem else Observables(observables.fields, own)
        return convergence_along(own, records, partial(_filtered, own, watched, records, kept))

    convergence = convergence_for(problem)
    best = convergence.converge()
    check_cutoffs(convergence, best, convergence_for, records.most_clicks, observables.operators)
    batch_record, loop = best.value
    blank = Trajectory(observables.given, options, solver)
    blank.times = problem.times.tolist()
    blank.truncation = best.truncation
    if said := unphysical(batch_record.detector.defect[0], best.truncation.form):
        warn(said.strip(), TruncationWarning)
    batch_record.states = batch_record.states if stored else []
    return trajectory(batch_record, 0, loop, blank, True)


def _filtered(
    problem: Problem, observables: Observables, records: Records, kept: range, model: Model
) -> Run[tuple[BatchRecord, TrajectoryLoop]]:
    """One run along the record, which keeps the states at the places ``kept`` of `tlist`."""
    bar = progress_bar(problem.options, len(problem.times) - 1, model.resolution.final)
    loop = filter_loop(problem, records, model, observables, kept)
    batch_record = loop.follow(records.detector(loop.grid), bar)
    bar.finished()
    if model.occupancy is not None:
        model.occupancy.add(batch_record.amplitudes)
    outputs = observables.outputs([batch_record.columns[key] for key in observables.fields])
    rhos = np.array([*batch_record.states, batch_record.final])
    return Run((batch_record, loop), rhos, outputs, batch_record.detector.log_likelihood)

"""Photon-counting trajectories."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._qutip.options import IGNORED_BY_MCSOLVE, integrator_keys, stock_names
from .._qutip.results import HOLDS_CERTAIN_RUNS
from .._types import EOps, Keywords, OperatorLike, OperatorsLike, ScatteringLike, SeedsLike
from ..errors import ImpossibleRecordError
from ..light.pulse import Pulses
from ..model.model import Model
from ..resolution import FormKind
from ..solvers.arguments import Arguments
from ..solvers.observables import Observables
from ..solvers.problem import Problem
from ..sources.planner import has_cascade
from . import ensemble
from .counters import RealCounters
from .counting import RecordedClicks, SimulatedClicks, SimulatedJumps
from .ensemble import Job, Sampler
from .grid import Grid
from .loop import BatchRecord, TrajectoryLoop, detector_problem
from .remaining import with_remaining_overlaps
from .results import CountingResult

# No step of a counter or a filter turns the system by more than this angle. They are of fourth
# order.
_EXACT_STEP_ANGLE = 0.2

OPTIONS = {**ensemble.OPTIONS, "improved_sampling": False}


@stock_names(state="rho0")
def mcsolve(
    H: OperatorLike,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    L: OperatorsLike,
    pulse: Pulses,
    efficiency: float | Sequence[float] = 1,
    dark_rate: float | Sequence[float] = 0,
    dead_time: float | Sequence[float] = 0,
    e_ops: EOps = None,
    ntraj: int = 500,
    seeds: SeedsLike = None,
    target_tol: ArrayLike | None = None,
    timeout: float | None = None,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TRAJECTORY_TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> CountingResult:
    """Simulate photon counting of the outgoing light.

    Each channel of ``L`` clicks at the rate η⟨b†b⟩. ``c_ops`` go unobserved, so the conditional
    states are density matrices. Between clicks dR/dt = G R − η X R X†, and a click gives X R X†.

    Parameters
    ----------
    efficiency
        η, for all channels or as a list with one for each.
    dark_rate, dead_time
        Likewise: the rate d of clicks without light, and the time after a click for which the
        counter sees nothing. With dark counts a click gives η X R X† + d R.
    ntraj, seeds, target_tol, timeout
        As in ``qutip.mcsolve``. A trajectory depends only on its seed.
    H, rho0, tlist, c_ops, L, pulse, e_ops, S, form, n_max, args
        As in :func:`mesolve`.
    tol
        The bound on the error of the ensemble's mean, from the cutoff and the steps together.
    options
        Those of ``qutip.mcsolve``, ``breakpoints``, ``dt``, an upper bound on the step, and
        ``sample_unobserved``, which draws the unobserved jumps too, so that each run is a ket.

    Returns
    -------
    CountingResult
        As from ``qutip.mcsolve``, with ``.truncation``. ``.col_times`` holds the click times of
        each trajectory, and ``.col_which`` their channels.

    Examples
    --------
    >>> pulse = sqwp.Pulse(sqwp.packets.square(2), sqwp.states.fock(3))
    >>> result = sqwp.mcsolve(qutip.qzero(2), qutip.basis(2, 0), [0, 40], L=qutip.destroy(2),
    ...                       pulse=pulse, ntraj=50, seeds=1, options={"progress_bar": ""})
    >>> {len(times) for times in result.col_times}
    {3}
    """
    known = {**OPTIONS, **integrator_keys(options), **dict.fromkeys(IGNORED_BY_MCSOLVE)}
    times = _checks.times("tlist", tlist)
    arguments = Arguments.among(locals())
    problem = detector_problem(arguments, known, rho0, times)
    counters = RealCounters.checked(problem, efficiency, dark_rate, dead_time)
    improved = problem.options["improved_sampling"]
    _checks.choice("options['improved_sampling']", improved, (False, True))
    if improved and not HOLDS_CERTAIN_RUNS:
        found = f"QuTiP {qutip.__version__} cannot hold its result; leave it out, or update QuTiP"
        raise ValueError(_checks.must("options['improved_sampling']", "be False", found))
    if improved and problem.options["sample_unobserved"] is True:
        found = "it is True, and so is options['sample_unobserved']"
        raise ValueError(_checks.must("options['improved_sampling']", "be False", found))
    sampler = Sampler(problem, e_ops, ntraj, seeds, target_tol, timeout, counts=True)
    return simulated_clicks(sampler, counters)


def simulated_clicks(sampler: Sampler, counters: RealCounters) -> CountingResult:
    problem = sampler.problem
    model = counters.rerouted(sampler.unconditional.model)
    kind = SimulatedJumps if sampler.samples else SimulatedClicks
    loop = sampler.loop(counting_grid(problem, model), counters.shares, kind([], counters))
    certain = _without_clicks(loop, counters) if problem.options["improved_sampling"] else None
    job = Job(loop, kind([], counters, silence=certain[1] if certain else 0), certain=certain)
    is_hierarchy = any(equation.weight is not None for equation in loop.grid.equations)
    if is_hierarchy and has_cascade(problem.pulses):
        as_cascade = replace(model.resolution, form=FormKind.CASCADE, fixed={})
        cascade = counters.rerouted(sampler.unconditional.convergence.model(as_cascade))
        grid = counting_grid(problem, cascade).refined(1)
        witness = TrajectoryLoop(
            problem, grid, Observables(None, problem), counters.shares, span=None
        )
        job.audit = partial(_replay, witness)
    stats = {"solver": "Pulse photon counting", "method": "taylor"}
    return sampler.run(job, CountingResult, "sqwp.mcsolve", stats)


def counting_grid(problem: Problem, model: Model, cuts: Sequence[float] = ()) -> Grid:
    longest = problem.options["dt"] or math.inf
    return Grid(
        with_remaining_overlaps(model), problem.times, _EXACT_STEP_ANGLE, longest, cuts, exact=True
    )


def _without_clicks(
    loop: TrajectoryLoop, counters: RealCounters
) -> tuple[BatchRecord, float] | None:
    try:
        with loop.problem.solving():
            batch_record = loop.follow(RecordedClicks([[]], counters))
    except ImpossibleRecordError:
        return None
    return batch_record, min(math.exp(batch_record.detector.log_likelihood[0]), 1)


def _replay(cascade: TrajectoryLoop, batch_record: BatchRecord) -> None:
    """Test a hierarchy's records in the cascade: it can give impossible ones with sane states."""
    simulated = batch_record.detector
    assert isinstance(simulated, SimulatedClicks)
    replayed = RecordedClicks(simulated.clicks, simulated.counters)
    try:
        cascade.follow(replayed)
    except ValueError:
        simulated.defect[:] = math.inf
        return
    # The two forms' steps differ, so only a likelihood that is off by a tenth counts.
    gap = np.abs(replayed.log_likelihood - simulated.log_likelihood)
    simulated.defect = np.maximum(simulated.defect, np.where(gap > 0.1, gap, 0))

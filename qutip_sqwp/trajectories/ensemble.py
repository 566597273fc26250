"""Runs many trajectories in batches, over QuTiP's maps."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import qutip
from numpy.random import Generator, SeedSequence
from numpy.typing import ArrayLike

from .. import _checks
from .._numerics.threads import solver_threads
from .._qutip import ensembles, stochastic
from .._qutip.maps import MAPS, map_settings, progress_bar
from .._types import EOps, Keywords, SeedsLike
from ..errors import TruncationWarning, warn
from ..solvers.observables import Observables
from ..solvers.options import COMMON, MAP, STORAGE
from ..solvers.problem import Problem
from ..solvers.result import stores_states
from .detector import Simulator, unphysical
from .grid import Grid
from .interrupt import interrupt_flag
from .loop import BatchRecord, TrajectoryLoop
from .results import Ensemble, Sums, Trajectory, trajectory
from .seeds import Seeds, Tasks
from .unconditional import UnconditionalSolution

# The part of `tol` that all the cuts of a trajectory's rank may lose together.
_RANK_SHARE = 0.1
# About what Python needs for a seed and its record, or for a Qobj besides its numbers.
_SEED_BYTES = 600

OPTIONS: dict[str, Any] = {
    **COMMON,
    **STORAGE,
    **MAP,
    "progress_bar": "text",
    "dt": None,
    "nsteps": None,
    "keep_runs_results": False,
    "bitgenerator": None,
    "timeout": None,
    "sample_unobserved": False,
}


@dataclass
class Job:
    """What a worker needs for one batch. ``audit`` may check a finished batch."""

    loop: TrajectoryLoop
    simulator: Simulator
    audit: Callable[[BatchRecord], None] | None = None
    # A run that is left out of the sample, and its probability.
    certain: tuple[BatchRecord, float] | None = None
    # The size of the ensemble, if it is sure to run to its end.
    count: int = 0

    def __call__(
        self, task: tuple[int, list[SeedSequence]], deadline: float, flag: str | None
    ) -> tuple[int, BatchRecord | None]:
        first, seeds = task
        options = self.loop.problem.options
        bits = getattr(np.random, options["bitgenerator"] or "PCG64")
        detector = self.simulator.anew([Generator(bits(seed)) for seed in seeds], self.loop.grid)
        if first:
            self.loop.grid.keep()
        ends = first, first + len(seeds)
        self.loop.span = (ends[0] / self.count, ends[1] / self.count) if self.count else None
        # The first batch always finishes, so that there is something to return.
        deadline = deadline if first else math.inf
        with solver_threads(options["num_cpus"] if options["map"] == "serial" else 1):
            batch_record = self.loop.run(detector, deadline, flag)
            detector.finish()
            if batch_record is not None and self.audit is not None:
                self.audit(batch_record)
        return first, batch_record


class Sampler:
    """Checks an ensemble's arguments and solves its mean; then fills a result, seed by seed."""

    def __init__(
        self,
        problem: Problem,
        e_ops: EOps,
        ntraj: int,
        seeds: SeedsLike,
        target_tol: ArrayLike | None,
        timeout: float | None,
        counts: bool = False,
    ) -> None:
        self._started = time.time()
        self.problem = problem
        self.observables = Observables(e_ops, problem)
        options = problem.options
        timeout = options["timeout"] if timeout is None else timeout
        is_endless = timeout is None or _checks.is_infinite(timeout)
        self._timeout = math.inf if is_endless else _checks.real("timeout", timeout, 0)
        self._may_stop = target_tol is not None or not is_endless
        if not (self._may_stop and _checks.is_infinite(ntraj)):
            ntraj = _checks.integer("ntraj", ntraj, 1)
        self._asked = ntraj
        self._seeds = Seeds(seeds, self._admitted(ntraj))
        bits = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
        _checks.choice("options['bitgenerator']", options["bitgenerator"] or bits[0], bits)
        count = len(self.observables.given)
        self._target_tol = None if target_tol is None else _tolerances(target_tol, count)
        self.samples = options["sample_unobserved"]
        _checks.choice("options['sample_unobserved']", self.samples, (False, True))
        self._waiting: dict[int, BatchRecord] = {}
        self._amplitudes: np.ndarray | float = 0.0
        self._failure: Exception | None = None
        self._defect = 0.0
        self._ready = time.time()
        self.unconditional = UnconditionalSolution(problem, self.observables, counts)

    @property
    def kept(self) -> range:
        stored = stores_states(self.problem.options, self.observables.given)
        return range(len(self.problem.times) if stored else 0)

    def loop(self, grid: Grid, efficiency: Sequence[float], simulator: Simulator) -> TrajectoryLoop:
        """Along a refinement of ``grid`` that meets ``tol``."""
        problem = self.problem
        loss = _RANK_SHARE * self.problem.tol
        loop = TrajectoryLoop(problem, grid, self.observables, efficiency, self.kept, loss=loss)
        loop.needs_matrices = simulator.needs_matrices
        loop.samples = bool(self.samples)
        loop.is_watched = bool(problem.oscillators and not problem.pulses)
        if loop.samples and not (loop.has_jumps_only and not simulator.needs_matrices):
            found = "a hierarchy, a superoperator or this options['method'] has no kets"
            raise ValueError(_checks.must("options['sample_unobserved']", "be False here", found))
        with problem.solving():
            return self.unconditional.stepped(loop, simulator)

    def run(
        self, job: Job, kind: type[Ensemble], solver: str, stats: Keywords, **keywords: Any
    ) -> Any:
        """``solver`` names the result, and ``keywords`` become its attributes."""
        options = self.problem.options
        job.simulator.prepare()
        prepared = time.time()
        self._begin(job, kind, solver, stats, keywords)
        result = self._result
        self._done = False
        self._bar = progress_bar(options, len(self._seeds))
        self._prepared = prepared
        job.count = 0 if self._may_stop else len(self._seeds)
        self.problem.progress.begin("the trajectories")
        try:
            with interrupt_flag(options["map"] != "serial") as flag:
                MAPS[options["map"]](
                    job,
                    self._tasks(job),
                    (prepared + self._timeout, flag),
                    reduce_func=self._arrive,
                    map_kw=map_settings(options),
                )
            reason = "timeout"
        except KeyboardInterrupt:
            if not (result.num_trajectories or self._waiting):
                raise
            reason = "interrupted"
        finally:
            self.problem.progress.close()
        if self._failure is not None:
            raise self._failure
        for first in sorted(self._waiting):
            self._add(first, self._waiting.pop(first))
        self._bar.finished()
        if not self._done:
            result.stats["end_condition"] = reason
        elif result.stats["end_condition"] == "ntraj reached" and len(self._seeds) < self._asked:
            result.stats["end_condition"] = "max_memory reached"
            said = f"The run stopped at {len(self._seeds)} trajectories, which fill"
            warn(f"{said} options['max_memory']. Raise it, or store less.", UserWarning)
        ensembles.install_sums(
            result, self._sums.for_qutip(), self._certain.for_qutip() if self._certain else None
        )
        result.stats["init time"] = self._ready - self._started
        result.stats["preparation time"] = prepared - self._ready
        result.stats.update({"run time": time.time() - prepared, "steps": job.loop.grid.step_count})
        self._judge(stats["method"])
        self._check_cutoffs()
        return result

    def _admitted(self, ntraj: float) -> int:
        """A run that may stop early takes ``ntraj`` as a bound, which need not fit in memory."""
        problem = self.problem
        options = self.problem.options
        each = _SEED_BYTES
        state = 16 * problem.rho0.size + _SEED_BYTES
        if options["keep_runs_results"]:
            each += len(self.kept) * state + 16 * len(problem.times) * len(self.observables.given)
        if options.get("store_measurement") or (
            options["keep_runs_results"] and "store_measurement" in options
        ):
            each += 24 * len(problem.times) * problem.system.channels
        remedy = (
            "Lower `ntraj` or bound it by a `timeout`, shorten `tlist`, store less than every run "
            "(`keep_runs_results`)"
        )
        sums = 3 * len(self.kept) * state
        if self._may_stop:
            ntraj = min(ntraj, max((min(options["max_memory"], 2**60) - sums) // each, 1))
        problem.admit(ntraj * each + sums, f"{ntraj} runs of {len(problem.times)} times", remedy)
        return int(ntraj)

    def _begin(
        self, job: Job, kind: type[Ensemble], solver: str, stats: Keywords, keywords: Any
    ) -> None:
        options = self.problem.options
        e_ops = self.observables.given
        self._loop = job.loop
        stats = {**stats, "num_collapse": self.problem.system.channels}
        self._result = result = kind.__new__(kind)
        result.begin(e_ops, options, solver, stats)
        result.__dict__.update(keywords)
        result.runs_e_data = {key: [] for key in e_ops if options["keep_runs_results"]}
        result.add_end_condition(len(self._seeds))
        self._blank = blank = Trajectory(e_ops, options, solver)
        blank.times = self.problem.times.tolist()
        result.truncation = blank.truncation = self.unconditional.truncation
        self._sums = Sums(job.loop)
        self._certain = None
        if job.certain is not None:
            batch_record, weight = job.certain
            self._sums = Sums(job.loop, 1 - weight)
            self._certain = Sums(job.loop, weight)
            self._certain.add(batch_record, 1)
            result.add_deterministic(trajectory(batch_record, 0, job.loop, blank, True), weight)

    def _judge(self, method: str) -> None:
        mean = self.unconditional
        truncation = self._result.truncation
        said = unphysical(self._defect, truncation.form)
        if not truncation.error <= self.problem.tol:
            said += mean.convergence.advice(truncation, mean.step_error) + " "
        if said and method in stochastic.METHODS:
            said += f'The steps of "{method}" can cause this; leave options["method"] out.'
        if said:
            warn(said.strip(), TruncationWarning)

    def _check_cutoffs(self) -> None:
        result = self._result
        error = self.unconditional.system_error(self._amplitudes)
        truncation = replace(result.truncation, system_error=error)
        for holder in (
            result,
            *result.trajectories,
            *getattr(result, "deterministic_trajectories", ()),
        ):
            holder.truncation = truncation

    def _tasks(self, job: Job) -> Tasks:
        """Batches that start small, so that an early stop still has results and wastes little."""
        options = self.problem.options
        count = len(self._seeds)
        most = min(job.simulator.largest_batch or count, job.loop.batch_size())
        if options["map"] != "serial":
            most = min(most, math.ceil(count / (options["num_cpus"] or qutip.settings.num_cpus)))
        return Tasks(self._seeds, most, 2 if self._may_stop else most)

    def _arrive(self, finished: tuple[int, BatchRecord | None]) -> int:
        """Takes a finished batch from the map, and returns zero to stop the map."""
        first, batch_record = finished
        if batch_record is None or self._failure is not None:
            return 0
        self._waiting[first] = batch_record
        try:
            while (first := self._result.num_trajectories) in self._waiting:
                self._add(first, self._waiting.pop(first))
        except Exception as error:
            # A parallel map calls this from a thread of its own, which would only log the error.
            self._failure = error
            return 0
        spent = (time.time() - self._prepared) / (self._timeout or 1)
        done = max(self._result.num_trajectories / len(self._seeds), spent)
        self.problem.progress.update(done, self._loop.grid.dimension)
        return 0 if self._done else 1

    def _add(self, first: int, batch_record: BatchRecord) -> None:
        result = self._result
        sums = self._sums
        keep = self.problem.options["keep_runs_results"]
        self._amplitudes = np.fmax(self._amplitudes, batch_record.amplitudes)
        seeds = self._seeds.between(first, first + batch_record.detector.members)
        precise = np.zeros(batch_record.detector.members, bool)
        if self._target_tol is not None:
            precise = sums.precise_after(batch_record, self._target_tol, self._certain)
        try:
            for member in range(batch_record.detector.members):
                if self._done:
                    break
                single = trajectory(batch_record, member, self._loop, self._blank, keep)
                weight = [sums.weight] if self._certain else []
                left = result.add((seeds[member], single, *weight))
                for key, runs in result.runs_e_data.items():
                    runs.append(single.e_data[key])
                self._defect = max(self._defect, batch_record.detector.defect[member])
                self._done = left <= 0 or precise[member]
                if precise[member]:
                    result.stats["end_condition"] = "target tolerance reached"
                self._bar.update()
        finally:
            if result.num_trajectories > sums.count:
                sums.add(batch_record, result.num_trajectories - sums.count)


def _tolerances(target_tol: ArrayLike | None, count: int) -> np.ndarray:
    """(atol, rtol) for each of ``count`` observables, from any of QuTiP's formats."""
    given = _checks.array("target_tol", target_tol)
    if not count:
        raise ValueError(_checks.must("target_tol", "come with `e_ops`", "there are none"))
    if given.shape not in ((), (2,), (count, 2)) or (given < 0).any():
        requirement = "be atol ≥ 0, a pair (atol, rtol), or such a pair for each of `e_ops`"
        raise ValueError(_checks.must("target_tol", requirement, f"it is {target_tol!r}"))
    return np.broadcast_to(given if given.ndim else np.append(given, 0), (count, 2))

"""Runs many trajectories in batches, over QuTiP's maps."""

import copy
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import qutip
from numpy.random import Generator, SeedSequence
from qutip.solver import parallel

from .. import _checks, defaults
from .._threads import one_blas_thread
from ..solvers.convergence import Converged, Search
from ..solvers.mesolve import evolve
from ..solvers.observables import Observables, picklable
from ..solvers.options import COMMON, MAP, STORAGE, map_settings, progress_bar
from ..solvers.problem import Problem
from ..solvers.result import Result, stores_states
from .results import Ensemble, trajectory
from .walk import Detector, Track, Walk, warn_if_unphysical

OPTIONS: dict[str, Any] = {
    **COMMON,
    **STORAGE,
    **MAP,
    "progress_bar": "text",
    "dt": None,
    "keep_runs_results": False,
    "bitgenerator": None,
    "timeout": None,
}
_MAPS = {
    "serial": parallel.serial_map,
    "parallel": parallel.parallel_map,
    "loky": parallel.loky_pmap,
    "mpi": parallel.mpi_pmap,
}


@dataclass
class Job:
    """What a worker needs for one batch. ``audit`` may check a finished batch."""

    walk: Walk
    detector: Callable[[Sequence[Generator]], Detector]
    audit: Callable[[Track], None] | None = None
    # The most members of a batch; None for as many as run fastest.
    most: int | None = None

    @one_blas_thread()
    def __call__(
        self, task: tuple[int, list[SeedSequence]], deadline: float
    ) -> tuple[int, Track | None]:
        first, seeds = task
        bits = getattr(np.random, self.walk.problem.options["bitgenerator"] or "PCG64")
        detector = self.detector([Generator(bits(seed)) for seed in seeds])
        # The first batch always finishes, so that there is something to return.
        track = self.walk.run(detector, deadline if first else math.inf)
        if track is not None and self.audit is not None:
            self.audit(track)
        return first, track


class Sampler:
    """Checks the arguments of an ensemble at once, and later fills a result in the seeds' order."""

    def __init__(
        self, problem: Problem, e_ops: Any, ntraj: int, seeds: Any, target_tol: Any, timeout: Any
    ) -> None:
        self._started = time.time()
        self.problem, self.observables = problem, Observables(e_ops, problem)
        options = problem.options
        self._seeds = _seed_list(seeds, _checks.integer("ntraj", ntraj, 1))
        timeout = options["timeout"] if timeout is None else timeout
        self._timeout = (
            math.inf if timeout in (None, math.inf) else _checks.real("timeout", timeout, 0)
        )
        bits = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
        _checks.choice("options['bitgenerator']", options["bitgenerator"] or bits[0], bits)
        count = len(self.observables.given)
        self._target_tol = None if target_tol is None else _tolerances(target_tol, count)
        self._waiting: dict[int, Track] = {}
        self._defect = 0.0

    @property
    def kept(self) -> range:
        stored = stores_states(self.problem.options, self.observables.given)
        return range(len(self.problem.times) * stored)

    def begin(self, kind: type[Ensemble], solver: str, **keywords: Any) -> Converged[Any]:
        """Make the result, and choose the cutoff on the ensemble's mean, the master equation."""
        problem, e_ops = self.problem, picklable(self.observables.given)
        stats = {"solver": solver, "num_collapse": len(problem.system.L)}
        self._result = kind(e_ops, problem.options, solver=solver, stats=stats, **keywords)
        self._result.add_end_condition(len(self._seeds))
        self._template = Result(e_ops, problem.options, solver)
        run = partial(evolve, problem, self.observables, silent=True)
        best = Search(problem, run, varying=False, positive=True).converge()
        self._result.truncation = self._template.truncation = best.truncation
        return best

    def run(self, job: Job) -> Any:
        options, result = self.problem.options, self._result
        self._bar, self._done = progress_bar(options, len(self._seeds)), False
        self._times = self.problem.times.tolist()
        deadline = time.time() + self._timeout
        try:
            _MAPS[options["map"]](
                job,
                self._tasks(job),
                (deadline,),
                reduce_func=self._arrive,
                map_kw=map_settings(options),
            )
            reason = "timeout"
        except KeyboardInterrupt:
            if not (result.num_trajectories or self._waiting):
                raise
            reason = "interrupted"
        for first in sorted(self._waiting):
            self._add(first, self._waiting.pop(first))
        self._bar.finished()
        if not self._done:
            result.stats["end_condition"] = reason
        result.stats.update(
            {"run time": time.time() - self._started, "steps": job.walk.grid.step_count}
        )
        warn_if_unphysical(self._defect, result.truncation.form, options.get("method", "kraus"))
        return result

    def _tasks(self, job: Job) -> list[tuple[int, list[SeedSequence]]]:
        """Batches that start small, so that an early stop still has results and wastes little."""
        options, count = self.problem.options, len(self._seeds)
        most = min(job.most or count, _batch_size(job.walk))
        if options["map"] != "serial":
            most = min(most, math.ceil(count / (options["num_cpus"] or qutip.settings.num_cpus)))
        may_stop = self._target_tol is not None or self._timeout < math.inf
        tasks, first, size = [], 0, defaults.FIRST_BATCH
        while first < count:
            tasks.append((first, self._seeds[first : first + min(size, most)]))
            first, size = first + min(size, most), min(2 * size, most) if may_stop else most
        return tasks

    def _arrive(self, finished: tuple[int, Track | None]) -> int:
        """Returns zero to stop the map."""
        first, track = finished
        if track is None:
            return 0
        self._waiting[first] = track
        while (first := self._result.num_trajectories) in self._waiting:
            self._add(first, self._waiting.pop(first))
        return 0 if self._done else 1

    def _add(self, first: int, track: Track) -> None:
        result, system = self._result, self.problem.system
        keep, before = self.problem.options["keep_runs_results"], result.num_trajectories
        precise = np.zeros(track.detector.members, bool)
        if self._target_tol is not None:
            precise = result.precise_after(track, self._target_tol)
        try:
            for member in range(track.detector.members):
                if self._done:
                    break
                single = trajectory(track, member, self._times, system, self._template, keep)
                single.truncation = result.truncation
                left = result.add((self._seeds[first + member], single))
                self._defect = max(self._defect, track.detector.defect[member])
                self._done = left <= 0 or precise[member]
                if precise[member]:
                    result.stats["end_condition"] = "target tolerance reached"
                self._bar.update()
        finally:
            result.add_sums(track, result.num_trajectories - before, system.dims)


def _batch_size(walk: Walk) -> int:
    """As many members as stay in the processor's cache, and whose outputs fit in memory."""
    stages, problem = walk.grid.stages, walk.problem
    dimension = max(stage.dimension for stage in stages)
    rank = np.linalg.matrix_rank(problem.rho0) if walk.is_pure else dimension
    outputs = len(walk.observables.given) + 2 * len(problem.system.L)
    memory = 16 * (len(problem.times) * outputs + len(walk.kept) * problem.system.size**2)
    fast = min(defaults.BATCH_ELEMENTS // (dimension * rank), defaults.LARGEST_BATCH)
    return max(int(min(fast, defaults.BATCH_MEMORY // memory)), 1)


def _tolerances(target_tol: Any, count: int) -> np.ndarray:
    """(atol, rtol) for each of ``count`` observables, from any of QuTiP's formats."""
    given = _checks.array("target_tol", target_tol)
    if not count:
        raise ValueError(_checks.must("target_tol", "come with `e_ops`", "there are none"))
    if given.shape not in ((), (2,), (count, 2)) or (given < 0).any():
        requirement = "be atol ≥ 0, a pair (atol, rtol), or such a pair for each of `e_ops`"
        raise ValueError(_checks.must("target_tol", requirement, f"it is {target_tol}"))
    return np.broadcast_to(given if given.ndim else np.append(given, 0), (count, 2))


def _seed_list(seeds: Any, count: int) -> list[SeedSequence]:
    """QuTiP's convention, except that the caller's SeedSequence is not advanced."""
    if isinstance(seeds, list | tuple | np.ndarray):
        if len(seeds) < count:
            requirement = f"have at least ntraj = {count} entries"
            raise ValueError(_checks.must("seeds", requirement, f"it has {len(seeds)}"))
        return [_seed(seed) for seed in seeds[:count]]
    return (SeedSequence() if seeds is None else copy.deepcopy(_seed(seeds))).spawn(count)


def _seed(seed: Any) -> SeedSequence:
    if isinstance(seed, SeedSequence):
        return seed
    if not isinstance(seed, int | np.integer):
        raise _checks.wrong_type("seeds", "an int, a SeedSequence or a list of them", seed)
    _checks.real("seeds", seed, 0)
    return SeedSequence(int(seed))

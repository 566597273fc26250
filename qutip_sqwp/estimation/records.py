"""One set of records, whose likelihoods are wanted for many values of the parameters."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..solvers.problem import Problem
from ..trajectories.likelihood import Likelihoods, checked_likelihoods
from ..trajectories.records import DetectorArguments, RecordTasks

# So many records show how much a parameter changes a typical one.
_PILOT_RECORDS = 16


@dataclass(frozen=True, eq=False)
class RecordSet:
    """The first ``most`` of the ``given`` records, on ``times`` if those are not the problem's."""

    given: DetectorArguments
    times: np.ndarray | None = None
    most: float = math.inf

    def count(self, problem: Problem) -> int:
        """It also checks them."""
        return self._tasks(self._on_times(problem)).total

    def likelihoods(self, problem: Problem) -> Likelihoods:
        problem = self._on_times(problem)
        return checked_likelihoods(problem, self._tasks(problem))

    def response(self, problem: Problem) -> np.ndarray:
        """The logarithms of the likelihoods of a few, from which a step is chosen."""
        serial = replace(problem, options={**problem.options, "map": "serial", "progress_bar": ""})
        values = replace(self, most=_PILOT_RECORDS).likelihoods(serial).values
        return np.where(np.isfinite(values), values, np.nan)

    def _tasks(self, problem: Problem) -> RecordTasks:
        return RecordTasks.read(problem, self.given, self.most)

    def _on_times(self, problem: Problem) -> Problem:
        return problem if self.times is None else replace(problem, times=self.times)

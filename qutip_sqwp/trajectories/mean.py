"""The cutoff and the steps of an ensemble, chosen on its mean: the master equation."""

import copy
import math
from collections.abc import Callable

import numpy as np

from .. import defaults
from .._algebra import left, right
from .._threads import one_blas_thread
from ..errors import ImpossibleRecordError, UnphysicalStateError
from ..integrators.grid import Grid
from ..model.model import Model
from ..resolution import Resolution
from ..solvers.evolution import Evolution
from ..solvers.observables import Observables
from ..solvers.problem import Problem
from ..solvers.run import Output, Run
from ..solvers.search import Search
from .walk import Detector, Walk


class Mean:
    """``best`` is the converged run. It judges the states, and the statistics of the records."""

    def __init__(self, problem: Problem, observables: Observables) -> None:
        self._problem, self._fields = problem, Observables(observables.fields, problem)
        self._places = compared_places(problem)
        strict = copy.copy(problem)
        strict.tol *= defaults.CUTOFF_SHARE
        self.search = Search(strict, self._solve, Resolution(varying=False), positive=True)
        self.best = self.search.best()
        self.search.problem, self.step_error = problem, 0.0

    @one_blas_thread()
    def steps(
        self, grid: Grid, order: int, fineness: float, blind: Callable[[Grid], Detector]
    ) -> Grid:
        """Steps with which a ``blind`` detector meets the master equation. Their error is added.

        A method of first order would need too many, so it is only measured.
        """
        problem, best = self._problem, self.best
        allowed = max(problem.tol - best.error, (1 - defaults.CUTOFF_SHARE) * problem.tol)
        most = defaults.MOST_FINENESS * fineness
        if order > 1:
            fineness = min(
                fineness * max(defaults.TRAJECTORY_TOL / problem.tol, 1) ** (1 / order), most
            )
        for attempt in range(defaults.MOST_REFINEMENTS + 1):
            refined = grid.refined(fineness)
            error = self._error_of(refined, blind(refined))
            # A form that is not converged gives the steps nothing to aim at.
            is_futile = order == 1 or fineness >= most or best.error > max(error, 100 * problem.tol)
            if error <= allowed or is_futile:
                break
            # Steps that `tlist` or `dt` cut short do not shrink at once, so later tries are bolder.
            factor = min((1.5 * error / allowed) ** (1 / order), 10) * 1.3**attempt
            fineness = min(fineness * factor, most)
        self.step_error = error
        best.error += error
        return refined

    def _error_of(self, grid: Grid, detector: Detector) -> float:
        problem, reference = self._problem, self.best.value
        unseen = [0.0] * problem.system.channels
        precision = max(problem.tol / 100 / max(grid.step_count, 1), defaults.SERIES_PRECISION)
        try:
            track = Walk(problem, grid, self._fields, unseen, self._places, precision).follow(
                detector
            )
        except (UnphysicalStateError, ImpossibleRecordError):
            return math.inf
        columns = [column[:, 0] for column in track.columns.values()]
        run = Run(None, np.array([*track.states, track.final]), self._outputs(columns))
        run.model = self.best.model
        return run.distance(reference)[0]

    def _outputs(self, columns: list[np.ndarray]) -> list[Output]:
        """No sample can resolve a faint output, so it is judged absolutely."""
        return [Output(x.values, 0, x.natural / 100) for x in self._fields.outputs(columns)]

    def _solve(self, model: Model) -> Run[Run[None]]:
        problem, fields = self._problem, self._fields
        bright = {t for light in problem.pulses for t in light.bright_times(*problem.window)}
        bright = {t for t in bright if problem.start < t < problem.end}
        times = np.union1d(problem.times, list(bright))
        wanted = np.isin(times, problem.times[[*self._places, -1]])
        evolution = Evolution(model, problem.rho0[None])
        rhos, values, moments = [], [], []
        for part, step in evolution.visit(times):
            equation = step.equation
            for t, is_wanted in zip(times[part].tolist(), wanted[part], strict=True):
                if not (is_wanted or fields.fields or t in bright):
                    continue
                states = step.at(t)
                rhos += [equation.system_states(states)] if is_wanted else []
                values += [fields.of_field(step, t, states)] if fields.fields else []
                for X in equation.operators(t).outputs if t in bright else ():
                    once = left(X, states)
                    twice = left(X, once)
                    images = once, right(once, X), twice, right(right(twice, X), X)
                    moments.append([equation.trace(each)[0] for each in images])
        places = times[wanted].searchsorted(problem.times[[*self._places, -1]])
        columns = [
            np.array(x)[times.searchsorted(problem.times), 0] for x in zip(*values, strict=True)
        ]
        mean = Run(None, np.array(rhos)[places], self._outputs(columns))
        # ⟨b⟩, ⟨b†b⟩, ⟨bb⟩ and ⟨b†b†bb⟩ give the means and the variances of currents and clicks.
        channels, outputs = problem.system.channels, list(mean.outputs)
        for channel, own in enumerate(np.reshape(moments, (-1, channels, 4)).transpose(1, 2, 0)):
            for column, power in zip(own, (0.5, 1, 1, 2), strict=True):
                outputs.append(Output(column, 0, problem.flux_scales([channel], power)[0] / 100))
        return Run(mean, mean.states, outputs)


def compared_places(problem: Problem) -> range:
    """The places in ``tlist`` whose states two runs compare: all, if they fit in memory."""
    count = len(problem.times)
    return range(0, count, math.ceil(16 * count * problem.rho0.size / defaults.COMPARED_MEMORY))

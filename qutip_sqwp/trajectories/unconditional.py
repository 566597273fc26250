"""The cutoff and the steps of an ensemble, chosen on its mean: the master equation."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .. import defaults
from .._numerics.batches import left, right
from ..errors import ImpossibleRecordError, UnphysicalStateError
from ..model.equation import Equation
from ..model.model import Model
from ..resolution import FormKind, Resolution
from ..solvers.convergence_loop import MOST_REFINEMENTS, ConvergenceLoop
from ..solvers.evolution import Evolution
from ..solvers.observables import Observables
from ..solvers.own_cutoff import CutoffCheck, Observed, peak_populations
from ..solvers.problem import Problem
from ..solvers.run import COMPARED_MEMORY, Output, Run
from ..solvers.truncation import Truncation
from .detector import Simulator
from .grid import Grid
from .loop import TrajectoryLoop
from .pilot import Pilot, StepErrors, drift_errors
from .series import SERIES_PRECISION

# The part of `tol` that a simulation leaves for its cutoff; the rest is for the steps.
_CUTOFF_SHARE = 0.5
# The steps are made at most this many times shorter to meet `tol`. For a loose one they have at
# least the second fineness, since the error of longer steps no longer follows their order.
MOST_FINENESS = 30
_LEAST_FINENESS = 0.4
# Past this dimension a few trajectories measure the steps faster than the mean. Without light it is
# the second number, since the mean has then not been solved yet.
_PILOT_DIMENSION = 32
_DARK_PILOT_DIMENSION = 16
# The error of a longer step than one with this error does not yet follow its order.
_PILOT_REACH = 1e-3
# At this dimension a check on the mean costs as much as doubling the steps of a usual ensemble.
_PILOT_WORTH = 50
# Sparse states sum the series of all their steps to this part of `tol`.
_SERIES_SHARE = 1e-2

# No sample resolves an output below this part of its natural size.
_VISIBLE = 0.01
_CHECK = "the check of the steps"
# The mean of a larger system takes far longer than its trajectories, which are kets.
_LARGEST_DARK_MEAN = 400


class UnconditionalSolution:
    """Gives the ``model`` with a converged cutoff, then the steps, and the error of both.

    ``best`` is the converged run. It judges the states, and the statistics of the records. Without
    light there is no cutoff, and it is solved only if the steps need it. ``counts`` says whether
    the detectors count photons.
    """

    def __init__(self, problem: Problem, observables: Observables, counts: bool) -> None:
        self._problem = problem
        self._fields = Observables(observables.fields, problem)
        self._places = compared_places(problem)
        self.step_error = 0.0
        self._base = Resolution(varying=False, reports_after_light=counts)
        self.convergence = self._convergence_for(problem)
        self._observables = observables
        self._error = 0.0
        if problem.pulses:
            self.model = self.best.model
            self._error = self.best.error
        else:
            options = problem.options
            form = problem.form or FormKind.CASCADE
            limits = {"max_step": problem.max_step, "max_memory": options["max_memory"]}
            resolution = Resolution(form=form, options={"nsteps": options["nsteps"] or 0}, **limits)
            self.model = Model(problem.system, (), resolution, problem.window)

    @cached_property
    def best(self) -> Run[Run[None]]:
        strict = replace(self._problem, tol=_CUTOFF_SHARE * self._problem.tol)
        return replace(self.convergence, problem=strict).best()

    @property
    def truncation(self) -> Truncation:
        error = max(self._error + self.step_error, defaults.ROUNDING_FLOOR)
        return Truncation(self.model.resolution.form.value, self.model.n_max, error)

    def system_error(self, amplitudes: np.ndarray | float) -> float:
        """The error of the system's own cutoffs, with a warning if it is too large.

        Without light the mean may not have been solved, and the ``amplitudes`` that the system's
        states reached in the trajectories show whether it must be.
        """
        problem = self._problem
        if not problem.oscillators:
            return 0.0
        is_solved = "best" in vars(self)
        peaks = np.broadcast_to(amplitudes, problem.system.size)
        populations = peaks**2
        if is_solved and (occupancy := self.best.model.occupancy) is not None:
            peaks = occupancy.peaks
            populations = peak_populations(self.best.states)
        is_affordable = is_solved or problem.system.size <= _LARGEST_DARK_MEAN
        solved = (lambda: (self.convergence, self.best)) if is_affordable else None
        check = CutoffCheck(problem, problem.system.origins, peaks)
        observed = Observed(self._observables.operators, populations)
        return check.error(solved, self._convergence_for, observed)

    def _convergence_for(self, problem: Problem) -> ConvergenceLoop[Run[None]]:
        solve = partial(self._solve, problem, Observables(self._fields.given, problem))
        return ConvergenceLoop(problem, solve, self._base, positive=True, compares_states=True)

    def stepped(self, loop: TrajectoryLoop, simulator: Simulator) -> TrajectoryLoop:
        """The loop with steps that meet ``tol``. Their error is added, and that of its cuts.

        The error is measured on the mean, or step by step where that would cost too much.
        """
        problem = self._problem
        grid = loop.grid
        is_dark = not problem.pulses
        # Whether the states have few columns, and so are far cheaper than their mean.
        is_thin = not simulator.needs_matrices and (loop.is_pure or loop.is_low_rank)
        if not is_thin:
            replace(self.model.resolution, system_size=problem.system.size).admit(1)
        elif loop.is_low_rank or loop.is_mixed:
            self._error += loop.loss
        largest_mean = _DARK_PILOT_DIMENSION if is_dark else _PILOT_DIMENSION

        if simulator.is_exact and grid.is_constant and not loop.is_low_rank:
            grid = grid.eased().refined(1)
        elif is_thin and grid.dimension > largest_mean:
            grid = self._piloted(loop, grid.eased(), simulator)
        elif simulator.is_exact and is_dark and loop.is_pure:
            errors = drift_errors(grid.refined(1, bounded=False))
            fineness, self.step_error = self._refine(grid, simulator, 1, errors.sum_on)
            grid = grid.refined(fineness)
        else:
            usual = usual_fineness(problem.tol, simulator.order)
            first = simulator.fineness * (usual if simulator.order > 1 else 1)
            grid = self._measured(loop, grid, simulator, first)
        loop = self._along(loop, grid)
        self._error += grid.step_count * loop.precision
        return loop

    def _along(self, loop: TrajectoryLoop, grid: Grid) -> TrajectoryLoop:
        """Small states sum their series to rounding, which costs them little."""
        precision = loop.precision
        if grid.dimension > defaults.DENSE_DIMENSION:
            precision = max(_SERIES_SHARE * self._problem.tol / max(grid.step_count, 1), precision)
        return replace(loop, grid=grid, precision=precision)

    def _measured(
        self, loop: TrajectoryLoop, grid: Grid, simulator: Simulator, fineness: float
    ) -> Grid:
        """Steps that are checked against the master equation."""
        if not self._problem.pulses:  # with light, the error of that is counted already
            self._error += self.best.error
        blind = partial(self._blind_error, loop, simulator)
        fineness, error = self._refine(grid, simulator, fineness, blind)
        self.step_error = max(self.step_error, error)
        return grid.refined(fineness)

    def _piloted(self, loop: TrajectoryLoop, grid: Grid, simulator: Simulator) -> Grid:
        """Steps that are checked along a few trajectories, if that gives a useful bound."""
        measured: list[StepErrors] = []

        def error_of(tried: Grid) -> float:
            """One pilot serves all finer grids, if its own steps were short enough."""
            if not measured or measured[-1].worst >= _PILOT_REACH:
                self._problem.progress.begin(_CHECK)
                measured.append(Pilot(self._along(loop, tried), simulator).errors)
            return measured[-1].sum_on(tried)

        usual = usual_fineness(self._problem.tol, simulator.order)
        fineness, error = self._refine(grid, simulator, min(usual, 1), error_of)
        refined = grid.refined(fineness)
        # The bound adds up where the true error may not, so on a long run it is far too wide.
        worth = 1 + grid.dimension / _PILOT_WORTH
        is_useful = error <= self._allowed and (
            fineness <= worth
            or refined.step_count <= worth * loop.grid.refined(max(usual, 1)).step_count
        )
        # Factors count clicks with an error of their own, which density matrices would not show.
        is_needed = simulator.is_exact and loop.is_low_rank
        self.step_error = error if is_useful or is_needed else 0.0
        # An output at the sharp end of a packet weighs an error by a diverging rate.
        if is_useful and not (self._problem.pulses and self._fields.given):
            return refined
        return self._measured(loop, grid, simulator, fineness if is_useful or is_needed else 2)

    @property
    def _allowed(self) -> float:
        """What the cutoff and the series leave for the steps."""
        tol = self._problem.tol
        return max(tol * (1 - 2 * _SERIES_SHARE) - self._error, tol / 4)

    def _refine(
        self, grid: Grid, simulator: Simulator, fineness: float, error_of: Callable[[Grid], float]
    ) -> tuple[float, float]:
        """The fineness that meets ``tol``, and its error.

        A method of first order would need too many steps, so it is only measured.
        """
        allowed = self._allowed
        order = simulator.order
        most = MOST_FINENESS * simulator.fineness
        for attempt in range(MOST_REFINEMENTS + 1):
            # Where `dt` makes far more steps than needed, fewer give a bound at less cost.
            refined = grid.refined(fineness)
            free = grid.refined(fineness, bounded=False)
            is_last = order == 1 or fineness >= most or attempt == MOST_REFINEMENTS
            is_cheaper = not is_last and refined.step_count > 2 * free.step_count
            error = error_of(free if is_cheaper else refined)
            # A form that is not converged gives the steps nothing to aim at.
            if error <= allowed or is_last or self._error > max(error, 100 * self._problem.tol):
                break
            # Steps that `tlist` or `dt` cut short do not shrink at once, so later tries are bolder.
            factor = min((1.5 * error / allowed) ** (1 / order), 10) * 1.3**attempt
            fineness = min(fineness * factor, most)
        return fineness, error

    def _blind_error(self, loop: TrajectoryLoop, simulator: Simulator, grid: Grid) -> float:
        """How far a detector that sees nothing strays from the master equation."""
        problem = self._problem
        reference = self.best.value
        problem.progress.begin(_CHECK)
        unseen = [0.0] * grid.model.system.channels
        precision = max(problem.tol / 100 / max(grid.step_count, 1), SERIES_PRECISION)
        try:
            blind = TrajectoryLoop(
                problem, grid, self._fields, unseen, self._places, precision, loop.loss
            )
            batch_record = blind.follow(simulator.blind(grid))
        except (UnphysicalStateError, ImpossibleRecordError):
            return math.inf
        columns = [column[:, 0] for column in batch_record.columns.values()]
        run = Run(
            None, np.array([*batch_record.states, batch_record.final]), self._outputs(columns)
        )
        run.model = self.best.model
        return run.distance(reference, problem.tol)

    def _outputs(self, columns: list[np.ndarray]) -> list[Output]:
        """No sample can resolve a faint output, so it is judged absolutely."""
        return [
            Output(x.values, 0, least=_VISIBLE * x.natural) for x in self._fields.outputs(columns)
        ]

    def _solve(self, problem: Problem, fields: Observables, model: Model) -> Run[Run[None]]:
        """Its value is the part of the run with which a blind detector is compared."""
        bright = {t for light in problem.pulses for t in light.bright_times(*problem.window)}
        bright = {t for t in bright if problem.start < t < problem.end}
        compared = problem.times[[*self._places, -1]].tolist()
        observed = problem.times.tolist() if fields.fields else []
        is_compared = set(compared)
        times = np.unique([*compared, *observed, *bright])
        rhos = {}
        values = {}
        moments = []
        for part, step in Evolution(model, problem.rho0[None]).visit(times):
            for t in times[part].tolist():
                states = step.at(t)
                if t in is_compared:
                    rhos[t] = step.equation.system_states(states)
                if fields.fields:
                    values[t] = [value[0] for value in fields.of_field(step, t, states)]
                if t in bright:
                    moments.append(_field_moments(step.equation, t, states))
        columns = [np.array(column) for column in zip(*(values[t] for t in observed), strict=True)]
        mean = Run(None, np.array([rhos[t] for t in compared]), self._outputs(columns))

        outputs = list(mean.outputs)
        by_channel = np.reshape(moments, (-1, problem.system.channels, 4)).transpose(1, 2, 0)
        for channel, own in enumerate(by_channel):
            for column, power in zip(own, (0.5, 1, 1, 2), strict=True):
                least = _VISIBLE * problem.natural_flux([channel], power)
                outputs.append(Output(column, 0, least=least))
        return Run(mean, mean.states, outputs)


def _field_moments(equation: Equation, t: float, states: np.ndarray) -> list[list[complex]]:
    """⟨b⟩, ⟨b†b⟩, ⟨bb⟩ and ⟨b†b†bb⟩ of each channel, which set the statistics of its records."""
    moments = []
    for X in equation.operators(t).outputs:
        once = left(X, states)
        twice = left(X, once)
        images = once, right(once, X), twice, right(right(twice, X), X)
        moments.append([equation.trace(image)[0] for image in images])
    return moments


def usual_fineness(tol: float, order: int) -> float:
    """The fineness at which steps of this ``order`` meet ``tol``, if 1 meets the default."""
    fineness = (defaults.TRAJECTORY_TOL / tol) ** (1 / order)
    return float(min(max(fineness, _LEAST_FINENESS), MOST_FINENESS))


def run_fineness(tol: float, resolution: Resolution) -> float:
    """For steps of fourth order, whose error in a finer run falls as the root of its target."""
    targets = resolution.targets
    return usual_fineness(tol, order=4) * float(targets[0] / targets[-1]) ** 0.125


def compared_places(problem: Problem) -> range:
    """The places in ``tlist`` whose states two runs compare: all, if they fit in memory."""
    count = len(problem.times)
    return range(0, count, math.ceil(16 * count * problem.rho0.size / COMPARED_MEMORY))

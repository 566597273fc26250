"""One run of the master equation."""

import math
from functools import partial

import numpy as np
from qutip import Qobj, QobjEvo

from .. import _checks, defaults
from .._qutip.maps import progress_bar
from .._qutip.spaces import qobj_like
from .._types import EOps
from ..forms import VIEWS
from ..integrators.integrator import Integrator
from ..model.equation import Equation
from ..model.model import Model
from ..resolution import Resolution
from .convergence_loop import ConvergenceLoop
from .displacement import undisplaced
from .evolution import Evolution
from .observables import Observables
from .problem import Problem
from .result import Result, stores_states
from .run import COMPARED_MEMORY, Run
from .setup import Setup

# If the rounding of a displacement reaches this part of `tol`, it becomes a drive of the system.
_BRIGHT = 1e-4


class MasterEquation:
    """Evolves ``rho0``: a state, a vectorised one, or a superoperator, column by column."""

    def __init__(self, setup: Setup, rho0: Qobj | None, e_ops: EOps, times: np.ndarray) -> None:
        self._like = rho0
        self._scale = 1.0
        self._is_map = isinstance(rho0, Qobj) and rho0.issuper
        self._is_vector = isinstance(rho0, Qobj) and rho0.isoperket
        self.problem = problem = Problem.starting(setup, rho0, times, feedback=True)
        self._map_columns = self._columns(problem, rho0) if self._is_map else None
        self.observables = Observables(e_ops, problem)
        self._stores_hierarchy = bool(problem.options.get("store_hierarchy"))
        if self._is_map:
            self._require_no_state()
        self._hermitian = not self._is_map and problem.system.keeps_hermitian

        is_bright = any(light.least_error > _BRIGHT * problem.tol for light in problem.pulses)
        needs_light = self.observables.fields or problem.system.feedback or self._stores_hierarchy
        self._is_displaced_apart = is_bright and not needs_light

        self._stored = stores_states(problem.options, self.observables.given)
        memory = 16 * self._first_states(problem).size * len(times)
        if self._stored:
            # Two runs hold them, and then the result does, on the user's whole space.
            size = setup.system.size
            embedded = 16 * size**2 * len(times) if size <= defaults.DENSE_STATE else 0
            remedy = "Shorten `tlist`, use `e_ops` in place of stored states"
            problem.admit(2 * memory + max(memory, embedded), f"{len(times)} states", remedy)
        # Two runs compare the states at every so many times.
        self._stride = 1 if self._stored else math.ceil(memory / COMPARED_MEMORY)

    def _require_no_state(self) -> None:
        """Refuses what needs a state, since ``rho0`` is a superoperator."""
        observables = self.observables
        has_operators = any(isinstance(op, Qobj | QobjEvo) for op in observables.given.values())
        if has_operators or observables.fields or self.problem.system.feedback:
            found = "it is a superoperator; only a function in `e_ops` can take one"
            raise ValueError(_checks.must("rho0", "be a state for these `e_ops` or `args`", found))
        if self._stores_hierarchy:
            found = "it is a superoperator"
            raise ValueError(_checks.must("rho0", "be a state for `store_hierarchy`", found))

    def convergence(self, problem: Problem) -> ConvergenceLoop[Result | None]:
        """For the equation's own problem, or for the same with more levels."""
        base = Resolution(whole=self._stores_hierarchy, copies=len(self._first_states(problem)))
        observables = self.observables
        if problem.written_states is not None:
            observables = Observables(observables.fields, problem)
        system = problem.system
        if self._is_displaced_apart:
            problem, system = undisplaced(problem)
        solve = partial(self._solve, problem, observables)
        return ConvergenceLoop(
            problem, solve, base, system_for=lambda _: system, compares_states=True
        )

    def _first_states(self, problem: Problem) -> np.ndarray:
        """The system's matrices at the start, of shape (members, size, size)."""
        if self._map_columns is None:
            return problem.rho0[None]
        places = problem.written_states
        if places is None:
            return self._map_columns
        rhos = np.zeros((len(self._map_columns), problem.system.size, problem.system.size), complex)
        rhos[:, places[:, None], places] = self._map_columns
        return rhos

    def _solve(
        self, problem: Problem, observables: Observables, model: Model
    ) -> Run[Result | None]:
        """A run that is not final gives only what is compared."""
        options = problem.options
        times = problem.times
        final = model.resolution.final
        result = Result(observables.given, options, "sqwp.mesolve") if final else None
        bar = progress_bar(options, len(times) - 1, final)
        evolution = Evolution(model, self._first_states(problem), self._hermitian)
        evolution.is_limited = final
        evolution.ask(system_only=not (observables.fields or model.resolution.whole))

        compared = []
        field_values = []
        means = []
        for part, step in evolution.visit(times):
            if evolution.request.system_only:
                rhos = step.system_states(times[part])
            else:
                rhos, values = self._with_the_light(step, times[part], observables, model, result)
                field_values += values
            if options["normalize_output"] and not self._is_map:
                rhos = rhos / rhos.trace(axis1=2, axis2=3)[..., None, None]
            compared.append(rhos[-part.start % self._stride :: self._stride].copy())
            if self._stride > 1:
                means.append(observables.means(rhos))
            if result is not None:
                self._record(result, times[part].tolist(), rhos)
                for _ in range(max(part.start, 1), part.stop):
                    bar.update()
        bar.finished()

        columns = [np.array(column) for column in zip(*field_values, strict=True)]
        if result is not None:
            result.e_data.update(zip(observables.fields, map(list, columns), strict=True))
            result.last = self._qobj(rhos[-1].copy()) if options["store_final_state"] else None
            result.stats["method"] = ", ".join(filter(None, evolution.methods))
        outputs = observables.outputs(columns) + observables.outputs_of_means(means)
        return Run(result, np.concatenate([*compared, rhos[-1:]]), outputs)

    def _with_the_light(
        self,
        step: Integrator,
        times: np.ndarray,
        observables: Observables,
        model: Model,
        result: Result | None,
    ) -> tuple[np.ndarray, list[list[complex]]]:
        """The system's states and the field's observables. It also stores a hierarchy."""
        rhos = []
        field_values = []
        for t in times.tolist():
            states = step.at(t)
            rhos.append(step.equation.system_states(states))
            if observables.fields:
                field_values.append([value[0] for value in observables.of_field(step, t, states)])
            if result is not None and model.resolution.whole:
                self._keep_hierarchy(result, model, step.equation, states)
        return np.array(rhos), field_values

    def _record(self, result: Result, times: list[float], rhos: np.ndarray) -> None:
        result.times += times
        values = self.observables.of_system(times, rhos, self._hermitian, self._qobj)
        for key, column in values.items():
            result.e_data[key].extend(column)
        if self._stored:
            result.states += map(self._qobj, rhos)

    def _keep_hierarchy(
        self, result: Result, model: Model, equation: Equation, states: np.ndarray
    ) -> None:
        if result.form is None:
            memory = 16 * states.size * len(self.problem.times)
            self.problem.admit(memory, "`store_hierarchy`", "Shorten `tlist`")
            result.form = VIEWS[model.resolution.form]._of(equation)
        result.hierarchy.append(result.form.qobj(states[:, 0]))

    def _qobj(self, rhos: np.ndarray) -> Qobj:
        """A batch as the kind of object that ``rho0`` is."""
        if self._is_vector:
            column = self.problem.system.qobj(rhos[0]).full().reshape(-1, 1, order="F")
            return qobj_like(self._like, column)
        if self._is_map:
            columns = self._scale * rhos.transpose(2, 1, 0).reshape(-1, len(rhos))
            return qobj_like(self._like, columns)
        return self.problem.system.qobj(rhos[0], self._hermitian)

    def _columns(self, problem: Problem, given: Qobj) -> np.ndarray:
        size = problem.system.size
        matrix = _checks.array("rho0", given.full(), complex)
        if given.superrep != "super" or given.dims[0] != problem.system.template.dims:
            requirement = f"be a state, or a superoperator on the dims {problem.system.dims}"
            found = f"its dims are {given.dims} and its superrep is {given.superrep!r}"
            raise ValueError(_checks.must("rho0", requirement, found))
        self._scale = float(np.abs(matrix).max()) or 1.0
        return matrix.reshape(size, size, -1).transpose(2, 1, 0) / self._scale

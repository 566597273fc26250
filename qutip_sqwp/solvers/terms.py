"""The size that an output would have if none of its terms cancelled.

A small output is either faint, because the entries of the state that it reads are small, or it is
what is left of a cancellation. A faint one can be resolved to any depth, by steps that keep small
entries exact. One that cancels is limited by the rounding of its terms. The *intensity* of an
operator O tells them apart: it is Σ |O| |R| |O|†, with the absolute value of every entry, at its
peak during the run.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..model.equation import Equation
from ..model.model import Model
from ..model.operator import Operator
from .evolution import Evolution
from .problem import Problem

# The intensity of an operator, from the equation, the time and the absolute values of a state.
Intensity = Callable[[Equation, float, np.ndarray], float]


class Terms:
    """``factor`` times the product of the roots of some ``intensities``, measured on demand."""

    def __init__(
        self, problem: Problem, intensities: Sequence[Intensity], factor: float = 1.0
    ) -> None:
        self._problem = problem
        self._intensities = intensities
        self._factor = factor
        # A rough size serves, so it is measured once for each floor of the steps.
        self._sizes: dict[float, float] = {}

    def __call__(self, model: Model) -> float:
        floor = model.resolution.floor
        if floor not in self._sizes:
            self._sizes[floor] = self._factor * math.prod(np.sqrt(self._peaks(model)))
        return self._sizes[floor]

    def _peaks(self, model: Model) -> np.ndarray:
        problem = self._problem
        first_state = problem.first_state_on(model.system)
        evolution = Evolution(model, first_state[None])
        peaks = np.zeros(len(self._intensities))
        for step in evolution.steps(problem.end):
            for t in (step.start, step.end) if step.start == problem.start else (step.end,):
                sizes = np.abs(step.at(t))
                now = [intensity(step.equation, t, sizes) for intensity in self._intensities]
                peaks = np.maximum(peaks, now)
        return peaks


def of_field(channel: int) -> Intensity:
    """That of the output field X of a channel, which is a flux."""

    def intensity(equation: Equation, t: float, sizes: np.ndarray) -> float:
        entries = equation.table.operators[1 + channel]
        coefficients = np.abs(equation.coefficients(t))
        values = np.abs(entries.value) * coefficients[entries.term]
        field = entries._replace(value=values).sparse(equation.dimension)
        emitted = field @ (field @ sizes[:, 0]).T
        if equation.weight is None:
            return float(emitted.trace())
        weight = np.kron(np.eye(equation.system.size), np.abs(equation.weight))
        return float(np.vdot(weight, emitted))

    return intensity


def of_system(operator: Operator) -> Intensity:
    """That of an operator O on the system, or of O† if that is smaller.

    Too small a size only costs time, since a zero is then found by refining the runs.
    """

    def intensity(equation: Equation, t: float, sizes: np.ndarray) -> float:
        state = np.abs(equation.system_states(sizes)[0])
        matrix = np.abs(operator.matrix(t))
        return float(min(np.vdot(side, side @ state) for side in (matrix, matrix.T)))

    return intensity

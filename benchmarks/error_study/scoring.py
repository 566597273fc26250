"""The promises, and references that are refined until they can judge them."""

from typing import NamedTuple

import numpy as np

from .reference import Effort

SLACK = 30  # what is not a state of the system is promised to this many `tol`
AGREEMENT = 0.05  # of the promise, between one level of a reference and the next


class Answer(NamedTuple):
    """A right value, and the error per `tol` that is allowed in it."""

    value: np.ndarray
    allowance: float | np.ndarray
    are_states: bool = False

    def error(self, value):
        """Scaled so that the promise is `tol`. A wrong shape or a NaN is infinitely wrong."""
        value = np.asarray(value)
        if value.shape != np.shape(self.value) or not np.isfinite(value).all():
            return np.inf
        gap = value - self.value
        sizes = np.linalg.svd(gap, compute_uv=False).sum(-1) / 2 if self.are_states else abs(gap)
        error = float(np.max(sizes / self.allowance))
        return np.inf if np.isnan(error) else error  # a NaN would pass every comparison


def states(values):
    return Answer(np.array(values), 1, are_states=True)


def to_peak(values, peak=None):
    return Answer(np.array(values), SLACK * (np.abs(values).max() if peak is None else peak))


def pointwise(values):
    return Answer(values, SLACK * np.maximum(1, np.abs(values)))


def absolute(values):
    return Answer(np.array(values), SLACK)


def errors(answers, values):
    return {name: answer.error(values[name]) for name, answer in answers.items() if name in values}


def distance(answers, others):
    """The largest error of one reference by another."""
    values = {name: other.value for name, other in others.items() if isinstance(other, Answer)}
    return max(errors(answers, values).values())


def converged(solve, problem, effort=None):
    """Raise the level of `solve(problem, effort) -> answers, exact` until it no longer matters."""
    effort = effort or Effort()
    answers, exact = solve(problem, effort)
    if exact:
        return answers
    for level in range(effort.level + 1, effort.level + 6):
        coarse, (answers, _) = answers, solve(problem, effort._replace(level=level))
        if distance(answers, coarse) < AGREEMENT * problem.tol:
            return answers
    raise ArithmeticError("the reference does not converge")

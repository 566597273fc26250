"""The Fourier integral of a correlation, out to infinite delay.

Up to the end of the light and the last start time, each step is integrated exactly. The tail after
that is followed in stretches that double in length. As soon as the generator no longer changes, a
resolvent gives all the rest, if it is affordable. A part of the correlation that is small but lasts
long has a large area, so nothing is dropped for being small until it is as small as rounding.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .. import defaults
from ..errors import UndampedError
from ..model.equation import Equation
from ..model.model import Model
from ..model.steady import SINGULAR
from ..solvers.problem import Problem
from .regression import Action, Regression
from .resolvent import Resolvent

# An endless tail is scanned for this many of the fastest decay times.
TAIL_REACH = 10_000
# The tail of a spectrum is followed in stretches that double, from one decay time on.
MOST_STRETCHES = 28

# After this many stretches, or 256 of the fastest decay times, what is left decays so slowly that a
# factorisation of any size costs less than following it.
_SLOW_STRETCHES = 8
# The part of a row, and of a correlation, that rounding leaves after the steps.
_ROUNDING = 1e-13
# A dark part of the state may pass through every level before it shines. It gets this many of the
# fastest decay times for each.
_WAIT_PER_LEVEL = 30
# A correlation that keeps this part of its size while the time grows eightfold does not decay.
_STUCK = 0.99


class Observable(NamedTuple):
    """How a row R gives the correlation tr[O R].

    ``action`` takes that trace of each of a batch, ``matrix`` gives O itself on the whole space,
    and ``size`` is its largest element. An O that ``may_fade`` in time ends even an undamped
    correlation.
    """

    action: Action
    matrix: Callable[[Equation, float], np.ndarray]
    size: float
    may_fade: bool = False


class TailStretch(NamedTuple):
    """A part of the tail, into which the rows have been moved.

    It ``is_final`` if nothing changes from its start on, and ``is_late`` if it lies past the time
    up to which changes are looked for. Unless it ``is_scanned``, its features are not yet known.
    """

    start: float
    end: float
    observable: Observable
    is_final: bool
    is_late: bool
    is_scanned: bool = True


class Spectrum(NamedTuple):
    """Values of shape (times, frequencies), and a bound on an error that two runs may share."""

    values: np.ndarray
    bound: float


def doubling_edges(start: float, rate: float, horizon: float) -> np.ndarray:
    """The edges of the stretches, from one decay time 1/``rate`` on, and well past ``horizon``."""
    needed = math.log2(1 + (horizon - start) * rate) + 2
    return start + (2.0 ** np.arange(max(MOST_STRETCHES, math.ceil(needed))) - 1) / rate


def integrated_spectrum(
    problem: Problem,
    model: Model,
    times: np.ndarray,
    frequencies: np.ndarray,
    prepare: Action,
    observable: Observable,
    tail: Callable[[Regression], Iterable[TailStretch]],
    start: float,
    names: str,
) -> Spectrum:
    """2 Re ∫₀^∞ exp(−iωτ) c(t, τ) dτ, for rows that ``prepare`` makes at each of the ``times``.

    The ``tail`` begins at ``start``. An error message calls the correlation that of ``names``.
    """
    rows = Regression(problem, model, times, np.full(len(times), start), prepare)
    rows.evolution.ask(everywhere=True)
    integrals = np.zeros((len(times), len(frequencies)), complex)
    rows.integrate(integrals, (step for step, _ in rows.steps()), observable.action, frequencies)
    bound = _add_tail(integrals, rows, tail(rows), frequencies, problem, model, names)
    return Spectrum(2 * (integrals * np.exp(1j * np.outer(times, frequencies))).real, 2 * bound)


def _add_tail(
    integrals: np.ndarray,
    rows: Regression,
    stretches: Iterable[TailStretch],
    frequencies: np.ndarray,
    problem: Problem,
    model: Model,
    names: str,
) -> float:
    """Adds the tail to ``integrals``, and returns a bound on what it has neglected.

    The tail ends in one of these ways.

    - The rows themselves have fallen to their rounding.
    - The generator is constant, and a resolvent gives all the rest.
    - The correlation has fallen to its rounding, and no dark part of the state can still feed it.
    - The correlation no longer falls, or nothing damps it. If it is noticeable, that is an error.
    - The problem has not been scanned this far, and the caller starts again with a longer scan.
    """
    resolution = model.resolution
    first_size = float(rows.sizes.max())
    # The largest value of the correlation in each stretch so far.
    peaks: list[float] = []
    is_damped = problem.system.is_open or any(x.support[1] == math.inf for x in problem.pulses)
    was_tried = False
    for count, stretch in enumerate(stretches):
        if rows.largest() <= _ROUNDING * first_size * min(math.sqrt(resolution.floor), 1):
            return 0.0
        if not stretch.is_scanned:
            raise OutlastsScan
        unit = first_size * stretch.observable.size
        noticeable = defaults.FIELD_SLACK * resolution.target * unit
        rows.rescale()
        is_due = not was_tried or count == _SLOW_STRETCHES
        if stretch.is_final and is_due:
            was_tried = True
            equation = rows.evolution.equation
            middle = (stretch.start + stretch.end) / 2
            matrix = stretch.observable.matrix(equation, middle)
            is_settled = problem.is_settled and all(x.is_stationary for x in problem.pulses)
            resolvent = Resolvent(equation, middle, rows.evolution.states, matrix, model)
            exact = resolvent.transform(frequencies, is_settled, count >= _SLOW_STRETCHES)
            if exact is not None:
                weight = float(np.abs(rows.weights).sum(axis=0).max())
                if weight * exact.lasting > noticeable:
                    raise never_decays(names, weight * exact.lasting)
                phases = np.exp(-1j * frequencies * stretch.start)
                integrals[rows.active] += rows.weights.T @ exact.values * phases
                return weight * (exact.rounding + exact.lasting * _longest_time(problem))
        # The integrator is chosen for this stretch and the next two, which are longer.
        rows.evolution.ask(end=stretch.end + 3 * (stretch.end - stretch.start))
        steps = rows.evolution.steps(stretch.end)
        peaks.append(rows.integrate(integrals, steps, stretch.observable.action, frequencies))
        # Before then, a part of the state that does not shine may still be on its way out.
        has_waited = (
            stretch.is_final and 2**count > _WAIT_PER_LEVEL * rows.evolution.equation.dimension
        )
        if (has_waited or stretch.is_late) and peaks[-1] <= _ROUNDING * unit * resolution.floor:
            return 0.0
        is_stuck = stretch.is_late and len(peaks) > 3 and peaks[-1] > _STUCK * peaks[-4]
        may_end = is_damped or (stretch.observable.may_fade and not stretch.is_final)
        if is_stuck or (not may_end and peaks[-1] > noticeable):
            break
    if peaks[-1] > noticeable:
        raise never_decays(names, peaks[-1])
    return 0.0 if peaks[-1] <= _ROUNDING * unit else peaks[-1] * _longest_time(problem)


def _longest_time(problem: Problem) -> float:
    """The least that a part lasts which cannot be told from one that never decays."""
    return 1 / (10 * SINGULAR * problem.decay_rate)


def never_decays(names: str, size: float) -> ValueError:
    return UndampedError(
        f"The correlation of {names} never decays (a part of size {size:.2g} stays), so "
        "its spectrum has infinitely sharp lines. Add damping in `c_ops`, or use "
        "correlation_2op_2t. For the light that leaves during a finite time, use emission_spectrum."
    )


class OutlastsScan(Exception):
    """The correlation outlasts the time for which the problem was scanned."""


def endless_stretches(
    problem: Problem, observable: Observable, start: float, is_constant: bool, rows: Regression
) -> Iterable[TailStretch]:
    """The tail under light that never ends, where system and source are followed together."""
    memories = [x.brightness[1] for x in problem.pulses if x.brightness[0]]
    horizon = start + max(TAIL_REACH / problem.decay_rate, 10 * max(memories, default=0))
    edges = doubling_edges(start, problem.decay_rate, horizon).tolist()
    for first, last in zip(edges, edges[1:], strict=False):
        # A pulse that ends with the first time of the tail is still attached at that time.
        is_final = is_constant and all(
            x.light.is_stationary for x in rows.evolution.equation.ladders
        )
        yield TailStretch(
            first, last, observable, is_final, last > horizon, is_constant or last <= problem.end
        )

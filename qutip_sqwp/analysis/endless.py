"""Spectra under light that never ends, where system and source are followed together."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .. import defaults
from .._scan import Mesh
from ..model.model import Model
from ..solvers.problem import Problem
from ..solvers.run import Run
from ..solvers.search import Search
from .laplace import laplace
from .rows import Action, Rows


class Correlation(NamedTuple):
    """How a row starts and is closed, the sizes of those two operators, and what steps must see."""

    prepare: Action
    close: Action
    sizes: tuple[float, float]
    meshes: Sequence[Mesh] = ()
    varies: bool = False


class _TooShort(Exception):
    """The correlation outlasts the time that was scanned."""


def endless_spectrum(
    setup: Callable[[float], tuple[Problem, Correlation]],
    times: np.ndarray,
    start: float,
    frequencies: np.ndarray,
    judge: Callable[[np.ndarray], Run[np.ndarray]],
    names: str,
) -> Run[np.ndarray]:
    """2 Re ∫₀^∞ exp(−iωτ) c(t, τ) dτ for each of the ``times``, as ``judge`` makes it a run.

    ``setup`` resolves the problem up to a time. From ``start`` on the rows are followed in
    stretches that double, and that time moves out whenever they outlast it.
    """
    problem, correlation = setup(start)
    rate, meshes = problem.decay_rate, list[Mesh]()
    is_constant = not (problem.system.count or correlation.varies) and all(
        light.is_stationary or light.support[1] < math.inf for light in problem.pulses
    )
    is_stationary = is_constant and all(light.is_stationary for light in problem.pulses)
    has_steady_state = is_stationary and (problem.is_settled or not problem.pulses)
    memories = [light.brightness[1] for light in problem.pulses if light.brightness[0]]
    horizon = start + max(defaults.TAIL_REACH / rate, 10 * max(memories, default=0))
    edges = start + (2.0 ** np.arange(defaults.MOST_STRETCHES + 12) - 1) / rate

    def solve(model: Model) -> Run[np.ndarray]:
        rows = Rows(problem, model, times, np.full(len(times), start), correlation.prepare)
        rows.evolution.demand.everywhere = True
        integrals = np.zeros((len(times), len(frequencies)), complex)
        rows.integrate(
            integrals, (step for step, _ in rows.steps()), correlation.close, frequencies
        )
        evolution, accuracy = rows.evolution, 1e-3 * model.resolution.target
        is_solvable = (
            has_steady_state and evolution.equation.dimension <= defaults.LAPLACE_DIMENSION
        )
        if is_solvable:
            members = [
                laplace(
                    evolution.equation,
                    start,
                    each[:, None],
                    correlation.close,
                    frequencies,
                    accuracy,
                )
                for each in evolution.states.swapaxes(0, 1)
            ]
            integrals[rows.active] += rows.weights.T @ members * np.exp(-1j * frequencies * start)
        else:
            follow(rows, integrals, accuracy)
        return judge(2 * (integrals * np.exp(1j * np.outer(times, frequencies))).real)

    def follow(rows: Rows, integrals: np.ndarray, accuracy: float) -> None:
        rounding = 10 * defaults.OUTPUT_ROUNDING * correlation.sizes[0]
        faint, left = max(accuracy * rows.sizes.max(), rounding), []
        for end in edges[1:].tolist():
            left.append(rows.largest())
            if left[-1] <= faint:
                break
            if end > problem.end and not is_constant:
                raise _TooShort
            rows.rescale()
            rows.evolution.demand.end = start + 4 * (end - start)  # as far as it may yet go
            seen = rows.integrate(
                integrals, rows.evolution.steps(end), correlation.close, frequencies
            )
            # A part that lasts this long, but does not shine, is dark for good.
            if end > horizon and left[-1] > 0.99 * left[-3]:
                if seen <= 1e3 * faint * correlation.sizes[1]:
                    break
                raise never_decays(names, seen)
        else:
            raise never_decays(names, seen)

    for end in edges[6::2].tolist():
        problem, correlation = setup(end)
        try:
            return Search(problem, solve, meshes=[*meshes, *correlation.meshes]).converge()
        except _TooShort:
            # A longer scan is coarser, so what this one found is kept.
            meshes += [*problem.system.meshes, *correlation.meshes]
    raise never_decays(names, correlation.sizes[0] * correlation.sizes[1])


def never_decays(names: str, size: float) -> ValueError:
    return ValueError(
        f"The correlation of {names} never decays (a part of size {size:.2g} stays), so "
        "its spectrum has infinitely sharp lines. Add damping in `c_ops`, or use "
        "correlation_2op_2t."
    )

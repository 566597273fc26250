"""Estimates of what the integrators take, in microseconds of a typical core.

They choose the method. Unlike a clock, they choose the same one every time. Each is a count of
operations times an empirical constant, and a term without a size is the overhead of Python. Only
their ratios matter. ``benchmarks/methods.py`` measures how well they choose.
"""

import numpy as np

from .._numerics.batches import norm
from ..model.equation import Equation

# Each run adds five terms to this many. A much longer series gains nothing, since its terms cancel.
TAYLOR_TERMS = 22


def fastest_rate(equation: Equation, t: float) -> float:
    """About the largest eigenvalue of the generator."""
    operators = equation.operators(t)
    extra = 0 if operators.superoperator is None else norm(operators.superoperator)
    return 2 * norm(operators.drift) + extra


def application(equation: Equation, members: int = 1, width: float | None = None) -> float:
    """Of the generator, to states whose rows hold ``width`` entries on average."""
    size = equation.dimension
    drift, *jumps = equation.table.counts
    width = width or size
    products = (drift + 2 * sum(jumps) + size * (7 + 2 * len(jumps))) * width * members
    return 1.8e-4 * products


def explicit_step(equation: Equation, members: int = 1, width: float | None = None) -> float:
    return 12 * (5 + application(equation, members, width))


def low_rank_step(equation: Equation, rank: int) -> float:
    size = equation.dimension
    counts = equation.table.counts
    products = 2 * len(counts) * (size + 2 * rank) * rank**2 * 1.1e-4
    return 15 * (50 + products + 6.5e-4 * (sum(counts) + 8 * size) * rank)


def implicit_step(
    entries: int, fill: float, members: int, is_constant: bool, factorisations: float = 2.6
) -> float:
    """For so many ``entries`` of the state, whose sparse factors have ``fill`` entries.

    A step solves with about four sets of factors, and about two steps in three make them anew.
    """
    factorising = 0.8 * entries + 0.04 * fill + 2.3e-4 * fill**2 / entries
    solving = (entries + (0.025 if is_constant else 0.04) * fill) * members
    return float(700 + solving + factorisations * factorising)


def exponential_step(entries: int, angle: float) -> float:
    """For so many ``entries`` of the state, if the fastest rate turns by ``angle``."""
    return float((10 + np.log2(1 + angle)) * (3 + 5e-5 * float(entries) ** 3))


def capped_step(equation: Equation) -> float:
    return 12 * (25 + equation.dimension**2 * (6e-3 + 3e-4 * equation.ladder_size))


def taylor_step(equation: Equation, members: int = 1, width: float | None = None) -> float:
    return 100 + (TAYLOR_TERMS + 8) * application(equation, members, width)


def writing(equation: Equation) -> float:
    """Of the superoperator, which implicit steps need."""
    drift, *jumps = equation.table.counts
    entries = 2 * drift * equation.dimension + sum(count**2 for count in jumps)
    if (extra := equation.system.superoperator) is not None:
        entries += len(extra.row) * equation.ladder_size**2
    return 0.3 * entries * equation.members

"""Quantum regression for many start times at once.

Each start time gives a *row*: the state at that time, changed by an operator, and evolved on.
All rows obey the same linear equation and come to resemble each other, so they are carried as
combinations of a few matrices. The cost follows that rank, not the number of rows.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from .._polynomials import gauss_points, legendre_series
from ..forms.stage import Stage
from ..solvers.convergence import Truncation
from ..solvers.evolution import Evolution, Piece, Plan
from ..solvers.options import progress_bar
from ..solvers.problem import Problem

# Maps the stage, the time and a batch of states to new states, or to a value for each.
Action = Callable[[Stage, float, np.ndarray], np.ndarray]

# A polynomial with this many terms follows any observable through one step.
SERIES_TERMS = 14


class Rows:
    """Rows that start at the sorted ``times`` from ``prepare``, and are needed until ``ends``.

    The rows listed in ``active`` are ``evolution.states`` times ``weights``.
    """

    def __init__(
        self, problem: Problem, plan: Plan, times: np.ndarray, ends: np.ndarray, prepare: Action
    ) -> None:
        self._problem, self._plan = problem, plan
        self._times, self._ends, self._prepare = times, ends, prepare
        self.evolution = Evolution(plan, 0 * problem.rho0)
        self.evolution.hermitian = False
        self.active = np.zeros(0, int)
        self._mix, self._sizes = np.zeros((1, 0), complex), np.zeros(len(times))

    @property
    def weights(self) -> np.ndarray:
        return self._mix * self._sizes[self.active]

    def pieces(self) -> Iterator[tuple[Piece, float]]:
        """Each step, and the time from which the next row takes over the reporting."""
        problem, times = self._problem, self._times
        bar = progress_bar(problem.options, len(times), self._plan.final)
        self.evolution.advance(times[0])
        for row, t, stage, states in Evolution(self._plan, problem.rho0).visit(times):
            self._insert(row, self._prepare(stage, t, states))
            limit = times[row + 1] if row + 1 < len(times) else np.inf
            for piece in self.evolution.pieces(min(limit, self._ends.max())):
                yield piece, limit
            bar.update()
        bar.finished()

    def _insert(self, row: int, state: np.ndarray) -> None:
        size, needed = len(state), self._ends[self.active] >= self._times[row]
        self._sizes[row] = np.linalg.norm(state)
        basis = np.concatenate([self.evolution.states, state / (self._sizes[row] or 1)], axis=1)
        mix = np.pad(self._mix[:, needed], ((0, 1), (0, 1)))
        mix[-1, -1] = 1
        orthonormal, triangle = np.linalg.qr(basis.swapaxes(1, 2).reshape(size**2, -1))
        left, values, right = np.linalg.svd(triangle @ mix, full_matrices=False)
        rank = max(int((values > self._plan.schedule.resolution.target).sum()), 1)
        self._plan.schedule.resolution.admit(size // self._problem.system.size, rank)
        basis = orthonormal @ (left[:, :rank] * values[:rank])
        self.evolution.states = np.ascontiguousarray(basis.reshape(size, size, -1).swapaxes(1, 2))
        self.active, self._mix = np.append(self.active[needed], row), right[:rank]


def two_time(
    problem: Problem,
    plan: Plan,
    times: np.ndarray,
    later: Sequence[np.ndarray],
    prepare: Action,
    close: Action,
) -> list[np.ndarray]:
    """For each start time, the closed row at each of its ``later`` times."""
    counts = [len(each) for each in later]
    wanted, owner = np.concatenate(later), np.repeat(np.arange(len(times)), counts)
    order = np.argsort(wanted, kind="stable")
    wanted, owner, values, done = wanted[order], owner[order], np.zeros(len(wanted), complex), 0
    rows = Rows(problem, plan, times, np.array([each.max() for each in later]), prepare)
    rows.evolution.wanted = wanted
    for piece, limit in rows.pieces():
        stop = int(min(wanted.searchsorted(piece.last, "right"), wanted.searchsorted(limit)))
        if stop > done:
            members = values_at(piece, wanted[done:stop], close)
            weights = rows.weights[:, rows.active.searchsorted(owner[done:stop])]
            values[order[done:stop]] = np.einsum("tm,mt->t", members, weights)
            done = stop
    return np.split(values, np.cumsum(counts)[:-1])


def one_time(problem: Problem, plan: Plan, times: np.ndarray, close: Action) -> np.ndarray:
    """``close`` of the state itself, at times of any shape and order."""
    wanted, places = np.unique(times, return_inverse=True)
    values, done = np.zeros(len(wanted), complex), 0
    evolution = Evolution(plan, problem.rho0)
    evolution.wanted = wanted
    for piece in evolution.pieces(wanted[-1]):
        stop = int(wanted.searchsorted(piece.last, "right"))
        if stop > done:
            values[done:stop], done = values_at(piece, wanted[done:stop], close)[:, 0], stop
    return values[places].reshape(times.shape)


def values_at(piece: Piece, times: np.ndarray, close: Action) -> np.ndarray:
    """``close`` at sorted times inside a piece, of shape (times, members)."""
    times = times.clip(piece.start, piece.end)
    # Sums such as t + τ that differ only by rounding are one time.
    fresh = np.diff(times, prepend=-np.inf) > 4 * np.spacing(np.abs(times))
    if piece.polynomial and fresh.sum() > SERIES_TERMS:
        x = 2 * (times - piece.start) / (piece.end - piece.start) - 1
        return legendre.legvander(x, SERIES_TERMS - 1) @ series_on(piece, close).T
    values = np.array([close(piece.stage, t, piece.at(t)) for t in times[fresh].tolist()])
    return values[fresh.cumsum() - 1]


def series_on(piece: Piece, close: Action) -> np.ndarray:
    """The Legendre series of ``close`` over a polynomial piece, of shape (members, terms)."""
    nodes, _ = gauss_points(np.array(piece.start), np.array(piece.end), SERIES_TERMS)
    return legendre_series(np.array([close(piece.stage, t, piece.at(t)) for t in nodes.tolist()]).T)


class Estimate(np.ndarray):
    """An array with the ``.truncation`` of the run that gave it. Arithmetic gives plain arrays."""

    truncation: Truncation | None = None

    @classmethod
    def of(cls, values: np.ndarray, truncation: Truncation) -> "Estimate":
        estimate = values.view(cls)
        estimate.truncation = truncation
        return estimate

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)
        return plain if plain.ndim else plain[()]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return Estimate.of, (np.asarray(self), self.truncation)

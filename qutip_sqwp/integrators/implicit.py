"""Radau's collocation with sparse factorisations, for rates far faster than the state changes."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse
from numpy.polynomial import legendre
from scipy.sparse.linalg import splu

from .. import defaults
from ..model.factorise import factors_fit
from ..model.model import Segment
from ..resolution import Resolution
from . import costs
from .integrator import Demand, Integrator
from .stacked import Stacked

_MOST_ITERATIONS = 14
# In this many steps it grows past a fast oscillation too small to matter, and damps it away.
# That happens once, however many explicit steps have followed the oscillation before.
_OPENING_STEPS = 6


class Implicit(Integrator):
    """It takes over when the explicit steps are stiff, and hands back if it is no faster.

    Its error is that of the step's polynomial, and a fast oscillation that the step would damp away
    counts in full.
    """

    name, is_smooth = "radau", True
    _y: np.ndarray
    _stages: np.ndarray

    @staticmethod
    def serves(segment: Segment, resolution: Resolution, demand: Demand) -> bool:
        return (demand.is_stiff or resolution.method == Implicit.name) and demand.is_linear(segment)

    def steps(self) -> Iterator[None]:
        demand, equation, stop = self.demand, self.equation, self.end
        # Each run has a method of its own order.
        self._rule = _radau(min(4 + 2 * len(self.resolution.targets), 10))
        self._begin()
        # One factorisation serves each conjugate pair of stages.
        memory = self.resolution.max_memory / len(self._rule[3])
        if not factors_fit(self._generators(np.array([self.start])), memory):
            self.end = self.start
            demand.give_up_implicit(math.inf)
            return
        explicit, cost = demand.pace or ((stop - self.start) / 100, 1)
        members = self.states.shape[1]
        entries = self._y.size // members
        own_cost = costs.implicit_step(equation, entries, members, self.segment.is_constant)
        worth = explicit / cost * own_cost
        size, self.end, behind = demand.long_size or 4 * explicit, self.start, 0.0
        demand.steps.append((self.start, math.inf))
        while (t := self.end) < stop:
            h = min(size, self.limit(t), self.resolution.max_step)
            h = (stop - t) / max(math.ceil((stop - t) / h - 1e-6), 1)
            with np.errstate(all="ignore"):
                error = self._attempt(t, h)
            factor = min(max(0.8 * error ** (-1 / len(self._rule[0])), 0.2), 5) if error else 5
            # A new size needs new factors.
            size = size if error < 1 and (factor < 1.5 or factor * h < size) else factor * h
            if error < 1:
                self.start, self.end = t, stop if stop - t < 1.5 * h else t + h
                self._y, demand.long_size = self._stages[-1], size
                demand.spent += error
                self._accepted += 1
                yield
            # The explicit steps that it has cost more than they would have, with a memory of a few.
            behind = max(behind + 1 - (error < 1) * max(h, min(size, self.limit(t)) / 2) / worth, 0)
            is_stuck = size < 100 * math.ulp(t)
            if (behind > defaults.IMPLICIT_PATIENCE and not self.resolution.method) or is_stuck:
                demand.give_up_implicit(math.inf if is_stuck else behind * worth / explicit)
                break

    def at(self, t: float) -> np.ndarray:
        values = self._y
        if t < self.end:
            x = max(2 * (t - self.start) / (self.end - self.start) - 1, -1)
            values = np.tensordot(legendre.legvander(x, len(self._series) - 1)[0], self._series, 1)
        return self._stacked.states(values)

    def _begin(self) -> None:
        self._stacked = stacked = Stacked(self.equation, self.states, self.demand.counters)
        self._table, self._mirror, self._y = stacked.table, stacked.mirror(), stacked.first
        self._factored: tuple[float, list[Any]] = (math.nan, [])
        self._matrices: Any = None
        self._accepted = 0
        margin = self._margin()
        self._inside = self.start + margin, self.end - margin

    def _attempt(self, t: float, h: float) -> float:
        """The error of a step, in units of the tolerance."""
        nodes, inverse, to_series = self._rule[:3]
        if self._matrices is None or not self.segment.is_constant:
            self._matrices, self._first = (
                self._generators(t + h * nodes),
                self._generators(np.array([t])),
            )
        is_fresh = not 0.9 < self._factored[0] / h < 1.1
        if is_fresh:
            self._factorise(t, h)
        y = self._y
        before = math.inf
        atol, rtol = self.tolerances(y.size, is_rare=self._accepted < _OPENING_STEPS)
        floors = self._floors()
        stages = np.tile(y, (len(nodes), 1, 1))
        for _ in range(_MOST_ITERATIONS):
            slopes = (self._matrices @ stages.reshape(-1, y.shape[1])).reshape(stages.shape)
            change = self._solved(slopes - np.tensordot(inverse / h, stages - y, 1))
            stages += change
            scale = atol * floors + rtol * np.maximum(np.abs(stages[-1]), np.abs(y))
            size = _mean_square(np.abs(change).max(axis=0) / scale)
            rate, before = size / before, size
            if size < 0.03 or not rate < 0.6 or 0 < size * rate < 0.03 * (1 - rate):
                break
        if not (size < 0.03 or size * rate < 0.1 * (1 - rate)):
            self._factored = (math.nan, [])
            return 100.0 if is_fresh else self._attempt(t, h)
        series = np.tensordot(to_series, np.concatenate([y[None], stages]), 1)
        # The defect at the start, filtered: for a mode that the step passes over, its amplitude.
        degrees = np.arange(len(series))
        slope = np.tensordot(-((-1.0) ** degrees) * degrees * (degrees + 1) / h, series, 1)
        defect = self._factored[1][0].solve(self._first @ y - slope)
        error = _mean_square(np.abs(defect) / scale)
        if error < 1:
            self._stages, self._series = stages, series
        if rate > 0.2:
            self._factored = (math.nan, [])
        return max(error, 0.2 * (rate > 0.2 and is_fresh))

    def _floors(self) -> np.ndarray | float:
        """For each entry of the state, the size down to which it keeps its relative accuracy.

        In a state |Rᵢⱼ|² ≤ Rᵢᵢ Rⱼⱼ, and an error of Rᵢⱼ changes an intensity only in proportion
        to that bound. So a fast transient far below it may be damped away, not followed.
        """
        resolution = self.resolution
        if not (self.demand.hermitian and resolution.floor < resolution.coherence_floor):
            return resolution.floor
        rows, columns = np.divmod(self._stacked.kept, self.equation.dimension)
        populations = np.zeros(self.equation.dimension)
        populations[rows[rows == columns]] = np.abs(self._y[rows == columns, 0])
        amplitudes = np.sqrt(populations.clip(resolution.floor, 1))
        return np.minimum(amplitudes[rows] * amplitudes[columns], resolution.coherence_floor)[
            :, None
        ]

    def _generators(self, times: np.ndarray) -> scipy.sparse.csr_matrix:
        """Those at the ``times``, along a diagonal."""
        listed = [self.equation.coefficients(t) for t in times.clip(*self._inside).tolist()]
        return self._table.diagonal(self._table.weights(listed))

    def _factorise(self, t: float, h: float) -> None:
        generator, shifts = self._generators(np.array([t + 0.6 * h])).tocsc(), self._rule[3]
        one = scipy.sparse.identity(generator.shape[0], format="csc")
        order = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01}
        self._factored = h, [splu(shift / h * one - generator, **order) for shift in shifts]

    def _solved(self, residues: np.ndarray) -> np.ndarray:
        """The stages' equations part into conjugate pairs, and adjoints turn one into the other."""
        basis, inverse = self._rule[4:]

        def half(sides: np.ndarray) -> np.ndarray:
            parts = zip(self._factored[1], np.tensordot(inverse, sides, 1), strict=True)
            return np.tensordot(basis, [factors.solve(side) for factors, side in parts], 1)

        first = half(residues)
        second = first if self.demand.hermitian else half(residues[:, self._mirror].conj())
        return first + second[:, self._mirror].conj()


@cache
def _radau(stages: int) -> tuple[np.ndarray, ...]:
    """The nodes; the inverse of Butcher's matrix; the map from the start and the stages to a
    Legendre series; and half of that inverse's eigenvalues, eigenvectors and left eigenvectors."""
    x = np.append(legendre.legroots([0] * (stages - 1) + [-1, 1])[:-1], 1)
    to_series = np.linalg.inv(legendre.legvander(np.append(-1, x), stages))
    inverse = (legendre.legvander(x, stages - 1) @ legendre.legder(to_series, scl=2))[:, 1:]
    shifts, basis = np.linalg.eig(inverse)
    upper = shifts.imag > 0
    return (
        (x + 1) / 2,
        inverse,
        to_series,
        shifts[upper],
        basis[:, upper],
        np.linalg.inv(basis)[upper],
    )


def _mean_square(values: np.ndarray) -> float:
    return float(np.linalg.norm(values)) / math.sqrt(values.size)

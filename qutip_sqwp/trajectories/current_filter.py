"""The filter for a recorded current.

Each value I of the record holds over its interval of `tlist`, so it is a part of the drift. With
the monitored fields Xⱼ, the unnormalised state then obeys an equation without noise,

    dR/dt = A' R + R A'† + (the jumps that go unobserved),    A' = A + Σⱼ (Iⱼ Xⱼ − Xⱼ²/2)

This is the linear filter in Stratonovich's form, and the trace of R is the likelihood. For linear
trajectories see Jacobs and Knight, arXiv:quant-ph/9801042.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._numerics.batches import norm
from .._numerics.entries import Entries, identity
from .._numerics.table import Table
from .._types import Keywords
from ..model.equation import Equation
from .batch import Batch
from .diffusive import Diffusive, Quadratures
from .grid import Grid, Leg
from .step import Step

# A recorded current this many standard deviations beyond any possible mean is in the wrong units.
_OUTLIER = 30


class Record(NamedTuple):
    """For each interval between ``times``: each current, and whether it was seen at all."""

    quadratures: Quadratures
    times: np.ndarray
    currents: np.ndarray
    is_seen: np.ndarray


class RecordedEquation(Equation):
    """An ``equation`` with the drift A'.

    After its own n coefficients come, for each current, the conjugates of those n and then I. The
    conjugates let X² be written as entries, and they are zero where the current was not seen.
    """

    def __init__(self, equation: Equation, record: Record) -> None:
        super().__init__(equation.system, equation.ladders)
        self._plain = equation
        self._record = record
        self.key = (*equation.key, *record.quadratures.factors)

    @property
    def smooth(self) -> Equation:
        return self._plain

    def coefficients(self, t: float, round_off: float = 0.0) -> list[complex]:
        smooth = np.array([self._plain.coefficients(t, round_off)], complex)
        return list(self.completed(smooth, np.array([t]))[0])

    def completed(self, smooth: np.ndarray, times: np.ndarray) -> np.ndarray:
        record = self._record
        intervals = record.times[1:-1].searchsorted(times, "right")
        columns = [smooth]
        for current, is_seen in zip(
            record.currents[intervals].T, record.is_seen[intervals].T, strict=True
        ):
            columns += [smooth.conj() * is_seen[:, None], current[:, None]]
        return np.hstack(columns)

    def _write(self) -> tuple[Table, list[int]]:
        drift, *jumps = self._plain.table.operators
        one = identity(self.dimension)
        count = self._plain.coefficient_count
        parts = [drift]
        for j, (channel, factor) in enumerate(self._record.quadratures.factors):
            X = jumps[channel].scaled(factor)
            first = count + j * (count + 1)
            X_dag = X.dag()._replace(term=first + X.term)
            parts += [one.times(first + count).dag_times(X), X_dag.dag_times(X).scaled(-0.5)]
        return Table([Entries.join(parts), *jumps], self.dimension), self._plain.signs


class RecordedCurrent(Diffusive):
    """``currents`` has the shape of a record. Where it is masked, the light goes unobserved."""

    def __init__(self, currents: np.ndarray, quadratures: Quadratures, grid: Grid) -> None:
        super().__init__(1, quadratures, grid, store=False)
        self._given = currents
        rows = (-1, currents.shape[-1])
        values = np.ma.filled(currents, 0).reshape(rows).T / quadratures.gain
        is_seen = ~np.ma.getmaskarray(currents).reshape(rows).T
        self._record = Record(quadratures, grid.times, values, is_seen)
        shares = is_seen.reshape(len(is_seen), len(quadratures.efficiency), -1).mean(axis=2)
        self._efficiencies = (shares * quadratures.efficiency).tolist()
        self.needs_matrices = not is_seen.all()
        self._noise_bounds = _OUTLIER / np.sqrt(self._intervals)
        self._is_suspect = (np.abs(values) > self._noise_bounds[:, None]).any(axis=1)

    def legs(self, grid: Grid) -> Iterable[Leg]:
        return grid.legs(cache(partial(RecordedEquation, record=self._record)))

    def advance(self, batch: Batch, step: Step) -> Batch:
        if self._is_suspect[step.interval]:
            self._require_plausible(step)
        if (efficiency := self._efficiencies[step.interval]) != batch.efficiency:
            batch = replace(batch, efficiency=efficiency)
        return self.normalised(batch.without_click(step), step.end)

    def record(self, member: int) -> Keywords:
        return {"measurement": self._given}

    def _require_plausible(self, step: Step) -> None:
        fields = self.quadratures.fields(step.operators)
        for current, field in zip(self._record.currents[step.interval], fields, strict=True):
            if abs(current) > self._noise_bounds[step.interval] + 2 * norm(field):
                requirement = "be scaled so that vacuum noise has the variance 1/Δt"
                found = f"at t = {step.start:g} it is far larger than this light can make it"
                raise ValueError(_checks.must("measurement", requirement, found))

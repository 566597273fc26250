"""The filter for a recorded current.

Each value I of the record holds over its interval of `tlist`, so it is a part of the drift. With
the monitored fields Xⱼ, the unnormalised state then obeys an equation without noise,

    dR/dt = A' R + R A'† + (the jumps that go unobserved),    A' = A + Σⱼ (Iⱼ Xⱼ − Xⱼ²/2)

This is the linear filter in Stratonovich's form, and the trace of R is the likelihood. For linear
trajectories see Jacobs and Knight, arXiv:quant-ph/9801042.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from .. import _checks
from .._numerics.batches import norm
from .._numerics.entries import Entries
from .._numerics.table import Table
from .._types import Keywords
from ..model.equation import Equation
from .batch import Batch
from .diffusive import Diffusive, Quadratures
from .grid import Grid, Leg
from .step import Step

# A recorded current this many standard deviations beyond any possible mean is in the wrong units.
_OUTLIER = 30


class RecordedEquation(Equation):
    """An ``equation`` with the part of the drift A' that all records share, A − Σⱼ Xⱼ²/2.

    After its own n coefficients come, for each current, the conjugates of those n. They let X² be
    written as entries, and they are zero in the intervals between ``times`` where the current was
    not seen. ``is_seen`` has the shape (intervals, currents).
    """

    def __init__(
        self, equation: Equation, quadratures: Quadratures, times: np.ndarray, is_seen: np.ndarray
    ) -> None:
        super().__init__(equation.system, equation.ladders)
        self._plain = equation
        self._factors = quadratures.factors
        self._times = times
        self._is_seen = is_seen
        self.key = (*equation.key, *quadratures.factors)

    @property
    def smooth(self) -> Equation:
        return self._plain

    def coefficients(self, t: float, round_off: float = 0.0) -> list[complex]:
        smooth = np.array([self._plain.coefficients(t, round_off)], complex)
        return list(self.completed(smooth, np.array([t]))[0])

    def completed(self, smooth: np.ndarray, times: np.ndarray) -> np.ndarray:
        intervals = self._times[1:-1].searchsorted(times, "right")
        conjugates = [smooth.conj() * is_seen[:, None] for is_seen in self._is_seen[intervals].T]
        return np.hstack([smooth, *conjugates])

    def _write(self) -> tuple[Table, list[int]]:
        drift, *jumps = self._plain.table.operators
        count = self._plain.coefficient_count
        parts = [drift]
        for j, (channel, factor) in enumerate(self._factors, 1):
            output = jumps[channel]
            X = output.scaled(factor)
            X_dag = X.dag()._replace(term=j * count + X.term)
            # Each record adds its own multiple of the output, which needs a place in the drift.
            room = output._replace(value=0 * output.value)
            parts += [X_dag.dag_times(X).scaled(-0.5), room]
        return Table([Entries.join(parts), *jumps], self.dimension), self._plain.signs


class RecordedCurrent(Diffusive):
    """``records`` has a member along its first axis, and the intervals along its last.

    Where they are masked, the light goes unobserved. They must all have the same mask.
    """

    def __init__(self, records: np.ndarray, quadratures: Quadratures, grid: Grid) -> None:
        super().__init__(len(records), quadratures, grid, store=False)
        self._records = records
        shape = (len(records), -1, records.shape[-1])
        # The axes are the interval, the current and the member.
        self._currents = quadratures.whitened(np.ma.filled(records, 0).reshape(shape).T)
        self._is_seen = ~np.ma.getmaskarray(records[0]).reshape(shape[1:]).T
        # Under white noise all currents are masked together.
        seen = self._is_seen[:, 0]
        currents = self._currents[seen]
        self.log_likelihood += quadratures.noise_likelihood(currents, self._intervals[seen])
        self.needs_matrices = not self._is_seen.all()
        # From the currents to what multiplies each watched output in A'.
        channels = len(quadratures.efficiency)
        to_drives = np.zeros((channels, len(quadratures.factors)), complex)
        belongs = np.zeros(to_drives.shape)
        for j, (channel, factor) in enumerate(quadratures.factors):
            to_drives[channel, j] = factor
            belongs[channel, j] = 1
        self._to_drives = to_drives[belongs.any(axis=1)]
        shares = self._is_seen @ belongs.T / np.maximum(belongs.sum(axis=1), 1)
        self._efficiencies = (shares * quadratures.efficiency).tolist()
        self._noise_bounds = _OUTLIER / np.sqrt(self._intervals)
        self._is_suspect = np.abs(self._currents).max(axis=(1, 2)) > self._noise_bounds

    def legs(self, grid: Grid) -> Iterable[Leg]:
        def recorded(equation: Equation) -> Equation:
            return RecordedEquation(equation, self.quadratures, grid.times, self._is_seen)

        return grid.legs(cache(recorded))

    def advance(self, batch: Batch, step: Step) -> Batch:
        return self.advance_through(batch, [step])

    def advance_through(self, batch: Batch, steps: Sequence[Step]) -> Batch:
        interval = steps[0].interval
        if self._is_suspect[interval]:
            for step in steps:
                self._require_plausible(step)
        if (efficiency := self._efficiencies[interval]) != batch.efficiency:
            batch = replace(batch, efficiency=efficiency)
        drives = self._to_drives @ self._currents[interval]
        return self.normalised(batch.driven(steps, drives), steps[-1].end).tidied(steps[-1])

    def record(self, member: int) -> Keywords:
        return {"measurement": self._records[member]}

    def _require_plausible(self, step: Step) -> None:
        fields = self.quadratures.fields(step.operators)
        for currents, field in zip(self._currents[step.interval], fields, strict=True):
            if np.abs(currents).max() > self._noise_bounds[step.interval] + 2 * norm(field):
                requirement = "be scaled so that vacuum noise has the variance 1/Δt"
                found = f"at t = {step.start:g} it is far larger than this light can make it"
                raise ValueError(_checks.must("measurement", requirement, found))

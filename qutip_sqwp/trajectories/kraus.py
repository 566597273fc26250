"""Simulated currents, with steps that keep states positive.

``_numerics/kraus_kernel.py`` has the step and its equation. This prepares what that takes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from .._numerics.batch_kernel import SERIES_REACH, Pattern, pattern_of
from .._numerics.batches import joined_members, member_slices
from .._numerics.kraus_kernel import Dice, Log, Proposal, Steps, kraus_steps
from .._numerics.threads import shared_map
from ..model.equation import Equation
from .batch import Batch
from .diffusive import CurrentSimulator
from .factors import Factors
from .kets import Kets
from .series import SERIES_PRECISION
from .step import DENSE_PROPAGATOR, Map, Step, jumps_of, mean_values

# A simulation is of second order with the Hermite terms up to 2. Those up to 4 make its error
# smaller.
_FEWEST_TERMS = 2
_HERMITE_TERMS = 4
# Each member draws this many rows of random numbers at once. That is far more than one leg needs.
_NOISE_CHUNK = 256
# A series of the drift has about this many terms for each of its parts.
_SERIES_TERMS = 15
# A propagator takes as long to make as to apply to this many columns for each level.
_PROPAGATOR_COST = 8
# About the microseconds that one step takes for each entry of a batch.
_ENTRY_TIME = 0.1


class SimulatedCurrent(CurrentSimulator):
    """The Kraus map, for states in any storage."""

    name = "kraus"
    _dice: Dice | None = None

    def prepare(self) -> None:
        kraus_steps.load()

    def advance(self, batch: Batch, step: Step) -> Batch:
        return self._stepped(batch, [step])

    def advance_through(self, batch: Batch, steps: Sequence[Step]) -> Batch:
        if not self._is_watching():
            for step in steps:
                batch = self.normalised(self.mean_step(batch, step), step.end).tidied(step)
            return batch
        if self._has_unobserved(batch):
            return super().advance_through(batch, steps)
        return self._stepped(batch, steps).tidied(steps[-1])

    def mean_step(self, batch: Batch, step: Step) -> Batch:
        """The mean of K R K† over vacuum noise is Σₖ hᵏ/k! Xᵏ R X†ᵏ."""
        if not batch.holds_unobserved_jumps:
            batch = Factors.of(replace(batch, cut=max(batch.precision / 10, SERIES_PRECISION)))
        batch = batch.half_drift(step)
        batch = batch.unobserved(step) if self._has_unobserved(batch) else batch
        jumps = jumps_of(step.operators)
        fields = self._fields(step.equation)
        (order,) = self._orders(np.array([step.duration]), step.interval).tolist()
        for number, factor in reversed(fields) if step.number % 2 else fields:
            batch = batch.jumped(jumps[number] * factor, step.duration, order)
        batch = batch.unobserved(step) if self._has_unobserved(batch) else batch
        return batch.half_drift(step)

    def _is_watching(self) -> bool:
        """If nothing is seen or stored, every trajectory is the mean."""
        return any(self.quadratures.efficiency) or self.store

    def _has_unobserved(self, batch: Batch) -> bool:
        return batch.holds_unobserved_jumps

    def _fields(self, equation: Equation) -> list[tuple[int, complex]]:
        """For each current, the number of its jump operator and the factor that makes X of it."""
        return self.quadratures.factors

    def _orders(self, durations: np.ndarray, interval: int) -> np.ndarray:
        """Where the record resolves the steps, a filter should return the same states."""
        is_resolved = self.grid.is_fine & (durations <= self._intervals[interval] / 2.5)
        return np.where(is_resolved, _FEWEST_TERMS, _HERMITE_TERMS).astype(np.int64)

    def _stepped(self, batch: Batch, steps: Sequence[Step]) -> Batch:
        """Only a batch without unobserved jumps can take several steps at once."""
        compiled = self._compiled(batch, steps)
        dice = self._rolled()
        if self._has_unobserved(batch):
            (step,) = steps
            middle = (step.start + step.end) / 2

            def unobserved(array: np.ndarray) -> np.ndarray:
                return np.ascontiguousarray(batch.like(array, middle).unobserved(step).array)

            parts = [self._part(compiled, batch, dice, slice(0, self.members), unobserved)]
        else:
            cost = _ENTRY_TIME * len(steps) * batch.array.size
            stepped = partial(self._part, compiled, batch, dice)
            parts = shared_map(stepped, member_slices(batch.array), cost)
        arrays, taken, charges, noises = zip(*parts, strict=True)
        if min(taken) < len(steps):
            raise self.breakdown(batch.equation, steps[min(taken)].end)
        self.log(steps[0], joined_members(charges), joined_members(noises))
        return batch.like(joined_members(arrays), steps[-1].end)

    def _part(
        self, steps: Steps, batch: Batch, dice: Dice, members: slice, unobserved: Map | None = None
    ) -> tuple[np.ndarray, int, np.ndarray, np.ndarray]:
        """Of some ``members``: the states, the number of steps taken, the charge and its noise."""
        array = batch.array[:, members].copy()
        shape = (len(self.quadratures.factors), array.shape[1])
        log = Log(np.zeros(shape), np.zeros(shape), self.log_likelihood[members])
        proposal = Proposal.blank(array.shape[1], len(steps.fields))
        own_dice = Dice(dice.rows[members], dice.used[members])
        take_steps = kraus_steps if unobserved is None else kraus_steps.interpreted
        array, taken = take_steps(steps, array, own_dice, proposal, log, unobserved)
        return array, taken, log.charge, log.noise

    def _compiled(self, batch: Batch, steps: Sequence[Step]) -> Steps:
        equation = batch.equation
        numbers, factors = zip(*self._fields(equation), strict=True)
        changing = steps[:1] if steps[0].is_constant else steps
        values = mean_values(changing)
        propagators = np.zeros((0, 0), complex)
        if _propagator_pays(steps[0], values[0], batch.array[0].size):
            matrices = [step.propagator(batch.precision, half=True) for step in steps]
            propagators = np.reshape(matrices, (len(steps), -1))
        weight_pattern, weights = _weights(equation, steps)
        holds_matrices = not isinstance(batch, Kets)
        identity = np.eye(equation.dimension if holds_matrices else 0, dtype=complex)
        durations = np.array([step.duration for step in steps])
        return Steps(
            durations=durations,
            orders=self._orders(durations, steps[0].interval),
            first_number=steps[0].number,
            pattern=equation.table.compiled_pattern,
            values=values,
            fields=1 + np.array(numbers, np.int64),
            factors=np.array(factors, complex),
            dense=_full_pattern(equation.dimension if len(propagators) else 0),
            propagators=propagators,
            precision=batch.precision,
            weight_pattern=weight_pattern,
            weights=weights,
            holds_matrices=holds_matrices,
            identity=identity[:, None].copy(),
        )

    def _rolled(self) -> Dice:
        """The random numbers, with at least a whole chunk left for each member."""
        if self._dice is None:
            currents = max(len(self._fields(equation)) for equation in self.grid.equations)
            all_rows = np.empty((self.members, 2 * _NOISE_CHUNK, currents + 1))
            self._dice = Dice(all_rows, np.full(self.members, 2 * _NOISE_CHUNK, np.int64))
        dice = self._dice
        for member in np.flatnonzero(dice.used >= _NOISE_CHUNK).tolist():
            rows = dice.rows[member]
            while dice.used[member] >= _NOISE_CHUNK:
                generator = self.generators[member]
                rows[:_NOISE_CHUNK] = rows[_NOISE_CHUNK:]
                rows[_NOISE_CHUNK:, :-1] = generator.standard_normal(rows[_NOISE_CHUNK:, :-1].shape)
                rows[_NOISE_CHUNK:, -1] = generator.standard_exponential(_NOISE_CHUNK)
                dice.used[member] -= _NOISE_CHUNK
        return dice

    def finish(self) -> None:
        super().finish()
        self._dice = None


class SimulatedDiffusion(SimulatedCurrent):
    """What goes unobserved gets currents too, so that kets stay kets. They are not kept."""

    def _is_watching(self) -> bool:
        return True

    def _has_unobserved(self, batch: Batch) -> bool:
        return False

    def _fields(self, equation: Equation) -> list[tuple[int, complex]]:
        efficiency = self.quadratures.efficiency
        shares = [1 - seen for seen in efficiency] + equation.signs[len(efficiency) :]
        hidden = [
            (number, complex(math.sqrt(share))) for number, share in enumerate(shares) if share
        ]
        return self.quadratures.factors + hidden


def _propagator_pays(step: Step, values: np.ndarray, columns: int) -> bool:
    """Whether the matrix exp(Ah/2) is faster than its series, as it is under a stiff drift."""
    size = step.equation.dimension
    if size > DENSE_PROPAGATOR:
        return False
    elements = step.equation.table.counts[0]
    angle = np.abs(values[:elements]).max(initial=0) * step.duration / 2
    series = _SERIES_TERMS * max(angle / SERIES_REACH * 2, 0.7) * (elements + 2 * size)
    return bool(
        size**2 * (1 if step.is_constant else 1 + _PROPAGATOR_COST * size / columns) < series
    )


@lru_cache(maxsize=8)
def _full_pattern(size: int) -> Pattern:
    return pattern_of(np.ones((size, size), bool))


def _weights(equation: Equation, steps: Sequence[Step]) -> tuple[Pattern, np.ndarray]:
    """W on the ladders, at the middle and the end of each step; once, if it is constant."""
    ladders = equation.ladders
    if any(ladder.remaining_overlaps for ladder in ladders):
        times = [t for step in steps for t in ((step.start + step.end) / 2, step.end)]
        matrices = np.array([equation.weight_at(t) for t in times])
    elif equation.weight is not None:
        matrices = equation.weight[None] + 0j
    else:
        return _full_pattern(0), np.zeros((0, 0), complex)
    is_filled = np.asarray(matrices.any(axis=0))
    return pattern_of(is_filled), np.ascontiguousarray(matrices[:, is_filled])

"""Conditional states as density matrices, or as the blocks of a hierarchy."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._numerics.batches import Matrix, adjoint, right, sandwich
from ..model.equation import Equation
from ..model.generator import Generator, lindblad_terms
from ..model.model import carry
from ..model.program import PackedGenerator, Workspace
from .batch import Batch, Series, scaled
from .chunks import LAGRANGE, PLACES, through_step
from .series import parts_of
from .step import Map, Step

# Applies a generator to one state, and then to the result.
_IN_TURN = np.eye(2, 3)


class Matrices(Batch):
    """R itself, of shape (dimension, B, dimension)."""

    def trace_with(
        self, array: np.ndarray, field: Matrix | None = None, image: np.ndarray | None = None
    ) -> np.ndarray:
        return self.equation.trace(
            self.weighed(array if field is None else right(array, field))
        ).real

    def transformed(self, kraus: Map, image: np.ndarray | None = None) -> Batch:
        return self.like(kraus(adjoint(kraus(self.array) if image is None else image)))

    def divided(self, traces: np.ndarray) -> Batch:
        return self.like(scaled(self.array, 1 / traces))

    def jumped(self, field: Matrix, duration: float, order: int) -> Batch:
        total = self.array.copy()
        term = self.array
        for k in range(1, 1 + order):
            term = sandwich(field, term)
            term *= duration / k
            total += term
        return self.like(total)

    def unobserved(self, step: Step) -> Batch:
        """exp(U h/2) to second order."""
        generator = self._generator(step.equation, with_drift=False)
        if generator.is_zero:
            return self
        h = step.duration
        powers = np.empty((3, self.array.shape[1] * generator.storage.size), complex)
        powers[0] = generator.storage.pack(self.array)
        values = step.block.mean_values[step.index, None]
        work = Workspace(generator, self.array.shape[1])
        work.apply_in_turn(values, _IN_TURN, powers, powers[1:])
        return self.like(generator.storage.unpack(np.dot([1, h / 2, h**2 / 8], powers)))

    def without_click(self, step: Step) -> Batch:
        return self.driven([step], np.zeros((0, 1), complex))

    def driven(self, steps: Sequence[Step], drives: np.ndarray) -> Batch:
        generator = self._generator(steps[0].equation, with_drift=True)
        work = Workspace(generator, self.array.shape[1])
        strongest = np.abs(drives).max(axis=1)
        y = generator.storage.pack(self.array)
        for step in steps:
            of_drives = 2 * strongest @ step.block.norms[step.index, 1 : 1 + len(drives)]
            parts = parts_of(step.block.rates[step.index] + of_drives, step.duration)
            values = _driven_values(step, drives)
            y = through_step(work, values, y, step.duration, parts, self.precision)
        return self.like(generator.storage.unpack(y), steps[-1].end)

    def series(self, step: Step) -> Series:
        generator = self._generator(step.equation, with_drift=True)
        storage = generator.storage
        work = Workspace(generator, self.array.shape[1])
        values = _values(step)
        factors = np.ones((1, 1)) if step.is_constant else LAGRANGE

        def derivative(y: np.ndarray, xy: np.ndarray, xxy: Callable[[], np.ndarray]) -> np.ndarray:
            states = y.reshape(1, -1) if step.is_constant else np.reshape([y, xy, xxy()], (3, -1))
            changes = np.empty_like(states)
            work.apply_in_turn(values, factors, states, changes)
            return changes.sum(axis=0).reshape(y.shape)

        rate = step.block.rates[step.index]
        first = storage.pack(self.array).reshape(1, self.array.shape[1], -1)
        return Series(derivative, rate, first, lambda packed: storage.unpack(packed.ravel()))

    def _carried(self, equation: Equation, t: float) -> np.ndarray:
        return carry(self.array, self.equation, equation, t)

    def distance(self, other: Batch) -> np.ndarray:
        return np.abs(np.linalg.eigvalsh((self.array - other.array).swapaxes(0, 1))).sum(axis=1) / 2

    def _traces(self, series: np.ndarray) -> np.ndarray:
        size = self.equation.dimension
        stacked = series.reshape(-1, size, size).swapaxes(0, 1)
        return self.equation.trace(stacked).real.reshape(series.shape[:2])

    def expect(self, operator: Any) -> np.ndarray:
        entries = operator.tocoo()
        return self.system_states()[:, entries.col, entries.row] @ entries.data

    def system_states(self) -> np.ndarray:
        return self.equation.system_states(self.weighed(self.array))

    def mean_populations(self) -> np.ndarray:
        return self.system_states().diagonal(axis1=1, axis2=2).real.mean(axis=0)

    def _generator(self, equation: Equation, with_drift: bool) -> PackedGenerator:
        """The generator between clicks, or only its jumps, which no detector sees."""
        whole = equation.generator

        def build() -> Generator:
            shares = [1 - seen for seen in self.efficiency] + equation.signs[len(self.efficiency) :]
            A_R, R_A, *jumps = lindblad_terms(shares)
            if with_drift:
                return replace(whole, terms=(A_R, R_A, *jumps))
            # A superoperator acts on the members that the drift acts on, even with the weight zero.
            idle = A_R._replace(weights=A_R.weights._replace(value=np.zeros(1, complex)))
            return replace(
                whole, terms=(idle, *jumps) if whole.system_superoperator else tuple(jumps)
            )

        key = ("unseen", with_drift, *self.efficiency)
        return whole.cache.get(key, lambda: build().packed(None, True))


def _values(step: Step) -> np.ndarray:
    """The generator's elements at each of the ``PLACES``, or once if it is constant."""
    return step.block.values_at(step.index, np.zeros(1) if step.is_constant else PLACES)


def _driven_values(step: Step, drives: np.ndarray) -> np.ndarray:
    """As :func:`_values`, with a second axis for the members. The drift has room for each Xₖ."""
    shared = _values(step)[:, None]
    values = shared.repeat(drives.shape[1], axis=1)
    for channel, drive in enumerate(drives):
        own, in_drift = step.equation.table.places_in_first(1 + channel)
        values[:, :, in_drift] += drive[:, None] * shared[:, :, own]
    return values

"""Conditional states as kets. A mixed state is a few of them, the columns of its factor."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._numerics.batches import Matrix, left, norm
from .._numerics.linalg import factor
from ..light.ladder import Ladder
from ..model.equation import Equation
from ..model.model import handovers
from .batch import Batch, Series, scaled
from .grid import LONGEST_LEG
from .step import Map, Step


class Kets(Batch):
    """R = F F† with F of shape (dimension, B, rank), for when every jump is observed."""

    holds_unobserved_jumps = False

    def trace_with(
        self, array: np.ndarray, field: Matrix | None = None, image: np.ndarray | None = None
    ) -> np.ndarray:
        bra = self.weighed(self.array if image is None else image)
        pairs = [part.reshape(len(part), -1).view(float) for part in (bra, array)]
        sums = np.einsum("ij,ij->j", *pairs)
        sums = sums[::2] + sums[1::2]
        return sums if array.shape[2] == 1 else sums.reshape(array.shape[1], -1).sum(axis=1)

    def transformed(self, kraus: Map, image: np.ndarray | None = None) -> Batch:
        return self.like(kraus(self.array) if image is None else image)

    def divided(self, traces: np.ndarray) -> Batch:
        return self.like(scaled(self.array, traces**-0.5))

    def unobserved(self, step: Step) -> Batch:
        return self

    def tidied(self, step: Step) -> Batch:
        """A mixed state grows purer as it is watched. A cut costs several steps, so it is rare."""
        is_due = self.cut and self.array.shape[2] > 1 and (step.number + 1) % LONGEST_LEG == 0
        return self.narrowed() if is_due else self

    def narrowed(self, cut: float | None = None, traces: np.ndarray | None = None) -> Batch:
        """With the fewest columns that lose at most ``cut`` of ``traces``, or of their own."""
        columns = np.ascontiguousarray(self.array.swapaxes(0, 1))
        weights, vectors = np.linalg.eigh(
            self.weighed(self.array).conj().transpose(1, 2, 0) @ columns
        )
        sums = np.maximum(weights, 0).cumsum(axis=1)
        allowed = (self.cut if cut is None else cut) * (sums[:, -1] if traces is None else traces)
        # Each member has its own rank, so that it does not depend on its batch.
        kept = sums > allowed[:, None]
        vectors = (vectors * kept[:, None])[..., -max(kept.sum(axis=1).max(), 1) :]
        return self.like(np.ascontiguousarray((columns @ vectors).swapaxes(0, 1)))

    def picked(self, uniforms: np.ndarray) -> Batch:
        """One column of each member, drawn by its weight."""
        sums = (self.weighed(self.array).conj() * self.array).real.sum(axis=0).cumsum(axis=1)
        chosen = (sums[:, :-1] <= uniforms[:, None] * sums[:, -1:]).sum(axis=1)
        batch = self.like(np.ascontiguousarray(self.array[:, np.arange(len(sums)), chosen, None]))
        return batch.divided(batch.trace())

    def matrices(self) -> np.ndarray:
        """Of shape (members, dimension, dimension)."""
        columns = np.ascontiguousarray(self.array.swapaxes(0, 1))
        return columns @ columns.conj().swapaxes(1, 2)

    def distance(self, other: Batch) -> np.ndarray:
        both: Any = self.weighed(
            np.concatenate([self.array, other.array], 2), self.equation.ladders
        )
        both = np.linalg.qr(both.swapaxes(0, 1), "r")
        signs = np.repeat([1, -1], [self.array.shape[2], other.array.shape[2]])
        return np.abs(np.linalg.eigvalsh(both * signs @ both.conj().swapaxes(1, 2))).sum(axis=1) / 2

    def _traces(self, series: np.ndarray) -> np.ndarray:
        members, count, _ = series.shape
        floats = series.view(float)
        # In rows one shorter than the padded ones, each row is shifted by its own power.
        padded = np.zeros((members, count, 2 * count))
        padded[..., :count] = floats @ floats.swapaxes(1, 2)
        return padded.reshape(members, -1)[:, :-count].reshape(members, count, -1).sum(axis=1)

    def expect(self, operator: Any) -> np.ndarray:
        image = (operator @ self.array.reshape(operator.shape[0], -1)).reshape(self.array.shape)
        return np.einsum("ibk,ibk->b", self.weighed(self.array).conj(), image)

    def mean_populations(self) -> np.ndarray:
        rows = [
            x.reshape(self.equation.system.size, -1) for x in (self.weighed(self.array), self.array)
        ]
        return np.einsum("ij,ij->i", rows[0].conj(), rows[1]).real / self.array.shape[1]

    def without_click(self, step: Step) -> Batch:
        return self.like(step.drifted(self.array, self.precision), step.end)

    def driven(self, steps: Sequence[Step], drives: np.ndarray) -> Batch:
        array = self.array
        for step in steps:
            array = step.driven(array, drives, self.precision)
        return self.like(array, steps[-1].end)

    def series(self, step: Step) -> Series:
        """Kets feel only the drift."""
        drift = step.operators.drift
        slopes = step.slopes

        def derivative(y: np.ndarray, xy: np.ndarray, _: object) -> np.ndarray:
            change = left(drift, y)
            if slopes is not None:
                change += left(slopes.drift, xy)
            return change

        return Series(derivative, norm(drift), self.array, lambda array: array)

    def _carried(self, equation: Equation, t: float) -> np.ndarray:
        array = self.array
        members = self.array.shape[1]
        for before, after, leaving, coming in handovers(self.equation, equation):
            tensor = array.reshape(before, leaving.size if leaving else 1, after, members, -1)
            if leaving and coming:
                tensor = np.moveaxis(np.tensordot(coming.inherit(leaving), tensor, (1, 1)), 0, 1)
            elif coming:
                tensor = np.einsum("iabk,ml->imabkl", tensor[:, 0], first_columns(coming, t))
            elif leaving and leaving.is_drained(t):
                # It is in vacuum, but for the probability ε of a last photon.
                level = (np.abs(tensor) ** 2).sum(axis=(0, 2, 4)).argmax(axis=0)
                tensor = np.take_along_axis(tensor, level.reshape(1, 1, 1, -1, 1), 1)
            else:
                used = np.flatnonzero(tensor.any(axis=(0, 2, 3, 4)))
                tensor = np.moveaxis(tensor[:, used if len(used) else [0]], 1, -1)
            array = tensor.reshape(before * (coming.size if coming else 1) * after, members, -1)
            if array.shape[2] > len(array):
                array = np.linalg.qr(array.transpose(1, 2, 0))[1].transpose(2, 0, 1)
        return array

    def system_states(self) -> np.ndarray:
        size = self.equation.system.size
        members = self.array.shape[1]

        def rows(array: np.ndarray) -> np.ndarray:
            tensor = array.reshape(size, self.equation.ladder_size, members, -1)
            return tensor.transpose(2, 0, 1, 3).reshape(members, size, -1)

        return rows(self.array) @ rows(self.weighed(self.array)).conj().swapaxes(1, 2)


def first_columns(ladder: Ladder, t: float) -> np.ndarray:
    return factor(ladder.initial(t))

"""Large mixed conditional states of low rank, R = F F†, with F of shape (dimension, members, rank).

A sum of matrices is the factor of all their columns side by side, so an unobserved jump J adds the
columns √h J F. The eigenvectors of the small matrix F†F then show the faintest columns, which are
cut. A method for such sums needs positive weights, as the classical Runge-Kutta method has.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import defaults
from .._numerics.batches import Matrix, equally_wide, left
from .._numerics.linalg import factor
from .batch import Batch, scaled
from .kets import Kets
from .matrices import Matrices
from .series import Times, crossing
from .step import Step

# Factors beat density matrices while their rank is below this part of the dimension.
_LOW_RANK_FILL = 0.25

# From the values and the slopes at 0, ½ and 1 to the polynomial that has them.
_POWERS = np.arange(6)
_POINTS = np.array([[0], [0.5], [1]])
_HERMITE = np.linalg.inv(
    np.vstack([_POINTS**_POWERS, _POWERS * _POINTS ** np.maximum(_POWERS - 1, 0)])
)


class Factors(Kets):
    """R = F F†, where some jumps go unobserved."""

    # The most cuts in one step without a click.
    CUTS = 4
    holds_unobserved_jumps = True

    @classmethod
    def of(cls, batch: Batch) -> Batch:
        array = batch.array
        if isinstance(batch, Matrices):
            array = np.zeros_like(array)
            for member, matrix in enumerate(batch.array.swapaxes(0, 1)):
                columns = factor(matrix)
                array[:, member, : columns.shape[1]] = columns
        return cls(
            batch.equation, array, batch.efficiency, batch.precision, batch.cut, batch.t
        ).narrowed()

    def tidied(self, step: Step) -> Batch:
        size, _, rank = self.array.shape
        if size >= defaults.LOW_RANK_DIMENSION and rank <= _LOW_RANK_FILL * size:
            return self
        array = np.ascontiguousarray(self.matrices().swapaxes(0, 1))
        return Matrices(self.equation, array, self.efficiency, self.precision, self.cut, self.t)

    def replaced(self, members: np.ndarray, other: Batch) -> Batch:
        array, others = equally_wide(self.array, other.array)
        array[:, members] = others
        return self.like(array)

    def jumped(self, field: Matrix, duration: float, order: int) -> Batch:
        terms = [self.array]
        for k in range(1, 1 + order):
            terms.append(
                self._narrow(left(field, terms[-1]) * math.sqrt(duration / k), self.cut / 8)
            )
        return self._joined(*terms)

    def unobserved(self, step: Step) -> Batch:
        if not self.unseen(step.operators):
            return self
        half = step.duration / 2
        once = self._missed(step, self.array, None, half)
        # Two jumps in a step are rare, so they need only the strongest columns.
        strongest = self._narrow(once, self.cut / 2 / max(half * self._most_rate(step), 1e-3))
        return self._joined(self.array, once, self._missed(step, strongest, None, half / 2))

    def without_click(self, step: Step) -> Batch:
        return self.flowed(step, step.start, step.end)

    def driven(self, steps: Sequence[Step], drives: np.ndarray) -> Batch:
        raise NotImplementedError("A filter holds only kets or density matrices.")

    def flowed(self, step: Step, start: Times, end: Times) -> Batch:
        """The classical Runge-Kutta step, in the picture of the drift. Its weights are positive."""
        middle = (start + end) / 2
        h = end - start

        def drifted(array: np.ndarray, *times: Any) -> np.ndarray:
            return Kets.flowed(self.like(array), step, *times).array

        def jumped(array: np.ndarray, t: Times) -> np.ndarray:
            # A stage enters the result only through one more jump.
            return self._missed(step, self._narrow(array, slack), t, h)

        slack = self.cut / max(step.duration * self._most_rate(step), 1e-3)
        first = self._narrow(self._missed(step, self.array, start, h), self.cut / 2)
        both = drifted(_side_by_side(self.array, first), start, middle)
        plain, first = np.split(both, [self.array.shape[2]], axis=2)
        second = jumped(_side_by_side(plain, first / math.sqrt(2)), middle)
        third = jumped(_side_by_side(plain, second / math.sqrt(2)), middle)
        stage = self._narrow(_side_by_side(plain, third), slack)
        rest = _side_by_side(second, third) / math.sqrt(3)
        total = self._joined(plain, first / math.sqrt(6), rest).array
        both = drifted(_side_by_side(total, stage), middle, end)
        total, stage = np.split(both, [total.shape[2]], axis=2)
        last = self._missed(step, np.ascontiguousarray(stage), end, h / 6)
        return self.like(_side_by_side(total, last), end).narrowed()

    def until(self, step: Step, start: np.ndarray, traces: np.ndarray) -> tuple[np.ndarray, Batch]:
        span = step.end - start
        batches = [self, self.flowed(step, start, start + span / 2)]
        batches.append(batches[1].flowed(step, start + span / 2, step.end))
        values = [batch.trace() for batch in batches]
        slopes = []
        for batch, t in zip(batches, start + _POINTS * span, strict=True):
            jumps = zip(self.efficiency, step.jumps_at(t.tolist()), strict=False)
            slopes.append(-span * sum(seen * batch.transformed(X).trace() for seen, X in jumps))
        # The logarithm is nearly straight, however much the trace falls.
        logarithms = np.vstack([np.log(values), np.divide(slopes, values)])
        times = start + span * crossing((_HERMITE @ logarithms).T, np.log(traces))
        return times, self.flowed(step, start, times)

    def _joined(self, *arrays: np.ndarray) -> Batch:
        return self.like(_side_by_side(*arrays)).narrowed()

    def _narrow(self, array: np.ndarray, cut: float) -> np.ndarray:
        return self.like(array).narrowed(cut, self.trace()).array

    def _most_rate(self, step: Step) -> float:
        return step.block.made(
            (step.index, "unseen rate", *self.efficiency),
            lambda _: self.unseen_rate(step.operators),
        )

    def _missed(self, step: Step, array: np.ndarray, t: Times, duration: Times) -> np.ndarray:
        """The columns that unobserved jumps add in ``duration``; at ``t``, or else on average."""
        images = [(share, left(J, array)) for share, J in self.unseen(step.operators)]
        if t is not None and (slopes := step.slopes):
            x = (t - step.start) / step.duration - 0.5
            for (_, image), (_, slope) in zip(images, self.unseen(slopes), strict=True):
                image += scaled(left(slope, array), x)
        columns = [scaled(image, (share * duration) ** 0.5) for share, image in images]
        return _side_by_side(*columns) if columns else 0 * array[..., :1]


def _side_by_side(*arrays: np.ndarray) -> np.ndarray:
    return np.concatenate(arrays, axis=2)

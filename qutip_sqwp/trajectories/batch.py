"""Many conditional states, advanced together. The members lie along the second axis."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..forms.algebra import Operator, left, norm, right, sandwich
from ..forms.schedule import carry, handovers
from ..forms.stage import Operators, Stage
from ..light.from_qobj import factor
from ..output import FieldObservable
from .grid import Step

Map = Callable[[np.ndarray], np.ndarray]


class Batch(ABC):
    """States on ``stage``, of which detectors see the fraction ``efficiency`` of each output."""

    def __init__(self, stage: Stage, array: np.ndarray, efficiency: Sequence[float]) -> None:
        self.stage, self.array, self.efficiency = stage, array, efficiency

    def like(self, array: np.ndarray) -> "Batch":
        return type(self)(self.stage, array, self.efficiency)

    def take(self, members: Any) -> "Batch":
        return self.like(np.ascontiguousarray(self.array[:, members]))

    def trace(self) -> np.ndarray:
        return self.close(self.array)

    def flux(self, field: Operator) -> np.ndarray:
        image = left(field, self.array)
        return self.close(image, field, image)

    def half_drift(self, step: Step) -> "Batch":
        """exp(A h/2) applied as a Kraus operator."""
        propagator, drift, half = step.half_propagator, step.operators.drift, step.duration / 2
        if propagator is not None:
            return self.transformed(lambda array: left(propagator, array))
        reach = norm(drift)
        return self.transformed(lambda array: _flow(lambda x: left(drift, x), array, half, reach))

    @abstractmethod
    def close(
        self, array: np.ndarray, field: Operator | None = None, image: np.ndarray | None = None
    ) -> np.ndarray:
        """Re Tr_W[O R field†], given ``array`` = O·states and ``image`` = field·states."""

    @abstractmethod
    def transformed(self, kraus: Map, image: np.ndarray | None = None) -> "Batch":
        """K R K†, where ``kraus`` multiplies by K from the left. ``image`` may give K·states."""

    @abstractmethod
    def divided(self, traces: np.ndarray) -> "Batch": ...

    @abstractmethod
    def unobserved(self, step: Step) -> "Batch":
        """The jumps that no detector sees, over half the step."""

    @abstractmethod
    def flowed(self, operators: Operators, durations: Any) -> "Batch":
        """The exact evolution by the drift and the unobserved jumps, for each member's duration."""

    def without_click(self, step: Step) -> "Batch":
        return self.flowed(step.operators, step.duration)

    @abstractmethod
    def moved(self, stage: Stage, t: float) -> "Batch":
        """The states on the next stage."""

    @abstractmethod
    def system_states(self) -> np.ndarray: ...

    @abstractmethod
    def populations(self) -> np.ndarray:
        """The diagonal of each state, of shape (dimension, B)."""

    def observe(self, observable: FieldObservable, field: Operator) -> np.ndarray:
        if observable.kind == "flux":
            return self.flux(field)
        image = left(field, self.array)
        return observable.of_amplitude(self.close(image) + 1j * self.close(-1j * image))


class Kets(Batch):
    """R = F F† with F of shape (dimension, B, rank), for when every jump is observed."""

    def close(
        self, array: np.ndarray, field: Operator | None = None, image: np.ndarray | None = None
    ) -> np.ndarray:
        bra = self.array if image is None else image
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

    def without_click(self, step: Step) -> Batch:
        return self.half_drift(step).half_drift(step)

    def flowed(self, operators: Operators, durations: Any) -> Batch:
        drift = operators.drift
        return self.like(_flow(lambda x: left(drift, x), self.array, durations, norm(drift)))

    def moved(self, stage: Stage, t: float) -> Batch:
        array, members = self.array, self.array.shape[1]
        for before, after, leaving, coming in handovers(self.stage, stage):
            if leaving is not None:
                # A drained source is in vacuum, but for the probability ε of a last photon.
                tensor = array.reshape(before, leaving.size, after, members, -1)
                level = (np.abs(tensor) ** 2).sum(axis=(0, 2, 4)).argmax(axis=0)
                array = np.take_along_axis(tensor, level.reshape(1, 1, 1, -1, 1), 1)
                array = array.reshape(before * after, members, -1)
            elif coming is not None:
                array = np.einsum("ibk,ml->imbkl", array, factor(coming.initial(t), 1e-9))
                array = array.reshape(before * coming.size, members, -1)
            if array.shape[2] > len(array):
                array = np.linalg.qr(array.transpose(1, 2, 0))[1].transpose(2, 0, 1)
        batch = Kets(stage, np.ascontiguousarray(array), self.efficiency)
        return batch.divided(batch.trace())

    def system_states(self) -> np.ndarray:
        size, members = self.stage.system.size, self.array.shape[1]
        tensor = self.array.reshape(size, self.stage.ladder_size, members, -1)
        rows = tensor.transpose(2, 0, 1, 3).reshape(members, size, -1)
        return rows @ rows.conj().swapaxes(1, 2)

    def populations(self) -> np.ndarray:
        return (np.abs(self.array) ** 2).sum(axis=2)


class Matrices(Batch):
    """R itself, of shape (dimension, B, dimension)."""

    def close(
        self, array: np.ndarray, field: Operator | None = None, image: np.ndarray | None = None
    ) -> np.ndarray:
        return self.stage.trace(array if field is None else right(array, field)).real

    def transformed(self, kraus: Map, image: np.ndarray | None = None) -> Batch:
        once = (kraus(self.array) if image is None else image).T.copy()
        return self.like(kraus(np.conjugate(once, out=once)))

    def divided(self, traces: np.ndarray) -> Batch:
        return self.like(scaled(self.array, 1 / traces))

    def unobserved(self, step: Step) -> Batch:
        once = self._missed_jumps(step.operators, self.array)
        twice = self._missed_jumps(step.operators, once)
        return self.like(self.array + step.duration / 2 * once + step.duration**2 / 8 * twice)

    def flowed(self, operators: Operators, durations: Any) -> Batch:
        def generate(array: np.ndarray) -> np.ndarray:
            change = self._missed_jumps(operators, array)
            change += left(operators.drift, array)
            change += right(array, operators.drift)
            return change

        # A hierarchy's own jumps have no counterpart in its drift.
        reach = (
            2 * norm(operators.drift) + sum(norm(jump) ** 2 for _, jump in operators.unobserved) / 2
        )
        return self.like(_flow(generate, self.array, durations, reach))

    def moved(self, stage: Stage, t: float) -> Batch:
        array = np.ascontiguousarray(carry(self.array, self.stage, stage, t))
        return Matrices(stage, array, self.efficiency)

    def system_states(self) -> np.ndarray:
        return self.stage.system_states(self.array)

    def populations(self) -> np.ndarray:
        return np.einsum("ibi->ib", self.array).real

    def _missed_jumps(self, operators: Operators, array: np.ndarray) -> np.ndarray:
        change = np.zeros_like(array)
        for efficiency, output in zip(self.efficiency, operators.outputs, strict=True):
            if efficiency < 1:
                change += (1 - efficiency) * sandwich(output, array)
        return self.stage.add_unobserved(change, operators, array)


def scaled(array: np.ndarray, factors: Any) -> np.ndarray:
    """Each member times its own real factor."""
    floats = np.ascontiguousarray(array).reshape(len(array), -1).view(float)
    spread = np.repeat(factors, 2 * array.shape[2]) if np.ndim(factors) else factors
    return (floats * spread).view(complex).reshape(array.shape)


def _flow(generate: Map, array: np.ndarray, durations: Any, reach: float) -> np.ndarray:
    """exp(duration · generator) by its Taylor series, in parts short enough not to cancel."""
    parts = max(math.ceil(reach * np.max(durations) / 4), 1)
    for _ in range(parts):
        term, array = array, array.copy()
        negligible = 1e-28 * np.vdot(array, array).real
        for order in range(1, 100):
            term = scaled(generate(term), durations / (parts * order))
            array += term
            if not np.vdot(term, term).real > negligible:
                break
    return array

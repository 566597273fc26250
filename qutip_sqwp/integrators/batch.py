"""Many conditional states, advanced together. The members lie along the second axis."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import defaults
from .._algebra import Matrix, adjoint, left, norm, right, sandwich
from ..light.from_qobj import factor
from ..model.equation import Equation, Operators
from ..model.model import carry, handovers
from ..output import FieldObservable
from .grid import Step, magnus

Map = Callable[[np.ndarray], np.ndarray]
# The change of y under operators that are linear in x, from y, xy and x²y.
Generator = Callable[..., np.ndarray]


class Batch(ABC):
    """States on ``equation``, of which detectors see the fraction ``efficiency`` of each output."""

    def __init__(
        self, equation: Equation, array: np.ndarray, efficiency: Sequence[float], precision: float
    ) -> None:
        self.equation, self.array, self.efficiency = equation, array, efficiency
        # That to which the series of a step is summed.
        self.precision = precision

    def like(self, array: np.ndarray) -> "Batch":
        return type(self)(self.equation, array, self.efficiency, self.precision)

    def take(self, members: Any) -> "Batch":
        return self.like(np.ascontiguousarray(self.array[:, members]))

    def trace(self) -> np.ndarray:
        return self.close(self.array)

    def flux(self, field: Matrix) -> np.ndarray:
        image = left(field, self.array)
        return self.close(image, field, image)

    def half_drift(self, step: Step) -> "Batch":
        """exp(A h/2) applied as a Kraus operator."""
        if (propagator := step.propagator(half=True)) is not None:
            return self.transformed(lambda array: left(propagator, array))
        drift, h = step.operators.drift, step.duration
        return self.transformed(
            lambda array: _flow(lambda x, *_: left(drift, x), array, h / 2, norm(drift))
        )

    @abstractmethod
    def close(
        self, array: np.ndarray, field: Matrix | None = None, image: np.ndarray | None = None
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
    def generator(self, operators: Operators, slopes: Operators | None) -> tuple[Generator, float]:
        """The drift and the unobserved jumps, and a bound on their rate."""

    def flowed(self, step: Step, start: Any, end: Any, drifts: Sequence[Matrix] = ()) -> "Batch":
        """The evolution without a click, each member between its own two times in the step.

        ``drifts`` may replace the step's mean drift and its slope.
        """
        operators, slopes, h = step.operators, step.slopes, step.duration
        if drifts:
            operators = operators._replace(drift=drifts[0])
            slopes = slopes and slopes._replace(drift=drifts[1])
        generate, reach = self.generator(operators, slopes)
        place = None if slopes is None else ((start - step.start) / h - 0.5, (end - start) / h)
        return self.like(_flow(generate, self.array, end - start, reach, place, self.precision))

    def driven(self, step: Step, drifts: Sequence[Matrix]) -> "Batch":
        """The whole step, with another mean drift and slope."""
        return self.flowed(step, step.start, step.end, drifts)

    def without_click(self, step: Step) -> "Batch":
        return self.flowed(step, step.start, step.end)

    @abstractmethod
    def moved(self, equation: Equation, t: float) -> "Batch":
        """The states on the next equation."""

    @abstractmethod
    def system_states(self) -> np.ndarray: ...

    def observe(self, observable: FieldObservable, field: Matrix) -> np.ndarray:
        if observable.kind == "flux":
            return self.flux(field)
        image = left(field, self.array)
        return observable.of_amplitude(self.close(image) + 1j * self.close(-1j * image))


class Kets(Batch):
    """R = F F† with F of shape (dimension, B, rank), for when every jump is observed."""

    def close(
        self, array: np.ndarray, field: Matrix | None = None, image: np.ndarray | None = None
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

    def driven(self, step: Step, drifts: Sequence[Matrix]) -> Batch:
        if not isinstance(drifts[0], np.ndarray):
            return super().driven(step, drifts)
        return self.like(left(magnus(step.duration, *drifts), self.array))

    def without_click(self, step: Step) -> Batch:
        if (propagator := step.propagator()) is None:
            return super().without_click(step)
        return self.like(left(propagator, self.array))

    def generator(self, operators: Operators, slopes: Operators | None) -> tuple[Generator, float]:
        def generate(y: np.ndarray, xy: np.ndarray, _: Any) -> np.ndarray:
            change = left(operators.drift, y)
            if slopes is not None:
                change += left(slopes.drift, xy)
            return change

        return generate, norm(operators.drift)

    def moved(self, equation: Equation, t: float) -> Batch:
        array, members = self.array, self.array.shape[1]
        for before, after, leaving, coming in handovers(self.equation, equation):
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
        batch = Kets(equation, np.ascontiguousarray(array), self.efficiency, self.precision)
        return batch.divided(batch.trace())

    def system_states(self) -> np.ndarray:
        size, members = self.equation.system.size, self.array.shape[1]
        tensor = self.array.reshape(size, self.equation.ladder_size, members, -1)
        rows = tensor.transpose(2, 0, 1, 3).reshape(members, size, -1)
        return rows @ rows.conj().swapaxes(1, 2)


class Matrices(Batch):
    """R itself, of shape (dimension, B, dimension)."""

    def close(
        self, array: np.ndarray, field: Matrix | None = None, image: np.ndarray | None = None
    ) -> np.ndarray:
        return self.equation.trace(array if field is None else right(array, field)).real

    def transformed(self, kraus: Map, image: np.ndarray | None = None) -> Batch:
        return self.like(kraus(adjoint(kraus(self.array) if image is None else image)))

    def divided(self, traces: np.ndarray) -> Batch:
        return self.like(scaled(self.array, 1 / traces))

    def unobserved(self, step: Step) -> Batch:
        once = self._missed(step.operators, self.array)
        twice = self._missed(step.operators, once)
        return self.like(self.array + step.duration / 2 * once + step.duration**2 / 8 * twice)

    def generator(self, operators: Operators, slopes: Operators | None) -> tuple[Generator, float]:
        jumps, on_system = self._jumps(operators), self.equation.on_system

        def generate(y: np.ndarray, xy: np.ndarray, xxy: Callable[[], np.ndarray]) -> np.ndarray:
            half = left(operators.drift, y)
            if slopes is None:
                half += self._missed(operators, y) / 2
                return half + adjoint(half)
            half += left(slopes.drift, xy)
            for (share, J), (_, slope) in zip(jumps, self._jumps(slopes), strict=True):
                half += share / 2 * right(left(J, y) + 2 * left(slope, xy), J)
                half += share / 2 * sandwich(slope, xxy())
            if operators.superoperator is not None:
                both = on_system(operators.superoperator, y) + on_system(slopes.superoperator, xy)
                half += both / 2
            return half + adjoint(half)

        # A hierarchy's own jumps have no counterpart in its drift.
        reach = 2 * norm(operators.drift) + sum(norm(J) ** 2 for _, J in operators.unobserved) / 2
        return generate, reach + (
            0 if operators.superoperator is None else norm(operators.superoperator)
        )

    def moved(self, equation: Equation, t: float) -> Batch:
        array = np.ascontiguousarray(carry(self.array, self.equation, equation, t))
        return Matrices(equation, array, self.efficiency, self.precision)

    def system_states(self) -> np.ndarray:
        return self.equation.system_states(self.array)

    def _jumps(self, operators: Operators) -> list[tuple[float, Matrix]]:
        pairs = zip(self.efficiency, operators.outputs, strict=True)
        return [*((1 - seen, output) for seen, output in pairs if seen < 1), *operators.unobserved]

    def _missed(self, operators: Operators, array: np.ndarray) -> np.ndarray:
        change = np.zeros_like(array)
        for share, jump in self._jumps(operators):
            change += share * sandwich(jump, array)
        if operators.superoperator is not None:
            change += self.equation.on_system(operators.superoperator, array)
        return change


def scaled(array: np.ndarray, factors: Any) -> np.ndarray:
    """Each member times its own real factor."""
    if isinstance(factors, float):
        return array * factors
    floats = np.ascontiguousarray(array).reshape(len(array), -1).view(float)
    spread = factors.repeat(2 * array.shape[2])
    return (floats * spread).view(complex).reshape(array.shape)


def _flow(
    generate: Generator,
    array: np.ndarray,
    durations: Any,
    reach: float,
    place: tuple[Any, Any] | None = None,
    precision: float = defaults.SERIES_PRECISION,
) -> np.ndarray:
    """The Taylor series of the solution, in parts short enough not to cancel.

    ``place`` holds x at the start, and how far it moves.
    """
    parts = max(math.ceil(reach * np.max(durations) / 4), 1)
    for part in range(parts):
        y, array = array, array.copy()
        negligible, small = precision**2 * np.vdot(array, array).real, 0
        older = older_xy = xy = xxy = None
        if place is not None:
            move = place[1] / parts
            times_x = partial(_times_x, place[0] + part * move, move)
        for order in range(1, 100):
            if place is not None:
                xy, older_xy = times_x(y, older), xy
                xxy = partial(times_x, xy, older_xy)
            y, older = scaled(generate(y, xy, xxy), durations / (parts * order)), y
            array += y
            # With a slope, one term can vanish before the next.
            small = 0 if np.vdot(y, y).real > negligible else small + 1
            if small > (place is not None):
                break
    return array


def _times_x(start: Any, move: Any, term: np.ndarray, before: np.ndarray | None) -> np.ndarray:
    """A term of the series of x y, from two terms of that of y."""
    return scaled(term, start) if before is None else scaled(term, start) + scaled(before, move)

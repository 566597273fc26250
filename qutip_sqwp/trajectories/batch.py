"""Many conditional states, advanced together. The members lie along the second axis."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._numerics.batches import Matrix, left, norm
from .._numerics.linalg import factor
from ..light.ladder import Ladder
from ..model.equation import Equation, Operators
from ..output import FieldObservable
from .series import Derivative, Place, Times, crossing, flow, parts_of, terms
from .step import Map, Step

# Chebyshev's points from 0 to 1.
_POINTS = np.sin(np.linspace(0, np.pi / 2, 9)) ** 2


class Series(NamedTuple):
    """A batch between clicks, in the coordinates in which its Taylor series is summed.

    ``derivative`` acts on those, ``rate`` bounds it, and ``first`` holds the batch, with its
    members along the second axis. ``decoded`` turns such an array back into one of states.
    """

    derivative: Derivative
    rate: float
    first: np.ndarray
    decoded: Map


@dataclass(eq=False)
class Batch(ABC):
    """States on ``equation``, of which detectors see the fraction ``efficiency`` of each output.

    The series of a step is summed to ``precision``, and one cut of the rank may lose ``cut``. A
    weight that changes in time needs the time ``t``, of all members or of each.
    """

    equation: Equation
    array: np.ndarray
    efficiency: Sequence[float]
    precision: float
    cut: float = 0.0
    t: Times = 0.0

    # Whether it can hold the mixed state that a jump leaves which no detector sees.
    holds_unobserved_jumps = True

    def like(self, array: np.ndarray, t: Times = None, equation: Equation | None = None) -> Any:
        kind = type(self)
        t = self.t if t is None else t
        return kind(equation or self.equation, array, self.efficiency, self.precision, self.cut, t)

    @property
    def is_weighed(self) -> bool:
        return any(ladder.remaining_overlaps for ladder in self.equation.ladders)

    def weighed(self, array: np.ndarray, roots: Collection[Ladder] | None = None) -> np.ndarray:
        """``array`` times each weight W(t); or times the root of it, for some ladders."""
        before = self.equation.system.size
        _, members, _ = array.shape
        for ladder in self.equation.ladders:
            if ladder.remaining_overlaps and (roots is None or ladder in roots):
                W = (
                    ladder.remaining_overlaps(self.t)
                    if roots is None
                    else _root(ladder.remaining_overlaps(self.t))
                )
                if W.ndim == 2:
                    tensor = W @ array.reshape(before, ladder.size, -1)
                else:
                    tensor = array.reshape(before, ladder.size, -1, members, array.shape[2])
                    tensor = tensor.transpose(3, 1, 0, 2, 4)
                    tensor = (W @ tensor.reshape(members, ladder.size, -1)).reshape(tensor.shape)
                    tensor = np.ascontiguousarray(tensor.transpose(2, 1, 3, 0, 4))
                array = tensor.reshape(array.shape)
            before *= ladder.size
        return array

    def replaced(self, members: np.ndarray, other: "Batch") -> "Batch":
        """With ``other`` in the place of some members. It may overwrite this batch."""
        self.array[:, members] = other.array
        return self

    def tidied(self, step: Step) -> "Batch":
        """The states after a step, in whatever storage is now fastest."""
        return self

    def take(self, members: Any) -> "Batch":
        t = self.t[members] if isinstance(self.t, np.ndarray) else self.t
        return self.like(np.ascontiguousarray(self.array[:, members]), t)

    def trace(self) -> np.ndarray:
        return self.trace_with(self.array)

    def flux(self, field: Matrix) -> np.ndarray:
        image = left(field, self.array)
        return self.trace_with(image, field, image)

    def half_drift(self, step: Step) -> "Batch":
        """exp(A h/2) applied as a Kraus operator, to the middle of the step or from there."""
        batch = self.transformed(lambda array: step.drifted(array, self.precision, half=True))
        middle = (step.start + step.end) / 2
        batch.t = middle if self.t < (step.start + middle) / 2 else step.end
        return batch

    def unseen(self, operators: Operators) -> list[tuple[float, Matrix]]:
        """The jumps that no detector sees, each with its weight."""
        pairs = zip(self.efficiency, operators.outputs, strict=True)
        return [*((1 - seen, output) for seen, output in pairs if seen < 1), *operators.unobserved]

    def unseen_rate(self, operators: Operators) -> float:
        return sum(abs(share) * norm(jump) ** 2 for share, jump in self.unseen(operators))

    @abstractmethod
    def trace_with(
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

    def jumped(self, field: Matrix, duration: float, order: int) -> "Batch":
        """Σ hᵏ/k! Xᵏ R X†ᵏ up to ``order``, for a storage that can hold it."""
        raise NotImplementedError

    @abstractmethod
    def series(self, step: Step) -> Series:
        """Under the drift and the unobserved jumps."""

    def flowed(self, step: Step, start: Times, end: Times) -> "Batch":
        """The evolution without a click, each member between its own two times in the step."""
        derivative, rate, first, decoded = self.series(step)
        place = _place(step, start, end - start)
        return self.like(
            decoded(flow(derivative, first, end - start, rate, place, self.precision)), end
        )

    def until(
        self, step: Step, start: np.ndarray, traces: np.ndarray
    ) -> tuple[np.ndarray, "Batch"]:
        """When in the step each member's trace falls to ``traces``, and the states then."""
        derivative, rate, array, decoded = self.series(step)
        parts = parts_of(rate, step.end - start)
        spans = (step.end - start) / parts
        times = start.copy()
        found = array.copy()
        waiting = np.arange(len(start))
        for _ in range(parts):
            now = times[waiting]
            span = spans[waiting]
            series = [
                array,
                *terms(derivative, array, span, _place(step, now, span), self.precision),
            ]
            states = np.array([decoded(term) for term in series])
            states = states.transpose(2, 0, 1, 3).copy().reshape(len(now), len(series), -1)
            if self.is_weighed:
                polynomials = self._weighed_traces(states, now, span)
            else:
                polynomials = self._traces(states)
            fractions = crossing(polynomials, traces[waiting])
            powers = fractions ** np.arange(len(series))[:, None]
            found[:, waiting] = np.einsum("kimj,km->imj", series, powers)
            times[waiting] = now + fractions * span
            if not len(waiting := waiting[fractions == 1]):
                break
            array = np.ascontiguousarray(found[:, waiting])
        times = np.minimum(times, step.end)
        return times, self.like(decoded(found), times)

    def _weighed_traces(
        self, series: np.ndarray, start: np.ndarray, span: np.ndarray
    ) -> np.ndarray:
        """The polynomial through the traces at some times, at each of which W is another."""
        members, count, _ = series.shape
        states = (_POINTS[:, None] ** np.arange(count) @ series.view(float)).view(complex)
        array = states.reshape(members * len(_POINTS), len(self.array), -1).swapaxes(0, 1).copy()
        traces = self.like(array, (start[:, None] + span[:, None] * _POINTS).ravel()).trace()
        return np.linalg.solve(np.vander(_POINTS, increasing=True), traces.reshape(members, -1).T).T

    @abstractmethod
    def _traces(self, series: np.ndarray) -> np.ndarray:
        """The trace as a polynomial, from a series of shape (members, terms, entries)."""

    @abstractmethod
    def distance(self, other: "Batch") -> np.ndarray:
        """The trace distance of each member from that of a batch of the same kind."""

    def without_click(self, step: Step) -> "Batch":
        return self.flowed(step, step.start, step.end)

    @abstractmethod
    def driven(self, steps: Sequence[Step], drives: np.ndarray) -> "Batch":
        """The evolution without a click through some steps, with Σₖ zₖ Xₖ added to the drift.

        ``drives`` holds the zₖ, and has the shape (channels, members).
        """

    def moved(self, equation: Equation, t: float) -> "Batch":
        """The states on the next equation."""
        staying = {ladder.light for ladder in equation.ladders}
        ending = [
            x for x in self.equation.ladders if x.remaining_overlaps and x.light not in staying
        ]
        batch = self.transformed(lambda array: self.weighed(array, ending)) if ending else self
        return self.like(np.ascontiguousarray(batch._carried(equation, t)), t, equation)

    @abstractmethod
    def _carried(self, equation: Equation, t: float) -> np.ndarray: ...

    @abstractmethod
    def system_states(self) -> np.ndarray: ...

    @abstractmethod
    def mean_populations(self) -> np.ndarray:
        """The populations of the system's states, averaged over the members."""

    @abstractmethod
    def expect(self, operator: Any) -> np.ndarray:
        """The mean of a SciPy sparse operator on the system."""

    def observe(self, observable: FieldObservable, field: Matrix) -> np.ndarray:
        if observable.kind == "flux":
            return self.flux(field)
        image = left(field, self.array)
        return observable.of_amplitude(self.trace_with(image) + 1j * self.trace_with(-1j * image))


def _place(step: Step, start: Times, duration: Times) -> Place:
    if step.is_constant:
        return None
    return (start - step.start) / step.duration - 0.5, duration / step.duration


def _root(weight: np.ndarray) -> np.ndarray:
    """F with F†F = ``weight``. The levels that have none stay exactly empty."""
    used = np.flatnonzero(weight.diagonal())
    root = np.zeros_like(weight)
    columns = factor(weight[np.ix_(used, used)], negligible=0)
    root[: columns.shape[1], used] = columns.conj().T
    return root


def scaled(array: np.ndarray, factors: Any) -> np.ndarray:
    """Each member times its own real factor."""
    if isinstance(factors, float):
        return array * factors
    floats = np.ascontiguousarray(array).reshape(len(array), -1).view(float)
    spread = factors.repeat(2 * array.shape[2])
    return (floats * spread).view(complex).reshape(array.shape)

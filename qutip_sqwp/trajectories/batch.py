"""Many conditional states, advanced together. The members lie along the second axis."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._algebra import Matrix, adjoint, left, norm, right, sandwich
from ..light.from_qobj import factor
from ..light.ladder import Ladder
from ..model.equation import Equation, Operators
from ..model.generator import on_first_factor
from ..model.model import carry, handovers
from ..output import FieldObservable
from .series import Derivative, crossing, flow, parts_of, terms
from .step import Map, Step, magnus

# A cut of the rank costs several steps, so kets that only grow purer get one after this many.
CUT_STRIDE = 32

# Chebyshev's points from 0 to 1.
_POINTS = np.sin(np.linspace(0, np.pi / 2, 9)) ** 2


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
    t: Any = 0.0

    def like(self, array: np.ndarray, t: Any = None, equation: Equation | None = None) -> Any:
        kind = type(self)
        t = self.t if t is None else t
        return kind(equation or self.equation, array, self.efficiency, self.precision, self.cut, t)

    @property
    def is_weighed(self) -> bool:
        return any(ladder.remaining_overlaps for ladder in self.equation.ladders)

    def weighed(self, array: np.ndarray, roots: Collection[Ladder] | None = None) -> np.ndarray:
        """``array`` times each weight W(t); or times the root of it, for some ladders."""
        before = self.equation.system.size
        (_, members, _) = array.shape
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
    def generator(self, operators: Operators, slopes: Operators | None) -> tuple[Derivative, float]:
        """The drift and the unobserved jumps, and a bound on their rate."""

    def flowed(self, step: Step, start: Any, end: Any, drifts: Sequence[Matrix] = ()) -> "Batch":
        """The evolution without a click, each member between its own two times in the step.

        ``drifts`` may replace the step's mean drift and its slope.
        """
        operators = step.operators
        slopes = step.slopes
        h = step.duration
        if drifts:
            operators = operators._replace(drift=drifts[0])
            slopes = slopes and slopes._replace(drift=drifts[1])
        generate, reach = self.generator(operators, slopes)
        place = None if slopes is None else ((start - step.start) / h - 0.5, (end - start) / h)
        return self.like(flow(generate, self.array, end - start, reach, place, self.precision), end)

    def until(
        self, step: Step, start: np.ndarray, traces: np.ndarray
    ) -> tuple[np.ndarray, "Batch"]:
        """When in the step each member's trace falls to ``traces``, and the states then."""
        generate, reach = self.generator(step.operators, step.slopes)
        parts = parts_of(reach, step.end - start)
        spans = (step.end - start) / parts
        times = start.copy()
        found = self.array.copy()
        waiting = np.arange(len(start))
        array = self.array
        h = step.duration
        for _ in range(parts):
            now = times[waiting]
            span = spans[waiting]
            place = None if step.is_constant else ((now - step.start) / h - 0.5, span / h)
            series = np.array([array, *terms(generate, array, span, place, self.precision)])
            series = series.transpose(2, 0, 1, 3).copy().reshape(len(now), len(series), -1)
            own = (
                self._weighed_traces(series, now, span) if self.is_weighed else self._traces(series)
            )
            fractions = crossing(own, traces[waiting])
            powers = fractions[:, None, None] ** np.arange(series.shape[1])
            array = (powers @ series.view(float)).view(complex).reshape(len(now), len(array), -1)
            found[:, waiting] = array.swapaxes(0, 1)
            times[waiting] = now + fractions * span
            if not len(waiting := waiting[fractions == 1]):
                break
            array = np.ascontiguousarray(found[:, waiting])
        return (times := np.minimum(times, step.end)), self.like(found, times)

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

    def driven(self, step: Step, drifts: Sequence[Matrix]) -> "Batch":
        """The whole step, with another mean drift and slope."""
        return self.flowed(step, step.start, step.end, drifts)

    def without_click(self, step: Step) -> "Batch":
        return self.flowed(step, step.start, step.end)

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


class Kets(Batch):
    """R = F F† with F of shape (dimension, B, rank), for when every jump is observed."""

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
        """A mixed state grows purer as it is watched."""
        is_due = self.cut and self.array.shape[2] > 1 and step.number % CUT_STRIDE == 0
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
        (members, count, _) = series.shape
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

    def driven(self, step: Step, drifts: Sequence[Matrix]) -> Batch:
        if not isinstance(drifts[0], np.ndarray):
            return super().driven(step, drifts)
        return self.like(left(magnus(step.duration, *drifts), self.array), step.end)

    def without_click(self, step: Step) -> Batch:
        return self.like(step.drifted(self.array, self.precision), step.end)

    def generator(self, operators: Operators, slopes: Operators | None) -> tuple[Derivative, float]:
        def generate(y: np.ndarray, xy: np.ndarray, _: Any) -> np.ndarray:
            change = left(operators.drift, y)
            if slopes is not None:
                change += left(slopes.drift, xy)
            return change

        return generate, norm(operators.drift)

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
        if not self.unseen(step.operators) and step.operators.superoperator is None:
            return self
        once = self._missed(step.operators, self.array)
        twice = self._missed(step.operators, once)
        return self.like(self.array + step.duration / 2 * once + step.duration**2 / 8 * twice)

    def generator(self, operators: Operators, slopes: Operators | None) -> tuple[Derivative, float]:
        jumps = self.unseen(operators)

        def generate(y: np.ndarray, xy: np.ndarray, xxy: Callable[[], np.ndarray]) -> np.ndarray:
            half = left(operators.drift, y)
            if slopes is None:
                half += self._missed(operators, y) / 2
                return half + adjoint(half)
            half += left(slopes.drift, xy)
            for (share, J), (_, slope) in zip(jumps, self.unseen(slopes), strict=True):
                half += share / 2 * right(left(J, y) + 2 * left(slope, xy), J)
                half += share / 2 * sandwich(slope, xxy())
            if operators.superoperator is not None:
                half += on_first_factor(operators.superoperator, y) / 2
                half += on_first_factor(slopes.superoperator, xy) / 2
            return half + adjoint(half)

        # A hierarchy's own jumps have no counterpart in its drift.
        reach = 2 * norm(operators.drift) + sum(norm(J) ** 2 for _, J in operators.unobserved) / 2
        return generate, reach + (
            0 if operators.superoperator is None else norm(operators.superoperator)
        )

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

    def _missed(self, operators: Operators, array: np.ndarray) -> np.ndarray:
        change = np.zeros_like(array)
        for share, jump in self.unseen(operators):
            change += share * sandwich(jump, array)
        if operators.superoperator is not None:
            change += on_first_factor(operators.superoperator, array)
        return change


def _root(weight: np.ndarray) -> np.ndarray:
    """F with F†F = ``weight``. The levels that have none stay exactly empty."""
    used = np.flatnonzero(weight.diagonal())
    root = np.zeros_like(weight)
    weights, vectors = np.linalg.eigh(weight[np.ix_(used, used)])
    root[: len(used), used] = np.sqrt(np.maximum(weights, 0))[:, None] * vectors.conj().T
    return root


def first_columns(ladder: Ladder, t: float) -> np.ndarray:
    return factor(ladder.initial(t))


def scaled(array: np.ndarray, factors: Any) -> np.ndarray:
    """Each member times its own real factor."""
    if isinstance(factors, float):
        return array * factors
    floats = np.ascontiguousarray(array).reshape(len(array), -1).view(float)
    spread = factors.repeat(2 * array.shape[2])
    return (floats * spread).view(complex).reshape(array.shape)

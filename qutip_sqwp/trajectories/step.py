"""One fixed step and its matrices. Small ones are made for many steps at once.

The operators are sampled at Gauss's two nodes, and taken to be linear in the place x within the
step: A(x) = A + x A', from x = −½ to ½. The propagator of the drift is then of fourth order, as
either

    exp(h A + h² [A', A]/12)    or    exp(h (A + A'/3)/2) · exp(h (A − A'/3)/2)

The first serves small matrices. It is Magnus's expansion; see Blanes, Casas, Oteo and Ros, "The
Magnus expansion and some of its applications", arXiv:0810.5488. The second needs no commutator, and
serves larger ones; see Alvermann and Fehske, "High-order commutator-free exponential
time-propagation of driven quantum systems".
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._numerics.batch_kernel import propagate
from .._numerics.batches import joined_members, left, left_each, member_slices
from .._numerics.threads import shared_map
from ..model.equation import Operators
from ..model.model import Segment
from ..model.timeline import Timeline
from .pattern import SparseOperator, patterns
from .series import SERIES_PRECISION, Times

# The matrices of as many steps as have this many entries are made together, and stay in the cache.
_BLOCK_ELEMENTS = 16_384
# The coefficients are read at this many nodes together. Fewer would cost more calls, and with more
# a polynomial would less often hold them all.
_NODES_AT_ONCE = 32
# Up to this dimension the propagators are made for many steps at once, by Magnus's expansion.
_MAGNUS_DIMENSION = 32
# Up to this dimension one dense product beats the series of a sparse drift.
DENSE_PROPAGATOR = 256
# About the microseconds that the series of a sparse drift takes for each entry of a batch.
_ENTRY_TIME = 0.03

Map = Callable[[np.ndarray], np.ndarray]
# Gauss's two nodes in a step, and what gives the mean and the slope from the values there.
NODES = (0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12))
MEAN = np.array([0.5, 0.5])
SLOPE = math.sqrt(3) * np.array([-1.0, 1.0])
_NO_DRIVES = np.zeros((0, 0), complex)
_TAYLOR = np.array([1 / math.factorial(k) for k in range(15)]).reshape(5, 3)


class StepBlock:
    """The steps between ``edges``. If their matrices are dense, they come as stacks.

    The blocks of one segment may share a ``timeline``, and so its polynomials.
    """

    def __init__(
        self, segment: Segment, edges: Sequence[float], timeline: Timeline | None = None
    ) -> None:
        self.segment = segment
        self._timeline = timeline or _timeline(segment, edges)
        self.equation = segment.equation
        self._edges = edges
        self._made: dict[Hashable, Any] = {}
        # How many columns the sparse drift of each step has moved.
        self.columns = [0] * len(edges)

    def made(self, key: Hashable, make: Callable[["StepBlock"], Any]) -> Any:
        if key not in self._made:
            self._made[key] = make(self)
        return self._made[key]

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The equation's, of shape (steps, two nodes, coefficients)."""
        timeline = self._timeline
        edges = np.array(self._edges)
        # Counted from the end, where a source's rate is singular.
        nodes = (edges[1:, None] - timeline.end) - np.outer(np.diff(edges), NODES[::-1])
        offsets = nodes.ravel().tolist()
        firsts = range(0, len(offsets), _NODES_AT_ONCE)
        smooth = np.vstack([timeline.coefficients(offsets[k : k + _NODES_AT_ONCE]) for k in firsts])
        values = self.equation.completed(smooth, timeline.end + nodes.ravel())
        return values.reshape(len(nodes), 2, -1)

    @cached_property
    def norms(self) -> np.ndarray:
        """Of the drift and of each jump operator, with a row for each step."""
        table = self.equation.table
        return table.norms(self.mean_values[:, : sum(table.counts)])

    @cached_property
    def rates(self) -> list[float]:
        """For each step, about the fastest rate of a density matrix between clicks."""
        equation = self.equation
        norms = self.norms
        # A hierarchy's own jumps have no counterpart in its drift.
        rates = 2 * norms[:, 0] + (norms[:, 1 + equation.system.channels :] ** 2).sum(axis=1) / 2
        if equation.system_superoperator is not None:
            extra = self.mean_values[:, sum(equation.table.counts) :]
            rates += equation.system_superoperator.norms(extra)[:, 0]
        return list(rates.tolist())

    @cached_property
    def mean_values(self) -> np.ndarray:
        """The elements of the generator, averaged over each step."""
        return (self._node_values[:, 0] + self._node_values[:, 1]) / 2

    def values_at(self, index: int, places: np.ndarray) -> np.ndarray:
        """The generator's elements at some ``places`` x of one step."""
        return (MEAN + places[:, None] * SLOPE) @ self._node_values[index]

    @cached_property
    def _node_values(self) -> np.ndarray:
        coefficients = self.coefficients
        values = self.equation.generator.at_each(coefficients.reshape(2 * len(coefficients), -1))
        return values.reshape(len(coefficients), 2, -1)

    @cached_property
    def means(self) -> np.ndarray:
        """The drift and the jump operators, of shape (steps, operators, size, size)."""
        return self.equation.table.dense(MEAN @ self._weights)

    @cached_property
    def slopes(self) -> np.ndarray:
        return self.equation.table.dense(SLOPE @ self._weights)

    @cached_property
    def propagators(self) -> np.ndarray:
        slopes = None if self.segment.is_constant else self.slopes[:, 0]
        return magnus(np.diff(self._edges)[:, None, None], self.means[:, 0], slopes)

    @cached_property
    def half_propagators(self) -> np.ndarray:
        return magnus(np.diff(self._edges)[:, None, None] / 2, self.means[:, 0])

    @cached_property
    def drift_gaps(self) -> np.ndarray:
        """For each step, a bound on how far its propagator lies from that of its two halves."""
        edges = np.interp(
            np.arange(2 * len(self._edges) - 1) / 2, range(len(self._edges)), self._edges
        )
        halves = StepBlock(self.segment, edges.tolist()).propagators
        return np.linalg.norm(halves[1::2] @ halves[::2] - self.propagators, axis=(1, 2))

    def blend(self, index: int, shares: np.ndarray) -> Operators:
        equation = self.equation
        extra = self.equation.system_superoperator
        if equation.table.is_dense:
            drift, *jumps = (self.means if shares is MEAN else self.slopes)[index]
        else:
            weights = shares @ self._weights[index]
            drift, *jumps = (pattern.matrix(weights) for pattern in self.patterns(shares is SLOPE))
        count = equation.system.channels
        return Operators(
            drift,
            jumps[:count],
            list(zip(equation.signs[count:], jumps[count:], strict=True)),
            extra and extra.matrices(shares @ extra.weights(self.coefficients[index]))[0],
        )

    def patterns(self, varying: bool = False) -> list[SparseOperator]:
        table = self.equation.table
        return self.equation.system.cache.get((table, varying), lambda: patterns(table, varying))

    @cached_property
    def _weights(self) -> np.ndarray:
        return self.equation.table.weights(self.coefficients)


class Step:
    """One step, on which each operator is ``operators`` + x ``slopes``, from x = −½ to ½.

    ``number`` is its place among all steps, ``index`` that in its ``block``, and ``interval``
    that of `tlist` which it lies in.
    """

    def __init__(
        self, block: StepBlock, index: int, start: float, end: float, number: int, interval: int
    ) -> None:
        self.block = block
        self.index = index
        self.equation = block.equation
        self.start = start
        self.end = end
        self.duration = end - start
        self.number = number
        self.interval = interval

    @property
    def is_constant(self) -> bool:
        return self.block.segment.is_constant

    @property
    def operators(self) -> Operators:
        return self.block.made((self.index, "mean"), lambda x: x.blend(self.index, MEAN))

    @property
    def slopes(self) -> Operators | None:
        if self.is_constant:
            return None
        return self.block.made((self.index, "slope"), lambda x: x.blend(self.index, SLOPE))

    def drifted(self, array: np.ndarray, precision: float, half: bool = False) -> np.ndarray:
        """The drift's propagator to fourth order, or exp(A h/2), times ``array``."""
        if self.equation.dimension > _MAGNUS_DIMENSION:
            # The whole matrix is made once the series has cost as much as that.
            self.block.columns[self.index] += array[0].size
            size = len(array)
            if size > DENSE_PROPAGATOR or self.block.columns[self.index] < 2 * size:
                return self._summed(array, precision, half)
        return left(self.propagator(precision, half), array)

    def propagator(self, precision: float, half: bool) -> np.ndarray:
        """The matrix that :meth:`drifted` applies."""
        block = self.block
        if self.equation.dimension <= _MAGNUS_DIMENSION:
            return (block.half_propagators if half else block.propagators)[self.index]
        one = np.eye(self.equation.dimension, dtype=complex)[:, None]
        key = (self.index, half, precision)
        return block.made(key, lambda _: self._summed(one, precision, half)[:, 0])

    def driven(self, array: np.ndarray, drives: np.ndarray, precision: float) -> np.ndarray:
        """As :meth:`drifted`, with Σₖ zₖ Xₖ added to the drift.

        ``drives`` holds the zₖ, and has the shape (channels, members).
        """
        return self._summed(array, precision, False, drives)

    def _summed(
        self, array: np.ndarray, precision: float, half: bool, drives: np.ndarray = _NO_DRIVES
    ) -> np.ndarray:
        # Two exponentials, of the drift at x = ∓⅓, need no commutator for the fourth order.
        places = (0.0,) if half or self.is_constant else (-1 / 3, 1 / 3)
        h = self.duration / (2 if half else len(places))
        pattern = self.equation.table.compiled_pattern
        drifts = self.block.values_at(self.index, np.array(places))

        def drifted(members: slice) -> np.ndarray:
            part = array[:, members].copy()
            own_drives = drives[:, members].repeat(array.shape[2], axis=1)
            spare = np.empty((3 if len(drives) else 2, *part.shape), complex)
            for values in drifts:
                propagate(pattern, values, own_drives, h, precision, part, spare)
            return part

        parts = shared_map(drifted, member_slices(array), _ENTRY_TIME * len(places) * array.size)
        return joined_members(parts)

    def jumps_at(self, times: Sequence[float]) -> list[Map]:
        """Each jump operator, outputs first, as it acts on members that each have their time."""
        equation = self.equation
        table = self.equation.table
        if self.is_constant:
            return [partial(left, jump) for jump in jumps_of(self.operators)]
        weights = table.weights([equation.coefficients(t) for t in times])
        if table.is_dense:
            return [partial(left_each, stack) for stack in table.dense(weights).swapaxes(0, 1)[1:]]
        return [partial(pattern.act, weights) for pattern in self.block.patterns()[1:]]

    def halves(self) -> list["Step"]:
        edges = [self.start, (self.start + self.end) / 2, self.end]
        return list(steps_through(self.block.segment, edges, self.number, [self.interval] * 2))


def steps_through(
    segment: Segment,
    edges: Sequence[float],
    number: int,
    intervals: Sequence[int],
    may_share: bool = True,
) -> Iterator[Step]:
    """The steps of a constant segment ``may_share`` their matrices if they are equally long."""
    table = segment.equation.table
    timeline = _timeline(segment, edges)
    shared = dict[str, StepBlock]()
    elements = table.size**2 if table.is_dense else len(table.pattern[1]) + 1
    length = max(_BLOCK_ELEMENTS // elements, 1)
    for k, (start, end) in enumerate(pairwise(edges)):
        if segment.is_constant and may_share:
            if (key := f"{end - start:.13e}") not in shared:
                shared = shared if len(shared) * table.size < _BLOCK_ELEMENTS else {}
                shared[key] = StepBlock(segment, (start, end), timeline)
            block = shared[key]
            index = 0
        elif not (index := k % length):
            block = StepBlock(segment, edges[k : k + length + 1], timeline)
        yield Step(block, index, start, end, number + k, intervals[k])


def _timeline(segment: Segment, edges: Sequence[float]) -> Timeline:
    return Timeline(segment._replace(equation=segment.equation.smooth), edges[0], edges[-1])


def mean_values(steps: Sequence[Step]) -> np.ndarray:
    """A row of the generator's mean elements for each of some ``steps`` in a row."""
    if steps[0].block is steps[-1].block and steps[-1].index - steps[0].index == len(steps) - 1:
        return steps[0].block.mean_values[steps[0].index : steps[-1].index + 1]
    return np.array([step.block.mean_values[step.index] for step in steps])


def jumps_of(operators: Operators) -> list[Any]:
    return [*operators.outputs, *(jump for _, jump in operators.unobserved)]


def magnus(h: Times, drift: np.ndarray, slope: np.ndarray | None = None) -> np.ndarray:
    """The propagator over a step, to fourth order; or over each of a stack."""
    exponent = h * drift
    if slope is not None:
        exponent += h / 12 * (slope @ exponent - exponent @ slope)
    return _exponentials(exponent)


def _exponentials(matrices: np.ndarray) -> np.ndarray:
    """By a scaled and squared Taylor series in groups of three terms, as few as serve."""
    size = matrices.shape[-1]
    reach = float((np.abs(matrices.view(float)).reshape(-1, 2 * size) @ np.ones(2 * size)).max())
    squarings = max(math.frexp(reach)[1] + 1, 0)
    reach = reach * 0.5**squarings
    groups = 2
    while groups < 5 and reach ** (3 * groups) * _TAYLOR[groups, 0] > SERIES_PRECISION:
        groups += 1
    powers = np.empty((2, *matrices.shape), complex)
    np.multiply(matrices.view(float), 0.5**squarings, out=powers[0].view(float))
    np.matmul(powers[0], powers[0], out=powers[1])
    third = powers[0] @ powers[1]
    parts = (_TAYLOR[:groups, 1:] @ powers.reshape(2, -1).view(float)).view(complex)
    parts.reshape(groups, -1, size**2)[..., :: size + 1] += _TAYLOR[:groups, :1, None]
    *lower, result = parts.reshape(groups, *matrices.shape)
    for part in reversed(lower):
        result = third @ result
        result += part
    for _ in range(squarings):
        result = result @ result
    return result

"""The equations while one set of ladders is attached. This is all that a solver sees of a form.

With the drift A and the jump operators J, each with a sign, every form has the generator

    dR/dt = A R + R A† + Σ ± J R J†

The operators act on the state directly, so nothing of superoperator size is built.
"""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.sparse

from .. import defaults
from .._qutip_internals import SPARSE_INDEX
from .algebra import Entries, Operator, identity, left, multiply, right, sandwich
from .ladder import Ladder, Sample
from .system import System

# A time, and what rounding took off it.
Instant = tuple[float, float]
# For each ladder, a sample of each of its packets.
Samples = Sequence[Sequence[Sample]]


class Operators(NamedTuple):
    """A stage at one time. ``unobserved`` holds the other jump operators, with their signs."""

    drift: Operator
    outputs: list[Operator]
    unobserved: list[tuple[int, Operator]]
    superoperator: Operator | None


class Layout:
    """The entries of the drift, the outputs X and the other jump operators, in this order."""

    def __init__(self, system: System, ladders: Sequence[Ladder]) -> None:
        size = math.prod(ladder.size for ladder in ladders)
        self.dimension = system.size * size
        channels, first = len(system.L), system.terms.count
        own_drift, fields, radiated, count = _ladder_entries(ladders, channels)
        drift, *jumps = (part.kron(identity(size), size) for part in system.terms.entries)

        def on_ladder(part: Entries) -> Entries:
            return identity(system.size).renumbered(first).kron(part, size)

        drives = [
            drive.renumbered(first, count).kron(incoming, size)
            for drive, incoming in zip(system.drives.entries, fields, strict=True)
        ]
        for j, row in enumerate(system.scattering):
            pairs = zip(row, fields, strict=True)
            scattered = [S.renumbered(first).kron(incoming, size) for S, incoming in pairs]
            jumps[j] = Entries.join([jumps[j], *scattered])
        self.signs = [1] * len(jumps)
        for incoming, own in zip(fields, radiated, strict=True):
            if len(incoming.row) > sum(len(part.row) for part in own):
                jumps += [on_ladder(part) for part in (incoming, *own)]
                self.signs += [-1] + [1] * len(own)
        self.entries = [Entries.join([drift, on_ladder(own_drift), *drives]), *jumps]
        self._term_count = first + count * system.drives.count

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the stacked operators are nonzero, and the map from coefficients to the values."""
        size = self.dimension
        stacked = Entries.join(
            [part._replace(row=part.row + k * size) for k, part in enumerate(self.entries)]
        )
        places, slots = np.unique(stacked.row * size + stacked.column, return_inverse=True)
        shape = (len(places), self._term_count)
        if math.prod(shape) > 20_000:
            return places, scipy.sparse.csr_array((stacked.value, (slots, stacked.term)), shape)
        mixing = np.zeros(shape, complex, order="F")
        np.add.at(mixing, (slots, stacked.term), stacked.value)
        return places, mixing

    @cached_property
    def _sparse_indices(self) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        size, (places, _) = self.dimension, self._pattern
        starts = np.searchsorted(places, size * np.arange(len(self.entries) * size + 1))
        indices = []
        for k in range(len(self.entries)):
            rows = starts[k * size : (k + 1) * size + 1]
            part = slice(rows[0], rows[-1])
            columns = (places[part] % size).astype(SPARSE_INDEX)
            indices.append((part, columns, (rows - rows[0]).astype(SPARSE_INDEX)))
        return indices

    def matrices(self, coefficients: list[complex], spent: Operators | None) -> Sequence[Operator]:
        """Sparse ones overwrite ``spent`` if it is given, since new ones are slow to make."""
        size = self.dimension
        if size <= defaults.DENSE_DIMENSION:
            return list(self.dense_matrices([coefficients])[0])
        values = self._pattern[1].dot(np.array(coefficients, complex))
        if spent is not None:
            reused = [spent.drift, *spent.outputs, *(jump for _, jump in spent.unobserved)]
            for matrix, (part, *_) in zip(reused, self._sparse_indices, strict=True):
                matrix.as_scipy().data[: part.stop - part.start] = values[part]
            return reused
        return [
            qutip.data.CSR((values[part], columns, rows), shape=(size, size), copy=False)
            for part, columns, rows in self._sparse_indices
        ]

    def dense_matrices(self, coefficients: Sequence[list[complex]]) -> np.ndarray:
        """The matrices for each of several lists of coefficients."""
        size, (places, mixing) = self.dimension, self._pattern
        stacked = np.zeros((len(coefficients), len(self.entries) * size * size), complex)
        stacked[:, places] = mixing.dot(np.array(coefficients, complex).T).T
        return stacked.reshape(len(coefficients), -1, size, size)


class Stage:
    """The system with some ladders. States come in batches of shape (dimension, B, dimension)."""

    def __init__(
        self,
        system: System,
        ladders: Sequence[Ladder],
        layouts: dict[Hashable, Layout] | None = None,
    ) -> None:
        """Stages of one system may share ``layouts``, so that a train builds each only once."""
        self.system, self.ladders = system, tuple(ladders)
        self.ladder_size = math.prod(ladder.size for ladder in ladders)
        self.dimension = system.size * self.ladder_size
        self._layouts = {} if layouts is None else layouts

    @cached_property
    def layout(self) -> Layout:
        key = tuple(ladder.key for ladder in self.ladders)
        if key not in self._layouts:
            self._layouts[key] = Layout(self.system, self.ladders)
        return self._layouts[key]

    @property
    def is_constant(self) -> bool:
        return not self.ladders and self.system.is_constant

    @cached_property
    def weight(self) -> np.ndarray | None:
        """W of all the ladders together; None is the identity."""
        if all(ladder.weight is None for ladder in self.ladders):
            return None
        parts = [np.eye(each.size) if each.weight is None else each.weight for each in self.ladders]
        return reduce(np.kron, parts)

    def samples(self, t: float, lag: float = 0.0) -> Samples:
        return [[packet.sample(t, lag) for packet in each.pulse.packets] for each in self.ladders]

    def coefficients(self, t: float, samples: Samples | None = None) -> list[complex]:
        """The factors of the layout's terms. ``samples`` overrides the packets' values at ``t``."""
        of_ladders: list[complex] = []
        for ladder, own in zip(self.ladders, samples or self.samples(t), strict=True):
            of_ladders += ladder.coefficients(own)
        values = self.system.terms.coefficients(t) + of_ladders
        if self.system.drives.count > 1:
            values += [x * y for x in self.system.drives.coefficients(t)[1:] for y in of_ladders]
        return values

    def operators(
        self, t: float, samples: Samples | None = None, spent: Operators | None = None
    ) -> Operators:
        """``spent`` is an earlier result that may be overwritten."""
        drift, *jumps = self.layout.matrices(self.coefficients(t, samples), spent)
        channels = len(self.system.L)
        unobserved = list(zip(self.layout.signs[channels:], jumps[channels:], strict=True))
        return Operators(drift, jumps[:channels], unobserved, self._superoperator(t))

    def outputs_at(self, times: Sequence[float]) -> list[Any]:
        """For each channel, its output operator at each of the times."""
        if self.dimension > defaults.DENSE_DIMENSION:
            return list(zip(*(self.operators(t).outputs for t in times), strict=True))
        matrices = self.layout.dense_matrices([self.coefficients(t) for t in times])
        return [matrices[:, 1 + channel] for channel in range(len(self.system.L))]

    def generate(self, operators: Operators, states: np.ndarray) -> np.ndarray:
        """dR/dt for any matrices R."""
        change = left(operators.drift, states)
        change += right(states, operators.drift)
        for output in operators.outputs:
            change += sandwich(output, states)
        return self.add_unobserved(change, operators, states)

    def add_unobserved(
        self, change: np.ndarray, operators: Operators, states: np.ndarray
    ) -> np.ndarray:
        for sign, jump in operators.unobserved:
            change += sign * sandwich(jump, states)
        if operators.superoperator is not None:
            change += self._on_system(operators.superoperator, states)
        return change

    def generate_hermitian(self, operators: Operators, state: np.ndarray, out: np.ndarray) -> None:
        """dR/dt for one Hermitian matrix of shape (dimension, dimension), with fewer products."""
        half = multiply(operators.drift, state)
        for sign, jump in [(1, output) for output in operators.outputs] + operators.unobserved:
            once = multiply(jump, state).T.copy()
            np.conjugate(once, out=once)
            once *= sign / 2
            half += multiply(jump, once)
        if operators.superoperator is not None:
            half += self._on_system(operators.superoperator, state[:, None])[:, 0] / 2
        # Symmetrising keeps rounding errors Hermitian; the rest would grow without bound.
        out[:] = half.T
        np.conjugate(out, out=out)
        out += half

    def system_states(self, states: np.ndarray) -> np.ndarray:
        """tr_aux[R (1 ⊗ W)], of shape (B, system, system)."""
        if self.weight is None:
            return np.einsum("imbjm->bij", self._split(states))
        return np.einsum("imbjn,nm->bij", self._split(states), self.weight)

    def trace(self, states: np.ndarray) -> np.ndarray:
        """The weighted trace of each state."""
        if self.weight is None:
            return np.einsum("ibi->b", states)
        return np.einsum("imbin,nm->b", self._split(states), self.weight)

    def act(self, before: np.ndarray, states: np.ndarray, after: np.ndarray) -> np.ndarray:
        """before · R · after, for operators on the system."""
        result = np.tensordot(before, self._split(states), 1).swapaxes(-1, -2) @ after
        return result.swapaxes(-1, -2).reshape(states.shape)

    def _split(self, states: np.ndarray) -> np.ndarray:
        parts = (self.system.size, self.ladder_size)
        return states.reshape(*parts, -1, *parts)

    def _superoperator(self, t: float) -> Operator | None:
        given = self.system.superoperator
        return None if given is None else given(t).to("csr").data

    def _on_system(self, superoperator: Operator, states: np.ndarray) -> np.ndarray:
        stacked = self._split(states).transpose(3, 0, 1, 2, 4)  # QuTiP stacks columns
        result = multiply(superoperator, stacked.reshape(self.system.size**2, -1))
        return result.reshape(stacked.shape).transpose(1, 2, 3, 0, 4).reshape(states.shape)


def _ladder_entries(
    ladders: Sequence[Ladder], channels: int
) -> tuple[Entries, list[Entries], list[list[Entries]], int]:
    """The ladders' own drift; the field in each channel, and its radiated parts; the term count."""
    drift: list[Entries] = []
    fields: list[list[Entries]] = [[] for _ in range(channels)]
    radiated: list[list[Entries]] = [[] for _ in range(channels)]
    count, before, after = 0, 1, math.prod(ladder.size for ladder in ladders)
    for ladder in ladders:
        after //= ladder.size
        parts: dict[int | None, list[Entries]] = {}
        for packet, operator in ladder.terms():
            parts.setdefault(packet, []).append(operator.renumbered(count))
            count += 1
        for packet, own in parts.items():
            placed = Entries.join(own)
            if len(ladders) > 1:
                placed = identity(before).kron(placed, ladder.size).kron(identity(after), after)
            if packet is None:
                drift.append(placed)
                continue
            fields[ladder.pulse.channels[packet]].append(placed)
            if ladder.radiates:
                radiated[ladder.pulse.channels[packet]].append(placed)
        before *= ladder.size
    return Entries.join(drift), [Entries.join(each) for each in fields], radiated, count

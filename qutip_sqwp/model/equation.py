"""The master equation while one set of ladders is attached.

With the field Cₖ that the ladders send into each channel, the output is Xⱼ = Lⱼ + Σₖ Sⱼₖ Cₖ, and

    dR/dt = A R + R A† + Σ ± J R J†,    A = −iH − ½ Σ c†c − Σ Lⱼ† Sⱼₖ Cₖ

H and the c (which include L) are those of the system, of any white noise, and of the ladders. The
jump operators J are the X, the c that no channel sees, and, with a minus sign, each field that its
ladder does not radiate. They act on the state directly, so nothing of superoperator size is needed.
"""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from .._numerics.batches import Matrix
from .._numerics.entries import Entries, identity
from .._numerics.table import Table
from ..light.ladder import Ladder
from .coupling import Coupling
from .generator import Generator, lindblad_terms
from .system import System


class Operators(NamedTuple):
    """An equation at one time. ``unobserved`` holds the other jump operators, with their signs."""

    drift: Matrix
    outputs: list[Matrix]
    unobserved: list[tuple[int, Matrix]]
    superoperator: Matrix | None

    @property
    def jumps(self) -> list[tuple[int, Matrix]]:
        """All the jump operators, with their signs."""
        return [(1, output) for output in self.outputs] + self.unobserved


class Equation:
    """The system with some ladders. States come in batches of shape (dimension, B, dimension).

    With a ``coupling``, each group of so many ``members`` of a batch evolves together.
    """

    def __init__(
        self, system: System, ladders: Sequence[Ladder] = (), coupling: Coupling | None = None
    ) -> None:
        self.system = system
        self.ladders = tuple(ladders)
        self.coupling = coupling
        self.members = 1 if coupling is None else coupling.members
        self.ladder_size = math.prod(ladder.size for ladder in ladders)
        self.dimension = system.size * self.ladder_size
        # Equations with equal keys on one system have equal operators.
        self.key: tuple[Hashable, ...] = tuple(ladder.key for ladder in ladders)
        # Those of the system and the ladders, with c₀.
        self.coefficient_count = 1 + system.count + sum(ladder.count for ladder in ladders)

    @cached_property
    def table(self) -> Table:
        """The drift, the outputs, and the other jump operators."""
        return self._written[0]

    @cached_property
    def signs(self) -> list[int]:
        return self._written[1]

    @cached_property
    def system_superoperator(self) -> Table | None:
        system = self.system
        if (entries := system.superoperator) is None:
            return None
        return system.cache.get("superoperator", lambda: Table([entries], system.own_size**2))

    @cached_property
    def generator(self) -> Generator:
        def build() -> Generator:
            return Generator(self.table, lindblad_terms(self.signs), 1, self.system_superoperator)

        master = self.system.cache.get(("generator", self.key), build)
        if self.coupling is None:
            return master
        extend = partial(self.coupling.extended, master, self.coefficient_count)
        return master.cache.get(self.coupling.key, extend)

    def fed(self, t: float, rho: np.ndarray) -> "Equation":
        """With the coefficients that any feedback gives for the system's state ``rho``."""
        return Equation(self.system.fed(t, rho), self.ladders, self.coupling)

    def generator_at(self, t: float) -> np.ndarray:
        return self.generator.at(self.coefficients(t))

    @cached_property
    def weight(self) -> np.ndarray | None:
        """W of all the ladders together; None is the identity."""
        if all(ladder.weight is None for ladder in self.ladders):
            return None
        parts = [
            np.eye(ladder.size) if ladder.weight is None else ladder.weight
            for ladder in self.ladders
        ]
        return reduce(np.kron, parts)

    def weight_at(self, t: float) -> np.ndarray:
        """W of all the ladders together, with those whose weight changes in time."""
        return reduce(np.kron, [ladder.weight_at(t) for ladder in self.ladders])

    @property
    def weight_matrix(self) -> np.ndarray:
        return np.eye(self.ladder_size) if self.weight is None else self.weight

    def coefficients(self, t: float, round_off: float = 0.0) -> list[complex]:
        """``round_off`` is what rounding took off ``t``."""
        values = self.system.coefficients(t)
        for ladder in self.ladders:
            inside = ladder.start if t < ladder.start else ladder.end if t > ladder.end else t
            values += ladder.coefficients(inside, round_off)
        if self.coupling is not None:
            values += self.coupling.coefficients(t)
        return values

    @property
    def smooth(self) -> "Equation":
        """Itself, unless a subclass adds coefficients that jump where no mesh shows it."""
        return self

    def completed(self, smooth: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A row of its coefficients for each of the ``times``, from those of :attr:`smooth`."""
        return smooth

    def operators(self, t: float) -> Operators:
        coefficients = self.coefficients(t)
        drift, *jumps = self.table.matrices(self.table.weights(coefficients))
        channels = self.system.channels
        extra = self.system_superoperator
        return Operators(
            drift,
            jumps[:channels],
            list(zip(self.signs[channels:], jumps[channels:], strict=True)),
            extra and extra.matrices(extra.weights(coefficients))[0],
        )

    def noise_kick(self, channel: int, t: float, states: np.ndarray) -> np.ndarray:
        """[K, R] of an output under white noise; see :mod:`.noise`."""
        system = self.system
        assert system.noise is not None
        K = system.noise.back_action(system.L, channel).at(system.coefficients(t))
        matrix = K.dense(system.size)
        one = np.eye(system.size)
        return self.act(matrix, states, one) - self.act(one, states, matrix)

    def incoming(self, channel: int) -> Entries:
        """The field C that all the ladders send into one channel, on their own space."""
        system = self.system
        return _joined_ladders(self.ladders, system.channels, system.count).fields[channel]

    def field_of(self, ladder: Ladder, offset: int) -> Entries:
        """The first field of one ladder alone, with its coefficients after ``offset`` others."""
        sizes = [own.size for own in self.ladders]
        return _placed(ladder.fields()[0], sizes, self.ladders.index(ladder), offset)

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

    @property
    def _written(self) -> tuple[Table, list[int]]:
        return self.system.cache.get(("equation", self.key), self._write)

    def _write(self) -> tuple[Table, list[int]]:
        """The drift and the jump operators, and the sign of each jump.

        This is the series product of the ladders with the system, written for the drift. Going
        through H would add and subtract ½ C†C, which is large for bright light, and is no decay at
        all for a hierarchy.
        """
        system = self.system
        size = self.ladder_size
        light = _joined_ladders(self.ladders, system.channels, system.count)

        def on_ladders(operator: Entries) -> Entries:
            return identity(system.size).kron(operator, size)

        radiated = [field for channel in light.radiated for field in channel]
        drift = [
            _free_drift(system.H, [*system.L, *system.losses]).widened(size),
            on_ladders(_free_drift(light.H, [*light.losses, *radiated])),
        ]
        outputs = []
        for L, row in zip(system.L, system.S, strict=True):
            pairs = zip(row, light.fields, strict=True)
            inputs = [(S, C) for S, C in pairs if len(S.row) and len(C.row)]
            drift += [L.dag_times(S).scaled(-1).kron(C, size) for S, C in inputs]
            outputs.append(Entries.join([L.widened(size), *(S.kron(C, size) for S, C in inputs)]))
        jumps = [
            *outputs,
            *(c.widened(size) for c in system.losses),
            *map(on_ladders, light.losses),
        ]
        signs = [1] * len(jumps)

        # A weight W(t) takes the place of the negative jump.
        weighed = {k for x in self.ladders if x.remaining_overlaps for k in x.light.channels}
        for k, (field, parts) in enumerate(zip(light.fields, light.radiated, strict=True)):
            # A field joins its parts unmerged, so equal counts mean that every part radiates.
            is_all_radiated = len(field.row) == sum(len(part.row) for part in parts)
            if k not in weighed and not is_all_radiated:
                jumps += map(on_ladders, (field, *parts))
                signs += [-1] + [1] * len(parts)
        return Table([Entries.join(drift), *jumps], self.dimension), signs


class _JoinedLadders(NamedTuple):
    """Operators on all the ladders together.

    For each channel ``fields`` holds C, and ``radiated`` those parts of C that are collapse
    operators of their own ladder. ``H`` enters the drift as −iH. It is not Hermitian if a coherent
    field follows other light in one channel.
    """

    H: Entries
    losses: list[Entries]
    fields: list[Entries]
    radiated: list[list[Entries]]


def _joined_ladders(ladders: Sequence[Ladder], channels: int, offset: int) -> _JoinedLadders:
    """Their coefficients are numbered in turn, after ``offset`` others."""
    hamiltonians = []
    losses: list[Entries] = []
    fields: list[list[Entries]] = [[] for _ in range(channels)]
    radiated: list[list[Entries]] = [[] for _ in range(channels)]
    coherent: list[list[Entries]] = [[] for _ in range(channels)]
    sizes = [ladder.size for ladder in ladders]
    for k, ladder in enumerate(ladders):
        placed = partial(_placed, sizes=sizes, place=k, offset=offset)
        hamiltonians.append(placed(ladder.hamiltonian()))
        losses += map(placed, ladder.losses())
        for channel, field in zip(
            ladder.light.channels, map(placed, ladder.fields()), strict=False
        ):
            fields[channel].append(field)
            if ladder.radiates:
                (coherent if ladder.light.is_classical else radiated)[channel].append(field)
        offset += ladder.count
    # The planner lets only one quantum source at a time radiate into a channel.
    # A coherent field is in series after the others, which adds −C_after†C_before to the drift.
    for earlier, drives in zip(radiated, coherent, strict=True):
        for drive in drives:
            hamiltonians.append(drive.dag_times(Entries.join(earlier)).scaled(-1j))
            earlier.append(drive)
    return _JoinedLadders(
        Entries.join(hamiltonians), losses, list(map(Entries.join, fields)), radiated
    )


def _placed(operator: Entries, sizes: Sequence[int], place: int, offset: int) -> Entries:
    """1 ⊗ operator ⊗ 1, at this ``place`` among factors of these ``sizes``."""
    before = identity(math.prod(sizes[:place]))
    return before.kron(operator.renumbered(offset), sizes[place]).widened(
        math.prod(sizes[place + 1 :])
    )


def _free_drift(H: Entries, jumps: Sequence[Entries]) -> Entries:
    """−iH − ½ Σ J†J."""
    return Entries.join([H.scaled(-1j), Entries.join(J.dag_times(J) for J in jumps).scaled(-0.5)])

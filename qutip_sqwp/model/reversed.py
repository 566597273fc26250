"""A model with its time reversed, which evolves observables backwards.

An observable Λ(t) keeps tr[Λ(t) R(t)] constant if −dΛ/dt = G† Λ. In the time s = −t that is an
ordinary initial value problem, so every integrator takes it as it takes a state.
"""

import copy
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from .._numerics.entries import Entries
from .._numerics.scan import Mesh
from ..light.ladder import Ladder
from .coupling import Coupling
from .equation import Equation
from .generator import Generator
from .model import Model, Segment, carry_back
from .statistics import Statistics
from .system import System


@dataclass(frozen=True)
class Adjoint(Coupling):
    """The adjoint of the master equation, or of a ``forward`` coupling without coefficients."""

    forward: Coupling | None

    @property
    def members(self) -> int:
        return 1 if self.forward is None else self.forward.members

    @property
    def key(self) -> Hashable:
        return Adjoint, self.forward and self.forward.key

    def extended(self, master: Generator, first_coefficient: int) -> Generator:
        if self.forward is not None:
            master = self.forward.extended(master, first_coefficient)
        return master.adjoint()


class ReversedModel:
    """What an ``Evolution`` needs to go from the end of ``model`` to its start.

    It starts from the system's observables O, as O ⊗ W. ``coupling`` is that of the forward run.
    """

    # The size of an observable says nothing of how full a level is.
    occupancy = None

    def __init__(self, model: Model, coupling: Coupling | None = None) -> None:
        start, end = model.window
        self.window = -end, -start
        self.resolution = model.resolution
        self.statistics = model.statistics
        self.system = _ReversedSystem(
            **{field.name: getattr(model.system, field.name) for field in fields(System)}
        )
        self._adjoint = Adjoint(coupling)
        self._meshes: dict[Mesh, Mesh] = {}
        self._equations: dict[Equation, Equation] = {}
        self._ladders: dict[Ladder, Ladder] = {}
        # Each segment of the model, by the time at which its reversal ends.
        self._forward: dict[float, Segment] = {}
        for segment in model.segments():
            if self._forward and segment.start >= end - model.margin:
                break
            self._forward[-segment.start] = segment
            if segment.end >= end:
                break
        self._segments = [self._reversed(segment) for segment in reversed(self._forward.values())]
        self._resumed: np.ndarray | None = None

    def segments(self) -> Iterator[Segment]:
        return iter(self._segments)

    def first_states(self, observables: np.ndarray, equation: Equation) -> np.ndarray:
        if self._resumed is not None:
            return self._resumed
        weight = equation.weight_matrix
        return np.stack([np.kron(observable, weight) for observable in observables], axis=1) + 0j

    def carried(self, costates: np.ndarray, old: Segment, new: Segment) -> np.ndarray:
        if new.equation is old.equation:
            return costates
        later = self._forward[old.end]
        earlier = self._forward[new.end]
        return carry_back(costates, earlier.equation, later.equation, later.start)

    def resumed(self, segment: Segment, s: float, costates: np.ndarray) -> "ReversedModel":
        """The rest of the run, from ``costates`` at the time ``s`` in one of its segments."""
        rest = copy.copy(self)
        rest.window = s, self.window[1]
        rest._segments = [segment._replace(start=s)]
        rest._segments += [later for later in self._segments if later.end > segment.end]
        rest._resumed = costates
        # It repeats the steps of the run's first evolution, under the same limits.
        rest.statistics = Statistics(coarser_steps=self.statistics.coarser_steps[:1])
        return rest

    def _reversed(self, segment: Segment) -> Segment:
        equation = segment.equation
        if equation not in self._equations:
            for ladder in set(equation.ladders) - self._ladders.keys():
                meshes = list(map(self._mirrored, ladder.meshes))
                self._ladders[ladder] = _ReversedLadder(ladder, meshes)
            ladders = [self._ladders[ladder] for ladder in equation.ladders]
            self._equations[equation] = Equation(self.system, ladders, self._adjoint)
        return segment._replace(
            start=max(-segment.end, self.window[0]),
            end=-segment.start,
            last=-segment.start,
            equation=self._equations[equation],
            meshes=list(map(self._mirrored, segment.meshes)),
        )

    def _mirrored(self, mesh: Mesh) -> Mesh:
        if mesh not in self._meshes:
            self._meshes[mesh] = mesh.mirrored()
        return self._meshes[mesh]


class _ReversedSystem(System):
    """It shares the operators, and so the cache, of the system that it reverses."""

    def coefficients(self, t: float) -> list[complex]:
        return super().coefficients(-t)

    def is_constant_on(self, start: float, end: float) -> bool:
        return super().is_constant_on(-end, -start)

    @property
    def meshes(self) -> list[Mesh]:
        return [mesh.mirrored() for mesh in super().meshes]


class _ReversedLadder(Ladder):
    """The same operators, with the coefficients of the time −t."""

    def __init__(self, forward: Ladder, meshes: Sequence[Mesh]) -> None:
        assert forward.remaining_overlaps is None, "only trajectories have a weight that changes"
        super().__init__(forward.light, forward.dims, (-forward.end, -forward.start), None)
        self._forward = forward
        self._meshes = meshes
        self.key = forward.key
        self.count = forward.count
        self.radiates = forward.radiates
        self.weight = forward.weight

    def fields(self) -> list[Entries]:
        return self._forward.fields()

    def hamiltonian(self) -> Entries:
        return self._forward.hamiltonian()

    def losses(self) -> list[Entries]:
        return self._forward.losses()

    def coefficients(self, t: float, round_off: float = 0.0) -> list[complex]:
        return self._forward.coefficients(-t, -round_off)

    def initial(self, t: float) -> np.ndarray:
        """An observable of the system alone has W on the ladder."""
        return self.weight_at(t)

    @property
    def meshes(self) -> Sequence[Mesh]:
        return self._meshes

"""What the model knows of light: each kind supplies ladders, and each ladder its operators."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._numerics.entries import ZERO, Entries
from .._numerics.scan import Mesh
from .._saved import Fields, Saved
from ..errors import EmptyLadderError
from ..resolution import FormKind, Resolution
from .gaussian import GaussianState
from .packet import Packet

ALL_TIMES = (-math.inf, math.inf)


class ModeFactors(NamedTuple):
    """A single mode b with C = g (u b + v b†) + β and H = i speed (b² − b†²)/2, at one time.

    Its coherences in x = (b + b†)/√2 fall as exp(−κ (x − x')²/4). κ is 0 if that is not known.
    """

    g: complex
    beta: complex
    u: float
    v: float
    speed: float
    kappa: float


class Light(Saved, ABC):
    """Anything that ``pulse=`` takes. A new kind is one file with a ``Light`` and a ``Ladder``."""

    # The channel of each of its fields.
    channels: tuple[int, ...]
    # The packets that hold it, if it has any, and the channel of each.
    packets: tuple[Packet, ...] = ()
    # The most photons that it can have in one mode, and in all.
    most_photons: float = math.inf
    total_photons: float = math.inf
    # The forms that may be asked of it.
    forms: tuple[FormKind, ...] = (FormKind.CASCADE,)
    # Whether it is the same at all times, so that a system can settle under it.
    is_stationary = False
    # Whether it is a coherent state, which only displaces whatever else is in its channel.
    is_classical = False
    # Whether the first and second moments of its field are known, as ``sqwp.linear`` needs.
    has_moments = False

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """From the start of the light to its end. A source may have neither."""

    @property
    @abstractmethod
    def brightness(self) -> tuple[float, float]:
        """Its mean photon number, but at most one, and the time over which that number arrives."""

    @abstractmethod
    def ladders(self, resolution: Resolution, start: float) -> list["Ladder"]:
        """The ladders that serve the light from ``start`` on, one after another.

        With ``resolution.whole`` there is one, which serves all times.
        """

    def ladder_from(self, recipe: Fields) -> "Ladder":
        """The ladder for all times that gave this :meth:`Ladder.recipe`."""
        return self.ladders(Resolution(whole=True, max_memory=math.inf), -math.inf)[0]

    @property
    def is_source(self) -> bool:
        """Whether it is not a pulse that the planner may write in another form.

        That is any light with a single form. It keeps that form beside all other light.
        """
        return len(self.forms) == 1

    @property
    def displacement(self) -> complex:
        """The α that :meth:`undisplaced` takes out of its one packet."""
        return 0

    def undisplaced(self) -> "Light":
        return self

    def as_gaussian(self) -> GaussianState | None:
        """The state of its packets, if that is Gaussian."""
        return None

    def gaussian_twin(self) -> GaussianState | None:
        """The Gaussian state of its packets that has the same first and second moments."""
        return self.as_gaussian()

    def beside_others(self) -> "Light":
        """What stands for it when the form is chosen for several lights together."""
        return self

    @property
    def packet_channels(self) -> tuple[int, ...]:
        return self.channels

    @property
    def least_error(self) -> float:
        """The error that all its runs may share, so that no comparison shows it."""
        return 0.0

    @property
    def cutoff_count(self) -> int:
        """How many entries of a list ``n_max`` it takes."""
        return 1

    @property
    def time_scale(self) -> float:
        """The shortest time over which it changes much."""
        return min((packet.time_scale for packet in self.packets), default=math.inf)

    def corners(self) -> list[list[float]]:
        """Lists of the times at which its field jumps or bends sharply."""
        return [corner for packet in self.packets for corner in packet.corners()]

    def during(self, edges: np.ndarray) -> "Light":
        """The light for a run from the first of ``edges`` to the last, resolved as a system is."""
        return self

    def lost(self, t: float) -> float:
        """The part of the light that a system misses if it starts at ``t``."""
        return 0.0

    def bright_times(self, start: float, end: float) -> list[float]:
        """A few times, spread over what of the light comes between ``start`` and ``end``."""
        first, last = np.clip(self.support, start, end)
        return np.linspace(first, last, 7)[1:-1].tolist()


class LightInPackets(Light):
    """Light that fills some known ``packets``."""

    @cached_property
    def support(self) -> tuple[float, float]:
        """From the start of the first packet to the end of the last."""
        starts, ends = zip(*(packet.support for packet in self.packets), strict=True)
        return min(starts), max(ends)

    def lost(self, t: float) -> float:
        return max(1 - packet.sample(t)[1] for packet in self.packets)

    def bright_times(self, start: float, end: float) -> list[float]:
        return [
            packet.time_at(weight)
            for packet in self.packets
            for weight in np.linspace(packet.remaining(start), packet.remaining(end), 11)[1::2]
        ]


class Ladder(ABC):
    """Levels that stand for ``light`` during ``window``, ``dims`` of them for each mode.

    Its operators have coefficients that are numbered from 1 to ``count``. The ``structure`` must
    hold every number that ``fields``, ``hamiltonian`` and ``losses`` depend on, besides ``dims``:
    ladders of one class that agree in it share one table of operators.
    """

    count: int
    # Whether C is a collapse operator of the ladder itself. If not, the generator subtracts D[C].
    radiates = False
    # The matrix W of the weighted trace; None is the identity.
    weight: np.ndarray | None = None
    # Whether C only takes photons out of the light's own state, which the ladder starts in.
    only_lowers = False
    # If W changes in time so that the generator need not subtract D[C]: W at one or several times.
    remaining_overlaps: Callable[[Any], np.ndarray] | None = None
    # A bound on a rate of decay that would diverge, for steps that cannot follow it.
    most_rate = math.inf
    # A bound on the error that it has in every run alike, because floating point allows no less.
    shared_error = 0.0
    # If ``mode_factors`` describes it: the phase factor between its own a and that b = a/phase.
    mode_phase: complex | None = None
    # The photons that the squeezing of such a mode amounts to, before it emits any.
    mode_photons = 0.0

    def __init__(
        self, light: Light, dims: tuple[int, ...], window: tuple[float, float], structure: Hashable
    ) -> None:
        self.light = light
        self.dims = dims
        self.size = math.prod(dims)
        self.start, self.end = window
        # Ladders with equal keys have equal operators, so the pulses of a train share them.
        self.key: Hashable = (type(self), dims, light.channels, light.is_classical, structure)

    @abstractmethod
    def fields(self) -> list[Entries]:
        """C(t), for each of the light's channels."""

    @abstractmethod
    def coefficients(self, t: float, round_off: float = 0.0) -> list[complex]:
        """Their values at ``t``. ``round_off`` is what rounding took off ``t``."""

    @abstractmethod
    def initial(self, t: float) -> np.ndarray:
        """The ladder's matrix if the system first meets the light at ``t``."""

    def recipe(self) -> Fields:
        """What a saved form needs beside the light, to make this ladder for all times again."""
        return {}

    def weight_at(self, t: float) -> np.ndarray:
        if self.remaining_overlaps is not None:
            return self.remaining_overlaps(t)
        return np.eye(self.size) if self.weight is None else self.weight

    def with_most_rate(self, rate: float) -> "Ladder":
        limited = copy.copy(self)
        limited.most_rate = rate
        return limited

    def with_remaining_overlaps(self, overlaps: Callable[[Any], np.ndarray]) -> "Ladder":
        """The same levels with a weight W(t), in the place of a constant one and of −D[C]."""
        weighed = copy.copy(self)
        weighed.remaining_overlaps = overlaps
        weighed.weight = None
        weighed.key = (self.key, "remaining overlaps")
        return weighed

    def hamiltonian(self) -> Entries:
        return ZERO

    def losses(self) -> list[Entries]:
        """Collapse operators that no channel sees."""
        return []

    def inherit(self, previous: "Ladder") -> np.ndarray:
        """The matrix that takes the levels of the light's previous ladder to these."""
        change: np.ndarray = np.ones((1, 1))
        for new, old in zip(self.dims, previous.dims, strict=True):
            change = np.kron(change, np.eye(new, old))
        return change

    @property
    def meshes(self) -> Sequence[Mesh]:
        """What the steps must resolve of the coefficients."""
        return [packet.mesh for packet in self.light.packets]

    @property
    def n_max(self) -> int:
        """The highest level of any mode."""
        return max(self.dims) - 1

    def is_constant_on(self, start: float, end: float) -> bool:
        return False

    def longest_step(self, t: float) -> float:
        """A limit from ``t`` on that the error control would not find by itself."""
        return math.inf

    def angle(self, start: float, end: float) -> float:
        """How far the light moves a conditional state between two times, in radians."""
        return 0.0

    def is_drained(self, t: float) -> bool:
        """Whether only a record that lacks a click leaves the ladder above its lowest level."""
        return False

    def mode_factors(self, t: float, round_off: float) -> ModeFactors:
        """Only for a ladder that has a ``mode_phase``."""
        raise NotImplementedError


def normalised(state: np.ndarray) -> np.ndarray:
    """The part of a field state that fits on a ladder, with trace one."""
    trace = state.trace().real
    if trace < 1e-12:
        found = "none of the state of `pulse` lies below it"
        raise EmptyLadderError(_checks.must("n_max", "be high enough to hold the light", found))
    return state / trace

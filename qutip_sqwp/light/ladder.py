"""What the model knows of light: each kind supplies ladders, and each ladder its operators."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence

import numpy as np

from .. import _checks
from .._algebra import ZERO, Entries
from .._scan import Mesh
from ..errors import EmptyLadderError
from ..resolution import Resolution
from .packet import Packet

FORMS = ("squeezed", "fock", "cascade")
ModeFactors = tuple[complex, complex, float, float, float, float]


class Light(ABC):
    """Anything that ``pulse=`` takes. A new kind is one file with a ``Light`` and a ``Ladder``."""

    # The channel of each of its fields.
    channels: tuple[int, ...]
    # The packet of each field, if it has one.
    packets: tuple[Packet, ...] = ()
    # The most photons that it can have in one mode.
    most_photons: float = math.inf

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """From the start of the light to its end."""

    @property
    @abstractmethod
    def brightness(self) -> tuple[float, float]:
        """Its mean photon number, but at most one, and the time over which that number arrives."""

    @abstractmethod
    def ladders(self, resolution: Resolution, start: float) -> list["Ladder"]:
        """The ladders that serve the light from ``start`` on, one after another.

        With ``resolution.whole`` there is one, which serves all times.
        """

    def lost(self, t: float) -> float:
        """The part of the light that a system misses if it starts at ``t``."""
        return 0.0

    def bright_times(self, start: float, end: float) -> list[float]:
        """A few times, spread over what of the light comes between ``start`` and ``end``."""
        first, last = np.clip(self.support, start, end)
        return np.linspace(first, last, 7)[1:-1].tolist()


class Ladder(ABC):
    """Levels that stand for ``light`` during ``window``, ``dims`` of them for each mode.

    Its operators have coefficients that are numbered from 1 to ``count``.
    """

    count: int
    # Whether C is a collapse operator of the ladder itself. If not, the generator subtracts D[C].
    radiates = False
    # The matrix W of the weighted trace; None is the identity.
    weight: np.ndarray | None = None
    # A bound on a rate of decay that would diverge, for steps that cannot follow it.
    most_rate = math.inf
    # If it is one mode with C = g (u b + v b†) + β and H = i s (b² − b†²)/2, where u, v and s are
    # real and b = a/turn: that phase. Then ``mode_factors`` gives the rest.
    turn: complex | None = None

    def __init__(
        self, light: Light, dims: tuple[int, ...], window: tuple[float, float], structure: Hashable
    ) -> None:
        self.light, self.dims, self.size = light, dims, math.prod(dims)
        self.start, self.end = window
        # Ladders with equal keys have equal operators, so the pulses of a train share them.
        self.key = (type(self), dims, light.channels, structure)

    @abstractmethod
    def fields(self) -> list[Entries]:
        """C(t), for each of the light's channels."""

    @abstractmethod
    def coefficients(self, t: float, lag: float = 0.0) -> list[complex]:
        """Their values at ``t``. ``lag`` is what rounding took off ``t``."""

    @abstractmethod
    def initial(self, t: float) -> np.ndarray:
        """The ladder's matrix if the system first meets the light at ``t``."""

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

    def longest_step(self, t: float) -> float:
        """A limit from ``t`` on that the error control would not find by itself."""
        return math.inf

    def angle(self, start: float, end: float) -> float:
        """How far the light moves a conditional state between two times, in radians."""
        return 0.0

    def is_drained(self, t: float) -> bool:
        """Whether only a record that lacks a click leaves the ladder above its lowest level."""
        return False

    def mode_factors(self, t: float, lag: float) -> ModeFactors:
        """g, β, u, v, s, and κ: coherences in x = (b + b†)/√2 fall as exp(−κ (x − x')²/4).

        κ is 0 if that is not known.
        """
        raise NotImplementedError


def normalised(state: np.ndarray) -> np.ndarray:
    """The part of a field state that fits on a ladder, with trace one."""
    trace = state.trace().real
    if trace < 1e-12:
        found = "none of the state of `pulse` lies below it"
        raise EmptyLadderError(_checks.must("n_max", "be high enough to hold the light", found))
    return state / trace

"""What a form supplies for one pulse: ladders, and the legs of time that each one serves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .. import defaults
from ..errors import SizeLimitError
from ..light.pulse import Pulse
from .algebra import Entries

# The amplitude of a packet, and its weight still to come.
Sample = tuple[complex, float]


class Term(NamedTuple):
    """An operator on a ladder: part of the field C of ``packet``, or of its own drift if None."""

    packet: int | None
    operator: Entries


class Ladder(ABC):
    """Auxiliary levels that stand for a pulse, ``dims`` of them for each packet."""

    # Whether C is a collapse operator of the ladder itself. If not, the generator subtracts D[C].
    radiates = False
    # The matrix W of the weighted trace; None is the identity.
    weight: np.ndarray | None = None
    # The part of the pulse that is never emitted, which keeps a radiating ladder's rate finite.
    epsilon = 0.0

    def __init__(self, pulse: Pulse, dims: tuple[int, ...], structure: Hashable) -> None:
        self.pulse, self.dims, self.size = pulse, dims, math.prod(dims)
        # Ladders with equal keys have equal terms, so the pulses of a train share their operators.
        self.key = (type(self), dims, pulse.channels, structure)

    @abstractmethod
    def terms(self) -> list[Term]: ...

    @abstractmethod
    def coefficients(self, samples: Sequence[Sample]) -> list[complex]:
        """The factor of each term, given a sample of each packet."""

    @abstractmethod
    def initial(self, t: float) -> np.ndarray:
        """The ladder's matrix if the system first meets the pulse at ``t``."""

    def inherit(self, previous: "Ladder") -> np.ndarray:
        """The matrix that takes the levels of the previous leg to these."""
        change: np.ndarray = np.ones((1, 1))
        for new, old in zip(self.dims, previous.dims, strict=True):
            change = np.kron(change, np.eye(new, old))
        return change

    def remaining(self, t: float) -> tuple[float, ...]:
        return tuple(min(packet.sample(t)[1], 1.0) for packet in self.pulse.packets)


class Leg(NamedTuple):
    start: float
    end: float
    ladder: Ladder


@dataclass(frozen=True)
class Resolution:
    """How finely to solve. The last of ``targets`` is the error aimed at in this run.

    The earlier targets are those of the coarser runs. Each run has more levels than the one
    before, so that comparing two runs always tests the cutoff.
    """

    targets: tuple[float, ...]
    # Cutoffs that the user chose, for each packet of each pulse.
    fixed: dict[Pulse, tuple[int, ...]] = field(default_factory=dict)
    # Whether a cutoff may follow the source's populations. Those of a single trajectory need not.
    varying: bool = True
    system_size: int = 1
    max_memory: float = defaults.MAX_MEMORY
    # How many states the solver advances at once.
    copies: float = 1

    @property
    def target(self) -> float:
        return self.targets[-1]

    def levels(self, cutoff: Callable[[float], int], top: float = math.inf) -> int:
        """The levels for this run, from the cutoff that each target needs and the exact one."""
        n_max = -1
        for target in self.targets:
            n_max = max(cutoff(target), n_max + 1)
        return int(min(n_max, top)) + 1

    def admit(self, ladder_size: float, members: int = 1) -> None:
        """Refuse a ladder that would not fit in memory."""
        dimension = self.system_size * float(ladder_size)
        memory = 16 * max(self.copies, members) * defaults.STATE_COPIES * dimension**2
        if memory > self.max_memory:
            raise SizeLimitError(
                f"This problem needs at least {memory / 2**30:.3g} GiB of memory, for "
                f"{self.system_size} system states times {ladder_size:.6g} ladder states, but the "
                f"limit is {self.max_memory / 2**30:.3g} GiB. Use a weaker `pulse`, a smaller "
                "system, a larger `tol`, a smaller `n_max`, another `form`, or raise "
                'options["max_memory"].'
            )


def population_cutoff(populations: np.ndarray, target: float) -> int:
    """The first level from which on the populations, weighted by photon number, sum to less."""
    weighted = np.arange(1, len(populations) + 1) * np.maximum(populations, 0)
    return int(np.count_nonzero(np.cumsum(weighted[::-1]) > target))


def amplitude_cutoff(populations: np.ndarray, target: float) -> int:
    """The cutoff for a superposition, where a dropped level costs its amplitude."""
    return max(int(np.count_nonzero(np.cumsum(populations[::-1]) > target**2)) - 1, 0)


def geometric_cutoff(ratio: float, target: float) -> int:
    """``population_cutoff`` of a thermal state, without listing its levels."""
    if ratio <= 0:
        return 1
    n_max = 1.0
    for _ in range(4):
        n_max = max(math.log(target / (n_max + 1 / (1 - ratio))) / math.log(ratio), 1)
    return math.ceil(n_max)

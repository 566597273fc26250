"""What real photon counters do besides counting: they miss photons, click in the dark, and rest.

A counter with dark counts at the rate d clicks with R → η X R X† + d R. So its dark counts are the
light of a further channel with the jump operator √d, which it sees in full. After a click it is
dead for a fixed time, which further light does not prolong. It then sees neither channel.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._numerics.cache import Cache
from .._numerics.entries import identity
from ..model.model import Model
from ..model.slh import SLH
from ..solvers.problem import Problem


@dataclass(frozen=True)
class RealCounters:
    """Each attribute has a number for the counter of each channel."""

    efficiency: Sequence[float]
    dark_rate: Sequence[float]
    dead_time: Sequence[float]

    @classmethod
    def checked(
        cls, problem: Problem, efficiency: ArrayLike, dark_rate: ArrayLike, dead_time: ArrayLike
    ) -> "RealCounters":
        channels = problem.system.channels
        counters = cls(
            _checks.per_channel("efficiency", efficiency, channels, 0, 1),
            _checks.per_channel("dark_rate", dark_rate, channels, 0),
            _checks.per_channel("dead_time", dead_time, channels, 0),
        )
        for channel in np.flatnonzero(counters.efficiency).tolist():
            problem.require_finite_flux(channel, "clicks to count, unless its `efficiency` is 0")
        return counters

    @property
    def channels(self) -> int:
        return len(self.efficiency)

    @property
    def mixes_states(self) -> bool:
        """Whether a record leaves open what has happened, even at an efficiency of one."""
        return any(self.dark_rate) or any(self.dead_time)

    @property
    def shares(self) -> list[float]:
        """The part that is seen of each output of the :meth:`rerouted` model."""
        return [*self.efficiency, *[1.0] * (self.channels if any(self.dark_rate) else 0)]

    def shares_while(self, is_alive: np.ndarray) -> list[float]:
        """The same, while only some of the counters are alive."""
        shares = self.shares
        return list(np.multiply(shares, np.resize(is_alive, len(shares))).tolist())

    def rerouted(self, model: Model) -> Model:
        """With a further channel for the dark counts of each counter, if there are any."""
        if not any(self.dark_rate):
            return model
        system = model.system
        dark = [identity(system.size).scaled(math.sqrt(rate)) for rate in self.dark_rate]
        slh = system.slh.concatenate(SLH.in_vacuum(dark, system.size))
        noise = system.noise and system.noise.beside_vacuum(self.channels)
        return model.rerouted(replace(system, slh=slh, noise=noise, cache=Cache()))


# For a detector that only follows the state between clicks.
NO_COUNTERS = RealCounters((), (), ())

"""Photon counters, as further terms: the number-resolved master equation of counting statistics.

The state is split by the number of clicks so far. With the output X of a watched channel and the
efficiency η and the rate d of dark counts of its counter,

    dRₙ/dt = G Rₙ + η X (Rₙ₋₁ − Rₙ) X† + d (Rₙ₋₁ − Rₙ)

The Rₙ are the members of one batch. With several counters n has an entry for each.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics.entries import Entries, identity, monomial
from .coupling import Coupling
from .generator import Generator
from .program import Term


class CountedChannel(NamedTuple):
    """It watches one ``channel``, and follows the states with at most ``up_to`` clicks."""

    channel: int
    efficiency: float
    up_to: int
    dark_rate: float = 0.0


@dataclass(frozen=True)
class Counters(Coupling):
    """The members form an array with an axis for the clicks in each of the ``channels``."""

    channels: tuple[CountedChannel, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(counter.up_to + 1 for counter in self.channels)

    @property
    def members(self) -> int:
        return math.prod(self.shape)

    @property
    def key(self) -> Hashable:
        return self

    def extended(self, master: Generator, first_coefficient: int) -> Generator:
        terms = []
        one = len(master.operators.operators)
        for axis, counter in enumerate(self.channels):
            raising = monomial(self.shape, (axis, 1))
            one_more_click = raising._replace(value=np.ones(len(raising.row), complex))
            moved = Entries.join([one_more_click, identity(self.members).scaled(-1)])
            output = 1 + counter.channel
            terms.append(Term(output, output, moved.scaled(counter.efficiency)))
            if counter.dark_rate:
                terms.append(Term(one, one, moved.scaled(counter.dark_rate)))
        if any(counter.dark_rate for counter in self.channels):
            master = master.with_operator(identity(master.dimension))
        return master.for_each_of(self.members) + terms

"""Photon counters, as further terms of the master equation.

The state is split by the number of clicks so far. With the output X of a watched channel and the
efficiency η of its counter,

    dRₙ/dt = G Rₙ + η X (Rₙ₋₁ − Rₙ) X†

The Rₙ are the members of one batch. With several counters n has an entry for each.
"""

import math
from typing import NamedTuple

import numpy as np

from .._algebra import Entries, identity, monomial
from .equation import Equation
from .generator import Generator, Term


class CountedChannel(NamedTuple):
    """It watches one ``channel``, and follows the states with at most ``up_to`` clicks."""

    channel: int
    efficiency: float
    up_to: int


Counters = tuple[CountedChannel, ...]


def batch_shape(counters: Counters) -> tuple[int, ...]:
    """The shape of the members, with an axis for the clicks of each counter."""
    return tuple(counter.up_to + 1 for counter in counters)


def member_count(counters: Counters) -> int:
    return math.prod(batch_shape(counters))


def counting_generator(equation: Equation, counters: Counters) -> Generator:
    """The generator of the whole batch. Without counters it is the master equation's."""
    if not counters:
        return equation.generator

    def build() -> Generator:
        members = member_count(counters)
        terms = []
        for axis, counter in enumerate(counters):
            raising = monomial(batch_shape(counters), (axis, 1))
            one_more_click = raising._replace(value=np.ones(len(raising.row), complex))
            moved = Entries.join([one_more_click, identity(members).scaled(-1)])
            # The outputs follow the drift among the operators of an equation.
            output = 1 + counter.channel
            terms.append(Term(output, output, moved.scaled(counter.efficiency)))
        return equation.generator.for_each_of(members) + terms

    return equation.system.built(("counting", equation.key, counters), build)

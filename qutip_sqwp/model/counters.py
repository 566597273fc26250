"""Photon counters, as further terms of the master equation.

The state is split by the number of clicks so far. With the output X of a watched channel and the
efficiency η of its counter,

    dRₙ/dt = G Rₙ + η X (Rₙ₋₁ − Rₙ) X†

The Rₙ are the members of one batch. With several counters n has an entry for each.
"""

import math
from typing import NamedTuple

from .._algebra import Entries, identity, monomial
from .equation import Equation


class Counter(NamedTuple):
    """It watches one ``channel``, and follows the states with at most ``up_to`` clicks."""

    channel: int
    efficiency: float
    up_to: int


Counters = tuple[Counter, ...]


def batch_shape(counters: Counters) -> tuple[int, ...]:
    """That of the members, with an axis for the clicks of each counter."""
    return tuple(counter.up_to + 1 for counter in counters)


def member_count(counters: Counters) -> int:
    return math.prod(batch_shape(counters))


def counting_generator(equation: Equation, counters: Counters) -> Entries:
    """The superoperator of the whole batch, on the stacked columns of one member after another."""
    if not counters:
        return equation.generator_entries
    size = equation.dimension**2
    unchanged = identity(member_count(counters))
    between_jumps, jumps = equation.generator_parts()
    parts = [unchanged.kron(between_jumps, size)]
    for axis, counter in enumerate(counters):
        raising = monomial(batch_shape(counters), (axis, 1))
        one_more_click = raising._replace(value=raising.value / abs(raising.value))
        seen = jumps[counter.channel].scaled(counter.efficiency)
        parts.append(one_more_click.kron(seen, size))
        jumps[counter.channel] = jumps[counter.channel].scaled(1 - counter.efficiency)
    parts += [unchanged.kron(jump, size) for jump in jumps]
    return Entries.join(parts)

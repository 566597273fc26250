"""The step of a simulated current, as a Kraus map that keeps states positive.

With the drift A, the jumps U that go unobserved during half the step h, the monitored field X, and
the current y integrated over the step,

    R → exp(Ah/2) · U · K(y) · U · exp(Ah/2) · R,    K(y) = exp(yX − hX²/2) = Σₖ Heₖ(y) Xᵏ/k!

where each operator acts from both sides, and Heₖ are Hermite's polynomials for the variance h.
Several currents take turns. Steps of this kind are explained by Rouchon, "A tutorial introduction
to quantum stochastic master equations based on the qubit/photon system", arXiv:2208.07416.

The current is drawn by rejection sampling. A Gaussian with the mean and the covariance that this
map implies proposes y, and a few proposals are rejected. So y has the density of vacuum noise times
the trace of the new state, and the ensemble's mean follows a linear map, whose error of second
order can be measured.

Kets have no U, and take many steps in one compiled call. For mixed states Python runs the same
function, so that it can call back for U. Batches have the shape (dimension, members, columns).
"""

import math
from typing import NamedTuple

import numpy as np

from .batch_kernel import (
    Pattern,
    move_member,
    multiply,
    overlap,
    propagate,
    take_adjoints,
    transfer,
)
from .batches import equally_wide
from .compiling import (
    Allocating,
    Callback,
    Compiled,
    Complex1,
    Complex2,
    Complex3,
    Complex4,
    Integer1,
    Real1,
    Real2,
    Real3,
    inlined,
    part,
)

# A current's density exceeds its Gaussian by less than this times the noise photons of its step.
# What lies beyond costs a tenth of the step's own error at most.
_CURRENT_MARGIN = 3
# At least half of the proposals are kept, so only a state that has broken down needs this many.
_MOST_PROPOSALS = 40


class Steps(NamedTuple):
    """Some steps in a row. An array that has a single row serves all of them.

    Attributes
    ----------
    durations, orders, first_number
        For each step h, and the last term of K; and the place of the first step among all.
    pattern, values
        The drift and the jump operators, and their mean elements in each step.
    fields, factors
        For each current the number of its operator, and the factor that makes X of it.
    dense, propagators
        The pattern of a full matrix, and exp(Ah/2) for each step. If there are none, a series
        gives them to this ``precision``.
    weight_pattern, weights
        The matrix W of the weighted trace, at the middle and then at the end of each step. If there
        are none, it is the identity.
    holds_matrices, identity
        Whether the states are the matrices R themselves, and not factors; and if so, the identity
        as a batch of one member.
    """

    durations: Real1
    orders: Integer1
    first_number: int
    pattern: Pattern
    values: Complex2
    fields: Integer1
    factors: Complex1
    dense: Pattern
    propagators: Complex2
    precision: float
    weight_pattern: Pattern
    weights: Complex2
    holds_matrices: bool
    identity: Complex3


class Dice(NamedTuple):
    """For each member, rows of a normal number for each current and an exponential one at the end.

    ``used`` counts the rows that each member has taken.
    """

    rows: Real3
    used: Integer1


class Log(NamedTuple):
    """What the steps add up for each member.

    For each current these are its integral y, the ``charge``, and the noise in that; and ln tr R.
    """

    charge: Real2
    noise: Real2
    log_likelihood: Real1


class Proposal(NamedTuple):
    """The Gaussian y = h · mean + √h · stretch · normal, and what was drawn from it.

    Each array has the members along its first axis.

    Attributes
    ----------
    scale
        A draw is kept with the probability of this, times the trace of its state, times the ratio
        of the density of vacuum noise at y to that of the normal numbers.
    charges, thresholds, traces
        The latest y, the least trace with which it is kept, and the trace that it gave.
    pending
        It starts with the members that have yet to keep a draw.
    scratch
        Room for one matrix like ``stretch``.
    """

    mean: Real2
    stretch: Real3
    scale: Real1
    charges: Real2
    thresholds: Real1
    traces: Real1
    pending: Integer1
    scratch: Real2

    @classmethod
    def blank(cls, members: int, currents: int) -> "Proposal":
        return cls(
            mean=np.empty((members, currents)),
            stretch=np.empty((members, currents, currents)),
            scale=np.empty(members),
            charges=np.empty((members, currents)),
            thresholds=np.empty(members),
            traces=np.empty(members),
            pending=np.empty(members, np.int64),
            scratch=np.empty((currents, currents)),
        )


@Allocating
def kraus_steps(
    steps: Steps, states: Complex3, dice: Dice, proposal: Proposal, log: Log, unobserved: Callback
) -> tuple[Complex3, int]:
    """The normalised states after the ``steps``, and how many were taken before one broke down.

    It overwrites ``states``.
    """
    size, members, _ = states.shape
    for k in range(len(steps.durations)):
        spare = np.empty((2, size, members, states.shape[2]), np.complex128)
        _half_drift(steps, k, states, spare)
        if unobserved is not None:
            states = unobserved(states)
            spare = np.empty((2, *states.shape), complex)
        middle = states
        base = steps.identity if steps.holds_matrices else middle
        bras = np.empty((1 + len(steps.fields), size, base.shape[1], base.shape[2]), np.complex128)
        _fit_proposal(steps, k, middle, base, spare, bras, proposal)

        waiting = members
        for attempt in range(_MOST_PROPOSALS):
            work = np.empty((3, size, waiting, middle.shape[2]), np.complex128)
            after = work[2]
            _measure(steps, k, middle, dice, proposal, after, work)
            if unobserved is not None:
                after = unobserved(after)
                if attempt:  # a cut of the rank may have left another number of columns
                    states, after = equally_wide(states, after)
                work = np.empty((2, *after.shape), complex)
            _half_drift(steps, k, after, work)
            if attempt == 0:
                states = after
            waiting = _judge(
                steps, k, after, bras[0] if steps.holds_matrices else work[0], proposal, states
            )
            if waiting == 0:
                break

        if waiting or not _normalise(steps, k, proposal, log, states):
            return states, k
    return states, len(steps.durations)


@Compiled
def _half_drift(steps: Steps, k: int, states: Complex3, spare: Complex4) -> None:
    for side in range(2 if steps.holds_matrices else 1):
        if side:
            take_adjoints(states)
        if len(steps.propagators):
            values = steps.propagators[min(k, len(steps.propagators) - 1)]
            multiply(steps.dense, values, 0, 1 + 0j, states, spare[0])
            transfer(spare[0], states, False)
        else:
            values = steps.values[min(k, len(steps.values) - 1)]
            no_drives = steps.values[:0]
            half = steps.durations[k] / 2
            propagate(steps.pattern, values, no_drives, half, steps.precision, states, spare)


@part
def _apply_field(steps: Steps, k: int, current: int, states: Complex3, out: Complex3) -> None:
    """X times the states, from the left."""
    values = steps.values[min(k, len(steps.values) - 1)]
    multiply(steps.pattern, values, steps.fields[current], steps.factors[current], states, out)


@part
def _weigh(steps: Steps, place: int, states: Complex3, out: Complex3) -> None:
    """The W at this ``place`` of the weights, times the states."""
    if len(steps.weights):
        values = steps.weights[min(place, len(steps.weights) - 1)]
        multiply(steps.weight_pattern, values, 0, 1 + 0j, states, out)
    else:
        transfer(states, out, False)


@Compiled
def _fit_proposal(
    steps: Steps,
    k: int,
    states: Complex3,
    base: Complex3,
    spare: Complex4,
    bras: Complex4,
    proposal: Proposal,
) -> None:
    """From the moments at the middle of the step, when half of its photons have been detected.

    Tr[W O R X†] is the overlap of O · states with the bra W X · base, where the ``base`` is the
    factor itself, or the identity for a matrix.
    """
    h = steps.durations[k]
    count = len(steps.fields)
    plain = bras[count]
    for i in range(count):
        _apply_field(steps, k, i, base, plain)
        _weigh(steps, 2 * k, plain, bras[i])
    _weigh(steps, 2 * k, base, plain)

    # At first these arrays sum the mean, the second moments and the flux, before normalising.
    mean = proposal.mean
    moments = proposal.stretch
    flux = proposal.scale
    once = spare[0]
    twice = spare[1]
    for m in range(len(flux)):
        proposal.pending[m] = m
        flux[m] = 0
    for i in range(count):
        _apply_field(steps, k, i, states, once)
        for j in range(count):
            _apply_field(steps, k, j, once, twice)
            for m in range(len(flux)):
                photons = overlap(bras[j], once, m)
                moments[m, i, j] = photons + overlap(plain, twice, m)
                earlier = mean[m, i] if j else 2 * overlap(plain, once, m)
                mean[m, i] = earlier + h * overlap(bras[j], twice, m)
                flux[m] += photons if i == j else 0.0
    for m in range(len(flux)):
        _normalise_proposal(proposal, m, h, flux[m], overlap(plain, states, m) + h / 2 * flux[m])


@part
def _normalise_proposal(proposal: Proposal, m: int, h: float, flux: float, total: float) -> None:
    """For the member m, whose whole step has the probability ``total``.

    The currents have the mean μᵢ = ⟨Xᵢ + Xᵢ†⟩ and, over that of vacuum, the covariance
    Eᵢⱼ = 2 Re(⟨Xⱼ†Xᵢ⟩ + ⟨XⱼXᵢ⟩) − μᵢμⱼ. So stretch = 1 + hE/2. The true density departs from that
    Gaussian by about h · noise, with noise = Σ |Eᵢⱼ| + |2 flux − |μ|²/2|. The last term counts the
    photons that the mean field does not explain. Their ratio stays below ``bound``.
    """
    mean = proposal.mean[m]
    stretch = proposal.stretch[m]
    incoherent = 2 * flux / total
    for i in range(len(mean)):
        mean[i] /= total
        incoherent -= mean[i] * mean[i] / 2
    noise = abs(incoherent)
    for i in range(len(mean)):
        for j in range(i + 1):
            # The covariance of the currents above that of vacuum.
            excess = (stretch[i, j] + stretch[j, i]) / total - mean[i] * mean[j]
            noise += abs(excess) if i == j else 2 * abs(excess)
            entry = (1.0 if i == j else 0.0) + h / 2 * excess
            stretch[i, j] = stretch[j, i] = proposal.scratch[i, j] = proposal.scratch[j, i] = entry
    bound = 1 + min(_CURRENT_MARGIN * h * noise, 1.0)
    proposal.scale[m] = abs(_determinant(proposal.scratch)) / (total * bound)


@part
def _draw(proposal: Proposal, m: int, h: float, dice: Dice) -> None:
    """A new y for the member m, and the least trace with which it is kept.

    With normal numbers z and a uniform number u that is u exp(y²/2h − z²/2)/scale.
    """
    # Only a state that has broken down can use its rows up.
    row = dice.rows[m, min(dice.used[m], dice.rows.shape[1] - 1)]
    dice.used[m] += 1
    exponent = row[len(row) - 1]
    count = proposal.mean.shape[1]
    for i in range(count):
        units = math.sqrt(h) * proposal.mean[m, i]
        for j in range(count):
            units += proposal.stretch[m, i, j] * row[j]
        proposal.charges[m, i] = math.sqrt(h) * units
        exponent += (row[i] - units) * (row[i] + units) / 2
    proposal.thresholds[m] = math.exp(-exponent) / proposal.scale[m]


@Compiled
def _measure(
    steps: Steps,
    k: int,
    states: Complex3,
    dice: Dice,
    proposal: Proposal,
    out: Complex3,
    spare: Complex4,
) -> None:
    """Draws y for the pending members, and writes their states after K(y) to ``out``."""
    h = steps.durations[k]
    count = len(steps.fields)
    waiting = out.shape[1]
    for place in range(waiting):
        _draw(proposal, proposal.pending[place], h, dice)
        move_member(states, proposal.pending[place], 1.0, out, place, False)
    for turn in range(count):
        # Taking turns cancels the first error of fields that do not commute.
        current = count - 1 - turn if (steps.first_number + k) % 2 else turn
        for side in range(2 if steps.holds_matrices else 1):
            if side:
                take_adjoints(out)
            for n in range(1, 1 + steps.orders[k]):
                power = spare[n % 2]
                _apply_field(steps, k, current, out if n == 1 else spare[1 - n % 2], power)
                for place in range(waiting):
                    y = proposal.charges[proposal.pending[place], current]
                    move_member(power, place, _hermite(n, y, h), out, place, True)


@inlined
def _hermite(n: int, y: float, h: float) -> float:
    """Heₙ(y)/n! for the variance h."""
    lower = 1.0
    value = y
    for degree in range(2, n + 1):
        lower, value = value, (y * value - h * lower) / degree
    return value


@Compiled
def _judge(
    steps: Steps, k: int, after: Complex3, bra: Complex3, proposal: Proposal, states: Complex3
) -> int:
    """Puts the pending members into ``states``, and returns how many of them are rejected.

    ``bra`` is room for W times their base.
    """
    _weigh(steps, 2 * k + 1, steps.identity if steps.holds_matrices else after, bra)
    rejected = 0
    for place in range(after.shape[1]):
        m = proposal.pending[place]
        trace = proposal.traces[m] = overlap(bra, after, place)
        move_member(after, place, 1.0, states, m, False)
        # A state that has broken down is kept, and reported.
        if 0 < trace < proposal.thresholds[m]:
            proposal.pending[rejected] = m
            rejected += 1
    return rejected


@Compiled
def _normalise(steps: Steps, k: int, proposal: Proposal, log: Log, states: Complex3) -> bool:
    """It also adds the step to the ``log``. False if some member has no trace left."""
    for m in range(len(proposal.traces)):
        trace = proposal.traces[m]
        if not 0 < trace < math.inf:
            return False
        log.log_likelihood[m] += math.log(trace)
        move_member(
            states, m, 1 / (trace if steps.holds_matrices else math.sqrt(trace)), states, m, False
        )
        for i in range(len(log.charge)):
            log.charge[i, m] += proposal.charges[m, i]
            log.noise[i, m] += proposal.charges[m, i] - steps.durations[k] * proposal.mean[m, i]
    return True


@part
def _determinant(matrix: Real2) -> float:
    """By Gauss's elimination, which overwrites it. It is near the identity, and needs no pivots."""
    determinant = 1.0
    for i in range(len(matrix)):
        determinant *= matrix[i, i]
        for j in range(i + 1, len(matrix)):
            ratio = matrix[j, i] / matrix[i, i]
            for column in range(i, len(matrix)):
                matrix[j, column] -= ratio * matrix[i, column]
    return determinant

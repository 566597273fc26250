"""The covariance of an output mode v, by quantum regression in one pass beside the state R.

The quadratures of B = ∫ v* b dt are x = B + B† and p = −i(B − B†). For each, with its phase factor
u = 1 or −i, the output X acts on a matrix as

    K R = u δX R + R (u δX)†,    δX = v* (X − m)

Five further Hermitian matrices then evolve beside R, from zero:

    dYₐ/dt = G Yₐ + Kₐ R,    dZₐᵦ/dt = Kₐ Yᵦ + Kᵦ Yₐ    for a, b = x, p

The trace of Yₐ is the mean of a, and that of Zₐᵦ the normally ordered mean of a b, both for the
field less m(t). Any number m gives the same covariance. It is zero unless the light is bright; then
it is about the mean field, so that nothing large is left to cancel.

White noise in the output adds u v* [K, R] and its adjoint to the first equation, with the K of
``model/noise.py``. It also adds twice its photons to each variance.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._numerics.batches import left
from .._numerics.entries import Entries, identity
from .._numerics.generator_kernel import IDENTITY
from .._numerics.polynomials import PiecewisePolynomial
from ..light.packet import Packet
from ..model.coupling import Coupling
from ..model.equation import Equation
from ..model.generator import Generator
from ..model.model import Model
from ..model.program import Term, member_weights
from ..solvers.evolution import Evolution
from ..solvers.problem import Problem
from .regression import panels

_R, _YX, _YP, _ZXX, _ZPP, _ZXP = range(6)
# Which member δX feeds from which, and with what factor.
_FEEDING = [
    (_YX, _R, 1),
    (_YP, _R, -1j),
    (_ZXX, _YX, 2),
    (_ZPP, _YP, -2j),
    (_ZXP, _YP, 1),
    (_ZXP, _YX, -1j),
]
# A mean whose square exceeds the variances this many times would cost them a digit.
_LARGE_MEAN = 3
# The fit of the mean field leaves about this much of the mean.
_LEFT_OF_MEAN = 1e-3


class Moments(NamedTuple):
    """The ``mean`` of x and p, and their symmetrised ``covariance``, which is 1 for vacuum."""

    mean: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True)
class CovarianceTerms(Coupling):
    """The equations above, for the ``mode`` v in a ``channel``. ``offset`` is m(t), if any.

    ``back_action`` is K on the system.
    """

    mode: Packet
    channel: int
    system_size: int
    back_action: Entries | None = None
    offset: PiecewisePolynomial | None = None

    members = 6
    traced = 3

    @property
    def key(self) -> Hashable:
        return CovarianceTerms, self.channel, self.offset is None

    def extended(self, master: Generator, first_coefficient: int) -> Generator:
        operators = master.operators.operators
        one = identity(master.dimension)
        field = operators[1 + self.channel]
        if self.offset is not None:
            field = Entries.join([field, one.scaled(-1).times(first_coefficient + 1)])
        conjugate_mode = one.times(first_coefficient)
        on_left = conjugate_mode.dag_times(field)
        weights = member_weights(*_FEEDING)
        new = len(operators)
        terms = [Term(new, IDENTITY, weights), Term(IDENTITY, new, weights.conj())]
        if self.back_action is None:
            generator = master.with_operator(on_left)
        else:
            K = self.back_action.widened(master.dimension // self.system_size)
            kick = conjugate_mode.dag_times(K)
            generator = master.with_operator(Entries.join([on_left, kick]))
            generator = generator.with_operator(kick.dag())
            minus = weights.scaled(-1)
            terms += [Term(IDENTITY, new + 1, minus), Term(new + 1, IDENTITY, minus.conj())]
        return generator.for_each_of(self.members, evolving=3) + terms

    def coefficients(self, t: float) -> list[complex]:
        values = [self.mode.sample(t)[0]]
        return values if self.offset is None else [*values, self.offset.at(t)[0]]

    def is_constant_on(self, start: float, end: float) -> bool:
        return self.offset is None and self.mode.is_constant_on(start, end)


class ModeCovariance:
    """Gives the covariance of a ``mode`` in each run of one problem."""

    def __init__(self, problem: Problem, mode: Packet, channel: int) -> None:
        self._problem = problem
        self._start, self._end = np.clip(mode.support, *problem.window).tolist()
        system = problem.system
        K = None if system.noise is None else system.noise.back_action(system.L, channel)
        # The offset that one run finds serves the later ones, unless it leaves a large mean too.
        self._terms = CovarianceTerms(mode, channel, system.size, K)
        inside = mode.remaining(self._start) - mode.remaining(self._end)
        self._white = 1 + 2 * system.noise_in(channel) * inside

    def __call__(self, model: Model) -> np.ndarray:
        """Of shape (2, 2), for x and p."""
        mean, covariance = self._moments(model)
        if mean @ mean > _LARGE_MEAN * abs(covariance.trace()):
            self._terms = replace(self._terms, offset=self._mean_field(model, mean))
            return self._moments(model).covariance
        return covariance

    def _moments(self, model: Model) -> Moments:
        evolution = self._started(model)
        evolution.couple(self._terms)
        # The offset jumps a little from one of its panels to the next, so the steps end there.
        offset = self._terms.offset
        for edge in [self._end] if offset is None else offset.edges[1:]:
            evolution.advance(edge)
        traces = evolution.equation.trace(evolution.states).real
        traces = traces / traces[_R]
        mean = traces[[_YX, _YP]]
        normally_ordered = traces[[[_ZXX, _ZXP], [_ZXP, _ZPP]],]
        return Moments(mean, self._white * np.eye(2) + normally_ordered - np.outer(mean, mean))

    def _mean_field(self, model: Model, mean: np.ndarray) -> PiecewisePolynomial:
        """tr[X R] while the mode lasts, so finely that little is left of this ``mean``."""

        def mean_field(equation: Equation, t: float, states: np.ndarray) -> np.ndarray:
            output = equation.operators(t).outputs[self._terms.channel]
            # Rounding lets the trace drift, and bright light multiplies that by its amplitude.
            return equation.trace(left(output, states)) / equation.trace(states)

        evolution = self._started(model)
        evolution.ask(everywhere=True)
        steps = evolution.steps(self._end)
        fit = min(model.resolution.target, _LEFT_OF_MEAN / float(np.linalg.norm(mean)))
        _, ends, series = zip(
            *(x for step in steps for x in panels(step, mean_field, fit)), strict=True
        )
        return PiecewisePolynomial.of_series([self._start, *ends], np.array(series))

    def _started(self, model: Model) -> Evolution:
        evolution = Evolution(model, self._problem.rho0[None])
        evolution.advance(self._start)
        return evolution

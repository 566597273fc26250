"""The moments of output modes v, by quantum regression in one pass beside the state R.

The quadratures of B = ∫ v* b dt are x = B + B† and p = −i(B − B†). For each, with its phase factor
u = 1 or −i, the output X of its channel acts on a matrix as

    Q R = u δX R + R (u δX)†,    δX = v* (X − m)

Further Hermitian matrices then evolve beside R, from zero, for all quadratures a and b:

    dYₐ/dt = G Yₐ + Qₐ R,    dZₐᵦ/dt = Qₐ Yᵦ + Qᵦ Yₐ

The trace of Yₐ is the mean of a, and that of Zₐᵦ the normally ordered mean of a b, both for the
field less m(t). Any number m gives the same covariance. It is zero unless the light is bright; then
it is about the mean field, so that nothing large is left to cancel.

White noise in the output adds u v* [K, R] and its adjoint to the first equation, with the K of
``model/noise.py``. It also adds its own photons to the modes.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from .._numerics.batches import left
from .._numerics.entries import Entries, identity
from .._numerics.generator_kernel import IDENTITY
from .._numerics.polynomials import PiecewisePolynomial, gauss_points
from ..light import expansion
from ..light.gaussian import excess_of
from ..model.coupling import Coupling
from ..model.equation import Equation
from ..model.generator import Generator
from ..model.model import Model
from ..model.program import Term, member_weights
from ..solvers.evolution import Evolution
from ..solvers.problem import Problem
from .moments import ModeList
from .regression import panels

# A mean whose square exceeds the variances this many times would cost them a digit.
_LARGE_MEAN = 3
# The fit of the mean field leaves about this much of the mean.
_LEFT_OF_MEAN = 1e-3


@dataclass(frozen=True)
class CovarianceTerms(Coupling):
    """The equations above. The members are R, each Y, and Z for each of the :attr:`pairs`.

    For each of the ``modes``, ``back_actions`` holds the K of its channel on the system, if there
    is noise, and ``offset`` has a column with its m(t), if any.
    """

    modes: ModeList
    system_size: int
    back_actions: Sequence[Entries] = ()
    offset: PiecewisePolynomial | None = None

    @property
    def quadratures(self) -> int:
        return 2 * len(self.modes.packets)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations_with_replacement(range(self.quadratures), 2))

    @property
    def members(self) -> int:
        return 1 + self.quadratures + self.traced

    @property
    def traced(self) -> int:  # type: ignore[override]
        return self.quadratures * (self.quadratures + 1) // 2

    @property
    def key(self) -> Hashable:
        return CovarianceTerms, self.modes.channels, self.offset is None

    def extended(self, master: Generator, first_coefficient: int) -> Generator:
        count = len(self.modes.packets)
        one = identity(master.dimension)
        generator = master
        terms = []
        for k, channel in enumerate(self.modes.channels):
            field = master.operators.operators[1 + channel]
            if self.offset is not None:
                field = Entries.join([field, one.scaled(-1).times(first_coefficient + count + k)])
            conjugate_mode = one.times(first_coefficient + k)
            on_left = conjugate_mode.dag_times(field)
            weights = member_weights(*self._feeding(k, 1), *self._feeding(count + k, -1j)).merged()
            new = len(generator.operators.operators)
            terms += [Term(new, IDENTITY, weights), Term(IDENTITY, new, weights.conj())]
            if not self.back_actions:
                generator = generator.with_operator(on_left)
                continue
            K = self.back_actions[k].widened(master.dimension // self.system_size)
            kick = conjugate_mode.dag_times(K)
            generator = generator.with_operator(Entries.join([on_left, kick]))
            generator = generator.with_operator(kick.dag())
            minus = weights.scaled(-1)
            terms += [Term(IDENTITY, new + 1, minus), Term(new + 1, IDENTITY, minus.conj())]
        return generator.for_each_of(self.members, evolving=1 + self.quadratures) + terms

    def _feeding(self, quadrature: int, u: complex) -> list[tuple[int, int, complex]]:
        """Which member the Q of one ``quadrature`` feeds from which, and with what factor."""
        fed = [(1 + quadrature, 0, u)]
        for Z, pair in enumerate(self.pairs, 1 + self.quadratures):
            fed += [(Z, 1 + other, u) for own, other in (pair, pair[::-1]) if own == quadrature]
        return fed

    def coefficients(self, t: float) -> list[complex]:
        values = [packet.sample(t)[0] for packet in self.modes.packets]
        return values if self.offset is None else [*values, *self.offset.at(t)]

    def is_constant_on(self, start: float, end: float) -> bool:
        packets = self.modes.packets
        return self.offset is None and all(x.is_constant_on(start, end) for x in packets)


class ModeCovariance:
    """Gives the moments of some ``modes`` in each run of one problem."""

    def __init__(self, problem: Problem, modes: ModeList) -> None:
        self._problem = problem
        self._modes = modes
        starts, ends = zip(*(packet.support for packet in modes.packets), strict=True)
        self._start, self._end = np.clip([min(starts), max(ends)], *problem.window).tolist()
        system = problem.system
        noise = system.noise
        kicks = [] if noise is None else [noise.back_action(system.L, k) for k in modes.channels]
        # The offset that one run finds serves the later ones, unless it leaves a large mean too.
        self._terms = CovarianceTerms(modes, system.size, kicks)
        self._white: np.ndarray | float = 0.0
        if noise is not None:
            overlaps = self.projections(expansion.expanded(modes.packets))
            N = (noise.in_outputs[np.ix_(modes.channels, modes.channels)] * overlaps).T
            self._white = excess_of(N, 0 * N)

    def __call__(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the covariance less that of vacuum."""
        mean, excess = self._moments(model)
        if mean @ mean > _LARGE_MEAN * abs(len(mean) + excess.trace()):
            self._terms = replace(self._terms, offset=self._mean_field(model, mean))
            mean, excess = self._moments(model)
        return mean, excess

    def taken_out(self) -> np.ndarray:
        """The part of each ⟨B⟩ that the last run's mean lacks, since it lies in the offset."""
        offset = self._terms.offset
        count = len(self._modes.packets)
        return np.zeros(count, complex) if offset is None else self.projections(offset).diagonal()

    def projections(self, fields: PiecewisePolynomial) -> np.ndarray:
        """∫ v* f dt during the run, with a row for each mode v and a column for each field f."""
        modes = expansion.expanded(self._modes.packets)
        first = max(self._start, fields.edges[0])
        last = max(min(self._end, fields.edges[-1]), first)
        edges = np.unique(np.clip([*modes.edges, *fields.edges], first, last))
        nodes, weights = gauss_points(edges[:-1], edges[1:], expansion.EXPANSION_ORDER)
        return np.einsum("pn,pnj,pnk->jk", weights, modes(nodes).conj(), fields(nodes))

    def _moments(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        evolution = self._started(model)
        evolution.couple(self._terms)
        # The offset jumps a little from one of its panels to the next, so the steps end there.
        offset = self._terms.offset
        for edge in [self._end] if offset is None else offset.edges[1:]:
            evolution.advance(edge)
        traces = evolution.equation.trace(evolution.states).real
        count = self._terms.quadratures
        _, mean, pairs = np.split(traces / traces[0], [1, 1 + count])
        normally_ordered = np.zeros((count, count))
        rows, columns = np.transpose(self._terms.pairs)
        normally_ordered[rows, columns] = normally_ordered[columns, rows] = pairs
        return mean, self._white + normally_ordered - np.outer(mean, mean)

    def _mean_field(self, model: Model, mean: np.ndarray) -> PiecewisePolynomial:
        """tr[X R] while the modes last, so finely that little is left of this ``mean``."""

        def mean_field(equation: Equation, t: float, states: np.ndarray) -> np.ndarray:
            outputs = equation.operators(t).outputs
            fields = [equation.trace(left(outputs[k], states))[0] for k in self._modes.channels]
            # Rounding lets the trace drift, and bright light multiplies that by its amplitude.
            return np.array(fields) / equation.trace(states)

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

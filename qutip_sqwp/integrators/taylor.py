"""Taylor's series of exp(G Δt) for a constant, sparse generator."""

import math
from collections.abc import Iterator

import numpy as np

from .. import defaults
from .._algebra import multiply, norm
from ..model.counters import member_count
from ..model.model import Segment
from ..resolution import Resolution
from . import costs
from .integrator import Demand, Integrator
from .stacked import Stacked
from .stiffness import impassable, should_hand_over


class Taylor(Integrator):
    """Each term is one product. The last terms set the step afterwards, so none is repeated."""

    name = "taylor"

    @staticmethod
    def serves(segment: Segment, resolution: Resolution, demand: Demand) -> bool:
        equation, stop = segment.equation, min(segment.end, demand.end)
        # A panel of a spectrum's tail cannot follow a step of this order.
        if not segment.is_constant or demand.coupling or demand.everywhere:
            return False
        if resolution.method or not equation.system.keeps_hermitian:
            return resolution.method == Taylor.name and equation.system.keeps_hermitian
        angle = costs.fastest_rate(equation, (segment.start + stop) / 2) * (stop - segment.start)
        members = member_count(demand.counters)
        explicit = (1 + angle / 6) * costs.explicit_step(equation, members)
        return (1.5 + angle / 12) * costs.taylor_step(equation, members) < explicit

    def steps(self) -> Iterator[None]:
        demand, resolution, stop = self.demand, self.resolution, self.end
        self._stacked = stacked = Stacked(self.equation, self.states, demand.counters)
        weights = stacked.table.weights(self.equation.coefficients((self.start + stop) / 2))
        self._rate = norm(stacked.table.sparse(weights)[0]) or 1 / (stop - self.start)
        generator, y = stacked.table.sparse(weights / self._rate)[0], stacked.first
        # Each run has a series of its own length.
        self._orders = orders = np.arange(defaults.TAYLOR_TERMS + 5 * len(resolution.targets))
        self._divisors = np.cumprod(np.maximum(orders, 1), dtype=float)
        self._terms = terms = np.empty((len(orders), *y.shape), complex)
        self.end, cost = self.start, costs.taylor_step(self.equation)
        while (t := self.end) < stop:
            terms[0], (atol, rtol) = y, self.tolerances(y.size)
            for k in orders[1:].tolist():
                terms[k] = multiply(generator, terms[k - 1])
            flat = terms.reshape(len(terms), -1).view(float)
            scale = (atol * resolution.floor + rtol * np.abs(flat[0])) * math.sqrt(flat.shape[1])
            # What is left out, or else what rounding leaves of a term, in units of the tolerance.
            errors = np.sqrt(np.einsum("kn,kn->k", flat, flat)) * 1e-15 / max(scale.max(), atol)
            errors[-2:] = np.linalg.norm(flat[-2:] / scale, axis=1)
            angles = (self._divisors[1:] / np.maximum(errors[1:], 1e-100)) ** (1 / orders[1:])
            h = min(min(angles.min(), 1e3) / self._rate, resolution.max_step)
            self.start, self.end = t, min(t + max(h, 64 * math.ulp(t)), stop)
            if not np.isfinite(y := self._values(self.end)).all():
                raise impassable(t)
            demand.steps.append((t, math.inf))
            demand.spent += ((self.end - t) / h) ** 8
            yield
            if should_hand_over(self, stop, cost):
                break

    def at(self, t: float) -> np.ndarray:
        return self._stacked.states(self._values(t))

    def _values(self, t: float) -> np.ndarray:
        angle = (min(max(t, self.start), self.end) - self.start) * self._rate
        flat = self._terms.reshape(len(self._terms), -1).view(float)
        return (
            (angle**self._orders / self._divisors)
            .dot(flat)
            .view(complex)
            .reshape(self._terms.shape[1:])
        )

"""Taylor's series, R(t + h) = Σₖ (hG)ᵏ R(t)/k!, for a constant generator G.

Each term is one application of G, and one call of the kernel makes them all. They have the shape
(terms, stored numbers), and the last ones then set the step h. So no step
is ever rejected, and the series is its own interpolation. Al-Mohy and Higham treat this use of the
series in "Computing the action of the matrix exponential", SIAM J. Sci. Comput. 33, 488 (2011).
"""

import math
from collections.abc import Iterator

import numpy as np

from .._numerics.vectors import aligned_zeros
from ..model.model import Segment
from ..model.timeline import Timeline
from ..resolution import Resolution
from . import costs
from .integrator import Integrator, impassable
from .kernels import MatrixKernel
from .request import Request

# A state that hardly changes still takes steps of at most this angle, or its terms would overflow.
_LARGEST_ANGLE = 1e3


class Taylor(Integrator):
    name = "taylor"

    @staticmethod
    def can_take(segment: Segment, resolution: Resolution, request: Request) -> bool:
        # A panel of a spectrum's tail cannot follow a step of this order.
        return segment.is_constant and not request.everywhere

    def step_cost(self) -> float:
        return self._cost

    def steps(self) -> Iterator[None]:
        stop = self.end
        middle = (self.start + stop) / 2
        timeline = Timeline(self.segment, middle, middle)
        kernel = MatrixKernel(self.segment, timeline, self.states, self.request.is_one_state)
        self._kernel = kernel
        y = kernel.pack(self.states)
        self._cost = costs.taylor_step(self.equation, 1, kernel.width)
        # Each run has a series of its own length, so that no two share an error.
        self._orders = np.arange(costs.TAYLOR_TERMS + 5 * len(self.resolution.targets))
        self._factorials = np.cumprod(np.maximum(self._orders, 1), dtype=float)
        self._terms = terms = aligned_zeros(len(self._orders) * len(y), float).reshape(-1, len(y))
        # The generator acts in units of its fastest rate, so that its powers cannot overflow.
        self._rate = costs.fastest_rate(self.equation, middle) or 1 / (stop - self.start)
        from_the_last = np.eye(len(terms) - 1, len(terms)) / self._rate

        self.end = self.start
        while self.end < stop and not self.should_stop:
            t = self.end
            terms[0] = y
            kernel.stages([0.0] * len(from_the_last), from_the_last, terms, terms[1:])
            size = min(self._longest_angle() / self._rate, self.resolution.max_step)
            self.start = t
            self.end = min(t + max(size, 64 * math.ulp(t)), stop)
            y = self._summed_at(self.end)
            if not np.isfinite(y).all():
                raise impassable(t)
            self.controller.history.append((t, math.inf))
            # A step that was cut short has used up only a small part of its allowance.
            self.controller.summed_error += ((self.end - t) / size) ** 8
            yield

    def at(self, t: float) -> np.ndarray:
        return self._kernel.unpack(self._summed_at(t))

    def system_states(self, times: np.ndarray) -> np.ndarray:
        return np.array([self._kernel.system_states(self._summed_at(t)) for t in times.tolist()])

    def _longest_angle(self) -> float:
        """The most that h times the fastest rate may be, for the present terms."""
        terms = self._terms
        atol, rtol = self.tolerances(self.states.size)
        scale = atol * self.resolution.floor + rtol * np.abs(terms[0])
        scale *= math.sqrt(self._kernel.count(terms[0]))
        # In units of the tolerance: the rounding of each term, and the last two terms themselves.
        errors = np.sqrt(np.einsum("kn,kn->k", terms, terms)) * 1e-15 / max(scale.max(), atol)
        errors[-2:] = np.linalg.norm(terms[-2:] / scale, axis=1)
        angles = (self._factorials[1:] / np.maximum(errors[1:], 1e-100)) ** (1 / self._orders[1:])
        return min(float(angles.min()), _LARGEST_ANGLE)

    def _summed_at(self, t: float) -> np.ndarray:
        angle = (min(max(t, self.start), self.end) - self.start) * self._rate
        return (angle**self._orders / self._factorials).dot(self._terms)

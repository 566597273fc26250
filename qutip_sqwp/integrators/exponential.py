"""exp(G Δt) of a small constant equation, so that a long wait costs no more than a short one."""

import math
from collections.abc import Iterator

import numpy as np

from .. import defaults
from .._algebra import exponential, norm
from ..model.counters import member_count
from ..model.model import Segment
from ..resolution import Resolution
from . import costs
from .integrator import Demand, Integrator
from .stacked import Stacked


class Exponential(Integrator):
    name = "exponential"

    @staticmethod
    def serves(segment: Segment, resolution: Resolution, demand: Demand) -> bool:
        equation, stop = segment.equation, min(segment.end, demand.end)
        if (
            not segment.is_constant
            or demand.everywhere
            or demand.coupling
            or resolution.method == "taylor"
        ):
            return False
        coupled = member_count(demand.counters)
        entries = coupled * equation.dimension**2
        is_affordable = entries <= (4 * defaults.SMALL_SYSTEM) ** 2
        is_small = entries <= defaults.SMALL_SYSTEM**2
        if resolution.method == Exponential.name:
            return is_affordable
        if resolution.method or is_small or not is_affordable:
            return is_small
        # Each different wait needs a propagator of its own.
        times = np.unique([segment.start, stop, *demand.wanted.clip(segment.start, stop)])
        waits = np.diff(times)
        count = 1 + np.count_nonzero(np.abs(np.diff(waits)) > 1e-9 * waits[1:])
        angle = costs.fastest_rate(equation, (segment.start + stop) / 2) * (stop - segment.start)
        step_cost = min(
            costs.taylor_step(equation, coupled), 2 * costs.explicit_step(equation, coupled)
        )
        explicit = (3 + angle / 12) * step_cost
        implicit = defaults.IMPLICIT_STEPS * costs.implicit_step(
            equation, equation.dimension**2, coupled, True
        )
        return bool(count * costs.exponential_step(entries, angle) < min(explicit, implicit))

    def steps(self) -> Iterator[None]:
        self._stacked = stacked = Stacked(self.equation, self.states, self.demand.counters)
        coefficients = self.equation.coefficients((self.start + self.end) / 2)
        self._generator = stacked.table.dense(stacked.table.weights([coefficients]))[0, 0]
        self._columns = stacked.first
        entries = len(stacked.kept)
        self._mirror = None
        if entries > defaults.SMALL_SYSTEM**2 and self.equation.system.keeps_hermitian:
            # On the sum of a Hermitian matrix's real and imaginary parts the generator is real.
            self._mirror = mirror = stacked.mirror()
            self._generator = self._generator.real + self._generator.imag[:, mirror]
            self._columns = (0.5 - 0.5j) * self._columns + (0.5 + 0.5j) * self._columns[mirror]
            # Below, `view` lets it act on the real and imaginary parts as two real columns.
        self._first_columns = self._columns
        self._elapsed, self._latest = 0.0, (0.0, np.eye(entries))
        # Even times share one propagator, and one term of the series makes up for their rounding.
        self._norm = norm(self._generator) or 1e-300
        self._blur = 1e-3 * self.resolution.target**0.5 / self._norm
        yield

    def at(self, t: float) -> np.ndarray:
        return self._states(self._advanced(t))

    def system_states(self, times: np.ndarray) -> np.ndarray:
        states = self._states(np.hstack([self._advanced(t) for t in times.tolist()]))
        reduced = self.equation.system_states(states)
        return reduced.reshape(len(times), -1, *reduced.shape[1:])

    def sampled_system_states(self) -> np.ndarray:
        """At times that double, and halfway between: what is brief comes at the step's start."""
        duration = self.end - self.start
        halvings = max(math.frexp(self._norm * duration)[1], 3)
        propagator = exponential(self._generator * (duration / 2**halvings))
        first = np.ascontiguousarray(self._first_columns).view(self._generator.dtype)
        samples = []
        for _ in range(halvings - 1):
            columns = first
            for _ in range(3):
                columns = propagator @ columns
                samples.append(columns.view(complex))
            propagator = propagator @ propagator
        samples.append(self._advanced(self.end))
        return self.equation.system_states(self._states(np.hstack(samples)))

    def _states(self, columns: np.ndarray) -> np.ndarray:
        if self._mirror is not None:
            columns = (0.5 + 0.5j) * columns + (0.5 - 0.5j) * columns[self._mirror]
        return self._stacked.states(columns)

    def _advanced(self, t: float) -> np.ndarray:
        wait = min(t, self.end) - self.start - self._elapsed
        if wait <= 0:
            return self._columns
        if abs(wait - self._latest[0]) > min(self._blur, 1e-9 * wait):
            # Each run cuts the wait in another way, so that no two share a rounding error.
            parts = 2 * len(self.resolution.targets) - 1
            # Each click takes a term of a series, and the rarest must keep their digits.
            parts *= member_count(self.demand.counters)
            part = exponential(self._generator * (wait / parts))
            self._latest = wait, np.linalg.matrix_power(part, parts)
        columns = self._latest[1] @ np.ascontiguousarray(self._columns).view(self._generator.dtype)
        if abs(rest := wait - self._latest[0]) * self._norm > 1e-7 * self.resolution.target:
            columns += rest * (self._generator @ columns)
        self._elapsed, self._columns = min(t, self.end) - self.start, columns.view(complex)
        return self._columns

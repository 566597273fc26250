"""States that are conditioned on the clicks of detectors, without sampling.

Counters follow the clicks at unknown times. A click at a given time is R → η X R X† + d R, for
the rate d of dark counts.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._numerics.batches import sandwich
from ..integrators.integrator import Integrator
from ..model.counters import CountedChannel, Counters
from ..model.model import Model
from ..resolution import STATE_COPIES, Resolution
from ..solvers.evolution import Evolution
from ..solvers.problem import Problem


@dataclass(frozen=True)
class Heralds:
    """For each watched channel, the ``efficiencies``, ``dark_rates`` and ``counts`` at any times.

    ``clicks`` holds the time and the channel of each of the others, in order.
    """

    efficiencies: dict[int, float]
    dark_rates: dict[int, float]
    counts: dict[int, int]
    clicks: list[tuple[float, int]]

    @classmethod
    def read(
        cls, problem: Problem, heralds: object, efficiency: ArrayLike, dark_rate: ArrayLike
    ) -> "Heralds":
        if heralds is not None and not isinstance(heralds, Mapping):
            raise _checks.wrong_type("heralds", "a dict from channels to clicks", heralds)
        shares = _checks.per_channel("efficiency", efficiency, problem.system.channels, 0, 1)
        if not heralds and min(shares) < 1:
            found = "there are none; for a loss of the mode, put a beam splitter in `S`"
            raise ValueError(_checks.must("efficiency", "be that of the `heralds`", found))
        rates = _checks.per_channel("dark_rate", dark_rate, problem.system.channels, 0)
        if not heralds and any(rates):
            raise ValueError(
                _checks.must("dark_rate", "be that of the `heralds`", "there are none")
            )
        counts = {}
        clicks = []
        for key, given in (heralds or {}).items():
            channel = problem.channel("heralds.keys()", key)
            if shares[channel]:
                problem.require_finite_flux(channel, "clicks to count")
            is_timed = _checks.is_list(given)
            if isinstance(given, float | np.floating | bool):
                found = f"it has {given}; give an exact count, or times in a list"
                raise TypeError(_checks.must("heralds", "give an integer or a list", found))
            counts[channel] = 0 if is_timed else _checks.integer("heralds", given)
            for t in _checks.array("heralds", given).ravel().tolist() if is_timed else ():
                if not problem.start <= t <= problem.end:
                    raise ValueError(
                        _checks.must("heralds", "have click times within `tlist`", f"it has {t:g}")
                    )
                clicks.append((t, channel))
        efficiencies = {channel: shares[channel] for channel in counts}
        dark_rates = {channel: rates[channel] for channel in counts}
        return cls(efficiencies, dark_rates, counts, sorted(clicks))

    @property
    def total(self) -> int:
        """The number of all the clicks."""
        return sum(self.counts.values()) + len(self.clicks)

    @property
    def counters(self) -> Counters:
        counted = (
            CountedChannel(channel, self.efficiencies[channel], up_to, self.dark_rates[channel])
            for channel, up_to in self.counts.items()
        )
        return Counters(tuple(counted))

    def resolution(self, problem: Problem, name: str, spare: int = 0) -> Resolution:
        members = self.counters.members
        memory = 16 * STATE_COPIES * members * problem.system.size**2
        problem.admit(memory, f"{members} numbers of clicks", f"Lower `{name}`")
        return Resolution(copies=members, spare=spare)


class Conditioned:
    """An evolution from ``rho``. After ``steps``, its last member goes with the ``heralds``.

    The states leave out the factor ``weight``, and ``natural`` is the size that it would have if
    each click came from one excitation.
    """

    def __init__(self, problem: Problem, model: Model, rho: np.ndarray, heralds: Heralds) -> None:
        self._problem = problem
        self._heralds = heralds
        self.weight = 1.0
        self.natural = 1.0
        self.evolution = Evolution(model, rho[None])
        if heralds.counts:
            self.evolution.couple(heralds.counters)

    def steps(self, until: float) -> Iterator[Integrator]:
        evolution = self.evolution
        problem = self._problem
        for t, channel in self._heralds.clicks:
            yield from evolution.steps(t)
            equation = evolution.equation
            emitted = sandwich(equation.operators(t).outputs[channel], evolution.states)
            states = self._heralds.efficiencies[channel] * emitted
            states += self._heralds.dark_rates[channel] * evolution.states
            size = float(np.abs(equation.trace(states)).sum())
            evolution.states = states / (size or 1)
            # In units of the rate, so that many clicks overflow in no unit of time.
            rate = problem.rates[channel] or problem.rate
            self.weight *= size / rate
            self.natural *= rate
        yield from evolution.steps(until)

"""The arguments that every solver takes, checked before any long work."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qutip import Qobj

from .. import _checks, defaults
from .._algebra import Entries
from .._progress import Progress
from ..errors import SizeLimitError
from ..light.ladder import FORMS
from ..light.pulse import checked_pulses, warn_of_lost_light
from ..model.equation import Equation
from ..model.operator import Operator
from ..model.reach import reachable
from ..model.steady import steady_state
from ..model.system import System
from ..resolution import Resolution
from ..sources.merging import arranged
from .options import checked_options, integrator_keys


class Problem:
    """A system, its light, and how well to solve. ``known`` holds the default options.

    :meth:`starting` adds the state ``rho0`` at the time ``start``, the output ``times``, and the
    ``end`` up to which the system is resolved. If it ``is_settled``, each model finds its own first
    state, and ``rho0`` gives only the size.
    """

    rho0: np.ndarray
    times: np.ndarray
    start: float
    end: float
    progress: Progress
    is_settled = False

    def __init__(
        self,
        H: Any,
        c_ops: Any,
        L: Any,
        pulse: Any,
        S: Any,
        form: str,
        n_max: Any,
        tol: float,
        args: Any,
        options: Any,
        known: Mapping[str, Any],
        tlist: np.ndarray | None,
    ) -> None:
        self.system = System(H, L, S, c_ops, args, tlist)
        self.given = checked_pulses(pulse, self.system.channels)
        self.form: str = _checks.choice("form", form, ("auto", *FORMS))
        self.tol = _checks.real("tol", _checks.positive("tol", tol), 0, 1)
        self.options = checked_options(options, known)
        self._is_quiet = not self.options["progress_bar"] and "progress_bar" in (options or {})
        self.method = (self.options.get("integrator") or "").replace("auto", "")
        # Options that overrule the integrator's own choices.
        self.integrator: dict[str, Any] = {}
        if "atol" in known and "dt" not in known:
            chosen = {key: self.options.get(key) for key in integrator_keys(options)}
            self.integrator = {key: value for key, value in chosen.items() if value is not None}
        self.require_sendable("`H`, `L`, `c_ops` and `args`", self.system)
        keeps_pulses = n_max is not None or bool(self.options.get("store_hierarchy"))
        self.pulses, self.fixed = arranged(self.given, self.form, n_max, keeps_pulses)
        self.require_sendable("`pulse`", self.pulses)

    def starting(
        self,
        rho0: Any,
        times: np.ndarray,
        end: float | None = None,
        name: str = "tlist[0]",
        feedback: bool = False,
        acting: Sequence[tuple[str, Any]] | None = None,
    ) -> "Problem":
        """A copy for one call, on the states that can be reached. ``name`` gave the start.

        ``acting`` names the operators of a correlation. With them, a ``rho0`` of None is the steady
        state before any pulse; otherwise only stationary light has one.
        """
        self.system.refuse_feedback(feedback)
        problem = copy.copy(self)
        problem.progress = Progress(not self._is_quiet)
        problem.times, problem.start = times, float(times[0])
        problem.end = float(times[-1]) if end is None else end
        edges = self.edges(problem.start, problem.end)
        problem.system = self.system.resolved(edges)
        if rho0 is None:
            problem._settle(acting is not None)
        elif isinstance(rho0, Qobj) and rho0.issuper and feedback:
            problem.rho0 = np.zeros(0)  # the caller reads the columns of a map
        else:
            problem._restrict(rho0, [self.system.operator(*each).entries for each in acting or ()])
        for each in self.system.operators:
            each.warn_past_tables(problem.start, problem.end)
        warn_of_lost_light(self.pulses, problem.start, name)
        during = {light: light.during(edges) for light in self.pulses}
        problem.pulses = tuple(during[light] for light in self.pulses)
        problem.fixed = {during[light]: levels for light, levels in self.fixed.items()}
        return problem

    def _settle(self, before_pulses: bool) -> None:
        lasting = [light for light in self.pulses if light.support[0] == -math.inf]
        if not all(light.is_stationary for light in lasting) or (
            self.pulses and not (lasting or before_pulses)
        ):
            found = "it is None, and the light in `pulse` is not stationary"
            raise ValueError(_checks.must("rho0", "be a state", found))
        if self.system.count:
            raise ValueError(_checks.must("rho0", "be given if `H` depends on time", "it is None"))
        Resolution(system_size=self.system.size, max_memory=self.options["max_memory"]).admit(1)
        self.is_settled = bool(lasting)
        if self.is_settled:
            self.rho0 = np.eye(self.system.size, dtype=complex) / self.system.size
        else:
            self.rho0 = steady_state(Equation(self.system), 0, Resolution())

    def _restrict(self, rho0: Any, acting: Sequence[Entries]) -> None:
        system = self.system
        occupied, matrix = system.occupied("rho0", rho0)
        kept = np.arange(system.size)
        is_open = system.feedback or self.options.get("store_hierarchy")
        if len(occupied) < system.size > 2 and not is_open:
            photons = sum(light.total_photons for light in self.pulses)
            found = reachable(system, np.isin(kept, occupied), photons, acting)
            # QuTiP takes an operator on one state for a number.
            kept = found if len(found) > 1 else np.union1d(found, [(found[0] + 1) % system.size])
            self.system = system.restricted(kept)
        self.admit(32 * len(kept) ** 2, f"{len(kept)} system states", "Use a smaller `H`")
        self.rho0 = np.zeros((len(kept),) * 2, complex)
        self.rho0[np.ix_(*[kept.searchsorted(occupied)] * 2)] = matrix

    def edges(self, start: float, end: float) -> np.ndarray:
        """Two times, and the user's breakpoints between them."""
        inner = sorted({t for t in self.options["breakpoints"] if start < t < end})
        return np.array([start, *inner, end])

    def operator(self, name: str, value: Any) -> Operator:
        """An operator of the user's, resolved in time as the system is."""
        operator = self.system.operator(name, value)
        if operator.feedback:
            raise ValueError(_checks.must(name, "take no feedback from `args`", "it does"))
        operator.warn_past_tables(self.start, self.end)
        return operator.resolved(self.edges(self.start, self.end))

    @property
    def window(self) -> tuple[float, float]:
        return self.start, self.end

    @cached_property
    def rates(self) -> list[float]:
        """For each channel, the flux that one excitation of the system or the light would give."""
        couplings = self.system.operators[1 : 1 + self.system.channels]
        arrival = max((1 / pulse.brightness[1] for pulse in self.pulses), default=0)
        return [max(L.largest() ** 2, arrival) for L in couplings]

    @cached_property
    def rate(self) -> float:
        """A typical flux, and the inverse of a typical time."""
        return max(self.rates) or 1 / ((self.end - self.start) or 1)

    @cached_property
    def decay_rate(self) -> float:
        """The system's fastest, or else any rate of the problem."""
        first, *others = self.system.operators
        jumps = [first, *others] if first.template.issuper else others
        rates = [each.largest() ** (1 if each.template.issuper else 2) for each in jumps]
        return max(rates) or first.largest() or self.rate

    def flux_scales(self, channels: Sequence[int], power: float = 1) -> tuple[float, float]:
        """The natural size of a product of fluxes to the ``power``, and the least resolved."""
        photons = max((pulse.brightness[0] for pulse in self.pulses), default=0) or 1
        natural = math.prod((self.rates[each] or self.rate) ** power for each in channels)
        return natural, self.least(natural * photons ** (power * len(channels)))

    def least(self, natural: float) -> float:
        """Below this size an output is judged absolutely."""
        return natural * min(defaults.OUTPUT_ROUNDING / self.tol, 1)

    def admit(self, memory: float, purpose: str, remedy: str) -> None:
        """Refuse a result that would not fit."""
        if memory > (limit := self.options["max_memory"]):
            raise SizeLimitError.of(memory, limit, purpose, remedy)

    def require_sendable(self, names: str, value: Any) -> None:
        """Refuse what the chosen map cannot send to its workers."""
        if self.options.get("map") in ("parallel", "mpi") and not _checks.pickles(value):
            raise ValueError(
                f"{names} must pickle for options['map'] = {self.options['map']!r}, which lambdas "
                "and local functions do not. Define them at the top level, or use the map 'loky'."
            )

    def channel(self, name: str, value: Any) -> int:
        return _checks.channel(name, value, self.system.channels)

    @property
    def max_step(self) -> float:
        return float(self.options["max_step"] or math.inf)

"""The arguments that every solver takes, checked before any long work."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import qutip

from .. import _checks, defaults
from ..forms import FORMS
from ..forms.form import fixed_levels, warn_of_lost_light
from ..forms.system import System
from ..light.pulse import checked_pulses
from .options import checked_options, integrator_keys


class Problem:
    """A system in the state ``rho0`` at the time ``start``, its pulses, and how well to solve."""

    def __init__(
        self,
        H: Any,
        rho0: Any,
        tlist: Any,
        c_ops: Any,
        *,
        L: Any,
        pulse: Any,
        known: Mapping[str, Any],
        S: Any = None,
        form: str = "auto",
        n_max: Any = None,
        tol: float = defaults.TOL,
        args: dict[str, Any] | None = None,
        options: Any = None,
        steady: bool = False,
        start_name: str = "tlist[0]",
    ) -> None:
        """``known`` holds the default options. With ``steady``, ``rho0`` may be None."""
        self.times = _checks.times("tlist", tlist)
        self.start, self.end = float(self.times[0]), float(self.times[-1])
        self.system = System(H, L, S, c_ops, args, self.times)
        self.rho0 = self.system.state(
            "rho0", self._steady_state() if steady and rho0 is None else rho0
        )
        self.pulses = checked_pulses(pulse, len(self.system.L))
        self.form: str = _checks.choice("form", form, ("auto", *FORMS))
        self.fixed = {} if n_max is None else fixed_levels(n_max, self.pulses)
        self.tol = _checks.real("tol", _checks.positive("tol", tol), 0, 1)
        self.options = checked_options(options, known)
        # Options that overrule the stepper's own choices, so that its error is not under control.
        self.integrator: dict[str, Any] = {}
        if "atol" in known:
            chosen = {key: self.options.get(key) for key in integrator_keys(options)}
            self.integrator = {key: value for key, value in chosen.items() if value is not None}
        self.require_sendable("`H`, `L`, `c_ops` and `args`", self.system)
        if self.form != "auto":
            FORMS[self.form].require_applicable(self.pulses)
        warn_of_lost_light(self.pulses, self.start, start_name)

    @property
    def window(self) -> tuple[float, float]:
        return self.start, self.end

    @cached_property
    def rate(self) -> float:
        """A typical flux, against which errors are judged where the true flux is much smaller."""
        emission = sum(np.abs(L(self.start).full()).max() ** 2 for L in self.system.L)
        arrival = [
            min(pulse.state.photons, 1) / (pulse.support[1] - pulse.support[0])
            for pulse in self.pulses
        ]
        return float(max([emission, *arrival])) or 1.0

    def max_step(self, end: float | None = None) -> float:
        """The user's limit; or one that stops a resting system from leaping over a late drive."""
        length = (self.end if end is None else end) - self.start
        own = 0 if self.system.is_constant else length / defaults.LEAST_STEPS
        return float(self.options["max_step"] or own or np.inf)

    def _steady_state(self) -> qutip.Qobj:
        if not self.system.is_constant:
            raise ValueError(_checks.must("rho0", "be given if `H` depends on time", "it is None"))
        try:
            return qutip.steadystate(self.system.liouvillian()(0))
        except (np.linalg.LinAlgError, ValueError, RuntimeError) as error:
            found = "it is None and the system has no unique steady state"
            raise ValueError(_checks.must("rho0", "be given", found)) from error

    def require_sendable(self, names: str, value: Any) -> None:
        """Refuse what the chosen map cannot send to its workers."""
        if self.options.get("map") in ("parallel", "mpi") and not _checks.pickles(value):
            raise ValueError(
                f"{names} must pickle for options['map'] = {self.options['map']!r}, which lambdas "
                "and local functions do not. Define them at the top level, or use the map 'loky'."
            )

    def channel(self, name: str, value: Any) -> int:
        return _checks.channel(name, value, len(self.system.L))

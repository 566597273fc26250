"""The arguments of a call, checked before any long work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _checks
from .._qutip.maps import forks_workers
from .._qutip.options import integrator_keys
from .._types import Keywords
from ..errors import SizeLimitError
from ..integrators.integrator import Integrator
from ..light.ladder import Light
from ..light.noise import noise_photons, without_noise
from ..light.pulse import Pulses, checked_pulses
from ..model.noise import THROUGH_A_FILTER
from ..model.system import System
from ..resolution import FormKind
from ..sources.planner import FixedLevels, plan_inputs, read_form
from .arguments import Arguments
from .options import checked_options, chosen_integrator


@dataclass(frozen=True, kw_only=True, eq=False)
class Setup:
    """A system, its light, and how well to solve. It has no first state and no times yet.

    Attributes
    ----------
    given, pulses
        The light as the user listed it, and as it is solved: Gaussian light that is on together in
        a channel has become one source. White noise is in neither, since the ``system`` holds it.
    fixed
        The levels of each light that ``n_max`` prescribes.
    form
        The one that the user asked for, if any.
    options
        All that the solver knows, with the user's in place of the defaults.
    ode_options
        Those that overrule the integrator's own choices.
    integrator
        The one that the user asked for, if any.
    is_quiet
        Whether the user turned the progress line off.
    """

    system: System
    given: tuple[Light, ...]
    pulses: tuple[Light, ...]
    fixed: FixedLevels
    form: FormKind | None
    tol: float
    options: Keywords
    ode_options: Keywords
    integrator: type[Integrator] | None
    is_quiet: bool

    @staticmethod
    def checked(
        arguments: Arguments,
        *,
        known: Keywords,
        tlist: np.ndarray | None,
        has_fixed_steps: bool = False,
    ) -> "Setup":
        """``known`` holds the options that the solver takes, with their defaults.

        ``tlist`` gives the times of any coefficient that is an array. A solver that
        ``has_fixed_steps`` may know the options of QuTiP's integrators, but ignores them.
        """
        system = System.read(
            arguments.H, arguments.L, arguments.S, arguments.c_ops, arguments.args, tlist
        )
        form = read_form(arguments.form)
        tol = _checks.real("tol", _checks.positive("tol", arguments.tol), 0, 1)
        options = checked_options(arguments.options, known)
        integrator = chosen_integrator(options.get("integrator"))
        ode_keys = {} if has_fixed_steps else integrator_keys(arguments.options)
        without_light = Setup(
            system=system,
            given=(),
            pulses=(),
            fixed={},
            form=form,
            tol=tol,
            options=options,
            ode_options={key: options[key] for key in ode_keys if options.get(key) is not None},
            integrator=integrator,
            is_quiet=not options["progress_bar"] and "progress_bar" in (arguments.options or {}),
        )
        without_light.require_sendable("`H`, `L`, `c_ops` and `args`", system)
        return without_light.with_light(arguments.pulse, arguments.n_max)

    def with_light(self, pulse: Pulses, n_max: int | Sequence[int] | None) -> "Setup":
        """The same system under the user's ``pulse``, in the place of any other light."""
        lights = checked_pulses(pulse, self.system.channels)
        system = self.system.with_noise(noise_photons(lights, self.system.channels))
        given = without_noise(lights)
        keeps_pulses = n_max is not None or bool(self.options.get("store_hierarchy"))
        pulses, fixed = plan_inputs(given, self.form, n_max, keeps_pulses)
        self.require_sendable("`pulse`", pulses)
        return replace(self, system=system, given=given, pulses=pulses, fixed=fixed)

    def edges(self, start: float, end: float) -> np.ndarray:
        """Two times, and the user's breakpoints between them."""
        inner = sorted({t for t in self.options["breakpoints"] if start < t < end})
        return np.array([start, *inner, end])

    def admit(self, memory: float, purpose: str, remedy: str) -> None:
        """Refuse a result that would not fit."""
        if memory > (limit := self.options["max_memory"]):
            raise SizeLimitError.of(memory, limit, purpose, remedy)

    def require_sendable(self, names: str, value: Any) -> None:
        """Refuse what the chosen map cannot send to its workers."""
        chosen = self.options.get("map")
        if chosen not in ("parallel", "mpi"):
            return
        if not _checks.pickles(value):
            raise ValueError(
                f"{names} must pickle for options['map'] = {chosen!r}, which lambdas "
                "and local functions do not. Define them at the top level, or use the map 'loky'."
            )
        if not forks_workers(chosen) and (unknown := _checks.defined_interactively(value)):
            raise ValueError(
                f"{names} must be known to the workers of options['map'] = {chosen!r}, which "
                f"start afresh here and cannot see {unknown[0]!r} of a notebook or a prompt. "
                "Import it from a file, or use the map 'loky'."
            )

    def channel(self, name: str, value: Any) -> int:
        return _checks.channel(name, value, self.system.channels)

    def require_finite_flux(self, channel: int, wanted: str) -> None:
        """Refuse what is ``wanted`` of an output, if white noise makes that infinite."""
        if self.system.noise_in(channel):
            raise ValueError(
                f"The thermal noise in `pulse` reaches the output {channel}. It is white, and its "
                f"photon flux is infinite, so that output has no {wanted}. {THROUGH_A_FILTER}"
            )

    @property
    def max_step(self) -> float:
        return float(self.options["max_step"] or math.inf)

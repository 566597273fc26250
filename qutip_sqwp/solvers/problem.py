"""The arguments that every solver takes, checked before any long work."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qutip import Qobj

from .. import _checks, defaults
from .._algebra import ZERO, Entries
from .._progress import Progress
from ..errors import SizeLimitError
from ..light.ladder import FORMS, Light
from ..light.pulse import checked_pulses, warn_of_lost_light
from ..model.equation import Equation
from ..model.operator import Operator
from ..model.oscillators import FEWEST_LEVELS, Space
from ..model.reach import reachable
from ..model.steady import steady_state
from ..model.system import System
from ..model.truncated import Enlargement, Oscillator, find_oscillators, space_of
from ..resolution import Resolution
from ..sources.merging import arranged
from .arguments import Arguments
from .options import checked_options, chosen_integrator, forks_workers, integrator_keys


class Problem:
    """A system, its light, and how well to solve.

    ``known`` holds the options that the solver takes, with their defaults. ``tlist`` gives the
    times of any coefficient that is an array.

    :meth:`starting` adds the state ``rho0`` at the time ``start``, the output ``times``, and the
    ``end`` up to which the system is resolved. If it ``is_settled``, each model finds its own first
    state, and ``rho0`` gives only the size.
    """

    rho0: np.ndarray
    times: np.ndarray
    start: float
    end: float
    progress: Progress
    # The system whose steady state under the stationary light is the first state, if any.
    settled_system: System | None = None
    # A bound on the error of ``rho0``, if it was solved for.
    start_error = 0.0
    # The factors of the system's space whose cutoff is checked.
    oscillators: Sequence[Oscillator] = ()
    # The light with its displacements, if those have been turned into drives.
    displaced_pulses: tuple[Light, ...] = ()
    # In a problem with more levels than the user's: where the user's states lie.
    written_states: np.ndarray | None = None
    # The system before it is cut to what it can reach; the operators of a correlation; and the
    # levels that the user's ``rho0`` occupies, with its matrix on those.
    _whole: System
    _acting: list[Operator]
    _given_state: tuple[np.ndarray, np.ndarray] | None = None

    def __init__(
        self, arguments: Arguments, *, known: Mapping[str, Any], tlist: np.ndarray | None
    ) -> None:
        options = arguments.options
        n_max = arguments.n_max
        self.system = System(
            arguments.H, arguments.L, arguments.S, arguments.c_ops, arguments.args, tlist
        )
        self.given = checked_pulses(arguments.pulse, self.system.channels)
        self.form: str = _checks.choice("form", arguments.form, ("auto", *FORMS))
        self.tol = _checks.real("tol", _checks.positive("tol", arguments.tol), 0, 1)
        self.options = checked_options(options, known)
        self._is_quiet = not self.options["progress_bar"] and "progress_bar" in (options or {})
        self.integrator = chosen_integrator(self.options.get("integrator"))
        # Options that overrule the integrator's own choices.
        self.ode_options: dict[str, Any] = {}
        if "atol" in known and "dt" not in known:
            chosen = {key: self.options.get(key) for key in integrator_keys(options)}
            self.ode_options = {key: value for key, value in chosen.items() if value is not None}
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
        problem.times = times
        problem.start = float(times[0])
        problem.end = float(times[-1]) if end is None else end
        edges = self.edges(problem.start, problem.end)
        problem.system = self.system.resolved(edges, self.tol)
        problem._whole = problem.system
        problem._acting = [problem.system.operator(*each) for each in acting or ()]
        problem.oscillators = problem._find_oscillators()
        if rho0 is None:
            problem._settle(acting is not None)
        elif isinstance(rho0, Qobj) and rho0.issuper and feedback:
            problem.rho0 = np.zeros(0)  # the caller reads the columns of a map
        else:
            problem._given_state = problem.system.occupied("rho0", rho0)
            problem._restrict(*problem._given_state)
        for operator in self.system.operators:
            operator.warn_past_tables(problem.start, problem.end)
        warn_of_lost_light(self.pulses, problem.start, name)
        during = {light: light.during(edges) for light in self.pulses}
        problem.pulses = tuple(during[light] for light in self.pulses)
        problem.fixed = {during[light]: levels for light, levels in self.fixed.items()}
        return problem

    @property
    def space(self) -> Space:
        """The tensor factors of the user's space."""
        return space_of(self._whole.operators[0])

    def enlarged(self, enlargement: Enlargement) -> "Problem | None":
        """The same problem with more levels; None if it can reach none of them, nor feel them."""
        larger = copy.copy(self)
        larger.oscillators = []
        larger.pulses = self.displaced_pulses or self.pulses
        larger.system = self._whole.enlarged(enlargement)
        larger._acting = [enlargement.of_operator(operator) for operator in self._acting]
        larger.written_states = enlargement.places
        if self._given_state is not None:
            occupied, matrix = self._given_state
            # The comparison needs every state that this problem keeps.
            kept = enlargement.places[self.system.kept]
            larger._restrict(enlargement.places[occupied], matrix, kept)
        elif self.rho0.size:
            larger._settle(before_pulses=True)
        is_closed = larger.system.size == self.system.size
        return None if is_closed and _same_generator(self.system, larger.system) else larger

    def _find_oscillators(self) -> list[Oscillator]:
        system = self.system
        chosen = self.options["oscillators"]
        if chosen is None and system.size < FEWEST_LEVELS and len(system.dims) == 1:
            return []

        def find() -> list[Oscillator]:
            scattering = [element for row in system.S for element in row]
            return find_oscillators(
                system.operators, scattering, chosen, self._acting, system.decay_rate
            )

        # The terms of an operator are the same in every run, unless it is a function.
        is_fixed = not (self._acting or any(operator.is_opaque for operator in system.operators))
        return system.built(("oscillators", repr(chosen)), find) if is_fixed else find()

    def _settle(self, before_pulses: bool) -> None:
        lasting = [light for light in self.pulses if light.support[0] == -math.inf]
        if not all(light.is_stationary for light in lasting) or (
            self.pulses and not (lasting or before_pulses)
        ):
            found = "it is None, and the light in `pulse` is not stationary"
            raise ValueError(_checks.must("rho0", "be a state", found))
        if self.system.count:
            raise ValueError(_checks.must("rho0", "be given if `H` depends on time", "it is None"))
        self.require_true_states("a steady state")
        resolution = Resolution(
            targets=(self.tol / 10,),
            system_size=self.system.size,
            max_memory=self.options["max_memory"],
        )
        resolution.admit(1)
        if lasting:
            self.settled_system = self.system
            self.rho0 = np.eye(self.system.size, dtype=complex) / self.system.size
        else:
            self.rho0, self.start_error = steady_state(Equation(self.system), 0, resolution)

    def _restrict(
        self, occupied: np.ndarray, matrix: np.ndarray, also_kept: Sequence[int] | np.ndarray = ()
    ) -> None:
        """Cuts the system to what it can reach from ``matrix``, on the levels ``occupied``."""
        system = self.system
        kept = np.arange(system.size)
        keeps_all = system.feedback or self.options.get("store_hierarchy")
        if len(occupied) < system.size > 2 and not keeps_all:
            photons = sum(light.total_photons for light in self.pulses)
            acting = [operator.entries for operator in self._acting]
            kept = reachable(system, np.isin(kept, occupied), photons, acting)
            kept = np.union1d(kept, np.array(also_kept, int))
            if len(kept) == 1:  # QuTiP takes an operator on one state for a number
                kept = np.union1d(kept, [(kept[0] + 1) % system.size])
            self.system = system.restricted(kept)
        self.admit(32 * len(kept) ** 2, f"{len(kept)} system states", "Use a smaller `H`")
        self.rho0 = np.zeros((len(kept),) * 2, complex)
        self.rho0[np.ix_(*[kept.searchsorted(occupied)] * 2)] = matrix

    def first_state_on(self, system: System) -> np.ndarray:
        """``rho0`` on the states of the problem's own system that ``system`` keeps."""
        places = self.system.kept.searchsorted(system.kept)
        return self.rho0[np.ix_(places, places)]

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
    def is_settled(self) -> bool:
        return self.settled_system is not None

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
        return self.system.decay_rate or self.system.operators[0].largest() or self.rate

    def natural_flux(self, channels: Sequence[int], power: float = 1) -> float:
        """The natural size of a product of the fluxes in ``channels``, to the ``power``."""
        return math.prod((self.rates[channel] or self.rate) ** power for channel in channels)

    def require_true_states(self, purpose: str, normalised: bool = True) -> None:
        """Refuse a superoperator that does not keep states Hermitian, or ``normalised``."""
        if not self.system.keeps_hermitian:
            found = "a superoperator there or in `H` does not; only mesolve takes a counting field"
            raise ValueError(
                _checks.must("c_ops", f"keep the state Hermitian for {purpose}", found)
            )
        duration = max(self.end - self.start, 1 / self.decay_rate)
        if normalised and self.system.trace_loss() * duration > self.tol / 10:
            found = (
                "a superoperator there or in `H` does not; write a loss as a jump to a further "
                "level"
            )
            raise ValueError(_checks.must("c_ops", f"keep the trace for {purpose}", found))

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

    @property
    def max_step(self) -> float:
        return float(self.options["max_step"] or math.inf)


def _same_generator(first: System, second: System) -> bool:
    """Whether two systems on the same states have equal operators, up to rounding."""
    parts = [[each.H, *each.L, *each.c_ops, each.superoperator or ZERO] for each in (first, second)]
    for own, other in zip(*parts, strict=True):
        gap = Entries.join([own, other.scaled(-1)]).merged()
        size = np.abs(own.value).max(initial=0)
        if np.abs(gap.value).max(initial=0) > defaults.ROUNDING_FLOOR * size:
            return False
    return True

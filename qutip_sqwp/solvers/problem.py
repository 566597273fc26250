"""An initial value problem: a setup with its first state and its times."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from qutip import Qobj

from .. import _checks, defaults
from .._numerics.entries import ZERO, Entries
from .._numerics.progress import Progress
from .._numerics.threads import solver_threads
from ..errors import SizeLimitError
from ..light.ladder import Light
from ..light.pulse import warn_of_lost_light
from ..model.equation import Equation
from ..model.operator import Operator
from ..model.oscillators import FEWEST_LEVELS, Space
from ..model.quadratic import TELLING_LEVELS, is_quadratic
from ..model.reach import reachable
from ..model.steady import steady_state
from ..model.system import System
from ..model.truncated import Enlargement, Oscillator, find_oscillators, space_of
from ..resolution import Resolution
from .setup import Setup


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem(Setup):
    """Its ``system`` is resolved in time, and cut to the states that it can reach.

    Attributes
    ----------
    rho0
        The state at the time ``start``. If the problem ``is_settled``, each model finds its own
        first state, and this gives only the size.
    times, end
        The output times, and the time up to which the system is resolved.
    whole_system
        The system before it was cut.
    acting
        The operators of a correlation, which can reach further states.
    oscillators
        The factors of the system's space whose cutoff is checked.
    given_state
        The levels that the user's ``rho0`` occupies, and its matrix on those.
    settled_system
        The system whose steady state under the stationary light is the first state, if any.
    start_error
        A bound on the error of ``rho0``, if it was solved for.
    displaced_pulses
        The light with its displacements, if those have been turned into drives.
    written_states
        In a problem with more levels than the user's: where the user's states lie.
    """

    rho0: np.ndarray
    times: np.ndarray
    start: float
    end: float
    progress: Progress
    whole_system: System
    acting: Sequence[Operator]
    oscillators: Sequence[Oscillator]
    given_state: tuple[np.ndarray, np.ndarray] | None = None
    settled_system: System | None = None
    start_error: float = 0.0
    displaced_pulses: tuple[Light, ...] = ()
    written_states: np.ndarray | None = None

    @staticmethod
    def starting(
        setup: Setup,
        rho0: Qobj | None,
        times: np.ndarray,
        *,
        end: float | None = None,
        name: str = "tlist[0]",
        feedback: bool = False,
        acting: Sequence[tuple[str, Any]] | None = None,
    ) -> "Problem":
        """The problem of one call. ``name`` is the argument that gave its start.

        ``acting`` names the operators of a correlation. With them, a ``rho0`` of None is the steady
        state before any pulse; otherwise only stationary light has one. Only a solver that takes
        ``feedback`` in ``args`` takes a superoperator as ``rho0``.
        """
        problem = Problem.without_state(setup, times, end, feedback)
        system = problem.system
        operators = [system.operator(*named) for named in acting or ()]
        oscillators = _oscillators_of(system, operators, setup.options["oscillators"])
        problem = replace(problem, acting=operators, oscillators=oscillators)
        is_map = isinstance(rho0, Qobj) and rho0.issuper and feedback
        with problem.pointing_to_linear():
            if rho0 is None:
                problem = problem._settled(before_pulses=acting is not None)
            elif not is_map:  # the caller reads the columns of a map
                problem = problem._restricted(*system.occupied("rho0", rho0))
        return problem.with_light_resolved(name)

    @staticmethod
    def without_state(
        setup: Setup, times: np.ndarray, end: float | None = None, feedback: bool = False
    ) -> "Problem":
        """With its system resolved in time, but not its light."""
        setup.system.refuse_feedback(feedback)
        start = float(times[0])
        end = float(times[-1]) if end is None else end
        system = setup.system.resolved(setup.edges(start, end), setup.tol)
        inherited = {field.name: getattr(setup, field.name) for field in fields(Setup)}
        inherited["system"] = system
        return Problem(
            **inherited,
            rho0=np.zeros(0),
            times=times,
            start=start,
            end=end,
            progress=Progress(not setup.is_quiet),
            whole_system=system,
            acting=[],
            oscillators=[],
        )

    def with_light_resolved(self, name: str) -> "Problem":
        """It also warns of what lies outside the times. ``name`` is that of the start."""
        for operator in self.whole_system.operators:
            operator.warn_past_tables(*self.window)
        warn_of_lost_light(self.pulses, self.start, name)
        during = {light: light.during(self.edges(*self.window)) for light in self.pulses}
        return replace(
            self,
            pulses=tuple(during[light] for light in self.pulses),
            fixed={during[light]: levels for light, levels in self.fixed.items()},
        )

    @cached_property
    def linear_hint(self) -> str:
        """What a message about too many or too few levels adds, if the problem needs none."""
        system = self.whole_system
        if not (all(light.has_moments for light in self.pulses) and is_quadratic(system)):
            return ""
        is_certain = min(factor.height for factor in self.space.factors) >= TELLING_LEVELS
        said = "This problem is linear, so" if is_certain else "If this problem is linear,"
        return f" {said} sqwp.linear gives its moments without any levels."

    @contextmanager
    def pointing_to_linear(self) -> Iterator[None]:
        try:
            yield
        except SizeLimitError as error:
            if self.written_states is not None or not self.linear_hint:
                raise
            raise SizeLimitError(f"{error}{self.linear_hint}") from None

    @property
    def space(self) -> Space:
        """The tensor factors of the user's space."""
        return space_of(self.whole_system.operators[0])

    def enlarged(self, enlargement: Enlargement) -> "Problem | None":
        """The same problem with more levels; None if it can reach none of them, nor feel them."""
        larger = replace(
            self,
            system=self.whole_system.enlarged(enlargement),
            pulses=self.displaced_pulses or self.pulses,
            acting=[enlargement.of_operator(operator) for operator in self.acting],
            oscillators=[],
            written_states=enlargement.places,
        )
        if self.given_state is not None:
            occupied, matrix = self.given_state
            # The comparison needs every state that this problem keeps.
            kept = enlargement.places[self.system.kept]
            larger = larger._restricted(enlargement.places[occupied], matrix, kept)
        elif self.rho0.size:
            larger = larger._settled(before_pulses=True)
        is_closed = larger.system.size == self.system.size
        return None if is_closed and _same_generator(self.system, larger.system) else larger

    def on_states(self, kept: np.ndarray, enlargement: Enlargement | None = None) -> "Problem":
        """The problem on exactly the states ``kept`` of the user's space, or of a larger one."""
        if self.given_state is None:
            return (enlargement and self.enlarged(enlargement)) or self
        system = self.whole_system
        occupied, matrix = self.given_state
        if enlargement is not None:
            system = system.enlarged(enlargement)
            occupied = enlargement.places[occupied]
        rho0 = _placed(matrix, occupied, kept)
        return replace(self, system=system.restricted(kept), rho0=rho0)

    def _settled(self, before_pulses: bool) -> "Problem":
        """The problem that starts from its steady state."""
        lasting = [light for light in self.pulses if light.support[0] == -math.inf]
        has_only_pulses = bool(self.pulses) and not lasting and self.system.noise is None
        is_stationary = all(light.is_stationary for light in lasting)
        if not is_stationary or (has_only_pulses and not before_pulses):
            found = "it is None, and the light in `pulse` is not stationary"
            raise ValueError(_checks.must("rho0", "be a state", found))
        if self.system.count:
            raise ValueError(_checks.must("rho0", "be given if `H` depends on time", "it is None"))
        self.require_true_states("a steady state")
        size = self.system.size
        resolution = Resolution(
            targets=(self.tol / 10,), system_size=size, max_memory=self.options["max_memory"]
        )
        resolution.admit(1)
        if lasting:
            mixed = np.eye(size, dtype=complex) / size
            return replace(self, rho0=mixed, settled_system=self.system)
        rho0, error = steady_state(Equation(self.system), 0, resolution)
        return replace(self, rho0=rho0, start_error=error)

    def _restricted(
        self, occupied: np.ndarray, matrix: np.ndarray, also_kept: Sequence[int] | np.ndarray = ()
    ) -> "Problem":
        """The problem that starts from ``matrix`` on the levels ``occupied``, cut to its reach."""
        system = self.system
        kept = np.arange(system.size)
        keeps_all = system.feedback or self.options.get("store_hierarchy")
        if len(occupied) < system.size and system.size > 2 and not keeps_all:
            photons = sum(light.total_photons for light in self.pulses)
            acting = [operator.entries for operator in self.acting]
            kept = reachable(system, np.isin(kept, occupied), photons, acting)
            kept = np.union1d(kept, np.array(also_kept, int))
            if len(kept) == 1:  # QuTiP takes an operator on one state for a number
                kept = np.union1d(kept, [(kept[0] + 1) % system.size])
            system = system.restricted(kept)
        self.admit(32 * len(kept) ** 2, f"{len(kept)} system states", "Use a smaller `H`")
        rho0 = _placed(matrix, occupied, kept)
        return replace(self, system=system, rho0=rho0, given_state=(occupied, matrix))

    @contextmanager
    def solving(self) -> Iterator[None]:
        """For any long work on it: provides the threads, and then closes the progress line."""
        with solver_threads(self.options["num_cpus"]), closing(self.progress):
            yield

    def for_workers(self) -> "Problem":
        """For the tasks of its map, which show no progress. A worker takes one thread."""
        threads = self.options["num_cpus"] if self.options["map"] == "serial" else 1
        options = {**self.options, "num_cpus": threads}
        return replace(self, options=options, progress=Progress(False))

    def first_state_on(self, system: System) -> np.ndarray:
        """``rho0`` on the states of the problem's own system that ``system`` keeps."""
        places = self.system.kept.searchsorted(system.kept)
        return self.rho0[np.ix_(places, places)]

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


def _placed(matrix: np.ndarray, occupied: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """A matrix on the states ``occupied``, on all those that are ``kept``."""
    places = kept.searchsorted(occupied)
    whole = np.zeros((len(kept), len(kept)), complex)
    whole[np.ix_(places, places)] = matrix
    return whole


def _oscillators_of(system: System, acting: Sequence[Operator], chosen: object) -> list[Oscillator]:
    """The factors that are ``chosen`` in the options, or else those that look like oscillators."""
    if chosen is None and system.size < FEWEST_LEVELS and len(system.dims) == 1:
        return []

    def find() -> list[Oscillator]:
        scattering = [element for row in system.S for element in row]
        return find_oscillators(system.operators, scattering, chosen, acting, system.decay_rate)

    # The terms of an operator are the same in every run, unless it is a function.
    is_fixed = not (acting or any(operator.is_opaque for operator in system.operators))
    return system.cache.get(("oscillators", repr(chosen)), find) if is_fixed else find()


def _same_generator(first: System, second: System) -> bool:
    """Whether two systems on the same states have equal operators, up to rounding."""
    parts = [
        [system.H, *system.L, *system.c_ops, system.superoperator or ZERO]
        for system in (first, second)
    ]
    for own, other in zip(*parts, strict=True):
        gap = Entries.join([own, other.scaled(-1)]).merged()
        size = np.abs(own.value).max(initial=0)
        if np.abs(gap.value).max(initial=0) > defaults.ROUNDING_FLOOR * size:
            return False
    return True

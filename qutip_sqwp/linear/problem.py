"""A call of :mod:`qutip_sqwp.linear`: its checked arguments, and its convergence loop."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from qutip import Qobj

from .. import _checks
from .._types import Keywords
from ..analysis.moments import ModeList, Moments, run_of_moments
from ..model.model import Model
from ..resolution import Resolution
from ..solvers.arguments import Arguments
from ..solvers.convergence_loop import ConvergenceLoop
from ..solvers.options import COMMON
from ..solvers.problem import Problem
from ..solvers.run import Run
from ..solvers.setup import Setup
from ..solvers.truncation import Truncation
from ..sources.parametric import Amplifier
from .evolution import IncomingPackets, MomentEvolution
from .langevin import Langevin
from .reading import LinearSystem
from .stationary import settled_moments

T = TypeVar("T")

_OPTIONS = {key: value for key, value in COMMON.items() if key != "oscillators"}
# Two runs and the result each hold a covariance and its logarithm.
_BYTES_PER_ENTRY = 64


class _Loop(ConvergenceLoop[T]):
    """Its models have no levels, and give only the segments and their meshes."""

    def model(self, resolution: Resolution) -> Model:
        problem = self.problem
        resolution = replace(resolution, max_step=problem.max_step, progress=problem.progress)
        return Model(problem.system, (), resolution, problem.window, self.meshes)

    def advice(
        self, truncation: Truncation, step_error: float = 0.0, is_rounding: bool = False
    ) -> str:
        """Without a cutoff, only rounding keeps finer runs from agreeing."""
        return super().advice(truncation, is_rounding=True)


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """The ``problem`` has no first state, and its operators are those of the ``system``."""

    problem: Problem
    system: LinearSystem

    @classmethod
    def read(cls, variables: Keywords, times: np.ndarray | None) -> "LinearProblem":
        """From the local variables of a public function. A steady state has no ``times``."""
        arguments = Arguments.among({**variables, "form": "auto", "n_max": None})
        setup = Setup.checked(arguments, known=_OPTIONS, tlist=times)
        for light in setup.pulses:
            if not light.has_moments:
                found = "it holds an emitter; if that is linear, join it with sqwp.network.series"
                raise ValueError(_checks.must("pulse", "hold light with known moments", found))
        problem = Problem.without_state(setup, np.zeros(1) if times is None else times)
        problem = problem.with_light_resolved("tlist[0]")
        return cls(problem, LinearSystem(problem.system, variables["oscillators"]))

    def langevin(self, modes: ModeList) -> Langevin:
        amplifiers = [light for light in self.problem.pulses if isinstance(light, Amplifier)]
        noise = self.problem.system.noise
        return Langevin(self.system, amplifiers, () if noise is None else noise.photons, modes)

    def require_stationary(self, pulses_may_follow: bool) -> None:
        for light in self.problem.pulses:
            if not (light.is_stationary or (pulses_may_follow and light.packets)):
                found = "it changes with time"
                raise ValueError(_checks.must("pulse", "be stationary for a steady state", found))
        for operator in self.problem.system.operators:
            if operator.count:
                found = "it is not; give a state as `rho0`" if pulses_may_follow else "it is not"
                requirement = "be constant for a steady state"
                raise ValueError(_checks.must(operator.name, requirement, found))

    def converged(self, solve: Callable[[Model], Run[T]], meshes: list) -> tuple[T, Truncation]:
        best = _Loop(replace(self.problem, pulses=()), solve, meshes=meshes).converge()
        return best.value, replace(best.truncation, form="moments")

    def moments(self, rho0: Qobj | Moments | None, modes: ModeList) -> Moments:
        """Of the ``modes`` at the last time; or without any, of the system at each time."""
        problem = self.problem
        langevin = self.langevin(modes)
        places = langevin.of_modes if modes.packets else langevin.of_system
        times = problem.times[-1:] if modes.packets else problem.times
        memory = _BYTES_PER_ENTRY * len(times) * len(places) ** 2
        problem.admit(memory, f"{len(times)} covariances", "Shorten `tlist`")
        packets = IncomingPackets([light for light in problem.pulses if light.packets])
        given = None if rho0 is None else self.system.first_moments(rho0)
        if given is None:
            self.require_stationary(pulses_may_follow=True)

        def solve(model: Model) -> Run[tuple[np.ndarray, np.ndarray]]:
            if given is None:
                mean, excess = settled_moments(langevin, problem.start, not model.resolution.final)
            else:
                mean = np.zeros(langevin.size)
                mean[langevin.of_system] = given[0]
                excess = langevin.first_excess(given[1], problem.start)
            evolution = MomentEvolution(model, langevin, packets, mean, excess)
            wanted = [(m[places], E[np.ix_(places, places)]) for m, E in evolution.moments(times)]
            return run_of_moments(*map(np.array, zip(*wanted, strict=True)))

        meshes = [*langevin.meshes, *(packet.mesh for packet in packets.packets)]
        (means, excesses), truncation = self.converged(solve, meshes)
        return Moments.of_excess(means, excesses, truncation)

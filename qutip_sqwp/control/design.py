"""What may be varied in a call, and one run that gives the target with its derivatives.

The costate Λ runs backwards from the target, and any change δG of the generator then gives
δJ = ∫ tr[Λ δG R] dt. This is the adjoint method, which GRAPE also uses. Here both equations take
their own adaptive steps, and Gauss's rule integrates over each overlap of two steps.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks
from .._numerics.polynomials import gauss_points
from ..analysis.collecting import collected_terms, collecting_problem
from ..integrators.integrator import Integrator
from ..light.pulse import Pulses
from ..model.model import Model
from ..model.reversed import ReversedModel
from ..resolution import Resolution
from ..solvers.arguments import Arguments
from ..solvers.convergence_loop import ConvergenceLoop
from ..solvers.evolution import Evolution
from ..solvers.problem import Problem
from ..solvers.run import Output, Run
from .basis import PacketBasis, PacketDerivative
from .controls import ControlDerivative, Controls
from .costate import Costate
from .target import Target

# Gauss's rule with this many nodes has the order 12, well above that of the steps.
_NODES = 6
# The matrices at the nodes of several pieces are formed together, up to this many entries.
_ENTRIES_AT_ONCE = 2**16
# At an optimum a derivative vanishes. It is then judged against this part of J times the angle
# by which its variable turns the state.
_LEAST_SLOPE = 1e-3


class Point(NamedTuple):
    """The ``amplitudes`` of the controls and the ``coefficients`` of the basis, or slopes."""

    amplitudes: np.ndarray
    coefficients: np.ndarray


class Evaluation(NamedTuple):
    """The target's ``value``, and its ``slopes`` if they were asked for."""

    value: float
    slopes: Point


@dataclass(frozen=True, eq=False)
class Design:
    """The arguments of :func:`qutip_sqwp.gradient`, from which any ``Point`` gives a problem."""

    arguments: Arguments
    rho0: Qobj | None
    target: object
    controls: Controls
    basis: PacketBasis | None

    @classmethod
    def read(
        cls,
        arguments: Arguments,
        rho0: Qobj | None,
        tlist: ArrayLike,
        target: object,
        controls: object,
        basis: object,
    ) -> "Design":
        times = _checks.times("tlist", tlist, least=2, strict=True)
        steered = Controls.read(arguments.H, controls, times, arguments.args)
        shaped = None if basis is None else PacketBasis.read(arguments.pulse, basis)
        if not steered.operators and shaped is None:
            found = "it is empty, and `basis` is None"
            raise ValueError(_checks.must("controls", "hold an operator to vary", found))
        if steered.operators and rho0 is None:
            found = "it is None; take sqwp.steadystate of the system without them"
            raise ValueError(_checks.must("rho0", "be a state if there are `controls`", found))
        return cls(arguments, rho0, target, steered, shaped)

    def first_point(self, amplitudes: object) -> Point:
        count = 0 if self.basis is None else len(self.basis.packets)
        return Point(self.controls.checked_amplitudes(amplitudes), np.zeros(count, complex))

    def light(self, point: Point) -> Pulses:
        if self.basis is None:
            return self.arguments.pulse
        return self.basis.with_pulse(self.basis.shaped(point.coefficients))

    def problem(self, point: Point) -> Problem:
        H = self.controls.hamiltonian(point.amplitudes)
        arguments = replace(self.arguments, H=H, pulse=self.light(point))
        return collecting_problem(arguments, self.rho0, self.controls.times, False, "a gradient")

    def convergence(
        self, point: Point, has_slopes: bool, problem: Problem
    ) -> ConvergenceLoop[Evaluation]:
        """For the ``problem`` at a ``point``, or for the same with more levels."""
        target = Target.read(problem, self.target)
        solve = partial(self._solve, point, has_slopes, problem, target)
        # The basis may be large in a tail of the packet, where the source is nearly empty.
        base = Resolution(copies=2 * len(target.observables), keeps_tail=self.basis is not None)
        return ConvergenceLoop(problem, solve, base)

    def _solve(
        self, point: Point, has_slopes: bool, problem: Problem, target: Target, model: Model
    ) -> Run[Evaluation]:
        by_controls = by_packet = costate = None
        if has_slopes:
            if self.controls.operators:
                by_controls = ControlDerivative(self.controls, problem)
            if self.basis is not None:
                by_packet = PacketDerivative(self.basis, target, problem)
            costate = Costate(ReversedModel(model, target.coupling), target.observables)
        evolution = Evolution(model, problem.rho0[None])
        if target.coupling is not None:
            evolution.couple(target.coupling)
        if costate is None:
            evolution.advance(problem.end)
        else:
            _integrate(evolution, problem.end, costate, by_controls, by_packet)

        rhos = evolution.equation.system_states(evolution.states)
        value = float(np.einsum("bij,bji->", target.observables, rhos).real)
        slopes = Point(0 * point.amplitudes, 0 * point.coefficients)
        outputs = []
        size = 1.0
        if target.coupling is not None:
            terms = collected_terms(problem, target.coupling.channel)
            outputs.append(Output(np.array([value]), 1.0, terms))
            size = max(abs(value), 1.0)
        if by_controls is not None:
            slopes = slopes._replace(amplitudes=target.scale * by_controls.values)
            angle = self.controls.strengths.max() * np.diff(self.controls.times).max()
            least = _LEAST_SLOPE * abs(value) * min(angle, 1)
            outputs.append(Output(by_controls.values, size * min(angle, 1), least=least))
        if by_packet is not None and self.basis is not None:
            derivative = self.basis.derivative(point.coefficients, by_packet.values)
            slopes = slopes._replace(coefficients=target.scale * derivative)
            outputs.append(Output(derivative, size, least=_LEAST_SLOPE * abs(value)))
        return Run(Evaluation(target.scale * value, slopes), rhos[:1], outputs)


def _integrate(
    evolution: Evolution,
    end: float,
    costate: Costate,
    by_controls: ControlDerivative | None,
    by_packet: PacketDerivative | None,
) -> None:
    """Takes the state to the ``end``, and adds each piece of time to the derivatives."""
    cuts = np.unique(np.concatenate([x.cuts for x in (by_controls, by_packet) if x is not None]))
    evolution.ask(everywhere=True)
    for step in evolution.steps(end):
        for stretch in costate.during(step):
            overlap = max(step.start, stretch.start), min(step.end, stretch.end)
            for nodes, weights in _pieces(step, *overlap, cuts):
                costates = stretch.at_each(nodes.ravel())
                states = step.at_each(nodes.ravel()).reshape(costates.shape)
                if by_controls is not None:
                    by_controls.add(nodes, weights, costates, states)
                if by_packet is not None:
                    by_packet.add(step.equation, nodes, weights, costates, states)


def _pieces(
    step: Integrator, start: float, end: float, cuts: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Gauss's nodes and weights between the ``cuts``, each of shape (pieces, nodes)."""
    margin = step.segment.margin
    if end - start <= margin:
        return
    first, stop = cuts.searchsorted([start + margin, end - margin])
    edges = np.concatenate([[start], cuts[first:stop], [end]])
    nodes, weights = gauss_points(edges[:-1], edges[1:], _NODES)
    count = math.ceil(_ENTRIES_AT_ONCE / (_NODES * step.states.size))
    for k in range(0, len(nodes), count):
        yield nodes[k : k + count], weights[k : k + count]

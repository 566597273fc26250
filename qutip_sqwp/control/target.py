"""The quantity J whose gradient is wanted: a mean at the last time, or the photons that leave."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from qutip import Qobj

from .. import _checks, defaults
from .._numerics.entries import Entries
from ..model.coupling import Coupling
from ..model.generator import Generator
from ..model.operator import Operator
from ..model.program import Term, member_weights
from ..output import FieldObservable
from ..solvers.problem import Problem


@dataclass(frozen=True)
class CollectedPhotons(Coupling):
    """A second member with dN/dt = X R X†, whose trace counts the photons in one ``channel``."""

    channel: int

    members = 2
    traced = 1

    @property
    def key(self) -> Hashable:
        return self

    def extended(self, master: Generator, first_coefficient: int) -> Generator:
        output = 1 + self.channel
        return master.for_each_of(2, evolving=1) + [Term(output, output, member_weights((1, 0, 1)))]


@dataclass(frozen=True, eq=False)
class Target:
    """J = ``scale`` · Σᵢ tr[``observables[i]`` ρᵢ] at the last time.

    The ρᵢ are the system's matrices of the state, and of any member that the ``coupling`` adds.
    """

    observables: np.ndarray
    scale: float
    coupling: CollectedPhotons | None = None

    @classmethod
    def read(cls, problem: Problem, given: object) -> "Target":
        system = problem.system
        if isinstance(given, FieldObservable) and given.kind == "flux":
            channel = problem.channel("target.channel", given.channel)
            problem.require_finite_flux(channel, "flux for `target`")
            one = np.eye(system.size)
            return cls(np.array([0 * one, one]), 1.0, CollectedPhotons(channel))
        if isinstance(given, FieldObservable):
            found = f"it is output.{given.kind}()"
            raise ValueError(_checks.must("target", "be the flux, if it is of the output", found))
        if not isinstance(given, Qobj):
            raise _checks.wrong_type("target", "an operator, a ket or output.flux()", given)
        if given.isket:
            system.occupied("target", given)
            given = given.proj()
        operator = hermitian_operator(problem, "target", given)
        scale = operator.largest() or 1.0
        matrix = operator.matrix(problem.end) / scale
        return cls((matrix + matrix.conj().T)[None] / 2, scale)


def hermitian_operator(problem: Problem, name: str, given: object) -> Operator:
    """A constant one, on the problem's system."""
    if not isinstance(given, Qobj):
        raise _checks.wrong_type(name, "a constant operator (Qobj)", given)
    operator = problem.system.operator(name, given)
    require_hermitian(name, given)
    return operator


def require_hermitian(name: str, given: Qobj) -> None:
    """Relative to its own size, so that the units do not matter."""
    entries = Entries.of(given)
    skew = Entries.join([entries, entries.dag().scaled(-1)]).merged()
    if skew.largest() > defaults.INPUT_SLACK * entries.largest():
        found = "it is not; give a complex drive as two controls, X + X† and i(X − X†)"
        is_control = name.startswith("controls")
        raise ValueError(_checks.must(name, "be Hermitian", found if is_control else "it is not"))

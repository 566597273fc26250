"""The quantum Fisher information at the last time: of the system, of the light, and of both.

With the eigenvalues λ of the system's state, and the system's parts of the matrices of
:mod:`.two_sided` in its eigenbasis,

    the system alone:  Fₐᵦ = 2 Σⱼₖ Re (∂ₐρ)ⱼₖ (∂ᵦρ)ₖⱼ / (λⱼ + λₖ)
    system and light:  Fₐᵦ = 4 tr Zₐᵦ − 4 tr Vₐ tr Vᵦ
    the light alone:   Fₐᵦ = 4 tr Zₐᵦ − 8 Σⱼₖ Re (Vₐ)ⱼₖ (Vᵦ)ₖⱼ / (λⱼ + λₖ)

The last two are the curvature of the trace, and of the trace norm, of the two-sided state. All
derivatives are by θ × ANGLE/step, which has no unit, and the result is converted back.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from .. import _checks, defaults
from ..model.model import Model
from ..resolution import Resolution
from ..solvers.convergence_loop import ConvergenceLoop
from ..solvers.estimate import Estimate
from ..solvers.evolution import Evolution
from ..solvers.own_cutoff import converged
from ..solvers.problem import Problem
from ..solvers.run import Output, Run
from .family import ChangingSetupError, Family
from .steps import ANGLE, StepFinder
from .two_sided import STEPS, WEIGHTS, TwoSided

# The information in the light is a difference, and is judged against at least this part of a term.
_LEAST_OF_TERMS = 1e-3
# The accuracy of the runs that only measure how much the light changes the state.
_ROUGH_TARGET = 1e-4
# The step is halved this many times at most, until `setup` takes all the values that it needs.
_MOST_HALVINGS = 8


def quantum_information(family: Family, kind: str) -> Estimate:
    centre = family.first_problem()
    if kind != "system":
        _require_jumps(centre, kind)
    finder = StepFinder(family, family.first, centre)
    response = _rough_state if kind == "system" else None
    stencil = _Stencil(family, [finder.step(k, response) for k in range(len(family.first))])
    # A parameter that is zero may hide states which any other value reaches.
    reached = [problem.system.kept for own in stencil.neighbours(1.0) for problem in own]
    centre = centre.on_states(reduce(np.union1d, reached, centre.system.kept))

    best = converged(centre, partial(_convergence, stencil, kind))
    per_unit = ANGLE / stencil.steps
    information = best.value * np.outer(per_unit, per_unit)
    # No information is negative, so that can only bring a value closer.
    np.fill_diagonal(information, information.diagonal().clip(0))
    return Estimate.of(information, best.truncation, 0 * information)


class _Stencil:
    """The problems around the first values of a ``family``, at multiples of the ``steps``."""

    def __init__(self, family: Family, steps: Sequence[float]) -> None:
        self._family = family
        self.steps = np.array(steps)
        for index, unit in enumerate(np.eye(len(steps))):
            for _ in range(_MOST_HALVINGS):
                far = np.outer([2, -2], unit * self.steps)
                if all(family.if_allowed(family.first + offset) for offset in far):
                    break
                self.steps[index] /= 2
        self._made: dict[float, list[list[Problem]]] = {}

    def neighbours(self, part: float) -> list[list[Problem]]:
        """For each parameter, those at the ``STEPS`` times this ``part`` of its step."""
        if part not in self._made:
            first = self._family.first
            self._made[part] = [
                [self._family.problem(first + count * part * offset) for count in STEPS]
                for offset in np.diag(self.steps)
            ]
        return self._made[part]


def _convergence(stencil: _Stencil, kind: str, centre: Problem) -> ConvergenceLoop[np.ndarray]:
    def solve(model: Model) -> Run[np.ndarray]:
        resolution = model.resolution
        # The differences err as the step to the fourth power. That then falls as the root of the
        # target, as the loop assumes.
        part = (resolution.target / resolution.targets[0]) ** (1 / 8)
        kept = centre.system.kept
        enlargement = centre.system.enlargement
        neighbours = [
            [problem.on_states(kept, enlargement) for problem in own]
            for own in stencil.neighbours(part)
        ]
        if kind == "system":
            information = _of_system(centre, neighbours, part * ANGLE, model)
            return _run(information, np.zeros(len(information)))
        return _run(*_of_light(centre, neighbours, part * ANGLE, model, kind))

    count = len(stencil.steps)
    copies = 1 if kind == "system" else 1 + 2 * count + count * (count + 1) // 2
    return ConvergenceLoop(centre, solve, Resolution(copies=copies))


def _run(information: np.ndarray, terms: np.ndarray) -> Run[np.ndarray]:
    """Each element is judged against the geometric mean of its two diagonal ones."""
    least = np.maximum(_LEAST_OF_TERMS * terms, defaults.ZERO_OUTPUT)
    roots = np.sqrt(np.maximum(information.diagonal(), least))
    outputs = [
        Output(information[a, b : b + 1], 1.0, least=roots[a] * roots[b])
        for a, b in zip(*np.triu_indices(len(roots)), strict=True)
    ]
    return Run(information, outputs=outputs)


def _of_system(
    centre: Problem, neighbours: list[list[Problem]], spacing: float, model: Model
) -> np.ndarray:
    rho = _last_state(centre, model)
    slopes = []
    for problems in neighbours:
        states = []
        for problem in problems:
            settled = problem.settled_system
            own = Model(problem.system, problem.pulses, model.resolution, model.window, (), settled)
            # Under the same limits, the neighbours take nearly the same steps, and so err alike.
            own.statistics.coarser_steps = model.statistics.coarser_steps
            states.append(_last_state(problem, own))
        slopes.append(np.tensordot(WEIGHTS, states, 1) / spacing)
    return 2 * _metric(rho, np.array(slopes), _resolved(model))


def _of_light(
    centre: Problem, neighbours: list[list[Problem]], spacing: float, model: Model, kind: str
) -> tuple[np.ndarray, np.ndarray]:
    """The information of the ``kind`` "joint" or "light", and the size of its terms."""
    for problem in (problem for own in neighbours for problem in own):
        if len(problem.system.losses) != len(centre.system.losses):
            found = "their number changes; keep one whose rate is zero"
            raise ChangingSetupError(_checks.must("setup", "keep its `c_ops`", found))
    coupling = TwoSided([[problem.system for problem in own] for own in neighbours], spacing)
    # The steps must also resolve a drive that is zero at the centre.
    meshes = [mesh for own in neighbours for problem in own for mesh in problem.system.meshes]
    both_sides = Model(model.system, centre.pulses, model.resolution, model.window, meshes)
    both_sides.occupancy = model.occupancy
    both_sides.statistics = model.statistics
    first = _first_members(centre.rho0, neighbours, spacing, coupling.pairs)
    evolution = Evolution(both_sides, centre.rho0[None])
    evolution.couple(coupling)
    evolution.states = both_sides.first_states(first, evolution.equation)
    evolution.advance(centre.end)

    members = evolution.equation.system_states(evolution.states)
    count = coupling.count
    V = members[1 + count : 1 + 2 * count]
    Z = np.zeros((count, count))
    for (a, b), matrix in zip(coupling.pairs, members[1 + 2 * count :], strict=True):
        Z[a, b] = Z[b, a] = matrix.trace().real
    if kind == "joint":
        phases = V.trace(axis1=1, axis2=2).real
        return 4 * (Z - np.outer(phases, phases)), 4 * Z.diagonal()
    return 4 * Z - 8 * _metric(members[0], V, _resolved(model)), 4 * Z.diagonal()


def _first_members(
    rho0: np.ndarray, neighbours: list[list[Problem]], spacing: float, pairs: list[tuple[int, int]]
) -> np.ndarray:
    """R, U, V and Z for a first state that may depend on the parameters.

    A mixed state has many purifications. The one that changes least has ∂ₐ|ψ⟩ = ½ Lₐ|ψ⟩, with the
    symmetric logarithmic derivative, ∂ₐρ = (Lₐρ + ρLₐ)/2.
    """
    weights, basis = _inverse_sums(rho0, defaults.ROUNDING_FLOOR)
    halves = []
    for problems in neighbours:
        changes = [problem.rho0 - rho0 for problem in problems]
        slope = basis.conj().T @ np.tensordot(WEIGHTS, changes, 1) @ basis / spacing
        halves.append(basis @ (weights * slope) @ basis.conj().T)
    on_left = [half @ rho0 for half in halves]
    parts = [*on_left, *(-1j * x for x in on_left), *(on_left[a] @ halves[b] for a, b in pairs)]
    return np.array([rho0, *((part + part.conj().T) / 2 for part in parts)])


def _metric(rho: np.ndarray, matrices: np.ndarray, resolved: float) -> np.ndarray:
    """Σⱼₖ Re (Mₐ)ⱼₖ (Mᵦ)ₖⱼ / (λⱼ + λₖ), for Hermitian ``matrices``."""
    weights, basis = _inverse_sums(rho, resolved)
    turned = basis.conj().T @ matrices @ basis
    return np.einsum("ajk,bjk,jk->ab", turned, turned.conj(), weights).real


def _inverse_sums(rho: np.ndarray, resolved: float) -> tuple[np.ndarray, np.ndarray]:
    """1/(λⱼ + λₖ), and the eigenbasis. It fades out below what is ``resolved``, which is noise."""
    populations, basis = np.linalg.eigh(rho)
    sums = np.add.outer(populations.clip(0), populations.clip(0))
    return sums / (sums**2 + resolved**2), basis


def _resolved(model: Model) -> float:
    """The least eigenvalue that a run can tell from zero. The next run tests that judgement."""
    resolution = model.resolution
    return max(resolution.target * resolution.floor, defaults.LEAST_FLOOR)


def _last_state(problem: Problem, model: Model) -> np.ndarray:
    evolution = Evolution(model, problem.rho0[None])
    evolution.advance(problem.end)
    return evolution.equation.system_states(evolution.states)[0]


def _rough_state(problem: Problem) -> np.ndarray:
    """On all the user's states."""
    loop = ConvergenceLoop(
        replace(problem, tol=_ROUGH_TARGET), lambda model: _state_run(problem, model)
    )
    return problem.system.qobj(loop.best().value).full()


def _state_run(problem: Problem, model: Model) -> Run[np.ndarray]:
    rho = _last_state(problem, model)
    return Run(rho, rho[None])


def _require_jumps(problem: Problem, kind: str) -> None:
    """The two-sided equation needs each jump operator, and a first state without light in it."""
    if problem.system.superoperator is not None:
        requirement = f"give operators in `H` and `c_ops` for the `kind` {kind!r}"
        raise ValueError(_checks.must("setup", requirement, "it gives a superoperator"))
    if problem.given_state is None:
        requirement = f"give a state as `rho0` for the `kind` {kind!r}"
        raise ValueError(_checks.must("setup", requirement, "it gives None"))

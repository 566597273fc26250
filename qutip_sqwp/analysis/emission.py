"""One pass through the outgoing light, which gives G1 between all pairs of quadrature nodes.

Each node starts a row R X†, weighted as in the quadrature. The rows still matter only as far as
they will emit, so a few matrices carry all of them, and the faint ones cost nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from .._numerics.batches import adjoint, left, norm, right
from .._numerics.polynomials import gauss_points
from .._numerics.scan import Mesh
from .._qutip.maps import progress_bar
from ..integrators.costs import fastest_rate
from ..integrators.integrator import Integrator
from ..model.model import Model
from ..solvers.evolution import Evolution
from ..solvers.problem import Problem
from .regression import principal_combinations

# The flux is sampled this often in each step, to find light that falls between the nodes.
FLUX_SAMPLES = 3
# A typical row of G1 is kept to this many times the run's target; most of that is never emitted.
_ROW_CUT = 150


class Flux(NamedTuple):
    """Samples that stand for the ``widths`` of time, and the ``noise`` that the steps may leave."""

    times: np.ndarray
    widths: np.ndarray
    values: np.ndarray
    noise: np.ndarray


class Emission(NamedTuple):
    """√wᵢ G1(tᵢ, tⱼ) √wⱼ for i ≤ j, the flux at those nodes, and the flux inside every step."""

    upper: np.ndarray
    at_nodes: Flux
    in_steps: Flux

    @property
    def photons(self) -> float:
        return float(self.at_nodes.widths @ self.at_nodes.values)


def emission(
    problem: Problem,
    model: Model,
    channel: int,
    nodes: np.ndarray,
    weights: np.ndarray,
    photons: float = 1.0,
) -> Emission:
    """The error is relative to ``photons``, which is about the largest occupation."""
    source = Evolution(model, problem.rho0[None])
    resolution = model.resolution
    source.ask(times=nodes)
    rows = _CompressedRows(problem, model, len(nodes)) if len(nodes) else None
    bar = progress_bar(problem.options, len(nodes), resolution.final)
    upper = np.zeros((len(nodes),) * 2, complex)
    done = 0
    at_nodes: list[tuple[float, ...]] = []
    in_steps: list[tuple[float, ...]] = []
    for step in source.steps(problem.end):
        stop = int(nodes.searchsorted(step.last, "right"))
        equation = step.equation
        own = [(nodes[k], weights[k], k) for k in range(done, stop)]
        for t, width, k in sorted([*own, *((*sample, -1) for sample in _samples(step))]):
            field = equation.operators(t).outputs[channel]
            state = step.at(t)
            row = right(state, field)
            if equation.system.noise_in(channel):
                row += adjoint(equation.noise_kick(channel, t, state))
            # White noise leaves G1 complex, even as its two times meet.
            at_zero_delay = equation.trace(left(field, row))[0]
            flux = at_zero_delay.real
            noise = resolution.target * resolution.floor * norm(field) ** 2
            (in_steps if k < 0 else at_nodes).append((t, width, flux, noise))
            if k >= 0 and rows:
                rows.evolution.advance(t)
                closed = equation.trace(left(field, rows.evolution.states))
                upper[:k, k] = closed @ rows.mix * math.sqrt(width * photons)
                upper[k, k] = width * at_zero_delay
                rows.insert(row * math.sqrt(width / photons))
                bar.update()
        done = stop
    bar.finished()
    return Emission(
        upper, *(Flux(*np.reshape(samples, (-1, 4)).T) for samples in (at_nodes, in_steps))
    )


def _samples(step: Integrator) -> list[tuple[float, float]]:
    """Times that see all that happens in a step, with their weights."""
    length = step.end - step.start
    if length <= 4 * step.segment.margin:
        return []
    edges = np.array([0, length])
    if not step.is_smooth:
        # An exact step may be long, and then whatever is brief comes at its start.
        rate = fastest_rate(step.equation, step.start + length / 2)
        edges = np.append(0, length * 0.5 ** np.arange(int(math.log2(1 + rate * length)), -1, -1))
    times, widths = gauss_points(edges[:-1], edges[1:], FLUX_SAMPLES)
    return list(zip((step.start + times).ravel().tolist(), widths.ravel().tolist(), strict=True))


class _CompressedRows:
    """The rows so far are ``evolution.states`` times ``mix``, whose own rows are orthonormal."""

    def __init__(self, problem: Problem, model: Model, count: int) -> None:
        self._resolution = model.resolution
        self._cut = _ROW_CUT * model.resolution.target / math.sqrt(count)
        self.evolution = Evolution(model, 0 * problem.rho0[None], False)
        # The steps end at the nodes, and no other run has those.
        self.evolution.controller.limits = Mesh([], [])
        self.mix = np.zeros((1, 0), complex)

    def insert(self, row: np.ndarray) -> None:
        size = len(row)
        resolution = self._resolution
        states = np.concatenate([self.evolution.states, row], axis=1)
        columns = states.swapaxes(0, 1).reshape(-1, size**2).T
        values, combinations = principal_combinations(columns, resolution.floor)
        rank = int((values > self._cut).sum())
        # Once nothing is left, a single zero matrix takes the longest steps.
        combinations = combinations[:rank] if rank else 0 * combinations[:1]
        resolution.admit(size // resolution.system_size, len(combinations))
        self.evolution.states = combinations.conj() @ states
        self.mix = np.hstack([combinations[:, :-1] @ self.mix, combinations[:, -1:]])

"""The modes of the output, and the variance and the state of one packet of it."""

import dataclasses
import math

import numpy as np
from numpy.polynomial import legendre

import qutip_sqwp as sqwp

from .. import calls, envelopes, light, scoring
from ..problems import draw_problem
from ..reference import Model

TOLS = {1e-4: 3, 1e-5: 2, 1e-6: 1}
COUNT = 2  # of modes


def draw_modes(rng):
    dark = rng.random() < 0.15
    menu = {"faint coherent": 1} if dark else light.SMALL | {"weak squeezed vacuum": 1}
    shapes = {"square": 4, "gaussian": 2, "chirp": 1, "decaying": 1, "bump": 0.5}
    problem = draw_problem(
        rng, menu, tols=TOLS, dark=dark, levels=2, shapes=shapes, driven=0.4, vacuum=0, longest=4
    )
    problem.question["channel"] = int(rng.integers(len(problem.L)))
    return problem


def solve_modes(problem, effort, with_purity=False):
    """G1 as a matrix between Legendre polynomials on panels, each entry from an exact integral."""
    model, degree = Model(problem, effort), 8 + 3 * effort.level
    X, generator = model.outputs[problem.question["channel"]], model.generator()
    emit, absorb = model.sandwich(X), model.sandwich(right=X.dag())
    stops = [0, *sorted(t for t in model.edges if 0 < t < problem.run), problem.run]
    cuts = [np.linspace(a, b, 2 + int((b - a) / 2)) for a, b in zip(stops, stops[1:], strict=False)]
    cuts = np.unique(np.concatenate(cuts))
    orders, size = np.arange(degree), degree * (len(cuts) - 1)
    # P_n(cos θ) is a short series in cos kθ, which is far quicker to evaluate.
    angles = np.pi * (orders + 0.5) / degree
    series = np.linalg.solve(
        np.cos(np.outer(angles, orders)), legendre.legvander(np.cos(angles), degree - 1)
    )
    y, half, photons = model.start, np.zeros((size, size), complex), 0
    for low, high in zip(cuts, cuts[1:], strict=False):
        scaled = series * np.sqrt((2 * orders + 1) / (high - low))

        def slopes(t, y, low=low, high=high, scaled=scaled):
            basis = np.cos(orders * math.acos((2 * t - low - high) / (high - low))) @ scaled
            source, change = absorb(t, y[:, :1]), generator(t, y)
            change[:, -degree:] += source * basis[:, None]
            closed = model.trace(emit(t, np.concatenate([y[:, 1:], source], axis=1)))
            return change, np.append(np.outer(closed[:-1], basis), closed[-1])

        y = np.pad(y, [(0, 0), (0, degree), (0, 0)])
        done = y.shape[1] - 1
        y, sums = model.accumulate(slopes, y, np.zeros(done * degree + 1, complex), low, high)
        half[:done, done - degree : done] = sums[:-1].reshape(done, degree)
        photons += sums[-1].real
    occupations, vectors = np.linalg.eigh(half + half.conj().T)
    occupations, vectors = occupations[::-1], vectors[:, ::-1]
    if with_purity:
        return {"purity": scoring.absolute((occupations**2).sum() / photons**2)}, False
    # The leading mode at quadrature nodes, to tell how much of a returned packet lies along it.
    nodes, weights = legendre.leggauss(2 * degree)
    widths = np.diff(cuts)[:, None]
    basis = legendre.legvander(nodes, degree - 1) * np.sqrt(2 * orders + 1)
    leading = vectors[:, 0].conj().reshape(-1, degree) @ basis.T / np.sqrt(widths)
    return {
        "occupations": scoring.to_peak(occupations[:COUNT]),
        "photons": scoring.to_peak(photons),
        "packet": Leading(
            (cuts[:-1, None] + widths * (nodes + 1) / 2).ravel(),
            (widths * weights / 2).ravel(),
            leading.ravel(),
            1 - occupations[1] / occupations[0],
        ),
    }, False


@dataclasses.dataclass
class Leading:
    """The leading mode. A packet is as wrong as the least occupation that it loses by differing."""

    times: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    gap: float

    def error(self, packet):
        values = packet(self.times)
        along = abs(self.weights @ (self.values.conj() * values)) ** 2
        lost = self.gap * abs(1 - along / (self.weights @ abs(values) ** 2))
        return float(lost) / scoring.SLACK if np.isfinite(lost) else np.inf


def ask_modes(problem):
    found = sqwp.output_modes(**calls.arguments(problem), n_modes=COUNT, **problem.question)
    occupations = np.pad(found.occupations, (0, COUNT - len(found.occupations)))
    return {
        "occupations": occupations,
        "photons": found.photons,
        "packet": lambda t: found.packets[0](calls.times(problem, t)),
    }, found.truncation


def with_mode(rng, problem):
    """The packet of the pulse, or another that overlaps it, and a run that covers it."""
    beam = problem.beams[0]
    mode, (start, end) = beam.envelope, map(beam.envelope.time_at, (0.9, 0.1))
    if rng.random() < 0.6:
        length = (end - start) * float(rng.uniform(0.7, 2))
        mode = envelopes.draw_envelope(rng, start, length, {"square": 2, "chirp": 1, "samples": 1})
    problem.tlist = np.array([0, max(problem.run, mode.edges[-1] + 0.01)])
    problem.question |= {"mode": mode, "channel": beam.channel}
    return problem


def _moments(problem, effort, order):
    """⟨B†ⁿ Bᵐ⟩ at [m, n], for B = ∫ mode* b dt. Each is the trace of one more matrix."""
    model, mode = Model(problem, effort), problem.question["mode"]
    model.edges.update(mode.edges)
    X, generator = model.outputs[problem.question["channel"]], model.generator()
    emit, absorb = model.sandwich(X), model.sandwich(right=X.dag())
    counts = np.arange(1, order + 1)[:, None]

    def slope(t, y):
        change, v = generator(t, y), mode(t)
        if v:
            change[:, 1:] += v.conjugate() * counts[:, None] * emit(t, y[:, :-1])
            change[:, :, 1:] += v * counts * absorb(t, y[:, :, :-1])
        return change

    (y,) = model.history([max(0, mode.edges[0])])
    y = np.pad(y[:, None], [(0, 0), (0, order), (0, order), (0, 0)])
    return model.trace(model.advance(slope, y, max(0, mode.edges[0]), mode.edges[-1])), model.exact


def _mode_arguments(problem):
    mode = calls.packet(problem, problem.question["mode"])
    return calls.arguments(problem) | problem.question | {"mode": mode}


SHAPES = {"square": 4, "gaussian": 2, "chirp": 1, "ripple": 0.5, "bump": 0.5}


def draw_variance(rng):
    menu = light.SMALL | {"weak squeezed": 4, "squeezed": 3}
    problem = draw_problem(rng, menu, tols=TOLS, levels=2, shapes=SHAPES, driven=0.5, longest=4)
    problem.question["phase"] = rng.uniform(0, np.pi) + np.arange(4) * np.pi / 4
    return with_mode(rng, problem)


def solve_variance(problem, effort):
    moments, exact = _moments(problem, effort, 2)
    mean, turn = moments[1, 0], np.exp(-2j * problem.question["phase"])
    variance = 1 + 2 * (moments[1, 1] - abs(mean) ** 2 + turn * (moments[2, 0] - mean**2)).real
    return {"log variance": scoring.absolute(np.log(variance))}, exact


def ask_variance(problem):
    decibels = sqwp.output_variance(**_mode_arguments(problem))
    return {"log variance": np.array(decibels) * np.log(10) / 10}, decibels.truncation


def draw_state(rng):
    """A system that adds one photon at most, so that a few levels hold the mode."""
    menu = {"photon": 3, "matrix": 2, "dim coherent": 2}
    problem = draw_problem(rng, menu, tols=TOLS, dark=True, levels=2, shapes=SHAPES, longest=4)
    state, excited = problem.beams[0].state, rng.random() < 0.4
    if excited:
        ket = np.array([0.6, 0.8 * np.exp(1j * rng.uniform(0, 6))])
        problem.rho0 = np.outer(ket, ket.conj())
    problem.question["dim"] = {light.Fock: 2, light.Matrix: 3, light.Coherent: 6}[
        type(state)
    ] + excited
    return with_mode(rng, problem)


def solve_state(problem, effort):
    dim, endless = problem.question["dim"], isinstance(problem.beams[0].state, light.Coherent)
    order = dim - 1 + (1 + 2 * effort.level) * endless
    moments, _ = _moments(problem, effort, order)
    factorials = np.array([math.factorial(n) for n in range(order + 1)], float)
    padded = np.pad(moments, (0, dim))
    rho = sum(
        (-1) ** k / factorials[k] * padded[k : k + dim, k : k + dim] for k in range(order + 1)
    )
    rho = rho / np.sqrt(np.outer(factorials[:dim], factorials[:dim]))
    return {"state": scoring.to_peak(rho)}, not endless


def ask_state(problem):
    return {"state": sqwp.output_state(**_mode_arguments(problem)).full()}, None

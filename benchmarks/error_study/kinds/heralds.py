"""Joint and heralded states of the output, and its counts.

The states come from the normally ordered moments of the modes, so nothing catches them.
"""

import dataclasses
import math

import numpy as np

import qutip_sqwp as sqwp

from .. import calls, envelopes, light, scoring
from ..draws import log_uniform, pick
from ..problems import draw_problem
from ..reference import Model

TOLS = {1e-4: 3, 1e-5: 2, 1e-6: 1}
SHAPES = {"square": 4, "gaussian": 1, "chirp": 2, "bump": 0.5}


def _dark(rng, menu, **limits):
    """A system that adds one photon at most, and how many it and the light can hold."""
    problem = draw_problem(
        rng, menu, tols=TOLS, dark=True, levels=2, shapes=SHAPES, longest=3, **limits
    )
    state, excited = problem.beams[0].state, rng.random() < 0.4
    if excited:
        ket = np.array([0.6, 0.8 * np.exp(1j * rng.uniform(0, 6))])
        problem.rho0 = np.outer(ket, ket.conj())
    most = {light.Fock: state.photons, light.Matrix: 2}.get(type(state), 6)
    return problem, most + excited


def _ask_for(problem, modes, **question):
    problem.tlist = np.array([0, max(problem.run, *(mode.edges[-1] + 0.01 for mode in modes))])
    problem.question = {"mode": modes, "heralds": {}, "efficiency": 1.0, "tap": 1.0} | question
    return problem


def draw_joint(rng):
    """Two modes: in two channels, or in one, where they follow each other or overlap."""
    problem, most = _dark(rng, {"photon": 1}, several=0.4)
    beam = problem.beams[0]
    start, end = map(beam.envelope.time_at, (0.9, 0.1))
    length, channels = (end - start) * float(rng.uniform(0.6, 1.5)), [beam.channel] * 2
    first = envelopes.draw_envelope(rng, start, length, {"square": 1})
    second = envelopes.draw_envelope(rng, start + length, length, {"square": 1, "chirp": 1})
    if len(problem.L) > 1:
        second, channels[1] = beam.envelope, (beam.channel + 1) % len(problem.L)
    elif rng.random() < 0.7:
        second = dataclasses.replace(first, detuning=first.detuning + 2 * np.pi / length)
    asked = {"dim": most + 1, "channel": channels, "system": bool(rng.random() < 0.6)}
    return _ask_for(problem, [first, second], **asked)


def draw_heralded(rng):
    """One mode, given clicks in another channel, which may take very little of the light."""
    menu = {"few photons": 3, "matrix": 2, "dim coherent": 1}
    problem, most = _dark(rng, menu, several=1, scatters=1)
    beam, tap = problem.beams[0], 1.0
    if rng.random() < 0.15:
        state = light.Squeezed(log_uniform(rng, 1e-3, 0.03), float(rng.uniform(0, np.pi)))
        problem.beams[0], most = beam._replace(state=state), 6
    other = (beam.channel + 1) % len(problem.L)
    if rng.random() < 0.4:
        tap, splitter = log_uniform(rng, 1e-5, 0.1), np.eye(len(problem.L), dtype=complex)
        cos, sin = math.cos(tap), 1j * math.sin(tap)
        splitter[np.ix_(*[[beam.channel, other]] * 2)] = [[cos, sin], [sin, cos]]
        problem.S = np.multiply.outer(splitter, np.eye(2))
        problem.L[other] = [term._replace(matrix=tap * term.matrix) for term in problem.L[other]]
    count = pick(rng, {0: 1, 1: 4, 2: 2})
    clicks = problem.times_in_light(rng, count).tolist() if rng.random() < 0.4 else count
    return _ask_for(
        problem,
        [beam.envelope],
        dim=most + 1 - count * (most < 6),
        channel=[beam.channel],
        system=bool(rng.random() < 0.3),
        heralds={other: clicks},
        efficiency=1.0 if rng.random() < 0.5 else float(rng.uniform(0.2, 1)),
        tap=tap,
    )


def _counting(model, channel, efficiency, unit=1.0):
    """The slope for a count along the first axis of the columns, each click in the `unit`."""
    X = model.outputs[channel]
    click, between = model.sandwich(X, X.dag()), model.generator((-efficiency * X, X.dag()))

    def slope(t, y):
        change = between(t, y)
        if y.shape[1] > 1:
            change[:, 1:] += efficiency / unit * click(t, y[:, :-1])
        return change

    return slope, click


def _moments(problem, effort, order):
    """The system's matrices ⟨∏ B†ⁿ Bᵐ⟩ at [i, j, m, n, …], and the logarithm of their weight."""
    question = problem.question
    (watched, clicks), efficiency = (
        (*question["heralds"].items(), (0, 0))[0],
        question["efficiency"],
    )
    count, times = (0, clicks) if isinstance(clicks, list) else (clicks, [])
    model = Model(problem, effort, count + len(times))
    unit = question["tap"] ** 2
    counting, click = _counting(model, watched, efficiency * bool(question["heralds"]), unit)
    gathers = []
    for mode, channel in zip(question["mode"], question["channel"], strict=True):
        model.edges.update(mode.edges)
        X = model.outputs[channel]
        gathers += [
            (mode, np.conj, model.sandwich(X)),
            (mode, complex, model.sandwich(right=X.dag())),
        ]

    def slope(t, y):
        change = counting(t, y)
        for axis, (mode, side, act) in enumerate(gathers, 2):
            if v := mode(t):
                gathered = act(t, y.take(range(order), axis)).swapaxes(axis, -1)
                change.swapaxes(axis, -1)[..., 1:] += side(v) * np.arange(1, order + 1) * gathered
        return change

    y = model.start.reshape(-1, *[1] * (1 + len(gathers)), model.start.shape[-1])
    y = np.pad(y, [(0, 0), (0, count), *[(0, order)] * len(gathers), (0, 0)])
    now, log_weight = 0.0, count * math.log(unit)
    for t in times:
        y, now = click(t, model.advance(slope, y, now, t)), t
        size = model.trace(y).real.flat[0]
        y, log_weight = y / size, log_weight + math.log(efficiency * size)
    y = model.advance(slope, y, now, problem.run)[:, -1] @ model.weights
    rest = model.size // 2
    return np.einsum("iaja...->ij...", y.reshape(2, rest, 2, rest, *y.shape[1:])), log_weight


def solve_state(problem, effort):
    question, modes = problem.question, len(problem.question["mode"])
    dim, endless = (
        question["dim"],
        not isinstance(problem.beams[0].state, light.Fock | light.Matrix),
    )
    order = max(dim - 1 + (1 + 2 * effort.level) * endless, 1)
    rho, log_weight = _moments(problem, effort, order)
    chance = np.trace(rho).real.flat[0]
    roots = np.sqrt([math.factorial(n) for n in range(dim)])
    for _ in range(modes):
        padded = np.pad(rho, [(0, 0)] * (rho.ndim - 2) + [(0, dim)] * 2)
        terms = [
            padded[..., k : k + dim, k : k + dim] / math.factorial(k) for k in range(order + 1)
        ]
        rho = (sum(terms[::2]) - sum(terms[1::2])) / np.outer(roots, roots)
        rho = np.moveaxis(rho, (-2, -1), (2, 3))
    rho = rho.transpose(*range(0, rho.ndim, 2), *range(1, rho.ndim, 2)) / chance
    rho = rho.reshape(2, dim**modes, 2, dim**modes)
    rho = rho.reshape(2 * dim**modes, -1) if question["system"] else np.einsum("imin->mn", rho)
    return {
        "state": scoring.absolute(rho),
        "log probability": scoring.absolute(log_weight + math.log(chance)),
    }, not endless


def ask_state(problem):
    question = {key: value for key, value in problem.question.items() if key != "tap"}
    question["mode"] = [calls.packet(problem, mode) for mode in question["mode"]]
    timed = {key: x for key, x in question["heralds"].items() if isinstance(x, list)}
    question["heralds"] = question["heralds"] | {
        k: calls.times(problem, x) for k, x in timed.items()
    }
    state, chance = sqwp.output_state(
        **calls.arguments(problem), **question, return_probability=True
    )
    in_units = math.log(chance) - sum(map(len, timed.values())) * math.log(problem.unit)
    return {"state": state.full(), "log probability": in_units}, None


def draw_counts(rng):
    problem = draw_problem(rng, light.MODEST, tols=TOLS, vacuum=0.1, longest=4)
    problem.cavity = True  # a count weights the classical drives too unevenly for their average
    problem.question = {
        "up_to": int(rng.integers(6)),
        "channel": int(rng.integers(len(problem.L))),
        "efficiency": 1.0 if rng.random() < 0.5 else float(rng.uniform(0.1, 1)),
    }
    return problem


def solve_counts(problem, effort):
    question, model = problem.question, Model(problem, effort)
    slope, _ = _counting(model, question["channel"], question["efficiency"])
    y = np.pad(model.start, [(0, 0), (0, question["up_to"]), (0, 0)])
    counts = model.trace(model.advance(slope, y, 0.0, problem.run)).real
    return {"counts": scoring.Answer(counts, 1)}, model.exact


def ask_counts(problem):
    counts = sqwp.photon_counts(**calls.arguments(problem), **problem.question)
    return {"counts": np.array(counts)}, counts.truncation

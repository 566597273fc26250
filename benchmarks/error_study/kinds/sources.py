"""The other kinds' questions with a source in place of the pulse, and those of steady light."""

import math

import numpy as np
from scipy import sparse

import qutip_sqwp as sqwp

from .. import calls, draws, drives, envelopes, scoring, sources
from ..draws import log_uniform, pick
from ..problems import Beam, Term, draw_problem
from ..reference import Model

SHAPES = {"square": 3, "chirp": 3, "samples": 1, "gaussian": 2}


def _span(problem):
    envelope = problem.beams[0].envelope
    return max(envelope.time_at(0.999), 0.0), envelope.time_at(0.01)


def _channels(rng, problem, count):
    """The first is that of the pulse, which the questions are about."""
    first, total = problem.beams[0].channel, len(problem.L)
    return tuple([first] + [(first + int(rng.integers(2))) % total for _ in range(count - 1)])


def _one_or_two(rng, problem):
    return tuple(dict.fromkeys(_channels(rng, problem, 3)))


def _efficiency(rng):
    return float(rng.uniform(0.3, 1)) if rng.random() < 0.35 else 1.0


def amplifier(rng, problem, pulsed=False, widest=12):
    channels, gamma = _one_or_two(rng, problem), log_uniform(rng, 0.2, widest)
    most = (0.55 if len(channels) == 1 else 0.22) * float(rng.uniform(0.2, 1))
    detuning = float(rng.normal()) * gamma if rng.random() < 0.4 else 0.0
    epsilon, pump, variance = most * math.hypot(gamma, detuning), None, 1 / (1 - most)
    if pulsed:
        (start, end), epsilon = _span(problem), most * gamma * pick(rng, {0.0: 3, 0.3: 1})
        if rng.random() < 0.5:  # short, and mostly far above threshold
            pump = drives.draw_drive(rng, problem.run, {"box": 1, "gaussian": 1})
            heights = tuple(each * most / 3 for each in pump.heights)
            pump, variance = drives.Drive(pump.shape, pump.edges, heights), math.exp(1.8 * most)
        elif rng.random() < 0.5:
            pump = drives.Drive("box", (start, end), (0.0, most * gamma - epsilon, 0.0))
        else:
            edges = (start + end) / 2 + (end - start) / 4 * np.array([-8, -3, 0, 3, 8])
            pump = drives.Drive("gaussian", tuple(edges.tolist()), (most * gamma - epsilon,))
    phi, efficiency = float(rng.uniform(0, np.pi)), _efficiency(rng)
    return sources.Amplifier(gamma, epsilon, phi, detuning, efficiency, channels, pump, variance)


def pulsed_amplifier(rng, problem):
    return amplifier(rng, problem, pulsed=True)


def emitter(rng, problem, driven=0.6):
    size, channels = int(rng.integers(2, 5)), _one_or_two(rng, problem)
    H = [Term(rng.uniform(0.3, 2) * draws.hermitian(rng, size))]
    L = [[Term(rng.uniform(0.4, 1.5) * draws.lowering(rng, size))] for _ in channels]
    if rng.random() < driven:
        timing, is_coupling = {"box": 2, "gaussian": 2, "step": 1, "cosine": 1}, rng.random() < 0.3
        drive = drives.draw_drive(rng, problem.run, timing, root=is_coupling)
        matrix = (draws.lowering if is_coupling else draws.hermitian)(rng, size)
        (L[0] if is_coupling else H).append(Term(matrix, drive))
    c_ops = [[Term(0.4 * draws.matrix(rng, size))] for _ in range(rng.integers(2))]
    return sources.Emitter(H, L, c_ops, draws.density(rng, size, int(rng.integers(1, 3))), channels)


def _family(rng, problem, count):
    start, end = _span(problem)
    listed = [
        envelopes.draw_envelope(
            rng,
            start + rng.uniform(0, 0.3) * (end - start),
            rng.uniform(0.4, 1) * (end - start),
            SHAPES,
        )
        for _ in range(count)
    ]
    return sources.Envelopes(tuple(listed), _channels(rng, problem, count))


def _without_mixing(problem):
    """The average over drives need not converge if S acts on the system."""
    if problem.S is not None and problem.S[0, 0, 0, 0] != problem.S[0, 0, 1, 1]:
        problem.S = None


def _for_drives(problem):
    """The number of drives grows steeply with the angle by which one can turn the system."""
    _without_mixing(problem)
    strength = math.hypot(*(np.linalg.norm(each[0].matrix, 2) for each in problem.L))
    weakening = min(1, 0.95 / (strength * problem.beams[0].envelope.area))
    problem.L = [[Term(weakening * each[0].matrix), *each[1:]] for each in problem.L]


def gaussian(rng, problem):
    _for_drives(problem)
    count, given = pick(rng, {2: 2, 3: 1}), pick(rng, {"moments": 2, "pulses": 1})
    r = rng.uniform(0.1, 0.6) * rng.uniform(0.2, 0.7) ** np.arange(count)
    mixer, nbar = np.diag([draws.phase(rng) for _ in r]), 0 * r
    if given == "moments":
        mixer, nbar = draws.unitary(rng, count), rng.uniform(0, 0.3, count) * r * rng.integers(2)
    return sources.Gaussian(_family(rng, problem, count), mixer, r, nbar, _efficiency(rng), given)


def down_conversion(rng, problem):
    """Mehler's formula gives the modes of a Gaussian joint spectrum."""
    _for_drives(problem)
    (start, end), channels = _span(problem), _one_or_two(rng, problem)
    sides, ratio, phi = len(channels), rng.uniform(0.05, 0.25), float(rng.uniform(0, np.pi))
    first, center, ratio = rng.uniform(0.1, 0.6) / sides, (start + end) / 2, ratio / sides
    problem.tol = max(problem.tol, 1e-5)
    count = math.ceil(math.log(problem.tol / 5) / math.log(ratio))
    orders = tuple(np.arange(count).repeat(sides).tolist())
    family = sources.Hermite(center, min((end - start) / 4, center / 6), orders, channels * count)
    splitter = np.array([[1, 1j], [1, -1j]]) / math.sqrt(2) if sides == 2 else 1
    mixer, r = (
        np.exp(1j * phi) * np.kron(np.eye(count), splitter),
        first * ratio ** np.array(orders),
    )
    return sources.Gaussian(family, mixer, r, 0 * r, _efficiency(rng), phi)


def joint(rng, problem):
    count, photons = pick(rng, {(3, 2): 3, (4, 2): 2, (5, 2): 1, (3, 3): 1})
    size = math.comb(count + photons, photons)
    rho = draws.density(rng, size, int(rng.integers(1, 3)))
    return sources.Joint(_family(rng, problem, count), photons, rho)


def photons(rng, problem):
    count = pick(rng, {2: 2, 3: 1})
    return sources.Joint(_family(rng, problem, count), count, None)


def two_photons(rng, problem):
    return sources.Joint(_family(rng, problem, 2), 2, None)


def pair(rng, problem, counts=(2, 5)):
    """Waves or bumps on a grid that may be coarse, with weights that may fall steeply."""
    channels, count = _one_or_two(rng, problem), int(rng.integers(*counts))
    x = np.linspace(0, 1, int(rng.integers(2 * count + 2, 6 * count + 30)))
    if rng.random() < 0.3:
        x[1:-1] += rng.uniform(-0.3, 0.3, len(x) - 2) * x[1]
    k, (start, end) = np.arange(count), _span(problem)
    if rng.random() < 0.5:
        values = np.exp(-((x[:, None] * count - k - 0.5) ** 2))
        matrix = np.exp(-(np.subtract.outer(k, k) ** 2) * log_uniform(rng, 0.02, 1)) + 0j
        matrix *= np.exp(1j * rng.normal() * np.outer(k, k) / count)
    else:
        values = np.cos(np.pi * np.outer(x, k)) * np.sin(np.pi * x[:, None]) ** rng.integers(2)
        fall = rng.uniform(0.6, 1) ** k
        matrix = draws.matrix(rng, count) * np.outer(fall, fall)
    values = values * np.exp(3j * rng.normal() * x[:, None] ** 2)
    matrix = matrix if len(channels) == 1 else np.kron([[0, 1], [0, 0]], matrix)
    places = tuple(np.repeat(channels, count).tolist())
    family = sources.Splines(start + (end - start) * x, np.tile(values, len(channels)), places)
    return sources.Pair(family, (matrix + matrix.T) / np.linalg.norm(matrix + matrix.T))


def wide_pair(rng, problem):
    _without_mixing(problem)  # or the reference has a term for each pair of modes
    return pair(rng, problem, (13, 22))


def _lit(rng, problem, make):
    """The problem with a source for its first pulse. A second stays if it has another channel."""
    light, (envelope, _, channel), rest = make(rng, problem), problem.beams[0], problem.beams[1:]
    used = getattr(light, "family", light).channels
    problem.beams = [Beam(envelope, light, channel), *(x for x in rest if x.channel not in used)]
    has_two_cavities = isinstance(light, sources.Amplifier) and len(used) > 1
    if has_two_cavities or isinstance(light, sources.Gaussian):  # or the reference takes minutes
        problem.tol = max(problem.tol, 1e-5)
    return problem


def under(menu, draw):
    """The problems of `draw`, with a source that one of the functions in `menu` makes."""

    def draw_one(rng):
        while not (problem := draw(rng)).beams or problem.levels > 3:
            pass
        return _lit(rng, problem, pick(rng, menu))

    return draw_one


MACHINES = {amplifier: 2, pulsed_amplifier: 2, emitter: 2}
FEW = {joint: 1, photons: 1, pair: 1}
ANY = MACHINES | FEW | {gaussian: 2}


def draw_steady(rng):
    problem = draw_problem(
        rng, {"photon": 1}, tols={1e-6: 3, 1e-5: 1, 1e-8: 1}, driven=0, several=0.4
    )
    problem.c_ops.append([Term(log_uniform(rng, 0.1, 1) * draws.lowering(rng, problem.levels))])
    light = amplifier(rng, problem, widest=1000)
    # The reference cannot factorise the equation of two cavities and a larger system.
    if rng.random() < 0.25 or (len(light.channels) > 1 and problem.levels > 2):
        light = emitter(rng, problem, driven=0)
    problem.beams = [problem.beams[0]._replace(state=light)]
    problem.tol = max(problem.tol, 1e-4 if len(light.channels) > 1 else 0)
    return problem


def _settled(problem, effort):
    model = Model(problem, effort)
    generator = model.generator().stack
    return model, generator, sources.steady(generator)[:, None, None]


def solve_steady(problem, effort):
    model, _, y = _settled(problem, effort)
    return {"state": scoring.states([model.system_state(y)])}, model.exact


def _steady_arguments(problem):
    return {key: x for key, x in calls.arguments(problem).items() if key not in ("rho0", "tlist")}


def ask_steady(problem):
    return {"state": calls.matrices([sqwp.steadystate(**_steady_arguments(problem))])}, None


def draw_spectrum(rng):
    problem = draw_steady(rng)
    width = getattr(problem.beams[0].state, "gamma", 1)
    problem.question = {
        "wlist": np.sort([0, *rng.uniform(-3, 3, 2), *rng.normal(size=2) * width]),
        "phase": float(rng.uniform(0, np.pi)) if rng.random() < 0.6 else None,
        "channel": int(rng.integers(len(problem.L))),
    }
    return problem


def solve_spectrum(problem, effort):
    (model, generator, y), question = _settled(problem, effort), problem.question
    X = np.exp(-1j * (question["phase"] or 0)) * model.outputs[question["channel"]]
    opening, closing = model.sandwich(X), model.sandwich(right=X.dag())
    if question["phase"] is not None:
        opening = closing = model.superoperator((X, model.one), (model.one, X.dag()))
    kicked = (opening(0.0, y) - model.trace(opening(0.0, y))[0] * y).ravel()
    regular, one = generator + sources.trace_term(generator), sparse.identity(len(kicked))
    later = [sources.solved(1j * w * one - regular, kicked) for w in question["wlist"]]
    values = 2 * model.trace(closing(0.0, np.transpose(later)[:, :, None])).real
    if question["phase"] is None:
        return {"spectrum": scoring.to_peak(values)}, model.exact
    return {"spectrum": scoring.Answer(1 + values, scoring.SLACK * (1 + values))}, model.exact


def ask_spectrum(problem):
    question = problem.question | {"wlist": problem.question["wlist"] * problem.unit}
    values = sqwp.output_spectrum(**_steady_arguments(problem), **question)
    return {"spectrum": np.array(values)}, values.truncation

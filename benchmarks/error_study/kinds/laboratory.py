"""Thermal noise, real counters, many records, and the spectrum and wave function of a pulse.

The references take white noise as a bath on L̃, with the commutator that it adds to an output. The
tests check those equations against a wide thermal cavity.
"""

import bisect
import math

import numpy as np
import qutip
from scipy.linalg import fractional_matrix_power
from scipy.stats import poisson

import qutip_sqwp as sqwp

from .. import calls, draws, light, scoring
from ..algebra import Operator
from ..draws import log_uniform, pick
from ..problems import draw_problem
from ..reference import Model
from . import heralds, modes

TOLS = {1e-4: 2, 1e-5: 2, 1e-6: 1}
RECORD_TOLS = {1e-4: 4, 1e-3: 1}
RECORDS = 3
MENU = light.SMALL | {"weak squeezed": 2}


def _problem(rng, noisy, menu=MENU, tols=TOLS, **limits):
    """If it is `noisy`, its S is a splitter and one input has thermal noise."""
    limits = {"longest": 4, "shapes": modes.SHAPES, **limits}
    problem = draw_problem(rng, menu, tols=tols, scatters=0 if noisy else 0.3, **limits)
    problem.cavity = True
    channels = len(problem.L)
    problem.question["channel"] = int(rng.integers(channels))
    problem.question["noise"] = np.zeros(channels)
    if noisy:
        problem.S = np.multiply.outer(draws.unitary(rng, channels), np.eye(problem.levels))
        problem.question["noise"][rng.integers(channels)] = log_uniform(rng, 1e-3, 1)
    return problem


class NoisyModel(Model):
    """`white` is the noise in the outputs, and `kicks` has the K of each."""

    def __init__(self, problem, effort, clicks=0):
        super().__init__(problem, effort, clicks)
        nbars = problem.question["noise"]
        S = problem.S[:, :, 0, 0] if nbars.any() else np.eye(len(nbars))
        L = list(map(self.operator, problem.L))
        for column, nbar in zip(S.T, nbars, strict=True):
            seen = math.sqrt(nbar) * self.summed(column.conj(), L)
            self.c_ops += [seen, seen.dag()] if nbar else []
        self.white = S * nbars @ S.conj().T
        self.kicks = [self.summed(row, L) for row in self.white]

    def summed(self, factors, operators):
        pairs = zip(factors, operators, strict=True)
        return sum((x * operator for x, operator in pairs if x), Operator(self.symbols))

    def emission(self, channel):
        """What the output does at the earlier time of a correlation."""
        K = self.kicks[channel]
        return self.superoperator((self.outputs[channel] + K, self.one), (self.one, -1 * K))


def _arguments(problem):
    given = calls.arguments(problem)
    lights = given["pulse"] if isinstance(given["pulse"], list) else [given["pulse"]]
    nbars = enumerate(problem.question["noise"])
    noise = [sqwp.sources.thermal_noise(nbar, channel=k) for k, nbar in nbars]
    return given | {"pulse": [*lights, *noise]}


def draw_state(rng):
    return _problem(rng, True, light.MODEST, vacuum=0.15)


def solve_state(problem, effort):
    model = NoisyModel(problem, effort)
    states = [model.system_state(y) for y in model.history(problem.tlist.tolist())]
    return {"states": scoring.states(states)}, model.exact


def ask_state(problem):
    result = sqwp.mesolve(**_arguments(problem))
    return {"states": calls.matrices(result.states)}, result.truncation


def draw_variance(rng):
    problem = _problem(rng, True, levels=2)
    problem.question["phase"] = rng.uniform(0, np.pi, 2)
    return modes.with_mode(rng, problem)


def solve_variance(problem, effort):
    """From Y = ∫ v* (b R), which gives ⟨B⟩, and half of ⟨B B⟩ and of ⟨B† B⟩."""
    model = NoisyModel(problem, effort)
    mode, channel = problem.question["mode"], problem.question["channel"]
    model.edges.update(mode.edges)
    generator, emit, X = model.generator(), model.emission(channel), model.outputs[channel]
    closings = model.sandwich(X), model.sandwich(right=X.dag())

    def slopes(t, y):
        change, v = generator(t, y), mode(t)
        change[:, 1:] += np.conj(v) * emit(t, y[:, :1])
        traces = [model.trace(close(t, y[:, 1:]))[0] for close in closings]
        return change, np.multiply([np.conj(v), v], traces)

    y = np.pad(model.start, [(0, 0), (0, 1), (0, 0)])
    y, (pairs, photons) = model.accumulate(slopes, y, np.zeros(2, complex), 0.0, problem.run)
    mean, turn = model.trace(y)[1], np.exp(-2j * problem.question["phase"])
    excess = (
        model.white[channel, channel] + 2 * photons - abs(mean) ** 2 + turn * (2 * pairs - mean**2)
    )
    return {"log variance": scoring.absolute(np.log(1 + 2 * excess.real))}, model.exact


def ask_variance(problem):
    mode, channel = problem.question["mode"], problem.question["channel"]
    asked = {"mode": calls.packet(problem, mode), "phase": problem.question["phase"]}
    decibels = sqwp.output_variance(**_arguments(problem), channel=channel, **asked)
    return {"log variance": np.array(decibels) * np.log(10) / 10}, decibels.truncation


def draw_spectrum(rng):
    problem = _problem(rng, rng.random() < 0.3, levels=2, driven=0.4)
    problem.tlist = problem.tlist[:: max(len(problem.tlist) // 4, 1)]
    problem.question["w"] = np.append(rng.normal(size=4) * 2, pick(rng, {0: 1, 25: 1}))
    problem.question["linewidth"] = log_uniform(rng, 0.1, 30) if rng.random() < 0.5 else 0.0
    return problem


def solve_spectrum(problem, effort):
    """For each ω, Y = ∫ exp(−(Γ/2 + iω)(t − s)) (b R)(s) ds feeds the double integral S."""
    model, question = NoisyModel(problem, effort), problem.question
    width, channel = question["linewidth"], question["channel"]
    z = width / 2 + 1j * question["w"]
    generator, emit = model.generator(), model.emission(channel)
    absorb = model.sandwich(right=model.outputs[channel].dag())
    shape = (len(model.start), 1 + len(z), model.start.shape[2])

    def slope(t, flat):
        y, S = flat[: -len(z)].reshape(shape), flat[-len(z) :]
        change = generator(t, y)
        change[:, 1:] += emit(t, y[:, :1]) - z[:, None] * y[:, 1:]
        fed = 2 * model.trace(absorb(t, y[:, 1:])).real + model.white[channel, channel]
        return np.append(change, fed - width * S)

    flat = np.append(np.pad(model.start, [(0, 0), (0, len(z)), (0, 0)]), np.zeros(len(z)))
    rows = []
    for start, end in zip([0.0, *problem.tlist], problem.tlist, strict=False):
        flat = model.advance(slope, flat, start, end)
        rows.append(flat[-len(z) :].real / (2 * np.pi))
    return {"spectrum": scoring.to_peak(width * np.array(rows) if width else rows[-1])}, model.exact


def ask_spectrum(problem):
    question, unit = problem.question, problem.unit
    asked = {"wlist": question["w"] * unit, "linewidth": question["linewidth"] * unit or None}
    found = sqwp.emission_spectrum(**_arguments(problem), channel=question["channel"], **asked)
    return {"spectrum": found * (1 if question["linewidth"] else unit)}, found.truncation


def draw_purity(rng):
    problem = modes.draw_modes(rng)
    problem.tol = 1e-4
    return problem


def solve_purity(problem, effort):
    return modes.solve_modes(problem, effort, with_purity=True)


def ask_purity(problem):
    found = sqwp.output_modes(**calls.arguments(problem), n_modes=1, **problem.question)
    return {"purity": found.purity}, found.truncation


def draw_wavefunction(rng):
    problem = _problem(rng, False, {"photon": 1, "few photons": 2}, vacuum=0.1)
    problem.tlist = np.append(0, np.sort(rng.uniform(0, problem.run, 5)))
    first, final = (draws.unitary(rng, problem.levels)[0] for _ in range(2))
    problem.rho0 = np.outer(first, first.conj())
    channels = rng.integers(len(problem.L), size=pick(rng, {1: 1, 2: 3})).tolist()
    problem.question |= {"first": first, "final": final, "channels": channels}
    return problem


def solve_wavefunction(problem, effort):
    """A ket is the first column of a matrix that only the drift acts on, from the left."""
    model, question = Model(problem, effort), problem.question
    drift = -1j * model.H
    for jump in model.outputs + model.c_ops:
        drift += -0.5 * (jump.dag() @ jump)
    slope, channels = model.sandwich(drift), question["channels"]
    emissions = [model.sandwich(model.outputs[channel]) for channel in channels]
    rest = model.size // problem.levels
    photons = model.start.reshape(problem.levels, rest, problem.levels, rest).trace(0, 0, 2)
    y = np.zeros((model.size, model.size), complex)
    y[:, 0] = np.kron(question["first"], np.sqrt(photons.diagonal()))
    # Each column is named by the photons that have left: their numbers, and the places of times.
    y, names, now = y.reshape(-1, 1, 1), [{}], 0.0
    for place, t in enumerate(problem.tlist.tolist()):
        y, now = model.advance(slope, y, now, t), t
        for number, emit in enumerate(emissions):
            waiting = [k for k, name in enumerate(names) if number not in name]
            y = np.concatenate([y, emit(t, y[:, waiting])], axis=1)
            names += [{**names[k], number: place} for k in waiting]
    amplitudes = question["final"].conj() @ y[:: model.size * rest, :, 0]
    psi = np.zeros([len(problem.tlist)] * len(channels), complex)
    for name, amplitude in zip(names, amplitudes, strict=True):
        if len(name) == len(channels):
            psi[tuple(name[k] for k in sorted(name))] = amplitude
    psi /= math.sqrt(2) if channels[1:] == channels[:1] else 1
    return {"psi": scoring.to_peak(_apart(problem, psi), max(np.abs(psi).max(), 1e-9))}, True


def _apart(problem, psi):
    """Two channels jump at equal times, and a sharp packet may at the first."""
    psi = psi - np.diag(psi.diagonal()) if len(set(problem.question["channels"])) > 1 else psi
    return psi[(slice(1, None),) * psi.ndim]


def ask_wavefunction(problem):
    question, channels = problem.question, problem.question["channels"]
    states = {"rho0": qutip.Qobj(question["first"]), "final": qutip.Qobj(question["final"])}
    given = calls.arguments(problem) | states
    psi = sqwp.output_wavefunction(**given, photons=len(channels), channel=channels)
    return {"psi": _apart(problem, psi / problem.unit ** (len(channels) / 2))}, psi.truncation


def _log_trace(model, stages):
    """Each stage is the time of its end, its generator, and the map at that time or None."""
    y, now, logarithm = model.start, 0.0, 0.0
    for t, generator, jump in stages:
        y, now = model.advance(generator, y, now, t), t
        y = jump(t, y) if jump else y
        weight = model.trace(y)[0].real
        y, logarithm = y / weight, logarithm + math.log(weight)
    return logarithm


def draw_currents(rng):
    problem = _problem(rng, rng.random() < 0.7, tols=RECORD_TOLS, vacuum=0.1, levels=2)
    steps, channels, heterodyne = pick(rng, {4: 1, 12: 2}), len(problem.L), rng.random() < 0.3
    problem.tlist = np.linspace(0, problem.run, steps + 1)
    noise = rng.normal(size=(RECORDS, channels, 1 + heterodyne, steps))
    problem.question |= {
        "currents": noise * 1.2 * np.sqrt((1 + heterodyne) * steps / problem.run),
        "phase": rng.uniform(0, 2 * np.pi, channels),
        "efficiency": np.minimum(rng.uniform(0.3, 1.5, channels), 1),
    }
    return problem


def solve_currents(problem, effort):
    """The linear filter for the whitened currents, times the odds of their noise against vacuum."""
    model, question = NoisyModel(problem, effort), problem.question
    inner, one = problem.tlist[1:-1].tolist(), model.one
    quadratures = question["currents"].shape[2]
    turns = np.array([[1], [-1j]])[:quadratures] / math.sqrt(quadratures)
    factors = np.kron(
        np.diag(np.sqrt(question["efficiency"]) * np.exp(-1j * question["phase"])), turns
    )
    covariance = np.eye(len(factors)) + 2 * (factors @ model.white @ factors.conj().T).real
    whitening = fractional_matrix_power(covariance, -0.5).real
    fields = []
    for row in whitening @ factors:
        K = model.summed(row, model.kicks)
        fields.append(model.summed(row, model.outputs) + K + -1 * K.dag())
    found = []
    for record in question["currents"].reshape(RECORDS, len(factors), -1) / math.sqrt(quadratures):
        whitened, terms = whitening @ record, []
        for Y, current in zip(fields, whitened, strict=True):
            held = model.symbols.of_time(lambda t, x=current: x[bisect.bisect(inner, t)], real=True)
            drift = Operator(model.symbols, [([held], np.eye(model.size))]) @ Y + -0.5 * (Y @ Y)
            terms += [(drift, one), (one, drift.dag()), (-1 * Y, Y.dag())]
        generator = model.generator(*terms)
        excess = (record**2 - whitened**2).sum(axis=0) @ np.diff(problem.tlist)
        odds = (excess - record.shape[1] * math.log(np.linalg.det(covariance))) / 2
        found.append(odds + _log_trace(model, [(t, generator, None) for t in problem.tlist[1:]]))
    return {"log-likelihood": scoring.absolute(found)}, model.exact


def ask_currents(problem):
    question = problem.question
    currents = question["currents"] * math.sqrt(problem.unit)
    heterodyne = currents.shape[2] == 2
    found = sqwp.log_likelihood(
        **_arguments(problem),
        measurement=currents if heterodyne else currents[:, :, 0],
        heterodyne=heterodyne,
        **{name: question[name] for name in ("phase", "efficiency")},
    )
    return {"log-likelihood": np.array(found)}, found.truncation


def draw_clicks(rng):
    problem = _problem(rng, False, tols=RECORD_TOLS, vacuum=0.1)
    channels = len(problem.L)
    dead = rng.uniform(0, 0.3, channels) * problem.run * (rng.random() < 0.7)
    records = []
    for _ in range(RECORDS):
        times = np.sort([*problem.times_in_light(rng, 2), *rng.uniform(0, problem.run, 1)])
        record = []
        for t, k in zip(times, rng.integers(channels, size=3), strict=True):
            if rng.random() < 0.7 and all(j != k or t > s + dead[k] for s, j in record):
                record.append((float(t), int(k)))
        records.append(record)
    problem.question |= {
        "records": records,
        "efficiency": np.minimum(rng.uniform(0.3, 1.5, channels), 1),
        "dark_rate": np.array([log_uniform(rng, 1e-3, 1) for _ in problem.L]),
        "dead_time": dead,
    }
    return problem


def solve_clicks(problem, effort):
    model, question = Model(problem, effort, clicks=3), problem.question
    counters = zip(question["efficiency"], question["dark_rate"], model.outputs, strict=True)
    clicks = [[(seen * X, X.dag()), (dark * model.one, model.one)] for seen, dark, X in counters]
    found = []
    for record in question["records"]:
        dead = [(t, t + question["dead_time"][k], k) for t, k in record]
        ends = sorted({problem.run, *(min(t, problem.run) for *times, _ in dead for t in times)})
        jumps = {t: model.superoperator(*clicks[k]) for t, k in record}
        stages = []
        for start, end in zip([0, *ends], ends, strict=False):
            resting = {k for first, last, k in dead if first < (start + end) / 2 < last}
            alive = [pair for k, pairs in enumerate(clicks) if k not in resting for pair in pairs]
            generator = model.generator(*[(-1 * left, right) for left, right in alive])
            stages.append((end, generator, jumps.get(end)))
        found.append(_log_trace(model, stages))
    return {"log-likelihood": scoring.absolute(found)}, model.exact


def ask_clicks(problem):
    question, unit = problem.question, problem.unit
    records = question["records"]
    found = sqwp.log_likelihood(
        **calls.arguments(problem),
        clicks=[calls.times(problem, [t for t, _ in record]) for record in records],
        which=[[k for _, k in record] for record in records],
        efficiency=question["efficiency"],
        dark_rate=question["dark_rate"] * unit,
        dead_time=question["dead_time"] / unit,
    )
    in_units = found - np.array(list(map(len, records))) * math.log(unit)
    return {"log-likelihood": in_units}, found.truncation


def draw_dark_counts(rng):
    problem = heralds.draw_counts(rng)
    problem.keywords["dark_rate"] = log_uniform(rng, 1e-4, 1) * problem.unit
    return problem


def solve_dark_counts(problem, effort):
    """Dark counts are independent of the light, so the two distributions are convolved."""
    answers, exact = heralds.solve_counts(problem, effort)
    counts = answers["counts"].value
    dark = poisson.pmf(
        range(len(counts)), problem.keywords["dark_rate"] / problem.unit * problem.run
    )
    return {"counts": scoring.Answer(np.convolve(counts, dark)[: len(counts)], 1)}, exact

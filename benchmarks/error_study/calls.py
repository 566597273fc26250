"""A problem as a user would write it: in its own unit of time, with no hint of its features."""

import numpy as np
import qutip

import qutip_sqwp as sqwp

from . import sources
from .problems import Term


def times(problem, values):
    return (np.asarray(values) + problem.offset) / problem.unit


def coefficient(problem, term, scale=1.0):
    function, unit, offset = term.drive.function(), problem.unit, problem.offset
    if term.drive.grid:
        run, cells = term.drive.grid
        grid, held = np.linspace(0, run, cells + 1), term.drive.shape == "held samples"
        values = np.array([function(t) for t in grid + held * run / cells / 2])
        return qutip.coefficient(scale * values, tlist=times(problem, grid), order=int(not held))
    if term.conjugate:
        return lambda t: scale * function(t * unit - offset).conjugate()
    return lambda t: scale * function(t * unit - offset)


def operator(problem, terms, power):
    """An operator that scales as a rate to this `power`."""
    scale, parts = problem.unit**power, []
    for term in terms:
        if not term.drive:
            parts.append(qutip.Qobj(scale * term.matrix))
        elif problem.style == "scaled functions":
            parts.append([qutip.Qobj(term.matrix), coefficient(problem, term, scale)])
        else:
            parts.append([qutip.Qobj(scale * term.matrix), coefficient(problem, term)])
    if not any(term.drive for term in terms):
        return sum(parts[1:], parts[0])
    if power == 1 and problem.style == "function":
        pairs = [(term.matrix, term.drive and coefficient(problem, term)) for term in terms]
        return lambda t: qutip.Qobj(scale * sum(a * f(t) if f else a for a, f in pairs))
    if power == 1 and problem.style != "QobjEvo":
        return parts
    # Compression takes any two matrices with entries below 1e-12 for the same one.
    return qutip.QobjEvo(parts, compress=False)


def packet(problem, envelope):
    packets, unit = sqwp.packets, problem.unit
    origin, width = envelope.origin / unit, envelope.width / unit
    match envelope.shape:
        case "square":
            made = packets.square(width, origin)
        case "gaussian":
            made = packets.gaussian(origin, width)
        case "hermite":
            made = packets.hermite_gauss(envelope.details[0], origin, width)
        case "sech":
            made = packets.sech(origin, width)
        case "decaying":
            made = packets.decaying_exponential(1 / width, origin)
        case "rising":
            made = packets.rising_exponential(1 / width, origin)
        case "samples":
            grid = origin + width * np.linspace(0, 1, len(envelope.details))
            made = packets.from_samples(grid, np.array(envelope.details))
        case _:
            made = packets.from_function(
                lambda t: envelope.profile((t - origin) / width), (origin, origin + width)
            )
    if envelope.detuning:
        made = made.detuned(envelope.detuning * unit)
    return made.shifted(problem.offset / unit) if problem.offset else made


def lights(problem, beam):
    """What stands for the beam in `pulse`, as a list."""
    match light := beam.state:
        case sources.Amplifier():
            return [_amplifier(problem, light)]
        case sources.Emitter():
            L, c_ops = (
                [operator(problem, x, 0.5) for x in each] for each in (light.L, light.c_ops)
            )
            H, rho0 = operator(problem, light.H, 1), qutip.Qobj(light.rho0)
            return [sqwp.sources.emitter(H, L, rho0, c_ops, channel=list(light.channels))]
        case sources.Gaussian():
            return _gaussian(problem, light)
        case sources.Joint():
            return [_joint(problem, light)]
        case sources.Pair(family, matrix):
            modes, channels = family.values @ family.mixing, list(dict.fromkeys(family.channels))
            first, second = (modes * np.equal(family.channels, channels[k]) for k in (0, -1))
            grid, both = times(problem, family.times), (channels[0], channels[-1])
            return [sqwp.sources.two_photon(grid, first @ matrix @ second.T, channel=both)]
    state = light.for_package(sqwp.states)
    state = qutip.Qobj(state) if isinstance(state, np.ndarray) else state
    return [sqwp.Pulse(packet(problem, beam.envelope), state, beam.channel)]


def _amplifier(problem, light):
    unit, pump = problem.unit, light.pump and coefficient(problem, Term(None, light.pump))
    return sqwp.sources.amplifier(
        unit * light.gamma,
        (lambda t: unit * (light.epsilon + pump(t))) if pump else unit * light.epsilon,
        light.phi,
        detuning=unit * light.detuning,
        efficiency=light.efficiency,
        channel=light.channels if len(light.channels) > 1 else light.channels[0],
    )


def _orthonormal(problem, family):
    made = {}
    for channel in set(family.channels):
        own = [k for k, each in enumerate(family.channels) if each == channel]
        raw = [packet(problem, family.envelopes[k]) for k in own]
        made.update(zip(own, sqwp.packets.orthonormal(raw), strict=True))
    return [made[k] for k in sorted(made)]


def _gaussian(problem, light):
    family, channels = light.family, list(light.family.channels)
    if light.given == "moments":
        return [
            sqwp.sources.gaussian(_orthonormal(problem, family), *light.moments, channel=channels)
        ]
    if light.given == "pulses":
        pairs = zip(light.r, np.angle(light.mixer.diagonal()), strict=True)
        states = [sqwp.states.squeezed(r, phi, efficiency=light.efficiency) for r, phi in pairs]
        return list(map(sqwp.Pulse, _orthonormal(problem, family), states, channels))
    sides, x = len(set(channels)), np.linspace(-9, 9, 73)
    mu = light.r[sides] / light.r[0]
    exponent = (4 * mu * np.outer(x, x) - (1 + mu**2) * np.add.outer(x**2, x**2)) / (2 - 2 * mu**2)
    source = sqwp.sources.down_conversion(
        x * problem.unit / family.width,
        np.exp(exponent),
        db=20 * light.r[0] / np.log(10),
        phi=light.given,
        center=float(times(problem, family.center)),
        efficiency=light.efficiency,
        channel=tuple(channels[:2]) if sides == 2 else channels[0],
    )
    return [source]


def _joint(problem, light):
    family, channels = light.family, list(light.family.channels)
    if light.rho is None:
        return sqwp.sources.photons(
            [packet(problem, x) for x in family.envelopes], channel=channels
        )
    dims = [light.photons + 1] * len(channels)
    places = np.ravel_multi_index(np.transpose(light.occupations), dims)
    rho = np.zeros((np.prod(dims),) * 2, complex)
    rho[np.ix_(places, places)] = light.rho
    return sqwp.Pulse(_orthonormal(problem, family), qutip.Qobj(rho, dims=[dims] * 2), channels)


def arguments(problem):
    """The keywords of `sqwp.mesolve`."""
    L = [operator(problem, terms, 0.5) for terms in problem.L]
    pulses = [each for beam in problem.beams for each in lights(problem, beam)]
    weights, kets = np.linalg.eigh(problem.rho0)
    made = {
        "H": operator(problem, problem.H, 1),
        "rho0": qutip.Qobj(kets[:, -1] if weights[-1] > 1 - 1e-14 else problem.rho0),
        "tlist": times(problem, problem.tlist),
        "c_ops": [operator(problem, terms, 0.5) for terms in problem.c_ops],
        "L": L if len(L) > 1 else L[0],
        "pulse": pulses if len(pulses) > 1 else next(iter(pulses), None),
        "tol": problem.tol,
    }
    if problem.S is not None:
        S = [[_number_or_operator(entry) for entry in row] for row in problem.S]
        made["S"] = S if len(S) > 1 else S[0][0]
    return made | problem.keywords


def _number_or_operator(matrix):
    is_number = np.array_equal(matrix, matrix[0, 0] * np.eye(len(matrix)))
    return complex(matrix[0, 0]) if is_number else qutip.Qobj(matrix)


def matrices(states):
    return np.array([(state.proj() if state.isket else state).full() for state in states])

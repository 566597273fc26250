"""Oscillators with too few levels, or just enough. Does the `CutoffWarning` keep to its limits?

The true error is the difference between two runs at a hundredth of `tol`, without the check: one on
the levels that were drawn, and one on operators that QuTiP has built with far more. The other kinds
show that each of those is right for its operators.
"""

from dataclasses import dataclass

import numpy as np
import qutip

import qutip_sqwp as sqwp

from .. import calls, scoring
from ..draws import log_uniform, phase, pick

_TIMES = np.linspace(0, 5, 6)
_PACKET = sqwp.packets.from_function(lambda t: np.sin(np.pi * t / 3) * np.exp(0.3j * t**2), (0, 3))
# All natural sizes here are about one, so an output below this is the rounding of a zero.
_ROUNDING = 1e-15
_SYSTEMS = {"linear": 2, "kerr": 3, "quartic": 1, "pumped": 2, "with atom": 2, "enr": 1, "super": 1}
_LIGHTS = {"squeezed": 3, "coherent": 3, "thermal": 1, "fock": 1, "cat": 1, "none": 1}


@dataclass
class Problem:
    tol: float
    question: str
    system: str
    levels: int
    light: str
    photons: float
    strength: float
    phases: tuple


def draw(question):
    def draw_one(rng):
        system, light = pick(rng, _SYSTEMS), pick(rng, _LIGHTS)
        levels = int(rng.integers(3, 6) if system == "enr" else rng.integers(4, 14))
        if question in ("steadystate", "output_spectrum"):
            light = pick(rng, {"amplifier": 1, "none": 1})
        if question in _RECORDS:  # larger states would take minutes
            system = pick(rng, {"linear": 1, "kerr": 1, "pumped": 1})
            light = pick(rng, {"coherent": 3, "fock": 1, "none": 1})
            levels = min(levels + 1, 9)
        if light == "none" and system != "enr":
            system = "pumped"
        photons = log_uniform(rng, 1e-3, 0.05 if light in ("squeezed", "thermal") else 1)
        if (question, light) == ("filter_counts", "fock"):  # two photons, for the two clicks
            photons = max(photons, 0.1)
        tol = pick(rng, {1e-3: 1, 1e-4: 2} if question in _RECORDS else {1e-4: 1, 1e-6: 2})
        phases = tuple(phase(rng) for _ in range(3))
        strength = log_uniform(rng, 0.05, 1)
        return Problem(tol, question, system, levels, light, photons, strength, phases)

    return draw_one


def _system(problem, levels):
    """H, the first state, the cavity's operator, the losses, and the occupations of each state."""
    g = problem.strength * problem.phases[0]
    if problem.system == "enr":
        dims = [levels] * 2
        a, b = qutip.enr_destroy(dims, levels - 1)
        half = g * a.dag() * b + 0.1 * a.dag() ** 2 * a**2 + 0.2 * g * b
        states = list(qutip.enr_state_dictionaries(dims, levels - 1)[1])
        return half + half.dag(), qutip.enr_fock(dims, levels - 1, [0, 0]), a, [b], states
    if problem.system == "with atom":
        a = qutip.qeye(2) & qutip.destroy(levels)
        lower = qutip.destroy(2) & qutip.qeye(levels)
        half = g * a.dag() * lower + 0.3 * lower
        states = list(np.ndindex(2, levels))
        return half + half.dag(), qutip.basis([2, levels], [1, 0]), a, [lower / 2], states
    a = qutip.destroy(levels)
    half = {
        "kerr": 0.3 * problem.strength * a.dag() ** 2 * a**2,
        "quartic": 0.01 * problem.strength * (a + a.dag()) ** 4 + a.dag() * a,
        "pumped": 0.08 * g * a**2 + 0.3 * g * a,
    }.get(problem.system, 0.2 * a.dag() * a)
    heating = [0.05 * problem.strength * qutip.lindblad_dissipator(a.dag())]
    losses = heating if problem.system == "super" else []
    return half + half.dag(), qutip.basis(levels, 0), a, losses, list(range(levels))


def _light(problem):
    amplitude = problem.photons**0.5
    if problem.light == "amplifier":
        return sqwp.sources.amplifier(1, 0.15 * amplitude * problem.phases[1])
    state = {
        "squeezed": sqwp.states.squeezed(amplitude, np.angle(problem.phases[1])),
        "coherent": sqwp.states.coherent(2 * amplitude * problem.phases[1]),
        "thermal": sqwp.states.thermal(problem.photons),
        "fock": sqwp.states.fock(1 + int(4 * amplitude)),
        "cat": sqwp.states.cat(amplitude * problem.phases[1]),
    }.get(problem.light)
    return state and sqwp.Pulse(_PACKET, state)


def _ask(problem, levels, tol, options):
    """The answers, and the truncation if the call gives one."""
    H, rho0, a, c_ops, states = _system(problem, levels)
    light = {"L": problem.phases[2] * a, "S": problem.phases[0], "pulse": _light(problem)}
    light |= {"tol": tol, "options": {"progress_bar": "", **options}}
    system = H, rho0, _TIMES, c_ops
    places = [_system(problem, _many(problem))[4].index(each) for each in states]

    def embedded(found):
        size = len(_system(problem, _many(problem))[4])
        matrices = np.zeros((len(found), size, size), complex)
        matrices[:, np.array(places)[:, None], places] = calls.matrices(found)
        return scoring.states(matrices)

    match problem.question:
        case "mesolve":
            result = sqwp.mesolve(*system, **light)
            return [embedded(result.states)], result.truncation
        case "flux":
            light["options"]["store_states"] = True
            result = sqwp.mesolve(*system, e_ops=[sqwp.output.flux()], **light)
            return [embedded(result.states), scoring.to_peak(result.expect[0])], result.truncation
        case "G2":
            values = sqwp.field_correlation(H, rho0, [0, 1, 2], [0, 0.5], c_ops, kind="G2", **light)
        case "correlation":
            values = sqwp.correlation_2op_2t(H, rho0, [0, 2], [0, 1], c_ops, a, a.dag(), **light)
        case "spectrum":
            values = sqwp.spectrum(H, rho0, [-1, 0, 1], c_ops, a.dag(), a, t=2, **light)
        case "output_spectrum":
            values = sqwp.output_spectrum(H, [-1, 0, 1], c_ops, **light)
        case "output_variance":
            values = sqwp.output_variance(*system, mode=_PACKET, phase=[0, 1, 2], **light)
            return [scoring.absolute(values * np.log(10) / 10)], values.truncation
        case "photon_counts":
            values = sqwp.photon_counts(*system, up_to=3, **light)
            tails = [scoring.to_peak(values[n:]) for n in (1, 2)]
            return [scoring.Answer(np.array(values), 1), *tails], values.truncation
        case "steadystate":
            return [embedded([sqwp.steadystate(H, c_ops, **light)])], None
        case "filter_counts":
            result = sqwp.filter_counts(*system, clicks=[1.5, 2.1], efficiency=0.8, **light)
            answers = [embedded(result.states), scoring.absolute(result.log_likelihood)]
            return answers, result.truncation
        case "smesolve" | "mcsolve":
            # The promise is for the mean of infinitely many trajectories.
            mean = sqwp.mesolve(*system, **light | {"options": {"oscillators": []}})
            if "oscillators" in options:
                return [embedded(mean.states)], None
            solver = getattr(sqwp, problem.question)
            return [], solver(*system, ntraj=20, seeds=1, **light).truncation
    if np.abs(values).max() < _ROUNDING:
        # A zero, such as the spectrum of a linear cavity, has an absolute promise.
        promised = max(1e-10, problem.tol**2)
        return [scoring.Answer(np.array(values), promised / problem.tol)], values.truncation
    return [scoring.to_peak(values)], values.truncation


def _many(problem):
    return problem.levels + (4 if problem.system == "enr" else 14)


def solve(problem, effort):
    """The true error, on the scale of `tol`."""
    written, unlimited = (
        _ask(problem, levels, problem.tol / 100, {"oscillators": []})[0]
        for levels in (problem.levels, _many(problem))
    )
    return max(x.error(y.value) for x, y in zip(unlimited, written, strict=True)), True


def ask(problem):
    return {}, _ask(problem, problem.levels, problem.tol, {})[1]


_RECORDS = ("filter_counts", "smesolve", "mcsolve")
SHARES = {
    "mesolve": 4,
    **dict.fromkeys(("flux", "G2", "correlation", "spectrum", "output_variance"), 1),
    **dict.fromkeys(("photon_counts", "steadystate", "output_spectrum", *_RECORDS), 1),
}

"""`mesolve`: the system's states, and the mean output field."""

import numpy as np
import qutip

import qutip_sqwp as sqwp

from .. import calls, drives, light, scoring
from ..draws import log_uniform, pick
from ..problems import Term, add_drive, draw_problem
from ..reference import Model

TOLS = {1e-6: 6, 1e-3: 0.5, 1e-4: 1.5, 1e-5: 1.5, 1e-7: 0.4, 1e-8: 0.2}


def _with_output(rng, problem, chance=0.3):
    if rng.random() < chance:
        problem.question["channel"] = int(rng.integers(len(problem.L)))
    return problem


def draw(rng):
    menu = light.MODEST | light.BRIGHT | light.STRONG
    return _with_output(rng, draw_problem(rng, menu, tols=TOLS, vacuum=0.08))


def draw_faint(rng):
    return _with_output(rng, draw_problem(rng, light.FAINT, tols=TOLS, dark=True), chance=1)


def draw_long(rng):
    """A system so quiet that an adaptive step grows far beyond the drive that awaits it."""
    problem = draw_problem(rng, light.SMALL, tols=TOLS, driven=0, vacuum=0.3)
    slowing = log_uniform(rng, 1e-3, 0.1)
    problem.H = [Term(slowing * rng.integers(2) * problem.H[0].matrix)]
    for terms in problem.L + problem.c_ops:
        terms[0] = Term(np.sqrt(slowing) * terms[0].matrix)
    problem.tlist = problem.tlist * log_uniform(rng, 1, 20)
    add_drive(rng, problem, pick(rng, {"H": 4, "L": 1, "c_ops": 1}), drives.PULSED)
    return problem


def draw_cutoff(rng):
    """Mostly a cutoff that suffices. A warning is the right answer to the others."""
    menu = {"photon": 1, "few photons": 1, "weak squeezed": 3, "weak thermal": 1}
    problem = draw_problem(rng, menu, tols={1e-4: 1, 1e-5: 1, 1e-6: 1})
    state = problem.beams[0].state
    enough = state.photons if isinstance(state, light.Fock) else 11
    low = rng.random() < 0.2
    n_max = int(rng.integers(1, 6) if low else enough + rng.integers(3))
    # A cutoff that holds none of a Fock state is refused, as the manual says.
    problem.keywords["n_max"] = max(n_max, enough) if isinstance(state, light.Fock) else n_max
    return problem


def draw_form(form):
    """Light on which the manual says that the form converges."""
    menu = {
        "cascade": light.MODEST,
        "fock": light.FEW | {"dim coherent": 2, "weak squeezed vacuum": 2, "weak thermal": 1},
        "squeezed": {"weak squeezed vacuum": 3, "weak squeezed": 2, "squeezed photon": 1},
    }[form]

    def draw_one(rng):
        problem = draw_problem(rng, menu, tols={1e-4: 1, 1e-5: 1, 1e-6: 2}, longest=4)
        problem.keywords["form"] = form
        return _with_output(rng, problem)

    return draw_one


def draw_second_run(rng):
    problem = draw_problem(rng, light.MODEST, tols=TOLS, driven=0, scatters=0)
    add_drive(rng, problem, "H", {"box": 2, "gaussian": 2, "step": 1})
    delay = float(rng.uniform(-0.5, 0.5) * problem.run)
    problem.question["first"] = {"gain": pick(rng, {0.0: 1, 0.1: 1, 1.0: 2}), "delay": delay}
    return problem


def solve(problem, effort):
    model = Model(problem, effort)
    if "channel" not in problem.question:
        states = [model.system_state(y) for y in model.history(problem.tlist)]
        return {"states": scoring.states(states)}, model.exact
    # The peak of an output may lie between the times that are asked for.
    probes = [beam.envelope.time_at(w) for beam in problem.beams for w in (0.9, 0.7, 0.5, 0.3, 0.1)]
    times = np.union1d(problem.tlist, [*probes, *np.linspace(0, problem.run, 7)])
    history, asked = list(model.history(times)), np.isin(times, problem.tlist)
    X = model.outputs[problem.question["channel"]]
    flux, field = (
        np.array([model.trace(act(t, y))[0] for t, y in zip(times.tolist(), history, strict=True)])
        for act in (model.sandwich(X, X.dag()), model.sandwich(X))
    )
    # An output has no one value at the sharp start of a packet, so the first time is left out.
    answers = {
        "states": scoring.states(np.array([model.system_state(y) for y in history])[asked]),
        "flux": scoring.to_peak(flux[asked][1:], abs(flux).max()),
    }
    if abs(field).max() ** 2 > 1e-6 * abs(flux).max():  # else it vanishes by symmetry
        answers["amplitude"] = scoring.to_peak(field[asked][1:], abs(field).max())
    return answers, model.exact


def ask(problem):
    arguments = calls.arguments(problem)
    if "channel" not in problem.question:
        result = sqwp.mesolve(**arguments)
        return {"states": calls.matrices(result.states)}, result.truncation
    channel = problem.question["channel"]
    e_ops = [sqwp.output.flux(channel), sqwp.output.amplitude(channel)]
    arguments["options"] = {**arguments.get("options", {}), "store_states": True}
    result = sqwp.mesolve(**arguments, e_ops=e_ops)
    return {
        "states": calls.matrices(result.states),
        "flux": np.array(result.expect[0][1:]) / problem.unit,
        "amplitude": np.array(result.expect[1][1:]) / problem.unit**0.5,
    }, result.truncation


def ask_second_run(problem):
    """The first run has the drive at another time and strength, which the solver must forget."""
    arguments, (constant, term) = calls.arguments(problem), problem.H
    function, unit = calls.coefficient(problem, term), problem.unit

    def drive(t, gain=0.5, delay=0.1):
        return gain * function(t - delay / unit)

    H = [qutip.Qobj(unit * constant.matrix), [qutip.Qobj(unit * term.matrix), drive]]
    solver = sqwp.PulseSolver(
        H, arguments["c_ops"], L=arguments["L"], pulse=arguments["pulse"], tol=problem.tol
    )
    start = arguments["rho0"], arguments["tlist"]
    solver.run(*start, args=problem.question["first"])
    result = solver.run(*start, args={"gain": 1.0, "delay": 0.0})
    return {"states": calls.matrices(result.states)}, result.truncation

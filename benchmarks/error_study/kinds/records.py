"""States conditioned on a record, from the linear equations, whose trace is the likelihood."""

import bisect

import numpy as np

import qutip_sqwp as sqwp

from .. import calls, light, scoring
from ..algebra import Operator
from ..draws import pick
from ..problems import Term, draw_problem
from ..reference import Model

TOLS = {1e-4: 5, 1e-3: 1, 1e-5: 1}
MENU = light.SMALL | {"weak squeezed": 2, "weak thermal": 0.5}


def _watched(rng, menu, **limits):
    problem = draw_problem(rng, menu, tols=TOLS, longest=5, **limits)
    problem.cavity = True  # a record weights the classical drives too unevenly for their average
    efficiencies = [1.0 if rng.random() < 0.5 else float(rng.uniform(0.3, 1)) for _ in problem.L]
    problem.question["efficiency"] = efficiencies
    return problem


def _detectors(problem):
    """The settings of the detectors, as lists only if there are several."""
    names = [name for name in ("efficiency", "phase") if name in problem.question]
    which = slice(None) if len(problem.L) > 1 else 0
    return {name: problem.question[name][which] for name in names}


def _filter(model, generator, jumps):
    """Follow `generator` and the (time, superoperator) `jumps`, normalising on the way."""
    tlist = model.problem.tlist.tolist()
    events = [(t, None) for t in tlist] + jumps
    y, now, states, log_likelihood = model.start, 0.0, [], 0.0
    for t, jump in sorted(events, key=lambda event: event[0]):
        y, now = model.advance(generator, y, now, t), t
        if jump:
            y = jump(t, y)
        weight = model.trace(y)[0].real
        y, log_likelihood = y / weight, log_likelihood + np.log(weight)
        if not jump:
            states.append(model.system_state(y))
    answers = {"states": scoring.states(states), "log-likelihood": scoring.absolute(log_likelihood)}
    return answers, model.exact


def draw_counts(rng):
    problem = _watched(rng, MENU, vacuum=0.1)
    lit = problem.times_in_light(rng, int(rng.integers(3)))
    clicks = np.sort([*lit, *rng.uniform(0.3, 1, rng.integers(2)) * problem.run])
    problem.question["record"] = clicks, rng.integers(len(problem.L), size=len(clicks))
    return problem


def draw_rare_counts(rng):
    """Far more clicks than the light holds on average."""
    menu = {"weak thermal": 2, "weak squeezed vacuum": 2, "dim coherent": 1, "cat": 1}
    problem = _watched(rng, menu, levels=2, several=0, driven=0.3)
    if rng.random() < 0.5:  # then the system cannot account for the clicks either
        problem.L[0][0] = Term(0.1 * problem.L[0][0].matrix)
    clicks = problem.times_in_light(rng, int(rng.integers(4, 8)))
    problem.question["record"] = clicks, np.zeros(len(clicks), int)
    return problem


def solve_counts(problem, effort):
    clicks, which = problem.question["record"]
    model = Model(problem, effort, clicks=len(clicks))
    seen = zip(problem.question["efficiency"], model.outputs, strict=True)
    pairs = [(efficiency * X, X.dag()) for efficiency, X in seen]
    generator = model.generator(*[(-1 * left, right) for left, right in pairs])
    jumps = [model.superoperator(pair) for pair in pairs]
    return _filter(model, generator, [(t, jumps[j]) for t, j in zip(clicks, which, strict=True)])


def ask_counts(problem):
    clicks, which = problem.question["record"]
    result = sqwp.filter_counts(
        **calls.arguments(problem),
        **_detectors(problem),
        clicks=calls.times(problem, clicks),
        which=which if len(problem.L) > 1 else None,
    )
    return {
        "states": calls.matrices(result.states),
        "log-likelihood": result.log_likelihood - len(clicks) * np.log(problem.unit),
    }, result.truncation


def draw_trajectory(rng):
    problem = _watched(rng, MENU, vacuum=0.15)
    problem.question["seed"] = int(rng.integers(2**31))
    return problem


def ask_trajectory(problem):
    result = sqwp.mcsolve(
        **calls.arguments(problem),
        **_detectors(problem),
        ntraj=1,
        seeds=problem.question["seed"],
        options={"keep_runs_results": True, "store_states": True, "progress_bar": ""},
    )
    clicks = np.array(result.col_times[0], float) * problem.unit - problem.offset
    record = clicks, np.array(result.col_which[0], int)
    return {"states": calls.matrices(result.runs_states[0]), "record": record}, result.truncation


def draw_current(heterodyne):
    def draw(rng):
        problem = _watched(rng, MENU, vacuum=0.1)
        steps = pick(rng, {4: 1, 12: 2, 40: 1})
        problem.tlist = np.linspace(0, problem.run, steps + 1)
        shape = (len(problem.L), 1 + heterodyne, steps)
        noise = rng.normal(size=shape) * np.sqrt((1 + heterodyne) * steps / problem.run)
        signal = rng.normal(size=(*shape[:2], 1)) * pick(rng, {0.3: 3, 1.2: 1})
        phases = rng.uniform(0, 2 * np.pi, len(problem.L)).tolist()
        problem.question |= {"current": signal + noise, "phase": phases}
        return problem

    return draw


def solve_current(problem, effort):
    """A current that is constant in each interval drives the Stratonovich form of the equation."""
    model, question, inner = Model(problem, effort), problem.question, problem.tlist[1:-1].tolist()
    one, terms = model.one, []
    for j, currents in enumerate(question["current"]):
        share = len(currents) ** -0.5
        for k, current in enumerate(share * currents):
            turn = np.exp(-1j * (question["phase"][j] + k * np.pi / 2))
            Y = share * np.sqrt(question["efficiency"][j]) * turn * model.outputs[j]
            held = model.symbols.of_time(
                lambda t, values=current: values[bisect.bisect_right(inner, t)], real=True
            )
            drift = Operator(model.symbols, [([held], np.eye(model.size))]) @ Y + -0.5 * (Y @ Y)
            terms += [(drift, one), (one, drift.dag()), (-1 * Y, Y.dag())]
    return _filter(model, model.generator(*terms), [])


def ask_current(problem):
    current = problem.question["current"] * np.sqrt(problem.unit)
    heterodyne = current.shape[1] == 2
    result = sqwp.filter_homodyne(
        **calls.arguments(problem),
        **_detectors(problem),
        measurement=current if heterodyne else current[:, 0],
        heterodyne=heterodyne,
    )
    values = {"states": calls.matrices(result.states), "log-likelihood": result.log_likelihood}
    return values, result.truncation

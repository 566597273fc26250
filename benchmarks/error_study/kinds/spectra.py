"""`spectrum`, also of systems that change long after the light has passed."""

import dataclasses

import numpy as np

import qutip_sqwp as sqwp

from .. import calls, draws, drives, envelopes, light, scoring
from ..problems import Term, draw_problem
from ..reference import Model

TIMING = {"box": 2, "gaussian": 2, "burst": 1} | drives.LASTING


def draw(rng):
    tail = draws.pick(rng, {"constant": 4, "step": 2, "pulse": 2, "memory": 2})
    problem = draw_problem(
        rng, light.SMALL | {"weak squeezed": 2}, tols={1e-6: 1, 1e-5: 1, 1e-4: 1},
        levels=3 if tail == "memory" else None, shapes=envelopes.FINITE | {"gaussian": 3},
        timing=TIMING, driven=0.4 * (tail != "memory"), scatters=0.3 * (tail != "memory"),
        vacuum=0.15, longest=4,
    )  # fmt: skip
    size = problem.levels
    loss = draws.lowering(rng, size)  # so that every correlation decays in the end
    if tail == "memory":  # the top level is cut off from the others until it is read out
        for terms in [problem.H, *problem.L, *problem.c_ops]:
            terms[0] = Term(np.pad(terms[0].matrix[:2, :2], (0, 1)))
        loss, link = np.diag([1.5, 0], 1), np.diag([0, draws.phase(rng)], 1)
        readout = drives.Drive("step", (problem.run + draws.log_uniform(rng, 10, 120),), (0.0, 1.0))
        problem.H.append(Term(link + link.conj().T, readout))
        problem.rho0 = draws.density(rng, size, 1)
    elif tail != "constant":
        start, width = problem.run + float(rng.uniform(0.5, 6)), draws.log_uniform(rng, 0.01, 1)
        late = drives.Drive("step", (start,), (0.0, 1.0))
        if tail == "pulse":
            late = drives.Drive("box", (start, start + width), (0.0, 1 / width, 0.0))
        problem.H.append(Term(draws.hermitian(rng, size), late))
    problem.c_ops.append([Term(loss)])
    B = draws.matrix(rng, size)
    problem.question = {
        "A": B.conj().T if rng.random() < 0.6 else draws.matrix(rng, size),
        "B": B,
        "t": float(problem.times_in_light(rng, 1)[0]),
        "frequencies": np.sort([0, *rng.uniform(-3, 3, 6)]),
    }
    return problem


def solve(problem, effort):
    model, question = Model(problem, effort), problem.question
    t, w, generator = question["t"], question["frequencies"], model.generator()
    A, B = (model.sandwich(model.constant(question[name])) for name in "AB")
    (y,) = model.history([t])
    y = B(t, y) - model.trace(B(t, y))[0] * y

    def slopes(now, y):
        return generator(now, y), np.exp(-1j * w * (now - t)) * model.trace(A(now, y))[0]

    end = max([t, *model.edges])
    y, sums = model.accumulate(slopes, y, np.zeros(len(w), complex), t, end)

    # From here on nothing changes, and the rest of the integral is a resolvent. What is left has no
    # trace, so a term in the trace changes nothing, but it makes ω = 0 regular.
    alone, one = Model(dataclasses.replace(problem, beams=[]), effort), np.eye(problem.levels**2)
    trace = np.eye(problem.levels).ravel()
    liouvillian = alone.generator()(end + 1, one[:, :, None] + 0j)[:, :, 0] - np.outer(trace, trace)
    left = model.system_state(y).ravel()
    for k, each in enumerate(w):
        rest = np.linalg.solve(1j * each * one - liouvillian, left)
        sums[k] += np.exp(-1j * each * (end - t)) * (question["A"].T.ravel() @ rest)
    return {"spectrum": scoring.to_peak(2 * sums.real)}, model.exact


def ask(problem):
    arguments, question = calls.arguments(problem), problem.question
    values = sqwp.spectrum(
        t0=arguments.pop("tlist")[0],
        t=float(calls.times(problem, question["t"])),
        wlist=question["frequencies"] * problem.unit,
        a_op=calls.operator(problem, [Term(question["A"])], 0),
        b_op=calls.operator(problem, [Term(question["B"])], 0),
        **arguments,
    )
    return {"spectrum": np.array(values) * problem.unit}, values.truncation

"""Two-time functions of the system and of the output field."""

import warnings

import numpy as np

import qutip_sqwp as sqwp

from .. import calls, draws, drives, envelopes, light, scoring
from ..problems import Term, draw_problem
from ..reference import Model

TOLS = {1e-6: 2, 1e-5: 1, 1e-4: 1}
MENU = light.MODEST | {"bright coherent": 1, "squeezed": 1}
RATIOS = {"g1": 0.5, "g2": 1}  # the power of the fluxes that divides each


def _within_run(problem):
    """A delay may reach past `tlist`, where an array has no values."""
    operators = [problem.H, *problem.L, *problem.c_ops]
    return any(term.drive and term.drive.grid for terms in operators for term in terms)


def _set_grid(rng, problem, last):
    """Rows at 0 and in the light, and delays that end by the time `last`."""
    rows = problem.times_in_light(rng, int(rng.integers(2, 5)))[:-1]
    count = draws.pick(rng, {2: 1, 4: 2, 21: 1})
    delays = np.linspace(0, (last - rows[-1]) * rng.uniform(0.6, 1), count)
    problem.tlist, problem.question["delays"] = np.array([0, *rows]), delays


def draw_system(operators):
    def draw(rng):
        problem = draw_problem(rng, MENU, tols=TOLS, vacuum=0.1, longest=6)
        terms = [Term(draws.matrix(rng, problem.levels)) for _ in range(operators)]
        if rng.random() < 0.3:
            turning = drives.Drive("rotation", (), (1.0,), draws.log_uniform(rng, 1, 40))
            which = rng.integers(operators)
            terms[which] = terms[which]._replace(drive=turning)
        problem.question |= {"operators": terms, "reverse": bool(rng.integers(2))}
        _set_grid(rng, problem, problem.run * (1 if _within_run(problem) else 1.3))
        return problem

    return draw


def draw_field(kind, faint):
    def draw(rng):
        dark = rng.random() < faint
        # A ratio is undefined where no light leaves, so it gets packets without a node.
        shapes = envelopes.SHAPES | ({"hermite": 0} if kind in RATIOS else {})
        menu = light.FAINT if dark else MENU
        problem = draw_problem(rng, menu, tols=TOLS, dark=dark, shapes=shapes, longest=6)
        lit = problem.beams[0]
        others = [int(rng.integers(len(problem.L))) for _ in range(rng.integers(2))]
        problem.question |= {"kind": kind, "channels": (lit.channel, [lit.channel, *others][-1])}
        _set_grid(rng, problem, lit.envelope.time_at(0.03) if kind in RATIOS else problem.run)
        return problem

    return draw


def _two_times(model, rows, delays, opening, closing, probes=()):
    """Tr[closing(t + τ) opening(t) R], and the mean of each probe at the same times."""
    generator, y, now = model.generator(), model.start, 0.0
    values, scales = np.zeros((1 + len(probes), len(rows), len(delays)), complex), []
    for t, j, i in sorted(
        (t + tau, j, i) for i, t in enumerate(rows) for j, tau in enumerate(delays)
    ):
        y, now = model.advance(generator, y, now, t), t
        if j == 0:
            column = opening(t, y[:, :1])
            scales.append(np.abs(column).max() or 1)
            y = np.concatenate([y, column / scales[-1]], axis=1)
        values[0, i, j] = scales[i] * model.trace(closing(t, y[:, i + 1, None]))[0]
        values[1:, i, j] = [model.trace(probe(t, y[:, :1]))[0] for probe in probes]
    return values


def solve_system(problem, effort):
    model, question = Model(problem, effort), problem.question
    A, B, *C = (model.operator([term]) for term in question["operators"])
    if C:
        acts = model.sandwich(C[0], A), model.sandwich(B)
    elif question["reverse"]:
        acts = model.sandwich(right=A), model.sandwich(B)
    else:
        acts = model.sandwich(B), model.sandwich(A)
    (values,) = _two_times(model, problem.tlist, question["delays"], *acts)
    return {"correlation": scoring.to_peak(values)}, model.exact


def ask_system(problem):
    question = problem.question
    operators = [calls.operator(problem, [term], 0) for term in question["operators"]]
    arguments = calls.arguments(problem) | dict(
        zip(("a_op", "b_op", "c_op"), operators, strict=False)
    )
    arguments["taulist"] = question["delays"] / problem.unit
    if len(operators) == 3:
        values = sqwp.correlation_3op_2t(**arguments)
    else:
        values = sqwp.correlation_2op_2t(**arguments, reverse=question["reverse"])
    return {"correlation": np.array(values)}, values.truncation


def solve_field(problem, effort):
    model, kind = Model(problem, effort), problem.question["kind"]
    X, Y = (model.outputs[channel] for channel in problem.question["channels"])
    fluxes = model.sandwich(X, X.dag()), model.sandwich(Y, Y.dag())
    opening = model.sandwich(X) if kind == "bb" else model.sandwich(right=X.dag())
    acts = fluxes if kind in ("G2", "g2") else (opening, model.sandwich(Y))
    # The row of the first time is left out: it may lie on the sharp start of a packet.
    values, first, second = _two_times(
        model, problem.tlist[1:], problem.question["delays"], *acts, fluxes
    )
    if kind not in RATIOS:
        return {kind: scoring.to_peak(values)}, model.exact
    norm = (first[:, :1] * second).real ** RATIOS[kind]
    return {kind: scoring.pointwise(values / norm)}, model.exact


def ask_field(problem):
    kind, (first, second) = problem.question["kind"], problem.question["channels"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = sqwp.field_correlation(
            **calls.arguments(problem),
            taulist=problem.question["delays"] / problem.unit,
            kind=kind,
            channel=first if first == second else (first, second),
        )
    # Before the light a ratio is rightly undefined. To say so of that row excuses nothing.
    only_first_row = np.isnan(values[0]).any() and not np.isnan(values[1:]).any()
    for each in caught:
        if not (only_first_row and each.category is RuntimeWarning):
            warnings.warn(each.message, stacklevel=1)
    scale = problem.unit ** {"G1": 1, "bb": 1, "G2": 2}.get(kind, 0)
    return {kind: np.array(values)[1:] / scale}, values.truncation

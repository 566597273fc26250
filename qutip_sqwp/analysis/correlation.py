"""Two-time correlations of system operators."""

import inspect
import math
from functools import partial
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from .. import _checks, defaults
from ..forms.algebra import norm
from ..forms.stage import Stage
from ..solvers.convergence import Outcome, Search, probe_indices
from ..solvers.evolution import Plan
from ..solvers.keywords import solver_keywords
from ..solvers.options import ANALYSIS, MAP, map_settings
from ..solvers.problem import Problem
from .rows import Estimate, two_time

CORRELATIONS_TAKE_A_MAP = "map" in inspect.signature(qutip.correlation_3op).parameters


@solver_keywords()
def correlation_2op_2t(
    H: Any,
    rho0: Qobj | None,
    tlist: ArrayLike | None,
    taulist: ArrayLike,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    *,
    reverse: bool = False,
    **keywords: Any,
) -> Estimate:
    """⟨A(t+τ) B(t)⟩, or ⟨A(t) B(t+τ)⟩ if ``reverse``. See :func:`correlation_3op_2t`.

    >>> G = sqwp.correlation_2op_2t(qutip.qzero(2), qutip.basis(2, 1), [0, 1], [0, 2], None,
    ...     qutip.create(2), qutip.destroy(2), L=qutip.destroy(2), pulse=None)
    >>> np.log(G.real).round(6) + 0
    array([[ 0., -1.],
           [-1., -2.]])
    """
    named = [("a_op", a_op), ("b_op", b_op)]
    ops = [*named, None] if reverse else [None, *named]
    return _correlate(H, rho0, tlist, taulist, c_ops, ops, keywords)


@solver_keywords()
def correlation_3op_2t(
    H: Any,
    rho0: Qobj | None,
    tlist: ArrayLike | None,
    taulist: ArrayLike,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    c_op: Any,
    **keywords: Any,
) -> Estimate:
    """⟨A(t) B(t+τ) C(t)⟩, as an array of shape (len(tlist), len(taulist)) with ``.truncation``.

    Parameters
    ----------
    rho0
        The state at ``tlist[0]``. None is the steady state without light.
    tlist, taulist
        The sorted times t, and delays τ ≥ 0. A ``tlist`` of None is ``[0]``.
    **keywords
        ``L, pulse, S, form, n_max, tol, args, options``, as in :func:`mesolve`. With
        ``options={"map": ...}`` each row is a solve of its own, through ``qutip.correlation_3op``
        and that map. Otherwise all rows advance together, which is faster on one machine.
    """
    ops = [("a_op", a_op), ("b_op", b_op), ("c_op", c_op)]
    return _correlate(H, rho0, tlist, taulist, c_ops, ops, keywords)


def delayed_problem(
    H: Any,
    rho0: Any,
    tlist: Any,
    taulist: Any,
    c_ops: Any,
    known: dict[str, Any],
    keywords: dict[str, Any],
) -> tuple[Problem, np.ndarray]:
    """The problem, and the delays."""
    delays = _checks.times("taulist", taulist)
    _checks.real("taulist", delays[0], 0)
    times = [0] if tlist is None else tlist
    problem = Problem(H, rho0, times, c_ops, known=known, steady=True, **keywords)
    problem.end += float(delays[-1])
    return problem, delays


def rows_of(problem: Problem, plan: Plan) -> tuple[np.ndarray, Any]:
    """The times of the rows that a run needs, and which of those rows are compared."""
    probes = probe_indices(problem, defaults.PROBE_ROWS)
    return (problem.times, probes) if plan.final else (problem.times[probes], slice(None))


def acting(
    before: QobjEvo, after: QobjEvo, stage: Stage, t: float, states: np.ndarray
) -> np.ndarray:
    return stage.act(before(t).full(), states, after(t).full())


def expecting(operator: QobjEvo, stage: Stage, t: float, states: np.ndarray) -> np.ndarray:
    return np.einsum("ij,bji->b", operator(t).full(), stage.system_states(states))


def _correlate(
    H: Any,
    rho0: Any,
    tlist: Any,
    taulist: Any,
    c_ops: Any,
    named: list[Any],
    keywords: dict[str, Any],
) -> Estimate:
    problem, delays = delayed_problem(H, rho0, tlist, taulist, c_ops, {**ANALYSIS, **MAP}, keywords)
    system, by_qutip = problem.system, "map" in (keywords.get("options") or {})
    if problem.options["map"] != "serial" and not CORRELATIONS_TAKE_A_MAP:
        found = f"this is QuTiP {qutip.__version__}, whose correlations take no map before 5.3"
        raise ValueError(_checks.must("options['map']", "be 'serial'", found))
    A, B, C = ops = [system.operator(*(each or ("1", qutip.qeye(system.dims)))) for each in named]
    # Far below the size of the operators, an error is judged absolutely.
    least = math.prod(norm(op(problem.start).full()) for op in ops) / defaults.FIELD_SLACK

    def run(plan: Plan) -> Outcome[np.ndarray]:
        times, compared = rows_of(problem, plan)
        if by_qutip and plan.schedule.whole:
            values = _by_qutip(problem, plan, times, delays, ops)
        else:
            actions = partial(acting, C, A), partial(expecting, B)
            values = np.array(
                two_time(problem, plan, times, list(times[:, None] + delays), *actions)
            )
        return Outcome(values, arrays=[(values[compared], least)])

    best = Search(problem, run, whole=by_qutip).converge()
    return Estimate.of(best.outcome.value, best.truncation)


def _by_qutip(
    problem: Problem, plan: Plan, starts: np.ndarray, delays: np.ndarray, ops: list[QobjEvo]
) -> np.ndarray:
    stage, options = next(plan.schedule.spans()).stage, problem.options
    form = plan.schedule.form.on_stage(stage)
    accuracy = max(plan.schedule.resolution.target * 1e-3, 1e-13)
    longest = min(form.options["max_step"] or math.inf, plan.max_step)
    solver = form.solver(
        {
            "atol": accuracy / 10,
            "rtol": accuracy,
            "max_step": longest if longest < math.inf else 0,
            "progress_bar": options["progress_bar"] if plan.final else "",
            "progress_kwargs": options["progress_kwargs"],
            **plan.integrator,
        }
    )
    A, C = (op.linear_map(form.lifted) for op in ops[::2])
    B = ops[1].linear_map(form.observable)
    state = form.lifted_state(problem.rho0, problem.start)
    # QuTiP starts each row at its first delay, and cannot repeat a time.
    times, rows = np.unique(starts, return_inverse=True)
    taus, columns = np.unique([0, *delays], return_inverse=True)
    mapping: dict[str, Any] = {}
    if options["map"] != "serial":
        mapping = {"map": options["map"], "map_kw": map_settings(options)}
    values = qutip.correlation_3op(solver, state, times, taus, A, B, C, **mapping)
    return np.asarray(values, complex)[np.ix_(rows, columns[1:])]

"""Two-time correlations of system operators."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._numerics.threads import solver_threads
from .._qutip.maps import MAPS, map_settings
from .._qutip.options import IGNORED_BY_CORRELATIONS, integrator_keys, stock_names
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..light.pulse import Pulses
from ..model.equation import Equation
from ..model.model import Model
from ..model.occupancy import Occupancy
from ..model.operator import Operator
from ..solvers.arguments import Arguments
from ..solvers.convergence_loop import ConvergenceLoop
from ..solvers.estimate import Estimate
from ..solvers.natural_size import NaturalSize, of_system
from ..solvers.options import ANALYSIS, MAP
from ..solvers.own_cutoff import converged
from ..solvers.problem import Problem
from ..solvers.run import Output, Run
from ..solvers.setup import Setup
from .regression import BYTES_PER_POINT, Action, two_time


@stock_names(state0="rho0")
def correlation_2op_2t(
    H: OperatorLike,
    rho0: Qobj | None,
    tlist: ArrayLike | None,
    taulist: ArrayLike,
    c_ops: OperatorsLike,
    a_op: OperatorLike,
    b_op: OperatorLike,
    solver: str = "me",
    reverse: bool = False,
    args: Keywords | None = None,
    options: Keywords | None = None,
    *,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    max_t_plus_tau: float | None = None,
    map: str | None = None,
    map_kw: Keywords | None = None,
) -> Estimate:
    """⟨A(t+τ) B(t)⟩ under the pulse.

    Parameters
    ----------
    H, rho0, tlist, taulist, c_ops, solver, max_t_plus_tau, map, map_kw
        As in :func:`correlation_3op_2t`.
    a_op, b_op
        A and B, which may depend on time.
    reverse
        Give ⟨A(t) B(t+τ)⟩ instead.
    L, pulse, S, form, n_max, tol, args, options
        As in :func:`mesolve`.

    Returns
    -------
    Estimate
        A complex array of shape (len(tlist), len(taulist)), with ``.truncation``.

    Examples
    --------
    >>> G = sqwp.correlation_2op_2t(qutip.qzero(2), qutip.basis(2, 1), [0, 1], [0, 2], None,
    ...     qutip.create(2), qutip.destroy(2), L=qutip.destroy(2), pulse=None)
    >>> np.log(G.real).round(6) + 0
    array([[ 0., -1.],
           [-1., -2.]])
    """
    known, options = _options(solver, options, map, map_kw)
    arguments = Arguments.among(locals())
    named = [("a_op", a_op), ("b_op", b_op)]
    ops = [*named, None] if _checks.choice("reverse", reverse, (False, True)) else [None, *named]
    problem, later = delayed_problem(arguments, known, rho0, tlist, taulist, max_t_plus_tau, named)
    return _correlate(problem, later, ops)


@stock_names(state0="rho0")
def correlation_3op_2t(
    H: OperatorLike,
    rho0: Qobj | None,
    tlist: ArrayLike | None,
    taulist: ArrayLike,
    c_ops: OperatorsLike,
    a_op: OperatorLike,
    b_op: OperatorLike,
    c_op: OperatorLike,
    solver: str = "me",
    args: Keywords | None = None,
    options: Keywords | None = None,
    *,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    max_t_plus_tau: float | None = None,
    map: str | None = None,
    map_kw: Keywords | None = None,
) -> Estimate:
    """⟨A(t) B(t+τ) C(t)⟩ under the pulse, by quantum regression on the system and its light.

    Parameters
    ----------
    rho0
        The state at ``tlist[0]``. None is the steady state before any pulse.
    tlist, taulist
        The sorted times t, and delays τ ≥ 0. A ``tlist`` of None is ``[0]``.
    a_op, b_op, c_op
        A, B and C, which may depend on time.
    H, c_ops, L, pulse, S, form, n_max, tol, args, options
        As in :func:`mesolve`.
    solver
        QuTiP's ``"me"`` or ``"es"``, which give the same here.
    max_t_plus_tau
        As in QuTiP: entries with a larger t + τ are not computed, and are 0.
    map, map_kw
        As in QuTiP, or as ``options["map"]``: each worker takes a share of the times t. On one
        machine the default is often faster, since there all the times advance together.

    Returns
    -------
    Estimate
        A complex array of shape (len(tlist), len(taulist)), with ``.truncation``.

    Examples
    --------
    An atom that has just emitted cannot emit again at once.

    >>> a = qutip.destroy(2)
    >>> sqwp.correlation_3op_2t(qutip.sigmax(), None, None, [0, 40], None, a.dag(), a.dag() * a, a,
    ...                         L=a, pulse=None).real.round(4).tolist()
    [[0.0, 0.1975]]
    """
    known, options = _options(solver, options, map, map_kw)
    arguments = Arguments.among(locals())
    ops = [("a_op", a_op), ("b_op", b_op), ("c_op", c_op)]
    problem, later = delayed_problem(arguments, known, rho0, tlist, taulist, max_t_plus_tau, ops)
    return _correlate(problem, later, ops)


def delayed_problem(
    arguments: Arguments,
    known: Keywords,
    rho0: Qobj | None,
    tlist: ArrayLike | None,
    taulist: ArrayLike,
    latest: float | None = None,
    acting: Sequence[tuple[str, Any]] = (),
) -> tuple[Problem, np.ndarray]:
    """The problem of a two-time function with the options ``known``, and all its times t + τ."""
    times = _checks.times("tlist", [0] if tlist is None else tlist)
    delays = _checks.times("taulist", taulist)
    _checks.real("taulist", delays[0], 0)
    end = float(times[-1] + delays[-1])
    if latest is not None and not _checks.is_infinite(latest):
        end = min(end, _checks.real("max_t_plus_tau", latest, times[0]))
    # As in QuTiP, a call without `tlist` has its arrays on the delays.
    setup = Setup.checked(arguments, known=known, tlist=delays if tlist is None else times)
    purpose = f"{len(times)} times by {len(delays)} delays"
    memory = BYTES_PER_POINT * len(times) * len(delays)
    setup.admit(memory, purpose, "Shorten `tlist` or `taulist`")
    return Problem.starting(setup, rho0, times, end=end, acting=acting), times[:, None] + delays


def acting(
    before: Operator, after: Operator, equation: Equation, t: float, states: np.ndarray
) -> np.ndarray:
    return equation.act(before.matrix(t), states, after.matrix(t))


def expecting(operator: Operator, equation: Equation, t: float, states: np.ndarray) -> np.ndarray:
    return np.einsum("ij,bji->b", operator.matrix(t), equation.system_states(states))


def _options(
    solver: str, options: Keywords | None, map: str | None, map_kw: Keywords | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The known options, and the given ones with the keywords of the map among them."""
    if isinstance(solver, str) and solver == "mc":
        found = "it is 'mc', which QuTiP 5 has dropped too; 'me' gives the same mean without noise"
        raise ValueError(_checks.must("solver", "be 'me' or 'es'", found))
    _checks.choice("solver", solver, ("me", "es"))
    given = _checks.mapping("options", options)
    settings = _checks.mapping("map_kw", map_kw)
    if map is not None:
        given["map"] = _checks.choice("map", map, MAPS)
    if settings:
        given["num_cpus"] = settings.pop("num_cpus", given.get("num_cpus"))
        given["map_kw"] = settings
    unused = dict.fromkeys(IGNORED_BY_CORRELATIONS)
    return {**ANALYSIS, **MAP, **integrator_keys(given), **unused, "map_kw": {}}, given


def _correlate(problem: Problem, later: np.ndarray, named: list[Any]) -> Estimate:
    one = ("1", qutip.qeye_like(problem.system.template))
    best = converged(problem, partial(_convergence, later, [operator or one for operator in named]))
    return Estimate.of(best.value, best.truncation)


def _convergence(
    later: np.ndarray, named: list[Any], problem: Problem
) -> ConvergenceLoop[np.ndarray]:
    A, B, C = ops = [problem.operator(*operator) for operator in named]
    problem.require_sendable("`a_op`, `b_op` and `c_op`", ops)
    natural = math.prod(op.largest() for op in ops)
    options = problem.options
    wanted = later <= problem.end
    workers = options["num_cpus"] or qutip.settings.num_cpus
    rows = np.flatnonzero(wanted[:, 0])
    shares = np.array_split(rows, 1 if options["map"] == "serial" else workers)
    tasks = [[later[row, wanted[row]] for row in share] for share in shares if len(share)]
    starts = [problem.times[share] for share in shares if len(share)]
    terms = NaturalSize(problem, [of_system(op) for op in ops])
    actions = partial(acting, C, A), partial(expecting, B)

    def solve(model: Model) -> Run[np.ndarray]:
        values = np.zeros(later.shape, complex)
        settings = map_settings(options)
        parts = MAPS[options["map"]](
            _share,
            list(zip(starts, tasks, strict=True)),
            (problem, model, *actions, len(tasks) == 1),
            map_kw=settings,
        )
        if any(part is None for part in parts):
            raise TimeoutError("The `timeout` in `map_kw` passed before all times were done.")
        values[wanted] = np.concatenate([[], *(row for rows, _ in parts for row in rows)])
        for _, occupancy in parts:
            if model.occupancy is not None:  # a worker has filled its own copy
                model.occupancy.add(occupancy.peaks)
        return Run(values, outputs=[Output(values, natural, terms)])

    return ConvergenceLoop(problem, solve, meshes=B.meshes)


def _share(
    task: tuple[np.ndarray, list[np.ndarray]],
    problem: Problem,
    model: Model,
    prepare: Action,
    observe: Action,
    shown: bool,
) -> tuple[list[np.ndarray], Occupancy | None]:
    options = problem.options
    with solver_threads(options["num_cpus"] if options["map"] == "serial" else 1):
        return two_time(problem, model, *task, prepare, observe, shown), model.occupancy

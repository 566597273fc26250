"""The master equation."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import defaults
from ..light.pulse import Pulses
from .convergence import Outcome, Search, probe_indices
from .evolution import Evolution, Plan
from .observables import Observables
from .options import COMMON, STORAGE, integrator_keys, progress_bar
from .problem import Problem
from .result import Result


def mesolve(
    H: Any,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: Any = None,
    *,
    L: Any,
    pulse: Pulses,
    e_ops: Any = None,
    S: Any = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
) -> Result:
    """Solve the master equation of a system that a pulse of light hits.

    The system couples to the light through ``L``, and the output field is b = S b_in + L. Without
    light this is dρ/dt = −i[H, ρ] + D[L]ρ + Σ D[c]ρ, so do not repeat ``L`` in ``c_ops``.

    Parameters
    ----------
    H, tlist, c_ops, args
        As in ``qutip.mesolve``, in any format that it takes.
    rho0
        The system's ket or density matrix at ``tlist[0]``.
    L
        The coupling operator, or a list with one for each channel.
    pulse
        A :class:`Pulse` or a list of them. A channel without one holds vacuum.
    e_ops
        As in ``qutip.mesolve``, and observables from :mod:`qutip_sqwp.output`.
    S
        The unitary scattering operator or phase; for n channels an n × n nested list of them.
    form
        ``"auto"`` for the cheapest safe one, or ``"squeezed"``, ``"fock"`` or ``"cascade"``.
    n_max
        The cutoff, or a list with one for each packet. By default it follows from ``tol``.
    tol
        The bound on the trace distance between the system's state and the true one.
    options
        QuTiP's, and ``store_hierarchy`` and ``max_memory`` (in bytes).

    Returns
    -------
    Result
        A ``qutip.Result`` of system states, with ``.truncation``.

    Warns
    -----
    TruncationWarning
        If the result may be off by more than ``tol``.
    LostLightWarning
        If part of a pulse comes before ``tlist[0]``.

    Examples
    --------
    One photon in the time reverse of an atom's own decay excites it fully.

    >>> photon = sqwp.Pulse(sqwp.packets.rising_exponential(rate=1), sqwp.states.fock(1))
    >>> result = sqwp.mesolve(qutip.qzero(2), qutip.basis(2, 0), [-40, 0], L=qutip.destroy(2),
    ...                       pulse=photon, e_ops=[qutip.num(2)])
    >>> print(f"{result.expect[0][-1]:.5f}", result.truncation.form, result.truncation.error < 1e-6)
    1.00000 fock True
    """
    started = time.perf_counter()
    # The operators always act on the state as a matrix, so matrix_form changes nothing.
    known = {**COMMON, **STORAGE, "store_hierarchy": False, "matrix_form": True}
    problem = Problem(
        H, rho0, tlist, c_ops, L=L, pulse=pulse, S=S, form=form, n_max=n_max, tol=tol, args=args,
        options=options, known={**known, **integrator_keys(options)},
    )  # fmt: skip
    run = partial(evolve, problem, Observables(e_ops, problem))
    best = Search(problem, run, whole=problem.options["store_hierarchy"]).converge()
    result = best.outcome.value
    assert result is not None
    result.truncation = best.truncation
    result.stats = {"solver": "Pulse master equation", "run time": time.perf_counter() - started}
    return result


def evolve(
    problem: Problem, observables: Observables, plan: Plan, silent: bool = False
) -> Outcome[Result | None]:
    """One run. Unless it is final and not silent, it visits only the times that are compared."""
    final = plan.final and not silent
    probes, options, system = probe_indices(problem), problem.options, problem.system
    times = problem.times if final else problem.times[probes]
    probed = set(probes.tolist() if final else range(len(probes)))
    result = Result(observables.given, options, "sqwp.mesolve") if final else None
    bar = progress_bar(options, len(times) - 1, final)
    rhos, fields = [], []
    reduced = not observables.fields and not plan.schedule.whole
    for index, t, stage, states in Evolution(plan, problem.rho0).visit(times, reduced):
        rho, of_field = stage.system_states(states), observables.of_field(t, stage, states)
        if options["normalize_output"]:
            rho = rho / rho[0].trace()
        if index in probed:
            rhos.append(rho[0].copy())
            fields.append([values[0] for values in of_field.values()])
        if result is None:
            continue
        t = float(times[index])
        values = {**observables.of_system(t, rho), **of_field}
        result.record(t, system, rho[0], {key: each[0] for key, each in values.items()})
        if options["store_hierarchy"]:
            result.form = result.form or plan.schedule.form.on_stage(stage)
            result.hierarchy.append(result.form.qobj(states[:, 0]))
        if index:
            bar.update()
    bar.finished()
    if result is not None:
        result.finish(system, rhos[-1])
    arrays = list(zip(np.array(fields).T, observables.least_scales(problem.rate), strict=True))
    return Outcome(result, np.array(rhos), arrays)

"""Can this cutoff be trusted? Estimates, sweeps, and the paper's two tests of a truncation."""

import html
import math
import time
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip import Qobj
from scipy.special import betainc

from . import _checks, defaults, states
from ._numerics.blas import one_blas_thread
from ._saved import Saved
from ._types import EOps, Keywords, OperatorLike, OperatorsLike, ScatteringLike
from .errors import EmptyLadderError, SizeLimitError, UnphysicalStateError
from .forms import Form, SqueezedHierarchy
from .light.packet import Packet
from .light.pulse import Pulse, Pulses
from .resolution import FormKind
from .solvers.arguments import Arguments
from .solvers.master import MasterEquation
from .solvers.mesolve import mesolve
from .solvers.observables import keyed
from .solvers.options import COMMON, STORAGE
from .solvers.own_cutoff import converged
from .solvers.setup import Setup
from .solvers.truncation import Truncation
from .sources.planner import has_cascade, plan_inputs

__all__ = [
    "Sweep",
    "SweepRow",
    "choi_eigenvalues",
    "convergence",
    "discarded_population",
    "required_cutoff",
    "vacuum_test",
]

_FORM_NAMES = [form.value for form in FormKind]


def discarded_population(form: str, r: float, n_max: ArrayLike) -> Any:
    """The part of squeezed vacuum that a ladder cut at ``n_max``, a number or an array, leaves out.

    In the Fock form it is the population above ``n_max``. In the squeezed form and the cascade it
    is tanh(r/2)^(2 n_max + 2). Only in the cascade does a small value promise a small error.

    Parameters
    ----------
    form
        ``"squeezed"``, ``"fock"`` or ``"cascade"``.
    r
        The squeezing parameter.
    n_max
        The highest level, or an array of them.

    Returns
    -------
    float or ndarray
        With the shape of ``n_max``.

    Examples
    --------
    >>> print(f"{sqwp.diagnostics.discarded_population('fock', np.log(2), 2):.4f}")
    0.0560
    """
    kind = FormKind(_checks.choice("form", form, _FORM_NAMES))
    r = abs(_checks.real("r", r))
    cutoffs = _checks.array("n_max", n_max)
    for cutoff in cutoffs.flat:
        _checks.integer("n_max", cutoff)
    if kind is FormKind.FOCK:  # pairs of photons have a negative binomial distribution
        return betainc(cutoffs // 2 + 1, 0.5, math.tanh(r) ** 2)[()]
    return (math.tanh(r / 2) ** (2 * cutoffs + 2))[()]


def required_cutoff(form: str, r: float, population: float) -> int:
    """The smallest ``n_max`` whose :func:`discarded_population` is at most ``population``.

    Parameters
    ----------
    form, r
        As in :func:`discarded_population`.
    population
        The most that may be left out.

    Returns
    -------
    int
        The cutoff.

    Examples
    --------
    >>> [sqwp.diagnostics.required_cutoff(form, 1, 1e-6) for form in ("fock", "cascade")]
    [44, 8]
    """
    limit = _checks.positive("population", population) * (1 + 1e-12)
    states.squeezed(r)  # refuses an r so large that no cutoff would do

    def suffices(n_max: int) -> bool:
        return bool(discarded_population(form, r, n_max) <= limit)

    high = 1
    while not suffices(high):
        high *= 2
    return bisect_left(range(high), True, key=suffices)


class SweepRow(NamedTuple):
    """One run. ``error`` is infinite if it diverged, did not fit, or held none of the light."""

    form: str
    n_max: int
    error: float
    seconds: float


@dataclass(frozen=True)
class Sweep(Saved, saved_as="diagnostics.Sweep"):
    """The ``rows`` of a sweep, measured against a converged run with the truncation ``reference``.

    It prints as a table with its verdict, in a terminal and in Jupyter.
    """

    rows: tuple[SweepRow, ...]
    tol: float
    reference: Truncation

    @property
    def best(self) -> SweepRow | None:
        """The lowest cutoff from which on a form meets ``tol``, or None."""
        settled = [
            row
            for row in self.rows
            if all(
                other.error <= self.tol
                for other in self.rows
                if other.form == row.form and other.n_max >= row.n_max
            )
        ]
        return min(settled, key=lambda row: (row.n_max, row.error), default=None)

    @property
    def verdict(self) -> str:
        reference = self.reference
        best = self.best
        if reference.error > self.tol:
            return f"Undecided: the reference itself may be off by {reference.error:.1e}."
        if best is None:
            return (
                f"No run meets tol = {self.tol:g}. The reference does, with "
                f'form="{reference.form}", n_max={reference.n_max}.'
            )
        return f'form="{best.form}", n_max={best.n_max} meets tol = {self.tol:g}.'

    def __repr__(self) -> str:
        lines = ["".join(f"{cell:>10}" for cell in line) for line in self._cells()]
        return "\n".join([*lines, self.verdict])

    def _repr_html_(self) -> str:
        rows = [
            "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in line) + "</tr>"
            for tag, line in zip(["th"] + ["td"] * len(self.rows), self._cells(), strict=True)
        ]
        return f"<table>{''.join(rows)}</table><p>{html.escape(self.verdict)}</p>"

    def _cells(self) -> list[list[str]]:
        cells = [["form", "n_max", "error", "seconds", "meets tol"]]
        for form, n_max, error, seconds in self.rows:
            shown = f"{error:.1e}" if error < math.inf else "failed"
            cells.append(
                [form, str(n_max), shown, f"{seconds:.2f}", "yes" if error <= self.tol else "no"]
            )
        return cells


@one_blas_thread()
def convergence(
    H: OperatorLike,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    forms: Sequence[str] | None = None,
    cutoffs: Sequence[int] = (2, 4, 8, 12, 16, 24),
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Sweep:
    """Solve a problem in each of ``forms`` at each of ``cutoffs``, and measure the errors.

    Parameters
    ----------
    forms
        The names of the forms. By default all that apply are run.
    cutoffs
        The values of ``n_max``.
    tol
        An error is the largest trace distance from a run converged to ``tol``/10.
    H, rho0, tlist, c_ops, L, pulse, S, args, options
        As in :func:`qutip_sqwp.mesolve`.

    Returns
    -------
    Sweep
        It prints as a table, with a verdict.

    Examples
    --------
    >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.fock(2))
    >>> sqwp.diagnostics.convergence(qutip.sigmax(), qutip.basis(2, 1), [0, 1], L=qutip.sigmam(),
    ...                              pulse=pulse, forms=["fock"], cutoffs=[1, 2, 3]).verdict
    'form="fock", n_max=2 meets tol = 1e-06.'
    """
    tol = _checks.positive("tol", tol)
    times = _checks.times("tlist", tlist)
    known = {**COMMON, **STORAGE}
    arguments = Arguments(
        H=H,
        c_ops=c_ops,
        L=L,
        S=S,
        pulse=pulse,
        form="auto",
        n_max=None,
        tol=tol / 10,
        args=args,
        options=options,
    )
    setup = Setup.checked(arguments, known=known, tlist=times)
    setup = replace(setup, options={**setup.options, "progress_bar": "", "store_states": False})
    if forms is None:
        shared = [kind for kind in FormKind if all(kind in light.forms for light in setup.given)]
        forms = [kind.value for kind in shared if not kind.is_lindblad or has_cascade(setup.pulses)]
    chosen = list(map(FormKind, _checks.choices("forms", forms, _FORM_NAMES)))
    levels = sorted(_checks.integer("cutoffs", n) for n in _checks.array("cutoffs", cutoffs).flat)
    for form in chosen:
        plan_inputs(setup.given, form, None, True)
    equation = MasterEquation(setup, rho0, None, times)
    reference = converged(equation.problem, equation.convergence)
    rows = []
    for form in chosen:
        for n_max in levels:
            started = time.perf_counter()
            pulses, fixed = plan_inputs(setup.given, form, n_max, True)
            equation = MasterEquation(replace(setup, pulses=pulses, fixed=fixed), rho0, None, times)
            loop = equation.convergence(equation.problem)
            fixed = equation.problem.fixed
            try:
                resolution = replace(loop.base, form=form, targets=(tol / 100,), fixed=fixed)
                error = loop.repeat(resolution).distance(reference, tol)
            except (UnphysicalStateError, SizeLimitError, EmptyLadderError):
                error = math.inf
            rows.append(SweepRow(form.value, n_max, error, time.perf_counter() - started))
    return Sweep(tuple(rows), tol, reference.truncation)


def vacuum_test(
    H: OperatorLike,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    L: OperatorsLike,
    packet: Packet,
    r: float,
    n_max: int,
    e_ops: EOps,
    phi: float = 0,
    S: ScatteringLike = None,
    args: Keywords | None = None,
) -> np.ndarray:
    """The paper's vacuum test: the error of the squeezed hierarchy when it is fed vacuum.

    Parameters
    ----------
    packet, r, phi, n_max
        Vacuum in ``packet`` is written in the basis squeezed by r exp(2iφ), and cut at ``n_max``.
    e_ops
        Operators of the system.
    H, rho0, tlist, c_ops, L, S, args
        As in :func:`qutip_sqwp.mesolve`.

    Returns
    -------
    ndarray
        Each of ``e_ops`` minus its true value in vacuum, of shape (len(e_ops), len(tlist)).

    Examples
    --------
    >>> errors = sqwp.diagnostics.vacuum_test(qutip.qzero(2), qutip.basis(2, 1), [0, 1],
    ...     L=qutip.destroy(2), packet=sqwp.packets.square(1), r=0.2, n_max=8, e_ops=[qutip.num(2)])
    >>> bool(abs(errors).max() < 1e-5)
    True
    """
    times = _checks.times("tlist", tlist)
    ops = list(keyed(e_ops).values())
    if not all(isinstance(op, Qobj) for op in ops):
        raise _checks.wrong_type("e_ops", "a list of operators", e_ops)
    shared: dict[str, Any] = {"S": S, "args": args, "c_ops": c_ops}
    exact = mesolve(H, rho0, times, L=L, pulse=None, e_ops=ops, tol=1e-9, **shared)
    dark = Pulse(packet, states.vacuum())
    form = SqueezedHierarchy(H, L, dark, n_max=n_max, basis=states.squeezed(r, phi), **shared)
    run = form.solver().run(form.initial_state(rho0, times[0]), times)
    reduced = [form.system_state(R) for R in run.states]
    return np.real_if_close(np.array(qutip.expect(ops, reduced)) - exact.expect, 1e6)


def choi_eigenvalues(form: Form, t: float, *, t0: float = 0, reduced: bool = True) -> np.ndarray:
    """The sorted eigenvalues of the Choi matrix of a form's evolution from ``t0`` to ``t``.

    The Choi matrix of a map Φ is Σ |i⟩⟨j| ⊗ Φ(|i⟩⟨j|).

    Parameters
    ----------
    form
        A :class:`SqueezedHierarchy`, :class:`FockHierarchy` or :class:`Cascade`.
    t, t0
        The last time and the first.
    reduced
        If so, the map takes the system to the system, and a negative eigenvalue means an unphysical
        truncation. Otherwise it takes the system to the whole larger space, which is the paper's
        Fig. 11; a hierarchy fails that test even when its reduced map is right.

    Returns
    -------
    ndarray
        The eigenvalues, in increasing order.

    Examples
    --------
    >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.fock(1))
    >>> form = sqwp.FockHierarchy(qutip.sigmax(), qutip.sigmam(), pulse, n_max=1)
    >>> values = sqwp.diagnostics.choi_eigenvalues(form, 1)
    >>> print(values[0] > 0, f"{values.sum():.6f}")
    True 2.000000
    """
    if not isinstance(form, Form):
        raise _checks.wrong_type("form", "a SqueezedHierarchy, FockHierarchy or Cascade", form)
    times = [_checks.real("t0", t0), _checks.real("t", t, t0)]
    _checks.choice("reduced", reduced, (False, True))
    solver = form.solver()
    size = form.system_size

    def image(unit: np.ndarray) -> np.ndarray:
        R = solver.run(form.lifted_state(unit, t0), times).final_state
        return (form.system_state(R) if reduced else R).full()

    units = np.eye(size**2).reshape((size,) * 4)
    return np.linalg.eigvalsh(np.block([[image(unit) for unit in row] for row in units]))

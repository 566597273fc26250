"""The master equation."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import EllipsisType, MappingProxyType
from typing import Any

from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._qutip.options import integrator_keys
from .._types import EOps, Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..light.pulse import Pulses
from .arguments import Arguments
from .master import MasterEquation
from .options import COMMON, STORAGE
from .own_cutoff import check_cutoffs
from .result import Result
from .setup import Setup

# A solver's next run starts one refinement coarser if the error was this far below `tol`.
_AMPLE = 30

# The operators always act on the state as a matrix, so matrix_form changes nothing.
OPTIONS = {**COMMON, **STORAGE, "store_hierarchy": False, "integrator": "", "matrix_form": True}


class PulseSolver:
    """The master equation of :func:`mesolve`, set up once for many runs.

    A second run repeats no set-up, and starts from the resolution that the last one found. It
    still checks its own error, and samples any function anew, which may read a changed variable.

    Parameters
    ----------
    H, c_ops, L, pulse, S, form, n_max, tol, args, options
        As in :func:`mesolve`.
    tlist
        The times of any array coefficient in ``H``, ``L`` or ``c_ops``.

    Examples
    --------
    >>> photon = sqwp.Pulse(sqwp.packets.rising_exponential(rate=1), sqwp.states.fock(1))
    >>> H = [[qutip.num(2), lambda t, detuning: detuning]]
    >>> solver = sqwp.PulseSolver(H, L=qutip.destroy(2), pulse=photon, args={"detuning": 0})
    >>> for detuning in (0, 1, 2):
    ...     result = solver.run(qutip.basis(2, 0), [-40, 0], args={"detuning": detuning})
    ...     print(f"{result.final_state[1, 1].real:.4f}")
    1.0000
    0.5000
    0.2000
    """

    def __init__(
        self,
        H: OperatorLike,
        c_ops: OperatorsLike = None,
        *,
        L: OperatorsLike,
        pulse: Pulses,
        S: ScatteringLike = None,
        form: str = "auto",
        n_max: int | Sequence[int] | None = None,
        tol: float = defaults.TOL,
        args: Keywords | None = None,
        options: Keywords | None = None,
        tlist: ArrayLike | None = None,
    ) -> None:
        self._arguments = Arguments.among(locals())
        self._times = None if tlist is None else _checks.times("tlist", tlist)
        self._set_up(args, _checks.mapping("options", options))

    @property
    def options(self) -> Mapping[str, Any]:
        """The options, read-only. Assign a dict to change some, as in ``qutip.MESolver``."""
        return MappingProxyType(self._setup.options)

    @options.setter
    def options(self, changes: Keywords) -> None:
        options = {**self._options, **_checks.mapping("options", changes)}
        self._set_up(self._setup.system.args, options)

    def _set_up(self, args: Keywords | None, options: Keywords) -> None:
        started = time.perf_counter()
        known = {**OPTIONS, **integrator_keys(options)}
        arguments = replace(self._arguments, args=args, options=options)
        self._setup = Setup.checked(arguments, known=known, tlist=self._times)
        self._options = options
        # What the last run found of its resolution.
        self._served: Keywords | None = None
        self._init_time = time.perf_counter() - started

    def run(
        self,
        rho0: Qobj,
        tlist: ArrayLike,
        *,
        e_ops: EOps = None,
        args: Keywords | None = None,
        pulse: Pulses | EllipsisType = ...,
    ) -> Result:
        """Solve from ``rho0`` at ``tlist[0]``.

        Parameters
        ----------
        rho0, tlist, e_ops
            As in :func:`mesolve`.
        args
            New values for some arguments. As in ``qutip.MESolver``, they stay for later runs.
        pulse
            Other light, or None for none. It too stays for later runs.

        Returns
        -------
        Result
            A ``qutip.Result`` of system states, with ``.truncation``.

        Examples
        --------
        >>> solver = sqwp.PulseSolver(qutip.qzero(2), L=qutip.destroy(2), pulse=None)
        >>> print(f"{solver.run(qutip.basis(2, 1), [0, 1], e_ops=qutip.num(2)).expect[0][1]:.6f}")
        0.367879
        """
        started = time.perf_counter()
        setup = self._setup
        if _checks.mapping("args", args):
            setup = replace(setup, system=setup.system.with_args(args))
        arguments = self._arguments
        served = self._served
        if pulse is not ...:
            arguments = replace(arguments, pulse=pulse)
            setup = setup.with_light(pulse, arguments.n_max)
            # What served other light says nothing of this.
            served = None
        equation = MasterEquation(setup, rho0, e_ops, _checks.times("tlist", tlist))
        prepared = time.perf_counter()
        convergence = equation.convergence(equation.problem)
        if served is not None:
            convergence = replace(convergence, base=replace(convergence.base, **served))
        best = convergence.converge()
        check_cutoffs(
            convergence, best, equation.convergence, observables=equation.observables.operators
        )
        found = best.model.resolution
        result = best.value
        self._arguments = arguments
        self._setup = setup
        self._served = served
        if best.error <= setup.tol:
            # What one hard run needed should not slow down all later ones.
            is_ample = best.error < setup.tol / _AMPLE
            self._served = {
                "form": found.form,
                "targets": found.targets[:-1] if is_ample else found.targets,
                "floor": found.floor,
                "coherence_floor": found.coherence_floor,
            }
        assert result is not None
        result.truncation = best.truncation
        result.stats.update(
            {
                "solver": "Pulse master equation",
                "num_collapse": sum(len(op.entries.row) > 0 for op in setup.system.operators[1:]),
                "init time": self._init_time,
                "preparation time": prepared - started,
                "run time": time.perf_counter() - prepared,
            }
        )
        return result


def mesolve(
    H: OperatorLike,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    L: OperatorsLike,
    pulse: Pulses,
    e_ops: EOps = None,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Result:
    """Solve the master equation of a system that a pulse of light hits.

    The system couples to the light through ``L``, and the output field is b = S b_in + L. Without
    light this is dρ/dt = −i[H, ρ] + D[L]ρ + Σ D[c]ρ, so do not repeat ``L`` in ``c_ops``.

    Parameters
    ----------
    H, tlist, c_ops, args
        As in ``qutip.mesolve``, in any format that it takes.
    rho0
        The system's ket or density matrix at ``tlist[0]``. A vectorised state gives vectorised
        states, and a superoperator gives the map that the light applies after it. None is the
        steady state under stationary light.
    L
        The coupling operator, or a list with one for each channel.
    pulse
        A :class:`Pulse`, a source, or a list of them. A channel without one holds vacuum.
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
        QuTiP's; ``store_hierarchy``; ``max_memory``, in bytes; and ``breakpoints``, the times
        around any feature of ``H``, ``L`` or ``c_ops`` that is shorter than 1/10,000 of the run.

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
    solver = PulseSolver(
        H, c_ops, L=L, pulse=pulse, S=S, form=form, n_max=n_max, tol=tol, args=args,
        options=options, tlist=_checks.times("tlist", tlist),
    )  # fmt: skip
    return solver.run(rho0, tlist, e_ops=e_ops)

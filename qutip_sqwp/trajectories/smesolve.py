"""Homodyne and heterodyne trajectories."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._qutip_internals import STOCHASTIC_METHODS
from ..light.pulse import Pulses
from ..solvers.problem import Problem
from .diffusive import Quadratures, SimulatedCurrent
from .ensemble import OPTIONS, Job, Sampler
from .grid import Grid
from .results import CurrentResult
from .stochastic import IntegratedCurrent
from .walk import Walk

# QuTiP's integrators treat the drift only to second order, and do not keep states positive.
_INTEGRATOR_FINENESS = 8


def smesolve(
    H: Any,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: Any = None,
    *,
    L: Any,
    pulse: Pulses,
    phase: float | Sequence[float] = 0,
    heterodyne: bool = False,
    efficiency: float | Sequence[float] = 1,
    e_ops: Any = None,
    ntraj: int = 500,
    seeds: Any = None,
    target_tol: Any = None,
    timeout: float | None = None,
    S: Any = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TRAJECTORY_TOL,
    args: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
) -> CurrentResult:
    """Simulate homodyne or heterodyne detection of the outgoing light.

    With X = √η exp(−iθ) b the current is ⟨X + X†⟩ + dW/dt. Every channel of ``L`` is monitored,
    and ``c_ops`` are not. See :func:`mesolve` for the arguments that are not listed here.

    Parameters
    ----------
    phase, efficiency
        θ and η, for all channels or as a list with one for each.
    heterodyne
        Measure the quadratures θ and θ + π/2 together, scaled as in QuTiP.
    ntraj, seeds, target_tol, timeout
        As in ``qutip.smesolve``. A trajectory depends only on its seed.
    options
        Those of ``qutip.smesolve``. ``dt`` is an upper bound on the step. ``method`` is
        ``"kraus"``, the default, which keeps states positive; or ``"platen"``, ``"euler"`` or
        ``"explicit1.5"``, which run any form through the integrators of ``qutip.SMESolver``.

    Returns
    -------
    CurrentResult
        As from ``qutip.smesolve``, with ``.truncation``. With ``store_measurement``,
        ``.measurement`` holds the mean current in each interval of ``tlist``, in the shape
        (ntraj, channels, len(tlist) − 1), or (ntraj, channels, 2, len(tlist) − 1) for heterodyne.

    Examples
    --------
    >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.squeezed(db=6))
    >>> result = sqwp.smesolve(qutip.qzero(2), qutip.basis(2, 0), [0, 1], L=0, pulse=pulse,
    ...     ntraj=2000, seeds=1, options={"store_measurement": True, "progress_bar": ""})
    >>> print(f"{10 * np.log10(np.var(result.measurement)):.0f} dB")
    -6 dB
    """
    problem = Problem(
        H, rho0, _checks.times("tlist", tlist, strict=True), c_ops, L=L, pulse=pulse, S=S,
        form=form, n_max=n_max, tol=tol, args=args, options=options,
        known={**OPTIONS, "store_measurement": False, "method": "kraus"},
    )  # fmt: skip
    quadratures = Quadratures.checked(problem, phase, efficiency, heterodyne)
    methods = ("kraus", *STOCHASTIC_METHODS)
    method = _checks.choice("options['method']", problem.options["method"], methods)
    sampler = Sampler(problem, e_ops, ntraj, seeds, target_tol, timeout)
    best = sampler.begin(CurrentResult, "sqwp.smesolve", heterodyne=quadratures.heterodyne)
    grid = Grid(problem, best.plan.schedule, 1 if method == "kraus" else _INTEGRATOR_FINENESS)
    walk = Walk(problem, grid, sampler.observables, quadratures.efficiency, sampler.kept)
    store = bool(problem.options["store_measurement"] or problem.options["keep_runs_results"])
    settings: dict[str, Any] = {"quadratures": quadratures, "grid": grid, "store": store}
    if method == "kraus":
        return sampler.run(Job(walk, partial(SimulatedCurrent, **settings)))
    return sampler.run(Job(walk, partial(IntegratedCurrent, method=method, **settings), most=4))

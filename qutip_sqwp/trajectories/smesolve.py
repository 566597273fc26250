"""Homodyne and heterodyne trajectories."""

import math
from collections.abc import Sequence

from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._qutip.options import IGNORED_BY_SMESOLVE, REPLACED_METHODS, STORE_MEASUREMENT, stock_names
from .._types import EOps, Keywords, OperatorLike, OperatorsLike, ScatteringLike, SeedsLike
from ..errors import warn
from ..light.pulse import Pulses
from ..solvers.arguments import Arguments
from . import ensemble
from .diffusive import CurrentSimulator, Quadratures
from .ensemble import Job, Sampler
from .grid import Grid
from .kraus import SimulatedCurrent, SimulatedDiffusion
from .loop import detector_problem
from .remaining import with_remaining_overlaps
from .results import CurrentResult
from .stochastic import EulerCurrent, Explicit15Current, PlatenCurrent

# No step of a current turns the system, or drains a source, by more than this angle.
_STEP_ANGLE = 0.1

_METHODS: dict[str, type[CurrentSimulator]] = {
    **dict.fromkeys(("kraus", *REPLACED_METHODS), SimulatedCurrent),
    **{kind.name: kind for kind in (PlatenCurrent, EulerCurrent, Explicit15Current)},
}
OPTIONS = {
    **ensemble.OPTIONS,
    "store_measurement": False,
    "method": "kraus",
    **dict.fromkeys(IGNORED_BY_SMESOLVE),
}


@stock_names(sc_ops="L")
def smesolve(
    H: OperatorLike,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    L: OperatorsLike,
    pulse: Pulses,
    phase: float | Sequence[float] = 0,
    heterodyne: bool = False,
    efficiency: float | Sequence[float] = 1,
    e_ops: EOps = None,
    ntraj: int = 500,
    seeds: SeedsLike = None,
    target_tol: ArrayLike | None = None,
    timeout: float | None = None,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TRAJECTORY_TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> CurrentResult:
    """Simulate homodyne or heterodyne detection of the outgoing light.

    With X = √η exp(−iθ) b the current is ⟨X + X†⟩ + dW/dt. Every channel of ``L`` is monitored,
    and ``c_ops`` are not. Thermal noise of n̄ photons in an output multiplies dW by √(1 + 2ηn̄).

    Parameters
    ----------
    phase, efficiency
        θ and η, for all channels or as a list with one for each.
    heterodyne
        Measure the quadratures θ and θ + π/2 together, scaled as in QuTiP.
    ntraj, seeds, target_tol, timeout
        As in ``qutip.smesolve``. A trajectory depends only on its seed.
    H, rho0, tlist, c_ops, L, pulse, e_ops, S, form, n_max, args
        As in :func:`mesolve`.
    tol
        The bound on the error of the ensemble's mean, from the cutoff and the steps together.
    options
        Those of ``qutip.smesolve``. ``dt`` is an upper bound on the step. ``method`` is
        ``"kraus"``, the default, which keeps states positive; or ``"platen"``, ``"euler"`` or
        ``"explicit1.5"``, which run any form through the integrators of ``qutip.SMESolver``.
        QuTiP's other names select ``"kraus"``. ``sample_unobserved`` draws currents for what goes
        unobserved too, so that each run is a ket.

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
    times = _checks.times("tlist", tlist, strict=True)
    arguments = Arguments.among(locals())
    problem = detector_problem(arguments, OPTIONS, rho0, times)
    chosen = problem.options
    quadratures = Quadratures.checked(problem, phase, efficiency, heterodyne)
    method = _chosen_method(chosen["method"])
    if str(chosen["store_measurement"]) not in STORE_MEASUREMENT:
        found = f"it is {chosen['store_measurement']!r}, which counts as True"
        warn(_checks.must("options['store_measurement']", "be True or False", found), UserWarning)
    sampler = Sampler(problem, e_ops, ntraj, seeds, target_tol, timeout)
    return simulated_currents(sampler, quadratures, method)


def simulated_currents(
    sampler: Sampler, quadratures: Quadratures, method: type[CurrentSimulator] = SimulatedCurrent
) -> CurrentResult:
    chosen = sampler.problem.options
    if sampler.samples and method is SimulatedCurrent:
        method = SimulatedDiffusion
    model = quadratures.rerouted(sampler.unconditional.model)
    if not method.needs_matrices:
        model = with_remaining_overlaps(model)
    grid = Grid(model, sampler.problem.times, _STEP_ANGLE, chosen["dt"] or math.inf)
    loop = sampler.loop(grid, quadratures.efficiency, method([], quadratures, grid, store=False))
    store = bool(chosen["store_measurement"] or chosen["keep_runs_results"])
    job = Job(loop, method([], quadratures, loop.grid, store))
    # QuTiP merges only results that have this name.
    solver = "Stochastic Master Equation Evolution"
    stats = {"solver": solver, "method": method.name, "dt": chosen["dt"]}
    return sampler.run(
        job, CurrentResult, "sqwp.smesolve", stats, heterodyne=quadratures.heterodyne
    )


def _chosen_method(option: object) -> type[CurrentSimulator]:
    """The class that ``options["method"]`` names or is."""
    if isinstance(option, type) and issubclass(option, CurrentSimulator):
        return option
    return _METHODS[_checks.choice("options['method']", option, _METHODS)]

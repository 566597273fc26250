"""How well parameters can be known, from a quantum state or from a detector's record."""

from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from .. import _checks, defaults
from .._types import Keywords, SeedsLike
from ..solvers.estimate import Estimate
from ..solvers.options import ANALYSIS, MAP
from ..trajectories import likelihood
from ..trajectories.records import DetectorArguments
from .family import Family, SetupFunction
from .quantum import quantum_information
from .sampled import sampled_information

_QUANTUM = ("joint", "light", "system")
_SAMPLED = ("counting", "homodyne", "heterodyne")


def fisher_information(
    setup: SetupFunction,
    parameters: Mapping[str, float],
    tlist: ArrayLike,
    *,
    kind: str,
    phase: float | Sequence[float] = 0,
    efficiency: float | Sequence[float] = 1,
    dark_rate: float | Sequence[float] = 0,
    ntraj: int = 500,
    seeds: SeedsLike = None,
    tol: float | None = None,
    options: Keywords | None = None,
) -> Estimate:
    """The Fisher information F of one run of an experiment.

    After n runs, no unbiased estimate of the parameters has a smaller covariance than (n F)⁻¹.

    Parameters
    ----------
    setup
        ``setup(**parameters)`` returns a dict of ``H``, ``rho0``, ``L`` and ``pulse``, and if
        needed ``c_ops``, ``S`` and ``args``.
    parameters
        The value of each parameter, in any units.
    tlist
        The experiment lasts from its first time to its last.
    kind
        The quantum information at the last time is ``"system"`` for the system alone, ``"light"``
        for all that has left it, and ``"joint"`` for both. The last two count what ``c_ops`` take
        away as seen, so with losses or mixed states they are upper bounds; their light must not
        depend on the parameters. ``"counting"``, ``"homodyne"`` and ``"heterodyne"`` give the
        information in the record of such a detector on every channel.
    phase, efficiency, dark_rate
        Those of the detector, as in :func:`smesolve` and :func:`mcsolve`.
    ntraj, seeds
        The records that are simulated for a detector. A quantum information needs none.
    tol
        A quantum information is held to 30 ``tol`` of itself. The default is 1e-6, and 1e-4 for the
        records of a detector.
    options
        As in :func:`mesolve`, or for a detector as in :func:`log_likelihood`.

    Returns
    -------
    Estimate
        The matrix F, in the order of ``parameters``. Its ``standard_error`` is that of the sampling
        in each element, and zero for a quantum information. The finite intervals of a simulated
        current lose a few parts in a thousand, which that does not cover.

    Examples
    --------
    The light of an atom that decays at the rate Γ = 2 holds the information 1/Γ² on that rate.

    >>> def setup(rate):
    ...     a = qutip.destroy(2)
    ...     return {"H": 0 * a, "rho0": qutip.basis(2, 1), "L": rate**0.5 * a, "pulse": None}
    >>> sqwp.fisher_information(setup, {"rate": 2}, [0, 15], kind="light").round(5).tolist()
    [[0.25]]
    """
    times = _checks.times("tlist", tlist, least=2, strict=True)
    is_sampled = _checks.choice("kind", kind, _QUANTUM + _SAMPLED) in _SAMPLED
    unused = {
        "phase": kind not in ("homodyne", "heterodyne") and _checks.array("phase", phase).any(),
        "dark_rate": kind != "counting" and _checks.array("dark_rate", dark_rate).any(),
        "efficiency": not is_sampled and (_checks.array("efficiency", efficiency) != 1).any(),
    }
    for name, is_given in unused.items():
        if is_given:
            requirement = f"be left out for the `kind` {kind!r}"
            raise ValueError(_checks.must(name, requirement, "it is given"))
    if tol is None:
        tol = defaults.TRAJECTORY_TOL if is_sampled else defaults.TOL
    shared = {"form": "auto", "n_max": None, "tol": tol, "options": options}
    known = likelihood.OPTIONS if is_sampled else {**ANALYSIS, **MAP}
    family = Family.read(setup, "parameters", parameters, times, shared, known, is_sampled)
    if not is_sampled:
        return quantum_information(family, kind)
    detector = DetectorArguments(
        measurement=None,
        clicks=None,
        which=None,
        phase=phase,
        heterodyne=kind == "heterodyne",
        efficiency=efficiency,
        dark_rate=dark_rate,
        dead_time=0,
    )
    return sampled_information(family, detector, kind == "counting", ntraj, seeds)

"""Photon-counting trajectories."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import defaults
from ..forms import Cascade
from ..forms.schedule import Schedule
from ..light.pulse import Pulses, any_coincide
from ..solvers.observables import Observables
from ..solvers.problem import Problem
from .counting import RecordedClicks, SimulatedClicks
from .ensemble import OPTIONS, Job, Sampler
from .grid import Grid
from .results import CountingResult
from .walk import Track, Walk, per_channel


def mcsolve(
    H: Any,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: Any = None,
    *,
    L: Any,
    pulse: Pulses,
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
) -> CountingResult:
    """Simulate photon counting of the outgoing light.

    Each channel of ``L`` clicks at the rate η⟨b†b⟩. ``c_ops`` go unobserved, so the conditional
    states are density matrices. See :func:`mesolve` for the arguments that are not listed here.

    Parameters
    ----------
    efficiency
        η, for all channels or as a list with one for each.
    ntraj, seeds, target_tol, timeout
        As in ``qutip.mcsolve``. A trajectory depends only on its seed.
    options
        Those of ``qutip.mcsolve`` for storage, progress and maps, and ``dt``, an upper bound on
        the step.

    Returns
    -------
    CountingResult
        As from ``qutip.mcsolve``, with ``.truncation``. ``.col_times`` holds the click times of
        each trajectory, and ``.col_which`` their channels.

    Examples
    --------
    >>> pulse = sqwp.Pulse(sqwp.packets.square(2), sqwp.states.fock(3))
    >>> result = sqwp.mcsolve(qutip.qzero(2), qutip.basis(2, 0), [0, 40], L=qutip.destroy(2),
    ...                       pulse=pulse, ntraj=50, seeds=1, options={"progress_bar": ""})
    >>> {len(times) for times in result.col_times}
    {3}
    """
    problem = Problem(
        H, rho0, tlist, c_ops, L=L, pulse=pulse, S=S, form=form, n_max=n_max, tol=tol, args=args,
        options=options, known=OPTIONS,
    )  # fmt: skip
    efficiencies = per_channel("efficiency", efficiency, problem, 0, 1)
    sampler = Sampler(problem, e_ops, ntraj, seeds, target_tol, timeout)
    schedule = sampler.begin(CountingResult, "sqwp.mcsolve").plan.schedule
    walk = Walk(problem, Grid(problem, schedule), sampler.observables, efficiencies, sampler.kept)
    job = Job(walk, SimulatedClicks)
    if schedule.form is not Cascade and not any_coincide(problem.pulses):
        resolution = replace(schedule.resolution, fixed={})
        cascade = Schedule(problem.system, problem.pulses, Cascade, resolution, problem.window)
        witness = Walk(problem, Grid(problem, cascade), Observables(None, problem), efficiencies)
        job.audit = partial(_replay, witness)
    return sampler.run(job)


def _replay(cascade: Walk, track: Track) -> None:
    """Test a hierarchy's records in the cascade: it can give impossible ones with sane states."""
    simulated = track.detector
    assert isinstance(simulated, SimulatedClicks)
    replayed = RecordedClicks(simulated.clicks)
    try:
        cascade.run(replayed)
    except ValueError:
        simulated.defect[:] = math.inf
        return
    # The two forms' steps differ, so only a likelihood that is off by a tenth counts.
    gap = np.abs(replayed.log_likelihood - simulated.log_likelihood)
    simulated.defect = np.maximum(simulated.defect, np.where(gap > 0.1, gap, 0))

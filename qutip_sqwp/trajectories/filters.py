"""The state of a system, given a measured record."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from ..light.pulse import Pulses
from ..solvers.convergence import Outcome, Search, probe_indices
from ..solvers.evolution import Plan
from ..solvers.observables import Observables
from ..solvers.options import COMMON, STORAGE, progress_bar
from ..solvers.problem import Problem
from ..solvers.result import Result, stores_states
from .counting import Click, RecordedClicks
from .diffusive import Quadratures, RecordedCurrent
from .grid import Grid
from .results import Trajectory, trajectory
from .walk import Detector, Track, Walk, per_channel, warn_if_unphysical

_OPTIONS = {**COMMON, **STORAGE, "dt": None}


def filter_homodyne(
    H: Any,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: Any = None,
    *,
    L: Any,
    pulse: Pulses,
    measurement: ArrayLike,
    phase: float | Sequence[float] = 0,
    heterodyne: bool = False,
    efficiency: float | Sequence[float] = 1,
    e_ops: Any = None,
    S: Any = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TRAJECTORY_TOL,
    args: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
) -> Trajectory:
    """The conditional states for a recorded current. See :func:`smesolve` for the arguments.

    Parameters
    ----------
    measurement
        One trajectory's record, as in ``smesolve(...).measurement[0]``: the mean current in each
        interval of ``tlist``, in the shape (channels, len(tlist) − 1), or
        (channels, 2, len(tlist) − 1) for heterodyne. One channel may drop the first axis.

    Returns
    -------
    Trajectory
        A ``qutip.Result`` with ``.truncation`` and ``.log_likelihood``, the logarithm of the
        record's probability over that of the same record as pure vacuum noise.
    """
    problem = Problem(
        H, rho0, _checks.times("tlist", tlist, least=2, strict=True), c_ops, L=L, pulse=pulse, S=S,
        form=form, n_max=n_max, tol=tol, args=args, options=options, known=_OPTIONS,
    )  # fmt: skip
    quadratures = Quadratures.checked(problem, phase, efficiency, heterodyne)
    currents = _checks.array("measurement", measurement)
    shape = (*quadratures.shape, len(problem.times) - 1)
    if shape not in (currents.shape, (1, *currents.shape)):
        requirement = f"be one trajectory's record, of shape {shape}"
        raise ValueError(_checks.must("measurement", requirement, f"its shape is {currents.shape}"))
    detector = partial(RecordedCurrent, currents.reshape(shape), quadratures)
    return _filter(problem, e_ops, quadratures.efficiency, detector, "sqwp.filter_homodyne")


def filter_counts(
    H: Any,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: Any = None,
    *,
    L: Any,
    pulse: Pulses,
    clicks: Any,
    which: Sequence[int] | None = None,
    efficiency: float | Sequence[float] = 1,
    e_ops: Any = None,
    S: Any = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TRAJECTORY_TOL,
    args: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
) -> Trajectory:
    """The conditional states for recorded clicks. See :func:`mcsolve` for the arguments.

    Parameters
    ----------
    clicks
        The click times in order. For several channels, a list of times for each channel, or one
        list together with ``which``.
    which
        The channel of each click, as in ``mcsolve(...).col_which[0]``.

    Returns
    -------
    Trajectory
        A ``qutip.Result`` with ``.truncation`` and ``.log_likelihood``, the logarithm of the
        probability density of exactly these clicks.

    Examples
    --------
    An excited atom with no light: one click at t has the density exp(−t).

    >>> result = sqwp.filter_counts(qutip.qzero(2), qutip.basis(2, 1), [0, 3], L=qutip.destroy(2),
    ...                             pulse=None, clicks=[1.25])
    >>> round(result.log_likelihood, 9)
    -1.25
    """
    problem = Problem(
        H, rho0, _checks.times("tlist", tlist, least=2), c_ops, L=L, pulse=pulse, S=S, form=form,
        n_max=n_max, tol=tol, args=args, options=options, known=_OPTIONS,
    )  # fmt: skip
    efficiencies = per_channel("efficiency", efficiency, problem, 0, 1)
    record = _checked_clicks(problem, clicks, which)
    return _filter(
        problem, e_ops, efficiencies, lambda _: RecordedClicks([record]), "sqwp.filter_counts"
    )


def _filter(
    problem: Problem,
    e_ops: Any,
    efficiency: Sequence[float],
    detector: Callable[[Grid], Detector],
    solver: str,
) -> Trajectory:
    """The cutoff is converged on this record, which may be far from a typical one."""
    observables, options = Observables(e_ops, problem), problem.options
    probes, count = probe_indices(problem), len(problem.times)
    stored = stores_states(options, observables.given)

    def run(plan: Plan) -> Outcome[Track]:
        grid, bar = Grid(problem, plan.schedule), progress_bar(options, count - 1, plan.final)
        kept = range(count) if stored else set(probes.tolist())
        track = Walk(problem, grid, observables, efficiency, kept).run(detector(grid), bar=bar)
        bar.finished()
        assert track is not None
        rhos = np.array([track.states[k] for k in probes] if stored else track.states)
        return Outcome(track, rhos, logarithms=track.detector.log_likelihood)

    best = Search(problem, run, varying=False, positive=True, same_form=True).converge()
    track, template = best.outcome.value, Result(observables.given, options, solver)
    warn_if_unphysical(track.detector.defect[0], best.truncation.form)
    result = trajectory(track, 0, problem.times.tolist(), problem.system, template, states=True)
    result.truncation = best.truncation
    return result


def _checked_clicks(problem: Problem, clicks: Any, which: Any) -> list[Click]:
    count = len(problem.system.L)
    if not isinstance(clicks, list | tuple | np.ndarray):
        raise _checks.wrong_type("clicks", "a list of times", clicks)
    if which is None and len(clicks) and np.ndim(clicks[0]):
        if len(clicks) != count:
            requirement = f"have a list of times for each of the {count} channel(s)"
            raise ValueError(_checks.must("clicks", requirement, f"it has {len(clicks)}"))
        lists = [_checks.times("clicks", times, least=0).tolist() for times in clicks]
        record = sorted((t, channel) for channel, times in enumerate(lists) for t in times)
    else:
        times = _checks.times("clicks", clicks, least=0).tolist()
        channels = [0] * len(times) if which is None and count == 1 else which
        if len(times) != (0 if channels is None else len(channels)):
            requirement = f"give the channel of each of the {len(times)} clicks"
            raise ValueError(_checks.must("which", requirement, f"it is {which}"))
        record = [(t, problem.channel("which", channels[k])) for k, t in enumerate(times)]
    start, end = problem.window
    if outside := [t for t, _ in record if not start <= t <= end]:
        requirement = f"lie within `tlist`, from {start:g} to {end:g}"
        raise ValueError(_checks.must("clicks", requirement, f"one is at {outside[0]:g}"))
    return record

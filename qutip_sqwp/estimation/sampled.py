"""The Fisher information of a detector: the mean square of the score ∂ ln p/∂θ over its records."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import _checks
from .._types import SeedsLike
from ..errors import warn
from ..model.model import Model
from ..resolution import Resolution
from ..solvers.estimate import Estimate
from ..solvers.problem import Problem
from ..sources.planner import forms_to_try
from ..trajectories import mcsolve, smesolve
from ..trajectories.counters import RealCounters
from ..trajectories.diffusive import Quadratures
from ..trajectories.ensemble import Sampler
from ..trajectories.grid import Grid
from ..trajectories.likelihood import Likelihoods
from ..trajectories.records import DetectorArguments
from .family import Family
from .records import RecordSet
from .steps import StepFinder

# A current is recorded on intervals that turn the system by at most this angle. What varies within
# them holds a few parts in a thousand of the information.
_INTERVAL_ANGLE = 0.1
# The differences of ln p are of second order, so they take this part of the usual step.
_STEP_PART = 0.5
# Rare clicks can hold nearly all the information, and so many of them give a first idea of it.
_ENOUGH_CLICKED = 10


def sampled_information(
    family: Family, detector: DetectorArguments, is_counter: bool, ntraj: int, seeds: SeedsLike
) -> Estimate:
    """``detector`` describes the detector, and holds no records yet."""
    count = _checks.integer("ntraj", ntraj, 2)
    centre = family.first_problem()
    if is_counter:
        counters = RealCounters.checked(centre, detector.efficiency, detector.dark_rate, 0)
        counted = _for_solver(centre, mcsolve.OPTIONS)
        sampler = Sampler(
            counted,
            e_ops=None,
            ntraj=count,
            seeds=seeds,
            target_tol=None,
            timeout=None,
            counts=True,
        )
        runs = mcsolve.simulated_clicks(sampler, counters)
        _warn_of_few_clicks(runs.col_times)
        records = RecordSet(replace(detector, clicks=runs.col_times, which=runs.col_which))
    else:
        quadratures = Quadratures.checked(
            centre, detector.phase, detector.efficiency, detector.heterodyne
        )
        times = _record_times(centre)
        recorded = replace(_for_solver(centre, smesolve.OPTIONS), times=times)
        sampler = Sampler(
            recorded, e_ops=None, ntraj=count, seeds=seeds, target_tol=None, timeout=None
        )
        runs = smesolve.simulated_currents(sampler, quadratures)
        records = RecordSet(replace(detector, measurement=runs.measurement), times)
    if runs.num_trajectories < count:  # an ensemble returns what it has on Ctrl-C
        raise KeyboardInterrupt

    finder = StepFinder(family, family.first, centre)
    checks = Likelihoods(np.zeros(0), [runs.truncation])
    scores = []
    for index, unit in enumerate(np.eye(len(family.first))):
        step = _STEP_PART * finder.step(index, records.response)
        problems = [family.problem(family.first + s * unit) for s in (step, -step)]
        above, below = map(_white_noise, problems)
        if not np.allclose(above, below, rtol=1e-12, atol=0):
            raise ValueError(
                f"The level of the white noise depends on {family.names[index]!r} in `parameters`. "
                "The finer a record, the better it tells that, so the information has no bound."
            )
        sides = list(map(records.likelihoods, problems))
        if not all(np.isfinite(side.values).all() for side in sides):
            raise ValueError(
                f"Some clicks become impossible if {family.names[index]!r} in `parameters` changes "
                "at all, so their information has no bound. Give the counter its `dark_rate`."
            )
        scores.append((sides[0].values - sides[1].values) / (2 * step))
        for side in sides:
            checks.include_checks(side)
    products = np.einsum("an,bn->abn", scores, scores)
    standard_error = products.std(axis=2, ddof=1) / math.sqrt(count)
    truncation = checks.reported().truncation
    assert truncation is not None
    return Estimate.of(products.mean(axis=2), truncation, standard_error)


def _white_noise(problem: Problem) -> list[float]:
    return list(map(problem.system.noise_in, range(problem.system.channels)))


def _warn_of_few_clicks(clicks: Sequence[Sequence[float]]) -> None:
    clicked = sum(len(record) > 0 for record in clicks)
    # Where a fifth of the records have one, clicks are not rare, however few records there are.
    if clicked < min(_ENOUGH_CLICKED, len(clicks) / 5):
        warn(
            f"Only {clicked} of the {len(clicks)} records have a click, so neither the information "
            "nor its standard error is reliable. Raise `ntraj`.",
            UserWarning,
        )


def _for_solver(problem: Problem, known: dict) -> Problem:
    """With the defaults of a trajectory solver for the options that the user could not give."""
    return replace(problem, options={**known, **problem.options, "store_measurement": True})


def _record_times(problem: Problem) -> np.ndarray:
    """The user's times, with as many between them as the current needs."""
    resolution = Resolution(
        targets=(problem.tol,),
        form=forms_to_try(problem.pulses, {}, stays_positive=True)[0],
        varying=False,
        system_size=problem.system.size,
        max_memory=problem.options["max_memory"],
    )
    model = Model(problem.system, problem.pulses, resolution, problem.window)
    edges = np.concatenate(Grid(model, problem.times, _INTERVAL_ANGLE).refined(1).edges)
    inner = np.unique(edges[(problem.start < edges) & (edges < problem.end - model.margin)])
    inner = inner[np.diff(inner, prepend=problem.start) > model.margin]
    return np.array([problem.start, *inner, problem.end])

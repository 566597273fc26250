"""Fits the parameters of an experiment to its records, by maximum likelihood."""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, defaults
from .._numerics.progress import Progress
from .._saved import Saved
from .._types import Keywords
from ..errors import FitWarning, LostLightWarning, warn
from ..solvers.truncation import Truncation
from ..trajectories import likelihood
from ..trajectories.likelihood import Likelihoods
from ..trajectories.records import DetectorArguments
from .family import Family, SetupFunction
from .newton import Maximum, maximise
from .records import RecordSet
from .steps import StepFinder
from .uncertainty import covariance_of

# With more than twice this many records, these few first bring the search near the maximum.
_FIRST_RECORDS = 128


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Saved, saved_as="Fit"):
    """What :func:`fit_records` returns. It prints as a table.

    Attributes
    ----------
    values, errors
        For each parameter, its best value and its standard deviation. That is infinite if the
        records do not determine it.
    covariance
        Their matrix, in the order of ``guess``.
    log_likelihood, truncation
        The sum over all records at the best values, and the error of the worst record.
    converged
        Whether the search has reached a maximum.
    """

    values: dict[str, float]
    errors: dict[str, float]
    covariance: np.ndarray
    log_likelihood: float
    converged: bool
    truncation: Truncation

    def __repr__(self) -> str:
        width = max(map(len, ["parameter", *self.values]))
        lines = [f"{'parameter':<{width}}  {'value':>14}  {'error':>14}"]
        for name, value in self.values.items():
            error = self.errors[name]
            if math.isinf(error):
                lines.append(f"{name:<{width}}  {value:>14.6g}  {'undetermined':>14}")
                continue
            # The value is shown down to the second digit of its error.
            first_digits = [math.floor(math.log10(x or error)) for x in (abs(value), error)]
            digits = max(first_digits[0] - first_digits[1] + 2, 1)
            lines.append(f"{name:<{width}}  {value:>#14.{digits}g}  {error:>#14.2g}")
        verdict = "converged" if self.converged else "NOT converged"
        return "\n".join([*lines, f"log-likelihood {self.log_likelihood:.2f}, {verdict}"])


def fit_records(
    setup: SetupFunction,
    guess: Mapping[str, float],
    tlist: ArrayLike,
    *,
    measurement: ArrayLike | None = None,
    clicks: Sequence[ArrayLike] | None = None,
    which: Sequence[Sequence[int]] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    phase: float | Sequence[float] = 0,
    heterodyne: bool = False,
    efficiency: float | Sequence[float] = 1,
    dark_rate: float | Sequence[float] = 0,
    dead_time: float | Sequence[float] = 0,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TRAJECTORY_TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Fit:
    """The parameters that make some records most likely, with their errors.

    The search finds the maximum of :func:`log_likelihood` that is nearest to the ``guess``. The
    errors come from the curvature there. A ``FitWarning`` says if the search has not converged, if
    it has ended on a bound, or if the records do not determine a parameter.

    Parameters
    ----------
    setup
        As in :func:`fisher_information`.
    guess
        The value of each parameter to start from, in any units.
    bounds
        For some of the parameters, the pair (lowest, highest). None leaves a side open.
    tlist, measurement, clicks, which, phase, heterodyne, efficiency, dark_rate, dead_time
        The records and their detector, as in :func:`log_likelihood`.
    form, n_max, tol, args, options
        As in :func:`log_likelihood`.

    Returns
    -------
    Fit
        With ``values``, ``errors``, ``covariance``, ``log_likelihood`` and ``converged``.

    Examples
    --------
    Four decays took the time 2 on average.

    >>> def setup(rate):
    ...     a = qutip.destroy(2)
    ...     return {"H": 0 * a, "rho0": qutip.basis(2, 1), "L": rate**0.5 * a, "pulse": None}
    >>> sqwp.fit_records(setup, {"rate": 1}, [0, 10], clicks=[[0.5], [1], [2.5], [4]])
    parameter           value           error
    rate                 0.50            0.25
    log-likelihood -6.77, converged
    """
    times = _checks.times("tlist", tlist, least=2, strict=measurement is not None)
    records = RecordSet(DetectorArguments.among(locals()))
    shared = {"form": form, "n_max": n_max, "tol": tol, "args": args, "options": options}
    family = Family.read(setup, "guess", guess, times, shared, likelihood.OPTIONS, True)
    limits = _checked_bounds(bounds, family)
    maximum, best = _search(family, records, limits)
    # Only now may the checks of a problem warn, once and for the values that are returned.
    family.problem(maximum.values)
    truncation = best.reported().truncation
    assert truncation is not None

    is_at_limit = (maximum.values[:, None] == limits).any(axis=1)
    covariance = covariance_of(maximum, is_at_limit)
    errors = np.sqrt(covariance.diagonal())
    _warn_of_doubts(np.array(family.names), maximum.is_converged, np.isinf(errors), is_at_limit)
    return Fit(
        values=dict(zip(family.names, maximum.values.tolist(), strict=True)),
        errors=dict(zip(family.names, errors.tolist(), strict=True)),
        covariance=covariance,
        log_likelihood=float(best.values.sum()),
        converged=maximum.is_converged,
        truncation=truncation,
    )


class _Evaluations:
    """The likelihoods of some ``records`` at any values. It remembers them all."""

    def __init__(self, family: Family, records: RecordSet, progress: Progress) -> None:
        self._family = family
        self._records = records
        self._progress = progress
        self.found: dict[bytes, Likelihoods | None] = {}

    def __call__(self, values: np.ndarray) -> np.ndarray | None:
        key = values.tobytes()
        if key not in self.found:
            problem = self._family.if_allowed(values)
            self.found[key] = None if problem is None else self._records.likelihoods(problem)
            self._progress.rename(f"the fit, after {len(self.found)} likelihoods")
            self._progress.update(0)
        found = self.found[key]
        return found.values if found and np.isfinite(found.values).all() else None


def _search(family: Family, records: RecordSet, limits: np.ndarray) -> tuple[Maximum, Likelihoods]:
    """The maximum, and the likelihoods there."""
    values = family.first
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LostLightWarning)
        centre = family.first_problem()
        total = records.count(centre)
        counts = [_FIRST_RECORDS, total] if total > 2 * _FIRST_RECORDS else [total]
        if np.isnan(records.response(centre)).any():
            raise _impossible_guess()
        finder = StepFinder(family, values, centre, limits)
        first_steps = np.array([finder.step(k, records.response) for k in range(len(values))])
        steps = np.minimum(first_steps, np.diff(limits)[:, 0] / 4)
        with closing(Progress(not centre.is_quiet)) as progress:
            for count in counts:
                evaluations = _Evaluations(family, replace(records, most=count), progress)
                # The best values for the first records may make a later one impossible.
                if evaluations(values) is None:
                    values = family.first
                if evaluations(values) is None:
                    raise _impossible_guess()
                maximum = maximise(evaluations, values, first_steps, limits, steps)
                values = maximum.values
                steps = maximum.quadratic.steps * math.sqrt(count / total)
    best = evaluations.found[values.tobytes()]
    assert best is not None
    return maximum, best


def _impossible_guess() -> ValueError:
    found = "some cannot; start elsewhere, or give the counter its `dark_rate`"
    return ValueError(_checks.must("guess", "let all the `clicks` occur", found))


def _checked_bounds(bounds: object, family: Family) -> np.ndarray:
    """The lowest and the highest value of each parameter."""
    given = _checks.mapping("bounds", bounds)
    if unknown := set(given) - set(family.names):
        found = f"it has {sorted(unknown, key=str)}"
        raise ValueError(_checks.must("bounds", "have only keys of `guess`", found))
    limits = []
    for name, value in zip(family.names, family.first, strict=True):
        low, high = _checks.interval(f"bounds[{name!r}]", given.get(name, (None, None)))
        if low == high:
            found = "its ends are equal; leave a known parameter out of `guess`"
            raise ValueError(_checks.must(f"bounds[{name!r}]", "span an interval", found))
        if not low <= value <= high:
            found = f"it is {value:g}"
            raise ValueError(_checks.must(f"guess[{name!r}]", "lie within `bounds`", found))
        limits.append((low, high))
    return np.array(limits)


def _warn_of_doubts(
    names: np.ndarray, is_converged: bool, is_open: np.ndarray, is_at_limit: np.ndarray
) -> None:
    if not is_converged:
        warn(
            "The fit has not converged, so neither its values nor its errors hold. Start from "
            "another `guess`, or give `bounds`.",
            FitWarning,
        )
    if is_open.any():
        warn(
            f"The records do not determine {', '.join(map(repr, names[is_open].tolist()))}: the "
            "likelihood has no peak along it, or along a combination. The error is given as "
            "infinite. Leave a parameter out of `guess`, choose less correlated ones, or give "
            "`bounds` if a value is at the edge of its range.",
            FitWarning,
        )
    if (is_held := is_at_limit & ~is_open).any():
        listed = ", ".join(map(repr, names[is_held].tolist()))
        warn(f"The fit has ended on the `bounds` of {listed}. Its error is one-sided.", FitWarning)

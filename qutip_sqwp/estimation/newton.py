"""Finds the maximum of a log-likelihood by Newton's method in a trust region.

Its slope and curvature come from central differences over about half a standard deviation. The
logarithm changes by about 0.1 over that, which is far above its own error, and it is still
quadratic there. General optimisers take differences that are far shorter, and many more of them.
"""

import math
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

# The step of the differences, in standard deviations with the other parameters held.
_SIGMAS = 0.5
# Differences whose step is within this factor of that give the final curvature.
_STEP_SLACK = 3.0
# However flat the likelihood, a step is at most this part of its parameter, or so many first steps.
_MOST_FIRST_STEPS = 4
_MOST_OF_VALUE = 0.1
# The first move is at most so many first steps, or this part of the parameter.
_FIRST_REACH = 20
_FIRST_REACH_OF_VALUE = 0.5
# The maximum is found once a move could gain less than this. That is 0.1 standard deviations, and
# the last move then takes up nearly all of those.
_LEAST_GAIN = 5e-3
# A move along a ridge that gains less than this per squared step is not made.
_DAMPING = 1e-7
_MOST_ITERATIONS = 40
# At the end the search looks this many steps further, for a higher point behind a narrow dip.
_LOOK_BEYOND = 8
# The search goes on from a distant point if the log-likelihood there is higher by this much.
_CLEARLY_HIGHER = 0.1
# A move or a step that fails is shortened by this factor, at most so many times.
_SHORTENING = 4
_MOST_RETRIES = 8

# Gives the logarithm for each record, or None where the parameters are not allowed.
LogLikelihoods = Callable[[np.ndarray], np.ndarray | None]


class Quadratic(NamedTuple):
    """The log-likelihood near ``centre``, by variables that count its ``steps``.

    ``scores`` has the slope of each record, in the shape (parameters, records), and ``information``
    is minus the matrix of second derivatives of their sum.
    """

    centre: np.ndarray
    steps: np.ndarray
    scores: np.ndarray
    information: np.ndarray

    def slope(self, values: np.ndarray) -> np.ndarray:
        return self.scores.sum(axis=1) - self.information @ ((values - self.centre) / self.steps)

    def best_move(self, values: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, float]:
        """From ``values``, between the least and the most in ``room``; and what it should gain."""
        slope = self.slope(values)
        curvature = self.information + _DAMPING * np.eye(len(slope))

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            return z @ curvature @ z / 2 - slope @ z, curvature @ z - slope

        # On a saddle the slope may vanish, so the search also starts along the flattest direction.
        flattest = np.linalg.eigh(curvature)[1][:, 0]
        box = Bounds(*(room.T / self.steps))
        exact = {"ftol": 1e-15, "gtol": 1e-12}
        found = [
            minimize(loss, start, jac=True, method="L-BFGS-B", bounds=box, options=exact)
            for start in np.outer([0, 1, -1], flattest).clip(box.lb, box.ub)
        ]
        best = min(found, key=lambda result: round(result.fun, 9))
        return best.x * self.steps, -float(best.fun)


class Maximum(NamedTuple):
    """Where the search ended, the ``quadratic`` there, and whether that is a maximum."""

    values: np.ndarray
    quadratic: Quadratic
    is_converged: bool


def maximise(
    function: LogLikelihoods,
    values: np.ndarray,
    first_steps: np.ndarray,
    limits: np.ndarray,
    steps: np.ndarray,
) -> Maximum:
    """From ``values``, within the ``limits`` of shape (parameters, 2).

    ``first_steps`` give the scale of each parameter, and ``steps`` are the ones to begin with. A
    *step* is that of the differences, a *move* goes from one point to the next, and the *reach* is
    the half width of the trust region.
    """
    here = function(values)
    assert here is not None
    reach = np.maximum(_FIRST_REACH * first_steps, _FIRST_REACH_OF_VALUE * np.abs(values))
    for _ in range(_MOST_ITERATIONS):
        quadratic = _quadratic(function, values, here, steps, limits)
        sigmas = quadratic.steps / np.sqrt(np.abs(quadratic.information.diagonal()) + _DAMPING)
        # A value that cannot be told from zero is no measure of its own step.
        of_zero = np.where(np.abs(values) < sigmas, _MOST_FIRST_STEPS * first_steps, 0)
        longest = np.maximum(_MOST_OF_VALUE * np.abs(values), of_zero)
        wanted = np.min([_SIGMAS * sigmas, longest, np.diff(limits)[:, 0] / 4], axis=0)
        # Steps that had to be shortened, near values that are not allowed, do not grow again.
        steps = np.where(quadratic.steps < steps, np.minimum(wanted, quadratic.steps), wanted)
        steps_are_settled = np.abs(np.log(steps / quadratic.steps)).max() < math.log(_STEP_SLACK)

        for retry in range(_MOST_RETRIES):
            room = (limits - values[:, None]).clip(-reach[:, None], reach[:, None])
            move, gain = quadratic.best_move(values, room)
            trial = _within(values + move, limits, steps)
            there = function(trial)
            gained = -math.inf if there is None else (there - here).sum()
            # Any gain is taken. Near the top so is a loss that is as small as the noise.
            if there is not None and gained > min(gain - _LEAST_GAIN, 0):
                values = trial
                here = there
                reach = np.maximum(reach, 3 * np.abs(move) if gained > gain / 2 else 0)
                break
            if gain < _LEAST_GAIN and not retry:
                break
            reach = reach * np.abs(move / reach).max() / _SHORTENING
        else:
            return Maximum(values, quadratic, False)
        if gain < _LEAST_GAIN and steps_are_settled:
            # If the region had to shrink, only that may have kept the gain small.
            sigma_room = (limits - values[:, None]).clip(-2 * steps[:, None], 2 * steps[:, None])
            if quadratic.best_move(values, sigma_room)[1] < 2 * _LEAST_GAIN:
                higher = _higher_beyond(function, values, here, steps, limits)
                if higher is None:
                    return Maximum(values, quadratic, True)
                values, here = higher
    return Maximum(values, quadratic, False)


def _higher_beyond(
    function: LogLikelihoods,
    values: np.ndarray,
    here: np.ndarray,
    steps: np.ndarray,
    limits: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """A better point a few standard deviations away, with its logarithms, if there is one.

    Behind a perfect detector a single record can be all but impossible for some narrow range of
    values. That dip makes a small, sharp maximum on the slope beside it.
    """
    for offset in _LOOK_BEYOND * np.vstack([np.diag(steps), -np.diag(steps)]):
        trial = _within(values + offset, limits, steps)
        there = function(trial)
        if there is not None and (there - here).sum() > _CLEARLY_HIGHER:
            return trial, there
    return None


def _within(values: np.ndarray, limits: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A move to a limit ends exactly on it, whatever the rounding."""
    low, high = limits.T
    slack = 1e-9 * steps
    return np.where(values < low + slack, low, np.where(values > high - slack, high, values))


def _quadratic(
    function: LogLikelihoods,
    values: np.ndarray,
    here: np.ndarray,
    steps: np.ndarray,
    limits: np.ndarray,
) -> Quadratic:
    """Around ``values``, or as near as the ``limits`` allow."""
    for _ in range(_MOST_RETRIES):
        centre = values.clip(limits[:, 0] + steps, limits[:, 1] - steps)
        central = here if (centre == values).all() else None
        try:
            return _differences(function, centre, central, steps, limits)
        except _NotAllowedError as refused:
            steps = np.where(refused.offset != 0, steps / _SHORTENING, steps)
    raise ValueError(
        f"The fit has reached the values {values.tolist()}, next to which `setup` fails or the "
        "records cannot occur. Give `bounds` that keep it away from there, or a `dark_rate`."
    )


class _NotAllowedError(Exception):
    """The likelihood has no value at this ``offset`` from the centre."""

    def __init__(self, offset: np.ndarray) -> None:
        self.offset = offset


def _differences(
    function: LogLikelihoods,
    centre: np.ndarray,
    central: np.ndarray | None,
    steps: np.ndarray,
    limits: np.ndarray,
) -> Quadratic:
    def at(offset: np.ndarray) -> np.ndarray:
        found = function((centre + offset * steps).clip(*limits.T))
        if found is None:
            raise _NotAllowedError(offset if offset.any() else offset + 1)
        return found

    units = np.eye(len(centre))
    middle = at(0 * centre) if central is None else central
    above, below = (np.array([at(sign * unit) for unit in units]) for sign in (1, -1))
    information = np.diag((2 * middle - above - below).sum(axis=1))
    for a, b in combinations(range(len(centre)), 2):
        along_both = (2 * middle - at(units[a] + units[b]) - at(-units[a] - units[b])).sum()
        information[a, b] = (along_both - information[a, a] - information[b, b]) / 2
        information[b, a] = information[a, b]
    return Quadratic(centre, steps, (above - below) / 2, information)

"""The covariance of a fit from the curvature of its likelihood, and what the records leave open."""

import numpy as np

from .newton import Maximum

# Over a step of the differences, a curvature below this is the error of the likelihoods.
_FLAT = 1e-5
# The curvature along a ridge is known to about this part of that across it.
_RIDGE = 1e-3
# The scores of single records show a ridge far more sharply.
_RIDGE_IN_SCORES = 1e-5
# A parameter is open if it makes up more than this part of a direction that is.
_SHARE = 1e-3


def covariance_of(maximum: Maximum, is_at_limit: np.ndarray) -> np.ndarray:
    """The inverse of the information. An undetermined parameter has an infinite variance.

    At a limit the likelihood still has a slope. It falls by ½ within 1/(2 × slope), and that
    distance stands in for the standard deviation.
    """
    quadratic = maximum.quadratic
    slopes = np.where(is_at_limit, quadratic.slope(maximum.values), 0)
    information = quadratic.information.copy()
    held = np.flatnonzero(is_at_limit)
    information[held, held] = information[held, held].clip(0) + 4 * slopes[held] ** 2

    known = np.flatnonzero(information.diagonal() > _FLAT)
    roots = np.sqrt(information.diagonal()[known])
    normalised = information[np.ix_(known, known)] / np.outer(roots, roots)
    scores = quadratic.scores[known] / roots[:, None]
    ridges = _ridges_in_scores(scores)
    across = np.eye(len(known)) - ridges @ ridges.T
    curvatures, directions = np.linalg.eigh(across @ normalised @ across)
    is_curved = curvatures > _RIDGE
    inverse = (directions[:, is_curved] / curvatures[is_curved]) @ directions[:, is_curved].T

    covariance = np.zeros_like(information)
    covariance[np.ix_(known, known)] = inverse / np.outer(roots, roots)
    covariance *= np.outer(quadratic.steps, quadratic.steps)
    is_open = np.ones(len(information), bool)
    is_open[known] = (directions[:, ~is_curved] ** 2).sum(axis=1) > _SHARE
    covariance[is_open] = covariance[:, is_open] = 0
    covariance[is_open, is_open] = np.inf
    return covariance


def _ridges_in_scores(scores: np.ndarray) -> np.ndarray:
    """Orthonormal columns: the combinations of parameters that change no single record."""
    count, records = scores.shape
    sizes = (scores**2).sum(axis=1)
    # The scores sum to zero at the maximum, so a few records always leave a direction out.
    # Where a symmetry makes all the scores of a parameter vanish, only its curvature tells.
    if records < count + 2 or (sizes < _RIDGE).any():
        return np.zeros((count, 0))
    strengths, directions = np.linalg.eigh(scores @ scores.T)
    return directions[:, strengths < _RIDGE_IN_SCORES * sizes.min(initial=1)]

"""The steady state of a linear system, and the spectra of what then leaves it."""

import cmath
import math

import numpy as np
import scipy.linalg

from .. import _checks
from ..errors import NoSteadyStateError
from .langevin import Equations, Langevin

# A decay below this part of the largest rate cannot be told from none.
_LEAST_DECAY = 1e-14


def steady_equations(langevin: Langevin, t: float, is_probe: bool) -> tuple[Equations, np.ndarray]:
    """The equations, and the places of the variables that settle, which are all but the modes.

    Nothing here has an error but that of rounding. So a run that ``is_probe`` changes each rate by
    its rounding, and its result then shows how much that matters.
    """
    equations = langevin.without_modes(t)
    places = np.setdiff1d(np.arange(langevin.size), langevin.of_modes)
    A = equations.drift[np.ix_(places, places)]
    largest = np.abs(A).max()
    growth = np.linalg.eigvals(A).real.max()
    if growth >= -_LEAST_DECAY * largest:
        is_growing = growth > _LEAST_DECAY * largest
        found = f"it is unstable, and grows at the rate {growth:.3g}" if is_growing else None
        undamped = "one is undamped, or decays over 1e14 times more slowly than the fastest rate"
        requirement = "let every oscillator decay, with `L` and `c_ops`, for a steady state"
        raise NoSteadyStateError(_checks.must("H", requirement, found or undamped))
    if is_probe:
        signs = np.random.default_rng(0).choice([-1, 1], A.shape)
        equations.drift[np.ix_(places, places)] += math.ulp(largest) * signs
    return equations, places


def settled_moments(langevin: Langevin, t: float, is_probe: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the excess, from A m + f = 0 and Lyapunov's equation A E + E Aᵀ + D = 0."""
    equations, places = steady_equations(langevin, t, is_probe)
    settling = np.ix_(places, places)
    # LAPACK's thresholds are absolute, so the unit of time is taken out.
    unit = np.abs(equations.drift[settling]).max()
    A = equations.drift[settling] / unit
    mean = np.zeros(langevin.size)
    mean[places] = np.linalg.solve(A, -equations.drift[places, -1] / unit)
    excess = np.zeros((langevin.size,) * 2)
    D = langevin.diffusion(equations)[settling] / unit
    excess[settling] = scipy.linalg.solve_continuous_lyapunov(A, -D)
    return mean, (excess + excess.T) / 2


def spectrum(
    langevin: Langevin, frequencies: np.ndarray, phase: float | None, channel: int, is_probe: bool
) -> np.ndarray:
    """The noise of the quadrature at a ``phase``, or else the power.

    The output is a linear response to the white noise in the two quadratures of each port. Either
    spectrum is a sum of squares of those responses, so no squeezing costs it any digits.
    """
    equations, _ = steady_equations(langevin, 0.0, is_probe)
    ports = equations.vacuum.shape[1]
    thermal = np.sqrt(2 * langevin.photons)
    passing = np.zeros(ports + len(thermal), complex)
    passing[: len(thermal)] = langevin.system.S[channel]
    passing[ports:] = langevin.system.S[channel] * thermal
    kicks = np.hstack([equations.vacuum, equations.inputs * thermal])
    # For b = (x + ip)/2, these take the x of all ports and then their p.
    direct = np.kron([0.5, 0.5j], passing)
    noises = np.kron([0.5, 0.5j], kicks).real
    watched = equations.outputs[channel, :-1]
    if phase is not None:
        direct, watched = (2 * (cmath.exp(-1j * phase) * row).real for row in (direct, watched))

    # With A = Z T Z† for a triangular T, each frequency takes one substitution.
    T, Z = scipy.linalg.schur(equations.drift[:, :-1], "complex")
    left = watched @ Z
    rows = np.zeros((len(frequencies), len(T)), complex)
    for k in range(len(T)):
        rows[:, k] = (left[k] + rows[:, :k] @ T[:k, k]) / (-1j * frequencies - T[k, k])
    to_x, to_p = np.hsplit(direct + rows @ (Z.conj().T @ noises), 2)
    squares = np.abs(to_x) ** 2 + np.abs(to_p) ** 2
    if phase is None:
        # Of the vacuum only the part that is converted from b† gives photons.
        squares[:, :ports] = np.abs(to_x + 1j * to_p)[:, :ports] ** 2
    return squares.sum(axis=1)

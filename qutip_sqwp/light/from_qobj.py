"""Field states from a user's ``Qobj``."""

import cmath
import math
from dataclasses import replace

import numpy as np
import qutip

from .. import _checks, defaults
from . import oscillator
from .joint import JointState, resized
from .state import FieldState, moments


def state_from_qobj(state: qutip.Qobj, modes: int) -> FieldState | JointState:
    matrix = _checks.density_matrix("state", state)
    dims = tuple(state.dims[0])
    if len(dims) != modes:
        requirement = f"have one mode for each of the {modes} packet(s)"
        raise ValueError(_checks.must("state", requirement, f"its dims are {state.dims}"))
    if modes > 1:
        occupied = np.argwhere(matrix.diagonal().real.reshape(dims) > defaults.LEAST_AMPLITUDE**2)
        used = tuple(int(top) + 1 for top in occupied.max(axis=0))
        return JointState(resized(matrix, dims, used), used)
    return _in_best_frame(state.unit().full() if state.isket else factor(matrix))


def factor(matrix: np.ndarray, negligible: float = 1e-14) -> np.ndarray:
    """As few columns as possible with ``columns @ columns† = matrix``."""
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        # Nothing is rounding error here, and a rare record can rest on the smallest population.
        populations = matrix.diagonal().real
        order = np.argsort(populations)[np.count_nonzero(populations <= 0) :]
        return np.eye(len(matrix), dtype=complex)[:, order] * np.sqrt(populations[order])
    weights, vectors = np.linalg.eigh(matrix)
    kept = weights > negligible * weights[-1]
    return vectors[:, kept] * np.sqrt(weights[kept])


def trimmed(kets: np.ndarray) -> np.ndarray:
    """The kets without their empty top levels, read-only."""
    occupied = np.flatnonzero(np.abs(kets).max(axis=1) > defaults.LEAST_AMPLITUDE)
    kets = kets[: occupied[-1] + 1].astype(complex)
    kets.flags.writeable = False
    return kets


def _in_best_frame(kets: np.ndarray) -> FieldState:
    """Take out the state's own displacement and squeezing if that saves levels."""
    written = FieldState(kets=trimmed(kets))
    alpha, number, pair = moments(kets)
    number, pair = number - abs(alpha) ** 2, pair - alpha**2
    r, phi = math.atanh(abs(pair) / (number + 0.5)) / 2, cmath.phase(-pair) / 2
    candidates = [written]
    for squeezing in {0.0, r}:
        if abs(alpha) + squeezing < 0.1:
            continue
        unitary = oscillator.gaussian_unitary(len(kets), 2 * len(kets), alpha, squeezing, phi)
        core = unitary.conj().T @ kets
        if np.linalg.norm(unitary @ core - kets) < 1e-10:
            framed = FieldState(squeezing, phi, alpha, kets=trimmed(core))
            candidates.append(replace(framed, written=written))
    return min(candidates, key=_levels_needed)


def _levels_needed(state: FieldState) -> float:
    tails = np.cumsum(state.core_populations()[::-1])
    ratio = state.thermal_ratio(0.5)
    spread = math.log(defaults.FRAME_ACCURACY) / math.log(ratio) if ratio else 0
    return np.count_nonzero(tails > defaults.FRAME_ACCURACY**2) + spread

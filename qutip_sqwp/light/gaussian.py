"""Gaussian states as their *excess*: the covariance of (x₁ … x_K, p₁ … p_K) less that of vacuum.

Here x = B + B† and p = −i(B − B†). The excess keeps the digits of faint light.
"""

import cmath
import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np


class GaussianState(NamedTuple):
    """K packets with this ``excess``, of which each then meets a loss and a displacement."""

    excess: np.ndarray
    efficiencies: np.ndarray
    alphas: np.ndarray


@cache
def symplectic_form(modes: int) -> np.ndarray:
    """Ω in [rⱼ, rₖ] = 2iΩⱼₖ, for r = (x₁ … x_K, p₁ … p_K). All callers share the one array."""
    return np.kron([[0, 1], [-1, 0]], np.eye(modes))


def excess_of(N: np.ndarray, M: np.ndarray) -> np.ndarray:
    """From N[j, k] = ⟨Bⱼ†Bₖ⟩ and M[j, k] = ⟨BⱼBₖ⟩."""
    return 2 * np.block([[(N + M).real, (M + N).imag], [(M - N).imag, (N - M).real]])


def moments_of(
    lowering: Sequence[Any], kets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """⟨Bₖ⟩ of ``kets @ kets†`` for some real matrices Bₖ, and its N and M without that mean."""
    lowered = np.array([(B @ kets).ravel() for B in lowering])
    raised = np.array([(B.T @ kets).ravel() for B in lowering])
    mean = lowered @ kets.ravel().conj()
    N = lowered.conj() @ lowered.T - np.outer(mean.conj(), mean)
    M = raised.conj() @ lowered.T - np.outer(mean, mean)
    return mean, N, M


def without_phase(N: np.ndarray) -> GaussianState:
    """The one with these ⟨Bⱼ†Bₖ⟩ and no other moments, as light with a fixed photon number has."""
    return GaussianState(excess_of(N, 0 * N), np.ones(len(N)), np.zeros(len(N), complex))


def squeezed_excess(modes: int, r: float, phi: float, nbar: float) -> np.ndarray:
    """The excess of a squeezed thermal state of one mode, or of a squeezed pair."""
    number = nbar * math.cosh(2 * r) + math.sinh(r) ** 2
    pair = -cmath.rect((nbar + 0.5) * math.sinh(2 * r), 2 * phi)
    return excess_of(number * np.eye(modes), pair * np.eye(modes)[::-1])

"""Checks and purifies a Gaussian state, which is given by its excess; see ``light/gaussian.py``."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, defaults
from ..light.gaussian import excess_of, symplectic_form


def moments(excess: np.ndarray, efficiencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """N and M after a loss."""
    forms = np.kron([1, 1j], np.diag(np.sqrt(efficiencies))) / 2
    return forms.conj() @ excess @ forms.T, forms @ excess @ forms.T


def checked(N: ArrayLike, M: ArrayLike, count: int) -> np.ndarray:
    """The excess for the user's moments."""
    N, M = (np.atleast_2d(_checks.array(*named, complex)) for named in (("N", N), ("M", M)))
    for name, matrix, mirror, word in (("N", N, N.conj(), "Hermitian"), ("M", M, M, "symmetric")):
        if matrix.shape != (count, count):
            requirement = f"have a row and a column for each of the {count} `packets`"
            raise ValueError(_checks.must(name, requirement, f"its shape is {matrix.shape}"))
        if np.abs(matrix - mirror.T).max() > defaults.INPUT_SLACK * np.abs(matrix).max():
            raise ValueError(_checks.must(name, f"be {word}", "it is not"))
    excess = excess_of((N + N.conj().T) / 2, (M + M.T) / 2)
    size = np.abs(excess).max()
    lowest = _lowest(excess)
    # For faint light the bound is of second order.
    if lowest < -defaults.INPUT_SLACK * size * min(size, 1) - 1e-14 * (1 + size):
        raise ValueError(
            "`N` and `M` must be the moments of a state, for one packet with N ≥ 0 and "
            f"|M|² ≤ N(N + 1), but they break the uncertainty relation by {-lowest:.3g}."
        )
    return excess


def common_efficiency(excess: np.ndarray) -> float:
    """The transmission of a loss that made this state from a pure one, or 1 if there is none.

    With the symplectic form Ω, the excess E/η is pure if η (EΩ + ΩE) + EΩE = 0. That is solved for
    η by least squares.
    """
    form = symplectic_form(len(excess) // 2)
    linear = excess @ form + form @ excess
    quadratic = excess @ form @ excess
    if not linear.any():
        return 1.0
    efficiency = -float(np.vdot(linear, quadratic) / np.vdot(linear, linear))
    misfit = np.abs(efficiency * linear + quadratic).max()
    return (
        efficiency if 0 < efficiency < 1 - 1e-9 and misfit < 1e-9 * np.abs(quadratic).max() else 1.0
    )


def purified(excess: np.ndarray, negligible: float) -> tuple[np.ndarray, np.ndarray]:
    """A pure state with a twin for each thermal normal mode, and the packet weights of those modes.

    This is Williamson's decomposition: the symplectic eigenvalues ν are the variances of the normal
    modes, and each mode with ν > 1 is two-mode squeezed with an ancilla, its twin.

    A twin in the conjugate of its mode's packet is entangled with it at like times. A mode counts
    as empty if it has less than the ``negligible`` part of a photon, or of all the faint light.
    """
    count = len(excess) // 2
    size = np.linalg.norm(excess, 2)
    variances, axes = np.linalg.eigh(excess)
    root = (axes * np.sqrt(np.maximum(1 + variances, 1e-300))) @ axes.T
    nu, vectors = np.linalg.eigh(1j * root @ symplectic_form(count) @ root)
    nu = nu[count:]
    vectors = vectors[:, count:]
    # The covariance is frame · diag(ν, ν) · frameᵀ, with a symplectic frame.
    frame = root @ np.hstack([vectors.imag, vectors.real]) * np.tile(np.sqrt(2 / nu), 2)
    noise = 1e-14 * (1 + size) ** 2
    is_mixed = nu - 1 > max(negligible * min(excess.trace(), 1), noise)
    if np.abs(nu[~is_mixed] - 1).max(initial=0) > noise:
        excess = excess + (frame * np.tile(np.where(is_mixed, 0, 1 - nu), 2)) @ frame.T
    mixed = np.tile(is_mixed, 2)
    twins = int(is_mixed.sum())
    shared = frame[:, mixed] * np.kron([1, -1], np.sqrt(nu[is_mixed] ** 2 - 1))
    whole = np.block([[excess, shared], [shared.T, np.diag(np.tile(nu[is_mixed] - 1, 2))]])
    own = np.arange(2 * count).reshape(2, -1)
    other = 2 * count + np.arange(2 * twins).reshape(2, -1)
    order = np.hstack([own, other]).ravel()
    passive = (
        np.kron([1, 1j], np.eye(count)) @ frame[:, mixed] @ np.kron([[1], [-1j]], np.eye(twins))
    )
    left, _, right = np.linalg.svd(passive, False) if twins else (passive, None, np.eye(0))
    return whole[np.ix_(order, order)], left @ right


def _lowest(excess: np.ndarray) -> float:
    count = len(excess) // 2
    return float(np.linalg.eigvalsh(excess + np.eye(2 * count) + 1j * symplectic_form(count))[0])

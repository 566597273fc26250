"""States of the light in a packet. ``Pulse`` also takes any ket or density ``Qobj``."""

import cmath
import math

import numpy as np
from scipy.special import gammaln

from . import _checks
from .light.from_qobj import trimmed
from .light.joint import TwoModeSqueezed
from .light.state import DB_PER_R, FieldState

__all__ = [
    "FieldState",
    "TwoModeSqueezed",
    "cat",
    "coherent",
    "fock",
    "squeezed",
    "thermal",
    "two_mode_squeezed",
    "vacuum",
]

# At 130 dB the squeezed variance is lost in the rounding of the vacuum's.
_STRONGEST_R = 15.0
# A state's own amplitudes must fit in memory, so that a solver can say what it would need.
_MOST_PHOTONS = 1e7


def squeezed(
    r: float | None = None,
    phi: float = 0,
    *,
    db: float | None = None,
    alpha: complex = 0,
    n: int = 0,
    efficiency: float = 1,
) -> FieldState:
    """A squeezed state, D(α) S(r exp(2iφ)) |n⟩, with S as in ``qutip.squeeze``.

    Squeezed vacuum has ⟨B†B⟩ = sinh²r and ⟨BB⟩ = −exp(2iφ) sinh r cosh r.

    Parameters
    ----------
    r, db : float
        The squeezing parameter, or the same in decibels, 10 log₁₀ exp(2r). Give exactly one. A
        negative value squeezes the other quadrature.
    phi : float
        The phase φ of the squeezed quadrature, exp(−iφ) B + exp(iφ) B†.
    alpha : complex
        The displacement α.
    n : int
        The number state that is squeezed.
    efficiency : float
        The transmission, from 0 to 1, of a loss after the squeezing and before the displacement.

    Returns
    -------
    FieldState
        The state, for a ``Pulse``.

    Examples
    --------
    >>> round(sqwp.states.squeezed(db=12).photons, 3)
    3.478
    >>> round(sqwp.states.squeezed(db=12, efficiency=0.5).photons, 3)
    1.739
    """
    r, phi = _squeezing(r, phi, db)
    photons = _checks.integer("n", n, 0, _MOST_PHOTONS)
    return FieldState(
        r,
        phi,
        _checks.complex_number("alpha", alpha),
        _checks.real("efficiency", efficiency, 0, 1),
        kets=trimmed(np.eye(photons + 1, 1, -photons)) if photons else None,
    )


def vacuum() -> FieldState:
    """No light, |0⟩.

    Returns
    -------
    FieldState
        The state, for a ``Pulse``.

    Examples
    --------
    >>> print(f"{sqwp.states.vacuum().photons:g}")
    0
    """
    return FieldState()


def fock(n: int) -> FieldState:
    """A number state, |n⟩ = B†ⁿ|0⟩/√n!.

    Parameters
    ----------
    n : int
        The number of photons.

    Returns
    -------
    FieldState
        The state, for a ``Pulse``.

    Examples
    --------
    >>> sqwp.states.fock(2).to_qobj(4).diag().real.round(6)
    array([0., 0., 1., 0.])
    """
    return squeezed(0, n=n)


def coherent(alpha: complex) -> FieldState:
    """A coherent state, |α⟩ = exp(αB† − α*B)|0⟩. It acts as the classical field α ξ(t).

    Parameters
    ----------
    alpha : complex
        The amplitude α. The mean photon number is |α|².

    Returns
    -------
    FieldState
        The state, for a ``Pulse``.

    Examples
    --------
    >>> print(f"{sqwp.states.coherent(2j).photons:g}")
    4
    """
    return squeezed(0, alpha=alpha)


def thermal(nbar: float) -> FieldState:
    """A thermal state of the packet, ρ = Σ n̄ⁿ/(1 + n̄)ⁿ⁺¹ |n⟩⟨n|.

    Parameters
    ----------
    nbar : float
        The mean photon number n̄.

    Returns
    -------
    FieldState
        The state, for a ``Pulse``.

    Examples
    --------
    >>> sqwp.states.thermal(1).to_qobj(3).diag().real
    array([0.5  , 0.25 , 0.125])
    """
    return FieldState(nbar=_checks.real("nbar", nbar, 0, _MOST_PHOTONS))


def cat(alpha: complex, parity: int = 1) -> FieldState:
    """A cat state, |α⟩ + parity |−α⟩, normalised.

    Parameters
    ----------
    alpha : complex
        The amplitude α.
    parity : {1, -1}
        1 for even photon numbers, −1 for odd ones.

    Returns
    -------
    FieldState
        The state, for a ``Pulse``.

    Examples
    --------
    >>> sqwp.states.cat(1, parity=-1).to_qobj(4).diag().real.round(3)
    array([0.   , 0.851, 0.   , 0.142])
    """
    size, angle = cmath.polar(_checks.complex_number("alpha", alpha))
    _checks.real("alpha", size, 0, math.sqrt(_MOST_PHOTONS))
    lowest = int(_checks.choice("parity", parity, (1, -1)) == -1)
    if size == 0:
        return fock(lowest)
    levels = np.arange(lowest, math.ceil((size + 7) ** 2), 2)
    logarithms = levels * math.log(size) - gammaln(levels + 1) / 2
    ket = np.zeros((levels[-1] + 1, 1), complex)
    ket[levels, 0] = np.exp(logarithms - logarithms.max() + 1j * angle * levels)
    return FieldState(kets=trimmed(ket / np.linalg.norm(ket)))


def two_mode_squeezed(
    r: float | None = None, phi: float = 0, *, db: float | None = None
) -> TwoModeSqueezed:
    """Two-mode squeezed vacuum, exp(ζ* B₁B₂ − ζ B₁†B₂†)|0, 0⟩ with ζ = r exp(2iφ).

    Each packet has ⟨B†B⟩ = sinh²r, and ⟨B₁B₂⟩ = −exp(2iφ) sinh r cosh r.

    Parameters
    ----------
    r, db : float
        The squeezing parameter, or the same in decibels, 10 log₁₀ exp(2r). Give exactly one. A
        negative value squeezes the other quadrature.
    phi : float
        The phase φ at which the sum of the two quadratures is squeezed, and their difference is
        anti-squeezed.

    Returns
    -------
    TwoModeSqueezed
        The joint state, for a ``Pulse`` with two packets.

    Examples
    --------
    >>> packet, pair = sqwp.packets.square(1), sqwp.states.two_mode_squeezed(r=0.5)
    >>> pulse = sqwp.Pulse([packet, packet], pair, channel=[0, 1])
    >>> print(f"{pair.photons:.4f} {2 * np.sinh(0.5) ** 2:.4f}")
    0.5431 0.5431
    """
    return TwoModeSqueezed(*_squeezing(r, phi, db))


def _squeezing(r: float | None, phi: float, db: float | None) -> tuple[float, float]:
    """r ≥ 0 and φ; a negative r squeezes the other quadrature."""
    if (r is None) == (db is None):
        found = "neither was" if r is None else "both were"
        raise ValueError(f"Exactly one of `r` and `db` must be given, but {found}.")
    if r is None:
        r = _checks.real("db", db, -_STRONGEST_R * DB_PER_R, _STRONGEST_R * DB_PER_R) / DB_PER_R
    r = _checks.real("r", r, -_STRONGEST_R, _STRONGEST_R)
    phi = _checks.real("phi", phi)
    return (r, phi) if r >= 0 else (-r, phi + math.pi / 2)

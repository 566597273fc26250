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
    """D(α) S(r exp(2iφ)) |n⟩, with ``efficiency`` a loss before the displacement.

    Give ``r`` or ``db`` = 10 log₁₀ exp(2r). The quadrature at phase φ is the squeezed one:
    squeezed vacuum has ⟨B†B⟩ = sinh²r and ⟨BB⟩ = −exp(2iφ) sinh r cosh r.

    >>> round(sqwp.states.squeezed(db=12).photons, 3)
    3.478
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
    """No light."""
    return FieldState()


def fock(n: int) -> FieldState:
    """Exactly ``n`` photons."""
    return squeezed(0, n=n)


def coherent(alpha: complex) -> FieldState:
    """A coherent state, which acts as the classical drive α ξ(t)."""
    return squeezed(0, alpha=alpha)


def thermal(nbar: float) -> FieldState:
    """A thermal state of the packet, with ``nbar`` photons on average."""
    return FieldState(nbar=_checks.real("nbar", nbar, 0, _MOST_PHOTONS))


def cat(alpha: complex, parity: int = 1) -> FieldState:
    """|α⟩ + parity |−α⟩, normalised. ``parity`` is 1 or −1."""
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
    """Two-mode squeezed vacuum, for a ``Pulse`` with two packets.

    Each packet has ⟨B†B⟩ = sinh²r, and ⟨B₁B₂⟩ = −exp(2iφ) sinh r cosh r. At phase φ the sum of
    the two quadratures is squeezed and their difference is anti-squeezed.
    """
    return TwoModeSqueezed(*_squeezing(r, phi, db))


def _squeezing(r: float | None, phi: float, db: float | None) -> tuple[float, float]:
    """r ≥ 0 and φ; a negative r squeezes the other quadrature."""
    if (r is None) == (db is None):
        found = "neither was" if r is None else "both were"
        raise ValueError(f"Exactly one of `r` and `db` must be given, but {found}.")
    if r is None:
        r = _checks.real("db", db, -_STRONGEST_R * DB_PER_R, _STRONGEST_R * DB_PER_R) / DB_PER_R
    r, phi = _checks.real("r", r, -_STRONGEST_R, _STRONGEST_R), _checks.real("phi", phi)
    return (r, phi) if r >= 0 else (-r, phi + math.pi / 2)

"""Linear optics, as nodes that fit any space."""

import cmath
import math

from .. import _checks
from .node import Node


def beam_splitter(theta: float) -> Node:
    """Two channels, mixed by S = [[cos θ, −sin θ], [sin θ, cos θ]].

    Parameters
    ----------
    theta : float
        The angle θ; π/4 splits evenly.

    Returns
    -------
    Node

    Examples
    --------
    >>> np.round(sqwp.network.beam_splitter(np.pi / 6).S, 3).tolist()
    [[0.866, -0.5], [0.5, 0.866]]
    """
    angle = _checks.real("theta", theta)
    return _splitter(math.cos(angle), math.sin(angle))


def phase_shift(phi: float) -> Node:
    """One channel, with S = exp(iφ). ``phase_shift(0)`` is a plain line.

    Parameters
    ----------
    phi : float
        The phase φ.

    Returns
    -------
    Node

    Examples
    --------
    >>> sqwp.network.phase_shift(0).S
    [[1.0]]
    """
    return Node(0, 0, cmath.exp(1j * _checks.real("phi", phi)))


def loss(efficiency: float) -> Node:
    """``beam_splitter(arccos √η)``: channel 0 keeps the part η, and channel 1 takes the rest.

    Parameters
    ----------
    efficiency : float
        η, from 0 to 1.

    Returns
    -------
    Node

    Examples
    --------
    >>> sqwp.network.loss(0.64).S
    [[0.8, -0.6], [0.6, 0.8]]
    """
    kept = _checks.real("efficiency", efficiency, 0, 1)
    return _splitter(math.sqrt(kept), math.sqrt(1 - kept))


def _splitter(cos: float, sin: float) -> Node:
    return Node(0, [0, 0], [[cos, -sin], [sin, cos]])

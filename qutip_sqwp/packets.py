"""Wave packets: the temporal modes ξ(t) that carry a pulse. All have ∫|ξ|² dt = 1."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from .light import piecewise, shapes
from .light.packet import Packet

__all__ = [
    "Packet",
    "decaying_exponential",
    "from_function",
    "from_samples",
    "gaussian",
    "hermite_gauss",
    "rising_exponential",
    "sech",
    "square",
]

# Past this order the Gaussian factor underflows inside the packet.
_HIGHEST_ORDER = 400


def square(duration: float, start: float = 0) -> Packet:
    """ξ = 1/√duration from ``start`` to ``start + duration``, both included."""
    shape = shapes.Square(_checks.positive("duration", duration))
    return Packet(shape, _checks.real("start", start))


def gaussian(center: float, sigma: float) -> Packet:
    """ξ ∝ exp(−(t − center)²/4σ²): ``sigma`` is the standard deviation of |ξ|²."""
    return hermite_gauss(0, center, sigma)


def hermite_gauss(order: int, center: float, sigma: float) -> Packet:
    """The Hermite-Gauss mode of this order. Order 0 is ``gaussian(center, sigma)``."""
    order = _checks.integer("order", order, 0, _HIGHEST_ORDER)
    shape = shapes.HermiteGauss(order, _checks.positive("sigma", sigma))
    return Packet(shape, _checks.real("center", center))


def sech(center: float, width: float) -> Packet:
    """ξ ∝ sech((t − center)/width)."""
    return Packet(shapes.Sech(_checks.positive("width", width)), _checks.real("center", center))


def decaying_exponential(rate: float, start: float = 0) -> Packet:
    """ξ = √rate exp(−rate (t − start)/2) from ``start`` on: ``rate`` is that of |ξ|²."""
    shape = shapes.DecayingExponential(_checks.positive("rate", rate))
    return Packet(shape, _checks.real("start", start))


def rising_exponential(rate: float, end: float = 0) -> Packet:
    """ξ = √rate exp(rate (t − end)/2) up to ``end``: ``rate`` is that of |ξ|²."""
    shape = shapes.RisingExponential(_checks.positive("rate", rate))
    return Packet(shape, _checks.real("end", end))


def from_function(
    f: Callable[[float], complex], support: tuple[float, float], breakpoints: Sequence[float] = ()
) -> Packet:
    """The packet ∝ ``f(t)`` on the finite interval ``support``, and zero outside.

    ``f`` is sampled here and not kept. List its jumps and kinks in ``breakpoints``, and put a
    pair around any feature narrower than a thousandth of the support.

    >>> chirp = sqwp.packets.from_function(lambda t: np.exp(-t**2 + 2j * t**2), (-5, 5))
    >>> round(chirp.remaining(0), 9)
    0.5
    """
    if not callable(f):
        raise _checks.wrong_type("f", "a function of time", f)
    ends = _checks.times("support", support, least=2, strict=True)
    if len(ends) != 2:
        raise ValueError(_checks.must("support", "be (start, end)", f"it has {len(ends)} entries"))
    inner = _checks.array("breakpoints", breakpoints).ravel()
    if ((inner < ends[0]) | (inner > ends[1])).any():
        raise ValueError(_checks.must("breakpoints", "lie in `support`", f"they are {inner}"))
    return Packet(piecewise.fit_function(f, np.unique([*ends, *inner])))


def from_samples(times: ArrayLike, values: ArrayLike) -> Packet:
    """The packet through the samples, and zero outside them.

    The real and imaginary parts are interpolated by monotone cubics, so they never overshoot.
    Sample the envelope, and add a fast carrier with :meth:`Packet.detuned`.
    """
    grid = _checks.times("times", times, least=2, strict=True)
    samples = _checks.array("values", values, complex)
    if samples.shape != grid.shape:
        requirement = f"have the shape of `times`, {grid.shape}"
        raise ValueError(_checks.must("values", requirement, f"its shape is {samples.shape}"))
    return Packet(piecewise.fit_samples(grid, samples))

"""The thermal noise of a warm or lossy line."""

from collections.abc import Sequence

from .. import _checks
from ..light.noise import ThermalNoise


def thermal_noise(nbar: float, *, channel: int | Sequence[int] = 0) -> ThermalNoise:
    """White noise of n̄ photons at every frequency, which adds to any other light in its channel.

    It is stationary. A line with the transmission η in a bath of n photons adds n̄ = (1 − η) n. The
    photon flux of white noise is infinite, so the outputs that it reaches have no flux, counts, G1,
    G2 or modes. Put a filter cavity before the detector for those. ``S`` must not act on the system
    where the noise comes in.

    Parameters
    ----------
    nbar
        The mean photon number n̄ of each mode.
    channel
        The index into ``L`` of its channel. With a list, each of them gets noise of its own.

    Returns
    -------
    source
        For ``pulse=``, alone or in a list with other light.

    Examples
    --------
    An atom comes to the temperature of its line, with the population n̄/(1 + 2n̄).

    >>> a = qutip.destroy(2)
    >>> state = sqwp.steadystate(0 * a, L=a, pulse=sqwp.sources.thermal_noise(0.5))
    >>> print(f"{state[1, 1].real:.6f}")
    0.250000
    """
    photons = _checks.real("nbar", nbar, 0)
    channels = tuple(_checks.integer("channel", item) for item in _checks.listed(channel))
    if not 1 <= len(channels) == len(set(channels)):
        requirement = "be one channel, or a list of different ones"
        raise ValueError(_checks.must("channel", requirement, f"it is {channel}"))
    return ThermalNoise(photons, channels)

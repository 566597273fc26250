"""The result of an optimisation."""

from typing import TYPE_CHECKING

import numpy as np

from .. import _checks
from ..control.optimize import Optimum
from ..light.pulse import Pulse
from ._shared import TIME, axes, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A packet is drawn through this many points.
_POINTS = 400


def optimum(optimum: Optimum, *, ax: "Axes | None" = None) -> "tuple[Figure, Axes]":
    """Plot the best controls, and the envelope of each pulse on an axis of its own.

    Parameters
    ----------
    optimum : Optimum
        The result of :func:`qutip_sqwp.optimize`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    figure, ax : Figure, Axes
        The figure and the axes that were drawn on.

    Examples
    --------
    >>> photon = sqwp.Pulse(sqwp.packets.square(2), sqwp.states.fock(1))
    >>> best = sqwp.optimize(qutip.qzero(2), qutip.basis(2, 0), [0, 2], target=qutip.basis(2, 1),
    ...                      basis=4, L=qutip.destroy(2), pulse=photon)
    >>> figure, ax = sqwp.plot.optimum(best)
    """
    require("optimum", optimum, Optimum)
    figure, ax = axes(ax)
    handles: list = [
        ax.stairs(row, optimum.times, baseline=None, label=f"control {k}", linewidth=1.5)
        for k, row in enumerate(optimum.amplitudes)
    ]
    verdict = "" if optimum.converged else ", not converged"
    ax.set(xlabel=TIME, ylabel="control amplitude", title=f"target {optimum.value:.6g}{verdict}")
    pulses = [light for light in _checks.listed(optimum.pulse) if isinstance(light, Pulse)]
    packets = [packet for pulse in pulses for packet in pulse.packets]
    top = ax
    if packets:
        top = ax.twinx() if handles else ax
        times = np.linspace(optimum.times[0], optimum.times[-1], _POINTS)
        for packet in packets:
            envelope = top.fill_between(
                times, np.abs(packet(times)), color="gray", alpha=0.3, label=r"packet $|\xi|$"
            )
        handles.append(envelope)
        top.set(ylabel=r"packet $|\xi(t)|$", ylim=(0, None))
    top.legend(handles=handles)
    return figure, ax

"""The spectrum and the wave function of the outgoing light."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from ._shared import TIME, axes, checked_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FREQUENCY = r"frequency $\omega$"
# A map shows a sign if its values reach below zero, and are real, to this part of their peak.
_VISIBLE = 1e-3


def emission_spectrum(
    wlist: ArrayLike, values: ArrayLike, tlist: ArrayLike | None = None, *, ax: "Axes | None" = None
) -> "tuple[Figure, Axes]":
    """Plot the spectrum of the outgoing light as a curve, or a time-dependent one as a map.

    Parameters
    ----------
    wlist, values : array_like
        The frequencies that were given to :func:`qutip_sqwp.emission_spectrum`, and its result.
    tlist : array_like, optional
        The times, if it was called with a ``linewidth``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    figure, ax : Figure, Axes
        The figure and the axes that were drawn on.

    Examples
    --------
    >>> a, wlist = qutip.destroy(2), np.linspace(-3, 3, 61)
    >>> line = sqwp.emission_spectrum(0 * a, qutip.basis(2, 1), [0, 20], wlist, L=a, pulse=None)
    >>> figure, ax = sqwp.plot.emission_spectrum(wlist, line)
    """
    frequencies = _checks.vector("wlist", wlist)
    spectrum = _checks.array("values", values)
    if tlist is None:
        if spectrum.shape != frequencies.shape:
            requirement = f"have the shape {frequencies.shape}, or come with a `tlist`"
            raise ValueError(_checks.must("values", requirement, f"its shape is {spectrum.shape}"))
        figure, ax = axes(ax)
        (line,) = ax.plot(frequencies, spectrum)
        ax.fill_between(frequencies, spectrum, color=line.get_color(), alpha=0.2, linewidth=0)
        ax.set(xlabel=_FREQUENCY, ylabel="photons per unit of frequency")
        return figure, ax
    times = _checks.times("tlist", tlist)
    grid = checked_grid(spectrum, times, frequencies)
    figure, ax = axes(ax)
    mesh = ax.pcolormesh(frequencies, times, grid, shading="nearest", rasterized=True, vmin=0)
    figure.colorbar(mesh, ax=ax, label=r"$\langle f^\dagger f \rangle / 2\pi$")
    ax.set(xlabel=_FREQUENCY, ylabel=TIME, title="spectrum behind the filter")
    return figure, ax


def wavefunction(
    tlist: ArrayLike, values: ArrayLike, *, ax: "Axes | None" = None
) -> "tuple[Figure, Axes]":
    """Plot the wave function of one photon, or a map of that of two: signed if it is real.

    Parameters
    ----------
    tlist, values : array_like
        The times that were given to :func:`qutip_sqwp.output_wavefunction`, and its result.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    figure, ax : Figure, Axes
        The figure and the axes that were drawn on.

    Examples
    --------
    >>> ground, tlist = qutip.basis(2, 0), np.linspace(0, 8, 41)
    >>> pair = sqwp.Pulse(sqwp.packets.square(2), sqwp.states.fock(2))
    >>> psi = sqwp.output_wavefunction(qutip.qzero(2), ground, tlist, final=ground,
    ...                                L=qutip.destroy(2), pulse=pair)
    >>> figure, ax = sqwp.plot.wavefunction(tlist, psi)
    """
    times = _checks.times("tlist", tlist)
    psi = _checks.array("values", values, complex)
    if psi.shape == times.shape:
        figure, ax = axes(ax)
        ax.plot(times, psi.real, label=r"Re $\psi$")
        ax.plot(times, psi.imag, "--", label=r"Im $\psi$")
        ax.set(xlabel=TIME, ylabel=r"amplitude $\psi(t)$")
        ax.legend()
        return figure, ax
    psi = checked_grid(psi, times, times)
    peak = np.abs(psi).max()
    is_signed = np.abs(psi.imag).max() <= _VISIBLE * peak < -psi.real.min()
    figure, ax = axes(ax)
    mesh = ax.pcolormesh(
        times,
        times,
        (psi.real if is_signed else np.abs(psi)).T,
        shading="nearest",
        rasterized=True,
        cmap="RdBu_r" if is_signed else None,
        vmin=-peak if is_signed else 0,
        vmax=peak,
    )
    name = r"\psi(t_1, t_2)"
    figure.colorbar(mesh, ax=ax, label=f"${name}$" if is_signed else f"$|{name}|$")
    ax.set(xlabel="time $t_1$", ylabel="time $t_2$", aspect="equal", title="two-photon amplitude")
    return figure, ax

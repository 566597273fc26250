"""Pictures. Each function draws on ``ax``, or on a new figure, and returns figure and axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from .analysis.modes import OutputModes
from .diagnostics import Sweep
from .forms.hierarchy import Hierarchy
from .light.packet import Packet
from .markov import Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "comparison",
    "convergence",
    "couplings",
    "modes",
    "packet",
    "spectra",
    "trajectory",
    "two_time",
]

_TIME = "time $t$"


def packet(
    packet: Packet, tlist: ArrayLike | None = None, *, ax: "Axes | None" = None
) -> "tuple[Figure, Axes]":
    """Plot |ξ(t)|, and the real and imaginary parts of ξ unless it is positive.

    Parameters
    ----------
    packet : Packet or Pulse
        The packet, or a pulse with one packet.
    tlist : array_like, optional
        The times; by default they show all but the faintest tails.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    figure, ax : Figure, Axes
        The figure and the axes that were drawn on.

    Examples
    --------
    >>> figure, ax = sqwp.plot.packet(sqwp.packets.gaussian(center=5, sigma=1).detuned(3))
    """
    packet = _require("packet", getattr(packet, "packet", packet), Packet)
    times = _span([packet]) if tlist is None else _checks.times("tlist", tlist)
    values, (figure, ax) = packet(times), _axes(ax)
    ax.fill_between(times, np.abs(values), alpha=0.3, label=r"$|\xi|$")
    if np.abs(values - np.abs(values)).max() > 1e-9 * np.abs(values).max():
        ax.plot(times, values.real, label=r"Re $\xi$")
        ax.plot(times, values.imag, "--", label=r"Im $\xi$")
    ax.set(xlabel=_TIME, ylabel=r"amplitude $\xi(t)$")
    ax.legend()
    return figure, ax


def comparison(
    comparison: Comparison, keys: Sequence[Any] | None = None, *, ax: "Axes | None" = None
) -> "tuple[Figure, Axes]":
    """Plot expectation values under a pulse, under its best broadband bath, and in vacuum.

    Parameters
    ----------
    comparison : Comparison
        The result of :func:`qutip_sqwp.markov.compare`.
    keys : sequence, optional
        The keys or indices of the ``e_ops`` to show; by default all.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    figure, ax : Figure, Axes
        The figure and the axes that were drawn on.

    Examples
    --------
    >>> H, L, ground = qutip.sigmax(), qutip.sigmam(), qutip.basis(2, 1)
    >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.squeezed(db=3))
    >>> tlist, e_ops = np.linspace(0, 2, 21), {"excited": L.dag() * L}
    >>> baths = sqwp.markov.compare(H, ground, tlist, L=L, pulse=pulse, e_ops=e_ops)
    >>> figure, ax = sqwp.plot.comparison(baths)
    """
    data = _require("comparison", comparison, Comparison).pulse.e_data
    chosen = _checks.choices("keys", keys, data)
    figure, ax = _axes(ax)
    labels = ["pulse", f"broadband, $r$ = {comparison.fit.r:.3f}", "vacuum"]
    styles = ("-", "--", ":")
    if len(chosen) == 1:  # colour is free to tell the three kinds of light apart
        for style, label, result in zip(styles, labels, comparison.results.values(), strict=True):
            ax.plot(result.times, np.real(result.e_data[chosen[0]]), style, label=label)
        ax.set(xlabel=_TIME, ylabel=_name(chosen[0]))
        ax.legend(fontsize="small")
        return figure, ax
    for style, result in zip(styles, comparison.results.values(), strict=True):
        for k, key in enumerate(chosen):
            name = _name(key) if style == "-" else None
            ax.plot(result.times, np.real(result.e_data[key]), style, color=f"C{k}", label=name)
    for style, label in zip(styles, labels, strict=True):
        ax.plot([], [], style, color="0.3", label=label)
    ax.set(xlabel=_TIME, ylabel="expectation value")
    ax.legend(ncols=2, fontsize="small")
    return figure, ax


def convergence(sweep: Sweep, *, ax: "Axes | None" = None) -> "tuple[Figure, Axes]":
    """Plot the error against the cutoff for each form. Errors above 10 are drawn at the top edge.

    Parameters
    ----------
    sweep : Sweep
        The result of :func:`qutip_sqwp.diagnostics.convergence`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    figure, ax : Figure, Axes
        The figure and the axes that were drawn on.

    Examples
    --------
    >>> H, L, ground = qutip.sigmax(), qutip.sigmam(), qutip.basis(2, 1)
    >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.squeezed(db=3))
    >>> sweep = sqwp.diagnostics.convergence(H, ground, [0, 1], L=L, pulse=pulse, cutoffs=[2, 4])
    >>> figure, ax = sqwp.plot.convergence(sweep)
    """
    rows, (figure, ax) = _require("sweep", sweep, Sweep).rows, _axes(ax)
    for k, form in enumerate(dict.fromkeys(row.form for row in rows)):
        cutoffs, errors = np.array([(row.n_max, row.error) for row in rows if row.form == form]).T
        ax.semilogy(cutoffs, errors.clip(1e-14, 10), "o-", color=f"C{k}", label=form)
        ax.plot(cutoffs[errors > 10], np.full((errors > 10).sum(), 20), "^", color=f"C{k}")
    ax.axhline(sweep.tol, color="0.5", linestyle=":", label="tol")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=r"cutoff $n_\mathrm{max}$", ylabel="error (trace distance)")
    ax.legend()
    return figure, ax


def spectra(
    wlist: ArrayLike, t: ArrayLike, values: ArrayLike, *, ax: "Axes | None" = None
) -> "tuple[Figure, Axes]":
    """Plot spectra S(ω, t) on one scale, stacked upwards by their time.

    Parameters
    ----------
    wlist, t : array_like
        The frequencies and the times that were given to :func:`qutip_sqwp.spectrum`.
    values : array_like
        Its result, of shape (len(t), len(wlist)).
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    figure, ax : Figure, Axes
        The figure and the axes that were drawn on.

    Examples
    --------
    >>> H, L, ground = qutip.sigmax(), qutip.sigmam(), qutip.basis(2, 1)
    >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.squeezed(db=3))
    >>> wlist, t = np.linspace(-5, 5, 41), [0.2, 0.8]
    >>> S = sqwp.spectrum(H, ground, wlist, None, L.dag(), L, t=t, L=L, pulse=pulse, tol=1e-3)
    >>> figure, ax = sqwp.plot.spectra(wlist, t, S)
    """
    frequencies, times = (
        _checks.vector("wlist", wlist),
        _checks.vector("t", _checks.array("t", t).ravel()),
    )
    rows, (figure, ax) = (
        _grid(np.atleast_2d(_checks.array("values", values)), times, frequencies),
        _axes(ax),
    )
    height = rows.max(initial=0) - rows.min(initial=0)
    offsets = 1.05 * (height or 1) * np.arange(len(rows))
    for row, offset in zip(rows, offsets, strict=True):
        ax.fill_between(frequencies, offset, offset + row, color="C0", alpha=0.2)
        ax.plot(frequencies, offset + row, color="C0", linewidth=1)
    ax.set_yticks(offsets, [f"{time:.3g}" for time in times])
    ax.set(xlabel=r"frequency $\omega$", ylabel=r"$S(\omega, t)$, stacked by time $t$")
    return figure, ax


def two_time(
    tlist: ArrayLike,
    taulist: ArrayLike,
    values: ArrayLike,
    *,
    label: str = "correlation",
    ax: "Axes | None" = None,
) -> "tuple[Figure, Axes]":
    """Plot a map of a two-time function, or of its real part if it is complex.

    Parameters
    ----------
    tlist, taulist : array_like
        The times t and the delays τ.
    values : array_like
        The function, of shape (len(tlist), len(taulist)). NaN stays blank.
    label : str
        The label of the colour bar.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    figure, ax : Figure, Axes
        The figure and the axes that were drawn on.

    Examples
    --------
    >>> H, L, ground = qutip.sigmax(), qutip.sigmam(), qutip.basis(2, 1)
    >>> t = tau = np.linspace(0, 2, 11)
    >>> G2 = sqwp.field_correlation(H, ground, t, tau, kind="G2", L=L, pulse=None)
    >>> figure, ax = sqwp.plot.two_time(t, tau, G2, label="G2")
    """
    times, delays = _checks.times("tlist", tlist), _checks.times("taulist", taulist)
    grid, (figure, ax) = _grid(values, times, delays), _axes(ax)
    top = np.nanmax(np.abs(grid.real), initial=0)
    signed = np.nanmin(grid.real, initial=0) < -1e-3 * top
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if signed else {}
    mesh = ax.pcolormesh(delays, times, grid.real, shading="nearest", rasterized=True, **colours)
    figure.colorbar(mesh, ax=ax, label=f"Re {label}" if np.iscomplexobj(grid) else label)
    ax.set(xlabel=r"delay $\tau$", ylabel=_TIME)
    return figure, ax


def trajectory(result: Any, index: int = 0, *, ax: "Axes | None" = None) -> "tuple[Figure, Axes]":
    """Plot the ``e_ops`` of one trajectory over its current or its clicks.

    Parameters
    ----------
    result : result of a filter, ``smesolve`` or ``mcsolve``
        A simulation needs the option ``keep_runs_results``.
    index : int
        Which trajectory of a simulation to show.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    figure, ax : Figure, Axes
        The figure and the axes that were drawn on.

    Examples
    --------
    >>> H, L, ground = qutip.sigmax(), qutip.sigmam(), qutip.basis(2, 1)
    >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.squeezed(db=3))
    >>> tlist, e_ops = np.linspace(0, 2, 21), {"excited": L.dag() * L}
    >>> result = sqwp.filter_counts(H, ground, tlist, L=L, pulse=pulse, clicks=[0.75], e_ops=e_ops)
    >>> figure, ax = sqwp.plot.trajectory(result)
    """
    if hasattr(result, "trajectories"):
        if not result.trajectories:
            found = "it was run without options={'keep_runs_results': True}"
            raise ValueError(_checks.must("result", "hold its trajectories", found))
        last = len(result.trajectories) - 1
        result = result.trajectories[_checks.integer("index", index, 0, last)]
    if not hasattr(result, "log_likelihood"):
        raise _checks.wrong_type("result", "the result of a trajectory solver or a filter", result)
    (figure, ax), times = _axes(ax), np.array(result.times)
    for key, values in result.e_data.items():
        ax.plot(times, np.real(values), label=_name(key))
    clicks = getattr(result, "collapse", [])
    for k, channel in enumerate(sorted({channel for _, channel in clicks})):
        marks = [t for t, which in clicks if which == channel]
        style: dict[str, Any] = {
            "colors": "0.4",
            "linestyles": (":", "--", "-.")[k % 3],
            "linewidth": 1,
        }
        ax.vlines(
            marks,
            0,
            1,
            transform=ax.get_xaxis_transform(),
            label=f"click, channel {channel}",
            **style,
        )
    if getattr(result, "measurement", None) is not None:
        behind = ax.twinx()
        for current in result.measurement.reshape(-1, len(times) - 1):
            behind.stairs(current, times, baseline=None, color="0.75", linewidth=0.6)
        behind.set_ylabel("measured current", color="0.5")
        ax.set_zorder(behind.get_zorder() + 1)
        ax.patch.set_visible(False)
    ax.set(xlabel=_TIME, ylabel="conditional expectation value")
    if result.e_data or clicks:  # the record fills the axes, so the legend goes above them
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    return figure, ax


def modes(
    modes: OutputModes, tlist: ArrayLike | None = None, *, ax: "Axes | None" = None
) -> "tuple[Figure, Axes]":
    """Plot the intensity |vₖ(t)|² of each output mode, labelled with its occupation.

    Parameters
    ----------
    modes : OutputModes
        The result of :func:`qutip_sqwp.output_modes`.
    tlist : array_like, optional
        The times; by default they span the modes that hold light.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    figure, ax : Figure, Axes
        The figure and the axes that were drawn on.

    Examples
    --------
    >>> L, excited = qutip.sigmam(), qutip.basis(2, 0)
    >>> emitted = sqwp.output_modes(0 * L, excited, [0, 15], n_modes=1, L=L, pulse=None, tol=1e-3)
    >>> figure, ax = sqwp.plot.modes(emitted)
    """
    packets = _require("modes", modes, OutputModes).packets
    lit = [
        v
        for v, n in zip(packets, modes.occupations, strict=True)
        if n >= 1e-3 * modes.occupations[0]
    ]
    times, (figure, ax) = _span(lit) if tlist is None else _checks.times("tlist", tlist), _axes(ax)
    for k, (mode, occupation) in enumerate(zip(packets, modes.occupations, strict=True)):
        ax.plot(times, np.abs(mode(times)) ** 2, label=f"$n_{{{k}}}$ = {occupation:.3g}")
    ax.set(xlabel=_TIME, ylabel=r"mode intensity $|v_k(t)|^2$")
    ax.legend()
    return figure, ax


def couplings(form: Hierarchy, *, ax: "Axes | None" = None) -> "tuple[Figure, Axes]":
    """Draw an arrow from each ρᵐⁿ of a hierarchy to those that it drives.

    Parameters
    ----------
    form : FockHierarchy or SqueezedHierarchy
        A hierarchy with one packet.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    figure, ax : Figure, Axes
        The figure and the axes that were drawn on.

    Examples
    --------
    >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.squeezed(db=3))
    >>> form = sqwp.SqueezedHierarchy(qutip.sigmax(), qutip.sigmam(), pulse, n_max=3)
    >>> figure, ax = sqwp.plot.couplings(form)
    """
    _, *blocks = _require("form", form, Hierarchy).blocks
    if len(blocks) != 3:
        raise ValueError(_checks.must("form", "have one packet", "it has several"))
    size, (figure, ax) = form.system_size, _axes(ax)
    shape = (size, round(blocks[0].shape[0] ** 0.5) // size) * 2
    for k, (block, label) in enumerate(
        zip(blocks, (r"$\xi$", r"$\xi^*$", r"$|\xi|^2$"), strict=True)
    ):
        entries = block.to("csr").data.as_scipy().tocoo()
        real = np.abs(entries.data) > 1e-12 * np.abs(entries.data).max(initial=0)
        # QuTiP stacks columns, so n comes before m.
        ends = [np.unravel_index(index[real], shape)[1::2] for index in (entries.col, entries.row)]
        links: np.ndarray = np.unique(np.concatenate(ends), axis=1)
        start, step = links[:2], links[2:] - links[:2]
        start, step = start[:, step.any(axis=0)], step[:, step.any(axis=0)]
        if step.size:
            tail = start + 0.15 * step + 0.06 * np.array([step[1], -step[0]])
            style: dict[str, Any] = {
                "angles": "xy",
                "scale_units": "xy",
                "scale": 1,
                "width": 0.005,
            }
            ax.quiver(*tail, *(0.7 * step), color=f"C{k}", label=label, **style)
    ax.plot(*np.indices(shape[1::2]).reshape(2, -1), "o", color="0.2", markersize=4)
    ax.set(xlabel=r"$n$ of $\rho^{mn}$", ylabel=r"$m$ of $\rho^{mn}$", aspect="equal")
    ax.set(xticks=range(shape[1]), yticks=range(shape[1]), xlim=(-0.5, shape[1] - 0.5))
    ax.set_ylim(shape[1] - 0.5, -0.5)
    if ax.collections:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return figure, ax


def _axes(ax: "Axes | None") -> "tuple[Any, Axes]":
    if ax is not None:
        if not hasattr(ax, "plot") or not hasattr(ax, "figure"):
            raise _checks.wrong_type("ax", "Matplotlib axes", ax)
        return ax.figure, ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6, 3.6), layout="constrained")


def _require(name: str, value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise _checks.wrong_type(name, f"a {kind.__name__}", value)
    return value


def _grid(values: ArrayLike, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    try:
        grid = np.asarray(values) + 0.0  # NaN is allowed: g2 has it
    except (TypeError, ValueError):
        raise _checks.wrong_type("values", "an array of numbers", values) from None
    if grid.shape != (len(rows), len(columns)):
        requirement = f"have the shape {(len(rows), len(columns))}"
        raise ValueError(_checks.must("values", requirement, f"its shape is {grid.shape}"))
    return grid


def _span(packets: Sequence[Packet]) -> np.ndarray:
    """Times that show all but the faintest tails."""
    start = min(each.time_at(1 - 1e-4) for each in packets)
    end = max(each.time_at(1e-4) for each in packets)
    return np.linspace(start - (end - start) / 20, end + (end - start) / 20, 800)


def _name(key: Any) -> str:
    return key if isinstance(key, str) else f"e_ops[{key}]"

"""An atom under a square pulse of squeezed vacuum, beside the broadband squeezed bath."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import qutip

from . import Pulse, __version__, markov, mesolve, packets, states

# Beyond these the example would no longer be quick.
_STRONGEST_DB = 25
_LONGEST = 1000


def main(arguments: Sequence[str] | None = None) -> None:
    from matplotlib.backend_bases import FigureCanvasBase
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(
        "python -m qutip_sqwp",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--db", "--squeezing", type=float, default=6, help="the squeezing in dB")
    parser.add_argument("--duration", type=float, default=4, help="of the pulse, in lifetimes")
    parser.add_argument("-o", "--output", type=Path, default="squeezed_pulse.png", help="the plot")
    parser.add_argument("--version", action="version", version=__version__)
    chosen = parser.parse_args(arguments)
    if not 0 <= chosen.db <= _STRONGEST_DB:
        parser.error(f"--db must lie between 0 and {_STRONGEST_DB}, but it is {chosen.db:g}")
    if not 0 < chosen.duration <= _LONGEST:
        parser.error(
            f"--duration must lie above 0 and up to {_LONGEST}, but it is {chosen.duration:g}"
        )
    formats = FigureCanvasBase.get_supported_filetypes()
    if chosen.output.suffix[1:].lower() not in formats or not chosen.output.parent.is_dir():
        parser.error(
            "--output must be a picture file, such as a .png or a .pdf, in a folder that exists, "
            f"but it is {chosen.output}"
        )

    L = qutip.sigmam()
    H = qutip.qzero(2)
    rho0 = (qutip.qeye(2) + (qutip.sigmax() + qutip.sigmay()) / math.sqrt(2)) / 2
    e_ops = {"<sigma_x>": qutip.sigmax(), "<sigma_y>": qutip.sigmay(), "P_e": L.dag() * L}
    times = np.linspace(0, chosen.duration, 201)
    pulse = Pulse(packets.square(chosen.duration), states.squeezed(db=chosen.db))
    lit = mesolve(H, rho0, times, L=L, pulse=pulse, e_ops=e_ops)
    bath = mesolve(H, rho0, times, markov.broadband(L, db=chosen.db), L=0, pulse=None, e_ops=e_ops)

    title = f"An atom in {chosen.db:g} dB of squeezing, for {chosen.duration:g} lifetimes"
    print(f"{title}\n\n{'':8}{'square pulse':^33}{'broadband bath':^33}".rstrip())
    print(f"{'t':>8}" + "".join(f"{key:>11}" for key in e_ops) * 2)
    for k in range(0, len(times), 25):
        values = [run.e_data[key][k] for run in (lit, bath) for key in e_ops]
        print(f"{times[k]:8.3g}" + "".join(f"{value:11.5f}" for value in values))
    form = lit.truncation.form
    n_max = lit.truncation.n_max
    error = lit.truncation.error
    print(f"\nPulse: {form} form, n_max = {n_max}, estimated error {error:.1e}")

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    ax = figure.subplots()
    names = (r"$\langle\sigma_x\rangle$", r"$\langle\sigma_y\rangle$", "$P_e$")
    for k, (key, name) in enumerate(zip(e_ops, names, strict=True)):
        ax.plot(times, lit.e_data[key], color=f"C{k}", label=f"{name}, pulse")
        ax.plot(times, bath.e_data[key], "--", color=f"C{k}", label=f"{name}, broadband")
    ax.set(xlabel="time (lifetimes)", ylabel="expectation value", title=title)
    figure.legend(loc="outside right center", fontsize="small")
    try:
        figure.savefig(chosen.output, dpi=150)
    except OSError as problem:
        parser.error(f"--output could not be written: {problem}")
    print(f"Saved the plot to {chosen.output}")


if __name__ == "__main__":
    main()

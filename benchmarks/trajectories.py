"""Time per trajectory against the stock solvers on `Cascade`, in one process."""

from functools import partial

import numpy as np
import qutip

import qutip_sqwp as sqwp

from .measure import goal, peak_memory, timed

H, L, GROUND, TLIST = qutip.sigmax(), qutip.sigmam(), qutip.basis(2, 1), np.linspace(0, 4, 41)
PULSE = sqwp.Pulse(sqwp.packets.square(4), sqwp.states.squeezed(db=6))
EXCITED, N_MAX, QUIET = L.dag() * L, 8, {"progress_bar": ""}


def ours(solver, ntraj, **options):
    light = {"L": L, "pulse": PULSE, "n_max": N_MAX, "e_ops": [EXCITED]}
    return solver(H, GROUND, TLIST, **light, ntraj=ntraj, seeds=1, options={**QUIET, **options})


def stock(solver, ntraj, **options):
    form = sqwp.Cascade(H, L, PULSE, n_max=N_MAX)
    jumps = {"c_ops" if solver is qutip.mcsolve else "sc_ops": form.sc_ops}
    # The stock steps cannot resolve the packet's last instant, so they stop just before it.
    problem = (form.H, form.initial_state(GROUND), [*TLIST[:-1], TLIST[-1] - 0.01])
    settings = {"ntraj": ntraj, "seeds": 1, "options": {**QUIET, **options}}
    return solver(*problem, **jumps, e_ops=[form.observable(EXCITED)], **settings)


def main():
    exact = sqwp.mesolve(H, GROUND, TLIST, L=L, pulse=PULSE, e_ops=[EXCITED]).expect[0]
    runs = {
        "sqwp.smesolve": partial(ours, sqwp.smesolve, 1000, dt=1e-3),
        "qutip.smesolve": partial(stock, qutip.smesolve, 4, dt=1e-3),
        "sqwp.mcsolve": partial(ours, sqwp.mcsolve, 1000),
        "qutip.mcsolve": partial(stock, qutip.mcsolve, 200),
    }
    print(f"  {'solver':16}{'ntraj':>6}{'ms each':>10}{'error of mean':>15}{'standard error':>16}")
    each = {}
    for name, run in runs.items():
        result, seconds = timed(run, budget=12)
        count = result.num_trajectories
        each[name] = seconds / count
        error = np.abs(result.expect[0] - exact).max()
        noise = np.max(result.std_expect) / np.sqrt(count)
        print(f"  {name:16}{count:6}{1e3 * each[name]:10.2f}{error:15.1e}{noise:16.1e}")
    few, many = (peak_memory(partial(ours, sqwp.smesolve, ntraj)) for ntraj in (2000, 8000))
    return [
        goal("stock / sqwp, homodyne", each["qutip.smesolve"] / each["sqwp.smesolve"], least=150),
        goal("stock / sqwp, counting", each["qutip.mcsolve"] / each["sqwp.mcsolve"], least=20),
        goal("kB for each further trajectory (its seed)", (many - few) / 6, most=1),
    ]

"""Real systems against the fastest way that we found in stock QuTiP, at an error of 1e-6."""

import math
from functools import partial

import numpy as np
import qutip

import qutip_sqwp as sqwp

from . import systems
from .measure import goal, timed, within

METHODS = ({"method": "tsit5", "matrix_form": True}, {"method": "adams"}, {"method": "vern7"})
STIFF = ({"method": "bdf"}, {"method": "lsoda"})
# Each with the rival's arguments, a cutoff that reaches the error, and any stiff methods.
WORKLOADS = {
    "16-level cavity, 6 dB": (systems.kerr_cavity(16, 6), None, 32, ()),
    "7 atoms, 2 photons": (systems.chain(7), systems.chain(7, restricted=True), 2, ()),
    "Raman memory, 6 dB": (systems.raman_memory(), None, 24, STIFF),
    "stepwise drive, 6 dB": (systems.stepwise_drive(6), None, 24, ()),
    "atom, no light": (systems.atom(None), None, 0, ()),
    "40 levels, no light": (systems.kerr_cavity(40, 0, drive=2), None, 0, ()),
    "stepwise, no light": (systems.stepwise_drive(0), None, 0, ()),
}


def virtual_cavity(call, cutoff):
    """The arguments of `qutip.mesolve`, with a cavity that emits the pulse in the number basis."""
    H, L, pulse, rho0 = qutip.QobjEvo(call["H"]), call["L"], call["pulse"], call["rho0"]
    if pulse is None:
        return (H, rho0, call["tlist"], [L]), call["e_ops"]

    def coupling(t):
        amplitude, remaining = pulse.packet.sample(t)
        return amplitude.real / math.sqrt(remaining + 1e-8)

    one, g = qutip.qeye(cutoff + 1), qutip.coefficient(coupling)
    a, L = (x.to("csr") for x in (qutip.qeye_like(L) & qutip.destroy(cutoff + 1), L & one))
    H = qutip.tensor(H, qutip.QobjEvo(one)).to("csr") + qutip.QobjEvo(
        [(L.dag() * a - a.dag() * L) / 2j, g]
    )
    state = (rho0.proj() if rho0.isket else rho0) & pulse.state.to_qobj(cutoff + 1).unit()
    return (H, state, call["tlist"], [qutip.QobjEvo([L, [a, g]])]), [call["e_ops"][0] & one]


def fastest(problem, exact, methods, patience):
    """The time, error and method of the fastest stock run that reaches 1e-6."""
    (arguments, e_ops), best = problem, (patience, math.nan, "none in time")
    for method in methods:
        errors = [math.inf]
        for rtol in (1e-6, 1e-7, 1e-8, 1e-9, 1e-10):
            options = {**method, "rtol": rtol, "atol": rtol / 100, "nsteps": 10**8}
            solve = partial(qutip.mesolve, *arguments, e_ops=e_ops, options=options)
            result, seconds = timed(partial(within, best[0] + 0.5, solve), 0.3)
            if result is None:
                break
            if (error := np.abs(result.expect[0] - exact).max() / max(exact.max(), 1)) < 1e-6:
                best = min(best, (seconds, error, method["method"]))
                break
            if error > errors[-1] / 1.2 and rtol < 1e-8:
                raise RuntimeError(f"The cutoff leaves the rival an error of {error:.1e}.")
            errors.append(error)
    return best


def main():
    print(f"  {'':24}{'seconds':>10}{'error':>10}{'stock':>10}{'error':>10}{'ratio':>8}  method")
    ratios = {True: [], False: []}
    for name, (call, own, cutoff, stiff) in WORKLOADS.items():
        exact = sqwp.mesolve(**call, tol=1e-8).expect[0]
        result, seconds = timed(partial(sqwp.mesolve, **call), 1)
        error = np.abs(result.expect[0] - exact).max() / max(exact.max(), 1)
        problem = virtual_cavity(own or call, cutoff)
        rival, gap, method = fastest(problem, exact, (*METHODS, *stiff), max(15 * seconds, 1))
        ratios[call["pulse"] is None].append(rival / seconds)
        figures = f"{seconds:10.4f}{error:10.0e}{rival:10.4f}{gap:10.0e}{rival / seconds:8.2f}"
        print(f"  {name:24}{figures}  {method}")
    return [
        goal("least stock/sqwp with light", min(ratios[False]), least=1),
        goal("largest sqwp/stock without light", 1 / min(ratios[True]), most=3),
    ]

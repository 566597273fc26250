"""Amplifiers against their cavity in stock QuTiP, and many packets against one."""

from functools import partial

import numpy as np
import qutip

import qutip_sqwp as sqwp

from . import rivals, systems, workload
from .measure import goal, timed

# The lowest cutoffs of the number basis that reach 1e-6.
CUTOFFS = {15: 26, 20: 42}
# The number of Hermite-Gauss packets, their centre and width, the decibels, and their ratio.
FAMILIES = {(30, 6, 0.5, 12, 0.5): 200, (150, 7, 0.25, 10, 0.9): 1000}


def number_basis(light, cutoff):
    one, a = qutip.qeye(cutoff + 1), qutip.destroy(cutoff + 1)
    pair = 0.5j * light.epsilon * np.exp(-2j * light.phi) * a**2
    pump, field = pair + pair.dag(), np.sqrt(2 * light.gamma_c) * a
    L, C = workload.L & one, qutip.qeye(2) & field
    H = (workload.H & one) + (qutip.qeye(2) & pump) + (L.dag() * C - C.dag() * L) / 2j
    state = workload.RHO0 & qutip.steadystate(pump, [field])
    return (H.to("csr"), state, workload.TLIST, [(L + C).to("csr")]), [workload.E_OPS[2] & one]


def fastest_stock(problem, exact):
    """The time, the error and the method of the fastest stock run that reaches 1e-6."""
    arguments, e_ops = problem
    timings = []
    for method in rivals.METHODS:
        for rtol in 10.0 ** -np.arange(6, 11):
            options = {**method, "rtol": rtol, "atol": rtol / 100, "nsteps": 10**8}
            solve = partial(qutip.mesolve, *arguments, e_ops=e_ops, options=options)
            result, seconds = timed(solve, 0.3)
            if (error := np.abs(result.expect[0] - exact).max()) < 1e-6:
                timings.append((seconds, error, method["method"]))
                break
    return min(timings)


def amplifiers():
    ratios = {}
    for db, cutoff in CUTOFFS.items():
        call = systems.atom(sqwp.sources.amplifier(2, db=db, phi=workload.PHI))
        exact, (_, seconds) = (
            sqwp.mesolve(**call, tol=1e-8).expect[0],
            timed(partial(sqwp.mesolve, **call)),
        )
        rival, error, method = fastest_stock(number_basis(call["pulse"], cutoff), exact)
        print(f"  amplifier, {db} dB: {seconds:.3f} s; {method}: {rival:.3f} s, error {error:.0e}")
        ratios[db] = rival / seconds
    met = [goal(f"stock/sqwp at {db} dB", ratio, least=2) for db, ratio in ratios.items()]
    for db in (6, 15):
        slow, fast = (
            timed(partial(sqwp.mesolve, **systems.atom(sqwp.sources.amplifier(rate, db=db))))[1]
            for rate in (10, 1000)
        )
        met.append(goal(f"rate 1000 ({fast:.3f} s) / rate 10, at {db} dB", fast / slow, most=5))
    return met


def packets(count, center, sigma, db, ratio):
    H = np.cos(0.6) * qutip.sigmax() + np.sin(0.6) * qutip.sigmay() + 0.3 * qutip.sigmaz()
    light = [
        sqwp.Pulse(
            sqwp.packets.hermite_gauss(k, center, sigma), sqwp.states.squeezed(db=db * ratio**k)
        )
        for k in range(count)
    ]
    start = qutip.basis(2, 1), np.linspace(0, 2 * center + 2, 31)
    return sqwp.mesolve(H, *start, L=workload.L, pulse=light, e_ops=workload.E_OPS, tol=1e-5)


def main():
    met = amplifiers()
    for (count, *family), most in FAMILIES.items():
        one, many = (timed(partial(packets, each, *family))[1] for each in (1, count))
        met.append(
            goal(f"{count} packets ({many:.2f} s) / the strongest alone", many / one, most=most)
        )
    return met

"""A sweep of 20 detunings with one `PulseSolver`, against 20 calls."""

from functools import partial

import numpy as np

import qutip_sqwp as sqwp

from . import workload
from .measure import goal, timed

DETUNINGS = np.linspace(-5, 5, 20)
H = [workload.H, [workload.L.dag() * workload.L, lambda t, detuning: detuning]]
START, E_OPS = (workload.RHO0, workload.TLIST), {"e_ops": workload.E_OPS}


def calls(light):
    return [sqwp.mesolve(H, *START, **E_OPS, **light, args={"detuning": x}) for x in DETUNINGS]


def runs(light):
    solver = sqwp.PulseSolver(H, **light, args={"detuning": 0})
    return [solver.run(*START, **E_OPS, args={"detuning": x}) for x in DETUNINGS]


def main():
    met = []
    for db in (3, 12):
        light, best = {"L": workload.L, "pulse": workload.pulse(db)}, {}
        # They take turns, so that both meet as much noise.
        for way in (calls, runs) * 3:
            results, seconds = timed(partial(way, light), budget=0)
            best[way] = min(best.get(way, (np.inf,)), (seconds, results), key=lambda x: x[0])
        stats = [result.stats for result in best[calls][1]]
        read, scan = (sum(x[key] for x in stats) for key in ("init time", "preparation time"))
        print(f"  {db} dB: 20 calls take {best[calls][0]:.2f} s; of one call,", end=" ")
        print(f"{read / best[calls][0]:.0%} is reading and {scan / best[calls][0]:.0%} scanning")
        met.append(goal("one solver / 20 calls", best[runs][0] / best[calls][0], most=1))
    return met

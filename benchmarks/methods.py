"""The automatic integrator against each one chosen by hand. A dash marks a far slower one."""

import math
import warnings
from functools import partial

import numpy as np

import qutip_sqwp as sqwp

from . import systems, workload, workloads
from .measure import goal, timed, within

NAMES = ("dop853", "low rank", "radau", "taylor", "exponential")
WORKLOADS = {
    "atom, 20 dB": lambda: systems.atom(workload.pulse(20)),
    "40-level cavity, 10 dB": lambda: systems.kerr_cavity(40, 10),
    "120 levels, no light": lambda: systems.kerr_cavity(120, 0, drive=2),
    "Raman memory": systems.raman_memory,
    "amplifier, rate 10": lambda: systems.atom(sqwp.sources.amplifier(10, db=6)),
    "amplifier, rate 1000": lambda: systems.atom(sqwp.sources.amplifier(1000, db=15)),
} | {
    f"{kind}: {name}": make
    for kind, makers in workloads.MASTER_EQUATIONS.items()
    for name, make in makers.items()
}


def solve(call, integrator):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sqwp.mesolve(**call, options={"integrator": integrator, "progress_bar": ""})


def main():
    print(f"  {'seconds':48}" + "".join(f"{name:>12}" for name in ("auto", *NAMES)) + "  chosen")
    ratios = []
    for name, make in WORKLOADS.items():
        call = make()
        # A source keeps its set-up, which is the same for every integrator.
        solve(call, "auto")
        result, auto = timed(partial(solve, call, "auto"), 1)
        times = []
        for integrator in NAMES:
            forced = partial(within, 1.5 * auto + 0.2, partial(solve, call, integrator))
            found, seconds = timed(forced, 0.5)
            times.append(seconds if found else math.inf)
            # Equal numbers show that the steps were the same, so this is one more timing of them.
            if found and np.array_equal(found.expect, result.expect):
                auto = min(auto, seconds)
        ratios.append(auto / min(auto, *times))
        cells = "".join(f"{seconds:12.3f}".replace("inf", "  -") for seconds in (auto, *times))
        print(f"  {name:48}{cells}  {result.stats['method']}")
    return [goal("largest auto/best", max(ratios), most=1.3)]

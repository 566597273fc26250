"""The automatic integrator against each one chosen by hand. A dash marks a far slower one."""

import math
from functools import partial

import qutip_sqwp as sqwp

from . import systems, workload
from .measure import goal, timed, within

NAMES = ("dop853", "low rank", "radau", "taylor", "exponential")
WORKLOADS = {
    "atom, 12 dB": lambda: systems.atom(workload.pulse(12)),
    "atom, 20 dB": lambda: systems.atom(workload.pulse(20)),
    "8-level cavity, 3 dB": lambda: systems.kerr_cavity(8, 3),
    "16-level cavity, 6 dB": lambda: systems.kerr_cavity(16, 6),
    "20 levels, driven, 4 dB": lambda: systems.kerr_cavity(20, 4, drive=1),
    "40-level cavity, 10 dB": lambda: systems.kerr_cavity(40, 10),
    "120 levels, no light": lambda: systems.kerr_cavity(120, 0, drive=2),
    "7 atoms": lambda: systems.chain(7),
    "Raman memory": systems.raman_memory,
    "stepwise drive": lambda: systems.stepwise_drive(6),
    "amplifier, rate 10": lambda: systems.atom(sqwp.sources.amplifier(10, db=6)),
    "amplifier, rate 1000": lambda: systems.atom(sqwp.sources.amplifier(1000, db=15)),
}


def main():
    print(f"  {'seconds':24}" + "".join(f"{name:>12}" for name in ("auto", *NAMES)) + "  chosen")
    ratios = []
    for name, make in WORKLOADS.items():
        solve = partial(sqwp.mesolve, **make())
        result, auto = timed(partial(solve, options={"progress_bar": ""}), 1)
        times = []
        for integrator in NAMES:
            forced = partial(solve, options={"integrator": integrator, "progress_bar": ""})
            times.append(timed(partial(within, 1.5 * auto + 0.5, forced), 1))
        times = [seconds if found else math.inf for found, seconds in times]
        ratios.append(auto / min(auto, *times))
        cells = "".join(f"{seconds:12.3f}".replace("inf", "  -") for seconds in (auto, *times))
        print(f"  {name:24}{cells}  {result.stats['method']}")
    return [goal("largest auto/best", max(ratios), most=1.3)]

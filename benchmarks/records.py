"""The likelihoods of many records, against the simulation that made them."""

from functools import partial

import numpy as np

import qutip_sqwp as sqwp

from . import workloads
from .measure import goal, peak_memory, timed

RECORDS = 1000
KEPT = {"progress_bar": "", "store_measurement": True}


def atom(efficiency):
    """The arguments of a detector behind a driven atom at 6 dB, with 150 samples."""
    call = workloads.atom(workloads.gaussian(6))
    del call["e_ops"]
    return {**call, "tlist": np.linspace(0, 6, 151), "efficiency": efficiency}


def simulated(call, count=RECORDS):
    options = {**KEPT, "store_states": False}
    return sqwp.smesolve(**call, ntraj=count, seeds=1, options=options).measurement


def main():
    print(f"  {'seconds':24}{'simulation':>12}{'likelihoods':>13}{'one filter':>12}")
    ratios = []
    for efficiency in (1, 0.8):
        call = atom(efficiency)
        currents, simulation = timed(partial(simulated, call))
        _, together = timed(partial(sqwp.log_likelihood, **call, measurement=currents))
        _, alone = timed(partial(sqwp.filter_homodyne, **call, measurement=currents[0]), 0.5)
        ratios.append(together / simulation)
        print(f"  {f'efficiency {efficiency}':24}{simulation:12.2f}{together:13.2f}{alone:12.2f}")
    call = atom(1)
    currents = simulated(call, 3000)
    few, many = (
        peak_memory(partial(sqwp.log_likelihood, **call, measurement=currents[:count]), False)
        for count in (300, 3000)
    )
    return [
        goal("largest likelihoods / simulation", max(ratios), most=3),
        goal("memory for ten times the records", many / few, most=1.5),
    ]

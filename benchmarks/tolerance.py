"""How the time of each solver and filter falls with a looser `tol`."""

import warnings
from functools import partial

import numpy as np

import qutip_sqwp as sqwp

from . import workloads
from .measure import goal, timed

TOLS = (1e-6, 1e-4, 1e-2)
QUIET = {"progress_bar": ""}


def solvers(call):
    system = {**{key: x for key, x in call.items() if key != "e_ops"}, "tlist": [0, 6]}
    current = np.random.default_rng(0).normal(size=len(call["tlist"]) - 1) / call["tlist"][1] ** 0.5
    return {
        "mesolve": partial(sqwp.mesolve, **call),
        "smesolve": partial(sqwp.smesolve, **call, ntraj=100, seeds=1),
        "mcsolve": partial(sqwp.mcsolve, **call, ntraj=100, seeds=1),
        "filter_homodyne": partial(
            sqwp.filter_homodyne, **call, measurement=current, efficiency=0.7
        ),
        "filter_counts": partial(sqwp.filter_counts, **call, clicks=[2.8, 3.5], efficiency=0.7),
        "output_modes": partial(sqwp.output_modes, **system),
        "output_variance": partial(sqwp.output_variance, **system, mode=workloads.GAUSSIAN),
        "photon_counts": partial(sqwp.photon_counts, **system, up_to=3),
    }


def main():
    print(f"  {'seconds at tol':26}" + "".join(f"{tol:9.0e}" for tol in TOLS))
    calls = {
        "atom": workloads.atom(workloads.gaussian(8)),
        "cavity": workloads.kerr_cavity(8, workloads.gaussian(5), kerr=1),
    }
    gains = []
    for system, call in calls.items():
        for name, solve in solvers(call).items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                times = [timed(partial(solve, tol=tol, options=QUIET), 0.7)[1] for tol in TOLS]
            gains += list(np.divide(times[:-1], times[1:]))
            print(f"  {system + ', ' + name:26}" + "".join(f"{seconds:9.3f}" for seconds in times))
    return [goal("least gain of a tol that is 100 times looser", min(gains), least=1.1)]

"""How time and memory grow with the system, the pulse and the output times."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import qutip

import qutip_sqwp as sqwp

from . import systems, workload
from .measure import goal, peak_memory, timed

LARGE = {
    "40-level Kerr cavity, 10 dB": (systems.kerr_cavity, 40, 10),
    "100-level Kerr cavity, 10 dB": (systems.kerr_cavity, 100, 10),
    "two photons on 12 atoms": (systems.chain, 12),
}


def chain(levels):
    """A chain whose rates do not grow with its length, so that only the size changes."""
    hop = qutip.qdiags(np.ones(levels - 1), 1)
    start = qutip.Qobj(np.ones(levels)).unit()
    light = {"L": hop, "pulse": workload.pulse(6), "e_ops": [hop]}
    return sqwp.mesolve(hop + hop.dag(), start, workload.TLIST, **light)


def atom(duration=workload.DURATION, times=41):
    pulse = sqwp.Pulse(sqwp.packets.square(duration), workload.pulse(12).state)
    tlist, e_ops = np.linspace(0, duration, times), [*workload.E_OPS, sqwp.output.flux()]
    return sqwp.mesolve(workload.H, workload.RHO0, tlist, L=workload.L, pulse=pulse, e_ops=e_ops)


def shots(ntraj):
    call = systems.atom(workload.pulse(6))
    return sqwp.smesolve(**call, ntraj=ntraj, seeds=1, options={"progress_bar": ""})


def long_run(duration):
    """Under stationary light and a drive that never rests, so that no step is saved."""
    H = [workload.H, [qutip.sigmaz(), lambda t: np.cos(3 * t)]]
    light = {"L": workload.L, "pulse": sqwp.sources.amplifier(2, db=6), "e_ops": workload.E_OPS}
    return sqwp.mesolve(H, workload.RHO0, np.linspace(0, duration, 41), **light)


def alone(make, *arguments):
    """The truncation, the time, and the GB that the whole process takes."""
    result, seconds = timed(partial(sqwp.mesolve, **make(*arguments)), 0)
    unit = 1 if sys.platform == "darwin" else 1024
    return (
        result.truncation,
        seconds,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9,
    )


def table(name, values, solve):
    """The time and the working memory at the last value, over those at a tenth of it."""
    print(f"  {name:>14}{'seconds':>10}{'MB':>8}{'error':>10}")
    rows = []
    for value in values:
        result, seconds = timed(partial(solve, value))
        rows.append([seconds, peak_memory(partial(solve, value), with_result=False)])
        print(f"  {value:14g}{seconds:10.3f}{rows[-1][1]:8.1f}{result.truncation.error:10.1e}")
    return np.divide(rows[-1], rows[values.index(values[-1] // 10)])


def main():
    largest = 0
    for name, call in LARGE.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            truncation, seconds, gigabytes = process.submit(alone, *call).result()
        print(f"  {name}: {seconds:.1f} s, {gigabytes:.2f} GB, error {truncation.error:.1e}")
        largest = max(largest, gigabytes)
    size = table("levels", (2, 5, 10, 25, 50, 100), chain)
    length = table("pulse length", (4, 40), atom)
    outputs = table("output times", (41, 410, 4100), lambda times: atom(times=times))
    run = table("length of run", (20, 200), long_run)
    ensemble = table("trajectories", (2000, 20000), shots)
    # The state has levels² entries, and a dense superoperator would have levels⁴.
    return [
        goal("largest system, GB", largest, most=2),
        goal("power of the levels in time", np.log10(size[0]), most=3),
        goal("power of the levels in memory", np.log10(size[1]), most=2.1),
        goal("time for a pulse ten times as long", length[0], most=10),
        goal("time for ten times the output times", outputs[0], most=10),
        goal("memory for ten times the output times", outputs[1], most=1.5),
        goal("time for a run ten times as long", run[0], most=10),
        goal("memory for a run ten times as long", run[1], most=1.5),
        goal("time for ten times the trajectories", ensemble[0], most=10),
        goal("memory for ten times the trajectories", ensemble[1], most=1.5),
    ]

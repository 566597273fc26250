"""A G1 grid on the standard workload at 12 dB, against one solve for each row."""

from functools import partial

import numpy as np

import qutip_sqwp as sqwp

from . import workload
from .measure import goal, peak_memory, timed

LIGHT = {"L": workload.L, "pulse": workload.pulse(12)}


def grid(size):
    return np.linspace(0, workload.DURATION, size)


def first_order(times, delays):
    return sqwp.field_correlation(workload.H, workload.RHO0, times, delays, kind="G1", **LIGHT)


def main():
    times = grid(100)
    together, seconds = timed(partial(first_order, times, times), budget=12)
    rows, by_row = timed(lambda: [first_order([0, t][not t :], times)[-1] for t in times])
    problem = (workload.H, workload.RHO0, times)
    _, solve = timed(partial(sqwp.mesolve, *problem, **LIGHT, e_ops=[sqwp.output.amplitude()]))
    gap = np.abs(together - rows).max() / np.abs(together).max()
    print(f"  100 x 100 grid: {seconds:.2f} s, estimated error {together.truncation.error:.1e}")
    print(f"  row by row: {by_row:.1f} s, differing by {gap:.1e} of the peak")
    print(f"  grid / 100 plain mesolve calls: {seconds / (100 * solve):.2f}")
    small, large = (peak_memory(partial(first_order, grid(n), grid(n))) for n in (100, 200))
    print(f"  memory: {small:.0f} MB for 100 x 100, {large:.0f} MB for 200 x 200")
    return [
        goal("grid / row by row", seconds / by_row, most=1 / 3),
        goal("memory for twice the rows and columns", large / small, most=2),
    ]

"""Trains of squeezed pulses, each a tenth of a lifetime long."""

import math
import statistics
from functools import partial

import qutip_sqwp as sqwp

from . import workload
from .measure import goal, timed

PERIOD = 0.1


def train(count):
    pulses = sqwp.Pulse(sqwp.packets.square(PERIOD), workload.pulse(4.5).state).train(count, PERIOD)
    return sqwp.mesolve(workload.H, workload.RHO0, [0, count * PERIOD], L=workload.L, pulse=pulses)


def main():
    # The short train runs ten times in a row, so that both timings meet as much noise.
    seconds, errors = {100: math.inf, 1000: math.inf}, {}
    for count in (100, 1000) * 2:
        runs = [timed(partial(train, count), budget=0) for _ in range(1000 // count)]
        seconds[count] = min(seconds[count], statistics.mean(time for _, time in runs))
        errors[count] = runs[0][0].truncation.error
    for count, error in errors.items():
        print(f"  {count} pulses: {seconds[count]:.2f} s, error {error:.1e}")
    return [goal("1000 pulses / 100 pulses", seconds[1000] / seconds[100], most=12)]

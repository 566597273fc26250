"""Trains of squeezed pulses, each a tenth of a lifetime long."""

from functools import partial

import qutip_sqwp as sqwp

from . import workload
from .measure import goal, timed

PERIOD = 0.1


def train(count):
    pulses = sqwp.Pulse(sqwp.packets.square(PERIOD), workload.pulse(4.5).state).train(count, PERIOD)
    return sqwp.mesolve(workload.H, workload.RHO0, [0, count * PERIOD], L=workload.L, pulse=pulses)


def main():
    seconds = {}
    for count in (100, 1000):
        result, seconds[count] = timed(partial(train, count))
        print(f"  {count} pulses: {seconds[count]:.1f} s, error {result.truncation.error:.1e}")
    return [goal("1000 pulses / 100 pulses", seconds[1000] / seconds[100], most=12)]

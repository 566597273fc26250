"""Linear systems: against the general solver, and for many cavities."""

from functools import partial

import numpy as np
import qutip

import qutip_sqwp as sqwp

from . import systems, workload
from .measure import goal, timed

PACKET = sqwp.packets.gaussian(6, 1)
# With these levels the general solver still misses `tol`, so its time is a lower bound.
READOUT_LEVELS = 44


def readout(levels):
    """A displaced pulse at 10 dB on a cavity that a qubit has detuned."""
    a = qutip.destroy(levels)
    pulse = sqwp.Pulse(PACKET, sqwp.states.squeezed(db=10, phi=np.pi / 2, alpha=3))
    system = {"H": 0.4 * a.dag() * a, "rho0": qutip.basis(levels), "L": 2 * a, "pulse": pulse}
    return {**system, "tlist": [0, 14], "mode": PACKET.shifted(1)}


def cavities(count):
    modes = qutip.enr_destroy([3] * count, 2)
    H = sum(a.dag() * b + b.dag() * a for a, b in zip(modes, modes[1:], strict=False))
    return {
        "H": H,
        "rho0": qutip.enr_fock([3] * count, 2, [0] * count),
        "tlist": np.linspace(0, 40, 41),
        "oscillators": modes,
        "L": [2**0.5 * modes[0], 2**0.5 * modes[-1]],
        "pulse": sqwp.Pulse(PACKET, sqwp.states.squeezed(db=20)),
    }


def main():
    call = {**readout(3), "oscillators": [qutip.destroy(3)]}
    exact = sqwp.linear.output_covariance(**call, tol=1e-10).covariance[1, 1]
    found, ours = timed(partial(sqwp.linear.output_covariance, **call))
    # One variance, without the check of the levels, is the least that the general solver can do.
    general = {**readout(READOUT_LEVELS), "phase": np.pi / 2, "options": {"oscillators": []}}
    decibels, theirs = timed(partial(sqwp.output_variance, **general))
    errors = [abs(x / exact - 1) for x in (found.covariance[1, 1], 10 ** (decibels / 10))]
    print(f"  readout: linear {ours:.3f} s with the error {errors[0]:.0e},", end=" ")
    print(f"general {theirs:.1f} s with {errors[1]:.0e}")

    _, atom = timed(partial(sqwp.mesolve, **systems.atom(workload.pulse(20))))
    seconds = {n: timed(partial(sqwp.linear.moments, **cavities(n)))[1] for n in (12, 25, 50)}
    print("  cavities:", ", ".join(f"{n} in {time:.2f} s" for n, time in seconds.items()))
    return [
        goal("general / linear", theirs / ours, least=100),
        goal("fifty cavities / the atom at 20 dB", seconds[50] / atom, most=10),
        goal("power of the number of cavities", np.log2(seconds[50] / seconds[25]), most=3),
    ]

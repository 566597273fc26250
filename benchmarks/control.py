"""The cost of a gradient, against one solve and against compiled dynamiqs."""

import importlib.util
import warnings
from functools import partial

import numpy as np
import qutip

import qutip_sqwp as sqwp

from .measure import goal, peak_memory, timed
from .virtual_cavity import VirtualCavity

LOWER, GROUND, NUMBER = qutip.destroy(2), qutip.basis(2, 0), qutip.num(2)
# For dynamiqs: a cutoff and a tolerance with which it is still less accurate than we are.
RIVAL = {6: (20, 1e-6), 10: (64, 1e-6)}


def atom(db, count):
    """The arguments of `gradient`, and those of `mesolve` for the same problem."""
    amplitudes, times = 1 + np.sin(np.arange(count)) / 2, np.linspace(0, 4, count + 1)
    pulse = sqwp.Pulse(sqwp.packets.square(4), sqwp.states.squeezed(db=db))
    shared = {"rho0": GROUND, "L": LOWER, "pulse": pulse}
    design = {"target": NUMBER, "controls": [qutip.sigmax()], "amplitudes": [amplitudes]}
    steps = qutip.coefficient(np.append(amplitudes, amplitudes[-1]), tlist=times, order=0)
    solve = {"H": [[qutip.sigmax(), steps]], "tlist": np.array([0.0, 4]), "e_ops": [NUMBER]}
    return {**shared, **design, "H": 0 * NUMBER, "tlist": times}, shared | solve


def against_dynamiqs(db):
    design, solve = atom(db, 100)
    exact = sqwp.gradient(**design, tol=1e-9).controls
    found, ours = timed(partial(sqwp.gradient, **design))
    cutoff, rtol = RIVAL[db]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rival = VirtualCavity(solve, cutoff).gradient_with_dynamiqs(rtol, "dia")
        rival()
        values, theirs = timed(rival, 1)
    errors = [np.abs(x - exact).max() / np.abs(exact).max() for x in (found.controls, values)]
    print(f"  {db} dB: ours {ours:.2f} s with the error {errors[0]:.0e},", end=" ")
    print(f"dynamiqs {theirs:.2f} s with {errors[1]:.0e}")
    return theirs / ours


def main():
    print(f"  {'':24}{'solve, s':>10}{'gradient, s':>13}{'ratio':>7}{'MB':>7}")
    ratios, memory = [], {}
    for db, count in [(6, 100), (6, 1000), (10, 100), (10, 1000)]:
        design, solve = atom(db, count)
        _, alone = timed(partial(sqwp.mesolve, **solve), 1.5)
        _, seconds = timed(partial(sqwp.gradient, **design), 3)
        memory[db, count] = peak_memory(partial(sqwp.gradient, **design))
        ratios.append(seconds / alone)
        cells = f"{alone:10.3f}{seconds:13.3f}{ratios[-1]:7.1f}{memory[db, count]:7.1f}"
        print(f"  {f'{db} dB, {count} steps':24}{cells}")
    growth = max(memory[db, 1000] / memory[db, 100] for db in (6, 10))
    met = [
        goal("largest gradient / solve", max(ratios), most=4),
        goal("memory for ten times the steps", growth, most=4),
    ]
    if importlib.util.find_spec("dynamiqs"):
        for db, least in [(6, 1), (10, 8)]:
            met.append(goal(f"dynamiqs / sqwp at {db} dB", against_dynamiqs(db), least=least))
    return met

"""An entangled pair in 50 packets on a driven three-level system, set-up included."""

from functools import partial

import numpy as np
import qutip

import qutip_sqwp as sqwp

from .measure import goal, timed

L, RHO0 = qutip.destroy(3), qutip.basis(3, 0)
H = qutip.qdiags([0, 0.5, 0], 0) + 0.3 * (L + L.dag())
TLIST, GRID, COUNT = np.linspace(-12, 12, 101), np.linspace(-12, 12, 401), 50


def solve(make, *arguments):
    return sqwp.mesolve(H, RHO0, TLIST, L=L, pulse=make(*arguments))


def main():
    modes = np.array([sqwp.packets.hermite_gauss(k, 0, 0.7)(GRID) for k in range(COUNT)])
    matrices = {
        "weights that fall by 0.9": np.diag(0.9 ** np.arange(COUNT)),
        "equal weights": np.eye(COUNT),
        "random amplitudes": np.random.default_rng(0).normal(size=(COUNT, COUNT, 2)) @ [1, 1j],
    }
    _, alone = timed(partial(solve, sqwp.Pulse, sqwp.packets.gaussian(0, 1), sqwp.states.fock(2)))
    print(f"  two photons in one packet: {alone:.3f} s")
    met = []
    for name, matrix in matrices.items():
        result, seconds = timed(
            partial(solve, sqwp.sources.two_photon, GRID, modes.T @ matrix @ modes)
        )
        print(f"  {name}: {seconds:.2f} s, error {result.truncation.error:.1e}")
        met.append(goal(f"{name} / one packet", seconds / alone, most=50))
    return met

"""The analyses of the outgoing light of a Kerr cavity, against mesolve and a grid of G1."""

from functools import partial

import numpy as np
import qutip

import qutip_sqwp as sqwp

from .measure import goal, timed

A, PACKET, END = qutip.destroy(8), sqwp.packets.gaussian(3, 0.6), 9
PROBLEM = (0.2 * A.dag() ** 2 * A**2, qutip.basis(8, 0), [0, END])
LIGHT = {"L": 2 * A, "pulse": sqwp.Pulse(PACKET, sqwp.states.squeezed(db=4))}


def from_a_grid(size):
    """The occupations as a user would get them, from G1 on an even grid."""
    times, step = np.linspace(0, END, size, retstep=True)
    G1 = sqwp.field_correlation(
        *PROBLEM[:2], times, times, kind="G1", **LIGHT, options={"progress_bar": ""}
    )
    rows, columns = np.triu_indices(size)
    matrix = np.zeros((size, size), complex)
    matrix[rows, columns] = G1[rows, columns - rows] * step
    return np.linalg.eigvalsh(matrix, "U")[:-4:-1]


def main():
    _, solve = timed(partial(sqwp.mesolve, *PROBLEM, **LIGHT))
    modes, finding = timed(partial(sqwp.output_modes, *PROBLEM, **LIGHT))
    _, variance = timed(partial(sqwp.output_variance, *PROBLEM, mode=PACKET.shifted(0.8), **LIGHT))
    _, counts = timed(partial(sqwp.photon_counts, *PROBLEM, up_to=4, **LIGHT))
    occupations, grid = timed(partial(from_a_grid, 50))
    gap = np.abs(occupations - modes.occupations).max() / modes.occupations[0]
    print(f"  mesolve {solve:.2f} s, output_modes {finding:.2f} s")
    print(f"  a grid of 50 x 50: {grid:.1f} s, with occupations off by {gap:.0e} of the first")
    return [
        goal("grid / output_modes", grid / finding, least=1),
        goal("output_modes / mesolve", finding / solve, most=20),
        goal("output_variance / mesolve", variance / solve, most=4),
        goal("photon_counts up to 4 / mesolve", counts / solve, most=8),
    ]

"""What the generator's kernel makes of the processor, and one thread against two.

The peak is that of BLAS on large complex matrices, and the bandwidth that of NumPy's copy of a
large array, both on one thread.
"""

import warnings
from functools import partial

import numpy as np

from qutip_sqwp._numerics.threads import solver_threads
from qutip_sqwp._numerics.vectors import aligned_zeros
from qutip_sqwp.light.cascade import CascadeLadder
from qutip_sqwp.model.equation import Equation
from qutip_sqwp.model.program import Workspace
from qutip_sqwp.model.system import System

from . import workloads
from .measure import goal, timed

STAGES = 12
# The stages of DOP853 sum this many earlier ones, on average.
SUMMED = 6
CALLS = ("qubit in a cavity", "Kerr cavity", "many packets", "modes of the output", "readout shots")


def machine():
    """GFLOP/s and GB/s."""
    matrix = np.ones((1000, 1000), complex)
    source, target = np.ones((2, 2**25))
    with solver_threads(1):
        _, product = timed(lambda: matrix @ matrix, 1)
    _, copy = timed(lambda: np.copyto(target, source), 1)
    return 8 * len(matrix) ** 3 / product / 1e9, 2 * source.nbytes / copy / 1e9


def kernel(cavity_levels, ladder_levels):
    """For one application: the dimension, seconds on one and two threads, operations and bytes."""
    call = workloads.qubit_in_cavity(cavity_levels, workloads.gaussian(10), drive=0.4)
    ladder = CascadeLadder(call["pulse"], (ladder_levels,), (0, 6), 1e-9)
    equation = Equation(System.read(call["H"], call["L"]), [ladder])
    generator = equation.generator.packed(None, True)
    rows = aligned_zeros((1 + STAGES) * generator.storage.size).reshape(1 + STAGES, -1)
    rows[0] = np.random.default_rng(0).random(rows.shape[1])
    factors = 1e-3 * (np.tri(STAGES, 1 + STAGES) - np.tri(STAGES, 1 + STAGES, 1 - SUMMED))
    factors[:, 0] = 1
    values = equation.generator_at(3.0)[None]
    stages = partial(Workspace(generator, 1).apply_in_turn, values, factors, rows, rows[1:])
    seconds = []
    for threads in (1, 2):
        with solver_threads(threads):
            seconds.append(timed(stages, 0.5)[1] / STAGES)
    size = equation.dimension
    summed = np.count_nonzero(factors) / STAGES
    # On the triangle, each element of the drift and of a jump multiplies half a row from each side.
    operations = 8 * sum(equation.table.counts) * size + 2 * summed * size**2
    # It reads the triangles of the stages and writes one. It writes R, and reads it from each side.
    moved = 16 * size**2 * ((summed + 1) / 2 + 3)
    return size, *seconds, operations, moved


def main():
    peak, bandwidth = machine()
    print(f"  BLAS reaches {peak:.0f} GFLOP/s, and a copy {bandwidth:.0f} GB/s")
    print(f"  {'dimension':>10}{'µs':>9}{'of peak':>9}{'of bandwidth':>14}{'gain of two':>13}")
    for levels in ((2, 8), (4, 16), (8, 20), (16, 22), (32, 22)):
        size, one, two, operations, moved = kernel(*levels)
        shares = f"{operations / one / peak / 1e9:9.0%}{moved / one / bandwidth / 1e9:14.0%}"
        print(f"  {size:10}{1e6 * one:9.0f}{shares}{one / two:13.2f}")
    print(f"  {'seconds':48}{'one':>8}{'two':>8}{'gain':>7}")
    gains = []
    for kind in CALLS:
        for name, solve in workloads.KINDS[kind][1].items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                (first, one), (second, two) = (
                    timed(partial(solve, {"progress_bar": "", "num_cpus": count}), 3)
                    for count in (1, 2)
                )
            if not np.array_equal(first, second):
                raise RuntimeError(f"The result of {kind}, {name} depends on the threads.")
            gains.append(one / two)
            print(f"  {kind + ': ' + name:48}{one:8.2f}{two:8.2f}{one / two:7.2f}")
    return [goal("least gain of a second thread", min(gains), least=0.9)]

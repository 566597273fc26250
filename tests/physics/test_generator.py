"""The generator as a value: its kernel, its adjoint and its superoperator agree."""

import subprocess
import sys

import numpy as np
import pytest
import qutip

from qutip_sqwp import Pulse, packets, sources, states
from qutip_sqwp._numerics.entries import Entries, identity, unpack
from qutip_sqwp._numerics.generator_kernel import IDENTITY
from qutip_sqwp._numerics.table import Table
from qutip_sqwp.analysis.covariance import CovarianceTerms
from qutip_sqwp.analysis.moments import ModeList
from qutip_sqwp.model.counters import CountedChannel, Counters
from qutip_sqwp.model.equation import Equation
from qutip_sqwp.model.generator import Generator
from qutip_sqwp.model.model import Model
from qutip_sqwp.model.program import Term, Workspace
from qutip_sqwp.model.system import System
from qutip_sqwp.resolution import FormKind, Resolution

from ..support import CHIRP, GROUND, LOWER, close, random_system

T = 0.7
SQUEEZED = Pulse(CHIRP, states.squeezed(db=1, phi=0.3, alpha=0.2j))
MODES = [packets.square(2), packets.square(2).detuned(np.pi)]
GRID = np.linspace(0, 2, 9)
LIGHTS = {
    "vacuum": ("cascade", []),
    "cascade": ("cascade", [SQUEEZED]),
    "fock": ("fock", [Pulse(CHIRP, states.fock(2))]),
    "squeezed": ("squeezed", [SQUEEZED]),
    "gaussian": ("cascade", [sources.gaussian(MODES, 0.01 * np.eye(2), 0.1j * np.eye(2))]),
    "photons": ("fock", [sources.photons([CHIRP, MODES[1]])]),
    "pair": ("fock", [sources.two_photon(GRID, np.exp(0.2j * np.outer(GRID, GRID)))]),
    "amplifier": ("cascade", [sources.amplifier(1, 0.1j, detuning=0.3, efficiency=0.8)]),
    "emitter": ("cascade", [sources.emitter(qutip.sigmay(), LOWER, GROUND)]),
}
COUPLINGS = {
    "plain": None,
    "counted": Counters((CountedChannel(0, 0.7, 2),)),
    "covariance": CovarianceTerms(ModeList((CHIRP,), (0,)), 3),
}


def equation_of(system, light, coupling="plain"):
    form, lights = LIGHTS[light] if isinstance(light, str) else light
    resolution = Resolution(targets=(1e-2,), form=FormKind(form), system_size=system.size)
    segments = Model(system, lights, resolution, (0, 2)).segments()
    ladders = next(segment.equation.ladders for segment in segments if segment.end > T)
    return Equation(system, ladders, COUPLINGS[coupling])


def generic_system(with_superoperator):
    H, _, others = random_system(1)
    extra = [[0.3 * qutip.lindblad_dissipator(others["L"].dag()), np.cos]] * with_superoperator
    driven = [H, [others["L"] + others["L"].dag(), np.sin]]
    return System.read(driven, others["L"], others["S"], [*others["c_ops"], *extra], None)


def random_batch(seed, dimension, members):
    return np.random.default_rng(seed).normal(size=(dimension, members, dimension, 2)) @ [1, 1j]


def by_superoperator(generator, coefficients, batch):
    entries = generator.superoperator
    plain, conjugated = unpack(entries.term)
    factors = np.array(coefficients, complex)
    values = entries.value * factors[plain] * factors[conjugated].conj()
    matrix = entries._replace(value=values).sparse(batch.size)
    column = matrix @ batch.transpose(1, 2, 0).ravel()
    return column.reshape(generator.members, len(batch), len(batch)).transpose(2, 0, 1)


def agree(actual, expected):
    close(actual, expected, 1e-12 * np.abs(expected).max())


@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize("with_superoperator", [False, True])
@pytest.mark.parametrize("light", LIGHTS)
def test_apply_is_the_superoperator_and_has_the_adjoint(light, with_superoperator, coupling):
    equation = equation_of(generic_system(with_superoperator), light, coupling)
    generator = equation.generator
    coefficients = equation.coefficients(T)
    R, Y = (random_batch(seed, equation.dimension, generator.members) for seed in (0, 1))
    change = generator.apply(generator.at(coefficients), R)
    agree(change, by_superoperator(generator, coefficients, R))

    adjoint = generator.adjoint()
    agree(np.vdot(adjoint.apply(adjoint.at(coefficients), Y), R), np.vdot(Y, change))

    hermitian = R + R.conj().T
    halved = generator.apply(generator.at(coefficients), hermitian, is_hermitian=True)
    agree(halved, change + change.conj().T)


@pytest.mark.parametrize("is_hermitian", [False, True])
@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize("shift", [0, 1, -2])
@pytest.mark.parametrize(
    "state", [states.fock(5), states.squeezed(db=12, phi=0.3)], ids=["number", "parity"]
)
def test_blocks_give_what_full_matrices_give(state, shift, coupling, is_hermitian):
    a = qutip.destroy(14)
    system = System.read(a.dag() ** 2 * a**2, (0.6 + 0.8j) * a, 1j, [0.3 * a * a], None)
    equation = equation_of(system, ("cascade", [Pulse(CHIRP, state)]), coupling)
    first = np.kron(np.eye(14, k=shift), np.eye(equation.ladder_size))[:, None]
    first = np.pad(first, [(0, 0), (0, equation.members - 1), (0, 0)])
    generator = equation.generator.packed(first, is_hermitian)
    storage = generator.storage
    assert storage.blocks.count > 1
    packed = storage.pack(random_batch(2, equation.dimension, equation.members))
    change = np.empty_like(packed)
    Workspace(generator, 1).apply(equation.generator_at(T), packed, change)
    expected = by_superoperator(
        equation.generator, equation.coefficients(T), storage.unpack(packed)
    )
    agree(storage.unpack(change), expected)


def test_the_kernel_follows_the_plain_formula():
    A, B = random_batch(3, 5, 2).swapaxes(0, 1)
    w = np.array([[0.5, 2j], [0, -1]])
    A_entries, B_entries, w_entries = (Entries.of(qutip.Qobj(each)) for each in (A, B, w))
    terms = (Term(0, 1, w_entries), Term(1, IDENTITY, w_entries), Term(IDENTITY, 0, identity(2)))
    generator = Generator(Table([A_entries, B_entries], 5), terms, members=2)
    generator = generator.with_operator(identity(5)) + [Term(2, IDENTITY, w_entries)]
    batch = random_batch(4, 5, 4)
    R = batch.swapaxes(0, 1).reshape(2, 2, 5, 5)
    expected = np.einsum("ij,gjab->giab", w, A @ R @ B.conj().T + B @ R + R) + R @ A.conj().T
    agree(generator.apply(generator.at([1]), batch).swapaxes(0, 1), expected.reshape(4, 5, 5))


def test_the_kernel_works_where_it_cannot_be_cached():
    script = """
import numba.core.caching, qutip
numba.core.caching.CacheImpl._locator_classes = []  # as if no folder could be written to
import qutip_sqwp as sqwp
from qutip_sqwp.model.program import Workspace
H = [[qutip.sigmax(), lambda t: t]]
print(f"{sqwp.mesolve(H, qutip.basis(2, 0), [0, 1], L=0, pulse=None).final_state[1, 1].real:.5f}")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == f"{np.sin(0.5) ** 2:.5f}\n", done.stderr
    assert done.stderr.count("compiling") == 1

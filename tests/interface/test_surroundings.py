"""Parallel maps, other versions of QuTiP, and input that is right only up to rounding."""

import copy
import subprocess
import sys

import numpy as np
import pytest
import qutip

import qutip_sqwp as sqwp
from qutip_sqwp import Pulse, network, packets, sources, states

from ..support import CHIRP, EXCITED, GROUND, IDLE, LOWER, NUMBER, QUIET, close

PHOTON = Pulse(packets.square(1), states.fock(1))


def printed_by(code):
    """What the code prints as the main module of a new interpreter, as a notebook's cells are."""
    head = "import numpy as np, qutip\n"
    done = subprocess.run([sys.executable, "-c", head + code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def nothing_late(t, rho):
    return None if t else 0.0


@pytest.mark.parametrize("solver", [sqwp.mcsolve, sqwp.smesolve])
def test_a_parallel_map_raises_the_error_of_a_batch(solver):
    options = {**QUIET, "map": "parallel", "num_cpus": 1}
    with pytest.raises(TypeError, match="e_ops"):
        solver(
            IDLE,
            EXCITED,
            [0, 1],
            L=LOWER,
            pulse=None,
            e_ops=[nothing_late],
            ntraj=2,
            options=options,
        )


@pytest.mark.parametrize(
    "light",
    [sources.amplifier(2, np.sin), sources.emitter([[qutip.sigmax(), np.cos]], LOWER, GROUND)],
)
def test_workers_see_the_same_source_as_the_caller(light):
    def means(**options):
        keywords = {"L": LOWER, "pulse": light, "e_ops": [NUMBER], "ntraj": 2, "seeds": 1}
        return sqwp.smesolve(IDLE, GROUND, [0.5, 1.5], **keywords, options=QUIET | options).expect

    close(means(map="parallel", num_cpus=2), means(), 1e-12)


def test_a_function_of_a_notebook_is_refused_for_workers_that_start_afresh():
    said = printed_by("""
import multiprocessing, qutip_sqwp as sqwp
qutip.solver.parallel.mp_context = multiprocessing.get_context("spawn")
def chirp(t): return t
a = qutip.destroy(2)
try:
    sqwp.smesolve(0 * a, qutip.basis(2, 1), [0, 1], L=[[[a, chirp]]], pulse=None, ntraj=2,
                  options={"map": "parallel"})
except ValueError as error:
    print(error)
""")
    assert "'chirp'" in said
    assert "loky" in said


def test_a_missing_private_name_fails_only_its_own_feature():
    said = printed_by("""
import qutip.solver.sode.ssystem as private
for name in [name for name in vars(private) if "Stochastic" in name]:
    delattr(private, name)
import qutip_sqwp as sqwp
a = qutip.destroy(2)
problem = {"H": 0 * a, "rho0": qutip.basis(2, 1), "tlist": [0, 1], "L": a, "pulse": None}
print(f"{sqwp.mesolve(**problem).final_state[1, 1].real:.4f}")
print(sqwp.smesolve(**problem, ntraj=2, options={"progress_bar": ""}).num_trajectories)
try:
    sqwp.smesolve(**problem, ntraj=2, options={"progress_bar": "", "method": "platen"})
except ImportError as error:
    print(error)
""")
    assert said.startswith(f"0.3679\n2\nWith QuTiP {qutip.__version__}")


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, np.ndarray.copy, lambda x: x[:1]])
def test_a_copy_of_an_estimate_keeps_its_truncation(duplicate):
    counts = sqwp.photon_counts(IDLE, GROUND, [0, 1], up_to=1, L=LOWER, pulse=PHOTON)
    assert duplicate(counts).truncation == counts.truncation


@pytest.mark.parametrize("kind", [sqwp.FockHierarchy, sqwp.Cascade])
def test_an_observable_of_a_form_may_depend_on_time(kind):
    form = kind(IDLE, LOWER, PHOTON, n_max=1)
    for widened in (form.observable, form.lifted):
        varying = widened(qutip.QobjEvo([qutip.sigmay(), [NUMBER, lambda t: np.cos(t)]]))
        close(varying(0.7).full(), widened(qutip.sigmay() + np.cos(0.7) * NUMBER).full(), 1e-14)


def test_a_loop_does_not_multiply_the_rounding_of_a_mirror():
    angle = 0.05
    cos, sin = np.float32([np.cos(angle), np.sin(angle)])
    mirror = network.Node(0, [0, 0], [[cos, -sin], [sin, cos]])
    inside = network.side_by_side(network.phase_shift(0), network.Node(0, 0.02 * LOWER))
    ring = network.feedback(network.series(mirror, inside), 1, 1)
    result = sqwp.mesolve(ring.H, EXCITED, [0, 1], L=ring.L, S=ring.S, pulse=None, e_ops=NUMBER)
    close(result.expect[0][-1], np.exp(-((0.02 / np.tan(angle / 2)) ** 2)), 1e-4)


def test_a_network_without_channels_is_a_closed_system():
    loop = network.feedback(network.Node(0, 0.8 * LOWER, np.exp(1.2j)), 0, 0)
    start = (GROUND + EXCITED).unit()
    result = sqwp.mesolve(loop.H, start, [0, 1], L=loop.L, S=loop.S, pulse=None)
    close(result.final_state[0, 1], np.exp(-0.32j / np.tan(0.6)) / 2, 1e-6)


def test_every_source_takes_an_array_of_channels():
    channel = np.arange(2)
    t = np.linspace(0, 1, 5)
    lights = [
        sources.photons([CHIRP] * 2, channel=channel),
        sources.two_photon(t, np.ones((5, 5)), channel=channel),
        sources.amplifier(1, db=1, channel=channel),
        sources.emitter(IDLE, [LOWER, LOWER], EXCITED, channel=channel),
    ]
    assert {light.channels for light in lights} == {(0, 1)}


def test_an_array_on_a_grid_of_picoseconds_inside_a_sum():
    x = 2 * np.linspace(0, 1, 21) ** 2
    total = qutip.coefficient(x**2, tlist=1e-12 * x) + qutip.coefficient(lambda t: 0.1)
    result = sqwp.mesolve([[1e12 * qutip.sigmax(), total]], GROUND, [0, 2e-12], L=0, pulse=None)
    close(qutip.expect(NUMBER, result.final_state), np.sin(8 / 3 + 0.2) ** 2, 2e-6)


def test_counted_flux_at_the_sharp_end_of_a_packet_is_that_of_the_system():
    e_ops = [sqwp.output.flux(), NUMBER]
    light = {"L": LOWER, "pulse": PHOTON, "e_ops": e_ops}
    result = sqwp.mcsolve(IDLE, GROUND, [0, 1], **light, ntraj=50, seeds=1, options=QUIET)
    close(result.expect[0][-1], result.expect[1][-1], 1e-9)


def test_a_comparison_turns_its_bath_with_S():
    def fitted(phi, S):
        pulse = Pulse(packets.square(1), states.squeezed(db=4, phi=phi))
        start = (GROUND + 1j**0.3 * EXCITED).unit()
        light = {"L": LOWER, "pulse": pulse, "S": S, "e_ops": [qutip.sigmax(), qutip.sigmay()]}
        return sqwp.markov.compare(IDLE, start, np.linspace(0, 1, 5), **light).fit.r

    close(fitted(0.2, np.exp(0.9j)), fitted(1.1, None), 1e-4)


class TestRefusals:
    def test_a_pump_that_is_noise(self):
        noise = np.random.default_rng(1)
        light = sources.amplifier(1, lambda t: 0.2 * noise.random())
        with pytest.raises(ValueError, match="epsilon"):
            sqwp.mesolve(IDLE, GROUND, [0, 1], L=LOWER, pulse=light)

    def test_a_fault_in_an_emitter_names_it(self):
        light = sources.emitter([[LOWER, np.sin]], LOWER, GROUND)
        with pytest.raises(ValueError, match="In the emitter: `H`"):
            sqwp.mesolve(IDLE, GROUND, [0, 1], L=LOWER, pulse=light)

    def test_a_malformed_string_names_its_argument(self):
        with pytest.raises(ValueError, match="`H`"):
            sqwp.mesolve([[NUMBER, "cos(t"]], GROUND, [0, 1], L=LOWER, pulse=None)

"""Joint and heralded states of the outgoing light, and the statistics of its clicks."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip
from scipy.stats import binom, poisson

import qutip_sqwp as sqwp
from qutip_sqwp import Pulse, packets, states
from tests.support import (
    CHIRP,
    EXCITED,
    GROUND,
    LOWER,
    NOTHING,
    NUMBER,
    QUIET,
    SUPERPOSITION,
    assert_frequencies,
    close,
    random_system,
)

SQUARE = packets.square(2)


def splitter(theta):
    cos, sin = math.cos(theta), math.sin(theta)
    return {"L": [0, 0], "S": [[cos, -sin], [sin, cos]]}


def projector(ket):
    return ket.unit().proj().full()


@pytest.mark.parametrize("form", ["auto", "cascade"])
def test_two_photons_leave_a_splitter_together(form):
    pulses = [Pulse(CHIRP, states.fock(1), channel) for channel in (0, 1)]
    light = {**splitter(np.pi / 4), "pulse": pulses, "form": form}
    state = sqwp.output_state(*NOTHING, [0, 2], mode=[CHIRP] * 2, dim=3, channel=[0, 1], **light)
    assert state.dims == [[3, 3], [3, 3]]
    close(state.full(), projector(qutip.basis([3, 3], [2, 0]) - qutip.basis([3, 3], [0, 2])), 1e-6)
    with pytest.raises(ValueError, match="`heralds` must be able to occur"):
        sqwp.output_state(*NOTHING, [0, 2], mode=CHIRP, dim=3, heralds={1: 1}, **light, tol=1e-3)


def test_a_decaying_atom_is_in_a_bell_state_with_its_photon():
    end, detuning = math.log(2), 1.3
    mode = packets.from_function(lambda t: np.exp(-t / 2 - 1j * detuning * t), (0, end))
    light = {"L": 1j * LOWER, "pulse": None, "system": True}
    state = sqwp.output_state(detuning * NUMBER, EXCITED, [0, end], mode=mode, dim=2, **light)
    kept = np.exp(-1j * detuning * end) * EXCITED & qutip.basis(2, 0)
    close(state.full(), projector(kept + 1j * (GROUND & qutip.basis(2, 1))), 1e-6)


def test_an_atom_with_two_ground_states_ends_entangled_with_the_channel_of_its_photon():
    up, down, upper, _ = (qutip.basis([2, 2], list(each)) for each in np.ndindex(2, 2))
    L, mode = [0.6 * up * upper.dag(), 0.8j * down * upper.dag()], packets.decaying_exponential(1)
    wanted = {"mode": [mode, mode], "dim": 2, "channel": [0, 1], "system": True}
    state = sqwp.output_state(0 * L[0], upper, [0, 40], L=L, pulse=None, **wanted)
    first, second = qutip.basis([2, 2], [1, 0]), qutip.basis([2, 2], [0, 1])
    assert state.dims == [[2, 2, 2, 2]] * 2
    close(state.full(), projector(0.6 * (up & first) + 0.8j * (down & second)), 1e-6)


def test_a_photon_that_is_cut_in_two_is_shared_by_the_halves():
    halves = [packets.from_function(CHIRP, (0, 0.8)), packets.from_function(CHIRP, (0.8, 2))]
    halves[1] = packets.from_function(lambda t: 1j * CHIRP(t), (0.8, 2))
    light = {"L": 0, "pulse": Pulse(CHIRP, states.fock(1))}
    state = sqwp.output_state(*NOTHING, [0, 2], mode=halves, dim=2, **light)
    early = 0.4 - math.sin(0.8 * np.pi) / (2 * np.pi)
    ket = qutip.Qobj([0, -1j * math.sqrt(1 - early), math.sqrt(early), 0])
    close(state.full(), projector(ket), 1e-6)


@pytest.mark.filterwarnings("ignore::qutip_sqwp.LostLightWarning")
@pytest.mark.parametrize("end", [2, 1.3])
def test_overlapping_modes_of_one_channel_share_a_pulse_as_a_splitter_would(end):
    modes = [SQUARE.detuned(np.pi * k) for k in (1, -1, 0)]
    light = {"L": 0, "pulse": Pulse(CHIRP, SUPERPOSITION)}
    state = sqwp.output_state(*NOTHING, [0, end], mode=modes, dim=4, **light)
    seen = packets.from_function(CHIRP, (0, end))
    shares = [mode.overlap(seen) * math.sqrt(1 - CHIRP.remaining(end)) for mode in modes]
    shares.append(math.sqrt(1 - np.vdot(shares, shares).real))
    creators = [qutip.expand_operator(qutip.create(4), [4] * 4, k) for k in range(4)]
    raising = sum(c * creator for c, creator in zip(shares, creators, strict=True))
    vacuum = qutip.basis([4] * 4, [0] * 4)
    amplitudes = enumerate(SUPERPOSITION.full().ravel())
    ket = sum(c / math.sqrt(math.factorial(n)) * raising**n * vacuum for n, c in amplitudes)
    close(state.full(), ket.ptrace([0, 1, 2]).full(), 2e-6)


def test_a_mode_that_ends_empty_needs_no_levels_for_what_passes_on_the_way():
    light = {"L": 0, "pulse": Pulse(SQUARE, states.coherent(2)), "tol": 1e-5}
    state = sqwp.output_state(*NOTHING, [0, 2], mode=SQUARE.detuned(np.pi), dim=2, **light)
    close(state.full(), np.diag([1, 0]), 1e-4)


def test_the_system_beside_its_modes_is_the_one_that_mesolve_gives():
    H, rho0, system = random_system(5)
    light = {**system, "pulse": Pulse(CHIRP, states.fock(1)), "tol": 1e-5}
    state = sqwp.output_state(H, rho0, [0, 3], mode=SQUARE, dim=9, system=True, **light)
    close(state.ptrace(0).full(), sqwp.mesolve(H, rho0, [0, 3], **light).final_state.full(), 1e-4)


def subtracted(state, theta, clicks, dim):
    """cos(θ)^n̂ aᵏ |state⟩, with the norm that gives the probability of k clicks."""
    a = qutip.destroy(60)
    tap = math.sin(theta) ** clicks / math.sqrt(math.factorial(clicks))
    kraus = tap * qutip.qdiags(math.cos(theta) ** np.arange(60), 0) * a**clicks
    whole = (kraus * state.to_qobj(60) * kraus.dag()).full()
    return whole[:dim, :dim], whole.trace().real


@pytest.mark.parametrize(("theta", "clicks"), [(0.4, 1), (1e-5, 1), (0.02, 2), (0.4, 0)])
def test_clicks_behind_a_splitter_subtract_photons(theta, clicks):
    squeezed = states.squeezed(r=0.15, phi=0.4)
    light = {**splitter(theta), "pulse": Pulse(CHIRP, squeezed), "tol": 1e-5}
    state, probability = sqwp.output_state(
        *NOTHING, [0, 2], mode=CHIRP, dim=9, heralds={1: clicks}, return_probability=True, **light
    )
    exact, chance = subtracted(squeezed, theta, clicks, 9)
    close(state.full(), exact / chance, 3e-4)
    close(probability / chance, 1, 1e-4)
    close(qutip.wigner(state, [0], [0])[0, 0], (-1) ** clicks / np.pi, 1e-4)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_click_times_give_a_density_and_a_missed_photon_mixes_the_state(unit):
    theta, eta, times = 0.6, 0.7, np.array([1.5, 0.4])
    packet = packets.from_function(lambda t: CHIRP(t / unit), (0, 2 * unit))
    pulse = Pulse(packet, SUPERPOSITION)
    light = {**splitter(theta), "pulse": pulse, "mode": packet, "dim": 3, "efficiency": eta}
    parts = [(binom.pmf(2, k, eta), *subtracted(pulse.state, theta, k, 3)) for k in (2, 3)]
    exact, chance = (sum(part[0] * part[k] for part in parts) for k in (1, 2))
    density = 2 * np.prod(np.abs(packet(times * unit)) ** 2)
    for herald, factor in [(2, 1), (times * unit, density)]:
        state, probability = sqwp.output_state(
            *NOTHING, [0, 2 * unit], heralds={1: herald}, return_probability=True, **light
        )
        close(state.full(), exact / chance, 1e-5)
        close(probability / (chance * factor), 1, 1e-5)


def test_a_click_entangles_two_atoms():
    a, b = LOWER & qutip.qeye(2), qutip.qeye(2) & LOWER
    H, L = 0.7 * a.dag() * a, [(a + 1j * b) / 2**0.5, (a - 1j * b) / 2**0.5]
    asked = {"mode": [], "dim": [], "system": True, "return_probability": True}
    state, density = sqwp.output_state(
        H, EXCITED & EXCITED, [0, 1], L=L, pulse=None, heralds={0: [0.25], 1: 0}, **asked
    )
    ket = (GROUND & EXCITED) + 1j * np.exp(-0.7j * 0.75) * (EXCITED & GROUND)
    close(state.full(), projector(ket), 1e-6)
    close(density, math.exp(-1.25), 1e-6)


def test_two_heralds_of_bright_light_are_independent_however_rare():
    S = np.linalg.qr([[1, 2, 1j], [5j, 1, 0], [3, 1j, 1]])[0]
    light = {"L": [0] * 3, "S": S, "pulse": Pulse(CHIRP, states.coherent(6)), "mode": CHIRP}
    asked = {"heralds": {1: 2, 2: 1}, "efficiency": [1, 0.9, 0.5], "return_probability": True}
    state, probability = sqwp.output_state(*NOTHING, [0, 2], dim=12, **asked, **light)
    means = np.abs(6 * S[1:, 0]) ** 2 * [0.9, 0.5]
    close(probability / np.prod(poisson.pmf([2, 1], means)), 1, 3e-5)
    close(state.full(), qutip.coherent_dm(12, 6 * S[0, 0], method="analytic").full(), 3e-5)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"mode": [CHIRP, SQUARE]}, "`mode` must hold orthogonal"),
        ({"mode": [CHIRP, SQUARE], "channel": [0, 1, 1]}, "`channel` must be one number"),
        ({"mode": []}, "`mode` must hold a packet"),
        ({"heralds": {0: 1}}, "`heralds` must be on other channels"),
        ({"heralds": {2: 1}}, "`heralds.keys.*below 2"),
        ({"heralds": {1: 2}}, "`heralds` must be able to occur"),
        ({"heralds": {1: [2.5]}}, "`heralds` must be able to occur"),
        ({"heralds": {1: 1}, "efficiency": 0}, "`heralds` must be able to occur"),
        ({"heralds": {1: [4]}}, "`heralds`.*within `tlist`"),
        ({"heralds": {1: 1.0}}, "`heralds`.*times in a list"),
        ({"heralds": {1: 10**12}}, "Lower `heralds`"),
        ({"efficiency": 0.5}, "`efficiency` must be that of the `heralds`"),
        ({"dim": 10**6}, "Lower `dim`"),
    ],
)
def test_a_question_without_an_answer_is_named(asked, message):
    light = {**splitter(0.5), "pulse": Pulse(CHIRP, states.fock(1)), "mode": CHIRP, "dim": 2}
    with pytest.raises((ValueError, TypeError), match=message):
        sqwp.output_state(*NOTHING, [0, 3], **light | asked)


def test_squeezed_vacuum_never_heralds_an_odd_count():
    light = {"L": [0, 0], "pulse": Pulse(CHIRP, states.squeezed(r=0.3), 1), "tol": 1e-4}
    with pytest.raises(ValueError, match="`heralds` must be able to occur"):
        sqwp.output_state(*NOTHING, [0, 2], mode=CHIRP, dim=1, heralds={1: 1}, **light)


@pytest.mark.parametrize("form", ["cascade", "fock"])
def test_squeezed_vacuum_comes_in_pairs(form):
    light = {"L": 0, "pulse": Pulse(CHIRP, states.squeezed(r=math.log(2), phi=0.3)), "form": form}
    counts = sqwp.photon_counts(*NOTHING, [0, 2], up_to=5, **light)
    close(counts, [0.8, 0, 0.144, 0, 0.03888, 0], 1e-6)
    assert counts.truncation.form == form


def test_an_inefficient_detector_thins_the_counts_and_faint_pairs_stay_exact():
    light = {**splitter(0.7), "channel": 1, "efficiency": 0.6, "up_to": 3}
    share = 0.6 * math.sin(0.7) ** 2
    counts = sqwp.photon_counts(*NOTHING, [0, 2], pulse=Pulse(CHIRP, states.fock(5)), **light)
    close(counts, binom.pmf(range(4), 5, share), 1e-6)
    counts = sqwp.photon_counts(*NOTHING, [0, 2], pulse=Pulse(CHIRP, states.thermal(1e-4)), **light)
    close(2 * counts[2] * counts[0] / counts[1] ** 2, 2, 1e-4)


def test_the_counts_behind_a_driven_atom_are_those_of_mcsolve():
    problem = (1.5 * qutip.sigmax(), GROUND, [0, 3])
    light = {"L": LOWER, "pulse": Pulse(SQUARE, states.squeezed(db=4, phi=0.3))}
    runs = sqwp.mcsolve(*problem, **light, ntraj=1000, seeds=1, options=QUIET)
    clicks = [len(each) for each in runs.col_which]
    assert_frequencies(clicks, sqwp.photon_counts(*problem, up_to=4, **light))


def test_the_counts_of_a_driven_system_are_those_of_its_counting_field():
    H, rho0, system = random_system(2)
    L, (c_op,) = system["L"], system["c_ops"]
    jump, plain = 0.7 * qutip.sprepost(L, L.dag()), qutip.liouvillian(H, [L, c_op])
    turns = np.exp(2j * np.pi * np.arange(32) / 32)
    values = [(4 * (plain + (z - 1) * jump)).expm()(rho0).tr() for z in turns]
    light = {"L": L, "pulse": None, "efficiency": 0.7}
    counts = sqwp.photon_counts(
        H, rho0, [0, 4], [qutip.lindblad_dissipator(c_op)], up_to=6, **light
    )
    close(counts, np.fft.fft(values)[:7].real / 32, 1e-6)


def test_the_picture_of_a_state_is_its_wigner_function():
    figure, ax = sqwp.plot.wigner(
        qutip.displace(20, 0.5j * 2**0.5) * qutip.basis(20, 1), [-1, 0, 1]
    )
    close(ax.collections[0].get_array().reshape(3, 3)[2, 1], -1 / np.pi, 1e-6)
    plt.close(figure)
    with pytest.raises(ValueError, match="`state`.*ptrace"):
        sqwp.plot.wigner(qutip.bell_state())


def test_a_herald_below_the_floor_is_refused():
    def chance(photons):
        light = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.coherent(photons**0.5))
        heralded = {
            "mode": [],
            "dim": [],
            "system": True,
            "heralds": {0: 0},
            "return_probability": True,
        }
        return sqwp.output_state(
            qutip.qzero(2), qutip.basis(2), [0, 1], L=0, pulse=light, **heralded
        )[1]

    assert np.log(chance(90)) == pytest.approx(-90, abs=3e-5)
    with pytest.raises(sqwp.ImpossibleRecordError, match="`heralds`"):
        chance(110)

import numpy as np
import pytest
import qutip
from scipy.integrate import simpson

import qutip_sqwp as sqwp
from qutip_sqwp import Pulse, packets, states
from qutip_sqwp.output import flux
from tests.support import (
    CHIRP,
    FORMS,
    GROUND,
    IDLE,
    KEEP,
    LOWER,
    NOTHING,
    NUMBER,
    QUIET,
    SUPERPOSITION,
    assert_frequencies,
    assert_same_mean,
    close,
    distance,
    random_system,
    square_pulse,
    stock_states,
)

TIMES = np.linspace(0, 3, 7)
SPLITTER = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
WAVEGUIDE = [LOWER / np.sqrt(2)] * 2
PHOTON = states.fock(1)


@pytest.mark.parametrize("form", FORMS)
def test_an_empty_channel_is_a_collapse_operator(form):
    H, rho0, system = random_system(1)
    L, S, (c,), state = system["L"], system["S"], system["c_ops"], states.squeezed(0.2, 0.3)
    two = sqwp.mesolve(
        H,
        rho0,
        TIMES,
        L=[c, L],
        S=[[1, 0], [0, S]],
        pulse=[None, Pulse(CHIRP, state, 1)],
        form=form,
    )
    assert (
        distance(
            two.states, sqwp.mesolve(H, rho0, TIMES, **system, pulse=Pulse(CHIRP, state)).states
        )
        < 1e-6
    )


def operator_splitter(seed, levels=3):
    unitary = qutip.rand_unitary(2 * levels, seed=seed).full().reshape(2, levels, 2, levels)
    return [[qutip.Qobj(unitary[j, :, k]) for k in range(2)] for j in range(2)]


def test_an_operator_matrix_of_scattering_under_classical_drives():
    H, rho0, system = random_system(2)
    L, S, alphas = [system["L"], *system["c_ops"]], operator_splitter(2), [0.5j, 0.3 - 0.4j]
    fields = [S[j][0] * alphas[0] + S[j][1] * alphas[1] for j in range(2)]
    coupling = L[0].dag() * fields[0] + L[1].dag() * fields[1]
    exact = stock_states(
        H + (coupling - coupling.dag()) / 2j,
        rho0,
        [0, 0.5, 1],
        [L[j] + fields[j] for j in range(2)],
    )
    pulses = [Pulse(packets.square(1), states.coherent(alpha), k) for k, alpha in enumerate(alphas)]
    assert distance(sqwp.mesolve(H, rho0, [0, 0.5, 1], L=L, S=S, pulse=pulses).states, exact) < 1e-6


JOINT = qutip.Qobj(np.array([0.3, 0.5j, -0.2, 0.4 + 0.3j, 0.1j, 0.6]), dims=[[2, 3], [1, 1]]).unit()
LIGHT = {
    "two pulses": [
        Pulse(CHIRP, SUPERPOSITION),
        Pulse(packets.square(1, 0.5), states.squeezed(0.1, 1), 1),
    ],
    "entangled": Pulse([CHIRP, packets.square(1, 0.5)], JOINT, [1, 0]),
    "time bins": Pulse([packets.square(1), packets.square(1, 1)], JOINT),
    "squeezed pair": Pulse(
        [CHIRP, packets.square(1, 0.5)], states.two_mode_squeezed(0.1, 0.4), [0, 1]
    ),
}


@pytest.mark.parametrize("pulse", LIGHT.values(), ids=LIGHT)
def test_forms_agree_on_several_packets(pulse):
    H, rho0, system = random_system(3, levels=2)
    light = {"L": [system["L"], *system["c_ops"]], "S": operator_splitter(3, 2), "pulse": pulse}
    e_ops = [H, system["L"], flux(0), flux(1), sqwp.output.amplitude(1)]
    first, *others = (
        sqwp.mesolve(H, rho0, TIMES, **light, form=form, e_ops=e_ops, tol=1e-5).expect
        for form in FORMS
    )
    close(others, [first] * 2, 2e-5)
    form = sqwp.Cascade(H, **light, n_max=3)
    stock = form.solver().run(form.initial_state(rho0), TIMES, e_ops=[form.observable(H)])
    close(stock.expect[0], first[0], 2e-5)
    assert_same_mean(
        sqwp.smesolve(
            H,
            rho0,
            TIMES,
            **light,
            phase=[0.3, 1],
            e_ops=e_ops[:2],
            ntraj=200,
            seeds=1,
            options=QUIET,
        ),
        sqwp.mesolve(H, rho0, TIMES, **light, e_ops=e_ops[:2], tol=1e-4),
    )


def test_overlapping_packets_equal_the_same_light_in_one_packet():
    H, rho0, system = random_system(4)
    even, odd = (packets.hermite_gauss(order, 1.5, 0.25) for order in (0, 1))
    mixed = packets.from_function(lambda t: 0.6 * even(t) + 0.8j * odd(t), even.support)
    shared = qutip.Qobj(np.array([0, 0.8j, 0.6, 0]), dims=[[2, 2], [1, 1]])
    coherent = [Pulse(even, states.coherent(0.6 * 0.5)), Pulse(odd, states.coherent(0.8j * 0.5))]
    for several, one in [(Pulse([even, odd], shared), PHOTON), (coherent, states.coherent(0.5))]:
        exact = sqwp.mesolve(H, rho0, TIMES, **system, pulse=Pulse(mixed, one))
        assert (
            distance(sqwp.mesolve(H, rho0, TIMES, **system, pulse=several).states, exact.states)
            < 1e-6
        )


def test_overlapping_photons_are_all_counted():
    pulses = [Pulse(packets.hermite_gauss(order, 0, 0.3), PHOTON) for order in (0, 1)]
    result = sqwp.mcsolve(
        IDLE, GROUND, [-3, 22], L=LOWER, pulse=pulses, ntraj=40, seeds=2, options=QUIET
    )
    assert {len(times) for times in result.col_times} == {2}


def test_a_waveguide_conserves_photons():
    times, state = np.linspace(-5, 20, 1001), states.squeezed(db=8)
    pulse = Pulse(packets.gaussian(0, 0.7), state)
    out = sqwp.mesolve(
        0.3 * NUMBER, GROUND, times, L=WAVEGUIDE, pulse=pulse, e_ops=[flux(0), flux(1)]
    ).expect
    close(simpson(out[0] + out[1], x=times), state.photons, 2e-6)


def test_a_long_photon_is_reflected():
    times, packet = np.linspace(-160, 160, 801), packets.gaussian(0, 20)
    out = sqwp.mesolve(
        IDLE, GROUND, times, L=WAVEGUIDE, pulse=Pulse(packet, PHOTON), e_ops=flux(1)
    ).expect[0]
    w = np.linspace(-0.3, 0.3, 601)
    exact = simpson(abs(packet.spectrum(w)) ** 2 / (1 + 4 * w**2), x=w)
    assert exact > 0.997
    close(simpson(out, x=times), exact, 1e-6)


@pytest.mark.parametrize("delay", [0, 0.6, 3])
def test_hong_ou_mandel(delay):
    first, second = packets.gaussian(0, 0.4), packets.gaussian(delay, 0.4)
    light = {
        "L": [0, 0],
        "S": SPLITTER,
        "pulse": [Pulse(first, PHOTON, 0), Pulse(second, PHOTON, 1)],
    }
    exact = (1 - np.exp(-(delay**2) / 0.64)) / 2
    times, delays = np.linspace(-2.5, 5.5, 41), np.linspace(0, 8, 81)
    G2 = sum(
        sqwp.field_correlation(*NOTHING, times, delays, kind="G2", channel=pair, **light)
        for pair in ((0, 1), (1, 0))
    )
    close(simpson(G2, x=delays).sum() * 0.2, exact, 1e-5)
    which = sqwp.mcsolve(*NOTHING, [-4, 7], **light, ntraj=1000, seeds=3, options=QUIET).col_which
    assert {len(channels) for channels in which} == {2}
    assert_frequencies([len(set(channels)) - 1 for channels in which], [1 - exact, exact])


def test_two_mode_squeezed_vacuum_has_twin_counts_and_squeezed_sums():
    pulse = Pulse(
        [packets.square(1), packets.square(2)], states.two_mode_squeezed(0.5, 0.3), [0, 1]
    )
    light = {"L": [0, 0], "pulse": pulse, "ntraj": 1000, "seeds": 4}
    which = sqwp.mcsolve(*NOTHING, [0, 2], **light, options=QUIET).col_which
    assert all(channels.count(0) == channels.count(1) for channels in which)
    assert_frequencies(
        [len(channels) // 2 for channels in which],
        np.tanh(0.5) ** np.array([0, 2, 4]) / np.cosh(0.5) ** 2,
    )
    record = sqwp.smesolve(
        *NOTHING, [0, 1, 2], **light, phase=0.3, options={**QUIET, "store_measurement": True}
    ).measurement
    x_1, x_2 = record[:, 0, 0], record[:, 1].sum(axis=1) / np.sqrt(2)
    assert [np.var(x_1 + x_2) / 2, np.var(x_1 - x_2) / 2] == pytest.approx(
        [1 / np.e, np.e], rel=0.15
    )


def test_two_mode_squeezing_is_two_squeezed_pulses_on_a_splitter():
    atom, e_ops = (qutip.sigmax(), GROUND, TIMES), [LOWER, NUMBER, flux(0), flux(1)]
    light = {"L": [LOWER, 0.5j * LOWER], "e_ops": e_ops, "tol": 1e-5}
    joint = sqwp.mesolve(
        *atom, **light, pulse=Pulse([CHIRP] * 2, states.two_mode_squeezed(0.5, 0.3), [0, 1])
    )
    singles = [Pulse(CHIRP, states.squeezed(r, 0.3), k) for k, r in enumerate((0.5, -0.5))]
    close(joint.expect, sqwp.mesolve(*atom, **light, S=SPLITTER, pulse=singles).expect, 2e-5)


def test_each_channel_has_its_own_detector():
    H, rho0, system = random_system(5)
    L, pulse, times = (
        [system["L"], *system["c_ops"]],
        Pulse(CHIRP, SUPERPOSITION),
        np.linspace(0, 2, 201),
    )
    one = {"L": L[0], "c_ops": L[1], "pulse": pulse, "efficiency": 0.8}
    two = {"L": L, "pulse": pulse, "efficiency": [0.8, 0]}
    record = sqwp.smesolve(H, rho0, times, **two, phase=[0.4, 2], ntraj=1, seeds=5, options=KEEP)
    alone = sqwp.filter_homodyne(
        H, rho0, times, **one, phase=0.4, measurement=record.measurement[0, 0]
    )
    both = sqwp.filter_homodyne(
        H, rho0, times, **two, phase=[0.4, 2], measurement=record.measurement[0]
    )
    assert distance(alone.states, both.states) < 1e-6
    two["efficiency"] = [0.8, 1]
    listed = sqwp.filter_counts(H, rho0, TIMES, **two, clicks=[[0.4, 1.5], [0.9]])
    paired = sqwp.filter_counts(H, rho0, TIMES, **two, clicks=[0.4, 0.9, 1.5], which=[0, 1, 0])
    assert distance(listed.states, paired.states) == 0


def test_output_functions_choose_their_channel():
    light = {
        "L": [0, 0],
        "S": [[0.6, -0.8], [0.8, 0.6]],
        "pulse": Pulse(CHIRP, PHOTON),
        "channel": 1,
    }
    close(sqwp.output_modes(*NOTHING, [0, 2], n_modes=1, **light).occupations, [0.64], 1e-6)
    close(
        sqwp.output_state(*NOTHING, [0, 2], mode=CHIRP, dim=2, **light).diag(), [0.36, 0.64], 1e-6
    )
    close(sqwp.output_variance(*NOTHING, [0, 2], mode=CHIRP, **light), 10 * np.log10(2.28), 1e-5)


@pytest.mark.parametrize(("packet", "period"), [(CHIRP, 2), (packets.gaussian(1, 0.15), 2)])
def test_a_train_is_one_solve_after_another(packet, period):
    H, rho, system = random_system(6)
    train = Pulse(packet, states.squeezed(0.4, 0.3, n=1)).train(3, period)
    together = sqwp.mesolve(H, rho, [0, 6], **system, pulse=train[::-1])
    for k, pulse in enumerate(train):
        rho = sqwp.mesolve(H, rho, [2 * k, 2 * k + 2], **system, pulse=pulse).final_state
    assert distance([rho], together.states[1:]) < 1e-6


def test_a_train_has_its_flux_at_every_joint_and_gives_all_its_clicks():
    train, times = Pulse(packets.square(0.1), PHOTON).train(12, 0.1), np.arange(12) / 10
    close(sqwp.mesolve(*NOTHING, times, L=0, pulse=train, e_ops=flux()).expect[0], 10, 1e-6)
    result = sqwp.mcsolve(
        IDLE, GROUND, [0, 22], L=LOWER, pulse=train, ntraj=20, seeds=6, options=QUIET
    )
    assert {len(times) for times in result.col_times} == {12}


def test_a_train_of_short_pulses_tends_to_the_broadband_bath():
    H, rho0, system = random_system(7)
    bath = stock_states(H, rho0, [0, 1], sqwp.markov.broadband(system["L"], 0.5, 0.7))
    errors = []
    for count in (10, 20, 40):
        train = square_pulse(1 / count, r=0.5, phi=0.7).train(count, 1 / count)
        errors.append(
            distance(
                sqwp.mesolve(H, rho0, [0, 1], L=system["L"], pulse=train, tol=1e-5).states, bath
            )
        )
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(2, rel=0.1)

"""Amplifiers and emitters, against closed forms and cascades written out in stock QuTiP."""

import math
import pickle

import numpy as np
import pytest
import qutip

import qutip_sqwp as sqwp
from qutip_sqwp import packets, sources, states
from tests.support import EXCITED, GROUND, IDLE, LOWER, NUMBER, close, distance, random_system

TIMES = np.linspace(0, 2, 5)
EXACT = {"atol": 1e-11, "rtol": 1e-9, "max_step": 0.02, "nsteps": 10**6}


def cascaded(H, system, H_source, fields, losses):
    """The Hamiltonian, outputs and other collapse operators of a source before a system."""
    one, other = qutip.qeye_like(H), qutip.qeye_like(fields[0])
    L = [each & other for each in np.atleast_1d(np.array(system["L"], object))]
    SC = [system.get("S", one) & each for each in fields]
    whole = (H & other) + qutip.tensor(qutip.QobjEvo(one), qutip.QobjEvo(H_source))
    for coupling, field in zip(L, SC, strict=True):
        whole += (coupling.dag() * field - field.dag() * coupling) / 2j
    unseen = [each & other for each in system.get("c_ops", [])] + [one & each for each in losses]
    outputs = [coupling + field for coupling, field in zip(L, SC, strict=True)]
    # QuTiP 5.1 makes the superoperator of a dense operator dense, which takes minutes to solve.
    return whole.to("csr"), [x.to("csr") for x in outputs], [x.to("csr") for x in unseen]


def cavities(gamma, gain, phi, detuning, efficiency, levels, count=1):
    """The amplifier's Hamiltonian, fields and losses in the number basis, and its first state."""
    a = [qutip.expand_operator(qutip.destroy(levels), [levels] * count, k) for k in range(count)]
    pair = 0.5j * count * np.exp(-2j * phi) * a[0] * a[-1]
    H = qutip.QobjEvo([detuning * sum(x.dag() * x for x in a), [pair + pair.dag(), gain]])
    fields, losses = ([np.sqrt(2 * gamma * x) * b for b in a] for x in (efficiency, 1 - efficiency))
    return H, fields, losses, qutip.steadystate(H(0), fields + losses)


def pump(t):
    return 0.3 + 1.5 * np.exp(-((t - 0.6) ** 2) / 0.03)


@pytest.mark.parametrize(
    ("epsilon", "detuning", "efficiency"), [(0.5, 0, 1), (0.6, 0.7, 0.8), (pump, -0.5, 0.9)]
)
def test_an_amplifier_equals_its_cavity_in_the_number_basis(epsilon, detuning, efficiency):
    H, rho0, system = random_system(1)
    gain = epsilon if callable(epsilon) else lambda t: epsilon
    *source, first = cavities(1.3, gain, 0.4, detuning, efficiency, 24)
    whole, (X,), unseen = cascaded(H, system, *source)
    exact = qutip.mesolve(whole, rho0 & first, TIMES, [X, *unseen], options=EXACT).states
    light = sources.amplifier(1.3, epsilon, 0.4, detuning=detuning, efficiency=efficiency)
    stored = {"e_ops": sqwp.output.flux(), "options": {"store_states": True}}
    result = sqwp.mesolve(H, rho0, TIMES, **system, pulse=light, **stored)
    assert distance(result.states, [each.ptrace(0) for each in exact]) < 1e-6
    close(result.expect[0], qutip.expect(X.dag() * X, exact), 2e-5)

    form = sqwp.Cascade(H, pulse=pickle.loads(pickle.dumps(light)), n_max=9, **system)
    stock = form.solver().run(form.initial_state(rho0), TIMES).states
    assert distance(map(form.system_state, stock), result.states) < 1e-5


def test_a_cascade_may_start_when_its_frame_is_that_of_an_earlier_pump():
    light, times = sources.amplifier(2, pump, 0.4), [0.9, 1.2]
    form = sqwp.Cascade(qutip.sigmax(), LOWER, light, n_max=12)
    final = form.solver().run(form.initial_state(GROUND, 0.9), times).final_state
    exact = sqwp.mesolve(qutip.sigmax(), GROUND, times, L=LOWER, pulse=light).final_state
    assert distance([form.system_state(final)], [exact]) < 1e-5


def test_a_non_degenerate_amplifier_equals_its_two_cavities():
    H, rho0, system = random_system(2)
    system = {"L": [system["L"], system["c_ops"][0]]}
    *source, first = cavities(1.5, lambda t: 0.25, 0.4, 0.6, 0.8, 5, 2)
    whole, outputs, unseen = cascaded(H, system, *source)
    exact = qutip.mesolve(whole, rho0 & first, TIMES[:3], outputs + unseen, options=EXACT).states
    light = sources.amplifier(1.5, 0.25, 0.4, detuning=0.6, efficiency=0.8, channel=(0, 1))
    found = sqwp.mesolve(H, rho0, TIMES[:3], **system, pulse=light).states
    assert distance(found, [each.ptrace(0) for each in exact]) < 1e-6


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_the_spectra_of_an_amplifier_have_their_closed_form(unit):
    light, w = sources.amplifier(2 * unit, db=15, phi=0.3, efficiency=0.9), np.linspace(-6, 6, 13)
    epsilon, alone = light.epsilon / unit, (IDLE, w * unit, [np.sqrt(unit) * LOWER])
    narrow, wide = (0.9 * 2 * epsilon / (w**2 + (2 + x) ** 2) for x in (epsilon, -epsilon))
    for phase, exact in (
        (0.3, 1 - 4 * narrow),
        (0.3 + np.pi / 2, 1 + 4 * wide),
        (None, wide - narrow),
    ):
        found = sqwp.output_spectrum(*alone, phase=phase, L=0, pulse=light)
        np.testing.assert_allclose(
            found, exact, rtol=3e-5 * bool(phase), atol=1e-6 * wide.max() * (not phase)
        )


def test_the_steady_state_and_its_spectra_agree_with_stock_qutip():
    H, _, system = random_system(3)
    *source, _ = cavities(1.3, lambda t: 0.25, 0.4, 0.7, 0.8, 9)
    whole, (X,), unseen = cascaded(H, system, *source)
    generator, w = qutip.liouvillian(whole(0), [X, *unseen]), np.array([-1.5, -0.4, 0.3, 2])
    steady = qutip.steadystate(generator)
    light = {**system, "pulse": sources.amplifier(1.3, 0.25, 0.4, detuning=0.7, efficiency=0.8)}
    assert distance([sqwp.steadystate(H, **light)], [steady.ptrace(0)]) < 1e-6
    assert distance(sqwp.mesolve(H, None, [0, 1], **light).states, [steady.ptrace(0)] * 2) < 1e-6

    def stock_spectrum(b):
        return qutip.spectrum(
            whole(0), w, [X, *unseen], b.dag(), b - qutip.expect(b, steady), "solve"
        )

    close(sqwp.output_spectrum(H, w, **light), stock_spectrum(X), 1e-5)
    c_ops, b = light.pop("c_ops"), qutip.destroy(3)
    found = sqwp.spectrum(H, None, w, c_ops, b.dag(), b, t=0, **light)
    close(found, stock_spectrum(b & qutip.qeye(9)), 1e-5)


def test_a_spectrum_waits_for_a_late_pump():
    """A slow cavity is linear, so its correlation is that of free decay whatever comes later."""
    a, w = qutip.destroy(4), np.linspace(-0.3, 0.3, 5)
    light = sources.amplifier(1, lambda t: 0.05 * np.exp(-((t - 100) ** 2)))
    found = sqwp.spectrum(
        0 * a, qutip.basis(4, 1), w, [0.3 * a], a.dag(), a, t=0, L=0.1 * a, pulse=light
    )
    close(found, 0.1 / (w**2 + 0.05**2), 1e-4)


def test_an_emitter_that_decays_sends_its_own_photon():
    H, rho0, system = random_system(4)
    photon = sqwp.Pulse(packets.decaying_exponential(1.5).detuned(0.7), states.fock(1))
    light = sources.emitter(0.7 * NUMBER, np.sqrt(1.5) * LOWER, EXCITED)
    found, exact = (sqwp.mesolve(H, rho0, TIMES, **system, pulse=x).states for x in (light, photon))
    assert distance(found, exact) < 2e-6


def test_a_briefly_driven_emitter_equals_the_stock_cascade():
    (H, rho0, system), (H_source, first, source) = random_system(5), random_system(6)
    driven = [
        H_source,
        [qutip.create(3) + qutip.destroy(3), lambda t: 30 * np.exp(-((t - 1.1) ** 2) / 1e-3)],
    ]
    whole, (X,), unseen = cascaded(H, system, driven, [source["L"]], source["c_ops"])
    exact = qutip.mesolve(whole, rho0 & first, TIMES, [X, *unseen], options=EXACT).states
    light = sources.emitter(driven, source["L"], first, source["c_ops"])
    found = sqwp.mesolve(H, rho0, TIMES, **system, pulse=light).states
    assert distance(found, [each.ptrace(0) for each in exact]) < 1e-6


@pytest.mark.parametrize("form", ["auto", "cascade"])
def test_a_coherent_pulse_beside_a_source_is_a_drive(form):
    H, rho0, system = random_system(7)
    del system["S"]
    packet, light = packets.gaussian(1, 0.2), sources.amplifier(2, 0.5, 0.3)
    term = -1j * (0.5 + 0.8j) * system["L"].dag()
    driven = [H, [term + term.dag(), lambda t: packet(t).real]]
    both = [light, sqwp.Pulse(packet, states.coherent(0.5 + 0.8j))]
    found = sqwp.mesolve(H, rho0, TIMES, **system, pulse=both, form=form).states
    assert distance(found, sqwp.mesolve(driven, rho0, TIMES, **system, pulse=light).states) < 2e-6


def test_a_photon_in_another_channel_does_not_disturb_a_source():
    photon = sqwp.Pulse(packets.square(1), states.fock(1), channel=1)
    light, fluxes = sources.amplifier(2, 1), [sqwp.output.flux(0), sqwp.output.flux(1)]
    result = sqwp.mesolve(IDLE, GROUND, [0, 0.5], L=[0, 0], pulse=[light, photon], e_ops=fluxes)
    close(result.expect, [[2 / 3] * 2, [1, 1]], 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sources.amplifier(1, 1), "`epsilon`.*threshold"),
        (lambda: sources.amplifier(1), "`epsilon` and `db`"),
        (lambda: sources.amplifier(1, db=3, channel=(1, 1)), "`channel`"),
        (lambda: solve(sources.amplifier(1, lambda t: 2 - t)), "`epsilon`.*first time"),
        (lambda: solve(sources.amplifier(1, lambda t: np.nan if t > 0.5 else 0)), "`epsilon`"),
        (lambda: solve(sources.amplifier(1, lambda t: 200 * t)), "`epsilon`"),
        (lambda: solve(sources.amplifier(1, db=3), form="fock"), "`form`"),
        (lambda: solve([sources.amplifier(1, db=3)] * 2), "`pulse`.*channel 0"),
        (lambda: sqwp.steadystate(IDLE, L=LOWER, pulse=sources.amplifier(1, pump)), "`pulse`"),
        (lambda: sqwp.steadystate(IDLE, L=0, pulse=sources.amplifier(1, 0.1)), "no unique steady"),
        (
            lambda: sqwp.mesolve(IDLE, None, [0], L=LOWER, pulse=sources.amplifier(1, pump)),
            "`rho0`",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def solve(light, **keywords):
    return sqwp.mesolve(IDLE, GROUND, [0, 1], L=LOWER, pulse=light, **keywords)


def test_a_large_cavity_settles_with_the_moments_of_a_linear_mode():
    """Its steady state is too large to factorise."""
    a, (kappa, gamma, epsilon) = qutip.destroy(16), (1.5, 2, 0.35)
    light = sources.amplifier(gamma, epsilon, 0.3)
    rho = sqwp.steadystate(0 * a, L=np.sqrt(kappa) * a, pulse=light)
    wide, narrow = (
        gamma * epsilon / (z * (z + kappa / 2)) for z in (gamma - epsilon, gamma + epsilon)
    )
    close(
        qutip.expect([a.dag() * a, a * a], rho),
        [wide - narrow, -np.exp(0.6j) * (wide + narrow)],
        1e-5,
    )
    with pytest.raises(ValueError, match="no unique steady"):
        sqwp.steadystate(qutip.qzero(7), L=0, pulse=light)


@pytest.mark.parametrize("t0", [0, 0.7])
def test_a_cascade_from_a_ket_keeps_the_mixed_state_of_its_amplifier(t0):
    light = sources.amplifier(2, lambda t: math.cos(3 * t) * np.exp(1j * t))
    form = sqwp.Cascade(IDLE, LOWER, light, n_max=10)
    flux = qutip.expect(
        form.sc_ops[0](t0).dag() * form.sc_ops[0](t0), form.initial_state(GROUND, t0)
    )
    close(flux, 2 * math.cos(3 * t0) ** 2 / (4 - math.cos(3 * t0) ** 2), 1e-6)


def test_the_cascade_of_a_constant_amplifier_is_constant():
    form = sqwp.Cascade(IDLE, LOWER, sources.amplifier(2, 0.5j), n_max=3)
    assert form.liouvillian.isconstant and form.H.isconstant


@pytest.mark.parametrize("gamma", [1e-6, 1e4])
def test_a_spectrum_spans_rates_that_lie_far_apart(gamma):
    light, w = sources.amplifier(gamma, gamma / 2), gamma * np.linspace(-3, 3, 101)
    found = sqwp.output_spectrum(IDLE, w, [LOWER], phase=0, L=0, pulse=light)
    np.testing.assert_allclose(found, 1 - 2 / ((w / gamma) ** 2 + 1.5**2), rtol=3e-5)


@pytest.mark.parametrize("pulsed", [lambda t: -30, lambda t: 30j])
def test_the_bath_of_a_comparison_follows_the_phase_of_the_pump(pulsed):
    light = {"L": LOWER, "e_ops": [qutip.sigmax(), qutip.sigmay()], "tol": 1e-4}
    start = IDLE, (GROUND + np.exp(0.4j) * EXCITED).unit(), TIMES
    fitted, known = (
        sqwp.markov.compare(*start, pulse=sources.amplifier(100, x, detuning=60), **light).fit.r
        for x in (pulsed, pulsed(0))
    )
    close(fitted, known, 0.02)


def test_a_comparison_takes_the_noise_at_the_frequency_of_a_detuned_atom():
    light = {"L": LOWER, "pulse": sources.amplifier(2000, 600), "e_ops": [NUMBER], "tol": 1e-4}
    number = sqwp.markov.amplifier_noise(1000, 2000, 600)[0]
    found = sqwp.markov.compare(1000 * NUMBER, None, [0, 0.01], **light).quasi_markov.expect[0]
    close(found, number / (2 * number + 1), 1e-3)


def test_vacuum_is_gaussian_light():
    light = sources.gaussian([packets.square(1)], [[0]], [[0]])
    close(sqwp.mesolve(IDLE, EXCITED, [0, 1], L=LOWER, pulse=light).states[1][0, 0], 1 / np.e, 1e-6)

"""Gaussian light in many packets, against closed forms, the hierarchies and stock QuTiP."""

import pickle

import numpy as np
import pytest
import qutip
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import qutip_sqwp as sqwp
from qutip_sqwp import packets, sources, states
from tests.support import (
    CHIRP,
    GROUND,
    IDLE,
    LOWER,
    cavity_response,
    close,
    distance,
    random_system,
)

TIMES = np.linspace(0, 2.4, 7)
GRID = np.linspace(-10, 10, 61)
JSA = np.exp(-(np.add.outer(GRID, GRID) ** 2) / 4 - np.subtract.outer(GRID, GRID) ** 2 / 16)
SHAPES = {
    "smooth": lambda: [packets.gaussian(1.2, 0.25).detuned(x) for x in (0, 2, -3)],
    "sharp ends": lambda: [packets.square(2), packets.square(1.2, 0.4).detuned(3), CHIRP],
}


def random_moments(seed, count, size, thermal=0.0):
    """N and M of thermal modes after a random quadratic Hamiltonian."""
    rng = np.random.default_rng(seed)
    h, s = rng.normal(size=(2, count, count, 2)) @ [1, 1j]
    h, s = h + h.conj().T, size * (s + s.T) / 2
    u, v = np.split(expm(np.block([[-1j * h, s], [s.conj(), 1j * h.conj()]]))[:count], 2, axis=1)
    n = thermal * rng.random(count)
    return (u.conj() * n) @ u.T + (v.conj() * (n + 1)) @ v.T, (u * (n + 1)) @ v.T + (v * n) @ u.T


@pytest.mark.parametrize("start", [0, 0.7])
@pytest.mark.parametrize("packet", [packets.square(2), CHIRP, packets.gaussian(1.2, 0.25)])
@pytest.mark.filterwarnings("ignore::qutip_sqwp.LostLightWarning")
def test_one_packet_equals_a_pulse(packet, start):
    (H, rho0, system), r, times = random_system(0), 0.8, start + TIMES
    light = sources.gaussian(
        [packet], [[0.7 * np.sinh(r) ** 2]], [[-0.35 * np.exp(0.6j) * np.sinh(2 * r)]]
    )
    pulse = sqwp.Pulse(packet, states.squeezed(r, 0.3, efficiency=0.7))
    stored = {"e_ops": sqwp.output.flux(), "options": {"store_states": True}}
    found, exact = (
        sqwp.mesolve(H, rho0, times, **system, pulse=x, **stored) for x in (light, pulse)
    )
    assert distance(found.states, exact.states) < 2e-6
    close(found.expect, exact.expect, 3e-5 * np.max(exact.expect))


@pytest.mark.parametrize(
    ("shapes", "size", "thermal"),
    [("smooth", 0.15, 0), ("sharp ends", 0.01, 1e-4), ("smooth", 1e-5, 0)],
)
def test_the_flux_and_the_pairs_of_bare_light_have_their_closed_form(shapes, size, thermal):
    modes, (N, M) = packets.orthonormal(SHAPES[shapes]()), random_moments(1, 3, size, thermal)
    light = {"L": 0, "pulse": sources.gaussian(modes, N, M), "tol": 1e-4}
    xi = np.array([each(TIMES) for each in modes])
    flux = sqwp.mesolve(IDLE, GROUND, TIMES, e_ops=sqwp.output.flux(), **light).expect[0]
    exact = np.einsum("jt,jk,kt->t", xi.conj(), N, xi).real
    close(flux, exact, 3e-3 * exact.max())
    later = np.array([each(0.9 + TIMES) for each in modes])
    pairs = sqwp.field_correlation(IDLE, GROUND, [0, 0.9], TIMES, kind="bb", **light)[1]
    close(pairs, later[:, 0] @ M @ later, 3e-3 * np.abs(pairs).max())


def test_a_cavity_filters_many_packets_as_a_linear_mode_must():
    modes = [packets.hermite_gauss(k, 2, 0.15).detuned(1) for k in range(12)]
    chosen = [states.squeezed(0.1 * 0.7**k, 0.2 * k, alpha=0.2j * (k == 1)) for k in range(12)]
    a, times = qutip.destroy(6), np.linspace(0, 4, 5)
    light = {"L": a, "pulse": list(map(sqwp.Pulse, modes, chosen)), "tol": 2e-5}
    result = sqwp.mesolve(
        0.5 * a.dag() * a, qutip.basis(6), times, e_ops=[a.dag() * a, a * a], **light
    )
    f = np.array([cavity_response(each, 1, 0.5, times) for each in modes])
    r, turns = np.array([x.r for x in chosen]), np.exp(2j * np.array([x.phi for x in chosen]))
    close(result.expect[0], np.sinh(r) ** 2 @ abs(f) ** 2 + abs(0.2 * f[1]) ** 2, 2e-5)
    close(result.expect[1], -turns * np.sinh(2 * r) / 2 @ f**2 + (0.2j * f[1]) ** 2, 2e-5)
    assert result.truncation.form == "cascade"


def test_mixed_light_on_two_channels_agrees_with_the_fock_hierarchy():
    H, rho0, system = random_system(2)
    S, L = system.pop("S"), system.pop("L")
    system |= {"L": [L, L.dag() / 2], "S": [[0.6 * S, 0.8j * S], [0.8j * S, 0.6 * S]], "tol": 3e-5}
    modes = [*packets.orthonormal(SHAPES["smooth"]()[:2]), CHIRP]
    a, rng = (
        [qutip.expand_operator(qutip.destroy(4), [4] * 3, k) for k in range(3)],
        np.random.default_rng(3),
    )
    pairs = sum(
        0.004 * (rng.normal(size=2) @ [1, 1j]) * a[j] * a[k] for j in range(3) for k in range(j + 1)
    )
    unitary = (pairs - pairs.dag()).expm()
    state = unitary * (qutip.thermal_dm(4, 0.005) & qutip.fock_dm([4, 4], [0, 0])) * unitary.dag()
    joint = sqwp.Pulse(modes, state, [0, 0, 1])
    N, M = (
        [[qutip.expect(x * y, state) for y in a] for x in first]
        for first in ([x.dag() for x in a], a)
    )
    light = sources.gaussian(modes, N, M, channel=[0, 0, 1])
    found, exact = (sqwp.mesolve(H, rho0, TIMES, **system, pulse=x).states for x in (light, joint))
    assert distance(found, exact) < 3e-5


def test_squeezed_light_beside_a_photon_agrees_with_the_hierarchy():
    (H, rho0, system), modes = random_system(3), packets.orthonormal(SHAPES["smooth"]()[:2])
    both = [sqwp.Pulse(modes[0], states.squeezed(0.2, 0.4)), sqwp.Pulse(modes[1], states.fock(1))]
    found, exact = (
        sqwp.mesolve(H, rho0, TIMES, **system, pulse=both, form=form)
        for form in ("auto", "squeezed")
    )
    assert distance(found.states, exact.states) < 2e-6


def test_a_gated_amplifier_equals_the_gaussian_state_of_its_own_output():
    """After the gate the cavity rings down in one packet, and a few more hold what came before."""
    gamma, gain, gate, end, count = 1.5, 3 * np.exp(0.6j), 0.1, 9, 4
    early = [packets.from_function(lambda t, k=k: t**k, (0, gate)) for k in range(count - 1)]
    modes = packets.orthonormal([*early, packets.decaying_exponential(2 * gamma, gate)])

    def pump(t):
        return float(0 < t < gate)

    def moments(t, y):
        """The normally ordered moments of a and of the modes B that catch the output."""
        drift = np.zeros((2, count + 1, 2, count + 1), complex)
        drift[0, 0, :, 0] = -gamma, -gain * pump(t)
        drift[0, 1:, 0, 0] = np.sqrt(2 * gamma) * np.array([each.sample(t)[0] for each in modes])
        drift[1] = drift[0, :, ::-1].conj()
        change = drift.reshape(2 * count + 2, -1) @ y.reshape(2 * count + 2, -1)
        change[[0, count + 1], [0, count + 1]] -= np.array([gain, np.conj(gain)]) * pump(t) / 2
        return (change + change.T).ravel()

    zero = np.zeros(4 * (count + 1) ** 2, complex)
    final = solve_ivp(
        moments, (0, end), zero, "DOP853", [end], rtol=1e-10, atol=1e-12, first_step=1e-3
    ).y
    M, N = final.reshape(2, count + 1, 2, count + 1)[:, 1:, 0, 1:]
    H, rho0, system = random_system(4)
    found, exact = (
        sqwp.mesolve(H, rho0, TIMES, **system, pulse=light, tol=2e-5).states
        for light in (
            sources.gaussian(modes, N, M),
            sources.amplifier(gamma, lambda t: 3 * pump(t), 0.3),
        )
    )
    assert distance(found, exact) < 2e-5


@pytest.mark.parametrize("channel", [0, (0, 1)])
def test_down_conversion_has_the_pair_amplitude_of_its_spectrum(channel):
    """For faint light ⟨b(t₂) b(t₁)⟩ is the Fourier transform of the joint spectrum."""
    jsa = JSA * np.exp(0.03j * np.outer(GRID, GRID))
    jsa = jsa * (1 + 0.3j * GRID[:, None]) * np.exp(0.5j * GRID) if channel else jsa
    light = sources.down_conversion(GRID + 0.4, jsa, db=1e-3, phi=0.3, center=5, channel=channel)
    light = {"L": [0, 0], "pulse": pickle.loads(pickle.dumps(light)), "channel": channel}
    light["tol"] = 1e-5
    found = sqwp.field_correlation(IDLE, GROUND, [0, 4.6], TIMES, kind="bb", **light)[1]
    waves, step = np.exp(-1j * np.outer(TIMES - 0.4, GRID + 0.4)), GRID[1] - GRID[0]
    exact = waves[0] @ jsa @ waves.T * step / (2 * np.pi * np.linalg.norm(jsa, 2))
    close(found, -np.exp(0.6j) * exact * 1e-3 * np.log(10) / 20, 3e-4 * np.abs(found).max())


def test_the_output_modes_of_down_conversion_are_its_packets():
    light = sources.down_conversion(GRID, JSA, db=5, center=6)
    close(light.db[:4], 5 / 3.0 ** np.arange(4), 1e-6)
    close(light.schmidt_number, 1.25, 1e-6)
    modes = sqwp.output_modes(IDLE, GROUND, [0, 12], L=0, pulse=light, tol=1e-5)
    close(modes.occupations, np.sinh(light.db[:3] * np.log(10) / 20) ** 2, 1e-4)
    close([abs(x.overlap(y)) for x, y in zip(modes.packets, light.packets, strict=False)], 1, 1e-4)


def test_stock_qutip_runs_the_cascade_of_many_packets():
    H, rho0, system = random_system(5)
    light = sources.down_conversion(3 * GRID, JSA, db=3, center=1.2, efficiency=0.8)
    form = sqwp.Cascade(H, pulse=light, n_max=3, **system)
    stock = qutip.mesolve(
        form.H,
        form.initial_state(rho0),
        TIMES,
        form.sc_ops + form.c_ops,
        options={"max_step": 0.05},
    )
    exact = sqwp.mesolve(H, rho0, TIMES, **system, pulse=light, tol=1e-5).states
    assert distance(map(form.system_state, stock.states), exact) < 2e-5


def test_a_superposition_is_the_sum_and_serves_as_a_packet():
    parts = [packets.gaussian(1, 0.2), packets.square(1, 0.5).detuned(2)]
    found = packets.superposition([1, 2j], parts)
    exact = packets.from_function(lambda t: parts[0](t) + 2j * parts[1](t), (-1, 3))
    close([found(TIMES), found.remaining(TIMES)], [exact(TIMES), exact.remaining(TIMES)], 1e-8)
    first, second = (
        sqwp.mesolve(
            qutip.sigmax(), GROUND, TIMES, L=LOWER, pulse=sqwp.Pulse(x, states.squeezed(db=8))
        )
        for x in (found, exact)
    )
    assert distance(first.states, second.states) < 2e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sources.gaussian([CHIRP], [[1]], [[1.5]]), "`N` and `M`"),
        (lambda: sources.gaussian([CHIRP], [[0]], [[1e-4]]), "`N` and `M`"),
        (
            lambda: sources.gaussian([CHIRP] * 2, np.eye(2), np.zeros((2, 2))),
            "`packets`.*orthogonal",
        ),
        (
            lambda: sources.down_conversion(GRID[20:-20], JSA[20:-20, 20:-20], db=3),
            "`jsa`.*cut it off",
        ),
        (lambda: sources.down_conversion(GRID[::6], JSA[::6, ::6], db=3), "`jsa`.*resolve"),
        (lambda: sources.down_conversion(GRID, JSA * GRID, db=3), "`jsa`.*symmetric"),
        (lambda: packets.orthonormal([CHIRP, CHIRP]), "`packets`.*independent"),
        (lambda: packets.superposition([1, -1], [CHIRP, CHIRP]), "`weights`"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_many_thermal_packets_have_the_sum_of_their_fluxes(monkeypatch):
    """Where the source cannot start with all their photons, their twins leave beside them."""
    monkeypatch.setattr("qutip_sqwp.sources.gaussian_light._MIXED_MEMORY", 1)
    modes = [packets.hermite_gauss(k, 1.2, 0.15).detuned(2) for k in range(4)]
    numbers = 1e-3 * 0.5 ** np.arange(4)
    light = {
        "L": 0,
        "pulse": list(map(sqwp.Pulse, modes, map(states.thermal, numbers))),
        "tol": 1e-4,
    }
    flux = sqwp.mesolve(IDLE, GROUND, [-1, *TIMES], e_ops=sqwp.output.flux(), **light).expect[0]
    close(flux[1:], numbers @ np.abs([each(TIMES) for each in modes]) ** 2, 3e-3 * flux.max())

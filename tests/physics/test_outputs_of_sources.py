"""The analyses of the outgoing light under each kind of source, against closed forms."""

import math

import numpy as np
import pytest
import qutip

import qutip_sqwp as sqwp
from qutip_sqwp import packets, sources
from tests.support import EXCITED, GROUND, IDLE, LOWER, NOTHING, NUMBER, close

HERMITE = [packets.hermite_gauss(k, 0, 1) for k in range(3)]
WINDOW = [-9, 9]


def splitter(theta):
    cos, sin = math.cos(theta), math.sin(theta)
    return {"L": [0, 0], "S": [[cos, -sin], [sin, cos]]}


def origin_after_a_click(rs, efficiency, theta):
    """π W(0) of the first mode, and the probability, for squeezed modes behind a loss and a tap.

    Both are derivatives of ⟨(1 − s)^n⟩ = det(1 + s (V − 1)/2)^(−1/2), for a Gaussian state.
    """
    excess = efficiency * np.expm1(2 * np.outer(rs, [1, -1])) / 2
    tapped, parity = math.sin(theta) ** 2, 2 * math.cos(theta) ** 2 * np.eye(len(rs))[:, :1]

    def one_click(s):
        return np.prod(1 + s * excess) ** -0.5 * tapped / 2 * (excess / (1 + s * excess)).sum()

    return one_click(tapped + parity) / one_click(tapped), one_click(tapped)


@pytest.mark.parametrize(
    ("rs", "efficiency"), [([0.15], 0.8), ([0.15, 0.08], 1), ([0.1, 0.05], 0.9)]
)
def test_loss_and_other_modes_fill_in_the_origin_of_a_subtracted_state(rs, efficiency):
    modes, rs = HERMITE[: len(rs)], np.array(rs)
    N, M = np.diag(np.sinh(rs) ** 2), np.diag(np.sinh(2 * rs) / 2j)
    light = {**splitter(0.5), "pulse": sources.gaussian(modes, efficiency * N, efficiency * M)}
    asked = {"mode": modes[0], "dim": 6, "heralds": {1: 1}, "return_probability": True}
    state, probability = sqwp.output_state(*NOTHING, WINDOW, **asked, **light, tol=1e-4)
    origin, chance = origin_after_a_click(rs, efficiency, 0.5)
    assert -0.9 < origin < -0.3
    close([np.pi * qutip.wigner(state, [0], [0])[0, 0], probability / chance], [origin, 1], 2e-3)


def test_an_idler_heralds_a_photon_in_the_mixture_of_its_schmidt_modes():
    w = np.linspace(-6, 6, 61)
    jsa = np.exp(-(np.add.outer(w, w) ** 2) / 2 - np.subtract.outer(w, w) ** 2 / 3)
    source = sources.down_conversion(w, jsa, db=1, channel=(0, 1))
    ratios = np.tanh(source.db[::2] * np.log(10) / 20) ** 2
    light = {"L": [0, 0], "pulse": source, "tol": 1e-4}
    asked = {"mode": source.packets[0], "dim": 2, "heralds": {1: 1}, "return_probability": True}
    state, probability = sqwp.output_state(*NOTHING, [-8, 8], **asked, **light)
    chance = np.prod(1 - ratios) * ratios.sum()
    close([state[1, 1], probability / chance], [ratios[0] / ratios.sum(), 1], 1e-3)


def test_a_stationary_amplifier_fills_a_packet_with_its_filtered_spectrum():
    gamma, epsilon, eta, phi, T = 2, 0.3, 0.8, 0.4, 1.5
    source = sources.amplifier(gamma, epsilon, phi, efficiency=eta)
    rates = gamma + np.array([epsilon, -epsilon])
    excess = np.array([-4, 4]) * eta * gamma * epsilon * (1 + np.expm1(-rates * T) / (rates * T))
    exact = 1 + excess / rates**2
    problem, mode = (IDLE, None, [0, T], [LOWER]), packets.square(T)
    light, phases = {"L": 0, "pulse": source, "tol": 1e-5}, phi + np.array([0, np.pi / 2])
    close(
        sqwp.output_variance(*problem, mode=mode, phase=phases, **light), 10 * np.log10(exact), 1e-3
    )
    state = sqwp.output_state(*problem, mode=mode, dim=8, system=True, **light)
    a = qutip.qeye(2) & qutip.destroy(8)
    quadratures = [np.exp(-1j * x) * a + np.exp(1j * x) * a.dag() for x in phases]
    close([qutip.variance(x, state) for x in quadratures], exact, 1e-3)
    photons = eta * gamma * epsilon**2 / (gamma**2 - epsilon**2) * T
    close(sqwp.output_modes(*problem, **light).photons / photons, 1, 3e-4)
    counts = sqwp.photon_counts(*problem, up_to=8, **light)
    close(counts @ np.arange(9) / photons, 1, 3e-4)


def test_a_settled_atom_gives_the_same_light_as_one_that_has_waited():
    light = {"L": [LOWER, 0.5 * LOWER], "pulse": sources.amplifier(3, 0.4, 0.2), "tol": 1e-4}
    asked = {"mode": packets.square(1), "dim": 5, "system": True}
    H = 0.3 * qutip.sigmax()
    settled = sqwp.output_state(H, None, [0, 1], **asked, **light)
    close(settled.full(), sqwp.output_state(H, GROUND, [-16, 1], **asked, **light).full(), 3e-4)


def test_an_emitter_gives_the_light_of_its_system():
    H, L, c_ops = 0.8 * NUMBER, 1j * LOWER, [0.75 * LOWER]
    start, mode = (EXCITED + GROUND).unit(), packets.decaying_exponential(25 / 16).detuned(0.8)
    light, problem = {"L": 0, "pulse": sources.emitter(H, L, start, c_ops)}, (*NOTHING, [0, 20])
    state = sqwp.output_state(*problem, mode=mode, dim=2, **light)
    close(state.full(), [[0.68, -0.4j], [0.4j, 0.32]], 1e-5)
    close(sqwp.photon_counts(*problem, up_to=2, **light), [0.68, 0.32, 0], 1e-6)
    close(sqwp.output_modes(*problem, **light).occupations, [0.32, 0, 0], 1e-5)
    variances = sqwp.output_variance(*problem, mode=mode, phase=[0, np.pi / 2], **light)
    close(variances, 10 * np.log10([1.64, 1]), 1e-4)


def test_partly_distinguishable_photons_keep_their_overlap():
    pair = [packets.gaussian(0, 1), packets.gaussian(1, 1).detuned(0.4)]
    overlap, basis = abs(pair[0].overlap(pair[1])), packets.orthonormal(pair)
    light = {"L": 0, "pulse": sources.photons(pair)}
    modes = sqwp.output_modes(*NOTHING, WINDOW, n_modes=2, **light)
    close(modes.occupations, np.array([1 + overlap, 1 - overlap]) ** 2 / (1 + overlap**2), 3e-5)
    state = sqwp.output_state(*NOTHING, WINDOW, mode=basis, dim=[3, 2], **light)
    both = 2 * overlap**2 / (1 + overlap**2)
    close(state.diag(), [0, 0, 0, 1 - both, both, 0], 1e-5)
    variance = sqwp.output_variance(*NOTHING, WINDOW, mode=basis[0], **light)
    close(variance, 10 * math.log10(3 + 2 * both), 1e-4)
    light = {**splitter(np.pi / 4), "pulse": sources.photons(pair, channel=[0, 1])}
    close(sqwp.photon_counts(*NOTHING, WINDOW, up_to=1, **light)[1], (1 - overlap**2) / 2, 1e-6)


def test_the_time_of_a_click_chooses_the_packet_of_its_twin():
    times = np.linspace(-7, 7, 71)
    amplitude = np.exp(
        -(np.add.outer(times, times) ** 2) / 8 - np.subtract.outer(times, times) ** 2 / 4
    )
    light = {
        "L": [0, 0],
        "pulse": sources.two_photon(times, amplitude, channel=[0, 1]),
        "tol": 1e-4,
    }
    mode = packets.gaussian(0.9 / 3, math.sqrt(2 / 3))
    state = sqwp.output_state(*NOTHING, [-7, 7], mode=mode, dim=2, heralds={1: [0.9]}, **light)
    close(state[1, 1], 1, 1e-3)

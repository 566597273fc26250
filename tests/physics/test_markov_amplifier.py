"""An amplifier beside the two Markovian equations."""

import numpy as np
import pytest
import qutip

import qutip_sqwp as sqwp
from qutip_sqwp import markov
from qutip_sqwp.sources import amplifier
from tests.support import GROUND, LOWER, NUMBER, close, distance, random_system, stock_states

TIMES, STORED = np.linspace(0, 3, 7), {"store_states": True}


@pytest.mark.parametrize(("N", "M"), [(0.3, 0.2 - 0.4j), (0.2, None), (0.25, 0.3125**0.5 * 1j)])
def test_a_bath_of_given_moments_leaves_them_in_a_cavity(N, M):
    a = qutip.destroy(30)
    bath = markov.broadband(a, N=N, M=M, efficiency=0.8)
    state = qutip.steadystate(0 * a, bath)
    close(qutip.expect([a.dag() * a, a * a], state), [0.8 * N, 0.8 * (M or 0)], 1e-8)


@pytest.mark.parametrize("epsilon", [1e-9, 0.5, 0.99])
def test_the_moments_of_a_lossless_amplifier_are_pure_squeezing(epsilon):
    N, M = markov.amplifier_noise(0, 1, epsilon, phi=0.7)
    (jump,), r = markov.broadband(LOWER, N=N, M=M), 2 * np.arctanh(epsilon)
    expected = [np.sinh(r) * np.exp(1.4j), np.cosh(r)]
    np.testing.assert_allclose([jump[0, 1], jump[1, 0]], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({"N": 1, "M": 1.5j}, "M"),
        ({"M": 0}, "N"),
        ({"N": 1, "db": 3}, "db"),
        ({"N": 1, "phi": 1}, "phi"),
    ],
)
def test_moments_that_no_bath_has_are_named(keywords, name):
    with pytest.raises((ValueError, TypeError), match=f"`{name}` must"):
        markov.broadband(LOWER, **keywords)


def test_a_wide_amplifier_tends_to_the_broadband_bath_at_a_complex_phase():
    H, _, system = random_system(2)
    L, c_ops, gaps = system["L"], system["c_ops"], []
    bath = qutip.steadystate(H, c_ops + markov.broadband(L, db=6, phi=0.7, efficiency=0.8))
    for gamma_c in (100, 1000):
        light = amplifier(gamma_c, db=6, phi=0.7, efficiency=0.8)
        gaps.append(distance([sqwp.steadystate(H, c_ops, L=L, pulse=light)], [bath]))
    assert gaps[1] < 3e-4
    close(gaps[0] / gaps[1], 10, 0.5)


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_an_atom_is_compared_with_the_equations_of_the_papers(unit):
    raising = np.exp(0.4j) * LOWER.dag()
    H = 1.5 * (raising + raising.dag())
    light = amplifier(6 * unit, 1.5 * unit, phi=0.9, efficiency=0.7)
    found = markov.compare(
        unit * H,
        GROUND,
        TIMES / unit,
        L=unit**0.5 * LOWER,
        pulse=light,
        e_ops=[NUMBER],
        options=STORED,
    )
    quasi = markov.quasi_markov(3, 1, 6, 1.5, 0.9, laser_phase=0.4, efficiency=0.7)
    white = markov.broadband(LOWER, 2 * np.arctanh(0.25), 0.9, efficiency=0.7)
    assert distance(found.quasi_markov.states, stock_states(quasi, GROUND, TIMES, [])) < 1e-6
    assert distance(found.broadband.states, stock_states(H, GROUND, TIMES, white)) < 1e-6
    assert distance(found.vacuum.states, stock_states(H, GROUND, TIMES, [LOWER])) < 1e-6
    close(found.fit.r, 2 * np.arctanh(0.25), 1e-12)
    gap = found.broadband.expect[0] - found.pulse.expect[0]
    close(found.fit.residual, np.sqrt(np.mean(gap**2)), 1e-12)


def test_the_quasi_markovian_equation_holds_for_any_system_that_decays_slowly():
    """Its levels are as far apart as the light is wide, where the broadband bath fails."""
    H, _, system = random_system(4)
    light = amplifier(1, 0.3, phi=0.5, detuning=0.6, efficiency=0.9)
    keywords = {"L": 0.1 * system["L"], "S": np.exp(0.8j), "e_ops": [H], "options": STORED}
    found = markov.compare(H, None, [0, 1], pulse=light, **keywords)
    assert distance(found.quasi_markov.states, found.pulse.states) < 3e-4
    assert distance(found.broadband.states, found.pulse.states) > 1e-2


def test_a_detuned_amplifier_gives_the_bath_its_own_moments():
    H, _, system = random_system(4)
    light = amplifier(1000, 400, phi=0.5, detuning=700)
    found = markov.compare(H, None, [0, 1], L=system["L"], pulse=light, e_ops=[H], options=STORED)
    assert distance(found.broadband.states, found.pulse.states) < 5e-4
    assert distance(found.vacuum.states, found.pulse.states) > 1e-2


def test_a_pulsed_pump_gets_a_fit_and_a_drive_in_time_no_quasi_markovian_equation():
    call, keywords = (GROUND, TIMES), {"L": LOWER, "e_ops": [NUMBER], "tol": 1e-4}
    gated = amplifier(20, lambda t: 3.0 * (t > 0), phi=0.3)
    found = markov.compare(0 * NUMBER, *call, pulse=gated, **keywords)
    close(found.fit.r, 2 * np.arctanh(0.15), 0.02)
    assert list(found.results) == ["pulse", "broadband", "vacuum"]
    H = [[qutip.sigmax(), np.cos]]
    assert markov.compare(H, *call, pulse=amplifier(2, 0.3), **keywords).quasi_markov is None


def test_the_pictures_of_sources():
    import matplotlib.pyplot as plt

    keywords = {"L": LOWER, "pulse": amplifier(2, 0.3), "e_ops": [NUMBER], "tol": 1e-4}
    found = markov.compare(qutip.sigmax(), GROUND, TIMES, **keywords)
    curves = {line.get_label(): line.get_ydata() for line in sqwp.plot.comparison(found)[1].lines}
    close(curves["quasi-Markovian"], found.quasi_markov.expect[0], 0)
    close(curves["exact"], found.pulse.expect[0], 0)
    w = np.linspace(-8, 8, 65)
    jsa = np.exp(-(np.add.outer(w, w) ** 2) / 2 - np.subtract.outer(w - 1, w) ** 2 / 8)
    shown = sqwp.plot.joint_spectrum(w, 2j * jsa)[1].collections[0].get_array()
    close(shown.ravel(), jsa.T.ravel(), 1e-12)
    light = sqwp.sources.down_conversion(w, jsa, db=9, channel=(0, 1))
    _, ax = sqwp.plot.source_modes(light, count=3)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["9 dB", "3 dB", "1 dB"]
    plt.close("all")

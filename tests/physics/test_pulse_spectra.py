"""The spectrum, the purity and the wave function of an outgoing pulse."""

import numpy as np
import pytest
import qutip
from scipy.integrate import simpson

import qutip_sqwp as sqwp

from ..support import CHIRP, SUPERPOSITION, close, random_system

LOWER, GROUND, EXCITED = qutip.destroy(2), qutip.basis(2, 0), qutip.basis(2, 1)
IDLE, NUMBER = qutip.qzero(2), qutip.num(2)
SQUEEZED = sqwp.Pulse(CHIRP, sqwp.states.squeezed(db=2, phi=0.3, alpha=0.3j))


@pytest.mark.parametrize("unit", [1, 1e9])
def test_a_decay_gives_its_lorentzian_out_to_any_frequency(unit):
    w = np.array([-1e4, -30, -1, 1.5, 2, 2.3, 700])
    dephasing = [(0.6 * unit) ** 0.5 * NUMBER]
    system = (2 * unit * NUMBER, EXCITED, [0, 40 / unit], w * unit, dephasing)
    found = sqwp.emission_spectrum(*system, L=unit**0.5 * LOWER, pulse=None)
    np.testing.assert_allclose(found * unit, 0.8 / np.pi / ((w - 2) ** 2 + 0.64), rtol=3e-5)


def test_a_pulse_alone_has_the_spectrum_of_its_packet():
    w = np.linspace(-9, 9, 13)
    found = sqwp.emission_spectrum(IDLE, GROUND, [0, 2], w, L=0, pulse=SQUEEZED)
    close(found, SQUEEZED.state.photons * np.abs(CHIRP.spectrum(w)) ** 2, 1e-6)


def test_the_spectrum_integrates_to_the_photon_number():
    H, rho0, light = random_system(1)
    light["pulse"] = SQUEEZED
    times = np.linspace(0, 3, 601)
    flux = sqwp.mesolve(H, rho0, times, e_ops=sqwp.output.flux(), **light).expect[0]
    w = np.linspace(-400, 400, 4001)
    found = sqwp.emission_spectrum(H, rho0, [0, 3], w, **light)
    # The tails fall as 1/ω², so as much lies beyond 400 as between 200 and 400.
    whole = 2 * simpson(found, x=w) - simpson(found[1000:3001], x=w[1000:3001])
    close(whole, simpson(flux, x=times), 3e-5)


@pytest.mark.parametrize("linewidth", [0.7, 400])
def test_the_filtered_spectrum_is_the_photons_in_a_filter_cavity(linewidth):
    """A one-sided cavity of that width behind the system holds −f."""
    H = 0.7 * qutip.sigmax() + 0.4 * NUMBER
    pulse = sqwp.Pulse(CHIRP, sqwp.states.fock(1))
    times, w = [0, 0.7, 0.7, 2, 3], [-1.5, 0.8]
    found = sqwp.emission_spectrum(
        H, GROUND, times, w, linewidth=linewidth, L=LOWER, S=1j, pulse=pulse
    )
    a, one = qutip.qeye(2) & qutip.destroy(7), qutip.qeye(7)
    for frequency, column in zip(w, found.T, strict=True):
        chain = sqwp.network.series(
            sqwp.network.Node(H & one, LOWER & one, 1j),
            sqwp.network.Node(frequency * a.dag() * a, linewidth**0.5 * a),
        )
        start = GROUND & qutip.basis(7)
        held = sqwp.mesolve(
            chain.H, start, times, L=chain.L, S=chain.S, pulse=pulse, e_ops=a.dag() * a, tol=1e-8,
            options={"oscillators": []},
        ).expect[0]  # fmt: skip
        close(2 * np.pi * column, held, 3e-5 * held.max())


def test_the_purity_of_a_dephasing_atom_is_its_indistinguishability():
    modes = sqwp.output_modes(
        NUMBER, EXCITED, [0, 25], [0.6**0.5 * NUMBER], n_modes=1, L=LOWER, pulse=None
    )
    close(modes.purity, 1 / 1.6, 1e-5)
    close(sqwp.output_modes(IDLE, GROUND, [0, 2], L=0, pulse=SQUEEZED).purity, 1, 1e-5)
    assert sqwp.output_modes(IDLE, GROUND, [0, 2], L=LOWER, pulse=None).purity == 0


def scattered_pair(times, rate, detuning):
    """Two photons in √κ exp(−κt/2): each scatters alone, less the part with two excitations."""
    pole = 0.5 + 1j * detuning
    packet = rate**0.5 * np.exp(-rate * times / 2)
    atom = -(rate**0.5) * (np.exp(-rate * times / 2) - np.exp(-pole * times)) / (pole - rate / 2)
    first = np.minimum.outer(*[np.arange(len(times))] * 2)
    bound = atom[first] ** 2 * np.exp(-pole * np.abs(np.subtract.outer(times, times)))
    return packet + atom, np.outer(packet + atom, packet + atom) - bound


@pytest.mark.parametrize("end", [60, 4])
def test_photons_scattered_by_an_atom_have_the_closed_form(end):
    """That also holds for the photons that have left while the pulse is still on."""
    times = np.linspace(0, end, 41)
    packet = sqwp.packets.decaying_exponential(0.7)
    one, two = scattered_pair(times, 0.7, 0.4)
    system = (0.4 * NUMBER, GROUND, times)

    def wavefunction(pulse, photons):
        return sqwp.output_wavefunction(
            *system, final=GROUND, photons=photons, L=LOWER, S=1j, pulse=pulse
        )

    close(wavefunction(sqwp.Pulse(packet, sqwp.states.fock(1)), 1), 1j * one, 1e-6)
    close(wavefunction(sqwp.Pulse(packet, sqwp.states.fock(2)), 2), -two, 1e-6)
    close(wavefunction(sqwp.sources.photons([packet, packet]), 2), -two, 1e-6)
    close(wavefunction(sqwp.Pulse(packet, SUPERPOSITION), 2), -SUPERPOSITION[2, 0] * two, 1e-6)
    coherent = sqwp.Pulse(packet, sqwp.states.coherent(1.5j))
    close(wavefunction(coherent, 1), -1.5 * np.exp(-(1.5**2) / 2) * one, 3e-6)
    pair = qutip.squeeze(60, 0.4 * np.exp(0.6j))[2, 0]
    close(wavefunction(sqwp.Pulse(packet, sqwp.states.squeezed(0.4, 0.3)), 2), -pair * two, 3e-6)


@pytest.mark.parametrize("end", [2, 1.2])
def test_gaussian_light_in_two_packets_has_the_pairs_of_each(end):
    packets = [sqwp.packets.square(2), sqwp.packets.square(2).detuned(np.pi)]
    r = np.array([0.3, 0.2])
    phases = np.exp([0.5j, -1j])
    M = np.diag(-phases * np.sinh(r) * np.cosh(r))
    light = sqwp.sources.gaussian(packets, np.diag(np.sinh(r) ** 2), M)
    times = np.linspace(0, end, 6)
    found = sqwp.output_wavefunction(IDLE, GROUND, times, final=GROUND, L=0, pulse=light, tol=1e-4)
    modes = np.array([packet(times) for packet in packets])
    exact = modes.T * (-phases * np.tanh(r)) @ modes / np.sqrt(2 * np.cosh(r).prod())
    close(found[1:-1, 1:-1], exact[1:-1, 1:-1], 3e-4)


def test_a_cascade_emits_into_two_channels_with_the_phases_of_its_states():
    top, middle, bottom = (qutip.basis(3, k) for k in range(3))
    L = [2**0.5 * middle * top.dag(), bottom * middle.dag()]
    H = 0.5 * top.proj() + 0.2 * bottom.proj()
    t = np.linspace(0, 5, 11)
    found = sqwp.output_wavefunction(H, 1j * top, t, final=-bottom, channel=(0, 1), L=L, pulse=None)
    first, second = np.meshgrid(t, t, indexing="ij")
    exponent = -(1 + 0.5j) * first - (second - first) / 2 - 0.2j * (5 - second)
    close(found, -1j * 2**0.5 * np.exp(exponent) * np.heaviside(second - first, 0.5), 1e-9)


def test_feeding_the_wave_function_to_a_second_atom_equals_two_atoms_in_series():
    pulse = sqwp.Pulse(sqwp.packets.gaussian(4, 0.7), sqwp.states.fock(2))
    times = np.linspace(0, 16, 321)
    first = {"L": 2**0.5 * LOWER, "pulse": pulse}
    psi = sqwp.output_wavefunction(0.3 * NUMBER, GROUND, times, final=GROUND, **first)
    second = {"L": LOWER, "pulse": sqwp.sources.two_photon(times, psi), "tol": 1e-4}
    fed = sqwp.mesolve(-0.2 * NUMBER, GROUND, times[::40], e_ops=NUMBER, **second)
    one = qutip.qeye(2)
    both = sqwp.network.series(
        sqwp.network.Node(0.3 * NUMBER & one, 2**0.5 * LOWER & one),
        sqwp.network.Node(one & -0.2 * NUMBER, one & LOWER),
    )
    exact = sqwp.mesolve(
        both.H, GROUND & GROUND, times[::40], L=both.L, pulse=pulse, e_ops=one & NUMBER
    )
    # The spline through the samples rounds the kink at t₁ = t₂ off.
    close(fed.expect, exact.expect, 5e-4)


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"rho0": qutip.qeye(2) / 2}, "`rho0` must be pure"),
        ({"final": qutip.qeye(2) / 2}, "`final` must be pure"),
        ({"pulse": sqwp.Pulse(CHIRP, sqwp.states.thermal(0.1))}, "`pulse` must be pure"),
        (
            {"pulse": sqwp.Pulse(CHIRP, sqwp.states.squeezed(0.2, efficiency=0.9))},
            "`pulse` must be pure",
        ),
        ({"pulse": sqwp.sources.gaussian([CHIRP], [[0.1]], [[0]])}, "`pulse` must be pure"),
        ({"pulse": sqwp.sources.thermal_noise(0.1)}, "`pulse` must be pure"),
        ({"pulse": sqwp.sources.amplifier(1, db=1)}, "`pulse` must be pure"),
        ({"photons": 3}, "`photons`"),
    ],
)
def test_a_mixture_has_no_wave_function(keywords, named):
    given = {"rho0": GROUND, "tlist": [0, 2], "final": GROUND, "L": LOWER, "pulse": None}
    with pytest.raises(ValueError, match=named):
        sqwp.output_wavefunction(IDLE, **{**given, **keywords})


def test_the_other_spectra_point_to_the_right_call():
    light = {"L": LOWER, "pulse": SQUEEZED}
    with pytest.raises(ValueError, match="emission_spectrum"):
        sqwp.output_spectrum(IDLE, [0], **light)
    with pytest.raises(TypeError, match="emission_spectrum"):
        sqwp.output_spectrum(IDLE, GROUND, [0], **light)
    with pytest.raises(TypeError, match="emission_spectrum.*output_spectrum"):
        sqwp.spectrum(IDLE, GROUND, [0], None, LOWER.dag(), LOWER, **light)
    with pytest.raises(TypeError, match="emission_spectrum.*output_spectrum"):
        sqwp.spectrum(IDLE, GROUND, [0], None, sqwp.output.amplitude(), LOWER, t=0, **light)


def test_a_brief_turn_of_a_packets_phase_shows_in_its_spectrum():
    """The flux does not show it."""
    packet = sqwp.packets.from_function(
        lambda t: np.sin(np.pi * t) * np.exp(2j * np.exp(-(((t - 0.37) / 0.001) ** 2))), (0, 1)
    )
    w, photon = np.linspace(-9, 9, 7), sqwp.Pulse(packet, sqwp.states.fock(1))
    found = sqwp.emission_spectrum(IDLE, GROUND, [0, 1], w, L=0, pulse=photon)
    close(found, np.abs(packet.spectrum(w)) ** 2, 3e-5 * found.max())

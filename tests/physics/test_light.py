import math

import numpy as np
import pytest
import qutip
from scipy.integrate import quad

from qutip_sqwp import Pulse, packets, states
from tests.support import CHIRP, close

PACKETS = {
    "square": packets.square(2, start=-0.7),
    "gaussian": packets.gaussian(1, 0.4),
    "hermite": packets.hermite_gauss(3, -1, 0.5),
    "sech": packets.sech(0.3, 0.6),
    "decaying": packets.decaying_exponential(2, start=1),
    "rising": packets.rising_exponential(3, end=0.5),
    "function": CHIRP,
    "samples": packets.from_samples([0, 0.3, 1, 1.5, 2], [1, 2j, 1 + 1j, 0.5, -1]),
    "moved": packets.gaussian(1, 0.4).detuned(3).shifted(2).detuned(-1),
}


def integral(f, packet, start=-np.inf):
    start, end = max(start, packet.support[0]), packet.support[1]
    points = [t for t in packet.breakpoints if start < t < end]
    return quad(f, start, end, points=points, complex_func=True, limit=300, epsabs=1e-13)[0]


@pytest.mark.parametrize("packet", PACKETS.values(), ids=PACKETS)
class TestEveryPacket:
    def test_remaining_is_the_tail_integral(self, packet):
        close(integral(lambda t: abs(packet(t)) ** 2, packet), 1, 1e-10)
        for weight in (0.9, 0.4, 1e-3, 1e-7):
            t = packet.time_at(weight)
            tail = integral(lambda t: abs(packet(t)) ** 2, packet, t).real
            assert tail == pytest.approx(weight, rel=1e-5)

    def test_is_zero_outside_its_support(self, packet):
        start, end = packet.support
        outside = np.array([start - 1e-9, end + 1e-9, np.inf])
        assert not packet(outside).any()
        assert packet.remaining(outside).tolist() == [1, 0, 0]

    def test_spectrum_and_overlap_match_quadrature(self, packet):
        for w in (0, -1.7, 6):
            exact = integral(lambda t, w=w: packet(t) * np.exp(1j * w * t), packet)
            close(packet.spectrum(w), exact / np.sqrt(2 * np.pi), 1e-9)
        other = packets.gaussian(0.5, 0.8).detuned(2)
        close(
            packet.overlap(other), integral(lambda t: np.conj(packet(t)) * other(t), packet), 1e-9
        )

    def test_detuning_and_shift(self, packet):
        t = np.linspace(*packet.support, 9)[1:-1]
        close(packet.detuned(1.3)(t), np.exp(-1.3j * t) * packet(t), 1e-12)
        close(packet.shifted(5)(t + 5), packet(t), 1e-12)


def test_widths_are_those_of_the_intensity():
    gaussian = packets.gaussian(1, 0.4)
    close(integral(lambda t: (t - 1) ** 2 * abs(gaussian(t)) ** 2, gaussian), 0.16, 1e-10)
    close(packets.decaying_exponential(2).remaining(1), np.exp(-2), 1e-15)
    assert gaussian.remaining(4.2) == pytest.approx(math.erfc(8 / np.sqrt(2)) / 2, rel=1e-9)


def test_hermite_gauss_modes_are_orthonormal():
    modes = [packets.hermite_gauss(order, 2, 0.7) for order in (0, 1, 2, 7, 60)]
    close([[a.overlap(b) for a in modes] for b in modes], np.eye(5), 1e-10)


def test_samples_never_overshoot():
    values = np.r_[np.zeros(5), np.ones(11), np.zeros(5)]
    curve = packets.from_samples(np.linspace(0, 2, 21), values)(np.linspace(-1, 3, 4001)).real
    assert curve.min() > -1e-12 and curve.max() <= curve[2000] + 1e-12


@pytest.mark.parametrize("breakpoints", [(), (0.7071,)])
def test_a_jump_is_found_whether_declared_or_not(breakpoints):
    packet = packets.from_function(lambda t: 1 if t < 0.7071 else 2j, (0, 1), breakpoints)
    close(packet.remaining(0.7071), 4 * 0.2929 / (0.7071 + 4 * 0.2929), 1e-11)
    assert np.abs(np.array(packet.breakpoints) - 0.7071).min() < 1e-11


def brute_force(r, phi, alpha, n, efficiency, levels=160):
    rho = (qutip.squeeze(levels, r * np.exp(2j * phi)) * qutip.basis(levels, n)).proj()
    if efficiency < 1:
        times, options = [0, -np.log(efficiency)], {"atol": 1e-13, "rtol": 1e-11, "nsteps": 10**5}
        rho = qutip.mesolve(
            qutip.qzero(levels), rho, times, [qutip.destroy(levels)], options=options
        ).final_state
    return rho.transform(qutip.displace(levels, alpha))


@pytest.mark.parametrize(("n", "efficiency"), [(0, 1), (0, 0.6), (2, 1), (2, 0.6)])
def test_squeezed_states_match_qutip(n, efficiency):
    state = states.squeezed(0.6, 0.4, alpha=0.5 - 0.8j, n=n, efficiency=efficiency)
    exact = brute_force(0.6, 0.4, 0.5 - 0.8j, n, efficiency)
    close(state.to_qobj(30).full(), exact.full()[:30, :30], 1e-9)
    close(state.photons, qutip.expect(qutip.num(160), exact), 1e-8)


def test_twenty_decibels_in_the_number_basis():
    populations = states.squeezed(db=20).number_populations(1500)
    close([populations.sum(), populations[0], populations[1::2].max()], [1, 2 / 10.1, 0], 1e-10)


def test_other_states_match_qutip():
    alpha = 1.2 * np.exp(0.7j)
    for parity in (1, -1):
        cat = (qutip.coherent(60, alpha) + parity * qutip.coherent(60, -alpha)).unit()
        close(states.cat(alpha, parity).to_qobj(60).full(), cat.proj().full(), 1e-11)
    close(states.thermal(0.7).to_qobj(80).full(), qutip.thermal_dm(80, 0.7).full(), 1e-12)
    close(
        states.squeezed(-0.3).to_qobj(9).full(), brute_force(-0.3, 0, 0, 0, 1).full()[:9, :9], 1e-12
    )
    a, b = (
        qutip.tensor(qutip.destroy(30), qutip.qeye(30)),
        qutip.tensor(qutip.qeye(30), qutip.destroy(30)),
    )
    pair = qutip.expect(a * b, states.two_mode_squeezed(0.5, 0.3).to_qobj(30))
    close(pair, -np.exp(0.6j) * np.sinh(0.5) * np.cosh(0.5), 1e-12)


def test_a_qobj_gets_its_own_frame_and_stays_the_same_state():
    ket = qutip.displace(150, 2 + 1j) * qutip.squeeze(150, 0.7j) * qutip.basis(150, 1)
    state = Pulse(CHIRP, ket).state
    close([state.r, state.alpha], [0.7, 2 + 1j], 1e-9)
    close(state.to_qobj(150).full(), ket.proj().full(), 1e-11)

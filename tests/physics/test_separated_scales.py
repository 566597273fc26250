"""Faint outputs, cancellations, long tails and weak features. Any warning fails a test here."""

import numpy as np
import pytest
import qutip
from qutip import piqs
from scipy.linalg import expm
from scipy.special import wofz
from scipy.stats import binom, poisson

import qutip_sqwp as sqwp
from qutip_sqwp import Pulse, packets, sources, states

from ..support import CHIRP, EXCITED, GROUND, IDLE, LOWER, NOTHING, NUMBER, QUIET, close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SLACK = 30e-6


def near(actual, expected):
    close(actual, expected, SLACK * np.abs(expected).max())


def flux(H, rho0, tlist, c_ops=None, channel=0, **keywords):
    e_ops = [sqwp.output.flux(channel)]
    return sqwp.mesolve(H, rho0, tlist, c_ops, e_ops=e_ops, **keywords).expect[0]


def filtered(packet, sigma, t, z):
    """∫ exp(−z (t − s)) ξ(s) ds up to t, for a Gaussian ξ around zero."""
    return packet(t) * sigma * np.sqrt(np.pi) * wofz(1j * (z * sigma - t / (2 * sigma)))


class TestFaintOutputs:
    a = qutip.destroy(6)
    drive = 2e-6 * np.exp(0.4j)
    H = 1.5 * a.dag() * a + drive * a.dag() + drive.conjugate() * a
    start = qutip.basis(6, 0)

    def amplitude(self, t):
        z = 0.5 + 1.5j
        return -1j * self.drive * (1 - np.exp(-z * np.asarray(t))) / z

    def test_G2_at_1e_minus_23(self):
        G2 = sqwp.field_correlation(
            self.H, self.start, [0, 2], [0, 1], kind="G2", L=self.a, pulse=None
        )
        near(G2[1], abs(self.amplitude(2) * self.amplitude([2, 3])) ** 2)

    def test_a_correlation_of_the_system(self):
        a = self.a
        values = sqwp.correlation_3op_2t(
            self.H, self.start, [0, 2], [0, 1], [], a.dag(), a.dag() * a, a, L=a, pulse=None
        )
        near(values[1], abs(self.amplitude(2) * self.amplitude([2, 3])) ** 2)

    def test_counts_and_modes_of_faint_light(self):
        light = {"L": 0, "pulse": Pulse(CHIRP, states.coherent(1e-7j))}
        counts = sqwp.photon_counts(*NOTHING, [0, 2], up_to=2, **light)
        np.testing.assert_allclose(counts, poisson.pmf([0, 1, 2], 1e-14), rtol=SLACK)
        near(sqwp.output_modes(*NOTHING, [0, 2], n_modes=1, **light).occupations, [1e-14])

    def test_a_faint_thermal_mode_beside_a_bright_one(self):
        t = np.linspace(0, 2, 9)
        N = np.diag([0.2, 3e-8])
        M = np.diag([0.24**0.5 * 1j, 0])
        light = sources.gaussian([CHIRP] * 2, N, M, channel=[0, 1])
        found = flux(*NOTHING, t, channel=1, L=[0, 0], pulse=light, tol=1e-4)
        close(found, 3e-8 * abs(CHIRP(t)) ** 2, 30e-4 * 3e-8)


class TestCancellation:
    def test_the_reflection_from_a_critically_coupled_atom(self):
        sigma = 300
        packet = packets.gaussian(0, sigma)
        t = np.linspace(-9, 3, 13) * sigma
        found = flux(IDLE, GROUND, t, [LOWER], L=LOWER, S=1j, pulse=Pulse(packet, states.fock(1)))
        near(found, abs(packet(t) - filtered(packet, sigma, t, 1)) ** 2)

    def test_a_dark_port_stays_quiet(self):
        light = [Pulse(CHIRP, states.coherent(1 + 1j), k) for k in (0, 1)]
        S = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
        close(flux(*NOTHING, [0, 1, 2], L=[0, 0], S=S, pulse=light), 0, 1e-10)

    def test_two_photons_never_leave_a_splitter_apart(self):
        light = {"L": [0, 0], "S": np.array([[1, 1j], [1j, 1]]) / np.sqrt(2)}
        light["pulse"] = sources.photons([CHIRP] * 2, channel=[0, 1])
        G2 = sqwp.field_correlation(*NOTHING, [0, 1], [0, 0.4], kind="G2", channel=(0, 1), **light)
        close(G2, 0, 1e-10)

    @pytest.mark.parametrize("phase", [1, np.exp(0.7j)])
    def test_a_dark_state_emits_into_no_mode(self, phase):
        half = qutip.projection(3, 2, 0) + phase * qutip.projection(3, 2, 1)
        dark = (phase * qutip.basis(3, 0) - qutip.basis(3, 1)).unit()
        system = half + half.dag(), dark, [0, 10], [qutip.projection(3, 1, 2)]
        light = {"L": qutip.projection(3, 0, 2), "pulse": None}
        close(sqwp.output_modes(*system, **light).photons, 0, 1e-10)
        close(sqwp.photon_counts(*system, up_to=2, **light), [1, 0, 0], 1e-10)
        close(flux(*system, **light), 0, 1e-10)

    def test_the_mean_field_of_squeezed_vacuum_stays_quiet(self):
        pulse = Pulse(CHIRP, states.squeezed(db=5, phi=0.3))
        e_ops = [sqwp.output.amplitude()]
        result = sqwp.mesolve(NUMBER, GROUND, [0, 1, 3], L=LOWER, pulse=pulse, e_ops=e_ops)
        close(result.expect[0], 0, 1e-10)


@pytest.mark.parametrize("levels", [3, 20])
@pytest.mark.parametrize("g", [2e-4j, 3e-3])
def test_a_tail_that_is_small_but_long(levels, g):
    a = qutip.destroy(levels) & qutip.qeye(2)
    exchange = g * a.dag() * (qutip.qeye(levels) & qutip.destroy(2))
    w = np.array([0, 2 * abs(g) ** 2, 0.7])
    start = qutip.basis([levels, 2], [1, 0])
    found = sqwp.spectrum(exchange + exchange.dag(), start, w, [], a.dag(), a, t=0, L=a, pulse=None)
    near(found, 2 * (1j * w / (1j * w * (1j * w + 0.5) + abs(g) ** 2)).real)


def test_light_behind_a_fast_superoperator():
    a = qutip.destroy(3)
    loss = [500 * qutip.lindblad_dissipator(a)]
    modes = sqwp.output_modes(a.dag() * a, qutip.basis(3, 2), [0, 20], loss, L=1j * a, pulse=None)
    near(modes.photons, 2 / 501)


class TestLongWindows:
    @pytest.mark.parametrize("slow", [1e-9, 1e-14])
    def test_a_slow_decay_before_a_fast_one(self, slow):
        system = qutip.qzero(3), qutip.basis(3, 2), [0, 1 / slow]
        light = {"c_ops": [slow**0.5 * qutip.projection(3, 1, 2)], "pulse": None}
        light["L"] = 1j * qutip.projection(3, 0, 1)
        left = np.exp(-1)
        close(sqwp.mesolve(*system, **light).final_state.diag(), [1 - left, 0, left], 1e-6)
        close(sqwp.photon_counts(*system, up_to=2, **light), [left, 1 - left, 0], 1e-6)

    def test_a_drive_that_outlasts_floating_point_warns(self):
        with pytest.warns(sqwp.TruncationWarning):
            sqwp.mesolve(qutip.sigmay(), GROUND, [0, 1e13], L=LOWER, pulse=None)

    @pytest.mark.parametrize("window", [1e3, 1e8])
    def test_a_state_that_is_dark_or_nearly_so(self, window):
        L = (LOWER & qutip.qeye(2)) + np.exp(0.3j) * (qutip.qeye(2) & LOWER)

        def one_click(offset):
            angle = np.pi / 4 + offset
            ket = np.cos(angle) * np.exp(0.3j) * (EXCITED & GROUND) - np.sin(angle) * (
                GROUND & EXCITED
            )
            return sqwp.photon_counts(0 * L, ket, [0, window], up_to=2, L=L, pulse=None)[1]

        close(one_click(0), 0, 1e-13 * window)
        with pytest.warns(sqwp.TruncationWarning, match="floating point"):
            one_click((1e-12 * window) ** 0.5)

    def test_counts_over_a_million_lifetimes(self):
        pulse = Pulse(CHIRP, states.fock(2))
        light = {"L": LOWER, "S": 1j, "pulse": pulse, "efficiency": 0.7}
        counts = sqwp.photon_counts(NUMBER, EXCITED, [0, 1e6], up_to=4, **light)
        close(counts, binom.pmf(range(5), 3, 0.7), 1e-6)

    @pytest.mark.parametrize("integrator", ["dop853", "taylor", "radau", "exponential"])
    def test_every_stepper_counts_alike(self, integrator):
        a = qutip.destroy(3)
        H = 0.8j * (a - a.dag()) + a.dag() * a
        click = 0.6 * qutip.sprepost(a, a.dag()).full()
        between = qutip.liouvillian(H, [a]).full() - click
        generator = np.kron(np.eye(9), between) + np.kron(np.eye(9, k=-1), click)
        exact = expm(5 * generator)[:, 0].reshape(9, 3, 3).trace(axis1=1, axis2=2).real
        options = {"integrator": integrator}
        light = {"L": a, "pulse": None, "efficiency": 0.6, "options": options}
        close(sqwp.photon_counts(H, qutip.basis(3, 0), [0, 5], up_to=8, **light), exact, 1e-6)

    def test_a_herald_over_a_million_lifetimes(self):
        # The click of one decay leaves a cascade in its middle level.
        upper = qutip.projection(3, 1, 2)
        direct = 2 * qutip.projection(3, 0, 2)
        state, probability = sqwp.output_state(
            qutip.num(3), qutip.basis(3, 2), [0, 1e6], [direct], mode=[], dim=[], channel=[],
            system=True, heralds={0: 1}, return_probability=True, L=upper, pulse=None,
        )  # fmt: skip
        near(state.full(), qutip.fock_dm(3, 1).full())
        near(probability, 0.2)


class TestBesideAFarLevel:
    far = 1e7 * qutip.fock_dm(3, 2)
    coupling = qutip.projection(3, 1, 0)

    def test_a_weak_pulse_is_seen(self):
        area = 2e-3

        def H(t):
            shape = area * np.exp(-(((t - 61) / 0.3) ** 2)) / (0.3 * np.sqrt(np.pi))
            return self.far + 1j * shape * (self.coupling - self.coupling.dag())

        result = sqwp.mesolve(H, qutip.basis(3, 0), [0, 100], L=0, pulse=None)
        close(result.final_state[1, 0], np.sin(2 * area) / 2, 1e-6)

    @pytest.mark.parametrize("varies", [False, True])
    def test_a_missing_conjugate_is_refused(self, varies):
        H = [self.far, [0.1 * self.coupling, np.cos]] if varies else self.far + 0.1 * self.coupling
        with pytest.raises(ValueError, match="`H` must be Hermitian"):
            sqwp.mesolve(H, qutip.basis(3, 0), [0, 10], L=self.coupling.dag(), pulse=None)


def test_a_bright_pulse_is_no_part_of_the_steady_state():
    light = [sources.amplifier(1, db=2), Pulse(CHIRP, states.coherent(1e5j), channel=1)]
    L = [LOWER, 1e-5 * LOWER]
    first = sqwp.mesolve(NUMBER, None, [0.5, 1], L=L, pulse=[light[0], light[1].shifted(0.5)])
    settled = sqwp.steadystate(NUMBER, L=L, pulse=light[0])
    close(first.states[0].full(), settled.full(), 2e-6)


def test_the_steady_state_of_a_piqs_liouvillian():
    liouvillian = piqs.Dicke(3, emission=1, pumping=3).liouvillian()
    state = sqwp.steadystate(liouvillian, L=0, pulse=None)
    close(qutip.expect(piqs.jspin(3, "z"), state), 3 * (0.75 - 0.5), 1e-6)


def test_a_joint_spectrum_on_a_grid_that_is_even_in_wavelength():
    def light(w):
        jsa = np.exp(-(np.add.outer(w, w) ** 2) / 4 - np.subtract.outer(w, w) ** 2 / 16)
        return sources.down_conversion(w, jsa * np.exp(3j * np.add.outer(w, w)), db=2)

    uneven = light(np.sort(1 / np.linspace(1 / 811, 1 / 789, 81) - 800))
    t = 3 + np.linspace(-2, 2, 9)
    close(uneven.db[:3], 2 / 3 ** np.arange(3), 1e-6)
    close(abs(uneven.packets[0](t)), (2 / np.pi) ** 0.25 * np.exp(-((t - 3) ** 2)), 1e-6)
    with pytest.raises(sqwp.TruncationWarning, match="`w` is not evenly spaced"):
        light(np.sinh(np.linspace(-3, 3, 36)))


LOSS = [-0.2 * (qutip.spre(NUMBER) + qutip.spost(NUMBER))]


@pytest.mark.parametrize(
    ("call", "keywords"),
    [
        (sqwp.mcsolve, {"options": QUIET}),
        (sqwp.smesolve, {"options": QUIET}),
        (sqwp.filter_counts, {"clicks": [1]}),
        (sqwp.photon_counts, {"up_to": 1}),
        (sqwp.output_variance, {"mode": CHIRP}),
    ],
)
def test_probabilities_need_an_equation_that_keeps_the_trace(call, keywords):
    with pytest.raises(ValueError, match="`c_ops` must keep the trace"):
        call(IDLE, EXCITED, [0, 2], LOSS, L=LOWER, pulse=None, **keywords)

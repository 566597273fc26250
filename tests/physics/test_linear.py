"""Linear systems against closed forms, and against the solvers that use levels."""

import pickle

import numpy as np
import pytest
import qutip
from scipy.integrate import simpson

import qutip_sqwp as sqwp
from qutip_sqwp import linear, packets, sources, states

from ..support import CHIRP, SUPERPOSITION, close

A3 = qutip.destroy(3)
OTHER = packets.orthonormal([CHIRP, packets.from_function(np.cos, (0, 2))])[1]
GRID = np.linspace(0, 2, 9)
JOINT = qutip.Qobj(np.array([0.6, 0.3j, 0.2, 0.4, -0.3j, 0.5]), dims=[[3, 2], [1, 1]]).unit()
LIGHTS = {
    "squeezed": sqwp.Pulse(CHIRP, states.squeezed(db=1.5, phi=0.4, alpha=0.3j, efficiency=0.8)),
    "squeezed photon": sqwp.Pulse(CHIRP, states.squeezed(0.1, 0.3, n=1, alpha=0.1), 1),
    "superposition": sqwp.Pulse(CHIRP, SUPERPOSITION),
    "joint": sqwp.Pulse([CHIRP, CHIRP.shifted(0.3)], JOINT, [0, 1]),
    "train": sqwp.Pulse(packets.square(0.7), states.thermal(0.1)).train(2, 1),
    "photons": sources.photons([CHIRP, packets.square(1.5)]),
    "pair": sources.two_photon(GRID, np.exp(0.3j * np.outer(GRID, GRID))),
    "pair in two": sources.two_photon(GRID, np.add.outer(GRID, 1j * GRID**2), channel=[1, 0]),
    "gaussian": sources.gaussian(
        [CHIRP, OTHER], [[0.02, 0.005j], [-0.005j, 0.01]], [[0.05j, 0.02], [0.02, 0.03]]
    ),
    "amplifier": [sources.amplifier(2, 0.3, 0.5, detuning=0.4, efficiency=0.7, channel=1)],
    "two cavities": sources.amplifier(2, 0.1, 0.5, detuning=0.4, channel=(0, 1)),
    "pumped": sources.amplifier(2, lambda t: 0.3 * np.exp(1j * t - t**2)),
    "noise": [sources.thermal_noise(0.15), sqwp.Pulse(CHIRP, states.coherent(0.4j))],
}


def random_system(seed, dims, is_driven=True):
    """With squeezing terms, two channels, a complex S, and a loss."""
    rng = np.random.default_rng(seed)
    modes = [qutip.expand_operator(qutip.destroy(n), dims, k) for k, n in enumerate(dims)]

    def number(size=1.0):
        return size * complex(*rng.normal(size=2)) / 2

    def jump():
        return sum(number() * a + number(0.1) * a.dag() for a in modes) + number(0.1)

    half = sum(number() * a.dag() * b + number(0.05) * a * b for a in modes for b in modes)
    drive = number(0.3) * modes[0]
    H, L = half + half.dag() + drive + drive.dag(), [jump(), jump() + modes[0]]
    if is_driven:
        H = [H, [modes[0].dag() * modes[-1] + modes[-1].dag() * modes[0], np.sin]]
        L[0] = qutip.QobjEvo([[L[0], lambda t: np.exp(0.7j * t)]])
    S = np.linalg.qr(rng.normal(size=(2, 2, 2)) @ [1, 1j])[0]
    return modes, {"H": H, "L": L, "S": S, "c_ops": [jump() / 2]}


def first_state(dims):
    return qutip.tensor([(qutip.basis(n, 0) + 0.3j * qutip.basis(n, 1)).unit() for n in dims])


@pytest.mark.filterwarnings("ignore::qutip_sqwp.CutoffWarning")
@pytest.mark.parametrize("name", LIGHTS)
def test_a_random_system_agrees_with_its_levels(name):
    seed = list(LIGHTS).index(name)
    count = 2 if name in ("photons", "noise") else 1
    asked = {"tlist": [0, 1, 2.5], "pulse": LIGHTS[name]}
    collected = {"mode": [OTHER, CHIRP], "channel": [0, seed % 2]}
    modes, system = random_system(seed, [3] * count)
    asked_linear = {**asked, **system, "rho0": first_state([3] * count), "oscillators": modes}
    inside = linear.moments(**asked_linear)
    outside = linear.output_covariance(**asked_linear, **collected)

    dims = [12 if count == 1 else 9] * count
    modes, system = random_system(seed, dims)
    asked |= {**system, "rho0": first_state(dims), "tol": 1e-5, "options": {"oscillators": []}}
    r = [a + a.dag() for a in modes] + [1j * (a.dag() - a) for a in modes]
    rhos = sqwp.mesolve(**asked).states
    mean = np.transpose(qutip.expect(r, rhos))
    products = np.moveaxis([qutip.expect([a * b for b in r], rhos) for a in r], -1, 0).real
    close(inside.mean, mean, 3e-4)
    close(inside.covariance, products - mean[:, None] * mean[:, :, None], 3e-4)
    if count == 1 or name == "noise":
        general = sqwp.output_covariance(**asked, **collected)
        close(outside.mean, general.mean, 3e-4)
        close(outside.covariance, general.covariance, 3e-4)


@pytest.mark.parametrize("phase", [None, 0.7])
def test_a_random_spectrum_agrees_with_its_levels(phase):
    light = [sources.amplifier(2, 0.2, 0.5, detuning=0.4), sources.thermal_noise(0.05)]
    asked = {"wlist": [-2, -0.3, 0, 1], "phase": phase, "channel": 1, "pulse": light}
    modes, system = random_system(3, [3], is_driven=False)
    found = linear.output_spectrum(**system, **asked, oscillators=modes)
    close(found, sqwp.output_spectrum(**random_system(3, [12], is_driven=False)[1], **asked), 3e-5)


@pytest.mark.parametrize("unit", [1, 1e9])
def test_an_empty_cavity_at_20_db_with_1e12_photons(unit):
    packet = packets.gaussian(0, 1 / unit)
    pulse = sqwp.Pulse(packet, states.squeezed(db=20, phi=0.3, alpha=1e6j))
    system = {"H": 0.2 * unit * A3.dag() * A3, "L": (8 * unit) ** 0.5 * A3, "oscillators": [A3]}
    times = np.array([-10, 10]) / unit
    found = linear.output_covariance(**system, rho0=None, tlist=times, mode=packet, pulse=pulse)
    w = np.linspace(-6, 6, 2001)
    reflection = 1 - 8 / (4 - 1j * (w - 0.2))
    f = simpson(reflection * np.abs(packets.gaussian(0, 1).spectrum(w)) ** 2, x=w)
    angle = 0.3 + np.angle(f)
    axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    variances = 1 + abs(f) ** 2 * np.array([0.01 - 1, 100 - 1])
    close((axes @ found.covariance @ axes.T).diagonal() / variances, 1, 3e-6)
    close(found.mean @ [1, 1j] / (2e6j * f), 1, 1e-7)


def test_the_mode_that_leaves_a_cavity_keeps_its_20_db():
    """A rising exponential goes in, and a decaying one comes out."""
    pulse = sqwp.Pulse(packets.rising_exponential(1), states.squeezed(db=20, alpha=1e6))
    asked = {"mode": packets.decaying_exponential(1), "oscillators": [A3], "pulse": pulse}
    found = linear.output_covariance(0 * A3, qutip.basis(3), [-50, 50], L=A3, **asked)
    close(found.covariance.diagonal() / [0.01, 100], 1, 3e-5)
    close(found.photons / pulse.state.photons, 1, 1e-7)


def hot(b, rate=1e-8, quanta=1e6):
    return [(rate * (quanta + 1)) ** 0.5 * b, (rate * quanta) ** 0.5 * b.dag()]


def test_a_hot_oscillator_with_a_quality_of_1e8():
    detunings = np.array([-30, -1, 0, 0.5, 4])
    system = {"H": A3.dag() * A3, "c_ops": hot(A3), "L": 1e-4 * A3, "oscillators": [A3]}
    found = linear.output_spectrum(wlist=1 + 1e-8 * detunings, pulse=None, **system)
    close(found * (1 + detunings**2) / 1e6, 1, 1e-6)
    times = np.array([0, 1e8 / 3, 1e8])
    warming = linear.moments(rho0=qutip.basis(3), tlist=times, pulse=None, **system)
    close(warming.photons[:, 0] / 5e5, 1 - np.exp(-2e-8 * times), 1e-6)


def test_sideband_cooling_reaches_its_limit():
    a, b = A3 & qutip.qeye(3), qutip.qeye(3) & A3
    g, kappa = 2e-4, 0.2
    H = a.dag() * a + b.dag() * b + g * (a + a.dag()) * (b + b.dag())
    light = {"oscillators": [b, a], "L": kappa**0.5 * a, "pulse": None}
    cooling, heating = (g**2 * kappa / (kappa**2 / 4 + detuning**2) for detuning in (0, 2))
    cooled = linear.moments(H, None, [0], hot(b), **light).photons[0, 0]
    close(cooled * (1e-8 + cooling - heating) / (1e-2 + heating), 1, 1e-4)
    close(linear.moments(H, None, [0], **light).photons[0, 0] / (kappa / 4) ** 2, 1, 1e-4)


def test_fifty_cavities_in_a_row_delay_a_pulse():
    modes = qutip.enr_destroy([3] * 50, 2)
    nodes = [sqwp.network.Node(0 * a, 10 * a) for a in modes]
    chain, packet = sqwp.network.series(*nodes), packets.gaussian(0, 1)
    pulse = sqwp.Pulse(packet, states.squeezed(db=10))
    asked = {"oscillators": modes, "mode": packet.shifted(2), "pulse": pulse}
    found = linear.output_covariance(chain.H, None, [-7, 9], L=chain.L, S=chain.S, **asked)
    close(found.covariance[0, 0], 0.1, 1e-5)


def test_a_stiff_cavity_follows_its_pulse():
    pulse = sqwp.Pulse(packets.gaussian(0, 1), states.coherent(3))
    found = linear.moments(0 * A3, None, [-7, 0.5], oscillators=[A3], L=1e4 * A3, pulse=pulse)
    close(found.mean[-1, 0] * 1e4 / (-12 * pulse.packet(0.5).real), 1, 1e-6)


def test_a_run_goes_on_from_its_moments():
    modes, system = random_system(1, [3, 3])
    system |= {"oscillators": modes[::-1], "pulse": None}
    whole = linear.moments(rho0=first_state([3, 3]), tlist=[0, 1, 2], **system)
    middle = pickle.loads(pickle.dumps(whole))[1]
    rest = linear.moments(rho0=sqwp.Moments(middle.mean, middle.covariance), tlist=[1, 2], **system)
    close(rest.covariance[-1], whole.covariance[-1], 1e-6)


@pytest.mark.parametrize("levels", [3, 4, 6])
def test_products_of_quadratures_are_quadratic(levels):
    a = qutip.destroy(levels)
    x, p = a + a.dag(), 1j * (a.dag() - a)
    asked = {"oscillators": [a], "L": 0, "pulse": None}
    found = linear.moments(x * x + p * p / 4, qutip.basis(levels), [0, np.pi / 4], **asked)
    close(found.covariance[-1], np.diag([0.25, 4]), 1e-9)
    as_function = linear.moments(lambda t: t * x * x, qutip.basis(levels), [0, 1], **asked)
    close(as_function.covariance[-1], [[1, -2], [-2, 5]], 1e-6)


def test_the_general_solver_shows_two_mode_squeezing_of_bright_light():
    packet, a = packets.square(1), qutip.destroy(2)
    pulse = sqwp.Pulse(packet, states.squeezed(db=10, alpha=1e4))
    S = np.array([[1, 1j], [1j, 1]]) / 2**0.5
    asked = {"mode": [packet, packet], "channel": [0, 1], "L": [0, 0], "S": S, "pulse": pulse}
    found = sqwp.output_covariance(0 * a, qutip.basis(2), [0, 1], **asked)
    close(found.mean / (2**0.5 * 1e4), [1, 0, 0, 1], 1e-7)
    squeezed = np.array([1, 0, 0, 1]) / 2**0.5
    close(squeezed @ found.covariance @ squeezed, 0.1, 3e-6)


def test_the_general_solver_keeps_the_mean_of_a_bright_output():
    a, packet = qutip.destroy(2), packets.gaussian(5, 1)
    asked = {"mode": packet, "L": 0.5 * a + 300j, "pulse": None}
    found = sqwp.output_covariance(-75 * (a + a.dag()), qutip.basis(2), [-4, 14], **asked)
    close(found.mean[1] / (600 * (8 * np.pi) ** 0.25), 1, 1e-7)


A, B = A3 & qutip.qeye(3), qutip.qeye(3) & A3


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"H": 1e-7 * B.dag() ** 2 * B**2 + B.dag() * B}, r"`H` .* on `oscillators\[1\]` is not"),
        ({"H": A.dag() * A * (B + B.dag())}, r"`oscillators\[0\]` and `oscillators\[1\]`"),
        ({"c_ops": [A.dag() * A]}, r"`c_ops\[0\]` must be linear .*`oscillators\[0\]`"),
        ({"H": 1e-6 * A.dag() ** 2 * A**2 + 1e5 * (A + A.dag())}, r"`H` must be at most quadratic"),
        ({"L": B * B}, r"`L` must be linear"),
        ({"S": (1j * A.dag() * A).expm()}, "`S`"),
        ({"oscillators": [A, B.dag()]}, r"`oscillators\[1\]` must be an annihilation"),
        ({"oscillators": [2 * A, B]}, r"`oscillators\[0\]` must be an annihilation"),
        ({"oscillators": [A]}, "`oscillators` must list every mode .* factor 1"),
        ({"oscillators": [A, A]}, "repeats"),
        ({"H": A * B + A.dag() * B.dag(), "rho0": None}, "unstable"),
        ({"rho0": None}, "undamped"),
        ({"pulse": sources.emitter(qutip.sigmax(), qutip.sigmam(), qutip.basis(2))}, "`pulse`"),
    ],
)
def test_bad_input_is_named(wrong, message):
    good = {"H": 0 * A, "rho0": qutip.basis([3, 3]), "oscillators": [A, B], "L": A, "pulse": None}
    with pytest.raises(ValueError, match=message):
        linear.moments(tlist=[0, 1], **{**good, **wrong})


def test_an_atom_is_no_oscillator():
    a = qutip.destroy(2)
    with pytest.raises(ValueError, match="three levels"):
        linear.moments(0 * a, qutip.basis(2), [0, 1], oscillators=[a], L=a, pulse=None)


def test_trouble_with_levels_points_here():
    a, pulse = qutip.destroy(5), sqwp.Pulse(packets.square(1), states.squeezed(db=6))
    with pytest.warns(sqwp.CutoffWarning, match=r"sqwp\.linear"):
        sqwp.mesolve(0 * a, qutip.basis(5), [0, 1], L=a, pulse=pulse)
    with pytest.warns(sqwp.CutoffWarning) as caught:
        sqwp.mesolve(a.dag() ** 2 * a**2, qutip.basis(5), [0, 1], L=a, pulse=pulse)
    assert "linear" not in str(caught[0].message)
    modes = [qutip.expand_operator(a, [5] * 5, k) for k in range(5)]
    with pytest.raises(sqwp.SizeLimitError, match=r"Use a smaller system.*sqwp\.linear"):
        sqwp.mesolve(0 * modes[0], qutip.basis([5] * 5), [0, 1], L=sum(modes), pulse=pulse)


def test_squeezing_beyond_floating_point_warns():
    pulse = sqwp.Pulse(packets.rising_exponential(1), states.squeezed(db=65))
    with pytest.warns(sqwp.TruncationWarning):
        linear.moments(0 * A3, None, [-60, 0], oscillators=[A3], L=A3, pulse=pulse)


def test_a_hot_mode_hides_no_unphysical_one():
    with pytest.raises(ValueError, match="`covariance`"):
        sqwp.Moments(np.zeros(4), np.diag([2e6, 0.5, 2e6, 0.5]))

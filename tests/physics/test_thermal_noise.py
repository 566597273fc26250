"""White thermal noise, against a wide thermal cavity as the source and against closed forms."""

import pickle

import numpy as np
import pytest
import qutip
from scipy.integrate import quad

import qutip_sqwp as sqwp
from qutip_sqwp.sources import thermal_noise

from ..support import (
    CHIRP,
    FORMS,
    KEEP,
    QUIET,
    assert_same_mean,
    cavity_response,
    close,
    distance,
    random_system,
    stock_states,
)

NBAR = 0.15
PHASE = np.exp(0.6j)
LOWER, GROUND = qutip.destroy(2), qutip.basis(2, 0)
DRIVEN = 0.8 * qutip.sigmax() + 0.3 * qutip.num(2)
SQUEEZED = sqwp.Pulse(CHIRP, sqwp.states.squeezed(db=2, phi=0.3, alpha=0.2j))
NOISE = thermal_noise(NBAR)
SPLITTER = np.array([[0.6, 0.8j], [0.8j, 0.6]]) * PHASE


def behind_a_wide_cavity(H, L, rate, levels=7):
    """The H, the output and the baths of a system behind a cavity whose other side is thermal."""
    one = qutip.qeye(levels)
    c = rate**0.5 * (qutip.qeye_like(H) & qutip.destroy(levels))
    L = L & one
    exchange = PHASE * L.dag() * c
    H = (H & one) + (exchange - exchange.dag()) / 2j
    return H, L + PHASE * c, [(1 + NBAR) ** 0.5 * c, NBAR**0.5 * c.dag()]


def extrapolated(value_at, rate=300):
    """To an infinitely wide cavity, whose first correction falls as 1/rate."""
    return 2 * np.asarray(value_at(2 * rate)) - value_at(rate)


def test_the_noise_spectrum_is_that_behind_a_wide_cavity():
    w = np.array([-1.5, 0, 0.7])

    def wide(rate):
        H, X, c_ops = behind_a_wide_cavity(DRIVEN, LOWER, rate)
        G = qutip.liouvillian(H, [X, *c_ops])
        rho = qutip.steadystate(G)
        Y = np.exp(-0.4j) * X
        kept = qutip.operator_to_vector(rho).full() @ np.eye(rho.shape[0]).reshape(1, -1)

        def transform(start, later, frequency):
            start = qutip.operator_to_vector(start - start.tr() * rho).full()
            shifted = 1j * frequency * np.eye(len(kept)) - G.full() + kept
            return (later.full().ravel() @ np.linalg.solve(shifted, start)).real.item()

        kicked = Y * rho + rho * Y.dag()
        noise = [1 + sum(transform(kicked, Y + Y.dag(), s * x) for s in (1, -1)) for x in w]
        return [noise, [2 * transform(X * rho, X.dag(), x) for x in w]]

    light = {"L": LOWER, "S": PHASE, "pulse": NOISE}
    found = [sqwp.output_spectrum(DRIVEN, w, phase=phase, **light) for phase in (0.4, None)]
    close(found, extrapolated(wide), 3e-5)


def test_the_state_and_a_variance_under_a_squeezed_pulse_are_those_behind_a_wide_cavity():
    """The cavity would reflect the pulse, so a beam splitter joins the two."""
    times = [0, 1, 2.5]
    mode = sqwp.packets.from_function(
        lambda t: np.sin(np.pi * t / 2.5) * np.exp(0.4j * t), (0, 2.5)
    )
    cos, sin = 0.8, 0.6
    optics = {"L": [LOWER, 0], "S": PHASE * np.array([[cos, sin], [-sin, cos]]), "tol": 1e-5}
    pulse = sqwp.Pulse(CHIRP, sqwp.states.squeezed(db=1, phi=0.3))

    def solved(noise, **optics):
        light = {**optics, "pulse": [pulse, noise]}
        state = sqwp.mesolve(DRIVEN, GROUND, times, **light).final_state.full().ravel()
        return [
            *state,
            *sqwp.output_variance(DRIVEN, GROUND, times, mode=mode, phase=[0.2, 1.4], **light),
        ]

    def wide(rate):
        a = rate**0.5 * qutip.destroy(6)
        baths = [(1 + NBAR) ** 0.5 * a, NBAR**0.5 * a.dag()]
        return solved(sqwp.sources.emitter(0 * a, a, None, baths, channel=1), **optics)

    close(solved(thermal_noise(NBAR, channel=1), **optics), extrapolated(wide, 60), 3e-4)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_has_the_thermal_bath_of_stock_qutip(form):
    H, rho0, random = random_system(3)
    L = qutip.QobjEvo([random["L"], [random["c_ops"][0], lambda t: np.exp(1j * t)]])
    times = np.linspace(0, 2, 3)
    pulse = sqwp.Pulse(CHIRP, sqwp.states.coherent(0.5j))
    drive = L.dag() * qutip.coefficient(lambda t: 0.5j * PHASE * CHIRP(t))
    baths = [(1 + NBAR) ** 0.5 * L, NBAR**0.5 * L.dag()]
    exact = stock_states(H + (drive - drive.dag()) / 1j, rho0, times, baths)
    light = {"L": L, "S": PHASE, "pulse": [pulse, NOISE]}
    assert distance(sqwp.mesolve(H, rho0, times, form=form, **light).states, exact) < 1e-6

    public = pickle.loads(pickle.dumps(FORMS[form](H, random["L"], [pulse, NOISE], n_max=7)))
    ours = sqwp.mesolve(H, rho0, times, L=random["L"], pulse=[pulse, NOISE])
    start = public.initial_state(rho0)
    stock = qutip.mesolve(public.liouvillian, start, times, options=public.options)
    assert distance(map(public.system_state, stock.states), ours.states) < 2e-6


def test_a_cavity_in_equilibrium_gives_back_a_flat_spectrum():
    a = qutip.destroy(14)
    w = [-2, 0, 0.7, 5]
    light = {"L": [a, 0.7 * a], "S": SPLITTER, "pulse": thermal_noise(NBAR, channel=[0, 1])}
    H = 0.7 * a.dag() * a
    close(sqwp.output_spectrum(H, w, **light), NBAR, 1e-6)
    close(sqwp.output_spectrum(H, w, phase=0.3, channel=1, **light), 1 + 2 * NBAR, 1e-6)
    close(2 * np.pi * sqwp.emission_spectrum(H, None, [0, 3], w, **light), 3 * NBAR, 1e-5)
    filtered = sqwp.emission_spectrum(H, None, [0, 1], w, linewidth=2, **light)
    close(2 * np.pi * filtered[1], NBAR * (1 - np.exp(-2)), 1e-5)


def test_a_linear_cavity_adds_the_noise_to_a_squeezed_pulse():
    a = qutip.destroy(16)
    system = (0.5 * a.dag() * a, qutip.basis(16), [0, 3])
    light = {"L": a, "S": PHASE, "pulse": [SQUEEZED, NOISE]}
    f = cavity_response(CHIRP, 1, 0.5, [0, 3])[-1]
    photons = abs(f) ** 2 * SQUEEZED.state.photons + NBAR * (1 - np.exp(-3))
    close(sqwp.mesolve(*system, e_ops=a.dag() * a, **light).expect[0][-1], photons, 1e-6)


def test_a_mode_of_the_output_is_thermal_and_has_the_same_variance():
    mode = sqwp.packets.square(2).detuned(0.4)
    light = {"L": LOWER, "S": PHASE, "pulse": thermal_noise(0.05), "tol": 1e-5}
    state = sqwp.output_state(DRIVEN, GROUND, [0, 2], mode=mode, dim=10, **light)
    x = qutip.destroy(10) * np.exp(-0.7j)
    variance = sqwp.output_variance(DRIVEN, GROUND, [0, 2], mode=mode, phase=0.7, **light)
    close(qutip.variance(x + x.dag(), state), 10 ** (variance / 10), 3e-4)
    alone = sqwp.output_state(DRIVEN, GROUND, [0, 2], mode=mode, dim=8, **{**light, "L": 0})
    close(alone.full(), qutip.thermal_dm(8, 0.05).full(), 1e-4)


def test_bb_and_the_spectrum_of_a_pulse_are_those_behind_a_wide_cavity():
    def wide(rate):
        a = rate**0.5 * qutip.destroy(6)
        source = sqwp.sources.emitter(0 * a, a, None, [(1 + NBAR) ** 0.5 * a, NBAR**0.5 * a.dag()])
        return bb(source)

    def bb(pulse):
        light = {"L": LOWER, "S": PHASE, "pulse": pulse}
        return sqwp.field_correlation(DRIVEN, GROUND, [0, 1], [0.5, 1], kind="bb", **light)[1]

    close(bb(NOISE), extrapolated(wide), 3e-5)
    light = {"L": LOWER, "S": PHASE, "pulse": NOISE}
    w = np.array([-1.6, 0.4])
    # In the steady state a filter of width Γ holds the spectrum, smoothed by its Lorentzian.
    filtered = sqwp.emission_spectrum(DRIVEN, None, [0, 12], w, linewidth=3, **light)[1]
    angles, weights = np.polynomial.legendre.leggauss(400)
    mean = abs(qutip.expect(LOWER, sqwp.steadystate(DRIVEN, **light))) ** 2
    for frequency, found in zip(w, filtered, strict=True):
        power = sqwp.output_spectrum(DRIVEN, frequency + 1.5 * np.tan(angles * np.pi / 2), **light)
        coherent = 3 * mean / (1.5**2 + frequency**2)
        close(2 * np.pi * found, weights @ power / 2 + coherent, 2e-5)


@pytest.mark.parametrize("sampled", [False, True])
def test_currents_that_share_a_noisy_input_have_its_spectrum(sampled):
    """The sum of two currents is one quadrature of another output, behind a second splitter."""
    phases, efficiency, duration, count = np.array([0.3, 1.1]), 0.8, 40, 200
    L = [LOWER, 0.5j * LOWER]
    light = {"L": L, "S": SPLITTER, "pulse": thermal_noise(0.4)}
    times = np.linspace(0, duration, 401)
    options = {**QUIET, "store_measurement": True, "sample_unobserved": sampled}
    detector = {"phase": phases, "efficiency": efficiency, "tol": 1e-3, "options": options}
    runs = sqwp.smesolve(DRIVEN, None, times, ntraj=count, seeds=1, **light, **detector)
    w = 2 * np.pi * np.fft.rfftfreq(400, 0.1)[1:41]
    mixer = np.array([[1, 1], [1, -1]]) / 2**0.5 * np.exp(-1j * phases)
    for channel, row in enumerate(mixer):
        current = (row * np.exp(1j * phases)).real @ runs.measurement
        power = np.abs(0.1 * np.fft.rfft(current)[:, 1:41]) ** 2 / duration
        mixed = {"L": [x * L[0] + y * L[1] for x, y in mixer], "S": mixer @ SPLITTER}
        ideal = sqwp.output_spectrum(DRIVEN, w, phase=0, channel=channel, **{**light, **mixed})
        ratios = (power.mean(axis=0) / (1 + efficiency * (ideal - 1))).reshape(4, 10).mean(axis=1)
        close(ratios, 1, 4 / np.sqrt(10 * count))


@pytest.mark.parametrize("heterodyne", [False, True])
def test_trajectories_have_the_right_mean_and_a_filter_follows_them(heterodyne):
    times = np.linspace(0, 2, 101)
    light = {"L": LOWER, "S": PHASE, "pulse": [SQUEEZED, NOISE]}
    e_ops = [qutip.num(2), sqwp.output.quadrature(0.3)]
    detector = {"phase": 0.3, "efficiency": 0.9, "heterodyne": heterodyne}
    options = {**KEEP, "store_final_state": True}
    runs = sqwp.smesolve(
        DRIVEN, GROUND, times, e_ops=e_ops, ntraj=150, seeds=2, options=options, **light, **detector
    )
    assert_same_mean(runs, sqwp.mesolve(DRIVEN, GROUND, times, e_ops=e_ops, **light))
    first = runs.trajectories[0]
    filtered = sqwp.filter_homodyne(
        DRIVEN, GROUND, times, measurement=first.measurement, **light, **detector
    )
    assert distance([filtered.final_state], [first.final_state]) < 0.03
    close(filtered.log_likelihood, first.log_likelihood, 0.15)


def test_the_likelihood_of_noise_alone_is_gaussian():
    times = np.array([0, 0.3, 0.4, 1])
    currents = np.random.default_rng(0).normal(size=(5, 2, 3)) * 2
    phases, efficiency = np.array([0.3, 1.1]), np.array([0.5, 0.9])
    light = {"L": [0, 0], "S": SPLITTER, "pulse": thermal_noise(0.7)}
    found = sqwp.log_likelihood(
        DRIVEN, GROUND, times, measurement=currents, phase=phases, efficiency=efficiency, **light
    )
    seen = efficiency**0.5 * np.exp(-1j * phases) * SPLITTER[:, 0]
    covariance = np.eye(2) + 1.4 * np.outer(seen, seen.conj()).real
    excess = np.einsum("rit,ij,rjt->rt", currents, np.eye(2) - np.linalg.inv(covariance), currents)
    close(found, excess @ np.diff(times) / 2 - 1.5 * np.log(np.linalg.det(covariance)), 1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_stock_smesolve_follows_the_textbook_equation(form):
    """Euler's steps with the same noise, and the field Y of a thermal input."""
    options = {**KEEP, "dt": 1e-3, "method": "platen"}
    public = FORMS[form](DRIVEN, LOWER, NOISE, n_max=1, S=PHASE)
    keywords = public.stochastic(GROUND, phase=0.4, efficiency=0.8, options=options)
    stock = qutip.smesolve(tlist=np.linspace(0, 0.3, 301), ntraj=1, seeds=3, **keywords)
    Y = np.exp(-0.4j) * (1 + NBAR) * LOWER - NBAR * np.exp(0.4j) * LOWER.dag()
    Y *= (0.8 / (1 + 1.6 * NBAR)) ** 0.5
    G = qutip.liouvillian(DRIVEN, [(1 + NBAR) ** 0.5 * LOWER, NBAR**0.5 * LOWER.dag()])
    rho = GROUND.proj()
    for dW in stock.dW[0][0]:
        kick = Y * rho + rho * Y.dag()
        rho += G(rho) * 1e-3 + (kick - kick.tr() * rho) * dW
    assert distance([public.system_state(stock.runs_final_states[0])], [rho]) < 2e-3


def test_compare_adds_the_noise_to_its_baths():
    times = np.linspace(0, 2, 5)
    amplifier = sqwp.sources.amplifier(400, db=3)
    given = {"L": LOWER, "e_ops": [qutip.num(2), qutip.sigmay()]}
    results = sqwp.markov.compare(DRIVEN, GROUND, times, pulse=[amplifier, NOISE], **given)
    close(results.broadband.expect, results.pulse.expect, 2e-3)
    close(results.quasi_markov.expect, results.pulse.expect, 2e-3)
    close(
        results.vacuum.expect,
        qutip.mesolve(DRIVEN, GROUND, times, LOWER, e_ops=given["e_ops"]).expect,
        1e-5,
    )
    assert sqwp.markov.compare(DRIVEN, None, times, pulse=NOISE, **given).fit.residual < 1e-6
    dark = sqwp.Pulse(CHIRP, sqwp.states.squeezed(db=0))
    assert (
        sqwp.markov.compare(DRIVEN, GROUND, times, pulse=[dark, NOISE], **given).fit.residual < 1e-4
    )


def test_a_filter_cavity_makes_the_flux_finite():
    a = qutip.destroy(10)
    light = {"L": [a, a], "pulse": NOISE}
    flux = sqwp.mesolve(0 * a, None, [0], e_ops=sqwp.output.flux(1), **light).expect[0][0]
    transmitted = quad(lambda w: NBAR / (1 + w**2) / 2 / np.pi, -np.inf, np.inf)[0]
    close(flux, transmitted, 1e-6)
    runs = sqwp.mcsolve(
        0 * a, None, [0, 20], efficiency=[0, 1], ntraj=200, seeds=1, options=QUIET, **light
    )
    counts = list(map(len, runs.col_times))
    close(np.mean(counts), 20 * transmitted, 4 * np.std(counts) / 200**0.5)


def test_a_solver_forgets_the_noise_of_its_last_run():
    solver = sqwp.PulseSolver(0 * LOWER, L=LOWER, pulse=NOISE)
    for pulse, nbar in ((..., NBAR), (None, 0), ([NOISE, NOISE], 2 * NBAR)):
        state = solver.run(GROUND, [0, 30], pulse=pulse).final_state
        close(state[1, 1], nbar / (1 + 2 * nbar), 1e-6)


@pytest.mark.parametrize(
    ("solver", "keywords"),
    [
        (sqwp.mesolve, {"e_ops": [sqwp.output.flux()]}),
        (sqwp.mcsolve, {}),
        (sqwp.filter_counts, {"clicks": []}),
        (sqwp.log_likelihood, {"clicks": [[]]}),
        (sqwp.photon_counts, {"up_to": 1}),
        (sqwp.output_modes, {}),
        (sqwp.output_state, {"mode": [], "dim": [], "system": True, "heralds": {0: 1}}),
        (sqwp.field_correlation, {"taulist": [0], "kind": "G1"}),
        (sqwp.field_correlation, {"taulist": [0], "kind": "g2"}),
        (sqwp.mesolve, {"S": qutip.sigmaz()}),
    ],
)
def test_what_is_infinite_is_refused(solver, keywords):
    with pytest.raises(ValueError, match="filter cavity"):
        solver(DRIVEN, GROUND, [0, 1], L=LOWER, pulse=NOISE, **keywords)

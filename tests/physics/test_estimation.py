"""Fisher information against closed forms and inequalities, and fits against their statistics."""

import pickle

import numpy as np
import pytest
import qutip
from scipy.integrate import simpson

import qutip_sqwp as sqwp
from qutip_sqwp.estimation.newton import maximise

from ..support import CHIRP, QUIET, close, random_system

LOWER, GROUND, EXCITED = qutip.destroy(2), qutip.basis(2, 0), qutip.basis(2, 1)
IDLE, NUMBER, X = qutip.qzero(2), qutip.num(2), qutip.sigmax()
RECORDED = {**QUIET, "store_measurement": True}


def decay(rate, other=0.0):
    return {"H": IDLE, "rho0": EXCITED, "L": np.sqrt(rate) * LOWER, "pulse": None}


def fluorescence(rabi, rate=1.0):
    return {"H": rabi * X / 2, "rho0": GROUND, "L": np.sqrt(rate) * LOWER, "pulse": None}


def scattering(kappa):
    photon = sqwp.Pulse(sqwp.packets.decaying_exponential(kappa), sqwp.states.fock(1))

    def setup(rate, detuning=0.0):
        return {"H": detuning * NUMBER, "rho0": GROUND, "L": rate**0.5 * LOWER, "pulse": photon}

    return setup


def within_its_error(found, exact):
    assert (np.abs(found - exact) <= 3.5 * found.standard_error).all()
    assert (found.standard_error < 0.2 * np.abs(exact).max()).all()


@pytest.mark.parametrize("unit", [1, 1e9, 1e-7])
@pytest.mark.parametrize("kind", ["joint", "light"])
def test_one_photon_on_an_atom(kind, unit):
    parameters = {"rate": 1.3 * unit, "detuning": 0}
    found = sqwp.fisher_information(scattering(0.8 * unit), parameters, [0, 45 / unit], kind=kind)
    of_rate = 8 * 0.8 / (1.3 * 2.1**2)
    close(found * unit**2, np.diag([of_rate, 4 * of_rate]), 2e-5)


def test_a_counter_takes_all_the_information_on_the_rate():
    found = sqwp.fisher_information(
        scattering(0.8), {"rate": 1.3}, [0, 30], kind="counting", ntraj=4000, seeds=1
    )
    within_its_error(found, 8 * 0.8 / (1.3 * 2.1**2))


def test_a_decay_behind_a_lossy_counter():
    asked = {"kind": "counting", "efficiency": 0.6, "ntraj": 3000, "seeds": 2}
    found = sqwp.fisher_information(decay, {"rate": 2e6}, [0, 1e-5], **asked)
    within_its_error(found, 0.6 / 4e12)
    assert np.array_equal(pickle.loads(pickle.dumps(found)).standard_error, found.standard_error)


def test_fluorescence_gains_four_per_lifetime():
    early, late = (
        sqwp.fisher_information(fluorescence, {"rabi": 1.5}, [0, end], kind="light")[0, 0]
        for end in (30, 50)
    )
    close((late - early) / 20, 4, 4e-4)


def test_a_cavity_turns_the_phase_of_squeezed_light():
    packet, state = sqwp.packets.gaussian(0, 1), sqwp.states.squeezed(db=2, phi=0.4)
    a = qutip.destroy(14)

    def setup(detuning):
        light = {"L": 2 * a, "S": 1j, "pulse": sqwp.Pulse(packet, state)}
        return {"H": detuning * a.dag() * a, "rho0": qutip.basis(14), **light}

    found = sqwp.fisher_information(setup, {"detuning": 0.7}, [-7, 12], kind="light")
    w = np.linspace(-8, 8, 2001)
    delay, weight = 4 / (4 + (w - 0.7) ** 2), np.abs(packet.spectrum(w)) ** 2
    mean, square = (simpson(weight * delay**k, x=w) for k in (1, 2))
    n = state.photons
    close(found / (4 * (mean**2 * 2 * n * (n + 1) + n * (square - mean**2))), 1, 1e-4)


@pytest.mark.parametrize("kind", ["system", "joint"])
def test_a_closed_system_has_the_information_of_its_ket(kind):
    """The drive is zero, so the state itself never leaves the lowest level."""

    def setup(drive, angle):
        ket = np.cos(angle) * qutip.basis(3, 0) + np.sin(angle) * qutip.basis(3, 2)
        H = [[qutip.Qobj([[0, 1j, 0], [-1j, 0, 0], [0, 0, 0]]), lambda t: drive * t]]
        return {"H": H, "rho0": ket, "L": 0, "pulse": None}

    found = sqwp.fisher_information(setup, {"drive": 0, "angle": 0}, [0, 2], kind=kind)
    close(found, np.diag([16, 4]), 1e-4)


def test_a_mixed_system_has_the_information_of_its_populations():
    found = sqwp.fisher_information(decay, {"rate": 0.5}, [0, 3], kind="system")
    close(found, 9 / np.expm1(1.5), 1e-5)


def test_the_system_can_tell_of_its_light():
    """A cavity that has taken in all of a coherent pulse holds 4 on its amplitude."""
    a = qutip.destroy(12)

    def setup(alpha):
        pulse = sqwp.Pulse(sqwp.packets.rising_exponential(1), sqwp.states.coherent(alpha))
        return {"H": 0 * a, "rho0": qutip.basis(12), "L": a, "pulse": pulse}

    close(sqwp.fisher_information(setup, {"alpha": 0.4}, [-30, 0], kind="system"), 4, 2e-4)
    with pytest.raises(ValueError, match="`pulse` of `setup` depends on 'alpha'"):
        sqwp.fisher_information(setup, {"alpha": 0.4}, [-30, 0], kind="light")


@pytest.mark.parametrize(("kind", "exact"), [("homodyne", 4), ("heterodyne", 2)])
def test_a_current_measures_a_displacement(kind, exact):
    def setup(alpha):
        pulse = sqwp.Pulse(sqwp.packets.gaussian(5, 1), sqwp.states.coherent(1j * alpha))
        return {"H": IDLE, "rho0": GROUND, "L": 0, "pulse": pulse}

    asked = {"kind": kind, "phase": np.pi / 2, "efficiency": 0.7, "ntraj": 1500, "seeds": 3}
    within_its_error(sqwp.fisher_information(setup, {"alpha": 0}, [0, 10], **asked), 0.7 * exact)


def random_setup(seed):
    H, _, light = random_system(seed)
    other, _, more = random_system(seed + 50)
    pulse = sqwp.Pulse(CHIRP, sqwp.states.squeezed(db=1.5, phi=seed, alpha=0.3j))

    def setup(a, b):
        changed = {"L": light["L"] + b * more["L"], "S": (1j * a * other).expm() * light["S"]}
        return {"H": H + a * other, "rho0": qutip.basis(3), "pulse": pulse, **light, **changed}

    return setup


@pytest.mark.parametrize("seed", range(3))
def test_no_part_knows_more_than_the_whole(seed):
    asked = random_setup(seed), {"a": 0.2, "b": -0.3}, [0, 2.5]
    joint, light, system = (
        sqwp.fisher_information(*asked, kind=kind) for kind in ("joint", "light", "system")
    )
    assert min(np.linalg.eigvalsh([joint - light, joint - system, system]).ravel()) > 0
    kind = ["counting", "homodyne", "heterodyne"][seed]
    detector = sqwp.fisher_information(*asked, kind=kind, ntraj=24, seeds=seed, tol=1e-3)
    assert (detector.diagonal() < light.diagonal()).all()


def test_the_two_sided_equation_of_stock_qutip_gives_the_same():
    H, rho0, light = random_system(1)
    other, _, more = random_system(2)

    def setup(a):
        changed = {"L": light["L"] + a * more["L"], "c_ops": [np.exp(a) * light["c_ops"][0]]}
        return {"H": H + a * other, "rho0": rho0, "pulse": None, **changed}

    left, right = setup(1e-3), setup(-1e-3)
    G = -1j * (qutip.spre(left["H"]) - qutip.spost(right["H"]))
    for one, two in [(left["L"], right["L"]), (left["c_ops"][0], right["c_ops"][0])]:
        decays = qutip.spre(one.dag() * one) + qutip.spost(two.dag() * two)
        G += qutip.sprepost(one, two.dag()) - decays / 2
    mu = (2 * G).expm()(rho0)
    for kind, overlap in [("joint", abs(mu.tr())), ("light", mu.norm("tr"))]:
        found = sqwp.fisher_information(setup, {"a": 0}, [0, 2], kind=kind)
        close(found / (-8 * np.log(overlap) / 4e-6), 1, 3e-5)


@pytest.mark.parametrize("chosen", ["parallel", "loky"])
def test_a_map_gives_the_same_information(chosen):
    asked = {"kind": "homodyne", "phase": np.pi / 2, "ntraj": 140, "seeds": 1}
    problem = fluorescence, {"rabi": 1}, [0, 2]
    serial = sqwp.fisher_information(*problem, **asked)
    close(sqwp.fisher_information(*problem, **asked, options={"map": chosen}), serial, 1e-9)


@pytest.mark.parametrize(("unit", "guess"), [(1, 0.1), (1e9, 8)])
def test_the_rate_of_decays_is_their_inverse_mean_time(unit, guess):
    times = np.random.default_rng(1).exponential(1 / unit, 400)
    fit = sqwp.fit_records(decay, {"rate": guess * unit}, [0, 12 / unit], clicks=times[:, None])
    assert fit.converged
    close(fit.values["rate"] * times.mean(), 1, 5e-4)
    close(fit.errors["rate"] * times.mean(), 1 / 20, 5e-4)
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_the_intervals_of_a_fit_cover_the_truth():
    times, truth = np.linspace(0, 4, 41), {"rabi": 2.0, "rate": 1.0}
    detector = {"phase": np.pi / 2}
    system = fluorescence(**truth)
    runs = sqwp.smesolve(tlist=times, **system, **detector, ntraj=1200, seeds=1, options=RECORDED)
    F = sqwp.fisher_information(fluorescence, truth, times, kind="homodyne", **detector, seeds=2)
    expected = np.sqrt(np.linalg.inv(100 * F).diagonal())
    pulls = []
    for records in np.split(np.array(runs.measurement), 12):
        guess = {"rabi": 1.7, "rate": 1.3}
        fit = sqwp.fit_records(fluorescence, guess, times, measurement=records, **detector)
        close(list(fit.errors.values()) / expected, 1, 0.35)
        pulls += [(fit.values[name] - truth[name]) / fit.errors[name] for name in truth]
    assert 0.6 < np.std(pulls) < 1.4


def test_the_noise_of_a_line_is_fitted():
    def setup(nbar):
        return {"H": IDLE, "rho0": GROUND, "L": 0, "pulse": sqwp.sources.thermal_noise(nbar)}

    currents = np.random.default_rng(1).normal(0, 2, (20, 50))
    fit = sqwp.fit_records(setup, {"nbar": 1}, np.arange(51), measurement=currents)
    close(fit.values["nbar"], (np.mean(currents**2) - 1) / 2, 2e-3)


CLICKS = np.random.default_rng(2).exponential(1, (60, 1))


@pytest.mark.parametrize(
    ("setup", "undetermined"),
    [(decay, ["other"]), (lambda rate, other: decay(rate * other), ["rate", "other"])],
    ids=["no effect", "only their product"],
)
def test_what_the_records_leave_open_is_named(setup, undetermined):
    with pytest.warns(sqwp.FitWarning, match="do not determine"):
        fit = sqwp.fit_records(setup, {"rate": 0.7, "other": 2}, [0, 10], clicks=CLICKS)
    assert [name for name, error in fit.errors.items() if np.isinf(error)] == undetermined
    assert "undetermined" in str(fit)


def test_a_fit_stays_within_its_bounds():
    with pytest.warns(sqwp.FitWarning, match="bounds"):
        fit = sqwp.fit_records(decay, {"rate": 3}, [0, 10], clicks=CLICKS, bounds={"rate": (2, 3)})
    assert fit.values["rate"] == 2 and fit.converged


def test_a_fit_that_has_not_converged_says_so(monkeypatch):
    monkeypatch.setattr("qutip_sqwp.estimation.newton._MOST_ITERATIONS", 1)
    with pytest.warns(sqwp.FitWarning, match="not converged"):
        assert not sqwp.fit_records(decay, {"rate": 0.05}, [0, 10], clicks=CLICKS).converged


def test_a_setup_must_keep_its_dimensions():
    def setup(rate):
        a = qutip.destroy(2 if rate <= 1 else 3)
        return {"H": 0 * a, "rho0": qutip.basis(a.shape[0], 1), "L": rate * a, "pulse": None}

    with pytest.raises(ValueError, match="`setup` must keep the system's dimensions"):
        sqwp.fisher_information(setup, {"rate": 1}, [0, 1], kind="system")


@pytest.mark.parametrize("kind", ["system", "joint"])
def test_the_length_of_a_gate_is_a_parameter(kind):
    def setup(length):
        return {"H": [[X, lambda t: 1.0 * (t < length)]], "rho0": GROUND, "L": 0, "pulse": None}

    close(sqwp.fisher_information(setup, {"length": 1}, [0, 2], kind=kind), 4, 1e-4)


def test_the_phase_of_faint_light_has_its_information():
    def setup(phase):
        pulse = sqwp.Pulse(sqwp.packets.square(2), sqwp.states.coherent(1e-3 * np.exp(1j * phase)))
        return {"H": IDLE, "rho0": GROUND, "L": LOWER, "pulse": pulse}

    found = sqwp.fisher_information(setup, {"phase": 0}, [0, 2], kind="system")
    close(found / (4e-6 * 2 * np.expm1(-1) ** 2), 1, 1e-4)


def test_a_brief_pump_counts_as_light():
    def setup(gain):
        pump = sqwp.sources.amplifier(3, lambda t: gain * (1 < t < 2))
        return {"H": IDLE, "rho0": GROUND, "L": LOWER, "pulse": pump}

    with pytest.raises(ValueError, match="depends on 'gain'"):
        sqwp.fisher_information(setup, {"gain": 0.5}, [0, 100], kind="light")


def test_a_sample_without_clicks_is_not_trusted():
    with pytest.warns(UserWarning, match="have a click"):
        sqwp.fisher_information(decay, {"rate": 1e-4}, [0, 1], kind="counting", ntraj=50, seeds=1)


def test_a_narrow_dip_does_not_hold_the_search():
    def logarithm(x):
        return -((x - 2) ** 2) * 130 + np.log1p(-0.95 / (1 + ((x - 1.815) / 0.02) ** 2))

    steps, limits = np.array([0.018]), np.array([[-np.inf, np.inf]])
    close(maximise(logarithm, np.array([1.75]), steps, limits, steps).values, 2, 0.01)

"""The references of the error study, against closed forms and against stock QuTiP."""

import numpy as np
import pytest

from benchmarks.error_study import calls, kinds, light, runner, scoring, stock
from benchmarks.error_study.drives import Drive
from benchmarks.error_study.envelopes import Envelope
from benchmarks.error_study.problems import Beam, Problem, Term

TOL = 1e-6
LOWER = np.array([[0, 1], [0, 0]], complex)
GROUND, EXCITED = np.diag([1, 0j]), np.diag([0j, 1])
SQUARE = Envelope("square", 0.0, 2.0)
SQUEEZED = light.Squeezed(np.log(2), 0.3)  # the variances are 1/4 and 4
both_methods = pytest.mark.parametrize("cavity", [True, False], ids=["cavity", "average"])


@pytest.fixture(autouse=True)
def without_the_package(monkeypatch):
    for module in calls, kinds.correlations, kinds.evolution, kinds.modes, kinds.records:
        monkeypatch.setattr(module, "sqwp", None)
    monkeypatch.setattr(kinds.spectra, "sqwp", None)


def atom(state=None, packet=SQUARE, *, L=1, H=(), rho0=GROUND, tlist=(0, 2), cavity=True, **asked):
    beams = [Beam(packet, state, 0)] if state else []
    H, L = [Term(0 * LOWER), *H], [[Term(L * LOWER)]]
    return Problem(H, L, [], None, beams, rho0, np.array(tlist, float), TOL, cavity, question=asked)


def check(kind, problem, exact):
    """The reference has to be within a hundredth of the promise."""
    answers = scoring.converged(kinds.KINDS[kind].solve, problem)
    for name, value in exact.items():
        assert answers[name].error(value) < TOL / 100, name


def test_a_photon_excites_an_atom():
    excited = 2 * (1 - np.exp(-1)) ** 2
    check("mesolve", atom(light.Fock(1)), {"states": [GROUND, np.diag([1 - excited, excited])]})


def test_the_shortest_drive_turns_an_atom():
    kick = Term(LOWER + LOWER.T, Drive("box", (1.3, 1.3004), (0.0, 1000.0, 0.0)))
    ket = np.array([np.cos(0.4), -1j * np.sin(0.4)])
    check("mesolve", atom(L=0, H=[kick]), {"states": [GROUND, np.outer(ket, ket.conj())]})


@both_methods
@pytest.mark.parametrize("r", [1e-4, 0.25])
def test_correlations_of_squeezed_light(r, cavity):
    N, M = np.sinh(r) ** 2, -np.exp(0.6j) * np.sinh(r) * np.cosh(r)
    asked = {"channels": (0, 0), "delays": np.array([0, 0.7]), "tlist": (0, 0.5)}
    exact = {"G1": N / 2, "bb": M / 2, "G2": (3 * N**2 + N) / 4, "g1": 1, "g2": 3 + 1 / N}
    for kind, value in exact.items():
        problem = atom(light.Squeezed(r, 0.3), L=0, cavity=cavity, kind=kind, **asked)
        check(kind, problem, {kind: np.full((1, 2), value)})


def test_the_line_of_a_decaying_atom():
    w, asked = np.linspace(-2, 3, 6), {"A": LOWER.T, "B": LOWER, "t": 0.5}
    # A term of no effect, so that the first part of the integral is not left to the resolvent.
    H = [Term(1.5 * EXCITED), Term(np.eye(2), Drive("step", (3.0,), (0.0, 1.0)))]
    line = np.exp(-0.5) / (0.25 + (w - 1.5) ** 2)
    check("spectrum", atom(H=H, rho0=EXCITED, frequencies=w, **asked), {"spectrum": line})


def test_the_mode_of_a_decaying_atom():
    problem, photons = atom(H=[Term(EXCITED)], rho0=EXCITED, channel=0), 1 - np.exp(-2)
    exact = {"occupations": [photons, 0], "photons": photons}
    check("output_modes", problem, exact | {"packet": lambda t: np.exp(-t / 2 - 1j * t)})


@both_methods
def test_the_variances_of_squeezed_light(cavity):
    asked = {"mode": SQUARE, "channel": 0, "phase": 0.3 + np.array([0, np.pi / 2])}
    problem = atom(light.Squeezed(0.25, 0.3), L=0, cavity=cavity, **asked)
    check("output_variance", problem, {"log variance": [-0.5, 0.5]})


def test_stimulated_emission():
    K, packet = 2, Envelope("decaying", 0.0, 0.5)
    problem = atom(light.Fock(1), packet, rho0=EXCITED, mode=packet, channel=0, dim=3)
    state = scoring.converged(kinds.KINDS["output_state"].solve, problem)["state"].value
    both = 8 * K * (3 * K - 1) ** 2 / ((3 * K + 1) * (K + 1)) ** 2
    assert state[2, 2] == pytest.approx(both, abs=TOL / 10)


@pytest.mark.parametrize(("clicks", "density"), [([], 0.8), ([0.3, 1.1], 2 * 0.144 / 2**2)])
def test_counts_of_squeezed_light(clicks, density):
    problem = atom(SQUEEZED, L=0, efficiency=[1.0], record=(clicks, [0] * len(clicks)))
    check("filter_counts", problem, {"log-likelihood": np.log(density)})


@pytest.mark.parametrize("detectors", [1, 2], ids=["homodyne", "heterodyne"])
def test_currents_of_squeezed_light(detectors):
    """The current's overlap with the packet is Gaussian, and the rest of it is vacuum noise."""
    current = np.array([[0.9, -0.2], [0.4, 1.1]])[:detectors]
    asked = {"current": current[None], "phase": [0.3], "efficiency": [0.7]}
    problem = atom(light.Squeezed(0.25, 0.3), L=0, tlist=(0, 1, 2), **asked)
    overlaps = current.sum(1) / np.sqrt(2 * detectors)
    variances = 1 + 0.7 * np.expm1([-0.5, 0.5])[:detectors] / detectors
    exact = -np.sum(np.log(variances) + overlaps**2 * (1 / variances - 1)) / 2
    check("filter_homodyne", problem, {"log-likelihood": exact})


@pytest.mark.parametrize("kind", ["mesolve", "correlation_3op", "g2", "filter_counts"])
def test_stock_qutip_and_a_finer_reference_agree(kind):
    seeds = (seed for seed in range(1000) if kinds.kind_of(seed) == kind)
    outcome = runner.check_reference(next(s for s in seeds if stock.applies(kinds.draw(s))))
    assert outcome.status == runner.OK and "stock QuTiP" in outcome.note, str(outcome)

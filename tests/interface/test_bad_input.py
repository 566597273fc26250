"""Bad input gets an error that names the argument, before any long work."""

import numpy as np
import pytest
import qutip

import qutip_sqwp as sqwp
from qutip_sqwp import Pulse, diagnostics, markov, output, packets, states
from qutip_sqwp.solvers.evolution import Evolution
from tests.support import FORMS, GROUND, IDLE, LOWER, square_pulse

SQUARE, PULSE, NAN = packets.square(1), square_pulse(db=3), float("nan")
SHARED = {"H": IDLE, "rho0": GROUND, "c_ops": None, "L": LOWER, "pulse": PULSE}
TIMES, DELAYS, PAIR = {"tlist": [0, 1, 2]}, {"taulist": [0, 1]}, {"a_op": LOWER, "b_op": LOWER}
SOLVERS = {
    sqwp.mesolve: TIMES,
    sqwp.smesolve: TIMES,
    sqwp.mcsolve: TIMES,
    sqwp.filter_homodyne: {**TIMES, "measurement": [0.1, 0.2]},
    sqwp.filter_counts: {**TIMES, "clicks": []},
    sqwp.correlation_2op_2t: {**TIMES, **DELAYS, **PAIR},
    sqwp.correlation_3op_2t: {**TIMES, **DELAYS, **PAIR, "c_op": LOWER},
    sqwp.field_correlation: {**TIMES, **DELAYS, "kind": "G1"},
    sqwp.spectrum: {"wlist": [0, 1], "t": 1, **PAIR},
    sqwp.output_modes: TIMES,
    sqwp.output_state: {**TIMES, "mode": SQUARE, "dim": 4},
    sqwp.output_variance: {**TIMES, "mode": SQUARE},
}


@pytest.fixture(autouse=True)
def no_solving(monkeypatch):
    monkeypatch.setattr(Evolution, "__init__", lambda *_: pytest.fail("the solver started"))


def call(solver, **changes):
    return solver(**{**SHARED, **SOLVERS[solver], **changes})


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("H", "sigma_x", "operator"),
        ("H", NAN * qutip.sigmax(), "finite"),
        ("H", [IDLE, [qutip.sigmax(), lambda t: NAN]], "finite"),
        ("H", LOWER, "Hermitian"),
        ("H", GROUND, "operator"),
        ("L", qutip.destroy(3), "dims"),
        ("L", NAN * LOWER, "finite"),
        ("L", [], "empty"),
        ("L", None, "operator"),
        ("c_ops", [qutip.destroy(3)], "dims"),
        ("S", LOWER, "unitary"),
        ("S", 0.9, "unitary"),
        ("S", qutip.qeye(3), "dims"),
        ("S", np.eye(2), "1 × 1"),
        ("rho0", 2 * GROUND, "normalised"),
        ("rho0", qutip.basis(3, 0), "dims"),
        ("rho0", qutip.qdiags([1.5, -0.5], 0), "positive"),
        ("rho0", NAN * GROUND, "finite"),
        ("rho0", np.eye(2) / 2, "Qobj"),
        ("pulse", SQUARE, "Pulse"),
        ("pulse", Pulse(SQUARE, states.fock(1), 1), "channels"),
        ("pulse", [PULSE, PULSE.shifted(1)], "overlap 0.5"),
        ("form", "Cascade", "'cascade'"),
        ("n_max", -1, "at least 0"),
        ("n_max", 2.5, "whole"),
        ("n_max", [2, 2], "one number"),
        ("tol", 0, "positive"),
        ("tol", NAN, "finite"),
        ("args", [1], "dict"),
        ("options", {"progressbar": "text"}, "Did you mean 'progress_bar'"),
        ("options", {"progress_bar": "fancy"}, "tqdm"),
        ("options", {"max_step": -1}, "at least 0"),
        ("options", "fast", "dict"),
    ],
)
def test_every_solver_names_the_argument(name, value, message):
    for solver in SOLVERS:
        with pytest.raises((ValueError, TypeError), match=f"`{name}.*{message}"):
            call(solver, **{name: value})


@pytest.mark.parametrize("tlist", [[0, 2, 1], [], [0, NAN], [[0, 1]], 3, [0, 1j], "soon"])
def test_every_solver_checks_its_times(tlist):
    for solver in set(SOLVERS) - {sqwp.spectrum}:
        with pytest.raises((ValueError, TypeError), match="`tlist`"):
            call(solver, tlist=tlist)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_misspelt_or_missing_keyword_is_reported_for_the_function_called(solver):
    with pytest.raises(TypeError, match=f"{solver.__name__}.*nmax"):
        call(solver, nmax=3)
    with pytest.raises(TypeError, match=f"{solver.__name__}.*'L'"):
        solver(**{key: x for key, x in {**SHARED, **SOLVERS[solver]}.items() if key != "L"})


@pytest.mark.parametrize(
    ("solver", "name", "value"),
    [
        (sqwp.mesolve, "e_ops", [qutip.num(3)]),
        (sqwp.mesolve, "e_ops", ["z"]),
        (sqwp.mesolve, "e_ops", output.flux(1)),
        (sqwp.mesolve, "options", {"method": "euler"}),
        (sqwp.smesolve, "efficiency", 1.1),
        (sqwp.smesolve, "phase", [0, 1]),
        (sqwp.smesolve, "heterodyne", "yes"),
        (sqwp.smesolve, "ntraj", 0),
        (sqwp.smesolve, "options", {"dt": 0}),
        (sqwp.smesolve, "options", {"method": "adams"}),
        (sqwp.mcsolve, "efficiency", -0.1),
        (sqwp.mcsolve, "seeds", [1, 2]),
        (sqwp.mcsolve, "seeds", 1.5),
        (sqwp.mcsolve, "target_tol", 0.1),
        (sqwp.mcsolve, "timeout", -1),
        (sqwp.mcsolve, "options", {"map": "threads"}),
        (sqwp.filter_homodyne, "measurement", [0.1, 0.2, 0.3]),
        (sqwp.filter_homodyne, "measurement", np.zeros((5, 1, 2))),
        (sqwp.filter_homodyne, "measurement", [0.1, NAN]),
        (sqwp.filter_homodyne, "efficiency", 2),
        (sqwp.filter_counts, "clicks", [1.5, 0.5]),
        (sqwp.filter_counts, "clicks", [3]),
        (sqwp.filter_counts, "clicks", [[0.5], [1]]),
        (sqwp.filter_counts, "which", [0]),
        (sqwp.correlation_2op_2t, "taulist", [-1, 0]),
        (sqwp.correlation_2op_2t, "a_op", qutip.num(3)),
        (sqwp.correlation_3op_2t, "c_op", None),
        (sqwp.field_correlation, "kind", "g3"),
        (sqwp.field_correlation, "channel", (0, 1)),
        (sqwp.spectrum, "t", -1),
        (sqwp.spectrum, "wlist", [NAN]),
        (sqwp.spectrum, "b_op", qutip.num(3)),
        (sqwp.output_modes, "n_modes", 0),
        (sqwp.output_modes, "tlist", [0, 0]),
        (sqwp.output_state, "dim", 0),
        (sqwp.output_state, "mode", lambda t: 1),
        (sqwp.output_variance, "phase", NAN),
    ],
)
def test_a_solvers_own_arguments(solver, name, value):
    with pytest.raises((ValueError, TypeError), match=f"`{name}"):
        call(solver, **{name: value})


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("duration", lambda: packets.square(0)),
        ("sigma", lambda: packets.gaussian(0, -1)),
        ("center", lambda: packets.sech(NAN, 1)),
        ("order", lambda: packets.hermite_gauss(1.5, 0, 1)),
        ("rate", lambda: packets.rising_exponential(np.inf)),
        ("f", lambda: packets.from_function(lambda t: 0, (0, 1))),
        ("f", lambda: packets.from_function(lambda t: NAN, (0, 1))),
        ("support", lambda: packets.from_function(np.exp, (0, np.inf))),
        ("support", lambda: packets.from_function(np.exp, (1, 0))),
        ("breakpoints", lambda: packets.from_function(np.exp, (0, 1), [2])),
        ("values", lambda: packets.from_samples([0, 1], [0, 0])),
        ("values", lambda: packets.from_samples([0, 1], [1, 1, 1])),
        ("times", lambda: packets.from_samples([0, 2, 1], [1, 1, 1])),
        ("packet", lambda: packets.square(1e-9, 1e9)),
        ("r` and `db", lambda: states.squeezed(1, db=3)),
        ("r` and `db", lambda: states.squeezed()),
        ("r` and `db", lambda: states.two_mode_squeezed(1, db=3)),
        ("r", lambda: states.squeezed(1j)),
        ("efficiency", lambda: states.squeezed(1, efficiency=1.5)),
        ("n", lambda: states.fock(-1)),
        ("nbar", lambda: states.thermal(-1)),
        ("parity", lambda: states.cat(1, 0)),
        ("packet", lambda: Pulse(states.fock(1), SQUARE)),
        ("state", lambda: Pulse(SQUARE, 2 * qutip.basis(3, 1))),
        ("state", lambda: Pulse(SQUARE, qutip.qdiags([1.5, -0.5], 0))),
        ("state", lambda: Pulse(SQUARE, states.two_mode_squeezed(1))),
        ("channel", lambda: Pulse(SQUARE, states.fock(1), [0, 1])),
        ("packet", lambda: Pulse([SQUARE, SQUARE], states.two_mode_squeezed(1))),
        ("epsilon", lambda: markov.quasi_markov(16, 1, 0.48, 3.17)),
        ("L", lambda: markov.broadband(GROUND, 1)),
        ("form", lambda: diagnostics.discarded_population("auto", 1, 3)),
        ("population", lambda: diagnostics.required_cutoff("fock", 1, 0)),
        ("n_max", lambda: sqwp.FockHierarchy(IDLE, LOWER, Pulse(SQUARE, states.fock(3)), n_max=2)),
    ],
)
def test_light_baths_and_diagnostics(name, make):
    with pytest.raises((ValueError, TypeError), match=f"`{name}"):
        make()


def test_the_cascade_refuses_packets_that_are_on_together():
    pulses = [Pulse(packets.hermite_gauss(order, 1, 0.1), states.fock(1)) for order in (0, 1)]
    with pytest.raises(ValueError, match="one packet at a time.*`pulse`"):
        call(sqwp.mesolve, pulse=pulses, form="cascade")


@pytest.mark.parametrize(
    "changes",
    [
        {"pulse": square_pulse(db=70)},
        {"pulse": square_pulse(db=40), "form": "fock"},
        {"pulse": square_pulse(db=70, n=2)},
        {"pulse": Pulse(SQUARE, states.fock(10**6))},
        {"pulse": Pulse(SQUARE, states.thermal(1e5))},
        {"pulse": Pulse([SQUARE] * 2, states.two_mode_squeezed(db=40), [0, 1]), "L": [LOWER] * 2},
        {"pulse": [Pulse(SQUARE, states.squeezed(db=9), k) for k in range(6)], "L": [LOWER] * 6},
        {"n_max": 10**6},
        {"options": {"max_memory": 1000}},
    ],
)
def test_a_problem_that_is_too_large_is_refused_with_its_memory(changes):
    # A record has one channel here.
    for solver in set(SOLVERS) - {sqwp.filter_homodyne if "L" in changes else None}:
        with pytest.raises(sqwp.SizeLimitError, match=r"needs at least \S+ GiB"):
            call(solver, **changes)


@pytest.mark.parametrize("form", FORMS.values())
def test_a_form_that_is_too_large_is_refused(form):
    with pytest.raises(sqwp.SizeLimitError, match="GiB"):
        form(IDLE, LOWER, PULSE, n_max=10**5)

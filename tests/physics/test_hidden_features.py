"""What two runs could both get wrong: short features, faint light, rare records and units."""

import math

import numpy as np
import pytest
import qutip
from scipy.integrate import quad

import qutip_sqwp as sqwp
from qutip_sqwp import Pulse, packets, states
from tests.support import EXCITED, GROUND, IDLE, LOWER, NOTHING, NUMBER, QUIET, close, distance

X, RUN, AT, WIDTH = qutip.sigmax(), 50.0, 31.4159, 0.006
ENDS, DARK = [0, RUN], {"L": 0, "pulse": None}
GRID = np.array([0, AT, AT + WIDTH, RUN])
# Each has the area one, and lasts about 1/8,000 of the run.
KICKS = {
    "box": lambda t: (AT <= t < AT + WIDTH) / WIDTH,
    "bell": lambda t: math.exp(-(((t - AT) * 4 / WIDTH) ** 2)) * 4 / WIDTH / math.sqrt(math.pi),
    "steps": qutip.coefficient(np.array([0, 1 / WIDTH, 0, 0]), tlist=GRID, order=0),
}
SOLVERS = {
    "mesolve": lambda *problem, **keywords: sqwp.mesolve(*problem, **keywords),
    "mcsolve": lambda *problem, **keywords: sqwp.mcsolve(
        *problem, **keywords, efficiency=0, ntraj=1, options=QUIET
    ),
    "smesolve": lambda *problem, **keywords: sqwp.smesolve(
        *problem, **keywords, efficiency=0, ntraj=1, options=QUIET
    ),
    "filter_counts": lambda *problem, **keywords: sqwp.filter_counts(
        *problem, **keywords, efficiency=0, clicks=[]
    ),
    "filter_homodyne": lambda *problem, **keywords: sqwp.filter_homodyne(
        *problem, **keywords, efficiency=0, measurement=[0.1]
    ),
}


@pytest.mark.parametrize("kick", KICKS)
@pytest.mark.parametrize("place", ["H", "function", "L", "c_ops", "superoperator"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_short_kick_anywhere_is_felt(solver, place, kick):
    f, keywords, H, right = KICKS[kick], dict(DARK), IDLE, math.exp(-1)
    root = qutip.QobjEvo([LOWER, lambda t: math.sqrt(f(t).real)])
    if place in ("H", "function"):
        H, right = [[X, f]] if place == "H" else lambda t: f(t) * X, math.cos(1) ** 2
    elif place == "superoperator":
        keywords["c_ops"] = [[qutip.lindblad_dissipator(LOWER), f]]
    else:
        keywords[place] = [root]
    result = SOLVERS[solver](H, EXCITED, ENDS, **keywords, e_ops=[NUMBER])
    close(result.expect[0][-1], right, 1e-6 if solver == "mesolve" else 1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_reported_error_covers_the_true_one(solver):
    H, pulse = [X, [NUMBER, lambda t: 3 * np.cos(5 * t)]], packets.square(2).detuned(1)
    drive = qutip.QobjEvo([[LOWER.dag(), lambda t: -0.7j * np.exp(-1j * t)]])
    options = {"atol": 1e-12, "rtol": 1e-11}
    right = qutip.mesolve(
        qutip.QobjEvo(H) + drive + drive.dag(), GROUND, [0, 2], [LOWER], options=options
    )
    light = {"L": LOWER, "pulse": Pulse(pulse, states.coherent(0.7 * math.sqrt(2)))}
    result = SOLVERS[solver](H, GROUND, [0, 2], **light)
    assert distance(result.states, right.states) <= result.truncation.error <= 1e-4


def test_breakpoints_name_what_is_too_short_to_find():
    H, options = [[X, lambda t: (AT < t < AT + 1e-7) * 1e7]], {"breakpoints": [AT, AT + 1e-7]}
    result = sqwp.mesolve(H, EXCITED, ENDS, **DARK, e_ops=[NUMBER], options=options)
    close(result.expect[0][-1], math.cos(1) ** 2, 1e-6)


def test_a_short_kick_in_the_analyses():
    H, late = [[X * math.pi / 2, KICKS["box"]]], packets.decaying_exponential(1, AT + WIDTH)
    problem, light = (H, GROUND, [0, RUN]), {"L": LOWER, "pulse": None}
    close(sqwp.output_modes(*problem, **light).occupations[0], 1, 5e-3)
    close(sqwp.output_state(*problem, mode=late, dim=3, **light)[1, 1], 1, 5e-3)
    close(sqwp.output_variance(*problem, mode=late, **light), 10 * math.log10(3), 3e-2)
    G = sqwp.correlation_2op_2t(H, EXCITED, [0], [RUN], None, NUMBER, NUMBER, **DARK)
    close(G, 0, 1e-6)


@pytest.mark.parametrize("levels", [3, 40])
def test_a_late_readout_in_a_spectrum(levels):
    empty, memory, bright = (qutip.basis(levels, k) for k in range(3))
    link, lower, w = bright * memory.dag(), empty * bright.dag(), 0.4
    H = [[link + link.dag(), lambda t: (t > 300) * 0.25]]
    value = sqwp.spectrum(
        H, memory, [w], None, lower.dag(), empty * memory.dag(), t=0, L=lower, pulse=None, tol=1e-4
    )
    close(value, 2 * (0.25j * np.exp(-300j * w) / (0.25 + 1j * w) ** 2).real, 3e-3)


def test_a_fast_operator_in_a_spectrum():
    turning = qutip.QobjEvo([LOWER.dag(), lambda t: np.exp(40j * t)])
    w = np.array([0, 39.5, 40])
    value = sqwp.spectrum(IDLE, EXCITED, w, None, turning, LOWER, t=0, L=LOWER, pulse=None)
    close(value, 1 / (0.25 + (w - 40) ** 2), 1e-4)


def test_a_narrow_spike_on_a_packet():
    def f(t):
        return 1 + 30j * math.exp(-(((t - 3.3) / 1e-3) ** 2))

    pulse = Pulse(packets.from_function(f, (0, 10)), states.fock(1))
    result = sqwp.mesolve(IDLE, GROUND, [0, 3.5], L=LOWER, pulse=pulse, e_ops=[NUMBER])
    points = {"points": [3.29, 3.3, 3.31], "complex_func": True}
    amplitude = quad(lambda t: f(t) * math.exp((t - 3.5) / 2), 0, 3.5, **points)[0]
    norm = 10 + 0.9 * math.sqrt(math.pi / 2)
    close(result.expect[0][-1], abs(amplitude) ** 2 / norm, 1e-6)


@pytest.mark.parametrize("photons", [1e-3, 1e-8, 1e-14])
def test_faint_thermal_light_obeys_siegerts_relation(photons):
    a, pulse = qutip.destroy(4), Pulse(packets.square(3).detuned(0.5), states.thermal(photons))
    problem = (0.3 * a.dag() * a, qutip.basis(4, 0), [0, 1], [0, 0.4, 1.1])
    g2 = sqwp.field_correlation(*problem, kind="g2", L=0.7 * a, pulse=pulse)
    close(g2, 2, 6e-5)


def test_a_faint_flux_is_right_relative_to_its_peak():
    pulse, times = Pulse(packets.square(6), states.thermal(1e-9)), np.linspace(0, 5, 11)
    flux = sqwp.mesolve(IDLE, GROUND, times, L=LOWER, pulse=pulse, e_ops=sqwp.output.flux())
    close(flux.expect[0] * 6e9, (2 * np.exp(-times / 2) - 1) ** 2, 3e-5)


@pytest.mark.parametrize("count", [6, 20])
def test_a_rare_record_gets_the_levels_that_it_needs(count):
    pulse, clicks = Pulse(packets.square(1), states.thermal(0.05)), np.linspace(0.1, 0.9, count)
    result = sqwp.filter_counts(*NOTHING, [0, 1], L=0, pulse=pulse, clicks=clicks)
    right = math.lgamma(count + 1) + count * math.log(0.05) - (count + 1) * math.log(1.05)
    close(result.log_likelihood, right, 3e-3)


def test_a_rare_current_gets_the_levels_that_it_needs():
    pulse = Pulse(packets.square(1), states.thermal(0.1))
    result = sqwp.filter_homodyne(*NOTHING, [0, 1], L=0, pulse=pulse, measurement=[9])
    close(result.log_likelihood, 81 / 2 * (1 - 1 / 1.2) - math.log(1.2) / 2, 3e-3)


@pytest.mark.parametrize("solver", [sqwp.mcsolve, sqwp.smesolve])
def test_a_cutoff_that_spoils_only_the_record_warns(solver):
    pulse = Pulse(packets.square(1), states.thermal(1))
    with pytest.warns(sqwp.TruncationWarning, match="n_max"):
        solver(*NOTHING, [0, 1], L=0, pulse=pulse, n_max=3, ntraj=1, options=QUIET)


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_the_unit_of_time_does_not_matter_anywhere(unit):
    def everything(u):
        packet, L = packets.gaussian(3 / u, 0.5 / u).detuned(u), math.sqrt(u) * LOWER
        light = {"L": L, "pulse": Pulse(packet, states.squeezed(0.3, alpha=0.2j)), "tol": 1e-5}
        H, times = [u * NUMBER, [u * X, lambda t: np.sin(u * t)]], np.array([0, 3, 7]) / u
        problem = (H, GROUND, times, [0.5 * L])
        bath = sqwp.markov.broadband(L, 0.3, 0.2)
        form = sqwp.FockHierarchy(H, L, light["pulse"], n_max=2)
        return [
            sqwp.mesolve(*problem, **light, e_ops=sqwp.output.flux()).expect[0] / u,
            sqwp.filter_counts(*problem, **light, clicks=[3 / u], e_ops=NUMBER).expect[0],
            sqwp.field_correlation(H, GROUND, times, [1 / u], kind="G1", **light) / u,
            sqwp.spectrum(u * X, None, [u], None, LOWER.dag(), LOWER, t=3 / u, **light) * u,
            sqwp.output_modes(*problem, **light).occupations,
            sqwp.output_variance(*problem, mode=packet, **light),
            bath[0].full() / math.sqrt(u),
            sqwp.markov.quasi_markov(9 * u, u, 8 * u, 2 * u, 0.3).full() / u,
            form.liouvillian.matmul_data(3 / u, qutip.data.Dense(np.eye(36))).to_array() / u,
        ]

    for scaled, plain in zip(everything(unit), everything(1.0), strict=True):
        close(scaled, plain, 1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("value", "message"), [(1, "Hermitian"), (np.nan, "finite")])
def test_a_brief_fault_in_h_is_found(solver, value, message):
    H = [X, [LOWER, lambda t: value if AT < t < AT + WIDTH else 0]]
    with pytest.raises(ValueError, match=f"`H`.*{message}"):
        SOLVERS[solver](H, GROUND, ENDS, **DARK)


def test_a_solver_checks_each_run_anew():
    H = [[X, lambda t, at, height: height * (at < t < at + 0.01)]]
    solver = sqwp.PulseSolver(H, **DARK, args={"at": 1, "height": 0})
    for at, height, end in [(1, 0, 50), (17, 100, 50), (17, 100, 10), (44.4, 50, 60)]:
        result = solver.run(EXCITED, [0, end], e_ops=NUMBER, args={"at": at, "height": height})
        close(result.expect[0][-1], math.cos(0.01 * height * (at < end)) ** 2, 1e-6)

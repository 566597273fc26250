"""Gradients against differences of a virtual cavity in stock QuTiP, and known optima."""

import pickle

import numpy as np
import pytest
import qutip
from scipy.integrate import cumulative_trapezoid, simpson
from scipy.interpolate import CubicSpline

import qutip_sqwp as sqwp
from qutip_sqwp.control import ascent, costate

from ..support import CHIRP, close, random_system

LOWER, GROUND, EXCITED = qutip.destroy(2), qutip.basis(2, 0), qutip.basis(2, 1)
IDLE, NUMBER, X = qutip.qzero(2), qutip.num(2), qutip.sigmax()
H0, RHO0, LIGHT = random_system(1)
CONTROLS, OBSERVABLE = [random_system(2)[0], random_system(3)[0]], random_system(4)[0]
# The pulse goes on after the last time, so that the virtual cavity's coupling stays finite.
TIMES = np.array([0, 0.3, 0.8, 1.5])
AMPLITUDES, DIRECTION = np.random.default_rng(0).normal(size=(2, 2, 3))
BASIS = [sqwp.packets.from_function(f, (0, 2)) for f in (np.cos, lambda t: t * np.exp(1j * t))]
CHANGE = np.array([0.3 + 0.5j, -0.7 + 0.2j])
STEP = 1e-3
PHOTON = sqwp.states.fock(1)


def stock_value(target, amplitudes, source_state, source_H, source_L):
    """The target, behind a source with these operators, in the series product."""
    one, other = qutip.qeye(3), qutip.qeye(source_state.dims[0])
    C = qutip.QobjEvo(source_L) * 1
    L, SC = LIGHT["L"] & other, qutip.tensor(qutip.QobjEvo(LIGHT["S"]), C)
    output, exchange = SC + L, L.dag() * SC
    rho, photons = RHO0 & source_state, 0.0
    for k, column in enumerate(amplitudes.T):
        H = H0 + sum(u * control for u, control in zip(column, CONTROLS, strict=True))
        total = (H & other) + (one & source_H) + (exchange - exchange.dag()) / 2j
        times = np.linspace(*TIMES[k : k + 2], 41)
        options = {"atol": 1e-12, "rtol": 1e-11, "store_final_state": True}
        c_ops = [output, LIGHT["c_ops"][0] & other]
        e_ops = [output.dag() * output]
        result = qutip.mesolve(total, rho, times, c_ops, e_ops=e_ops, options=options)
        rho, photons = result.final_state, photons + simpson(result.expect[0].real, x=times)
    return qutip.expect(target & other, rho) if isinstance(target, qutip.Qobj) else photons


def behind_a_pulse(target, state, step):
    grid = np.linspace(0, 2, 4001)
    values = CHIRP(grid) + step * CHANGE @ [packet(grid) for packet in BASIS]
    weight = CubicSpline(grid, np.abs(values) ** 2).antiderivative()
    rates = values[:-200] / np.sqrt(weight(2) - weight(grid[:-200]))
    a = qutip.destroy(state.shape[0])
    coupling = [[a, qutip.coefficient(rates, tlist=grid[:-200])]]
    return stock_value(target, AMPLITUDES + step * DIRECTION, state, 0 * a, coupling)


@pytest.mark.parametrize("target", [OBSERVABLE, sqwp.output.flux()], ids=["mean", "flux"])
@pytest.mark.parametrize(
    ("state", "levels"),
    [(sqwp.states.squeezed(db=2, phi=0.3, alpha=0.3 + 0.2j), 14), (sqwp.states.fock(2), 3)],
    ids=["displaced squeezed", "two photons"],
)
def test_the_gradient_is_that_of_a_virtual_cavity(target, state, levels):
    asked = {"controls": CONTROLS, "amplitudes": AMPLITUDES, "basis": BASIS, "target": target}
    found = sqwp.gradient(H0, RHO0, TIMES, pulse=sqwp.Pulse(CHIRP, state), **asked, **LIGHT)
    source = state.to_qobj(levels)
    above, below = (behind_a_pulse(target, source, step) for step in (STEP, -STEP))
    slope = (found.controls * DIRECTION).sum() + (found.packet.conj() @ CHANGE).real
    close(found.value, (above + below) / 2, 3e-6)
    close(slope, (above - below) / (2 * STEP), 3e-6)


def test_the_gradient_behind_an_amplifier_is_that_of_its_cavity():
    a = qutip.destroy(12)
    pump = 0.15j * np.exp(-0.8j) * a * a
    H = pump + pump.dag()
    steady = qutip.steadystate(H, [2 * a])
    above, below = (
        stock_value(OBSERVABLE, AMPLITUDES + step * DIRECTION, steady, H, 2 * a)
        for step in (STEP, -STEP)
    )
    asked = {"controls": CONTROLS, "amplitudes": AMPLITUDES, "target": OBSERVABLE}
    pulse = sqwp.sources.amplifier(2, 0.3, 0.4)
    found = sqwp.gradient(H0, RHO0, TIMES, pulse=pulse, **asked, **LIGHT)
    close((found.controls * DIRECTION).sum(), (above - below) / (2 * STEP), 3e-6)


@pytest.mark.parametrize("unit", [1, 1e9])
def test_the_gradient_of_a_photons_packet_has_its_closed_form(unit):
    """P = |∫ f ξ dt|², with the atom's response f, also in the tails of a Gaussian."""
    packet = sqwp.packets.gaussian(0, 1 / unit)
    (start, stop), end = packet.support, 1.5 / unit
    light = {"L": unit**0.5 * LOWER, "pulse": sqwp.Pulse(packet, PHOTON), "form": "cascade"}
    found = sqwp.gradient(IDLE, GROUND, [start, end], target=EXCITED, basis=30, **light)
    t = np.linspace(start, stop, 200_001)
    shapes = np.polynomial.legendre.legvander(t / stop, 29).T
    shapes *= np.sqrt((np.arange(30) + 0.5) / stop)[:, None]
    f = unit**0.5 * np.exp(-unit * (end - t) / 2)
    integrals = cumulative_trapezoid(f * [packet.values(t).real, *shapes], t, initial=0)
    own, *others = CubicSpline(t, integrals, axis=1)(end)
    along = simpson(shapes * packet.values(t).real, x=t)
    close(found.packet, 2 * own * (np.array(others) - along * own), 1e-5)


@pytest.mark.parametrize(("db", "population"), [(6, 0.385891209), (10, 0.324749202)])
def test_the_atom_with_a_hundred_steps(db, population):
    pulse = sqwp.Pulse(sqwp.packets.square(4), sqwp.states.squeezed(db=db))
    amplitudes, times = 1 + np.sin(np.arange(100)) / 2, np.linspace(0, 4, 101)
    asked = {"controls": [X], "amplitudes": [amplitudes], "target": EXCITED}
    found = sqwp.gradient(IDLE, GROUND, times, L=LOWER, pulse=pulse, **asked)
    close(found.value, population, 1e-6)


def test_checkpoints_give_the_same_gradient(monkeypatch):
    pulses = sqwp.Pulse(sqwp.packets.square(0.5, 0.1), sqwp.states.squeezed(db=5)).train(2, 0.7)
    asked = {"controls": CONTROLS, "amplitudes": AMPLITUDES, "target": sqwp.output.flux()}
    whole = sqwp.gradient(H0, RHO0, TIMES, pulse=pulses, **asked, **LIGHT)
    monkeypatch.setattr(costate, "_LEAST_MEMORY", 0)
    in_parts = sqwp.gradient(H0, RHO0, TIMES, pulse=pulses, **asked, **LIGHT)
    close(in_parts.controls, whole.controls, 1e-7)


def test_a_stiff_system_and_a_superoperator_have_their_gradient():
    """A fast decay holds the atom in the steady state of the last drive."""
    H = qutip.liouvillian(IDLE, [100 * LOWER])
    asked = {"controls": [X], "amplitudes": [[900, 3000]], "target": NUMBER}
    found = sqwp.gradient(H, GROUND, [0, 1, 2], L=0, pulse=None, **asked)
    close(found.controls * 1e4, [[0, 8 * 0.3 / (1 + 8 * 0.3**2) ** 2]], 1e-5)


def test_a_cavity_with_too_few_levels_is_noticed():
    a = qutip.destroy(4)
    asked = {"controls": [a + a.dag()], "amplitudes": [[1]], "target": a.dag() * a}
    with pytest.warns(sqwp.CutoffWarning):
        sqwp.gradient(0 * a, qutip.basis(4), [0, 2], L=a, pulse=None, **asked)


def test_the_best_photon_is_the_rising_exponential():
    flat = sqwp.Pulse(sqwp.packets.square(5), PHOTON)
    best = sqwp.optimize(IDLE, GROUND, [0, 5], target=EXCITED, basis=10, L=LOWER, pulse=flat)
    assert best.converged
    close(best.value, 1 - np.exp(-5), 1e-5)
    rising = sqwp.packets.from_function(lambda t: np.exp(t / 2), (0, 5))
    close(abs(best.pulse.packet.overlap(rising)), 1, 1e-5)


@pytest.mark.parametrize("start", [None, np.full((1, 40), 0.5)], ids=["zeros", "flat"])
def test_a_memory_reaches_its_limit(start):
    ground, upper, stored = (qutip.basis(3, k) for k in range(3))
    drive = upper * stored.dag() + stored * upper.dag()
    light = {
        "c_ops": [ground * upper.dag()],
        "L": 2 * ground * upper.dag(),
        "pulse": sqwp.Pulse(sqwp.packets.gaussian(10, 2), PHOTON),
    }
    asked = {"target": stored, "controls": [drive], "amplitudes": start}
    best = sqwp.optimize(qutip.qzero(3), ground, np.linspace(0, 20, 41), **asked, **light)
    close(best.value, 4 / 5, 1e-3)
    again = sqwp.mesolve(best.H, ground, [0, 20], e_ops=[stored.proj()], **light)
    close(again.expect[0][-1], best.value, 2e-6)


@pytest.mark.parametrize("unit", [1, 1e9])
def test_bounds_hold_and_a_minimum_is_found(unit):
    asked = {"target": EXCITED, "controls": [X, NUMBER], "minimize": True, "L": 0, "pulse": None}
    bounds = [(-0.3 * unit, 0.5 * unit), (None, None)]
    best = sqwp.optimize(IDLE, EXCITED, np.linspace(0, 1 / unit, 5), bounds=bounds, **asked)
    assert best.converged and best.amplitudes[0].max() <= 0.5 * unit
    close(best.value, np.cos(0.5) ** 2, 2e-6)
    assert best.history[0] == pytest.approx(1) and best.history[-1] < 0.78
    saved = pickle.loads(pickle.dumps(best))
    final = qutip.sesolve(saved.H, EXCITED, saved.times, e_ops=[NUMBER]).expect[0][-1]
    close(final, saved.value, 1e-4)


def test_an_interrupted_search_gives_its_best(monkeypatch):
    def interrupt(self, x):
        raise KeyboardInterrupt

    asked = {"target": EXCITED, "basis": 4, "L": LOWER}
    asked["pulse"] = sqwp.Pulse(sqwp.packets.square(5), PHOTON)
    assert not sqwp.optimize(IDLE, GROUND, [0, 5], max_iterations=1, **asked).converged
    monkeypatch.setattr(ascent.Ascent, "_note", interrupt)
    best = sqwp.optimize(IDLE, GROUND, [0, 5], **asked)
    assert not best.converged and best.value > best.history[0] + 0.1


@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ({"controls": [LOWER]}, r"controls\[0\]` must be Hermitian"),
        ({"controls": [1e-12 * LOWER]}, r"controls\[0\]` must be Hermitian"),
        ({"controls": []}, "controls"),
        ({"amplitudes": [[1, 2, 3]]}, "amplitudes"),
        ({"amplitudes": [[1, 2]], "bounds": (0, 1.5)}, "amplitudes"),
        ({"bounds": (1, 0)}, "bounds"),
        ({"basis": [sqwp.packets.square(2)]}, r"basis\[0\]"),
        ({"basis": 3, "pulse": None}, "basis"),
        ({"target": LOWER}, "target"),
        ({"target": sqwp.output.amplitude()}, "target"),
    ],
)
def test_bad_input_is_named(wrong, named):
    pulse = sqwp.Pulse(sqwp.packets.square(1), PHOTON)
    good = {"target": EXCITED, "controls": [X], "L": LOWER, "pulse": pulse}
    with pytest.raises((ValueError, TypeError), match=f"`{named}"):
        sqwp.optimize(IDLE, GROUND, [0, 1, 2], **{**good, **wrong})

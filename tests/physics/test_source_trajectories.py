"""Detectors behind every kind of source, against cascades in stock QuTiP and closed forms."""

import numpy as np
import pytest
import qutip
from scipy.integrate import quad
from scipy.stats import norm

import qutip_sqwp as sqwp
from qutip_sqwp import Pulse, packets, sources, states
from tests.support import (
    CHIRP,
    KEEP,
    NOTHING,
    QUIET,
    assert_frequencies,
    assert_same_mean,
    close,
    distance,
    random_system,
)

H, RHO0, SYSTEM = random_system(11)
L, S = SYSTEM["L"], SYSTEM["S"]
TIMES = np.linspace(0, 1.5, 4)
EXACT = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**6, "normalize_output": False}
RECORD = {**QUIET, "store_measurement": True}


class Reference:
    """A source with the operators ``own`` and ``fields`` feeds the system, in the number basis."""

    def __init__(self, own, fields, losses, state, Ls=(L,), Ss=(S,)):
        one, other = qutip.qeye(3), qutip.qeye_like(qutip.QobjEvo(own)(0))
        self.H = qutip.QobjEvo(qutip.tensor(H, other)) + qutip.tensor(one, qutip.QobjEvo(own))
        self.outputs, self.losses = [], [qutip.tensor(one, each) for each in losses]
        for coupling, turn, field in zip(Ls, Ss, map(qutip.QobjEvo, fields), strict=True):
            exchange = qutip.tensor(coupling.dag() * turn, field)
            self.H += (exchange - exchange.dag()) / 2j
            self.outputs.append(qutip.tensor(coupling, other) + qutip.tensor(turn, field))
        # QuTiP 5.1 makes the superoperator of a dense operator dense, which takes minutes to solve.
        self.outputs = [X.to("csr") for X in self.outputs]
        jumps = self.outputs + [loss.to("csr") for loss in self.losses]
        self.generator = qutip.liouvillian(self.H.to("csr"), jumps)
        is_steady = state is None
        self.start = qutip.steadystate(self.generator(0)) if is_steady else RHO0 & state

    def mean(self):
        return qutip.mesolve(
            self.generator, self.start, TIMES, options=EXACT,
            e_ops=[lambda t, R, op=op: qutip.expect(op, R.ptrace(0)) for op in (H, L)],
        )  # fmt: skip

    def counts(self, clicks, which, efficiency):
        jumps = [efficiency * qutip.sprepost(X, X.dag()) for X in self.outputs]
        events = sorted([*((t, None) for t in TIMES[1:]), *zip(clicks, which, strict=True)])
        return self._follow([(t, self.generator - sum(jumps), k) for t, k in events])

    def current(self, currents, phase, efficiency):
        events = []
        for t, values in zip(TIMES[1:], np.transpose(currents), strict=True):
            generator = self.generator
            for X, current in zip(self.outputs, values, strict=True):
                Y = np.sqrt(efficiency) * np.exp(-1j * phase) * X
                drift = current * Y - Y * Y / 2
                generator = generator + qutip.spre(drift) + qutip.spost(drift.dag())
                generator = generator - qutip.sprepost(Y, Y.dag())
            events.append((t, generator, None))
        return self._follow(events)

    def _follow(self, events):
        R, now, rhos, logarithm = self.start, 0, [self.start.ptrace(0)], 0
        for t, generator, channel in events:
            R, now = qutip.mesolve(generator, R, [now, t], options=EXACT).final_state, t
            if channel is not None:
                R = self.outputs[channel](t) * R * self.outputs[channel](t).dag()
            R, logarithm = R / R.tr(), logarithm + np.log(R.tr().real)
            rhos += [R.ptrace(0)] * (channel is None)
        return rhos, logarithm


def amplifier(settled=False, efficiency=1, detuning=0):
    a = qutip.destroy(14)
    pump = 0.2j * np.exp(-0.6j) * a**2
    own = detuning * a.dag() * a + pump + pump.dag()
    state = None if settled else qutip.steadystate(own, [np.sqrt(3) * a])
    fields, losses = [np.sqrt(3 * efficiency) * a], [np.sqrt(3 * (1 - efficiency)) * a]
    light = sources.amplifier(1.5, 0.4, 0.3, detuning=detuning, efficiency=efficiency)
    return light, Reference(own, fields, losses, state)


def gate(t):
    return 1.2 * np.sin(2 * t) ** 2


def gated():
    a = qutip.destroy(16)
    own = [[0.5j * (np.exp(-0.6j) * a**2 - np.exp(0.6j) * a.dag() ** 2), gate]]
    return sources.amplifier(2, gate, 0.3), Reference(own, [2 * a], [], qutip.fock_dm(16, 0))


def emitter(settled=False):
    own, state, parts = random_system(12)
    own = own if settled else [own, [parts["L"] + parts["L"].dag(), gate]]
    light = sources.emitter(own, parts["L"], state, parts["c_ops"])
    return light, Reference(own, [parts["L"]], parts["c_ops"], None if settled else state)


def cavity(packet):
    return lambda t: packet(t) / np.sqrt(packet.remaining(t))


def beside_a_photon(kind):
    """The emitter feeds one channel, and a photon in a packet the other."""
    (own, state, parts), a, one = random_system(12), qutip.destroy(2), qutip.qeye(3)
    fields = [parts["L"] & qutip.qeye(2), [one & a, cavity(CHIRP)]]
    joint = own & qutip.qeye(2), fields, [], state & qutip.fock_dm(2, 1)
    light = [sources.emitter(own, parts["L"], state), kind(CHIRP, channel=1)]
    return light, Reference(*joint, Ls=(L, L.dag() / 2), Ss=(S, one))


def two_photons(start=0):
    """Two photons in a packet; any that came before the first time are lost."""
    a, packet = qutip.destroy(3), CHIRP.shifted(-start)
    kept = packet.remaining(0)
    state = qutip.Qobj(np.diag([(1 - kept) ** 2, 2 * kept * (1 - kept), kept**2]))
    return sources.photons([packet] * 2), Reference(0 * a, [[a, cavity(packet)]], [], state)


def one_gaussian_packet():
    a, r, turn = qutip.destroy(18), 0.3, np.exp(0.8j)
    light = sources.gaussian([CHIRP], [[np.sinh(r) ** 2]], [[-turn * np.sinh(2 * r) / 2]])
    state = (qutip.squeeze(18, r * turn) * qutip.basis(18, 0)).proj()
    return light, Reference(0 * a, [[a, cavity(CHIRP)]], [], state)


CASES = {
    "amplifier": amplifier,
    "settled lossy amplifier": lambda: amplifier(True, 0.7, 0.5),
    "gated amplifier": gated,
    "driven emitter": emitter,
    "settled emitter": lambda: emitter(True),
    "emitter and pulse": lambda: beside_a_photon(lambda x, **k: Pulse(x, states.fock(1), **k)),
    "emitter and photons": lambda: beside_a_photon(sources.photons),
    "photons": two_photons,
    "photons that began": lambda: two_photons(0.4),
    "gaussian": one_gaussian_packet,
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    light, reference = CASES[request.param]()
    given = {"H": H, "rho0": None if "settled" in request.param else RHO0, "tlist": TIMES}
    given |= {"L": L, "S": S, "pulse": light}
    if len(reference.outputs) > 1:
        given |= {"L": [L, L.dag() / 2], "S": [[S, 0], [0, 1]]}
    return given, reference, 0.8 if "lossy" in request.param or "began" in request.param else 1


pytestmark = pytest.mark.filterwarnings("ignore::qutip_sqwp.LostLightWarning")


def test_the_filter_of_clicks_follows_the_cascade(case):
    given, reference, efficiency = case
    clicks, which = [0.3, 0.8, 1.2], [0, len(reference.outputs) - 1, 0]
    result = sqwp.filter_counts(**given, clicks=clicks, which=which, efficiency=efficiency)
    rhos, logarithm = reference.counts(clicks, which, efficiency)
    assert distance(result.states, rhos) < 1e-4
    close(result.log_likelihood, logarithm + 3 * np.log(efficiency), 3e-3)


def test_the_filter_of_a_current_follows_the_cascade(case):
    given, reference, efficiency = case
    currents = [[1.5, -0.7, 2], [-1, 0.4, 0.9]][: len(reference.outputs)]
    result = sqwp.filter_homodyne(**given, measurement=currents, phase=0.9, efficiency=efficiency)
    rhos, logarithm = reference.current(currents, 0.9, efficiency)
    assert distance(result.states, rhos) < 1e-4
    close(result.log_likelihood, logarithm, 3e-3)


def test_ensembles_have_the_mean_of_the_cascade(case):
    given, reference, efficiency = case
    exact, settings = reference.mean(), {"e_ops": [H, L], "seeds": 1, "tol": 1e-3}
    # Clicks are rare, and a sample without any does not show its spread.
    for solver, ntraj in ((sqwp.mcsolve, 150), (sqwp.smesolve, 40)):
        ensemble = solver(**given, **settings, ntraj=ntraj, efficiency=efficiency, options=QUIET)
        assert_same_mean(ensemble, exact, slack=1e-3)


def test_a_run_from_a_mixed_source_depends_only_on_its_seed():
    light = {"L": L, "S": S, "pulse": sources.amplifier(2, 1, 0.4), "options": KEEP}
    together = sqwp.smesolve(H, RHO0, TIMES, **light, ntraj=3, seeds=1)
    alone = sqwp.smesolve(H, RHO0, TIMES, **light, ntraj=1, seeds=together.seeds[2:])
    assert distance(alone.runs_states[0], together.runs_states[2]) < 1e-10


def test_an_amplifiers_current_is_squeezed_as_its_spectrum_says():
    """The current's correlation is δ(τ) − (2γε/λ) exp(−λ|τ|), with λ = γ + ε."""
    light = {"L": 0, "pulse": sources.amplifier(2, 1, 0.4), "phase": 0.4, "tol": 1e-3}
    result = sqwp.smesolve(*NOTHING, [0, 2], **light, ntraj=1000, seeds=1, options=RECORD)
    variance = 1 - 8 / 9 * (1 - (1 - np.exp(-6)) / 6)
    assert 2 * np.var(result.measurement) == pytest.approx(variance, rel=4 * np.sqrt(2e-3))


@pytest.fixture(scope="module")
def twins():
    w = np.linspace(-12, 12, 49)
    jsa = np.exp(-(np.add.outer(w, w) ** 2) / 12 - np.subtract.outer(w, w) ** 2 / 16 + 0.1j * w)
    return sources.down_conversion(w, jsa, db=4, phi=0.3, center=3, channel=(0, 1))


def test_signal_and_idler_give_equal_counts_in_every_run(twins):
    light = {"L": [0, 0], "pulse": twins, "tol": 1e-3}
    result = sqwp.mcsolve(*NOTHING, [0, 6], **light, ntraj=1500, seeds=1, options=QUIET)
    signal, idler = np.transpose([np.bincount(x, minlength=2) for x in map(list, result.col_which)])
    assert np.array_equal(signal, idler) and signal.max() >= 3
    ratios = np.tanh(np.unique(twins.db) * np.log(10) / 20) ** 2
    assert_frequencies(signal, np.prod(1 - ratios) * np.array([1, ratios.sum()]))


def test_the_second_of_a_gaussian_pair_may_come_late_but_must_come():
    bell = packets.gaussian(10, 1)
    light = {"L": 0, "pulse": sources.gaussian([bell], [[9 / 16]], [[-15 / 16]])}
    result = sqwp.filter_counts(*NOTHING, [0, 25], **light, clicks=[10, 17.5])
    close(result.log_likelihood, np.log(0.288 * abs(bell(10) * bell(17.5)) ** 2), 3e-3)
    with pytest.raises(sqwp.ImpossibleRecordError):
        sqwp.filter_counts(*NOTHING, [0, 25], **light, clicks=[10])


def test_gaussian_light_in_two_packets_has_its_closed_likelihoods():
    modes, r = [packets.hermite_gauss(k, 4, 0.5) for k in range(2)], np.array([0.4, 0.2])
    source = sources.gaussian(modes, np.diag(np.sinh(r) ** 2), np.diag(-np.sinh(2 * r) / 2))
    light, clicks = {"L": 0, "pulse": source, "tol": 1e-3}, [3.7, 4.5]
    pair = sum(np.tanh(x) * mode(clicks).prod() for x, mode in zip(r, modes, strict=True))
    counted = sqwp.filter_counts(*NOTHING, [0, 10], **light, clicks=clicks)
    close(counted.log_likelihood, np.log(abs(pair) ** 2 / np.cosh(r).prod()), 3e-3)
    watched = sqwp.filter_homodyne(*NOTHING, [0, 4, 8], **light, measurement=[0, 0.8])
    y = np.array([0.8 * quad(lambda t, mode=mode: mode(t).real, 4, 8)[0] for mode in modes])
    close(watched.log_likelihood, np.sum(r - np.expm1(2 * r) * y**2 / 2), 3e-3)


@pytest.mark.parametrize("clicks", [[9.5, 10.4], [10, 17.5]])
def test_two_photons_click_with_their_symmetrised_amplitude(clicks):
    first, second = packets.gaussian(10, 1), packets.gaussian(10.3, 0.9).detuned(1)
    light = {"L": 0, "pulse": sources.photons([first, second])}
    result = sqwp.filter_counts(*NOTHING, [0, 25], **light, clicks=clicks)
    density = abs(first(clicks) @ second(clicks[::-1])) ** 2 / (1 + abs(first.overlap(second)) ** 2)
    close(result.log_likelihood, np.log(density), 3e-3)
    with pytest.raises(sqwp.ImpossibleRecordError):
        sqwp.filter_counts(*NOTHING, [0, 25], **light, clicks=clicks[:1])


def test_few_photons_that_have_not_come_are_in_the_tail():
    light = {"L": 0, "pulse": sources.photons([packets.gaussian(10, 1)] * 2)}
    result = sqwp.filter_counts(*NOTHING, [0, 16], **light, clicks=[])
    close(result.log_likelihood, 2 * norm.logsf(6), 3e-3)


@pytest.mark.parametrize("efficiency", [1, 0.7])
def test_a_pair_keeps_its_amplitude_while_its_ladder_changes(efficiency, monkeypatch):
    monkeypatch.setattr("qutip_sqwp.light.pair._PAIR_WINDOW", 4)
    t = np.linspace(0, 8, 81)
    psi = np.exp(-((np.add.outer(t, t) - 8) ** 2) / 4 - 3 * np.subtract.outer(t, t) ** 2 + 0.5j * t)
    light = {"L": [0, 0], "pulse": sources.two_photon(t, psi, channel=(0, 1)), "tol": 1e-3}
    densities = np.abs(psi) ** 2 / (np.sum(np.abs(psi) ** 2) * 0.01)
    light["efficiency"] = [1, efficiency]
    result = sqwp.filter_counts(*NOTHING, [0, 9], **light, clicks=[[t[44]], [t[41]]])
    close(result.log_likelihood, np.log(efficiency * densities[44, 41]), 3e-3)
    if efficiency < 1:
        result = sqwp.filter_counts(*NOTHING, [0, 9], **light, clicks=[[t[35]], []])
        close(result.log_likelihood, np.log(0.03 * densities[35].sum()), 3e-3)
    else:
        runs = sqwp.mcsolve(*NOTHING, [0, 9], **light, ntraj=300, seeds=1, options=QUIET)
        assert {tuple(sorted(which)) for which in runs.col_which} == {(0, 1)}
        gaps = np.diff(runs.col_times)
        assert np.mean(gaps**2) == pytest.approx(1 / 12, rel=4 * np.sqrt(2 / 300))


def test_few_photons_on_a_displacement_keep_their_hierarchy():
    pulse = [sources.photons(packets.square(1.5).detuned(4 * np.pi / 3))]
    pulse.append(Pulse(packets.square(1.5), states.coherent(0.4j)))
    light = {"L": L, "S": S, "pulse": pulse, "e_ops": [H, L]}
    runs = sqwp.mcsolve(H, RHO0, TIMES, **light, ntraj=60, seeds=1, tol=1e-3, options=KEEP)
    assert_same_mean(runs, sqwp.mesolve(H, RHO0, TIMES, **light), slack=1e-3)

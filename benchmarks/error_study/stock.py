"""The same answers from `qutip.mesolve`, as a check of `reference`. It is slow.

Every pulse sits in a virtual cavity, in a state that QuTiP builds, and the steps are short.
"""

import math
from functools import reduce

import numpy as np
import qutip

from . import light

OPTIONS = {"nsteps": 10**6, "method": "dop853", "normalize_output": False}
LEVELS = 80  # on which a state is built before it is cut
LARGEST = 45  # the dimension of the system with its cavities


def _state(state):
    match state:
        case light.Fock():
            return qutip.fock_dm(LEVELS, state.photons)
        case light.Matrix():
            return qutip.Qobj(state.rho)
        case light.Thermal():
            return qutip.thermal_dm(LEVELS, state.photons)
        case light.Coherent():
            return qutip.coherent_dm(LEVELS, state.alpha, method="analytic")
        case light.Cat():
            plus, minus = (qutip.coherent(LEVELS, sign * state.alpha) for sign in (1, -1))
            return (plus + state.parity * minus).unit().proj()
    ket = qutip.squeeze(LEVELS, state.r * np.exp(2j * state.phi)) * qutip.basis(LEVELS, state.n)
    rho, shift = ket.proj(), qutip.displace(LEVELS, state.alpha)
    if state.efficiency < 1:
        a, times = qutip.destroy(LEVELS), [0, -math.log(state.efficiency)]
        options = OPTIONS | {"atol": 1e-14, "rtol": 1e-12}
        rho = qutip.mesolve(qutip.qzero_like(a), rho, times, [a], options=options).final_state
    return shift * rho * shift.dag()


def _cavities(problem):
    """The states, without the levels that hold less than a thousandth of `tol`."""
    clicks = len(problem.question["record"][0]) if "record" in problem.question else 0
    for beam in problem.beams:
        rho = _state(beam.state).full()
        tails = np.cumsum(rho.diagonal().real[::-1])[::-1]
        size = np.count_nonzero(tails > 1e-3 * problem.tol)
        if not isinstance(beam.state, light.Fock):
            size += 2 + 2 * clicks
        yield qutip.Qobj(rho[:size, :size]).unit()


def applies(problem):
    """Light that small cavities hold, and that is not so faint that QuTiP rounds it away."""
    if not all(0.01 < beam.state.photons < 4 for beam in problem.beams):
        return False
    return problem.levels * math.prod(each.shape[0] for each in _cavities(problem)) <= LARGEST


def _leak(xi, epsilon):
    """The coupling of a cavity that keeps the share `epsilon` of its light."""
    return lambda t: xi(t) and xi(t) / math.sqrt(xi.remaining(t) + epsilon)


class Cascade:
    """The system behind its cavities. Two pulses in one channel are never on together."""

    def __init__(self, problem):
        self.start, self.edges = qutip.tensor(qutip.Qobj(problem.rho0), *_cavities(problem)), set()
        self.options = OPTIONS | {"atol": 1e-6 * problem.tol, "rtol": 1e-4 * problem.tol}
        epsilon = max(1e-4 * problem.tol, 1e-10)  # below it the integrator stalls at a sharp end
        nothing = qutip.QobjEvo(qutip.qzero(self.start.dims[0]))
        incoming = [nothing for _ in problem.L]
        for slot, (xi, _, channel) in enumerate(problem.beams, 1):
            a = self._lifted(qutip.destroy(self.start.dims[0][slot]), slot)
            incoming[channel] = incoming[channel] + qutip.QobjEvo([a, _leak(xi, epsilon)])
            self.edges.update(xi.edges)
        H, self.outputs = self.operator(problem.H), []
        for j, L in enumerate(map(self.operator, problem.L)):
            arriving = incoming[j]
            if problem.S is not None:
                parts = [self._lifted(S) * C for S, C in zip(problem.S[j], incoming, strict=True)]
                arriving = reduce(qutip.QobjEvo.__add__, parts)
            H += 0.5j * (arriving.dag() * L - L.dag() * arriving)
            self.outputs.append(L + arriving)
        self.liouvillian = qutip.liouvillian(H, self.outputs + [*map(self.operator, problem.c_ops)])

    def _lifted(self, matrix, slot=0):
        return qutip.expand_operator(qutip.Qobj(matrix), self.start.dims[0], slot).to("csr")

    def operator(self, terms):
        parts = []
        for matrix, drive, conjugate in terms:
            if drive:
                self.edges.update(drive.edges)
                factor = qutip.coefficient(drive.function())
                parts.append([self._lifted(matrix), factor.conj() if conjugate else factor])
            else:
                parts.append(self._lifted(matrix))
        return qutip.QobjEvo(parts)

    def advance(self, rho, start, end, generator=None):
        stops = [start, *sorted(t for t in self.edges if start < t < end), end]
        for low, high in zip(stops, stops[1:], strict=False):
            if high - low > 1e-12:
                options = self.options | {"max_step": (high - low) / 10}
                inside = [low + 1e-13, high - 1e-13]
                result = qutip.mesolve(generator or self.liouvillian, rho, inside, options=options)
                rho = result.final_state
        return rho

    def history(self, rho, times):
        """From `rho` at the first of the times."""
        states = [rho]
        for start, end in zip(times, times[1:], strict=False):
            states.append(self.advance(states[-1], start, end))
        return states


def _system(states):
    return np.array([rho.ptrace(0).full() for rho in states])


def evolution(problem):
    cascade = Cascade(problem)
    states = cascade.history(cascade.start, problem.tlist)
    X = cascade.outputs[problem.question.get("channel", 0)]
    later = list(zip(problem.tlist, states, strict=True))[1:]
    return {
        "states": _system(states),
        "flux": [(X(t).dag() * X(t) * rho).tr() for t, rho in later],
        "amplitude": [(X(t) * rho).tr() for t, rho in later],
    }


def _three_operators(cascade, problem, A, B, C):
    """⟨A(t) B(t + τ) C(t)⟩."""
    rows = []
    for t, rho in zip(problem.tlist, cascade.history(cascade.start, problem.tlist), strict=True):
        times = t + problem.question["delays"]
        states = cascade.history(C(t) * rho * A(t), times)
        rows.append([(B(s) * each).tr() for s, each in zip(times, states, strict=True)])
    return np.array(rows)


def system_correlation(problem):
    cascade = Cascade(problem)
    one = qutip.QobjEvo(qutip.qeye_like(cascade.start))
    operators = [cascade.operator([term]) for term in problem.question["operators"]]
    if len(operators) == 2:
        operators = [*operators, one] if problem.question["reverse"] else [one, *operators]
    return {"correlation": _three_operators(cascade, problem, *operators)}


def field_correlation(problem):
    cascade, kind = Cascade(problem), problem.question["kind"]
    one = qutip.QobjEvo(qutip.qeye_like(cascade.start))
    X, Y = (cascade.outputs[channel] for channel in problem.question["channels"])
    operators = {"G1": (X.dag(), Y, one), "BB": (one, Y, X), "G2": (X.dag(), Y.dag() * Y, X)}
    values = _three_operators(cascade, problem, *operators[kind.upper()])[1:]
    if kind in ("g1", "g2"):
        first, second = (
            _three_operators(cascade, problem, one, Z.dag() * Z, one)[1:].real for Z in (X, Y)
        )
        norm = first[:, :1] * second
        values = values / (norm if kind == "g2" else np.sqrt(norm))
    return {kind: values}


def counts(problem):
    cascade, efficiencies = Cascade(problem), problem.question["efficiency"]
    generator = cascade.liouvillian
    for efficiency, X in zip(efficiencies, cascade.outputs, strict=True):
        generator = generator - efficiency * qutip.sprepost(X, X.dag())
    events = [*zip(*problem.question["record"], strict=True), *((t, -1) for t in problem.tlist)]
    rho, now, states, log_likelihood = cascade.start, 0, [], 0
    for t, channel in sorted(events):
        rho, now = cascade.advance(rho, now, t, generator), t
        if channel >= 0:
            X = cascade.outputs[channel](t)
            rho = efficiencies[channel] * X * rho * X.dag()
        rho, log_likelihood = rho / rho.tr(), log_likelihood + np.log(rho.tr().real)
        if channel < 0:
            states.append(rho)
    return {"states": _system(states), "log-likelihood": log_likelihood}

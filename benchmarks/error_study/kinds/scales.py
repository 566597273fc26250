"""Scales that lie far apart. Each problem has a closed form, or one matrix exponential."""

from dataclasses import dataclass

import numpy as np
import qutip
from scipy.special import wofz

import qutip_sqwp as sqwp

from .. import calls, draws, scoring
from ..draws import log_uniform, phase, pick

TOLS = {1e-6: 6, 1e-4: 1, 1e-7: 1}


@dataclass
class Problem:
    """The rates in `numbers` are put to the package in this `unit`."""

    tol: float
    unit: float
    numbers: dict


def _problem(rng, **numbers):
    return Problem(pick(rng, TOLS), pick(rng, {1.0: 1, log_uniform(rng, 1e-9, 1e9): 2}), numbers)


def _gauss(t, sigma):
    return (2 * np.pi * sigma**2) ** -0.25 * np.exp(-(t**2) / (4 * sigma**2))


def _filtered(t, sigma, z):
    """∫ exp(−z (t − s)) ξ(s) ds up to t, for a Gaussian ξ."""
    return _gauss(t, sigma) * sigma * np.sqrt(np.pi) * wofz(1j * (z * sigma - t / (2 * sigma)))


def draw_faint_drive(rng):
    kind = pick(rng, {"G2": 2, "G1": 1, "bb": 1})
    size = log_uniform(rng, 1e-20, 1e-8)
    drive = size ** (0.25 if kind == "G2" else 0.5) * phase(rng)
    return _problem(rng, kind=kind, drive=drive, detuning=rng.uniform(-5, 5), L=phase(rng))


_STARTS, _DELAYS = np.array([0, 1.5, 4]), np.array([0, 1, 2.0])


def solve_faint_drive(problem, effort):
    """A weakly driven linear cavity is in a coherent state."""
    numbers = problem.numbers
    z = 0.5 + 1j * numbers["detuning"]
    first, second = (
        -1j * numbers["L"] * numbers["drive"] * (1 - np.exp(-z * t)) / z
        for t in (_STARTS[:, None], _STARTS[:, None] + _DELAYS)
    )
    values = {"G1": first.conj() * second, "bb": first * second, "G2": abs(first * second) ** 2}
    return {"values": scoring.to_peak(values[numbers["kind"]])}, True


def ask_faint_drive(problem):
    numbers, unit, a = problem.numbers, problem.unit, qutip.destroy(7).full()
    drive = numbers["drive"] * a.T
    H = qutip.Qobj(unit * (numbers["detuning"] * a.T @ a + drive + drive.conj().T))
    values = sqwp.field_correlation(
        H, qutip.basis(7, 0), _STARTS / unit, _DELAYS / unit, kind=numbers["kind"],
        L=qutip.Qobj(unit**0.5 * numbers["L"] * a), pulse=None, tol=problem.tol,
    )  # fmt: skip
    return {"values": values / unit ** (2 if numbers["kind"] == "G2" else 1)}, values.truncation


def _scattering(rng, **changes):
    """A Gaussian pulse meets a linear mode through channel 0, and may leave through channel 1."""
    numbers = {"state": "photon", "photons": 1.0, "sigma": rng.uniform(0.4, 2), "channel": 0}
    numbers |= {"detuning": rng.uniform(-1, 1), "second": rng.uniform(0.2, 1.5), "S": phase(rng)}
    return _problem(rng, **numbers | changes)


def draw_faint_light(rng):
    state = pick(rng, {"squeezed": 2, "coherent": 1, "thermal": 1, "Qobj": 1})
    photons = log_uniform(rng, 1e-20, 1e-6)
    return _scattering(rng, state=state, photons=photons, channel=int(rng.integers(2)))


def draw_far_detuned(rng):
    return _scattering(
        rng, detuning=log_uniform(rng, 30, 3e3) * pick(rng, {1: 1, -1: 1}), channel=1
    )


def draw_critical(rng):
    """The mode is critically coupled, so its own field nearly cancels the reflected pulse."""
    sigma = log_uniform(rng, 10, 1000)
    second = 1 + rng.uniform(-1, 1) / sigma
    return _scattering(rng, sigma=sigma, detuning=rng.uniform(-1, 1) / sigma, second=second)


_PLACES = np.linspace(-9, 5, 15)


def solve_scattering(problem, effort):
    numbers = problem.numbers
    t, sigma = _PLACES * numbers["sigma"], numbers["sigma"]
    inside = _filtered(t, sigma, (1 + numbers["second"]) / 2 + 1j * numbers["detuning"])
    fields = _gauss(t, sigma) - inside, numbers["second"] ** 0.5 * inside
    flux = numbers["photons"] * abs(fields[numbers["channel"]]) ** 2
    return {"flux": scoring.to_peak(flux)}, True


def ask_scattering(problem):
    numbers, unit, n = problem.numbers, problem.unit, problem.numbers["photons"]
    state = {
        "photon": lambda: sqwp.states.fock(1),
        "squeezed": lambda: sqwp.states.squeezed(np.arcsinh(n**0.5), 0.4),
        "coherent": lambda: sqwp.states.coherent(1j * n**0.5),
        "thermal": lambda: sqwp.states.thermal(n),
        "Qobj": lambda: qutip.Qobj([(1 - n) ** 0.5, 1j * n**0.5]),
    }[numbers["state"]]()
    a = qutip.destroy(2 if n == 1 else 5).full()
    result = sqwp.mesolve(
        qutip.Qobj(unit * numbers["detuning"] * a.T @ a),
        qutip.basis(len(a), 0),
        _PLACES * numbers["sigma"] / unit,
        L=[qutip.Qobj((unit * rate) ** 0.5 * a) for rate in (1, numbers["second"])],
        S=[[numbers["S"], 0], [0, 1]],
        pulse=sqwp.Pulse(sqwp.packets.gaussian(0, numbers["sigma"] / unit), state),
        e_ops=[sqwp.output.flux(numbers["channel"])],
        tol=problem.tol,
    )
    return {"flux": result.expect[0] / unit}, result.truncation


def draw_dark_port(rng):
    return _problem(rng, imbalance=log_uniform(rng, 1e-5, 1e-2) * phase(rng), alpha=phase(rng))


def solve_dark_port(problem, effort):
    flux = abs(problem.numbers["imbalance"] * _gauss(_PLACES, 1)) ** 2 / 2
    return {"flux": scoring.to_peak(flux)}, True


def ask_dark_port(problem):
    """Two nearly equal coherent pulses meet on a beam splitter."""
    numbers, unit = problem.numbers, problem.unit
    packet = sqwp.packets.gaussian(0, 1 / unit)
    alphas = numbers["alpha"], numbers["alpha"] + numbers["imbalance"]
    result = sqwp.mesolve(
        qutip.qzero(2), qutip.basis(2, 0), _PLACES / unit, L=[0, 0],
        S=np.array([[1, -1], [1, 1]]) / 2**0.5, e_ops=[sqwp.output.flux(0)], tol=problem.tol,
        pulse=[sqwp.Pulse(packet, sqwp.states.coherent(x), k) for k, x in enumerate(alphas)],
    )  # fmt: skip
    return {"flux": result.expect[0] / unit}, result.truncation


def _with_top_level(rng, H, loss, ket):
    """Two slow levels under a photon in a decaying exponential, and a third with H and `loss`."""
    slow, L = (np.pad(each(rng, 2), (0, 1)) for each in (draws.hermitian, draws.lowering))
    numbers = {"H": slow + H, "L": L, "loss": loss, "ket": ket, "S": phase(rng)}
    return _problem(rng, **numbers, rate=rng.uniform(0.5, 2))


def draw_rates_apart(rng):
    fast, levels = log_uniform(rng, 1e5, 1e8), np.eye(3, dtype=complex)
    raman = fast**0.5 * phase(rng) * np.outer(levels[2], levels[1])
    H = rng.uniform(-1, 1) * fast * np.diag(levels[2]) + raman + raman.conj().T
    return _with_top_level(rng, H, fast**0.5 * np.outer(levels[0], levels[2]), levels[1])


def draw_weak_beat(rng):
    """The third level holds a small amplitude, which turns fast and hardly decays."""
    levels = np.eye(3, dtype=complex)
    H = log_uniform(rng, 1e2, 1e3) * np.diag(levels[2])
    ket = levels[0] + log_uniform(rng, 3e-6, 1e-3) * phase(rng) * levels[2]
    return _with_top_level(rng, H, 0.1 * np.outer(levels[0], levels[2]), ket / np.linalg.norm(ket))


_TIMES = np.linspace(0, 6, 4)


def _exponential(matrix):
    """By a scaled and squared Taylor series in extended precision, which rates of 1e8 need."""
    squarings = int(np.log2(abs(matrix).sum())) + 4
    small = matrix.astype(np.clongdouble) / 2**squarings
    term = change = small
    for order in range(2, 16):
        term = term @ small / order
        change = change + term
    for _ in range(squarings):
        change = 2 * change + change @ change
    return (np.eye(len(matrix)) + change).astype(complex)


def solve_top_level(problem, effort):
    """The photon comes from a cavity in series, so the generator is constant."""
    numbers = problem.numbers
    H, L, loss = (qutip.Qobj(numbers[name]) & qutip.qeye(2) for name in ("H", "L", "loss"))
    source = numbers["S"] * numbers["rate"] ** 0.5 * (qutip.qeye(3) & qutip.destroy(2))
    exchange = (L.dag() * source - source.dag() * L) / 2j
    generator = qutip.liouvillian(H + exchange, [L + source, loss]).full()
    step = _exponential(generator * _TIMES[1])
    ket = np.kron(numbers["ket"], [0, 1])
    columns = [np.outer(ket, ket.conj()).ravel("F")]
    for _ in _TIMES[1:]:
        columns.append(step @ columns[-1])
    states = np.einsum("tjaia->tij", np.reshape(columns, (-1, 3, 2, 3, 2)))
    return {"states": scoring.states(states)}, True


def ask_top_level(problem):
    numbers, unit = problem.numbers, problem.unit
    photon = sqwp.Pulse(
        sqwp.packets.decaying_exponential(unit * numbers["rate"]), sqwp.states.fock(1)
    )
    result = sqwp.mesolve(
        qutip.Qobj(unit * numbers["H"]), qutip.Qobj(numbers["ket"]), _TIMES / unit,
        [qutip.Qobj(unit**0.5 * numbers["loss"])], L=qutip.Qobj(unit**0.5 * numbers["L"]),
        S=numbers["S"], pulse=photon, tol=problem.tol,
    )  # fmt: skip
    return {"states": calls.matrices(result.states)}, result.truncation


def draw_slow_tail(rng):
    """A cavity holds one photon, beside a lossless mode that decays only through it."""
    coupling = log_uniform(rng, 1e-4, 1e-2) * phase(rng)
    return _problem(rng, coupling=coupling, levels=int(rng.integers(2, 20)))


def _frequencies(problem):
    return np.array([0, 2 * abs(problem.numbers["coupling"]) ** 2, -0.3, 1])


def solve_slow_tail(problem, effort):
    s = 1j * _frequencies(problem)
    spectrum = 2 * (s / (s * (s + 0.5) + abs(problem.numbers["coupling"]) ** 2)).real
    return {"spectrum": scoring.to_peak(spectrum)}, True


def ask_slow_tail(problem):
    numbers, unit, levels = problem.numbers, problem.unit, problem.numbers["levels"]
    a = qutip.destroy(levels) & qutip.qeye(2)
    exchange = numbers["coupling"] * a.dag() * (qutip.qeye(levels) & qutip.destroy(2))
    H = qutip.Qobj(unit * (exchange + exchange.dag()).full(), dims=a.dims)
    values = sqwp.spectrum(
        H, qutip.basis([levels, 2], [1, 0]), unit * _frequencies(problem), None, a.dag(), a,
        t=0, L=unit**0.5 * a, pulse=None, tol=problem.tol,
    )  # fmt: skip
    return {"spectrum": values * unit}, values.truncation

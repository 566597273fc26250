"""Every public function, with each argument spoiled in turn, works or names that argument."""

import inspect
import re
import warnings
import zlib

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip

import qutip_sqwp as sqwp
from qutip_sqwp import diagnostics, markov, packets, states
from tests.interface.test_manual import PUBLIC, is_called_by_users
from tests.support import GROUND, LOWER, NUMBER, QUIET

X, SQUARE, TIMES = qutip.sigmax(), packets.square(1), [0, 0.5, 1]
PULSE = sqwp.Pulse(SQUARE, states.coherent(0.3))
PAIR = sqwp.Pulse(SQUARE, states.fock(2))
MODE = qutip.destroy(3)
CAVITY = {"H": MODE + MODE.dag(), "rho0": qutip.basis(3), "L": MODE, "oscillators": [MODE]}
FORM = sqwp.FockHierarchy(X, LOWER, PULSE, n_max=1)
SYSTEM, LIGHT = (X, GROUND, TIMES), {"L": LOWER, "pulse": PULSE}
GRID = np.linspace(-4, 4, 25)
SPOILED = [
    None, "text", [], [[]], {}, {"a": 1}, object(), np.nan, np.inf, -1, 1j, [np.nan, 1], [1, "a"],
    [[0, 1], [2]], np.zeros((2, 2, 2)), np.zeros(0), qutip.qeye(3), qutip.basis(3, 0).dag(),
    np.nan * X, [X, []], lambda: 0, lambda *_, **__: "text",
]  # fmt: skip
# A good value for each name, unless a function has its own below.
GOOD = {
    "H": X, "rho0": GROUND, "tlist": TIMES, "c_ops": None, **LIGHT, "taulist": [0, 0.5], "a_op": X,
    "b_op": X, "c_op": X, "kind": "G1", "wlist": [0, 1], "t": 0.5, "mode": SQUARE, "dim": 6,
    "measurement": [0.1, 0.2], "clicks": [0.5], "n_max": 1, "packet": SQUARE, "e_ops": [NUMBER],
    "state": states.fock(1), "duration": 1, "center": 0, "sigma": 1, "order": 1, "width": 1,
    "rate": 1, "f": np.cos, "support": (0, 1), "times": TIMES, "values": [1, 2, 1], "n": 1,
    "alpha": 0.5, "nbar": 0.5, "r": 0.1, "rabi": 5, "gamma": 1, "gamma_c": 9, "epsilon": 2,
    "delta": [0, 1], "population": 1e-3, "form": "fock", "data": [[0, 0.2, 0.5]],
    "spectrum": [0.1, 0.2],
}  # fmt: skip


def driven(rabi):
    return {"H": rabi * X, "rho0": GROUND, "L": LOWER, "pulse": None}


OWN = {
    "mcsolve": lambda: {"ntraj": 1, "options": QUIET},
    "smesolve": lambda: {"ntraj": 1, "options": QUIET},
    "squeezed": lambda: {"r": 0.1},
    "two_mode_squeezed": lambda: {"r": 0.1},
    "broadband": lambda: {"r": 0.1},
    "diagnostics.convergence": lambda: {"cutoffs": [1], "forms": ["fock"]},
    "choi_eigenvalues": lambda: {"form": FORM},
    "couplings": lambda: {"form": FORM},
    "comparison": lambda: {"comparison": markov.compare(*SYSTEM, **LIGHT, e_ops=[NUMBER])},
    "plot.convergence": lambda: {"sweep": diagnostics.convergence(*SYSTEM, **LIGHT, cutoffs=[1])},
    "photon_counts": lambda: {"up_to": 1},
    "wigner": lambda: {"state": qutip.basis(3, 1), "xvec": TIMES},
    "spectra": lambda: {"t": [0, 1], "values": np.ones((2, 2))},
    "two_time": lambda: {"values": np.ones((3, 2))},
    "plot.modes": lambda: {"modes": sqwp.output_modes(*SYSTEM, **LIGHT)},
    "trajectory": lambda: {"result": sqwp.filter_counts(*SYSTEM, **LIGHT, clicks=[], e_ops=[X])},
    "block": lambda: {"R": FORM.initial_state(GROUND), "m": 0, "n": 0},
    "system_state": lambda: {"R": FORM.initial_state(GROUND)},
    "observable": lambda: {"op": X},
    "lifted": lambda: {"op": X},
    "shifted": lambda: {"dt": 1},
    "detuned": lambda: {"delta": 1},
    "train": lambda: {"count": 2, "period": 1},
    "time_at": lambda: {"remaining": 0.5},
    "overlap": lambda: {"other": SQUARE},
    "sources.photons": lambda: {"packets": [SQUARE]},
    "sources.gaussian": lambda: {"packets": [SQUARE], "N": [[0.1]], "M": [[0.1]]},
    "sources.amplifier": lambda: {"epsilon": 2},
    "down_conversion": lambda: {"w": GRID, "jsa": np.exp(-np.add.outer(GRID**2, GRID**2)), "db": 1},
    "superposition": lambda: {"weights": [1], "packets": [SQUARE]},
    "orthonormal": lambda: {"packets": [SQUARE]},
    "steadystate": lambda: {"pulse": None},
    "output_spectrum": lambda: {"pulse": None},
    "two_photon": lambda: {"amplitude": np.eye(3)},
    "joint_spectrum": lambda: {"w": TIMES, "jsa": np.eye(3)},
    "source_modes": lambda: {"source": sqwp.sources.down_conversion(**OWN["down_conversion"]())},
    "series": lambda: {"first": sqwp.network.loss(0.5)},
    "side_by_side": lambda: {"first": sqwp.network.loss(0.5)},
    "feedback": lambda: {"node": sqwp.network.loss(0.5), "output": 0, "input": 1},
    "beam_splitter": lambda: {"theta": 1},
    "phase_shift": lambda: {"phi": 1},
    "log_likelihood": lambda: {"clicks": [[0.5]]},
    "output_wavefunction": lambda: {"final": GROUND, "H": NUMBER, "pulse": PAIR},
    "qutip_sqwp.spectrum": lambda: {"t": 0.5},
    "plot.emission_spectrum": lambda: {"values": [1, 2]},
    "gradient": lambda: {"target": NUMBER, "controls": [X]},
    "optimize": lambda: {"target": NUMBER, "controls": [X], "max_iterations": 1},
    "plot.optimum": lambda: {"optimum": sqwp.optimize(*SYSTEM, **LIGHT, **OWN["optimize"]())},
    "fisher_information": lambda: {"setup": driven, "parameters": {"rabi": 1}, "kind": "system"},
    "fit_records": lambda: {"setup": driven, "guess": {"rabi": 1}, "clicks": [[0.9], [], []]},
    "linear.moments": lambda: CAVITY,
    "linear.output_covariance": lambda: CAVITY,
    "linear.output_spectrum": lambda: {"H": MODE + MODE.dag(), "L": MODE, "oscillators": [MODE]},
    "Moments": lambda: {"mean": [0, 1], "covariance": np.eye(2)},
    "loss": lambda: {"efficiency": 0.5},
    "Packet.spectrum": lambda: {"w": [0]},
}
METHODS = {
    FORM: "solver initial_state stochastic observable lifted system_state block",
    SQUARE: "__call__ remaining time_at detuned shifted overlap spectrum",
    PULSE: "shifted train",
    states.fock(1): "to_qobj",
    sqwp.PulseSolver(X, **LIGHT): "run",
}
CALLS = {
    name: member
    for name, member in PUBLIC.items()
    if is_called_by_users(member) and "PulseSolver." not in name
}
CALLS |= {
    f"{type(owner).__name__}.{name}": getattr(owner, name)
    for owner, names in METHODS.items()
    for name in names.split()
}
# What was spoiled may only show in its relation to another argument, which the error then names.
RELATED = {
    "H": "L|rho0|c_ops|controls",
    "e_ops": "data",
    "wlist": "values",
    "t": "values",
    "L": "pulse",
    "r": "db",
    "M": "N|r",
    "N": "r",
    "db": "r",
    "mean": "covariance",
    "tlist": "measurement|data|clicks",
}


@pytest.mark.parametrize("name", CALLS)
def test_a_spoiled_argument_is_named(name, samples=22):
    function, rng = CALLS[name], np.random.default_rng(zlib.crc32(name.encode()))
    parameters = inspect.signature(function).parameters
    good = {key: GOOD[key] for key, x in parameters.items() if x.default is x.empty and key in GOOD}
    for ending, own in OWN.items():
        good |= own() if f".{name}".endswith(f".{ending}") else {}
    function(**good)
    faults = []
    for key in (key for key, x in parameters.items() if x.kind is not x.VAR_POSITIONAL):
        for index in rng.choice(len(SPOILED), samples, replace=False):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    function(**{**good, key: SPOILED[index]})
            except (ValueError, TypeError) as error:
                if not re.search(rf"`({key}|{RELATED.get(key, key)})\b", str(error)):
                    faults.append(f"{key}={SPOILED[index]!r:.30}: {error!r:.150}")
            except Exception as error:
                faults.append(f"{key}={SPOILED[index]!r:.30}: {error!r:.150}")
            plt.close("all")
    assert not faults, "\n".join(faults)

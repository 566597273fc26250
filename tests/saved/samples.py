"""One of each thing that users save, and what can be read from it.

The files beside this one were written by the release of each format, with the oldest QuTiP, NumPy
and SciPy that it allows. For a new format, run this file with that release installed:

    python tests/saved/samples.py 4
"""

import gzip
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import qutip

import qutip_sqwp as sqwp
from qutip_sqwp import packets, states

LOWER = qutip.destroy(2)
NUMBER = qutip.num(2)
H = 0.4 * qutip.sigmay()
START = (qutip.basis(2, 0) + 1j * qutip.basis(2, 1)).unit()
TIMES = np.linspace(0, 2, 3)
PACKET = packets.square(1.5).detuned(0.3)
PULSE = sqwp.Pulse(PACKET, states.squeezed(db=1, phi=0.2))
LIGHT = {"L": LOWER, "pulse": PULSE, "S": 1j}


def path(version):
    return Path(__file__).with_name(f"format_{version}.pickle.gz")


def ensemble(solver, seed=1, **options):
    e_ops = {"n": NUMBER, "flux": sqwp.output.flux(), "coherence": lambda t, rho: rho[0, 1]}
    options = {"progress_bar": "", **options}
    return solver(H, START, TIMES, e_ops=e_ops, ntraj=3, seeds=seed, options=options, **LIGHT)


def light():
    early = packets.square(1)
    late = packets.square(1, start=1)
    entangled = (qutip.basis([2, 3], [1, 0]) + 1j * qutip.basis([2, 3], [0, 2])).unit()
    return {
        "hermite": packets.hermite_gauss(2, 1, 0.3).shifted(0.1).detuned(-1),
        "sech": packets.sech(1, 0.2),
        "decaying": packets.decaying_exponential(3, start=0.2),
        "rising": packets.rising_exponential(7, end=1.5),
        "function": packets.from_function(lambda t: t * np.exp(1j * t), (0, 2)),
        "samples": packets.from_samples([0, 0.5, 1.2, 2], [0, 1j, 2, 1]),
        "squeezed": states.squeezed(0.3, 0.1, alpha=0.2j, n=1, efficiency=0.8),
        "thermal": states.thermal(0.2),
        "pulse": PULSE,
        "from Qobj": sqwp.Pulse(early, qutip.coherent(12, 0.5j)),
        "joint": sqwp.Pulse([early, late], entangled),
        "two-mode": sqwp.Pulse([early, late], states.two_mode_squeezed(0.1, 0.3)),
    }


def sources():
    modes = [packets.square(2), packets.square(2).detuned(np.pi)]
    r = np.array([0.1, 0.05])
    t = np.linspace(0, 2, 9)
    w = np.linspace(-40, 40, 41)
    jsa = np.exp(-(np.add.outer(w, w) ** 2) / 200 - np.subtract.outer(w, w) ** 2 / 200)
    pump = qutip.coefficient(0.3j * np.sin(t), tlist=t)
    return {
        "superposition": packets.superposition([1, 2j], modes),
        "gaussian": sqwp.sources.gaussian(modes, np.diag(np.sinh(r) ** 2), np.diag(0.9j * r)),
        "down-conversion": sqwp.sources.down_conversion(w, jsa, db=1, center=1.6),
        "photons": sqwp.sources.photons([modes[0], packets.square(1)]),
        "pair": sqwp.sources.two_photon(t, np.exp(1j * np.outer(t, t) / 4)),
        "amplifier": sqwp.sources.amplifier(2, 0.3, 0.2, detuning=0.5, efficiency=0.9),
        "pumped": sqwp.sources.amplifier(2, pump),
        "emitter": sqwp.sources.emitter(H, LOWER, START, [0.3 * NUMBER]),
        "driven emitter": sqwp.sources.emitter(
            [H, [qutip.sigmax(), pump * pump.conj()]], LOWER, START
        ),
    }


def results():
    fine = np.linspace(0, 1, 5)
    driven = qutip.QobjEvo([H, [NUMBER, np.linspace(0, 1, 3)]], tlist=TIMES)
    dephasing = [0.1 * qutip.lindblad_dissipator(NUMBER), 0.2 * LOWER]
    shared = {"S": 1j, "c_ops": dephasing, "n_max": 2}
    stored = {"store_hierarchy": True}
    return {
        "mean": sqwp.mesolve(
            H,
            START,
            TIMES,
            e_ops=[NUMBER, lambda t, rho: t],
            options={"store_states": True},
            **LIGHT,
        ),
        "final": sqwp.mesolve(
            H, START, TIMES, e_ops=[NUMBER], options={"store_final_state": True}, **LIGHT
        ),
        "hierarchy": sqwp.mesolve(H, START, TIMES, options=stored, tol=1e-3, **LIGHT),
        "clicks": ensemble(sqwp.mcsolve, store_states=True),
        "each click": ensemble(sqwp.mcsolve, store_states=True, keep_runs_results=True),
        "current": ensemble(sqwp.smesolve, store_measurement=True, store_final_state=True),
        "each current": ensemble(sqwp.smesolve, store_measurement=True, keep_runs_results=True),
        "filtered": sqwp.filter_counts(H, START, TIMES, clicks=[0.7], **LIGHT),
        "G1": sqwp.field_correlation(H, START, TIMES, TIMES, kind="G1", **LIGHT),
        "modes": sqwp.output_modes(H, START, [0, 1.5], n_modes=1, tol=1e-3, **LIGHT),
        "sweep": sqwp.diagnostics.convergence(H, START, TIMES, cutoffs=[2], **LIGHT),
        "comparison": sqwp.markov.compare(H, START, fine, L=LOWER, pulse=PULSE, e_ops=[NUMBER]),
        "fock form": sqwp.FockHierarchy(driven, LOWER, PULSE, **shared),
        "squeezed form": sqwp.SqueezedHierarchy(
            H, LOWER, PULSE, basis=states.squeezed(0.05), **shared
        ),
        "cascade": sqwp.Cascade(H, LOWER, PULSE, epsilon=1e-3, **shared),
    }


def hierarchies(lights):
    """For each source, a result with the form that the solver chose."""
    shared = {"L": LOWER, "tol": 1e-3, "options": {"store_hierarchy": True}}
    names = ("gaussian", "photons", "pair", "amplifier", "pumped", "emitter")
    return {
        f"hierarchy of {name}": sqwp.mesolve(H, START, [0, 1], pulse=lights[name], **shared)
        for name in names
    }


def samples(version):
    found = {**light(), **results()}
    if version > 1:
        found.update(sources())
        found.update(hierarchies(found))
    return found


def readings(thing):
    """What a user sees of it, as a flat array."""
    return np.concatenate([np.zeros(0), *map(np.ravel, _parts(thing))]).astype(complex)


def _parts(thing):
    if isinstance(thing, list | tuple):
        for each in thing:
            yield from _parts(each)
    elif isinstance(thing, qutip.Qobj):
        yield thing.full()
    elif isinstance(thing, sqwp.Packet):
        times = np.linspace(0.1, 1.9, 7)
        yield from (thing(times), thing.remaining(times), thing.support)
    elif isinstance(thing, sqwp.Form):
        R = thing.initial_state(START.proj())
        change = qutip.vector_to_operator(thing.liouvillian(0.6) @ qutip.operator_to_vector(R))
        yield from (R.full(), change.full(), thing.observable(NUMBER).full(), thing.n_max)
    elif isinstance(thing, np.ndarray | int | float | complex):
        yield np.asarray(thing)
        yield from _parts(getattr(thing, "truncation", None))
    elif isinstance(thing, str):
        yield np.frombuffer(thing.encode(), np.uint8)
    elif thing is not None:
        for name in _SHOWN.get(type(thing).__name__, "").split():
            # The root of a variance that is zero would magnify its rounding.
            value = np.square(thing.std_expect) if name == "variance" else getattr(thing, name)
            yield from _parts(value)


_RESULT = "times expect states final_state truncation"
_ENSEMBLE = """times average_expect variance runs_expect average_states average_final_state
    num_trajectories trajectories truncation"""
_SHOWN = {
    "Truncation": "form n_max error",
    "Result": f"{_RESULT} hierarchy form",
    "Trajectory": f"{_RESULT} log_likelihood",
    "CountingResult": f"{_ENSEMBLE} col_times col_which",
    "CurrentResult": f"{_ENSEMBLE} measurement dW",
    "OutputModes": "occupations packets photons truncation",
    "Sweep": "rows tol reference verdict",
    "Comparison": "pulse broadband vacuum fit",
    "BroadbandFit": "r residual",
    "Pulse": "packets state channels",
    "FieldState": "photons r phi alpha",
    "JointState": "photons",
    "TwoModeSqueezed": "r phi",
    "Gaussian": "packets N M",
    "DownConversion": "packets N M db schmidt_number",
    "Photons": "packets channels",
    "TwoPhoton": "schmidt_number support",
    "Amplifier": "gamma_c phi detuning efficiency",
    "Emitter": "channels",
}


def is_light(thing):
    return hasattr(thing, "channels")


def response(pulse):
    """The state that the light leaves an atom in."""
    return sqwp.mesolve(H, START, [0, 2], L=LOWER, pulse=pulse, tol=1e-5).final_state.full()


if __name__ == "__main__":
    warnings.simplefilter("ignore", sqwp.LostLightWarning)
    things = samples(int(sys.argv[1]))
    saved = {
        "things": things,
        "readings": {name: readings(each) for name, each in things.items()},
        "responses": {name: response(each) for name, each in things.items() if is_light(each)},
    }
    path(sys.argv[1]).write_bytes(gzip.compress(pickle.dumps(saved), mtime=0))

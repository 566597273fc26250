"""One of each class that 0.3.0 adds. ``python -m tests.saved.design_samples`` wrote the file."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import qutip

import qutip_sqwp as sqwp

PATH = Path(__file__).with_name("designs_3.pickle.gz")
LOWER, GROUND = qutip.destroy(2), qutip.basis(2, 0)


def decay(rate):
    return {"H": 0 * LOWER, "rho0": qutip.basis(2, 1), "L": rate**0.5 * LOWER, "pulse": None}


def samples():
    pulse = sqwp.Pulse(sqwp.packets.square(2), sqwp.states.squeezed(db=1))
    system, light = (0 * LOWER, GROUND, [0, 1, 2]), {"L": LOWER, "pulse": pulse}
    design = {"target": qutip.num(2), "controls": [qutip.sigmax()], "basis": 2, **light}
    return [
        sqwp.gradient(*system, **design),
        sqwp.optimize(*system, **design, max_iterations=2),
        sqwp.fisher_information(decay, {"rate": 1}, [0, 5], kind="counting", ntraj=9, seeds=1),
        sqwp.fit_records(decay, {"rate": 1}, [0, 5], clicks=[[0.5], [2]]),
        sqwp.output_covariance(*system, mode=pulse.packet, **light),
        sqwp.output_modes(*system, **light),
        sqwp.sources.thermal_noise(0.1),
    ]


def readings(thing):
    """Its numbers, as a user gets them."""
    read = {
        "Gradient": lambda x: [x.value, x.controls, x.packet, x.truncation.error],
        "Optimum": lambda x: [x.amplitudes, x.history, x.pulse.packet(1), qutip.QobjEvo(x.H)(1)[0]],
        "Estimate": lambda x: [x, x.standard_error],
        "Fit": lambda x: [x.values["rate"], x.errors["rate"], x.covariance, x.log_likelihood],
        "Moments": lambda x: [x.mean, x.covariance, x.photons, x.truncation.error],
        "OutputModes": lambda x: [x.purity],
        "ThermalNoise": lambda x: [x.nbar, x.channels],
    }
    return np.concatenate([np.ravel(part) for part in read[type(thing).__name__](thing)])


if __name__ == "__main__":
    saved = [(thing, readings(thing)) for thing in samples()]
    PATH.write_bytes(gzip.compress(pickle.dumps(saved), mtime=0))

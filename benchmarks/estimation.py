"""The cost of a fit, and whether its errors are honest."""

from functools import partial

import numpy as np
import qutip

import qutip_sqwp as sqwp

from . import records
from .measure import goal, timed

LOWER, GROUND = qutip.destroy(2), qutip.basis(2, 0)
SETS, RECORDS_IN_A_SET = 200, 60


def cost():
    """Of one rate from the records of the study `records`, over that of simulating them."""
    call = records.atom(1)
    currents, simulation = timed(partial(records.simulated, call))

    def setup(rate):
        fixed = {name: call[name] for name in ("H", "rho0", "pulse")}
        return {**fixed, "L": np.sqrt(rate) * call["L"]}

    fit, seconds = timed(
        partial(sqwp.fit_records, setup, {"rate": 1.4}, call["tlist"], measurement=currents)
    )
    found = f"{fit.values['rate']:.3f} ± {fit.errors['rate']:.3f}"
    print(
        f"  simulation {simulation:.2f} s, fit {seconds:.1f} s, which gives the rate 1 as {found}"
    )
    return seconds / simulation


def fluorescence(rabi):
    return {"H": rabi / 2 * qutip.sigmax(), "rho0": GROUND, "L": LOWER, "pulse": None}


def coverage():
    """The part of the intervals that hold the truth, and the scatter over what is predicted."""
    times, detector = np.linspace(0, 4, 41), {"phase": np.pi / 2}
    runs = sqwp.smesolve(
        tlist=times,
        **fluorescence(2),
        **detector,
        ntraj=SETS * RECORDS_IN_A_SET,
        seeds=1,
        options={**records.KEPT, "store_states": False},
    )
    fits = [
        sqwp.fit_records(fluorescence, {"rabi": 1.8}, times, measurement=currents, **detector)
        for currents in np.split(np.array(runs.measurement), SETS)
    ]
    values, errors = np.transpose([(fit.values["rabi"], fit.errors["rabi"]) for fit in fits])
    F = sqwp.fisher_information(
        fluorescence, {"rabi": 2}, times, kind="homodyne", **detector, ntraj=4000, seeds=2
    )
    return np.mean(np.abs(values - 2) < errors), values.std() * np.sqrt(RECORDS_IN_A_SET * F[0, 0])


def main():
    met = [goal("fit / simulation", cost(), most=30)]
    covered, scatter = coverage()
    print(f"  of {SETS} intervals {covered:.1%} hold the truth; scatter / prediction {scatter:.2f}")
    # Each goal is two standard errors of so many sets.
    return [
        *met,
        goal("distance of the coverage from 68.3%", abs(covered - 0.683), most=0.066),
        goal("distance of the scatter from its prediction", abs(scatter - 1), most=0.11),
    ]

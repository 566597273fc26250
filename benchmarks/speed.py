"""Time to a converged answer on the standard workload, set-up included."""

import importlib.util
from functools import partial

from . import baseline, workload
from .measure import goal, timed


def main():
    runs = {("sqwp", db): partial(workload.solve, db) for db in (4.5, 12, 15, 20)}
    runs |= {("baseline", db): partial(baseline.with_qutip, db) for db in baseline.CUTOFFS}
    if importlib.util.find_spec("dynamiqs"):
        runs["dynamiqs", 12] = baseline.with_dynamiqs(12)
        runs["dynamiqs", 12]()
    print(f"  {'solver':10}{'dB':>5}{'seconds':>10}{'error':>10}")
    seconds, errors = {}, {}
    for (name, db), run in runs.items():
        expect, seconds[name, db] = timed(run, budget=4)
        errors[name, db] = workload.error(db, expect)
        print(f"  {name:10}{db:5g}{seconds[name, db]:10.3f}{errors[name, db]:10.1e}")
    ratios = [(("baseline", 12), 12, 60), (("baseline", 15), 15, 300), (("baseline", 12), 20, 8)]
    if ("dynamiqs", 12) in runs:
        ratios.append((("dynamiqs", 12), 12, 10))
    else:
        print("  dynamiqs is not installed; the `benchmark` extra adds it.")
    largest = max(error for (name, _), error in errors.items() if name == "sqwp")
    return [goal("largest sqwp error", largest, most=1e-6)] + [
        goal(
            f"{rival[0]} at {rival[1]} dB / sqwp at {db} dB",
            seconds[rival] / seconds["sqwp", db],
            least=least,
        )
        for rival, db, least in ratios
    ]

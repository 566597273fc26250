"""The automatic form against each form chosen by hand. A dash marks one that misses `tol`."""

import math
import warnings
from functools import partial

import qutip_sqwp as sqwp

from . import workload
from .measure import goal, timed

FORMS = ("auto", "cascade", "fock", "squeezed")
ROUNDS, BUDGET = 15, 3.0
DECIBELS, PHOTONS = (0, 0.5, 1, 2, 3, 4.5, 6, 9, 12, 15, 20), (1, 2, 3, 5, 8, 12, 16, 20, 30, 50)


def seconds(state, forms):
    """The best time of each form. They take turns, so that all meet the same noise."""
    best, spent = dict.fromkeys(forms, math.inf), dict.fromkeys(forms, 0.0)
    for _ in range(ROUNDS):
        for form in (form for form in forms if spent[form] < BUDGET):
            elapsed = once(state, form)
            best[form], spent[form] = min(best[form], elapsed), spent[form] + elapsed
    return best


def once(state, form):
    pulse = sqwp.Pulse(sqwp.packets.square(workload.DURATION), state)
    solve = partial(sqwp.mesolve, workload.H, workload.RHO0, workload.TLIST, L=workload.L)
    with warnings.catch_warnings():
        warnings.simplefilter("error", sqwp.TruncationWarning)
        try:
            return timed(partial(solve, pulse=pulse, e_ops=workload.E_OPS, form=form), 0)[1]
        except (sqwp.TruncationWarning, sqwp.UnphysicalStateError, sqwp.SizeLimitError):
            return math.inf


def main():
    series = [
        {f"{db:g} dB": sqwp.states.squeezed(db=db, phi=workload.PHI) for db in DECIBELS},
        {f"{n} photons": sqwp.states.fock(n) for n in PHOTONS},
    ]
    print(f"  {'seconds':12}" + "".join(f"{form:>10}" for form in FORMS) + f"{'auto/best':>11}")
    ratios = []
    for states in series:
        contenders = set(FORMS)
        for name, state in states.items():
            times = seconds(state, [form for form in FORMS if form in contenders])
            best = min(time for form, time in times.items() if form != "auto")
            ratios.append(times["auto"] / best)
            cells = [f"{times[form]:.4f}" if form in times else "" for form in FORMS]
            row = "".join(f"{cell.replace('inf', '-'):>10}" for cell in cells)
            print(f"  {name:12}{row}{ratios[-1]:11.2f}")
            # A hierarchy this far behind only gets worse with more light.
            contenders -= {form for form in FORMS[2:] if times.get(form, 0) > 15 * best}
    return [goal("largest auto/best", max(ratios), most=1.5)]

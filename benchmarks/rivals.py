"""Real systems against the fastest way that we found in stock QuTiP, and in compiled dynamiqs.

A rival gets the fewest levels and the loosest tolerances with which the one observable meets `tol`.
Neither that search, nor its set-up, nor its compilation is timed; our set-up and check are. The
sign ">" marks a rival that had not reached `tol` when it already took that long.
"""

import importlib.util
import math
import signal
import warnings
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from itertools import product
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np

import qutip_sqwp as sqwp

from . import systems, workload, workloads
from .measure import goal, timed, within
from .virtual_cavity import VirtualCavity

METHODS = ({"method": "tsit5", "matrix_form": True}, {"method": "adams"}, {"method": "vern7"})
STIFF = ({"method": "bdf"}, {"method": "lsoda"})
# Squeezed light fills only the even levels.
CUTOFFS = (4, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 128)
# A rival is not pursued once it takes this many times as long as we do.
PATIENCE = 1.5
# The seconds that dynamiqs gets to compile, about three times what it needs.
COMPILING = 20
# With more states than this its dense layout is always the slower one.
DENSE_STATES = 24

_OWN = {
    "atom, 4.5 dB": lambda: systems.atom(workload.pulse(4.5)),
    "atom, 1 dB": lambda: systems.atom(workload.pulse(1)),
    "atom, one photon": lambda: workloads.atom(sqwp.Pulse(workloads.GAUSSIAN, sqwp.states.fock(1))),
    "atom, 100 steps, 6 dB": lambda: systems.stepwise_drive(6, 100),
    "Raman memory, 6 dB": systems.raman_memory,
    "atom, no light": lambda: systems.atom(None),
    "200 steps, no light": lambda: systems.stepwise_drive(0, 200),
}
WORKLOADS = _OWN | {
    f"{kind}: {name}": make
    for kind, makers in workloads.MASTER_EQUATIONS.items()
    for name, make in makers.items()
    if kind != "many packets"  # for which no rival has a source
}


class Timing(NamedTuple):
    seconds: float
    error: float
    method: str

    def cells(self, tol, ours):
        ratio = f"{'>' * (not self.error <= tol)}{self.seconds / ours:.2f}"
        return f"{ratio:>9}{self.error:7.0e} {self.method:8}"


class Race:
    """For one call of `sqwp.mesolve`."""

    def __init__(self, call):
        self.call = {**call, "options": {"progress_bar": "", "oscillators": []}}
        self.tol = call.get("tol", 1e-6)
        self.exact = sqwp.mesolve(**{**self.call, "tol": self.tol / 30}).expect[0]
        result, self.seconds = timed(partial(sqwp.mesolve, **call), 1)
        self.error = self.error_of(result.expect[0])
        self.patience = PATIENCE * self.seconds
        self.limit = 2 * self.patience + 0.5
        self.model = self._smallest_model()

    def error_of(self, values):
        return np.abs(values - self.exact).max() / max(np.abs(self.exact).max(), 1)

    def stock(self, methods):
        def attempt(method, rtol):
            solve = self.model.with_qutip({**method, "rtol": rtol, "atol": rtol / 100})
            return timed(partial(within, self.limit, solve), 0.3)

        return self._fastest({method["method"]: partial(attempt, method) for method in methods})

    def dynamiqs(self, name, worker):
        def attempt(layout, rtol):
            found = worker.call(_in_dynamiqs, name, self.model.cutoff, layout, rtol, self.limit)
            return found or (None, self.limit)

        layouts = ["dia"] if self.model.state.shape[0] > DENSE_STATES else ["dia", "dense"]
        return self._fastest({layout: partial(attempt, layout) for layout in layouts})

    def _smallest_model(self):
        """The first that meets `tol`; or the last that was tried, which then gives a bound."""
        pulse = self.call["pulse"]
        if pulse is None or pulse.most_photons < math.inf:
            return VirtualCavity(self.call, pulse and pulse.most_photons)
        tight = {"method": "vern7", "rtol": self.tol / 100, "atol": self.tol / 1e4}
        for cutoff in CUTOFFS:
            model = VirtualCavity(self.call, cutoff)
            values = within(6 * self.patience + 0.5, model.with_qutip(tight))
            if values is None or self.error_of(values) < 0.8 * self.tol:
                break
        return model

    def _fastest(self, attempts):
        """Each of the `attempts` takes a tolerance, and gives the values or None, and the time."""
        timings = {}
        for (name, attempt), digits in product(attempts.items(), range(-1, 5)):
            last = timings.get(name, Timing(0, math.inf, name))
            if last.error > self.tol and last.seconds < self.patience:
                values, seconds = attempt(self.tol / 10**digits)
                error = math.inf if values is None else self.error_of(values)
                timings[name] = Timing(seconds, np.nan_to_num(error, nan=math.inf), name)
        return min(timings.values())


class Worker:
    """A process for compiled code, which cannot be interrupted, only ended."""

    _pool = None

    def call(self, function, *arguments):
        """The result, or None if the process has ended."""
        self._pool = self._pool or ProcessPoolExecutor(1, get_context("spawn"))
        try:
            return self._pool.submit(function, *arguments).result()
        except BrokenProcessPool:
            self._pool = None
            return None


def _in_dynamiqs(name, cutoff, layout, rtol, limit):
    """The values and the time. An alarm ends the process if a run takes longer than `limit`."""
    warnings.simplefilter("ignore")
    solve = VirtualCavity(WORKLOADS[name](), cutoff).with_dynamiqs(rtol, layout)
    signal.alarm(math.ceil(COMPILING + limit))
    solve()
    signal.alarm(0)
    return timed(solve, 0.3)


def main():
    has_dynamiqs = bool(importlib.util.find_spec("dynamiqs"))
    print(
        f"  {'rival time over ours, and errors':48}{'seconds':>8}{'error':>7}{'stock':>9}", end=""
    )
    print(f"{'dynamiqs':>25}" * has_dynamiqs)
    ratios = {"stock": [], "dynamiqs": [], "dark": []}
    worker = Worker()
    for name, make in WORKLOADS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            race = Race(make())
            is_stiff = "Raman" in name or "bad cavity" in name
            timings = {"stock": race.stock(METHODS + STIFF * is_stiff)}
            is_dark = race.call["pulse"] is None
            if has_dynamiqs and not is_dark:
                timings["dynamiqs"] = race.dynamiqs(name, worker)
        for rival, timing in timings.items():
            ratios["dark" if is_dark else rival].append(timing.seconds / race.seconds)
        cells = "".join(timing.cells(race.tol, race.seconds) for timing in timings.values())
        print(f"  {name:48}{race.seconds:8.3f}{race.error:7.0e}{cells}")
    dark = ratios.pop("dark")
    met = [goal(f"least {x} / sqwp with light", min(y), least=1) for x, y in ratios.items() if y]
    return [*met, goal("largest sqwp / stock without light", 1 / min(dark), most=2)]

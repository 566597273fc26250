"""QuTiP's own integrators, for a user who asks for one in ``options``."""

import math
from collections.abc import Iterator

import numpy as np
import qutip

from .._qutip.options import COMMON_OPTIONS
from ..model.model import Segment
from ..model.view import View
from ..resolution import Resolution
from .controller import STEP_ERROR
from .integrator import Integrator
from .request import Request


class Stock(Integrator):
    @staticmethod
    def can_take(segment: Segment, resolution: Resolution, request: Request) -> bool:
        if not resolution.options:
            return False
        method = resolution.options.get("method")
        # QuTiP's Krylov integrator cannot be stepped, and its diagonal one takes no drive.
        if method == "krylov" or (method == "diag" and not segment.is_constant):
            return False
        equation = segment.equation
        needs_more = request.everywhere or equation.coupling or equation.system.feedback
        return bool(set(resolution.options) - set(COMMON_OPTIONS)) and not needs_more

    def steps(self) -> Iterator[None]:
        view = View(self.equation)
        chosen = self.resolution.options
        stop = self.end
        self.name = chosen.get("method", "adams")
        accepted = {"method", *qutip.MESolver.avail_integrators()[self.name].integrator_options}
        tolerance = self.resolution.target * STEP_ERROR / len(self.states) / 10
        generator = view.liouvillian()
        if self.segment.is_constant:
            generator = generator((self.start + stop) / 2)
        self.end = self.start
        self._now = (self.start, self.states)
        while self.end < stop:
            # It cannot follow a mesh, so it restarts wherever the limit changes much.
            self.start = self.end
            longest = self._limit(self.start)
            while self.end < stop and 0.5 <= self._limit(self.end) / longest <= 4:
                self.end = min(self.end + longest, stop)
            if longest == math.inf:
                self.end = stop
            options = {"atol": tolerance, "rtol": tolerance, "nsteps": 10**9}
            options["max_step"] = min(longest / 4, self.resolution.max_step, self.end - self.start)
            options = {key: x for key, x in {**options, **chosen}.items() if key in accepted}
            self._solvers = []
            for state in self._now[1].swapaxes(0, 1):
                solver = qutip.MESolver(generator, options={**options, "normalize_output": False})
                solver.start(view.qobj(state.copy()), self.start)
                self._solvers.append(solver)
            yield
            self.at(self.end)

    def at(self, t: float) -> np.ndarray:
        if (t := min(t, self.end)) - self._now[0] > self.segment.margin:
            self._now = t, np.stack([solver.step(t).full() for solver in self._solvers], axis=1)
        return self._now[1]

    def _limit(self, t: float) -> float:
        return max(self.limit(t + self.segment.margin), 100 * self.segment.margin)

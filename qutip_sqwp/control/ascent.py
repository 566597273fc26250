"""The search of :func:`qutip_sqwp.optimize`: L-BFGS-B, first on rough runs and then on fine ones.

Each stage begins with a checked run, which finds the form, the levels and the steps that its
accuracy needs. Its iterations then take a single run each.
"""

import warnings
from contextlib import closing
from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, minimize

from .._numerics.progress import Progress
from .._qutip.maps import progress_bar
from ..errors import LostLightWarning
from ..resolution import Resolution
from ..solvers.problem import Problem
from .design import Design, Evaluation, Point

# The accuracy of the first stage, which does most of the climbing.
_ROUGH_TOL = 1e-3
# The runs of the last stage are checked to this many `tol`. Their own error is then about `tol`.
_FINE_TOL = 10
# A stage ends once an iteration gains less than this part of its accuracy.
_LEAST_GAIN = 3e-3
# L-BFGS-B remembers this many steps. They cost nothing beside a run.
_REMEMBERED = 40
# A slope below this part of the target's value shows no way up.
_FLAT = 1e-5
# A slope below this shows no way up, even where the target's value is zero.
_ZERO_SLOPE = 1e-12
# The size of the push off a point with no way up, as an angle.
_PUSH = 0.5


class Ascent:
    """Climbs ``sign`` times the target from a ``start``, for at most ``most`` iterations.

    Its variables x are scaled so that a step of length one turns the state by about a radian,
    whatever the units: the amplitudes come first, and then Re c and Im c in turn. ``limits`` holds
    the lowest and the highest amplitude of each control.

    Attributes
    ----------
    best
        The best point so far.
    history
        The target at the start, and after each iteration.
    """

    def __init__(
        self, design: Design, start: Point, limits: np.ndarray, sign: int, most: int
    ) -> None:
        self._design = design
        self._sign = sign
        self._most = most
        self._limits = limits
        self.best = start
        self.history: list[float] = []
        self._problem = design.problem(start)
        self._progress = Progress(not self._problem.is_quiet)
        times = design.controls.times
        # With x = u ‖H‖ √(Δt T), a constant amplitude has |x| = u ‖H‖ T on any grid.
        root_times = np.sqrt(np.diff(times) * (times[-1] - times[0]))
        self._scales = np.outer(design.controls.strengths, root_times)
        unbounded = np.full(len(start.coefficients), complex(np.inf, np.inf))
        self._bounds = Bounds(
            self._variables(Point(limits[:, :1], -unbounded)),
            self._variables(Point(limits[:, 1:], unbounded)),
        )
        # Of the present stage: its runs, the target's size, its best value, and its latest run.
        self._resolution = Resolution()
        self._size = 1.0
        self._highest = -np.inf
        self._latest: tuple[bytes, Evaluation] | None = None

    def climb(self) -> bool:
        """Whether it has reached a maximum. Ctrl-C ends it early."""
        fine = min(_FINE_TOL * self._problem.tol, _ROUGH_TOL)
        self._bar = progress_bar(self._problem.options, self._most)
        self._progress.begin(f"at most {self._most} iterations")
        # The checked run at the end gives this warning once, for the packet that is returned.
        with closing(self._progress), warnings.catch_warnings():
            warnings.simplefilter("ignore", LostLightWarning)
            try:
                if fine < _ROUGH_TOL:
                    self._stage(_ROUGH_TOL)
                return self._stage(fine)
            except KeyboardInterrupt:
                return False
            finally:
                self._bar.finished()

    def _stage(self, tol: float) -> bool:
        """Whether it ends at a maximum, to this accuracy."""
        is_first = not self.history
        remaining = self._most - max(len(self.history) - 1, 0)
        if not (remaining or is_first):
            return False
        problem = replace(self._quiet_problem(self.best), tol=tol)
        checked = self._design.convergence(self.best, False, problem).best()
        self._resolution = checked.model.resolution
        self._highest = -np.inf
        self._latest = None
        x = self._variables(self.best)
        value, slope = self._evaluated(x)
        if is_first:
            self.history.append(self._sign * value)
            if remaining and np.linalg.norm(slope) <= max(_FLAT * abs(value), _ZERO_SLOPE):
                x = self._pushed(x)
                value, slope = self._evaluated(x)
            self._size = max(abs(value), float(np.linalg.norm(slope))) or 1.0
        if not remaining:
            return False
        if np.array_equal(self._bounds.lb, self._bounds.ub):
            return True
        settings = {"maxiter": remaining, "maxcor": _REMEMBERED, "ftol": _LEAST_GAIN * tol}
        found = minimize(
            self._objective,
            x,
            jac=True,
            method="L-BFGS-B",
            bounds=self._bounds,
            callback=self._note,
            options={**settings, "gtol": _LEAST_GAIN * tol, "maxls": 12},
        )
        # SciPy's status 0 is convergence, and 2 a failed line search. That also happens once the
        # gain is below the error of the runs, and is the top if no step could gain more.
        step = (found.x - found.jac).clip(self._bounds.lb, self._bounds.ub) - found.x
        is_level = step @ step <= tol * max(abs(found.fun), 1) ** 2
        return bool(found.status == 0 or (found.status == 2 and is_level))

    def _objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = self._evaluated(x)
        return -value / self._size, -slope / self._size

    def _note(self, x: np.ndarray) -> None:
        self.history.append(self._sign * self._highest)
        self._bar.update()
        self._progress.rename(f"at most {self._most} iterations, at {self.history[-1]:.6g}")
        self._progress.update((len(self.history) - 1) / self._most)

    def _evaluated(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """What is climbed, and its slope by x."""
        point = self._point(x)
        if self._latest is None or self._latest[0] != x.tobytes():
            problem = self._quiet_problem(point)
            resolution = replace(self._resolution, fixed=problem.fixed)
            with problem.solving():
                run = self._design.convergence(point, True, problem).repeat(resolution)
            self._latest = x.tobytes(), run.value
        value, slopes = self._latest[1]
        if self._sign * value > self._highest:
            self._highest = self._sign * value
            self.best = point
        by_amplitudes = (slopes.amplitudes / self._scales).ravel()
        slope = np.append(by_amplitudes, slopes.coefficients.view(float))
        return self._sign * value, self._sign * slope

    def _pushed(self, x: np.ndarray) -> np.ndarray:
        """Off a point that a symmetry makes level, as no drive at all often is.

        The push is mostly the same at all times, since a rough one would average itself out.
        """
        push = 1 + np.random.default_rng(0).uniform(-0.5, 0.5, len(x))
        push *= _PUSH / np.linalg.norm(push)
        push[x + push > self._bounds.ub] *= -1
        return np.clip(x + push, self._bounds.lb, self._bounds.ub)

    def _quiet_problem(self, point: Point) -> Problem:
        return replace(self._design.problem(point), progress=Progress(False))

    def _variables(self, point: Point) -> np.ndarray:
        return np.append(point.amplitudes * self._scales, point.coefficients.view(float))

    def _point(self, x: np.ndarray) -> Point:
        amplitudes = x[: self._scales.size].reshape(self._scales.shape) / self._scales
        # Rounding must not take an amplitude past its bound.
        inside = amplitudes.clip(self._limits[:, :1], self._limits[:, 1:])
        return Point(inside, x[self._scales.size :].copy().view(complex))

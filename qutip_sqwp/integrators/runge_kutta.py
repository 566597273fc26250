"""Dormand and Prince's explicit method of order 8, with SciPy's tableau."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.integrate import DOP853

from .. import defaults
from ..errors import UnphysicalStateError
from . import costs
from .integrator import Integrator
from .kernels import FeedbackKernel, Kernel, MatrixKernel
from .real_kernel import RealKernel
from .stiffness import impassable, should_hand_over

_KERNELS = (FeedbackKernel, RealKernel, MatrixKernel)
# The error of DOP853's interpolation in a stiff mode, per unit of its highest coefficient.
_INTERPOLATION_ERROR = 1.25e-3
# The slopes of one step: twelve stages, the one at its end, and three more to interpolate.
_STAGES, _SLOPES = 12, 16


def _tableau() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights of the slopes in each stage, in the two errors, and in the interpolation."""
    stages, unit = np.zeros((_SLOPES, _SLOPES)), np.eye(_SLOPES)
    stages[:_STAGES, :_STAGES], stages[_STAGES, :_STAGES] = DOP853.A, DOP853.B
    stages[_STAGES + 1 :] = DOP853.A_EXTRA
    change = stages[_STAGES]
    curve = np.array([change, unit[0] - change, 2 * change - unit[0] - unit[_STAGES], *DOP853.D])
    return stages, np.array([DOP853.E5, DOP853.E3])[:, :_STAGES], curve


_WEIGHTS, _ERRORS, _CURVE = _tableau()
_NODES, _EXTRA_NODES = DOP853.C[1:].tolist(), DOP853.C_EXTRA.tolist()


class RungeKutta(Integrator):
    """SciPy's stepper controls only the end of a step, while the error inside a stiff one is 100
    times larger. This one also lets the kernel prepare all the stages of a step at once.
    """

    name, is_smooth = "dop853", True
    _end_error = 0.0

    def steps(self) -> Iterator[None]:
        demand, equation, resolution = self.demand, self.equation, self.resolution
        if not self._begin():
            return
        # At a cutoff that the user chose, a diverging hierarchy runs on, so that it can be studied.
        watched = not resolution.fixed and demand.hermitian and equation.weight is not None
        cost = self._cost()
        while self._now:
            t = self._instant(self._now)[0]
            limit = self.limit(t)
            self._atol, self._rtol = self.tolerances(self.states.size)
            limits = [each.longest_step(t) for each in equation.ladders]
            limits += [max(min(limit, demand.shorter.limit(t)), self._least), resolution.max_step]
            with np.errstate(all="ignore"):
                size = demand.size or 1 / (self._rate(t) or 1e-300)
                if not self._prepare(t, size := min(size, *limits, 10 * self._length)):
                    break
                error = self._step(size, limit)
            if error is None or (watched and self._has_diverged()):
                raise self._failure()
            h = self._now - self._before
            self.start, self.end = self._stop + self._before, self._stop + self._now
            # A finer run may repeat a step that was far more exact than it had to be.
            is_cut_short = not self._now and error < 1e-3 * resolution.target**0.25
            demand.steps.append((self.start, 2 * h if is_cut_short else h))
            yield
            if should_hand_over(self, self._stop, cost):
                break
        demand.steps.append((self._stop + self._now, math.inf))
        del self._rows  # so that two integrators never hold their slopes at once

    def at(self, t: float) -> np.ndarray:
        return self._kernel.unpack(self._packed(t))

    def system_states(self, times: np.ndarray) -> np.ndarray:
        reduce = self._kernel.system_states
        if len(times) < 5:
            return np.array([reduce(self._packed(t)) for t in times.tolist()])
        first, *curve = map(reduce, [self._rows[0], *self._curve(_CURVE)])
        return first + np.tensordot(np.transpose(self._powers(times)), curve, 1)

    def _start(self) -> np.ndarray | None:
        """Choose the kernel, and return the state in its coordinates; None declines the window."""
        setup = (self.equation, self.resolution, self.demand)
        kind = self.demand.coupling or next(each for each in _KERNELS if each.serves(*setup))
        self._kernel: Kernel = kind(*setup, self.states.shape[1])
        return np.array(self._kernel.pack(self.states))

    def _prepare(self, t: float, size: float) -> bool:
        """Whether to go on, with a step of about ``size``."""
        return True

    def _begin(self) -> bool:
        if (y := self._start()) is None:
            return False
        self._stop, self._length = self.end, self.end - self.start
        margin = self._margin()
        self._inside = self.start + margin, self.end - margin
        self._least = max(2 * margin, 64 * math.ulp(max(abs(self.start), abs(self.end))))
        # Times are counted from the end, where a source's rate is singular.
        self._before = self._now = -self._length
        self._restart(y)
        return True

    def _restart(self, y: np.ndarray) -> None:
        self._y = y
        # The state at the start of the step, then the slopes.
        self._rows = np.empty((1 + _SLOPES, len(self._y)))
        self._factors, self._has_curve = np.ones((_SLOPES, 1 + _SLOPES)), False
        with np.errstate(all="ignore"):
            (setting,) = self._kernel.settings([self._instant(self._now)])
            self._kernel.derivative(setting, self._y, self._rows[1 + _STAGES])
        self._constant = [setting] if self.segment.is_constant and not self.demand.coupling else []

    def _step(self, size: float, limit: float) -> float | None:
        """Take a step of at most ``size``, and return its error; None if none is small enough."""
        rows, old, most = self._rows, self._now, 10.0
        rows[0], rows[1] = self._y, rows[1 + _STAGES]
        size = max(size, 20 * math.ulp(old))
        while size > 10 * math.ulp(old):
            count = max(math.ceil(-old / size * (1 - 1e-9)), 1)
            self._before, self._now = old, old - old / count
            h, floor = self._now - old, self.resolution.floor
            # An entry that is born in a step cannot have a small relative error.
            if (
                floor < 1
                and h * (self._rate(self._instant(old)[0]) + 1 / limit) < defaults.EXACT_ANGLE
            ):
                floor = 1.0
            error, y = self._attempt(h, self._atol * floor)
            factor = 0.9 * error**-0.125 if error > 1e-12 else most if error < 1 else 0
            if error < 1:
                self.demand.spent += self._end_error
                proposed = min(factor * h, most * size)
                # A step that was cut short says little of the next.
                is_sliver = most > 1 and factor > 2
                self._y, self.demand.size = y, max(proposed, size) if is_sliver else proposed
                return error
            size, most = h * max(factor, 0.2), 1.0
        self._now = old
        return None

    def _attempt(self, h: float, atol: float) -> tuple[float, np.ndarray]:
        """The error of a step in units of the tolerance, and its result."""
        np.multiply(_WEIGHTS, h, out=self._factors[:, 1:])
        self._has_curve = False
        setting = self._slopes(1, _NODES)
        y = self._factors[_STAGES, : 1 + _STAGES].dot(self._rows[: 1 + _STAGES])
        errors, scale = _ERRORS.dot(self._rows[1 : 1 + _STAGES]), self._scale(y, atol)
        errors *= h / scale
        fifth, third = (float(each.dot(each)) for each in errors)
        error = fifth / math.sqrt((fifth + 0.01 * third) * len(y)) if fifth else 0.0
        if error < 1:
            self._end_error = error
            self._kernel.derivative(setting, y, self._rows[1 + _STAGES])
            if self._is_wanted():
                error = max(error, self._interpolation_error(scale, self.demand.reduced))
        return error, y

    def _scale(self, y: np.ndarray, atol: float) -> np.ndarray:
        return atol + self._rtol * np.abs(y)

    def _slopes(self, first: int, nodes: Sequence[float]) -> object:
        """Fill in the slopes from ``first`` on, and return the kernel's setting for the last."""
        kernel, rows, factors, h = self._kernel, self._rows, self._factors, self._now - self._before
        offsets = [self._before + node * h if node < 1 else self._now for node in nodes]
        settings = self._constant * len(nodes) or kernel.settings(list(map(self._instant, offsets)))
        for k, setting in enumerate(settings, first):
            kernel.derivative(setting, factors[k, : k + 1].dot(rows[: k + 1]), rows[k + 1])
        return setting

    def _instant(self, offset: float) -> tuple[float, float]:
        """The time, and what rounding took off it."""
        t, (first, last) = self._stop + offset, self._inside
        t = first if t < first else last if t > last else t
        return t, offset - (t - self._stop)

    def _is_wanted(self) -> bool:
        wanted, start, end = self.demand.wanted, self._stop + self._before, self._stop + self._now
        following = wanted.searchsorted(start + 4 * math.ulp(start), "right")
        inside = following < len(wanted) and wanted[following] < end - 4 * math.ulp(end)
        return self.demand.everywhere or bool(inside)

    def _curve(self, weights: np.ndarray) -> np.ndarray:
        if not self._has_curve:
            self._slopes(1 + _STAGES, _EXTRA_NODES)
            self._has_curve = True
        return ((self._now - self._before) * weights).dot(self._rows[1:])

    def _interpolation_error(self, scale: np.ndarray, reduced: bool) -> float:
        highest = self._curve(_CURVE[-1])
        if reduced:
            size = np.linalg.norm(self._kernel.system_states(highest)) / (self._atol + self._rtol)
        else:
            size = np.linalg.norm(highest / scale)
        per_entry = float(size) / math.sqrt(len(scale))
        return per_entry * _INTERPOLATION_ERROR / defaults.INTERPOLATION_SLACK

    def _powers(self, t: Any) -> tuple[Any, ...]:
        x = (t - self._stop - self._before) / (self._now - self._before)
        both = x * (1 - x)
        return x, both, x * both, both**2, x * both**2, both**3, x * both**3

    def _packed(self, t: float) -> np.ndarray:
        if t >= self.end - 4 * math.ulp(t):
            return self._y
        if t <= self.start + 4 * math.ulp(t):
            return self._rows[0].copy()
        return self._rows[0] + self._curve(np.dot(self._powers(t), _CURVE))

    def _rate(self, t: float) -> float:
        """The equation's own, so that the unit of time does not matter."""
        if not self.demand.is_plain:  # a detector takes out jumps that would cancel the drift
            return costs.fastest_rate(self.equation, t)
        probe = np.ones((self.equation.dimension, 1, self.equation.dimension), complex)
        change = self.equation.generator.apply(self.equation.generator_at(t), probe)
        return float(np.abs(change).max())

    def _cost(self) -> float:
        """Of one step, for one member."""
        is_real = isinstance(self._kernel, RealKernel)
        return costs.real_step(self.equation) if is_real else costs.explicit_step(self.equation)

    def _has_diverged(self) -> bool:
        return bool(np.abs(self._kernel.system_states(self._y)).max() > defaults.DIVERGED)

    def _failure(self) -> Exception:
        t = self._stop + self._now
        if self.equation.weight is not None and not np.abs(self._y).max() < defaults.DIVERGED:
            message = f'The {self.resolution.form} form diverged at t = {t:g}. Use form="cascade".'
            return UnphysicalStateError(message)
        return impassable(t)

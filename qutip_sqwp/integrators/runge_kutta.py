"""Dormand and Prince's explicit Runge-Kutta method of order 8, DOP853, with SciPy's tableau.

A step of size h takes twelve slopes kᵢ = f(t + cᵢh, y + h Σⱼ aᵢⱼ kⱼ) of a real vector y. Embedded
methods of orders 5 and 3 estimate its error, and four more slopes give an interpolation of order 7,
the dense output. See Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I",
chapter II.

SciPy's own stepper controls only the end of a step, while the error inside a stiff one is 100 times
larger. This one controls both, and hands all the stages of a step to compiled code at once.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.integrate import DOP853

from .. import defaults
from .._numerics.error_kernel import result_and_errors
from .._numerics.scan import time_resolution
from .._numerics.vectors import aligned_zeros
from ..errors import UnphysicalStateError
from . import costs
from .integrator import Integrator, impassable
from .kernels import FeedbackKernel, Kernel, MatrixKernel

# The error of DOP853's interpolation in a stiff mode, per unit of its highest coefficient.
_INTERPOLATION_ERROR = 1.25e-3
# The slopes of one step: twelve stages, the one at its end, and three more to interpolate.
_STAGES = 12
_SLOPES = 16
# The error inside a step may be this many times that at its end, since it does not add up.
_INTERPOLATION_SLACK = 6
# A step that turns nothing by more than this is exact to rounding, even for an entry born in it.
_EXACT_ANGLE = 0.02
# The usual limits of the factor by which a step changes, and its margin below the predicted one.
_LEAST_GROWTH = 0.2
_MOST_GROWTH = 10.0
_SAFETY = 0.9


def _tableau() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights of the slopes in each stage, in the two errors, and in the interpolation."""
    stages = np.zeros((_SLOPES, _SLOPES))
    unit = np.eye(_SLOPES)
    stages[:_STAGES, :_STAGES] = DOP853.A
    stages[_STAGES, :_STAGES] = DOP853.B
    stages[_STAGES + 1 :] = DOP853.A_EXTRA
    change = stages[_STAGES]
    terms = np.array([change, unit[0] - change, 2 * change - unit[0] - unit[_STAGES], *DOP853.D])
    return stages, np.array([DOP853.E5, DOP853.E3])[:, :_STAGES], terms


_WEIGHTS, _ERRORS, _DENSE_OUTPUT = _tableau()
# For the new state and the two errors. The first column is left for the old state.
_RESULTS = np.pad([_WEIGHTS[_STAGES, :_STAGES], *_ERRORS], [(0, 0), (1, 0)])
_NODES = [*DOP853.C.tolist(), 1.0, *DOP853.C_EXTRA.tolist()]


class RungeKutta(Integrator):
    """Its times are offsets on a ``Timeline``.

    A subclass takes the same steps in other coordinates. It overrides ``_start`` and ``_cost``, and
    may override ``_prepare``, ``_allowed_errors``, ``_attempt`` and ``_interpolation_error``.
    """

    name = "dop853"
    is_smooth = True
    _end_error = 0.0

    def step_cost(self) -> float:
        return self._step_cost

    def steps(self) -> Iterator[None]:
        controller = self.controller
        resolution = self.resolution
        if not self._begin():
            return
        self._step_cost = self._cost()
        # At a cutoff that the user chose, a diverging hierarchy runs on, so that it can be studied.
        is_hierarchy = self.request.is_one_state and self.equation.weight is not None
        is_watched = is_hierarchy and not (resolution.fixed or self.equation.coupling)
        while self._now and not self.should_stop:
            t = self._timeline.instant(self._now)[0]
            limit = self.limit(t)
            self._atol, self._rtol = self.tolerances(self.states.size)
            with np.errstate(all="ignore"):
                size = controller.size or 1 / (self._rate(t) or 1e-300)
                size = min(size, self._longest(t, limit))
                if not self._prepare(t, size):
                    break
                error = self._step(size, limit)
            if error is None or (is_watched and self._has_diverged()):
                raise self._failure()
            self.start = self._stop + self._before
            self.end = self._stop + self._now
            taken = self._now - self._before
            # A finer run may repeat a step that was far more exact than it had to be.
            is_cut_short = not self._now and error < 1e-3 * resolution.target**0.25
            controller.history.append((self.start, 2 * taken if is_cut_short else taken))
            yield
        controller.history.append((self._stop + self._now, math.inf))
        del self._rows  # so that two integrators never hold their slopes at once

    def _longest(self, t: float, limit: float) -> float:
        """The longest step that may be tried, where the coefficients set this ``limit``."""
        resolved = max(min(limit, self.controller.limits.limit(t)), self._least)
        of_ladders = (ladder.longest_step(t) for ladder in self.equation.ladders)
        return min(resolved, self.resolution.max_step, 10 * self._length, *of_ladders)

    def at(self, t: float) -> np.ndarray:
        return self._kernel.unpack(self._packed(t))

    def at_each(self, times: np.ndarray) -> np.ndarray:
        if not isinstance(self._kernel, MatrixKernel):
            return super().at_each(times)
        rows = self._dense_output(np.transpose(self._dense_output_basis(times)) @ _DENSE_OUTPUT)
        rows += self._rows[0]
        return self._kernel.unpack(rows.ravel())

    def system_states(self, times: np.ndarray) -> np.ndarray:
        reduce = self._kernel.system_states
        if len(times) < 5:
            return np.array([reduce(self._packed(t)) for t in times.tolist()])
        first, *terms = map(reduce, [self._rows[0], *self._dense_output(_DENSE_OUTPUT)])
        return first + np.tensordot(np.transpose(self._dense_output_basis(times)), terms, 1)

    def _start(self) -> np.ndarray | None:
        """Choose the kernel, and return the state in its coordinates; None declines the window."""
        kind = FeedbackKernel if self.equation.system.feedback else MatrixKernel
        kernel = kind(self.segment, self._timeline, self.states, self.request.is_one_state)
        self._kernel: Kernel = kernel
        return kernel.pack(self.states)

    def _prepare(self, t: float, size: float) -> bool:
        """Whether to go on, with a step of about ``size``."""
        return True

    def _begin(self) -> bool:
        self._timeline = self.timeline()
        if (y := self._start()) is None:
            return False
        self._stop = self.end
        self._length = self.end - self.start
        self._least = max(2 * self._margin(), 8 * time_resolution(self.start, self.end))
        self._before = self._now = -self._length
        self._restart(y)
        return True

    def _restart(self, y: np.ndarray) -> None:
        self._y = y
        # The state at the start of the step, then the slopes.
        self._rows = aligned_zeros((1 + _SLOPES) * len(y), float).reshape(1 + _SLOPES, -1)
        # The factor of each of those rows in each stage.
        self._factors = np.ones((_SLOPES, 1 + _SLOPES))
        self._has_extra_slopes = False
        self._has_first_slope = False

    def _step(self, size: float, limit: float) -> float | None:
        """Takes a step of at most ``size``, and returns its error; None if none is small enough."""
        start = self._now
        self._rows[0] = self._y
        # The slope at the end of the last step is the first of this one.
        self._rows[1] = self._rows[1 + _STAGES]
        most_growth = _MOST_GROWTH
        size = max(size, 20 * math.ulp(start))
        while size > 10 * math.ulp(start):
            # Equal steps to the end of the window leave no sliver there.
            steps_left = max(math.ceil(-start / size * (1 - 1e-9)), 1)
            self._before = start
            self._now = start - start / steps_left
            h = self._now - start
            error, y = self._attempt(h, self._atol * self._floor(h, limit))
            if error > 1e-12:
                growth = _SAFETY * error ** (-1 / 8)
            else:
                growth = most_growth if error < 1 else 0.0  # NaN takes the second
            if error < 1:
                self._y = y
                self.controller.summed_error += self._end_error
                proposed = min(growth * h, most_growth * size)
                # A step that was cut short says little of the next.
                is_sliver = most_growth > 1 and growth > 2
                self.controller.size = max(proposed, size) if is_sliver else proposed
                return error
            size = h * max(growth, _LEAST_GROWTH)
            most_growth = 1.0
        self._now = start
        return None

    def _floor(self, h: float, limit: float) -> float:
        """An entry that is born in a step has a large relative error, however short that is."""
        floor = self.resolution.floor
        if (
            floor < 1
            and h * (self._rate(self._timeline.instant(self._before)[0]) + 1 / limit) < _EXACT_ANGLE
        ):
            return 1.0
        return floor

    def _attempt(self, h: float, atol: float) -> tuple[float, np.ndarray]:
        """The error of a step in units of the tolerance, and its result.

        With the root mean squares e₅ and e₃ of the embedded errors, it is e₅²/√(e₅² + 0.01 e₃²).
        """
        np.multiply(_WEIGHTS, h, out=self._factors[:, 1:])
        is_wanted = self._is_wanted()
        self._slopes(int(self._has_first_slope), _SLOPES if is_wanted else 1 + _STAGES)
        self._has_first_slope = True
        self._has_extra_slopes = is_wanted
        factors = h * _RESULTS
        factors[0, 0] = 1
        y, fifth, third = result_and_errors(factors, self._rows, *self._allowed_errors(atol))
        error = fifth / math.sqrt((fifth + 0.01 * third) * self._kernel.count(y)) if fifth else 0.0
        if error < 1:
            self._end_error = error
            if is_wanted:
                error = max(error, self._interpolation_error(y, atol, self.request.system_only))
        return error, y

    def _allowed_errors(self, atol: float) -> tuple[np.ndarray, float]:
        """The absolute tolerances, which repeat along y, and the relative one."""
        return np.array([atol]), self._rtol

    def _slopes(self, first: int, stop: int) -> None:
        """Fills in the slopes from the number ``first`` to before ``stop``."""
        before = self._before
        h = self._now - before
        offsets = [before + node * h if node < 1 else self._now for node in _NODES[first:stop]]
        slopes = self._rows[1 + first : 1 + stop]
        self._kernel.stages(offsets, self._factors[first:stop], self._rows, slopes)

    def _is_wanted(self) -> bool:
        wanted = self.request.times
        start = self._stop + self._before
        end = self._stop + self._now
        following = wanted.searchsorted(start + 4 * math.ulp(start), "right")
        inside = following < len(wanted) and wanted[following] < end - 4 * math.ulp(end)
        return self.request.everywhere or bool(inside)

    def _dense_output(self, weights: np.ndarray) -> np.ndarray:
        if not self._has_extra_slopes:
            self._slopes(1 + _STAGES, _SLOPES)
            self._has_extra_slopes = True
        return ((self._now - self._before) * weights).dot(self._rows[1:])

    def _interpolation_error(self, y: np.ndarray, atol: float, reduced: bool) -> float:
        highest = self._dense_output(_DENSE_OUTPUT[-1])
        if reduced:
            size = np.linalg.norm(self._kernel.system_states(highest)) / (self._atol + self._rtol)
        else:
            absolute, relative = self._allowed_errors(atol)
            scale = absolute + relative * np.abs(y).reshape(-1, len(absolute))
            size = np.linalg.norm(highest / scale.ravel())
        per_entry = float(size) / math.sqrt(self._kernel.count(y))
        return per_entry * _INTERPOLATION_ERROR / _INTERPOLATION_SLACK

    def _dense_output_basis(self, t: Any) -> tuple[Any, ...]:
        x = (t - self._stop - self._before) / (self._now - self._before)
        both = x * (1 - x)
        return x, both, x * both, both**2, x * both**2, both**3, x * both**3

    def _packed(self, t: float) -> np.ndarray:
        if t >= self.end - 4 * math.ulp(t):
            return self._y
        if t <= self.start + 4 * math.ulp(t):
            return self._rows[0].copy()
        return self._rows[0] + self._dense_output(
            np.dot(self._dense_output_basis(t), _DENSE_OUTPUT)
        )

    def _rate(self, t: float) -> float:
        """The equation's own, so that the unit of time does not matter."""
        # A detector takes out jumps that would cancel the drift.
        if self.equation.coupling is not None:
            return costs.fastest_rate(self.equation, t)
        # Its amplitudes are irregular, since a symmetric system leaves a uniform state at rest.
        ket = 1 + 0.3 * np.cos(np.arange(self.equation.dimension) ** 2)
        probe = np.outer(ket, ket).astype(complex)[:, None]
        change = self.equation.generator.apply(self.equation.generator_at(t), probe)
        return float(np.abs(change).max())

    def _cost(self) -> float:
        """Of one step, for one member."""
        width = self._kernel.count(self._y) / self.states.shape[1] / self.equation.dimension
        return costs.explicit_step(self.equation, 1, width)

    def _has_diverged(self) -> bool:
        return bool(np.abs(self._kernel.system_states(self._y)).max() > defaults.DIVERGED)

    def _failure(self) -> Exception:
        t = self._stop + self._now
        if self.equation.weight is not None and not np.abs(self._y).max() < defaults.DIVERGED:
            form = self.resolution.form.value
            message = f'The {form} form diverged at t = {t:g}. Use form="cascade".'
            return UnphysicalStateError(message)
        return impassable(t)

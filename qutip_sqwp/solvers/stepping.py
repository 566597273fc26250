"""The states inside one step: from a Runge-Kutta stepper, or exactly for a small system."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import DOP853

from .. import defaults
from ..forms.algebra import exponential
from ..forms.kernels import Kernel
from ..forms.stage import Stage

StatesAt = Callable[[float], np.ndarray]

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


class Stepper:
    """Dormand and Prince's method of order 8, from ``start`` to ``end``, with SciPy's tableau.

    SciPy's own stepper controls only the end of a step, while the error inside a stiff one is 100
    times larger. This one also lets the kernel prepare all the stages of a step at once.

    With ``reduced``, only the system's state is asked for inside a step.
    """

    def __init__(
        self,
        kernel: Kernel,
        states: np.ndarray,
        window: tuple[float, float],
        margin: float,
        tolerances: tuple[float, float],
        reduced: bool,
    ) -> None:
        self._kernel, self._reduced, (self._atol, self._rtol) = kernel, reduced, tolerances
        start, self._end = window
        # At a jump the packet must be read on this side.
        margin = min(2 * margin, (self._end - start) / 2)
        self._inside = float(start + margin), float(self._end - margin)
        # Times are counted from the end, where a source's rate is singular.
        self._before = self._now = float(start - self._end)
        self.y = kernel.pack(states).copy()
        # The state at the start of the step, then the slopes.
        self._rows = np.empty((1 + _SLOPES, len(self.y)))
        self._factors, self._has_curve = np.ones((_SLOPES, 1 + _SLOPES)), False
        (setting,) = kernel.settings([self._instant(self._now)])
        kernel.derivative(setting, self.y, self._rows[1 + _STAGES])

    @property
    def start(self) -> float:
        return self._end + self._before

    @property
    def t(self) -> float:
        return self._end + self._now

    @property
    def finished(self) -> bool:
        return self._now == 0

    def step(self, size: float, wanted: Callable[[float, float], bool]) -> float | None:
        """Take a step of at most ``size``, and propose the next. None if no step is small enough.

        ``wanted`` tells whether states will be asked for between two times.
        """
        rows, old, most = self._rows, self._now, 10.0
        rows[0], rows[1] = self.y, rows[1 + _STAGES]
        while size > 10 * math.ulp(old):
            count = max(math.ceil(-old / size * (1 - 1e-9)), 1)
            self._before, self._now = old, old - old / count
            h = self._now - old
            error, y = self._attempt(h)
            if error < 1 and wanted(self.start, self.t):
                error = max(error, self._interpolation_error(y))
            factor = 0.9 * error**-0.125 if error > 1e-12 else most if error < 1 else 0
            if error < 1:
                self.y = y
                return min(factor * h, most * size)
            size, most = h * max(factor, 0.2), 1.0
        self._now = old
        return None

    def release(self) -> None:
        """Keep only the last state, so that two steppers never hold their slopes at once."""
        del self._rows

    def __call__(self, t: float) -> np.ndarray:
        """The states at a time in the latest step."""
        return self._kernel.unpack(self._packed(t))

    def system_state(self, t: float) -> np.ndarray:
        return self._kernel.system_state(self._packed(t))

    def _attempt(self, h: float) -> tuple[float, np.ndarray]:
        """The error of a step in units of the tolerance, and its result."""
        np.multiply(_WEIGHTS, h, out=self._factors[:, 1:])
        self._has_curve = False
        setting = self._slopes(1, _NODES)
        y = self._factors[_STAGES, : 1 + _STAGES].dot(self._rows[: 1 + _STAGES])
        errors = _ERRORS.dot(self._rows[1 : 1 + _STAGES])
        errors *= h / (self._atol + self._rtol * np.abs(y))
        fifth, third = (float(each.dot(each)) for each in errors)
        error = fifth / math.sqrt((fifth + 0.01 * third) * len(y)) if fifth else 0.0
        if error < 1:
            self._kernel.derivative(setting, y, self._rows[1 + _STAGES])
        return error, y

    def _slopes(self, first: int, nodes: Sequence[float]) -> object:
        """Fill in the slopes from ``first`` on, and return the kernel's setting for the last."""
        kernel, rows, factors, h = self._kernel, self._rows, self._factors, self._now - self._before
        offsets = [self._before + node * h if node < 1 else self._now for node in nodes]
        for k, setting in enumerate(kernel.settings([self._instant(x) for x in offsets]), first):
            kernel.derivative(setting, factors[k, : k + 1].dot(rows[: k + 1]), rows[k + 1])
        return setting

    def _instant(self, offset: float) -> tuple[float, float]:
        """The time, and what rounding took off it."""
        t, (first, last) = self._end + offset, self._inside
        t = first if t < first else last if t > last else t
        return t, offset - (t - self._end)

    def _curve(self, weights: np.ndarray) -> np.ndarray:
        if not self._has_curve:
            self._slopes(1 + _STAGES, _EXTRA_NODES)
            self._has_curve = True
        return ((self._now - self._before) * weights).dot(self._rows[1:])

    def _interpolation_error(self, y: np.ndarray) -> float:
        highest = self._curve(_CURVE[-1])
        if self._reduced:
            size = np.linalg.norm(self._kernel.system_state(highest)) / (self._atol + self._rtol)
        else:
            size = np.linalg.norm(highest / (self._atol + self._rtol * np.abs(y)))
        return float(size) * _INTERPOLATION_ERROR / math.sqrt(len(y)) / defaults.INTERPOLATION_SLACK

    def _packed(self, t: float) -> np.ndarray:
        if t >= self.t - 4 * math.ulp(t):
            return self.y
        if t <= self.start + 4 * math.ulp(t):
            return self._rows[0].copy()
        x = (t - self._end - self._before) / (self._now - self._before)
        both = x * (1 - x)
        powers = (x, both, x * both, both**2, x * both**2, both**3, x * both**3)
        return self._rows[0] + self._curve(np.dot(powers, _CURVE))


class FreePropagator:
    """exp(G Δt) of a small constant system, so that a long wait costs no more than a short one."""

    def __init__(self, stage: Stage) -> None:
        size = stage.dimension
        units = np.eye(size**2, dtype=complex).reshape(size, size, -1).swapaxes(1, 2)
        images = stage.generate(stage.operators(0), np.ascontiguousarray(units))
        self._generator = images.swapaxes(1, 2).reshape(size**2, -1)
        self._latest = (0.0, np.eye(size**2))

    def starting(self, start: float, states: np.ndarray) -> StatesAt:
        size, now = len(states), start
        columns = states.swapaxes(1, 2).reshape(size**2, -1)

        def at(t: float) -> np.ndarray:
            nonlocal now, columns
            if abs(t - now) > 1e-10 * self._latest[0]:
                if not math.isclose(t - now, self._latest[0], rel_tol=1e-11):
                    self._latest = (t - now, exponential(self._generator * (t - now)))
                now, columns = now + self._latest[0], self._latest[1] @ columns
            return np.ascontiguousarray(columns.reshape(size, size, -1).swapaxes(1, 2))

        return at

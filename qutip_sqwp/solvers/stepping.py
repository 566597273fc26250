"""The states inside one step: from SciPy's Runge-Kutta stepper, or exactly for a small system."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.integrate import DOP853, OdeSolution

from .. import defaults
from ..forms.algebra import exponential
from ..forms.kernels import Kernel
from ..forms.stage import Stage

StatesAt = Callable[[float], np.ndarray]

# The error of DOP853's interpolation in a stiff mode, per unit of its highest coefficient.
_INTERPOLATION_ERROR = 1.25e-3


@contextmanager
def runge_kutta(*arguments: Any, **settings: Any) -> Iterator[DOP853]:
    with np.errstate(all="ignore"):
        stepper = DOP853(*arguments, **settings)
    try:
        yield stepper
    finally:
        # The stepper refers to itself, so its work arrays would wait for the cycle collector.
        stepper.fun = stepper.fun_single = stepper.fun_vectorized = None


class Interpolant:
    """The states inside the latest step. The interpolation is set up only if it is needed."""

    def __init__(self, stepper: DOP853, kernel: Kernel, origin: float) -> None:
        self._stepper, self._kernel, self._origin = stepper, kernel, origin
        self._inside: Any = None

    def __call__(self, t: float) -> np.ndarray:
        stepper = self._stepper
        t = min(max(t - self._origin, stepper.t_old), stepper.t)
        if t in (stepper.t, stepper.t_old):
            y = stepper.y if t == stepper.t else stepper.y_old
        else:
            self._inside = self._inside or _checked_interpolation(stepper)
            y = self._inside(t)
        return self._kernel.unpack(y)


def _checked_interpolation(stepper: DOP853) -> Any:
    """SciPy controls only the end of a step; inside a stiff one the error is 100 times larger."""
    curve = stepper.dense_output()
    last_term = curve.F[-1] / (stepper.atol + stepper.rtol * np.abs(stepper.y))
    error = _INTERPOLATION_ERROR * math.sqrt(last_term.dot(last_term) / len(last_term))
    if not error > defaults.INTERPOLATION_SLACK:
        return curve
    half, times, curves = 0.501 * stepper.step_size, [stepper.t_old], []
    settings = {"atol": stepper.atol, "rtol": stepper.rtol, "first_step": half, "max_step": half}
    with runge_kutta(stepper.fun, stepper.t_old, stepper.y_old, stepper.t, **settings) as halves:
        while halves.status == "running" and halves.step() is None:
            times.append(halves.t)
            curves.append(halves.dense_output())
    return OdeSolution(times, curves) if halves.status == "finished" else curve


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

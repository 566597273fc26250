"""The kernels of large matrices, which hold only the blocks that those can fill."""

from typing import Any

import numpy as np

from .._algebra import adjoint, left
from ..model.counters import Counter, batch_shape
from ..model.equation import Equation
from ..model.layout import layouts
from ..resolution import Resolution
from .integrator import Demand
from .kernels import Kernel

_UNWATCHED = Counter(channel=-1, efficiency=0.0, up_to=0)


class LayoutKernel(Kernel):
    """Every product is from the left: R A† is the adjoint of A R†."""

    @staticmethod
    def serves(equation: Equation, resolution: Resolution, demand: Demand) -> bool:
        return not equation.table.is_dense

    def pack(self, states: np.ndarray) -> np.ndarray:
        (self._layout,) = layouts(self._equation, [np.count_nonzero(states, axis=1) > 0])
        return super().pack(self._layout.pack(states))

    def unpack(self, y: np.ndarray) -> np.ndarray:
        return self._layout.unpack(self._packed(y))

    def derivative(self, setting: Any, y: np.ndarray, out: np.ndarray) -> None:
        operators, layout, states = setting[1], self._layout, self._packed(y)
        turned = left(operators.drift, layout.adjoint(states))
        for (sign, jump), jumped in zip(operators.jumps, layout.jumped, strict=True):
            add = np.add if sign > 0 else np.subtract
            add(turned, left(jump, jumped.adjoint(left(jump, states))), out=turned)
        change = self._packed(out)
        np.add(left(operators.drift, states), layout.turned.adjoint(turned), out=change)
        if operators.superoperator is not None:
            change += self._equation.on_system(operators.superoperator, states)

    def _packed(self, y: np.ndarray) -> np.ndarray:
        return y.view(complex).reshape(self._layout.size, -1, self._layout.width)


class HermitianKernel(LayoutKernel):
    """One Hermitian matrix, with fewer products."""

    @staticmethod
    def serves(equation: Equation, resolution: Resolution, demand: Demand) -> bool:
        return demand.hermitian

    def pack(self, states: np.ndarray) -> np.ndarray:
        return super().pack((states + adjoint(states)) / 2)

    def derivative(self, setting: Any, y: np.ndarray, out: np.ndarray) -> None:
        operators, layout, state = setting[1], self._layout, self._packed(y)
        half = left(operators.drift, state)
        for (sign, jump), jumped in zip(operators.jumps, layout.jumped, strict=True):
            once = jumped.adjoint(left(jump, state))
            once *= sign / 2
            half += left(jump, once)
        if operators.superoperator is not None:
            half += self._equation.on_system(operators.superoperator, state) / 2
        # Symmetrising keeps rounding errors Hermitian; the rest would grow without bound.
        np.add(half, layout.adjoint(half), out=self._packed(out))


class CountingKernel(LayoutKernel):
    """Hermitian matrices, one for each number of clicks; see :mod:`..model.counters`."""

    def __init__(self, equation: Equation, resolution: Resolution, demand: Demand, members: int):
        super().__init__(equation, resolution, demand, members)
        self._shape = batch_shape(demand.counters)
        self._watched = {each.channel: (axis, each) for axis, each in enumerate(demand.counters, 1)}

    @staticmethod
    def serves(equation: Equation, resolution: Resolution, demand: Demand) -> bool:
        return bool(demand.counters)

    def derivative(self, setting: Any, y: np.ndarray, out: np.ndarray) -> None:
        operators = setting[1]
        states = self._packed(y)
        half = left(operators.drift, states)
        by_clicks = half.reshape(len(half), *self._shape, -1)
        for k, (sign, jump) in enumerate(operators.jumps):
            axis, counter = self._watched.get(k, (0, _UNWATCHED))
            if counter.efficiency == 1 and not counter.up_to:
                continue
            jumped = left(jump, self._layout.jumped[k].adjoint(left(jump, states)))
            if counter.up_to:
                one_click_fewer = jumped.reshape(by_clicks.shape).swapaxes(0, axis)[:-1]
                by_clicks.swapaxes(0, axis)[1:] += counter.efficiency / 2 * one_click_fewer
            if counter.efficiency < 1:
                jumped *= sign * (1 - counter.efficiency) / 2
                half += jumped
        if operators.superoperator is not None:
            half += self._equation.on_system(operators.superoperator, states) / 2
        np.add(half, self._layout.adjoint(half), out=self._packed(out))

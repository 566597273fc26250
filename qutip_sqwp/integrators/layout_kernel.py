"""The kernels of large matrices, which hold only the blocks that those can fill."""

from typing import Any

import numpy as np

from .._algebra import adjoint, left
from ..model.equation import Equation
from ..model.layout import layouts
from ..resolution import Resolution
from .integrator import Demand
from .kernels import Kernel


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

"""QuTiP's stochastic integrators, on equations that it does not know."""

from collections.abc import Callable
from typing import Any

import numpy as np
import qutip
from qutip.solver.sode.itotaylor import EulerSODE, Explicit1_5_SODE
from qutip.solver.sode.sode import PlatenSODE
from qutip.solver.sode.ssystem import StochasticOpenSystem

# The integrators that need only the drift and the diffusion, not their derivatives.
METHODS = ("platen", "euler", "explicit1.5")
# The drift, the diffusion of each noise and the mean of each current, from the time and a column.
Functions = tuple[Callable[..., Any], Callable[..., list[Any]], Callable[..., list[Any]] | None]


class Stepper:
    """``SMESolver``'s integrators on any equation dy = a(y) dτ + Σ bₖ(y) dWₖ, over τ = 0 to 1.

    ``SMESolver`` itself refuses a superoperator, normalises by the plain trace, and rounds each
    interval to whole steps. Scaling each step to unit length keeps the clock exact.
    """

    def __init__(self, method: str, noises: int) -> None:
        idle = qutip.qzero(2)
        options = {"method": method, "dt": 1.0}
        solver = qutip.SMESolver(idle, [idle] * noises, False, options=options)
        self._integrator = solver._integrator
        self._integrator.rhs = self._rhs = _RightHandSide(solver.rhs)

    def step(
        self,
        drift: Callable[[np.ndarray], np.ndarray],
        diffusion: Callable[[np.ndarray], list[np.ndarray]],
        y: np.ndarray,
        generator: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next y, and the Wiener increments that led to it."""
        self._rhs.functions = (
            lambda _, state: _column(drift(state.to_array().reshape(y.shape))),
            lambda _, state: list(map(_column, diffusion(state.to_array().reshape(y.shape)))),
            None,
        )
        self._integrator.set_state(0.0, _column(y), generator)
        _, state, increments = self._integrator.integrate(1.0)
        return state.to_array().reshape(y.shape), increments


class _Foreign:
    """Makes an integrator step ``options["equation"]``, which has ``functions`` and ``check``."""

    integrator_options = {"dt": 1e-3, "tol": 1e-10, "equation": None}
    options: Any
    rhs: Any

    def set_state(self, t: float, state0: Any, generator: Any) -> None:
        if not isinstance(self.rhs, _RightHandSide):
            self.rhs = _RightHandSide(self.rhs)
        stock = self.rhs.stock
        given = (t, stock.H, stock.c_ops, len(stock.sc_ops), stock.heterodyne)
        self.rhs.functions = self.options["equation"].functions(*given)
        super().set_state(t, state0, generator)  # type: ignore[misc]

    def integrate(self, t: float, copy: bool = True) -> Any:
        with np.errstate(all="ignore"):
            reached = super().integrate(t, copy)  # type: ignore[misc]
        self.options["equation"].check(t, reached[1].to_array())
        return reached

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "rhs": getattr(self.rhs, "stock", self.rhs), "step_func": None}


class _Platen(_Foreign, PlatenSODE):
    pass


class _Euler(_Foreign, EulerSODE):
    pass


class _Explicit15(_Foreign, Explicit1_5_SODE):
    pass


def registered(method: str) -> str:
    """The name under which ``qutip.smesolve`` finds a method for ``options["equation"]``."""
    name = f"sqwp_{method}"
    if name not in qutip.SMESolver.avail_integrators():
        qutip.SMESolver.add_integrator((_Platen, _Euler, _Explicit15)[METHODS.index(method)], name)
    return name


class _System(StochasticOpenSystem):
    functions: Any

    def drift(self, t: float, state: Any) -> Any:
        return self.functions[0](t, state)

    def diffusion(self, t: float, state: Any) -> Any:
        return self.functions[1](t, state)

    def expect(self, t: float, state: Any) -> Any:
        return self.functions[2](t, state)


class _RightHandSide:
    """Stands where an integrator expects the solver's own, ``stock``."""

    functions: Functions

    def __init__(self, stock: Any) -> None:
        self.stock, self.sc_ops, idle = stock, stock.sc_ops, qutip.QobjEvo(qutip.qzero(2))
        self._system = _System(idle, [idle] * len(stock.sc_ops))

    def __call__(self, options: Any) -> _System:
        self._system.functions = self.functions
        return self._system

    def _register_feedback(self, wiener: Any) -> None:
        """The equation takes no feedback."""


def _column(array: np.ndarray) -> Any:
    return qutip.data.Dense(array.reshape(-1, 1))

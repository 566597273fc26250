"""The only module that touches names which QuTiP does not document."""

import contextlib
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
import qutip
from qutip.solver.sode.ssystem import StochasticOpenSystem

# The integrators that need only the drift and the diffusion, not their derivatives.
STOCHASTIC_METHODS = ("platen", "euler", "explicit1.5")
SPARSE_INDEX = qutip.data.base.idxint_dtype


def prepare_mpi_map() -> None:
    """If loky is installed, QuTiP's MPI map uses this module of it without importing it."""
    with contextlib.suppress(ImportError):
        importlib.import_module("loky.backend.resource_tracker")


class StochasticStepper:
    """``SMESolver``'s integrators on any equation dy = a(y) dτ + Σ bₖ(y) dWₖ, over τ = 0 to 1.

    ``SMESolver`` itself refuses a superoperator, normalises by the plain trace, and rounds each
    interval to whole steps. Scaling each step to unit length keeps the clock exact.
    """

    def __init__(self, method: str, noises: int) -> None:
        idle = qutip.qzero(2)
        solver = qutip.SMESolver(
            idle, [idle] * noises, False, options={"method": method, "dt": 1.0}
        )
        self._system = _Equation(solver.rhs.H, solver.rhs.sc_ops)
        self._integrator = solver._integrator
        self._integrator.rhs = _FixedSystem(self._system, solver.rhs.sc_ops)

    def step(
        self,
        drift: Callable[[np.ndarray], np.ndarray],
        diffusion: Callable[[np.ndarray], list[np.ndarray]],
        y: np.ndarray,
        generator: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next y, and the Wiener increments that led to it."""
        self._system.functions = drift, diffusion, y.shape
        self._integrator.set_state(0.0, _column(y), generator)
        _, state, increments = self._integrator.integrate(1.0)
        return state.to_array().reshape(y.shape), increments


class _Equation(StochasticOpenSystem):
    functions: Any

    def drift(self, t: float, state: Any) -> Any:
        drift, _, shape = self.functions
        return _column(drift(state.to_array().reshape(shape)))

    def diffusion(self, t: float, state: Any) -> list[Any]:
        _, diffusion, shape = self.functions
        return [_column(part) for part in diffusion(state.to_array().reshape(shape))]


class _FixedSystem:
    """Stands where an integrator expects the solver's right-hand side."""

    def __init__(self, system: _Equation, sc_ops: list[Any]) -> None:
        self._system, self.sc_ops = system, sc_ops

    def __call__(self, options: Any) -> _Equation:
        return self._system

    def _register_feedback(self, wiener: Any) -> None:
        """The equation takes no feedback."""


def _column(array: np.ndarray) -> Any:
    return qutip.data.Dense(array.reshape(-1, 1))

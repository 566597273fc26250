"""The only module that touches names which QuTiP does not document."""

import contextlib
import importlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import qutip
from qutip import Qobj, QobjEvo
from qutip.core.cy.coefficient import Coefficient, InterCoefficient
from qutip.core.cy.qobjevo import _Feedback
from qutip.solver.sode.ssystem import StochasticOpenSystem

# The integrators that need only the drift and the diffusion, not their derivatives.
STOCHASTIC_METHODS = ("platen", "euler", "explicit1.5")
_COMPOUND = ("Sum", "Mul", "Conj", "Norm")
SPARSE_INDEX = qutip.data.base.idxint_dtype


def terms(operator: QobjEvo) -> tuple[list[Qobj], list[tuple[Qobj, Any]], list[Any]]:
    """The constant terms, those with a coefficient, and those that only ``matrix_of`` can read."""
    constants, factors, functions = [], [], []
    for term, element in zip(operator.to_list(), operator._getstate()["elements"], strict=True):
        if isinstance(term, Qobj):
            constants.append(term)
        elif isinstance(term[0], Qobj):
            factors.append((term[0], _mended(term[1])))
        else:
            functions.append(element)
    return constants, factors, functions


def matrix_of(element: Any, t: float) -> np.ndarray:
    return element.coeff(t) * element.qobj(t).full()


def feedback(operator: QobjEvo) -> dict[str, Any]:
    """For each feedback argument, a function of the time and the state, or a solver's code."""
    return {**operator._feedback_functions, **operator._solver_only_feedback}


def is_feedback(value: Any) -> bool:
    return isinstance(value, _Feedback)


def tables(coefficient: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """The times and the values of every array inside a coefficient. Steps give no values."""
    if isinstance(coefficient, InterCoefficient):
        times, polynomials, _ = coefficient.__reduce__()[1]
        return [(times, polynomials[-1] * (len(polynomials) > 1))]
    if isinstance(coefficient, Coefficient) and type(coefficient).__name__.startswith(_COMPOUND):
        coefficient = coefficient.__reduce__()
    parts = coefficient if isinstance(coefficient, tuple) else ()
    return [table for part in parts for table in tables(part)]


def interpolation(values: np.ndarray, times: np.ndarray) -> Any:
    return _mended(qutip.coefficient(values, tlist=times))


def _mended(coefficient: Any) -> Any:
    """QuTiP takes any grid of tiny times for an even one, unless its spacing is given as 0."""
    if not isinstance(coefficient, InterCoefficient):
        return coefficient
    restore, (times, polynomials, _) = coefficient.__reduce__()[:2]
    return restore(times, polynomials, 0)


# The lists in ``.dims`` lose a restriction of the excitations, so these keep QuTiP's own object.


def zero_like(operator: QobjEvo) -> Qobj:
    return Qobj(qutip.data.csr.zeros(*operator.shape), dims=operator._dims)


def system_zero(operator: Qobj) -> Qobj:
    """The zero operator on the space that an operator or a superoperator belongs to."""
    dims = operator._dims[0].oper if operator.issuper else operator._dims
    return Qobj(qutip.data.csr.zeros(*dims.shape), dims=dims)


def enlarged_zero(system: Qobj, levels: list[int]) -> Qobj:
    is_plain = math.prod(system.dims[0]) == system.shape[0]
    own = system.dims[0] if is_plain else [system.shape[0]]
    return qutip.qzero([*own, *levels]) if levels else system


def qobj_like(template: Qobj, matrix: Any, isherm: bool | None = None) -> Qobj:
    """An operator on the space of ``template``, or a superoperator if it is larger."""
    dims = template._dims if matrix.shape == template.shape else [template._dims] * 2
    return Qobj(matrix, dims=dims, isherm=isherm, copy=False)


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


def install_sums(result: Any, sampled: "Sums", certain: "Sums | None") -> None:
    """Give a ``MultiTrajResult`` sums that were taken elsewhere, so that QuTiP can merge it.

    Each holds the states, the final state, and for each observable its values and |values|².
    """
    for own, sums in ((result._sum_rel, sampled), (getattr(result, "_sum_det", None), certain)):
        if own is not None and sums is not None:
            own.sum_states, own.sum_final_state, own.sum_expect, own.sum2_expect = sums


def mean_and_square(result: Any, index: int) -> tuple[Any, Any]:
    """⟨x⟩ and ⟨|x|²⟩ of one observable of a ``MultiTrajResult``."""
    parts = [(result._sum_rel, 1 / result.num_trajectories), (getattr(result, "_sum_det", None), 1)]
    pairs = [(w * own.sum_expect[index], w * own.sum2_expect[index]) for own, w in parts if own]
    return sum(mean for mean, _ in pairs), sum(square for _, square in pairs)


# The attribute in which a ``MultiTrajResult`` has the user's own ``e_ops``.
RAW_OPS = "_raw_ops"
Sums = tuple[list[Qobj] | None, Qobj | None, list[np.ndarray], list[np.ndarray]]

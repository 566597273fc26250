"""The only part that touches names which QuTiP does not document."""

import contextlib
import importlib
import math
from typing import Any

import numpy as np
import qutip
from qutip import Qobj, QobjEvo
from qutip.core.cy.coefficient import Coefficient, InterCoefficient
from qutip.core.cy.qobjevo import _Feedback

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

"""The only part that touches names which QuTiP does not document."""

import contextlib
import importlib
import math
from typing import Any

import numpy as np
import qutip
import scipy.sparse
from qutip import Qobj, QobjEvo

from .private import is_instance, needed_for

# The objects in which QuTiP nests coefficients: sums, products, and products with a function.
_CONTAINERS = (
    "SumCoefficient",
    "MulCoefficient",
    "ConjCoefficient",
    "NormCoefficient",
    "_EvoElement",
    "_ProdElement",
    "_MapElement",
)
SPARSE_INDEX = qutip.qeye(2, dtype="csr").data.as_scipy().indices.dtype


def terms(operator: QobjEvo) -> tuple[list[Qobj], list[tuple[Qobj, Any]], list[Any]]:
    """The constant terms, those with a coefficient, and those that only ``matrix_of`` can read."""
    constants = []
    factors = []
    functions = []
    for place, term in enumerate(operator.to_list()):
        if isinstance(term, Qobj):
            constants.append(term)
        elif isinstance(term[0], Qobj):
            factors.append((term[0], mended(term[1])))
        else:
            with needed_for("operators that are given as functions"):
                functions.append(mended(operator._getstate()["elements"][place]))
    return constants, factors, functions


def sum_of_terms(
    template: Qobj, constant: Any, factors: list[tuple[Qobj, Any]], functions: list[Any]
) -> QobjEvo:
    """The inverse of :func:`terms`, with the constant terms as one sparse matrix."""
    listed: list[Any] = [list(pair) for pair in factors]
    listed.append(qobj_like(template, scipy.sparse.csr_matrix(constant)))
    operator = QobjEvo(listed, compress=False)
    if not functions:
        return operator
    with needed_for("operators that are given as functions"):
        state = operator._getstate()
        return QobjEvo._restore(**{**state, "elements": [*state["elements"], *functions]})


def as_list(operator: QobjEvo) -> Any:
    """Its terms in QuTiP's list format, unless one of them is a function that gives a ``Qobj``."""
    listed = operator.to_list()
    matrices = [term if isinstance(term, Qobj) else term[0] for term in listed]
    return listed if all(isinstance(matrix, Qobj) for matrix in matrices) else operator


def matrix_of(element: Any, t: float) -> np.ndarray:
    return element.coeff(t) * element.qobj(t).full()


def feedback(operator: QobjEvo, args: dict[str, Any] | None) -> dict[str, Any]:
    """For each feedback argument, a function of the time and the state, or a solver's code."""
    try:
        with needed_for("feedback in `args`"):
            return {**operator._feedback_functions, **operator._solver_only_feedback}
    except ImportError:
        if any(map(is_feedback, (args or {}).values())):
            raise
        return {}


def is_feedback(value: Any) -> bool:
    return is_instance(value, "_Feedback")


def tables(part: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """The times and the values of every array inside a coefficient. Steps give no values."""
    if is_instance(part, "InterCoefficient"):
        times, polynomials, _ = part.__reduce__()[1]
        return [(times, polynomials[-1] * (len(polynomials) > 1))]
    if _is_container(part):
        return tables(part.__reduce__())
    if isinstance(part, tuple):
        return [table for each in part for table in tables(each)]
    return []


def interpolation(values: np.ndarray, times: np.ndarray) -> Any:
    return mended(qutip.coefficient(values, tlist=times))


def mended(part: Any) -> Any:
    """A coefficient, or any part of an operator, in which each array is read on its true grid.

    QuTiP takes any grid of tiny times, such as nanoseconds in seconds, for an even one, unless the
    spacing is given as 0. Its pickles are the only way to give that, and into a product.
    """
    if is_instance(part, "InterCoefficient"):
        restore, (times, polynomials, _) = part.__reduce__()[:2]
        return restore(times, polynomials, 0)
    if isinstance(part, tuple):
        return tuple(map(mended, part))
    if not (_is_container(part) and tables(part)):
        return part
    restore, arguments, *states = mended(part.__reduce__())
    rebuilt = restore(*arguments)
    for state in states:
        rebuilt.__setstate__(state)
    return rebuilt


def _is_container(part: Any) -> bool:
    return type(part).__name__ in _CONTAINERS


# The lists in ``.dims`` lose a restriction of the excitations, so these keep QuTiP's own object.


def zero_like(operator: QobjEvo) -> Qobj:
    return Qobj(qutip.data.csr.zeros(*operator.shape), dims=_dims(operator))


def system_zero(operator: Qobj) -> Qobj:
    """The zero operator on the space that an operator or a superoperator belongs to."""
    if not operator.issuper:
        return zero_like(operator)
    with needed_for("superoperators"):
        dims = operator._dims[0].oper
    return Qobj(qutip.data.csr.zeros(*dims.shape), dims=dims)


def tensor_factors(operator: Qobj) -> list[tuple[tuple[int, ...], int | None]]:
    """The levels of each factor, and its cap if it is a space of ``qutip.enr_destroy``."""
    if math.prod(operator.dims[0]) == operator.shape[0]:
        return [((levels,), None) for levels in operator.dims[0]]
    with needed_for("the check of an enr space; set options['oscillators'] = []"):
        space = operator._dims[0]
        return [
            (tuple(each.dims), each.n_excitations)
            if is_instance(each, "EnrSpace")
            else ((each.size,), None)
            for each in getattr(space, "spaces", [space])
        ]


def has_plain_dims(qobj: Qobj) -> bool:
    """Whether the lists in ``dims`` describe its space, as they do not for ``enr_destroy``."""

    def is_plain(space: Any) -> bool:
        if hasattr(space, "oper"):
            return is_plain(space.oper[0]) and is_plain(space.oper[1])
        return not is_instance(space, "EnrSpace") and all(
            map(is_plain, getattr(space, "spaces", ()))
        )

    return is_plain(_dims(qobj)[0]) and is_plain(_dims(qobj)[1])


def enlarged_zero(system: Qobj, levels: list[int]) -> Qobj:
    is_plain = math.prod(system.dims[0]) == system.shape[0]
    own = system.dims[0] if is_plain else [system.shape[0]]
    return qutip.qzero([*own, *levels]) if levels else system


def qobj_like(template: Qobj, matrix: Any, isherm: bool | None = None) -> Qobj:
    """An operator on the space of ``template``, or a superoperator if it is larger."""
    dims = _dims(template)
    if matrix.shape != template.shape:
        dims = [dims, dims]
    # The indices of a SciPy matrix may have another type than QuTiP's, which takes a copy.
    return Qobj(matrix, dims=dims, isherm=isherm, copy=scipy.sparse.issparse(matrix))


def _dims(operator: Qobj | QobjEvo) -> Any:
    return operator._dims if hasattr(operator, "_dims") else operator.dims


def prepare_mpi_map() -> None:
    """If loky is installed, QuTiP's MPI map uses this module of it without importing it."""
    with contextlib.suppress(ImportError):
        importlib.import_module("loky.backend.resource_tracker")

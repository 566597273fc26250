"""The steady state of a constant equation, in any unit of time."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from .. import defaults
from ..errors import NoSteadyStateError
from ..resolution import Resolution
from .equation import Equation


def steady_state(equation: Equation, t: float, resolution: Resolution) -> np.ndarray:
    """The matrix R with trace one."""
    if (state := _solved(equation, t)) is None:
        raise NoSteadyStateError(
            "Start from a `rho0`, or add damping in `c_ops`: with these `H`, `L` and `c_ops` the "
            "system has no unique steady state."
        )
    return state


def _solved(equation: Equation, t: float) -> np.ndarray | None:
    size, table = equation.dimension, equation.generator
    generator = table.sparse(table.weights(equation.coefficients(t)))[0].as_scipy()
    # Each row in its own unit, so that a slow decay counts beside a fast one.
    scales = np.maximum(abs(generator).max(axis=1).toarray().ravel(), 1e-300)
    rows = scipy.sparse.csr_array(scipy.sparse.diags(1 / scales) @ generator)
    # The trace is kept, so one population's row follows from the others and can hold the trace.
    replaced = (size + 1) * int(scales[:: size + 1].argmax())
    trace = scipy.sparse.csr_array(np.eye(size).reshape(1, -1))
    matrix = scipy.sparse.vstack([rows[:replaced], trace, rows[replaced + 1 :]], format="csc")
    generic = np.exp(2j * np.pi * np.random.default_rng(0).random(size**2))
    try:
        factors = splu(matrix)
    except RuntimeError:
        return None
    solved = factors.solve(sides := np.column_stack([np.arange(size**2) == replaced, generic]))
    if not np.abs(solved).max() < 1 / defaults.SINGULAR:
        return None
    # Refinement gives the small entries of a faint state their own digits.
    for _ in range(2):
        solved += factors.solve(sides - matrix @ solved)
    state = solved[:, 0].reshape(size, size).T
    return (state + state.conj().T) / 2

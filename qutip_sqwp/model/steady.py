"""The steady state of a constant equation, in any unit of time."""

import inspect

import numpy as np
import scipy.sparse
from scipy.linalg import lapack, schur
from scipy.sparse.linalg import LinearOperator, gmres, splu

from .. import defaults
from .._algebra import multiply, norm
from ..errors import NoSteadyStateError
from ..resolution import Resolution
from .equation import Equation

# SciPy renamed it in version 1.12.
_RELATIVE = "rtol" if "rtol" in inspect.signature(gmres).parameters else "tol"


def steady_state(equation: Equation, t: float, resolution: Resolution) -> np.ndarray:
    """The matrix R with trace one."""
    # A factorisation fills in badly once system and light are both large.
    is_large = equation.dimension > defaults.DIRECT_DIMENSION and equation.ladder_size > 1
    state = _iterated(equation, t, resolution) if is_large and resolution.floor == 1 else None
    if state is None and (state := _factorised(equation, t)) is None:
        raise NoSteadyStateError(
            "Add damping in `c_ops`, also to a spectator with L=0, or start from a `rho0` where "
            "the call takes one: with these `H`, `L` and `c_ops` the system has no unique steady "
            "state, or relaxes 1e10 times more slowly than its fastest rate."
        )
    return (state + state.conj().T) / 2


def _factorised(equation: Equation, t: float) -> np.ndarray | None:
    size, table = equation.dimension, equation.generator
    generator = table.diagonal(table.weights([equation.coefficients(t)]))
    # Each row in its own unit, so that a slow decay counts beside a fast one.
    scales = np.maximum(abs(generator).max(axis=1).toarray().ravel(), 1e-300)
    rows = scipy.sparse.csr_array(scipy.sparse.diags(1 / scales) @ generator)
    # The trace is kept, so one population's row follows from the others and can hold the trace.
    replaced = (size + 1) * int(scales[:: size + 1].argmax())
    trace = scipy.sparse.csr_array(np.eye(size).reshape(1, -1))
    matrix = scipy.sparse.vstack([rows[:replaced], trace, rows[replaced + 1 :]], format="csc")
    try:
        factors = splu(matrix)
    except RuntimeError:
        return None
    sides = np.column_stack([np.arange(size**2) == replaced, _generic(size**2)])
    solved = factors.solve(sides)
    if not np.abs(solved).max() < 1 / defaults.SINGULAR:
        return None
    # Refinement gives the small entries of a faint state their own digits.
    for _ in range(2):
        solved += factors.solve(sides - matrix @ solved)
    return solved[:, 0].reshape(size, size).T


def _iterated(equation: Equation, t: float, resolution: Resolution) -> np.ndarray | None:
    """By GMRES, with the evolution between jumps inverted exactly. None if it stalls."""
    size, operators = equation.dimension, equation.operators(t)
    one, rate = np.eye(size, dtype=complex), norm(operators.drift) or 1
    triangle, basis = schur(multiply(operators.drift, one) / rate - 1e-6 * one, "complex")
    adjoint = basis.conj().T

    def between_jumps(side: np.ndarray) -> np.ndarray:
        turned = adjoint @ side.reshape(size, size) @ basis
        return basis @ _sylvester(triangle, triangle, turned) @ adjoint

    def image(side: np.ndarray) -> np.ndarray:
        """The trace is added, which moves the steady state's eigenvalue away from zero."""
        state = between_jumps(side)
        change = equation.generate(operators, state[:, None])[:, 0] / rate
        return (change - state.trace() * source).ravel()

    def solved(side: np.ndarray, accuracy: float) -> np.ndarray | None:
        operator = LinearOperator((size**2,) * 2, image, dtype=complex)
        most = int(min(defaults.KRYLOV_VECTORS, resolution.max_memory / (32 * size**2)))
        limits = {_RELATIVE: accuracy, "atol": 0, "restart": most, "maxiter": 3}
        found, failed = gmres(operator, side.ravel(), **limits)
        return None if failed else between_jumps(found)

    source = one / size / between_jumps(-one / size).trace()
    # A generic source shows by how much a residue is amplified, and that the solution is unique.
    generic = _generic(size)[:, None] * _generic(2 * size)[size:] + np.diag(_generic(size))
    if (probe := solved(generic / np.linalg.norm(generic), 0.03 / size)) is None:
        return None
    amplified = size**1.5 * np.linalg.norm(probe) * np.linalg.norm(source)
    return solved(-source, max(resolution.target / max(float(amplified), 10), 1e-13))


def _sylvester(left: np.ndarray, right: np.ndarray, side: np.ndarray) -> np.ndarray:
    """X in left X + X right† = side, for upper triangles. LAPACK's is slow on large ones."""
    if max(side.shape) <= 32:
        solved, scale, _ = lapack.ztrsyl(left, right, side, tranb="C")
        return np.asarray(solved / scale)
    if len(left) < len(right):
        return _sylvester(right, left, side.conj().T).conj().T
    half = len(left) // 2
    lower = _sylvester(left[half:, half:], right, side[half:])
    upper = _sylvester(left[:half, :half], right, side[:half] - left[:half, half:] @ lower)
    return np.vstack([upper, lower])


def _generic(count: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.random.default_rng(0).random(count))

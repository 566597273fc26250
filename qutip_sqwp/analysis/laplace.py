"""∫₀^∞ exp(−iωτ) exp(Gτ) Y dτ for a constant G with one steady state, and Y without trace."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from .. import defaults
from ..integrators.stacked import Stacked
from ..model.equation import Equation
from .rows import Action


def laplace(
    equation: Equation,
    t: float,
    state: np.ndarray,
    close: Action,
    frequencies: np.ndarray,
    accuracy: float,
) -> np.ndarray:
    """``close`` of it at each frequency, for a batch of one matrix.

    It is solved exactly at the frequency with the largest residue, and that solution and its
    derivatives join a small basis for all the others. So no time scale is too slow or too fast.
    """
    stacked = Stacked(equation, state)
    generator = stacked.table.diagonal(stacked.table.weights([equation.coefficients(t)]))
    rate, side = abs(generator).max() or 1.0, stacked.first[:, 0].copy()
    # The trace stays zero, which takes the place of one population's equation.
    is_population, free = stacked.kept % (equation.dimension + 1) == 0, np.ones(len(side))
    free[is_population.argmax()] = not is_population.any()
    trace = scipy.sparse.csr_array((1 - free)[:, None]) @ scipy.sparse.csr_array(
        1.0 * is_population[None]
    )
    moving = scipy.sparse.diags(free)
    fixed, side, shifts = (
        trace - moving @ generator / rate,
        free * side / rate,
        1j * frequencies / rate,
    )
    values, basis = np.zeros(len(shifts), complex), np.zeros((len(side), 0), complex)
    pending, residues = np.arange(len(shifts) * side.any()), 1 / (1 + np.abs(shifts))

    def closed(columns: np.ndarray) -> np.ndarray:
        return close(equation, t, stacked.states(columns))

    while pending.size:
        chosen, pending = pending[residues.argmax()], np.delete(pending, residues.argmax())
        factors = splu((matrix := fixed + shifts[chosen] * moving).tocsc())
        solved = factors.solve(side)
        solved += factors.solve(side - matrix @ solved)
        values[chosen] = closed(solved[:, None])[0]
        for _ in range(
            min(defaults.LAPLACE_MOMENTS, len(side) - basis.shape[1]) if pending.size else 0
        ):
            for _ in range(2):
                solved /= np.linalg.norm(solved) or 1
                solved -= basis @ (solved.conj() @ basis).conj()
            if (size := np.linalg.norm(solved)) < 0.5:  # it lay in the basis already
                break
            basis = np.column_stack([basis, solved / size])
            solved = factors.solve(free * basis[:, -1])
        if pending.size:
            weights, residues = _reduced(fixed, free, side, basis, shifts[pending])
            values[pending] = weights @ closed(basis)
            pending, residues = (each[~(residues <= accuracy)] for each in (pending, residues))
    return values


def _reduced(
    fixed: scipy.sparse.csr_array,
    free: np.ndarray,
    side: np.ndarray,
    basis: np.ndarray,
    shifts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The solutions within the basis, and their relative residues beyond rounding."""
    parts = np.column_stack([fixed @ basis, free[:, None] * basis, side])
    first, second, small = np.split(basis.conj().T @ parts, [basis.shape[1], -1], axis=1)
    weights = np.array([np.linalg.solve(first + shift * second, small[:, 0]) for shift in shifts])
    sums = np.column_stack([weights, shifts[:, None] * weights, -np.ones(len(shifts))])
    residues = np.linalg.norm(sums @ np.asarray(np.linalg.qr(parts, mode="r")).T, axis=1)
    return weights, (residues - 1e-15 * np.linalg.norm(sums[:, :-1], axis=1)) / np.linalg.norm(side)

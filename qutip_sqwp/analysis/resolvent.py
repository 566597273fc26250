"""The exact Fourier integral of a correlation under a constant generator."""

import numpy as np
from scipy.linalg import expm, schur, solve_sylvester, solve_triangular

from .. import defaults
from ..model.equation import Equation


class Resolvent:
    """tr[A exp(Gτ) Y], split into the part that decays and the part that does not."""

    def __init__(self, equation: Equation, t: float, operator: np.ndarray) -> None:
        table = equation.generator
        generator = table.dense(table.weights([equation.coefficients(t)]))[0, 0]
        self._rate = np.abs(generator).max() or 1.0
        triangle, self._basis, count = schur(
            generator,
            "complex",
            sort=lambda value: value.real > -10 * defaults.SINGULAR * self._rate,
        )
        self._lasting, self._decaying = triangle[:count, :count], triangle[count:, count:]
        self._mixing = np.zeros((count, len(self._decaying)))
        if self._mixing.size:
            self._mixing = solve_sylvester(
                self._lasting, -self._decaying, -triangle[:count, count:]
            )
        self._closing = np.split(operator.ravel() @ self._basis, [count])

    def persistent(self, matrices: np.ndarray) -> float:
        """The size of what never decays, for a stack of matrices Y."""
        head, tail = self._split(matrices)
        # Incommensurate times, at which beating modes cannot all cancel.
        times = np.array([0, 1, 7.3, 61.7, 977.1]) / self._rate
        weights = np.array([self._closing[0] @ expm(self._lasting * t) for t in times])
        return float(np.abs(weights @ (head - self._mixing @ tail)).max(initial=0))

    def transform(self, matrices: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """∫₀^∞ exp(−iωτ) times the decaying part, of shape (matrices, frequencies)."""
        _, tail = self._split(matrices)
        if not tail.size:
            return np.zeros((len(matrices), len(frequencies)))
        closing = self._closing[0] @ self._mixing + self._closing[1]
        shifted, values = np.asfortranarray(-self._decaying), []
        for frequency in frequencies:
            np.fill_diagonal(shifted, 1j * frequency - self._decaying.diagonal())
            values.append(solve_triangular(shifted, closing, "T", check_finite=False) @ tail)
        return np.array(values).T

    def _split(self, matrices: np.ndarray) -> list[np.ndarray]:
        stacked = matrices.swapaxes(1, 2).reshape(len(matrices), -1).T
        return np.split(self._basis.conj().T @ stacked, [len(self._lasting)])

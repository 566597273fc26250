"""How full each state of the system has been during a run."""

import numpy as np


class Occupancy:
    """For each of ``size`` states, the peak norm of its row or column in the system's matrix.

    Unlike the root of a population, that norm is linear in the matrix, so the noise of the steps
    stays as small in it as in the state itself.
    """

    def __init__(self, size: int) -> None:
        self.peaks = np.zeros(size)

    def add_matrices(self, matrices: np.ndarray) -> None:
        """The system's matrices lie along the last two axes."""
        squares = (np.abs(matrices) ** 2).reshape(-1, *matrices.shape[-2:])
        norms = np.maximum(squares.sum(axis=1), squares.sum(axis=2)).max(axis=0)
        self.add(np.sqrt(norms))

    def add(self, amplitudes: np.ndarray | float) -> None:
        np.fmax(self.peaks, amplitudes, out=self.peaks)

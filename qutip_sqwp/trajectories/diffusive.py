"""Homodyne and heterodyne detection: what is monitored, and its records."""

import cmath
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._numerics.batches import Matrix
from .._types import Keywords
from ..model.equation import Operators
from ..model.model import Model
from ..model.monitoring import NoisyCurrents
from ..solvers.problem import Problem
from .batch import Batch
from .detector import Detector, Simulator
from .grid import Grid
from .step import Step


@dataclass(frozen=True)
class Quadratures:
    """What is monitored: one quadrature of each channel, or two at half the efficiency.

    Under white ``noise`` the steps take the whitened currents of ``model/monitoring.py``. Then
    ``efficiency`` and ``factors`` refer to the outputs of the :meth:`rerouted` model.
    """

    phase: Sequence[float]
    efficiency: Sequence[float]
    heterodyne: bool
    noise: NoisyCurrents | None = None

    @classmethod
    def checked(
        cls, problem: Problem, phase: ArrayLike, efficiency: ArrayLike, heterodyne: object
    ) -> "Quadratures":
        plain = cls(
            _checks.per_channel("phase", phase, problem.system.channels),
            _checks.per_channel("efficiency", efficiency, problem.system.channels, 0, 1),
            bool(_checks.choice("heterodyne", heterodyne, (False, True))),
        )
        if problem.system.noise is None:
            return plain
        noise = NoisyCurrents(problem.system.noise, plain.factors)
        currents = len(plain.factors)
        seen = [1.0] * currents + [0.0] * (noise.channels - currents)
        return replace(plain, efficiency=seen, noise=noise)

    def rerouted(self, model: Model) -> Model:
        return model if self.noise is None else model.rerouted(self.noise.rerouted(model.system))

    def recorded(self, currents: np.ndarray) -> np.ndarray:
        """From those that the steps take to the user's. The second last axis lists the currents."""
        return self.gain * (currents if self.noise is None else self.noise.colouring @ currents)

    def whitened(self, currents: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`recorded`."""
        return (currents if self.noise is None else self.noise.whitening @ currents) / self.gain

    def noise_likelihood(self, whitened: np.ndarray, intervals: np.ndarray) -> np.ndarray | float:
        """The logarithm of the probability of each record as white noise, over that as vacuum.

        ``whitened`` has the shape (intervals, currents, members).
        """
        if self.noise is None:
            return 0.0
        excess = ((self.noise.colouring @ whitened) ** 2 - whitened**2).sum(axis=1)
        return intervals @ excess / 2 - len(intervals) * np.linalg.slogdet(self.noise.colouring)[1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a record at one time."""
        return (len(self.phase), 2) if self.heterodyne else (len(self.phase),)

    @property
    def gain(self) -> float:
        """QuTiP scales a heterodyne current so that its mean is that of a homodyne one."""
        return math.sqrt(2) if self.heterodyne else 1.0

    @cached_property
    def factors(self) -> list[tuple[int, complex]]:
        """For each current its channel, and what multiplies that output."""
        if self.noise is not None:
            return [(channel, 1) for channel in range(math.prod(self.shape))]
        phase_factors = (1, -1j) if self.heterodyne else (1,)
        return [
            (
                channel,
                phase_factor * cmath.rect(math.sqrt(efficiency) / self.gain, -self.phase[channel]),
            )
            for channel, efficiency in enumerate(self.efficiency)
            for phase_factor in phase_factors
        ]

    def fields(self, operators: Operators) -> list[Matrix]:
        return [operators.outputs[channel] * factor for channel, factor in self.factors]


class Diffusive(Detector):
    """Keeps the integrated current, and its noise, for each interval of ``tlist``."""

    def __init__(self, members: int, quadratures: Quadratures, grid: Grid, store: bool) -> None:
        super().__init__(members)
        self.quadratures = quadratures
        self._intervals = np.diff(grid.times)
        shape = (len(self._intervals) if store else 0, math.prod(quadratures.shape), members)
        self._charge = np.zeros(shape)
        self._noise = np.zeros(shape)

    def log(self, step: Step, charge: np.ndarray, noise: np.ndarray) -> None:
        """Adds the integrated currents of a step, and their noise, of shape (currents, members)."""
        if len(self._charge):
            self._charge[step.interval] += charge
            self._noise[step.interval] += noise

    def record(self, member: int) -> Keywords:
        if not len(self._charge):
            return dict.fromkeys(("measurement", "dW", "wiener_process"))
        shape = (*self.quadratures.shape, -1)
        currents = self.quadratures.recorded(self._charge[:, :, member].T) / self._intervals
        dW = self._noise[:, :, member].T.reshape(shape).copy()
        return {
            "measurement": currents.reshape(shape),
            "dW": dW,
            "wiener_process": np.insert(dW.cumsum(axis=-1), 0, 0, axis=-1),
        }


class CurrentSimulator(Diffusive, Simulator):
    """A method of ``smesolve``: it draws a current for each of the random ``generators``."""

    # Its name in `options["method"]` and in the statistics of a result.
    name = ""

    def __init__(
        self,
        generators: Sequence[np.random.Generator],
        quadratures: Quadratures,
        grid: Grid,
        store: bool,
    ) -> None:
        super().__init__(len(generators), quadratures, grid, store)
        self.generators = generators
        self.grid = grid
        self.store = store

    def anew(self, generators: Sequence[np.random.Generator], grid: Grid) -> Simulator:
        return type(self)(generators, self.quadratures, grid, self.store)

    def expected(self, batch: Batch, step: Step) -> Batch:
        return self.mean_step(replace(batch, efficiency=self.quadratures.efficiency), step)

    @abstractmethod
    def mean_step(self, batch: Batch, step: Step) -> Batch:
        """The mean of :meth:`advance` over all currents, before it is normalised."""

    def finish(self) -> None:
        super().finish()
        if self.store:
            whitened = self._charge / self._intervals[:, None, None]
            self.log_likelihood += self.quadratures.noise_likelihood(whitened, self._intervals)
        del self.grid

"""States of a pulse, and the two ways in which a reference can feed one to the system.

A state becomes a `Source`: what a virtual cavity holds, and classical drives to average over. A
drive has one amplitude for b and another for b†, which need not be conjugate. Any set of drives
with the normally ordered moments of the state gives the right average, for squeezed light too.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import comb

from . import draws
from .draws import log_uniform, phase, pick

LEVELS = 100  # on which a state is built before it is cut


class Source(NamedTuple):
    cavity: np.ndarray | None = None
    drives: tuple | None = None  # arrays of the amplitudes for b and for b†, and of the weights
    exact: bool = True
    machine: tuple | None = None  # what `cavity` is the state of, if not of a virtual cavity
    packets: list | None = None  # the channel and the mode of each column of the drives


class Demand(NamedTuple):
    """What a source has to deliver."""

    error: float
    area: float  # the angle by which an amplitude of 1 can turn the system
    spare: int  # levels or nodes beyond those that `error` asks for
    cavity: bool  # whether to use a cavity where both ways work


@dataclass(frozen=True)
class Squeezed:
    """D(alpha) S(r exp(2i phi)) |n⟩, with a loss before the displacement."""

    r: float
    phi: float
    alpha: complex = 0
    n: int = 0
    efficiency: float = 1

    @property
    def photons(self):
        bare = (self.n + 0.5) * math.cosh(2 * self.r) - 0.5
        return self.efficiency * bare + abs(self.alpha) ** 2

    def for_package(self, states):
        return states.squeezed(
            self.r, self.phi, alpha=self.alpha, n=self.n, efficiency=self.efficiency
        )

    def source(self, demand):
        if not (demand.cavity or self.n):
            excess = [self.efficiency * math.expm1(sign * 2 * self.r) for sign in (-1, 1)]
            return _gaussian_average(excess, self.phi, self.alpha, demand)
        pairs = np.diag(np.sqrt(np.arange(1, LEVELS - 1) * np.arange(2, LEVELS)), 2)
        ket = expm(self.r / 2 * (pairs - pairs.T))[:, self.n]
        ket = ket * np.exp(1j * self.phi * np.arange(LEVELS))
        rho = _after_loss(np.outer(ket, ket.conj()), self.efficiency)
        return Source(_cut(rho, demand), _one_drive(self.alpha) if self.alpha else None, False)


@dataclass(frozen=True)
class Thermal:
    photons: float

    def for_package(self, states):
        return states.thermal(self.photons)

    def source(self, demand):
        if not demand.cavity:
            return _gaussian_average([2 * self.photons] * 2, 0, 0, demand)
        populations = (self.photons / (1 + self.photons)) ** np.arange(LEVELS) / (1 + self.photons)
        return Source(_cut(np.diag(populations), demand), exact=False)


@dataclass(frozen=True)
class Coherent:
    alpha: complex

    @property
    def photons(self):
        return abs(self.alpha) ** 2

    def for_package(self, states):
        return states.coherent(self.alpha)

    def source(self, demand):
        return Source(drives=_one_drive(self.alpha))


@dataclass(frozen=True)
class Cat:
    alpha: complex
    parity: int

    @property
    def photons(self):
        return abs(self.alpha) ** 2 * math.tanh(abs(self.alpha) ** 2) ** self.parity

    def for_package(self, states):
        return states.cat(self.alpha, self.parity)

    def source(self, demand):
        cross = self.parity * math.exp(-2 * abs(self.alpha) ** 2)
        kets, bras = self.alpha * np.array([[1, -1, 1, -1], [1, -1, -1, 1]])
        return Source(drives=(kets, bras.conj(), np.array([1, 1, cross, cross]) / (2 + 2 * cross)))


@dataclass(frozen=True)
class Fock:
    photons: int

    def for_package(self, states):
        return states.fock(self.photons)

    def source(self, demand):
        return Source(np.diag(np.arange(self.photons + 1) == self.photons).astype(float))


@dataclass(frozen=True)
class Matrix:
    """Any density matrix on a few levels."""

    rho: np.ndarray

    @property
    def photons(self):
        return float(np.arange(len(self.rho)) @ self.rho.diagonal().real)

    def for_package(self, states):
        return self.rho

    def source(self, demand):
        return Source(self.rho)


def _one_drive(alpha):
    return np.array([alpha]), np.array([np.conj(alpha)]), np.ones(1)


def _after_loss(rho, efficiency):
    if efficiency == 1:
        return rho
    result, n = np.zeros_like(rho), np.arange(LEVELS)
    for lost in range(LEVELS):
        kept = n[: LEVELS - lost]
        kraus = np.sqrt(comb(kept + lost, lost) * efficiency**kept * (1 - efficiency) ** lost)
        result[: len(kept), : len(kept)] += np.outer(kraus, kraus) * rho[lost:, lost:]
    return result


def _cut(rho, demand):
    tails = np.cumsum(rho.diagonal().real[::-1])[::-1]
    size = max(np.count_nonzero(tails > demand.error), 3) + demand.spare
    return rho[:size, :size] / rho[:size, :size].trace()


def _gaussian_average(excess, phi, alpha, demand):
    """Gauss-Hermite nodes for quadratures whose variances exceed that of vacuum by `excess`."""
    axes = []
    for each in excess:
        spread = np.sqrt(complex(each)) / 2  # imaginary for a squeezed quadrature
        turn, count = demand.area * abs(spread), 2
        while turn ** (2 * count) / math.perm(2 * count, count) > demand.error:
            count += 1
        nodes, weights = np.polynomial.hermite_e.hermegauss(count + demand.spare)
        axes.append((spread * nodes, weights / weights.sum()))
    x, p = (grid.ravel() for grid in np.meshgrid(axes[0][0], axes[1][0], indexing="ij"))
    weights = np.outer(axes[0][1], axes[1][1]).ravel()
    kept = weights * np.exp(demand.area * np.abs(x.imag)) > 1e-4 * demand.error
    kets = alpha + np.exp(1j * phi) * (x + 1j * p)
    bras = np.conj(alpha) + np.exp(-1j * phi) * (x - 1j * p)
    return Source(drives=(kets[kept], bras[kept], weights[kept]), exact=False)


def _squeezed(rng, low_db, high_db, plain=False):
    r, phi = float(rng.uniform(low_db, high_db)) * math.log(10) / 20, float(rng.uniform(0, np.pi))
    if plain:
        return Squeezed(r, phi)
    alpha = float(rng.uniform(0.2, 1)) * phase(rng) if rng.random() < 0.25 else 0
    return Squeezed(r, phi, alpha, 0, float(rng.uniform(0.4, 1)) if rng.random() < 0.25 else 1)


STATES = {
    "photon": lambda rng: Fock(1),
    "few photons": lambda rng: Fock(int(rng.integers(2, 4))),
    "many photons": lambda rng: Fock(int(rng.integers(4, 13))),
    "matrix": lambda rng: Matrix(draws.density(rng, 3, int(rng.integers(1, 3)))),
    "dim coherent": lambda rng: Coherent(float(rng.uniform(0.2, 0.5)) * phase(rng)),
    "coherent": lambda rng: Coherent(float(rng.uniform(0.3, 1.5)) * phase(rng)),
    "bright coherent": lambda rng: Coherent(log_uniform(rng, 3, 300) * phase(rng)),
    "cat": lambda rng: Cat(float(rng.uniform(0.4, 1.4)) * phase(rng), int(rng.choice([1, -1]))),
    "weak thermal": lambda rng: Thermal(float(rng.uniform(0.03, 0.25))),
    "thermal": lambda rng: Thermal(float(rng.uniform(0.25, 1.5))),
    "weak squeezed vacuum": lambda rng: _squeezed(rng, 0.3, 2.5, plain=True),
    "weak squeezed": lambda rng: _squeezed(rng, 0.3, 2.5),
    "squeezed": lambda rng: _squeezed(rng, 3, 9),
    "bright squeezed": lambda rng: _squeezed(rng, 9, 15),
    "squeezed photon": lambda rng: Squeezed(log_uniform(rng, 0.05, 0.25), rng.uniform(0, 3), n=1),
    "faint coherent": lambda rng: Coherent(log_uniform(rng, 1e-5, 1e-2) * phase(rng)),
    "faint squeezed": lambda rng: Squeezed(log_uniform(rng, 1e-4, 1e-2), rng.uniform(0, 3)),
    "faint thermal": lambda rng: Thermal(log_uniform(rng, 1e-8, 1e-3)),
}
# Menus, with the odds of each entry. A cavity can hold all that is `MODEST`.
FAINT = {"faint coherent": 3, "faint squeezed": 1, "faint thermal": 1}
FEW = {"photon": 3, "few photons": 2, "matrix": 2}
SMALL = FEW | {"coherent": 4, "cat": 1}
MODEST = SMALL | {"weak squeezed": 3, "weak thermal": 1, "squeezed photon": 0.5}
BRIGHT = {"bright coherent": 2, "many photons": 0.7}
STRONG = {"squeezed": 3, "bright squeezed": 1, "thermal": 0.7}


def draw_state(rng, menu):
    return STATES[pick(rng, menu)](rng)

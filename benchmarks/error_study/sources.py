"""Light that is not one packet. Each kind takes the place of a state in a `Beam`.

A reference feeds it to the system from a `Machine` in the number basis, or as an average over
classical drives in several packets. The beam's envelope only tells roughly when the light is on.
"""

import cmath
import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import LinearOperator, gmres, splu

from .drives import Drive
from .light import Source
from .problems import Term


class Machine(NamedTuple):
    """Operators on the source's own levels, each a list of terms.

    One that does not radiate only holds the photons that the system can take out of the light.
    """

    fields: list  # pairs of a channel and an operator
    H: list = ()
    c_ops: list = ()
    radiates: bool = True


def steady(generator):
    """The state of trace one, by rows, that a sparse `generator` leaves alone."""
    first = np.eye(1, generator.shape[0])[0]
    return solved(generator + trace_term(generator), first + 0j)


def _for_superlu(matrix):
    """SciPy 1.11 factorises only a matrix with 32-bit indices, which a `csc_matrix` chooses."""
    listed = matrix.tocoo()
    return sparse.csc_matrix((listed.data, (listed.row, listed.col)), listed.shape)


def solved(matrix, vector):
    """The factors of a large generator are nearly dense, so there they only precondition."""
    matrix = sparse.csc_array(matrix)
    if len(vector) < 1000:
        return splu(_for_superlu(matrix)).solve(vector)
    near = splu(_for_superlu(sparse.triu(matrix)), "NATURAL", diag_pivot_thresh=0)
    rough, found = LinearOperator(matrix.shape, near.solve, dtype=complex), 0 * vector
    for _ in range(6):
        rest = vector - matrix @ found
        if (size := np.linalg.norm(rest)) <= 1e-11 * np.linalg.norm(vector):
            return found
        found += size * gmres(matrix, rest / size, M=rough, restart=300, maxiter=3, atol=0)[0]
    raise ArithmeticError("the reference does not converge")


def trace_term(generator):
    """Makes a generator regular, and changes nothing of what has no trace."""
    size = math.isqrt(generator.shape[0])
    places = np.zeros(size, int), np.arange(size) * (size + 1)
    return sparse.csr_array((np.ones(size), places), generator.shape)


def _lowering(levels):
    return np.diag(np.sqrt(np.arange(1, levels)), 1)


@dataclass(frozen=True)
class Amplifier:
    gamma: float
    epsilon: float
    phi: float
    detuning: float
    efficiency: float
    channels: tuple
    pump: Drive | None  # added to `epsilon`
    variance: float  # a bound on that of the cavity's wider quadrature

    @property
    def photons(self):
        return self.efficiency * (self.variance - 1) ** 2 / (2 * self.variance - 1)

    def source(self, demand):
        count, ratio = len(self.channels), (self.variance - 1) / (self.variance + 1)
        levels = math.ceil((math.log(demand.error) / math.log(ratio) + demand.spare) / count)
        a, one = _lowering(max(levels, 3)), np.eye(max(levels, 3))
        modes = [a] if count == 1 else [np.kron(a, one), np.kron(one, a)]
        pairs = 0.5j * count * cmath.exp(-2j * self.phi) * modes[0] @ modes[-1]
        gain, detuned = pairs + pairs.conj().T, self.detuning * sum(a.T @ a for a in modes)
        first = self.epsilon + (self.pump.function()(0.0) if self.pump else 0)
        drift = -1j * (detuned + first * gain) - self.gamma * sum(a.T @ a for a in modes)
        one = sparse.identity(len(drift))
        generator = sparse.kron(drift, one) + sparse.kron(one, drift.conj())
        generator += sum(2 * self.gamma * sparse.kron(a, sparse.csr_array(a)) for a in modes)
        seen, lost = np.sqrt(2 * self.gamma * np.array([self.efficiency, 1 - self.efficiency]))
        machine = Machine(
            [(channel, [Term(seen * a)]) for channel, a in zip(self.channels, modes, strict=True)],
            [Term(detuned + self.epsilon * gain), *[Term(gain, self.pump)] * bool(self.pump)],
            [[Term(lost * a)] for a in modes if lost],
        )
        return Source(steady(generator).reshape(drift.shape), exact=False, machine=machine)


@dataclass(frozen=True)
class Emitter:
    H: list
    L: list
    c_ops: list
    rho0: np.ndarray
    channels: tuple
    photons = 1

    def source(self, demand):
        fields = list(zip(self.channels, self.L, strict=True))
        return Source(self.rho0, machine=Machine(fields, self.H, self.c_ops))


@dataclass(frozen=True, eq=False)
class Mode:
    """One column of a `family` of packets, as the drive of a term."""

    family: object
    column: int
    is_real = False

    @property
    def edges(self):
        return self.family.edges

    def function(self):
        return lambda t: complex(self.family.at(t)[self.column])


class Family:
    """Orthonormal packets: `raw` ones, with each cleared of those before it in its channel."""

    def at(self, t):
        if vars(self).get("_time") != t:
            vars(self).update(_time=t, _values=self.raw(t) @ self.mixing)
        return self._values

    @cached_property
    def factor(self):
        """R, with raw = orthonormal R."""
        edges, (x, w) = np.unique(self.edges), np.polynomial.legendre.leggauss(12)
        cuts = np.unique(np.linspace(edges[:-1], edges[1:], 1 + max(1, 200 // len(edges))))
        halves = np.diff(cuts)[:, None] / 2
        rows = np.array([self.raw(t) for t in (cuts[:-1, None] + halves * (x + 1)).ravel()])
        gram = rows.conj().T * (halves * w).ravel() @ rows
        return np.linalg.cholesky(gram * np.equal.outer(self.channels, self.channels)).conj().T

    @cached_property
    def mixing(self):
        return np.linalg.inv(self.factor)

    def fields(self, matrices):
        """For each channel, the sum of its packets times their matrices."""
        fields = {}
        for k, (channel, matrix) in enumerate(zip(self.channels, matrices, strict=True)):
            fields.setdefault(channel, []).append(Term(matrix, Mode(self, k)))
        return list(fields.items())


@dataclass(frozen=True, eq=False)
class Envelopes(Family):
    envelopes: tuple
    channels: tuple

    @property
    def edges(self):
        return [t for each in self.envelopes for t in each.edges]

    def raw(self, t):
        return np.array([each(t) for each in self.envelopes], complex)


@dataclass(frozen=True, eq=False)
class Splines(Family):
    times: np.ndarray
    values: np.ndarray
    channels: tuple

    @property
    def edges(self):
        return self.times.tolist()

    def raw(self, t):
        return self._spline(t) * (self.times[0] <= t <= self.times[-1])

    @cached_property
    def _spline(self):
        return CubicSpline(self.times, self.values)


@dataclass(frozen=True, eq=False)
class Hermite(Family):
    """The Fourier transforms of Hermite's functions of ω `width`, of these `orders`."""

    center: float
    width: float
    orders: tuple
    channels: tuple

    @property
    def edges(self):
        return [self.center + self.width * x for x in (-9, -3, 0, 3, 9)]

    def raw(self, t):
        x = (t - self.center) / self.width
        values = [1, -2j * x]
        for n in range(1, max(self.orders)):
            values.append(-2j * x * values[n] + 2 * n * values[n - 1])
        return np.array(values)[list(self.orders)] * math.exp(-x * x / 2) * (abs(x) < 9)


@dataclass(frozen=True)
class Gaussian:
    """The packets' B are `mixer` times those of squeezed thermal modes, after a loss."""

    family: Family
    mixer: np.ndarray
    r: np.ndarray
    nbar: np.ndarray
    efficiency: float
    # How it is put to the package: as "moments", as "pulses", or the phase of down-converted light.
    given: str | float

    @property
    def moments(self):
        """N and M."""
        spread = self.efficiency * (self.nbar + 0.5)
        number, pair = (
            spread * np.cosh(2 * self.r) - self.efficiency / 2,
            -spread * np.sinh(2 * self.r),
        )
        return self.mixer.conj() * number @ self.mixer.T, self.mixer * pair @ self.mixer.T

    @property
    def photons(self):
        return float(self.moments[0].trace().real)

    def source(self, demand):
        variances = np.ravel([(2 * self.nbar + 1) * np.exp(sign * self.r) for sign in (-2, 2)])
        spreads = np.sqrt(self.efficiency * (variances - 1) + 0j) / 2
        # `area` is a bound that is seldom reached, and the next level checks this one.
        nodes, weights = _sparse_grid(0.6 * demand.area * np.abs(spreads), demand.error)
        directions = np.hstack([self.mixer, 1j * self.mixer])
        kets, bras = (nodes * spreads @ each.T for each in (directions, directions.conj()))
        modes = [(c, Mode(self.family, k)) for k, c in enumerate(self.family.channels)]
        return Source(drives=(kets, bras, weights), exact=False, packets=modes)


def _sparse_grid(turns, error):
    """Smolyak's rule for independent normal variables, of which each turns the system so far."""
    orders = {(): 1.0}
    for turn in turns:
        gains = np.minimum.accumulate([turn ** (2 * m) / math.perm(2 * m, m) for m in range(30)])
        orders = {
            (*key, m): size * gain
            for key, size in orders.items()
            for m, gain in enumerate(gains)
            if size * gain > error
        }
    signs = dict.fromkeys(orders, 1)
    for k in range(len(turns)):
        signs = {m: s - signs.get((*m[:k], m[k] + 1, *m[k + 1 :]), 0) for m, s in signs.items()}
    rules = [np.polynomial.hermite_e.hermegauss(m + 1) for m in range(30)]
    rules = [list(zip(x.round(14) + 0.0, w / w.sum(), strict=True)) for x, w in rules]
    weights = Counter()
    for key, sign in signs.items():
        for chosen in product(*(rules[m] for m in key)) if sign else ():
            node, factors = zip(*chosen, strict=True)
            weights[node] += sign * math.prod(factors)
    return np.array(list(weights)), np.array(list(weights.values()))


@dataclass(frozen=True)
class Joint:
    """A state of the `family` with at most `photons`, or with one in each of its raw packets."""

    family: Family
    photons: int
    rho: np.ndarray | None

    @property
    def occupations(self):
        count = len(self.family.channels)
        listed = combinations_with_replacement(range(count + 1), self.photons)
        return [tuple(each.count(k + 1) for k in range(count)) for each in listed]

    def source(self, demand):
        numbers = np.array(self.occupations)
        gaps = numbers[None] - numbers[:, None]
        lowering = [
            (gaps == step).all(axis=2) * np.sqrt(numbers @ step)
            for step in np.eye(numbers.shape[1], dtype=int)
        ]
        rho = self.rho
        if rho is None:
            raising = np.tensordot(self.family.factor.T, np.swapaxes(lowering, 1, 2), 1)
            ket = reduce(np.matmul, raising)[:, 0]
            rho = np.outer(ket, ket.conj()) / np.vdot(ket, ket)
        return Source(rho, machine=Machine(self.family.fields(lowering), radiates=False))


@dataclass(frozen=True)
class Pair:
    """Σ matrix[j, k] Bⱼ†Bₖ†|0⟩/√2, for a symmetric matrix of norm 1."""

    family: Splines
    matrix: np.ndarray
    photons = 2

    def source(self, demand):
        count = len(self.matrix)
        lowering = np.zeros((count, count + 2, count + 2), complex)
        lowering[:, 1:-1, 0], lowering[:, -1, 1:-1] = math.sqrt(2) * self.matrix, np.eye(count)
        machine = Machine(self.family.fields(lowering), radiates=False)
        return Source(np.diag(np.eye(count + 2)[0]), machine=machine)

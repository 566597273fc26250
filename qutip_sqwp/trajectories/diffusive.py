"""Homodyne and heterodyne detection, with steps that keep states positive.

A step is a Kraus map. With y the current integrated over the step h, and X the monitored field,

    exp(Ah/2) · exp(yX − hX²/2) · exp(Ah/2)

The middle factor is Σ Heₖ(y) Xᵏ/k!. The simulated y has the mean and variance that this map
implies, to second order, so ensemble averages are of second order in h.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .. import _checks, defaults
from .._algebra import Matrix, left, norm
from ..integrators.batch import Batch, Kets, scaled
from ..integrators.factors import Factors
from ..integrators.grid import Grid
from ..integrators.step import Step, Stretch
from ..model.equation import Operators
from ..solvers.problem import Problem
from .walk import Detector

# A simulation is of second order with the Hermite terms up to 2. Those up to 4 make its error
# smaller.
_FEWEST_TERMS, _HERMITE_TERMS = 2, 4
_NOISE_CHUNK = 256


@dataclass(frozen=True)
class Quadratures:
    """What is monitored: one quadrature of each channel, or two at half the efficiency."""

    phase: Sequence[float]
    efficiency: Sequence[float]
    heterodyne: bool

    @classmethod
    def checked(
        cls, problem: Problem, phase: Any, efficiency: Any, heterodyne: Any
    ) -> "Quadratures":
        return cls(
            _checks.per_channel("phase", phase, problem.system.channels),
            _checks.per_channel("efficiency", efficiency, problem.system.channels, 0, 1),
            bool(_checks.choice("heterodyne", heterodyne, (False, True))),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a record at one time."""
        return (len(self.phase), 2) if self.heterodyne else (len(self.phase),)

    @property
    def gain(self) -> float:
        """QuTiP scales a heterodyne current so that its mean is that of a homodyne one."""
        return math.sqrt(2) if self.heterodyne else 1.0

    @cached_property
    def factors(self) -> list[tuple[int, complex]]:
        """For each current its channel, and what multiplies that output."""
        turns = (1, -1j) if self.heterodyne else (1,)
        return [
            (channel, turn * cmath.rect(math.sqrt(efficiency) / self.gain, -self.phase[channel]))
            for channel, efficiency in enumerate(self.efficiency)
            for turn in turns
        ]

    def fields(self, operators: Operators) -> list[Matrix]:
        return [operators.outputs[channel] * factor for channel, factor in self.factors]


class Diffusive(Detector):
    """Keeps the integrated current, and its noise, for each interval of ``tlist``."""

    def __init__(self, members: int, quadratures: Quadratures, grid: Grid, store: bool) -> None:
        super().__init__(members)
        self.quadratures, self._intervals = quadratures, np.diff(grid.times)
        shape = (len(self._intervals) * store, math.prod(quadratures.shape), members)
        self._charge, self._noise = np.zeros(shape), np.zeros(shape)

    def log(self, step: Step, charge: Any, mean: Any) -> None:
        if len(self._charge):
            self._charge[step.interval] += charge
            self._noise[step.interval] += charge - step.duration * mean

    def record(self, member: int) -> dict[str, Any]:
        if not len(self._charge):
            return dict.fromkeys(("measurement", "dW", "wiener_process"))
        charge, dW = (
            each[:, :, member].T.reshape(*self.quadratures.shape, -1).copy()
            for each in (self._charge, self._noise)
        )
        return {
            "measurement": self.quadratures.gain * charge / self._intervals,
            "dW": dW,
            "wiener_process": np.insert(dW.cumsum(axis=-1), 0, 0, axis=-1),
        }


class SimulatedCurrent(Diffusive):
    def __init__(
        self,
        generators: Sequence[np.random.Generator],
        quadratures: Quadratures,
        grid: Grid,
        store: bool,
    ) -> None:
        super().__init__(len(generators), quadratures, grid, store)
        self.generators, self._count = generators, len(quadratures.factors)
        self._normals, self._is_fine = np.zeros(0), grid.is_fine
        self._is_blind = not any(quadratures.efficiency) and not store

    def fields(self, batch: Batch, step: Step) -> list[Matrix]:
        key = (step.index, *self.quadratures.factors)
        return step.stretch.made(key, lambda _: self.quadratures.fields(step.operators))

    def expected(self, batch: Batch, step: Step) -> Batch:
        if any(batch.efficiency) or type(batch) is Kets:
            batch = replace(batch, efficiency=[0.0] * len(batch.efficiency))
        if type(batch) is Kets:
            batch = Factors.of(replace(batch, cut=defaults.SERIES_PRECISION))
        return batch.half_drift(step).unobserved(step).unobserved(step).half_drift(step)

    def advance(self, batch: Batch, step: Step) -> Batch:
        if self._is_blind:
            return self.normalised(self.expected(batch, step), step.end)
        if self._count == 1 and type(batch) is Kets:
            is_one = self.members == 1 and step.equation.table.is_dense
            return (self._advance_one if is_one else self._advance_kets)(batch, step)
        fields, h = self.fields(batch, step), step.duration
        batch = batch.half_drift(step).unobserved(step)
        once = [left(field, batch.array) for field in fields]
        twice = [[left(field, image) for image in once] for field in fields]
        bras = list(zip(fields, once, strict=True))
        # The moments at the middle of the step, when half of its photons have been detected.
        fluxes = np.array([[batch.close(image, *bra) for bra in bras] for image in once])
        total = batch.trace() + h / 2 * fluxes.trace()
        mean = (
            np.array(
                [
                    2 * batch.close(image)
                    + h * sum(batch.close(x, *bra) for x, bra in zip(row, bras, strict=True))
                    for image, row in zip(once, twice, strict=True)
                ]
            )
            / total
        )
        pairs = np.array([[batch.close(x) for x in row] for row in twice])
        excess = (2 * fluxes + pairs + pairs.swapaxes(0, 1)) / total - mean[:, None] * mean
        normal = self._draw(step.number)[: len(fields)]
        charge = h * mean + math.sqrt(h) * (normal + h / 2 * (excess * normal).sum(axis=1))
        self.log(step, charge, mean)
        known = [[image, twice[j][j]] for j, image in enumerate(once)]
        batch = _conditioned(batch, step, fields, charge, self._order(step), known)
        return self.normalised(batch, step.end)

    def _advance_kets(self, batch: Batch, step: Step) -> Batch:
        """The same step for kets and one current. They come out only roughly normalised."""
        h, (size, members, rank), order = step.duration, batch.array.shape, self._order(step)
        if is_dense := step.equation.table.is_dense:
            # One product gives every term of the series, with the second half of the drift.
            key = ("powers", order, *self.quadratures.factors)
            powers = step.stretch.made(key, partial(self._powers, order))[step.index]
            terms = powers.dot(batch.array.reshape(size, -1))
        else:
            terms = np.empty((1 + order, *batch.array.shape), complex)
            terms[0], (field,) = batch.half_drift(step).array, self.fields(batch, step)
            for k in range(order):
                terms[k + 1] = left(field, terms[k])
        terms = terms.view(float).reshape(1 + order, size, -1)
        products = np.empty((5, terms.shape[2]))
        np.einsum("ij,kij->kj", terms[0], terms[:3], out=products[:3])
        np.einsum("ij,kij->kj", terms[1], terms[1:3], out=products[3:])
        # The total probability, and the first two moments of the current above those of vacuum.
        factors = np.array([[1, 0, 0, h, 0], [0, 2, 0, 0, 2 * h], [0, 0, 2, 2, 0]])
        moments = factors.dot(products).reshape(-1, 2 * rank).dot(np.ones(2 * rank))
        total, first, second = moments.reshape(3, members)
        mean, normal = first / total, self._draw(step.number)[0]
        charge = h * mean + math.sqrt(h) * normal * (1 + h / 2 * (second / total - mean * mean))
        self.log(step, charge, mean)
        self.log_likelihood += np.log(total)
        weights = (_hermite_weights(charge, h, order) / np.sqrt(total)).repeat(2 * rank, axis=1)
        after = np.einsum("kij,kj->ij", terms, weights)
        batch = batch.like(after.view(complex).reshape(batch.array.shape))
        return batch if is_dense else batch.half_drift(step)

    def _advance_one(self, batch: Batch, step: Step) -> Batch:
        """The same again for one member, for which Python's numbers are faster than arrays."""
        h, order, stretch = step.duration, self._order(step), step.stretch
        half, output = stretch.half_propagators[step.index], stretch.means[step.index, 1]
        factor, ket = self.quadratures.factors[0][1], batch.array[:, 0]
        terms = np.empty((1 + order, *ket.shape), complex)
        term = half.dot(ket, terms[0])
        for k in range(order):
            term = output.dot(term, terms[k + 1])
        ends = (half @ terms).reshape(1 + order, -1)
        (p00, p01, p02), (_, p11, p12) = ends[:2].conj().dot(ends[:3].T).tolist()
        flux = abs(factor) ** 2 * p11.real
        total = p00.real + h * flux
        mean = 2 * (factor * (p01 + h * abs(factor) ** 2 * p12)).real / total
        excess = 2 * (flux + (factor**2 * p02).real) / total - mean * mean
        charge = h * mean + math.sqrt(h) * self._draw(step.number).item() * (1 + h / 2 * excess)
        self.log(step, charge, mean)
        self.log_likelihood[0] += math.log(total)
        weights = [total**-0.5 + 0j, total**-0.5 * charge * factor]
        for k in range(2, 1 + order):
            weights.append(factor * (charge * weights[-1] - h * factor * weights[-2]) / k)
        return batch.like(np.dot(weights, ends).reshape(batch.array.shape))

    def _powers(self, order: int, stretch: Stretch) -> np.ndarray:
        """For each step, exp(Ah/2) Xᵏ exp(Ah/2) for all k, one below the other."""
        halves, fields = (
            stretch.half_propagators,
            stretch.means[:, 1] * self.quadratures.factors[0][1],
        )
        powers = [halves]
        for _ in range(order):
            powers.append(fields @ powers[-1])
        return (halves[:, None] @ np.stack(powers, 1)).reshape(len(halves), -1, halves.shape[-1])

    def _order(self, step: Step) -> int:
        """Where the record resolves the steps, a filter should return the same states."""
        is_resolved = step.duration > self._intervals[step.interval] / 2.5
        return _FEWEST_TERMS if self._is_fine and not is_resolved else _HERMITE_TERMS

    def _draw(self, number: int) -> np.ndarray:
        if number % _NOISE_CHUNK == 0:
            shape = (_NOISE_CHUNK, self._count)
            self._normals = np.stack([each.standard_normal(shape) for each in self.generators], -1)
        return self._normals[number % _NOISE_CHUNK]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_normals": None}


class SimulatedDiffusion(SimulatedCurrent):
    """What goes unobserved gets currents too, so that kets stay kets. They are not kept."""

    def __init__(self, *arguments: Any, grid: Grid, **keywords: Any) -> None:
        super().__init__(*arguments, grid=grid, **keywords)  # type: ignore[misc]
        efficiency, jumps = self.quadratures.efficiency, max(len(x.signs) for x in grid.equations)
        self._count, self._is_blind = self._count + jumps - list(efficiency).count(1), False

    def fields(self, batch: Batch, step: Step) -> list[Matrix]:
        hidden = [jump * math.sqrt(share) for share, jump in batch.unseen(step.operators)]
        return super().fields(batch, step) + hidden

    def log(self, step: Step, charge: Any, mean: Any) -> None:
        count = len(self.quadratures.factors)
        super().log(step, charge[:count], mean[:count])


class RecordedCurrent(Diffusive):
    """``currents`` has the shape of a record. Each value holds over its interval of ``tlist``.

    So it is a part of the drift, A + I X − X²/2. Where it is masked, the light goes unobserved.
    """

    def __init__(self, currents: np.ndarray, quadratures: Quadratures, grid: Grid) -> None:
        super().__init__(1, quadratures, grid, store=False)
        self._given, rows = currents, (-1, currents.shape[-1])
        self._currents = np.ma.filled(currents, 0).reshape(rows) / quadratures.gain
        self._seen = ~np.ma.getmaskarray(currents).reshape(rows)
        self.needs_matrices = not self._seen.all()

    def advance(self, batch: Batch, step: Step) -> Batch:
        fields, slopes = self.quadratures.fields(step.operators), step.slopes
        currents, seen = self._currents[:, step.interval].tolist(), self._seen[:, step.interval]
        self._require_plausible(fields, currents, step)
        if self.needs_matrices:
            shares = seen.reshape(len(batch.efficiency), -1).mean(axis=1)
            batch.efficiency = (shares * self.quadratures.efficiency).tolist()
        drifts = [each.drift for each in (step.operators, slopes) if each]
        changes = self.quadratures.fields(slopes) if slopes else []
        for j in np.flatnonzero(seen).tolist():
            X = fields[j]
            drifts[0] = drifts[0] + X * currents[j] - (X @ X) * 0.5
            if slopes:
                drifts[0] = drifts[0] - (changes[j] @ changes[j]) * (1 / 24)
                both = X @ changes[j] + changes[j] @ X
                drifts[1] = drifts[1] + changes[j] * currents[j] - both * 0.5
        return self.normalised(batch.driven(step, drifts), step.end)

    def record(self, member: int) -> dict[str, Any]:
        return {"measurement": self._given}

    def _require_plausible(self, fields: list[Matrix], currents: list[float], step: Step) -> None:
        noise = defaults.OUTLIER / math.sqrt(self._intervals[step.interval])
        for field, current in zip(fields, map(abs, currents), strict=True):
            if current > noise and current > noise + 2 * norm(field):
                requirement = "be scaled so that vacuum noise has the variance 1/Δt"
                found = f"at t = {step.start:g} it is far larger than this light can make it"
                raise ValueError(_checks.must("measurement", requirement, found))


def _conditioned(
    batch: Batch,
    step: Step,
    fields: list[Matrix],
    charge: np.ndarray,
    order: int,
    known: list[list[np.ndarray]],
) -> Batch:
    """The measurement and the rest of the step. ``known`` holds X·states and X²·states."""
    # Taking turns cancels the first-order error of fields that do not commute.
    turns = list(range(len(fields)))[:: -1 if step.number % 2 else 1]
    for j in turns:
        kraus = partial(
            _hermite_series, fields[j], _hermite_weights(charge[j], step.duration, order)
        )
        image = kraus(batch.array, known[j]) if j == turns[0] else None
        batch = batch.transformed(kraus, image)
    return batch.unobserved(step).half_drift(step)


def _hermite_series(
    field: Matrix, weights: np.ndarray, array: np.ndarray, powers: Sequence[np.ndarray] = ()
) -> np.ndarray:
    total, power = array.copy(), array
    for k, weight in enumerate(weights[1:]):
        power = powers[k] if k < len(powers) else left(field, power)
        total += scaled(power, weight)
    return total


def _hermite_weights(y: np.ndarray, h: float, order: int) -> np.ndarray:
    """Heₖ(y)/k! for the variance h, for k up to ``order``."""
    weights = np.ones((1 + order, len(y)))
    weights[1] = y
    for k in range(2, len(weights)):
        weights[k] = (y * weights[k - 1] - h * weights[k - 2]) / k
    return weights

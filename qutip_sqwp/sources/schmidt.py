"""The modes through which a pure Gaussian state's future is entangled with its past.

At any time, such a state splits into two-mode squeezed pairs with one mode on each side of that
time (Botero and Reznik, "Modewise entanglement of Gaussian states", arXiv:quant-ph/0209026). These
Schmidt modes are found by canonical correlation analysis: the quadratures of each side are
whitened, and the singular values τ of their cross-correlation give the pairs. Each mode of the
future is thermal, with n = τ²/(2c(1 + c)) photons for c = √(1 − τ²).

The source that holds those modes b radiates C = u b + v b†. Its u and v follow from the correlation
of the field with the pairs, and its Hamiltonian from the demand that the modes stay thermal. They
are fitted on panels, which are halved until polynomials serve.

A *vector* here is a row of 2K weights on the quadratures (x₁ … x_K, p₁ … p_K) of the K packets. Two
vectors f and g have the normally ordered correlation f E gᵀ, where E is the excess covariance.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._numerics.polynomials import (
    PiecewisePolynomial,
    differentiation_matrix,
    gauss_points,
    legendre_series,
)
from .._numerics.threads import shared_map
from ..light.gaussian import symplectic_form

# The coefficients of a Gaussian source are polynomials with this many terms on each panel.
SOURCE_ORDER = 16
# A mode counts for its photons, or for its part of the field divided by this, if that is more.
FIELD_WEIGHT = 10
# Modes whose strengths come closer than this ratio are left to mix.
_SCHMIDT_GAP = 1.3
# A Schmidt mode this far below the strongest is rounding error.
SCHMIDT_NOISE = 1e-14
# About the microseconds that it takes to find the stretch of one panel, and to fit the panel.
_STRETCH_TIME = 300
_PANEL_TIME = 3000

# Gauss's nodes on a panel from 0 to 1, and then its start, its end and its middle.
_PLACES = np.append(gauss_points(np.zeros(1), np.ones(1), SOURCE_ORDER)[0], [0, 1, 0.5])


class Side(NamedTuple):
    """The light before or after some time, as uncorrelated quadratures with unit variance.

    ``vectors`` has the shape (quadratures, 2K), and ``commutators`` holds theirs over 2i.
    """

    vectors: np.ndarray
    commutators: np.ndarray


class _Stretch(NamedTuple):
    """The light between two times, as modes that are sorted by how far they are from vacuum.

    The modes are ``shapes``† times the rows that were given. They have these ``rows``, and the
    ``sizes`` are the norms of their correlations with all quadratures.
    """

    shapes: np.ndarray
    sizes: np.ndarray
    rows: np.ndarray


@dataclass
class SourcePanel:
    """The source at the Gauss nodes of one panel: db/dt = turn · b + pump · b†, besides its decay.

    Attributes
    ----------
    u, v
        Of shape (nodes, outputs, modes).
    turn, pump, numbers
        Of shape (nodes, modes, modes). The first rotates the modes and the second squeezes them.
        ``numbers`` has ⟨bₖ† bⱼ⟩ at [j, k].
    ranks, groups, strengths
        For each mode: its place from the strongest down, the group within which modes may mix, and
        its τ.
    opening, closing
        Of shape (modes, 2K): the vectors of the modes at the start, and those of their partners at
        the end times E. The product of two of them links the modes of neighbouring panels.
    """

    start: float
    end: float
    u: np.ndarray
    v: np.ndarray
    turn: np.ndarray
    pump: np.ndarray
    numbers: np.ndarray
    ranks: np.ndarray
    groups: np.ndarray
    strengths: np.ndarray
    opening: np.ndarray
    closing: np.ndarray

    @classmethod
    def dark(cls, start: float, end: float, outputs: int, packets: int) -> "SourcePanel":
        """Without any mode."""
        u, v = np.zeros((2, SOURCE_ORDER, outputs, 0), complex)
        turn, pump, numbers = np.zeros((3, SOURCE_ORDER, 0, 0), complex)
        ranks, groups = np.zeros((2, 0), int)
        opening, closing = np.zeros((2, 0, 2 * packets), complex)
        strengths = np.zeros(0)
        return cls(
            start, end, u, v, turn, pump, numbers, ranks, groups, strengths, opening, closing
        )

    def rotate(self, unitary: np.ndarray) -> None:
        """Go over to the modes ``unitary`` · b; it may have more rows, and one for each node."""
        inverse = unitary.conj().swapaxes(-1, -2)
        transposed = unitary.swapaxes(-1, -2)
        self.u = self.u @ inverse
        self.v = self.v @ transposed
        self.turn = unitary @ self.turn @ inverse
        self.numbers = unitary @ self.numbers @ inverse
        self.pump = unitary @ self.pump @ transposed

    def residues(self) -> tuple[np.ndarray, np.ndarray]:
        """The Hamiltonian less that of a series in which each mode feeds the stronger ones.

        What is left is as small as the weaker mode, so its errors do not fill that mode.
        """
        turn, pump = series_terms(self.u, self.v, self.ranks)
        return self.turn + turn, self.pump + pump

    def importance(self, field: float) -> list[np.ndarray]:
        """What an error of one in u, v and each residue does to a field of the size ``field``."""
        rates = np.maximum(np.abs(self.u).max(axis=(0, 1), initial=0), field)
        is_weaker = self.ranks[:, None] >= self.ranks
        width = self.end - self.start
        turn, pump = (
            width * np.where(is_weaker, weights, weights.T)
            for weights in (np.outer(rates, self.strengths), np.outer(rates, np.ones(len(rates))))
        )
        return [self.strengths, np.ones(1), turn, pump]


def series_terms(u: np.ndarray, v: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the decay adds to db/dt of a weaker mode, with the symmetry of a Hamiltonian."""
    sign = np.sign(ranks[:, None] - ranks)
    drift, crossed = _decay(u, v)
    return sign * drift, sign * crossed


class Decomposition:
    """The panels of the state ``excess``, whose packets have the amplitudes ``rows``.

    Parameters
    ----------
    rows
        Their columns are those of a matrix with a row for each output and a column for each packet.
    tails
        At a sharp end the source's rate would diverge. So each such time has a short, unseen
        stretch of light after it, of these amplitudes times the root of its length. The first
        time may have one too, for whatever has left before.
    weakest, fit
        Modes below this part of the strongest possible one are left out, and the coefficients are
        polynomials to this accuracy.
    """

    def __init__(
        self,
        rows: PiecewisePolynomial,
        excess: np.ndarray,
        tails: dict[float, np.ndarray],
        weakest: float,
        fit: float,
    ) -> None:
        self._rows = rows
        self._excess = excess
        self._tails = tails
        self._count = len(excess) // 2
        norm = float(np.linalg.norm(excess, 2)) or 1.0
        # Only so many of the packets have any amplitude.
        self._lit = self._count
        self.scale = min(norm, 1)
        self._weakest = weakest * self.scale
        self._noise = SCHMIDT_NOISE * norm
        amplitudes = rows.values.reshape(-1, self._count)
        # Takes the row of a mode to its correlations with all quadratures.
        self._correlations = _field_vectors(np.eye(self._count)) @ excess
        # Whitening magnifies a correlation by at most the root of the widest variance, on each
        # side.
        self._least_correlation = max(1e-4 * self._weakest / (1 + norm), self._noise)
        self._stretches: dict[tuple[float, float], _Stretch] = {}
        field = np.linalg.norm(amplitudes @ self._correlations, axis=1).max() / math.sqrt(1 + norm)
        field = field or float(np.abs(amplitudes).max())  # vacuum has none
        self.allowed = fit * field
        self.field = field / self.scale
        self.starts_empty = rows.edges[0] not in tails
        lengths = [np.linalg.norm(x) ** 2 for x in tails.values()]
        self._shortest = min([*lengths, 1e-6]) / np.abs(amplitudes).max() ** 2 / self._count * 1e-3

    def panels(self) -> list[SourcePanel]:
        nothing = Side(np.zeros((0, 2 * self._count)), np.zeros((0, 0)))
        edges = self._rows.edges
        future = self._joined(nothing, self._tail(edges[-1]))
        # Each piece starts from its own stretch, which needs no other.
        shared_map(self._stretch, list(map(list, pairwise(edges))), _STRETCH_TIME * len(edges))
        pieces = list(self._across(edges, nothing, future))
        fitted = shared_map(lambda piece: self._fitted(*piece), pieces, _PANEL_TIME * len(pieces))
        return [panel for panels in fitted for panel in panels]

    def _across(
        self, edges: list[float], past: Side, future: Side
    ) -> Iterator[tuple[float, float, Side, Side]]:
        """The ends of each piece between the ``edges``, with the light before and after it.

        Each cut leaves only the variates that reach across it, so the matrices stay small.
        """
        if len(edges) == 2:
            yield edges[0], edges[1], past, future
            return
        first, second = _halves(edges)
        before = self._joined(past, self._correlated_rows(first))
        after = self._joined(future, self._correlated_rows(second))
        left, strengths, right = np.linalg.svd(self._across_cut(after, before), False)
        count = 2 * np.count_nonzero(strengths[::2] > 1e-3 * self._weakest)
        yield from self._across(first, past, _projected(after, left.T[:count]))
        yield from self._across(second, _projected(before, right[:count]), future)

    def _fitted(self, start: float, end: float, past: Side, future: Side) -> list[SourcePanel]:
        """The panels of one piece, which is halved until polynomials serve."""
        panel = self._locally(start, end, past, future)
        is_short = end - start < max(self._shortest, 256 * math.ulp(end), 256 * math.ulp(start))
        if is_short or self._fits(panel):
            return [panel]
        pieces = self._across([start, (start + end) / 2, end], past, future)
        return [panel for piece in pieces for panel in self._fitted(*piece)]

    def _correlated_rows(self, edges: list[float]) -> np.ndarray:
        """The light from the first of ``edges`` to the last, without its modes in vacuum."""
        _, sizes, rows = self._stretch(edges)
        return rows[sizes > self._least_correlation]

    def _stretch(self, edges: list[float]) -> _Stretch:
        """One panel has a row for its tail and each node. More have the modes of both halves."""
        ends = start, end = edges[0], edges[-1]
        if ends not in self._stretches:
            if len(edges) == 2:
                parts = [self._tail(start), self._part(start, end, np.zeros(1), np.ones(1))[0]]
            else:
                parts = [self._correlated_rows(half) for half in _halves(edges)]
            rows = np.concatenate(parts)
            # The triangular factor has the same left singular vectors, and is smaller.
            triangle = np.linalg.qr((rows @ self._correlations).T, mode="r")
            shapes, sizes, _ = np.linalg.svd(np.asarray(triangle).T, False)
            self._stretches[ends] = _Stretch(shapes, sizes, shapes.conj().T @ rows)
        return self._stretches[ends]

    def _locally(self, start: float, end: float, past: Side, future: Side) -> SourcePanel:
        """The panel, with its few correlated modes and the variates in place of the packets."""
        shapes, sizes, rows = self._stretch([start, end])
        tail = len(self._tail(start))
        least = 1e-3 * self._weakest * min(30 * self.field * math.sqrt(end - start), 1)
        rank = int(np.count_nonzero(sizes > max(least, self._noise)))
        ancillas = np.vstack([past.vectors, future.vectors])
        if not (rank or len(ancillas)):
            outputs = self._rows.values.shape[2] // self._count
            return SourcePanel.dark(start, end, outputs, self._count)
        rank = max(rank, 1)
        x, p = np.split(real_matrix(rows[:rank]), 2)
        half = len(ancillas) // 2
        basis = np.vstack([x, ancillas[:half], p, ancillas[half:]])
        local = copy.copy(self)
        local._excess = basis @ self._excess @ basis.T
        local._count = rank + half
        local._lit = rank
        shapes = np.pad(shapes[:, :rank], ((0, 0), (0, half)))
        roots = np.sqrt(gauss_points(np.zeros(1), np.array([end - start]), self._rows.order)[1])
        values = shapes[tail:].reshape(1, self._rows.order, -1) / roots[..., None]
        local._rows = PiecewisePolynomial([start, end], values)
        local._tails = {start: shapes[:tail]}
        vectors = np.eye(len(basis))[np.r_[rank : rank + half, 2 * rank + half : len(basis)]]
        before, after = np.split(vectors, [len(past.vectors)])
        panel = local._panel(
            start, end, past._replace(vectors=before), future._replace(vectors=after)
        )
        panel.opening = panel.opening @ basis
        panel.closing = panel.closing @ basis @ self._excess
        return panel

    def _panel(self, start: float, end: float, past: Side, future: Side) -> SourcePanel:
        modes, partners, strengths, amplitudes = self._modes(start, end, past, future)
        closing = partners[SOURCE_ORDER + 1]
        partners = partners @ self._excess
        field = _field_vectors(amplitudes)
        number = strengths**2 / (2 * np.sqrt(1 - strengths**2) * (1 + np.sqrt(1 - strengths**2)))
        shared = np.sqrt(number * (1 + number))
        inverse = shared / (shared**2 + self._noise**2)
        u = field @ partners.swapaxes(1, 2) * inverse[:, None]
        v = field @ self._excess @ modes.swapaxes(1, 2) / (1 + number[:, None])

        # Modes that come close in strength swap too fast to follow, so they are left to mix.
        apart = (strengths[:, :-1] > _SCHMIDT_GAP * strengths[:, 1:])[:SOURCE_ORDER].all(axis=0)
        groups = np.cumsum([0, *apart])[: strengths.shape[1]]
        together = groups[:, None] == groups
        n_j = number[:SOURCE_ORDER, :, None]
        n_k = number[:SOURCE_ORDER, None]
        drift, crossed = _decay(u[:SOURCE_ORDER], v[:SOURCE_ORDER])
        v_j = v[:SOURCE_ORDER].swapaxes(1, 2)
        gaps = np.where(together, np.inf, n_j - n_k + np.copysign(self._noise**2, n_j - n_k))
        turn = (drift * (n_j + n_k) + v_j @ v[:SOURCE_ORDER].conj()) / gaps
        pump = (v_j @ u[:SOURCE_ORDER].conj() - crossed * (1 - n_j + n_k)) / (1 + n_j + n_k)

        # The phases and mixtures are those that keep the modes closest to the middle's.
        reference = _by_channel(u[-1], strengths[-1]).conj() @ partners[-1]
        gauge = polar(modes @ reference.T, groups).conj().swapaxes(1, 2)
        modes = gauge @ modes
        peaks = strengths[:SOURCE_ORDER].max(axis=0, initial=0)
        panel = SourcePanel(
            start, end, u[:SOURCE_ORDER], v[:SOURCE_ORDER], turn, pump, n_j * np.eye(len(groups)),
            np.arange(len(groups)), groups, (together * peaks).max(axis=1, initial=0),
            modes[SOURCE_ORDER], gauge[SOURCE_ORDER + 1].conj() @ closing,
        )  # fmt: skip
        panel.rotate(gauge[:SOURCE_ORDER])
        slopes = np.tensordot(
            differentiation_matrix(SOURCE_ORDER) / (end - start), modes[:SOURCE_ORDER], 1
        )
        motion = slopes @ partners[:SOURCE_ORDER].swapaxes(1, 2) * inverse[:SOURCE_ORDER, None]
        motion = together * (motion @ gauge[:SOURCE_ORDER].conj().swapaxes(1, 2))
        panel.turn += (motion - motion.conj().swapaxes(1, 2)) / 2
        return panel

    def _modes(self, start: float, end: float, past: Side, future: Side) -> tuple[np.ndarray, ...]:
        """At each place: the vectors of the modes and partners, their τ, and the amplitudes."""
        tail = self._tail(start)
        tail = np.broadcast_to(tail, (len(_PLACES), *tail.shape))
        early = self._part(start, end, 0 * _PLACES, _PLACES)
        before = self._joined(past, np.concatenate([tail, early], axis=1))
        after = self._joined(future, self._part(start, end, _PLACES, 0 * _PLACES + 1))
        left, strengths, right = np.linalg.svd(self._across_cut(after, before), False)
        amplitudes = self._rows.on(self._rows.panel((start + end) / 2), start, end, _PLACES)
        amplitudes = amplitudes.reshape(len(_PLACES), -1, self._count)
        # Near a sharp end a mode that is all but empty still makes the whole field.
        field = (_field_vectors(amplitudes) @ self._excess).swapaxes(1, 2)
        shown = np.abs(left.swapaxes(1, 2) @ (after.vectors @ field)) + np.abs(
            right @ (before.vectors @ field)
        )
        shown = shown[:SOURCE_ORDER].max(axis=(0, 2)).reshape(-1, 2).max(axis=1)
        peaks = strengths[:SOURCE_ORDER, ::2].max(axis=0)
        is_needed = np.maximum(peaks, shown / (FIELD_WEIGHT * self.field)) > self._weakest
        count = int(np.flatnonzero(is_needed & (peaks > 10 * self._noise)).max(initial=-1)) + 1
        while 0 < count < len(peaks) and peaks[count] > 0.9 * peaks[count - 1]:
            count += 1
        # Each τ comes twice. The commutators tell which combinations lower, and τ tells them apart.
        pairs = min(count + 2, len(peaks))
        after = _projected(after, left.swapaxes(1, 2)[:, : 2 * pairs])
        lowering = np.linalg.eigh(1j * after.commutators)[1][..., pairs:].conj()
        _, strengths, mix = np.linalg.svd(strengths[:, : 2 * pairs, None] * lowering, False)
        strengths = np.minimum(strengths[:, :count], 1 - 1e-15)
        weights = (mix.conj() @ lowering.swapaxes(1, 2))[:, :count]
        weights *= (4 - 4 * strengths[..., None] ** 2) ** -0.25
        partners = weights.conj() @ right[:, : 2 * pairs] @ before.vectors
        return weights @ after.vectors, partners, strengths, amplitudes

    def _fits(self, panel: SourcePanel) -> bool:
        parts = zip(
            (panel.u, panel.v, *panel.residues()), panel.importance(self.field), strict=True
        )
        for values, weight in parts:
            misfit = np.abs(legendre_series(np.moveaxis(values, 0, -1))[..., -2:]).max(axis=-1)
            if not (misfit * weight <= self.allowed).all():
                return False
        return True

    def _across_cut(self, after: Side, before: Side) -> np.ndarray:
        return after.vectors @ self._excess @ before.vectors.swapaxes(-1, -2)

    def _joined(self, side: Side, rows: np.ndarray) -> Side:
        """The variates of ``side`` and of more light, whose orthonormal modes have these rows."""
        if rows.shape[-2] > self._lit:
            triangle = np.asarray(np.linalg.qr(rows[..., : self._lit], mode="r"))
            rows = triangle @ np.eye(self._lit, self._count)
        added = real_matrix(rows)
        known = len(side.vectors)
        vectors = np.broadcast_to(side.vectors, (*rows.shape[:-2], *side.vectors.shape))
        vectors = np.concatenate([vectors, added], axis=-2)
        # Only the lower triangle is read.
        covariance = np.zeros((*vectors.shape[:-1], vectors.shape[-2]))
        covariance[..., known:, :] = added @ self._excess @ vectors.swapaxes(-1, -2)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance + np.eye(vectors.shape[-2])))
        commutators = np.zeros(covariance.shape[-2:])
        commutators[:known, :known] = side.commutators
        commutators[known:, known:] = symplectic_form(rows.shape[-2])
        return _projected(Side(vectors, commutators), whitening)

    def _part(self, start: float, end: float, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The rows of the light between each pair of places on a panel."""
        places, weights = gauss_points(first, last, self._rows.order)
        values = self._rows.on(self._rows.panel((start + end) / 2), start, end, places)
        values = values * np.sqrt(weights * (end - start))[..., None]
        return values.reshape(len(first), -1, self._count)

    def _tail(self, t: float) -> np.ndarray:
        return self._tails.get(t, np.zeros(0, complex)).reshape(-1, self._count)


def real_matrix(matrices: np.ndarray) -> np.ndarray:
    """How a complex matrix acts on (x, p)."""
    upper = np.concatenate([matrices.real, -matrices.imag], axis=-1)
    lower = np.concatenate([matrices.imag, matrices.real], axis=-1)
    return np.concatenate([upper, lower], axis=-2)


def polar(matrices: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The nearest unitary matrices that mix only modes of one group."""
    unitary = np.zeros_like(matrices)
    for group in np.unique(groups):
        block: Any = (..., *np.ix_(groups == group, groups == group))
        left, _, right = np.linalg.svd(matrices[block])
        unitary[block] = left @ right
    return unitary


def _halves(edges: list[float]) -> tuple[list[float], list[float]]:
    return edges[: len(edges) // 2 + 1], edges[len(edges) // 2 :]


def _projected(side: Side, weights: np.ndarray) -> Side:
    return Side(weights @ side.vectors, weights @ side.commutators @ weights.swapaxes(-1, -2))


def _field_vectors(amplitudes: np.ndarray) -> np.ndarray:
    return np.concatenate([amplitudes, 1j * amplitudes], axis=-1) / 2


def _decay(u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrices before b and b† in db/dt that come from radiating."""
    u_j = u.conj().swapaxes(-1, -2)
    v_j = v.swapaxes(-1, -2)
    return (v_j @ v.conj() - u_j @ u) / 2, (v_j @ u.conj() - u_j @ v) / 2


def _by_channel(u: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """A unitary that sorts modes of equal strength by the output that they decay into.

    Signal and idler then keep modes of their own, and their conserved difference shows.
    """
    outputs = np.arange(len(u))[:, None]
    marks = u.conj().T @ ((1 + outputs) * (-1) ** outputs * u)
    unitary = np.eye(u.shape[1]) + 0j
    groups = np.cumsum([0, *(strengths[:-1] > 1.01 * strengths[1:])])[: len(strengths)]
    for group in np.unique(groups):
        block = np.ix_(groups == group, groups == group)
        unitary[block] = np.linalg.eigh(marks[block])[1].conj().T
    return unitary

"""One operator of the user's: read, checked, and resolved in time."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from qutip import QobjEvo, qeye

from .. import _checks, defaults
from .. import _qutip_internals as internals
from .._algebra import Entries
from .._scan import Mesh, Scan, fit_for_angle, scan_of_argument
from ..errors import warn
from .reading import as_qobjevo, reading


class Operator:
    """``entries`` with coefficients numbered from 1 to ``count``, from any format of QuTiP's.

    A function that returns a ``Qobj`` has no fixed terms, so each of its elements gets a number.
    """

    def __init__(
        self, name: str, value: Any, args: dict[str, Any] | None, tlist: np.ndarray | None
    ) -> None:
        self.name = name
        self._start = 0.0 if tlist is None else float(tlist[0])
        self._scan: Scan | None = None
        # The operator as the user wrote it, if this one is on another space.
        self._written: Operator | None = None
        with reading(name):
            given = as_qobjevo(value, args, tlist)
            constants, self._factors, self._functions = internals.terms(given)
            self.coefficients(self._start)
        self.template = internals.zero_like(given)
        self.size = given.shape[0]
        # The states on which `matrix` gives it.
        self.kept = np.arange(self.size)
        self.feedback = {}
        if self._factors or self._functions:
            self.feedback = internals.feedback(given, args)
        parts = [Entries.of(constant) for constant in constants]
        parts += [Entries.of(op).times(k) for k, (op, _) in enumerate(self._factors, 1)]
        self.count = len(self._factors)
        for _ in self._functions:
            row, column = np.indices(given.shape).reshape(2, -1)
            terms = self.count + 1 + np.arange(len(row))
            parts.append(Entries(row, column, np.ones(len(row), complex), terms))
            self.count += len(row)
        self.entries = Entries.join(parts)
        _checks.array(name, np.append(self.entries.value, self.coefficients(self._start)), complex)

    @property
    def is_opaque(self) -> bool:
        return bool(self._functions)

    def coefficients(self, t: float) -> list[complex]:
        values = [factor(t) for _, factor in self._factors]
        for function in self._functions:
            values += internals.matrix_of(function, t).ravel().tolist()
        return values

    def matrix(self, t: float) -> np.ndarray:
        return (
            self._at(t).on(self.kept, self.size).dense(len(self.kept))
            if self.count
            else self._constant
        )

    def as_qutip(self) -> QobjEvo:
        """The operator in QuTiP's format, with its present ``args``."""
        constant = self.entries.where(self.entries.term == 0)
        return internals.sum_of_terms(
            self.template, constant.sparse(self.size), self._factors, self._functions
        )

    def samples(self) -> list[Entries]:
        """Operators that show its form: its own terms, or a function's values at a few times."""
        if not self.is_opaque:
            return [self.entries]
        return [self._at(t)._replace(term=0 * self.entries.term) for t in self.telling_times()]

    def on_other_space(self, entries: Entries, size: int) -> "Operator":
        """The operator with these ``entries`` and the same coefficients. It keeps its scale."""
        moved = copy.copy(self)
        moved._written = self
        moved.entries = entries
        moved.size = size
        moved.kept = np.arange(size)
        vars(moved).pop("_constant", None)
        return moved

    def with_args(self, args: dict[str, Any]) -> "Operator":
        changed = copy.copy(self)
        changed._factors = [(op, factor.replace_arguments(args)) for op, factor in self._factors]
        changed._functions = [function.replace_arguments(args) for function in self._functions]
        changed.feedback = {key: each for key, each in self.feedback.items() if key not in args}
        return changed

    def resolved(self, edges: np.ndarray, tol: float = math.inf, power: int = 1) -> "Operator":
        """A copy, scanned from the first of ``edges`` to the last; the others are breakpoints.

        If the operator to this ``power`` is a rate, what the scan overlooks changes a state by at
        most ``tol``.
        """
        if not self.count:
            return self
        if self._written is not None:
            resolved = self._written.resolved(edges, tol, power).on_other_space(
                self.entries, self.size
            )
            resolved.kept = self.kept
            return resolved
        resolved = copy.copy(self)
        resolved._start = float(edges[0])
        resolved._scan = None
        duration = edges[-1] - edges[0]
        if duration > 1e3 * math.ulp(np.abs(edges).max()):
            tables = [table for _, each in self._factors for table in internals.tables(each)]
            knots = np.concatenate([[], *(times for times, _ in tables)])
            # The scan has a column for each coefficient, and two for each function.
            sizes = [np.abs(Entries.of(op).value).max(initial=0) for op, _ in self._factors]
            sizes += [1.0, 1.0] * len(self._functions)

            def fit(peaks: np.ndarray) -> np.ndarray:
                return fit_for_angle(np.multiply(sizes, peaks) ** power * duration, tol)

            resolved._scan = scan_of_argument(self.name, self._sample, edges, knots, fit=fit)
        return resolved

    def warn_past_tables(self, start: float, end: float, owner: str = "") -> None:
        """QuTiP holds an array's last value, which is seldom meant if it was still changing."""
        named = f"`{self.name}` {owner}".strip()
        for times, values in (table for _, c in self._factors for table in internals.tables(c)):
            slack = 1e-6 * (times[-1] - times[0])
            passed = [start < times[0] - slack, end > times[-1] + slack]
            changes = np.abs(np.diff(values)[[0, -1]]) if len(values) > 1 else np.zeros(2)
            if (passed & (changes > defaults.INPUT_SLACK * np.abs(values).max())).any():
                warn(
                    f"An array in {named} covers the `tlist` from {times[0]:g} to "
                    f"{times[-1]:g}, and is held constant outside it, but this call needs it from "
                    f"{start:g} to {end:g}. Give a function, or a qutip.coefficient on more times.",
                    UserWarning,
                )

    @property
    def meshes(self) -> list[Mesh]:
        return [] if self._scan is None else [self._scan.mesh]

    def is_constant_on(self, start: float, end: float) -> bool:
        if not self.count:
            return True
        return not self.feedback and self._scan is not None and self._scan.is_flat(start, end)

    def largest(self) -> float:
        """The largest absolute value of an element, at any time of the scan."""
        if self._written is not None:
            return self._written.largest()
        if not self.count:
            return float(np.abs(self.entries.value).max(initial=0))
        times, values = self._samples()
        peaks = set(times[np.abs(values).argmax(axis=0)].tolist())
        return max(float(np.abs(self._at(t).sparse(self.size).data).max(initial=0)) for t in peaks)

    def asymmetry(self) -> tuple[float, float]:
        """How far from Hermitian it gets, relative to its size, and when.

        For a superoperator: how far from keeping a state Hermitian.
        """
        if self._written is not None:
            return self._written.asymmetry()
        if not len(self.entries.row):
            return 0.0, self._start
        (times, values) = self._samples()
        (row, column, value, term) = self.entries
        factors = len(self._factors)
        pairs = np.zeros((1 + self.count, 2), complex)
        for k, (bra, ket) in enumerate(self._probes):
            np.add.at(pairs[:, k], term, bra[row] * value * ket[column])
        pair = pairs[0] + values[:, :factors] @ pairs[1 : 1 + factors]
        pair += values[:, factors:].reshape(len(times), len(self._functions), 2).sum(axis=1)
        gaps = np.abs(pair[:, 0] - pair[:, 1].conj())
        # Terms that cancel leave their rounding, which is not Hermitian.
        sizes = np.abs(values[:, :factors]) @ np.abs(pairs[1 : 1 + factors])
        scale = max(np.abs(pair).max(), self.largest(), 1e-3 * sizes.max())
        return float(gaps.max() / (scale or 1)), float(times[gaps.argmax()])

    def missing_conjugate(self, t: float) -> float:
        """The size of the largest element at ``t`` whose mirror image is not its conjugate.

        Each element is judged by its own size, so that a far larger one elsewhere hides nothing.
        """
        terms = self._at(t)
        matrix = terms.sparse(self.size)
        gaps = abs(matrix - matrix.conj().T)
        sizes = terms._replace(value=np.abs(terms.value)).sparse(self.size)
        excess = (gaps - defaults.INPUT_SLACK * (sizes + sizes.T)).data.max(initial=0)
        # A change of basis leaves the rounding of the largest element in all the others.
        is_rounding = excess <= 100 * math.ulp(sizes.data.max(initial=0))
        return 0.0 if is_rounding else float(excess)

    def telling_times(self) -> list[float]:
        """Times at which each coefficient is largest, and a few more from all over the scan."""
        times, values = self._samples()
        spread = np.sort(times)[:: max(len(times) // 8, 1)]
        return sorted({*times[np.abs(values).argmax(axis=0)].tolist(), *spread.tolist()})

    @cached_property
    def _constant(self) -> np.ndarray:
        return self.entries.on(self.kept, self.size).dense(len(self.kept))

    def _at(self, t: float) -> Entries:
        factors = np.array([1, *self.coefficients(t)])[self.entries.term]
        return self.entries._replace(value=self.entries.value * factors)

    @cached_property
    def _probes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Two generic matrix elements, which are conjugates if the operator is Hermitian."""
        bra, ket = np.exp(2j * np.pi * np.random.default_rng(0).random((2, self.size)))
        if not self.template.issuper:
            return [(bra, ket), (ket.conj(), bra.conj())]
        turned = np.arange(self.size).reshape(math.isqrt(self.size), -1).T.ravel()
        return [(bra, ket), (bra[turned].conj(), ket[turned].conj())]

    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        if self._scan is not None:
            return self._scan.times, self._scan.values
        return np.array([self._start]), self._sample(np.array([self._start]))

    def _sample(self, times: np.ndarray) -> np.ndarray:
        """A column for each coefficient, and two probes for each function."""
        listed = times.tolist()
        columns = [list(map(factor, listed)) for _, factor in self._factors]
        for function in self._functions:
            weights = np.array([np.outer(*probe).ravel() for probe in self._probes])
            probed = [weights.dot(internals.matrix_of(function, t).ravel()) for t in listed]
            columns += list(np.transpose(probed))
        values = np.array(columns, complex).reshape(len(columns), len(times)).T
        if not (finite := np.isfinite(values).all(axis=1)).all():
            found = f"it is not at t = {times[~finite].min():g}"
            raise ValueError(_checks.must(self.name, "be finite", found))
        return values


class Coefficient(Operator):
    """Holds a function that packets give, so their own meshes resolve it. It is zero elsewhere."""

    def __init__(self, function: Callable[[float], complex], supports: list[tuple[float, float]]):
        carrier = QobjEvo([[qeye(2), function]], function_style="pythonic")
        super().__init__("mode", carrier, None, np.array(supports[0]))
        self._supports = supports

    def is_constant_on(self, start: float, end: float) -> bool:
        return all(end <= first or last <= start for first, last in self._supports)

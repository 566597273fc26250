"""One operator of the user's: read, checked, and resolved in time."""

import copy
import math
import numbers
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo, qeye

from .. import _checks, defaults
from .. import _qutip_internals as internals
from .._algebra import Entries
from .._scan import Mesh, Scan
from ..errors import warn


class Operator:
    """``entries`` with coefficients numbered from 1 to ``count``, from any format of QuTiP's.

    A function that returns a ``Qobj`` has no fixed terms, so each of its elements gets a number.
    """

    def __init__(
        self, name: str, value: Any, args: dict[str, Any] | None, tlist: np.ndarray | None
    ) -> None:
        self.name, self._start = name, 0.0 if tlist is None else float(tlist[0])
        self._scan: Scan | None = None
        try:
            given = QobjEvo(_plain(value, tlist), args=args, tlist=tlist, compress=False)
            constants, self._factors, self._functions = internals.terms(given)
            self.coefficients(self._start)
        except (TypeError, ValueError, KeyError, NameError, IndexError, AttributeError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            found = f"it is not: {error}"
            raise kind(_checks.must(name, "be an operator that QuTiP takes", found)) from error
        self.template, self.size = internals.zero_like(given), given.shape[0]
        # The states on which `matrix` gives it.
        self.kept = np.arange(self.size)
        self.feedback = {}
        if self._factors or self._functions:
            self.feedback = internals.feedback(given, args)
        parts = [Entries.of(each) for each in constants]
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

    def with_args(self, args: dict[str, Any]) -> "Operator":
        changed = copy.copy(self)
        changed._factors = [(op, factor.replace_arguments(args)) for op, factor in self._factors]
        changed._functions = [each.replace_arguments(args) for each in self._functions]
        changed.feedback = {key: each for key, each in self.feedback.items() if key not in args}
        return changed

    def resolved(self, edges: np.ndarray) -> "Operator":
        """A copy, scanned from the first of ``edges`` to the last; the others are breakpoints."""
        if not self.count:
            return self
        resolved = copy.copy(self)
        resolved._start, resolved._scan = float(edges[0]), None
        if edges[-1] - edges[0] > 1e3 * math.ulp(np.abs(edges).max()):
            self._require_repeatable(np.linspace(edges[0], edges[-1], 66)[1:-1])
            tables = [table for _, each in self._factors for table in internals.tables(each)]
            knots = np.concatenate([[], *(times for times, _ in tables)])
            resolved._scan = scan = Scan(self._sample, edges, knots)
            if not scan.is_complete:
                self._require_repeatable(scan.times[::16])
        return resolved

    def warn_past_tables(self, start: float, end: float) -> None:
        """QuTiP holds an array's last value, which is seldom meant if it was still changing."""
        for times, values in (table for _, c in self._factors for table in internals.tables(c)):
            slack = 1e-6 * (times[-1] - times[0])
            passed = [start < times[0] - slack, end > times[-1] + slack]
            changes = np.abs(np.diff(values)[[0, -1]]) if len(values) > 1 else np.zeros(2)
            if (passed & (changes > defaults.INPUT_SLACK * np.abs(values).max())).any():
                warn(
                    f"An array in `{self.name}` covers the `tlist` from {times[0]:g} to "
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
        if not self.count:
            return float(np.abs(self.entries.value).max(initial=0))
        times, values = self._samples()
        peaks = set(times[np.abs(values).argmax(axis=0)].tolist())
        return max(float(np.abs(self._at(t).sparse(self.size).data).max(initial=0)) for t in peaks)

    def asymmetry(self) -> tuple[float, float]:
        """How far from Hermitian it gets, relative to its size, and when.

        For a superoperator: how far from keeping a state Hermitian.
        """
        if not len(self.entries.row):
            return 0.0, self._start
        (times, values), (row, column, value, term) = self._samples(), self.entries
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

    def _require_repeatable(self, times: np.ndarray) -> None:
        first, second = self._sample(times), self._sample(times)
        if (np.abs(first - second) > defaults.INPUT_SLACK * np.abs(first).max(axis=0)).any():
            found = "two calls at one time differ; draw any noise first, and pass it as an array"
            raise ValueError(_checks.must(self.name, "be a function of time", found))


class Coefficient(Operator):
    """Holds a function that packets give, so their own meshes resolve it. It is zero elsewhere."""

    def __init__(self, function: Callable[[float], complex], supports: list[tuple[float, float]]):
        carrier = QobjEvo([[qeye(2), function]], function_style="pythonic")
        super().__init__("mode", carrier, None, np.array(supports[0]))
        self._supports = supports

    def is_constant_on(self, start: float, end: float) -> bool:
        return all(end <= first or last <= start for first, last in self._supports)


def _plain(value: Any, tlist: np.ndarray | None) -> Any:
    """``value`` with every array coefficient as an ``ndarray``."""
    if value is None or isinstance(value, numbers.Number):
        raise TypeError(f"it is {value}; write qutip.qzero(dims) for none")
    return _listed(value, tlist)


def _listed(value: Any, tlist: np.ndarray | None) -> Any:
    if not isinstance(value, list | tuple):
        return value
    if not value:  # QuTiP would crash
        raise ValueError("the list is empty")
    listed = [_listed(each, tlist) for each in value]
    if len(listed) == 2 and isinstance(listed[0], Qobj) and _checks.is_array(listed[1]):
        known = ~np.ma.getmaskarray(listed[1])
        if known.sum() < 2 <= known.size:
            raise ValueError("an array coefficient has fewer than two samples that are not masked")
        if tlist is not None and known.shape == tlist.shape and not known.all():
            listed[1] = internals.interpolation(np.asarray(listed[1])[known], tlist[known])
        else:
            listed[1] = np.asarray(listed[1], complex)
    return listed

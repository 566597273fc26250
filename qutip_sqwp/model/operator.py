"""One operator of the user's: read, checked, and resolved in time."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import qutip
import scipy.sparse
from qutip import Qobj, QobjEvo

from .. import _checks, defaults
from .._numerics.entries import Entries, identity
from .._numerics.scan import Mesh, Scan, fit_for_angle, scan_of_argument
from .._qutip.formats import Feedback, matrix_of, sum_of_terms, tables
from .._qutip.reading import Coefficients, read_operator
from .._qutip.spaces import qobj_like
from .._types import Keywords, OperatorLike
from ..errors import warn


@dataclass(frozen=True, kw_only=True, eq=False)
class Operator:
    """``entries`` on ``size`` states, whose ``coefficients`` are numbered from 1 to ``count``.

    Attributes
    ----------
    name, template
        The argument that gave it, and the zero operator on its space.
    kept
        The states on which :meth:`matrix` gives it.
    feedback
        The arguments that are filled in from the state.
    start, scan
        The first time that it serves, and its panels from then on once it is resolved.
    supports
        If they are known, the intervals outside which its coefficients are zero.
    written
        The operator as the user wrote it, if this one is on a larger space.
    """

    name: str
    template: Qobj
    entries: Entries
    coefficients: Coefficients
    size: int
    kept: np.ndarray
    feedback: Mapping[str, Feedback]
    start: float
    scan: Scan | None = None
    supports: Sequence[tuple[float, float]] = ()
    written: "Operator | None" = None

    @classmethod
    def read(
        cls, name: str, value: OperatorLike, args: Keywords, tlist: np.ndarray | None
    ) -> "Operator":
        reading = read_operator(name, value, args, tlist)
        size = reading.template.shape[0]
        start = 0.0 if tlist is None else float(tlist[0])
        return cls(name=name, size=size, kept=np.arange(size), start=start, **reading._asdict())

    @property
    def count(self) -> int:
        return self.coefficients.count

    @property
    def is_opaque(self) -> bool:
        """Whether a function gives it as a whole, so that its terms are not known."""
        return bool(self.coefficients.functions)

    def matrix(self, t: float) -> np.ndarray:
        return self._dense(self._at(t)) if self.count else self._constant

    def as_qutip(self) -> QobjEvo:
        """The operator in QuTiP's format, with its present ``args``."""
        parts = [self.entries.where(self.entries.term == k) for k in range(1 + self._factor_count)]
        constant, *matrices = (scipy.sparse.csr_matrix(part.sparse(self.size)) for part in parts)
        operators = [qobj_like(self.template, matrix) for matrix in matrices]
        factors = list(zip(operators, self.coefficients.factors, strict=True))
        return sum_of_terms(self.template, constant, factors, self.coefficients.functions)

    def samples(self) -> list[Entries]:
        """Operators that show its form: its own terms, or a function's values at a few times."""
        if not self.is_opaque:
            return [self.entries]
        return [self._at(t) for t in self.telling_times()]

    def on_other_space(self, entries: Entries, size: int) -> "Operator":
        """The operator with these ``entries`` and the same coefficients. It keeps its scale."""
        return replace(self, entries=entries, size=size, kept=np.arange(size), written=self)

    def with_args(self, args: Keywords) -> "Operator":
        feedback = {key: read for key, read in self.feedback.items() if key not in args}
        return replace(self, coefficients=self.coefficients.with_args(args), feedback=feedback)

    def fed(self, t: float, rho: np.ndarray) -> "Operator":
        """With the values that its feedback reads from the system's state ``rho``."""
        column = qutip.data.Dense(rho.reshape(-1, 1, order="F"))
        args = {key: read(t, column) for key, read in self.feedback.items()}
        return replace(self, coefficients=self.coefficients.with_args(args)) if args else self

    def resolved(self, edges: np.ndarray, tol: float = math.inf, power: int = 1) -> "Operator":
        """Scanned from the first of ``edges`` to the last; the others are breakpoints.

        If the operator to this ``power`` is a rate, what the scan overlooks changes a state by at
        most ``tol``.
        """
        if not self.count:
            return self
        if self.written is not None:
            written = self.written.resolved(edges, tol, power)
            return replace(self, start=written.start, scan=written.scan, written=written)
        duration = edges[-1] - edges[0]
        scan = None
        if duration > 1e3 * math.ulp(np.abs(edges).max()):
            knots = np.concatenate([[], *(times for times, _ in self._tables)])
            # The scan has a column for each coefficient, and two for each function.
            numbers = range(1, 1 + self._factor_count)
            sizes = [self.entries.where(self.entries.term == k).largest() for k in numbers]
            sizes += [1.0, 1.0] * len(self.coefficients.functions)

            def fit(peaks: np.ndarray) -> np.ndarray:
                return fit_for_angle(np.multiply(sizes, peaks) ** power * duration, tol)

            scan = scan_of_argument(self.name, self._sample, edges, knots, fit=fit)
        return replace(self, start=float(edges[0]), scan=scan)

    def warn_past_tables(self, start: float, end: float, owner: str = "") -> None:
        """QuTiP holds an array's last value, which is seldom meant if it was still changing."""
        named = f"`{self.name}` {owner}".strip()
        for times, values in self._tables:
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
        return [] if self.scan is None else [self.scan.mesh]

    def is_constant_on(self, start: float, end: float) -> bool:
        if not self.count:
            return True
        if self.supports:
            return all(end <= first or last <= start for first, last in self.supports)
        return not self.feedback and self.scan is not None and self.scan.is_flat(start, end)

    def largest(self) -> float:
        """The largest absolute value of an element, at any time of the scan."""
        if self.written is not None:
            return self.written.largest()
        if not self.count:
            return self.entries.largest()
        times, values = self._samples()
        peaks = set(times[np.abs(values).argmax(axis=0)].tolist())
        return max(float(np.abs(self._at(t).sparse(self.size).data).max(initial=0)) for t in peaks)

    def asymmetry(self) -> tuple[float, float]:
        """How far from Hermitian it gets, relative to its size, and when.

        For a superoperator: how far from keeping a state Hermitian.
        """
        if self.written is not None:
            return self.written.asymmetry()
        if not len(self.entries.row):
            return 0.0, self.start
        times, values = self._samples()
        row, column, value, term = self.entries
        factors = self._factor_count
        pairs = np.zeros((1 + self.count, 2), complex)
        for k, (bra, ket) in enumerate(self._probes):
            np.add.at(pairs[:, k], term, bra[row] * value * ket[column])
        pair = pairs[0] + values[:, :factors] @ pairs[1 : 1 + factors]
        pair += (
            values[:, factors:].reshape(len(times), len(self.coefficients.functions), 2).sum(axis=1)
        )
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

    @property
    def _factor_count(self) -> int:
        return len(self.coefficients.factors)

    @property
    def _tables(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The times and the values of each array in its coefficients."""
        return [table for factor in self.coefficients.factors for table in tables(factor)]

    @cached_property
    def _constant(self) -> np.ndarray:
        return self._dense(self.entries)

    def _dense(self, entries: Entries) -> np.ndarray:
        return entries.on(self.kept, self.size).dense(len(self.kept))

    def _at(self, t: float) -> Entries:
        return self.entries.at([1, *self.coefficients(t)])

    @cached_property
    def _probes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Two generic matrix elements, which are conjugates if the operator is Hermitian."""
        bra, ket = _generic_phases(self.size)
        if not self.template.issuper:
            return [(bra, ket), (ket.conj(), bra.conj())]
        transposed = np.arange(self.size).reshape(math.isqrt(self.size), -1).T.ravel()
        return [(bra, ket), (bra[transposed].conj(), ket[transposed].conj())]

    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        if self.scan is not None:
            return self.scan.times, self.scan.values
        return np.array([self.start]), self._sample(np.array([self.start]))

    def _sample(self, times: np.ndarray) -> np.ndarray:
        """A column for each coefficient, and two probes for each function."""
        listed = times.tolist()
        columns = [list(map(factor, listed)) for factor in self.coefficients.factors]
        for function in self.coefficients.functions:
            weights = np.array([np.outer(*probe).ravel() for probe in self._probes])
            probed = [weights.dot(matrix_of(function, t).ravel()) for t in listed]
            columns += list(np.transpose(probed))
        values = np.array(columns, complex).reshape(len(columns), len(times)).T
        if not (finite := np.isfinite(values).all(axis=1)).all():
            found = f"it is not at t = {times[~finite].min():g}"
            raise ValueError(_checks.must(self.name, "be finite", found))
        return values


@lru_cache(maxsize=16)
def _generic_phases(size: int) -> np.ndarray:
    """Two rows of phase factors, which share no symmetry with any operator."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random((2, size)))


def packet_coefficient(
    function: Callable[[float], complex], supports: Sequence[tuple[float, float]]
) -> Operator:
    """A function that packets give, so their own meshes resolve it. It is zero elsewhere."""
    coefficient = qutip.coefficient(function, function_style="pythonic")
    return Operator(
        name="mode",
        template=qutip.qzero(2),
        entries=identity(2).times(1),
        coefficients=Coefficients([coefficient]),
        size=2,
        kept=np.arange(2),
        feedback={},
        start=supports[0][0],
        supports=supports,
    )

"""The system (S, L, H) and its extra collapse operators."""

import copy
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
import qutip
import scipy.sparse
from qutip import Qobj

from .. import _checks, defaults
from .. import _qutip_internals as internals
from .._algebra import ZERO, Entries, identity, monomial
from .._scan import Mesh
from .operator import Operator
from .reading import is_zero, read_couplings, unitary_blocks
from .truncated import Enlargement

# A system keeps this many ladders and tables for later runs.
_MOST_BUILT = 512

T = TypeVar("T")


class System:
    """What the light meets, as entries over one list of coefficients.

    ``superoperator`` collects any that were given in H or c_ops. It acts on the first
    ``own_size`` levels, if something is attached after them. The entries may be restricted to the
    states ``kept`` of the user's space, which is that of ``template``.
    """

    def __init__(
        self, H: Any, L: Any, S: Any, c_ops: Any, args: Any, tlist: np.ndarray | None = None
    ) -> None:
        self.args = _checks.mapping("args", args)
        self._tlist = tlist
        first = Operator("H", H, self.args, tlist)
        self.template = internals.system_zero(first.template)
        self.size = self.own_size = self.template.shape[0]
        self.kept = np.arange(self.size)
        # For each state, that of the user's space which it holds.
        self.origins = self.kept
        self._enlargement: Enlargement | None = None
        self._require_dims(first, allow_super=True)
        if self.size < 2:  # QuTiP takes a 1 × 1 operator for a number
            found = "it has one; for the light alone, use any system with L=0"
            raise ValueError(_checks.must("H", "have at least two levels", found))
        extra = [self.operator(f"c_ops[{k}]", c, True) for k, c in enumerate(_checks.listed(c_ops))]
        if _is_empty(L) and _is_empty(S):
            # A network whose last channel was closed. A dark channel changes nothing.
            L = 0
            S = None
        couplings = read_couplings(L, self._coupling)
        self.operators = [first, *couplings, *extra]
        self.channels = len(couplings)
        self._collect_entries()
        self.S = self._scattering(S)
        # What was built from the entries. It serves every copy that differs only in coefficients.
        self._built: dict[Hashable, Any] = {}
        self._adopt(self.operators)
        self._check_hermitian(is_scanned=False)

    def _collect_entries(self) -> None:
        """Sets H, L, c_ops and the superoperator over one list of coefficients."""
        offsets = np.cumsum([0] + [operator.count for operator in self.operators])
        parts = [op.entries.renumbered(k) for op, k in zip(self.operators, offsets, strict=False)]
        supers = [k for k, each in enumerate(self.operators) if each.template.issuper]
        self.count = int(offsets[-1])
        self.H = ZERO if 0 in supers else parts[0]
        self.L = parts[1 : 1 + self.channels]
        self.c_ops = [parts[k] for k in range(1 + self.channels, len(parts)) if k not in supers]
        self.superoperator = Entries.join(parts[k] for k in supers) if supers else None

    def arguments(self) -> dict[str, Any]:
        """QuTiP's objects from which the system, as the user wrote it, can be made again."""
        H, *jumps = (internals.as_list(operator.as_qutip()) for operator in self.operators)
        return {
            "H": H,
            "L": jumps[: self.channels],
            "S": [[self._element(element) for element in row] for row in self.S],
            "c_ops": jumps[self.channels :],
            "args": self.args,
            "tlist": self._tlist,
        }

    def _element(self, entries: Entries) -> Qobj:
        return internals.qobj_like(
            self.template, scipy.sparse.csr_matrix(entries.sparse(self.size))
        )

    def enlarged(self, enlargement: Enlargement) -> "System":
        """The system with more levels in its oscillators. It reads operators as this one does."""
        larger = copy.copy(self)
        larger.size = larger.own_size = enlargement.larger.size
        larger.kept = larger.origins = np.arange(larger.size)
        larger._enlargement = enlargement
        larger._built = {}
        larger._adopt(map(enlargement.of_operator, self.operators))
        larger._collect_entries()
        if larger.superoperator is not None and not self.trace_loss():
            larger.superoperator = _keeping_the_trace(larger.superoperator, larger.size)
        larger.S = [[enlargement.of_entries(element) for element in row] for row in self.S]
        return larger

    @property
    def dims(self) -> list[int]:
        return list(self.template.dims[0])

    @property
    def meshes(self) -> list[Mesh]:
        return [mesh for operator in self.operators for mesh in operator.meshes]

    def is_constant_on(self, start: float, end: float) -> bool:
        return all(each.is_constant_on(start, end) for each in self._varying)

    def coefficients(self, t: float) -> list[complex]:
        values: list[complex] = [1]
        for each in self._varying:
            values += each.coefficients(t)
        return values

    def built(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._built:
            if len(self._built) > _MOST_BUILT:
                self._built.clear()
            self._built[key] = build()
        return self._built[key]

    def with_args(self, args: Any) -> "System":
        changed = copy.copy(self)
        args = _checks.mapping("args", args)
        if any(map(internals.is_feedback, args.values())):
            found = "it holds one; give that when the solver is made"
            raise ValueError(_checks.must("args", "bring no new feedback", found))
        changed.args = {**self.args, **args}
        changed._adopt(operator.with_args(args) for operator in self.operators)
        return changed

    def resolved(self, edges: np.ndarray, tol: float = defaults.TOL) -> "System":
        """A copy whose time dependence is scanned and checked; see ``Operator.resolved``."""
        resolved = copy.copy(self)
        if self.feedback:
            # A default such as 0 could hide the features that a real state brings out.
            ket = np.exp(np.arange(self.size) * (1j - 1 / self.size))
            resolved.feed(edges[0], np.outer(ket, ket.conj()) / np.vdot(ket, ket))
        if self.count:
            scanned = [
                operator.resolved(edges, tol, resolved._power(operator))
                for operator in resolved.operators
            ]
            resolved._adopt(scanned)
            resolved._check_hermitian(is_scanned=True)
        resolved._require_conjugates(edges[-1] - edges[0], tol)
        return resolved

    @property
    def is_open(self) -> bool:
        """Whether it has a jump operator or a superoperator, at any time."""
        return self.superoperator is not None or any(len(x.row) for x in (*self.L, *self.c_ops))

    @property
    def decay_rate(self) -> float:
        """The fastest rate of a jump operator or a superoperator; 0 if there is none."""
        first, *others = self.operators
        lossy = [first, *others] if first.template.issuper else others
        return max(each.largest() ** (1 if each.template.issuper else 2) for each in lossy)

    def trace_loss(self) -> float:
        """The largest rate at which the user's superoperators change the trace of a state."""
        if self.superoperator is None:
            return 0.0
        _, columns, values, terms = self.superoperator.where(
            self.superoperator.row % (self.own_size + 1) == 0
        )
        supers = [operator for operator in self.operators if operator.template.issuper]
        largest = 0.0
        for t in {t for each in supers for t in each.telling_times()}:
            rates = values * np.array(self.coefficients(t), complex)[terms]
            changes = np.zeros(self.own_size**2, complex)
            np.add.at(changes, columns, rates)
            rounding = defaults.ROUNDING_FLOOR * np.bincount(columns, np.abs(rates), len(changes))
            largest = max(largest, (np.abs(changes) - rounding).max())
        return float(largest)

    def restricted(self, kept: np.ndarray) -> "System":
        """The system on some of its states, which it never leaves."""
        if len(kept) == self.size:
            return self
        small = copy.copy(self)
        places = np.full(self.size, -1)
        places[kept] = np.arange(len(kept))
        small.size = small.own_size = len(kept)
        small.kept = self.kept[kept]
        small.origins = self.origins[kept]
        small._built = self.built(("restricted", kept.tobytes()), dict)
        small.H = self.H.moved(places)
        small.S = [[x.moved(places) for x in row] for row in self.S]
        small.L, small.c_ops = ([x.moved(places) for x in each] for each in (self.L, self.c_ops))
        if self.superoperator is not None:
            inside = np.logical_and.outer(places >= 0, places >= 0)
            pairs = np.where(inside, np.add.outer(places * len(kept), places), -1)
            small.superoperator = self.superoperator.moved(pairs.ravel())
        return small

    def feed(self, t: float, rho: np.ndarray) -> None:
        """Let the feedback arguments see this state, until the next call."""
        stacked = qutip.data.Dense(rho.reshape(-1, 1, order="F"))
        fed = []
        for operator in self.operators:
            fed.append(
                operator.with_args({key: f(t, stacked) for key, f in operator.feedback.items()})
            )
            fed[-1].feedback = operator.feedback
        self.operators = fed
        self._varying = [each for each in fed if each.count]

    def refuse_feedback(self, is_allowed: bool = False) -> None:
        for operator in self.operators:
            if operator.feedback and not (
                is_allowed and all(map(callable, operator.feedback.values()))
            ):
                raise ValueError(
                    f"`args` gives `{operator.name}` a feedback that cannot work here. Only "
                    "mesolve and PulseSolver take feedback, and only ExpectFeedback and "
                    "StateFeedback. For feedback on a record, run a stock solver on "
                    "sqwp.Cascade's operators."
                )

    def followed_by(self, levels: int, channel: int, coupling: Operator) -> "System":
        """The output of ``channel`` goes on to a mode, with L = a times the first coefficient."""
        joint = copy.copy(self)
        joint.size = self.size * levels
        joint.count = self.count + 1
        joint.template = qutip.qzero([self.size, levels])
        joint._built = {}
        joint.kept = np.arange(joint.size)
        joint.origins = self.origins.repeat(levels)
        joint.L, joint.c_ops = ([x.widened(levels) for x in each] for each in (self.L, self.c_ops))
        joint.S = [[element.widened(levels) for element in row] for row in self.S]
        cavity = identity(self.size).kron(monomial((levels,), (0, -1)), levels).times(joint.count)
        exchange = cavity.dag_times(joint.L[channel]).imaginary_part()
        joint.H = Entries.join([self.H.widened(levels), exchange])
        joint.L[channel] = Entries.join([joint.L[channel], cavity])
        joint.operators = [*self.operators, coupling]
        joint._varying = [*self._varying, coupling]
        return joint

    def driven(self, channel: int, amplitude: Operator) -> "System":
        """With the Hamiltonian of a classical field in ``channel``, the first coefficient."""
        driven = copy.copy(self)
        driven.count = self.count + 1
        driven._built = {}
        pairs = zip(self.L, self.S, strict=True)
        drive = Entries.join(L.dag_times(row[channel].times(driven.count)) for L, row in pairs)
        driven.H = Entries.join([self.H, drive.imaginary_part().scaled(2)])
        driven.operators = [*self.operators, amplitude]
        driven._varying = [*self._varying, amplitude]
        return driven

    def operator(self, name: str, value: Any, allow_super: bool = False) -> Operator:
        """``value``, in any format that QuTiP takes, as a finite operator on the system."""
        operator = Operator(name, value, self.args, self._tlist)
        self._require_dims(operator, allow_super)
        if self._enlargement is not None:
            operator = self._enlargement.of_operator(operator)
        operator.kept = self.kept
        return operator

    def state(self, name: str, value: Any) -> np.ndarray:
        """``value`` as a density matrix of the whole system."""
        occupied, block = self.occupied(name, value)
        matrix = np.zeros(self.template.shape, complex)
        matrix[np.ix_(occupied, occupied)] = block
        return matrix

    def occupied(self, name: str, value: Any) -> tuple[np.ndarray, np.ndarray]:
        """The basis states that the state ``value`` has a part in, and its matrix on those."""
        if not isinstance(value, Qobj):
            raise _checks.wrong_type(name, "a ket or a density matrix (Qobj)", value)
        value = qutip.vector_to_operator(value) if value.isoperket else value
        is_state = value.isket or value.dims[0] == value.dims[1]
        if (value.dims[0], value.shape[0], is_state) != (self.dims, self.template.shape[0], True):
            requirement = f"be a state on the system's dims {self.dims}"
            raise ValueError(_checks.must(name, requirement, f"its dims are {value.dims}"))
        entries = Entries.of(value)
        occupied = np.union1d(entries.row, entries.row if value.isket else entries.column)
        if len(occupied) < value.shape[0]:
            # With a spare level, since QuTiP takes a single one for a number.
            size = len(occupied) + 2
            places = occupied.searchsorted(np.arange(value.shape[0]))
            block = entries._replace(row=places[entries.row], column=places[entries.column])
            value = Qobj(block.dense(size)[:, : 1 if value.isket else size])
        matrix = _checks.density_matrix(name, value, defaults.STATE_SLACK)
        return occupied, matrix[: len(occupied), : len(occupied)]

    def qobj(self, matrix: np.ndarray, hermitian: bool = False) -> Qobj:
        """A matrix on the states that are kept, as an operator on the user's space."""
        whole: Any = (matrix + matrix.conj().T) / 2 if hermitian else matrix
        if self.size < self.template.shape[0]:
            rows, columns = np.meshgrid(self.kept, self.kept, indexing="ij")
            places = rows.ravel(), columns.ravel()
            whole = scipy.sparse.csr_matrix((whole.ravel(), places), self.template.shape)
            whole = whole.toarray() if whole.shape[0] <= defaults.DENSE_STATE else whole
        return internals.qobj_like(self.template, whole, hermitian or None)

    def _adopt(self, operators: Iterable[Operator]) -> None:
        self.operators = list(operators)
        self._varying = [operator for operator in self.operators if operator.count]
        self.feedback = any(operator.feedback for operator in self.operators)

    def _check_hermitian(self, is_scanned: bool) -> None:
        """Refuses an H that is not Hermitian, and notes whether superoperators keep states so."""
        self.keeps_hermitian = all(
            operator.asymmetry()[0] <= defaults.ROUNDING_FLOOR
            for operator in self.operators
            if operator.template.issuper
        )
        H = self.operators[0]
        # One time says little of the size of an H that depends on time, so that waits for the scan.
        if not H.template.issuper and (is_scanned or not H.count or self._tlist is None):
            gap, t = H.asymmetry()
            if gap > defaults.INPUT_SLACK:
                raise _not_hermitian(t)

    def _power(self, operator: Operator) -> int:
        """The power of an operator that is a rate."""
        return 1 if operator is self.operators[0] or operator.template.issuper else 2

    def _require_conjugates(self, duration: float, tol: float) -> None:
        """Judges what H lacks of being Hermitian by its effect, not by the largest element.

        A missing conjugate is refused. What is only the rounding of each element is taken off.
        """
        H = self.operators[0]
        gap, t = H.asymmetry()
        if H.template.issuper or gap < 100 * math.ulp(1):
            return
        lifetime = 1 / self.decay_rate if self.decay_rate else 0.0
        duration = max(duration, lifetime)
        if H.missing_conjugate(t) * duration > tol:
            raise _not_hermitian(t)
        if gap * H.largest() * duration > tol / 100:
            self.H = Entries.join([self.H, self.H.dag()]).scaled(0.5)
            self._built = {}

    def _require_dims(self, operator: Operator, allow_super: bool) -> None:
        given = operator.template
        own = self.template
        is_super = allow_super and given.issuper and given.superrep == "super"
        expected = ([own.dims] * 2, own.shape[0] ** 2) if is_super else (own.dims, own.shape[0])
        if (given.dims, given.shape[0]) != expected or own.dims[0] != own.dims[1]:
            requirement = f"be an operator with the system's dims {[self.dims, self.dims]}"
            raise ValueError(_checks.must(operator.name, requirement, f"its dims are {given.dims}"))

    def _coupling(self, value: Any) -> Operator:
        return self.operator("L", self.template if is_zero(value) else value)

    def _scattering(self, S: Any) -> list[list[Entries]]:
        count = self.channels
        one = identity(self.size)
        if S is None:
            return [[one if j == k else ZERO for k in range(count)] for j in range(count)]
        rows = _checks.square("S", S, count)

        def element(value: Any) -> Entries:
            if isinstance(value, Qobj):
                return self.operator("S", value).entries
            return one.scaled(_checks.complex_number("S", value))

        matrix = [[element(each) for each in row] for row in rows]
        blocks = unitary_blocks([[element.sparse(self.size) for element in row] for row in matrix])
        return [[Entries.of_sparse(element) for element in row] for row in blocks]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_built": {}}


def _keeping_the_trace(superoperator: Entries, size: int) -> Entries:
    """Without the decay of the top levels into those beyond, as if its jumps had been cut first.

    If it changes the trace at the rate tr[T ρ], then (T ρ + ρ T)/2 is taken off.
    """
    changes = superoperator.where(superoperator.row % (size + 1) == 0)
    row, column = np.divmod(changes.column, size)
    T = changes._replace(row=row, column=column).merged()
    transposed = T._replace(row=T.column, column=T.row)
    both_sides = Entries.join([identity(size).kron(T, size), transposed.widened(size)])
    return Entries.join([superoperator, both_sides.scaled(-0.5)])


def _not_hermitian(t: float) -> ValueError:
    found = f"it is not at t = {t:g}; put losses in `c_ops`"
    return ValueError(_checks.must("H", "be Hermitian", found))


def _is_empty(value: Any) -> bool:
    return isinstance(value, list | tuple) and not value

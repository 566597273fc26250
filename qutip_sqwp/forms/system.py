"""The system (S, L, H) and its extra collapse operators, checked and expanded into terms."""

import copy
import numbers
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import qutip
from qutip import Qobj, QobjEvo

from .. import _checks, defaults
from .algebra import Entries


class Expansion:
    """Time-dependent operators as constant entries with shared coefficients, the first being 1."""

    def __init__(self, operators: Sequence[QobjEvo]) -> None:
        self.count = 1
        self._functions: list[Callable[[float], complex]] = []
        self._opaque: list[QobjEvo] = []
        terms = [operator.to_list() for operator in operators]
        separable = [all(isinstance(_matrix(term), Qobj) for term in each) for each in terms]
        expanded = {k: self._separate(terms[k]) for k in range(len(terms)) if separable[k]}
        for k, operator in enumerate(operators):
            if not separable[k]:
                expanded[k] = self._by_element(operator)
        self.entries = [expanded[k] for k in range(len(terms))]

    def coefficients(self, t: float) -> list[complex]:
        values: list[complex] = [1]
        for function in self._functions:
            values.append(function(t))
        for operator in self._opaque:
            values += operator(t).full().ravel().tolist()
        return values

    def _separate(self, terms: list[Any]) -> Entries:
        parts = []
        for term in terms:
            parts.append(Entries.of(_matrix(term), 0 if isinstance(term, Qobj) else self.count))
            if not isinstance(term, Qobj):
                self._functions.append(term[1])
                self.count += 1
        return Entries.join(parts)

    def _by_element(self, operator: QobjEvo) -> Entries:
        """A function that returns a Qobj has no fixed terms, so each element is one."""
        row, column = np.indices(operator.shape).reshape(2, -1)
        term = self.count + np.arange(len(row))
        self._opaque.append(operator)
        self.count += len(row)
        return Entries(row, column, np.ones(len(row), complex), term)


class System:
    """What the light meets. ``superoperator`` collects any that were given in H or c_ops."""

    def __init__(
        self,
        H: Any,
        L: Any,
        S: Any = None,
        c_ops: Any = None,
        args: dict[str, Any] | None = None,
        tlist: np.ndarray | None = None,
    ) -> None:
        if args is not None and not isinstance(args, dict):
            raise _checks.wrong_type("args", "a dict", args)
        self._args, self._tlist = args, tlist
        self._start = 0.0 if tlist is None else float(tlist[0])
        self.dims: list[int] = []
        hamiltonian = self.operator("H", H, allow_super=True)
        self.size = int(np.prod(self.dims))
        if self.size < 2:  # QuTiP takes a 1 × 1 operator for a number
            found = "it has one; for the light alone, use any system with L=0"
            raise ValueError(_checks.must("H", "have at least two levels", found))
        extra = [self.operator(f"c_ops[{k}]", c, True) for k, c in enumerate(_checks.listed(c_ops))]
        supers = [operator for operator in (hamiltonian, *extra) if operator.issuper]
        self.superoperator: QobjEvo | None = sum(supers[1:], supers[0]) if supers else None
        self.H = self._zero() if hamiltonian.issuper else hamiltonian
        self.c_ops = [operator for operator in extra if not operator.issuper]
        self._require_hermitian()
        couplings = L if isinstance(L, list | tuple) else [L]
        if not couplings:
            raise ValueError(_checks.must("L", "hold an operator for each channel", "it is empty"))
        self.L = [self._coupling(each) for each in couplings]
        self.S = self._scattering(S)

    @property
    def is_constant(self) -> bool:
        return all(operator.isconstant for operator in self._all_operators())

    @cached_property
    def terms(self) -> Expansion:
        """−iH − ½ Σ c†c over L and c_ops; then each of L; then each of c_ops."""
        jumps = [*self.L, *self.c_ops]
        return Expansion([sum((-0.5 * c.dag() * c for c in jumps), -1j * self.H), *jumps])

    @cached_property
    def drives(self) -> Expansion:
        """−Σⱼ Lⱼ† Sⱼₖ, which multiplies the field of each incoming channel k."""
        products = [
            [-L.dag() * S for L, S in zip(self.L, column, strict=True)]
            for column in zip(*self.S, strict=True)
        ]
        return Expansion([sum(column[1:], column[0]) for column in products])

    @cached_property
    def scattering(self) -> list[list[Entries]]:
        return [[Entries.of(element) for element in row] for row in self.S]

    def liouvillian(self) -> QobjEvo:
        """The generator under vacuum input."""
        generator = qutip.liouvillian(self.H, [*self.L, *self.c_ops])
        return generator if self.superoperator is None else generator + self.superoperator

    def bare(self) -> "System":
        """Only S and L."""
        return self.replaced(H=self._zero(), c_ops=[], superoperator=None)

    def replaced(self, **parts: Any) -> "System":
        changed = copy.copy(self)
        for derived in ("terms", "drives", "scattering"):
            vars(changed).pop(derived, None)
        vars(changed).update(parts)
        return changed

    def enlarged(self, dims: Sequence[int]) -> "System":
        """The same system with idle modes of ``dims`` levels after it."""
        idle = qutip.qeye(list(dims), dtype="csr")
        widen = partial(_widened, idle)
        supers = self.superoperator
        return self.replaced(
            dims=[*self.dims, *dims],
            size=self.size * idle.shape[0],
            H=self.H.linear_map(widen),
            L=[operator.linear_map(widen) for operator in self.L],
            S=[[widen(operator) for operator in row] for row in self.S],
            c_ops=[operator.linear_map(widen) for operator in self.c_ops],
            superoperator=None if supers is None else supers.linear_map(widen),
        )

    def operator(self, name: str, value: Any, allow_super: bool = False) -> QobjEvo:
        """``value``, in any format that QuTiP takes, as a finite operator on the system."""
        try:
            operator = QobjEvo(value, args=self._args, tlist=self._tlist)
            now = operator(self._start)
        except (TypeError, ValueError, KeyError, NameError, IndexError, AttributeError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            found = f"QuTiP says: {error}"
            raise kind(_checks.must(name, "be an operator that QuTiP takes", found)) from error
        is_super = allow_super and now.issuper and now.superrep == "super"
        dims = now.dims[0] if is_super else now.dims
        self.dims = self.dims or dims[0]
        if dims != [self.dims, self.dims] or now.issuper != is_super or now.dims[0] != now.dims[1]:
            requirement = f"be an operator with the system's dims {[self.dims, self.dims]}"
            raise ValueError(_checks.must(name, requirement, f"its dims are {now.dims}"))
        _checks.array(name, Entries.of(now).value, complex)
        return operator

    def state(self, name: str, value: Any) -> np.ndarray:
        """``value`` as a density matrix of the system."""
        if isinstance(value, Qobj) and value.dims[0] != self.dims:
            requirement = f"be a state on the system's dims {self.dims}"
            raise ValueError(_checks.must(name, requirement, f"its dims are {value.dims}"))
        return _checks.density_matrix(name, value)

    def qobj(self, matrix: np.ndarray) -> Qobj:
        return Qobj(matrix, dims=[self.dims, self.dims])

    def _all_operators(self) -> list[QobjEvo]:
        supers = [] if self.superoperator is None else [self.superoperator]
        return [self.H, *self.L, *self.c_ops, *supers]

    def _zero(self) -> QobjEvo:
        return QobjEvo(qutip.qzero(self.dims))

    def _coupling(self, value: Any) -> QobjEvo:
        is_zero = isinstance(value, numbers.Number) and value == 0
        return self._zero() if is_zero else self.operator("L", value)

    def _require_hermitian(self) -> None:
        times = [self._start]
        if self._tlist is not None and not self.H.isconstant:
            times = np.linspace(self._tlist[0], self._tlist[-1], 8).tolist()
        samples = [self.H(t) for t in times]
        scale = max(
            np.abs(_checks.array("H", Entries.of(H).value, complex)).max(initial=0) for H in samples
        )
        for t, H in zip(times, samples, strict=True):
            if np.abs(Entries.of(H - H.dag()).value).max(initial=0) > defaults.INPUT_SLACK * scale:
                found = f"it is not at t = {t:g}; put losses in `c_ops`"
                raise ValueError(_checks.must("H", "be Hermitian", found))

    def _scattering(self, S: Any) -> list[list[Qobj]]:
        count = len(self.L)
        if S is None:
            one, zero = qutip.qeye(self.dims), qutip.qzero(self.dims)
            return [[one if j == k else zero for k in range(count)] for j in range(count)]
        rows = S.tolist() if isinstance(S, np.ndarray) else S
        rows = rows if isinstance(rows, list | tuple) else [[rows]]
        lengths = [len(row) if isinstance(row, list | tuple | np.ndarray) else 0 for row in rows]
        if lengths != [count] * count:
            requirement = f"be a {count} × {count} nested list, to match `L`"
            raise ValueError(_checks.must("S", requirement, f"its rows have lengths {lengths}"))
        matrix = [[self._scattering_element(element) for element in row] for row in rows]
        whole = np.block([[element.full() for element in row] for row in matrix])
        defect = np.abs(whole.conj().T @ whole - np.eye(len(whole))).max()
        if defect > defaults.INPUT_SLACK:
            raise ValueError(_checks.must("S", "be unitary", f"S†S is off by {defect:.3g}"))
        return matrix

    def _scattering_element(self, element: Any) -> Qobj:
        if isinstance(element, Qobj):
            return self.operator("S", element)(0)
        return _checks.complex_number("S", element) * qutip.qeye(self.dims)


def _matrix(term: Any) -> Any:
    return term if isinstance(term, Qobj) else term[0]


def _widened(idle: Qobj, operator: Qobj) -> Qobj:
    if operator.issuper:
        return qutip.super_tensor(operator.to("csr"), qutip.spre(idle))
    return qutip.tensor(operator.to("csr"), idle)

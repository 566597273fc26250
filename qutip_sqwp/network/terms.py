"""Sums and products of time-dependent operators.

QuTiP's own algebra drops entries below 1e-14 and merges terms that differ by less than 1e-12, so
its result would depend on the unit of time.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from qutip import Qobj, QobjEvo

from .. import _checks
from .. import _qutip_internals as internals
from .._algebra import Entries
from .._qutip_internals import coefficients
from ..model.reading import as_qobjevo, reading

# A sparse matrix, or a number that stands for its multiple of the identity on any space.
Constant = Any
# The factors f and g of the coefficient f g*. None is 1.
Key = tuple["CoefficientFactor | None", "CoefficientFactor | None"]
ONE: Key = (None, None)


@dataclass(frozen=True, eq=False)
class CoefficientFactor:
    """A coefficient that equals only itself."""

    coefficient: Any


@dataclass(frozen=True, eq=False)
class Terms:
    """Σ f g* · constant, plus a ``function`` of (t, args) if the user's operator was one."""

    parts: dict[Key, Constant] = field(default_factory=dict)
    function: Callable[[float, dict[str, Any]], np.ndarray] | None = None

    @classmethod
    def of(cls, constant: Constant) -> "Terms":
        return cls() + cls({ONE: constant})

    @property
    def constant(self) -> Constant:
        return self.parts.get(ONE, 0)

    def __add__(self, other: "Terms") -> "Terms":
        parts = dict(self.parts)
        for key, constant in other.parts.items():
            parts[key] = _plus(parts[key], constant) if key in parts else constant
        function = self.function or other.function
        if self.function and other.function:
            function = partial(_added, self.function, other.function)
        return Terms({key: each for key, each in parts.items() if largest(each)}, function)

    def __matmul__(self, other: "Terms") -> "Terms":
        """The product. Only one of the two may hold f, and only one g*, as in L† S L."""
        if not (self.parts or self.function) or not (other.parts or other.function):
            return Terms()
        if self.function or other.function:
            return Terms(function=partial(_multiplied, self, other))
        parts = {
            (f or f2, g or g2): _times(first, second)
            for (f, g), first in self.parts.items()
            for (f2, g2), second in other.parts.items()
        }
        return Terms() + Terms(parts)

    def dag(self) -> "Terms":
        parts = {(g, f): _adjoint(each) for (f, g), each in self.parts.items()}
        return Terms(parts, self.function and partial(_turned, self.function))

    def imaginary_part(self) -> "Terms":
        """(X − X†)/2i."""
        half = Terms.of(-0.5j) @ self
        if self.function:  # one call of the function serves both halves
            return Terms(function=partial(_plus_adjoint, half))
        return half + half.dag()

    def at(self, t: float, args: dict[str, Any]) -> Constant:
        total: Any = self.function(t, args) if self.function else 0
        for key, constant in self.parts.items():
            factor = 1 if key == ONE else _coefficient(key)(t, args)
            dense = constant.toarray() if scipy.sparse.issparse(constant) else constant
            total = total + factor * dense
        return total

    def shown(self, template: Qobj | None) -> Any:
        """As a ``Qobj`` or a ``QobjEvo`` like ``template``; a number, if there is no space yet."""
        if template is None:
            return self.constant
        listed: list[Any] = []
        for key, constant in self.parts.items():
            operator = internals.qobj_like(template, constant.copy())
            listed.append(operator if key == ONE else [operator, _coefficient(key)])
        if not self.function and set(self.parts) <= {ONE}:
            return listed[0] if listed else template.copy()
        if self.function:
            listed.append(_Function(self.function, template))
        # QuTiP takes a Qobj that is followed by a function for a term and its coefficient.
        return QobjEvo(listed[::-1], compress=False)


@dataclass(frozen=True, eq=False)
class _Function:
    function: Callable[[float, dict[str, Any]], np.ndarray]
    template: Qobj

    def __call__(self, t: float, **args: Any) -> Qobj:
        try:
            return internals.qobj_like(self.template, self.function(t, args))
        except (TypeError, NameError, KeyError) as error:
            requirement = "be given to each `Node` if an operator of the network is a function"
            raise TypeError(_checks.must("args", requirement, f"one lacks: {error}")) from error


def read(
    name: str, value: Any, args: dict[str, Any], tlist: np.ndarray | None
) -> tuple[Terms, Qobj]:
    """``value``, in any format of QuTiP's, and the zero on its space."""
    with reading(name):
        given = as_qobjevo(value, args, tlist, may_wait=True)
        constants, factors, functions = internals.terms(given)
    if internals.feedback(given, args):
        found = "it holds one; give that to the solver"
        raise ValueError(_checks.must("args", f"bring no feedback to `{name}`", found))
    if given.dims[0] != given.dims[1]:
        raise ValueError(_checks.must(name, "be an operator", f"its dims are {given.dims}"))
    total = Terms(function=partial(_given, functions) if functions else None)
    for operator, coefficient in [(constant, None) for constant in constants] + factors:
        matrix = scipy.sparse.csr_matrix(Entries.of(operator).sparse(given.shape[0]))
        _checks.array(name, matrix.data, complex)
        total += Terms(
            {(None if coefficient is None else CoefficientFactor(coefficient), None): matrix}
        )
    return total, internals.zero_like(given)


def largest(constant: Constant) -> float:
    return float(np.abs(constant if np.isscalar(constant) else constant.data).max(initial=0))


def _coefficient(key: Key) -> Any:
    f, g = key
    factors = ([f.coefficient] if f else []) + ([g.coefficient.conj()] if g else [])
    return factors[0] if len(factors) == 1 else coefficients.product(*factors)


def _plus(first: Constant, second: Constant) -> Constant:
    if np.isscalar(first) == np.isscalar(second):
        return first + second
    number, matrix = (first, second) if np.isscalar(first) else (second, first)
    return matrix + number * scipy.sparse.identity(matrix.shape[0], format="csr")


def _times(first: Constant, second: Constant) -> Constant:
    return first * second if np.isscalar(first) or np.isscalar(second) else first @ second


def _adjoint(constant: Constant) -> Constant:
    return np.conj(constant) if np.isscalar(constant) else constant.conj().T.tocsr()


# The functions of (t, args). They are not closures, so that a network pickles.


def _given(elements: list[Any], t: float, args: dict[str, Any]) -> Any:
    return sum(internals.matrix_of(x.replace_arguments(args) if args else x, t) for x in elements)


def _added(first: Any, second: Any, t: float, args: dict[str, Any]) -> Any:
    return first(t, args) + second(t, args)


def _multiplied(first: Terms, second: Terms, t: float, args: dict[str, Any]) -> Any:
    return _times(first.at(t, args), second.at(t, args))


def _turned(function: Any, t: float, args: dict[str, Any]) -> Any:
    return function(t, args).conj().T


def _plus_adjoint(terms: Terms, t: float, args: dict[str, Any]) -> Any:
    matrix = terms.at(t, args)
    return matrix + matrix.conj().T

"""Reads operators on oscillators as forms of at most second order in a and a†.

The coefficients of a normally ordered form are among its elements between the vacuum and the states
with one or two excitations. They are read there, and must then give back all the other elements.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .. import _checks
from .._numerics.entries import Entries, identity
from .operator import Operator
from .system import System
from .truncated import space_of

# Each element matches its form to this part of its own terms. That is far stricter than for a
# cutoff, since bright light multiplies even a faint Kerr term by its photon number.
_MATCH = 1e-10
# A change of basis leaves this part of the largest element in all the others.
_ROUNDING = 1e-15
# From this many levels on, a term of the order 3 or 4 also spoils levels below the top one, and so
# cannot pass for a quadratic one. On three levels x³ is exactly 3x.
TELLING_LEVELS = 5


class NotLinearError(ValueError):
    """A system does not obey linear equations."""


class Coefficients(NamedTuple):
    """c + Σ (uₖ aₖ + vₖ aₖ†) + Σ (Nⱼₖ aⱼ†aₖ + Pⱼₖ aⱼaₖ + Qⱼₖ aⱼ†aₖ†), with symmetric P and Q."""

    c: complex
    u: np.ndarray
    v: np.ndarray
    N: np.ndarray
    P: np.ndarray
    Q: np.ndarray


class Oscillators:
    """All the modes of a ``system``'s space, in the order of its dims.

    Attributes
    ----------
    lowering
        The annihilation operator of each, as a sparse matrix.
    levels
        How many numbers of excitations each can hold.
    names
        What an error calls each.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        space = space_of(system.operators[0])
        self._size = space.size
        self.lowering = []
        self.levels = []
        for k, factor in enumerate(space.factors):
            self.levels += [min(levels, factor.height) for levels in factor.levels]
            for targets, squares in space.creators(k):
                below = np.flatnonzero(targets >= 0)
                parts = np.sqrt(squares[below]), (below, targets[below])
                self.lowering.append(scipy.sparse.csr_matrix(parts, (space.size,) * 2))
        self.names = [f"factor {place} of the dims" for place in range(len(self.levels))]

    def scattering(self) -> np.ndarray:
        """S, if it is a matrix of numbers."""
        system = self._system
        one = identity(system.size)
        numbers = np.zeros((system.channels,) * 2, complex)
        for j, k in np.ndindex(numbers.shape):
            element = system.S[j][k]
            numbers[j, k] = element.value[(element.row == 0) & (element.column == 0)].sum()
            if Entries.combined([1, -complex(numbers[j, k])], [element, one]).largest() > _MATCH:
                found = "it acts on the system"
                raise NotLinearError(_checks.must("S", "be a matrix of numbers here", found))
        return numbers

    def require_linear(self) -> None:
        """Refuses an H of more than second order, and any other operator of more than first."""
        for k, operator in enumerate(self._system.operators):
            if operator.template.issuper:
                found = "it is a superoperator"
                raise NotLinearError(_checks.must(operator.name, "be an operator here", found))
            for sample in operator.samples():
                for (coefficient, _), term in sample.by_term().items():
                    # What is left of H in a rotating frame may be all rounding.
                    unit = self._system.decay_rate if not (k or coefficient) else 0.0
                    self._require_order(operator, term, 1 if k else 2, unit)

    def terms(self, operator: Operator) -> dict[int, Coefficients]:
        """The form that goes with each of the operator's coefficients, by its number."""
        entries = operator.entries
        is_low = np.zeros(self._size, bool)
        is_low[self._singles] = True
        is_read = (entries.row == 0) | (entries.column == 0)
        is_read |= is_low[entries.row] & is_low[entries.column]
        return {i: self._read(term) for (i, _), term in entries.where(is_read).by_term().items()}

    @cached_property
    def _singles(self) -> np.ndarray:
        """The state with one excitation in each mode. The vacuum is the state 0."""
        return np.array([a[0].indices[0] for a in self.lowering])

    @cached_property
    def _pairs(self) -> np.ndarray:
        """The state with an excitation in each of two modes."""
        return np.array([a[self._singles].indices for a in self.lowering])

    def _read(self, term: Entries) -> Coefficients:
        matrix = scipy.sparse.csr_matrix(term.sparse(self._size))
        from_vacuum = matrix[:, 0].toarray()[:, 0]
        to_vacuum = matrix[0].toarray()[0]
        singles = self._singles
        one = np.eye(len(singles))
        # ⟨0|a²|2⟩ is √2, and a product of two different modes stands twice in a symmetric matrix.
        multiple = np.where(one, math.sqrt(2), 2)
        return Coefficients(
            c=to_vacuum[0],
            u=to_vacuum[singles],
            v=from_vacuum[singles],
            N=matrix[singles][:, singles].toarray() - to_vacuum[0] * one,
            P=to_vacuum[self._pairs] / multiple,
            Q=from_vacuum[self._pairs] / multiple,
        )

    def _written(self, form: Coefficients, order: int) -> scipy.sparse.csr_matrix:
        """The operator of a form's terms up to this ``order``."""
        one = scipy.sparse.identity(self._size, format="csr")
        column = scipy.sparse.vstack(self.lowering, "csr")
        row = scipy.sparse.hstack(self.lowering, "csr")

        def widened(matrix: np.ndarray) -> scipy.sparse.csr_matrix:
            return scipy.sparse.kron(scipy.sparse.csr_matrix(matrix), one, "csr")

        total = form.c * one + widened(form.u[None]) @ column + (widened(form.v[None]) @ column).T
        if order == 2:
            total += column.T @ (widened(form.N) @ column)
            total += row @ (widened(form.P) @ column) + (row @ (widened(form.Q) @ column)).T
        return total

    def _require_order(self, operator: Operator, term: Entries, order: int, unit: float) -> None:
        form = self._read(term)
        rest = term.sparse(self._size) - self._written(form, order)
        floor = max(_ROUNDING * term.largest(), _MATCH * unit)
        sizes = self._written(Coefficients(abs(form.c), *(abs(x) for x in form[1:])), order)

        def beyond_rounding(matrix: scipy.sparse.csr_matrix) -> Entries:
            excess = Entries.of_sparse(abs(matrix) - _MATCH * sizes)
            return excess.where(excess.value.real > floor)

        wrong = beyond_rounding(rest)
        if len(wrong.row) and order == 2:
            allowed = max(floor, _MATCH * sizes.diagonal().max(), _MATCH * np.abs(form.P).max())
            faults = self._cut_products(rest.diagonal(), form, allowed)
            sizes += scipy.sparse.diags(np.abs(faults))
            wrong = beyond_rounding(rest - scipy.sparse.diags(faults))
        if not len(wrong.row):
            return
        # The fault in the lowest states shows best which oscillators the term is on.
        numbers = np.array([(a.T @ a).diagonal() for a in self.lowering]).round()
        excited = numbers[:, wrong.row] + numbers[:, wrong.column]
        blamed = np.flatnonzero(excited[:, excited.sum(axis=0).argmin()])
        requirement = f"be {'at most quadratic' if order == 2 else 'linear'} in the oscillators"
        found = f"a term on {' and '.join(self.names[k] for k in blamed)} is not"
        hint = (
            " If it is, write each a† to the left of each a, or use five levels."
            if order == 2
            else ""
        )
        raise NotLinearError(_checks.must(operator.name, requirement, found) + hint)

    def _cut_products(self, diagonal: np.ndarray, form: Coefficients, allowed: float) -> np.ndarray:
        """The part of a faulty ``diagonal`` that comes from products a a†, as in x².

        Such a product is wrong at the top level. On three levels a Kerr term looks the same.
        """
        faults = np.array([(a @ a.T - a.T @ a).diagonal() - 1 for a in self.lowering]).T
        amounts = np.linalg.lstsq(faults, diagonal, rcond=None)[0]
        has_enough_levels = np.array(self.levels) >= TELLING_LEVELS
        # The square of a quadrature has as much of a a† as of a².
        is_square = np.abs(np.abs(amounts) - np.abs(form.P.diagonal())) <= allowed
        # Each a a† gives the vacuum its coefficient as an energy, which a Kerr term does not.
        gives_the_vacuum_energy = abs(amounts.sum() - form.c) <= allowed < abs(form.c)
        is_rounding = np.abs(amounts) <= allowed
        is_product = has_enough_levels | is_square | gives_the_vacuum_energy | is_rounding
        return faults @ (amounts * is_product)


def is_quadratic(system: System) -> bool:
    """Whether all its factors are oscillators that obey linear equations."""
    if min(system.dims) < 3:
        return False
    try:
        oscillators = Oscillators(system)
        if min(oscillators.levels) < 3:
            return False
        oscillators.scattering()
        oscillators.require_linear()
    except (NotLinearError, ImportError):
        return False
    return True

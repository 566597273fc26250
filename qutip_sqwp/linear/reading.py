"""The user's system as real matrices on r = (x₁ … x_K, p₁ … p_K), where a = (x + ip)/2."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from qutip import Qobj

from .. import _checks, defaults
from .._numerics.entries import Entries
from .._numerics.linalg import factor
from ..analysis.moments import Moments
from ..light.gaussian import excess_of, moments_of
from ..model.operator import Operator
from ..model.quadratic import Coefficients, Oscillators
from ..model.system import System


@dataclass(frozen=True, eq=False)
class Varying:
    """The array Σ cᵢ(t) ``parts[i]``, for the ``operator``'s coefficients with these numbers."""

    operator: Operator
    numbers: list[int]
    parts: np.ndarray

    def at(self, t: float) -> np.ndarray:
        values = np.array([1, *self.operator.coefficients(t)], complex)
        return self.parts @ values[self.numbers]


class LinearSystem:
    """A ``system`` with ``count`` oscillators, in the order of the user's list.

    Attributes
    ----------
    gradient
        The derivative of H by each quadrature, as a matrix that multiplies (r, 1).
    jumps
        Each L and then each of ``c_ops``, as a row that multiplies (r, 1).
    S
        The scattering matrix.
    """

    def __init__(self, system: System, oscillators: object) -> None:
        self._system = system
        self._modes = Oscillators(system)
        self._order = _places_of(oscillators, self._modes, system)
        self.count = len(self._order)
        for k, place in enumerate(self._order):
            self._modes.names[place] = f"`oscillators[{k}]`"
        self._modes.require_linear()
        self.S = self._modes.scattering()
        H, *jumps = system.operators
        size = 2 * self.count
        self.gradient = self._varying(H, self._gradient, (size, size + 1))
        self.jumps = [self._varying(jump, self._row, (size + 1,)) for jump in jumps]

    def first_moments(self, rho0: Qobj | Moments) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the covariance less that of vacuum."""
        if isinstance(rho0, Moments):
            if rho0.mean.shape != (2 * self.count,):
                requirement = f"hold the moments of {self.count} oscillator(s) at one time"
                found = f"its mean has the shape {rho0.mean.shape}; take the last time as rho0[-1]"
                raise ValueError(_checks.must("rho0", requirement, found))
            return rho0.mean, rho0.covariance - np.eye(2 * self.count)
        occupied, block = self._system.occupied("rho0", rho0)
        columns = factor(block)
        kets = np.zeros((self._system.size, columns.shape[1]), complex)
        kets[occupied] = columns
        mean, N, M = moments_of([self._modes.lowering[place] for place in self._order], kets)
        return 2 * np.append(mean.real, mean.imag), excess_of(N, M)

    def _varying(
        self,
        operator: Operator,
        convert: Callable[[Coefficients], np.ndarray],
        shape: tuple[int, ...],
    ) -> Varying:
        terms = self._modes.terms(operator)
        parts = np.zeros((*shape, len(terms)), complex)
        for k, form in enumerate(terms.values()):
            parts[..., k] = convert(form)
        return Varying(operator, list(terms), parts)

    @property
    def _lowering(self) -> np.ndarray:
        """The annihilation operator of each mode of the space, as a row that multiplies r."""
        return np.kron([0.5, 0.5j], np.eye(self.count)[:, self._order])

    def _row(self, form: Coefficients) -> np.ndarray:
        a = self._lowering
        return np.append(form.u @ a + form.v @ a.conj(), form.c)

    def _gradient(self, form: Coefficients) -> np.ndarray:
        a = self._lowering
        quadratic = a.conj().T @ form.N @ a + a.T @ form.P @ a + a.conj().T @ form.Q @ a.conj()
        return np.column_stack([quadratic + quadratic.T, self._row(form)[:-1]])


def _places_of(given: object, modes: Oscillators, system: System) -> list[int]:
    """For each of the user's annihilation operators, the place of its mode in the dims."""
    listed: Sequence[object] = _checks.listed(given)
    # Each takes its own state with one excitation to the vacuum.
    by_state = {a[0].indices[0]: place for place, a in enumerate(modes.lowering) if a.nnz}
    places: list[int] = []
    for k, operator in enumerate(listed):
        name = f"oscillators[{k}]"
        if not isinstance(operator, Qobj):
            raise _checks.wrong_type(name, "an annihilation operator (Qobj)", operator)
        entries = system.operator(name, operator).entries.merged()
        place = by_state.get(entries.column[entries.row == 0].min(initial=system.size))
        own = Entries.of_sparse(modes.lowering[place or 0])
        if (
            place is None
            or Entries.combined([1, -1], [entries, own]).largest() > defaults.INPUT_SLACK
        ):
            requirement = "be an annihilation operator of one mode, as qutip.destroy gives it"
            raise ValueError(_checks.must(name, requirement, "it is not"))
        if modes.levels[place] < 3:
            found = "it has two, as an atom does, on which no term can be seen to be quadratic"
            raise ValueError(_checks.must(name, "have at least three levels", found))
        if place in places:
            found = f"it repeats `oscillators[{places.index(place)}]`"
            raise ValueError(_checks.must(name, "be a further oscillator", found))
        places.append(place)
    if missing := sorted(set(range(len(modes.levels))) - set(places)):
        found = f"{modes.names[missing[0]]} {system.dims} is left out"
        raise ValueError(_checks.must("oscillators", "list every mode of the system", found))
    return places

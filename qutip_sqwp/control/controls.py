"""Stepwise controls, H + Σₖ uₖ(t) Hₖ, and the derivative δJ/δuₖ(t) = 2 Im tr[Λ Hₖ R]."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip
import scipy.sparse
from qutip import Qobj, QobjEvo

from .. import _checks
from .._numerics.entries import Entries
from .._qutip.formats import as_list, mended
from .._qutip.spaces import system_zero
from .._types import Keywords, OperatorLike
from ..model.operator import Operator
from ..model.requirements import require_dims
from ..solvers.problem import Problem
from .target import hermitian_operator, require_hermitian


@dataclass(frozen=True, eq=False)
class Controls:
    """The user's Hamiltonian ``H``, and the ``operators`` that are steered between ``times``."""

    H: Operator
    operators: Sequence[Qobj]
    times: np.ndarray

    @classmethod
    def read(
        cls, H: OperatorLike, controls: object, times: np.ndarray, args: Keywords | None
    ) -> "Controls":
        hamiltonian = Operator.read("H", H, _checks.mapping("args", args), times)
        if hamiltonian.feedback:
            raise ValueError(_checks.must("args", "give `H` no feedback here", "it does"))
        operators = _checks.listed(controls)
        for k, control in enumerate(operators):
            name = f"controls[{k}]"
            if not isinstance(control, Qobj):
                raise _checks.wrong_type(name, "a constant operator (Qobj)", control)
            require_dims(Operator.read(name, control, {}, None), system_zero(hamiltonian.template))
            require_hermitian(name, control)
        return cls(hamiltonian, operators, times)

    @property
    def shape(self) -> tuple[int, int]:
        """That of the amplitudes."""
        return len(self.operators), len(self.times) - 1

    @property
    def strengths(self) -> np.ndarray:
        """The largest element of each operator, or 1 if it has none."""
        return np.array([Entries.of(operator).largest() or 1.0 for operator in self.operators])

    def checked_amplitudes(self, amplitudes: object) -> np.ndarray:
        if amplitudes is None:
            return np.zeros(self.shape)
        values = _checks.array("amplitudes", amplitudes)
        if self.shape not in (values.shape, (1, *values.shape)):
            requirement = (
                f"have the shape {self.shape}, with a row for each of `controls` and a column for "
                "each interval of `tlist`"
            )
            raise ValueError(_checks.must("amplitudes", requirement, f"it has {values.shape}"))
        return values.reshape(self.shape)

    def hamiltonian(self, amplitudes: np.ndarray) -> Any:
        """In QuTiP's list format, unless the user's own is a function that returns a ``Qobj``."""
        terms = []
        for operator, row in zip(self.operators, amplitudes, strict=True):
            steps = qutip.coefficient(np.append(row, row[-1]), tlist=self.times, order=0)
            term = qutip.liouvillian(operator) if self.H.template.issuper else operator.copy()
            terms.append([term, mended(steps)])
        own = as_list(self.H.as_qutip())
        if isinstance(own, QobjEvo):
            return own + QobjEvo(terms, compress=False) if terms else own
        return [*own, *terms]


class ControlDerivative:
    """Sums up ∂J/∂uₖ for each interval, in ``values``, for one run of a ``problem``."""

    def __init__(self, controls: Controls, problem: Problem) -> None:
        self.values = np.zeros(controls.shape)
        self.cuts = controls.times
        system = problem.system
        blocks = []
        for k, given in enumerate(controls.operators):
            operator = hermitian_operator(problem, f"controls[{k}]", given)
            blocks.append(operator.entries.on(system.kept, operator.size).sparse(system.size))
        self._stacked = -2j * scipy.sparse.csr_matrix(scipy.sparse.vstack(blocks))

    def add(
        self, nodes: np.ndarray, weights: np.ndarray, costates: np.ndarray, states: np.ndarray
    ) -> None:
        """``nodes`` and ``weights`` have a row for each piece of time inside one interval.

        The matrices have the shape (dimension, all nodes, members, dimension).
        """
        dimension = len(states)
        changes = self._stacked @ states[:, :, 0].reshape(self._stacked.shape[1], -1)
        changes = changes.view(float).reshape(-1, dimension, nodes.size, 2 * dimension)
        # Re tr[Λ Y] is the real inner product of Λ and Y, since Λ is Hermitian.
        rates = np.einsum("kinj,inj->kn", changes, costates[:, :, 0].view(float))
        integrals = (rates.reshape(-1, *nodes.shape) * weights).sum(axis=2)
        intervals = self.cuts[1:-1].searchsorted(nodes[:, nodes.shape[1] // 2])
        np.add.at(self.values.T, intervals, integrals.T)

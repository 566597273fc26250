"""A stage as QuTiP operators and superoperators, for the stock solvers."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import qutip
import scipy.sparse
from qutip import Qobj, QobjEvo

from .algebra import Entries
from .ladder import Ladder
from .stage import Stage
from .system import System


class QutipView:
    """H and c_ops go through QuTiP's own algebra, so a stock solver can still set their args."""

    def __init__(self, system: System, ladders: Sequence[Ladder]) -> None:
        levels = [count for ladder in ladders for count in ladder.dims]
        self.system = system.enlarged(levels) if levels else system
        self._stage = Stage(system.bare(), ladders)
        self._latest: tuple[float, list[complex]] = (np.nan, [])

    def coefficients(self, t: float) -> list[complex]:
        # QuTiP asks for each term apart, at the same time.
        latest = self._latest
        if latest[0] != t:
            latest = self._latest = (t, self._stage.coefficients(t))
        return latest[1]

    def blocks(self) -> dict[tuple[int, int], Qobj]:
        """The constant superoperator that goes with each product cᵢ cⱼ* of the coefficients."""
        layout = self._stage.layout
        drift, *jumps = (self._by_term(entries) for entries in layout.entries)
        blocks: dict[tuple[int, int], Qobj] = defaultdict(int)
        for i, operator in drift.items():
            blocks[i, 0] += qutip.spre(operator)
            blocks[0, i] += qutip.spost(operator.dag())
        for sign, jump in zip(layout.signs, jumps, strict=True):
            for i, before in jump.items():
                for j, after in jump.items():
                    blocks[i, j] += sign * qutip.sprepost(before, after.dag())
        return dict(blocks)

    def system_liouvillian(self) -> QobjEvo:
        """What H and c_ops add to the blocks."""
        return self.system.replaced(L=[]).liouvillian()

    def liouvillian(self) -> QobjEvo:
        return self.system_liouvillian() + self._evolving(self.blocks())

    def hamiltonian(self) -> QobjEvo:
        """i (A − A†)/2, the Hamiltonian of a stage that is of Lindblad form."""
        terms: dict[tuple[int, int], Qobj] = defaultdict(int)
        for i, operator in self._by_term(self._stage.layout.entries[0]).items():
            terms[i, 0] += 0.5j * operator
            terms[0, i] -= 0.5j * operator.dag()
        return self.system.H + self._evolving(terms)

    def outputs(self) -> list[QobjEvo]:
        """The output field X of each channel."""
        parts = self._stage.layout.entries[1 : 1 + len(self.system.L)]
        return [
            self._evolving({(i, 0): operator for i, operator in self._by_term(part).items()})
            for part in parts
        ]

    def _by_term(self, entries: Entries) -> dict[int, Qobj]:
        shape, operators = (self.system.size,) * 2, {}
        for term in sorted({0, *entries.term.tolist()}):
            row, column, value = (array[entries.term == term] for array in entries[:3])
            matrix = scipy.sparse.csr_matrix((value, (row, column)), shape)
            operators[term] = Qobj(matrix, dims=[self.system.dims] * 2)
        return operators

    def _evolving(self, terms: dict[tuple[int, int], Qobj]) -> QobjEvo:
        listed: list[Any] = [terms[0, 0]]
        for (i, j), operator in terms.items():
            if (i or j) and Entries.of(operator).value.any():
                product = qutip.coefficient(_Product(self, i, j).at, function_style="pythonic")
                listed.append([operator, product])
        # Compression merges operators that agree to an absolute tolerance, whatever the units.
        return QobjEvo(listed, compress=False)


class _Product:
    """cᵢ(t) cⱼ*(t) as a method: a closure does not pickle, and QuTiP cannot conjugate objects."""

    def __init__(self, view: QutipView, i: int, j: int) -> None:
        self._view, self._i, self._j = view, i, j

    def at(self, t: float) -> complex:
        values = self._view.coefficients(t)
        return values[self._i] * values[self._j].conjugate()

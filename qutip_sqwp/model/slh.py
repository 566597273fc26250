"""The triple (S, L, H) of an open system, and the three ways to join such triples.

Channel j gives out bⱼ = Lⱼ + Σₖ Sⱼₖ b_in,ₖ. The rules are those of Gough and James, "The series
product and its application to quantum feedforward and feedback networks", arXiv:0707.0048. Combes,
Kerckhoff and Sarovar review them in arXiv:1611.00375. Here Im X = (X − X†)/2i.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse.linalg

from .._numerics.entries import ZERO, Entries, identity

# A loop that light circles more often than this is lost in the rounding of its S.
_MOST_ROUND_TRIPS = 1e10


@dataclass(frozen=True, eq=False)
class SLH:
    """Operators on ``size`` states. ``S`` is constant.

    Two triples that are joined must be on one space, and number their coefficients in one list.
    """

    S: Sequence[Sequence[Entries]]
    L: Sequence[Entries]
    H: Entries
    size: int

    @classmethod
    def coupled_to(cls, channel: int, coupling: Entries, channels: int, size: int) -> "SLH":
        """A part that has only a ``coupling`` to one of so many ``channels``."""
        L = [coupling if k == channel else ZERO for k in range(channels)]
        return cls.in_vacuum(L, size)

    @classmethod
    def in_vacuum(cls, couplings: Sequence[Entries], size: int) -> "SLH":
        """A part that has only a channel for each of the ``couplings``."""
        return cls(no_scattering(len(couplings), size), couplings, ZERO, size)

    @classmethod
    def of_optics(cls, unitary: np.ndarray, size: int) -> "SLH":
        """A part that only mixes its channels."""
        S = [[identity(size).scaled(element) for element in row] for row in unitary]
        return cls(S, [ZERO] * len(unitary), ZERO, size)

    @property
    def channels(self) -> int:
        return len(self.L)

    def mapped(self, change: Callable[[Entries], Entries], size: int) -> "SLH":
        """With each operator changed, and on a space of this ``size``."""
        S = [[change(element) for element in row] for row in self.S]
        return SLH(S, [change(coupling) for coupling in self.L], change(self.H), size)

    def widened(self, levels: int) -> "SLH":
        """With a further tensor factor after its own, on which it does not act."""
        return self.mapped(lambda operator: operator.widened(levels), self.size * levels)

    def exchange(self, second: "SLH") -> Entries:
        """Im(L₂† S₂ L₁), the Hamiltonian with which its output drives a ``second`` system."""
        return _inner(second.L, [_dot(row, self.L) for row in second.S]).imaginary_part()

    def series(self, second: "SLH") -> "SLH":
        """The series product: each output is the same input of ``second``.

        S = S₂ S₁,    L = L₂ + S₂ L₁,    H = H₁ + H₂ + Im(L₂† S₂ L₁)
        """
        S = [[_dot(row, column) for column in zip(*self.S, strict=True)] for row in second.S]
        L = [_sum(own, _dot(row, self.L)) for own, row in zip(second.L, second.S, strict=True)]
        return SLH(S, L, _sum(self.H, second.H, self.exchange(second)), self.size)

    def concatenate(self, second: "SLH") -> "SLH":
        """The concatenation product: S = S₁ ⊕ S₂, L = (L₁, L₂) and H = H₁ + H₂."""
        upper = [[*row, *[ZERO] * second.channels] for row in self.S]
        lower = [[*[ZERO] * self.channels, *row] for row in second.S]
        return SLH(upper + lower, [*self.L, *second.L], _sum(self.H, second.H), self.size)

    def feedback(self, x: int, y: int) -> "SLH":
        """The feedback reduction: the output x is led at once into the input y.

        With T = (1 − S_xy)⁻¹, the other outputs j and inputs k have

        S_jk + S_jy T S_xk,    L_j + S_jy T L_x,    H + Im(Σᵢ Lᵢ† S_iy T L_x)
        """
        round_trips = self._round_trips(self.S[x][y])
        loops = [row[y] @ round_trips for row in self.S]
        returned = [loop @ self.L[x] for loop in loops]
        outputs = [j for j in range(self.channels) if j != x]
        inputs = [k for k in range(self.channels) if k != y]
        S = [[_sum(self.S[j][k], loops[j] @ self.S[x][k]) for k in inputs] for j in outputs]
        L = [_sum(self.L[j], returned[j]) for j in outputs]
        return SLH(S, L, _sum(self.H, _inner(self.L, returned).imaginary_part()), self.size)

    def _round_trips(self, element: Entries) -> Entries:
        """(1 − element)⁻¹."""
        row, column, value, _ = _sum(identity(self.size), element.scaled(-1))
        # Built so, it gets the 32-bit indices that SciPy 1.11 factorises.
        gap = scipy.sparse.csc_matrix((value, (row, column)), (self.size, self.size))
        number = Entries.of_sparse(gap).as_number(self.size)
        try:
            if number is not None:
                inverse = identity(self.size).scaled(1 / number)
            else:
                # Only to raise, where the inverse would warn.
                scipy.sparse.linalg.splu(gap)
                inverse = Entries.of_sparse(scipy.sparse.linalg.inv(gap))
        except (ZeroDivisionError, RuntimeError):
            inverse = identity(self.size)._replace(value=np.full(self.size, np.inf))
        if not inverse.largest() < _MOST_ROUND_TRIPS:
            raise ValueError(
                "The loop from `output` to `input` has no solution: 1 − S[output][input] has no "
                "inverse, so light could circle in it for ever. Add a phase or a loss to the loop."
            )
        return inverse


def no_scattering(channels: int, size: int) -> list[list[Entries]]:
    """S = 1."""
    return [[identity(size) if j == k else ZERO for k in range(channels)] for j in range(channels)]


def _sum(*operators: Entries) -> Entries:
    return Entries.join(operators).merged()


def _dot(constants: Iterable[Entries], operators: Iterable[Entries]) -> Entries:
    return _sum(*(S @ X for S, X in zip(constants, operators, strict=True)))


def _inner(first: Iterable[Entries], second: Iterable[Entries]) -> Entries:
    """Σ firstₖ† secondₖ."""
    return _sum(*(X.dag_times(Y) for X, Y in zip(first, second, strict=True)))

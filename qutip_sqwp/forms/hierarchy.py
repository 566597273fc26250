"""The paper's two hierarchies, R = Σ ρᵐⁿ ⊗ |m⟩⟨n|. The field's state enters only through W."""

import cmath
import math
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from qutip import Qobj

from .. import _checks
from ..errors import EmptyLadderError
from ..light import oscillator
from ..light.joint import JointState, TwoModeSqueezed
from ..light.pulse import Pulse, State
from ..light.state import FieldState
from . import cutoffs
from .algebra import Entries, monomial
from .form import Form
from .ladder import Ladder, Resolution, Sample, Term, geometric_cutoff


class Basis(NamedTuple):
    """The displaced, squeezed number states in which a hierarchy expands the field."""

    alpha: complex = 0
    r: float = 0
    phi: float = 0

    @classmethod
    def of(cls, state: State) -> "Basis":
        if isinstance(state, FieldState):
            return cls(state.alpha, state.frame_squeezing(), state.phi)
        return cls(0, state.r, state.phi) if isinstance(state, TwoModeSqueezed) else cls()


class HierarchyLadder(Ladder):
    """C = ξ (α + cosh r · a† − exp(2iφ) sinh r · a), with ``state`` the field in that basis."""

    def __init__(self, pulse: Pulse, dims: tuple[int, ...], basis: Basis, state: np.ndarray):
        super().__init__(pulse, dims, basis)
        self._basis = basis
        self.weight = normalised(state).T

    def terms(self) -> list[Term]:
        alpha, r, phi = self._basis
        terms = []
        for mode in range(len(self.dims)):
            partner = len(self.dims) - 1 - mode  # itself, or the other of a squeezed pair
            parts = [
                monomial(self.dims).scaled(alpha),
                monomial(self.dims, (mode, 1)).scaled(math.cosh(r)),
                monomial(self.dims, (partner, -1)).scaled(-cmath.rect(math.sinh(r), 2 * phi)),
            ]
            terms.append(Term(mode, Entries.join(parts)))
        return terms

    def coefficients(self, samples: Sequence[Sample]) -> list[complex]:
        return [amplitude for amplitude, _ in samples]

    def initial(self, t: float) -> np.ndarray:
        return np.eye(self.size, dtype=complex)


def normalised(state: np.ndarray) -> np.ndarray:
    """The part of a field state that fits on a ladder, with trace one."""
    trace = state.trace().real
    if trace < 1e-12:
        found = "none of the state of `pulse` lies below it"
        raise EmptyLadderError(_checks.must("n_max", "be high enough to hold the light", found))
    return state / trace


class Hierarchy(Form):
    """What the two hierarchies share."""

    @property
    def blocks(self) -> tuple[Qobj, ...]:
        """The four constant superoperators, which go with 1, ξ, ξ* and |ξ|².

        The first is a ``QobjEvo`` if H or c_ops depend on time. With several packets the order
        is 1, each ξₚ, each ξₚ*, and each ξₚ ξₖ*.
        """
        if not all(operator.isconstant for operator in self._stage.system.L):
            raise ValueError(_checks.must("L", "be constant for `blocks`", "it depends on time"))
        found, own = self._view.blocks(), self._view.system_liouvillian()
        packets = range(1, 1 + sum(len(ladder.dims) for ladder in self._stage.ladders))
        keys = [*product(packets, [0]), *product([0], packets), *product(packets, packets)]
        constant = found[0, 0] + (own(0) if own.isconstant else own)
        return (constant, *(found.get(key, 0 * found[0, 0]) for key in keys))

    def block(self, R: Qobj, m: int | Sequence[int], n: int | Sequence[int]) -> Qobj:
        """The system operator ρᵐⁿ. With several packets ``m`` and ``n`` have an entry for each."""
        system, size = self._stage.system, self._stage.ladder_size
        blocks = self._matrix(R).reshape(system.size, size, system.size, size)
        return system.qobj(blocks[:, self._index("m", m), :, self._index("n", n)])

    def _index(self, name: str, levels: Any) -> int:
        dims = [count for ladder in self._stage.ladders for count in ladder.dims]
        listed = [_checks.integer(name, level) for level in np.atleast_1d(levels)]
        if len(listed) != len(dims) or np.greater_equal(listed, dims).any():
            requirement = f"give a level of at most n_max = {self.n_max} for each packet"
            raise ValueError(_checks.must(name, requirement, f"it is {levels}"))
        return int(np.ravel_multi_index(listed, dims))


class FockHierarchy(Hierarchy):
    """The hierarchy in the number basis, C = ξ a†. See :class:`Form` for the arguments.

    It is exact, and the cheapest form, for a state with at most ``n_max`` photons. With many
    photons its terms cancel, and a higher cutoff does not help.

    >>> pulse = sqwp.Pulse(sqwp.packets.decaying_exponential(1), sqwp.states.fock(1))
    >>> form = sqwp.FockHierarchy(qutip.qzero(2), qutip.destroy(2), pulse, n_max=1)
    >>> result = qutip.mesolve(form.liouvillian, form.initial_state(qutip.basis(2, 0)), [0, 2],
    ...                        e_ops=[form.observable(qutip.num(2))], options=form.options)
    >>> print(f"{result.expect[0][-1].real:.6f} {4 / np.e**2:.6f}")
    0.541341 0.541341
    """

    name = "fock"

    @classmethod
    def levels(cls, pulse: Pulse, resolution: Resolution, start: float) -> tuple[int, ...]:
        return cutoffs.number_levels(pulse.state, resolution)

    @classmethod
    def ladder(cls, pulse: Pulse, dims: tuple[int, ...], target: float) -> Ladder:
        state = pulse.state
        if isinstance(state, FieldState):
            return HierarchyLadder(pulse, dims, Basis(), state.number_matrix(dims[0]))
        return HierarchyLadder(pulse, dims, Basis(), state.number_matrix(dims))


class SqueezedHierarchy(Hierarchy):
    """The hierarchy in the squeezed basis, C = ξ (α + cosh r · a† − exp(2iφ) sinh r · a).

    See :class:`Form` for the arguments. The basis is the displacement and squeezing of the
    pulse, or those of the field state ``basis`` if it is given. The form diverges for strong
    squeezing or long pulses, and then a higher cutoff makes it worse.
    """

    name = "squeezed"

    def __init__(
        self, H: Any, L: Any, pulse: Any, *, basis: FieldState | None = None, **keywords: Any
    ) -> None:
        if basis is not None and not isinstance(basis, FieldState):
            raise _checks.wrong_type("basis", "a state from sqwp.states", basis)
        self._basis = basis
        super().__init__(H, L, pulse, **keywords)

    @classmethod
    def levels(cls, pulse: Pulse, resolution: Resolution, start: float) -> tuple[int, ...]:
        state, r = pulse.state, Basis.of(pulse.state).r
        own = cutoffs.frame_levels(state, [1.0] * len(pulse.packets), resolution)
        if r == 0:
            return own
        spread = resolution.levels(lambda target: geometric_cutoff(math.tanh(r / 2) ** 2, target))
        return tuple(levels + spread - 2 for levels in own)

    @classmethod
    def ladder(cls, pulse: Pulse, dims: tuple[int, ...], target: float) -> Ladder:
        state = pulse.state
        if isinstance(state, FieldState):
            matrix = state.frame_matrix(dims[0])
        elif isinstance(state, JointState):
            matrix = state.number_matrix(dims)
        else:
            matrix = TwoModeSqueezed(0).number_matrix(dims)
        return HierarchyLadder(pulse, dims, Basis.of(state), matrix)

    def _own_ladder(self, pulse: Pulse, dims: tuple[int, ...]) -> Ladder:
        if self._basis is None:
            return super()._own_ladder(pulse, dims)
        if not isinstance(pulse.state, FieldState):
            raise ValueError(_checks.must("basis", "be None for a joint state", "it is given"))
        basis, reach = Basis.of(self._basis), pulse.state.number_reach(1e-24)
        unitary = oscillator.gaussian_unitary(reach, dims[0], *basis)
        matrix = unitary.conj().T @ pulse.state.number_matrix(reach) @ unitary
        return HierarchyLadder(pulse, dims, basis, matrix)

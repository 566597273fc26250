"""The ladders of the squeezed and the Fock hierarchy. The field's state enters only through W.

Both are from Gross, Baragiola, Stace and Combes, "Master equations and quantum trajectories for
squeezed wave packets", Phys. Rev. A 105, 023721 (2022), which this package calls "the paper". Their
operators ρᵐⁿ are the blocks of one matrix, R = Σ ρᵐⁿ ⊗ |m⟩⟨n|. ``docs/forms.md`` has the equations.
"""

import cmath
import math

import numpy as np

from .. import _checks
from .._numerics.entries import Entries, monomial
from .._saved import Fields
from ..resolution import FormKind, Resolution
from . import cutoffs, oscillator
from .joint import JointState
from .ladder import Ladder, normalised
from .photons import joint_ladder
from .protocol import Basis, PacketsInState, State
from .state import FieldState

# Up to this many photons the Fock hierarchy is as fast as the cascade, and does not cancel.
FOCK_PHOTONS = 6


class PulseLadder(Ladder):
    """What the ladders of a pulse share."""

    light: PacketsInState

    def angle(self, start: float, end: float) -> float:
        shares = (packet.sample(start)[1] - packet.sample(end)[1] for packet in self.light.packets)
        return 2 * self.light.state.photons * sum(shares)

    def unit_coefficients(self, t: float) -> list[complex]:
        """For one packet: those with which ``fields`` gives b = C/ξ, also where ξ = 0."""
        raise NotImplementedError


class HierarchyLadder(PulseLadder):
    """C = ξ (α + cosh r · a† − exp(2iφ) sinh r · a), with ``state`` the field in that basis."""

    def __init__(
        self,
        pulse: PacketsInState,
        dims: tuple[int, ...],
        window: tuple[float, float],
        basis: Basis,
        state: np.ndarray,
    ) -> None:
        super().__init__(pulse, dims, window, basis)
        self._basis = basis
        self.count = len(dims)
        self.weight = normalised(state).T

    def fields(self) -> list[Entries]:
        alpha, r, phi = self._basis
        fields = []
        for mode in range(len(self.dims)):
            partner = len(self.dims) - 1 - mode  # itself, or the other of a squeezed pair
            parts = [
                monomial(self.dims).scaled(alpha),
                monomial(self.dims, (mode, 1)).scaled(math.cosh(r)),
                monomial(self.dims, (partner, -1)).scaled(-cmath.rect(math.sinh(r), 2 * phi)),
            ]
            fields.append(Entries.join(parts).times(1 + mode))
        return fields

    def coefficients(self, t: float, round_off: float = 0.0) -> list[complex]:
        return [packet.sample(t)[0] for packet in self.light.packets]

    def unit_coefficients(self, t: float) -> list[complex]:
        return [1]

    def initial(self, t: float) -> np.ndarray:
        return np.eye(self.size, dtype=complex)

    def recipe(self) -> Fields:
        return {"dims": self.dims, "basis": tuple(self._basis), "weight": self.weight}


def small_ladders(pulse: PacketsInState, resolution: Resolution, start: float) -> list[Ladder]:
    """The small ladder of a joint state, unless one for each packet is asked for or cheaper."""
    if not isinstance(pulse.state, JointState) or resolution.whole or pulse in resolution.fixed:
        return []
    is_cascade = resolution.form is FormKind.CASCADE and not pulse.is_source
    if is_cascade and pulse.total_photons > FOCK_PHOTONS:
        return []
    ladder = joint_ladder(pulse, pulse.state, resolution, start)
    # A cascade has fewer terms, and its trajectories can be kets.
    gain = 1 if not is_cascade else 2 if resolution.varying else 4
    return [ladder] if gain * ladder.size <= math.prod(pulse.state.dims) else []


def fock_ladders(pulse: PacketsInState, resolution: Resolution, start: float) -> list[Ladder]:
    dims = resolution.fixed.get(pulse) or pulse.state.number_levels(resolution)
    resolution.admit(math.prod(dims))
    matrix = pulse.state.matrix_in_number_basis(dims)
    return [HierarchyLadder(pulse, dims, window(pulse, resolution, start), Basis(), matrix)]


def squeezed_ladders(pulse: PacketsInState, resolution: Resolution, start: float) -> list[Ladder]:
    state = pulse.state
    dims = resolution.fixed.get(pulse) or _squeezed_levels(state, resolution)
    resolution.admit(math.prod(dims))
    matrix = state.matrix_in_frame(dims, [1.0] * state.modes)
    return [HierarchyLadder(pulse, dims, window(pulse, resolution, start), state.frame, matrix)]


def _squeezed_levels(state: State, resolution: Resolution) -> tuple[int, ...]:
    """The state's own levels in its frame, and those over which the hierarchy spreads it."""
    own = state.frame_levels([1.0] * state.modes, resolution)
    if state.frame.r == 0:
        return own
    ratio = math.tanh(state.frame.r / 2) ** 2
    spread = resolution.levels(lambda target: cutoffs.geometric_cutoff(ratio, target))
    return tuple(levels + spread - 2 for levels in own)


def ladder_in_basis(pulse: PacketsInState, dims: tuple[int, ...], state: FieldState) -> Ladder:
    """The squeezed hierarchy in the displacement and squeezing of another ``state``."""
    if not isinstance(pulse.state, FieldState):
        raise ValueError(_checks.must("basis", "be None for a joint state", "it is given"))
    basis = state.frame
    reach = pulse.state.number_reach(1e-24)
    unitary = oscillator.gaussian_unitary(reach, dims[0], *basis)
    matrix = unitary.conj().T @ pulse.state.number_matrix(reach) @ unitary
    return HierarchyLadder(pulse, dims, (-math.inf, math.inf), basis, matrix)


def window(pulse: PacketsInState, resolution: Resolution, start: float) -> tuple[float, float]:
    """The window of a ladder which serves all that is left of a pulse."""
    return (-math.inf, math.inf) if resolution.whole else (start, pulse.support[1])

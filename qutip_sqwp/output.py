"""Observables of the output field b = S b_in + L, for ``e_ops``."""

import cmath
from dataclasses import dataclass
from typing import Literal

import numpy as np

from . import _checks
from .forms.algebra import Operator, left, sandwich
from .forms.stage import Stage

__all__ = ["FieldObservable", "amplitude", "flux", "quadrature"]


@dataclass(frozen=True)
class FieldObservable:
    """An entry of ``e_ops`` that measures the outgoing light, not the system."""

    kind: Literal["flux", "amplitude", "quadrature"]
    channel: int = 0
    phase: float = 0.0

    def of_matrices(self, stage: Stage, field: Operator, states: np.ndarray) -> np.ndarray:
        """The value in each state of a batch, given the output operator X of the channel."""
        if self.kind == "flux":
            return stage.trace(sandwich(field, states)).real
        return self.of_amplitude(stage.trace(left(field, states)))

    def of_amplitude(self, mean: np.ndarray) -> np.ndarray:
        return mean if self.kind == "amplitude" else 2 * (cmath.exp(-1j * self.phase) * mean).real


def flux(channel: int = 0) -> FieldObservable:
    """The photon flux ⟨b†b⟩, in photons per unit time."""
    return FieldObservable("flux", _checks.integer("channel", channel))


def amplitude(channel: int = 0) -> FieldObservable:
    """The complex mean field ⟨b⟩."""
    return FieldObservable("amplitude", _checks.integer("channel", channel))


def quadrature(phase: float = 0, channel: int = 0) -> FieldObservable:
    """⟨exp(−iθ) b + exp(iθ) b†⟩ at θ = ``phase``: the mean homodyne current."""
    index = _checks.integer("channel", channel)
    return FieldObservable("quadrature", index, _checks.real("phase", phase))

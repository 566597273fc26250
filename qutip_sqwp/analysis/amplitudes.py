"""The evolution of a ket while no photon leaves, with the light that comes in as a pure state.

The ket obeys dφ/dt = A φ for the drift A, and a photon that leaves at some time multiplies it by X.
Each ladder enters with one vector and is closed with another, which together say that the light
starts in its state and that none of it is left.

======================================== ===================== =====================
ladder                                   enters as             is closed with
======================================== ===================== =====================
the Fock hierarchy, where C adds photons the vacuum            the light's state
a few photons, where C takes them out    the light's state     the vacuum
a source that emits the light            its vacuum            its vacuum
======================================== ===================== =====================
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import qutip

from .. import _checks, defaults
from ..light.ladder import Ladder, Light
from ..model.equation import Equation
from ..model.model import Model, handovers
from ..model.system import System
from ..trajectories.grid import Grid
from ..trajectories.series import SERIES_PRECISION

# The steps are of fourth order, and none turns the system by more than this before it is refined.
_STEP_ANGLE = 0.2
# The first amplitude above this part of the largest fixes the phase of a state.
_LEADING = 1e-6


class Stretch(NamedTuple):
    """The ``propagator`` from the end of the last stretch. It reaches these ``places`` of times."""

    equation: Equation
    propagator: np.ndarray
    places: range


def pure_state(name: str, matrix: np.ndarray) -> np.ndarray:
    """The ket of a density matrix, with a positive first amplitude."""
    weights, kets = np.linalg.eigh(matrix)
    if (rest := weights[:-1].sum() / weights.sum()) > defaults.LOST_LIGHT:
        raise not_pure(name, f"it is a mixture, with {rest:.2g} of it in further states")
    ket = kets[:, -1] * math.sqrt(weights[-1])
    leading = ket[np.argmax(np.abs(ket) > _LEADING * np.abs(ket).max())]
    return ket * abs(leading) / leading


def not_pure(name: str, found: str) -> ValueError:
    remedy = "Otherwise use field_correlation or output_state."
    return ValueError(f"{_checks.must(name, 'be pure to have a wave function', found)} {remedy}")


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """For one run of a ``model``, with steps of this ``fineness``.

    ``phases`` has a factor for the first state of each source, if it needs one.
    """

    model: Model
    fineness: float
    phases: Mapping[Light, complex] = field(default_factory=dict)

    def stretches(self, times: np.ndarray) -> Iterator[Stretch]:
        """The first propagator starts from the system alone."""
        model = self.model
        grid = Grid(model, times, _STEP_ANGLE, exact=True)
        equation = model.bare
        t = float(times[0])
        for leg in grid.refined(self.fineness, len(model.resolution.targets)):
            columns = self._handover(equation, leg.equation, t)[:, None]
            equation = leg.equation
            for step in leg.steps:
                columns = step.drifted(columns, SERIES_PRECISION)
                t = step.end
            yield Stretch(equation, columns[:, 0], leg.places)

    def with_vacuum_phases(self) -> "Amplitudes":
        """A source's Hamiltonian leaves a phase open. This makes ⟨vacuum|light⟩ positive."""
        sources = {x.light for group in self.model.groups for x in group if x.radiates}
        amplitudes = {source: self._alone(source, None)[0] for source in sources}
        phases = {source: abs(x) / x for source, x in amplitudes.items()}
        return Amplitudes(self.model, self.fineness, phases)

    def closing(self, ladder: Ladder, t: float) -> np.ndarray:
        """The row that says that nothing is left of the light, at any time of its ladder."""
        if ladder.radiates and t < ladder.light.support[1] - self.model.margin:
            return self._alone(ladder.light, t)
        return _ends(ladder, ladder.start)[1]

    def _alone(self, source: Light, start: float | None) -> np.ndarray:
        """The amplitudes that a source emits nothing from ``start`` on, or at all.

        They are a row of the propagator of the source beside an idle two-level system. The second
        of the three times is ``start``, at which the product of the propagators begins anew.
        """
        first = self.model.window[0]
        idle = System.read(qutip.qzero(2), [0] * self.model.system.channels)
        times = np.array([first, first if start is None else start, source.support[1]])
        model = Model(idle, [source], self.model.resolution, (first, times[-1]))
        product = np.eye(2)
        for equation, propagator, places in Amplitudes(model, self.fineness).stretches(times):
            product = propagator @ product
            if start is not None and 1 in places:
                product = np.eye(equation.dimension)
        # The idle system stays in its first level, and the vacuum is the source's first.
        return product[0, : product.shape[1] // 2]

    def _handover(self, old: Equation, new: Equation, t: float) -> np.ndarray:
        matrix = np.eye(old.dimension, dtype=complex)
        for before, after, leaving, coming in handovers(old, new):
            if coming is None:
                assert leaving is not None
                change = _ends(leaving, leaving.start)[1][None]
            elif leaving is None:
                if coming.radiates:
                    _require_empty(pure_state("pulse", coming.initial(t)))
                change = _ends(coming, t)[0][:, None] * self.phases.get(coming.light, 1)
            else:
                change = coming.inherit(leaving)
            matrix = (change @ matrix.reshape(before, change.shape[1], -1)).reshape(
                before * len(change) * after, -1
            )
        return matrix


def _require_empty(ket: np.ndarray) -> None:
    """The phase of a source is fixed by its vacuum, so it must start there, and be pumped."""
    if 1 - abs(ket[0]) ** 2 > defaults.LOST_LIGHT:
        found = "a source starts with light in it; give that light as a Pulse"
        raise ValueError(_checks.must("pulse", "start from vacuum to have a wave function", found))


def _ends(ladder: Ladder, t: float) -> tuple[np.ndarray, np.ndarray]:
    """The vectors with which a ladder enters at ``t``, and with which it is closed at its end."""
    lowest = np.eye(ladder.size, dtype=complex)[0]
    if ladder.radiates:
        if ladder.losses():
            raise not_pure("pulse", "a part of it is lost or mixed")
        return lowest, lowest
    assert ladder.weight is not None
    if not ladder.only_lowers:
        return lowest, pure_state("pulse", ladder.weight.T)
    # The vacuum is the level from which no photon can be taken.
    has_photons = np.isin(range(ladder.size), np.concatenate([C.column for C in ladder.fields()]))
    vacuum = np.sqrt(ladder.weight.diagonal()) * ~has_photons
    return pure_state("pulse", ladder.initial(t)), vacuum

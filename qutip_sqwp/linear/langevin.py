"""The linear Langevin equations of a system, the amplifiers before it, and the output modes after.

The variables z are all the x and then all the p, each in that order of their owners. With the
symplectic form Ω, an oscillator whose jump operator is L = ℓ·r + c obeys, in the field b,

    dr/dt = 2Ω ∂H/∂r + Re [k (L/2 + b)],    with the kick k = −4iΩℓ*

and sends on b + L. An output mode v sums up that field, as B = ∫ v* b dt. Together they give

    dz/dt = A z + f + Re [N b_in] + noise

The *excess* E, which is the covariance less that of vacuum, then obeys dE/dt = A E + E Aᵀ + D. A
pulse enters b_in as Σ ξₖ Bₖ with constant Bₖ. Since E is normally ordered, those count as classical
variables with the pulse's own excess, whatever its state is.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._numerics.scan import Mesh
from ..analysis.moments import ModeList
from ..light.gaussian import excess_of, symplectic_form
from ..sources.parametric import Amplifier
from .reading import LinearSystem


class Equations(NamedTuple):
    """At one time. Each complex matrix M stands for Re [M b], or for the operators M·(z, 1).

    Attributes
    ----------
    drift
        A, with f as a last column.
    inputs
        N, with a column for each channel.
    vacuum
        The same for each port at which vacuum enters: the channels, and then all losses.
    outputs
        A row for each channel: what the amplifiers and the system add to its output.
    """

    drift: np.ndarray
    inputs: np.ndarray
    vacuum: np.ndarray
    outputs: np.ndarray


class Langevin:
    """For so many ``photons`` of white noise in each input channel.

    Attributes
    ----------
    size
        The number of the variables z.
    of_system, of_modes
        The places in z of the system's quadratures, and of those of the output modes.
    """

    def __init__(
        self,
        system: LinearSystem,
        amplifiers: Sequence[Amplifier],
        photons: Sequence[float],
        modes: ModeList,
    ) -> None:
        self.system = system
        self.amplifiers = amplifiers
        self.modes = modes
        self.photons = np.array(photons or [0.0] * len(system.S))
        counts = [system.count, *(len(light.channels) for light in amplifiers), len(modes.packets)]
        total = sum(counts)
        self.size = 2 * total
        owned = np.split(np.arange(total), np.cumsum(counts)[:-1])
        self.of_system, *self._of_amplifiers, self.of_modes = (
            np.append(own, total + own) for own in owned
        )
        self._symplectic = symplectic_form(total)
        self._sources = self._source_rows()

    @property
    def meshes(self) -> list[Mesh]:
        pumps = [light.pumped.mesh for light in self.amplifiers if light.pumped]
        return [*pumps, *(packet.mesh for packet in self.modes.packets)]

    @property
    def has_constant_pumps(self) -> bool:
        return all(light.is_stationary for light in self.amplifiers)

    def first_excess(self, of_system: np.ndarray, t: float) -> np.ndarray:
        """Each amplifier starts in the steady state of its pump."""
        excess = np.zeros((self.size, self.size))
        excess[np.ix_(self.of_system, self.of_system)] = of_system
        for light, own in zip(self.amplifiers, self._of_amplifiers, strict=True):
            number, pair = light.steady(t)
            one = np.eye(len(light.channels))
            excess[np.ix_(own, own)] = excess_of(number * one, pair * one[::-1])
        return excess

    def without_modes(self, t: float) -> Equations:
        """Those of the amplifiers and the system. The output modes do not move."""
        system = self.system
        channels = len(system.S)
        columns = np.append(self.of_system, self.size)
        gradient = np.zeros((self.size, self.size + 1))
        gradient[np.ix_(self.of_system, columns)] = system.gradient.at(t).real
        drift = 2 * self._symplectic @ gradient
        for light, own in zip(self.amplifiers, self._of_amplifiers, strict=True):
            drift[np.ix_(own, own)] = _pump_drift(light, t)
        jumps = np.zeros((len(system.jumps), self.size + 1), complex)
        jumps[:, columns] = [jump.at(t) for jump in system.jumps]
        kicks, source_kicks = (
            -4j * self._symplectic @ rows[:, :-1].conj().T for rows in (jumps, self._sources)
        )
        inputs = kicks[:, :channels] @ system.S
        arriving = self._sources[:channels]
        drift += (kicks @ jumps / 2 + source_kicks @ self._sources / 2 + inputs @ arriving).real
        losses = [kicks[:, channels:], source_kicks[:, channels:]]
        vacuum = np.hstack([inputs + source_kicks[:, :channels], *losses])
        return Equations(drift, inputs, vacuum, jumps[:channels] + system.S @ arriving)

    def with_modes(self, t: float, own: Equations) -> Equations:
        """The rows of the output modes, added to those ``own`` of :meth:`without_modes`."""
        if not self.modes.packets:
            return own
        channels = len(own.outputs)
        count = len(self.modes.packets)
        collecting = np.zeros((self.size, channels), complex)
        for k, (packet, channel) in enumerate(zip(*self.modes, strict=True)):
            amplitude = 2 * packet.sample(t)[0].conjugate()
            collecting[self.of_modes[k], channel] = amplitude
            collecting[self.of_modes[count + k], channel] = -1j * amplitude
        passing = collecting @ self.system.S
        vacuum = own.vacuum.copy()
        vacuum[:, :channels] += passing
        drift = own.drift + (collecting @ own.outputs).real
        return Equations(drift, own.inputs + passing, vacuum, own.outputs)

    def diffusion(self, equations: Equations) -> np.ndarray:
        """D. The noise of the vacuum counts only as far as it does not make up for the damping."""
        A = equations.drift[:, :-1]
        D = (equations.vacuum @ equations.vacuum.conj().T).real / 4 + A + A.T
        # The vacuum that an output mode collects is no excess.
        D[self.of_modes[:, None], self.of_modes] = 0
        if self.photons.any():
            D += ((equations.inputs * self.photons) @ equations.inputs.conj().T).real / 2
        return D

    def _source_rows(self) -> np.ndarray:
        """The amplifiers' jump operators: one for each channel, and then the loss of each."""
        channels = len(self.system.S)
        rows = np.zeros((2, channels, self.size + 1), complex)
        for light, own in zip(self.amplifiers, self._of_amplifiers, strict=True):
            shares = np.sqrt([light.efficiency, 1 - light.efficiency])
            for channel, places in zip(light.channels, own.reshape(2, -1).T, strict=True):
                a = math.sqrt(2 * light.gamma_c) * np.array([0.5, 0.5j])
                rows[:, channel, places] = np.outer(shares, a)
        return rows.reshape(2 * channels, -1)


def _pump_drift(light: Amplifier, t: float) -> np.ndarray:
    """da/dt = −iΔ a − g a† on its quadratures. With two cavities, a† is that of the other."""
    one = np.eye(len(light.channels))
    gain = light.gain(t)
    rotation = np.kron([[0, light.detuning], [-light.detuning, 0]], one)
    return rotation - np.kron([[gain.real, gain.imag], [gain.imag, -gain.real]], one[::-1])

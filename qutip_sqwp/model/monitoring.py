"""Currents under white thermal noise, as perfect homodyne detection of other channels.

The jump operators √n̄ L̃ and √n̄ L̃† of one noisy input belong to two further channels p and q in
vacuum. Its classical field is then √n̄ (p − q†), so each current is a quadrature of a sum of
channels. The currents have white noise with the real covariance C/Δt,

    C = 1 + 2 Re(f N f†)

where f takes the outputs to the monitored fields. The *whitened* currents C^(−1/2) I commute and
have the noise of vacuum. With further channels for what the detectors lose, they therefore belong
to orthonormal sums of channels, and a network of beam splitters makes each of those a channel of
its own. Such a network leaves the master equation as it is.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from .._numerics.cache import Cache
from .._numerics.entries import ZERO
from .._numerics.linalg import hermitian_power
from .noise import WhiteNoise
from .slh import SLH
from .system import System


class NoisyCurrents:
    """For each current, ``factors`` has its channel and what multiplies that output.

    Attributes
    ----------
    colouring, whitening
        C^(1/2) and its inverse.
    """

    def __init__(self, noise: WhiteNoise, factors: Sequence[tuple[int, complex]]) -> None:
        fields = np.zeros((len(factors), len(noise.amplitudes)), complex)
        for row, (channel, factor) in zip(fields, factors, strict=True):
            row[channel] = factor
        of_noise = fields @ noise.amplitudes
        covariance = np.eye(len(fields)) + 2 * (of_noise @ of_noise.conj().T).real
        self.colouring = hermitian_power(covariance, 0.5)
        self.whitening = hermitian_power(covariance, -0.5)
        # The columns are the outputs, each p, each q, and a loss for each current.
        seen = self.whitening @ np.hstack([fields, of_noise, -of_noise.conj()])
        lost = hermitian_power(np.eye(len(seen)) - seen @ seen.conj().T, 0.5)
        monitored = np.hstack([seen, lost])
        self._network = np.vstack([monitored, null_space(monitored).conj().T])

    @property
    def channels(self) -> int:
        """Those of the :meth:`rerouted` system."""
        return len(self._network)

    def rerouted(self, system: System) -> System:
        """A system with the same master equation. Its first outputs give the whitened currents."""
        further = [*system.noise_jumps, *[ZERO] * len(self.colouring)]
        slh = system.slh.concatenate(SLH.in_vacuum(further, system.size))
        slh = slh.series(SLH.of_optics(self._network, system.size))
        return replace(system, slh=slh, noise=None, cache=Cache())

"""The modes of the outgoing light, and the squeezing in one of them."""

import numpy as np
import pytest
import qutip

import qutip_sqwp as sqwp
from qutip_sqwp import Pulse, packets, states
from tests.support import CHIRP, EXCITED, IDLE, LOWER, NOTHING, close


@pytest.mark.parametrize("alpha", [1e3, 3e4 + 4e4j])
@pytest.mark.parametrize("db", [0, 6])
def test_a_displacement_leaves_the_variance_as_it_is(alpha, db):
    light = {"L": 0, "pulse": Pulse(CHIRP, states.squeezed(db=db, phi=0.3, alpha=alpha))}
    phases = 0.3 + np.array([0, np.pi / 2])
    variances = sqwp.output_variance(*NOTHING, [0, 2], mode=CHIRP, phase=phases, **light)
    close(variances, [-db, db], 1e-4)


def test_a_phase_that_is_uncertain_adds_noise_to_bright_light():
    # The system turns the light by ±θ, so that p has the mean ±2α sin θ.
    alpha, theta = 1e3, 1e-3
    S, mixed = (1j * theta * qutip.sigmaz()).expm(), qutip.qeye(2) / 2
    light = {"L": 0, "S": S, "pulse": Pulse(CHIRP, states.coherent(alpha)), "mode": CHIRP}
    variances = sqwp.output_variance(IDLE, mixed, [0, 2], phase=[0, np.pi / 2], **light)
    close(variances, 10 * np.log10([1, 1 + (2 * alpha * np.sin(theta)) ** 2]), 1e-4)


def test_strong_squeezing_passes_a_splitter_with_its_loss():
    S = np.array([[0.8j, 0.6], [0.6, 0.8j]])
    light = {"L": [0, 0], "S": S, "pulse": Pulse(CHIRP, states.squeezed(db=16, phi=0.3))}
    phases = 0.3 + np.array([np.pi / 2, 0, np.pi / 4])
    variances = sqwp.output_variance(*NOTHING, [0, 2], mode=CHIRP, phase=phases, **light)
    exact = 0.36 + 0.64 * np.array([10**-1.6, 10**1.6, (10**-1.6 + 10**1.6) / 2])
    close(variances, 10 * np.log10(exact), 1e-4)


@pytest.mark.parametrize("start", [50, 25, 37.3])
def test_a_brief_coupling_releases_one_photon(start):
    L = [LOWER, lambda t: 40 * (start < t < start + 0.02)]
    modes = sqwp.output_modes(IDLE, EXCITED, [0, 100], L=L, pulse=None)
    close([*modes.occupations, modes.photons], [1, 0, 0, 1], 3e-5)
    close(abs(modes.packets[0].overlap(packets.decaying_exponential(1600, start))), 1, 3e-5)

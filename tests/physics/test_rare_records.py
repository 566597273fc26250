"""Records whose probability is far below the part of a pulse that a source keeps back."""

import numpy as np
import pytest
from scipy.stats import norm

import qutip_sqwp as sqwp
from qutip_sqwp import Pulse, packets, states
from tests.support import GROUND, IDLE, LOWER, NOTHING, NUMBER, close

BELL = packets.gaussian(10, 1)


@pytest.mark.parametrize("efficiency", [1, 0.5])
@pytest.mark.parametrize(
    ("packet", "t"), [(BELL, 17.5), (BELL, 19), (BELL, 1.5), (packets.decaying_exponential(2), 19)]
)
def test_a_click_far_in_a_tail_has_the_density_of_the_packet(packet, t, efficiency):
    light = {"L": 0, "pulse": Pulse(packet, states.fock(1)), "efficiency": efficiency}
    result = sqwp.filter_counts(*NOTHING, [0, 25], **light, clicks=[t])
    close(result.log_likelihood, np.log(efficiency * abs(packet(t)) ** 2), 3e-3)


def test_a_photon_that_has_not_come_is_in_the_tail():
    light = {"L": 0, "pulse": Pulse(BELL, states.fock(1)), "e_ops": [sqwp.output.flux()]}
    result = sqwp.filter_counts(*NOTHING, [0, 17.5], **light, clicks=[])
    close(result.log_likelihood, norm.logsf(7.5), 3e-3)
    assert result.expect[0][-1] == pytest.approx(norm.pdf(7.5) / norm.sf(7.5), rel=1e-3)


def test_the_second_of_a_pair_may_come_late():
    pulse = Pulse(BELL, states.squeezed(np.log(2)))
    result = sqwp.filter_counts(*NOTHING, [0, 25], L=0, pulse=pulse, clicks=[10, 17.5])
    close(result.log_likelihood, np.log(0.144 * 2 * abs(BELL(10) * BELL(17.5)) ** 2), 3e-3)


@pytest.mark.parametrize("c_ops", [[], [1e-9 * NUMBER]])
def test_an_atom_holds_the_photon_until_its_late_click(c_ops):
    light = {"L": LOWER, "pulse": Pulse(packets.square(2), states.fock(1)), "e_ops": [NUMBER]}
    result = sqwp.filter_counts(IDLE, GROUND, [0, 45, 50], c_ops, **light, clicks=[46])
    close(result.expect[0], [0, 1, 0], 1e-4)
    close(result.log_likelihood, np.log(2 * (1 - np.exp(-1)) ** 2) - 44, 3e-3)


def test_a_photon_that_never_comes_is_impossible():
    with pytest.raises(sqwp.ImpossibleRecordError, match="`clicks`.*1e-20"):
        sqwp.filter_counts(*NOTHING, [0, 25], L=0, pulse=Pulse(BELL, states.fock(1)), clicks=[])

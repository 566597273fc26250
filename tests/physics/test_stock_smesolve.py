"""Stock `qutip.smesolve` on each form, against a virtual cavity under the same noise."""

import subprocess
import sys

import numpy as np
import pytest
import qutip

import qutip_sqwp as sqwp
from qutip_sqwp import Pulse, packets, states
from tests.support import (
    FORMS,
    GROUND,
    IDLE,
    LOWER,
    NUMBER,
    QUIET,
    assert_same_mean,
    close,
    distance,
    random_system,
)

R, PHI, PHASE, DURATION, LEVELS = 0.15, 0.3, 0.7, 2, 9
PULSE = Pulse(packets.square(DURATION).detuned(0.8), states.squeezed(R, PHI))
TIMES, RUN = np.linspace(0, 0.6, 7), {"ntraj": 1, "seeds": 5}
OPTIONS = {**QUIET, "dt": 1e-3, "store_measurement": True}


def virtual_cavity(H, rho0, system, efficiency, heterodyne, method):
    one, a = qutip.qeye(LEVELS), qutip.qeye(H.dims[0]) & qutip.destroy(LEVELS)
    C = qutip.QobjEvo([a, lambda t: np.exp(-0.8j * t) / np.sqrt(DURATION - t)])
    # QuTiP 5.1 makes the superoperator of a dense operator dense, which takes minutes to solve.
    L, S, loss, H = ((x & one).to("csr") for x in (system["L"], system["S"], system["c_ops"][0], H))
    X, exchange = L + S * C, L.dag() * S * C
    light = qutip.squeeze(LEVELS, R * np.exp(2j * PHI)) * qutip.basis(LEVELS, 0)
    return qutip.smesolve(
        H + (exchange - exchange.dag()) / 2j,
        rho0 & light.proj(),
        TIMES,
        [loss, np.sqrt(1 - efficiency) * X],
        [np.sqrt(efficiency) * np.exp(-1j * PHASE) * X],
        heterodyne,
        options={**OPTIONS, "method": method},
        **RUN,
    )


@pytest.mark.parametrize(
    ("heterodyne", "method"), [(False, "platen"), (True, "platen"), (False, "explicit1.5")]
)
@pytest.mark.parametrize("name", FORMS)
def test_states_and_current_are_those_of_a_virtual_cavity(name, heterodyne, method):
    H, rho0, system = random_system(11)
    right = virtual_cavity(H, rho0, system, 0.8, heterodyne, method)
    form = FORMS[name](H, pulse=PULSE, n_max=LEVELS - 1, **system)
    options = {**OPTIONS, "method": method}
    keywords = form.stochastic(rho0, phase=PHASE, efficiency=0.8, options=options)
    result = qutip.smesolve(tlist=TIMES, heterodyne=heterodyne, **keywords, **RUN)
    reduced = [form.system_state(state) for state in result.states]
    assert distance(reduced, [state.ptrace(0) for state in right.states]) < 2e-4
    close(result.measurement, right.measurement, 5e-4)
    close(result.dW, right.dW, 1e-14)
    assert options == {**OPTIONS, "method": method}


def drive(t, strength):
    return strength


@pytest.mark.parametrize("name", FORMS)
def test_args_a_superoperator_and_the_maps(name):
    def run(strength, c_ops, options=None, args=None):
        H = [[qutip.sigmax(), drive]]
        form = FORMS[name](H, LOWER, PULSE, n_max=3, c_ops=c_ops, args={"strength": strength})
        keywords = form.stochastic(GROUND, options={**QUIET, **(options or {})})
        e_ops = [form.observable(NUMBER)]
        return qutip.smesolve(tlist=[0, 0.1], e_ops=e_ops, ntraj=2, seeds=1, args=args, **keywords)

    plain, dephasing = run(3, [NUMBER]).expect, [qutip.lindblad_dissipator(NUMBER)]
    assert plain[0][-1] > 0.05
    close(run(0, dephasing, args={"strength": 3}).expect, plain, 1e-12)
    for kind in ("parallel", "loky"):
        close(run(3, dephasing, {"map": kind, "num_cpus": 2}).expect, plain, 1e-12)


@pytest.mark.parametrize("name", FORMS)
def test_a_run_passes_the_sharp_end_of_a_packet(name):
    pulse, times = Pulse(packets.square(0.5), states.fock(1)), [0, 0.5, 0.6]
    form = FORMS[name](IDLE, LOWER, pulse, n_max=1)
    keywords = form.stochastic(GROUND, efficiency=0.5, options=QUIET)
    result = qutip.smesolve(
        tlist=times, e_ops=[form.observable(NUMBER)], ntraj=12, seeds=2, **keywords
    )
    exact = sqwp.mesolve(IDLE, GROUND, times, L=LOWER, pulse=pulse, e_ops=[NUMBER])
    assert_same_mean(result, exact, slack=5e-3)


def test_a_diverging_hierarchy_does_not_pass_in_silence():
    pulse = Pulse(packets.square(4), states.squeezed(1.2))
    keywords = sqwp.SqueezedHierarchy(IDLE, LOWER, pulse, n_max=10).stochastic(
        GROUND, options={**QUIET, "dt": 2e-3}
    )
    with pytest.raises((sqwp.UnphysicalStateError, sqwp.TruncationWarning), match="Cascade"):
        qutip.smesolve(tlist=np.linspace(0, 4, 41), ntraj=2, seeds=1, **keywords)


def test_a_method_that_needs_derivatives_is_refused():
    form = sqwp.FockHierarchy(IDLE, LOWER, PULSE, n_max=2)
    with pytest.raises(ValueError, match="`options.'method'.`.*'platen'"):
        form.stochastic(GROUND, options={"method": "milstein"})


def test_importing_registers_nothing():
    names = "set(qutip.SMESolver.avail_integrators())"
    script = f"import qutip; before = {names}; import qutip_sqwp; assert before == {names}"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0

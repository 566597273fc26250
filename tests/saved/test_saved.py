"""What any release saved opens whole."""

import copy
import gzip
import pickle
import pickletools
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import qutip

import qutip_sqwp as sqwp
from qutip_sqwp._saved import FORMAT

from ..support import close
from . import design_samples, samples
from .samples import LIGHT, START, TIMES, H

VERSIONS = range(1, FORMAT + 1)
pytestmark = pytest.mark.filterwarnings("ignore::qutip_sqwp.LostLightWarning")


@cache
def opened(version):
    return pickle.loads(gzip.decompress(samples.path(version).read_bytes()))


def again(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("treat", [lambda thing: thing, again, copy.copy, copy.deepcopy])
def test_everything_reads_as_it_did(version, treat):
    saved = opened(version)
    for name, thing in saved["things"].items():
        expected = saved["readings"][name]
        found = samples.readings(treat(thing))
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11, err_msg=name)


@pytest.mark.parametrize("version", VERSIONS)
def test_light_drives_a_system_as_it_did(version):
    saved = opened(version)
    for name, expected in saved["responses"].items():
        close(samples.response(saved["things"][name]), expected, 2e-5)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize(
    ("name", "solver", "options"),
    [
        ("clicks", sqwp.mcsolve, {"store_states": True}),
        ("current", sqwp.smesolve, {"store_measurement": True, "store_final_state": True}),
    ],
)
def test_a_saved_ensemble_merges_with_a_new_one(version, name, solver, options):
    old = opened(version)["things"][name]
    new = samples.ensemble(solver, seed=2, **options)
    for merged in (old + new, again(new) + old):
        assert merged.num_trajectories == 6
        close(merged.expect, np.add(old.expect, new.expect) / 2, 1e-12)
        mean = (old.average_final_state + new.average_final_state) / 2
        close(merged.average_final_state.full(), mean.full(), 1e-12)


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_release_does_not_vouch_for_the_cutoff(version):
    assert np.isnan(opened(version)["things"]["mean"].truncation.system_error)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_new_pickle_names_no_module_of_the_package(version):
    stream = pickle.dumps(opened(version)["things"], protocol=2)
    names = {text for code, text, _ in pickletools.genops(stream) if code.name == "GLOBAL"}
    ours = {name for name in names if name.startswith("qutip_sqwp")}
    assert ours == {"qutip_sqwp _restore", "qutip_sqwp.diagnostics SweepRow"}


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="newer release"):
        sqwp._restore("Pulse", FORMAT + 1, {})


def test_different_observables_do_not_merge():
    def run(e_op, seed):
        options = {"progress_bar": ""}
        return sqwp.mcsolve(
            H, START, TIMES, e_ops=[e_op], ntraj=2, seeds=seed, options=options, **LIGHT
        )

    with pytest.raises(ValueError, match="e_ops"):
        again(run(lambda t, rho: t, 1)) + run(qutip.num(2), 2)
    with pytest.raises(ValueError, match="e_ops"):
        again(run(lambda t, rho: rho[0, 0], 1)) + run(lambda t, rho: rho[1, 1], 2)


@pytest.mark.parametrize("cap", [1, 2])
def test_a_state_keeps_its_enr_space(cap):
    a, b = qutip.enr_destroy([2, 2], cap)
    start = qutip.enr_fock([2, 2], cap, [1, 0])
    result = again(sqwp.mesolve(0 * b, start, [0, 1], L=a, pulse=None))
    close((a.dag() * a * result.final_state).tr(), np.exp(-1), 1e-6)


def test_a_result_opens_without_the_script_that_defined_its_function(tmp_path):
    script = f"""
import qutip, qutip_sqwp as sqwp
def excited(t, rho): return rho[1, 1].real
a = qutip.destroy(2)
result = sqwp.mesolve(0 * a, qutip.basis(2, 1), [0, 1], L=a, pulse=None, e_ops=[excited])
result.label = "first try"
qutip.qsave(result, {str(tmp_path / "result")!r})
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    result = qutip.qload(tmp_path / "result")
    close(result.expect[0], [1, np.exp(-1)], 1e-6)
    assert result.label == "first try"
    assert "excited" in repr(result.e_ops[0])


class Labelled(sqwp.Pulse):
    pass


def test_a_subclass_of_the_user_keeps_its_class():
    pulse = again(Labelled(sqwp.packets.square(1), sqwp.states.fock(2)))
    assert type(pulse) is Labelled
    assert pulse.state.photons == pytest.approx(2)


@cache
def designs():
    return pickle.loads(gzip.decompress(design_samples.PATH.read_bytes()))


@pytest.mark.parametrize("treat", [lambda thing: thing, again, copy.copy, copy.deepcopy])
def test_designs_fits_and_moments_read_as_they_did(treat):
    for thing, expected in designs():
        close(design_samples.readings(treat(thing)), expected, 1e-9)

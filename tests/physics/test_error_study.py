"""A slice of `python -m benchmarks.error_study`, and checks of the study itself."""

import time
import warnings

import numpy as np
import pytest

import qutip_sqwp as sqwp
from benchmarks.error_study import cache, calls, kinds, runner, scoring, study
from benchmarks.error_study.drives import Drive
from benchmarks.error_study.problems import Term

SEEDS = study.seeds(len(kinds.ROUND))  # one round has every kind
SEEDS += study.seeds(len(kinds.INTEGRATOR_ROUND), kinds.FIRST_INTEGRATOR)
# A quick problem of each kind with a source.
_QUICK = (102, 110, 113, 114, 123, 127, 129, 135, 137, 138, 140, 141, 144, 145, 148, 153, 161, 165)
SEEDS += [kinds.FIRST_SOURCE + k for k in _QUICK]
for _family in (kinds.FAMILIES["scales"], kinds.FAMILIES["laboratory"]):
    SEEDS += study.seeds(len(_family.round), _family.first)
# Here the finer run takes implicit steps, and is no more accurate than the coarser one.
SEEDS += [300035]


@pytest.mark.parametrize("seed", SEEDS, ids=lambda seed: f"{kinds.kind_of(seed)}-{seed}")
def test_within_tol_or_warned(seed):
    outcome = runner.run_case(seed)
    may_warn = outcome.kind == "mesolve_n_max" and outcome.ratio > 0.1
    assert outcome.status == runner.OK or (may_warn and not outcome.failed), str(outcome)


class TestHarness:
    def test_slow_drives_reach_the_package_as_drawn(self):
        problem = kinds.draw(0)
        problem.unit, problem.offset, problem.style = 1e-12, 0.0, "QobjEvo"
        steps = [Drive("step", (t,), (0.0, 1.0)) for t in (1, 2)]
        terms = [Term(np.diag([0.5, 0]), steps[0]), Term(np.diag([0, 0.5]), steps[1])]
        H = calls.operator(problem, terms, 1)
        assert H(1.5e12).full() / problem.unit == pytest.approx(terms[0].matrix)

    def test_a_broken_reference_passes_nothing(self):
        assert scoring.absolute([np.nan]).error([0]) == np.inf

    def test_cache_follows_the_problem(self, tmp_path):
        assert cache.cached(tmp_path, 0, kinds.draw(0), lambda: "first") == "first"
        assert cache.cached(tmp_path, 0, kinds.draw(0), lambda: "second") == "first"
        changed = kinds.draw(0)
        changed.H[0].matrix[0, 0] += 1e-12
        assert cache.cached(tmp_path, 0, changed, lambda: "second") == "second"


class TestVerdicts:
    """A stand-in for the package returns the right states, spoilt in a known way."""

    @pytest.mark.parametrize(
        ("error", "action", "status"),
        [
            (0.9, lambda: None, runner.OK),
            (1.1, lambda: None, runner.SILENT),
            (float("nan"), lambda: None, runner.SILENT),
            (1.1, lambda: warnings.warn("off", sqwp.TruncationWarning, 1), runner.WARNED),
            (1.1, lambda: warnings.warn("old", DeprecationWarning, 1), runner.SILENT),
            (0, lambda: 1 / 0, runner.REFUSED),
        ],
    )
    def test_status(self, monkeypatch, error, action, status):
        def solve(problem, effort):
            return {"states": scoring.states([[[1, 0], [0, 0]]])}, True

        def ask(problem):
            action()
            return {"states": [[[1 - error * problem.tol, 0], [0, error * problem.tol]]]}, None

        kind = kinds.KINDS["mesolve"]._replace(solve=solve, ask=ask)
        monkeypatch.setitem(kinds.KINDS, "mesolve", kind)
        assert runner.run_case(0).status == status

    @pytest.mark.skipif(not runner.can_interrupt(), reason="needs alarm signals")
    def test_a_hang_is_reported(self, monkeypatch):
        kind = kinds.KINDS["mesolve"]._replace(ask=lambda problem: time.sleep(30))
        monkeypatch.setitem(kinds.KINDS, "mesolve", kind)
        outcome = runner.run_case(0, limit=0.05)
        assert outcome.status == runner.REFUSED and "still running" in outcome.note

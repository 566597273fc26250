"""A slice of `python -m benchmarks.error_study`, and checks of the study itself."""

import time
import warnings

import pytest

import qutip_sqwp as sqwp
from benchmarks.error_study import cache, kinds, runner, scoring, stock, study

SEEDS = study.seeds(len(kinds.ROUND))  # one round has every kind


@pytest.mark.parametrize("seed", SEEDS, ids=lambda seed: f"{kinds.kind_of(seed)}-{seed}")
def test_within_tol_or_warned(seed):
    outcome = runner.run_case(seed)
    may_warn = outcome.kind == "mesolve_n_max" and outcome.ratio > 0.1
    assert outcome.status == runner.OK or (may_warn and not outcome.failed), str(outcome)


class TestReferences:
    @pytest.mark.parametrize("seed", [s for s in SEEDS[:24] if stock.applies(kinds.draw(s))][:4])
    def test_agree_with_stock_qutip(self, seed):
        problem = kinds.draw(seed)
        answers = scoring.converged(kinds.KINDS["mesolve"].solve, problem)
        assert answers["states"].error(stock.states(problem)) < problem.tol / 10

    def test_cavity_agrees_with_classical_drives(self):
        seed = next(seed for seed in SEEDS if kinds.draw(seed).has_two_references)
        assert runner.check_reference(seed).status == runner.OK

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

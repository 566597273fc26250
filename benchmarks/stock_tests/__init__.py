"""The installed QuTiP's own tests of its solvers, run on ours without light."""

import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import qutip

from ..measure import goal

ROOT = Path(__file__).parents[2]
FILES = ["mesolve", "mcsolve", "stochastic", "correlation"]
# For each test that may fail, the line of the table in docs/qutip.md that says why.
REASONS = {
    "testME_NonHermRho_matrix_form": "state that is not physical",
    "test_mcsolve_unnormalized_mixed_state": "state that is not physical",
    "test_mesolve_normalization": "H that is not Hermitian",
    "testME_SesolveFallback": "kets",
    "test_states_outputs": "kets",
    "test_small_step_warnings": "time step",
    "test_smesolve_methods": "no watched operator",
}


def verdicts():
    folder = Path(qutip.__file__).parent / "tests" / "solver"
    with tempfile.TemporaryDirectory() as work:
        listed = Path(work) / "verdicts"
        command = [sys.executable, "-m", "pytest", "-n", "2", "-p", "no:cacheprovider"]
        command += ["-p", f"{__name__}.plugin", *(folder / f"test_{name}.py" for name in FILES)]
        environment = {**os.environ, "PYTHONPATH": str(ROOT), "SQWP_VERDICTS": str(listed)}
        subprocess.run(command, cwd=work, env=environment, capture_output=True)
        return [json.loads(line) for line in listed.read_text(encoding="utf-8").splitlines()]


def main():
    found, table = verdicts(), (ROOT / "docs" / "qutip.md").read_text(encoding="utf-8")
    failed = Counter(name.split("[")[0] for name, passed in found if not passed)
    print(f"  {len(found) - failed.total()} of the {len(found)} that reach our solvers pass")
    for name, count in failed.items():
        print(f"  {count:3} of {name}: {REASONS.get(name, 'not explained')}")
    unexplained = sum(n for name, n in failed.items() if f"| {REASONS.get(name)} |" not in table)
    return [
        goal("share that passes", 1 - failed.total() / len(found), least=0.9),
        goal("failures that the manual does not explain", unexplained, most=0),
    ]

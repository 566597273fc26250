"""This checkout against version 0.2.0, on two workloads of each kind. It needs a git clone."""

import json
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from .measure import goal, timed
from .workloads import KINDS

RELEASE = "db74f49"
ROOT = Path(__file__).parents[1]


def measure(kind):
    """Prints the time and the numbers of each workload of one kind."""
    warnings.simplefilter("ignore")
    for solve in KINDS[kind][1].values():
        values, seconds = timed(partial(solve, {"progress_bar": ""}), budget=1.5)
        print(json.dumps([seconds, np.real(values).tolist()]))


def in_process(folder, kind):
    """With the package that lies in `folder`."""
    code = f"import sys; sys.path[:0] = {[str(folder), str(ROOT)]}"
    code += f"; from benchmarks.release import measure; measure({kind!r})"
    done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True)
    return list(map(json.loads, done.stdout.splitlines()))


def main():
    print(f"  {'':48}{'0.2.0':>8}{'now':>8}{'ratio':>7}{'differs':>9}")
    met = []
    with tempfile.TemporaryDirectory() as release:
        command = ["git", "-C", str(ROOT), "archive", RELEASE, "qutip_sqwp"]
        archive = subprocess.run(command, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "x", "-C", release], input=archive.stdout, check=True)
        for kind, (least, workloads) in KINDS.items():
            ratios = []
            runs = zip(workloads, in_process(release, kind), in_process(ROOT, kind), strict=True)
            for name, (before, old), (now, new) in runs:
                gap = np.abs(np.subtract(old, new)).max() / np.abs(old).max()
                ratios.append(before / now)
                label = f"{kind}: {name}"
                print(f"  {label:48}{before:8.3f}{now:8.3f}{before / now:7.1f}{gap:9.0e}")
            met.append(goal(f"0.2.0 / now, {kind}", min(ratios), least=least))
    return met

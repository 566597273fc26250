"""Many seeds, on several processes if asked."""

import contextlib
import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from . import runner
from .kinds import KINDS, kind_of
from .report import summarise

CASES = 2100


def seeds(cases=CASES, first=0, kinds=None):
    """Those of `cases` seeds from `first` on that are of one of the `kinds`."""
    wanted = {name for name in kinds or KINDS if KINDS[name].available}
    return [seed for seed in range(first, first + cases) if kind_of(seed) in wanted]


def main(cases=CASES, first=0, jobs=1, kinds=None, cache=None, verbose=False, task=runner.run_case):
    outcomes = []
    with contextlib.ExitStack() as stack:
        mapper = map
        if jobs > 1:
            pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
            mapper = stack.enter_context(pool).map
        for outcome in mapper(functools.partial(task, cache=cache), seeds(cases, first, kinds)):
            outcomes.append(outcome)
            if verbose:
                print(outcome, flush=True)
    return summarise(outcomes)

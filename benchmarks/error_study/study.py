"""Many seeds, on several processes if asked."""

import contextlib
import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from . import runner
from .kinds import FIRST_INTEGRATOR, FIRST_SOURCE, KINDS, kind_of
from .report import summarise

CASES = 2120  # 40 rounds
SOURCE_CASES = 290  # 10 rounds


def seeds(cases=None, first=0, kinds=None, task=runner.run_case):
    """Those of `cases` seeds from `first` on that are of one of the `kinds`, and suit the task.

    By default they are the whole study: some with pulses, with sources, and for each integrator.
    """
    listed = [*range(first, first + (cases or (CASES if first < FIRST_SOURCE else SOURCE_CASES)))]
    if cases is None and not first:
        for start in (FIRST_SOURCE, FIRST_INTEGRATOR):
            listed += range(start, start + SOURCE_CASES)
    if task in (runner.fill_cache, runner.check_reference):
        wanted = {name for name in kinds or KINDS if not KINDS[name].follows}
    else:
        wanted = {name for name in kinds or KINDS if KINDS[name].available}
    return [seed for seed in listed if kind_of(seed) in wanted]


def main(cases=None, first=0, jobs=1, kinds=None, cache=None, verbose=False, task=runner.run_case):
    chosen, outcomes = seeds(cases, first, kinds, task), []
    with contextlib.ExitStack() as stack:
        mapper = map
        if jobs > 1:
            pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
            mapper = stack.enter_context(pool).map
        for outcome in mapper(functools.partial(task, cache=cache), chosen):
            outcomes.append(outcome)
            if verbose:
                print(outcome, flush=True)
    return summarise(outcomes)

"""Many seeds, on several processes if asked."""

import contextlib
import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from . import runner
from .kinds import FAMILIES, KINDS, family_of, kind_of
from .report import summarise


def seeds(cases=None, first=0, kinds=None, task=runner.run_case):
    """Those of `cases` seeds from `first` on that are of one of the `kinds`, and suit the task.

    By default they are the whole study, with each of its families.
    """
    listed = [*range(first, first + (cases or family_of(first).cases))]
    if cases is None and not first:
        listed = [seed for x in FAMILIES.values() for seed in range(x.first, x.first + x.cases)]
    if task in (runner.fill_cache, runner.check_reference):
        wanted = {name for name in kinds or KINDS if not KINDS[name].follows}
        if task is runner.check_reference:
            wanted -= {*FAMILIES["scales"].kinds, *FAMILIES["oscillators"].kinds}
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

"""Is every result within `tol`, or else warned of? Exits with 1 if a goal is missed."""

import argparse
import functools
import sys

from . import runner, study
from .kinds import FAMILIES, KINDS, draw


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.error_study", description=__doc__)
    firsts = {name: family.first for name, family in FAMILIES.items()}
    add = parser.add_argument
    add("--cases", type=int, help="the number of seeds; by default the whole study")
    add("--first", type=int, default=0, help=f"the first seed; the families begin at {firsts}")
    add("--jobs", type=int, default=1, help="the number of processes")
    add("--kinds", nargs="+", choices=KINDS, metavar="KIND", help=f"any of {', '.join(KINDS)}")
    add("--cache", metavar="DIR", help="a directory of your own that keeps the references")
    add("--verbose", action="store_true", help="print each case")
    add("--limit", type=float, default=runner.TIME_LIMIT, help="seconds for a call of the package")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--seed", type=int, help="run one case, and print its problem and any traceback")
    add("--references-only", action="store_true", help="fill the cache; call nothing")
    add("--check-references", action="store_true", help="judge the references by finer ones")
    given = parser.parse_args()
    if given.seed is not None:
        print(draw(given.seed))
        outcome = runner.run_case(given.seed, given.cache, given.limit, trace=True)
        print(outcome)
        return outcome.failed
    task = functools.partial(runner.run_case, limit=given.limit)
    if given.references_only:
        task = runner.fill_cache
    elif given.check_references:
        task = runner.check_reference
    chosen = given.cases, given.first, given.jobs, given.kinds
    if not study.seeds(given.cases, given.first, given.kinds, task):
        parser.error("none of these seeds is of a kind that can run")
    return not all(study.main(*chosen, given.cache, given.verbose, task))


if __name__ == "__main__":
    sys.exit(main())

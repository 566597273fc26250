"""The table of outcomes, and the goals."""

from collections import Counter

from ..measure import goal
from .kinds import CUTOFF_KINDS, KINDS
from .runner import FALSE_ALARM, OK, REFUSED, SILENT, UNJUDGED, WARNED

STATUSES = OK, WARNED, REFUSED, SILENT, FALSE_ALARM, UNJUDGED


def _row(name, outcomes):
    counts = Counter(each.status for each in outcomes)
    worst = max((each.ratio for each in outcomes if each.status != WARNED), default=0)
    seconds = sum(each.seconds for each in outcomes)
    reference = sum(each.reference_seconds for each in outcomes)
    cells = "".join(f"{counts[status]:{max(7, len(status) + 2)}}" for status in STATUSES)
    return f"  {name:20}{len(outcomes):6}{cells}{worst:15.2g}{seconds:11.1f}{reference:13.1f}"


def summarise(outcomes):
    """Print the table, and return whether each goal is met."""
    titles = "".join(f"{status:>{max(7, len(status) + 2)}}" for status in STATUSES)
    print(f"  {'kind':20} cases{titles}  error/promise  package s  reference s")
    for name in KINDS:
        if chosen := [each for each in outcomes if each.kind == name]:
            print(_row(name, chosen))
    print(_row("all", outcomes))
    print("  error/promise is the worst among the cases that did not warn")
    for outcome in outcomes:
        if outcome.failed:
            print(f"  {outcome}"[:240])
    # Where too few levels were drawn on purpose, a warning is the right answer.
    ordinary = [each for each in outcomes if each.kind not in CUTOFF_KINDS]
    if warned := [each.seed for each in ordinary if each.status == WARNED]:
        print(f"  seeds that warned: {warned}")
    if notable := [each for each in outcomes if each.estimate is not None and each.ratio > 0.1]:
        low = [each.seed for each in notable if each.ratio * each.tol > 3 * each.estimate]
        print(
            f"  truncation.error is below a third of the true error in {len(low)} of the "
            f"{len(notable)} cases with an error above tol/10: {low}"
        )
    counts = Counter(each.status for each in outcomes)
    return [
        *(
            goal(status, counts[status], most=0)
            for status in (SILENT, FALSE_ALARM, REFUSED, UNJUDGED)
        ),
        goal(WARNED, len(warned), most=0.02 * len(ordinary)),
    ]

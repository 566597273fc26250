"""One seed from its problem to its outcome."""

import contextlib
import dataclasses
import signal
import threading
import time
import traceback
import warnings

import qutip_sqwp as sqwp

from . import kinds, scoring, stock
from .cache import cached
from .reference import Effort

OK, WARNED, REFUSED, SILENT, UNJUDGED = "ok", "warned", "refused", "silently wrong", "unjudged"
FALSE_ALARM = "false alarm"
TIME_LIMIT = 60.0  # seconds for a call of the package


@dataclasses.dataclass
class Outcome:
    seed: int
    kind: str
    tol: float
    status: str = OK
    ratio: float = 0.0  # the error over the promise
    estimate: float | None = None  # `truncation.error`
    note: str = ""
    seconds: float = 0.0
    reference_seconds: float = 0.0

    @property
    def failed(self):
        return self.status not in (OK, WARNED)

    def __str__(self):
        estimate = "none" if self.estimate is None else f"{self.estimate / self.tol:.2g}"
        return (
            f"{self.seed:5} {self.kind}: {self.status}, error/promise {self.ratio:.2g}, "
            f"estimate/tol {estimate}, {self.seconds:.2f} s "
            f"(reference {self.reference_seconds:.2f} s) {self.note}"
        )


class Overdue(BaseException):
    """Not an `Exception`, so that the package cannot take it for a failure of its own."""


def can_interrupt():
    return hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def time_limit(seconds):
    """Raises `Overdue` in the block, where there are alarm signals to do so."""
    if not can_interrupt():
        yield
        return

    def interrupt(*_):
        raise Overdue(f"still running after {seconds:g} s")

    previous = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds, 1)  # it repeats, since callbacks can swallow it
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def _is_about_the_result(warning):
    """A deprecation excuses no wrong number, and neither does a stray overflow in NumPy.

    Nor does a warning of the system's own cutoff, since the reference has the same levels.
    """
    others = DeprecationWarning | FutureWarning | ResourceWarning | sqwp.CutoffWarning
    if issubclass(warning.category, others):
        return False
    return " encountered in " not in str(warning.message)


def _begin(seed):
    name, problem = kinds.kind_of(seed), kinds.draw(seed)
    return kinds.KINDS[name], problem, Outcome(seed, name, problem.tol)


def _reference(kind, problem, outcome, cache):
    """The answers, or None if there are none to trust."""
    started = time.process_time()
    try:
        return cached(cache, outcome.seed, problem, lambda: scoring.converged(kind.solve, problem))
    except ArithmeticError as error:
        outcome.status, outcome.note = UNJUDGED, str(error)
        return None
    finally:
        outcome.reference_seconds = time.process_time() - started


def run_case(seed, cache=None, limit=TIME_LIMIT, trace=False):
    """Ask the package, and judge what it says."""
    kind, problem, outcome = _begin(seed)
    started = time.process_time()
    try:
        with warnings.catch_warnings(record=True) as caught, time_limit(limit):
            warnings.simplefilter("always")
            values, truncation = kind.ask(problem)
    except (Exception, Overdue) as error:
        outcome.status, outcome.note = REFUSED, f"{type(error).__name__}: {error}"
        if trace:
            traceback.print_exc()
        return outcome
    finally:
        outcome.seconds = time.process_time() - started
    if kind.follows:
        problem.question["record"], cache = values["record"], None
    answers = _reference(kind, problem, outcome, cache)
    if answers is None:
        return outcome
    if kind.is_about_cutoff:
        return _judged_cutoff(outcome, answers, truncation, caught)
    errors = scoring.errors(answers, values)
    worst = max(errors, key=errors.get)
    outcome.ratio, outcome.note = errors[worst] / problem.tol, f"[{worst}]"
    outcome.estimate = None if truncation is None else truncation.error
    if said := [each for each in caught if _is_about_the_result(each)]:
        outcome.status = WARNED
        outcome.note += f" {said[0].category.__name__}: {said[0].message}"
    elif outcome.ratio > 1:
        outcome.status = SILENT
    return outcome


def _judged_cutoff(outcome, true_error, truncation, caught):
    """The warning must come above 100 `tol`, and must not below `tol`/10."""
    has_warned = any(issubclass(each.category, sqwp.CutoffWarning) for each in caught)
    outcome.note = f"[true error {true_error / outcome.tol:.2g} tol]"
    if truncation is not None:
        outcome.note += f"[system_error {truncation.system_error / outcome.tol:.2g} tol]"
    if has_warned:
        outcome.status = FALSE_ALARM if true_error < outcome.tol / 10 else WARNED
    else:
        outcome.ratio = true_error / (100 * outcome.tol)
        outcome.status = SILENT if outcome.ratio > 1 else OK
    return outcome


def fill_cache(seed, cache=None):
    """Compute the reference alone."""
    kind, problem, outcome = _begin(seed)
    _reference(kind, problem, outcome, cache)
    return outcome


def check_reference(seed, cache=None):
    """Judge the reference by a finer one. It has to be within a tenth of the promise.

    The finer one has higher cutoffs, and a thirtieth of the step tolerances and of what stays in a
    cavity. Where it can, it averages over classical drives if the first had a cavity, and the other
    way round. Where stock QuTiP can answer the question, it is a third opinion.
    """
    kind, problem, outcome = _begin(seed)
    if (answers := _reference(kind, problem, outcome, cache)) is None:
        return outcome
    started = time.process_time()
    if problem.has_two_references:
        problem.cavity, outcome.note = not problem.cavity, "[by the other method]"
    try:
        finer = scoring.converged(kind.solve, problem, Effort(level=2, tightening=30))
    except ArithmeticError as error:
        outcome.status, outcome.note = UNJUDGED, f"when refined, {error}"
        return outcome
    outcome.ratio = scoring.distance(finer, answers) / problem.tol
    if kind.stock and stock.applies(problem):
        gap = max(scoring.errors(answers, kind.stock(problem)).values()) / problem.tol
        outcome.ratio = max(outcome.ratio, gap)
        outcome.note += f"[{gap:.2g} by stock QuTiP]"
    outcome.reference_seconds += time.process_time() - started
    if outcome.ratio > 0.1:
        outcome.status = UNJUDGED
    return outcome

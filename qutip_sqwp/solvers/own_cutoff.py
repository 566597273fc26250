"""The check of the user's own cutoff: the levels of the system's oscillators.

While a run goes on, it notes how full each state of the system gets. If the top levels stay empty,
that bounds the error, and nothing more is done. Otherwise the operators are continued to more
levels, and the same question is solved on them, as roughly as will tell. The difference from the
answer on the user's levels is the error.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from .. import defaults
from .._numerics.entries import Entries
from ..errors import CutoffWarning, warn
from ..model.truncated import Enlargement, Oscillator, spoilt_part
from .calibration import ROUGH_RUN_FAILURES
from .convergence_loop import ConvergenceLoop
from .problem import Problem
from .run import Run

T = TypeVar("T")
# Gives the convergence loop for one question, on the user's system or on a larger one.
ConvergenceFor = Callable[[Problem], ConvergenceLoop[T]]

# With this part more levels the difference is a good part of the whole error, even if the tail
# falls slowly. Several oscillators share it, so that the larger space stays affordable.
_GROWTH = 0.25
# The run on more levels is stiffer, and has no check of its own. In the error study it has erred
# by 9 times as much as the run on the user's levels, and by 3.6 times its target. So two rough runs
# show a difference for certain only if it exceeds these multiples of the two.
_ERROR_MULTIPLE = 20
_TARGET_MULTIPLE = 5
# A run is rough enough to save time if its target is this many times the first run's.
_ROUGHER = 10
# A rough run still shows the cutoff if its target is this part of what the top levels hold.
_PART_OF_TOP = 0.01
# A run at this target still brings the light's photons to the system.
_ROUGHEST_TARGET = 1e-3
# A run that has failed outright, with NaN, is reported with this error.
_LARGEST_ERROR = 1e3
# A tail whose levels fall by less than this factor each says nothing of how many are needed.
_FLAT_TAIL = 0.97
# The levels that a warning asks for aim this far below `tol`, since tails flatten as they go on.
_MARGIN = 3


def _warn(message: str) -> None:
    warn(message, CutoffWarning)


def converged(problem: Problem, convergence_for: ConvergenceFor[T], clicks: int = 0) -> Run[T]:
    """The best run for a question, with a warning if it or the system's cutoff is not enough."""
    convergence = convergence_for(problem)
    best = convergence.converge()
    check_cutoffs(convergence, best, convergence_for, clicks)
    return best


def check_cutoffs(
    convergence: ConvergenceLoop[T],
    best: Run[T],
    convergence_for: ConvergenceFor[T],
    clicks: int = 0,
    observables: Sequence[Entries] = (),
    report: Callable[[str], None] = _warn,
) -> None:
    """Sets ``best.system_error``, and warns if that exceeds ``tol``.

    Each of the ``clicks`` that a result is conditioned on takes an excitation from the system, and
    so brings the cutoff one level closer. The ``observables`` are the user's ``e_ops``. ``report``
    takes the text of the warning.
    """
    if best.model.occupancy is not None:
        check = CutoffCheck(
            convergence.problem, best.model.system.origins, best.model.occupancy.peaks, report
        )
        observed = Observed(observables, peak_populations(best.states)) if observables else None
        floor = best.model.resolution.floor
        best.system_error = check.error(
            lambda: (convergence, best), convergence_for, observed, floor, clicks
        )


def peak_populations(states: np.ndarray | None) -> np.ndarray:
    """Over a stack of the system's matrices."""
    assert states is not None
    populations = np.abs(states.diagonal(axis1=-2, axis2=-1))
    return populations.reshape(-1, populations.shape[-1]).max(axis=0)


class Observed(NamedTuple):
    """The user's ``operators`` were measured in states that reached these ``populations``."""

    operators: Sequence[Entries]
    populations: np.ndarray


class CutoffCheck:
    """For a ``problem`` in which the states ``origins`` of its space reached these ``peaks``."""

    def __init__(
        self,
        problem: Problem,
        origins: np.ndarray,
        peaks: np.ndarray,
        report: Callable[[str], None] = _warn,
    ) -> None:
        self._report = report
        self._problem = problem
        self._space = problem.space
        self._origins = origins
        self._peaks = peaks

    def error(
        self,
        solved: Callable[[], tuple[ConvergenceLoop[T], Run[T]]] | None,
        convergence_for: ConvergenceFor[T],
        observed: Observed | None,
        floor: float = 1.0,
        clicks: int = 0,
    ) -> float:
        """The error on the scale of ``tol``, with a warning if it is too large.

        ``solved`` gives the loop and its best run. If it is None, or the larger system cannot be
        solved, the top levels give a rough estimate instead. ``floor`` is that of a faint output.
        """
        problem = self._problem
        tops = {oscillator: self._top(oscillator, clicks) for oscillator in problem.oscillators}
        # The cutoff changes the state by about the norm of its rows at the top levels. A moment of
        # the field weighs those by their photon number, and its promise is 30 tol; a quarter of the
        # number leaves a margin for that. This is an estimate on the safe side, not a proof.
        bounds = {
            oscillator: top * max(self._height(oscillator) / 4, 1) / floor
            for oscillator, top in tops.items()
        }
        if sum(bounds.values()) <= problem.tol:
            return float(sum(bounds.values()))
        suspects = [
            oscillator for oscillator in bounds if bounds[oscillator] > problem.tol / len(bounds)
        ]
        suspects.sort(key=bounds.__getitem__, reverse=True)
        top = max(tops.values())
        can_measure = (
            all(oscillator.can_continue for oscillator in suspects) and not problem.system.feedback
        )
        error = None
        if solved is not None and can_measure:
            error = self._measured(suspects, solved, convergence_for, top)
        is_measured = error is not None
        if error is None:
            # For a pure state `top` is an amplitude, and the error lies between it and its square.
            # So this is a guess in the middle, on the scale that outputs are judged on.
            error = min(top / floor, 1) / defaults.FIELD_SLACK
        if observed is not None:
            error = max(error, self._error_of_observables(observed, suspects))
        if error > problem.tol:
            self._report(self._advice(suspects, error, is_measured))
        return float(error)

    def _error_of_observables(self, observed: Observed, suspects: Sequence[Oscillator]) -> float:
        """A product such as x² is wrong at the top levels, even in a state that is exact."""
        observables, populations = observed
        largest = 0.0
        for observable, oscillator in product(observables, suspects):
            spoilt = spoilt_part(observable, self._space, oscillator.factor)
            if len(spoilt.row):
                diagonal = spoilt.sparse(self._space.size).diagonal()[self._origins]
                # An error of tol in the state would change the mean by up to 2 tol ‖O‖.
                scale = 2 * np.abs(observable.value).max()
                largest = max(largest, float(np.abs(diagonal) @ populations / scale))
        return largest

    def _height(self, oscillator: Oscillator) -> int:
        return self._space.factors[oscillator.factor].height

    def _by_headroom(self, oscillator: Oscillator) -> np.ndarray:
        """The peak of each level, from the top down."""
        headroom = self._space.factors[oscillator.factor].headroom()
        rooms = self._space.spread(headroom, oscillator.factor)[self._origins]
        return np.sqrt(np.bincount(rooms, self._peaks**2, self._height(oscillator)))

    def _top(self, oscillator: Oscillator, clicks: int) -> float:
        return float(np.linalg.norm(self._by_headroom(oscillator)[: oscillator.depth + clicks]))

    def _measured(
        self,
        suspects: Sequence[Oscillator],
        solved: Callable[[], tuple[ConvergenceLoop[T], Run[T]]],
        convergence_for: ConvergenceFor[T],
        top: float,
    ) -> float | None:
        """The difference that more levels make; None if they cannot be solved."""
        problem = self._problem
        growth = _GROWTH / len(suspects)
        # Two levels let a pair of photons in, but are too many for each of several oscillators.
        fewest = 2 if len(suspects) < 3 else 1
        extra = {
            oscillator.factor: max(
                round(growth * self._height(oscillator)), oscillator.depth, fewest
            )
            for oscillator in suspects
        }
        try:
            enlargement = Enlargement(self._space, extra, problem.system.decay_rate)
            with problem.solving():
                larger = problem.enlarged(enlargement)
                if larger is None:
                    return 0.0
                convergence, best = solved()
                return self._difference(
                    convergence, best, convergence_for, larger, enlargement, top
                )
        except ROUGH_RUN_FAILURES:
            return None

    def _difference(
        self,
        convergence: ConvergenceLoop[T],
        best: Run[T],
        convergence_for: ConvergenceFor[T],
        larger: Problem,
        enlargement: Enlargement,
        top: float,
    ) -> float:
        """Compares runs of equal resolution, so that the light's own cutoff drops out."""
        tol = self._problem.tol
        places = larger.system.kept.searchsorted(enlargement.places[self._problem.system.kept])
        difference = math.inf
        truth = best.resolved_by(best)
        for given in _references(convergence, best, top):
            resolution = given.model.resolution
            # A loop may keep what its earlier runs found, so each comparison gets a new one.
            other = convergence_for(larger).repeat(resolution)
            reference = given.resolved_by(best)
            difference = other.distance(reference.embedded(places, larger.system.size), tol)
            # What low-rank steps have cut from each state is no difference between the systems.
            difference -= sum(given.model.statistics.bounds) + sum(other.model.statistics.bounds)
            own_error = given.distance(truth, tol)
            uncertainty = max(_ERROR_MULTIPLE * own_error, _TARGET_MULTIPLE * resolution.target)
            if difference <= tol or tol + uncertainty < difference < math.inf:
                break
        return min(max(difference, 0.0), _LARGEST_ERROR)

    def _advice(self, suspects: Sequence[Oscillator], error: float, is_measured: bool) -> str:
        # Those whose top levels are far emptier than the worst one's are not to blame.
        worst = self._top(suspects[0], 0)
        blamed = [
            oscillator
            for oscillator in suspects
            if self._top(oscillator, 0) >= worst * self._problem.tol / error
        ]
        certainty = "is off by about" if is_measured else "may be off by"
        remedies = " ".join(self._remedy(oscillator, error) for oscillator in blamed)
        return (
            f"The result {certainty} {error:.2g} from that with unlimited oscillators, more than "
            f"tol = {self._problem.tol:g}. {remedies} If these levels are meant as they are, set "
            f'options["oscillators"] = [].{self._problem.linear_hint}'
        )

    def _remedy(self, oscillator: Oscillator, error: float) -> str:
        factor = self._space.factors[oscillator.factor]
        needed, is_enough = _levels_needed(self._by_headroom(oscillator), error, self._problem.tol)
        amount = "about" if is_enough else "at least"
        if factor.cap is None:
            name = f"Factor {oscillator.place} of the system's dims"
            return f"{name} has {factor.height} levels, and needs {amount} {needed}."
        name = f"The enr space from factor {oscillator.place} on"
        return f"{name} holds {factor.cap} excitations, and needs {amount} {needed - 1}."


def _references(convergence: ConvergenceLoop[T], best: Run[T], top: float) -> Iterator[Run[T]]:
    """Runs on the user's levels, from the cheapest that could show the difference to the best."""
    resolution = best.model.resolution
    target = min(top * _PART_OF_TOP, _ROUGHEST_TARGET)
    if target > _ROUGHER * resolution.targets[0] and convergence.may_be_rough:
        yield convergence.repeat(replace(resolution, targets=(target,)))
    if best.first is not None:
        yield best.first
    yield best


def _levels_needed(peaks: np.ndarray, error: float, tol: float) -> tuple[int, bool]:
    """The levels at which the ``error`` falls to ``tol``, and whether the tail shows that at all.

    ``peaks`` are those of the levels from the top down. The error is taken to fall as they do. The
    top level is left out, since the cutoff distorts it, and pairs are taken, since squeezed light
    fills every other level.
    """
    height = len(peaks)
    span = max(height // 4, 1)
    padded = np.append(peaks, np.full(span + 3, peaks[-1]))
    upper = float(np.linalg.norm(padded[1:3]))
    lower = float(np.linalg.norm(padded[1 + span : 3 + span]))
    if not 0 < upper < _FLAT_TAIL**span * lower:
        return 2 * height, False
    levels_per_e_fold = span / math.log(lower / upper)
    return height + math.ceil(levels_per_e_fold * math.log(_MARGIN * error / tol)), True

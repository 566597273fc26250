"""Takes a batch of conditional states along a grid, and collects what the user asked for."""

import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from qutip import Qobj

from .. import _checks, defaults
from .._numerics.entries import Entries
from .._numerics.linalg import factor
from .._types import Key, Keywords
from ..model.equation import Equation
from ..solvers.arguments import Arguments
from ..solvers.observables import Observables
from ..solvers.problem import Problem
from ..solvers.setup import Setup
from .batch import Batch
from .detector import Detector
from .factors import Factors
from .grid import BATCH_MEMORY, LONGEST_LEG, Grid, Leg
from .kets import Kets, first_columns
from .matrices import Matrices
from .series import SERIES_PRECISION
from .step import Step

# Sparse kets gain more from sharing a step's operators and clicks than they lose in the cache.
_SPARSE_BATCH_ELEMENTS = 2**16
# A worker looks this often whether the user has pressed Ctrl-C.
_POLL_SECONDS = 0.1
# A batch with more members than this falls out of the processor's cache.
_LARGEST_BATCH = 1024
# A batch of dense states with more complex numbers than this falls out of the processor's cache.
_BATCH_ELEMENTS = 20_000

# A step turns a state by a fraction of a radian, so no level fills and empties within this many.
_WATCH_STRIDE = 4


@dataclass
class BatchRecord:
    """What a batch left: each array has the times along its first axis, then the members."""

    detector: Detector
    values: dict[Key, list[Any]]
    states: list[np.ndarray] = field(default_factory=list)
    final: np.ndarray = field(default_factory=lambda: np.zeros(0))
    # For each state of the system, the peak of the root of its mean population, if it is watched.
    amplitudes: np.ndarray | float = 0.0

    @cached_property
    def columns(self) -> dict[Key, np.ndarray]:
        return {key: _column(key, self.values.pop(key)) for key in list(self.values)}


@dataclass
class TrajectoryLoop:
    """``kept`` lists the output times whose system states are returned.

    Cuts of the rank may lose the probability ``loss`` in all. If it ``samples`` what goes
    unobserved, each member is one ket.
    """

    problem: Problem
    grid: Grid
    observables: Observables
    efficiency: Sequence[float]
    kept: range = range(0)
    precision: float = SERIES_PRECISION
    loss: float = 0.0
    samples: bool = False
    # The parts of the progress line's stage that are done before and after it; None for no report.
    span: tuple[float, float] | None = (0, 1)
    # Whether its records note how full the system's states get.
    is_watched: bool = False
    # Whether its detector can step only density matrices.
    needs_matrices: bool = False

    @property
    def is_pure(self) -> bool:
        """Whether every jump is observed or sampled, so that kets stay kets."""
        system = self.grid.model.system
        return self.samples or (
            not self.needs_matrices
            and all(efficiency == 1 for efficiency in self.efficiency)
            and system.superoperator is None
            and all(len(equation.signs) == system.channels for equation in self.grid.equations)
        )

    @property
    def has_jumps_only(self) -> bool:
        """Whether the equation is a sum of jumps with positive weights."""
        equations = self.grid.equations
        system = self.problem.system
        return system.superoperator is None and all(
            min(equation.signs) > 0 for equation in equations
        )

    @property
    def is_low_rank(self) -> bool:
        """Whether large mixed states are stored as factors."""
        is_large = self.grid.dimension >= defaults.LOW_RANK_DIMENSION
        # Factors find a click from the logarithm of a trace, which a weight can bring to zero.
        is_large &= not (self.grid.is_weighed or self.needs_matrices)
        return is_large and self.loss > 0 and self.has_jumps_only and not self.is_pure

    @property
    def is_mixed(self) -> bool:
        """Whether the system or a ladder starts in a mixed state, which kets hold as columns."""
        return self._rank > 1

    @cached_property
    def _rank(self) -> int:
        """About the most columns that kets need."""
        rank = self._columns.shape[1]
        seen = {ladder.light for ladder in self._first[0].ladders}
        for ladder in (ladder for equation in self.grid.equations for ladder in equation.ladders):
            if ladder.light not in seen and rank < self.grid.dimension:
                rank *= first_columns(ladder, max(ladder.start, self.problem.start)).shape[1]
            seen.add(ladder.light)
        return 1 if self.samples else min(rank, self.grid.dimension)

    def batch_size(self) -> int:
        """As many members as stay in the processor's cache, and whose outputs fit in memory."""
        if self.is_low_rank:
            return 1  # each member decides for itself when a density matrix is faster
        problem = self.problem
        dimension = self.grid.dimension
        rank = self._rank if self.is_pure else dimension
        outputs = len(self.observables.given) + 2 * problem.system.channels
        states = len(self.kept) + (1 if self._needs_states else 0)
        memory = 16 * (len(problem.times) * outputs + states * problem.system.size**2)
        is_sparse = self.is_pure and dimension > defaults.DENSE_DIMENSION
        elements = _SPARSE_BATCH_ELEMENTS if is_sparse else _BATCH_ELEMENTS
        fast = min(elements // (dimension * rank), _LARGEST_BATCH)
        return max(int(min(fast, BATCH_MEMORY // memory)), 1)

    def run(
        self, detector: Detector, deadline: float = np.inf, flag: str | None = None
    ) -> BatchRecord | None:
        """A batch of an ensemble; None once ``deadline`` passes, or the file ``flag`` appears."""
        batch_record = BatchRecord(detector, {key: [] for key in self.observables.given})
        due = 0.0
        with np.errstate(all="ignore"):  # a diverging hierarchy is reported by the detector
            for _ in self._taken_legs(batch_record):
                if (now := time.time()) > due:
                    if now > deadline or (flag and os.path.exists(flag)):
                        return None
                    due = min(now + _POLL_SECONDS, deadline)
        return batch_record

    def follow(self, detector: Detector, bar: Any = None) -> BatchRecord:
        """A batch that runs to the end, with a progress bar over the output times."""
        batch_record = BatchRecord(detector, {key: [] for key in self.observables.given})
        with np.errstate(all="ignore"):
            for leg in self._taken_legs(batch_record):
                if bar is not None:
                    for _ in range(max(leg.places.start, 1), leg.places.stop):
                        bar.update()
        return batch_record

    def _taken_legs(self, batch_record: BatchRecord) -> Iterator[Leg]:
        """Takes the batch along the grid, and pauses after each leg."""
        detector = batch_record.detector
        t = self.problem.start
        batch = self._first_batch(detector)
        equation = None
        for leg in detector.legs(self.grid):
            if leg.equation is not equation:
                equation = leg.equation
                batch = self._moved(batch, detector, equation, t)
            stride = _WATCH_STRIDE if self.is_watched else LONGEST_LEG
            for first in range(0, len(leg.steps), stride):
                batch = detector.advance_through(batch, leg.steps[first : first + stride])
                self._watch(batch_record, batch)
            if leg.steps:
                t = leg.steps[-1].end
                self._show_progress(leg.steps[-1])
            for place in leg.places:
                batch = detector.normalised(batch, t)
                self._report(batch_record, batch, place)
                self._watch(batch_record, batch)
            yield leg

    def _first_batch(self, detector: Detector) -> Batch:
        """The only choice of storage at the start. Factors and matrices may swap later."""
        equation, first = self._first
        steps = max(self.grid.step_count, 1)
        kind: type[Batch] = Matrices
        cuts = 1 + steps / LONGEST_LEG
        if self.is_pure and not detector.needs_matrices:
            kind = Kets
            first = self._columns
        elif self.is_low_rank and not detector.needs_matrices:
            kind = Factors
            first = self._columns
            cuts = steps * Factors.CUTS
        array = np.repeat(first[:, None], detector.members, axis=1)
        return kind(
            equation, array, self.efficiency, self.precision, self.loss / cuts, self.problem.start
        )

    def _moved(self, batch: Batch, detector: Detector, equation: Equation, t: float) -> Batch:
        """The batch on the next equation."""
        batch = detector.normalised(batch, t)
        becomes_large = len(batch.array) < defaults.LOW_RANK_DIMENSION <= equation.dimension
        if becomes_large and self.is_low_rank and not detector.needs_matrices:
            batch = Factors.of(batch)
        batch = detector.normalised(batch.moved(equation, t), t)
        if self.samples:
            assert isinstance(batch, Kets)
            return batch.picked(detector.uniforms())
        return batch

    def _watch(self, batch_record: BatchRecord, batch: Batch) -> None:
        if self.is_watched:
            amplitudes = np.sqrt(np.abs(batch.mean_populations()))
            batch_record.amplitudes = np.fmax(batch_record.amplitudes, amplitudes)

    def _show_progress(self, step: Step) -> None:
        if self.span is not None:
            before, after = self.span
            done = before + (after - before) * (step.number + 1) / self.grid.step_count
            self.problem.progress.update(done, step.equation.dimension)

    @cached_property
    def _first(self) -> tuple[Equation, np.ndarray]:
        return self.grid.model.steady or (self.grid.model.bare, self.problem.rho0)

    @cached_property
    def _columns(self) -> np.ndarray:
        """A factor of the first state."""
        return factor(self._first[1])

    @cached_property
    def _operators(self) -> dict[Key, Any]:
        """For a large system, the constant ``e_ops`` as sparse matrices."""
        system = self.problem.system
        given = self.observables.given
        keys = self.observables.matrices if system.size > defaults.SMALL_SYSTEM else ()
        whole = system.template.shape[0]
        return {k: Entries.of(given[k]).on(system.kept, whole).sparse(system.size) for k in keys}

    @cached_property
    def _is_direct(self) -> bool:
        """Whether all the ``e_ops`` can be taken without the system's density matrices."""
        return len(self._operators) + len(self.observables.fields) == len(self.observables.given)

    @property
    def _needs_states(self) -> bool:
        return not self._is_direct or bool(self.problem.options.get("store_final_state"))

    def _report(self, batch_record: BatchRecord, batch: Batch, place: int) -> None:
        """Adds what is wanted at this ``place`` of `tlist` to the record."""
        observables = self.observables
        detector = batch_record.detector
        t = float(self.problem.times[place])
        may_be_unphysical = batch.equation.weight is not None or not detector.keeps_positive
        is_last = place == len(self.problem.times) - 1
        is_stored = place in self.kept or (is_last and (self._needs_states or len(self.kept) > 0))
        if may_be_unphysical or is_stored or not self._is_direct:
            batch_record.final = batch.system_states()
        rhos = batch_record.final
        if place in self.kept:
            batch_record.states.append(rhos.copy())

        values = {}
        if self._is_direct:
            for key, operator in self._operators.items():
                mean = batch.expect(operator)
                _, is_real = observables.matrices[key]
                values[key] = mean.real if is_real else mean
        else:
            values = observables.of_system([t] * len(rhos), rhos)
        if observables.fields or may_be_unphysical:
            # The detector may have rerouted the outputs, but `e_ops` mean those of the user.
            outputs = Equation(self.problem.system, batch.equation.ladders).operators(t).outputs
            for key, observable in observables.fields.items():
                values[key] = batch.observe(observable, outputs[observable.channel])
        for key, column in batch_record.values.items():
            column.append(values[key])

        if may_be_unphysical:
            rates = np.min([batch.flux(output) for output in outputs], axis=0) / self.problem.rate
            lowest = np.minimum(np.linalg.eigvalsh(rhos)[:, 0], rates)
            detector.defect = np.maximum(detector.defect, -lowest)


def _column(key: Key, values: list[Any]) -> np.ndarray:
    try:
        return np.array(values)
    except ValueError:
        found = "its values differ in shape"
        raise ValueError(
            _checks.must(f"e_ops[{key!r}]", "give values of one shape", found)
        ) from None


def detector_problem(
    arguments: Arguments, known: Keywords, rho0: Qobj | None, times: np.ndarray
) -> Problem:
    """For a solver with the options ``known``. A detector needs a true state."""
    setup = Setup.checked(arguments, known=known, tlist=times, has_fixed_steps=True)
    problem = Problem.starting(setup, rho0, times)
    problem.require_true_states("a detector")
    return problem

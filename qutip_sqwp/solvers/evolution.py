"""Advances a batch of matrices through a schedule."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import qutip

from .. import defaults
from ..errors import UnphysicalStateError
from ..forms.kernels import Coupling, best_kernel
from ..forms.schedule import Schedule, carry
from ..forms.stage import Stage
from ..forms.superoperator import QutipView
from .options import STEPPER
from .stepping import FreePropagator, StatesAt, Stepper


@dataclass(frozen=True)
class Plan:
    """One run. A run that is not ``final`` serves only to estimate the error of another."""

    schedule: Schedule
    max_step: float
    final: bool = True
    integrator: dict[str, Any] = field(default_factory=dict)


class Piece(NamedTuple):
    """One step. ``at`` gives the states inside it, and it reports the times up to ``last``."""

    stage: Stage
    start: float
    end: float
    last: float
    at: StatesAt

    @property
    def polynomial(self) -> bool:
        return isinstance(self.at, Stepper)


class Evolution:
    """``states`` at the time ``t`` on ``stage``. Between calls they may be replaced by any batch.

    Set ``hermitian`` to False unless the batch is one Hermitian matrix. With ``polynomial``,
    every piece is short enough for a low-order polynomial to follow it. Otherwise the states
    inside a piece are accurate only if it holds one of the sorted times ``wanted``.
    """

    def __init__(self, plan: Plan, rho0: np.ndarray) -> None:
        self._plan, self.polynomial, self.max_step = plan, False, plan.max_step
        self._spans = plan.schedule.spans()
        self._span = next(self._spans)
        self._step: float | None = plan.integrator.get("first_step") or None
        self._free: FreePropagator | None = None
        self.t = self._span.start
        self.states = carry(rho0[:, None], plan.schedule.stage(), self.stage, self.t)
        self.hermitian, self.wanted, self._reduced = True, np.zeros(0), False
        self.coupling: Coupling | None = None

    @property
    def stage(self) -> Stage:
        return self._span.stage

    def advance(self, until: float) -> None:
        for _ in self.pieces(until):
            pass

    def visit(
        self, times: np.ndarray, reduced: bool = False
    ) -> Iterator[tuple[int, float, Stage, np.ndarray]]:
        """The index, the time as the stage sees it, the stage and the states, at each time.

        With ``reduced`` the ladders may be traced out, which is faster.
        """
        self.wanted, self._reduced = times, reduced
        bare = self._plan.schedule.stage()
        index, steps, most = 0, 0, self._plan.integrator.get("nsteps", math.inf)
        for piece in self.pieces(times[-1]):
            while index < len(times) and times[index] <= piece.last:
                t = min(max(float(times[index]), piece.start), piece.end)
                if reduced and isinstance(piece.at, Stepper):
                    yield index, t, bare, piece.at.system_state(t)[:, None]
                else:
                    yield index, t, piece.stage, piece.at(t)
                index, steps = index + 1, 0
            steps += 1
            if steps > most:
                raise RuntimeError(
                    f"Excess work before t = {piece.end:g}: raise options['nsteps']."
                )

    def pieces(self, until: float) -> Iterator[Piece]:
        """The steps up to ``until``, ending on the stage that reports that time."""
        while True:
            span = self._span
            arrived = until <= span.last
            stop = float(max(min(until, span.end), self.t) if arrived else span.end)
            for start, end, at in self._steps(stop):
                last = end if end < stop else until if arrived else span.last
                yield Piece(span.stage, start, end, last, at)
            if stop > self.t:
                self.t, self.states = stop, at(stop)
            if arrived:
                return
            self._span = next(self._spans)
            if self.stage is not span.stage:
                self.states = carry(self.states, span.stage, self.stage, self.t)

    def _steps(self, stop: float) -> Iterator[tuple[float, float, StatesAt]]:
        small = self.stage.dimension <= defaults.SMALL_SYSTEM
        if stop <= self.t:
            yield self.t, self.t, lambda t: self.states
        elif set(self._plan.integrator) - set(STEPPER):
            yield self.t, stop, self._by_qutip(stop)
        elif self.stage.is_constant and small and not (self.polynomial or self.coupling):
            self._free = self._free or FreePropagator(self.stage)
            yield self.t, stop, self._free.starting(self.t, self.states)
        else:
            yield from self._by_runge_kutta(stop)

    def _by_runge_kutta(self, stop: float) -> Iterator[tuple[float, float, StatesAt]]:
        stage, chosen = self.stage, self._plan.integrator
        target = self._plan.schedule.resolution.target
        members = None if self.hermitian else self.states.shape[1]
        kernel = best_kernel(stage, target, members, self.coupling)
        longest = min(self.max_step, 2 * self._time_scale())
        # The stepper bounds the mean square of the error; the trace distance goes with its sum.
        tolerance = target * defaults.STEP_ERROR / math.sqrt(self.states.size)
        atol, rtol = chosen.get("atol", max(tolerance, 1e-16)), chosen.get("rtol", tolerance)
        window, margin = (self.t, stop), self._plan.schedule.margin
        with np.errstate(all="ignore"):
            stepper = Stepper(
                kernel, self.states, window, margin, (atol, max(rtol, 3e-14)), self._reduced
            )
        # At a cutoff that the user chose, a diverging hierarchy runs on, so that it can be studied.
        is_own = not self._plan.schedule.resolution.fixed
        watched = is_own and self.hermitian and stage.weight is not None
        while not stepper.finished:
            size = min(self._step or self._first_step(), longest, self._drain_time(stepper.t))
            with np.errstate(all="ignore"):
                self._step = stepper.step(min(size, 10 * (stop - self.t)), self._is_wanted)
            if self._step is None:
                raise self._failure(stepper.t, stepper.y)
            if watched and np.abs(stepper.system_state(stepper.t)).max() > defaults.DIVERGED:
                raise self._failure(stepper.t, stepper.y)
            yield stepper.start, stepper.t, stepper
        stepper.release()

    def _is_wanted(self, start: float, end: float) -> bool:
        start, end = start + 4 * math.ulp(start), end - 4 * math.ulp(end)
        following = self.wanted.searchsorted(start, "right")
        return self.polynomial or bool(
            following < len(self.wanted) and self.wanted[following] < end
        )

    def _by_qutip(self, stop: float) -> StatesAt:
        view, shape = QutipView(self.stage.system, self.stage.ladders), self.states.shape
        tolerance = self._plan.schedule.resolution.target * defaults.STEP_ERROR / shape[0] / 10
        longest = min(self.max_step, self._time_scale() / 2, stop - self.t)
        options = {"atol": tolerance, "rtol": tolerance, "nsteps": 10**9, "max_step": longest}
        method = self._plan.integrator.get("method", "adams")
        accepted = {"method", *qutip.MESolver.avail_integrators()[method].integrator_options}
        options = {k: v for k, v in {**options, **self._plan.integrator}.items() if k in accepted}
        solver = qutip.MESolver(view.liouvillian(), options={**options, "normalize_output": False})
        solver.start(view.system.qobj(self.states[:, 0]), self.t)
        latest = self.t, self.states

        def at(t: float) -> np.ndarray:
            nonlocal latest
            if t - latest[0] > self._plan.schedule.margin:
                latest = t, solver.step(t).full().reshape(shape)
            return latest[1]

        return at

    def _time_scale(self) -> float:
        packets = [packet for ladder in self.stage.ladders for packet in ladder.pulse.packets]
        packets += self._plan.schedule.packets
        on = [p for p in packets if p.support[0] < self._span.end and p.support[1] > self.t]
        return min((packet.time_scale for packet in on), default=math.inf)

    def _drain_time(self, t: float) -> float:
        """The longest step at a packet's sharp end, if a source is drained to ε.

        The flux there is a vanishing population times a diverging rate. The error control would
        leave noise in that population; steps this short damp it.
        """
        rate = 0.0
        for ladder in self.stage.ladders:
            if not ladder.epsilon or ladder.size == 1:
                continue
            for packet, levels in zip(ladder.pulse.packets, ladder.dims, strict=True):
                amplitude, remaining = packet.sample(t + self._plan.schedule.margin)
                loss = abs(amplitude) ** 2 / (remaining + ladder.epsilon)
                if loss * packet.time_scale > 20:
                    rate += loss * max(levels / 3, 3)
        return 1 / rate if rate else math.inf

    def _first_step(self) -> float:
        """From the problem's own rates, so that the unit of time does not matter."""
        probe = np.ones((self.stage.dimension, 1, self.stage.dimension), complex)
        rate = np.abs(self.stage.generate(self.stage.operators(self.t), probe)).max()
        return float(1 / rate) if 0 < rate < math.inf else math.inf

    def _failure(self, t: float, y: np.ndarray) -> Exception:
        if self.stage.weight is not None and not np.abs(y).max() < defaults.DIVERGED:
            return UnphysicalStateError(
                f"The {self._plan.schedule.form.name} form diverged at t = {t:g}. "
                'Use form="cascade".'
            )
        return ValueError(
            f"The integration cannot pass t = {t:g}: `H`, `L` and `c_ops` must be finite there."
        )

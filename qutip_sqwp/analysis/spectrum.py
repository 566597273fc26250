"""The time-dependent power spectrum."""

import math
from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._polynomials import fourier_integral
from ..forms.algebra import norm
from ..forms.stage import Stage
from ..solvers.convergence import Outcome, Search
from ..solvers.evolution import Piece, Plan
from ..solvers.keywords import solver_keywords
from ..solvers.options import ANALYSIS
from ..solvers.problem import Problem
from .correlation import expecting
from .resolvent import Resolvent
from .rows import Estimate, Rows, series_on

# A tail that is integrated in time gets stretches that grow by half, the first of ten lifetimes.
_MOST_STRETCHES = 20


@solver_keywords()
def spectrum(
    H: Any,
    rho0: Qobj | None,
    wlist: ArrayLike,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    *,
    t: ArrayLike,
    t0: float = 0,
    **keywords: Any,
) -> Estimate:
    """S(ω, t) = 2 Re ∫₀^∞ exp(−iωτ) [⟨A(t+τ) B(t)⟩ − ⟨A(t+τ)⟩⟨B(t)⟩] dτ.

    The sign of ω is QuTiP's: with A = σ₊ and B = σ₋, an atom detuned by Δ shines at ω = Δ. Each
    frequency is integrated exactly over each step, so ``wlist`` may be any array.

    Parameters
    ----------
    rho0
        The state at ``t0``. None is the steady state without light.
    t
        A time from ``t0`` on, or an array of them.
    **keywords
        ``L, pulse, S, form, n_max, tol, args, options``, as in :func:`mesolve`.

    Returns
    -------
    Estimate
        A real array of shape (len(wlist),), or (len(t), len(wlist)), with ``.truncation``.

    Examples
    --------
    >>> a = qutip.destroy(2)
    >>> sqwp.spectrum(3 * a.dag() * a, qutip.basis(2, 1), [3, 3.5], None, a.dag(), a, t=0, L=a,
    ...               pulse=None).round(6).tolist()
    [4.0, 2.0]
    """
    frequencies, asked = _checks.array("wlist", wlist), _checks.array("t", t)
    if frequencies.ndim != 1 or not frequencies.size:
        found = f"its shape is {frequencies.shape}"
        raise ValueError(_checks.must("wlist", "be a one-dimensional list", found))
    if not asked.size:
        raise ValueError(_checks.must("t", "hold a time", "it is empty"))
    times, places = np.unique(asked, return_inverse=True)
    _checks.real("t", times[0], _checks.real("t0", t0))
    problem = Problem(
        H, rho0, [t0], c_ops, known=ANALYSIS, steady=True, start_name="t0", **keywords
    )
    problem.end = max([float(times[-1]), *(pulse.support[1] for pulse in problem.pulses)])
    best = Search(problem, _Spectrum(problem, frequencies, times, a_op, b_op).run).converge()
    values = best.outcome.value[places.ravel()].reshape(*asked.shape, -1)
    return Estimate.of(values, best.truncation)


class _Spectrum:
    def __init__(
        self, problem: Problem, frequencies: np.ndarray, times: np.ndarray, a_op: Any, b_op: Any
    ) -> None:
        self._problem, self._frequencies, self._times = problem, frequencies, times
        self._A, self._B = (
            problem.system.operator("a_op", a_op),
            problem.system.operator("b_op", b_op),
        )
        self._size = math.prod(norm(op(problem.start).full()) for op in (self._A, self._B))

    def run(self, plan: Plan) -> Outcome[np.ndarray]:
        problem, system = self._problem, self._problem.system
        ends = np.full(len(self._times), problem.end)
        rows = Rows(problem, plan, self._times, ends, self._fluctuation)
        rows.evolution.polynomial = True
        integrals = np.zeros((len(self._times), len(self._frequencies)), complex)
        self._integrate(integrals, rows, (piece for piece, _ in rows.pieces()))
        negligible = plan.schedule.resolution.target * self._size
        if system.is_constant and self._A.isconstant and system.size <= defaults.RESOLVENT_LEVELS:
            members = rows.evolution.stage.system_states(rows.evolution.states)
            matrices = np.tensordot(rows.weights.T, members, 1)
            if (lasting := self._resolvent.persistent(matrices)) > 30 * negligible:
                raise _never_decays(lasting)
            tails = self._resolvent.transform(matrices, self._frequencies)
            integrals += tails * np.exp(-1j * self._frequencies * problem.end)
        else:
            self._integrate_tail(integrals, rows, negligible)
        values = 2 * (integrals * np.exp(1j * np.outer(self._times, self._frequencies))).real
        return Outcome(values, arrays=[(values, self._size / problem.rate / defaults.FIELD_SLACK)])

    @cached_property
    def _resolvent(self) -> Resolvent:
        return Resolvent(self._problem.system, self._A(0).full())

    def _fluctuation(self, stage: Stage, t: float, states: np.ndarray) -> np.ndarray:
        """(B − ⟨B⟩) R, whose evolution carries the product of the means along."""
        one = np.eye(stage.system.size)
        return stage.act(
            self._B(t).full() - expecting(self._B, stage, t, states)[0] * one, states, one
        )

    def _integrate(self, integrals: np.ndarray, rows: Rows, pieces: Iterable[Piece]) -> float:
        """Add ∫ exp(−iωt) c(t) dt over the pieces, and return the largest |c| met."""
        largest = 0.0
        for piece in pieces:
            if piece.end > piece.start:
                series = rows.weights.T @ series_on(piece, partial(expecting, self._A))
                integrals[rows.active] += fourier_integral(
                    piece.start, piece.end, series, -self._frequencies
                )
                largest = max(largest, np.abs(series).sum(axis=1).max())
        return largest

    def _integrate_tail(self, integrals: np.ndarray, rows: Rows, negligible: float) -> None:
        system, end = self._problem.system, self._problem.end
        # The lowest levels of an oscillator decay more slowly than its norm says.
        decay = (
            sum(norm(jump(end).full()) ** 2 for jump in (*system.L, *system.c_ops)) / system.size
        )
        stretch, sizes = 10 / (decay or self._problem.rate), [math.inf] * 5
        for _ in range(_MOST_STRETCHES):
            end, stretch = end + stretch, 1.5 * stretch
            rows.evolution.max_step = self._problem.max_step(end)
            sizes.append(self._integrate(integrals, rows, rows.evolution.pieces(end)))
            if sizes[-1] <= negligible:
                return
            if sizes[-1] > 0.99 * sizes[-6]:
                break
        raise _never_decays(sizes[-1])


def _never_decays(size: float) -> ValueError:
    return ValueError(
        f"The correlation of `a_op` and `b_op` never decays (a part of size {size:.2g} stays), so "
        "its spectrum has infinitely sharp lines. Add damping in `c_ops`, or use "
        "correlation_2op_2t."
    )

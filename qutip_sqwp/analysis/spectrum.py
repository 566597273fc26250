"""The time-dependent power spectrum."""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from ..light.pulse import Pulses
from ..model.equation import Equation
from ..model.model import Model
from ..model.operator import Operator
from ..model.system import System
from ..solvers.options import ANALYSIS
from ..solvers.problem import Problem
from ..solvers.run import Output, Run
from ..solvers.search import Search
from .correlation import expecting
from .endless import Correlation, endless_spectrum, never_decays
from .resolvent import Resolvent
from .rows import Estimate, Rows

_NAMES = "`a_op` and `b_op`"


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
    L: Any,
    pulse: Pulses,
    S: Any = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
) -> Estimate:
    """S(ω, t) = 2 Re ∫₀^∞ exp(−iωτ) [⟨A(t+τ) B(t)⟩ − ⟨A(t+τ)⟩⟨B(t)⟩] dτ.

    The sign of ω is QuTiP's: with A = σ₊ and B = σ₋, an atom detuned by Δ shines at ω = Δ. Each
    frequency is integrated exactly over each step, so ``wlist`` may be any array.

    Parameters
    ----------
    rho0, t0
        The state at the time ``t0``. None is the steady state before any pulse.
    wlist
        The angular frequencies ω.
    a_op, b_op
        A and B, which may depend on time.
    t
        A time from ``t0`` on, or an array of them.
    H, c_ops, L, pulse, S, form, n_max, tol, args, options
        As in :func:`mesolve`. What depends on time is followed for 10,000 of the fastest decay
        times after the light and the last ``t``, or up to the last of ``options["breakpoints"]``.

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
    frequencies, asked = _checks.vector("wlist", wlist), _checks.array("t", t)
    if not asked.size:
        raise ValueError(_checks.must("t", "hold a time", "it is empty"))
    times, places = np.unique(asked, return_inverse=True)
    _checks.real("t", times[0], _checks.real("t0", t0))
    problem = Problem(H, c_ops, L, pulse, S, form, n_max, tol, args, options, ANALYSIS, None)
    purpose = f"{asked.size} times by {len(frequencies)} frequencies"
    memory = defaults.BYTES_PER_POINT * asked.size * len(frequencies)
    problem.admit(memory, purpose, "Shorten `t` or `wlist`")
    ends = [light.support[1] for light in problem.pulses]
    end = max([float(times[-1]), *(each for each in ends if each < math.inf)])

    @cache
    def resolved(until: float) -> tuple[Problem, Operator, Operator]:
        named = [("a_op", a_op), ("b_op", b_op)]
        started = problem.starting(rho0, np.array([t0], float), until, "t0", acting=named)
        return started, started.operator(*named[0]), started.operator(*named[1])

    def correlation(until: float) -> tuple[Problem, Correlation]:
        started, A, B = resolved(until)
        actions = partial(_fluctuation, B), partial(expecting, A)
        return started, Correlation(*actions, (B.largest(), A.largest()), A.meshes, A.count > 0)

    started, A, B = resolved(end)
    judge = partial(_judged, started, A, B)
    if math.inf in ends:
        best = endless_spectrum(correlation, times, end, frequencies, judge, _NAMES)
    else:
        solve = _Spectrum(started, frequencies, times, A, B).solve
        best = Search(started, solve, meshes=A.meshes).converge()
    return Estimate.of(best.value[places.ravel()].reshape(*asked.shape, -1), best.truncation)


def _fluctuation(B: Operator, equation: Equation, t: float, states: np.ndarray) -> np.ndarray:
    """(B − ⟨B⟩) R, whose evolution carries the product of the means along."""
    one, mean = np.eye(equation.system.size), expecting(B, equation, t, states)[0]
    return equation.act(B.matrix(t) - mean * one, states, one)


def _judged(problem: Problem, A: Operator, B: Operator, values: np.ndarray) -> Run[np.ndarray]:
    natural = (A.largest() or 1) * B.largest() / problem.decay_rate
    return Run(values, outputs=[Output(values, natural, problem.least(natural))])


class _Spectrum:
    """After the light and the last start time comes the tail, in stretches that double."""

    def __init__(
        self, problem: Problem, frequencies: np.ndarray, times: np.ndarray, A: Operator, B: Operator
    ) -> None:
        self._problem, self._frequencies, self._times = problem, frequencies, times
        self._A, self._B = A, B
        self._stretch, self._resolvent = cache(self._scanned), cache(self._exact_tail)
        first, *others = problem.system.operators
        self._is_damped = first.template.issuper or any(len(each.entries.row) for each in others)
        self._rate = problem.decay_rate
        self._edges = problem.end + (2.0 ** np.arange(defaults.MOST_STRETCHES) - 1) / self._rate
        horizon = max(
            problem.end + defaults.TAIL_REACH / self._rate,
            *problem.options["breakpoints"],
            -math.inf,
        )
        while self._edges[-2] <= horizon:
            self._edges = np.append(self._edges, 2 * self._edges[-1] - problem.end)
        # The stretches before this one are searched for anything that depends on time.
        self._horizon = int(self._edges.searchsorted(horizon, "right"))

    def solve(self, model: Model) -> Run[np.ndarray]:
        problem, times, frequencies = self._problem, self._times, self._frequencies
        rows = Rows(
            problem, model, times, np.full(len(times), problem.end), partial(_fluctuation, self._B)
        )
        rows.evolution.demand.everywhere = True
        integrals = np.zeros((len(times), len(frequencies)), complex)
        steps = (step for step, _ in rows.steps())
        rows.integrate(integrals, steps, partial(expecting, self._A), frequencies)
        self._add_tail(integrals, rows, model)
        values = 2 * (integrals * np.exp(1j * np.outer(times, frequencies))).real
        return _judged(problem, self._A, self._B, values)

    def _add_tail(self, integrals: np.ndarray, rows: Rows, model: Model) -> None:
        target, evolution, sizes = model.resolution.target, rows.evolution, [math.inf] * 3
        rounding = 10 * defaults.OUTPUT_ROUNDING * self._B.largest()
        faint = max(target * rows.sizes.max(), rounding)
        for k, (start, end) in enumerate(zip(self._edges, self._edges[1:], strict=False)):
            members = evolution.equation.system_states(evolution.states)
            matrices, (system, A) = np.tensordot(rows.weights.T, members, 1), self._stretch(k)
            if np.abs(matrices).max() < max(1e-3 * faint, 1e-15 * rows.sizes.max(), 1e-300):
                return
            is_settled = self._is_settled(k)
            if is_settled and system.size <= defaults.RESOLVENT_LEVELS:
                if (lasting := self._resolvent(k).persistent(matrices)) > 30 * faint * A.largest():
                    raise never_decays(_NAMES, lasting)
                tails = self._resolvent(k).transform(matrices, self._frequencies)
                integrals += tails * np.exp(-1j * self._frequencies * start)
                return
            evolution.follow(Model(system, [], model.resolution, (start, end), A.meshes), members)
            rows.rescale()
            close = partial(expecting, A)
            sizes.append(rows.integrate(integrals, evolution.steps(end), close, self._frequencies))
            # Before then, a part of the state that does not shine may still be on its way out.
            is_last = (is_settled and 2**k > 30 * system.size) or k + 1 >= self._horizon
            if is_last and sizes[-1] <= faint * A.largest():
                return
            is_hopeless = not (self._is_damped or A.count) and sizes[-1] > faint * A.largest()
            if is_hopeless or (k + 1 >= self._horizon and sizes[-1] > 0.99 * sizes[-4]):
                break
        raise never_decays(_NAMES, sizes[-1])

    def _scanned(self, k: int) -> tuple[System, Operator]:
        edges = self._problem.edges(*self._edges[k : k + 2])
        with np.errstate(all="ignore"):  # a pulse's own formula may overflow this far from it
            return self._problem.system.resolved(edges), self._A.resolved(edges)

    def _is_settled(self, first: int) -> bool:
        """Whether nothing changes from this stretch on."""
        seen = []
        for k in range(first, max(self._horizon, first + 1)):
            (system, A), (start, end) = self._stretch(k), self._edges[k : k + 2]
            if not (system.is_constant_on(start, end) and A.is_constant_on(start, end)):
                return False
            seen.append(
                [*system.coefficients((start + end) / 2), *A.coefficients((start + end) / 2)]
            )
        return np.allclose(seen, seen[0], rtol=1e-13, atol=0)

    def _exact_tail(self, k: int) -> Resolvent:
        (system, A), middle = self._stretch(k), self._edges[k : k + 2].mean()
        return Resolvent(Equation(system), middle, A.matrix(middle))

"""The best controls and packet for a target."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._saved import Saved
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..light.packet import Packet
from ..light.pulse import Pulses
from ..output import FieldObservable
from ..solvers.arguments import Arguments
from ..solvers.own_cutoff import converged
from ..solvers.truncation import Truncation
from .ascent import Ascent
from .design import Design


@dataclass(frozen=True, eq=False)
class Optimum(Saved, saved_as="Optimum"):
    """What :func:`optimize` returns.

    Attributes
    ----------
    value, truncation
        The target at the best point, from a run that was checked at ``tol``, and its error.
    amplitudes, times
        Those of the controls, of shape (controls, intervals), and the edges of the intervals.
    H, pulse
        The Hamiltonian with these controls, and the light with the best packet, for any solver.
    history
        The target at the start and after each iteration, at the accuracy of the iterations.
    converged
        False if ``max_iterations`` or Ctrl-C ended the search, or if it got stuck on a slope.
    """

    value: float
    converged: bool
    truncation: Truncation
    amplitudes: np.ndarray = field(repr=False)
    times: np.ndarray = field(repr=False)
    H: Any = field(repr=False)
    pulse: Pulses = field(repr=False)
    history: np.ndarray = field(repr=False)


def optimize(
    H: OperatorLike,
    rho0: Qobj | None,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    target: Qobj | FieldObservable,
    controls: Sequence[Qobj] = (),
    amplitudes: ArrayLike | None = None,
    basis: Sequence[Packet] | int | None = None,
    bounds: Sequence[Any] | None = None,
    minimize: bool = False,
    max_iterations: int = 200,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Optimum:
    """Vary the controls and the packet until the target is at a local maximum.

    It follows :func:`gradient` with SciPy's L-BFGS-B. Ctrl-C ends the search, and gives the best
    result so far.

    Parameters
    ----------
    target, controls, basis
        As in :func:`gradient`.
    amplitudes
        Where the search starts. The default is zeros, or the nearest values within the ``bounds``.
    bounds
        The pair (lowest, highest) for all amplitudes, or a pair for each control. None leaves a
        side open.
    minimize
        Look for a minimum instead.
    max_iterations
        The search ends after so many iterations, even if it has not converged.
    H, rho0, tlist, c_ops, L, pulse, S, form, n_max, args, options
        As in :func:`mesolve`.
    tol
        The error of ``value``. The search ends once an iteration gains much less than this part.

    Returns
    -------
    Optimum
        Its ``H`` and ``pulse`` go to any solver. Look at its ``converged``.

    Examples
    --------
    One photon that lasts for two lifetimes excites an atom with at most 1 − exp(−2).

    >>> photon = sqwp.Pulse(sqwp.packets.square(2), sqwp.states.fock(1))
    >>> best = sqwp.optimize(qutip.qzero(2), qutip.basis(2, 0), [0, 2], target=qutip.basis(2, 1),
    ...                      basis=6, L=qutip.destroy(2), pulse=photon)
    >>> print(f"{best.value:.4f} {1 - np.exp(-2):.4f} {best.converged}")
    0.8647 0.8647 True
    """
    design = Design.read(Arguments.among(locals()), rho0, tlist, target, controls, basis)
    start = design.first_point(amplitudes)
    limits = _checked_bounds(bounds, len(design.controls.operators))
    inside = start.amplitudes.clip(limits[:, :1], limits[:, 1:])
    if amplitudes is not None and (outside := np.argwhere(inside != start.amplitudes)).size:
        k, i = outside[0]
        found = f"amplitudes[{k}, {i}] is {start.amplitudes[k, i]:g}"
        raise ValueError(_checks.must("amplitudes", "lie within `bounds`", found))
    sign = -1 if _checks.choice("minimize", minimize, (False, True)) else 1
    most = _checks.integer("max_iterations", max_iterations)

    ascent = Ascent(design, start._replace(amplitudes=inside), limits, sign, most)
    has_converged = ascent.climb()
    point = ascent.best
    best = converged(design.problem(point), partial(design.convergence, point, False))
    return Optimum(
        value=best.value.value,
        converged=has_converged,
        truncation=best.truncation,
        amplitudes=point.amplitudes,
        times=design.controls.times,
        H=design.controls.hamiltonian(point.amplitudes),
        pulse=design.light(point),
        history=np.array(ascent.history or [best.value.value]),
    )


def _checked_bounds(bounds: object, count: int) -> np.ndarray:
    """The lowest and the highest amplitude of each of so many controls."""
    if bounds is None:
        return np.tile([-np.inf, np.inf], (count, 1))
    if not _checks.is_list(bounds):
        raise _checks.wrong_type("bounds", "a pair, or a pair for each control", bounds)
    if not count:
        found = "there are none, and the coefficients of `basis` have no bounds"
        raise ValueError(_checks.must("bounds", "go with `controls`", found))
    pairs = list(bounds) if any(map(_checks.is_list, bounds)) else [bounds] * count
    if len(pairs) != count:
        requirement = f"be one pair, or a pair for each of the {count} `controls`"
        raise ValueError(_checks.must("bounds", requirement, f"it has {len(pairs)}"))
    return np.array([_checks.interval("bounds", pair) for pair in pairs])

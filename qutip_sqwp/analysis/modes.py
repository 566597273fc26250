"""The temporal modes of the outgoing light: the eigenfunctions of G1."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._saved import Saved
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..light.packet import Packet
from ..light.piecewise import PACKET_ORDER
from ..light.pulse import Pulses
from ..solvers.arguments import Arguments
from ..solvers.convergence_loop import ConvergenceLoop
from ..solvers.own_cutoff import converged
from ..solvers.problem import Problem
from ..solvers.truncation import Truncation
from .collecting import collecting_problem
from .panels import MOST_MODE_PANELS
from .projection import FoundModes, Probes, Projection
from .refinement import first_resolution, warn_unresolved


@dataclass(frozen=True)
class OutputModes(Saved, saved_as="OutputModes"):
    """G1(t, t') = Σ nₖ vₖ*(t) vₖ(t'), with the largest nₖ first.

    Attributes
    ----------
    occupations, packets
        The mean photon numbers nₖ, and the modes vₖ. The overall phase of a mode is arbitrary.
    photons
        The integrated flux, which is the sum of the occupations of all the modes.
    truncation
        As in :class:`Result`.
    purity
        Σ nₖ²/(Σ nₖ)² over all the modes, which is tr G1²/(tr G1)². For single photons it is the
        overlap that two of them show in the Hong-Ou-Mandel experiment. It is 0 if no light leaves,
        and NaN in a result that an earlier release saved.
    """

    occupations: np.ndarray
    packets: tuple[Packet, ...]
    photons: float
    truncation: Truncation
    purity: float = math.nan


def output_modes(
    H: OperatorLike,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    n_modes: int = 3,
    channel: int = 0,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> OutputModes:
    """The most occupied modes of the outgoing light, from ⟨b†(t) b(t')⟩ = Σ nₖ vₖ*(t) vₖ(t').

    Parameters
    ----------
    tlist
        The light is collected from its first time to its last. The others do not matter.
    n_modes
        How many modes to return.
    channel
        The output channel.
    H, rho0, c_ops, L, pulse, S, form, n_max, tol, args, options
        As in :func:`mesolve`.

    Returns
    -------
    OutputModes
        The ``occupations`` nₖ, the ``packets`` vₖ, the ``photons`` in all modes, and their
        ``purity``.

    Examples
    --------
    >>> modes = sqwp.output_modes(qutip.qzero(2), qutip.basis(2, 1), [0, 30], n_modes=1,
    ...                           L=qutip.destroy(2), pulse=None)
    >>> overlap = modes.packets[0].overlap(sqwp.packets.decaying_exponential(rate=1))
    >>> print(f"{modes.occupations[0]:.5f} {abs(overlap):.5f}")
    1.00000 1.00000
    """
    arguments = Arguments.among(locals())
    problem = collecting_problem(arguments, rho0, tlist, normalised=False)
    count = _checks.integer("n_modes", n_modes, 1, PACKET_ORDER * MOST_MODE_PANELS)
    channel = problem.channel("channel", channel)
    problem.require_finite_flux(channel, "modes")
    probes = Probes()
    base = first_resolution(problem)

    def convergence_for(own: Problem) -> ConvergenceLoop[FoundModes]:
        return ConvergenceLoop(own, Projection(own, channel, count, probes).solve, base)

    best = converged(problem, convergence_for)
    occupations, packets, photons, purity, is_resolved = best.value
    if not is_resolved:
        warn_unresolved("its modes")
    return OutputModes(np.maximum(occupations, 0), packets(), photons, best.truncation, purity)

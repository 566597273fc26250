"""The spectrum of the light that leaves during some time."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .. import _checks, defaults
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from ..light.piecewise import PACKET_ORDER
from ..light.pulse import Pulses
from ..model.model import Model
from ..solvers.arguments import Arguments
from ..solvers.convergence_loop import ConvergenceLoop
from ..solvers.estimate import Estimate
from ..solvers.own_cutoff import converged
from ..solvers.problem import Problem
from ..solvers.run import Output, Run
from . import panels
from .collecting import collected_terms, collecting_problem
from .emission import Emission
from .refinement import LEAST_PHOTONS, Measured, PanelRefinement, first_resolution, warn_unresolved
from .transforms import coefficients_of_g1, filtered_g1

# The transform takes about this many bytes for each value that it returns.
_BYTES_PER_VALUE = 80
# To bound its memory, the transform holds its history for at most this many frequencies at once.
_FREQUENCIES_AT_ONCE = 1024


def emission_spectrum(
    H: OperatorLike,
    rho0: Qobj | None,
    tlist: ArrayLike,
    wlist: ArrayLike,
    c_ops: OperatorsLike = None,
    *,
    linewidth: float | None = None,
    channel: int = 0,
    L: OperatorsLike,
    pulse: Pulses,
    S: ScatteringLike = None,
    form: str = "auto",
    n_max: int | Sequence[int] | None = None,
    tol: float = defaults.TOL,
    args: Keywords | None = None,
    options: Keywords | None = None,
) -> Estimate:
    """The spectrum ⟨b†(ω) b(ω)⟩ of all the light that leaves during ``tlist``.

    Here b(ω) = ∫ b(t) exp(iωt) dt/√(2π), as in ``packet.spectrum``. So light that is detuned by Δ
    lies at ω = Δ, and the integral over ω is the number of photons.

    Parameters
    ----------
    tlist
        The light is collected from its first time to its last.
    wlist
        The angular frequencies ω.
    linewidth
        The full width Γ of a spectrometer's filter. With it, the result is the time-dependent
        spectrum ⟨f†f⟩/2π of Eberly and Wódkiewicz at each time of ``tlist``, where
        f = √Γ ∫ᵗ exp(−(Γ/2 + iω)(t − s)) b(s) ds is the field in the filter.
    channel
        The output channel.
    H, rho0, c_ops, L, pulse, S, form, n_max, tol, args, options
        As in :func:`mesolve`.

    Returns
    -------
    Estimate
        A real array of shape (len(wlist),), or with a ``linewidth`` (len(tlist), len(wlist)). It is
        within 30 ``tol`` of its peak.

    Examples
    --------
    An atom that decays at the rate 1 has a Lorentzian line, 1/(2π) over (ω − Δ)² + 1/4.

    >>> a = qutip.destroy(2)
    >>> line = sqwp.emission_spectrum(3 * a.dag() * a, qutip.basis(2, 1), [0, 40], [3, 3.5], L=a,
    ...                               pulse=None)
    >>> (2 * np.pi * line).round(4).tolist()
    [4.0, 2.0]
    """
    frequencies = _checks.vector("wlist", wlist)
    width = 0.0 if linewidth is None else _checks.positive("linewidth", linewidth)
    arguments = Arguments.among(locals())
    problem = collecting_problem(arguments, rho0, tlist)
    channel = problem.channel("channel", channel)
    times = problem.times if width else problem.times[-1:]
    purpose = f"{len(times)} times by {len(frequencies)} frequencies"
    memory = _BYTES_PER_VALUE * len(times) * len(frequencies)
    problem.admit(memory, purpose, "Shorten `tlist` or `wlist`")

    def convergence_for(own: Problem) -> ConvergenceLoop[tuple[np.ndarray, bool]]:
        spectrometer = _Spectrometer(own, channel, times, frequencies, width)
        return ConvergenceLoop(own, spectrometer.solve, first_resolution(own))

    best = converged(problem, convergence_for)
    values, is_resolved = best.value
    if not is_resolved:
        warn_unresolved("its spectrum")
    # No spectrum is negative, so that can only bring a value closer.
    values = np.maximum(values, 0)
    return Estimate.of(values if width else values[0], best.truncation)


class _Spectrometer(PanelRefinement[np.ndarray]):
    """Its results are in units of the spectrum that one photon would give."""

    # The fit of G1, and the light that the nodes miss.
    orders = (PACKET_ORDER - 1, 2)

    def __init__(
        self,
        problem: Problem,
        channel: int,
        times: np.ndarray,
        frequencies: np.ndarray,
        linewidth: float,
    ) -> None:
        super().__init__(problem, channel)
        self._times = times
        self._frequencies = frequencies
        self._linewidth = linewidth
        self._terms = collected_terms(problem, channel)
        duration = problem.end - problem.start
        # A photon adds to the double integral for as long as it stays coherent, or is remembered.
        self._coherence_time = 1 / max(problem.rate, linewidth, 1 / duration)

    def solve(self, model: Model) -> Run[tuple[np.ndarray, bool]]:
        values, is_resolved = self.resolved(model)
        unit = self._coherence_time * (self._linewidth or 1) / (2 * math.pi)
        outputs = [Output(values, 1, self._terms)]
        return Run((unit * values, is_resolved), outputs=outputs, is_at_limit=not is_resolved)

    def measure(
        self, model: Model, edges: np.ndarray, light: Emission, least: float
    ) -> tuple[np.ndarray, Measured]:
        M = coefficients_of_g1(light.upper)
        count = math.ceil(len(self._frequencies) / _FREQUENCIES_AT_ONCE)
        parts = [
            filtered_g1(edges, M, self._times, frequencies, self._linewidth)
            for frequencies in np.array_split(self._frequencies, count)
        ]
        values, rougher = (np.concatenate(parts, axis=2) + self._white()) / self._coherence_time
        faintest = LEAST_PHOTONS * model.resolution.floor
        error = np.abs(values - rougher).max() / max(values.max(), faintest)
        # Each panel answers for that in proportion to the last terms of its polynomials.
        last_terms = np.abs(M[0] - M[1]).reshape(len(edges) - 1, PACKET_ORDER, -1, PACKET_ORDER)
        by_pair = last_terms.sum(axis=(1, 3))
        shares = by_pair.sum(axis=0) + by_pair.sum(axis=1)
        scale = max(abs(light.photons), least)
        unseen = panels.unseen_photons(edges, light) / max(scale, faintest)
        return values, Measured(np.array([error * shares / (shares.sum() or 1), unseen]), scale)

    def _white(self) -> np.ndarray:
        """What the white noise n̄ δ(s − s') in G1 adds to the double integral at each time."""
        elapsed = self._times[:, None] - self.problem.start
        width = self._linewidth
        remembered = -np.expm1(-width * elapsed) / width if width else elapsed
        return self.problem.system.noise_in(self.channel) * remembered

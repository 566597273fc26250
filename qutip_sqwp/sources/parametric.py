"""A parametric amplifier, whose cavity is described in the frame in which it is thermal."""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import expm

from .. import _checks
from .._numerics.scan import Mesh
from .._qutip.formats import mended, tables
from .._saved import Fields
from ..light.cutoffs import thermal_levels
from ..light.ladder import ALL_TIMES, Ladder, Light, normalised
from ..light.quadratic import Occupations, QuadraticLadder
from ..resolution import Resolution
from .pump import Pumped, steady_moments, thermal_photons

# A state is squeezed on this many more levels than are kept, so that their cut does not show.
_SPARE_LEVELS = 20


def amplifier(
    gamma_c: float,
    epsilon: complex | Callable[[float], complex] | None = None,
    phi: float = 0,
    *,
    db: float | None = None,
    detuning: float = 0,
    efficiency: float = 1,
    channel: int | tuple[int, int] = 0,
) -> "Amplifier":
    """The light of a parametric amplifier, da/dt = −(γc + iΔ) a − ε exp(2iφ) a† + noise.

    Its field is √(2γc η) a. At the first time of a run the cavity is in the steady state of the
    pump at that time.

    Parameters
    ----------
    gamma_c : float
        The decay rate γc of the cavity's amplitude.
    epsilon, db
        The gain ε, as a number or a function of time; or the squeezing at the carrier in decibels,
        before loss and for Δ = 0, where (γc − ε)/(γc + ε) = 10^(−db/20). Give exactly one. Only a
        pulsed pump may pass the threshold, ε² = γc² + Δ².
    phi : float
        The phase φ of the squeezed quadrature.
    detuning : float
        The detuning Δ of the cavity from half the pump's frequency.
    efficiency : float
        The part η of the light that reaches the system.
    channel : int or (int, int)
        The index into ``L``. With a pair the amplifier is non-degenerate: a† is that of a second
        cavity, which feeds the second channel.

    Returns
    -------
    Amplifier
        A source for ``pulse=``. It has its arguments as attributes, with ``epsilon`` for ``db``.

    Examples
    --------
    >>> light = sqwp.sources.amplifier(gamma_c=2, db=6)
    >>> rho = sqwp.steadystate(qutip.qzero(2), L=qutip.destroy(2), pulse=light)
    >>> print(f"{light.epsilon:.4f} {rho[1, 1].real:.4f}")
    0.6646 0.1387
    """
    gamma_c = _checks.positive("gamma_c", gamma_c)
    detuning = _checks.real("detuning", detuning)
    if (epsilon is None) == (db is None):
        found = "neither was" if db is None else "both were"
        raise ValueError(f"Exactly one of `epsilon` and `db` must be given, but {found}.")
    if db is not None:
        epsilon = gamma_c * math.tanh(_checks.real("db", db, -130, 130) * math.log(10) / 40)
    if callable(epsilon):
        epsilon = mended(_checks.function("epsilon", epsilon, "t"))
    else:
        gain = _checks.complex_number("epsilon", epsilon)
        phi = _checks.real("phi", phi)
        epsilon, phi = (abs(gain), phi + cmath.phase(gain) / 2) if gain.imag else (gain.real, phi)
        steady_moments(epsilon, gamma_c, detuning)
    efficiency = _checks.real("efficiency", efficiency, 0, 1)
    channels = _checks.one_or_two_channels("channel", channel)
    return Amplifier(gamma_c, epsilon, _checks.real("phi", phi), detuning, efficiency, channels)


@dataclass(frozen=True, eq=False)
class Amplifier(Light, saved_as="sources.amplifier"):
    """See :func:`amplifier`."""

    gamma_c: float
    epsilon: float | Callable[[float], complex]
    phi: float
    detuning: float
    efficiency: float
    channels: tuple[int, ...]
    # The cavity's state during one run, if the pump is pulsed.
    pumped: Pumped | None = field(default=None, repr=False)

    support = (-math.inf, math.inf)
    has_moments = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "is_stationary", not callable(self.epsilon))

    def _fields(self) -> Fields:
        pumped = self.pumped and (self.pumped.first_edges, self.pumped.first_moments)
        return {**super()._fields(), "pumped": pumped}

    def _load(self, fields: Fields) -> None:
        super()._load({**fields, "pumped": None})
        if fields["pumped"] is not None:
            vars(self)["pumped"] = self._from(*fields["pumped"]).pumped

    def gain(self, t: float) -> complex:
        """ε exp(2iφ)."""
        value = self.epsilon(t) if callable(self.epsilon) else self.epsilon
        return _checks.complex_number("epsilon", value) * cmath.exp(2j * self.phi)

    def steady(self, t: float) -> tuple[float, complex]:
        return steady_moments(self.gain(t), self.gamma_c, self.detuning)

    @property
    def brightness(self) -> tuple[float, float]:
        return min(2 * self.efficiency * self._peaks[0], 1), 1 / self.gamma_c

    @property
    def time_scale(self) -> float:
        return math.inf if self.is_stationary else 1 / self.gamma_c

    def corners(self) -> list[list[float]]:
        return [self.pumped.mesh.breakpoints[1:]] if self.pumped else []

    def bright_times(self, start: float, end: float) -> list[float]:
        if self.pumped is None:
            return super().bright_times(start, end)
        shares = np.linspace(0.1, 0.9, 5) * self.pumped.emitted[-1]
        return list(np.interp(shares, self.pumped.emitted, self.pumped.times).clip(start, end))

    def during(self, edges: np.ndarray) -> "Amplifier":
        return self if self.is_stationary else self._from(edges, self.steady(float(edges[0])))

    def ladders(self, resolution: Resolution, start: float) -> list[Ladder]:
        light = self
        if not (self.is_stationary or self.pumped):
            # A form does not know its first time, so its frame follows a run that starts at 0.
            is_below = abs(self.gain(0.0)) < math.hypot(self.gamma_c, self.detuning)
            light = self._from(np.zeros(1), self.steady(0.0) if is_below else (0.0, 0j))
        number, thermal = light._peaks
        levels = resolution.fixed.get(self) or (
            thermal_levels(thermal / (1 + thermal), number, resolution) if number else 1,
        )
        # Two equal thermal modes have more states on each level, and so need one level more.
        count = levels[0] if self in resolution.fixed else levels[0] + len(self.channels) - 1
        resolution.admit(math.comb(count + len(self.channels) - 1, len(self.channels)))
        return [Cavity(light, count, (-math.inf if resolution.whole else start, math.inf))]

    def ladder_from(self, recipe: Fields) -> Ladder:
        return Cavity(self, recipe["levels"], ALL_TIMES)

    def _from(self, edges: np.ndarray, moments: tuple[float, complex]) -> "Amplifier":
        if edges[-1] - edges[0] < 1e6 * math.ulp(edges[-1]) or len(edges) < 2:
            edges = np.array([edges[0], edges[0] + max(1 / self.gamma_c, 1e6 * math.ulp(edges[0]))])
        knots = np.concatenate([[], *(times for times, _ in tables(self.epsilon))])
        pumped = Pumped(self.gain, self.gamma_c, self.detuning, edges, moments, knots)
        return replace(self, pumped=pumped)

    @property
    def _peaks(self) -> tuple[float, float]:
        """The most photons in the cavity, and in its frame."""
        pumped = self.pumped
        number, pair = (pumped.number.real, pumped.pair) if pumped else np.array(self.steady(0.0))
        return float(np.max(number.real)), float(np.max(thermal_photons(number.real, pair)))


class Cavity(QuadraticLadder):
    """The modes b with a = c b − z b†; for two cavities, b† is that of the other."""

    light: Amplifier

    def __init__(self, light: Amplifier, levels: int, window: tuple[float, float]) -> None:
        modes = len(light.channels)
        eta = light.efficiency
        shares = np.sqrt([eta, 1 - eta] if eta < 1 else [eta])
        self._couplings = (math.sqrt(2 * light.gamma_c) * shares).repeat(modes).tolist()
        same = np.eye(modes)
        upper = np.triu_indices(modes)
        parts = [np.tile(pairing, (len(shares), 1)) for pairing in (same, same[::-1])]
        parts += [np.zeros(len(self._couplings)), same[upper], same[::-1][upper]]
        used = np.concatenate([part.ravel() for part in parts]) > 0
        super().__init__(light, _number_states(levels, modes), window, used, len(self._couplings))
        self._fixed = self._frame(0.0, [*light.steady(0.0), 0, 0]) if light.is_stationary else None

    def coefficients(self, t: float, round_off: float = 0.0) -> list[complex]:
        c, z, h, s, _ = self._at(t)
        fields = [x * coupling for x in (c, -z) for coupling in self._couplings]
        return [*fields, *[h] * len(self.light.channels), s]

    def initial(self, t: float) -> np.ndarray:
        number, pair = self.light.steady(t)
        c, z, *_ = self._at(t)
        thermal = thermal_photons(np.array(number), np.array(pair))
        modes = len(self.light.channels)
        left = c**2 * pair + z**2 * pair.conjugate() + c * z * (2 * number + 1)
        if abs(left) <= 1e-12 * abs(pair):
            return self.thermal(thermal * np.eye(modes))
        # The frame is that of a run which started at another time.
        wide = Cavity(self.light, self.n_max + _SPARE_LEVELS, (self.start, self.end))
        zeta = -cmath.rect(math.asinh(abs(left) / (thermal + 0.5)) / 4 * modes, cmath.phase(left))
        pairs = wide.lowering[0].dag_times(wide.lowering[-1].dag()).dense(wide.size) * zeta
        unitary = self.inherit(wide) @ expm(pairs.conj().T - pairs)
        return normalised(unitary @ wide.thermal(thermal * np.eye(modes)) @ unitary.conj().T)

    def recipe(self) -> Fields:
        return {"levels": self.n_max + 1}

    @property
    def meshes(self) -> Sequence[Mesh]:
        return [self.light.pumped.mesh] if self.light.pumped else []

    def is_constant_on(self, start: float, end: float) -> bool:
        return self.light.is_stationary

    def angle(self, start: float, end: float) -> float:
        c, z, h, s, nu = self._at((start + end) / 2)
        emitting = 2 * self.light.gamma_c * (c**2 + abs(z) ** 2) * 2 * nu
        return (end - start) * (len(self.light.channels) * emitting + abs(h) + abs(s))

    def _at(self, t: float) -> tuple[float, complex, float, complex, float]:
        if self._fixed is not None:
            return self._fixed
        assert self.light.pumped
        return self._frame(t, self.light.pumped.at(t))

    def _frame(
        self, t: float, moments: list[complex]
    ) -> tuple[float, complex, float, complex, float]:
        """c, z, h and s; and ν, which is the thermal photon number plus one half."""
        number, pair, growth, change = moments
        total = number.real + 0.5
        gain = self.light.gain(t)
        rotation = 1j * self.light.detuning
        nu = math.sqrt(total**2 - abs(pair) ** 2)
        nu_rate = (total * growth.real - (pair.conjugate() * change).real) / nu**2
        c = math.sqrt((total / nu + 1) / 2)
        c_rate = (growth.real - total * nu_rate) / (4 * nu * c**2)
        z = -pair / (2 * nu * c)
        # db/dt = p a + q a†, but for the decay.
        p = c * c_rate - rotation * c - z * gain.conjugate()
        q = -change / (2 * nu * c) - z * (nu_rate + c_rate) - c * gain + rotation * z
        return c, z, -(p * c - q * z.conjugate()).imag, 1j * (q * c - p * z), nu


def _number_states(levels: int, modes: int) -> list[Occupations]:
    return [numbers for numbers in np.ndindex((levels,) * modes) if sum(numbers) < levels]

"""What one run gave, and how far it lies from another."""

import math
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .. import defaults
from .._algebra import trace_distance
from ..model.model import Model

T = TypeVar("T")


@dataclass(frozen=True)
class Truncation:
    """The ``form`` that gave a result, its highest level ``n_max``, and the estimated ``error``.

    The error is the largest trace distance of the system's state at the output times. Any other
    output enters relative to its peak, divided by 30.

    Examples
    --------
    >>> pulse = sqwp.Pulse(sqwp.packets.square(1), sqwp.states.fock(2))
    >>> sqwp.mesolve(qutip.sigmax(), qutip.basis(2, 0), [0, 1], L=qutip.destroy(2),
    ...              pulse=pulse).truncation.n_max
    2
    """

    form: str
    n_max: int
    error: float


class Output(NamedTuple):
    """Values that are judged against their peak, or against ``least`` if that is larger.

    Entries of size one in the state would give values of the size ``natural``. Values that are
    ratios come with their ``denominators``, and are judged one by one.
    """

    values: np.ndarray
    natural: float
    least: float
    denominators: np.ndarray | None = None


@dataclass
class Run(Generic[T]):
    """``value`` is for the caller, and the rest is compared; ``logarithms`` as they are.

    The search adds the run's ``model``, its ``error``, and the ``rival`` that it was compared with.
    """

    value: T
    states: np.ndarray | None = None
    outputs: list[Output] = field(default_factory=list)
    logarithms: np.ndarray | float = 0.0
    model: Model = field(init=False)
    error: float = field(init=False, default=math.inf)
    rival: T = field(init=False)

    @property
    def truncation(self) -> Truncation:
        error = max(self.error, defaults.ROUNDING_FLOOR)
        return Truncation(self.model.resolution.form, self.model.n_max, error)

    @property
    def faintest(self) -> float:
        """How far below its natural size the faintest output lies that is more than rounding."""
        sizes = [1.0]
        for values, natural, least, denominators in self.outputs:
            if denominators is not None:
                sizes.append(np.nanmin(denominators, initial=natural) / natural)
            elif natural and (peak := np.abs(values).max(initial=0)) > defaults.FAINT * least:
                sizes.append(max(peak, least) / natural)
        return float(min(sizes))

    def distance(self, other: "Run[T]", enough: float = 0.0) -> tuple[float, float]:
        """The largest gap; and how faint the faintest output is whose gap exceeds ``enough``."""
        gaps = [np.abs(self.logarithms - other.logarithms).max() / defaults.FIELD_SLACK]
        if self.states is not None and other.states is not None:
            gaps.append(trace_distance(self.states, other.states))
        faintest = 1.0
        for mine, theirs in zip(self.outputs, other.outputs, strict=True):
            gap, faintness = self._gaps(mine, theirs)
            gaps.append(gap.max(initial=0))
            faintest = faintness.min(initial=faintest, where=gap > enough)
        return math.inf if np.isnan(gaps).any() else float(max(gaps)), float(faintest)

    def _gaps(self, mine: Output, theirs: Output) -> tuple[np.ndarray, np.ndarray]:
        resolution, gap = self.model.resolution, np.abs(mine.values - theirs.values)
        if mine.denominators is not None:
            faintness = mine.denominators / mine.natural
            # The caller sets what stays unresolved to NaN, and says so.
            is_lost = is_unresolved(mine.values, theirs.values) & self._is_covered(faintness)
            gap = np.where(is_lost, 0, np.nan_to_num(gap / np.maximum(np.abs(mine.values), 1)))
            return gap / defaults.FIELD_SLACK, faintness
        peaks = [np.abs(each.values).max(initial=0) for each in (mine, theirs)]
        peak, gap = max(min(peaks), mine.least, 1e-300), gap.max(initial=0)
        faintness = peak / (mine.natural or peak)
        # What cancels to zero leaves only noise, which no floor and no refinement makes agree.
        is_noise = gap > 4 * math.sqrt(resolution.targets[0]) * peak
        if is_noise and peak < resolution.targets[0] * mine.natural and self._is_covered(faintness):
            peak = mine.natural / defaults.FIELD_SLACK
        return np.array([gap / peak / defaults.FIELD_SLACK]), np.array([faintness])

    def _is_covered(self, faintness: np.ndarray | float) -> np.ndarray:
        """Whether a lower floor would not help."""
        floor = self.model.resolution.floor
        return np.maximum(faintness, defaults.LEAST_FLOOR) >= defaults.FAINT * floor


def is_unresolved(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    return ~(np.abs(values - others) <= defaults.UNRESOLVED * (1 + np.abs(values)))

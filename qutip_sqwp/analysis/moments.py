"""The first and second moments of some modes, and the list of the output modes that have them."""

import math
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .. import _checks, defaults
from .._saved import Fields, Saved
from ..light.gaussian import symplectic_form
from ..light.packet import Packet
from ..solvers.problem import Problem
from ..solvers.run import Output, Run
from ..solvers.truncation import Truncation
from .collecting import check_mode

# Fewer photons than this are the rounding of a covariance, and count against this number.
_FEWEST_PHOTONS = 1e-9


@dataclass(frozen=True, init=False, eq=False)
class Moments(Saved, saved_as="Moments"):
    """The moments of (x₁ … x_K, p₁ … p_K), with x = B + B† and p = −i(B − B†).

    It also has the ``photons`` of each mode, and the ``truncation`` of the run that gave it. If
    time is its first axis, ``moments[k]`` is those at one time.

    Parameters
    ----------
    mean
        Of length 2K.
    covariance
        The symmetrised one, of shape (2K, 2K). It is the identity for vacuum.

    Examples
    --------
    >>> sqwp.Moments(mean=[2, 0], covariance=3 * np.eye(2)).photons
    array([2.])
    """

    mean: np.ndarray
    covariance: np.ndarray
    photons: np.ndarray
    truncation: Truncation | None = field(default=None)

    def __init__(self, mean: Any, covariance: Any) -> None:
        means = _checks.vector("mean", mean)
        matrix = _checks.array("covariance", covariance)
        if len(means) % 2:
            found = f"it has {len(means)} entries"
            raise ValueError(_checks.must("mean", "have an x and a p for each mode", found))
        if matrix.shape != (len(means),) * 2:
            requirement = f"have the shape {(len(means),) * 2}, to match `mean`"
            raise ValueError(_checks.must("covariance", requirement, f"it has {matrix.shape}"))
        if not _is_physical(matrix):
            requirement = "be symmetric and obey the uncertainty relation, with 1 for vacuum"
            raise ValueError(_checks.must("covariance", requirement, "it does not"))
        excess = (matrix + matrix.T) / 2 - np.eye(len(means))
        self._load(self.of_excess(means, excess, None)._fields())

    @classmethod
    def of_excess(
        cls, mean: np.ndarray, excess: np.ndarray, truncation: Truncation | None
    ) -> "Moments":
        """From the covariance less that of vacuum, which keeps the digits of faint light."""
        covariance = (excess + excess.swapaxes(-1, -2)) / 2 + np.eye(mean.shape[-1])
        photons = _photons(mean, excess).clip(0)
        return cls._of(mean=mean, covariance=covariance, photons=photons, truncation=truncation)

    def __getitem__(self, index: Any) -> "Moments":
        if self.mean.ndim < 2:
            raise TypeError("These Moments are at one time. Use .mean and .covariance.")
        arrays = {name: getattr(self, name)[index] for name in ("mean", "covariance", "photons")}
        return self._of(**arrays, truncation=self.truncation)

    def __len__(self) -> int:
        """The number of its times."""
        return len(self[:].mean)

    def __bool__(self) -> bool:
        return True

    @classmethod
    def _of(cls, **fields: Any) -> "Moments":
        moments = cls.__new__(cls)
        moments._load(fields)
        return moments

    def _load(self, fields: Fields) -> None:
        # The class is frozen, so its attributes are written past the guard.
        vars(self).update(fields)


def _is_physical(covariance: np.ndarray) -> bool:
    """Each quadrature is judged by its own variance, so that a hot mode hides nothing."""
    if covariance.diagonal().min() <= 0:
        return False
    commutators = 1j * symplectic_form(len(covariance) // 2)
    widths = np.sqrt(covariance.diagonal())
    scaled = (covariance + commutators) / np.outer(widths, widths)
    slack = defaults.FIELD_SLACK * defaults.INPUT_SLACK
    return bool(
        max(np.abs(scaled - scaled.conj().T).max(), -np.linalg.eigvalsh(scaled)[0]) <= slack
    )


def logarithms_of(variances: np.ndarray) -> np.ndarray:
    """A coarse run can overshoot a strongly squeezed variance. NaN agrees with no other run."""
    return np.log(np.where(variances > 0, variances, np.nan))


def run_of_moments(mean: np.ndarray, excess: np.ndarray) -> Run[tuple[np.ndarray, np.ndarray]]:
    """Two runs compare the logarithm of the covariance, so each variance counts by its own size."""
    variances, axes = np.linalg.eigh(excess + np.eye(mean.shape[-1]))
    matrices = (axes * logarithms_of(variances)[..., None, :]) @ axes.swapaxes(-1, -2)
    photons = _photons(mean, excess)
    # A mean that should vanish is judged against the root of the photons, or the vacuum's width.
    width = min(max(photons.max(), _FEWEST_PHOTONS), 1) ** 0.5
    outputs = [Output(mean, 1, least=width), Output(photons, 1, least=_FEWEST_PHOTONS)]
    # All runs share the rounding of the widest variance, which counts against the narrowest.
    contrast = np.abs(variances[..., -1] / np.maximum(variances[..., 0], 1e-300)).max()
    outputs.append(Output(np.ones(1), 0, bound=math.ulp(1) * float(contrast)))
    return Run((mean, excess), outputs=outputs, logarithms=matrices)


def _photons(mean: np.ndarray, excess: np.ndarray) -> np.ndarray:
    x, p = np.split(mean**2 + excess.diagonal(axis1=-2, axis2=-1), 2, axis=-1)
    return (x + p) / 4


class ModeList(NamedTuple):
    """Output modes, and the channel of each."""

    packets: tuple[Packet, ...]
    channels: tuple[int, ...]

    @classmethod
    def read(cls, problem: Problem, mode: object, channel: object) -> "ModeList":
        packets = tuple(_checks.listed(mode))
        if not packets:
            raise _checks.wrong_type("mode", "a Packet, or a list of them", mode)
        for packet in packets:
            check_mode(problem, packet)
        listed = _checks.one_or_each("channel", channel, len(packets), "in `mode`")
        channels = tuple(map(partial(problem.channel, "channel"), listed))
        for j, k in combinations(range(len(packets)), 2):
            overlap = abs(packets[j].overlap(packets[k])) if channels[j] == channels[k] else 0
            if overlap > defaults.OVERLAP_SLACK:
                found = f"numbers {j} and {k} have the overlap {overlap:.3g}"
                raise ValueError(_checks.must("mode", "be orthogonal within each channel", found))
        return cls(packets, channels)

"""How finely one run is solved. Light, model and integrators each read their part of it."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from . import defaults
from ._numerics.progress import Progress
from ._types import Keywords
from .errors import SizeLimitError

# The stepper holds about this many copies of the state.
STATE_COPIES = 32


class FormKind(Enum):
    """The three ways to write light as auxiliary levels. The values are their public names."""

    SQUEEZED = "squeezed"
    FOCK = "fock"
    CASCADE = "cascade"

    @property
    def is_lindblad(self) -> bool:
        """Whether its states stay physical at every cutoff, and its error falls as that rises."""
        return self is FormKind.CASCADE


@dataclass(frozen=True)
class Resolution:
    """The last of ``targets`` is the error aimed at, and the others are those of the coarser runs.

    Each run has more levels and shorter steps than the one before, so that no two share an error.
    """

    targets: tuple[float, ...] = (defaults.TOL,)
    form: FormKind = FormKind.CASCADE
    # Entries of the state down to this size keep their relative accuracy, as faint outputs need.
    floor: float = 1.0
    # The same for the entries between a faint level and a full one; see ``run.Floors``.
    coherence_floor: float = 1.0
    # A run that is not final serves only to estimate the error of another.
    final: bool = True

    # The levels that the user chose, for each mode of each light.
    fixed: Mapping[Any, tuple[int, ...]] = field(default_factory=dict)
    # Whether a cutoff may follow the source's populations. Those of a single trajectory need not.
    varying: bool = True
    # Whether every ladder stays attached throughout, as in the public forms.
    whole: bool = False
    # Whether a time at which light ends is reported without that light. Just before a sharp end, a
    # counter has a vanishing chance of a diverging flux, whose mean no sample can show.
    reports_after_light: bool = False
    # Whether a source keeps the digits of its last light, however little of that there is.
    keeps_tail: bool = False
    # Further levels in each run, for a record that may be far from a typical one.
    spare: int = 0
    # Further levels for each output mode, for what it holds only on the way.
    output_spare: int = 0
    # The part of a pulse that a source never emits, if the user chose it.
    epsilon: float = 0.0

    system_size: int = 1
    max_memory: float = defaults.MAX_MEMORY
    # How many states the solver advances at once.
    copies: float = 1

    max_step: float = math.inf
    # The class of the integrator to use wherever it can serve; None chooses the fastest.
    integrator: type | None = None
    progress: Progress = field(default_factory=Progress)
    # The user's options for the integrator, which overrule its own choices.
    options: Keywords = field(default_factory=dict)

    @property
    def target(self) -> float:
        return self.targets[-1]

    @property
    def gain(self) -> float:
        """The most that is left of the coarser run's error: at worst it falls as an amplitude."""
        return math.sqrt(self.targets[-1] / self.targets[-2])

    def key(self, light: Any) -> Hashable:
        """Equal for two runs that give ``light`` the same ladders."""
        chosen = (self.fixed.get(light), self.varying, self.whole, self.spare, self.epsilon)
        return self.targets, self.form, self.floor, self.keeps_tail, *chosen

    def levels(self, cutoff: Callable[[float], int], top: float = math.inf) -> int:
        """The levels for this run, from the cutoff that each target needs and the exact one."""
        n_max = -1
        for target in self.targets:
            n_max = max(cutoff(target), n_max + 1)
        return int(min(n_max + self.spare * len(self.targets), top)) + 1

    def admit(self, ladder_size: float, members: int = 1) -> None:
        """Refuse a ladder that would not fit in memory."""
        dimension = self.system_size * float(ladder_size)
        memory = 16 * max(self.copies, members) * STATE_COPIES * dimension**2
        if memory > self.max_memory:
            remedies = ["a weaker `pulse`", "a smaller system"]
            first, second = remedies[::-1] if self.system_size > ladder_size else remedies
            raise SizeLimitError.of(
                memory,
                self.max_memory,
                f"{self.system_size} system states times {ladder_size:.6g} ladder states",
                f"Use {first}, {second}, a larger `tol`, a smaller `n_max`, another `form`",
            )

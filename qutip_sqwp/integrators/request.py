"""What the caller of an evolution asks of its steps."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ..model.counters import Counters
from ..model.equation import Equation
from ..resolution import Resolution

if TYPE_CHECKING:
    from .kernels import Kernel


@dataclass(frozen=True)
class Request:
    """Where the states must be accurate, and what kind of batch they are.

    Attributes
    ----------
    end
        The last time that the evolution will reach.
    times, everywhere
        The states must be accurate at these sorted times, or at all times.
    system_only
        Whether only the system's state is asked for inside a step.
    hermitian
        Whether the batch is one Hermitian matrix.
    counters
        If there are any, the members are the states after each number of clicks.
    kernel
        Makes the kernel of a batch whose equation is not linear, and so is no generator.
    """

    end: float
    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    everywhere: bool = False
    system_only: bool = False
    hermitian: bool = False
    counters: Counters = ()
    kernel: "Callable[[Equation, Resolution, Request, int], Kernel] | None" = None

    @property
    def is_plain(self) -> bool:
        """Whether each member obeys the master equation alone."""
        return not (self.counters or self.kernel)

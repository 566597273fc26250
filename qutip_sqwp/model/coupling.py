"""Further terms that tie several matrices of a batch together.

An analysis that needs more than the master equation writes what it adds as a ``Coupling``. The
result is again a generator, so it gets every integrator and every storage.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING

from .generator import Generator

if TYPE_CHECKING:
    from .equation import Equation


class Coupling(ABC):
    """The first member of its batch is the state. All members are Hermitian.

    So each term w A R B† needs its mirror image w* B R A†. The kernel assumes that it is there, and
    does not check.
    """

    # So many of the last members only sum a trace up. No term reads them.
    traced = 0

    @property
    @abstractmethod
    def members(self) -> int:
        """How many matrices it couples."""

    @property
    @abstractmethod
    def key(self) -> Hashable:
        """Equal for two couplings whose terms differ only in the values of their coefficients."""

    @abstractmethod
    def extended(self, master: Generator, first_coefficient: int) -> Generator:
        """The generator of the batch, from that of the ``master`` equation.

        The operators of that are the drift, the output of each channel, and the other jumps. The
        coupling's own coefficients are numbered from ``first_coefficient`` on.
        """

    def on(self, equation: "Equation") -> "Coupling":
        """The coupling for one ``equation``, if it needs more of that than its generator."""
        return self

    def coefficients(self, t: float) -> list[complex]:
        return []

    def is_constant_on(self, start: float, end: float) -> bool:
        return True

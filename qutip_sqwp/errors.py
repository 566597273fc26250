"""The warnings and exceptions of the package."""

import contextlib
import os
import sys
import warnings


class TruncationWarning(UserWarning):
    """A result may be off by more than ``tol``."""


class CutoffWarning(UserWarning):
    """An oscillator of the system has too few levels for the result to be within ``tol``."""


class LostLightWarning(UserWarning):
    """Part of a pulse came before the first time, so the system never meets it."""


class FitWarning(UserWarning):
    """A fit has not converged, has ended on a bound, or has left a parameter undetermined."""


class SizeLimitError(ValueError, MemoryError):
    """The problem needs more memory than ``options["max_memory"]`` allows."""

    @classmethod
    def of(cls, needed: float, limit: float, purpose: str, remedy: str) -> "SizeLimitError":
        return cls(
            f"This problem needs at least {needed / 2**30:.3g} GiB of memory, for {purpose}, but "
            f'the limit is {limit / 2**30:.3g} GiB. {remedy}, or raise options["max_memory"].'
        )


class UnknownOptionError(ValueError, KeyError):
    """``options`` has a key that the solver does not know. It is a ``KeyError``, as in QuTiP."""

    __str__ = ValueError.__str__


class EmptyLadderError(ValueError):
    """None of a field state lies below the cutoff."""


class NoSteadyStateError(ValueError):
    """A system has no steady state, or more than one."""


class UndampedError(ValueError):
    """A correlation never decays, so it has no spectrum."""


class ImpossibleRecordError(ValueError):
    """A record has no probability, at least below the cutoff."""


class UnphysicalStateError(RuntimeError):
    """A truncated hierarchy diverged, or gave a negative rate or state."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep the call is."""
    ours = (os.path.dirname(__file__) + os.sep, contextlib.__file__)  # which runs decorators
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(ours):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)

"""The line that a long call shows on stderr."""

import os
import sys
import time

# A call shows its progress from this many seconds on.
_QUIET_SECONDS = 10


class Progress:
    """The clock of one call, which is made of stages that each go from 0 to 1."""

    def __init__(self, is_shown: bool = False) -> None:
        self._began = now = time.monotonic()
        self._due = now + _QUIET_SECONDS if is_shown else float("inf")
        self._stage = "solving"
        self._after = 0.0
        self._width = 0
        # A copy in a worker stays silent.
        self._process = os.getpid()

    def begin(self, stage: str, after: float = 0.0) -> None:
        """``after`` is how many times as long as this stage the later ones should take."""
        self._stage = stage
        self._after = after
        self._began = time.monotonic()

    def rename(self, stage: str) -> None:
        """The same stage goes on under another name."""
        self._stage = stage

    def update(self, done: float, states: int | None = None) -> None:
        """``done`` is the part of the stage that is over, on a space of so many ``states``."""
        if (now := time.monotonic()) < self._due or self._process != os.getpid():
            return
        self._due = now + 1
        done = min(max(done, 0), 1)
        left = "time left unknown"
        if done > 1e-9:
            left = f"about {_duration((now - self._began) * ((1 + self._after) / done - 1))} left"
        size = "" if states is None else f"{states} states, "
        line = f"sqwp: {size}{done:.0%} of {self._stage}, {left}"
        print("\r" + line.ljust(self._width), end="", file=sys.stderr, flush=True)
        self._width = len(line)

    def close(self) -> None:
        """End the line, if there is one."""
        if self._width:
            print(file=sys.stderr, flush=True)
        self._width = 0


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.3g} h"

"""Passes Ctrl-C on to the workers of a map, which would otherwise finish their long batches."""

import os
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def interrupt_flag(has_workers: bool) -> Iterator[str | None]:
    """The path of a file that exists once this process has been interrupted."""
    previous = signal.getsignal(signal.SIGINT)
    if not (
        has_workers and callable(previous) and threading.current_thread() is threading.main_thread()
    ):
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "interrupted")

        def relay(*arguments: Any) -> None:
            try:
                previous(*arguments)
            except KeyboardInterrupt:
                Path(path).touch()
                raise

        signal.signal(signal.SIGINT, relay)
        try:
            yield path
        finally:
            signal.signal(signal.SIGINT, previous)

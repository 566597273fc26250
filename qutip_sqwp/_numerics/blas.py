"""Keeps every BLAS on one thread while a solver runs.

The products here are too small to share. On a busy machine, or under a parallel map, the threads
wait for each other and a solve takes up to twenty times as long.
"""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS before the libraries are listed)
import threadpoolctl

_lock = threading.Lock()
# The thread counts to restore, once for each solver that is running.
_saved: list[list[int]] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Solvers may overlap, in one Python thread or several. The last to end restores the counts."""
    with _lock:
        _saved.append(
            _saved[0] if _saved else [library.get_num_threads() for library in _libraries()]
        )
        _set_threads([1] * len(_libraries()))
    try:
        yield
    finally:
        with _lock:
            counts = _saved.pop()
            if not _saved:
                _set_threads(counts)


@cache
def _libraries() -> list[Any]:
    """Listing them takes milliseconds, so it is done once."""
    with warnings.catch_warnings():
        # About OpenMP libraries that others have loaded, which are no business of a solver.
        warnings.simplefilter("ignore")
        return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(counts: Sequence[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count or 1)
        # From threadpoolctl 3.8 on, the Python thread that sets OpenBLAS's count owns it until it
        # lets go, and the other threads' calls are ignored.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()

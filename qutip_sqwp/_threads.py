"""Keeps NumPy's BLAS on one thread while a solver runs.

The products here are too small to share. On a busy machine, or under a parallel map, the threads
wait for each other and a solve takes up to twenty times as long.
"""

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import product
from typing import Any

import numpy as np

_lock = threading.Lock()
# The thread count to restore, once for each solver that is running.
_saved: list[int] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    get_count, set_count = _openblas()
    with _lock:
        _saved.append(_saved[0] if _saved else get_count())
        set_count(1)
    try:
        yield
    finally:
        with _lock:
            count = _saved.pop()
            if not _saved:
                set_count(count)


@cache
def _openblas() -> tuple[Any, Any]:
    """The functions that get and set the thread count. Any other BLAS is left as it is."""
    module = sys.modules.get(f"{np.linalg.__name__}._umath_linalg")
    if path := getattr(module, "__file__", None):
        library = ctypes.CDLL(path)
        for prefix, suffix in product(("scipy_", ""), ("64_", "")):
            get, put = (f"{prefix}openblas_{verb}_num_threads{suffix}" for verb in ("get", "set"))
            if hasattr(library, get) and hasattr(library, put):
                return getattr(library, get), getattr(library, put)
    return lambda: 1, lambda count: None

"""The threads that share the compiled work of a solver.

They are ordinary threads, which live only while the solver runs, so it is safe to fork afterwards.
They run nothing but our own numerical code: the user's functions stay on the calling thread.
"""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from itertools import count
from typing import Any, TypeVar

from qutip.settings import available_cpu_count

from .blas import one_blas_thread

# It takes some tens of microseconds to wake a thread, so each must get this many of work.
_LEAST_SHARE = 150.0

T = TypeVar("T")
U = TypeVar("U")


class _Helpers:
    """The threads beside the caller's own. They start when they are first needed."""

    def __init__(self, num_cpus: float | None) -> None:
        self._num_cpus = num_cpus

    @cached_property
    def most_threads(self) -> int:
        # A worker of a map has its siblings on the other cores.
        is_worker = multiprocessing.parent_process() is not None
        wanted = self._num_cpus or (1 if is_worker else float("inf"))
        return max(int(min(wanted, available_cpu_count())), 1)

    @cached_property
    def pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.most_threads - 1, "sqwp")

    def close(self) -> None:
        if "pool" in vars(self):
            self.pool.shutdown()


_helpers: ContextVar[_Helpers | None] = ContextVar("helpers", default=None)


@contextmanager
def solver_threads(num_cpus: float | None) -> Iterator[None]:
    """Inside it BLAS has one thread, and our own work at most ``num_cpus``.

    None allows one for each core that QuTiP may use, or just one in a worker process.
    """
    helpers = _Helpers(num_cpus)
    token = _helpers.set(helpers)
    try:
        with one_blas_thread():
            yield
    finally:
        _helpers.reset(token)
        helpers.close()


def threads_for(microseconds: float) -> int:
    """How many threads should share work that takes about this long on one."""
    useful = int(microseconds / _LEAST_SHARE)
    if useful < 2 or (helpers := _helpers.get()) is None:
        return 1
    return min(useful, helpers.most_threads)


def together(threads: int, work: Callable[[int], None]) -> None:
    """Calls ``work`` with each number below ``threads`` at once, and with 0 on this thread.

    The calls must share their tasks, so that none is left when any call returns. A call that has
    not begun by then is dropped.
    """
    if threads == 1:
        work(0)
        return
    helpers = _helpers.get()
    assert helpers is not None
    calls = [helpers.pool.submit(work, number) for number in range(1, threads)]
    try:
        work(0)
    finally:
        for call in calls:
            if not call.cancel():
                call.result()


def shared_map(function: Callable[[T], U], items: Sequence[T], microseconds: float) -> list[U]:
    """``function`` of each item, on as many threads as pay if all of them take so long."""
    results: list[Any] = [None] * len(items)
    places = count()
    failures: list[BaseException] = []

    def work(_: int) -> None:
        try:
            while not failures and (place := next(places)) < len(items):
                results[place] = function(items[place])
        except BaseException as failure:
            # The other threads then stop too, so that Ctrl-C need not wait for all the items.
            failures.append(failure)
            raise

    together(max(min(threads_for(microseconds), len(items)), 1), work)
    return results

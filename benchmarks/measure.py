"""Times, memory, and the lines that report them."""

import math
import signal
import sys
import time
import tracemalloc


def timed(function, budget=2.0):
    """The result, and the best time of as many cold runs as fit in `budget` seconds."""
    best, spent = math.inf, 0.0
    while not spent or spent + best < budget:
        _clear_caches()
        started = time.perf_counter()
        result = function()
        elapsed = time.perf_counter() - started
        best, spent = min(best, elapsed), spent + elapsed
    return result, best


def within(seconds, function):
    """The result, or None if it takes longer. Without alarm signals it is waited for."""
    if not hasattr(signal, "setitimer"):
        return function()

    late = []

    def stop(*_):
        late.append(True)
        raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        result = function()
        signal.setitimer(signal.ITIMER_REAL, 0)
        return result
    except (KeyboardInterrupt, Exception):  # SciPy's compiled solvers raise errors of their own
        if not late:
            raise
        return None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def peak_memory(function, with_result=True):
    """The most MB that a run allocates at once, with or without what its result keeps."""
    _clear_caches()
    tracemalloc.start()
    try:
        results = [function()]
        held, peak = tracemalloc.get_traced_memory()
        results.clear()
        return (peak if with_result else peak - held + tracemalloc.get_traced_memory()[0]) / 1e6
    finally:
        tracemalloc.stop()


def goal(what, value, *, least=None, most=None):
    """Print a figure beside its goal, and return whether it meets it."""
    met = value >= least if most is None else value <= most
    bound = f"at least {least:.3g}" if most is None else f"at most {most:.3g}"
    print(f"  {what}: {value:.3g} (goal: {bound}{'' if met else ', MISSED'})")
    return met


def _clear_caches():
    """So that every run pays for its own set-up."""
    for name, module in list(sys.modules.items()):
        if name.startswith("qutip_sqwp"):
            for member in vars(module).values():
                if hasattr(member, "cache_clear"):
                    member.cache_clear()

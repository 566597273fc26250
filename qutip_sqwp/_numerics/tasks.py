"""Lets several threads share the numbered tasks of one compiled call.

Every thread runs the same loop: it takes the next number, waits until the tasks that this one
depends on are finished, does it, and counts it as finished. The tasks come in rounds, and each
waits for all earlier rounds, so two counters are enough. No task belongs to a certain thread. So a
thread that comes late holds nobody up, and the result does not depend on how many take part.
"""

import os

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext as Context
from numba.core.typing import Signature
from numba.extending import intrinsic

from .compiling import Integer1, inlined
from .vectors import Definition, Values

# The places of the two counters, which lie on different lines of the processor's cache.
_TAKEN = 0
_FINISHED = 16
# A thread that has looked this often in vain offers its core to others, which on a busy machine
# may be the very thread that it waits for.
_PATIENCE = 2000


def new_counters() -> np.ndarray:
    """For one call, in which no task has been taken yet."""
    return np.zeros(_FINISHED + 1, np.int64)


@inlined
def take_task(counters: Integer1) -> int:
    return _count_up(counters, _TAKEN)


@inlined
def finish_task(counters: Integer1) -> None:
    _count_up(counters, _FINISHED)


@inlined
def wait_for_tasks(counters: Integer1, count: int) -> None:
    """Returns once the first ``count`` tasks are finished, and all that they wrote can be read.

    ``count`` must be the start of a round. Only then are so many finished tasks the first ones.
    """
    looks = 0
    while _read(counters, _FINISHED) < count:
        looks += 1
        if looks > _PATIENCE:
            _offer_core()


@intrinsic
def _count_up(_: Context, counters: types.Array, place: types.Integer) -> Definition:
    """Adds one atomically, and returns the number before."""

    def write(context: Context, builder: ir.IRBuilder, _: Signature, values: Values) -> ir.Value:
        data = context.make_array(counters)(context, builder, values[0]).data
        one = ir.Constant(ir.IntType(64), 1)
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), one, "acq_rel")

    return types.int64(counters, types.int64), write


@intrinsic
def _read(_: Context, counters: types.Array, place: types.Integer) -> Definition:
    def write(context: Context, builder: ir.IRBuilder, _: Signature, values: Values) -> ir.Value:
        data = context.make_array(counters)(context, builder, values[0]).data
        return builder.load_atomic(builder.gep(data, [values[1]]), "acquire", 8)

    return types.int64(counters, types.int64), write


@intrinsic
def _offer_core(_: Context) -> Definition:
    """Calls POSIX's ``sched_yield``. Other systems go on looking until their turn is over."""

    def write(_: Context, builder: ir.IRBuilder, __: Signature, ___: Values) -> None:
        if os.name == "posix":
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])

    return types.void(), write

"""Short vectors of complex numbers, which the processor handles in single instructions.

Numba vectorises only long loops by itself, and the rows of a density matrix are short. These
functions serve only compiled code. Each writes a few instructions of LLVM, which translates them
for whatever processor it finds. A vector holds the real and imaginary parts in turn, as NumPy does.
An index counts through all of a contiguous array, whatever its shape, and is not checked.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext as Context
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import intrinsic, models, register_model

# A tile is a square of this side, held row by row in one vector. Its rows are one cache line each.
TILE = 4

# What Numba asks of an intrinsic: its signature, and the function that writes its instructions.
Definition = tuple[Signature, Callable[..., ir.Value | None]]
Values = Sequence[ir.Value]
_FUSED = ("contract",)


class Vector(types.Type):
    """Numba's type for ``count`` complex numbers."""

    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Vector({count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        super().__init__(manager, vector, _llvm_type(vector.count))


@intrinsic(prefer_literal=True)
def zeros(_: Context, count: types.IntegerLiteral) -> Definition:
    """So many zeros. The ``count`` must be a constant."""

    def write(*_: object) -> ir.Value:
        return ir.Constant(_llvm_type(count.literal_value), None)

    return Vector(count.literal_value)(count), write


@intrinsic
def load(_: Context, like: Vector, array: types.Array, index: types.Integer) -> Definition:
    """From ``array[index]`` on, as many numbers as the vector ``like`` has."""

    def write(context: Context, builder: ir.IRBuilder, _: Signature, values: Values) -> ir.Value:
        data = context.make_array(array)(context, builder, values[1]).data
        return builder.load(_address(builder, data, values[2], like.count), align=8)

    return like(like, array, types.int64), write


@intrinsic
def store(_: Context, vector: Vector, array: types.Array, index: types.Integer) -> Definition:
    """Writes ``vector`` from ``array[index]`` on."""

    def write(context: Context, builder: ir.IRBuilder, _: Signature, values: Values) -> None:
        data = context.make_array(array)(context, builder, values[1]).data
        builder.store(values[0], _address(builder, data, values[2], vector.count), align=8)

    return types.void(vector, array, types.int64), write


@intrinsic
def times(_: Context, factor: types.Float, vector: Vector) -> Definition:
    """``factor * vector``, for a real factor."""

    def write(_: Context, builder: ir.IRBuilder, __: Signature, values: Values) -> ir.Value:
        return _scaled(builder, *values)

    return vector(types.float64, vector), write


@intrinsic
def add_multiple(_: Context, total: Vector, factor: types.Float, vector: Vector) -> Definition:
    """``total + factor * vector``, for a real factor."""

    def write(_: Context, builder: ir.IRBuilder, __: Signature, values: Values) -> ir.Value:
        return builder.fadd(values[0], _scaled(builder, *values[1:]), flags=_FUSED)

    return total(total, types.float64, vector), write


@intrinsic
def add_products(_: Context, total: Vector, first: Vector, second: Vector) -> Definition:
    """``total`` plus the products of the real parts, and those of the imaginary parts."""

    def write(_: Context, builder: ir.IRBuilder, __: Signature, values: Values) -> ir.Value:
        return builder.fadd(values[0], builder.fmul(*values[1:], flags=_FUSED), flags=_FUSED)

    return total(total, first, second), write


@intrinsic
def sum_of_parts(_: Context, vector: Vector) -> Definition:
    """The sum of all its real and imaginary parts."""

    def write(_: Context, builder: ir.IRBuilder, __: Signature, values: Values) -> ir.Value:
        parts = [builder.extract_element(values[0], _index(k)) for k in range(2 * vector.count)]
        return reduce(builder.fadd, parts)

    return types.float64(vector), write


@intrinsic
def times_i(_: Context, vector: Vector) -> Definition:
    def write(_: Context, builder: ir.IRBuilder, __: Signature, values: Values) -> ir.Value:
        return _times_i(builder, values[0])

    return vector(vector), write


@intrinsic
def complex_products(_: Context, first: Vector, second: Vector) -> Definition:
    """The product of each complex number in ``first`` with its partner in ``second``."""

    def write(_: Context, builder: ir.IRBuilder, __: Signature, values: Values) -> ir.Value:
        factors, vector = values
        real_places = [place - place % 2 for place in range(2 * first.count)]
        real = _chosen(builder, factors, factors, real_places)
        imaginary = _chosen(builder, factors, factors, [place + 1 for place in real_places])
        turned = builder.fmul(imaginary, _times_i(builder, vector), flags=_FUSED)
        return builder.fadd(builder.fmul(real, vector, flags=_FUSED), turned, flags=_FUSED)

    return first(first, second), write


@intrinsic
def load_tile(
    _: Context, array: types.Array, index: types.Integer, stride: types.Integer
) -> Definition:
    """The tile whose first row starts at ``array[index]``, with rows ``stride`` apart."""

    def write(context: Context, builder: ir.IRBuilder, _: Signature, values: Values) -> ir.Value:
        data = context.make_array(array)(context, builder, values[0]).data
        parts = [builder.load(row, align=8) for row in _row_addresses(builder, data, *values[1:])]
        while len(parts) > 1:
            places = range(2 * parts[0].type.count)
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [_chosen(builder, *pair, places) for pair in pairs]
        return parts[0]

    return Vector(TILE**2)(array, types.int64, types.int64), write


@intrinsic
def store_tile(
    _: Context, tile: Vector, array: types.Array, index: types.Integer, stride: types.Integer
) -> Definition:
    """The inverse of :func:`load_tile`."""

    def write(context: Context, builder: ir.IRBuilder, _: Signature, values: Values) -> None:
        data = context.make_array(array)(context, builder, values[1]).data
        for k, row in enumerate(_row_addresses(builder, data, *values[2:])):
            places = range(2 * TILE * k, 2 * TILE * (k + 1))
            builder.store(_chosen(builder, values[0], values[0], places), row, align=8)

    return types.void(tile, array, types.int64, types.int64), write


@intrinsic
def tile_adjoint(_: Context, tile: Vector) -> Definition:
    """The conjugate transpose."""

    def write(_: Context, builder: ir.IRBuilder, __: Signature, values: Values) -> ir.Value:
        reals = [2 * (TILE * column + row) for row in range(TILE) for column in range(TILE)]
        places = [place for real in reals for place in (real, real + 1)]
        signs = ir.Constant(_llvm_type(TILE**2), [1.0, -1.0] * TILE**2)
        return builder.fmul(_chosen(builder, values[0], values[0], places), signs)

    return tile(tile), write


def _llvm_type(count: int) -> ir.Type:
    return ir.VectorType(ir.DoubleType(), 2 * count)


def _index(number: int) -> ir.Value:
    return ir.Constant(ir.IntType(32), number)


def _address(builder: ir.IRBuilder, data: ir.Value, index: ir.Value, count: int) -> ir.Value:
    return builder.bitcast(builder.gep(data, [index]), _llvm_type(count).as_pointer())


def _row_addresses(
    builder: ir.IRBuilder, data: ir.Value, index: ir.Value, stride: ir.Value
) -> list[ir.Value]:
    starts = [builder.add(index, builder.mul(stride, stride.type(row))) for row in range(TILE)]
    return [_address(builder, data, start, TILE) for start in starts]


def _chosen(
    builder: ir.IRBuilder, first: ir.Value, second: ir.Value, places: Sequence[int]
) -> ir.Value:
    """The real numbers at these ``places`` of the two vectors, laid end to end."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), list(places))
    return builder.shuffle_vector(first, second, mask)


def _times_i(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    size = vector.type.count
    places = [place for real in range(0, size, 2) for place in (size + real + 1, real)]
    return _chosen(builder, vector, builder.fneg(vector), places)


def _scaled(builder: ir.IRBuilder, factor: ir.Value, vector: ir.Value) -> ir.Value:
    single = builder.insert_element(ir.Constant(_llvm_type(1), None), factor, _index(0))
    factors = _chosen(builder, single, single, [0] * vector.type.count)
    return builder.fmul(factors, vector, flags=_FUSED)


def aligned_zeros(count: int, dtype: type = complex) -> np.ndarray:
    """An array that starts on a cache line. A vector that straddles two lines is slow to load."""
    line = 16 * TILE
    size = count * np.dtype(dtype).itemsize
    memory = np.zeros(size + line, np.uint8)
    skipped = -memory.__array_interface__["data"][0] % line
    return memory[skipped : skipped + size].view(dtype)

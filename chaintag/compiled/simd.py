"""A vector of 32 floats as a numba type, and the operations on it that the kernels use.

A loop over 24 tags is too short for the compiler to vectorize by itself: it spends its time in the scalar remainder.
LLVM turns each operation on this type into as many of the processor's own vector instructions as it needs.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from chaintag.compiled.jit import kernel, step

LANES = 32

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_ALIGNMENT = ir.IntType(32)(4)


class _Vector(types.Type):
    pass


VECTOR = _Vector("chaintag.Vector")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_end_type: Any) -> None:
        super().__init__(manager, front_end_type, _FLOATS)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _broadcast(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, _INTEGERS([0] * LANES))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """Return the address of table[row, start], and a mask of the lanes from there that lie within the row."""
    table = context.make_array(signature.args[0])(context, builder, arguments[0])
    row, start = (context.cast(builder, arguments[i], signature.args[i], types.intp) for i in (1, 2))
    width = builder.extract_value(table.shape, 1)
    address = builder.gep(table.data, [builder.add(builder.mul(row, width), start)])
    room = _broadcast(builder, builder.trunc(builder.sub(width, start), ir.IntType(32)))
    return builder.bitcast(address, _FLOATS.as_pointer()), builder.icmp_signed("<", _INTEGERS(list(range(LANES))), room)


def _is_table(table: Any, of: Any = types.float32) -> bool:
    return isinstance(table, types.Array) and (table.dtype, table.ndim, table.layout) == (of, 2, "C")


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """Return a vector with the number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, context.cast(builder, arguments[0], number, types.float32))

    return VECTOR(number), generate


@intrinsic
def load(typing: Any, table: Any, row: Any, start: Any) -> Any:
    """table[row, start : start + LANES], of a table that is padded to a multiple of LANES."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, _ = _address(context, builder, signature, arguments)
        return builder.load(address, align=4)

    return (VECTOR(table, row, start), generate) if _is_table(table) else None


@intrinsic
def splat_cell(typing: Any, table: Any, row: Any, column: Any) -> Any:
    """splat(table[row, column]), without numba's test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, _ = _address(context, builder, signature, arguments)
        return _broadcast(builder, builder.load(builder.bitcast(address, ir.FloatType().as_pointer())))

    return (VECTOR(table, row, column), generate) if _is_table(table) else None


@intrinsic
def store(typing: Any, table: Any, row: Any, start: Any, vector: Any) -> Any:
    """Write a vector to table[row, start : start + LANES], in a padded table."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, _ = _address(context, builder, signature, arguments)
        builder.store(arguments[3], address, align=4)

    return (types.void(table, row, start, VECTOR), generate) if _is_table(table) else None


@intrinsic
def load_part(typing: Any, table: Any, row: Any, start: Any, filler: Any) -> Any:
    """Load from a table of any width, with `filler` past the row's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, within = _address(context, builder, signature, arguments)
        fill = _broadcast(builder, context.cast(builder, arguments[3], filler, types.float32))
        return _call(builder, f"llvm.masked.load.v{LANES}f32.p0", _FLOATS, address, _ALIGNMENT, within, fill)

    return (VECTOR(table, row, start, filler), generate) if _is_table(table) else None


@intrinsic
def store_part(typing: Any, table: Any, row: Any, start: Any, vector: Any) -> Any:
    """Write to a table of any width, leaving out the lanes past the row's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, within = _address(context, builder, signature, arguments)
        _call(builder, f"llvm.masked.store.v{LANES}f32.p0", ir.VoidType(), arguments[3], address, _ALIGNMENT, within)

    return (types.void(table, row, start, VECTOR), generate) if _is_table(table) else None


@intrinsic
def add_to_doubles(typing: Any, table: Any, row: Any, start: Any, vector: Any) -> Any:
    """Add a vector to a padded table of float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments)[0], _DOUBLES.as_pointer())
        builder.store(builder.fadd(builder.load(address, align=8), builder.fpext(arguments[3], _DOUBLES)), address, 8)

    return (types.void(table, row, start, VECTOR), generate) if _is_table(table, types.float64) else None


@intrinsic
def _fetch(typing: Any, table: Any, row: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, _ = _address(context, builder, signature, arguments)
        to_read_and_keep = map(ir.IntType(32), (0, 3, 1))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *to_read_and_keep)

    return types.void(table, row, start), generate


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, as one instruction where there is one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.v{LANES}f32", _FLOATS, *arguments)

    return VECTOR(a, b, c), generate


@intrinsic
def first_lane_with(typing: Any, vector: Any, number: Any) -> Any:
    """The first lane that holds the number, or LANES if none does."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        has_it = builder.fcmp_ordered("==", arguments[0], _broadcast(builder, arguments[1]))
        return builder.cttz(builder.bitcast(has_it, ir.IntType(LANES)), ir.IntType(1)(0))

    return types.int32(VECTOR, types.float32), generate


def _unary(build: Callable[[Any, Any], Any], result: Any = VECTOR) -> Any:
    return intrinsic(lambda typing, a: (result(VECTOR), lambda context, builder, _, given: build(builder, *given)))


def _binary(build: Callable[[Any, Any, Any], Any]) -> Any:
    return intrinsic(lambda typing, a, b: (VECTOR(a, b), lambda context, builder, _, given: build(builder, *given)))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """Make an operation that turns a vector into a number, by combining its halves again and again."""

    def build(builder: Any, vector: Any) -> Any:
        while (half := vector.type.count // 2) > 0:
            places = ir.VectorType(ir.IntType(32), half)
            halves = [builder.shuffle_vector(vector, vector, places(list(range(low, low + half)))) for low in (0, half)]
            vector = combine(builder, *halves)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return _unary(build, types.float32)


def _two_to_the(builder: Any, whole_numbers: Any) -> Any:
    """Powers of two, made by writing a float's exponent. -127 gives 0."""
    biased = builder.add(builder.fptosi(whole_numbers, _INTEGERS), _INTEGERS([127] * LANES))
    return builder.bitcast(builder.shl(biased, _INTEGERS([23] * LANES)), _FLOATS)


def _overload_operator(symbol: Any, operation: Any) -> None:
    overload(symbol)(lambda a, b: (lambda a, b: operation(a, b)) if a == b == VECTOR else None)


_overload_operator(operator.add, _binary(ir.IRBuilder.fadd))
_overload_operator(operator.sub, _binary(ir.IRBuilder.fsub))
_overload_operator(operator.mul, _binary(ir.IRBuilder.fmul))
_overload_operator(operator.truediv, _binary(ir.IRBuilder.fdiv))
maximum = _binary(_larger)
largest = _reduction(_larger)
total = _reduction(ir.IRBuilder.fadd)
rounded = _unary(lambda builder, a: _call(builder, f"llvm.rint.v{LANES}f32", _FLOATS, a))
square_root = _unary(lambda builder, a: _call(builder, f"llvm.sqrt.v{LANES}f32", _FLOATS, a))
_power_of_two = _unary(_two_to_the)


@step
def padded(width: int) -> int:
    """Round a width up to a multiple of LANES."""
    return -(-width // LANES) * LANES


@kernel
def new_table(rows: int, width: int, filler: float) -> np.ndarray:
    """A padded table, placed so that no vector straddles two lines of the cache."""
    size = rows * padded(width)
    memory = np.full(size + LANES, filler, np.float32)
    start = -np.int64(memory.ctypes.data // memory.itemsize) % LANES
    return memory[start : start + size].reshape(rows, padded(width))


@step
def prefetch(table: np.ndarray, row: int) -> None:
    """Start the row on its way from memory, to be used a little later."""
    width = min(table.shape[1], LANES)  # the processor sees the rest coming
    for start in (0, width // 2, width - 1):
        _fetch(table, row, start)


@step
def add_to_part(table: np.ndarray, row: int, start: int, vector: Any) -> None:
    """Add a vector to table[row, start : start + LANES], in a table of any width."""
    store_part(table, row, start, load_part(table, row, start, 0) + vector)


@step
def exp(x: Any) -> Any:
    """exp(x) for x ≤ 0, as 2ⁿ exp(r), where r = x - n log 2 is small enough for a Taylor series."""
    x = maximum(splat(-88.0), x)  # in this order, NaN stays NaN
    n = rounded(x * splat(1 / np.log(2)))
    r = x - n * splat(0.693359375) + n * splat(2.12194440e-4)  # log 2 in two parts, the first of them exact
    series = splat(1 / 5040)
    for coefficient in (1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
        series = multiply_add(series, r, splat(coefficient))
    return series * _power_of_two(n)


@step
def largest_in_row(table: np.ndarray, row: int) -> float:
    top = splat(-np.inf)
    for t in range(0, table.shape[1], LANES):
        top = maximum(top, load_part(table, row, t, -np.inf))
    return largest(top)

"""Explicit vectors for kernels, in LLVM IR that compiles for any CPU.

A vector is 64 bytes of unsigned or floating-point lanes. It takes Python's arithmetic and bitwise
operators, with another vector or with a scalar, and its lanes wrap around and never widen. LLVM
splits it where registers are narrower. Loads and stores honour NUMBA_BOUNDSCHECK.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba.extending as extending
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from streamhash._support.jit.compiler import Array, Word, inline
from streamhash._support.jit.intrinsics import as_intrinsic, call, count_bits

Vector: TypeAlias = Any
VECTOR_BYTES = 64

_I8, _I32, _I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(f"vector({dtype})")


class _VectorModel(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.count))


extending.register_model(_VectorType)(_VectorModel)


def aligned_zeros(count: int, dtype: Any) -> Array:
    """An array whose whole vectors do not straddle cache lines."""
    size = count * np.dtype(dtype).itemsize
    raw = np.zeros(size + VECTOR_BYTES, np.uint8)
    return np.frombuffer(raw.data, dtype, count, offset=-raw.ctypes.data % VECTOR_BYTES)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_I32, len(lanes))(lanes))


def _spread(context: Any, builder: Any, vector: _VectorType, scalar_type: Any, scalar: Any) -> Any:
    lane = context.cast(builder, scalar, scalar_type, vector.dtype)
    single = builder.insert_element(context.get_value_type(vector)(ir.Undefined), lane, _I32(0))
    return _shuffle(builder, single, single, [0] * vector.count)


def _operands(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any]:
    """Both arguments as vectors: a scalar on the right is repeated in every lane."""
    vector, right = signature.args
    if isinstance(right, _VectorType):
        return args[0], args[1]
    return args[0], _spread(context, builder, vector, right, args[1])


def _pointer(context: Any, builder: Any, signature: Any, args: Any, pointee: Any, size: int) -> Any:
    """A pointer to `size` bytes at `args[0][args[1]]`, counting through the flattened array."""
    array_type, index_type = signature.args[:2]
    if array_type.layout != "C":
        raise TypeError("vector access needs a contiguous array")
    array = context.make_array(array_type)(context, builder, args[0])
    index = context.cast(builder, args[1], index_type, types.intp)
    if context.enable_boundscheck:
        last = builder.add(index, _I64(size * 8 // array_type.dtype.bitwidth - 1))
        cgutils.do_boundscheck(context, builder, index, array.nitems)
        cgutils.do_boundscheck(context, builder, last, array.nitems)
    return builder.bitcast(builder.gep(array.data, [index]), pointee.as_pointer())


def _define_operator(function: Any, on_integers: str, on_floats: str = "") -> None:
    def result_type(left: Any, right: Any) -> Any:
        fits = isinstance(left, _VectorType) and (right == left or isinstance(right, types.Number))
        return left if fits else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = on_floats if isinstance(signature.return_type.dtype, types.Float) else on_integers
        return getattr(builder, name)(*_operands(context, builder, signature, args))

    extending.type_callable(function)(lambda context: result_type)
    extending.lower_builtin(function, _VectorType, _VectorType)(generate)
    extending.lower_builtin(function, _VectorType, types.Number)(generate)


_define_operator(operator.add, "add", "fadd")
_define_operator(operator.sub, "sub", "fsub")
_define_operator(operator.mul, "mul", "fmul")
_define_operator(operator.truediv, "udiv", "fdiv")
_define_operator(operator.and_, "and_")
_define_operator(operator.or_, "or_")
_define_operator(operator.xor, "xor")
_define_operator(operator.lshift, "shl")
_define_operator(operator.rshift, "lshr")


@as_intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The 64 bytes from `array[index]` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        pointer = _pointer(context, builder, signature, args, vector, VECTOR_BYTES)
        return builder.load(pointer, align=1)

    return _VectorType(array.dtype)(array, index), generate


@as_intrinsic
def repeat(typing: Any, array: Any, value: Any) -> Any:
    """A vector like those of `array`, with `value` in every lane."""
    vector = _VectorType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _spread(context, builder, vector, value, args[1])

    return vector(array, value), generate


@as_intrinsic
def lanes_of(typing: Any, array: Any) -> Any:
    """How many elements one `load` takes, as a constant."""
    return types.int64(array), lambda *_: _I64(_VectorType(array.dtype).count)


@as_intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write the lanes from `array[index]` on, keeping the low bits if the array is narrower."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        stored = ir.VectorType(context.get_value_type(array.dtype), vector.count)
        size = vector.count * array.dtype.bitwidth // 8
        value = args[2] if size == VECTOR_BYTES else builder.trunc(args[2], stored)
        builder.store(value, _pointer(context, builder, signature, args, stored, size), align=1)

    return types.void(array, index, vector), generate


@as_intrinsic
def word_at(typing: Any, text: Any, index: Any) -> Any:
    """Eight bytes as a uint64, the first of them lowest."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, _I64, 8), align=1)

    return types.uint64(text, index), generate


@as_intrinsic
def copy_16_bytes(typing: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        chunk = ir.VectorType(_I8, 16)
        read = _pointer(context, builder, types.void(source, start), args[2:], chunk, 16)
        write = _pointer(context, builder, signature, args, chunk, 16)
        builder.store(builder.load(read, align=1), write, align=1)

    return types.void(target, at, source, start), generate


@as_intrinsic
def view(typing: Any, vector: Any, dtype: Any) -> Any:
    """The same bytes as lanes of another type."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(signature.return_type))

    return _VectorType(dtype.dtype)(vector, dtype), generate


@as_intrinsic
def unzip(typing: Any, first: Any, second: Any) -> Any:
    """The even and the odd lanes of two vectors laid end to end."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = list(range(2 * first.count))
        halves = [_shuffle(builder, args[0], args[1], lanes[parity::2]) for parity in (0, 1)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(first, 2)(first, second), generate


@as_intrinsic
def interleave(typing: Any, first: Any, second: Any) -> Any:
    """The lanes of two vectors in turn, as two vectors. It undoes `unzip`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = first.count
        lanes = [lane + side for lane in range(count) for side in (0, count)]
        halves = [
            _shuffle(builder, args[0], args[1], part) for part in (lanes[:count], lanes[count:])
        ]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(first, 2)(first, second), generate


@as_intrinsic
def rotate(typing: Any, vector: Any) -> Any:
    """Each lane in the place of the one before it, and the first in the last."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[0], [*range(1, vector.count), 0])

    return vector(vector), generate


@as_intrinsic
def add_floats(typing: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    """`target[at] += source[start]`, where each element stands for several float32."""
    size = target.dtype.bitwidth // 8

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        floats = ir.VectorType(ir.FloatType(), size // 4)
        read = _pointer(context, builder, types.void(source, start), args[2:], floats, size)
        write = _pointer(context, builder, signature, args, floats, size)
        added = builder.fadd(builder.load(write, align=8), builder.load(read, align=8))
        builder.store(added, write, align=8)

    return types.void(target, at, source, start), generate


@as_intrinsic
def reverse_16s(typing: Any, vector: Any) -> Any:
    """Each group of sixteen lanes in the opposite order."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[0], [lane ^ 15 for lane in range(vector.count)])

    return vector(vector), generate


@as_intrinsic
def minimum(typing: Any, vector: Any, other: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = _operands(context, builder, signature, args)
        return builder.select(builder.icmp_unsigned("<", left, right), left, right)

    return vector(vector, other), generate


@as_intrinsic
def smallest(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.vector.reduce.umin.v{vector.count}i{vector.dtype.bitwidth}"
        return call(builder, name, args[0].type.element, args[0])

    return vector.dtype(vector), generate


@as_intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of floating-point lanes, added in the same order on every CPU."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums, count = args[0], vector.count
        while count := count // 2:
            halves = (list(range(first, first + count)) for first in (0, count))
            sums = builder.fadd(*(_shuffle(builder, sums, sums, half) for half in halves))
        return builder.extract_element(sums, _I32(0))

    return vector.dtype(vector), generate


@as_intrinsic
def square_root(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.sqrt.v{vector.count}f{vector.dtype.bitwidth}"
        return call(builder, name, args[0].type, args[0])

    return vector(vector), generate


@as_intrinsic
def keep_lanes(typing: Any, vector: Any, mask: Any) -> Any:
    """Zero in each lane whose bit of `mask` is clear."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.trunc(args[1], ir.IntType(vector.count))
        flags = builder.bitcast(bits, ir.VectorType(ir.IntType(1), vector.count))
        return builder.select(flags, args[0], args[0].type(None))

    return vector(vector, types.uint64), generate


@as_intrinsic
def first_lanes(typing: Any, vector: Any, count: Any) -> Any:
    """Zero in each lane from `count` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = _VectorType(getattr(types, f"int{vector.dtype.bitwidth}"))
        places = context.get_value_type(kind)(list(range(vector.count)))
        flags = builder.icmp_signed("<", places, _spread(context, builder, kind, count, args[1]))
        return builder.select(flags, args[0], args[0].type(None))

    return vector(vector, count), generate


def _comparison(relation: str) -> Callable[..., Word]:
    def compare(typing: Any, vector: Any, other: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            flags = builder.icmp_unsigned(relation, *_operands(context, builder, signature, args))
            mask = builder.zext(builder.bitcast(flags, ir.IntType(vector.count)), _I64)
            # An empty instruction hides where the mask came from. Otherwise LLVM turns sums of
            # masks back into vectors, a bit at a time, wherever the CPU has no mask registers.
            return builder.asm(ir.FunctionType(_I64, [_I64]), "", "=r,0", [mask], False)

        return types.uint64(vector, other), generate

    return as_intrinsic(compare)


# Each gives a uint64 whose bit i tells whether lane i is equal to, or below, the other operand.
equal = _comparison("==")
below = _comparison("<")


@inline
def equal_lanes(first: Array, second: Array) -> int:
    """How many elements agree. The arrays are a whole number of vectors long."""
    count = 0
    for j in range(0, len(first), lanes_of(first)):
        count += count_bits(equal(load(first, j), load(second, j)))
    return count

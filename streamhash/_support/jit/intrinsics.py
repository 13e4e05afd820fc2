"""Bit counts, raw addresses and wide products for kernels, in LLVM IR that compiles for any CPU."""

from collections.abc import Callable
from typing import Any, cast

import numba.extending as extending
from llvmlite import ir
from numba.core import cgutils, types

from streamhash._support.jit.compiler import Word

_I8, _I32, _I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)


def as_intrinsic(definition: Callable[..., Any]) -> Callable[..., Word]:
    return cast("Callable[..., Word]", extending.intrinsic(definition))


def call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _bit_counter(instruction: str, *flags: Any) -> Callable[..., Word]:
    def count(typing: Any, word: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return call(builder, f"llvm.{instruction}.i64", _I64, args[0], *flags)

        return types.int64(types.uint64), generate

    return as_intrinsic(count)


trailing_zeros = _bit_counter("cttz", cgutils.false_bit)
leading_zeros = _bit_counter("ctlz", cgutils.false_bit)
count_bits = _bit_counter("ctpop")


@as_intrinsic
def array_at(typing: Any, address: Any, count: Any, dtype: Any) -> Any:
    """A read-only array over memory that the caller keeps alive."""
    array_type = types.Array(dtype.dtype, 1, "C", readonly=True)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(array_type)(context, builder)
        data = builder.inttoptr(args[0], array.data.type)
        size = _I64(dtype.dtype.bitwidth // 8)
        context.populate_array(
            array, data=data, shape=[args[1]], strides=[size], itemsize=size, meminfo=None
        )
        return array._getvalue()

    return array_type(types.uint64, types.int64, dtype), generate


@as_intrinsic
def copy_bytes(typing: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy `count` bytes from one address to another."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = [builder.inttoptr(address, _I8.as_pointer()) for address in args[:2]]
        cgutils.raw_memcpy(builder, *pointers, args[2], 1)

    return types.void(types.int64, types.int64, types.int64), generate


@as_intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    """Start loading the cache line at `address`. It never faults."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = builder.inttoptr(args[0], _I8.as_pointer())
        call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(3), _I32(1))

    return types.void(types.uint64), generate


@as_intrinsic
def keep_scalar(typing: Any) -> Any:
    """Keep LLVM from making gather instructions of a loop's loads, which are slow on many CPUs."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], True)

    return types.void(), generate


@as_intrinsic
def multiply_high(typing: Any, left: Any, right: Any) -> Any:
    """The upper half of the 128-bit product."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in args))
        return builder.trunc(builder.lshr(product, wide(64)), _I64)

    return types.uint64(types.uint64, types.uint64), generate

"""Atomic operations on int64 arrays, for threads that synchronise too often to sleep in between."""

from typing import Any

from numba import types

from streamhash._support.jit.compiler import Word, inline
from streamhash._support.jit.intrinsics import as_intrinsic, call

_SPINS = 2000


def _cell(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(array.data, [args[1]])


@as_intrinsic
def observe(typing: Any, cells: Any, index: Any) -> Any:
    """Load a cell with acquire ordering: what its publisher wrote beforehand is now visible."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_cell(context, builder, signature, args), "acquire", 8)

    return types.int64(cells, types.int64), generate


@as_intrinsic
def publish(typing: Any, cells: Any, index: Any, value: Any) -> Any:
    """Store a value in a cell with release ordering."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store_atomic(args[2], _cell(context, builder, signature, args), "release", 8)

    return types.void(cells, types.int64, types.int64), generate


@as_intrinsic
def replace_if(typing: Any, cells: Any, index: Any, old: Any, new: Any) -> Any:
    """Compare and swap. Return whether the cell had the old value, and so now has the new one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cell = _cell(context, builder, signature, args)
        return builder.extract_value(builder.cmpxchg(cell, *args[2:], "acq_rel", "acquire"), 1)

    return types.boolean(cells, types.int64, types.int64, types.int64), generate


@as_intrinsic
def _yield_core(typing: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return call(builder, "sched_yield", context.get_value_type(types.int32))

    return types.int32(), generate


@inline
def await_change(cells: Any, index: int, old: int) -> Word:
    """Spin until a cell no longer has the old value, and return the new one.

    Now and then it yields the core, which the publisher may be waiting for.
    """
    spins = 0
    while observe(cells, index) == old:
        spins += 1
        if spins % _SPINS == 0:
            _yield_core()
    return observe(cells, index)

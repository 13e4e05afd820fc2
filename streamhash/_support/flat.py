"""Nested tuples of arrays and numbers as one flat file, which kernels read without Python.

The file is 64-bit words: a header, a record for each leaf of the tuples, and then the arrays. A
record is a tag for the leaf's name and type, and then its value or its offset and shape. Scratch
arrays have no bytes in the file, and their offsets are within a work area.
"""

import itertools
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types

from streamhash._support.jit.compiler import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import array_at, as_intrinsic
from streamhash._support.mixing import GOLDEN, mix

T = TypeVar("T")

DAMAGED, FOREIGN = -1, -2
_MAGIC, _VERSION = np.uint64(int.from_bytes(b"shmodel\0", "little")), 1
_MAGIC_AT, _VERSION_AT, _CHECKSUM_AT, _SIZE_AT, _WORK_AT, _LEAVES_AT = range(6)
_HEADER_WORDS, _RECORD_WORDS = 8, 4
_LINE = 64  # bytes, to which arrays are aligned and by which a kernel may read past their ends
_IS_SCRATCH, _ITEM_BYTES = 0x100, 0xFF  # the low bits of a tag
_MOST = np.uint64(1 << 40)  # of any offset or count, so that no sum of them overflows
_I32, _I64 = ir.IntType(32), ir.IntType(64)


class _Scratch(np.ndarray):
    """An array that kernels write to. It is in each thread's work area, and begins as zeros."""


def scratch(shape: int | tuple[int, ...], dtype: Any) -> Array:
    return np.zeros(shape, dtype).view(_Scratch)


def as_scratch(value: T) -> T:
    """Return an array, or a tuple with some, in which each is scratch."""
    if isinstance(value, tuple):
        return type(value)(*map(as_scratch, value))
    return value.view(_Scratch) if isinstance(value, np.ndarray) else value  # type: ignore[return-value]


def _leaves(value: Any, name: str = "") -> Iterator[tuple[int, Any]]:
    """Yield each array and number with its tag."""
    if isinstance(value, tuple):
        for field, each in zip(value._fields, value, strict=True):  # type: ignore[attr-defined]
            yield from _leaves(each, f"{name}.{field}")
        return
    array = np.asarray(value)
    tag = zlib.crc32(f"{name} {array.dtype} {array.ndim}".encode()) << 32
    if array.ndim:
        tag |= array.itemsize | _IS_SCRATCH * isinstance(value, _Scratch)
    yield tag, value


@kernel
def _checksum(words: Array) -> Word:
    """Any change of one word changes this, as each step can be undone."""
    total = np.uint64(0)
    for word in words:
        total = mix(total + word) + GOLDEN
    return total


def flat_file(value: tuple[Any, ...]) -> Array:
    """Return the words of the file for some named tuples."""
    leaves = list(_leaves(value))
    records = np.zeros((len(leaves), _RECORD_WORDS), np.uint64)
    ends = {False: 8 * _HEADER_WORDS + records.nbytes, True: _LINE}  # by whether it is scratch
    places = dict[tuple[int, int], int]()  # so that two views of an array stay one
    for record, (tag, leaf) in zip(records, leaves, strict=True):
        record[0] = tag
        if not isinstance(leaf, np.ndarray):
            record[1] = np.float64(leaf).view(np.uint64) if isinstance(leaf, float) else leaf
            continue
        is_scratch, key = isinstance(leaf, _Scratch), (leaf.ctypes.data, leaf.nbytes)
        if key not in places:
            places[key] = -(-ends[is_scratch] // _LINE) * _LINE
            ends[is_scratch] = places[key] + leaf.nbytes
        record[1:] = places[key], *(*leaf.shape, 1)[:2]
    words = np.zeros((ends[False] + _LINE) // 8 + 1, np.uint64)
    words[: _LEAVES_AT + 1] = _MAGIC, _VERSION, 0, words.nbytes, ends[True] + _LINE, len(leaves)
    words[_HEADER_WORDS:][: records.size] = records.ravel()
    for (_, leaf), place in zip(leaves, records[:, 1].tolist(), strict=True):
        if isinstance(leaf, np.ndarray) and not isinstance(leaf, _Scratch):
            words.view(np.uint8)[place:][: leaf.nbytes] = leaf.ravel().view(np.uint8)
    words[_CHECKSUM_AT] = _checksum(words[_CHECKSUM_AT + 1 :])
    return words


@inline
def checksum_of(address: Word) -> Word:
    return array_at(address, _HEADER_WORDS, np.uint64)[_CHECKSUM_AT]


@inline
def checked_work_size(address: Word, size: int, layout: Word) -> int:
    """Return the bytes of a file's work area, if it is whole and its tags have this checksum."""
    if not address or size < 8 * _HEADER_WORDS or size % 8:
        return DAMAGED
    words = array_at(address, size // 8, np.uint64)
    if words[_MAGIC_AT] != _MAGIC or words[_VERSION_AT] != _VERSION:
        return FOREIGN
    work, leaves = words[_WORK_AT], words[_LEAVES_AT]
    if (
        words[_SIZE_AT] != np.uint64(size)
        or words[_CHECKSUM_AT] != _checksum(words[_CHECKSUM_AT + 1 :])
        or max(work, leaves) > _MOST
        or _HEADER_WORDS + _RECORD_WORDS * np.int64(leaves) > len(words)
    ):
        return DAMAGED
    tags = np.uint64(0)
    for leaf in range(np.int64(leaves)):
        tag, offset, rows, columns = words[_HEADER_WORDS + _RECORD_WORDS * leaf :][:_RECORD_WORDS]
        tags = mix(tags + tag) + GOLDEN
        room = float(work if tag & _IS_SCRATCH else np.uint64(size)) - _LINE
        end = float(offset) + float(rows) * float(columns) * float(tag & _ITEM_BYTES)
        if tag & _ITEM_BYTES and (end > room or offset % _LINE or max(rows, columns) > _MOST):
            return DAMAGED
    return int(np.int64(work)) if tags == layout else FOREIGN


def _rebuilt(context: Any, builder: Any, value: Any, bases: Any, numbers: Iterator[int]) -> Any:
    """Emit the code that reads a value like this one, given the addresses of the file and work."""
    kind = numba.typeof(value)
    if isinstance(value, tuple):
        members = [_rebuilt(context, builder, each, bases, numbers) for each in value]
        return context.make_tuple(builder, kind, members)
    words = builder.inttoptr(bases[0], _I64.as_pointer())
    first = _HEADER_WORDS + _RECORD_WORDS * next(numbers)
    word, *shape = (builder.load(builder.gep(words, [_I32(first + i)])) for i in (1, 2, 3))
    if isinstance(value, float):
        return builder.bitcast(word, ir.DoubleType())
    if not isinstance(value, np.ndarray):
        return builder.trunc(word, context.get_value_type(kind))
    array = context.make_array(kind)(context, builder)
    address = builder.add(bases[isinstance(value, _Scratch)], word)
    size = _I64(value.itemsize)
    context.populate_array(
        array,
        data=builder.inttoptr(address, array.data.type),
        shape=shape[: value.ndim],
        strides=[builder.mul(shape[1], size), size][-value.ndim :],
        itemsize=size,
        meminfo=None,
    )
    return array._getvalue()


def flat_reader(
    example: Callable[[], T], version: str
) -> tuple[Callable[[Word, Word], T], Callable[[], Word]]:
    """Return two intrinsics for files of tuples like an example, whose `version` tells it apart.

    The first gives the tuples of a file and a work area, and costs only the leaves that are used.
    The second gives the layout that `checked_work_size` wants.
    """

    def tuples_at(typing: Any, file: Any, work: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _rebuilt(context, builder, example(), args, itertools.count())

        return numba.typeof(example())(types.uint64, types.uint64), generate

    def layout(typing: Any) -> Any:
        tags = _checksum(np.array([tag for tag, _ in _leaves(example())], np.uint64))
        return types.uint64(), lambda *_: _I64(int(tags))

    for each in (tuples_at, layout):  # the cache of kernels knows an intrinsic by its name
        each.__name__ += f"_{version}_{zlib.crc32(Path(__file__).read_bytes())}"
    return as_intrinsic(tuples_at), as_intrinsic(layout)

"""Codes of b bits, packed little-endian: code j takes bits j*b to j*b + b - 1 of its row."""

import numpy as np

from streamhash._support.jit import Array, inline, kernel

MAX_B = 16


def row_bytes(k: int, b: int) -> int:
    return (k * b + 7) // 8


def code_type(b: int) -> type[np.uint8] | type[np.uint16]:
    return np.uint8 if b <= 8 else np.uint16


@kernel
def _pack(codes: Array, b: int, packed: Array) -> None:
    for row in range(len(codes)):
        bits = held = position = 0
        for code in codes[row]:
            bits |= int(code) << held
            held += b
            while held >= 8:
                packed[row, np.uint64(position)] = bits
                bits >>= 8
                held -= 8
                position += 1
        if held:
            packed[row, position] = bits


@inline
def unpack_row(packed: Array, stored_b: int, b: int, codes: Array) -> None:
    """The low `b` bits of the first `len(codes)` codes of one row."""
    mask = (1 << b) - 1
    if stored_b == 8:
        for j in range(len(codes)):
            codes[j] = packed[j] & mask
    elif stored_b == 16:
        for j in range(len(codes)):
            codes[j] = (packed[2 * j] | packed[2 * j + 1] << 8) & mask
    else:
        bits = held = position = 0
        for j in range(len(codes)):
            while held < stored_b:
                bits |= int(packed[np.uint64(position)]) << held
                held += 8
                position += 1
            codes[j] = bits & mask
            bits >>= stored_b
            held -= stored_b


@kernel
def _unpack(packed: Array, stored_b: int, b: int, codes: Array) -> None:
    for row in range(len(codes)):
        unpack_row(packed[row], stored_b, b, codes[row])


def pack(codes: Array, b: int) -> Array:
    if b in (8, 16):
        return codes.view(np.uint8)
    packed = np.empty((len(codes), row_bytes(codes.shape[1], b)), np.uint8)
    _pack(codes, b, packed)
    return packed


def unpack(packed: Array, stored_b: int, k: int, b: int) -> Array:
    """The low `b` bits of each row's first `k` codes, in a new array."""
    if stored_b in (8, 16):
        stored: Array = packed.view(code_type(stored_b))
        return np.asarray(stored[:, :k] & ((1 << b) - 1), code_type(b))
    codes = np.empty((len(packed), k), code_type(b))
    _unpack(packed, stored_b, b, codes)
    return codes

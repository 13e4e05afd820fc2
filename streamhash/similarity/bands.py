"""Bands of codes: how many and how long, and their keys, which rows that are alike will share."""

import math

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.mixing import Stream, mix, parameters
from streamhash._support.spill import SpillFile
from streamhash.similarity.compare import CodeShape, load_codes, padded_rows
from streamhash.similarity.estimators import collision_probability

_RECALL = 0.98  # of the pairs just at the threshold


class Bands:
    """How codes are cut into bands: the longest, and then the fewest, that reach the recall."""

    def __init__(self, threshold: float, k: int, b: int) -> None:
        chance = float(collision_probability(threshold, b))
        self.count = k
        length = 1
        for tried in range(k, 0, -1):
            hit = chance**tried
            if 1 - (1 - hit) ** (k // tried) >= _RECALL:
                enough = 1 if hit >= _RECALL else math.log(1 - _RECALL) / math.log1p(-hit)
                self.count, length = math.ceil(enough), tried
                break
        self.multipliers = parameters(0, Stream.BANDS, length)
        self.matches_needed = math.ceil(k * chance - 1e-9)
        """The fewest codes that must agree for the estimate to reach the threshold."""

    def keys(self, shape: CodeShape, addresses: Array) -> Array:
        """Return the 64-bit keys of packed rows, as (bands, rows)."""
        keys = np.empty((self.count, len(addresses)), np.uint64)
        _find_keys(shape, addresses, self.multipliers, padded_rows(shape, 1)[0], keys)
        return keys

    def keys_of_codes(self, codes: Array) -> Array:
        """Return the keys of unpacked codes, as (bands, rows)."""
        codes, bits = np.ascontiguousarray(codes), 8 * codes.itemsize
        size = codes.shape[1] * codes.itemsize
        addresses = codes.ctypes.data + size * np.arange(len(codes), dtype=np.uint64)
        return self.keys(CodeShape(False, bits, codes.shape[1], bits, size), addresses)


@inline
def band_key(codes: Array, band: int, multipliers: Array) -> Word:
    members = codes[band * len(multipliers) :]
    total = np.uint64(0)
    for j in range(len(multipliers)):
        total += multipliers[j] * np.uint64(members[j])
    return mix(total)


@kernel
def _find_keys(
    shape: CodeShape, addresses: Array, multipliers: Array, codes: Array, keys: Array
) -> None:
    for row in range(len(addresses)):
        load_codes(shape, addresses[row], codes)
        for band in range(len(keys)):
            keys[band, row] = band_key(codes, band, multipliers)


class KeyTable:
    """All rows' keys, in memory or in a spill file. It is filled by rows and read by bands."""

    def __init__(
        self, bands: int, rows: int, dtype: type[np.integer], spill: SpillFile | None
    ) -> None:
        self._held = np.empty((bands, 0 if spill else rows), dtype)
        self._spill, self._rows, self._filled = spill, rows, 0

    def _position(self, band: int, row: int) -> int:
        return self._held.itemsize * (band * self._rows + row)

    def append(self, keys: Array) -> None:
        if self._spill:
            for band, band_keys in enumerate(keys):
                self._spill.write(band_keys, self._position(band, self._filled))
        else:
            self._held[:, self._filled : self._filled + keys.shape[1]] = keys
        self._filled += keys.shape[1]

    def band(self, band: int) -> Array:
        if not self._spill:
            return np.asarray(self._held[band])
        return self._spill.read_into(
            np.empty(self._rows, self._held.dtype), self._position(band, 0)
        )

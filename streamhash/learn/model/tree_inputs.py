"""From a row's codes to what trees split on: a level from 0 to 254 for each of a table's fields.

Each field gives a row one entry for its finest bin or its category, so that entry's column tells
the value. Trees therefore score whatever the linear model does, a store's rows too.

A key is one value of one field. The first keys, one for each field, stand for any value that has
none of its own. Where another feature falls on a key's column, a row has two keys for one field,
and the higher key wins.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamhash._support.jit.compiler import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import array_at
from streamhash.hashing.entries import MAX_COLUMNS, VALUE_BITS
from streamhash.store.addresses import entry_count, place_of

MOST_LEVEL = 254
_BUCKET_BITS = 8  # of a column, which the index leaves to a short search


class KeyIndex(NamedTuple):
    """The keys in the order of their columns."""

    starts: Array  # for each bucket of columns, where its keys begin
    columns: Array
    keys: Array
    fields: Array  # of each key, by its number
    b: int  # the bits of the codes that the columns were made of


@inline
def find_keys(index: KeyIndex, address: Word, stored_b: int, keys: Array) -> None:
    """Fill in each field's key for the row at an address, whose codes have `stored_b` bits."""
    for field in range(len(keys)):
        keys[field] = field
    if not address:
        return
    code_mask = (1 << index.b) - 1
    for entry in array_at(place_of(address), entry_count(address), np.uint32):
        stored = np.int64(entry) >> VALUE_BITS
        column = np.uint64((stored >> stored_b << index.b) | (stored & code_mask))
        bucket = column >> np.uint64(_BUCKET_BITS)
        for slot in range(index.starts[bucket], index.starts[bucket + np.uint64(1)]):
            if index.columns[slot] == column:
                key = index.keys[slot]
                keys[index.fields[key]] = max(keys[index.fields[key]], key)


@kernel
def _find_all_keys(index: KeyIndex, addresses: Array, stored_b: int, keys: Array) -> None:
    for row in range(len(addresses)):
        find_keys(index, addresses[row], stored_b, keys[row])


@dataclass(frozen=True, eq=False)
class TreeInputs:
    """The keys of some fields. The arrays have an element for each key."""

    names: tuple[str, ...]  # of the fields
    b: int
    columns: Array  # of which those of the first keys mean nothing
    fields: Array
    levels: Array

    @cached_property
    def index(self) -> KeyIndex:
        keys = len(self.names) + np.argsort(self.columns[len(self.names) :], kind="stable")
        columns = self.columns[keys]
        sizes = np.bincount(columns >> _BUCKET_BITS, minlength=MAX_COLUMNS >> _BUCKET_BITS)
        starts = np.append(0, sizes.cumsum()).astype(np.uint32)
        return KeyIndex(starts, columns, keys.astype(np.uint32), self.fields, self.b)

    def keys(self, addresses: Array, stored_b: int) -> Array:
        """Return the (rows, fields) keys of some rows."""
        keys = np.empty((len(addresses), len(self.names)), np.uint32)
        _find_all_keys(self.index, addresses, stored_b, keys)
        return keys

    def check(self) -> None:
        """Check what the kernels trust."""
        count = len(self.names)
        is_sound = (
            self.columns.shape == self.fields.shape == self.levels.shape
            and np.array_equal(self.fields[:count], np.arange(count))
            and self.fields.max(initial=0) < count
            and self.columns.max(initial=0) < MAX_COLUMNS
            and self.levels.max(initial=0) <= MOST_LEVEL
        )
        if not is_sound:
            raise ValueError("its trees' inputs are not valid")

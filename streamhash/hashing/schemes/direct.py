"""The `direct` scheme: the sparse scheme's columns, of which every id of a row keeps its own.

docs/hashing.md defines it. No two ids contest a bin, so an id's column does not depend on the rest
of its row, and a table's columns can be made a term at a time.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash.hashing.entries import VALUE_BITS, Entries
from streamhash.hashing.schemes import sparse
from streamhash.hashing.schemes.scheme import HasherSettings
from streamhash.hashing.schemes.sparse import INDEX_BITS, NO_OFFER, Tables
from streamhash.rows import RowArrays


class Workspace(NamedTuple):
    bins: sparse.Workspace  # whose `best` has the latest key of each bin
    earlier: Array  # for each id of a row, the key that its bin had before


def make_workspace(tables: Tables) -> Workspace:
    return Workspace(sparse.make_workspace(tables), np.empty(tables.k, np.uint64))


@inline
def columns_of(ids: Word, tables: Tables, b: Word) -> Word:
    """Return the column of one id, or of each in a vector."""
    bins, offers = sparse.bin_and_offer(ids, np.uint64(0), tables)
    codes = (offers >> 32) & ((np.uint64(1) << b) - np.uint64(1))
    return (bins << b) | codes


@inline
def _sort_keys(ids: Array, tables: Tables, b: Word, space: Workspace) -> None:
    """Leave each id's `column << 32 | index` in `winners`, ascending. There are at most k ids."""
    latest, keys = space.bins.best, space.bins.winners
    for index in range(np.uint64(len(ids))):
        column = columns_of(ids[index], tables, b)
        space.earlier[index] = latest[column >> b]
        latest[column >> b] = (column << 32) | index
        sparse.mark_filled(space.bins, column >> b)
    count = 0
    for bin_ in space.bins.listed[: sparse.list_filled(space.bins)]:
        key = latest[bin_]
        latest[bin_] = NO_OFFER
        while key != NO_OFFER:  # an insertion sort, which never leaves the bin's own few keys
            slot = count
            while slot and keys[slot - 1] > key:
                keys[slot] = keys[slot - 1]
                slot -= 1
            keys[slot] = key
            count += 1
            key = space.earlier[key & INDEX_BITS]


@kernel
def hash_short_rows(
    tables: Tables, space: Workspace, rows: RowArrays, b: int, first: int, out: Entries
) -> int:
    """Hash the rows from `first` on, and return the number of the next one with more than k ids."""
    for row in range(first, len(rows.indptr) - 1):
        start, stop = rows.indptr[row], rows.indptr[row + 1]
        if stop - start > tables.k:
            return row
        _sort_keys(rows.ids[start:stop], tables, np.uint64(b), space)
        out.indptr[row + 1] = out.indptr[row] + stop - start
        entries = out.entries[out.indptr[row] : out.indptr[row + 1]]
        for i in range(len(entries)):
            entries[i] = (space.bins.winners[i] >> 32) << VALUE_BITS
        if len(rows.values):
            sparse.add_values(rows.values[start:stop], space.bins, entries)
    return len(rows.indptr) - 1


def hash_rows(
    tables: Tables, space: Workspace, rows: RowArrays, b: int, resume: bool, out: Entries
) -> None:
    """No row has more than k entries, so a longer one is hashed as the sparse scheme would."""
    row = 0
    while (row := hash_short_rows(tables, space, rows, b, row, out)) < len(rows.indptr) - 1:
        long_row = rows._replace(indptr=rows.indptr[row : row + 2])
        rest = out._replace(indptr=out.indptr[row:])
        sparse.hash_rows(tables, space.bins, long_row, b, False, rest)
        row += 1


@kernel
def _add_values(values: Array, space: sparse.Workspace, entries: Array) -> None:
    sparse.add_values(values, space, entries)


def value_codes(values: Array) -> Array:
    """Return the byte that the entries of a row with these values keep of each."""
    space = sparse.make_workspace(sparse.make_tables(len(values), 0, 0))
    space.winners[:] = np.arange(len(values))
    entries = np.zeros(len(values), np.uint32)
    _add_values(values, space, entries)
    return entries.astype(np.uint8)


@kernel
def put_unordered(ids: Array, codes: Array, tables: Tables, b: Word, entries: Array) -> None:
    """Hash (rows, terms) ids whose values have these `codes`, and leave out the sorting."""
    for row in range(len(ids)):
        row_ids, row_entries = ids[row], entries[row]
        for term in range(np.uint64(len(codes))):
            row_entries[term] = (columns_of(row_ids[term], tables, b) << VALUE_BITS) | codes[term]


def _check_settings(settings: HasherSettings) -> str | None:
    if settings.interactions:
        return "the direct scheme takes no interactions; use the sparse one"
    return sparse.SCHEME.check_settings(settings)


SCHEME = replace(
    sparse.SCHEME,
    name="direct",
    make_workspace=make_workspace,  # type: ignore[arg-type]
    hash_rows=hash_rows,  # type: ignore[arg-type]
    format_version=5,
    keeps_every_id=True,
    check_settings=_check_settings,
)

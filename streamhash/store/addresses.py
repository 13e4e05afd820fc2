"""Rows at fixed addresses, so that one kernel serves mapped chunks, fetched chunks and buffers.

A sparse row's address also has its number of entries, less one, in the 16 bits that no system uses.
"""

from dataclasses import dataclass

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import copy_bytes
from streamhash.hashing.entries import Entries
from streamhash.rows import offsets
from streamhash.store.chunks import PART_BYTES, Chunks

_ADDRESS_BITS = 48
_ADDRESS = np.uint64(2**_ADDRESS_BITS - 1)


@dataclass(frozen=True)
class RowAddresses:
    """The address of each row's codes, or 0 for an empty row. They are valid while this lives."""

    addresses: Array
    owners: list[Array]


@inline
def place_of(address: Word) -> Word:
    return address & _ADDRESS


@inline
def entry_count(address: Word) -> Word:
    return np.int64(address >> _ADDRESS_BITS) + 1


def entry_counts(addresses: Array) -> Array:
    return np.asarray((addresses >> _ADDRESS_BITS).astype(np.int64) + 1)


def _with_lengths(places: Array, lengths: Array) -> Array:
    addresses = (places | (lengths - 1) << _ADDRESS_BITS).view(np.uint64)
    addresses[lengths == 0] = 0
    return np.asarray(addresses)


@inline
def sparse_address(place: Word, count: Word) -> Word:
    return np.uint64(place) | np.uint64(count - 1) << np.uint64(_ADDRESS_BITS)


def entry_addresses(rows: Entries) -> Array:
    """Return the addresses of sparse rows in memory, which the caller must keep alive."""
    return _with_lengths(rows.entries.ctypes.data + 4 * rows.indptr[:-1], np.diff(rows.indptr))


@kernel
def _copy_rows(addresses: Array, copy: Entries) -> None:
    for row in range(len(addresses)):
        start, stop = copy.indptr[row], copy.indptr[row + 1]
        copy_bytes(copy.entries[start:].ctypes.data, place_of(addresses[row]), 4 * (stop - start))


def entries_at(addresses: Array) -> Entries:
    """Return a copy of the sparse rows at these addresses."""
    indptr = offsets(entry_counts(addresses) * (addresses > 0))
    _copy_rows(addresses, copy := Entries(indptr, np.empty(indptr[-1], np.uint32)))
    return copy


@kernel
def _copy_overlaps(
    window: Word, first: int, stop: int, row_bytes: int, width: int, spans: Array
) -> None:
    """Copy those parts of the spans that lie in a window.

    `window` has the array's rows `first:stop`. A span is a start, a stop and a destination.
    """
    for span in spans:
        start, end = max(span[0], first), min(span[1], stop)
        source = window + (start - first) * row_bytes
        copy_bytes(span[2] + (start - span[0]) * width, source, max(end - start, 0) * width)


def gather(array: Chunks, starts: Array, lengths: Array, width: int, target: Array) -> Array:
    """Copy spans of an array end to end, reading a bounded part at a time. Returns their places.

    Of spans that are single rows, only the first `width` bytes may be wanted. No span may lie
    strictly within another.
    """
    layout = array.layout
    places = target.ctypes.data + width * offsets(lengths)[:-1]
    spans = np.stack([starts, starts + lengths, places], axis=1)
    if not lengths.all():
        spans = spans[lengths > 0]
    if (spans[1:, 0] < spans[:-1, 0]).any():
        spans = spans[np.argsort(spans[:, 0])]
    firsts, stops = spans[:, 0].copy(), spans[:, 1].copy()
    gaps = (firsts[1:] - stops[:-1]) * layout.row_bytes
    breaks = np.append(np.flatnonzero(gaps > array.cheap_gap_bytes) + 1, len(spans))
    done = 0
    while (begun := int(stops.searchsorted(done, "right"))) < len(spans):
        first = max(done, int(firsts[begun]))
        index, within = divmod(first, layout.chunk_length)
        reach = first + min(max(PART_BYTES // layout.row_bytes, 1), layout.chunk_length - within)
        reached = min(firsts.searchsorted(reach), breaks[breaks.searchsorted(begun, "right")])
        done = min(reach, int(stops[reached - 1]))
        window = array.part(index, within, within + done - first)
        _copy_overlaps(
            window.ctypes.data, first, done, layout.row_bytes, width, spans[begun:reached]
        )
    return np.asarray(places)


def copied(
    array: Chunks, starts: Array, lengths: Array, width: int, buffer: Array | None = None
) -> RowAddresses:
    """Copy rows into a buffer, and return their addresses there."""
    buffer = np.empty(int(lengths.sum()) * width, np.uint8) if buffer is None else buffer
    assert len(buffer) >= lengths.sum() * width
    return RowAddresses(
        _with_lengths(gather(array, starts, lengths, width, buffer), lengths), [buffer]
    )


def mapped(array: Chunks, starts: Array, lengths: Array) -> RowAddresses:
    """Return the rows' addresses in the chunks' own maps. A row that spans two chunks is copied."""
    layout = array.layout
    indices, within = np.divmod(starts, layout.chunk_length)
    used = np.flatnonzero(np.bincount(indices[lengths > 0]))
    owners = [array.chunk(index) for index in used.tolist()]
    bases = np.zeros(layout.chunks + 1, np.int64)
    bases[used] = [chunk.ctypes.data for chunk in owners]
    addresses = _with_lengths(bases[indices] + within * layout.row_bytes, lengths)
    if len(cut := np.flatnonzero(within + lengths > layout.chunk_length)):
        joined = copied(array, starts[cut], lengths[cut], layout.row_bytes)
        addresses[cut] = joined.addresses
        owners += joined.owners
    return RowAddresses(addresses, owners)

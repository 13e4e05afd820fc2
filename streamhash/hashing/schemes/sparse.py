"""The `sparse` scheme: one permutation, with empty bins left empty and the winners' values kept.

docs/hashing.md defines it. A bin keeps the least `key << 32 | place in the row` that it is offered,
and a bitmap marks the filled bins, so a row costs its own length however large k is.
"""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import count_bits, trailing_zeros
from streamhash._support.jit.simd import aligned_zeros, equal, load, store
from streamhash._support.mixing import Stream, mix, parameters
from streamhash.hashing.entries import LEVELS, MAX_COLUMNS, VALUE_BITS, Entries
from streamhash.hashing.schemes.scheme import HasherSettings, Scheme
from streamhash.rows import RowArrays

_PIECE = 1024  # ids at a time: few enough to stay in cache from one step to the next
_NONE = np.uint64(0)
_ONE = np.uint64(1)
NO_OFFER = np.uint64(2**64 - 1)
_ROWS_AT_ONCE = 32
INDEX_BITS = np.uint64(2**32 - 1)
_MAGNITUDE = np.uint64(2**63 - 1)
_GREATEST = np.uint64((2047 << 52) - 1)  # repeats may have summed to infinity, or to zero
_BITS_OF_1 = np.uint64(1023 << 8)  # its exponent, and the first 8 bits of its mantissa


def _level(steps_below_1: int) -> int:
    """The nearest number of eighths of an octave to the middle of a step, in exact arithmetic."""
    exponent, mantissa = divmod(-steps_below_1, 256)
    eighths = sum((513 + 2 * mantissa) ** 16 > 512**16 << 2 * i + 1 for i in range(8))
    return -8 * exponent - eighths


_FIRST_OCTAVE = np.array([_level(steps) for steps in range(256)])
_LEVELS = (
    np.minimum(8 * np.arange(17)[:, None] + _FIRST_OCTAVE, LEVELS - 1).astype(np.uint8).ravel()
)


class Tables(NamedTuple):
    k: int
    offset: Word
    places: Array  # 0, 1, 2 and so on


class Workspace(NamedTuple):
    """The first `used[0]` of `listed` and `winners` are the latest row's bins and offers."""

    best: Array
    filled: Array
    listed: Array
    used: Array
    bins: Array
    offers: Array
    winners: Array
    magnitudes: Array


def make_tables(k: int, seed: int, universe: int) -> Tables:
    return Tables(k, parameters(seed, Stream.SPARSE, 1)[0], np.arange(_PIECE, dtype=np.uint64))


def make_workspace(tables: Tables) -> Workspace:
    return Workspace(
        best=np.full(tables.k, NO_OFFER),
        filled=aligned_zeros(-(-tables.k // 4096) * 64, np.uint64),
        listed=np.zeros(tables.k + 4, np.uint32),
        used=np.zeros(1, np.int64),
        bins=aligned_zeros(_PIECE, np.uint64),
        offers=aligned_zeros(_PIECE, np.uint64),
        winners=np.zeros(tables.k, np.uint64),
        magnitudes=np.ones(tables.k + 8),
    )


@inline
def bin_and_offer(ids: Word, places: Word, tables: Tables) -> tuple[Word, Word]:
    """Return the bin and the key of one id, or of a vector of them."""
    hashes = mix(ids + tables.offset)
    return ((hashes >> 32) * np.uint32(tables.k)) >> 32, (hashes << 32) | places


@inline
def mark_filled(space: Workspace, bin_: Word) -> None:
    space.filled[bin_ >> 6] |= _ONE << (bin_ & np.uint64(63))


@inline
def _offer(space: Workspace, bin_: Word, offer: Word) -> None:
    space.best[bin_] = min(space.best[bin_], offer)
    mark_filled(space, bin_)


@inline
def _offer_all(ids: Array, first_place: int, tables: Tables, space: Workspace) -> None:
    whole = len(ids) // 8 * 8
    for i in range(0, whole, 8):
        bins, offers = bin_and_offer(load(ids, i), load(tables.places, i) + first_place, tables)
        store(space.bins, i, bins)
        store(space.offers, i, offers)
    for j in range(np.uint64(whole), np.uint64(len(ids))):
        space.bins[j], space.offers[j] = bin_and_offer(ids[j], j + np.uint64(first_place), tables)
    for j in range(np.uint64(len(ids))):
        _offer(space, space.bins[j], space.offers[j])


@inline
def list_filled(space: Workspace) -> int:
    """List the filled bins in order, clear their bitmap, and return how many there are."""
    count = 0
    for first in range(0, len(space.filled), 64):
        empty = _NONE
        for i in range(0, 64, 8):
            empty |= equal(load(space.filled, first + i), 0) << i
        words = ~empty
        while words:
            word = np.uint64(first + trailing_zeros(words))
            words &= words - _ONE
            bits, space.filled[word] = space.filled[word], _NONE
            slot = np.uint64(count)
            count = count + count_bits(bits)
            while True:  # four at a time, some unused, spares a branch that cannot be predicted
                for _ in range(4):
                    space.listed[slot] = (word << 6) + np.uint64(trailing_zeros(bits))
                    bits &= bits - _ONE
                    slot += _ONE
                if not bits:
                    break
    return count


@inline
def add_values(values: Array, space: Workspace, entries: Array) -> None:
    """Put each winner's sign and quantised magnitude into its entry.

    Magnitudes are compared by their bits, which have the same order.
    """
    bits, magnitudes = values.view(np.uint64), space.magnitudes.view(np.uint64)
    smallest, largest = _GREATEST, _ONE
    for i in range(len(entries)):
        value = bits[space.winners[i] & INDEX_BITS]
        magnitudes[i] = magnitude = min(max(value & _MAGNITUDE, _ONE), _GREATEST)
        smallest = min(smallest, magnitude)
        largest = max(largest, magnitude)
        entries[i] |= np.uint32(value >> 63) << 7
    if smallest >= largest:  # as in binary rows
        return
    divisor = np.uint64(largest).view(np.float64)
    for i in range(0, len(entries), 8):
        store(space.magnitudes, i, load(space.magnitudes, i) / divisor)
    for i in range(len(entries)):
        steps_below_1 = _BITS_OF_1 - (magnitudes[i] >> 44)
        entries[i] |= _LEVELS[min(steps_below_1, np.uint64(len(_LEVELS) - 1))]


@kernel
def hash_rows(
    tables: Tables, space: Workspace, rows: RowArrays, b: int, resume: bool, out: Entries
) -> None:
    mask = np.uint64((1 << b) - 1)
    if resume:
        for i in range(space.used[0]):
            _offer(space, np.uint64(space.listed[i]), space.winners[i])
    for row in range(len(rows.indptr) - 1):
        start, stop = rows.indptr[row], rows.indptr[row + 1]
        for first in range(start, stop, _PIECE):
            _offer_all(rows.ids[first : min(first + _PIECE, stop)], first - start, tables, space)

        space.used[0] = count = list_filled(space)
        out.indptr[row + 1] = out.indptr[row] + count
        entries = out.entries[out.indptr[row] : out.indptr[row + 1]]
        for i in range(len(entries)):
            bin_ = np.uint64(space.listed[i])
            winner, space.best[bin_] = space.best[bin_], NO_OFFER
            space.winners[i] = winner
            entries[i] = (bin_ << b | (winner >> 32) & mask) << VALUE_BITS
        if len(rows.values):
            add_values(rows.values[start:stop], space, entries)


@inline
def _drop_losers(offers: Array, least: Array, entries: Array) -> Word:
    """Keep the entries of the offers that are the least in their bins, and return how many."""
    for offer in offers:
        least[offer >> 32] = min(least[offer >> 32], offer)
    kept = _NONE
    for i in range(len(offers)):
        wins = least[offers[i] >> 32] == offers[i]
        entries[kept] = entries[i]
        kept += np.uint64(wins)
        least[offers[i] >> 32] |= np.uint64(-np.int64(wins))
    return np.int64(kept)


@kernel
def _set_entries(
    tables: Tables, rows: RowArrays, b: int, least: Array, latest: Array, out: Entries
) -> None:
    """`least` and `latest` are scratch for each bin: its least offer, and the last row in it."""
    offers = rows.ids
    filled = 0
    mask = np.uint64((1 << b) - 1)
    for row in range(len(rows.indptr) - 1):
        row_offers, entries = offers[rows.indptr[row] : rows.indptr[row + 1]], out.entries[filled:]
        if row % _ROWS_AT_ONCE == 0:
            some = offers[
                rows.indptr[row] : rows.indptr[min(row + _ROWS_AT_ONCE, len(rows.indptr) - 1)]
            ]
            for i in range(len(some)):
                bin_, offer = bin_and_offer(some[i], _NONE, tables)
                some[i] = bin_ << 32 | offer >> 32
        count, shared = len(row_offers), 0
        for i in range(count):
            bin_ = row_offers[i] >> 32
            entries[i] = (bin_ << b | row_offers[i] & mask) << VALUE_BITS
        for i in range(count):
            bin_ = row_offers[i] >> 32
            shared += latest[bin_] == row
            latest[bin_] = row
        if shared:
            count = _drop_losers(row_offers, least, entries)
        out.indptr[row + 1] = filled = filled + count


def unordered_entries(tables: Tables, indptr: Array, ids: Array, b: int) -> Entries:
    """Return the entries of rows that have no values, in the order of the ids.

    That spares most of the work of `hash_rows`, which orders them. `ids` is overwritten.
    """
    out = Entries(np.zeros_like(indptr), np.empty(len(ids), np.uint32))
    least, latest_rows = np.full(tables.k, NO_OFFER), np.full(tables.k, -1, np.int32)
    _set_entries(tables, RowArrays(indptr, ids, np.empty(0)), b, least, latest_rows, out)
    return Entries(out.indptr, out.entries[: out.indptr[-1]])


def _check_settings(settings: HasherSettings) -> str | None:
    if settings.k << settings.b <= MAX_COLUMNS:
        return None
    return (
        f"the {settings.scheme} scheme has at most 2**24 columns, and k={settings.k:,} with "
        f"b={settings.b} would need {settings.k << settings.b:,}; lower k or b"
    )


SCHEME = Scheme(
    "sparse",
    make_tables,
    make_workspace,
    hash_rows,
    format_version=2,
    default_k=4096,
    default_b=lambda k: min((MAX_COLUMNS // k).bit_length() - 1, 12),
    chooses_settings=True,
    uses_values=True,
    is_sparse=True,
    check_settings=_check_settings,
)

"""Groups of near-duplicate rows: candidates by banding, each verified on all its codes."""

import math
from typing import NamedTuple

import numpy as np

from streamhash._support.checks import positive_number, thread_count, warn
from streamhash._support.jit import Array, inline, kernel
from streamhash._support.mixing import Stream, mix, parameters
from streamhash._support.progress import progress_bar
from streamhash._support.threads import parallel_map
from streamhash.errors import UsageError
from streamhash.hashing.encoder import CpuEncoder
from streamhash.hashing.entries import Entries
from streamhash.hashing.hasher import MinHasher
from streamhash.rows import Batch, Targets
from streamhash.similarity.compare import (
    Shape,
    bin_resemblance,
    bin_table,
    count_matches,
    load_bins,
    load_codes,
    padded_rows,
    shape_of,
)
from streamhash.similarity.estimators import collision_probability, from_matches
from streamhash.store.dataset import Dataset, view_of
from streamhash.store.view import View, memory_view

_RECALL = 0.98  # of the pairs just at the threshold
_WINDOW = 32  # comparisons for each row in a band, which keeps a huge bucket linear
_BANDS_AT_ONCE = 48
_CHANCE_PAIRS = 0.1
_SKETCHER = MinHasher(256, 8)


class Duplicates(NamedTuple):
    """`groups` are arrays of row numbers. The verified `pairs` are the links that join them."""

    groups: list[Array]
    pairs: Array
    resemblances: Array


class _Forest(NamedTuple):
    """The groups so far, by union-find. `links[row]` is the pair that merged it."""

    parents: Array
    links: Array
    scores: Array  # of the links: matches, or for sparse rows the estimate


def choose_bands(threshold: float, k: int, b: int) -> tuple[int, int]:
    """(bands, codes in each): the longest bands, and then the fewest, that reach the recall."""
    chance = float(collision_probability(threshold, b))
    for length in range(k, 0, -1):
        hit = chance**length
        if 1 - (1 - hit) ** (k // length) >= _RECALL:
            return (
                1 if hit >= _RECALL else math.ceil(math.log(1 - _RECALL) / math.log1p(-hit))
            ), length
    return k, 1


@kernel
def _band_keys(
    shape: Shape, addresses: Array, first_band: int, multipliers: Array, codes: Array, keys: Array
) -> None:
    """`keys[band, row]`: 32 bits that stand for the row's codes in that band."""
    for row in range(len(addresses)):
        load_codes(shape, addresses[row], codes)
        for band in range(len(keys)):
            members = codes[(first_band + band) * len(multipliers) :]
            total = np.uint64(0)
            for j in range(len(multipliers)):
                total += multipliers[j] * np.uint64(members[j])
            keys[band, row] = mix(total) >> 32


@inline
def _root(parents: Array, row: int) -> int:
    while parents[row] != row:
        parents[row] = parents[parents[row]]
        row = parents[row]
    return row


@kernel
def _link(
    shape: Shape,
    addresses: Array,
    order: Array,
    keys: Array,
    needed: float,
    pair: Array,
    table: Array,
    forest: _Forest,
) -> None:
    """Verify each row against those just before it in its bucket, unless already joined."""
    for place in range(1, len(order)):
        row, loaded, filled = order[place], False, 0
        for earlier in range(place - 1, max(place - _WINDOW, 0) - 1, -1):
            if keys[earlier] != keys[place]:
                break
            other = order[earlier]
            ours, theirs = _root(forest.parents, row), _root(forest.parents, other)
            if ours == theirs:
                continue
            if shape.is_sparse:
                if not loaded:
                    filled = load_bins(shape, addresses[row], table, np.bool_(True))
                score = bin_resemblance(shape, table, filled, addresses[other])
            else:
                if not loaded:
                    load_codes(shape, addresses[row], pair[0])
                load_codes(shape, addresses[other], pair[1])
                score = count_matches(shape, pair[0], pair[1])
            loaded = True
            if score >= needed:
                merged = max(ours, theirs)
                forest.parents[merged], forest.scores[merged] = min(ours, theirs), score
                forest.links[merged, 0], forest.links[merged, 1] = min(row, other), max(row, other)
        if loaded and shape.is_sparse:
            load_bins(shape, addresses[row], table, np.bool_(False))


def _sketch(view: View, threads: int) -> View:
    """Codes to band sparse rows by, whose own bins are mostly empty: those of their columns."""
    codes = np.empty((len(view), _SKETCHER.k), np.uint8)

    def fill(rows: slice) -> None:
        encoder, first = CpuEncoder(_SKETCHER), rows.start
        for part in view.subset(rows).parts():
            entries = part.unpacked()
            assert isinstance(entries, Entries)
            columns = Batch(
                entries.indptr, entries.columns.astype(np.uint64), None, Targets(np.empty(0))
            )
            codes[first : first + len(part)] = encoder.encode(columns)[0]
            first += len(part)

    shares = [
        slice(len(view) * i // threads, len(view) * (i + 1) // threads) for i in range(threads)
    ]
    parallel_map(fill, shares, threads)
    return memory_view(_SKETCHER, codes, view.sizes, Targets(np.zeros(len(view))))


def _keys(shape: Shape, addresses: Array, bands: range, length: int, threads: int) -> Array:
    multipliers = parameters(0, Stream.BANDS, length)

    def keys_of(part: Array) -> Array:
        keys = np.empty((len(bands), len(part)), np.uint32)
        _band_keys(shape, part, bands.start, multipliers, padded_rows(shape, 1)[0], keys)
        return keys

    return np.concatenate(
        parallel_map(keys_of, np.array_split(addresses, threads), threads), axis=1
    )


def _groups(parents: Array) -> list[Array]:
    while not np.array_equal(parents, grandparents := parents[parents]):
        parents = grandparents
    members = np.flatnonzero(np.bincount(parents, minlength=len(parents))[parents] > 1)
    members = members[np.argsort(parents[members], kind="stable")]
    return np.split(members, np.flatnonzero(np.diff(parents[members])) + 1) if len(members) else []


def _binomial_tail(trials: int, chance: float, least: int) -> float:
    def log_term(hits: int) -> float:
        ways = math.lgamma(trials + 1) - math.lgamma(hits + 1) - math.lgamma(trials - hits + 1)
        return ways + hits * math.log(chance) + (trials - hits) * math.log1p(-chance)

    return sum(math.exp(log_term(hits)) for hits in range(least, trials + 1))


def _warn_of_chance(view: View, rows: Array, threshold: float) -> None:
    """Where rows with nothing in common are likely to be taken for duplicates."""
    trials, chance = view.k, 2.0**-view.b
    needed = view.k * collision_probability(threshold, view.b)
    if view.is_sparse and len(rows):  # two typical rows, which meet in some of their bins
        filled = -math.expm1(-float(np.median(view.sizes[rows])) / view.hasher.k)
        trials, chance = max(round(view.k * filled), 1), chance * filled
        shared = trials * filled
        needed = max(threshold * (2 * trials - shared) * (1 - 2.0**-view.b) + shared / 2**view.b, 1)
    expected = math.comb(len(rows), 2) * _binomial_tail(trials, chance, math.ceil(needed - 1e-9))
    if expected >= _CHANCE_PAIRS:
        warn(
            f"with k={view.k} and b={view.b}, about {expected:,.1f} pairs of unrelated rows will "
            f"reach a threshold of {threshold:g} by chance; use more codes or bits, or a higher one"
        )


def duplicates(
    data: Dataset, threshold: float = 0.8, *, threads: int | None = None, progress: bool = False
) -> Duplicates:
    """Group the rows that chains of pairs with an estimated resemblance of `threshold` connect.

    Empty rows match nothing. Groups come in the order of their first rows.
    """
    view, workers = view_of(data), thread_count(threads)
    threshold = positive_number("threshold", threshold, 1)
    if len(view) >= 2**32:
        raise UsageError("duplicates takes fewer than 2**32 rows at a time")
    shape, resident, rows = shape_of(view), view.resident(), np.flatnonzero(view.sizes)
    _warn_of_chance(view, rows, threshold)
    addresses, pair = resident.addresses[rows], padded_rows(shape, 2)
    if view.is_sparse:  # a bin that two rows fill differently is two columns of their union
        banded, least, needed = (
            _sketch(view, workers),
            threshold / (2 - threshold),
            threshold - 1e-9,
        )
    else:
        banded, least = view, threshold
        needed = math.ceil(view.k * collision_probability(threshold, view.b) - 1e-9)
    band_rows = banded.resident() if view.is_sparse else resident
    bands, length = choose_bands(least, banded.k, banded.b)
    forest = _Forest(np.arange(len(rows)), np.zeros((len(rows), 2), np.int64), np.zeros(len(rows)))
    order, places = np.arange(len(rows)), np.arange(len(rows), dtype=np.uint64)
    with progress_bar(progress, "banding", bands, "band") as bar:
        for first in range(0, bands, _BANDS_AT_ONCE):
            some = range(bands)[first : first + _BANDS_AT_ONCE]
            for keys in _keys(shape_of(banded), band_rows.addresses[rows], some, length, workers):
                # Ties keep the earlier bands' order, so within a large bucket like rows are near.
                ranked = np.sort(keys[order].astype(np.uint64) << 32 | places)
                order = order[ranked.astype(np.uint32)]
                _link(
                    shape,
                    addresses,
                    order,
                    ranked >> 32,
                    float(needed),
                    pair,
                    bin_table(shape),
                    forest,
                )
                bar.update()
    linked = forest.links[:, 1] > 0
    scores = forest.scores[linked]
    estimates = scores if view.is_sparse else from_matches(scores, view.k, view.b)
    groups = [rows[group] for group in _groups(forest.parents)]
    return Duplicates(groups, rows[forest.links[linked]], estimates)

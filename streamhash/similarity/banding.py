"""Groups of near-duplicate rows: candidates by banding, each verified on all its codes."""

import math
from typing import NamedTuple

import numpy as np

from streamhash._support.checks import positive_number, thread_count
from streamhash._support.jit import Array, inline, kernel
from streamhash._support.progress import progress_bar
from streamhash._support.threads import parallel_map
from streamhash.errors import UsageError
from streamhash.hashing.mixing import Stream, mix, parameters
from streamhash.similarity.compare import Shape, count_matches, load_codes, padded_rows, shape_of
from streamhash.similarity.estimators import collision_probability, from_matches
from streamhash.store.dataset import Dataset, view_of

_RECALL = 0.98  # of the pairs just at the threshold
_WINDOW = 32  # comparisons for each row in a band, which keeps a huge bucket linear
_BANDS_AT_ONCE = 48


class Duplicates(NamedTuple):
    """`groups` are arrays of row numbers. The verified `pairs` are the links that join them."""

    groups: list[Array]
    pairs: Array
    resemblances: Array


class _Forest(NamedTuple):
    """The groups so far, by union-find. `links[row]` is the (row, row, matches) that merged it."""

    parents: Array
    links: Array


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
    needed: int,
    pair: Array,
    forest: _Forest,
) -> None:
    """Verify each row against those just before it in its bucket, unless already joined."""
    for place in range(1, len(order)):
        row, loaded = order[place], False
        for earlier in range(place - 1, max(place - _WINDOW, 0) - 1, -1):
            if keys[earlier] != keys[place]:
                break
            other = order[earlier]
            ours, theirs = _root(forest.parents, row), _root(forest.parents, other)
            if ours == theirs:
                continue
            if not loaded:
                load_codes(shape, addresses[row], pair[0])
                loaded = True
            load_codes(shape, addresses[other], pair[1])
            matches = count_matches(shape, pair[0], pair[1])
            if matches >= needed:
                merged = max(ours, theirs)
                forest.parents[merged] = min(ours, theirs)
                link = forest.links[merged]
                link[0], link[1], link[2] = min(row, other), max(row, other), matches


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
    addresses, pair = resident.addresses[rows], padded_rows(shape, 2)
    needed = math.ceil(view.k * collision_probability(threshold, view.b) - 1e-9)
    bands, length = choose_bands(threshold, view.k, view.b)
    forest = _Forest(np.arange(len(rows)), np.zeros((len(rows), 3), np.int64))
    order, places = np.arange(len(rows)), np.arange(len(rows), dtype=np.uint64)
    with progress_bar(progress, "banding", bands, "band") as bar:
        for first in range(0, bands, _BANDS_AT_ONCE):
            for keys in _keys(
                shape, addresses, range(bands)[first : first + _BANDS_AT_ONCE], length, workers
            ):
                # Ties keep the earlier bands' order, so within a large bucket like rows are near.
                ranked = np.sort(keys[order].astype(np.uint64) << 32 | places)
                order = order[ranked.astype(np.uint32)]
                _link(shape, addresses, order, ranked >> 32, needed, pair, forest)
                bar.update()
    links = forest.links[forest.links[:, 1] > 0]
    groups = [rows[group] for group in _groups(forest.parents)]
    return Duplicates(groups, rows[links[:, :2]], from_matches(links[:, 2], view.k, view.b))

"""Groups of near-duplicate rows: candidates by banding, each verified on all its codes."""

import math
from collections.abc import Callable
from contextlib import closing, nullcontext
from typing import NamedTuple

import numpy as np

from streamhash._support.checks import memory_budget, positive_number, thread_count, warn
from streamhash._support.display import format_size
from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash._support.spill import SpillFile
from streamhash._support.threads import map_ahead
from streamhash.errors import UsageError
from streamhash.rows import offsets
from streamhash.similarity import densify
from streamhash.similarity.bands import Bands, KeyTable
from streamhash.similarity.compare import (
    shape_of,
)
from streamhash.similarity.estimators import collision_probability, from_matches
from streamhash.similarity.linking import Forest, Linker
from streamhash.similarity.union_find import flatten
from streamhash.store.addresses import RowAddresses
from streamhash.store.dataset import Dataset, view_of
from streamhash.store.view import View

_ROW_BYTES = Linker.ROW_BYTES + 4  # and its number
_GATHER_BYTES = 160  # for each row that is being fetched, besides its codes
_LEAST_BYTES = 1 << 20
_PART_ROWS = 1 << 13
_CHANCE_PAIRS = 0.1


class Duplicates(NamedTuple):
    """`groups` are arrays of row numbers. The verified `pairs` are the links that join them."""

    groups: list[Array]
    pairs: Array
    resemblances: Array


class Grouping(NamedTuple):
    """Duplicates in flat arrays: group i is `members[bounds[i]:bounds[i + 1]]`."""

    members: Array
    bounds: Array
    pairs: Array
    resemblances: Array


class _Plan(NamedTuple):
    """How the memory is shared out, besides what each row takes."""

    holds_keys: bool
    maps_codes: bool
    part_rows: int  # whose keys are found at once
    compared_rows: int  # whose codes are in reach at once


def _plan(view: View, bands: Bands, memory: int, threads: int) -> _Plan:
    rows, layout = len(view), view.code_array.layout
    row_bytes = view.width * (view.code_count() // max(rows, 1) + 1 if view.is_sparse else 1)
    row_bytes += _GATHER_BYTES
    if (spare := memory - _ROW_BYTES * rows) < _LEAST_BYTES:
        raise UsageError(
            f"finding duplicates among {rows:,} rows needs at least "
            f"{format_size(_ROW_BYTES * rows + _LEAST_BYTES)} of memory, and there is "
            f"{format_size(memory)}; allow more (--memory)"
        )
    # Unpacking and densifying sparse rows takes several times their own size.
    working_bytes = row_bytes * (8 if view.is_sparse else 1) + 20 * bands.count
    part_rows = min(max(spare // (4 * (threads + 2) * working_bytes), 1), _PART_ROWS)
    key_bytes, code_bytes = 4 * bands.count * rows, layout.length * layout.row_bytes + 48 * rows
    if key_bytes + code_bytes <= spare * 3 // 4:
        return _Plan(True, True, part_rows, rows)
    holds_keys = key_bytes <= spare // 2
    return _Plan(
        holds_keys, False, part_rows, (spare - holds_keys * key_bytes) * 3 // (4 * row_bytes)
    )


def _row_loader(view: View, rows: Array, plan: _Plan) -> Callable[[Array | slice], RowAddresses]:
    """Return a function that gives the addresses of rows, chosen by their places in `rows`."""
    if not plan.maps_codes:
        return lambda some: view.subset(rows[some].astype(np.int64)).copy()
    whole = view.in_memory()
    return lambda some: RowAddresses(whole.addresses[rows[some]], whole.owners)


def _forest(
    view: View, rows: Array, threshold: float, memory: int, threads: int, progress: bool
) -> Forest:
    if view.is_sparse:
        bands = Bands(threshold, densify.SLOTS, densify.BITS)
        needed = threshold - 1e-9
    else:
        bands = Bands(threshold, view.k, view.b)
        needed = bands.matches_needed
    shape = shape_of(view)
    plan = _plan(view, bands, memory, threads)
    load_rows = _row_loader(view, rows, plan)

    def keys_of(start: int) -> Array:
        part = slice(start, start + plan.part_rows)
        if view.is_sparse:
            entries = view.subset(rows[part].astype(np.int64)).unpacked()
            keys = bands.keys_of_codes(densify.densified(entries, view.b))
        else:
            codes = load_rows(part)
            keys = bands.keys(shape, codes.addresses)
        return (keys >> 32).astype(np.uint32)

    with closing(SpillFile()) if not plan.holds_keys else nullcontext() as spill:
        table = KeyTable(bands.count, len(rows), np.uint32, spill)
        with progress_bar(progress, "reading", len(rows), "row") as bar:
            for keys in map_ahead(keys_of, range(0, len(rows), plan.part_rows), threads, threads):
                table.append(keys)
                bar.update(keys.shape[1])
        linker = Linker(shape, len(rows), needed, load_rows, plan.compared_rows)
        with progress_bar(progress, "banding", bands.count, "band") as bar:
            for band in range(bands.count):
                linker.add_band(table.band(band))
                bar.update()
    return linker.forest


def _members(parents: Array) -> tuple[Array, Array]:
    """The rows that are not alone, group after group, and the bounds of the groups."""
    flatten(parents, sizes := np.zeros_like(parents))
    members = np.flatnonzero(sizes != 1)
    return members[np.argsort(parents[members], kind="stable")], offsets(sizes[sizes > 1])


def _binomial_tail(trials: int, chance: float, least: int) -> float:
    def log_term(hits: int) -> float:
        ways = math.lgamma(trials + 1) - math.lgamma(hits + 1) - math.lgamma(trials - hits + 1)
        return ways + hits * math.log(chance) + (trials - hits) * math.log1p(-chance)

    return sum(math.exp(log_term(hits)) for hits in range(least, trials + 1))


def _warn_of_chance(view: View, rows: Array, threshold: float) -> None:
    """Warn if rows with nothing in common are likely to be taken for duplicates."""
    trials, chance = view.k, 2.0**-view.b
    needed = view.k * collision_probability(threshold, view.b)
    if view.is_sparse and len(rows):  # two typical rows, which meet in some of their bins
        filled = -math.expm1(-float(np.median(view.column("sizes")[rows])) / view.hasher.k)
        trials = max(round(view.k * filled), 1)
        chance = chance * filled
        shared = trials * filled
        needed = max(threshold * (2 * trials - shared) * (1 - 2.0**-view.b) + shared / 2**view.b, 1)
    expected = math.comb(len(rows), 2) * _binomial_tail(trials, chance, math.ceil(needed - 1e-9))
    if expected >= _CHANCE_PAIRS:
        warn(
            f"with k={view.k} and b={view.b}, about {expected:,.1f} pairs of unrelated rows will "
            f"reach a threshold of {threshold:g} by chance; use more codes or bits, or a higher one"
        )


def find_groups(
    view: View, threshold: float, memory: int | str | None, threads: int | None, progress: bool
) -> Grouping:
    budget = memory_budget(memory)
    workers = thread_count(threads)
    threshold = positive_number("threshold", threshold, 1)
    if len(view) >= 2**32:
        raise UsageError("duplicates takes fewer than 2**32 rows at a time")
    rows = np.flatnonzero(view.column("sizes")).astype(np.uint32)
    _warn_of_chance(view, rows, threshold)
    parents, links, scores = _forest(view, rows, threshold, budget, workers, progress)
    linked = links[:, 1] > 0
    pairs = rows[links[linked]].astype(np.int64)
    scores = scores[linked]
    del links, linked
    members, bounds = _members(parents)
    estimates = scores if view.is_sparse else from_matches(scores, view.k, view.b)
    return Grouping(rows[members].astype(np.int64), bounds, pairs, estimates)


def duplicates(
    data: Dataset,
    threshold: float = 0.8,
    *,
    memory: int | str | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Duplicates:
    """Group the rows that are connected by chains of near-duplicate pairs.

    Empty rows match nothing.

    Parameters
    ----------
    data : Dataset
        The rows to group.
    threshold : float, default=0.8
        The estimated resemblance at which two rows are duplicates.
    memory : int or str, optional
        The budget in bytes, or a size like "2G". By default it is three quarters of what is free.
        The result does not depend on it.
    threads : int, optional
        By default there is one for each core.
    progress : bool, default=False
        Show progress bars on standard error.

    Returns
    -------
    groups : list of ndarray
        The row numbers of each group, in the order of the groups' first rows.
    pairs, resemblances : ndarray
        The verified pairs that join the groups, and their estimates.

    Raises
    ------
    ValueError
        If an argument is out of range, or the memory is too little for so many rows.

    Examples
    --------
    >>> data = sh.hash_batches([([{1, 2, 3}, {7, 8}, {1, 2, 3}], None)], "rows.zarr")
    >>> [group.tolist() for group in sh.duplicates(data).groups]
    [[0, 2]]
    """
    members, bounds, pairs, estimates = find_groups(
        view_of(data), threshold, memory, threads, progress
    )
    return Duplicates(np.split(members, bounds[1:-1]) if len(members) else [], pairs, estimates)

"""The online solver for very many labels: each label learns only from the rows that matter to it.

Those are its own rows, the rows that are likeliest to be taken for its own, and some at random.
The second kind come from an index that has, for each column, the labels whose mean rows have most
of it. So the cost follows the entries and the labels, and not their product. Compare the
shortlists of SLICE (Jain, Balasubramanian, Chunduri and Varma, 2019).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.compiler import subroutine
from streamhash._support.mixing import Stream, parameters
from streamhash._support.threads import parallel_map
from streamhash.learn.data.expansion import SPARE, Expansion, Row, load_row, make_row, prefetch_row
from streamhash.learn.data.loaders import shuffled
from streamhash.learn.data.matrix import RowBlock
from streamhash.learn.model.pruning import DROPPED_SHARE
from streamhash.learn.solvers import adagrad
from streamhash.learn.solvers.problem import PrunedSolution, StoredProblem
from streamhash.rows import offsets, spans
from streamhash.store.addresses import entry_counts

LEAST_OUTPUTS = 257
_INDEXED, _SHORTLISTED = 8, 16  # labels for each column, and for each row
_RANDOM_ROWS = 100  # for each label, besides twice as many as it has itself
_MOST_ROWS = 20  # on the shortlists of a label, for each of its own
_TASK_OUTPUTS = 128
_DROPPED_BITS = 20  # of a weight, when weights are ranked for pruning


class _Index(NamedTuple):
    labels: Array  # (columns, _INDEXED)
    weights: Array


class _Lists(NamedTuple):
    """List i is `items[indptr[i]:indptr[i + 1]]`."""

    indptr: Array
    items: Array

    @classmethod
    def of(cls, owners: Array, items: Array, count: int) -> "_Lists":
        order = np.sort(owners.astype(np.int64) << 32 | np.arange(len(owners))) & 0xFFFFFFFF
        return cls(offsets(np.bincount(owners, minlength=count)), items[order].astype(np.int64))


@inline
def _offer(labels: Array, weights: Array, label: Word, weight: Word) -> None:
    """Enter a label in a list that descends by weight, if it is among the greatest."""
    place = len(weights) - 1
    if weight > weights[place]:
        while place and weight > weights[place - 1]:
            labels[place], weights[place] = labels[place - 1], weights[place - 1]
            place -= 1
        labels[place], weights[place] = label, weight


@kernel
def _index_labels(
    expansion: Expansion,
    addresses: Array,
    positives: _Lists,
    row: Row,
    sums: Array,
    seen: Array,
    index: _Index,
) -> None:
    """Offer each label to the columns of its mean row.

    `sums` has a 0 for each column, before and afterwards. `seen` has room for all the columns.
    """
    for label in range(len(positives.indptr) - 1):
        count, squares = 0, 0.0
        for number in positives.items[positives.indptr[label] : positives.indptr[label + 1]]:
            for j in range(load_row(expansion, addresses[number], row, np.bool_(True))):
                column, value = row.columns[j], abs(row.values[j])
                seen[count] = column
                count += (sums[column] == 0) & (value > 0)
                sums[column] += value
        for column in seen[:count]:
            squares += sums[column] ** 2
        for column in seen[:count]:
            _offer(
                index.labels[column],
                index.weights[column],
                label,
                sums[column] / math.sqrt(squares),
            )
            sums[column] = 0


@kernel
def _shortlist(
    expansion: Expansion, addresses: Array, index: _Index, row: Row, votes: Array, best: _Index
) -> None:
    """Fill in each row's `best` labels. `votes` has a 0 for each label, before and afterwards."""
    for i in range(len(addresses)):
        count = load_row(expansion, addresses[i], row, np.bool_(True))
        for j in range(count):
            for m in range(_INDEXED):
                label = index.labels[row.columns[j], m]
                votes[label] += index.weights[row.columns[j], m] * abs(row.values[j])
        for j in range(count):
            for label in index.labels[row.columns[j]]:
                _offer(best.labels[i], best.weights[i], label, votes[label])
                votes[label] = 0


@subroutine
def _gather(
    expansion: Expansion, addresses: Array, numbers: Array, columns: Array, block: RowBlock
) -> int:
    """Expand some rows with their columns numbered from 1, and list those in `columns`.

    `numbers` has a 0 for each column, before and afterwards. Return how many columns there are.
    """
    count = 0
    for i in range(len(addresses)):
        prefetch_row(expansion, addresses[min(i + 4, len(addresses) - 1)])
        row = Row(block.columns[block.indptr[i] :], block.values[block.indptr[i] :])
        size = load_row(expansion, addresses[i], row, np.bool_(True))
        block.indptr[i + 1] = block.indptr[i] + size
        for j in range(size):
            column = columns[count] = row.columns[j]
            is_new = numbers[column] == 0
            count += is_new
            numbers[column] += count * is_new
            row.columns[j] = numbers[column]
    for column in columns[:count]:
        numbers[column] = 0
    return count


def suits(problem: StoredProblem) -> bool:
    """Tell whether a problem has enough labels for this, and the memory for its rows and index."""
    if problem.labels.outputs < LEAST_OUTPUTS or not problem.rows.view.is_sparse or problem.start:
        return False
    needed = (
        4 * problem.rows.view.code_count()
        + 8 * _INDEXED * problem.expansion.width
        + 400 * len(problem.rows.view)
    )
    return 2 * needed <= problem.settings.memory and not problem.expansion.bins


class Shortlists:
    """Which rows each label learns from, among those that are `wanted`."""

    def __init__(self, problem: StoredProblem, wanted: Array) -> None:
        labels, expansion, threads = problem.labels, problem.expansion, problem.settings.threads
        ((self.rows, self.addresses),) = shuffled(
            problem.rows.loaders.factory(None)(), wanted, problem.settings.seed, 1
        )
        taken = labels.take(self.rows)
        owners = np.arange(taken.rows) if taken.member_rows is None else taken.member_rows
        positives = _Lists.of(taken.members, owners, labels.outputs)
        index = _Index(
            *(np.zeros((expansion.width, _INDEXED), kind) for kind in (np.uint32, np.float32))
        )
        sums = np.zeros(expansion.width, np.float32)
        seen = np.empty(expansion.width + 1, np.uint32)
        _index_labels(expansion, self.addresses, positives, make_row(expansion), sums, seen, index)
        best = _Index(
            *(np.zeros((taken.rows, _SHORTLISTED), kind) for kind in (np.uint32, np.float32))
        )

        def shortlist(part: slice) -> None:
            votes = np.zeros(labels.outputs, np.float32)
            found = _Index(best.labels[part], best.weights[part])
            _shortlist(expansion, self.addresses[part], index, make_row(expansion), votes, found)

        step = -(-taken.rows // threads)
        parallel_map(
            shortlist, [slice(first, first + step) for first in range(0, taken.rows, step)], threads
        )
        # By rank, so that a label which is on too many lists keeps those that it heads.
        ranks, rows = np.nonzero(best.weights.T)
        near = _Lists.of(best.labels[rows, ranks], rows, labels.outputs)
        sizes = np.diff(positives.indptr)
        near_sizes = np.minimum(np.diff(near.indptr), _RANDOM_ROWS + _MOST_ROWS * sizes)
        drawn_sizes = _RANDOM_ROWS + np.minimum(2 * sizes, taken.rows)
        draws = parameters(problem.settings.seed, Stream.ROW_ORDER, int(drawn_sizes.sum()))
        lists = (
            (sizes, 2 * positives.items),
            (near_sizes, 2 * near.items[spans(near.indptr[:-1], near_sizes)] + 1),
            (drawn_sizes, 2 * (draws % np.uint64(taken.rows)).astype(np.int64) + 1),
        )
        firsts = np.arange(labels.outputs + 1) << 33
        keys = np.concatenate([np.repeat(firsts[:-1], counts) | items for counts, items in lists])
        keys.sort()
        keys = keys[np.append(True, np.diff(keys >> 1) > 0)]
        self.lists = _Lists(np.searchsorted(keys, firsts), keys & (1 << 33) - 1)
        """For each label, twice the place of each of its rows, plus 1 if that is not its own."""


class _Space(NamedTuple):
    """One task's room for a label's rows."""

    addresses: Array
    signs: Array
    row_costs: Array
    block: RowBlock
    numbers: Array
    columns: Array
    histogram: Array


@inline
def _least_kept(weights: Array, histogram: Array) -> Word:
    """Return the top bits of the smallest weight that pruning keeps, as a float32 has them."""
    bits, total = weights.view(np.uint32), 0.0
    histogram[:] = 0
    for i in range(0, len(weights), 2):
        histogram[bits[i] >> _DROPPED_BITS & len(histogram) - 1] += weights[i] ** 2
        total += weights[i] ** 2
    least, dropped = 1, histogram[0]
    while least < len(histogram) - 1 and dropped + histogram[least] <= DROPPED_SHARE * total:
        least, dropped = least + 1, dropped + histogram[least]
    return least


@kernel
def _fit_label(
    expansion: Expansion,
    items: Array,
    addresses: Array,
    row_costs: Array,
    state: adagrad.State,
    passes: int,
    per_pass: float,
    space: _Space,
) -> int:
    """Learn a label. Leave its pruned weights at the start of the block, and return how many."""
    for i in range(len(items)):
        space.addresses[i], space.signs[i, 0] = addresses[items[i] >> 1], 1 - 2 * (items[i] & 1)
        space.row_costs[i] = row_costs[items[i] >> 1] if len(row_costs) else 1.0
    block, table = space.block, state.table
    count = _gather(expansion, space.addresses[: len(items)], space.numbers, space.columns, block)
    table[1 : 2 * count + 2] = 0
    for number in range(1, passes + 1):
        if number > 1:
            adagrad.shrink(state, count + 1, (number - 1) * per_pass, number * per_pass)
        adagrad.learn(state, block, space.signs[: len(items)], space.row_costs, number * per_pass)
    weights, kept = table[2 : 2 * count + 2], 0
    least = _least_kept(weights, space.histogram)
    for i in range(count):
        block.columns[kept], block.values[kept] = space.columns[i], weights[2 * i]
        kept += weights.view(np.uint32)[2 * i] >> _DROPPED_BITS & len(space.histogram) - 1 >= least
    return kept


def fit(
    problem: StoredProblem,
    shortlists: Shortlists,
    state: adagrad.State,
    passes: int,
    solution: PrunedSolution,
    on_labels: Callable[[int], object],
) -> None:
    """Learn the solution's outputs. `state` has the solver's settings for a single one."""
    expansion = problem.expansion
    per_pass = adagrad.penalty_of(problem.C)
    (indptr, items), addresses = shortlists.lists, shortlists.addresses
    row_costs = problem.labels.weights_of(shortlists.rows)
    lengths = entry_counts(addresses)

    def fit_some(outputs: range) -> None:
        bounds = indptr[outputs.start : outputs.stop + 1]
        ends = offsets(lengths[items[bounds[0] : bounds[-1]] >> 1])[bounds - bounds[0]]
        rows = int(np.diff(bounds).max())
        size = int(np.diff(ends).max()) + SPARE
        block = RowBlock(
            np.zeros(rows + 1, np.int64), np.empty(size, np.uint32), np.empty(size, np.float32)
        )
        space = _Space(
            np.empty(rows, np.uint64),
            np.empty((rows, 1), np.int8),
            np.empty(rows),
            block,
            np.zeros(expansion.width, np.uint32),
            np.empty(size, np.uint32),
            np.empty(1 << 31 - _DROPPED_BITS),
        )
        arrays = {
            name: getattr(state, name).copy() for name in ("scores", "squares", "moves", "costs")
        }
        task_state = state._replace(
            table=np.empty(2 * min(size, expansion.width + SPARE) + 2, np.float32), **arrays
        )
        for label in outputs:
            task_state.table[0], task_state.costs[0] = state.table[0], problem.factors[label]
            listed = items[indptr[label] : indptr[label + 1]]
            kept = _fit_label(
                expansion, listed, addresses, row_costs, task_state, passes, per_pass, space
            )
            solution.put_pruned(
                label, block.columns[:kept].copy(), block.values[:kept].copy(), task_state.table[0]
            )
        on_labels(len(outputs))

    outputs = solution.outputs
    tasks = [
        outputs[first : first + _TASK_OUTPUTS] for first in range(0, len(outputs), _TASK_OUTPUTS)
    ]
    parallel_map(fit_some, tasks, problem.settings.threads)

"""The online solver for very many labels: each label learns only from the rows that matter to it.

Those are its own rows, the rows that are likeliest to be taken for its own, and some at random.
The second kind come from a draft model, which has seen only the other two: an index has, for each
column, the labels with the greatest weights in it. So the cost follows the entries and the labels,
and not their product. Compare SLICE (Jain, Balasubramanian, Chunduri and Varma, 2019).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamhash._support.display import format_size
from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.compiler import subroutine
from streamhash._support.mixing import Stream, parameters
from streamhash._support.threads import parallel_map
from streamhash.errors import ModelError
from streamhash.learn.data.expansion import SPARE, Expansion, Row, load_row, make_row, prefetch_row
from streamhash.learn.data.loaders import shuffled
from streamhash.learn.data.matrix import RowBlock
from streamhash.learn.model.pruning import DROPPED_SHARE, PrunedWeights
from streamhash.learn.solvers import adagrad
from streamhash.learn.solvers.problem import PrunedSolution, StoredProblem
from streamhash.rows import offsets
from streamhash.store.addresses import entry_counts

LEAST_OUTPUTS = 257
ESSENTIAL_OUTPUTS = 1024
"""Beyond this, showing every label every row would take many times as long."""
_INDEXED, _SHORTLISTED = 16, 20  # labels for each column, and for each row
_RANDOM_ROWS = 100  # for each label, besides twice as many as it has itself
_MOST_ROWS = 20  # on the shortlists of a label, for each of its own
_COLUMN_BYTES, _ITEM_BYTES = 48, 40  # for numbering columns and for the lists, on all threads
_TASK_OUTPUTS, _TASK_ROWS = 128, 4096
_DROPPED_BITS = 20  # of a weight, when weights are ranked for pruning


class _Ranking(NamedTuple):
    """For each of some things its best labels, in descending order. A weight of 0 is no label."""

    labels: Array
    weights: Array


class _Lists(NamedTuple):
    """List i is `items[indptr[i]:indptr[i + 1]]`."""

    indptr: Array
    items: Array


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
def _index_labels(weights: PrunedWeights, best: _Ranking) -> None:
    """Keep in place just the greatest positive weights of each column, as many as `best` holds."""
    start = kept = 0
    for column in range(len(weights.indptr) - 1):
        best.weights[0][:] = 0
        for place in range(start, weights.indptr[column + 1]):
            _offer(
                best.labels[0],
                best.weights[0],
                np.uint32(weights.outputs[place]),
                weights.values[place],
            )
        filled = 0
        while filled < best.weights.shape[1] and best.weights[0, filled] > 0:
            filled += 1
        for rank in range(filled):
            weights.outputs[kept], weights.values[kept] = (
                best.labels[0, rank],
                best.weights[0, rank],
            )
            kept += 1
        start, weights.indptr[column + 1] = weights.indptr[column + 1], kept


@kernel
def _shortlist(
    expansion: Expansion,
    addresses: Array,
    index: PrunedWeights,
    row: Row,
    votes: Array,
    best: _Ranking,
) -> None:
    """Fill in each row's `best` labels. `votes` has a 0 for each label, before and afterwards."""
    for i in range(len(addresses)):
        count = load_row(expansion, addresses[i], row, np.bool_(True))
        for j in range(count):
            for place in range(index.indptr[row.columns[j]], index.indptr[row.columns[j] + 1]):
                votes[index.outputs[place]] += index.values[place] * row.values[j]
        for column in row.columns[:count]:
            for label in index.outputs[index.indptr[column] : index.indptr[column + 1]]:
                _offer(best.labels[i], best.weights[i], np.uint32(label), votes[label])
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


def _applies(problem: StoredProblem) -> bool:
    has_many = problem.labels.outputs >= LEAST_OUTPUTS
    return (
        has_many and problem.rows.view.is_sparse and not (problem.start or problem.expansion.bins)
    )


def _needed_bytes(problem: StoredProblem) -> int:
    """Return the budget that holds the rows and their lists, and leaves a third for the weights."""
    view = problem.rows.view
    items = (_SHORTLISTED + 3) * len(view) + _RANDOM_ROWS * problem.labels.outputs
    held = 4 * view.code_count() + _COLUMN_BYTES * problem.expansion.width + _ITEM_BYTES * items
    return 3 * held // 2


def suits(problem: StoredProblem) -> bool:
    """Tell whether a problem has enough labels for this, and the memory."""
    return _applies(problem) and _needed_bytes(problem) <= problem.settings.memory


def check_memory(problem: StoredProblem) -> None:
    """Refuse a problem that has too many labels to do without this, and too little memory."""
    if problem.labels.outputs > ESSENTIAL_OUTPUTS and _applies(problem) and not suits(problem):
        raise ModelError(
            f"training {problem.labels.outputs:,} classes on {problem.rows.count:,} rows needs "
            f"{format_size(_needed_bytes(problem) * 21 // 20)} of memory, and there is "
            f"{format_size(problem.settings.memory)}; allow more (--memory)"
        )


def _empty_ranking(rows: int, width: int) -> _Ranking:
    return _Ranking(np.zeros((rows, width), np.uint32), np.zeros((rows, width), np.float32))


class Shortlists:
    """Which rows each label learns from, among those that are `wanted`.

    At first those are its own and some at random, and `add_confusions` adds the rest.
    """

    def __init__(self, problem: StoredProblem, wanted: Array) -> None:
        self._problem, seed, outputs = problem, problem.settings.seed, problem.labels.outputs
        loader = problem.rows.loaders.factory(None)()
        ((self.rows, self.addresses),) = shuffled(loader, wanted, seed, 1)
        taken = problem.labels.take(self.rows)
        owners = np.arange(taken.rows) if taken.member_rows is None else taken.member_rows
        self._sizes = np.bincount(taken.members, minlength=outputs)
        drawn_sizes = _RANDOM_ROWS + np.minimum(2 * self._sizes, taken.rows)
        draws = parameters(seed, Stream.ROW_ORDER, int(drawn_sizes.sum())) % np.uint64(taken.rows)
        self.lists = _Lists(np.zeros(outputs + 1, np.int64), np.empty(0, np.int64))
        """For each label, twice the place of each of its rows, plus 1 if that is not its own."""
        self._add(taken.members, 2 * owners)
        self._add(np.repeat(np.arange(outputs), drawn_sizes), 2 * draws.astype(np.int64) + 1)

    def _add(self, labels: Array, items: Array) -> None:
        """Add items to their labels' lists. A row that is there already stays as it is."""
        firsts = np.arange(len(self.lists.indptr)) << 33
        keys = np.concatenate([np.repeat(firsts[:-1], np.diff(self.lists.indptr)), firsts[labels]])
        keys[: len(self.lists.items)] |= self.lists.items
        keys[len(self.lists.items) :] |= items
        keys.sort()
        keys = keys[np.append(True, keys[1:] ^ keys[:-1] > 1)]
        self.lists = _Lists(np.searchsorted(keys, firsts), keys & (1 << 33) - 1)

    def add_confusions(self, draft: PrunedWeights) -> None:
        """Add to each label the rows for which a draft ranks it high. The draft is used up."""
        expansion, outputs = self._problem.expansion, self._problem.labels.outputs
        _index_labels(draft, _empty_ranking(1, _INDEXED))
        best = _empty_ranking(len(self.rows), _SHORTLISTED)

        def shortlist(first: int) -> None:
            part = slice(first, first + _TASK_ROWS)
            votes, found = (
                np.zeros(outputs, np.float32),
                _Ranking(best.labels[part], best.weights[part]),
            )
            _shortlist(expansion, self.addresses[part], draft, make_row(expansion), votes, found)

        parallel_map(
            shortlist, range(0, len(self.rows), _TASK_ROWS), self._problem.settings.threads
        )
        # By rank, so that a label which is on too many lists keeps those that it heads.
        room = _RANDOM_ROWS + _MOST_ROWS * self._sizes
        for labels, weights in zip(best.labels.T, best.weights.T, strict=True):
            weights[room[labels] <= 0] = 0
            room -= np.bincount(labels[weights > 0], minlength=outputs)
        items = np.repeat(2 * np.arange(len(self.rows)) + 1, np.count_nonzero(best.weights, axis=1))
        self._add(best.labels[best.weights > 0], items)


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

"""The online solver for very many labels: each label learns only from the rows that matter to it.

Those are its own rows, the rows that are likeliest to be taken for its own, and some at random.
The second kind come from a draft model, which has seen only the other two: an index has, for each
column, the labels with the greatest weights in it. So the cost follows the entries and the labels,
and not their product. Compare SLICE (Jain, Balasubramanian, Chunduri and Varma, 2019).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from streamhash._support.display import format_size
from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.compiler import subroutine
from streamhash._support.machine import release_free_memory
from streamhash._support.mixing import Stream, parameters
from streamhash._support.progress import progress_bar
from streamhash._support.threads import Stop, parallel_map
from streamhash.errors import ModelError
from streamhash.learn.data.expansion import (
    SPARE,
    Expansion,
    Row,
    RowBlock,
    load_row,
    make_row,
    prefetch_row,
)
from streamhash.learn.model.pruning import DROPPED_SHARE, PrunedWeights, scores_at
from streamhash.learn.settings import Params
from streamhash.learn.solvers import adagrad
from streamhash.learn.solvers.learner import first_intercepts, first_state
from streamhash.learn.solvers.online import passes_of
from streamhash.learn.solvers.problem import Fitted, Fold, PrunedSolution, Solution, StoredProblem
from streamhash.rows import offsets
from streamhash.store.addresses import entry_counts
from streamhash.store.loaders import RowLoader, shuffled

_DRAFT_COST, _DRAFT_PASSES = 1.0, 1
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
    index = len(weights) - 1
    if weight > weights[index]:
        while index and weight > weights[index - 1]:
            labels[index], weights[index] = labels[index - 1], weights[index - 1]
            index -= 1
        labels[index], weights[index] = label, weight


@kernel
def _index_labels(weights: PrunedWeights, best: _Ranking) -> None:
    """Keep in place just the greatest positive weights of each column, as many as `best` holds."""
    start = kept = 0
    for column in range(len(weights.indptr) - 1):
        best.weights[0][:] = 0
        for index in range(start, weights.indptr[column + 1]):
            label = np.uint32(weights.outputs[index])
            _offer(best.labels[0], best.weights[0], label, weights.values[index])
        filled = 0
        while filled < best.weights.shape[1] and best.weights[0, filled] > 0:
            filled += 1
        for rank in range(filled):
            weights.outputs[kept] = best.labels[0, rank]
            weights.values[kept] = best.weights[0, rank]
            kept += 1
        start = weights.indptr[column + 1]
        weights.indptr[column + 1] = kept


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
            for entry in range(index.indptr[row.columns[j]], index.indptr[row.columns[j] + 1]):
                votes[index.outputs[entry]] += index.values[entry] * row.values[j]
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
    if problem.start or problem.expansion.bins or not problem.rows.view.is_sparse:
        return False
    return problem.labels.outputs > problem.settings.policy.shortlisted_outputs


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
    is_essential = problem.labels.outputs > problem.settings.policy.streamed_outputs
    if is_essential and _applies(problem) and not suits(problem):
        raise ModelError(
            f"training {problem.labels.outputs:,} classes on {problem.rows.count:,} rows needs "
            f"{format_size(_needed_bytes(problem) * 21 // 20)} of memory, and there is "
            f"{format_size(problem.settings.memory)}; allow more (--memory)"
        )


def _empty_ranking(rows: int, width: int) -> _Ranking:
    return _Ranking(np.zeros((rows, width), np.uint32), np.zeros((rows, width), np.float32))


class Shortlists:
    """Which rows each label learns from, among those that are `wanted`."""

    def __init__(self, problem: StoredProblem, wanted: Array) -> None:
        self._problem = problem
        seed, outputs = problem.settings.seed, problem.labels.outputs
        loader = problem.rows.loaders.factory(None)()
        ((self.rows, self.addresses),) = shuffled(loader, wanted, seed, 1)
        taken = problem.labels.take(self.rows)
        self._sizes = np.bincount(taken.members, minlength=outputs)
        drawn_sizes = _RANDOM_ROWS + np.minimum(2 * self._sizes, taken.rows)
        draws = parameters(seed, Stream.ROW_ORDER, int(drawn_sizes.sum())) % np.uint64(taken.rows)
        self.lists = _Lists(np.zeros(outputs + 1, np.int64), np.empty(0, np.int64))
        """For each label, twice the index of each of its rows, plus 1 if that is not its own."""
        self._add(taken.members, 2 * taken.owners)
        self._add(np.repeat(np.arange(outputs), drawn_sizes), 2 * draws.astype(np.int64) + 1)
        draft = self.pruned_fit(problem.params._replace(C=_DRAFT_COST, passes=_DRAFT_PASSES))[0]
        release_free_memory()
        self._add_confusions(draft)
        del draft
        release_free_memory()

    def pruned_fit(
        self, params: Params, on_labels: Callable[[int], object] = lambda count: None
    ) -> tuple[PrunedWeights, Array]:
        """Learn all the labels in a quarter of the memory. Return the weights and intercepts."""
        problem = replace(self._problem, params=params)
        outputs, memory = range(problem.labels.outputs), problem.settings.memory
        solution = PrunedSolution.within(outputs, problem.expansion.width, memory // 4)
        _fit_labels(problem, self, solution, on_labels)
        return solution.pruned_weights(), solution.intercepts

    def _add(self, labels: Array, items: Array) -> None:
        """Add items to their labels' lists. A row that is there already stays as it is."""
        firsts = np.arange(len(self.lists.indptr)) << 33
        keys = np.concatenate([np.repeat(firsts[:-1], np.diff(self.lists.indptr)), firsts[labels]])
        keys[: len(self.lists.items)] |= self.lists.items
        keys[len(self.lists.items) :] |= items
        keys.sort()
        # Of a row that is there twice, the item that calls it the label's own sorts first.
        is_new = np.diff(keys >> 1, prepend=-1) != 0
        keys = keys[is_new]
        self.lists = _Lists(np.searchsorted(keys, firsts), keys % (1 << 33))

    def _add_confusions(self, draft: PrunedWeights) -> None:
        """Add to each label the rows for which a draft ranks it high. The draft is used up."""
        expansion, outputs = self._problem.expansion, self._problem.labels.outputs
        _index_labels(draft, _empty_ranking(1, _INDEXED))
        best = _empty_ranking(len(self.rows), _SHORTLISTED)

        def shortlist(first: int) -> None:
            part = slice(first, first + _TASK_ROWS)
            votes = np.zeros(outputs, np.float32)
            found = _Ranking(best.labels[part], best.weights[part])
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
def _size_class(bits: Word) -> Word:
    """Return the top bits of a float32 without its sign, which rank weights by their size."""
    return (bits & np.uint32(0x7FFFFFFF)) >> _DROPPED_BITS


@inline
def _least_kept(table: Array, histogram: Array) -> Word:
    """Return the smallest size class that pruning keeps. `table` has weights at even indices."""
    bits = table.view(np.uint32)
    total = 0.0
    histogram[:] = 0
    for i in range(0, len(table), 2):
        histogram[_size_class(bits[i])] += table[i] ** 2
        total += table[i] ** 2
    least, dropped = 1, histogram[0]
    while least < len(histogram) - 1 and dropped + histogram[least] <= DROPPED_SHARE * total:
        dropped += histogram[least]
        least += 1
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
    """Learn a label. Leave its pruned weights at the start of the block, and return how many.

    The state's column 0 is the intercept's, and the label's rows number the others from 1.
    """
    for i in range(len(items)):
        row, is_negative = items[i] >> 1, items[i] & 1
        space.addresses[i] = addresses[row]
        space.signs[i, 0] = 1 - 2 * is_negative
        space.row_costs[i] = row_costs[row] if len(row_costs) else 1.0
    block = space.block
    count = _gather(expansion, space.addresses[: len(items)], space.numbers, space.columns, block)
    state.table[1 : 2 * count + 2] = 0
    for number in range(1, passes + 1):
        if number > 1:
            adagrad.shrink(state, count + 1, (number - 1) * per_pass, number * per_pass)
        adagrad.learn(state, block, space.signs[: len(items)], space.row_costs, number * per_pass)
    table = state.table[2 : 2 * count + 2]
    bits = table.view(np.uint32)
    least = _least_kept(table, space.histogram)
    kept = 0
    for i in range(count):  # a weight that is not kept is overwritten, which needs no branch
        block.columns[kept] = space.columns[i]
        block.values[kept] = table[2 * i]
        kept += _size_class(bits[2 * i]) >= least
    return kept


def _fit_labels(
    problem: StoredProblem,
    shortlists: Shortlists,
    solution: PrunedSolution,
    on_labels: Callable[[int], object],
) -> None:
    expansion = problem.expansion
    passes = passes_of(problem.params, problem.rows.count)
    per_pass = adagrad.penalty_of(problem.params.C)
    indptr, items = shortlists.lists
    addresses = shortlists.addresses
    row_costs = problem.labels.weights_of(shortlists.rows)
    lengths = entry_counts(addresses)
    intercept = np.mean(first_intercepts(problem, solution.outputs))

    def fit_some(outputs: range) -> None:
        bounds = indptr[outputs.start : outputs.stop + 1]
        ends = offsets(lengths[items[bounds[0] : bounds[-1]] >> 1])[bounds - bounds[0]]
        rows = int(np.diff(bounds).max())
        entries = int(np.diff(ends).max())
        space = _Space(
            addresses=np.empty(rows, np.uint64),
            signs=np.empty((rows, 1), np.int8),
            row_costs=np.empty(rows),
            block=RowBlock.with_room(rows, entries),
            numbers=np.zeros(expansion.width, np.uint32),
            columns=np.empty(entries + SPARE, np.uint32),
            histogram=np.empty(1 << (31 - _DROPPED_BITS)),
        )
        state = first_state(problem, 1, min(entries, expansion.width))._replace(last_column=0)
        for label in outputs:
            state.table[0] = intercept
            state.costs[0] = problem.factors[label]
            listed = items[indptr[label] : indptr[label + 1]]
            kept = _fit_label(
                expansion, listed, addresses, row_costs, state, passes, per_pass, space
            )
            _, columns, values = space.block
            solution.put_pruned(label, columns[:kept].copy(), values[:kept].copy(), state.table[0])
        on_labels(len(outputs))

    outputs = solution.outputs
    firsts = range(0, len(outputs), _TASK_OUTPUTS)
    tasks = [outputs[first : first + _TASK_OUTPUTS] for first in firsts]
    parallel_map(fit_some, tasks, problem.settings.threads)


def fit(problem: StoredProblem, solution: Solution) -> None:
    assert isinstance(solution, PrunedSolution)
    lists = Shortlists(problem, np.ones(problem.rows.count, np.bool_))
    with progress_bar(problem.settings.progress, "training", len(solution.outputs), "class") as bar:
        _fit_labels(problem, lists, solution, bar.update)


class ShortlistFitter:
    """Fits without one fold. All the fits share its lists."""

    def __init__(self, fold: Fold) -> None:
        self._fold = fold
        self._lists = Shortlists(fold.problem, fold.training)

    def fits(
        self, path: Sequence[Params], outputs: range, loader: RowLoader, stop: Stop
    ) -> Iterator[Fitted]:
        for params in path:
            weights, intercepts = self._lists.pruned_fit(params, lambda count: stop.check())
            yield Fitted(partial(self._scores, weights, intercepts, loader))

    def _scores(self, weights: PrunedWeights, intercepts: Array, loader: RowLoader) -> Array:
        ((_, addresses),) = loader.blocks(self._fold.held_out, 0)
        scores = scores_at(self._fold.problem.expansion, addresses, weights, intercepts)
        return scores.astype(np.float32)

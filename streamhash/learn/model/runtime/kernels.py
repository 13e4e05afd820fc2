"""The functions of `streamhash.h`, as kernels that take addresses. Python calls the same ones."""

import math

import numpy as np

from streamhash._support.flat import checked_work_size, checksum_of
from streamhash._support.jit import Array, Word, inline, kernel, subroutine
from streamhash._support.jit.intrinsics import copy_bytes
from streamhash.features.planned.terms import NO_BIN
from streamhash.hashing.scaling import scale_rows
from streamhash.hashing.schemes import fast, sparse, weighted
from streamhash.hashing.schemes.direct import hash_short_rows
from streamhash.learn.data.columns import look_up
from streamhash.learn.data.expansion import dot, keep_known, load_columns
from streamhash.learn.model.calibration import Link
from streamhash.learn.model.pruning import add_pruned
from streamhash.learn.model.runtime.features import TOO_LONG, read_cells, read_line, read_text
from streamhash.learn.model.runtime.scorer import (
    DIRECT,
    PADDING,
    SPARSE,
    TABLE,
    TEXT,
    WEIGHTED,
    scorer_at,
    scorer_layout,
)
from streamhash.learn.model.tree_inputs import find_keys
from streamhash.learn.model.trees import add_leaves
from streamhash.store.addresses import sparse_address

NOT_STARTED, NO_PROBABILITIES = -6, -7
_ONE, _IN_WORD = np.uint64(1), np.uint64(31)


@subroutine
def _hashed(model: Word, work: Word) -> Word:
    """Return the address of the features' codes, which is 0 if there are none."""
    scorer = scorer_at(model, work)
    hashing, rows = scorer.hashing, scorer.features
    if len(hashing.scaled_ids):
        out = scorer.spare
        scale_rows(
            rows.indptr,
            rows.ids,
            rows.values,
            hashing.scaled_ids,
            hashing.scaling,
            out.indptr,
            out.ids,
            out.values,
        )
        rows = out
    if not rows.indptr[1]:
        return np.uint64(0)
    b = hashing.b
    resume: Word = np.bool_(False)  # literals would have the kernels compiled once more
    first: Word = np.int64(0)
    if hashing.scheme == DIRECT or hashing.scheme == SPARSE:
        tables = hashing.bin_tables
        space = hashing.bin_space
        entries = hashing.entries
        if hashing.scheme == DIRECT and rows.indptr[1] <= tables.k:
            hash_short_rows(tables, space, rows, b, first, entries)
        else:
            sparse.hash_rows(tables, space.bins, rows, b, resume, entries)
        return sparse_address(entries.entries.ctypes.data, entries.indptr[1])
    codes = hashing.codes
    if hashing.scheme == WEIGHTED:
        weighted.hash_rows(hashing.weighted_tables, hashing.weighted_space, rows, b, resume, codes)
    else:
        fast.hash_rows(hashing.fast_tables, hashing.fast_space, rows, b, resume, codes)
    return np.uint64(codes.ctypes.data)


@subroutine
def _put_linear_scores(model: Word, work: Word, address: Word) -> None:
    scorer = scorer_at(model, work)
    linear, scores = scorer.linear, scorer.scores
    expansion, row = linear.expansion, linear.row
    count = load_columns(expansion, address, row, np.bool_(True))
    for j in range(count if len(linear.known_words) else 0):
        column = np.uint64(row.columns[j])
        word, found = look_up(linear.known_words, column >> np.uint64(5))
        row.columns[j] = (word + _ONE) * found << np.uint64(5) | column & _IN_WORD
    count = keep_known(expansion, row, count, np.bool_(True))
    scores[:] = 0.0
    if len(linear.pruned.indptr):
        add_pruned(linear.pruned, row, count, scores)
    for output in range(len(linear.singles)):
        scores[output] = dot(expansion.plain, linear.singles[output], row, count)
    for output in range(len(linear.doubles)):
        scores[output] = dot(expansion.plain, linear.doubles[output], row, count)
    for output in range(len(scores)):
        scores[output] = scores[output] / linear.unit + linear.intercepts[output]


@subroutine
def _blend_with_trees(model: Word, work: Word, address: Word) -> None:
    scorer = scorer_at(model, work)
    forest, scores = scorer.forest, scorer.scores
    find_keys(forest.key_index, address, scorer.hashing.b, forest.keys)
    for field in range(len(forest.keys)):
        forest.levels[field] = forest.key_levels[forest.keys[field]]
    forest.sums[:] = 0.0
    add_leaves(forest.splits, forest.values, forest.outputs, forest.levels, forest.sums)
    for output, share in enumerate(forest.shares):
        scores[output] = (1 - share) * scores[output] + share * forest.sums[output]


@kernel
def work_size(model: Word, size: int) -> int:
    return checked_work_size(np.uint64(model), size, scorer_layout())


@kernel
def start(model: Word, work: Word) -> int:
    """Give the scratch arrays that do not begin as zeros their first values."""
    scorer = scorer_at(model, work)
    scorer.hashing.bin_space.bins.best[:] = sparse.NO_OFFER
    scorer.hashing.bin_space.bins.magnitudes[:] = 1.0
    scorer.table.bins[:] = NO_BIN
    scorer.started_for[0] = checksum_of(model)
    return 0


@kernel
def score(model: Word, work: Word, row: Word, size: int, out: Word) -> int:
    """Write a row's scores. Return how many cells were odd, or else a negative fault."""
    scorer = scorer_at(model, work)
    data = scorer.text.data
    if scorer.started_for[0] != checksum_of(model):
        return NOT_STARTED
    if not 0 <= size <= len(data) - PADDING:
        return TOO_LONG
    copy_bytes(data.ctypes.data, row, size)
    data[size : size + 8] = 0
    if scorer.kind == TABLE:
        status = read_cells(model, work, size)
    elif scorer.kind == TEXT:
        status = read_text(model, work, size)
    else:
        status = read_line(model, work, size)
    if status < 0:
        return status
    address = _hashed(model, work)
    _put_linear_scores(model, work, address)
    if len(scorer.forest.shares):
        _blend_with_trees(model, work, address)
    copy_bytes(out, scorer.scores.ctypes.data, 8 * len(scorer.scores))
    return status


@inline
def _log_sigmoid(number: float) -> float:
    return min(number, 0.0) - math.log1p(math.exp(-abs(number)))


@inline
def _to_probabilities(link: Link, scores: Array) -> None:
    """Do as `Link.log_probabilities` does, for several outputs, and undo the logarithm."""
    if link.multilabel:
        for i in range(len(scores)):
            scores[i] = math.exp(_log_sigmoid(link.slope * scores[i]))
        return
    largest, total = -np.inf, 0.0
    for i in range(len(scores)):
        scores[i] = link.slope * (_log_sigmoid(scores[i]) if link.is_logistic else scores[i])
        largest = max(largest, scores[i])
    for i in range(len(scores)):
        scores[i] = math.exp(scores[i] - largest)
        total += scores[i]
    for i in range(len(scores)):
        scores[i] /= total


@kernel
def proba(model: Word, work: Word, row: Word, size: int, out: Word) -> int:
    """Do as `score` does with the probability of each class."""
    scorer = scorer_at(model, work)
    link, scores = scorer.link, scorer.scores
    if not link.slope:
        return NO_PROBABILITIES
    status = score(model, work, row, size, out)
    if status < 0:
        return status
    if len(scores) == 1 and not link.multilabel:
        logit = link.slope * scores[0]
        for place, sign in enumerate((-1, 1)):
            scores[0] = math.exp(_log_sigmoid(sign * logit))
            copy_bytes(np.int64(out) + 8 * place, scores.ctypes.data, 8)
        return status
    _to_probabilities(link, scores)
    copy_bytes(out, scores.ctypes.data, 8 * len(scores))
    return status


@kernel
def _output_count(model: Word) -> int:
    return len(scorer_at(model, model).linear.intercepts)


@kernel
def _score_bytes(model: Word, work: Word, row: Array, scores: Array) -> int:
    return score(model, work, np.int64(row.ctypes.data), len(row), np.int64(scores.ctypes.data))


class Runtime:
    """One thread's work area for a flat model."""

    def __init__(self, flat: Array) -> None:
        size = work_size(flat.ctypes.data, flat.nbytes)
        assert size > 0, "every model has the layout of the example"
        self._arrays = flat, np.zeros(size, np.uint8)  # which must outlive their addresses
        self._model, self._work = (each.ctypes.data for each in self._arrays)
        self._shape = 1, _output_count(self._model)
        start(self._model, self._work)

    def scores(self, row: bytes) -> tuple[int, Array]:
        """Return what `score` does, and the (1, outputs) scores."""
        scores = np.empty(self._shape)
        return _score_bytes(self._model, self._work, np.frombuffer(row, np.uint8), scores), scores

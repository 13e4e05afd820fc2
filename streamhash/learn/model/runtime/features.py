"""The features of the row that lies in a scorer's text, by the kernels that batches go through.

Each function takes the addresses of a flat model and of a work area, and leaves the features in the
scorer. It returns how many cells were odd, or else one of the negative faults.
"""

import math

import numpy as np

from streamhash._support.jit import Array, Word, inline, subroutine
from streamhash.features.planned.collections import put_element_keys
from streamhash.features.planned.fields import SOUND, mend_odd_values, read_values
from streamhash.features.planned.terms import find_bins, put_term_ids
from streamhash.features.tokens import MOST_UNITS, count_grams
from streamhash.formats import cells
from streamhash.formats.cells import CellTable
from streamhash.formats.characters import LF, SPACE, is_stop
from streamhash.formats.libsvm import exact
from streamhash.formats.text import LABEL_PREFIX
from streamhash.learn.model.runtime.scorer import Scorer, Text, scorer_at
from streamhash.rows import RowArrays, sum_repeats_in_place

TOO_LONG = -3
WRONG_CELLS = -4
BAD_LINE = -5
_LABEL_PREFIX = np.frombuffer(LABEL_PREFIX, np.uint8)


@subroutine
def _sum_repeats(rows: RowArrays, is_long: Array) -> None:
    sum_repeats_in_place(rows.indptr, rows.ids, rows.values, is_long, rows.indptr, rows.ids)


@subroutine
def _put_tokens(text: Text, start: int, stop: int, out: RowArrays) -> bool:
    """Tell whether the tokens of a span have fitted."""
    units = 0
    for byte in text.data[start:stop]:
        units += 1 if byte < 128 else MOST_UNITS
    if units >= len(text.space.units):
        return False
    text.span.starts[0] = start
    text.span.stops[0] = stop
    first: Word = np.int64(0)  # a literal would have the kernel compiled once more
    done, _ = count_grams(
        text.unicode, text.grams, text.span, first, text.space, out.indptr, out.ids, out.values
    )
    return done == 1


@inline
def _blank_labels(data: Array, size: int) -> None:
    """Put spaces in the place of fastText's labels."""
    matched = 0  # bytes of the prefix at the start of this word, or -1 if it is another word
    for position in range(size):
        if data[position] <= SPACE:
            matched = 0
        elif matched == len(_LABEL_PREFIX):
            data[position - matched : position + 1] = SPACE
        elif matched >= 0:
            matched = matched + 1 if data[position] == _LABEL_PREFIX[matched] else -1


@subroutine
def read_text(model: Word, work: Word, size: int) -> int:
    scorer = scorer_at(model, work)
    data = scorer.text.data
    for position in range(size):
        data[position] = data[position] or SPACE  # between the texts of several columns
    if scorer.text.may_have_labels:
        _blank_labels(data, size)
    first: Word = np.int64(0)
    return 0 if _put_tokens(scorer.text, first, size, scorer.features) else TOO_LONG


@subroutine
def read_line(model: Word, work: Word, size: int) -> int:
    """Read a line of LibSVM, and pass over any labels and query id."""
    scorer = scorer_at(model, work)
    data = scorer.text.data
    out = scorer.features
    room = scorer.table.reader.numbers.scratch
    data[size] = LF
    count: Word = np.int64(0)
    weighted: Word = np.bool_(False)
    position = exact.find_data(data, count)
    status = exact.OK
    if not is_stop(data[position]):
        labels = scorer.spare.values
        position, status, _ = exact.read_labels(data, position, labels, count, weighted, room)
    if status == exact.OK:
        position, status, _ = exact.read_qid(data, position)
    if status == exact.OK:
        position, status, count = exact.read_pairs(data, position, out.ids, out.values, count, room)
    if status != exact.OK or exact.next_line(data, position) < size:
        return BAD_LINE
    out.indptr[1] = count
    _sum_repeats(out, scorer.is_long)
    return 0


@inline
def _split_cells(table: CellTable, size: int) -> bool:
    """Tell whether the row has as many cells as the table, of which each ends with a NUL."""
    column = start = 0
    for position in range(size + 1):
        if not table.data[position]:
            if column == table.starts.shape[1]:
                return False
            table.starts[0, column] = start
            table.stops[0, column] = position
            start = position + 1
            column += 1
    return bool(column == table.starts.shape[1])


@inline
def _put_terms(scorer: Scorer) -> int:
    table, out = scorer.table, scorer.features
    find_bins(table.bin_table, table.values, table.bins)
    count = 0
    for term in range(len(table.term_values)):
        put_term_ids(table.terms, term, table.values, table.bins, 0, out.ids[count : count + 1])
        value = table.term_values[term]
        if table.number_ids[term]:
            field = table.terms.places[table.terms.indptr[term]]
            number = np.uint64(table.values[field, 0]).view(np.float64)
            if number == number:
                out.ids[count] = table.number_ids[term]
                value = number
        out.values[count] = value
        count += value != 0
    return count


@inline
def _put_elements(scorer: Scorer, start: int, stop: int) -> bool:
    """Tell whether the distinct elements of a list have fitted into the spare row."""
    text, out = scorer.text, scorer.spare
    if (stop - start + 1) // 2 >= len(out.ids):
        return False
    text.span.starts[0] = start
    text.span.stops[0] = stop
    text.form[0] = cells.TEXT
    for byte in text.data[start:stop]:
        if byte == cells.SEPARATOR:
            text.form[0] = cells.LIST
    put_element_keys(text.span, text.form, text.unicode, out)
    _sum_repeats(out, scorer.is_long)
    out.values[: out.indptr[1]] = 1.0
    return True


@subroutine
def _add_collection(model: Word, work: Word, number: int, count: int) -> int:
    """Do as `collection_rows` does after so many features, and return the new count."""
    scorer = scorer_at(model, work)
    columns = scorer.table.collections
    own = scorer.spare
    out = scorer.features
    start = scorer.table.cells.starts[0, columns.places[number]]
    stop = scorer.table.cells.stops[0, columns.places[number]]
    if columns.are_lists[number]:
        fits = _put_elements(scorer, start, stop)
    else:
        fits = _put_tokens(scorer.text, start, stop, own)
    size = max(own.indptr[1], 1)
    if not fits or count + size + len(scorer.hashing.scaled_ids) > len(out.ids):
        return TOO_LONG
    if not own.indptr[1]:
        own.ids[0] = 0
        own.values[0] = 1.0
    squares = 0.0
    for value in own.values[:size]:
        squares += value * value
    factor = columns.norms[number] / math.sqrt(squares)
    for i in range(size):
        out.ids[count + i] = own.ids[i] + columns.seeds[number]
        out.values[count + i] = own.values[i] * factor
    return int(count + size)


@subroutine
def read_cells(model: Word, work: Word, size: int) -> int:
    scorer = scorer_at(model, work)
    table = scorer.table
    if not _split_cells(table.cells, size):
        return WRONG_CELLS
    table.fault[0] = SOUND
    read_values(table.cells, table.places, table.reader, table.values, table.fault)
    odd = 0
    if table.fault[0] != SOUND:
        odd = mend_odd_values(table.cells, table.places, table.reader, table.values)
    count = _put_terms(scorer)
    for number in range(len(table.collections.places)):
        count = _add_collection(model, work, number, count)
        if count < 0:
            return count
    scorer.features.indptr[1] = count
    if table.is_plain:
        _sum_repeats(scorer.features, scorer.is_long)
    return odd

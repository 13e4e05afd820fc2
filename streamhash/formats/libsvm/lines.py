"""The loop over a block's lines, which offers each to the vector parser and then the exact one."""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import trailing_zeros
from streamhash._support.jit.simd import below, load
from streamhash.formats.characters import is_stop
from streamhash.formats.libsvm import exact
from streamhash.formats.libsvm.staging import Stage
from streamhash.formats.libsvm.vector import NOT_ORDINARY, scan_pairs

CURSOR = np.dtype(
    [
        ("position", np.int64),  # of the next line in the text
        ("line", np.int64),  # how many lines lie before it in the block
        ("rows", np.int64),
        ("set_labels", np.int64),  # entries of `label_set_values` in use
        ("unsorted", np.int64),  # rows whose ids are not strictly ascending
        ("exact", np.int64),  # rows that the exact parser had to read
        ("fault", np.int64),  # position of the token at fault
    ]
)


class Columns(NamedTuple):
    """The arrays that the parser fills with rows."""

    indptr: Array
    ids: Array
    labels: Array
    weights: Array  # empty unless labels may have them
    qids: Array
    lines: Array
    label_set_sizes: Array
    label_set_values: Array
    stage: Stage


@inline
def _ascending(ids: Array, start: int, stop: int) -> Word:
    """Tell whether the ids ascend strictly. The last vector may read spare entries past `stop`."""
    for i in range(start, stop - 1, 8):
        rising = below(load(ids, i), load(ids, i + 1))
        if rising != 0xFF:
            return i + trailing_zeros(~rising) >= stop - 1
    return True


@kernel
def parse_lines(
    text: Array, stop: int, out: Columns, values: Array | None, cursors: Array, use_vector: bool
) -> int:
    """Parse until `stop`, until `out` is full or until a bad line, which is left unconsumed.

    Without `values` it is compiled without the code that reads them.
    """
    cursor, weighted = cursors[0], len(out.weights) > 0
    while cursor["position"] < stop and cursor["rows"] < len(out.labels):
        position = start = exact.find_data(text, cursor["position"])
        if not is_stop(text[position]):
            row, first_label = cursor["rows"], cursor["set_labels"]
            first = count = out.indptr[row]
            position, status, labels = exact.read_labels(
                text, position, out.label_set_values, first_label, weighted, out.stage.scratch
            )
            alone = labels > 1 and is_stop(text[position])
            if alone and not exact.could_be_classes(out.label_set_values, first_label, labels):
                position, status = start, exact.BARE_LIST
            if status == exact.OK and weighted:
                position, status, out.weights[row] = exact.read_weight(
                    text, position, out.stage.scratch
                )
            if status == exact.OK:
                position, status, out.qids[row] = exact.read_qid(text, position)
            if status == exact.OK:
                end = NOT_ORDINARY
                if use_vector:
                    end, count = scan_pairs(text, position, out.ids, values, first, out.stage)
                if end == NOT_ORDINARY:
                    cursor["exact"] += 1
                    end, status, count = exact.read_pairs(
                        text, position, out.ids, values, first, out.stage.scratch
                    )
                position = end
            if status != exact.OK:
                cursor["fault"] = position
                return status

            out.indptr[row + 1] = count
            out.labels[row] = out.label_set_values[first_label] if labels == 1 else np.nan
            out.label_set_sizes[row] = labels if labels > 1 else 0
            out.lines[row] = cursor["line"]
            cursor["set_labels"] += out.label_set_sizes[row]
            cursor["unsorted"] += not _ascending(out.ids, first, count)
            cursor["rows"] += 1
        cursor["position"] = exact.next_line(text, position)
        cursor["line"] += 1
    return exact.OK

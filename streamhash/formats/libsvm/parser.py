"""Parsing a block of LibSVM text into batches of rows, with a report on its lines."""

import re
from collections.abc import Iterator

import numpy as np

from streamhash._support.jit import Array
from streamhash.formats.libsvm import exact
from streamhash.formats.libsvm.diagnosis import CONTEXT_BYTES, diagnose
from streamhash.formats.libsvm.lines import CURSOR, Columns, parse_lines
from streamhash.formats.libsvm.staging import make_stage
from streamhash.formats.libsvm.vector import SPARE_IDS
from streamhash.formats.parsed import BadLine, BlockReport, ParsedRows, RowCheck
from streamhash.rows import NO_QID, Batch, Targets, make_sets, sum_repeats
from streamhash.sources.blocks import KEPT_BUFFER_BYTES, START, Block
from streamhash.sources.lines import after_first_line_end
from streamhash.sources.progress import EXAMPLES

_HEADER = re.compile(rb"(?:\xef\xbb\xbf)?(\d{1,18})[ \t]+\d+[ \t]+\d+[ \t]*(?:\r\n?|\n)")


class Parser:
    """One thread's parser. A batch's ids and indptr last only until the next batch is asked for."""

    def __init__(
        self,
        max_rows: int,
        *,
        skip: bool,
        values: bool = False,
        label_weights: bool = False,
        check_rows: RowCheck | None = None,
        vector: bool = True,
    ) -> None:
        self._skip, self._vet, self._vector = skip, check_rows, vector
        self._values = np.empty(0) if values else None
        self._cursors = np.zeros(1, CURSOR)
        self._text_bytes = 0
        self._out = Columns(
            indptr=np.zeros(max_rows + 1, np.int64),
            ids=np.empty(0, np.uint64),
            labels=np.empty(max_rows),
            weights=np.empty(max_rows if label_weights else 0),
            qids=np.empty(max_rows, np.int64),
            lines=np.empty(max_rows, np.int64),
            label_set_sizes=np.empty(max_rows, np.int64),
            label_set_values=np.empty(0),
            stage=make_stage(),
        )
        # Load or compile the kernel now: off the clock, and on a thread that Ctrl-C reaches.
        self._parse(np.empty(0, np.uint8), 0)

    def _parse(self, text: Array, stop: int) -> int:
        return parse_lines(text, stop, self._out, self._values, self._cursors, self._vector)

    def _reserve(self, text_bytes: int) -> None:
        """Make the arrays large enough for the densest text: `1:1 ` or `1,` over and over."""
        if not text_bytes <= self._text_bytes <= max(text_bytes, KEPT_BUFFER_BYTES):
            self._text_bytes = text_bytes
            self._out = self._out._replace(
                ids=np.empty(text_bytes // 4 + SPARE_IDS, np.uint64),
                label_set_values=np.empty(text_bytes // 2 + 1),
            )
            if self._values is not None:
                self._values = np.empty(len(self._out.ids))

    def rows(self, block: Block, report: BlockReport) -> Iterator[ParsedRows]:
        """Parse the block. Unless bad lines are skipped, stop at the first and yield no more."""
        self._reserve(len(block.buffer))
        text = block.buffer
        self._cursors.fill(0)
        cursor = self._cursors[0]
        cursor["position"] = START
        if block.opens_file and (header := _HEADER.match(text.data, START, block.stop + 1)):
            report.declared_rows = int(header[1])
            cursor["position"], cursor["line"] = header.end(), 1

        while cursor["position"] < block.stop:
            cursor["rows"] = cursor["set_labels"] = cursor["unsorted"] = 0
            while True:
                status = self._parse(text, block.stop)
                if status == exact.OK:
                    break
                self._pass_bad_line(text, status, report)
                if not self._skip:
                    break
            batch = self._collect()
            rows = report.checked(
                ParsedRows(batch, self._out.lines[: len(batch)].copy(), None), self._vet
            )
            if report.bad_count and not self._skip:
                return
            report.rows += len(rows.batch)
            if len(rows.batch):
                yield rows
        report.lines = int(cursor["line"])

    def _pass_bad_line(self, text: Array, status: int, report: BlockReport) -> None:
        cursor = self._cursors[0]
        start, fault = int(cursor["position"]), int(cursor["fault"])
        report.bad_count += 1
        report.bad_places.append(int(cursor["line"]))
        if report.bad_count <= EXAMPLES:
            line, rest = (text[at : at + CONTEXT_BYTES].tobytes() for at in (start, fault))
            report.bad_lines.append(BadLine(int(cursor["line"]), *diagnose(status, line, rest)))
        cursor["position"] = after_first_line_end(text, fault, len(text))
        cursor["line"] += 1

    def _collect(self) -> Batch:
        out = self._out
        _, _, rows, set_labels, unsorted, _, _ = self._cursors.item(0)
        indptr = out.indptr[: rows + 1]
        ids = out.ids[: indptr[-1]]
        values = None if self._values is None else self._values[: len(ids)]
        if unsorted and values is not None:
            indptr, ids, values = sum_repeats(indptr, ids, values)
        elif unsorted:
            indptr, ids = make_sets(indptr, ids)
        targets = Targets(
            out.labels[:rows].copy(),
            out.qids[:rows].copy() if out.qids[:rows].max(initial=NO_QID) != NO_QID else None,
            out.label_set_sizes[:rows].copy() if set_labels else None,
            out.label_set_values[:set_labels].copy() if set_labels else None,
            out.weights[:rows].copy() if len(out.weights) else None,
        )
        return Batch(indptr, ids, values, targets)

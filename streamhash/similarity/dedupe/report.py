"""The report on the dropped records."""

from contextlib import ExitStack, closing
from typing import BinaryIO

import numpy as np

from streamhash._support.display import tsv_cell
from streamhash._support.jit.compiler import Array
from streamhash._support.spill import SpillFile

REPORT_HEADER = b"row\tid\tkept_row\tkept_id\tresemblance\n"


class Report:
    """For each dropped record, the kept one that it resembles. A stored row has no `kept_row`."""

    def __init__(self, file: BinaryIO, stack: ExitStack) -> None:
        self._file = file
        self._names, self._ends = (stack.enter_context(closing(SpillFile())) for _ in range(2))
        self._ends.write(np.zeros(1, np.int64))
        file.write(REPORT_HEADER)

    def add(self, rows: Array | None, ids: Array, others: Array, resemblances: Array) -> None:
        """Report the dropped among some rows.

        `others` has each one's kept row, or -1 if it is kept.
        """
        numbers = [""] * len(ids) if rows is None else rows.tolist()
        names = [f"{row}\t{tsv_cell(own)}".encode() for row, own in zip(numbers, ids, strict=True)]
        kept = [names[place] for place in np.flatnonzero(others < 0).tolist()]
        self._ends.write(
            self._names.write(b"".join(kept)) + np.cumsum([*map(len, kept)], dtype=np.int64)
        )
        for place in np.flatnonzero(others >= 0).tolist():
            start, stop = self._ends.read_into(np.empty(2, np.int64), 8 * others[place]).tolist()
            other = self._names.read(start, stop - start)
            self._file.write(b"%b\t%b\t%.4f\n" % (names[place], other, resemblances[place]))

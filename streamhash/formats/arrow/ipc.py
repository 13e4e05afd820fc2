"""Reading an Arrow IPC file, a batch at a time."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from streamhash.formats.arrow.files import SAMPLED_GROUPS, ArrowFile, within_budget
from streamhash.formats.arrow.library import arrow
from streamhash.sources.names import ARROW_FILE_MARK
from streamhash.sources.source import Source


class IpcFile(ArrowFile):
    """Arrow's file format, or its stream format, in which Hugging Face saves data sets.

    Only the first has an index. With a `span` it has the batches at that share of their number.
    """

    def __init__(self, source: Source, file: Any) -> None:
        super().__init__(source.name, file)
        self._file = file
        self._has_index = file.read(len(ARROW_FILE_MARK)) == ARROW_FILE_MARK
        self.format = "arrow" if self._has_index else "arrow stream"
        reader = self._open()
        self.schema = reader.schema
        count = reader.num_record_batches if self._has_index else 0
        self._batches = self._within(source.span, np.arange(count) / max(count, 1))

    def _open(self) -> Any:
        self._file.seek(0)
        ipc = arrow("pyarrow.ipc")
        return (ipc.open_file if self._has_index else ipc.open_stream)(self._file)

    def _count_rows(self) -> int:
        reader = self._open()
        if self._has_index:
            reader = map(reader.get_batch, range(reader.num_record_batches))
        return sum(batch.num_rows for batch in reader)

    def _slices(self, batch: Any, names: list[str]) -> list[Any]:
        table = arrow().Table.from_batches([batch]).select(names)
        table.validate(full=True)  # kernels will trust its offsets
        size = self._block_rows(table.num_rows, table.nbytes)
        return [table.slice(first, size) for first in range(0, table.num_rows, size)]

    def _tables(self, names: list[str], threads: int) -> Iterator[tuple[Any, int]]:
        reader = self._open()
        batches = map(reader.get_batch, self._batches) if self._has_index else reader
        for done, batch in enumerate(batches, 1):
            consumed = self._file.tell()
            if self._has_index:
                consumed = self._size * done // len(self._batches)
            for table in self._slices(batch, names):
                yield table, consumed

    def _tables_to_sample(
        self, names: list[str], most_bytes: int, threads: int
    ) -> tuple[list[Any], float]:
        step = -(-self._size // most_bytes)
        if self._has_index and len(self._batches) >= SAMPLED_GROUPS * step:
            reader, chosen = self._open(), self._batches[step // 2 :: step]
            tables = [each for i in chosen for each in self._slices(reader.get_batch(i), names)]
            return tables, len(chosen) / len(self._batches)
        # Read from the top, and pass over as much as must be.
        step, share = min(step, SAMPLED_GROUPS), min(most_bytes / self._size, 1.0)
        every = islice((table for table, _ in self._tables(names, 1)), 0, None, step)
        return list(within_budget(every, most_bytes)), share

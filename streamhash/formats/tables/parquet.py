"""A Parquet file as blocks of rows. Where other formats count lines, it counts rows."""

import io
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import google_crc32c

from streamhash._support.display import reason
from streamhash.errors import InputError
from streamhash.formats.detection import Dialect
from streamhash.formats.reading import column_key
from streamhash.formats.tables.library import arrow
from streamhash.sources.blocks import NO_BUFFER, Block
from streamhash.sources.fingerprint import Fingerprint
from streamhash.sources.progress import SourceProgress
from streamhash.sources.streams import read_exactly

_BLOCK_BYTES, _BLOCK_ROWS = 2 << 20, 1 << 14
_FOOTER_BYTES = 1 << 16
_ROWS_SAMPLED = 2000


class ParquetReader:
    def __init__(self, name: str, file: Any) -> None:
        self._name, self._size = name, file.seek(0, io.SEEK_END)
        file.seek(max(self._size - _FOOTER_BYTES, 0))
        self._checksum = google_crc32c.value(read_exactly(file, _FOOTER_BYTES))
        self._file = arrow("pyarrow.parquet").ParquetFile(
            file, buffer_size=1 << 20, pre_buffer=False
        )

    def dialect(self, sampled: bool) -> Dialect:
        names = self._file.schema_arrow.names
        first = (
            next(self._file.iter_batches(_ROWS_SAMPLED, use_threads=False), None)
            if sampled
            else None
        )
        return Dialect(
            "parquet", tuple(map(column_key, names)), {} if first is None else first.to_pydict()
        )

    def blocks(self, wanted: list[str] | None, progress: SourceProgress) -> Iterator[Block]:
        """Those that `progress` does not count yet, with the wanted columns or else with all."""
        if progress.lines and progress.text.checksum != self._checksum:
            raise InputError(
                f"cannot resume: {self._name} has changed; start again with --overwrite"
            )
        about = self._file.metadata
        unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        size = min(max(_BLOCK_BYTES * about.num_rows // max(unpacked, 1), 1), _BLOCK_ROWS)
        names = [
            name
            for name in self._file.schema_arrow.names
            if wanted is None or column_key(name) in wanted
        ]
        rows, began = 0, time.perf_counter()
        for table in self._file.iter_batches(size, columns=names, use_threads=False):
            first, rows = rows, rows + table.num_rows
            if rows > progress.lines:
                yield self._block(
                    table.slice(max(progress.lines - first, 0)),
                    rows / about.num_rows,
                    unpacked,
                    began,
                )
                began = time.perf_counter()
        if not about.num_rows:
            yield self._block(None, 1.0, 0, began)

    def _block(self, table: Any, share: float, unpacked: int, began: float) -> Block:
        return Block(
            buffer=NO_BUFFER,
            stop=0,
            opens_file=False,
            is_last=share == 1,
            overlong=False,
            fingerprint=Fingerprint(round(share * unpacked), self._checksum),
            consumed=round(share * self._size),
            seconds=time.perf_counter() - began,
            table=table,
        )


@contextmanager
def open_parquet(name: str, stream: Any) -> Iterator[ParquetReader]:
    """Its index comes last, so one that is piped or compressed goes to a temporary file first."""
    with ExitStack() as stack:
        if stream.seekable():
            file: Any = io.BufferedReader(stream)
            stack.callback(file.detach)
        else:
            shutil.copyfileobj(stream, file := stack.enter_context(tempfile.TemporaryFile()))
        try:
            yield ParquetReader(name, file)
        except arrow().ArrowException as error:
            raise InputError(
                f"cannot read {name}: the Parquet file is damaged ({reason(error)})"
            ) from error

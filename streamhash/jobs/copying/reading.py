"""Reading records for a job that judges them, and keeping them until it has decided."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash._support.spill import SpillEntry, SpillFile
from streamhash.errors import InputError
from streamhash.formats.arrow.files import take_rows
from streamhash.formats.parsed import Dialect, RawRecords
from streamhash.hashing.hasher import MinHasher
from streamhash.jobs.pipeline import JobOptions, Pipeline, total_bytes
from streamhash.rows import Batch
from streamhash.sources.progress import SourceProgress, names_of, tell_of_lines
from streamhash.sources.source import Source
from streamhash.writers.outputs import Records

T = TypeVar("T")
HandlerMaker: TypeAlias = Callable[[], Callable[[Batch], T]]
"""What gives each thread its own function of a batch."""


class Files(NamedTuple):
    """Some sources, and how they become rows for a hasher."""

    sources: Sequence[Source]
    hasher: MinHasher
    options: JobOptions

    def scanning(self, **changes: Any) -> "Files":
        """Return these files with other options for their scan."""
        scan = replace(self.options.scan, **changes)
        return self._replace(options=replace(self.options, scan=scan))


class Handled(NamedTuple, Generic[T]):
    """What a handler made of a batch, with its rows' lines, and their records if those are kept."""

    result: T
    lines: Array
    records: Records | None
    source: Source


class Reader(Generic[T]):
    """One pass over some files. It counts their rows and lines in `progress`."""

    def __init__(self, files: Files, make_handler: HandlerMaker[T]) -> None:
        self._pipeline = Pipeline(*files)
        self._make_handler, self._size = make_handler, total_bytes(files.sources)
        self.progress = self._pipeline.scan.source_progress

    def batches(self, shows_progress: bool = False) -> Generator[Handled[T]]:
        scan = self._pipeline.scan
        with (
            closing(self._pipeline.processed(self._make_handler)) as results,
            progress_bar(shows_progress, "reading", self._size, "B") as bar,
        ):
            for result in results:
                assert scan.origin
                source, dialect, lines, raw = scan.origin
                yield Handled(result, lines, raw and Records(source, dialect, raw), source)
                bar.update(scan.bytes_done - bar.n)


def require_rows(progress: Sequence[SourceProgress]) -> None:
    """Tell of the lines that a pass left out, and refuse an input that had no rows."""
    tell_of_lines(progress)
    if not any(each.rows for each in progress):
        raise InputError(f"no rows in {names_of(progress)}")


class WaitingRecords:
    """Records on disk, until it is known which of them are kept. So the input may be a pipe."""

    def __init__(self, stack: ExitStack) -> None:
        self._file = stack.enter_context(closing(SpillFile()))
        self._batches = list[tuple[Source, Dialect, SpillEntry, SpillEntry]]()

    def add(self, records: Records) -> None:
        source, dialect, (data, starts, stops) = records
        if dialect.schema is None:
            entry = SpillEntry(self._file.write(data), len(data))
        else:
            entry = self._file.put(take_rows(data, starts))
            starts = stops = np.arange(len(starts))
        self._batches.append((source, dialect, entry, self._file.put((starts, stops))))

    def __iter__(self) -> Iterator[Records]:
        for source, dialect, entry, bounds in self._batches:
            if dialect.schema is None:
                data = self._file.read_into(np.empty(entry.size, np.uint8), entry.position)
            else:
                data = self._file.get(entry)
            yield Records(source, dialect, RawRecords(data, *self._file.get(bounds)))

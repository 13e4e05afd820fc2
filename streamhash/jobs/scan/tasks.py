"""Cutting sources into tasks for the workers: blocks of text, or ranges for them to read."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

from streamhash._support.checks import note, warn
from streamhash._support.threads import Stop
from streamhash.errors import InputError
from streamhash.formats.column_checks import check_columns, telling_guesses
from streamhash.formats.data_file import (
    DataFile,
    open_data_file,
    without_absent_label,
)
from streamhash.formats.parsed import Dialect
from streamhash.formats.reading import LIBSVM
from streamhash.jobs.scan.interleaving import in_turn
from streamhash.jobs.scan.options import ScanOptions
from streamhash.sources.blocks import Block, BufferRing
from streamhash.sources.fingerprint import CHECKED_IN_FULL
from streamhash.sources.names import decompressing_share
from streamhash.sources.progress import SourceProgress
from streamhash.sources.ranges import ByteRange, byte_ranges
from streamhash.sources.source import Source
from streamhash.sources.unpacking import TextStream

_RANGES_PER_LANE = 1  # that are unread at once


class Task(NamedTuple):
    source: int
    dialect: Dialect
    work: Block | ByteRange


class TaskGroup(NamedTuple):
    """Streams of tasks, of which `readers` may be under way at once."""

    readers: int
    streams: list[Generator[Task]]


class FileCheck:
    """Checks each file's columns, and tells what was guessed of it unless that was told before."""

    def __init__(self, options: ScanOptions) -> None:
        self.options = options
        self.request = options.request
        self._told = set[str]()
        self._last: dict[str, Any] | None = None  # the fields of a text's dialect that has passed

    def file(self, source: Source, dialect: Dialect) -> None:
        options = self.options
        if vars(dialect) == self._last:  # as in shards, of which all has been told
            return
        with telling_guesses(source.name, dialect):
            found = check_columns(
                source.name,
                dialect,
                LIBSVM if options.takes_any_columns else options.reading,
                self.request,
                options.required,
                options.may_lack,
            )
        self._last = vars(dialect) if dialect.schema is None else None
        if options.is_sample:
            return
        self._tell(note, source, [*dialect.notes, *found.notes])
        self._tell(warn, source, [*dialect.doubts, *found.doubts])

    def _tell(self, tell: Callable[[str], None], source: Source, messages: list[str]) -> None:
        for message in messages:
            if message not in self._told:
                self._told.add(message)
                tell(f"{source.name}: {message}")


class TaskProducer:
    """Makes tasks of all that `resumed` does not count yet. Blocks must go back to `ring`."""

    def __init__(
        self,
        sources: Sequence[Source],
        options: ScanOptions,
        resumed: Sequence[SourceProgress],
        stop: Stop,
    ) -> None:
        self._sources, self._options, self._stop = sources, options, stop
        self._progress = [
            *resumed,
            *(SourceProgress(source.name) for source in sources[len(resumed) :]),
        ]
        self._check = FileCheck(options)
        self._runs = list(self._runs_left())
        most_readers = options.lanes or max((readers for readers, _ in self._runs), default=1)
        self.ring = BufferRing(options.threads + 1 + most_readers, options.block_sizes, stop)

    def _is_done(self, index: int) -> bool:
        source, progress = self._sources[index], self._progress[index]
        untouched = source.stamp and (source.name, source.stamp) == (progress.name, progress.stamp)
        return bool(progress.finished and untouched)

    def _readers(self, index: int) -> int:
        """Return how many sources like this one must be read at once to keep threads busy."""
        source, options = self._sources[index], self._options
        if source.is_pipe or not options.in_parallel:
            return 1
        return max(int(decompressing_share(source.name) * options.threads), 1)

    def _runs_left(self) -> Iterator[tuple[int, list[int]]]:
        """Neighbouring sources that are read alike, and how many of them at once."""
        left = (index for index in range(len(self._sources)) if not self._is_done(index))
        for readers, run in groupby(left, self._readers):
            indices = list(run)
            yield min(readers, len(indices)), indices

    def groups(self) -> Iterator[TaskGroup]:
        """All the tasks, in their order."""
        options = self._options
        if options.lanes:
            parts = (
                (source.own_bytes or 0, self._tasks([index], 1))
                for index, source in enumerate(self._sources)
            )
            yield TaskGroup(1, [in_turn(parts, options.lanes, options.threads)])
            return
        for readers, indices in self._runs:
            if readers == 1:
                yield TaskGroup(1, [self._tasks(indices, self._options.threads)])
                continue
            streams = [
                self._tasks([index], self._share(indices[place : place + readers]))
                for place, index in enumerate(indices)
            ]
            yield TaskGroup(readers, streams)

    def _share(self, indices: list[int]) -> int:
        """The threads that the first of these files may decompress on, beside the others."""
        sizes = [self._sources[index].size or 1 for index in indices]
        return max(round(self._options.threads * sizes[0] / sum(sizes)), 1)

    def _tasks(self, indices: list[int], threads: int) -> Generator[Task]:
        options = self._options
        for index in indices:
            source = self._sources[index]
            known = options.dialects.get(source.path)
            with open_data_file(
                source,
                options.reading,
                self._stop,
                threads,
                known,
                max_line_bytes=options.max_line_bytes,
                is_exact=options.keeps_records,
            ) as opened:
                dialect = replace(opened.dialect, day_first=options.has_day_first(source))
                if options.for_queries:
                    dialect = without_absent_label(dialect, options.reading)
                if not known:  # or else whoever cut the file has done this
                    self._check.file(source, dialect)
                for work in self._work_in(source, opened, self._progress[index], threads):
                    yield Task(index, dialect, work)

    def _work_in(
        self, source: Source, opened: DataFile, progress: SourceProgress, threads: int
    ) -> Iterator[Block | ByteRange]:
        options, text = self._options, opened.text
        if opened.arrow:
            wanted = None if options.keeps_records else self._check.request.names
            return opened.arrow.blocks(wanted, progress, threads, options.block_sizes.block_bytes)
        _skip_done_part(source, text, progress)
        if progress.finished:
            return iter(())
        offset = progress.text.length
        from_top = not source.span or source.span[0] == 0
        if text.plain and opened.has_ranges:
            ahead = _RANGES_PER_LANE if options.lanes else options.threads + 2
            return byte_ranges(
                text.plain,
                offset,
                from_top,
                options.block_sizes,
                ahead,
                self._stop,
                opened.find_record_end,
            )
        return self.ring.blocks(text, offset, from_top, opened.find_record_end)


def _skip_done_part(source: Source, text: TextStream, progress: SourceProgress) -> None:
    """Move past the text that an earlier run hashed, or raise if that text has changed."""
    if not progress.text.is_start_of(text.stream) or (progress.finished and text.stream.read(1)):
        was = "" if progress.name == source.name else f" of {progress.name}"
        raise InputError(
            f"cannot resume: {source.name} has changed within the {progress.lines:,} lines{was} "
            "that are already hashed; restore them, or start again with --overwrite"
        )
    if progress.text.length > CHECKED_IN_FULL and source.stamp != progress.stamp:
        warn(
            f"{source.name} was modified since the job began; "
            "samples of the hashed part still match"
        )

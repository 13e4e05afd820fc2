"""Reading and parsing sources on overlapping threads, with an exact count of the lines."""

import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from streamhash._support.checks import note
from streamhash._support.display import counted
from streamhash._support.jit import Array
from streamhash._support.threads import Stop, WorkerPool
from streamhash.errors import InputError, ParseError
from streamhash.features.rows import RowMaker
from streamhash.formats.data_file import overlong_cause
from streamhash.formats.libsvm.parser import Parser
from streamhash.formats.parsed import BlockReport, Dialect, ParsedRows, RawRecords, RowCheck
from streamhash.formats.strings import joined_strings
from streamhash.formats.text import lines_of
from streamhash.jobs.scan.options import ScanOptions
from streamhash.jobs.scan.parallel_streams import in_parallel
from streamhash.jobs.scan.row_stats import stats_of
from streamhash.jobs.scan.tasks import Task, TaskProducer
from streamhash.rows import Batch
from streamhash.sources.blocks import NO_BUFFER, Block
from streamhash.sources.fingerprint import Fingerprint
from streamhash.sources.progress import EXAMPLES, SourceProgress, merged
from streamhash.sources.ranges import RangeReader
from streamhash.sources.source import Source

R = TypeVar("R")
_Parse: TypeAlias = Callable[
    [Block, Dialect, BlockReport], Iterator[tuple[Any, Array, RawRecords | None]]
]
"""It yields a block's batches, each with its rows' lines and records."""


class Origin(NamedTuple):
    """Where a batch's rows come from."""

    source: Source
    dialect: Dialect
    lines: Array
    records: RawRecords | None


class _BatchResult(NamedTuple, Generic[R]):
    source: int
    dialect: Dialect
    lines: Array  # within the block
    records: RawRecords | None
    result: R
    bad_places: tuple[int, ...]  # of the block, as far as they are known


@dataclass(frozen=True)
class _BlockEnd:
    index: int
    dialect: Dialect
    block: Block
    report: BlockReport
    seconds: float


class Scan(Generic[R]):
    """One pass over some sources. It goes on from `source_progress`, and keeps that up to date."""

    def __init__(
        self,
        sources: Sequence[Source],
        options: ScanOptions,
        source_progress: Sequence[SourceProgress] = (),
    ) -> None:
        self.source_progress = list(source_progress)
        self.bytes_done = sum(progress.bytes for progress in source_progress)
        self._blank_lines = Counter[str]()  # by the source's name
        self.read_seconds = self.parse_seconds = 0.0
        self.origin: Origin | None = None  # of what was yielded last
        self.gaps: list[int] | None = None  # if set, it gets the row after each skipped record
        self._rows_done, self._block_gaps = 0, 0
        self.stop = Stop()
        self._sources, self.options = sources, options
        self._producer = TaskProducer(sources, options, source_progress, self.stop)
        if options.lanes:
            self.source_progress = [SourceProgress(source.name) for source in sources]
        if len(source_progress) > len(sources):
            raise InputError(
                f"cannot resume: the job had reached {source_progress[-1].name}, its input number "
                f"{len(source_progress)}, and there are now only {len(sources)}"
            )

    def run(
        self,
        make_handler: Callable[[], Callable[[Any], R]],
        check_rows: RowCheck | None = None,
        on_block: Callable[[], None] | None = None,
        idle: Callable[[], None] | None = None,
        make_own_parser: Callable[[], _Parse] | None = None,
    ) -> Generator[R]:
        """Yield, in input order or by lanes, what each worker's own handler makes of each batch.

        `on_block` is called whenever all that was yielded is just what `source_progress` counts.
        The handlers get what `make_own_parser` gives, if a job has no use for the usual batches.
        """
        options = self.options
        new_parser = make_own_parser or partial(make_parser, options, check_rows)
        workers = [
            partial(
                self._work,
                RangeReader(options.block_sizes, self.stop),
                new_parser(),
                make_handler(),
            )
            for _ in range(options.threads)
        ]
        with (
            closing(WorkerPool(workers, self.stop)) as pool,
            closing(self._results(pool, idle)) as results,
        ):
            for result in results:
                if isinstance(result, _BlockEnd):
                    self._record_block(result)
                    self._record_gaps(result.report.bad_places, None)
                    if on_block:
                        on_block()
                    continue
                index, dialect, lines, records, handled, bad_places = result
                self._record_gaps(bad_places, lines)
                before = (
                    self.source_progress[index].lines if index < len(self.source_progress) else 0
                )
                self.origin = Origin(self._sources[index], dialect, lines + (before + 1), records)
                yield handled
        for name, count in self._blank_lines.items():
            if count and not options.is_sample:
                note(f"{name}: passed over {counted(count, 'blank line')}")

    def _results(
        self, pool: WorkerPool[Task, _BatchResult[R] | _BlockEnd], idle: Callable[[], None] | None
    ) -> Generator[_BatchResult[R] | _BlockEnd]:
        for readers, streams in self._producer.groups():
            if readers == 1:
                yield from pool.results(streams[0], idle)
            else:
                yield from in_parallel(pool, streams, readers, idle)

    def _work(
        self, reader: RangeReader, parse: _Parse, handler: Callable[[Batch], R], task: Task
    ) -> Iterator[_BatchResult[R] | _BlockEnd]:
        index, dialect, work = task
        for block in [work] if isinstance(work, Block) else reader.blocks(work):
            report = BlockReport()
            seconds = 0.0
            began = time.perf_counter()
            for batch, lines, raw in parse(block, dialect, report):
                records = (
                    raw.detached()
                    if raw and (self.options.keeps_records or self.options.keeps_cells)
                    else None
                )
                seconds += time.perf_counter() - began
                yield _BatchResult(
                    index, dialect, lines, records, handler(batch), tuple(report.bad_places)
                )
                began = time.perf_counter()
            if block is work and dialect.schema is None:
                self._producer.ring.release(block)
            yield _BlockEnd(
                index, dialect, replace(block, buffer=NO_BUFFER, table=None), report, seconds
            )

    def _record_gaps(self, bad_places: Sequence[int], lines: Array | None) -> None:
        """Note a block's skipped records up to a batch with these lines, or else up to its end."""
        if self.gaps is None:
            return
        new = np.array(sorted(bad_places)[self._block_gaps :], np.int64)
        if lines is None:
            self.gaps += [self._rows_done] * len(new)
            self._block_gaps = 0
        elif len(lines):
            new = new[new < lines[-1]]
            self.gaps += (self._rows_done + np.searchsorted(lines, new)).tolist()
            self._rows_done = self._rows_done + len(lines)
            self._block_gaps = self._block_gaps + len(new)

    def _record_block(self, end: _BlockEnd) -> None:
        """Add a block to its source's progress, and raise at a bad line unless those are skipped.

        Only here are the blocks before it counted, so only here can a line get its true number.
        """
        source, block, report = self._sources[end.index], end.block, end.report
        before = (
            self.source_progress[end.index]
            if end.index < len(self.source_progress)
            else SourceProgress(source.name)
        )
        bad = [
            (before.lines + bad.line + 1, bad.cause, bad.text) for bad in sorted(report.bad_lines)
        ]
        if block.overlong:
            is_array = end.dialect.format == "json"
            cause = overlong_cause(self.options.max_line_bytes, end.dialect.quotes, is_array)
            raise ParseError(source.name, before.lines + 1, cause)
        if bad and not self.options.skip_bad_lines:
            raise ParseError(source.name, *bad[0])
        fingerprint = block.fingerprint
        progress = SourceProgress(
            name=source.name,
            stamp=source.stamp,
            finished=block.is_last,
            rows=before.rows + report.rows,
            lines=before.lines + report.lines,
            bytes=max(block.consumed, before.bytes),
            skipped_lines=before.skipped_lines + report.bad_count,
            skipped_examples=(*before.skipped_examples, *bad)[:EXAMPLES],
            declared_rows=report.declared_rows if block.opens_file else before.declared_rows,
            text=fingerprint
            if isinstance(fingerprint, Fingerprint)
            else before.text.extended(fingerprint),
            stats=before.stats + report.stats,
            remarks=merged(before.remarks, report.remarks, before.lines + 1),
        )
        self.source_progress[end.index : end.index + 1] = [progress]
        self._blank_lines[source.name] += report.blank_lines
        self.bytes_done += progress.bytes - before.bytes
        self.read_seconds += block.seconds
        self.parse_seconds += end.seconds


def make_parser(options: ScanOptions, check_rows: RowCheck | None = None) -> _Parse:
    """Return one thread's way from blocks to rows."""
    if options.reading.is_libsvm:
        parser = Parser(
            options.batch_rows,
            skip=options.skip_bad_lines,
            values=options.values,
            label_weights=options.label_weights,
            check_rows=check_rows,
        )
        return partial(_libsvm_rows, options, parser)
    maker = RowMaker(
        options.reading,
        options.request,
        keeps_cells=options.keeps_cells,
        keeps_texts=options.keeps_texts,
        keeps_fields=options.keeps_fields,
        tokenises=options.tokenises,
        mends=options.mends_odd_cells,
    )
    return partial(_other_rows, options, maker, check_rows)


def _libsvm_rows(
    options: ScanOptions, parser: Parser, block: Block, dialect: Dialect, report: BlockReport
) -> Iterator[ParsedRows]:
    lines = lines_of(block) if options.keeps_records else None
    for rows in parser.rows(block, report):
        report.stats += stats_of(rows.batch, has_own_ids=True)
        yield rows._replace(raw=lines and lines.take(rows.lines))


def _other_rows(
    options: ScanOptions,
    maker: RowMaker,
    check_rows: RowCheck | None,
    block: Block,
    dialect: Dialect,
    report: BlockReport,
) -> Iterator[ParsedRows]:
    for found in maker.rows(block, dialect, report):
        rows = report.checked(found, check_rows)
        if report.bad_count and not options.skip_bad_lines:
            return
        if not options.values:
            rows = rows._replace(batch=replace(rows.batch, values=None))
        report.rows += len(rows.batch)
        report.stats += stats_of(rows.batch, has_own_ids=False)
        for part in rows.parts(options.batch_rows):
            yield _with_strings(part, dialect, options) if options.keeps_strings else part


def _with_strings(rows: ParsedRows, dialect: Dialect, options: ScanOptions) -> ParsedRows:
    assert rows.raw
    strings = joined_strings(rows.raw, dialect, options.unsearched)
    targets = replace(rows.batch.targets, strings=strings)
    return rows._replace(batch=replace(rows.batch, targets=targets))

"""Reading and parsing sources on overlapping threads, with an exact account of every line."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from streamhash._support.display import format_size
from streamhash._support.jit import Array
from streamhash._support.threads import Crew, Stop
from streamhash.errors import InputError, ParseError
from streamhash.formats.data_file import rows_of
from streamhash.formats.detection import Dialect
from streamhash.formats.libsvm.parser import Parser
from streamhash.formats.parsed import Account, Raw, Rows, Vet
from streamhash.formats.row_stats import census_of
from streamhash.formats.text import lines_of
from streamhash.jobs.scan.options import ScanOptions
from streamhash.jobs.scan.parallel_streams import side_by_side
from streamhash.jobs.scan.tasks import Feeder, Task
from streamhash.rows import Batch
from streamhash.sources.blocks import NO_BUFFER, Block
from streamhash.sources.finding import Source
from streamhash.sources.fingerprint import Extent
from streamhash.sources.progress import EXAMPLES, Tally
from streamhash.sources.ranges import RangeReader

R = TypeVar("R")
_Parse: TypeAlias = Callable[[Block, Dialect, Account], Iterator[Rows]]


class Origin(NamedTuple):
    """Where a batch's rows come from."""

    source: Source
    dialect: Dialect
    lines: Array
    records: Raw | None


class _Handled(NamedTuple, Generic[R]):
    source: int
    dialect: Dialect
    lines: Array  # within the block
    records: Raw | None
    result: R


@dataclass(frozen=True)
class _BlockEnd:
    index: int
    block: Block
    account: Account
    seconds: float


class Scan(Generic[R]):
    """One pass over some sources, which goes on from `tallies` and keeps them up to date."""

    def __init__(
        self, sources: Sequence[Source], options: ScanOptions, tallies: Sequence[Tally] = ()
    ) -> None:
        self.tallies = list(tallies)
        self.bytes_done = sum(tally.bytes for tally in tallies)
        self.read_seconds = self.parse_seconds = 0.0
        self.origin: Origin | None = None  # of what was yielded last
        self.stop = Stop()
        self._sources, self._options = sources, options
        self._feeder = Feeder(sources, options, tallies, self.stop)
        if len(tallies) > len(sources):
            raise InputError(
                f"cannot resume: the job had reached {tallies[-1].name}, its input number "
                f"{len(tallies)}, and there are now only {len(sources)}"
            )

    def run(
        self,
        make_handler: Callable[[], Callable[[Batch], R]],
        vet: Vet | None = None,
        on_block: Callable[[], None] | None = None,
        idle: Callable[[], None] | None = None,
    ) -> Generator[R]:
        """Yield, in input order, what each worker's own handler makes of each batch.

        `on_block` is called whenever all that was yielded is just what `tallies` counts.
        """
        options = self._options
        workers = [
            partial(
                self._work, RangeReader(options.block_sizes), self._make_parser(vet), make_handler()
            )
            for _ in range(options.threads)
        ]
        with (
            closing(Crew(workers, self.stop)) as crew,
            closing(self._results(crew, idle)) as results,
        ):
            for result in results:
                if isinstance(result, _BlockEnd):
                    self._settle(result)
                    if on_block:
                        on_block()
                    continue
                index, dialect, lines, records, handled = result
                before = self.tallies[index].lines if index < len(self.tallies) else 0
                self.origin = Origin(self._sources[index], dialect, lines + (before + 1), records)
                yield handled

    def _results(
        self, crew: Crew[Task, _Handled[R] | _BlockEnd], idle: Callable[[], None] | None
    ) -> Generator[_Handled[R] | _BlockEnd]:
        for readers, streams in self._feeder.groups():
            if readers == 1:
                yield from crew.results(streams[0], idle)
            else:
                yield from side_by_side(crew, streams, readers, idle)

    def _make_parser(self, vet: Vet | None) -> _Parse:
        options = self._options
        if not options.reading.is_libsvm:
            return partial(_other_rows, options, vet)
        parser = Parser(
            options.batch_rows,
            skip=options.skip_bad_lines,
            values=options.values,
            label_weights=options.label_weights,
            vet=vet,
        )
        return partial(_libsvm_rows, options, parser)

    def _work(
        self, reader: RangeReader, parse: _Parse, handler: Callable[[Batch], R], task: Task
    ) -> Iterator[_Handled[R] | _BlockEnd]:
        index, dialect, work = task
        layout = replace(dialect, sample={})  # light enough to go with every result
        for block in [work] if isinstance(work, Block) else reader.blocks(work):
            account, seconds, began = Account(), 0.0, time.perf_counter()
            for batch, lines, raw in parse(block, dialect, account):
                account.census += census_of(batch)
                records = raw.lasting() if raw and self._options.keeps_records else None
                seconds += time.perf_counter() - began
                yield _Handled(index, layout, lines, records, handler(batch))
                began = time.perf_counter()
            if block is work and dialect.format != "parquet":
                self._feeder.ring.release(block)
            yield _BlockEnd(index, replace(block, buffer=NO_BUFFER, table=None), account, seconds)

    def _settle(self, end: _BlockEnd) -> None:
        """Give a block's lines their true numbers, which only the blocks before it can tell."""
        source, block, account = self._sources[end.index], end.block, end.account
        before = self.tallies[end.index] if end.index < len(self.tallies) else Tally(source.name)
        bad = [
            (before.lines + bad.line + 1, bad.cause, bad.text) for bad in sorted(account.bad_lines)
        ]
        if block.overlong:
            cause = (
                f"the line is longer than {format_size(self._options.max_line_bytes)}; "
                "if it really is one row, raise max_line_bytes (--max-line-bytes)"
            )
            raise ParseError(source.name, before.lines + 1, cause)
        if bad and not self._options.skip_bad_lines:
            raise ParseError(source.name, *bad[0])
        extent = block.extent
        tally = Tally(
            name=source.name,
            stamp=source.stamp,
            finished=block.is_last,
            rows=before.rows + account.rows,
            lines=before.lines + account.lines,
            bytes=max(block.consumed, before.bytes),
            skipped_lines=before.skipped_lines + account.bad_count,
            skipped_examples=(*before.skipped_examples, *bad)[:EXAMPLES],
            declared_rows=account.declared_rows if block.opens_file else before.declared_rows,
            text=extent if isinstance(extent, Extent) else before.text.extended(extent),
            census=before.census + account.census,
        )
        self.tallies[end.index :] = [tally]
        self.bytes_done += tally.bytes - before.bytes
        self.read_seconds += block.seconds
        self.parse_seconds += end.seconds


def _libsvm_rows(
    options: ScanOptions, parser: Parser, block: Block, dialect: Dialect, account: Account
) -> Iterator[Rows]:
    lines = lines_of(block) if options.keeps_records else None
    for rows in parser.rows(block, account):
        yield rows._replace(raw=lines and lines.take(rows.lines))


def _other_rows(
    options: ScanOptions, vet: Vet | None, block: Block, dialect: Dialect, account: Account
) -> Iterator[Rows]:
    for found in rows_of(block, options.reading, dialect, account):
        rows = account.vetted(found, vet)
        if account.bad_count and not options.skip_bad_lines:
            return
        if not options.values:
            rows = rows._replace(batch=replace(rows.batch, values=None))
        account.rows += len(rows.batch)
        yield from rows.parts(options.batch_rows)

"""Reading and parsing sources on overlapping threads, with an exact account of every line."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from streamhash._support.checks import warn
from streamhash._support.display import format_size
from streamhash._support.jit import Array
from streamhash._support.threads import Stop, overlap
from streamhash.errors import InputError, ParseError
from streamhash.formats.account import Account, Raw, Rows, Vet
from streamhash.formats.dialects import Dialect
from streamhash.formats.libsvm.parser import Parser
from streamhash.formats.opening import Opened, check_columns, open_source, rows_of
from streamhash.formats.plain import lines_of
from streamhash.formats.reading import LIBSVM, Reading, wanted_columns
from streamhash.formats.remarks import census_of
from streamhash.rows import Batch
from streamhash.sources.blocks import NO_BUFFER, Block, Ring
from streamhash.sources.finding import Source
from streamhash.sources.fingerprint import CHECKED_IN_FULL
from streamhash.sources.tally import EXAMPLES, Tally
from streamhash.sources.unpacking import Text

R = TypeVar("R")

MAX_LINE_BYTES = 256 << 20


@dataclass(frozen=True)
class ScanOptions:
    threads: int = 1
    skip_bad_lines: bool = False
    values: bool = False
    label_weights: bool = False
    max_line_bytes: int = MAX_LINE_BYTES
    block_bytes: int | None = None
    batch_rows: int = 8192
    reading: Reading = LIBSVM
    required: tuple[str, ...] = ()  # the label's and the id's columns, unless they may be missing
    keeps_records: bool = False


class Origin(NamedTuple):
    """Where a batch's rows come from."""

    source: Source
    dialect: Dialect
    lines: Array
    records: Raw | None


class _Task(NamedTuple):
    source: int
    dialect: Dialect
    block: Block


@dataclass(frozen=True)
class _BlockEnd:
    index: int
    block: Block
    account: Account
    seconds: float


def _block_bytes(options: ScanOptions) -> int:
    """Handing a block from thread to thread costs about as much as parsing half a megabyte."""
    if not options.reading.is_libsvm:  # ten times the work for a byte, and the memory
        return 2 << 20
    return min(max((64 << 20) // (options.threads + 2), 4 << 20), 8 << 20)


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
        self._sources, self._options, self._resumed = sources, options, tuple(tallies)
        self._ring = Ring(
            options.threads + 2,
            options.block_bytes or _block_bytes(options),
            max(options.batch_rows * 3 // 4, 1),
            options.max_line_bytes,
            self.stop,
        )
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
            partial(self._work, self._make_parser(vet), make_handler())
            for _ in range(options.threads)
        ]
        with closing(overlap(self._blocks(), workers, self.stop, idle)) as results:
            for result in results:
                if not isinstance(result, _BlockEnd):
                    index, origin, handled = result
                    before = self.tallies[index].lines if index < len(self.tallies) else 0
                    self.origin = origin._replace(lines=origin.lines + (before + 1))
                    yield handled
                    continue
                self._settle(result)
                if on_block:
                    on_block()

    def _make_parser(self, vet: Vet | None) -> Callable[[_Task, Account], Iterator[Rows]]:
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

    def _blocks(self) -> Generator[_Task]:
        options = self._options
        for index, source in enumerate(self._sources):
            tally = self._resumed[index] if index < len(self._resumed) else Tally(source.name)
            untouched = source.stamp and (source.name, source.stamp) == (tally.name, tally.stamp)
            if tally.finished and untouched:
                continue
            with open_source(source, options.reading, self.stop, options.threads) as opened:
                check_columns(source, opened.dialect, options.reading, options.required)
                for block in self._blocks_of(source, opened, tally):
                    yield _Task(index, opened.dialect, block)

    def _blocks_of(self, source: Source, opened: Opened, tally: Tally) -> Iterator[Block]:
        if opened.parquet:
            wanted = None if self._options.keeps_records else wanted_columns(self._options.reading)
            yield from opened.parquet.blocks(wanted, tally)
            return
        _catch_up(source, opened.text, tally)
        if not tally.finished:
            from_top = not source.span or source.span[0] == 0
            yield from self._ring.blocks(opened.text, tally.text, from_top, opened.cutter)

    def _work(
        self,
        parse: Callable[[_Task, Account], Iterator[Rows]],
        handler: Callable[[Batch], R],
        task: _Task,
    ) -> Iterator[tuple[int, Origin, R] | _BlockEnd]:
        index, dialect, block = task
        account, seconds, began = Account(), 0.0, time.perf_counter()
        for batch, lines, raw in parse(task, account):
            account.census += census_of(batch)
            records = raw.lasting() if raw and self._options.keeps_records else None
            seconds += time.perf_counter() - began
            yield index, Origin(self._sources[index], dialect, lines, records), handler(batch)
            began = time.perf_counter()
        if dialect.format != "parquet":
            self._ring.release(block)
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
        tally = Tally(
            name=source.name,
            stamp=source.stamp,
            finished=block.is_last,
            rows=before.rows + account.rows,
            lines=before.lines + account.lines,
            bytes=block.consumed,
            skipped_lines=before.skipped_lines + account.bad_count,
            skipped_examples=(*before.skipped_examples, *bad)[:EXAMPLES],
            declared_rows=account.declared_rows if block.opens_file else before.declared_rows,
            text=block.extent,
            census=before.census + account.census,
        )
        self.tallies[end.index :] = [tally]
        self.bytes_done += tally.bytes - before.bytes
        self.read_seconds += block.seconds
        self.parse_seconds += end.seconds


def _libsvm_rows(
    options: ScanOptions, parser: Parser, task: _Task, account: Account
) -> Iterator[Rows]:
    lines = lines_of(task.block) if options.keeps_records else None
    for rows in parser.rows(task.block, account):
        yield rows._replace(raw=lines and lines.take(rows.lines))


def _other_rows(
    options: ScanOptions, vet: Vet | None, task: _Task, account: Account
) -> Iterator[Rows]:
    for found in rows_of(task.block, options.reading, task.dialect, account):
        rows = account.vetted(found, vet)
        if account.bad_count and not options.skip_bad_lines:
            return
        if not options.values:
            rows = rows._replace(batch=replace(rows.batch, values=None))
        account.rows += len(rows.batch)
        yield from rows.parts(options.batch_rows)


def _catch_up(source: Source, text: Text, tally: Tally) -> None:
    """Move past what an earlier run consumed, if it is still the same."""
    if not tally.text.begins(text.stream) or (tally.finished and text.stream.read(1)):
        was = "" if tally.name == source.name else f" of {tally.name}"
        raise InputError(
            f"cannot resume: {source.name} has changed within the {tally.lines:,} lines{was} that "
            "are already hashed; restore them, or start again with --overwrite"
        )
    if tally.text.length > CHECKED_IN_FULL and source.stamp != tally.stamp:
        warn(
            f"{source.name} was modified since the job began; "
            "samples of the hashed part still match"
        )

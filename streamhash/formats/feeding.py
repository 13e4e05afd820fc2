"""The readers' side of a scan: sources as blocks of text, or as ranges for the workers to read."""

from collections.abc import Generator, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from streamhash._support.checks import warn
from streamhash._support.threads import Stop
from streamhash.errors import InputError
from streamhash.formats.dialects import Dialect
from streamhash.formats.opening import Opened, check_columns, open_source
from streamhash.formats.reading import wanted_columns
from streamhash.formats.scan_options import ScanOptions
from streamhash.sources.blocks import Block, Ring
from streamhash.sources.finding import Source
from streamhash.sources.fingerprint import CHECKED_IN_FULL
from streamhash.sources.names import looks_compressed
from streamhash.sources.ranges import Claim, claims
from streamhash.sources.tally import Tally
from streamhash.sources.unpacking import Text


class Task(NamedTuple):
    source: int
    dialect: Dialect
    work: Block | Claim


class Feeder:
    """Hands out what `resumed` does not count yet. Blocks of text must go back to `ring`."""

    def __init__(
        self, sources: Sequence[Source], options: ScanOptions, resumed: Sequence[Tally], stop: Stop
    ) -> None:
        self._sources, self._options, self._stop = sources, options, stop
        self._tallies = [*resumed, *(Tally(source.name) for source in sources[len(resumed) :])]
        most_readers = max(map(len, self.streams()), default=1)
        buffers = options.threads + 1 + min(most_readers, options.threads)
        self.ring = Ring(buffers, options.block_sizes, stop)

    def _is_done(self, index: int) -> bool:
        source, tally = self._sources[index], self._tallies[index]
        untouched = source.stamp and (source.name, source.stamp) == (tally.name, tally.stamp)
        return bool(tally.finished and untouched)

    def _gains_by_company(self, index: int) -> bool:
        source, options = self._sources[index], self._options
        may = options.side_by_side and options.threads > 1 and not source.is_pipe
        return may and looks_compressed(source.name)

    def streams(self) -> Iterator[list[Generator[Task]]]:
        """All the tasks in their order, as groups of streams that may be read side by side."""
        left = (index for index in range(len(self._sources)) if not self._is_done(index))
        for apart, group in groupby(left, self._gains_by_company):
            indices = list(group)
            if apart:
                yield [
                    self._tasks([index], self._share(indices, place))
                    for place, index in enumerate(indices)
                ]
            else:
                yield [self._tasks(indices, self._options.threads)]

    def _share(self, indices: list[int], place: int) -> int:
        """The threads that one file may decompress on, beside those that will be open with it."""
        threads = self._options.threads
        sizes = [self._sources[index].size or 1 for index in indices[place : place + threads]]
        return max(round(threads * sizes[0] / sum(sizes)), 1)

    def _tasks(self, indices: list[int], threads: int) -> Generator[Task]:
        options = self._options
        for index in indices:
            source = self._sources[index]
            known = options.dialects.get(source.path)
            with open_source(source, options.reading, self._stop, threads, known=known) as opened:
                check_columns(source, opened.dialect, options.reading, options.required)
                for work in self._work_in(source, opened, self._tallies[index]):
                    yield Task(index, opened.dialect, work)

    def _work_in(self, source: Source, opened: Opened, tally: Tally) -> Iterator[Block | Claim]:
        options, text = self._options, opened.text
        if opened.parquet:
            wanted = None if options.keeps_records else wanted_columns(options.reading)
            return opened.parquet.blocks(wanted, tally)
        _catch_up(source, text, tally)
        if tally.finished:
            return iter(())
        offset, from_top = tally.text.length, not source.span or source.span[0] == 0
        if text.plain and not opened.cutter:
            ahead = options.threads + 2
            return claims(text.plain, offset, from_top, options.block_sizes, ahead, self._stop)
        return self.ring.blocks(text, offset, from_top, opened.cutter)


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

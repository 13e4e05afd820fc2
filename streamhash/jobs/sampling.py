"""The rows of a sample's blocks, for choices that are made before the job that reads them all."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from streamhash.errors import InputError
from streamhash.features.sample import (
    PIPE_SHARE,
    SampledBlocks,
    readable_again,
    sample_spare_blocks,
)
from streamhash.formats.parsed import BlockReport
from streamhash.formats.reading import LINE_ID
from streamhash.jobs.libsvm_reader import detached
from streamhash.jobs.scan.options import ScanOptions
from streamhash.jobs.scan.scan import make_parser
from streamhash.rows import Batch, joined
from streamhash.sources.source import Source


def _rows_of(sampled: SampledBlocks, options: ScanOptions, first: Source) -> Iterator[Batch]:
    """Parse a sample, whose `first` source tells the order of its dates. Bad lines are left out."""
    options = replace(options, skip_bad_lines=True, values=True)
    if options.reading.id == LINE_ID:
        options = replace(options, reading=replace(options.reading, id=None))
    parse = make_parser(options)
    with suppress(InputError):  # which the job will report
        for dialect, block in sampled.blocks:
            dialect = replace(dialect, day_first=options.has_day_first(first))
            for batch, _, _ in parse(block, dialect, BlockReport()):
                yield detached(batch)


def sample_rows(
    sources: Sequence[Source], options: ScanOptions, size: int
) -> tuple[Batch, float, list[Source]]:
    """Return rows from about `size` bytes, their share of all, and the sources to use later."""
    spare, first = readable_again(sources[0], size)
    sampled = SampledBlocks([], 1.0)
    with suppress(InputError):  # which the job will report
        sampled = sample_spare_blocks(
            [spare, *sources[1:]],
            options.reading,
            size,
            options.max_line_bytes,
            request=options.request,
        )
    share = sampled.share or PIPE_SHARE
    if first.is_pipe and 2 * sum(block.stop for _, block in sampled.blocks) < size:
        share = 1.0  # the pipe has ended
    return joined(list(_rows_of(sampled, options, first))), share, [first, *sources[1:]]

"""A bounded sample of the inputs' rows, taken before the job that reads them all."""

import bisect
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace

from streamhash.errors import InputError
from streamhash.formats.data_file import aligned_cut, splittable_dialect
from streamhash.formats.parsed import Dialect
from streamhash.formats.reading import LINE_ID, Reading
from streamhash.jobs.libsvm_reader import detached
from streamhash.jobs.scan.options import ScanOptions
from streamhash.jobs.scan.scan import Scan
from streamhash.rows import Batch, joined, offsets
from streamhash.sources.finding import Source
from streamhash.sources.raw import peek

_PLACES = 16
_BLOCK_BYTES = 256 << 10


def _read(sources: Sequence[Source], options: ScanOptions, text_bytes: int) -> Iterator[Batch]:
    """Yield the batches of about `text_bytes` of text. Faults are left to the job to report."""
    scan = Scan[Batch](sources, options)
    with suppress(InputError), closing(scan.run(lambda: detached)) as batches:
        for batch in batches:
            yield batch
            if sum(each.text.length for each in scan.source_progress) >= text_bytes:
                return


def _spread(
    sources: Sequence[Source], reading: Reading, text_bytes: int
) -> tuple[list[Source], dict[str, Dialect], list[Source]]:
    """Spans at even distances in the plain files, their dialects, and other files found there."""
    starts = offsets([source.size or 1 for source in sources]).tolist()
    plain: dict[int, Dialect | None] = {}
    spans, step = [], -(-starts[-1] // _PLACES)
    for place in range(0, starts[-1], step):
        stop = min(place + min(text_bytes // _PLACES, step), starts[-1])
        for i in range(bisect.bisect_right(starts, place) - 1, bisect.bisect_left(starts, stop)):
            if i not in plain:
                plain[i] = splittable_dialect(sources[i], reading)
            if (dialect := plain[i]) and dialect.format == "parquet":
                plain[i] = None
            elif dialect:
                bounds = max(place - starts[i], 0), min(stop - starts[i], sources[i].size or 0)
                first, last = (aligned_cut(sources[i], dialect, each) for each in bounds)
                spans.append(replace(sources[i], span=(first, last)))
    dialects = {sources[i].path: dialect for i, dialect in plain.items() if dialect}
    return spans, dialects, [sources[i] for i in plain if not plain[i]]


def sample_rows(
    sources: Sequence[Source], options: ScanOptions, text_bytes: int
) -> tuple[Batch, list[Source]]:
    """Rows from about so much text, and the sources as the job must then be given them.

    What cannot be read from the middle gives its first rows: Parquet, a compressed file, or the
    first pipe.
    """
    options = replace(
        options,
        threads=1,
        skip_bad_lines=True,
        values=True,
        block_bytes=_BLOCK_BYTES,
        is_sample=True,
    )
    if options.reading.id == LINE_ID:
        options = replace(options, reading=replace(options.reading, id=None))
    sources, files = list(sources), [source for source in sources if not source.is_pipe]
    spans, dialects, streams = (
        _spread(files, options.reading, text_bytes) if files else ([], {}, [])
    )
    if pipes := [i for i, source in enumerate(sources) if source.is_pipe]:
        head, sources[pipes[0]] = peek(sources[pipes[0]], text_bytes)
        streams.append(head)
    batches = list(_read(spans, replace(options, dialects=dialects), 2 * text_bytes))
    for stream in streams:
        batches += _read([stream], options, text_bytes // len(streams))
    return joined(batches), sources

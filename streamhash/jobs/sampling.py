"""A bounded sample of the inputs' rows, taken before the job that reads them all."""

import bisect
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace

from streamhash.errors import InputError
from streamhash.formats.data_file import aligned_cut, splittable_dialect
from streamhash.formats.parsed import Dialect
from streamhash.formats.reading import LINE_ID, Reading
from streamhash.jobs.libsvm_reader import detached
from streamhash.jobs.pipeline import total_bytes
from streamhash.jobs.scan.options import ScanOptions
from streamhash.jobs.scan.scan import Scan
from streamhash.rows import Batch, joined, offsets
from streamhash.sources.raw import peek
from streamhash.sources.source import Source

_PLACES = 16
_BLOCK_BYTES = 256 << 10


def _read(
    sources: Sequence[Source], options: ScanOptions, text_bytes: int
) -> tuple[list[Batch], int]:
    """Return the batches of about `text_bytes` of text, and how much of the files that took.

    Faults are left to the job to report.
    """
    scan = Scan[Batch](sources, options)
    batches = list[Batch]()
    with suppress(InputError), closing(scan.run(lambda: detached)) as results:
        for batch in results:
            if sum(each.text.length for each in scan.source_progress) >= text_bytes:
                break
            batches.append(batch)
    return batches, scan.bytes_done


def _spread(
    sources: Sequence[Source], reading: Reading, text_bytes: int
) -> tuple[list[Source], dict[str, Dialect], list[Source]]:
    """Spans at even distances in the plain files, their dialects, and parts to read from the top.

    The last are other files that are found there, or their row groups.
    """
    starts = offsets([source.size or 1 for source in sources]).tolist()
    dialects: dict[int, Dialect | None] = {}
    spans, groups, step = [], [], -(-starts[-1] // _PLACES)
    for place in range(0, starts[-1], step):
        stop = min(place + min(text_bytes // _PLACES, step), starts[-1])
        for i in range(bisect.bisect_right(starts, place) - 1, bisect.bisect_left(starts, stop)):
            source = sources[i]
            if i not in dialects:
                dialects[i] = splittable_dialect(source, reading)
            if not (dialect := dialects[i]):
                continue
            first, size = max(place - starts[i], 0), source.size or 0
            if dialect.schema is not None:
                groups.append(replace(source, span=(first, min(first + step, size))))
            else:
                first, last = (
                    aligned_cut(source, dialect, cut)
                    for cut in (first, min(stop - starts[i], size))
                )
                spans.append(replace(source, span=(first, last)))
    by_path = {sources[i].path: dialect for i, dialect in dialects.items() if dialect}
    return spans, by_path, [*groups, *(sources[i] for i in dialects if not dialects[i])]


def sample_rows(
    sources: Sequence[Source], options: ScanOptions, text_bytes: int
) -> tuple[Batch, float, list[Source]]:
    """Return rows from about so much text, their share of all, and the sources to use afterwards.

    What cannot be read from the middle gives its first rows: a row group, a compressed file, or
    the first pipe.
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
    options = replace(options, dialects=dialects)
    batches = _read(spans, options, 2 * text_bytes)[0]
    sampled = total_bytes(spans) or 0
    for stream in streams:
        more, size = _read([stream], options, text_bytes // len(streams))
        batches += more
        sampled += size if more else 0  # a span of a Parquet file may have no row group
    # A pipe that outlasts its sample is taken to hold ten times as much.
    total = total_bytes(sources) or sampled * (10 if 2 * sampled > text_bytes else 1)
    return joined(batches), min(max(sampled, 1) / max(total, 1), 1.0), sources

"""Cutting sources into parts that can be read apart: spans of plain files, row groups, shards."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamhash._support.files import is_url
from streamhash._support.mixing import GOLDEN
from streamhash._support.threads import Stop
from streamhash.formats.data_file import aligned_cut, open_data_file, splittable_dialect
from streamhash.formats.parsed import Dialect
from streamhash.jobs.scan.options import ScanOptions
from streamhash.jobs.scan.tasks import FileCheck
from streamhash.sources.progress import SourceProgress, joined_progress
from streamhash.sources.source import Source
from streamhash.sources.unpacking import is_plain

_LANES = 64
_COSTLY_LANES = 16  # of compressed files and of objects, as each holds some megabytes
_LEAST_LANES = 4
_OPEN_PARQUET_COLUMNS = 256  # over all lanes; each holds a page and a dictionary


def split_source(
    source: Source, step: int, check: FileCheck
) -> tuple[list[Source], dict[str, Dialect]]:
    """Cut a source into spans of about `step` bytes. Also return its dialect, if it was cut."""
    size, reading = source.size or 0, check.options.reading
    found = None
    if not reading.is_libsvm:  # a span has no header, and what workers say stays in their logs
        with open_data_file(source, reading, Stop()) as opened:
            check.file(source, found := opened.dialect)
    if size <= step or not (dialect := splittable_dialect(source, reading, found)):
        return [source], {}
    cuts = sorted({size, *(aligned_cut(source, dialect, place) for place in range(0, size, step))})
    spans = [replace(source, span=span) for span in itertools.pairwise(cuts)]
    return spans, {source.path: dialect}


def has_parts(sources: Sequence[Source]) -> bool:
    """Tell whether an input can be read from several places at once, and more than once."""
    if any(source.size is None for source in sources):
        return False
    return len(sources) > 1 or is_plain(sources[0])


class Interleaving(NamedTuple):
    """An input's parts, in an order in which any few neighbours lie all over the input."""

    parts: list[Source]
    places: list[tuple[int, int]]  # for each part, the number of its source and its own within that
    options: ScanOptions

    def by_source(self, part_progress: Sequence[SourceProgress]) -> list[SourceProgress]:
        """Add up the parts' progress for each source, which gives lines their true numbers."""
        in_order = sorted(zip(self.places, part_progress, strict=True), key=lambda pair: pair[0])
        groups = itertools.groupby(in_order, lambda pair: pair[0][0])
        return [joined_progress([progress for _, progress in group]) for _, group in groups]


def _lanes(source: Source, dialect: Dialect | None, options: ScanOptions) -> int:
    dialect = dialect or splittable_dialect(source, options.reading)
    if is_url(source.path) or not dialect:
        return _COSTLY_LANES
    if dialect.format != "parquet":
        return _LANES
    affordable = _OPEN_PARQUET_COLUMNS // len(options.request.names)
    return min(max(affordable, _LEAST_LANES), _LANES)


def interleaved(sources: Sequence[Source], options: ScanOptions) -> Interleaving:
    """Cut the sources into parts, and return those with the options that read them in turn."""
    step = -(-sum(source.size or 0 for source in sources) // _LANES)
    check = FileCheck(options)
    parts, places, dialects = [], [], dict[str, Dialect]()
    for number, source in enumerate(sources):
        spans = [source]
        if (source.size or 0) > step and is_plain(source):
            spans, dialect = split_source(source, step, check)
            dialects |= dialect
        parts += spans
        places += [(number, place) for place in range(len(spans))]
    largest = max(sources, key=lambda source: source.size or 0)
    lanes = _lanes(largest, dialects.get(largest.path), options)
    order = np.argsort(np.arange(len(parts), dtype=np.uint64) * GOLDEN).tolist()
    return Interleaving(
        [parts[place] for place in order],
        [places[place] for place in order],
        replace(options, dialects=dialects, lanes=lanes),
    )

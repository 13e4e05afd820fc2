"""A corpus without its duplicates, from one reading of it."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from tqdm import tqdm

from streamhash._support.checks import memory_budget, positive_number
from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash.errors import InputError
from streamhash.formats.parsed import Dialect, RawRecords
from streamhash.formats.reading import LINE_ID
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.packing import unpack
from streamhash.jobs.pipeline import JobOptions, Pipeline, total_bytes
from streamhash.similarity.dedupe.index import DedupeIndex
from streamhash.similarity.dedupe.outputs import open_output
from streamhash.similarity.dedupe.report import Report
from streamhash.similarity.dedupe.spill import CodedRows, find_matches
from streamhash.similarity.densify import dense_shape, densified
from streamhash.similarity.estimators import from_matches
from streamhash.sources.finding import Source
from streamhash.sources.progress import names_of, warn_of_skipped_lines
from streamhash.store.view import View

TOKENS, DEFAULT_K = "words:3", 256


@dataclass
class Counts:
    rows: int = 0
    dropped: int = 0
    dropped_for_stored: int = 0


class _Stored(NamedTuple):
    """Rows of the store to compare with, none of them empty."""

    ids: Array


class _Records(NamedTuple):
    source: Source
    dialect: Dialect
    raw: RawRecords
    present: Array  # the rows that are not empty, which alone are compared
    ids: Array  # of those, for the report


def _stored_rows(view: View, with_ids: bool) -> Iterator[CodedRows]:
    first = 0
    for part in view.parts():
        present, ids = np.flatnonzero(part.sizes), np.empty(0, object)
        if with_ids:
            places = (f"{view.name}[{first + row}]" for row in present)
            ids = np.fromiter(places, object) if part.ids is None else part.ids[present]
        yield CodedRows(densified(part.unpacked(), view.b)[present], True, _Stored(ids))
        first += len(part)


def _new_rows(pipeline: Pipeline, hasher: MinHasher, bar: "tqdm[Any]") -> Generator[CodedRows]:
    with closing(pipeline.run()) as batches:
        for batch in batches:
            (source, dialect, _, raw), codes = batch.origin, batch.packed
            assert raw
            if isinstance(codes, np.ndarray):
                codes = unpack(codes, hasher.b, hasher.k, hasher.b)
            present, ids = np.flatnonzero(batch.sizes), batch.targets.ids
            ids = np.full(len(present), "") if ids is None else ids[present]
            records = _Records(source, dialect, raw, present, ids)
            yield CodedRows(densified(codes, hasher.b)[present], False, records)
            bar.update(pipeline.scan.bytes_done - bar.n)


def _keeping_records(options: JobOptions, with_ids: bool) -> JobOptions:
    reading = options.scan.reading
    row_id = (reading.id or LINE_ID) if with_ids else None
    reading = replace(reading, id=row_id, label=None, ignore=reading.unused)
    return replace(options, scan=replace(options.scan, reading=reading, keeps_records=True))


def dedupe(
    sources: Sequence[Source],
    hasher: MinHasher,
    options: JobOptions,
    threshold: float,
    output_name: str,
    *,
    report_file: BinaryIO | None = None,
    against: View | None = None,
    memory: int | str | None = None,
    progress: bool = False,
) -> Counts:
    """Write the records that resemble no kept record before them, and no row of `against`."""
    shape, budget, with_ids = dense_shape(hasher), memory_budget(memory), report_file is not None
    make_index = partial(DedupeIndex, shape, positive_number("threshold", threshold, 1))
    pipeline = Pipeline(sources, hasher, _keeping_records(options, with_ids))
    counts, stored = Counts(), 0
    with ExitStack() as stack:
        output = stack.enter_context(open_output(output_name, sources, options.scan.reading))
        report = Report(report_file, stack) if report_file else None
        bar = stack.enter_context(
            progress_bar(progress, "deduplicating", total_bytes(sources), "B")
        )
        new = stack.enter_context(closing(_new_rows(pipeline, hasher, bar)))
        coded = new if against is None else chain(_stored_rows(against, with_ids), new)
        for payload, (others, matches) in stack.enter_context(
            closing(find_matches(coded, make_index, budget, progress))
        ):
            if report:
                rows = counts.rows + payload.present if isinstance(payload, _Records) else None
                report.add(rows, payload.ids, others, from_matches(matches, shape.k, shape.b))
            if isinstance(payload, _Stored):
                stored += len(others)
                continue
            every, dropped = np.arange(len(payload.raw.starts)), payload.present[others >= 0]
            output.write(
                payload.source, payload.raw.take(np.delete(every, dropped)), payload.dialect
            )
            counts.rows += len(every)
            counts.dropped += len(dropped)
            counts.dropped_for_stored += int(np.count_nonzero((others >= 0) & (others < stored)))
        warn_of_skipped_lines(pipeline.scan.source_progress)
        if not counts.rows:
            raise InputError(f"no rows in {names_of(pipeline.scan.source_progress)}")
    return counts

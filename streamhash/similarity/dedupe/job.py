"""A corpus without its duplicates: sketch the records, decide which go, and write the others."""

from collections.abc import Collection, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.display import format_size
from streamhash._support.jit.compiler import Array
from streamhash._support.progress import progress_bar
from streamhash._support.spill import SpillEntry, SpillFile
from streamhash.errors import InputError
from streamhash.formats.arrow.files import take_rows
from streamhash.formats.parsed import Dialect, RawRecords
from streamhash.formats.reading import LINE_ID, Reading
from streamhash.jobs.pipeline import JobOptions, Pipeline, total_bytes
from streamhash.jobs.scan.scan import Scan
from streamhash.similarity.dedupe.decisions import Drops, decide
from streamhash.similarity.dedupe.local import LocalRows
from streamhash.similarity.dedupe.outputs import Output, open_output
from streamhash.similarity.dedupe.report import Family, RowNames, first_words, largest_families
from streamhash.similarity.dedupe.sketches import Comparison, Sketch
from streamhash.sources.progress import SourceProgress, names_of, tell_of_lines
from streamhash.sources.source import Source
from streamhash.store.view import View


class Files(NamedTuple):
    sources: Sequence[Source]
    options: JobOptions


@dataclass(frozen=True)
class Job:
    """What to de-duplicate, and how. The rows that it is held `against` come before its own."""

    comparison: Comparison
    files: Files
    against: Files | View | None
    output: str | None
    with_ids: bool  # for a report
    memory: int
    progress: bool = False


class Outcome(NamedTuple):
    drops: Drops
    first: int  # the number of the input's first row, after those of `against`
    rows: int
    families: list[Family]
    names: RowNames


class Records(NamedTuple):
    source: Source
    dialect: Dialect
    raw: RawRecords


def sketched(
    comparison: Comparison, files: Files, is_fixed: bool, keeps_records: bool
) -> tuple[Scan[Any], Generator[tuple[Sketch, Array | None, Records | None]]]:
    """Return a scan of some files, and its batches' sketches, ids and records."""
    options = replace(files.options, scan=replace(files.options.scan, keeps_records=keeps_records))
    pipeline = Pipeline(files.sources, comparison.hasher, options)
    reading = options.scan.reading
    scan = pipeline.scan

    def batches() -> Generator[tuple[Sketch, Array | None, Records | None]]:
        with closing(
            pipeline.processed(partial(comparison.sketcher, reading, is_fixed))
        ) as results:
            for sketch, ids in results:
                assert scan.origin
                source, dialect, lines, raw = scan.origin
                if reading.id == LINE_ID:
                    ids = np.array([f"{source.name}:{line}" for line in lines.tolist()], object)
                yield sketch, ids, raw and Records(source, dialect, raw)

    return scan, batches()


def stored_ids(view: View, first: int) -> Iterable[str]:
    """Return the ids of a part of a store, or else its rows' places."""
    return (
        (f"{view.name}[{first + row}]" for row in range(len(view)))
        if view.ids is None
        else view.ids
    )


def write_kept(
    records: Iterable[Records],
    dropped: Array,
    shown: Collection[int],
    reading: Reading,
    output: Output | None,
) -> dict[int, str]:
    """Write the records but for the ascending `dropped` rows. Return the words of those `shown`."""
    first, words = 0, {}
    for source, dialect, raw in records:
        stop = first + len(raw.starts)
        for row in (row for row in shown if first <= row < stop):
            words[row] = first_words(raw.take(np.array([row - first])), dialect, reading)
        own = dropped[slice(*dropped.searchsorted([first, stop]))] - first
        if output:
            output.write(source, raw.take(np.delete(np.arange(stop - first), own)), dialect)
        first = stop
    return words


def outcome_of(
    drops: Drops, first: int, rows: int, words: Mapping[int, str], names: RowNames
) -> Outcome:
    families = [
        each._replace(words=words[row]) for row, each in largest_families(drops, first).items()
    ]
    return Outcome(drops, first, rows, families, names)


def require_rows(progress: Sequence[SourceProgress]) -> None:
    tell_of_lines(progress)
    if not any(each.rows for each in progress):
        raise InputError(f"no rows in {names_of(progress)}")


class _WaitingRecords:
    """The input's records, on disk until it is known which of them are kept."""

    def __init__(self, stack: ExitStack) -> None:
        self._file = stack.enter_context(closing(SpillFile()))
        self._batches = list[tuple[Source, Dialect, SpillEntry, SpillEntry]]()

    def add(self, records: Records) -> None:
        source, dialect, raw = records
        if dialect.schema is None:
            data = SpillEntry(self._file.write(raw.data), len(raw.data))
            self._batches.append((source, dialect, data, self._file.put(raw[1:])))
        else:
            rows = np.arange(len(raw.starts))
            self._batches.append(
                (
                    source,
                    dialect,
                    self._file.put(take_rows(raw.data, raw.starts)),
                    self._file.put((rows, rows)),
                )
            )

    def __iter__(self) -> Iterator[Records]:
        for source, dialect, entry, bounds in self._batches:
            if dialect.schema is None:
                data = self._file.read_into(np.empty(entry.size, np.uint8), entry.position)
            else:
                data = self._file.get(entry)
            yield Records(source, dialect, RawRecords(data, *self._file.get(bounds)))


def run_locally(job: Job, stack: ExitStack) -> Outcome:
    """Do a job from one reading of its input. Its output is complete once the stack closes."""
    comparison, (sources, options) = job.comparison, job.files
    output = (
        None
        if job.output is None
        else stack.enter_context(open_output(job.output, sources, options.scan.reading))
    )
    names = RowNames(stack)
    waiting = _WaitingRecords(stack)
    rows = LocalRows(comparison, stack, job.memory, options.scan.threads)

    def add_files(files: Files, is_fixed: bool) -> None:
        scan, batches = sketched(comparison, files, is_fixed, keeps_records=not is_fixed)
        with (
            closing(batches),
            progress_bar(job.progress, "reading", total_bytes(files.sources), "B") as bar,
        ):
            for sketch, ids, records in batches:
                rows.add(sketch)
                if job.with_ids:
                    names.add([""] * len(sketch.priorities) if ids is None else ids)
                if records:
                    waiting.add(records)
                bar.update(scan.bytes_done - bar.n)
        require_rows(scan.source_progress)

    if isinstance(job.against, View):
        for part in job.against.parts():
            names.add(stored_ids(part, len(rows)) if job.with_ids else ())
            rows.add(comparison.stored_sketch(part))
    elif job.against:
        add_files(job.against, is_fixed=True)
    first = len(rows)
    add_files(job.files, is_fixed=False)

    def check_memory(needed: int) -> None:
        if needed > job.memory:
            warn(
                f"these {len(rows):,} rows took {format_size(needed)} of memory, "
                f"not {format_size(job.memory)}: they are too many, or too many "
                "are linked by common parts"
            )

    drops = decide(rows, comparison.threshold, check_memory)
    words = write_kept(
        waiting, drops.rows - first, largest_families(drops, first), options.scan.reading, output
    )
    return outcome_of(drops, first, len(rows) - first, words, names)

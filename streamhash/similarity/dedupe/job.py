"""A corpus without its duplicates: sketch the records, decide which go, and write the others."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from streamhash._support.checks import warn
from streamhash._support.display import format_size
from streamhash._support.jit import Array
from streamhash.formats.reading import LINE_ID
from streamhash.jobs.copying.reading import (
    Files,
    Handled,
    HandlerMaker,
    Reader,
    WaitingRecords,
    require_rows,
)
from streamhash.jobs.copying.writing import all_but, write_chosen
from streamhash.similarity.dedupe.decisions import decide
from streamhash.similarity.dedupe.local import LocalRows
from streamhash.similarity.dedupe.queries import Queries
from streamhash.similarity.dedupe.report import Findings, RowNames, largest_families, row_names
from streamhash.similarity.dedupe.sketches import Comparison, Sketch, Sketcher
from streamhash.sources.source import Source
from streamhash.store.view import View
from streamhash.writers.outputs import Destination, open_output

Sketched = tuple[Sketch, Array | None]
"""A batch's sketch, and its rows' ids."""


@dataclass(frozen=True)
class Job:
    """What to de-duplicate, and how. The rows that it is held `against` come before its own."""

    comparison: Comparison
    files: Files
    against: Files | View | None
    queries: Queries | None
    output: Destination | None
    with_ids: bool  # for a report
    memory: int
    progress: bool = False

    @property
    def all_sources(self) -> list[Source]:
        against = self.against.sources if isinstance(self.against, Files) else ()
        return [*self.files.sources, *against, *(self.queries.sources if self.queries else ())]

    def sketchers(self, files: Files) -> HandlerMaker[Sketched]:
        """Return what sketches the job's own `files`, or those that it is held against."""
        is_fixed = files is not self.files
        passages = self.queries.passages if self.queries and not is_fixed else None
        return partial(Sketcher, self.comparison, files.options.scan.reading, is_fixed, passages)


class Outcome(NamedTuple):
    findings: Findings
    rows: int
    words: Mapping[int, str]  # of a row of each of the largest families
    names: RowNames


def ids_of(batch: Handled[Sketched], column: str | None) -> list[str]:
    """Return the ids of a batch's rows, which are in this column or else are their places."""
    ids = batch.result[1]
    if column == LINE_ID:
        return row_names(None, batch.source, batch.lines)
    return [""] * len(batch.lines) if ids is None else list(ids)


def stored_ids(view: View, first: int) -> Iterable[str]:
    """Return the ids of a part of a store, or else its rows' places."""
    if view.ids is None:
        return (f"{view.name}[{first + row}]" for row in range(len(view)))
    return view.ids


def run_locally(job: Job, stack: ExitStack) -> Outcome:
    """Do a job from one reading of its input. Its output is complete once the stack closes."""
    comparison, (sources, _, options) = job.comparison, job.files
    reading = options.scan.reading
    output = stack.enter_context(open_output(job.output, sources, reading)) if job.output else None
    names, waiting = RowNames(stack), WaitingRecords(stack)
    rows = LocalRows(comparison, stack, job.memory, options.scan.threads)

    def add_files(files: Files) -> None:
        reader = Reader(files, job.sketchers(files))
        with closing(reader.batches(job.progress)) as batches:
            for batch in batches:
                rows.add(batch.result[0])
                if job.with_ids:
                    names.add(ids_of(batch, files.options.scan.reading.id))
                if batch.records:
                    waiting.add(batch.records)
        require_rows(reader.progress)

    if isinstance(job.against, View):
        for part in job.against.parts():
            names.add(stored_ids(part, len(rows)) if job.with_ids else ())
            rows.add(comparison.stored_sketch(part))
    elif job.against:
        add_files(job.against)
    first = len(rows)
    add_files(job.files)

    def check_memory(needed: int) -> None:
        if needed > job.memory:
            warn(
                f"these {len(rows):,} rows took {format_size(needed)} of memory, "
                f"not {format_size(job.memory)}: they are too many, or too many "
                "are linked by common parts"
            )

    findings = Findings.of(rows, decide(rows, comparison, check_memory), first)
    shown = largest_families(findings.duplicates, first)
    words = write_chosen(waiting, partial(all_but, findings.dropped), shown, reading, output)
    return Outcome(findings, len(rows) - first, words, names)

"""A corpus without its duplicates: sketch the records, decide which go, and write the others."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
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
from streamhash.jobs.copying.writing import Destinations, Outputs, all_but, write_chosen
from streamhash.similarity.dedupe.boilerplate import (
    Boilerplate,
    LineSketch,
    find_boilerplate,
    line_sketcher,
)
from streamhash.similarity.dedupe.decisions import decide
from streamhash.similarity.dedupe.local import LocalRows
from streamhash.similarity.dedupe.queries import Queries
from streamhash.similarity.dedupe.report import Findings, RowNames, largest_families, row_names
from streamhash.similarity.dedupe.sketches import Comparison, Sketch, Sketcher
from streamhash.sources.raw import spooled
from streamhash.sources.source import Source
from streamhash.store.view import View

Sketched = tuple[Sketch, Array | None]
"""A batch's sketch, and its rows' ids."""


@dataclass(frozen=True)
class Job:
    """What to de-duplicate, and how. The rows that it is held `against` come before its own."""

    comparison: Comparison
    files: Files
    against: Files | View | None
    queries: Queries | None
    destinations: Destinations
    with_ids: bool  # for a report
    memory: int
    progress: bool = False
    boilerplate: str = "keep"

    @property
    def all_sources(self) -> list[Source]:
        against = self.against.sources if isinstance(self.against, Files) else ()
        return [*self.files.sources, *against, *(self.queries.sources if self.queries else ())]

    @property
    def counted_files(self) -> list[Files]:
        """Those whose lines are counted in a pass before the job's own, if any."""
        if self.boilerplate == "keep":
            return []
        both = [each for each in (self.against, self.files) if isinstance(each, Files)]
        return [
            each.scanning(is_sample=True, keeps_records=False, keeps_strings=False, tokenises=False)
            for each in both
        ]

    def without(self, boilerplate: Boilerplate) -> "Job":
        destinations = replace(
            self.destinations,
            shorten=boilerplate.stripped,
            writes_shortened=self.boilerplate == "strip",
        )
        comparison = replace(self.comparison, boilerplate=boilerplate)
        return replace(self, comparison=comparison, destinations=destinations)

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
    boilerplate: Boilerplate | None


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


def _readable_twice(files: Files) -> Files:
    return files._replace(
        sources=[spooled(each) if each.is_pipe else each for each in files.sources]
    )


def _without_boilerplate(job: Job) -> Job:
    job = replace(job, files=_readable_twice(job.files))
    if isinstance(job.against, Files):
        job = replace(job, against=_readable_twice(job.against))

    def sketches() -> Iterator[LineSketch]:
        for files in job.counted_files:
            with closing(Reader(files, line_sketcher).batches(job.progress)) as batches:
                yield from (batch.result for batch in batches)

    return job.without(find_boilerplate(sketches(), job.memory))


def run_locally(job: Job, stack: ExitStack) -> Outcome:
    """Do a job on this machine. Its outputs are complete once the stack closes."""
    sources, _, options = job.files
    outputs = Outputs.opened(job.destinations, sources, options.scan.reading, stack)
    if job.counted_files:
        job = _without_boilerplate(job)
        outputs = outputs._replace(destinations=job.destinations)
    comparison = job.comparison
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
    words = write_chosen(waiting, partial(all_but, findings.dropped), shown, outputs)
    return Outcome(findings, len(rows) - first, words, names, comparison.boilerplate)

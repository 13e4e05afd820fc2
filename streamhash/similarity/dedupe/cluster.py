"""De-duplicating on a Dask cluster, with the result that one machine would give.

Workers hold the sketches of their pieces of the input. Other tasks search a few bands each, and a
piece's own task verifies its rows' candidates, with just the rows that it needs of other pieces.
The client holds only ranks and candidates. No task changes what it is given, so any may run twice.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.dask_tasks import Future, Tasks, in_order, task_slots, tasks_on
from streamhash._support.files import TEMPORARY_PREFIX, output_folder
from streamhash._support.jit.compiler import Array
from streamhash.errors import InputError, ParseError
from streamhash.formats.delimited.parser import CutInQuotesError
from streamhash.jobs.cluster import Split, check, split_for_workers
from streamhash.jobs.pipeline import JobOptions, Pipeline
from streamhash.jobs.scan.tasks import FileCheck
from streamhash.rows import offsets
from streamhash.similarity.dedupe.candidates import Candidates
from streamhash.similarity.dedupe.decisions import decide
from streamhash.similarity.dedupe.job import (
    Files,
    Job,
    Outcome,
    Records,
    outcome_of,
    require_rows,
    sketched,
    stored_ids,
    write_kept,
)
from streamhash.similarity.dedupe.outputs import (
    Folder,
    Output,
    is_folder,
    mirrored_names,
    open_output,
)
from streamhash.similarity.dedupe.report import RowNames, largest_families
from streamhash.similarity.dedupe.resemblance import resemblances
from streamhash.similarity.dedupe.sketches import Comparison, Features, Sketch
from streamhash.sources.progress import SourceProgress, joined_progress, names_of
from streamhash.sources.source import Source
from streamhash.store.view import View

_STORED_ROWS = 1 << 19  # of a piece of a store
_KEYS_PER_TASK = 1 << 25


class _Piece(NamedTuple):
    sketch: Sketch | None  # None if it has no rows
    ids: list[str]
    progress: SourceProgress | None
    fault: ParseError | CutInQuotesError | None = None  # returned, since Dask would try again


def _piece_of_file(
    comparison: Comparison, source: Source, options: JobOptions, is_fixed: bool, with_ids: bool
) -> _Piece:
    scan, batches = sketched(
        comparison, Files([source], options), is_fixed, keeps_records=not is_fixed
    )
    sketches, names = [], list[str]()
    try:
        with closing(batches):
            for sketch, ids, _ in batches:
                sketches.append(sketch)
                if with_ids:
                    names += [""] * len(sketch.priorities) if ids is None else list(ids)
    except (ParseError, CutInQuotesError) as error:
        return _Piece(None, [], None, error)
    return _Piece(Sketch.joined(sketches) if sketches else None, names, scan.source_progress[0])


def _piece_of_store(comparison: Comparison, view: View, first: int, with_ids: bool) -> _Piece:
    sketch = Sketch.joined([comparison.stored_sketch(part) for part in view.parts()])
    return _Piece(sketch, list(stored_ids(view, first)) if with_ids else [], None)


def _summary(piece: _Piece) -> tuple[int, SourceProgress | None, Exception | None]:
    return len(piece.sketch.priorities) if piece.sketch else 0, piece.progress, piece.fault


def _keys(bands: range, piece: Any) -> Array:
    return np.array(piece.sketch.keys[bands.start : bands.stop])


def _search(
    bands: range, last: int, fixed: int, order: Array, *keys: Array
) -> tuple[Array, Array, Array]:
    candidates = Candidates(len(order), fixed)
    for place, band in enumerate(bands):
        candidates.offer(np.concatenate([each[place] for each in keys])[order], band == last)
    return candidates.exported()


def _features(rows: Array, piece: Any) -> Features:
    features: Features = piece.sketch.features.take(rows)
    return features


def _verify(
    comparison: Comparison, rows: Array, others: Array, piece: Any, *needed: Features
) -> Array:
    return resemblances(comparison, piece.sketch.features, rows, Features.joined(needed), others)


class _ClusterRows:
    """The `SketchedRows` of pieces that are on the workers."""

    ranks_at_once = 1 << 22

    def __init__(
        self,
        tasks: Tasks,
        comparison: Comparison,
        pieces: list[Future],
        counts: list[int],
        slots: int,
    ) -> None:
        self._tasks, self._comparison, self._slots = tasks, comparison, slots
        self._pieces = [piece for piece, count in zip(pieces, counts, strict=True) if count]
        self._bounds = offsets([count for count in counts if count])

    def priorities(self) -> Array:
        futures = [
            self._tasks.submit(attrgetter("sketch.priorities"), each) for each in self._pieces
        ]
        return np.concatenate(list(in_order(futures)))

    def find_candidates(self, order: Array, fixed: int) -> Candidates:
        tasks, count = self._tasks, self._comparison.bands.count + 1
        size = max(min(-(-count // self._slots), _KEYS_PER_TASK // max(len(order), 1)), 1)
        shared, searches = tasks.share(order), []
        for first in range(0, count, size):
            bands = range(count)[first : first + size]
            keys = [tasks.submit(partial(_keys, bands), piece) for piece in self._pieces]
            searches.append(tasks.submit(partial(_search, bands, count - 1, fixed), shared, *keys))
        candidates = Candidates(len(order), fixed)
        for exported in in_order(searches):
            candidates.merge(exported)
        return candidates

    def resemblances(self, rows: Array, others: Array) -> Array:
        tasks, bounds, futures = self._tasks, self._bounds, []
        owners = bounds.searchsorted(rows, "right") - 1
        by_owner = np.argsort(owners, kind="stable")
        parts = np.split(by_owner, owners[by_owner].searchsorted(np.arange(1, len(self._pieces))))
        for number, part in ((number, part) for number, part in enumerate(parts) if len(part)):
            wanted, places = np.unique(others[part], return_inverse=True)
            needed = [
                tasks.submit(partial(_features, own - start), piece)
                for piece, start, own in zip(
                    self._pieces,
                    bounds,
                    np.split(wanted, wanted.searchsorted(bounds[1:-1])),
                    strict=False,
                )
                if len(own)
            ]
            verify = partial(_verify, self._comparison, rows[part] - bounds[number], places)
            futures.append(tasks.submit(verify, self._pieces[number], *needed))
        found = np.empty(len(rows))
        found[by_owner] = np.concatenate([np.empty(0), *in_order(futures)])
        return found


def _pieces_of_files(
    tasks: Tasks, job: Job, files: Files, is_fixed: bool
) -> tuple[list[Future], list[int], list[SourceProgress]]:
    """Sketch files on the workers. Return the pieces, their rows, and each file's progress."""
    check = FileCheck(files.options.scan)
    pieces = []
    counts = []
    progress = []
    splits = [split_for_workers(source, files.options, check) for source in files.sources]

    def submitted(split: Split) -> list[tuple[Future, Future]]:
        options = tasks.share(split.options)
        own = [
            tasks.submit(_piece_of_file, job.comparison, span, options, is_fixed, job.with_ids)
            for span in split.spans
        ]
        return [(piece, tasks.submit(_summary, piece)) for piece in own]

    for source, futures in zip(files.sources, [submitted(split) for split in splits], strict=True):
        summaries = [summary.result() for _, summary in futures]
        if isinstance(next((fault for _, _, fault in summaries if fault), None), CutInQuotesError):
            futures = submitted(Split([source], files.options))
            summaries = [summary.result() for _, summary in futures]
        lines = 0
        for _, own, fault in summaries:
            if fault:
                raise ParseError(fault.path, lines + fault.line, fault.cause, fault.text)
            lines += own.lines
        pieces += [piece for piece, _ in futures]
        counts += [count for count, _, _ in summaries]
        progress.append(joined_progress([own for _, own, _ in summaries]))
    require_rows(progress)
    return pieces, counts, progress


def _write_files(
    job: Job,
    sources: Sequence[Source],
    rows: int,
    dropped: Array,
    shown: Collection[int],
    output: Output | None,
) -> dict[int, str]:
    """Read some sources again, which had so many `rows`, and write their kept records."""
    options = job.files.options
    scan_options = replace(options.scan, keeps_records=True, is_sample=True)
    pipeline = Pipeline(sources, job.comparison.hasher, replace(options, scan=scan_options))
    scan = pipeline.scan

    def records() -> Iterator[Records]:
        for _ in batches:
            assert scan.origin
            assert scan.origin.records
            yield Records(scan.origin.source, scan.origin.dialect, scan.origin.records)

    with closing(pipeline.processed(lambda: len)) as batches:
        words = write_kept(records(), dropped, shown, options.scan.reading, output)
    if sum(each.rows for each in scan.source_progress) != rows:
        raise InputError(f"{names_of(sources)} changed while it was de-duplicated")
    return words


def _write_shard(
    job: Job, folder: Path, name: str, source: Source, rows: int, dropped: Array, shown: list[int]
) -> dict[int, str]:
    with ExitStack() as stack:
        output = Folder(str(job.output), folder, stack, {source.path: name})
        words = _write_files(job, [source], rows, dropped, shown, output)
        output.write_empty([source], job.files.options.scan.reading)
    return words


def _write_shards(
    tasks: Tasks, job: Job, folder: Path, sizes: list[int], dropped: Array, shown: Collection[int]
) -> dict[int, str]:
    """Have workers write a file for each source, which has so many rows. Return `shown`'s words."""
    sources, options = job.files
    shared = tasks.share(replace(job, files=Files([], options), against=None))
    starts, futures = offsets(sizes).tolist()[:-1], []
    for source, name, start, rows in zip(
        sources, mirrored_names(sources), starts, sizes, strict=True
    ):
        first, last = dropped.searchsorted([start, start + rows])
        write = partial(
            _write_shard,
            folder=folder,
            name=name,
            source=source,
            rows=rows,
            dropped=dropped[first:last] - start,
            shown=[row - start for row in shown],
        )
        futures.append(tasks.submit(write, shared))
    written = zip(starts, in_order(futures), strict=True)
    words = {start + row: text for start, own in written for row, text in own.items()}
    for leftover in folder.rglob(f"{TEMPORARY_PREFIX}*"):  # of a worker that was lost
        leftover.unlink(missing_ok=True)
    return words


def _fixed_pieces(tasks: Tasks, job: Job) -> tuple[list[Future], list[int]]:
    """Return the pieces of what the input is compared against, and the rows of each."""
    if isinstance(job.against, Files):
        return _pieces_of_files(tasks, job, job.against, is_fixed=True)[:2]
    pieces, counts = list[Future](), list[int]()
    for number, part in enumerate(() if job.against is None else job.against.parts(_STORED_ROWS)):
        sketch = partial(_piece_of_store, job.comparison, part, number * _STORED_ROWS, job.with_ids)
        pieces.append(tasks.submit(sketch))
        counts.append(len(part))
    return pieces, counts


def run_on_cluster(client: Any, job: Job, stack: ExitStack) -> Outcome:
    """Do what `run_locally` does. Workers write a folder's files, and the client a single one."""
    sources, options = job.files
    against = job.against.sources if isinstance(job.against, Files) else ()
    check(client, [*against, *sources], job.comparison.hasher, options)
    folder, output, names = None, None, RowNames(stack)
    if job.output is not None and is_folder(job.output, options.scan.reading):
        mirrored_names(sources)  # which refuses what cannot be mirrored, before any work
        folder = stack.enter_context(output_folder(job.output))
    elif job.output is not None:
        output = stack.enter_context(open_output(job.output, sources, options.scan.reading))

    with tasks_on(client) as tasks:
        pieces, counts = _fixed_pieces(tasks, job)
        own_pieces, own_counts, progress = _pieces_of_files(tasks, job, job.files, is_fixed=False)
        first, total = sum(counts), sum(own_counts)
        pieces += own_pieces
        rows = _ClusterRows(tasks, job.comparison, pieces, counts + own_counts, task_slots(client))
        drops = decide(rows, job.comparison.threshold, lambda needed: None)
        if job.with_ids:
            for ids in in_order([tasks.submit(attrgetter("ids"), each) for each in pieces]):
                names.add(ids)

        dropped, shown = drops.rows - first, largest_families(drops, first)
        if folder:
            sizes = [each.rows for each in progress]
            words = _write_shards(tasks, job, folder, sizes, dropped, shown)
        else:
            words = _write_files(job, sources, total, dropped, shown, output)
        return outcome_of(drops, first, total, words, names)

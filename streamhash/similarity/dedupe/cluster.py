"""De-duplicating on a Dask cluster, with the result that one machine would give.

Workers hold the sketches of their pieces of the input. Other tasks search a few bands each, and a
piece's own task verifies its rows' candidates, with just the rows that it needs of other pieces.
The client holds only ranks and candidates. No task changes what it is given, so any may run twice.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial, reduce
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.dask_tasks import Future, Tasks, in_order, task_slots, tasks_on
from streamhash._support.jit.compiler import Array
from streamhash.jobs.cluster import check
from streamhash.jobs.copying.cluster import ClusterOutput, Piece, Pieces, read_on_workers
from streamhash.jobs.copying.reading import Files, Handled
from streamhash.jobs.copying.writing import all_but
from streamhash.rows import offsets
from streamhash.similarity.dedupe.boilerplate import LineSketch, find_boilerplate, line_sketcher
from streamhash.similarity.dedupe.candidates import Candidates
from streamhash.similarity.dedupe.decisions import decide
from streamhash.similarity.dedupe.job import Job, Outcome, Sketched, ids_of, stored_ids
from streamhash.similarity.dedupe.report import Findings, RowNames, largest_families
from streamhash.similarity.dedupe.resemblance import resemblances
from streamhash.similarity.dedupe.sketches import Comparison, Features, Seen, Sketch
from streamhash.store.view import View

_STORED_ROWS = 1 << 19  # of a piece of a store
_KEYS_PER_TASK = 1 << 25


class _Sketched(NamedTuple):
    """The value of a piece."""

    sketch: Sketch | None  # None if it has no rows
    ids: list[str]


def _joined(id_column: str | None, batches: Iterator[Handled[Sketched]]) -> _Sketched:
    sketches, ids = [], list[str]()
    for batch in batches:
        sketches.append(batch.result[0])
        ids += ids_of(batch, id_column) if id_column else ()
    return _Sketched(Sketch.joined(sketches) if sketches else None, ids)


def _piece_of_store(comparison: Comparison, view: View, first: int, with_ids: bool) -> Piece:
    sketch = Sketch.joined([comparison.stored_sketch(part) for part in view.parts()])
    return Piece(_Sketched(sketch, list(stored_ids(view, first)) if with_ids else []))


def _keys(bands: range, piece: Any) -> Array:
    return np.array(piece.value.sketch.keys[bands.start : bands.stop])


def _search(
    bands: range, last: int, fixed: int, order: Array, *keys: Array
) -> tuple[Array, Array, Array]:
    candidates = Candidates(len(order), fixed)
    for place, band in enumerate(bands):
        candidates.offer(np.concatenate([each[place] for each in keys])[order], band == last)
    return candidates.exported()


def _features(rows: Array, piece: Any) -> Features:
    features: Features = piece.value.sketch.features.take(rows)
    return features


def _verify(
    comparison: Comparison, rows: Array, others: Array, piece: Any, *needed: Features
) -> Array:
    return resemblances(
        comparison, piece.value.sketch.features, rows, Features.joined(needed), others
    )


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

    def _gathered(self, field: str) -> Iterator[Any]:
        get = attrgetter(f"value.sketch.{field}")
        return in_order([self._tasks.submit(get, each) for each in self._pieces])

    @property
    def seen(self) -> Seen:
        return reduce(Seen.joined, self._gathered("seen"), Seen())

    def priorities(self) -> Array:
        return np.concatenate(list(self._gathered("priorities")))

    def marks(self) -> Iterator[Array]:
        return self._gathered("marks")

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
                tasks.submit(partial(_features, wanted_rows - start), piece)
                for piece, start, wanted_rows in zip(
                    self._pieces,
                    bounds,
                    np.split(wanted, wanted.searchsorted(bounds[1:-1])),
                    strict=False,
                )
                if len(wanted_rows)
            ]
            verify = partial(_verify, self._comparison, rows[part] - bounds[number], places)
            futures.append(tasks.submit(verify, self._pieces[number], *needed))
        found = np.empty(len(rows))
        found[by_owner] = np.concatenate([np.empty(0), *in_order(futures)])
        return found


def _pieces_of_files(tasks: Tasks, job: Job, files: Files) -> Pieces:
    join = partial(_joined, files.options.scan.reading.id)
    return read_on_workers(tasks, files, job.sketchers(files), join)


def _fixed_pieces(tasks: Tasks, job: Job) -> tuple[list[Future], list[int]]:
    """Return the pieces of what the input is compared against, and the rows of each."""
    if isinstance(job.against, Files):
        return _pieces_of_files(tasks, job, job.against)[:2]
    pieces, counts = list[Future](), list[int]()
    for number, part in enumerate(() if job.against is None else job.against.parts(_STORED_ROWS)):
        sketch = partial(_piece_of_store, job.comparison, part, number * _STORED_ROWS, job.with_ids)
        pieces.append(tasks.submit(sketch))
        counts.append(len(part))
    return pieces, counts


def _results(batches: Iterator[Handled[LineSketch]]) -> list[LineSketch]:
    return [batch.result for batch in batches]


def _line_sketches(tasks: Tasks, job: Job) -> Iterator[LineSketch]:
    for files in job.counted_files:
        for piece in in_order(read_on_workers(tasks, files, line_sketcher, _results).futures):
            yield from piece.value


def run_on_cluster(client: Any, job: Job, stack: ExitStack) -> Outcome:
    """Do what `run_locally` does."""
    against = job.against.sources if isinstance(job.against, Files) else ()
    check(client, [*against, *job.files.sources], job.files.hasher, job.files.options)
    output, names = ClusterOutput(job.files, job.destinations, stack), RowNames(stack)
    with tasks_on(client) as tasks:
        if job.counted_files:
            job = job.without(find_boilerplate(_line_sketches(tasks, job), job.memory))
            output.destinations = job.destinations
        fixed, fixed_rows = _fixed_pieces(tasks, job)
        input_pieces = _pieces_of_files(tasks, job, job.files)
        pieces, first = fixed + input_pieces.futures, sum(fixed_rows)
        rows = _ClusterRows(
            tasks, job.comparison, pieces, fixed_rows + input_pieces.rows, task_slots(client)
        )
        findings = Findings.of(rows, decide(rows, job.comparison, lambda needed: None), first)
        if job.with_ids:
            for ids in in_order([tasks.submit(attrgetter("value.ids"), each) for each in pieces]):
                names.add(ids)
        shown = largest_families(findings.duplicates, first)
        words = output.write(
            tasks, input_pieces.progress, partial(all_but, findings.dropped), shown
        )
        return Outcome(findings, sum(input_pieces.rows), words, names, job.comparison.boilerplate)

"""Reading and copying records on a Dask cluster. No task changes what it is given."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, NamedTuple

from streamhash._support.dask_tasks import Future, Tasks, in_order
from streamhash.errors import InputError, ParseError
from streamhash.formats.delimited.parser import CutInQuotesError
from streamhash.jobs.cluster import WorkerSpans, split_for_workers
from streamhash.jobs.copying.reading import Files, Handled, HandlerMaker, Reader, require_rows
from streamhash.jobs.copying.writing import (
    Destinations,
    KeptRecords,
    KeptRecordsOf,
    Outputs,
    write_chosen,
)
from streamhash.jobs.pipeline import JobOptions
from streamhash.jobs.scan.tasks import FileCheck
from streamhash.rows import offsets
from streamhash.sources.progress import SourceProgress, joined_progress, names_of
from streamhash.sources.source import Source
from streamhash.writers.destinations import UnfinishedFolder
from streamhash.writers.outputs import (
    Folder,
    Records,
    mirrored_names,
    open_folder,
)


class Piece(NamedTuple):
    """What a worker has made of a piece of the input."""

    value: Any
    progress: SourceProgress | None = None
    fault: ParseError | CutInQuotesError | None = None  # returned, since Dask would try again


class Pieces(NamedTuple):
    futures: list[Future]  # each of a Piece, in the order of the input
    rows: list[int]  # of each piece
    progress: list[SourceProgress]  # of each source


class _Work(NamedTuple):
    files: Files  # without its sources
    make_handler: HandlerMaker[Any]
    join: Callable[[Iterator[Handled[Any]]], Any]


def _read_piece(work: _Work, source: Source, options: JobOptions) -> Piece:
    reader = Reader(work.files._replace(sources=[source], options=options), work.make_handler)
    try:
        with closing(reader.batches()) as batches:
            return Piece(work.join(batches), reader.progress[0])
    except (ParseError, CutInQuotesError) as error:
        return Piece(None, None, error)


def _without_value(piece: Piece) -> Piece:
    return piece._replace(value=None)


def read_on_workers(
    tasks: Tasks,
    files: Files,
    make_handler: HandlerMaker[Any],
    join: Callable[[Iterator[Handled[Any]]], Any],
) -> Pieces:
    """Have workers read the files in pieces. `join` makes a piece's value of its batches."""
    check = FileCheck(files.options.scan)
    work = tasks.share(_Work(files._replace(sources=()), make_handler, join))

    def submitted(split: WorkerSpans) -> list[tuple[Future, Future]]:
        options = tasks.share(split.options)
        pieces = [tasks.submit(_read_piece, work, span, options) for span in split.spans]
        return [(piece, tasks.submit(_without_value, piece)) for piece in pieces]

    splits = [split_for_workers(source, files.options, check) for source in files.sources]
    found = Pieces([], [], [])
    for source, futures in zip(files.sources, list(map(submitted, splits)), strict=True):
        summaries = [summary.result() for _, summary in futures]
        faults = [each.fault for each in summaries if each.fault]
        if faults and isinstance(faults[0], CutInQuotesError):
            futures = submitted(WorkerSpans([source], files.options))
            summaries = [summary.result() for _, summary in futures]
        lines = 0
        for _, progress, fault in summaries:
            if fault:
                raise ParseError(fault.path, lines + fault.line, fault.cause, fault.text)
            lines += progress.lines
        found.futures.extend(piece for piece, _ in futures)
        found.rows.extend(each.progress.rows for each in summaries)
        found.progress.append(joined_progress([each.progress for each in summaries]))
    require_rows(found.progress)
    return found


def _copy(
    files: Files, rows: int, choices: KeptRecordsOf, shown: Collection[int], outputs: Outputs
) -> dict[int, str]:
    """Read some files again, which had so many `rows`, and write their chosen records."""
    # Tokens are needed only where there can be too many of them, which makes a record a bad one.
    again = files.scanning(is_sample=True, tokenises=bool(files.hasher.interactions))
    reader, changed = (
        Reader(again, lambda: len),
        InputError(f"{names_of(files.sources)} changed while it was read"),
    )

    def records() -> Iterator[Records]:
        left = rows
        for count, _, found, _ in batches:
            assert found
            if (left := left - count) < 0:
                raise changed
            yield found
        if left:
            raise changed

    with closing(reader.batches()) as batches:
        return write_chosen(records(), choices, shown, outputs)


class _Shard(NamedTuple):
    source: Source
    name: str  # within the folder
    choice: KeptRecords
    shown: list[int]


def _copy_shard(
    shard: _Shard, folders: list[UnfinishedFolder | None], destinations: Destinations, files: Files
) -> dict[int, str]:
    source, name, choice, shown = shard
    reading = files.options.scan.reading
    example = destinations.kept.example if destinations.kept else {}
    with ExitStack() as stack:
        kept, dropped = (
            Folder(each, example, stack, {source.path: name}) if each else None for each in folders
        )
        alone = files._replace(sources=[source])
        outputs = Outputs(destinations, reading, kept, dropped)
        words = _copy(alone, len(choice.is_kept), choice.part, shown, outputs)
        for folder in filter(None, (kept, dropped)):
            folder.write_empty([source], reading)
    return words


class ClusterOutput:
    """Outputs that are complete once the stack closes.

    Workers write them if all are folders, and else the client does.
    """

    def __init__(self, files: Files, destinations: Destinations, stack: ExitStack) -> None:
        self._files = files
        self.destinations = destinations  # whose edit may be settled later
        self._folders = list[UnfinishedFolder | None]()
        self._outputs: Outputs | None = None
        reading = files.options.scan.reading
        both = destinations.kept, destinations.dropped
        if destinations.are_any and all(each.is_folder(reading) for each in both if each):
            self._folders = [
                stack.enter_context(open_folder(each, files.sources)) if each else None
                for each in both
            ]
        else:
            self._outputs = Outputs.opened(destinations, files.sources, reading, stack)

    def write(
        self,
        tasks: Tasks,
        progress: Sequence[SourceProgress],
        choices: KeptRecordsOf,
        shown: Collection[int] = (),
    ) -> dict[int, str]:
        """Do as `write_chosen` does, for the files that had this `progress`."""
        files, bounds = self._files, offsets([each.rows for each in progress]).tolist()
        if self._outputs:
            outputs = self._outputs._replace(destinations=self.destinations)
            return _copy(files, bounds[-1], choices, shown, outputs)
        shared, futures = tasks.share(files._replace(sources=())), []
        names = mirrored_names(files.sources)
        for source, name, start, stop in zip(
            files.sources, names, bounds, bounds[1:], strict=False
        ):
            shard = _Shard(source, name, choices(start, stop), [row - start for row in shown])
            copy = partial(_copy_shard, shard, self._folders, self.destinations)
            futures.append(tasks.submit(copy, shared))
        written = zip(bounds, in_order(futures), strict=False)
        return {start + row: text for start, words in written for row, text in words.items()}

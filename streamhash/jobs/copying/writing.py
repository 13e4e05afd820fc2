"""Writing the records that a job has chosen."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from streamhash._support.files import (
    PathLike,
    StorageOptions,
    check_apart,
    display_name,
    is_url,
    location,
)
from streamhash._support.jit import Array
from streamhash._support.remote import family_of
from streamhash.errors import UsageError
from streamhash.formats.reading import Reading
from streamhash.jobs.copying.excerpts import first_words
from streamhash.sources.source import Source
from streamhash.store.guard import refuse_part_of_a_store
from streamhash.writers.editing import Edit, edited
from streamhash.writers.outputs import Destination, Output, Records, open_output


class KeptRecords(NamedTuple):
    """For a run of rows, which are kept and what is added to them."""

    is_kept: Array
    added: Mapping[str, Array] = {}

    def part(self, start: int, stop: int) -> "KeptRecords":
        added = {name: values[start:stop] for name, values in self.added.items()}
        return KeptRecords(self.is_kept[start:stop], added)


@dataclass(frozen=True)
class Destinations:
    """Where a job's records go."""

    kept: Destination | None
    dropped: Destination | None = None
    shorten: Edit | None = None  # the texts of those that a report shows
    writes_shortened: bool = False  # the kept records too

    @classmethod
    def named(
        cls, kept: PathLike | None, dropped: PathLike | None, storage_options: StorageOptions
    ) -> "Destinations":
        names = [None if each is None else location(each) for each in (kept, dropped)]
        check_apart(*names)
        check_apart(*reversed(names))
        first, second = (each and Destination(each, storage_options) for each in names)
        return cls(first or None, second or None)

    @property
    def are_any(self) -> bool:
        return bool(self.kept or self.dropped)


class Outputs(NamedTuple):
    """The open files or folders of some destinations."""

    destinations: Destinations
    reading: Reading
    kept: Output | None
    dropped: Output | None

    @classmethod
    def opened(
        cls,
        destinations: Destinations,
        sources: Sequence[Source],
        reading: Reading,
        stack: ExitStack,
    ) -> "Outputs":
        kept, dropped = (
            stack.enter_context(open_output(each, sources, reading)) if each else None
            for each in (destinations.kept, destinations.dropped)
        )
        return cls(destinations, reading, kept, dropped)

    def _shortened(self, records: Records, rows: Array) -> Records:
        records = records._replace(raw=records.raw.take(rows))
        edit = self.destinations.shorten
        return edited(records, self.reading.text, edit) if edit else records

    def first_words(self, records: Records, row: int) -> str:
        return first_words(self._shortened(records, np.array([row])), 0, self.reading)

    def write(self, records: Records, choice: KeptRecords) -> None:
        kept = np.flatnonzero(choice.is_kept)
        if self.kept and self.destinations.writes_shortened:
            self.kept.write(self._shortened(records, kept), {})
        elif self.kept:
            added = {name: values[kept] for name, values in choice.added.items()}
            self.kept.write(records._replace(raw=records.raw.take(kept)), added)
        if self.dropped:
            self.dropped.write(records._replace(raw=records.raw.take(~choice.is_kept)), {})


KeptRecordsOf: TypeAlias = Callable[[int, int], KeptRecords]
"""Gives the choice for the rows from a start to a stop. It is asked for each run once, in order."""


def all_but(dropped: Array, start: int, stop: int) -> KeptRecords:
    """Choose the rows of a run that are not among the ascending `dropped` ones."""
    is_kept = np.ones(stop - start, np.bool_)
    is_kept[dropped[slice(*dropped.searchsorted([start, stop]))] - start] = False
    return KeptRecords(is_kept)


def write_chosen(
    batches: Iterable[Records],
    choices: KeptRecordsOf,
    shown: Collection[int],
    outputs: Outputs,
) -> dict[int, str]:
    """Write the chosen records. Return the first words of the rows that are to be `shown`."""
    start, words = 0, {}
    for records in batches:
        stop = start + len(records.raw.starts)
        for row in (row for row in shown if start <= row < stop):
            words[row] = outputs.first_words(records, row - start)
        if outputs.destinations.are_any:
            outputs.write(records, choices(start, stop))
        start = stop
    return words


def _is_same_file(one: str, other: str) -> bool:
    if is_url(one) or is_url(other):
        places = [
            (family_of(each), each.partition("://")[2].partition("?")[0]) for each in (one, other)
        ]
        return places[0] == places[1]
    return Path(one).is_file() and Path(other).is_file() and Path(one).samefile(other)


def refuse_inputs(outputs: Iterable[PathLike | None], sources: Sequence[Source]) -> None:
    """Refuse an output that would replace one of the sources, or lie within a store."""
    for name in map(location, filter(None, outputs)):
        if any(_is_same_file(name, source.path) for source in sources):
            raise UsageError(f"the output {display_name(name)} is also an input; it was left alone")
        if not is_url(name):
            refuse_part_of_a_store(Path(name))

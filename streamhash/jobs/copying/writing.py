"""Writing the records that a job has chosen."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from streamhash._support.files import PathLike, display_name, is_url, location
from streamhash._support.jit import Array
from streamhash._support.remote import family_of
from streamhash.errors import UsageError
from streamhash.formats.reading import Reading
from streamhash.jobs.copying.excerpts import first_words
from streamhash.sources.source import Source
from streamhash.store.guard import refuse_part_of_a_store
from streamhash.writers.outputs import Output, Records


class KeptRecords(NamedTuple):
    """For a run of rows, which are kept and what is added to them."""

    is_kept: Array
    added: Mapping[str, Array] = {}

    def part(self, start: int, stop: int) -> "KeptRecords":
        added = {name: values[start:stop] for name, values in self.added.items()}
        return KeptRecords(self.is_kept[start:stop], added)

    def write(self, records: Records, output: Output) -> None:
        kept = np.flatnonzero(self.is_kept)
        added = {name: values[kept] for name, values in self.added.items()}
        output.write(records._replace(raw=records.raw.take(kept)), added)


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
    reading: Reading,
    output: Output | None,
) -> dict[int, str]:
    """Write the chosen records. Return the first words of the rows that are to be `shown`."""
    start, words = 0, {}
    for records in batches:
        stop = start + len(records.raw.starts)
        for row in (row for row in shown if start <= row < stop):
            words[row] = first_words(records, row - start, reading)
        if output:
            choices(start, stop).write(records, output)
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

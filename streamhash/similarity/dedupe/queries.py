"""Reading the records that `containing` names, as queries to look for."""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, NamedTuple

from streamhash._support.checks import memory_budget, warn
from streamhash._support.display import counted, excerpt, format_size
from streamhash._support.files import StorageOptions
from streamhash._support.jit import Array
from streamhash.errors import InputError, SetupError
from streamhash.features.inference.columns import Purpose
from streamhash.formats.cells import Cells
from streamhash.hashing.hasher import MinHasher
from streamhash.jobs.copying.reading import Files, Reader, require_rows
from streamhash.jobs.pipeline import JobOptions
from streamhash.rows import Batch
from streamhash.similarity.dedupe.passages import (
    BYTES_PER_LETTER,
    LEAST_LETTERS,
    PassageIndex,
    index_passages,
    letters_of,
)
from streamhash.similarity.dedupe.report import row_names
from streamhash.sources.finding import Selection
from streamhash.sources.progress import names_of
from streamhash.sources.source import Source

_AS_TEXTS = Purpose(tokens="words:1", for_queries=True)


class Queries(NamedTuple):
    passages: PassageIndex
    names: list[str]  # of the record that each query comes from
    sources: list[Source]


def _files(inputs: Any, options: JobOptions, storage_options: StorageOptions) -> Files:
    """Find the queries' texts: in the corpus's columns if they have those, or else by a guess."""
    plain = replace(options, given={}, selection=Selection(is_test=True))
    sources = plain.find_sources(inputs, storage_options)
    found = None
    if "text" in options.given and not sources[0].is_pipe:
        with suppress(InputError):
            named = replace(plain, given={"text": options.given["text"]})
            found = named.with_sample(sources, None, _AS_TEXTS)
    plain, sources, _ = found or plain.with_sample(sources, None, _AS_TEXTS)
    reading = plain.scan.reading
    if not (reading.tokens or reading.is_table):
        raise InputError(f"--containing looks for texts, and {sources[0].name} has {reading}")
    reading = replace(reading, id=options.given.get("id", "id"), group=None)
    files = Files(sources, MinHasher(), plain)
    return files.scanning(reading=reading, keeps_texts=True, tokenises=False)


def _make_handler() -> Callable[[Batch], tuple[list[tuple[bytes, ...]], Array | None, list[str]]]:
    def reduce(batch: Batch) -> tuple[list[tuple[bytes, ...]], Array | None, list[str]]:
        cells = batch.targets.cells
        columns: list[Cells] = [cells.column(place) for place in range(cells.starts.shape[1])]
        shown = [excerpt(columns[0].raw(row), 40) for row in range(len(batch))]
        return list(zip(*map(letters_of, columns), strict=True)), batch.targets.ids, shown

    return reduce


def read_queries(inputs: Any, options: JobOptions, storage_options: StorageOptions) -> Queries:
    """Index each text of each record. `options` are those of the corpus."""
    files = _files(inputs, options, storage_options)
    reader = Reader(files, _make_handler)
    budget = memory_budget(options.memory)
    names = dict[bytes, str]()
    too_short = list[str]()
    needed = 0
    with closing(reader.batches()) as batches:
        for (rows, ids, shown), lines, _, source in batches:
            for texts, name, start in zip(rows, row_names(ids, source, lines), shown, strict=True):
                usable = [text for text in texts if len(text) >= LEAST_LETTERS]
                for text in usable:
                    if text not in names:
                        needed += BYTES_PER_LETTER * len(text)
                        if needed <= budget:  # or else they are only counted, for the error
                            names[text] = name
                if not usable:
                    too_short.append(start)
    require_rows(reader.progress)
    where = names_of(files.sources)
    if needed > budget:
        raise SetupError(
            f"indexing the texts of {where} needs {format_size(needed)} of memory, and the budget "
            f"is {format_size(budget)}; raise --memory, or look for a part of them at a time"
        )
    if not names:
        raise InputError(f"{where} has no text of {LEAST_LETTERS} letters or more to look for")
    if too_short:
        warn(
            f"{where} has {counted(len(too_short), 'record')} too short to look for, as a text of "
            f"under {LEAST_LETTERS} letters could stand in any record; the first is "
            f"'{too_short[0]}'"
        )
    return Queries(index_passages(list(names)), list(names.values()), list(files.sources))

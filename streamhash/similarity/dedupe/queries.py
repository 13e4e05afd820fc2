"""Reading the benchmarks that `containing` names, as queries to look for."""

import ast
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.checks import memory_budget, warn
from streamhash._support.display import counted, format_size
from streamhash._support.files import StorageOptions
from streamhash._support.jit.compiler import Array
from streamhash.errors import InputError, SetupError
from streamhash.formats.cells import Cells
from streamhash.formats.columns import column_key, listed
from streamhash.formats.reading import Reading
from streamhash.formats.strings import Field, fields_of, fields_within
from streamhash.hashing.hasher import MinHasher
from streamhash.jobs.copying.reading import Files, Reader, require_rows
from streamhash.jobs.pipeline import JobOptions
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

# Three words, or a run of a script that has no spaces.
_PROSE = re.compile(r"\S\s+\S+\s+\S|[\u0e00-\U0010ffff]{6}")
_PROSE_SHARE = 0.05  # of a field's strings
_MOST_SHARING, _MOST_SHARE = 8, 0.1  # of the records; more than both make a text a template
_RECORDS_AT_ONCE = 200
_HEADER_WORDS = 6  # a column's name that has so many is a record of a file without a header


class Benchmark(NamedTuple):
    """What became of one file of `containing`."""

    path: str
    records: int
    fields: list[str]  # whose strings are queries
    unread_fields: list[str]  # which are no prose
    queries: int  # the distinct ones that were looked for
    too_short: int
    templates: int  # texts that many of its records share, and that were not looked for
    found: int = 0  # of the queries


class Queries(NamedTuple):
    passages: PassageIndex
    names: list[str]  # of the record that each query comes from
    sources: list[Source]
    benchmarks: list[tuple[Benchmark, list[int]]]  # each with the numbers of its queries

    def accounts(self, found: Array) -> list[Benchmark]:
        return [
            each._replace(found=int(np.isin(numbers, found).sum()))
            for each, numbers in self.benchmarks
        ]


@dataclass
class _FieldTexts:
    """The strings of one field of a benchmark."""

    count: int = 0
    prose: int = 0
    names: dict[bytes, str] = field(default_factory=dict)  # each text's letters, and first record
    repeats: Counter[bytes] = field(default_factory=Counter)
    too_short: Counter[str] = field(default_factory=Counter)  # by the record's name
    first_short: str = ""

    def add(self, text: str, letters: bytes, name: str) -> None:
        self.count += 1
        self.prose += _PROSE.search(text) is not None
        if len(letters) >= LEAST_LETTERS:
            self.names.setdefault(letters, name)
            self.repeats[letters] += 1
        else:
            self.too_short[name] += 1
            self.first_short = self.first_short or text.strip()[:40]


def _elements(fields: list[Field]) -> Iterator[Field]:
    """Yield strings that are not blank, and those of a list that a data frame has saved as one."""
    for name, text in fields:
        elements = []
        if text.startswith(("['", '["', "[{")):
            with (
                suppress(ValueError, SyntaxError, TypeError, RecursionError),
                warnings.catch_warnings(),
            ):
                warnings.simplefilter("ignore")  # of escapes that Python does not know
                elements = list(fields_within(ast.literal_eval(text), name))
        yield from (each for each in elements or [Field(name, text)] if each.text.strip())


def _records_of(files: Files) -> Iterator[tuple[str, list[Field]]]:
    """Yield the name and the strings of each record of one file."""
    reader = Reader(files, lambda: attrgetter("targets.ids"))
    header: Sequence[str] = ()
    with closing(reader.batches()) as batches:
        for ids, lines, records, source in batches:
            assert records
            found = fields_of(records.raw, records.dialect)
            yield from zip(row_names(ids, source, lines), found, strict=True)
            header = records.dialect.columns if records.dialect.header else ()
    require_rows(reader.progress)
    if any(len(name.split()) >= _HEADER_WORDS for name in header):
        yield f"{files.sources[0].name}:1", list(map(Field, header, header))


def _warn_of_short(path: str, fields: dict[str, _FieldTexts]) -> None:
    (name, first), *others = fields.items()
    warn(
        f"the benchmark {path} has {counted(len(first.too_short), 'record')} too short to look for "
        f"in {listed([name])}"
        + "".join(f" and {len(each.too_short):,} in {listed([name])}" for name, each in others)
        + f", as a text of under {LEAST_LETTERS} letters could stand in any record; the first is "
        + listed([first.first_short])
    )


class _QueryReader:
    """Gathers the distinct queries of one file after another."""

    def __init__(self, budget: int) -> None:
        self.numbers = dict[bytes, int]()
        self.names = list[str]()
        self.needed = 0  # bytes, for the index
        self._budget = budget

    def _fields(self, files: Files) -> tuple[int, dict[str, _FieldTexts]]:
        fields = defaultdict[str, _FieldTexts](_FieldTexts)
        records = 0
        rows = _records_of(files)
        while some := list(islice(rows, _RECORDS_AT_ONCE)):
            records += len(some)
            strings = [(name, each) for name, found in some for each in _elements(found)]
            reduced = letters_of(Cells.of(each.text for _, each in strings))
            for (name, (field_name, text)), letters in zip(strings, reduced, strict=True):
                if len(letters) >= LEAST_LETTERS and letters not in fields[field_name].names:
                    self.needed += BYTES_PER_LETTER * len(letters) * (letters not in self.numbers)
                if self.needed <= self._budget:  # or else they are only counted, for the error
                    fields[field_name].add(text, letters, name)
        return records, fields

    def read(self, files: Files) -> tuple[Benchmark, list[int]]:
        path = files.sources[0].name
        records, fields = self._fields(files)
        prose = {
            name: each for name, each in fields.items() if each.prose > _PROSE_SHARE * each.count
        }
        prose = prose or fields
        most = max(min(_MOST_SHARING, records / 2), _MOST_SHARE * records, 2)
        names = {text: name for each in prose.values() for text, name in each.names.items()}
        templates = {
            text for each in prose.values() for text, n in each.repeats.items() if n > most
        }
        if len(templates) == len(names):
            templates = set()
        numbers = []
        for text, name in names.items():
            if text not in templates:
                numbers.append(self.numbers.setdefault(text, len(self.numbers)))
                self.names += [name] * (len(self.numbers) - len(self.names))
        short = {name: each for name, each in prose.items() if each.too_short}
        too_short = sum(each.too_short.total() for each in short.values())
        if short and numbers:
            _warn_of_short(path, short)
        unread = [name for name in fields if name not in prose]
        account = Benchmark(
            path, records, list(prose), unread, len(numbers), too_short, len(templates)
        )
        return account, numbers


def read_queries(inputs: Any, options: JobOptions, storage_options: StorageOptions) -> Queries:
    """Index each string of prose in each record. `options` are those of the corpus."""
    plain = replace(options, given={}, selection=Selection(is_test=True))
    sources = plain.find_sources(inputs, storage_options)
    reading = Reading(tokens="words:1", id=column_key(options.given.get("id", "id")))
    budget = memory_budget(options.memory)
    reader = _QueryReader(budget)
    files = Files((), MinHasher(), plain).scanning(
        reading=reading,
        for_queries=True,
        keeps_records=True,
        tokenises=False,
        takes_any_columns=True,
    )
    benchmarks = [reader.read(files._replace(sources=[source])) for source in sources]
    if reader.needed > budget:
        raise SetupError(
            f"indexing the texts of {names_of(sources)} needs {format_size(reader.needed)} of "
            f"memory, and the budget is {format_size(budget)}; raise --memory, or look for a part "
            "of them at a time"
        )
    if bare := [each.path for each, numbers in benchmarks if not numbers]:
        message = (
            f"the benchmark {bare[0]} has no text of {LEAST_LETTERS} letters or more to look for"
        )
        if not reader.numbers:
            raise InputError(message)
        warn(message)
    return Queries(index_passages(list(reader.numbers)), reader.names, sources, benchmarks)

"""Where records go: into one file, or into a folder that mirrors the inputs."""

import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import BinaryIO, NamedTuple, Protocol

from streamhash._support.files import StorageOptions, is_url
from streamhash._support.threads import Stop
from streamhash.errors import InputError, UsageError
from streamhash.formats.data_file import open_data_file
from streamhash.formats.parsed import Dialect, RawRecords
from streamhash.formats.reading import Reading
from streamhash.sources.compressed.compression import compressing
from streamhash.sources.names import is_workbook_name, partitions_of
from streamhash.sources.source import Source
from streamhash.sources.unpacking import open_bytes
from streamhash.writers.added import Added
from streamhash.writers.arrow import ArrowWriter
from streamhash.writers.delimited import DelimitedWriter
from streamhash.writers.destinations import UnfinishedFolder, file_output, folder_output
from streamhash.writers.dialects import FOLDER_ADVICE, Input, kind_of, shared_dialect
from streamhash.writers.lines import JsonWriter, MismatchError, RecordWriter

_WRITERS: dict[str, type[RecordWriter]] = {
    "jsonl": JsonWriter,
    "json": JsonWriter,
    "csv": DelimitedWriter,
    "parquet": ArrowWriter,
    "arrow": ArrowWriter,
    "arrow stream": ArrowWriter,
}


class Records(NamedTuple):
    """Some records of one source, as they are written there."""

    source: Source
    dialect: Dialect
    raw: RawRecords


@dataclass(frozen=True)
class Destination:
    """A path, a URL or `-` for records. The `example` has a row of the columns that they gain."""

    name: str
    storage_options: StorageOptions = None
    example: Added = field(default_factory=dict)

    def is_folder(self, reading: Reading) -> bool:
        name = self.name
        return name.endswith(("/", os.sep)) or Path(name).is_dir() or reading.format == "files"


class Output(Protocol):
    def write(self, records: Records, added: Added) -> None: ...


@contextmanager
def writing(file: BinaryIO, dialect: Dialect, example: Added) -> Iterator[RecordWriter]:
    """Yield the writer of a file in this dialect, and finish the file after it."""
    writer = _WRITERS.get(dialect.format, RecordWriter)(file, dialect, example)
    try:
        yield writer
        writer.finish()
    finally:
        writer.abandon()


class _OneFile:
    """Writes all records to one file.

    Parquet and Arrow are begun at once, so that types which do not fit together are refused before
    the long work. Text is begun with its first records, as those may come from a pipe.
    """

    def __init__(
        self,
        destination: Destination,
        stack: ExitStack,
        sources: Sequence[Source],
        reading: Reading,
    ) -> None:
        self._destination = destination
        self._stack = stack
        self._file = stack.enter_context(file_output(destination.name, destination.storage_options))
        self._inputs = list(_known_inputs(sources, reading))
        self._writer: RecordWriter | None = None
        if self._inputs and self._inputs[0].dialect.schema is not None:
            self._writer = self._begun()

    def _begun(self) -> RecordWriter:
        name, example = self._destination.name, self._destination.example
        shared = shared_dialect(name, self._inputs, example)
        return self._stack.enter_context(writing(self._file, shared, example))

    def write(self, records: Records, added: Added) -> None:
        source, dialect, raw = records
        if not self._writer:
            later = (each for each in self._inputs if each.source.path != source.path)
            self._inputs = [Input(source, dialect), *later]
            self._writer = self._begun()
        first = self._inputs[0].dialect
        try:
            if kind_of(dialect.format) != kind_of(first.format) or dialect.decimal != first.decimal:
                raise MismatchError("another format or other columns")
            if dialect.schema is not None and source.is_pipe and dialect.schema != first.schema:
                raise MismatchError("other columns or types, which a pipe shows too late")
            self._writer.write(raw, dialect, added)
        except MismatchError as error:
            raise InputError(
                f"{source.name} has {error}, so it cannot go into this file with the records "
                f"before it; {FOLDER_ADVICE}"
            ) from error


def mirrored_names(sources: Sequence[Source]) -> list[str]:
    """Return each source's path below the folder that holds them all, and their partitions."""
    paths = [
        PurePosixPath(
            "/", os.path.normpath(each.path.partition("?")[0] if is_url(each.path) else each.path)
        )
        for each in sources
    ]
    root = PurePosixPath(os.path.commonpath([path.parent for path in paths]))
    while any(source.partitions for source in sources) and "=" in root.name:
        root = root.parent
    names = [str(path.relative_to(root)) for path in paths]
    if len(set(names)) < len(names) or any(
        each.is_pipe
        or each.member
        or is_workbook_name(each.path)
        or re.search(r"\.(zip|tar|tgz)(\.\w+)?$", each.path)
        for each in sources
    ):
        raise UsageError(
            "a folder mirrors the input files, so none may be a pipe, an archive, a workbook or "
            "given twice; write to one file"
        )
    return names


class Folder:
    """Writes each source's records to a file of its own, which `names` has by its path."""

    def __init__(
        self, folder: UnfinishedFolder, example: Added, stack: ExitStack, names: Mapping[str, str]
    ) -> None:
        self._folder, self._example, self._names = folder, example, names
        self._open = stack.enter_context(ExitStack())
        self._current: tuple[str, RecordWriter] | None = None
        self._begun = set[str]()

    def write(self, records: Records, added: Added) -> None:
        source, dialect, raw = records
        name = self._names[source.path]
        if dialect.format == "files":
            if len(raw.starts):
                with self._folder.created(name) as file, open_bytes(source, Stop()) as original:
                    shutil.copyfileobj(original, file)
            return
        dialect = _without_partitions(dialect, name)
        try:
            self._writer(source, dialect).write(raw, dialect, added)
        except MismatchError as error:
            raise InputError(f"{source.name} cannot be copied, as it has {error}") from error

    def write_empty(self, sources: Sequence[Source], reading: Reading) -> None:
        """Give a file to each of these sources that had no records."""
        for source in sources:
            name = self._names[source.path]
            if name not in self._begun and reading.format != "files":
                with open_data_file(source, reading, Stop()) as opened:
                    self._writer(source, _without_partitions(opened.dialect, name))

    def _writer(self, source: Source, dialect: Dialect) -> RecordWriter:
        """Return the writer of this source's file, and finish the one before it."""
        name = self._names[source.path]
        if not self._current or self._current[0] != name:
            self._open.close()
            file = self._open.enter_context(self._folder.created(name))
            file = self._open.enter_context(compressing(file, name))
            output = shared_dialect(name, [Input(source, dialect)], self._example)
            self._current = name, self._open.enter_context(writing(file, output, self._example))
            self._begun.add(name)
        return self._current[1]


def _without_partitions(dialect: Dialect, name: str) -> Dialect:
    """Leave out the constant columns that the mirrored file has in its path."""
    in_path = dict(partitions_of(name))
    return replace(
        dialect, constants=tuple(each for each in dialect.constants if each[0] not in in_path)
    )


def _known_inputs(sources: Sequence[Source], reading: Reading) -> Iterator[Input]:
    """Yield the dialects that can be known before the job. It will report any fault."""
    for source in sources:
        if not source.is_pipe:
            with suppress(InputError), open_data_file(source, reading, Stop()) as opened:
                yield Input(source, opened.dialect)


@contextmanager
def open_folder(destination: Destination, sources: Sequence[Source]) -> Iterator[UnfinishedFolder]:
    """Open a folder that is to mirror these sources, if they can be mirrored."""
    if destination.name == "-":
        raise UsageError("each file is a document, so the output is a folder, as in -o kept/")
    mirrored_names(sources)
    with folder_output(destination.name, destination.storage_options) as folder:
        yield folder


@contextmanager
def open_output(
    destination: Destination, sources: Sequence[Source], reading: Reading
) -> Iterator[Output]:
    """Open a file or a folder that appears whole, or not at all."""
    with ExitStack() as stack:
        if not destination.is_folder(reading):
            yield _OneFile(destination, stack, sources, reading)
            return
        unfinished = stack.enter_context(open_folder(destination, sources))
        names = dict(zip((each.path for each in sources), mirrored_names(sources), strict=True))
        yield (folder := Folder(unfinished, destination.example, stack, names))
        folder.write_empty(sources, reading)

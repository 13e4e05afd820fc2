"""Where the kept records go: into one file, or into a folder that mirrors the inputs."""

import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, Protocol

from streamhash._support.checks import note
from streamhash._support.display import reason
from streamhash._support.files import display_name, is_url, output_folder, replacing
from streamhash._support.threads import Stop
from streamhash.errors import InputError, StreamHashError, UsageError
from streamhash.formats.arrow.library import arrow
from streamhash.formats.data_file import open_data_file
from streamhash.formats.detection import format_by_name
from streamhash.formats.parsed import Dialect, RawRecords
from streamhash.formats.reading import Reading
from streamhash.similarity.dedupe.writers import RecordWriter, delimited_lines, writer_class
from streamhash.sources.compressed.compression import compressing, text_output
from streamhash.sources.source import Source
from streamhash.sources.unpacking import open_bytes

_KIND_NAMES = {
    "jsonl": "JSON",
    "json": "JSON",
    "csv": "CSV",
    "tsv": "TSV",
    "parquet": "Parquet",
    "vw": "Vowpal Wabbit's format",
    "libsvm": "LibSVM",
    "text": "plain text",
}


class Output(Protocol):
    def write(self, source: Source, raw: RawRecords, dialect: Dialect) -> None: ...


def _kind(format_name: str) -> str:
    return _KIND_NAMES.get(format_name, "Arrow")


def _mismatch(name: str, what: str) -> InputError:
    return InputError(
        f"{name} has {what} than the first input, so one file cannot hold both; a folder can, "
        "as in -o kept/"
    )


def _shared_schema(dialects: Sequence[Dialect]) -> Any:
    pa, first = arrow(), dialects[0]
    try:
        schema = pa.unify_schemas([each.schema for each in dialects], promote_options="permissive")
    except pa.ArrowException:  # the file that does not fit is named when it is written
        schema = first.schema
    fields = [schema.field(name) for name in first.schema.names]
    return pa.schema(
        [*fields, *((name, pa.string()) for name, _ in first.constants)], first.schema.metadata
    )


def _as_named(name: str, source: Source, dialect: Dialect) -> Dialect:
    """Change a dialect to the format that the output's name says, if no value can suffer."""
    named = format_by_name(name)
    if dialect.format == "json" and re.search(r"\.(jsonl|ndjson)(\.\w+)?$", name, re.I):
        return replace(dialect, format="jsonl")
    if named in (None, format_by_name(source.name)) or (named == "text" and dialect.schema is None):
        return dialect
    if named in ("csv", "tsv") and dialect.format == "csv":
        if (named == "tsv") == (dialect.delimiter == "\t"):
            return dialect
        return replace(dialect, delimiter="\t" if named == "tsv" else ",", quotes=True)
    if _kind(str(named)) == _kind(dialect.format):
        return dialect
    if named in ("parquet", "arrow") and dialect.schema is not None:
        return replace(dialect, format=named)
    raise UsageError(
        f"{display_name(name)} is named like {_kind(str(named))}, but the records are "
        f"{_kind(dialect.format)}, and they are written as they were read; give the "
        "output a name like the input's"
    )


def _shared_dialect(name: str, source: Source, dialects: Sequence[Dialect]) -> Dialect:
    """Return the dialect of one file that can hold the records of all these."""
    first = dialects[0]
    alike = [each for each in dialects if _kind(each.format) == _kind(first.format)]
    shared = replace(
        first, quotes=any(each.quotes for each in alike), columns=first.all_columns, constants=()
    )
    if len({each.encoding for each in alike}) > 1:
        note("the inputs have several encodings, so the output is UTF-8")
        shared = replace(shared, encoding="utf-8")
    if first.schema is not None:
        shared = replace(shared, schema=_shared_schema(alike))
    shared = _as_named(name, source, shared)
    if first.header and (shared.columns, shared.delimiter, shared.quotes) != (
        first.columns,
        first.delimiter,
        first.quotes,
    ):
        shared = replace(shared, has_trailing_delimiter=False)
        shared = replace(
            shared, header=delimited_lines([[each.encode() for each in shared.columns]], shared)
        )
    return shared


class _OneFile:
    def __init__(self, name: str, stack: ExitStack, dialects: Sequence[Dialect]) -> None:
        self._name, self._stack, self._later = name, stack, dialects
        self._file = stack.enter_context(text_output(name))
        self._first: tuple[Dialect, RecordWriter] | None = None

    def write(self, source: Source, raw: RawRecords, dialect: Dialect) -> None:
        if not self._first:
            output = _shared_dialect(self._name, source, [dialect, *self._later])
            self._first = dialect, self._stack.enter_context(_writing(self._file, output))
        first, writer = self._first
        if _kind(dialect.format) != _kind(first.format) or dialect.decimal != first.decimal:
            raise _mismatch(source.name, "another format or other columns")
        try:
            writer.write(raw, dialect)
        except UnicodeEncodeError:
            raise _mismatch(source.name, "another encoding") from None
        except ValueError as error:
            raise _mismatch(source.name, str(error)) from error


@contextmanager
def _writing(file: BinaryIO, dialect: Dialect) -> Iterator[RecordWriter]:
    writer = writer_class(dialect)(file, dialect)
    try:
        yield writer
        writer.finish()
    finally:
        writer.abandon()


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
        each.is_pipe or each.member or re.search(r"\.(zip|tar|tgz)(\.\w+)?$", each.path)
        for each in sources
    ):
        raise UsageError(
            "a folder mirrors the input files, so none may be a pipe, an archive or given "
            "twice; write to one file"
        )
    return names


class Folder:
    """Writes each source's records under its own name in a folder that is still `temporary`."""

    def __init__(
        self, name: str, temporary: Path, stack: ExitStack, names: Mapping[str, str]
    ) -> None:
        self._name, self._temporary, self._names = name, temporary, names
        self._open = stack.enter_context(ExitStack())
        self._current: tuple[str, RecordWriter] | None = None
        self._begun = set[str]()

    def write(self, source: Source, raw: RawRecords, dialect: Dialect) -> None:
        name = self._names[source.path]
        if dialect.format == "files":
            if len(raw.starts):
                with self._created(name) as file, open_bytes(source, Stop()) as original:
                    shutil.copyfileobj(original, file)
            return
        dialect = replace(dialect, constants=())  # they stay in the path
        self._writer(name, dialect).write(raw, dialect)

    def write_empty(self, sources: Sequence[Source], reading: Reading) -> None:
        """Give a file to each of these sources that had no records."""
        for source in sources:
            name = self._names[source.path]
            if name not in self._begun and reading.format != "files":
                with open_data_file(source, reading, Stop()) as opened:
                    self._writer(name, replace(opened.dialect, constants=()))

    def _writer(self, name: str, dialect: Dialect) -> RecordWriter:
        """Return the writer of this file, and finish the one before it."""
        if not self._current or self._current[0] != name:
            self._open.close()
            file = self._open.enter_context(self._created(name))
            file = self._open.enter_context(compressing(file, name))
            self._current = name, self._open.enter_context(_writing(file, dialect))
            self._begun.add(name)
        return self._current[1]

    @contextmanager
    def _created(self, name: str) -> Iterator[BinaryIO]:
        path = self._temporary / name
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as file:  # as two workers may write it at once
                yield file
        except OSError as error:
            raise StreamHashError(
                f"cannot write {display_name(str(Path(self._name, name)))}: {reason(error)}"
            ) from error


def is_folder(output: str, reading: Reading) -> bool:
    return output.endswith(("/", os.sep)) or Path(output).is_dir() or reading.format == "files"


def _dialects(sources: Sequence[Source], reading: Reading) -> Iterator[Dialect]:
    """Yield the dialects that can be known before the job. It will report any fault."""
    for source in sources:
        if not source.is_pipe:
            with suppress(InputError), open_data_file(source, reading, Stop()) as opened:
                yield opened.dialect


@contextmanager
def open_output(name: str, sources: Sequence[Source], reading: Reading) -> Iterator[Output]:
    """Open a file or a folder that appears whole, or not at all."""
    with ExitStack() as stack:
        if not is_folder(name, reading):
            yield _OneFile(name, stack, list(_dialects(sources[1:], reading)))
        elif name == "-":
            raise UsageError("each file is a document, so the output is a folder, as in -o kept/")
        else:
            names = dict(zip((each.path for each in sources), mirrored_names(sources), strict=True))
            folder = Folder(name, stack.enter_context(output_folder(name)), stack, names)
            yield folder
            folder.write_empty(sources, reading)

"""Writing records that are lines or JSON objects."""

import codecs
import json
from typing import BinaryIO

from streamhash._support.display import printable
from streamhash.formats.cells import decoded
from streamhash.formats.columns import parent_keys
from streamhash.formats.json.parser import decode_record
from streamhash.formats.parsed import Dialect, RawRecords
from streamhash.writers.added import Added, as_texts, as_values, free_names


class MismatchError(ValueError):
    """The output cannot hold some records. The message says what they have, like "other types"."""


class RecordWriter:
    """Writes lines as they were read, in the encoding of the output's dialect.

    The `example` has a row of the columns that will be added. Those come first, before a tab each.
    """

    def __init__(self, file: BinaryIO, output: Dialect, example: Added) -> None:
        self._file, self._output = file, output
        self._encoder = output.encoding and codecs.getincrementalencoder(output.encoding)()

    def _put(self, text: bytes) -> None:
        if not self._encoder or (self._output.encoding == "utf-8" and text.isascii()):
            self._file.write(text)
            return
        try:
            self._file.write(self._encoder.encode(decoded(text)))
        except UnicodeEncodeError:
            raise MismatchError("characters that the output's encoding lacks") from None

    def write(self, raw: RawRecords, dialect: Dialect, added: Added) -> None:
        """Write records of this dialect, or raise a MismatchError."""
        if not added:
            self._put(raw.joined())
            return
        columns = ([printable(text).encode() for text in as_texts(each)] for each in added.values())
        self._put(b"".join(map(b"\t".join, zip(*columns, raw.texts(), strict=True))))

    def finish(self) -> None:
        """End the file."""

    def abandon(self) -> None:
        """Let go of the file, whether it is finished or not."""


class JsonWriter(RecordWriter):
    """Writes JSON lines or an array. Further members go before an object's closing brace."""

    def __init__(self, file: BinaryIO, output: Dialect, example: Added) -> None:
        super().__init__(file, output, example)
        self._names = free_names(example, [*output.all_columns, *parent_keys(output.all_columns)])
        self._before = b"[\n"

    def write(self, raw: RawRecords, dialect: Dialect, added: Added) -> None:
        if dialect.format == self._output.format == "jsonl" and not (dialect.constants or added):
            self._put(raw.joined())
            return
        records = [each.strip() for each in raw.texts()]
        if dialect.constants or added:
            records = self._extended(records, dict(dialect.constants), added)
        if self._output.format == "jsonl":
            if dialect.format != "jsonl":
                records = [b" ".join(each.splitlines()) for each in records]
            self._put(b"\n".join([*records, b""]))
        elif records:
            self._put(self._before + b",\n".join(records))
            self._before = b",\n"

    def _extended(
        self, records: list[bytes], constants: dict[str, str], added: Added
    ) -> list[bytes]:
        for name in (*constants, *self._names):
            key = json.dumps(name).encode()
            if any(key in each and name in decode_record(each) for each in records):
                raise MismatchError(
                    f"a key {name!r} in just some records, which is also to be added"
                )
        columns = [as_values(each) for each in added.values()]
        extended = []
        for record, *values in zip(records, *columns, strict=True):
            members = json.dumps(constants | dict(zip(self._names, values, strict=True))).encode()
            opening = record[:-1].rstrip()
            extended.append(opening + (b"" if opening.endswith(b"{") else b", ") + members[1:])
        return extended

    def finish(self) -> None:
        if self._output.format == "json":
            self._put(b"\n]\n" if self._before == b",\n" else b"[]\n")

"""One file, pipe or URL that a job reads."""

import io
from dataclasses import dataclass, field

from streamhash._support.files import StorageOptions, is_url

STDIN = "-"
MEMBER_SEPARATOR = "::"


@dataclass(frozen=True)
class TableEdits:
    """What a Delta or Iceberg table's log has changed about a Parquet file since it was written."""

    deleted: bytes = field(default=b"", repr=False)  # the ascending numbers of rows, as int64
    # Today's name of each field, by its id or else by its name in the file. Others are dropped.
    names: tuple[tuple[int | str, str], ...] = ()


@dataclass(frozen=True)
class Source:
    """One file, pipe or URL. A pipe has no `size`; `stamp` changes when a file is rewritten."""

    name: str
    path: str
    size: int | None = None
    stamp: str | None = None
    member: str | None = None  # of an archive, or a workbook's sheet
    span: tuple[int, int] | None = None  # only the lines that start in this range of bytes
    partitions: tuple[tuple[str, str], ...] = ()  # from folders like `lang=en` on the way to it
    edits: TableEdits | None = None  # only a file that a table's log lists has these
    storage_options: StorageOptions = field(default=None, repr=False)
    head: bytes = field(default=b"", repr=False)  # what has been taken from a pipe already
    rest: io.FileIO | None = field(default=None, repr=False)  # that pipe, which must stay open

    @property
    def is_pipe(self) -> bool:
        return self.size is None and not is_url(self.path)

    @property
    def own_bytes(self) -> int | None:
        """The size of its span, or else of the whole file."""
        return self.span[1] - self.span[0] if self.span else self.size

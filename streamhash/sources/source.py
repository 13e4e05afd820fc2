"""One file, pipe or URL that a job reads."""

import io
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from streamhash._support.files import StorageOptions, is_url

STDIN = "-"
MEMBER_SEPARATOR = "::"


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
    typed_partitions: tuple[tuple[str, Any], ...] = ()  # the same as Arrow's scalars, from a log
    table_format: str | None = None  # of the table whose log lists the file
    columns: frozenset[str] | None = None  # that table's, if the file has others besides
    open_copy: Callable[[], io.RawIOBase] | None = None  # which has the rows as that log has them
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

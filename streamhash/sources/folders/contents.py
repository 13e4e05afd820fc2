"""A folder's files as the reader of a table's log sees them."""

from collections.abc import Sequence

from streamhash._support.display import printable
from streamhash.errors import InputError
from streamhash.sources.listing import list_files
from streamhash.sources.raw import read_whole
from streamhash.sources.source import Source


class Contents:
    """The files below `root`, which is a path or a URL that ends with a slash."""

    def __init__(self, root: str, sources: Sequence[Source]) -> None:
        self.root, self._storage_options = root, sources[0].storage_options
        self.files = {source.path.removeprefix(root): source for source in sources}
        relative, first = next(iter(self.files.items()))
        self.name = first.name.removesuffix(printable(relative)).rstrip("/") or "."

    def source(self, path: str) -> Source:
        """Return a file that the log names. Its path is relative, or else it lies elsewhere."""
        if path in self.files:
            return self.files[path]
        is_absolute = path.startswith("/") or "://" in path
        try:
            (found,) = list_files(path if is_absolute else self.root + path, self._storage_options)
        except (InputError, ValueError):
            raise InputError(
                f"{self.name} lists the file {printable(path)}, which is missing"
            ) from None
        return found

    def read(self, path: str) -> bytes:
        return read_whole(self.source(path))

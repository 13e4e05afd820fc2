"""Writing files that are compressed as their names say."""

import bz2
import lzma
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from streamhash._support.files import output_file
from streamhash.sources.compressed.decompression import zstd_module


def _compressor(file: BinaryIO, suffix: str) -> Any:
    if suffix == ".gz":
        from isal import igzip  # zlib would take several times as long as the job itself

        return igzip.IGzipFile("", "wb", fileobj=file, mtime=0)
    if suffix == ".lzma":
        return lzma.open(file, "wb", format=lzma.FORMAT_ALONE)
    module = {".bz2": bz2, ".xz": lzma}.get(suffix) or zstd_module()
    return module.open(file, "wb")


@contextmanager
def compressing(file: BinaryIO, name: str) -> Iterator[BinaryIO]:
    """Wrap a file in the compression that its name says, if any."""
    suffix = Path(name).suffix.lower()
    if suffix in (".gz", ".bz2", ".xz", ".lzma", ".zst", ".zstd"):
        with _compressor(file, suffix) as compressed:
            yield compressed
    else:
        yield file


@contextmanager
def text_output(path: str | None) -> Iterator[BinaryIO]:
    """Open standard output or a file, compressed if its name says so."""
    with output_file(path or "-") as file, compressing(file, path or "") as compressed:
        yield compressed

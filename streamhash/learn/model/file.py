"""A model's file: JSON and arrays in an .npz, without pickles. docs/format.md describes it."""

import io
import json
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from streamhash._support.display import reason
from streamhash._support.files import PathLike, display_name, location, output_file
from streamhash._support.jit import Array
from streamhash.errors import ModelError
from streamhash.store.format import check_version

_FORMAT, _NEWEST_VERSION = "streamhash-model", 5
_DAMAGE = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
)


def write_archive(
    path: PathLike, version: int, meta: dict[str, Any], arrays: dict[str, Array]
) -> None:
    document = json.dumps({"format": _FORMAT, "format_version": version, **meta})
    with output_file(path) as file, zipfile.ZipFile(file, "w", compresslevel=1) as archive:
        for name, array in {"meta": np.array(document), **arrays}.items():
            mostly_zero = 2 * np.count_nonzero(array) < array.size
            archive.compression = zipfile.ZIP_DEFLATED if mostly_zero else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def read_archive(path: PathLike) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """Yield a model file's settings and arrays. An error within the block reports damage."""
    name = display_name(source := location(path))
    try:
        with (
            io.BytesIO(sys.stdin.buffer.read())
            if source == "-"
            else Path(source).open("rb") as file
        ):
            if file.read(2) != b"PK":
                raise ValueError("it is no .npz file")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                meta = json.loads(str(archive["meta"]))
                if meta.pop("format") != _FORMAT:
                    raise ValueError("it is something else")
                if problem := check_version(meta.pop("format_version"), _NEWEST_VERSION, name):
                    raise ModelError(problem)
                arrays = {key: archive[key] for key in archive.files if key != "meta"}
        yield meta, arrays
    except (OSError, MemoryError) as error:
        raise ModelError(f"cannot read {name}: {reason(error)}") from error
    except _DAMAGE as error:
        raise ModelError(
            f"{name} is not a streamhash model, or is damaged: {reason(error)}"
        ) from error

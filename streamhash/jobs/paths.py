"""The one rule by which a caller's strings are paths or texts."""

import os
from typing import Any, Literal, TypeGuard

from streamhash._support.checks import warn
from streamhash._support.display import printable
from streamhash._support.files import PathLike
from streamhash.formats.detection import format_by_name

Strings = Literal["paths", "texts", "files or texts", "paths or texts"]
"""What a call takes a list of strings for. In the last two, each path must exist."""


def is_path(value: object) -> TypeGuard[PathLike]:
    return isinstance(value, str | os.PathLike)


def _looks_like_a_file(value: object) -> bool:
    return not isinstance(value, str) or (" " not in value and format_by_name(value) is not None)


def are_paths(data: Any, strings: Strings) -> bool:
    """Tell whether `data` is a path or a list of them, and warn of texts that look like files."""
    if not isinstance(data, list | tuple):
        return is_path(data)
    if not data or not all(map(is_path, data)):
        return False
    if strings == "paths":
        return True
    # Unlike pathlib's, these take a document that is too long for a name.
    exists = os.path.exists if strings == "paths or texts" else os.path.isfile
    absent = next((each for each in data if isinstance(each, str) and not exists(each)), None)
    if absent is None and strings != "texts":
        return True
    if all(map(_looks_like_a_file, data)):
        cause = "labels are given" if absent is None else f"there is no file {absent!r}"
        warn(printable(f"{cause}, so the strings are taken for texts"))
    return False

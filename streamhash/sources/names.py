"""Which of the files in a folder or an archive are data, and in what order."""

import re
from collections.abc import Collection, Iterable
from pathlib import PurePosixPath

_NOT_DATA = re.compile(
    r"\..*|__MACOSX|Thumbs\.db|desktop\.ini|.*\.md|(README|LICEN[CS]E|COPYING)(\.\w+)?",
    re.IGNORECASE,
)
_LEFT_BY_SPARK = re.compile(
    r"_(SUCCESS|temporary|metadata|common_metadata|spark_metadata|delta_log)|_(committed|started)_.*"
)
_SIDE_FILE = re.compile(r"(.+)\.(query|weight|group|init|position|base_margin)")


def is_bookkeeping(name: str) -> bool:
    """Tell whether a file is one that Spark leaves, such as `_SUCCESS`.

    Partition folders such as `_col=1` are not, nor is any other name with an underscore.
    """
    return _LEFT_BY_SPARK.fullmatch(name) is not None


def _is_side_file(path: PurePosixPath, others: Collection[str]) -> bool:
    """Tell whether a file is one that LightGBM or XGBoost keeps beside the data.

    Examples are `train.svm.query`, and `train.query` beside `train`.
    """
    side = _SIDE_FILE.fullmatch(path.name)
    return side is not None and ("." in side[1] or str(path.with_name(side[1])) in others)


def is_data(relative_path: str, others: Collection[str] = ()) -> bool:
    path = PurePosixPath(relative_path)
    if any(_NOT_DATA.fullmatch(part) or is_bookkeeping(part) for part in path.parts):
        return False
    return not _is_side_file(path, others)


def is_meant(match: str, pattern: str, others: Collection[str]) -> bool:
    """Tell whether a glob's match is data. A name that the pattern spells out always is."""
    spelt, path = PurePosixPath(pattern).parts, PurePosixPath(match)
    if _is_side_file(path, others) and not pattern.endswith(path.suffix):
        return False
    return all(
        is_data(part, ())
        or _SIDE_FILE.fullmatch(part)
        or part in spelt
        or (part[0] in "._" and any(each[0] == part[0] for each in spelt))
        for part in path.parts
    )


def natural_order(paths: Iterable[str]) -> list[str]:
    """Sort paths so that part2 comes before part10."""

    def key(path: str) -> tuple[list[int | str], str]:
        parts = re.split(r"([0-9]+)", path)
        return [int(part) if odd % 2 else part for odd, part in enumerate(parts)], path

    return sorted(paths, key=key)


def decompressing_share(name: str) -> float:
    """Guess from a file's name what share of a job's work its decompression will be.

    This only plans the threads. How a file is read depends on its content alone.
    """
    if name.lower().endswith((".bz2", ".xz", ".lzma")):
        return 1
    return 0.5 if name.lower().endswith((".gz", ".zst", ".zstd", ".zip", ".tgz")) else 0

"""Which files are data and in what order, and what a file's first bytes say that it is."""

import re
from collections.abc import Collection, Iterable
from pathlib import PurePosixPath
from urllib.parse import unquote

DELTA_LOG = "_delta_log"
SAVED_STATE, SAVED_SPLITS = "state.json", "dataset_dict.json"  # of Hugging Face's `save_to_disk`
_HIDDEN = re.compile(r"\..*|__MACOSX|Thumbs\.db|desktop\.ini", re.IGNORECASE)
# A name with an equals sign is a partition's, whose value may end in anything.
_ABOUT_THE_DATA = re.compile(r"[^=]*\.md|(README|LICEN[CS]E|COPYING)(\.\w+)?", re.IGNORECASE)
_LEFT_BY_HUGGING_FACE = re.compile(r"state\.json|dataset_info\.json|cache-\w+\.arrow")
_LEFT_BY_SPARK = re.compile(
    r"_(SUCCESS|temporary|metadata|common_metadata|spark_metadata|delta_log)|_(committed|started)_.*"
)
_SIDE_FILE = re.compile(r"([^=]+)\.(query|weight|group|init|position|base_margin)")
ARROW_FILE_MARK = b"ARROW1"
# Text may begin with these letters too, but goes on with more text.
_TYPED_FORMATS = {
    "parquet": rb"PAR1[^\t\n\r -\xff]",
    "arrow": ARROW_FILE_MARK + rb"\0\0|\xff\xff\xff\xff...\0",
}
_UNREADABLE = {
    rb"PARE[^\t\n\r -\xff]": "an encrypted Parquet file; decrypt it first",
    rb"LZIP[\0\1]": "compressed with lzip; unpack it with `lzip -d`, or pipe it in from `lzip -dc`",
    rb"\x04\x22\x4d\x18": "compressed with LZ4; unpack it, or pipe it in from `lz4 -dc`",
    rb"ORC[\s\S]{0,3}[\0-\x08]": "an ORC file; convert it to Parquet",
    rb"Obj\x01": "an Avro file; convert it to Parquet or JSON lines",
    rb"version https://git-lfs\.": "only a Git LFS pointer; `git lfs pull` fetches the data",
    rb"FEA1[^\t\n\r -\xff]": "a Feather file of version 1; save it again as version 2",
    rb"SQLite format 3\0": "an SQLite database; export a table with "
    "`sqlite3 -header -csv FILE 'select * from TABLE' > table.csv`",
    rb"\xd0\xcf\x11\xe0": "an old or an encrypted Excel workbook; save it as plain .xlsx or as CSV",
    rb"(?i)(\s*%[^\n]*\n)*\s*@relation\s": "an ARFF file; convert it with `pandas.DataFrame("
    "scipy.io.arff.loadarff(FILE)[0]).to_parquet('table.parquet')`",
    rb"[-+.\d]+( +\d+:\d+:[-+.\deE]+)+ *[\r\n]|[-+.\d]+( +\d+:\d+:[-+.\deE]+){8}": "in libffm's "
    "format; drop the fields with `sed -E 's/ [0-9]+:([0-9]+:)/ \\1/g' FILE > rows.svm`",
}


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


def _is_hugging_faces(path: PurePosixPath, others: Collection[str]) -> bool:
    """Tell whether a file is one that `save_to_disk` or `map` keeps beside a data set's rows."""
    if _LEFT_BY_HUGGING_FACE.fullmatch(path.name):
        return str(path.with_name("dataset_info.json")) in others and any(
            each.endswith(".arrow") for each in others
        )
    return path.name == SAVED_SPLITS


def is_data(relative_path: str, others: Collection[str] = (), documents: bool = False) -> bool:
    """Tell whether a file among `others` is data. Of `documents`, only hidden ones are not."""
    path = PurePosixPath(relative_path)
    if any(_HIDDEN.fullmatch(part) or is_bookkeeping(part) for part in path.parts):
        return False
    if documents:
        return True
    if any(_ABOUT_THE_DATA.fullmatch(part) for part in path.parts):
        return False
    return not (_is_side_file(path, others) or _is_hugging_faces(path, others))


def is_listed(relative_path: str, others: Collection[str], documents: bool) -> bool:
    """Tell whether a file in a folder is data, or else says which of the folder's files are."""
    path = PurePosixPath(relative_path)
    if DELTA_LOG in path.parts:
        path = PurePosixPath(*path.parts[: path.parts.index(DELTA_LOG)])
        return not documents and is_data(str(path))
    if path.name in (SAVED_STATE, SAVED_SPLITS):
        return is_data(str(path.parent), (), documents)
    return is_data(relative_path, others, documents)


def partitions_of(path: str, named: str = "") -> tuple[tuple[str, str], ...]:
    """Return Hive's `column=value` folders of a path, but for those that were `named` outright."""
    spelt = PurePosixPath(named).parts
    folders = (part.partition("=") for part in PurePosixPath(path).parts[:-1] if part not in spelt)
    return tuple(
        (unquote(column), unquote(value).replace("__HIVE_DEFAULT_PARTITION__", ""))
        for column, mark, value in folders
        if column and mark
    )


def is_meant(match: str, pattern: str, others: Collection[str], documents: bool) -> bool:
    """Tell whether a glob's match is data. A name that the pattern spells out always is."""
    spelt = PurePosixPath(pattern).parts
    path = PurePosixPath(match)
    if _is_side_file(path, others) and not pattern.endswith(path.suffix):
        return False
    if _is_hugging_faces(path, others) and path.name not in spelt:
        return False
    return all(
        is_data(part, (), documents)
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


def is_workbook_name(name: str) -> bool:
    return re.search(r"\.xls[xm](::.*)?$", name, re.IGNORECASE) is not None


def typed_format_of(head: bytes) -> str | None:
    """Return "parquet" or "arrow" for a file of typed columns, or else None."""
    return next(
        (name for name, mark in _TYPED_FORMATS.items() if re.match(mark, head, re.DOTALL)), None
    )


def refuse_unreadable(head: bytes) -> None:
    """Raise an OSError that names the format, if it is one that is known and cannot be read."""
    for mark, what in _UNREADABLE.items():
        if re.match(mark, head):
            raise OSError(f"it is {what}")

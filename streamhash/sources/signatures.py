"""What a file's first bytes say that it is, where that is not text."""

import re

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

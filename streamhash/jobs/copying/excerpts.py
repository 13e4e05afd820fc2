"""The first words of a record, by which a report lets a person recognise it."""

import csv
import io
import json
from contextlib import suppress
from typing import Any

from streamhash._support.display import only_if
from streamhash.formats.arrow.files import take_rows
from streamhash.formats.cells import decoded
from streamhash.formats.columns import ABSENT, places_of
from streamhash.formats.reading import Reading, feature_columns
from streamhash.formats.spelling import cell_of, flattened
from streamhash.writers.outputs import Records

_WORDS = 10


def first_words(records: Records, row: int, reading: Reading) -> str:
    """Return the beginning of one record's text, or of the record itself."""
    dialect, record = records.dialect, records.raw.take(slice(row, row + 1))
    values: Any = None
    if dialect.schema is not None:
        with suppress(ValueError, OverflowError):  # Python has no type for some of Arrow's dates
            (values,) = take_rows(record.data, record.starts).to_pylist()
        text = ""
    else:
        text = decoded(record.joined()).strip()
        with suppress(ValueError, csv.Error):
            if dialect.format in ("json", "jsonl"):
                values = json.loads(text, strict=False)
            elif dialect.format == "csv" and dialect.quotes and reading.text:
                cells = next(csv.reader(io.StringIO(text, newline=""), delimiter=dialect.delimiter))
                values = dict(zip(dialect.columns, cells, strict=False))
    if values:
        flat = flattened(values)
        names = list(flat)
        places = places_of(reading.text or feature_columns(reading), names)
        text = " ".join(
            decoded(cell_of(flat[names[place]])[0]) for place in places if place != ABSENT
        )
    words = text[:1000].split()
    shown = " ".join(words[:_WORDS])
    return shown[:100] + only_if(len(words) > _WORDS or len(shown) > 100, " ...")

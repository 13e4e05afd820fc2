"""The delimited kernel against Python's csv module."""

import csv
import io
import random

import pytest

from streamhash.formats.delimited.split import Syntax, record_end, split_records
from streamhash.sources.blocks import START, buffer_of

PIECES = [",", ",", ",", '"', '"', '""', "\n", "\r\n", "\r", " ", "\t", "é", "a", "12", "x" * 61]


def reference(text, quotes):
    """Each record's first line and cells, up to the first fault, and whether there is one."""
    quoting = csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE
    reader, records, line = (
        csv.reader(io.StringIO(text, newline=""), strict=True, quoting=quoting),
        [],
        0,
    )
    try:
        for cells in reader:
            records.append((line, cells or [""]))
            line = reader.line_num
    except csv.Error:
        return records, True
    return records, False


def split(text, quotes):
    raw, records = text.encode(), []
    for part in split_records(
        buffer_of(raw), START, START + len(raw), Syntax(ord(","), quotes, 500)
    ):
        for record in part.found:
            if record["fault"]:
                return records, True
            records.append((record["line"], [cell.decode() for cell in part.cells_of(record)]))
    return records, False


def well_formed(rng):
    rows = [
        ["".join(rng.choices(PIECES, k=rng.randrange(4))) for _ in range(rng.randrange(1, 40))]
        for _ in range(rng.randrange(1, 9))
    ]
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize("quotes", [True, False])
def test_any_text_is_split_as_the_reference_does(quotes):
    rng = random.Random(0)
    for number in range(4000):
        text = (
            well_formed(rng)
            if number % 4 == 0
            else "".join(rng.choices(PIECES, k=rng.randrange(1, 30))) + "\n"
        )
        assert split(text, quotes) == reference(text, quotes), text


def test_a_block_ends_where_a_record_of_the_reference_does():
    rng = random.Random(1)
    for _ in range(500):
        raw = well_formed(rng).encode()
        stop = rng.randrange(1, len(raw) + 1)
        end = record_end(
            Syntax(ord(","), True, 0),
            buffer_of(raw),
            START,
            START + stop,
            START + rng.randrange(stop + 1),
        )
        records, is_faulty = reference(raw[: max(end - START, 0)].decode(), True)
        assert not is_faulty
        assert records == reference(raw.decode(), True)[0][: len(records)]


@pytest.mark.parametrize("quotes", [True, False])
def test_escaped_cells_come_back_as_they_were(quotes):
    """With quotes they are written as Spark does, and without as PostgreSQL's COPY does."""
    rng = random.Random(2)
    table = str.maketrans({"\\": "\\\\", '"': '\\"'})
    if not quotes:
        table = str.maketrans({"\\": "\\\\", ",": "\\,", "\n": "\\n", "\r": "\\r", "\t": "\\t"})
    for _ in range(1000):
        rows = [
            ["".join(rng.choices([*PIECES, "\\", "N", "n"], k=rng.randrange(4))) for _ in range(5)]
            for _ in range(3)
        ]
        form = '"{}"' if quotes else "{}"
        lines = (",".join(form.format(cell.translate(table)) for cell in row) for row in rows)
        raw = "\n".join(lines).encode()
        syntax = Syntax(ord(","), quotes, 5, escapes=True)
        (part,) = split_records(buffer_of(raw), START, START + len(raw), syntax)
        assert [[cell.decode() for cell in part.cells_of(each)] for each in part.found] == rows

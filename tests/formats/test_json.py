"""The JSON kernel against Python's json module, and all formats against each other."""

import io
import json
import random
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather

import streamhash as sh
from streamhash.formats.cells import decoded
from streamhash.formats.columns import Request
from streamhash.formats.json.parser import JsonParser, decode_record
from streamhash.formats.parsed import BlockReport, Dialect
from streamhash.formats.spelling import RecordSpeller
from streamhash.sources.blocks import block_of
from tests.formats.documents import WRITERS
from tests.formats.test_tables import in_blocks

SCALARS = [None, True, False, 0, -7, 10**20, 3.0, 2.5, 1e-9, "", "a", ' "é\\\n😀', "x" * 70]


def value(rng, depth):
    kind = rng.random()
    if depth and kind < 0.25:
        return {
            key: value(rng, depth - 1)
            for key in rng.sample(["a", "A", "b", "c", "c.a"], rng.randrange(4))
        }
    if depth and kind < 0.35:
        return [value(rng, depth - 1) for _ in range(rng.randrange(3))]
    return rng.choice(SCALARS)


def line(rng):
    record = {
        key: value(rng, 2) for key in rng.sample(["a", "B", "c", "d", "c.a"], rng.randrange(5))
    }
    text = bytearray(json.dumps(record, ensure_ascii=rng.random() < 0.5).encode())
    if rng.random() < 0.3:
        place = rng.randrange(1, len(text))
        text[place : place + rng.randrange(2)] = rng.choice(
            [b"", b'"', b",", b"}", b"]", b"\\", b"0", b" ", b"e"]
        )
    return bytes(text)


@pytest.mark.parametrize("unused", [None, frozenset({"c"})])
def test_any_line_gives_the_cells_of_the_reference(unused):
    rng, request = (
        random.Random(0),
        Request(("a", "b", "c.a"), numbers=frozenset({"b"}), unused=unused),
    )
    lines, expected = [line(rng) for _ in range(6000)], {}
    for number, text in enumerate(lines):
        with suppress(ValueError):
            expected[number] = RecordSpeller(request).cells(decode_record(text))
    report, found = BlockReport(), {}
    for records in JsonParser(request, Dialect("jsonl")).records(
        block_of(b"\n".join(lines)), report
    ):
        cells = records.requested()
        for row, number in enumerate(records.lines.tolist()):
            found[number] = [
                (decoded(cells.raw(row, place)).encode(), cells.forms[row, place])
                for place in range(3)
            ]
    assert found == expected
    assert report.bad_count == len(lines) - len(expected) > 500


def as_arrow(records):
    feather.write_feather(pa.Table.from_pylist(records), file := io.BytesIO(), chunksize=50)
    return file.getvalue()


@pytest.mark.parametrize("seed", range(3))
def test_a_record_s_row_depends_on_no_format_block_or_neighbour(write, tmp_path, seed):
    rng = random.Random(seed)
    columns = {
        "amount": [None, 0.0, 3.0, -2.5, 1e-7, 12345678901.0],
        "count": [None, 0, 7, -(10**15)],
        "word": [None, "a,b", 'say "x"', "two\nlines", "é", " padded ", "2020-01-01", "007"],
        "flag": [None, True, False],
        "label": ["yes", "no"],
    }
    records = [
        {"id": str(10**19 + row)} | {name: rng.choice(each) for name, each in columns.items()}
        for row in range(300)
    ]
    writers = WRITERS | {
        "json": lambda rows: json.dumps(rows, indent=1).encode(),
        "arrow": as_arrow,
    }
    expected = in_blocks(write(writers["csv"](records), "all.csv"), tmp_path / "all", None, id="id")
    for suffix, writer in writers.items():
        rows = rng.sample(range(300), 200)
        path = write(writer([records[row] for row in rows]), f"a.{suffix}")
        data = in_blocks(path, tmp_path / suffix, rng.choice([300, 1000]), id="id")
        assert np.array_equal(data.codes(), expected[rows].codes()), suffix
        assert data.labels.tolist() == expected[rows].labels.tolist()
        assert data.ids.tolist() == expected[rows].ids.tolist()


@pytest.mark.parametrize("suffix", ["jsonl", "csv"])
def test_a_long_first_record_does_not_blind_detection(write, store, suffix):
    records = [{"text": "word " * 300_000, "label": "a"}, {"text": "b", "label": "b"}]
    assert sh.hash_files(
        write(WRITERS[suffix](records), f"a.{suffix}"), store, text="text"
    ).labels.tolist() == ["a", "b"]


@pytest.mark.parametrize(
    "text", [b'{"data": [{"x": 1, "label": 0}]}', b'{\n "x": 1\n}\n{\n "x": 2\n}\n']
)
def test_json_of_another_shape_is_named(write, text):
    with pytest.raises(sh.StreamHashError, match="one on each line or all in one array"):
        sh.train(write(text, "a.json"))


@pytest.mark.parametrize(
    ("other", "own_column"),
    [([], False), ([None], False), ({}, False), (None, False), ("guest", True), (["x"], True)],
)
@pytest.mark.parametrize("is_listed", [False, True])
def test_a_key_need_not_hold_objects_in_every_record(write, caplog, other, own_column, is_listed):
    def record(number):
        item = {"sku": "ab"[number % 2]}
        items = other if number % 3 == 0 else [item] if is_listed else item
        return {"items": items, "shop": f"s{number % 5}", "label": number % 2}

    records = list(map(record, range(300)))
    path = write("\n".join(map(json.dumps, records)), "a.jsonl")
    model = sh.train(path)
    assert set(model.reading.kinds) == {"items.sku", "shop", *["items"] * own_column}
    with caplog.at_level("INFO", "streamhash"):
        scores = model.decision_function(path)
    assert "had no column" not in caplog.text
    assert all((scores[row] > 0) == row % 2 for row in range(300) if row % 3)
    for rows in records, pd.DataFrame(records):
        assert np.allclose(model.decision_function(rows=rows), scores)
    assert np.allclose(model.decision_function(pd.DataFrame(records[:1])), scores[:1])


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_any_line_end_parts_a_tables_records(end, write):
    text = end.join(json.dumps({"shop": f"s{row % 2}", "label": row % 2}) for row in range(40))
    assert sh.train(write(text, "a.jsonl")).rows == 40

"""Columns that are read from Arrow's buffers give the codes that their texts give."""

import datetime
import random

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from pyarrow import parquet

import streamhash as sh
from streamhash.features import rows
from streamhash.features.planned.fields import FieldReader, Spelling, values_as
from streamhash.formats.arrow import files
from streamhash.formats.arrow import parquet as parquet_reader
from streamhash.formats.arrow.typed import text_cells, typed_column
from streamhash.formats.cells import TEXT, CellTable
from streamhash.formats.plan import Column

START = datetime.datetime(1969, 12, 1)
WORDS = ["Paris", " paris", "Zürich", "007", "7.0", "NA", "", "a rather long name"]
COLUMNS = {
    "small": ("number", pa.int8(), lambda draw: draw.randrange(-9, 99)),
    "count": ("number", pa.uint64(), lambda draw: draw.getrandbits(draw.randrange(1, 50))),
    "amount": ("number", pa.float64(), lambda draw: draw.choice([draw.random(), -0.0, np.nan])),
    "narrow": ("number", pa.float32(), lambda draw: round(draw.random(), 3)),
    "written": ("number", pa.string(), lambda draw: f"{draw.random():.2f}"),
    "city": ("category", pa.string(), lambda draw: draw.choice(WORDS)),
    "coded": ("category", pa.dictionary(pa.int8(), pa.string()), lambda draw: draw.choice(WORDS)),
    "user": ("category", pa.large_string(), lambda draw: f"u{draw.randrange(300)}"),
    "item": ("category", pa.int64(), lambda draw: 2**60 + draw.randrange(50)),
    "at": ("date", pa.timestamp("ms"), lambda draw: START + datetime.timedelta(90 * draw.random())),
    "utc": ("date", pa.timestamp("s", "UTC"), lambda draw: draw.randrange(2 * 10**9)),
    "local": ("date", pa.timestamp("s", "Asia/Tokyo"), lambda draw: draw.randrange(2 * 10**9)),
    "summer": (
        "date",
        pa.timestamp("s", "Europe/Berlin"),
        lambda draw: draw.randrange(10**8, 10**9),
    ),
    "day": ("date", pa.date32(), lambda draw: draw.randrange(-999, 20_000)),
    "note": ("text", pa.string(), lambda draw: " ".join(draw.choices(WORDS, k=3))),
}


def random_table(seed, count=700):
    draw = random.Random(seed)
    columns = {"label": [draw.randrange(2) for _ in range(count)]}
    for name, (_, kind, value) in COLUMNS.items():
        gaps = draw.choice([0, 0.3])
        columns[name] = pa.array(
            [None if draw.random() < gaps else value(draw) for _ in range(count)], kind
        )
    return pa.table(columns)


@pytest.fixture(scope="module")
def model():
    kinds = {name: kind for name, (kind, _, _) in COLUMNS.items()}
    return sh.train(random_table(0), columns=kinds, crosses=[["city", "small"]], C=100, time=False)


@pytest.mark.filterwarnings("ignore::streamhash.StreamHashWarning")
@pytest.mark.parametrize("seed", range(1, 5))
def test_every_format_scores_as_the_spelled_cells_do(model, tmp_path, monkeypatch, seed):
    for reader in (files, parquet_reader):
        monkeypatch.setattr(reader, "BLOCK_ROWS", 97)  # which leaves bitmaps with odd offsets
    table = random_table(seed).slice(3)
    pa.csv.write_csv(table, text := tmp_path / "a.csv")
    parquet.write_table(table, grouped := tmp_path / "a.parquet", row_group_size=250)
    with pa.ipc.new_file(stream := tmp_path / "a.arrow", table.schema) as file:
        file.write_table(table)
    typed = [model.decision_function(each) for each in (table, grouped, stream)]
    monkeypatch.setattr(rows, "_typed_fields", lambda reading, request: {})
    expected = model.decision_function(table)
    assert len(set(expected)) > 600
    for scores in (*typed, model.decision_function(text)):
        assert scores.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("name", "odd", "shown"), [("amount", np.inf, "inf"), ("written", "n/k", "n/k")]
)
def test_an_odd_value_is_named_with_its_row(model, tmp_path, name, odd, shown):
    table = random_table(0)
    values = table[name].to_pylist()
    values[411] = odd
    table = table.set_column(table.column_names.index(name), name, pa.array(values))
    parquet.write_table(table, path := tmp_path / "a.parquet")
    for data, place in ((path, "a.parquet:412"), (table, "row 411")):
        with pytest.warns(sh.StreamHashWarning, match=f"{place}.*'{name}'.*{shown}"):
            assert len(model.predict(data)) == 700


@pytest.mark.filterwarnings("ignore:the key")
def test_one_row_of_any_plain_values_takes_the_quick_path(model, monkeypatch):
    frame = random_table(1, 60).drop_columns(["label", "item"]).to_pandas()
    given = [{name: frame[name].iloc[row] for name in frame} for row in range(len(frame))]
    given += random_table(2, 60).to_pylist()
    given += [{name: each for name, each in row.items() if each is not None} for row in given]
    expected = [model.predict_proba([row])[0, 1] for row in given]
    monkeypatch.setattr("streamhash.learn.model.one_row.scored_parts", None)
    assert [model.predict_proba_one(row)[1] for row in given] == expected


def test_one_row_is_warned_of_a_misspelt_key_each_time(model):
    row = random_table(0).slice(0, 1).to_pylist()[0]
    row["cty"] = row.pop("city")
    for _ in range(2):
        with pytest.warns(sh.StreamHashWarning, match="'cty' is unknown and 'city' is absent"):
            model.predict_one(row)


@pytest.mark.filterwarnings("ignore::streamhash.StreamHashWarning")
@pytest.mark.parametrize("time", ["at", "local", "summer", "day"])
def test_a_typed_time_gives_the_history_that_its_cells_do(tmp_path, monkeypatch, time):
    table = random_table(5).select(["label", "city", time])
    parquet.write_table(table, path := tmp_path / "a.parquet", row_group_size=250)
    typed = sh.train(path, time=time, C=10)
    monkeypatch.setattr(rows, "_typed_fields", lambda reading, request: {})
    spelled = sh.train(path, time=time, C=10)
    assert typed.choice.span == spelled.choice.span != ()
    assert typed.decision_function(path).tolist() == spelled.decision_function(path).tolist()


@pytest.mark.parametrize("seed", range(3))
def test_a_date_is_the_same_whatever_stands_above_it(seed):
    draw = random.Random(seed)
    texts = [b"2024-03-01", b"2025-03-01", b"2024-03-02", b"2024-03-01 10:00", b"never", b""]
    cells = [(text, TEXT) for _ in range(99) for text in [draw.choice(texts)] * draw.randrange(4)]
    reader, place = FieldReader([Column("at", "date")]), np.zeros(1, np.int64)
    values, faults = reader.values(CellTable.of(cells, len(cells), 1), place, Spelling())
    alone = [reader.values(CellTable.of([cell], 1, 1), place, Spelling()) for cell in cells]
    assert values.tolist() == np.hstack([each for each, _ in alone]).tolist()
    assert faults.tolist() == np.hstack([each for _, each in alone]).tolist()


@pytest.mark.parametrize("zone", ["Africa/Monrovia", "America/New_York", "+05:30"])
@pytest.mark.parametrize("second", [-(3 * 10**9), 10**6, 10**8, 17 * 10**8])
def test_a_local_time_is_taken_from_its_buffer_only_as_its_text_says(zone, second):
    column = pa.array([second, None], pa.timestamp("s", zone))
    spelled = values_as("date", text_cells(column.cast("string")), np.zeros(1, int), Spelling())
    if (typed := typed_column(column, "date")) is None:
        assert second < 10**8
    else:
        np.testing.assert_equal(typed, spelled[0].view(float))

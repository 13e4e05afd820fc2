"""The same value is the same feature, whatever type it comes in."""

import datetime
import json
import random
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamhash as sh
from streamhash.learn.model.model import with_fields

pytestmark = pytest.mark.filterwarnings("ignore:.*gives the label away")


@pytest.fixture
def saved(tmp_path):
    def saved(name, **columns):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        pq.write_table(pa.table(columns), tmp_path / name)
        return tmp_path / name

    return saved


def test_a_reading_without_a_revision_keeps_its_codes(saved):
    rates = [(row % 9 + 1) / 10 for row in range(300)]
    labels = [int(rate >= 0.7) for rate in rates]
    model = sh.train(saved("a.parquet", rate=rates, label=labels), C=10)
    narrow = saved("b.parquet", rate=pa.array(rates, pa.float32()))
    assert model.predict(narrow).tolist() == labels
    older = with_fields(model, reading=replace(model.reading, revision=None))
    widened = saved("c.parquet", rate=np.float32(rates).astype(float))
    assert older.predict(narrow).tolist() == model.predict(widened).tolist() != labels


def test_durations_in_any_unit(saved):
    waits = [datetime.timedelta(seconds=row * 7 % 300) for row in range(300)]
    labels = [int(wait.seconds > 99) for wait in waits]
    model = sh.train(saved("a.parquet", wait=pa.array(waits, pa.duration("ms")), label=labels), C=9)
    expected = model.decision_function(rows=[{"wait": wait.seconds} for wait in waits])
    assert (model.decision_function(rows=[{"wait": wait} for wait in waits]) == expected).all()
    for unit in ("s", "us", "ns"):
        path = saved("b.parquet", wait=pa.array(waits, pa.duration(unit)))
        assert (model.decision_function(path) == expected).all()


def test_ids_of_64_bits_stay_apart(saved):
    sellers = [2**62 + row % 20 for row in range(400)]
    labels = [seller % 2 for seller in sellers]
    model = sh.train(saved("a.parquet", seller=sellers, label=labels), C=10)
    assert model.predict(rows=[{"seller": str(each)} for each in sellers]).tolist() == labels


def test_maps_and_vectors_are_columns_in_every_format(saved, write):
    draw = random.Random(0)
    records = [
        {
            "tags": {key: draw.choice("xyz") for key in draw.sample(["A", "b", "c"], row % 4)},
            "v": [round(draw.random(), 2) for _ in range(3)] if row % 11 else None,
        }
        for row in range(300)
    ]
    tags = pa.array([list(each["tags"].items()) for each in records], pa.map_("string", "string"))
    vectors = pa.array([each["v"] for each in records], pa.list_(pa.float32()))
    labels = [draw.randrange(2) for _ in records]
    path = saved("a.parquet", tags=tags, v=vectors, label=labels)
    model = sh.train(path, C=1)
    assert set(model.reading.kinds) == {"tags.A", "tags.b", "tags.c", "v.0", "v.1", "v.2"}
    lines = (json.dumps(each | {"label": y}) for each, y in zip(records, labels, strict=True))
    as_json = write("\n".join(lines), "a.jsonl")
    expected = model.decision_function(path)
    for other in (as_json, records, pq.read_table(path)):
        np.testing.assert_array_equal(model.decision_function(other), expected, str(type(other)))
    assert sh.train(as_json, C=1).reading.kinds == model.reading.kinds
    assert sh.train(path, C=1, columns={"tags": "list"}).reading.kinds["tags"] == "list"


def test_an_id_that_is_also_a_feature_is_written_as_a_number(cases):
    cases("train idfeature.parquet -o m")
    assert cases("predict m idfeature.parquet --id code").out.startswith("106\t")


def test_shards_may_gain_and_lose_columns_but_one_file_may_not(saved, tmp_path):
    columns = {
        name: [row % size for row in range(60)]
        for name, size in zip("abcd", (2, 3, 4, 5), strict=True)
    }
    a, b, c, d = columns.values()
    saved("t/0.parquet", a=a, b=b, c=c, label=a)
    last = saved("t/1.parquet", a=a, b=b, Gained=d, label=a)
    model = sh.train(tmp_path / "t", C=1)
    rows = [{"a": x, "b": y, "c": None, "Gained": z} for x, y, z in zip(a, b, d, strict=True)]
    with pytest.warns(sh.StreamHashWarning, match="'(c|Gained)' is empty"):
        assert (model.decision_function(tmp_path / "t")[60:] == model.decision_function(rows)).all()
    with pytest.raises(sh.StreamHashError, match="has no column 'c'; it has 'a', 'b', 'Gained'"):
        model.predict(last)

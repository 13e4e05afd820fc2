"""Training on rows in memory. The reference is a file of the same rows."""

import datetime

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import streamhash as sh
from tests.formats.documents import as_csv, documents
from tests.helpers import as_text, topical_sets, train_by
from tests.learn.test_tables import orders

RECORDS, TEST = orders(1500), orders(300, seed=1)


class Stream:
    """Has nothing but the protocol, and can be read only once."""

    def __init__(self, records):
        table = pa.Table.from_pylist(records)
        self._reader = pa.RecordBatchReader.from_batches(table.schema, table.to_batches(100))

    def __arrow_c_stream__(self, requested_schema=None):
        return self._reader.__arrow_c_stream__(requested_schema)


FRAMES = {
    "pandas": pd.DataFrame,
    "categories": lambda records: pd.DataFrame(records).astype({"label": "category"}),
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "arrow": pa.Table.from_pylist,
    "duckdb": lambda records: duckdb.connect().from_arrow(pa.Table.from_pylist(records)),
    "stream": Stream,
    "mappings": list,
    "generator": iter,
}


@pytest.fixture(scope="module")
def from_file(tmp_path_factory):
    (path := tmp_path_factory.mktemp("orders") / "a.csv").write_bytes(as_csv(RECORDS))
    return sh.train(path)


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("apart", [False, True])
def test_rows_in_memory_give_the_model_of_their_file(kind, apart, from_file):
    bare = [{key: row[key] for key in row if key != "label"} for row in RECORDS]
    if apart and kind != "categories":
        model = sh.train(FRAMES[kind](bare), labels=[row["label"] for row in RECORDS])
    else:
        model = sh.train(FRAMES[kind](RECORDS))
    assert model.reading.kinds == from_file.reading.kinds
    assert np.allclose(model.decision_function(TEST), from_file.decision_function(TEST))
    assert model.evaluate(FRAMES[kind](TEST)) == pytest.approx(from_file.evaluate(TEST))


@pytest.mark.parametrize("holder", [list, iter, np.array, pd.Series, pl.Series, pa.array])
def test_texts_with_their_labels(holder, write):
    records = [{"text": each["body"], "label": each["topic"]} for each in documents(200)]
    texts, labels = ([record[key] for record in records] for key in ("text", "label"))
    model = sh.train(holder(texts), labels=holder(labels))
    expected = sh.train(write(as_csv(records), "a.csv"), text="text")
    assert np.array_equal(model.decision_function(texts), expected.decision_function(texts))
    assert model.evaluate(texts, labels=labels)["accuracy"] > 0.95


def test_sets_and_sparse_matrices_with_their_labels(write):
    sets, labels = topical_sets(500)
    sets = [sorted(set(row)) for row in sets]
    expected = sh.train(write(as_text(sets, labels))).decision_function(sets)
    indptr = np.cumsum([0, *map(len, sets)])
    matrix = sparse.csr_matrix((np.ones(indptr[-1]), np.concatenate(sets), indptr))
    for rows in (sets, matrix):
        assert np.array_equal(sh.train(rows, labels=labels).decision_function(sets), expected)
    named = sh.train(sets, labels=[["no", "yes"][int(each)] for each in labels])
    assert named.classes.tolist() == ["no", "yes"]


def test_an_array_is_a_table_of_numbers():
    X = np.random.default_rng(0).normal(size=(900, 3))
    model = sh.train(X[:700], labels=X[:700, 0] * 3 + X[:700, 1])
    assert model.score(X[700:], X[700:, 0] * 3 + X[700:, 1]) > 0.95


@pytest.mark.filterwarnings("ignore:the column .n. gives")
def test_values_keep_their_meaning_on_the_way():
    day = datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC)
    rows = [
        {"at": day + datetime.timedelta(hours=7 * i % 500), "n": np.int64(i % 7), "label": "x"}
        for i in range(300)
    ]
    labels = [("NA", "007")[int(row["n"] < 3)] for row in rows]
    model = sh.train(rows, labels=labels)
    assert model.reading.kinds == {"at": "date", "n": "number", "label": "category"}
    assert model.predict(rows).tolist() == labels


def test_a_large_frame_is_streamed_and_a_model_goes_on_from_one(caplog):
    caplog.set_level("INFO", "streamhash")
    first = train_by({"streamed_rows": 100}, pd.DataFrame(RECORDS))
    assert "temporary store" not in caplog.text
    assert sh.train(pl.DataFrame(TEST), init=first).rows == 1800


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.DataFrame(TEST), {"labels": [0, 1]}, "300 rows but 2 labels"),
        (["a", "b"], {"labels": [0, 1, 0]}, "2 rows but 3 labels"),
        ([[1], [2]], {}, "pass them as labels="),
        ("a.csv", {"labels": [0]}, "labels= is for rows in memory"),
        (TEST, {"labels": [0] * 300, "label": "label"}, "either labels="),
        (["a", "b"], {"labels": np.eye(2)}, "for each row"),
        (pd.DataFrame(TEST)[:0], {}, "no rows"),
        (pd.DataFrame(TEST), {"label": "absent"}, "the data has no column 'absent'"),
        (TEST, {"store": "s"}, "not for rows in memory"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(sh.StreamHashError, match=message):
        sh.train(data, **options)


def test_strings_that_look_like_files_draw_one_warning_everywhere(write, monkeypatch):
    monkeypatch.chdir(write('{"text": "a b", "label": 1}\n', "a.jsonl").parent)
    names = ["a.jsonl", "typo.jsonl"]
    model = sh.train(["a b", "c d"] * 10, labels=[1, 0] * 10)
    for call in (
        lambda: len(model.predict(names)),
        lambda: sh.dedupe(names).rows,
        lambda: sh.filter(model, names).rows,
        lambda: sh.train(names, labels=[0, 1]).rows,
    ):
        with pytest.warns(sh.StreamHashWarning, match="no file 'typo.jsonl', so the strings are"):
            assert call() == 2
    with pytest.raises(sh.StreamHashError, match=r"cannot read typo\.jsonl"):
        sh.train(names)

"""A frame gives the features of the equal file, or a clear error."""

import json
from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamhash as sh
from streamhash.learn.model.model import with_fields
from streamhash.sklearn import StreamHashRegressor

RNG = np.random.default_rng(0)
LABELS = RNG.integers(0, 2, 200)
VECTORS = np.c_[LABELS + RNG.random(200), RNG.random(200)].round(3)
SMALL = [[0.1 + 0.2 * label] * (1 + row % 2) for row, label in enumerate(LABELS.tolist())]
SMALL = [[round(value, 1) for value in row] for row in SMALL]
NAMES = [f"{row // 100}-{row % 100}" for row in range(200)]


def intervals():
    query = "select interval (i % 6) day + interval 1 second as v from range(200) t(i)"
    return pa.table(duckdb.sql(query))["v"]


def joined_categoricals():
    return pa.chunked_array([pa.array(pd.Categorical(part)) for part in (NAMES[:100], NAMES[100:])])


OBJECTS = [[{"p": first}, {"p": second}] for first, second in VECTORS.tolist()]
COLUMNS = {
    "floats in objects": (lambda: pa.array(OBJECTS), OBJECTS),
    "tensor": (lambda: pa.FixedShapeTensorArray.from_numpy_ndarray(VECTORS), VECTORS.tolist()),
    "matrix": (lambda: pa.array(VECTORS[:, None].tolist()), VECTORS[:, None].tolist()),
    "narrow floats": (lambda: pa.array(SMALL, pa.list_(pa.float32())), SMALL),
    "intervals": (intervals, [86400 * (row % 6) + 1 for row in range(200)]),
    "joined categoricals": (joined_categoricals, NAMES),
}


@pytest.mark.filterwarnings("ignore:.*gives the label away")
@pytest.mark.parametrize("name", [*COLUMNS, "huge integers"])
def test_a_column_gives_the_model_that_its_json_gives(name, write):
    noise = RNG.choice(list("abc"), 200).tolist()
    if name in COLUMNS:
        make, values = COLUMNS[name]
        frame = pa.table({"v": make(), "z": noise})
    else:
        values = [2**70 + label for label in LABELS.tolist()]
        frame = pd.DataFrame({"v": values, "z": noise})
    rows = zip(values, noise, LABELS.tolist(), strict=True)
    lines = (json.dumps({"v": value, "z": z, "label": label}) for value, z, label in rows)
    path = write("\n".join(lines), "rows.jsonl")
    of_frame, of_file = sh.train(frame, labels=LABELS, C=1), sh.train(path, C=1)
    assert of_frame.reading.kinds == of_file.reading.kinds
    expected = of_file.decision_function(path)
    assert np.array_equal(of_frame.decision_function(path), expected)
    assert np.array_equal(of_file.decision_function(rows=frame), expected)


def test_an_older_reading_keeps_the_bits_of_listed_floats():
    model = sh.train([{"v": row} for row in SMALL], labels=LABELS, columns={"v": "list"})
    older = with_fields(model, reading=replace(model.reading, revision=2))
    narrow = pa.table({"v": pa.array(SMALL, pa.list_(pa.float32()))})
    assert model.score(narrow, LABELS) == 1
    assert np.array_equal(
        older.decision_function(rows=narrow), older.decision_function(rows=narrow.to_pylist())
    )


def test_what_has_no_features_is_refused_with_its_cause():
    twice = pd.DataFrame(VECTORS, columns=["a", "a"])
    with pytest.raises(sh.StreamHashError, match="two columns called 'a'"):
        sh.train(twice, labels=LABELS)
    with pytest.raises(sh.StreamHashError, match="two columns called 'a'"):
        sh.train(pd.DataFrame({"a": VECTORS[:, 0]}), labels=LABELS).predict(rows=twice)
    months = duckdb.sql("select interval (i) month as v, i % 2 as label from range(20) t(i)")
    with pytest.raises(sh.StreamHashError, match=r"'v'.*months has no fixed length.*--ignore"):
        sh.train(months)


def test_an_arrow_array_of_texts_and_boolean_amounts():
    texts = pa.array([f"word{label}" for label in LABELS])
    assert (sh.train(texts, labels=LABELS).predict(rows=texts) == LABELS).all()
    assert StreamHashRegressor().fit(texts.to_pylist(), LABELS == 1).predict(["word1"]) > 0.9

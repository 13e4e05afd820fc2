"""What surrounds the values: encodings, indexes, metadata, labels' types and folders."""

import json
import os
import stat
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import streamhash as sh

SPARK_KEY = b"org.apache.spark.sql.parquet.row.metadata"
REVIEWS = pd.DataFrame(
    {"text": [f"{word} w{row}" for row in range(30) for word in ("awful", "great")]}
).assign(label=[0, 1] * 30)


@pytest.fixture
def model(run):
    REVIEWS.to_csv("reviews.csv", index=False)
    run("train reviews.csv --text text -o m")
    return sh.load_model("m")


@pytest.mark.usefixtures("model")
@pytest.mark.parametrize("name", ["orders.parquet", "orders.arrow"])
@pytest.mark.parametrize(
    "index", [pd.RangeIndex(1000, 1120, 2, name="order"), pd.RangeIndex(5, 65)]
)
def test_a_saved_range_index_stays_with_its_rows(name, index, run):
    frame = REVIEWS.set_axis(index)
    frame.to_parquet(name, row_group_size=7) if "parquet" in name else frame.to_feather(name)
    run(f"filter m {name} -o kept.parquet")
    assert pd.read_parquet("kept.parquet").equals(frame[1::2])
    assert pd.read_parquet("kept.parquet").index.name == index.name


@pytest.mark.usefixtures("model")
def test_an_index_that_only_counts_is_kept_just_beside_one_that_goes_on(run):
    REVIEWS[:20].to_parquet("a.parquet")
    REVIEWS[20:].to_parquet("b.parquet")
    run("filter m a.parquet -o kept.parquet")
    assert parquet.read_schema("kept.parquet").names == ["text", "label"]
    run("filter m a.parquet b.parquet -o kept.parquet")
    assert pd.read_parquet("kept.parquet").equals(REVIEWS[1::2])


def test_a_frames_index_is_copied_and_not_compared(model):
    frame = REVIEWS.set_axis(
        pd.MultiIndex.from_product([["a", "b"], range(30)], names=["shop", None])
    )
    sh.filter(model, frame, "kept.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet("kept.parquet"), frame[1::2])
    sh.dedupe(frame[["label"]], "kept.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet("kept.parquet"), frame[["label"]][:2])


@pytest.mark.usefixtures("model")
def test_pandas_does_not_narrow_a_column_that_was_widened(run):
    REVIEWS.assign(x=pd.array([1] * 60, "Int8")).to_parquet("a.parquet")
    REVIEWS.assign(x=0.5).to_parquet("b.parquet")
    run("predict m a.parquet b.parquet --records -o all.parquet")
    assert pd.read_parquet("all.parquet")["x"].tolist() == [1] * 60 + [0.5] * 60


@pytest.mark.usefixtures("model")
def test_sparks_list_of_columns_gains_the_new_ones(run):
    fields = [{"name": "text", "type": "string"}, {"name": "label", "type": "long"}]
    table = pa.Table.from_pandas(REVIEWS)
    table = table.replace_schema_metadata({SPARK_KEY: json.dumps({"fields": fields})})
    parquet.write_table(table, "a.parquet")
    run("predict m a.parquet --records --proba -o all.parquet")
    listed = json.loads(parquet.read_metadata("all.parquet").metadata[SPARK_KEY])["fields"]
    assert [(each["name"], each["type"]) for each in listed[2:]] == [
        ("prediction", "long"),
        ("probability", "double"),
    ]


def test_one_int96_column_does_not_make_the_others_so(run):
    times = pa.array([1], pa.timestamp("us"))
    parquet.write_table(
        pa.table({"text": ["a"], "old": times}), "a.parquet", use_deprecated_int96_timestamps=True
    )
    parquet.write_table(pa.table({"text": ["b"], "new": times}), "b.parquet")
    run("dedupe a.parquet b.parquet --text text -o kept.parquet")
    assert parquet.read_table("kept.parquet")["new"].type == times.type


@pytest.mark.usefixtures("model")
def test_a_file_has_one_encoding(run, write):
    write("text\ngreat café\n".encode("cp1252"), "old.csv")
    write("text\ngreat café 漢\n", "new.csv")
    assert "the output is UTF-8" in run("filter m old.csv new.csv -o both.csv").err
    assert Path("both.csv").read_text() == "text\ngreat café\ngreat café 漢\n"
    run("filter m old.csv old.csv -o same.csv")
    assert Path("same.csv").read_text("cp1252") == "text\n" + "great café\n" * 2


@pytest.mark.parametrize("labels", [["rot", "weiß"], ["grün", "rot"], ["blau", "grün", "rot"]])
def test_added_labels_share_the_records_encoding(labels, run, write):
    rows = [f"Köln {label},{label}" for label in labels] * 20
    write("\n".join(["town,label", *rows]).encode("cp1252"), "towns.csv")
    run("train towns.csv -o m")
    run("predict m towns.csv --records -o all.csv")
    assert Path("all.csv").read_text().splitlines()[1:] == [
        f"{row},{row.split(',')[1]}" for row in rows
    ]


@pytest.mark.parametrize("name", ["flags.parquet", "flags.jsonl"])
def test_boolean_labels_are_predicted_as_booleans(name, run):
    frame = REVIEWS.assign(label=REVIEWS["label"] == 1)
    frame.to_parquet("flags.parquet")
    frame.to_json("flags.jsonl", orient="records", lines=True)
    run(f"train {name} --text text -o m")
    model = sh.load_model("m")
    assert (model.predict(name) == frame["label"]).all()
    assert model.predict_one("great") is True
    assert model.score(frame, frame["label"]) == 1
    with pytest.warns(sh.StreamHashWarning, match="already"):
        assert sh.train(name, init=model).classes.tolist() == [False, True]
    assert len(sh.filter(model, name, keep=False).kept) == 30
    assert run(f"predict m {name}").out.split()[:2] == ["false", "true"]
    run("predict m flags.parquet --records -o all.parquet")
    assert pd.read_parquet("all.parquet")["prediction"].equals(frame["label"])


def test_the_texts_true_and_false_stay_texts():
    model = sh.train(REVIEWS["text"], labels=["false", "true"] * 30)
    assert model.predict_one("great") == "true"
    assert (
        sh.train(REVIEWS["text"], labels=np.array([False, True] * 30)).predict_one("great") is True
    )


@pytest.mark.usefixtures("model")
def test_json_keeps_what_python_could_not_hold(run, write):
    digits = "9" * 5000
    write('{"text":"great","prediction":{"a":1}}\n', "nested.jsonl")
    write(f'{{"text":"great","k":"prediction","n":{digits}}}\n', "digits.jsonl")
    assert run("predict m nested.jsonl --records").out.endswith('{"a":1}, "prediction_2": 1}\n')
    assert run("predict m digits.jsonl --records").out.endswith(f'{digits}, "prediction": 1}}\n')


@pytest.mark.usefixtures("model")
def test_a_workbooks_errors_are_copied(run):
    book = openpyxl.Workbook()
    for row in (["text", "x"], ["great", "#N/A"], ["great too", "#DIV/0!"]):
        book.active.append(row)
    book.save("book.xlsx")
    run("filter m book.xlsx -o kept.csv")
    assert Path("kept.csv").read_text() == "text,x\ngreat,#N/A\ngreat too,#DIV/0!\n"


@pytest.mark.usefixtures("model")
def test_an_empty_folder_stays_the_same_folder(run, write, monkeypatch):
    (folder := Path("out").resolve()).mkdir(0o700)
    (folder / "lost+found").mkdir()  # as a mount point has
    before = folder.stat()
    write('{"text": "great"}\n{"text": \n', "bad.jsonl")
    monkeypatch.chdir(folder)
    run("filter ../m ../reviews.csv ../bad.jsonl -o ./", 1)
    assert os.listdir() == ["lost+found"]  # noqa: PTH208
    run("filter ../m ../reviews.csv -o ./")
    assert sorted(each.name for each in Path().iterdir()) == ["lost+found", "reviews.csv"]
    assert (folder.stat().st_ino, stat.S_IMODE(folder.stat().st_mode)) == (before.st_ino, 0o700)


@pytest.mark.usefixtures("model")
def test_text_is_not_written_under_an_arrow_streams_name(run):
    assert "is named like Arrow" in run("filter m reviews.csv -o kept.arrows", 2).err

"""`predict` writes records with what `Model.predict` says of them, and tables by their names."""

import gzip
import json
import os
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import streamhash as sh
from streamhash.jobs import cluster
from tests.formats.documents import WRITERS, as_jsonl, documents, people
from tests.similarity.test_dedupe import read_back

RECORDS = documents(400, seed=1)


@pytest.fixture(scope="module")
def topics():
    return sh.train(documents(300), text="body", label="topic")


@pytest.fixture
def model(topics, run):
    topics.save("m")
    return topics


@pytest.mark.parametrize("suffix", [*WRITERS, "json"])
def test_each_record_is_written_unaltered_with_its_prediction(model, run, write, suffix):
    path = write(
        WRITERS.get(suffix, lambda rows: json.dumps(rows).encode())(RECORDS), f"a.{suffix}"
    )
    summary = run(f"predict m a.{suffix} --records --proba -o p.{suffix} --json")
    expected = run(f"predict m a.{suffix} --json")
    assert summary.pop("drift") == expected.pop("drift") == []
    assert summary == pytest.approx(expected)
    found = read_back(Path(f"p.{suffix}"))
    chances = [float(row.pop("probability")) for row in found]
    labels = [row.pop("prediction") for row in found]
    assert found == read_back(path)
    assert chances == model.predict_proba(path).max(axis=1).tolist()
    is_for_spreadsheets = suffix in ("csv", "tsv")
    expected = model.predict(path).tolist()
    assert labels == [each.replace("=", "'=") if is_for_spreadsheets else each for each in expected]


def test_of_two_classes_the_probability_is_the_second_ones_and_labels_stay_numbers(run, write):
    rows = [row | {"label": int(row["label"] == "tall")} for row in people(400)]
    write(WRITERS["parquet"]([row | {"new": 1} for row in rows]), "a.parquet")
    (model := sh.train(rows)).save("m")
    run("predict m a.parquet --records --proba --threshold 0.9 -o p.parquet")
    found, chances = parquet.read_table("p.parquet"), model.predict_proba(rows)[:, 1]
    assert found["probability"].to_pylist() == chances.tolist()
    assert found["prediction"].type == pa.int64()
    assert found["prediction"].to_pylist() == (chances > 0.9).tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "body,n\r\ngoal,007\r\nthé,1.50",
            "body,n,prediction\r\ngoal,007,sport\r\nthé,1.50,café life\n",
        ),
        ('body,n\n"goal\n",""\n', 'body,n,prediction\n"goal\n","",sport\n'),
        ("body;n\ngoal;1;\ngoal;2;\n", "body;n;prediction\ngoal;1;sport;\ngoal;2;sport;\n"),
        (
            "body,n,m\ngoal\ngoal,1\ngoal,1,2\n",
            "body,n,m,prediction\ngoal,,,sport\ngoal,1,,sport\ngoal,1,2,sport\n",
        ),
        ("body,Prediction\ngoal,x\n", "body,Prediction,prediction_2\ngoal,x,sport\n"),
    ],
)
def test_delimited_rows_gain_a_cell(model, run, write, text, expected):
    write(text, "a.csv")
    run("predict m a.csv --records -o p.csv" + " --short-rows" * ("goal\ngoal" in text))
    assert Path("p.csv").read_bytes().decode() == expected


def test_a_key_is_never_shadowed(model, run, write):
    write(as_jsonl([{"body": "goal", "prediction": 1}]), "a.jsonl")
    assert json.loads(run("predict m a.jsonl --records").out) == {
        "body": "goal",
        "prediction": 1,
        "prediction_2": "sport",
    }
    write(as_jsonl([{"body": "goal"}] * 99 + [{"body": "goal", "prediction": 1}]), "b.jsonl")
    assert "a key 'prediction'" in run("predict m b.jsonl --records -o p.jsonl", 1).err
    assert not Path("p.jsonl").exists()


def test_lines_follow_their_predictions(run):
    run("train train.svm -o m")
    labels, lines = (
        run("predict m train.svm").out.splitlines(),
        Path("train.svm").read_text().splitlines(),
    )
    found = run("predict m train.svm --records").out.splitlines()
    assert found == list(map("\t".join, zip(labels, lines, strict=True)))


def test_label_sets_and_rankings_are_lists(run, write):
    rows = [{"text": text, "labels": text.split()} for text in ["a b", "b", "c a", "c"] * 30]
    write(as_jsonl(rows), "a.jsonl")
    write(WRITERS["parquet"](rows), "a.parquet")
    run("train a.jsonl --text text -o m")
    for suffix in ("jsonl", "parquet"):
        run(f"predict m a.{suffix} --records --proba -o p.{suffix}")
        for row in read_back(Path(f"p.{suffix}")):
            assert row["prediction"] == sorted(row["labels"])
            assert len(row["probability"]) == len(row["labels"])
    run("predict m a.jsonl --top 3 -o top.parquet")
    assert read_back(Path("top.parquet"))[1]["prediction"][0] == "b"


def test_a_folder_mirrors_the_shards_even_empty_ones(model, run, write):
    write(gzip.compress(as_jsonl(RECORDS)), "in/a/0.jsonl.gz")
    write("url,body\n", "in/b/1.csv")
    run("predict m in --records -o out/")
    assert gzip.decompress(Path("out/a/0.jsonl.gz").read_bytes()).count(b'"prediction"') == 400
    assert Path("out/b/1.csv").read_text() == "url,body,prediction\n"


def test_a_pipe_is_read(model, run, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=(as_jsonl(RECORDS),), daemon=True).start()
    assert len(run("predict m pipe --records").out.splitlines()) == 400


def test_what_has_no_records_or_would_be_lost_is_refused(model, run, write):
    write(as_jsonl(RECORDS), "a.jsonl")
    assert "also an input" in run("predict m a.jsonl --records -o a.jsonl", 2).err
    assert "also an input" in run("predict m a.jsonl --records -o m", 2).err
    assert "named like Parquet" in run("predict m a.jsonl --records -o p.parquet", 2).err
    run("hash train.svm -o s")
    assert "no records" in run("predict m s --records", 2).err


@pytest.mark.parametrize(
    ("name", "read"), [("p.parquet", pd.read_parquet), ("p.arrow", pd.read_feather)]
)
def test_predictions_are_a_table_if_their_name_says_so(model, run, write, name, read):
    write(as_jsonl(RECORDS[:200]) + b"{oops\n", "a.jsonl")
    write(b"{oops\n" + as_jsonl(RECORDS[200:]) + b"{oops\n", "b.jsonl")
    run(f"predict m a.jsonl b.jsonl --id url --proba --skip-bad-lines -o {name}")
    found = read(name)
    assert np.flatnonzero(found.isna().all(axis=1)).tolist() == [200, 201, 402]
    found = found.dropna()
    assert found["id"].tolist() == [each["url"] for each in RECORDS]
    assert found["prediction"].tolist() == model.predict(RECORDS).tolist()
    assert np.array_equal(
        found[[f"probability_{each}" for each in model.classes]], model.predict_proba(RECORDS)
    )


@pytest.mark.slow
@pytest.mark.parametrize("output", ["/", ".jsonl"])
def test_a_cluster_writes_the_same(model, run, write, client, monkeypatch, output):
    monkeypatch.setattr(cluster, "MIN_PIECE_BYTES", 20_000)
    for number, rows in enumerate([RECORDS, [], RECORDS[:7]]):
        write(as_jsonl(rows), f"in/{number}.jsonl")

    def outcome(name, more=""):
        summary = run(f"predict m in --records --proba -o {name}{output} --json {more}")
        paths = sorted(Path(name).iterdir()) if output == "/" else [Path(name + output)]
        return [path.read_bytes() for path in paths], summary["rows"], summary["accuracy"]

    assert outcome("there", f"--scheduler {client.scheduler.address}") == outcome("here")

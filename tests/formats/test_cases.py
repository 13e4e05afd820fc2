"""Files as people save them, each of which stands for a kind of fault."""

import csv
import datetime
import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pyarrow import parquet

import streamhash as sh
from tests.formats.documents import as_csv, documents, people

SPARSE = sh.MinHasher(scheme="sparse")


def hashed(cases, line):
    cases(f"hash {line} -o s --scheme sparse --overwrite")
    return sh.open_dataset("s")


@pytest.mark.parametrize(
    ("name", "rows", "note"),
    [
        ("euro2.csv", 200, "semicolons"),
        ("euro_label.csv", 30, "semicolons"),
        ("idx.csv", 3, "row names"),
        ("r.csv", 3, "row names"),
        ("trail2.csv", 8, ""),
        ("tsv_quote.tsv", 10, "--quotes"),
        ("e.csv", 3, ""),
        ("allempty_row.csv", 3, ""),
        ("when.csv", 2, ""),
        ("par1.csv", 2, ""),
        ("bom.csv", 2, ""),
    ],
)
def test_the_header_and_every_row_are_read(cases, name, rows, note):
    report = cases(f"dedupe {name} -o kept.{name[-3:]} --json")
    assert report["rows"] == rows
    assert note in " ".join(report.get("notes", []))
    given, kept = (Path(each).read_bytes().splitlines() for each in (name, f"kept.{name[-3:]}"))
    assert kept[0] == given[0]
    assert set(kept) <= set(given)
    assert len(kept) == 1 + report["kept"]


def test_a_row_of_empty_cells_gets_a_prediction(cases):
    cases("train table_train.csv -o m.npz")
    assert len(cases("predict m.npz allempty_row.csv").out.splitlines()) == 3


@pytest.mark.parametrize("name", ["late_text.csv", "late.parquet"])
def test_a_column_that_begins_empty_can_be_a_category(cases, name):
    data = hashed(cases, name)
    assert data.sizes[-1] > data.sizes[0]


def test_the_exact_name_wins(cases):
    assert cases("dedupe twins.jsonl --text text -o k.jsonl --json")["kept"] == 3
    assert cases("dedupe twins.jsonl --text Text -o k.jsonl --json")["kept"] == 1


def test_a_record_does_not_depend_on_its_neighbours(cases):
    first, second = (
        hashed(cases, f"{name} --categorical code").codes()[0] for name in ("ja.jsonl", "jb.jsonl")
    )
    assert np.array_equal(first, second)
    ids = hashed(cases, "jc.jsonl --text text --id id").ids
    assert ids.tolist() == ["1234567890123456789", "1234567890123456790", "1.5"]


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("emo.tsv", {"8,20", "8,2"}),
        ("versions.csv", {"3.1", "3.10"}),
        ("regions.csv", {"NA", "EU"}),
    ],
)
def test_labels_that_are_names_stay_apart(cases, name, labels):
    assert labels <= set(hashed(cases, f"{name} --text text").labels.tolist())


def test_a_spreadsheet_s_truth_is_python_s(cases):
    assert cases("train bool_train.csv --test bool_test_excel.csv --json")["accuracy"] > 0.85


@pytest.mark.parametrize("name", ["ns.parquet", "c_date_max.parquet", "t_string_view.parquet"])
def test_any_parquet_type_is_read_and_written_back(cases, name):
    cases(f"dedupe {name} -o k.parquet --threshold 1")
    assert parquet.read_table("k.parquet").schema.equals(parquet.read_table(name).schema)
    assert len(hashed(cases, name)) == parquet.read_table(name).num_rows


def test_a_page_with_a_wrong_checksum_is_refused(cases):
    assert "damaged" in cases("hash crc.parquet -o s", 1).err


def test_spark_s_timestamps_are_unchanged(cases):
    cases("dedupe spark2.parquet -o k.parquet")
    given, kept = (
        parquet.read_table(name, coerce_int96_timestamp_unit="us").to_pylist()
        for name in ("spark2.parquet", "k.parquet")
    )
    assert kept == given
    assert any(
        isinstance(each, datetime.datetime) and each.year == 9999
        for row in kept
        for each in row.values()
    )


def test_bytes_that_do_not_decode_are_not_rewritten(cases):
    assert "shift_jis" in cases("dedupe sjis.csv --encoding shift_jis -o k.csv", 1).err
    assert not Path("k.csv").exists()


@pytest.mark.parametrize(
    "names", ["a16.csv b1252.csv", "b1252.csv a16.csv", "q1.tsv q2.tsv", "q2.tsv q1.tsv"]
)
def test_inputs_that_are_written_differently_give_one_readable_file(cases, names):
    output = f"k{names[-4:]}"
    report = cases(f"dedupe {names} -o {output} --json")
    with Path(output).open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file, delimiter="\t" if "tsv" in names else ",", strict=True))
    assert len(rows) == 1 + report["rows"]
    assert np.array_equal(
        hashed(cases, f"{output} --text text").codes(),
        hashed(cases, f"{names} --text text").codes(),
    )


def test_label_sets_print_apart(cases):
    cases("train multi_train.jsonl --text text -o m.npz")
    assert len(set(cases("predict m.npz multi_test.jsonl").out.splitlines())) == 3


@pytest.mark.parametrize(
    ("name", "flags", "least"),
    [
        ("nested.{}.jsonl", "", 0.8),
        ("lists.{}.jsonl", "", 0.84),
        ("array.{}.json", "", 0.84),
        ("rows.{}.vw", "", 0.8),
        ("nestedtext.{}.jsonl", "--text doc.body --label meta.label", 1),
        ("ft-end.{}.txt", "", 1),
    ],
)
def test_other_shapes_of_record_are_learned_from(cases, name, flags, least):
    report = cases(f"train {name.format('train')} --test {name.format('test')} {flags} --json")
    assert report["accuracy"] >= least


def test_a_comma_between_fasttext_s_labels_is_no_part_of_them(cases):
    cases("train ft-commalabels.train.txt -o m.npz")
    assert sh.load_model("m.npz").classes.tolist() == ["ask", "bug", "long", "short"]


def test_unknown_columns_are_noted_in_predicting(cases):
    cases("train base.train.csv -o m.npz")
    extra = cases("predict m.npz extracol.test.csv")
    assert "'batch', 'note'" in extra.err
    assert extra.out == cases("predict m.npz base.test.csv").out


def test_rows_without_a_header_may_lack_the_label(cases):
    cases("train headerless.train.csv --no-header --label 1 -o m.npz")
    assert (
        cases("predict m.npz headerless-nolabel.test.csv").out
        == cases("predict m.npz headerless.test.csv").out
    )


@pytest.mark.parametrize(
    ("line", "output", "rows", "kept"),
    [
        ("chat.jsonl", "k.jsonl", 4, 2),
        ("chat_source.jsonl", "k.jsonl", 20, 20),
        ("chat_source.parquet", "k.parquet", 20, 20),
        ("nested.jsonl --text doc.body", "k.jsonl", 4, 3),
        ("array.json", "k.json", 3, 2),
        ("array.json", "k.jsonl", 3, 2),
        ("hf_saved", "k.arrow", 3, 2),
        ("hf_saved", "k.parquet", 3, 2),
        ("pq_null", "k.parquet", 4, 3),
        ("pq_notnull", "k.parquet", 4, 3),
        ("pq_order", "k.parquet", 4, 3),
    ],
)
def test_kept_records_can_be_read_again(cases, line, output, rows, kept):
    report = cases(f"dedupe {line} -o {output} --json")
    assert (report["rows"], report["kept"]) == (rows, kept)
    assert (
        cases(f"dedupe {output} {line.partition(' ')[2]} -o again.{output} --json")["rows"] == kept
    )


def test_each_file_can_be_a_document(cases, write):
    cases("dedupe txts --format files -o kept")
    assert {path.name: path.read_bytes() for path in Path("kept").iterdir()} == {
        name: Path("txts", name).read_bytes() for name in ("a.txt", "b.txt")
    }
    for number, record in enumerate(documents(60)):
        write(record["body"], f"topics/{record['topic']}/{number}.txt")
    model = sh.train("topics", format="files")
    assert model.predict(["goal match team", "vote law court"]).tolist() == ["sport", "=news"]


def test_a_folder_mirrors_the_shards(cases):
    cases("dedupe shards -o out/")
    files = sorted(Path("out").iterdir())
    assert [path.name for path in files] == [f"part-{number}.jsonl.gz" for number in range(3)]
    assert sum(len(gzip.decompress(path.read_bytes()).splitlines()) for path in files) == 10
    assert "named like Parquet" in cases("dedupe shards -o k.parquet", 2).err
    assert "not an empty folder" in cases("dedupe shards -o out/", 1).err


def test_partition_columns_and_compression_are_kept(cases):
    for output in ("k.parquet", "out/"):
        cases(f"dedupe hive -o {output}")
        assert set(parquet.read_table(output)["lang"].to_pylist()) == {"en", "fr"}
    cases("dedupe rich2.parquet -o k.parquet")
    assert parquet.read_metadata("k.parquet").row_group(0).column(0).compression == "ZSTD"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1:0.5 2:1 | a", "cost-sensitive"),
        ("1:2:0.4 | a", "contextual bandits"),
        ("shared | a", "shared features"),
        ("1 | a:1b", "not a finite number"),
        ("1 | a:inf", "not a finite number"),
    ],
)
def test_what_vowpal_wabbit_has_besides_is_refused_by_name(write, store, line, cause):
    with pytest.raises(sh.ParseError, match=cause):
        sh.hash_files(write(f"1 | a\n{line}\n", "a.vw"), store)


def test_vowpal_wabbit_s_weights_tags_and_namespaces(write, store):
    lines = "1 2.5 'first |a x:2 |b y\n-1 second|a:2 x |b y\n1 |b x:2 |a y\n"
    data = sh.hash_files(write(lines, "a.vw"), store, SPARSE)
    assert (data.labels.tolist(), data.weights.tolist()) == ([1, -1, 1], [2.5, 1, 1])
    assert data.ids.tolist() == ["first", "second", ""]
    first, second, third = data.codes()
    assert np.array_equal(first, second)
    assert not np.array_equal(first, third)


def test_frames_of_any_library_are_read_as_files_are(write):
    records = people(200)
    model = sh.train(path := write(as_csv(records), "a.csv"))
    frame = pl.DataFrame(records).with_columns(
        pl.col("city").cast(pl.Categorical), odd=pl.Series([object()] * 200)
    )
    for rows in (frame, frame.lazy(), pd.DataFrame(records).assign(odd=[{1}] * 200), records):
        assert np.array_equal(model.decision_function(rows), model.decision_function(path))


def test_a_missing_text_is_an_empty_one(write):
    model = sh.train(write(as_csv(documents(60)), "a.csv"), text="body", label="topic")
    expected = model.decision_function(["goal", "", ""])
    for rows in (
        ["goal", None, np.nan],
        pd.Series(["goal", None, pd.NA]),
        pl.Series(["goal", None, None]),
    ):
        assert np.array_equal(model.decision_function(rows), expected)

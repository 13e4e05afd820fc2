"""Whatever is read is written back with the same values, and whole or not at all."""

import datetime
import gzip
import json
import random
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pytest
from pyarrow import parquet

import streamhash as sh
from tests.formats.documents import as_jsonl
from tests.writers.test_conservation import load


def test_far_dates_of_spark_keep_their_values_at_any_depth(cases):
    cases("dedupe int96_nested.parquet -o k.parquet")
    row = parquet.read_table("k.parquet", coerce_int96_timestamp_unit="us").to_pylist()[1]
    assert row["span"]["valid_to"] == row["seen"][0] == datetime.datetime(9999, 12, 31)


def test_shards_with_and_without_far_dates_go_into_one_file(tmp_path):
    dates = [datetime.datetime(2024, 1, 1), datetime.datetime(9999, 12, 31)]
    for number, date in enumerate(dates):
        table = pa.table({"text": [f"row {number}"], "at": [date]})
        parquet.write_table(
            table, tmp_path / f"{number}.parquet", use_deprecated_int96_timestamps=True
        )
    sh.dedupe(sorted(tmp_path.iterdir()), kept := tmp_path / "k.parquet")
    assert parquet.read_table(kept, coerce_int96_timestamp_unit="us")["at"].to_pylist() == dates


def test_dictionaries_may_outgrow_their_indices(cases):
    cases("dedupe dictionary -o k.parquet")
    shards = sorted(Path("dictionary").iterdir())
    assert load(Path("k.parquet")) == [row for path in shards for row in load(path)]


def test_a_column_that_some_shards_lack_is_empty_for_their_rows(cases, write):
    assert "only some inputs have the column 'kind'" in cases("dedupe evolved -o k.parquet").err
    kinds = parquet.read_table("k.parquet")["kind"].to_pylist()
    assert (kinds[0], kinds[-1] is None) == (None, False)
    write("text,a\nx,1\n", "in/0.csv")
    write("b,text\n2,y\n", "in/1.csv")
    cases("dedupe in -o k.csv")
    assert Path("k.csv").read_text() == "text,a,b\nx,1,\ny,,2\n"


def test_partitions_that_are_named_one_by_one_are_kept(cases):
    cases("dedupe hive_csv/lang=en hive_csv/lang=fr -o k.csv")
    assert {line[-2:] for line in Path("k.csv").read_text().splitlines()[1:]} == {"en", "fr"}


def spelt(rows, dialect):
    def cell(text):
        if dialect == "copy":
            escapes = {"\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t"}
            return r"\N" if text is None else text.translate(str.maketrans(escapes))
        if text is None or text.isalnum():
            return text or ""
        if dialect == "spark":
            return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
        return '"' + text.replace('"', '""') + '"'

    return "".join(("\t" if dialect == "copy" else ",").join(map(cell, row)) + "\n" for row in rows)


@pytest.mark.parametrize("dialect", ["csv", "spark", "copy"])
def test_cells_keep_their_values_in_another_dialect_and_null_stays_apart(write, tmp_path, dialect):
    draw, odd = random.Random(0), [None, "", "a,b", 'say "x"', "a\tb", "a\r\nb", "\\", "\\N", " é "]
    rows = [["text", "a", "b"], *([f"r{row}", *draw.choices(odd, k=2)] for row in range(200))]
    given, other = ("tsv", "csv") if dialect == "copy" else ("csv", "tsv")
    options = {"quotes": dialect != "copy", "escapes": dialect != "csv"}
    sh.dedupe(write(spelt(rows, dialect), f"a.{given}"), kept := tmp_path / f"k.{other}", **options)
    parsing = pa.csv.ParseOptions(
        delimiter="," if other == "csv" else "\t", newlines_in_values=True
    )
    nulls = pa.csv.ConvertOptions(
        null_values=[""], strings_can_be_null=True, quoted_strings_can_be_null=False
    )
    found = pa.csv.read_csv(kept, parse_options=parsing, convert_options=nulls).to_pylist()
    assert [list(row.values()) for row in found] == rows[1:]


@pytest.mark.parametrize("dialect", ["spark", "copy"])
def test_a_partition_is_added_in_the_files_own_escapes(write, tmp_path, dialect):
    rows, name = (
        [["text", "a"], ["x", 'say "\\"\n'], ["y", None], ["z", ""]],
        "copy.tsv" if dialect == "copy" else "a.csv",
    )
    write(spelt(rows, dialect), f"in/day=1/{name}")
    sh.dedupe(tmp_path / "in", tmp_path / name, quotes=dialect != "copy", escapes=True)
    expected = [[*row, day] for row, day in zip(rows, ["day", *"111"], strict=True)]
    assert (tmp_path / name).read_text() == spelt(expected, dialect)


def test_a_workbook_is_not_written(run, write):
    write("text\na\n", "a.csv")
    assert "a sheet is written as .csv" in run("dedupe a.csv -o k.xlsx", 2).err
    assert not Path("k.xlsx").exists()


def shards_in(s3, second):
    for name, content in (
        ("day=1/a.jsonl", as_jsonl([{"text": "a b"}])),
        ("day=2/b.jsonl.gz", gzip.compress(second)),
    ):
        s3.system.pipe(f"{s3.url}/in/{name}", content)


@pytest.mark.parametrize("on_cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_object_storage_gets_a_folder_a_file_and_a_report(s3, request, on_cluster):
    shards_in(s3, as_jsonl([{"text": "a b"}, {"text": "c"}]))
    options = {
        "storage_options": s3.options,
        "client": request.getfixturevalue("client") if on_cluster else None,
    }
    sh.dedupe(f"{s3.url}/in", f"{s3.url}/out/", report=f"{s3.url}/r.tsv", **options)
    names = [each.partition("/out/")[2] for each in s3.system.find(f"{s3.url}/out")]
    assert names == ["day=1/a.jsonl", "day=2/b.jsonl.gz"]
    assert gzip.decompress(s3.system.cat(f"{s3.url}/out/{names[1]}")) == b'{"text": "c"}\n'
    assert s3.system.cat(f"{s3.url}/r.tsv").count(b"\n") == 2
    sh.dedupe(f"{s3.url}/in", f"{s3.url}/k.jsonl", **options)
    found = list(map(json.loads, s3.system.cat(f"{s3.url}/k.jsonl").splitlines()))
    assert found == [{"text": "a b", "day": "1"}, {"text": "c", "day": "2"}]
    with pytest.raises(sh.StreamHashError, match="not an empty folder"):
        sh.dedupe(f"{s3.url}/in", f"{s3.url}/out/", **options)
    with pytest.raises(ValueError, match="also an input"):
        sh.dedupe(f"{s3.url}/in", f"{s3.url}/in/day=1/a.jsonl", **options)


@pytest.mark.parametrize("name", ["out/", "k.jsonl"])
def test_a_job_that_fails_leaves_nothing_in_object_storage(s3, name):
    model = sh.train(["a b", "c d"] * 20, labels=[1, 0] * 20)
    shards_in(s3, b'{"text": "a b"}\n' * 100 + b'{"text": \n')
    with pytest.raises(sh.ParseError, match="101"):
        sh.filter(model, f"{s3.url}/in", f"{s3.url}/{name}", storage_options=s3.options)
    assert len(s3.system.find(s3.url)) == 2


def test_a_missing_bucket_is_named(s3, write):
    with pytest.raises(sh.StreamHashError, match=f"cannot write {s3.url}x/k.csv"):
        sh.dedupe(write("text\na\n", "a.csv"), f"{s3.url}x/k.csv", storage_options=s3.options)

"""Folders that are not the sum of their files. The tables are written by their own libraries."""

import datetime
import itertools
import json
import shutil
import struct
import sys
import zlib

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import (
    DataFile,
    DataFileContent,
    FileFormat,
    ManifestContent,
    ManifestWriterV2,
)
from pyiceberg.typedef import Record

import streamhash as sh
from streamhash.errors import InputError, SetupError

pytestmark = pytest.mark.filterwarnings("ignore:unclosed database:ResourceWarning")


def rows(numbers):
    return pa.table(
        {
            "n": pa.array(numbers, pa.int64()),
            "text": [f"a{n} b{n} c{n} d{n}" for n in numbers],
            "region": [["east", "x y/%"][n % 2] for n in numbers],
            "day": [datetime.date(2024, 1, 1 + n % 2) for n in numbers],
        }
    )


@pytest.fixture
def read(tmp_path):
    """Return all that a job sees of an input, as `dedupe` copies it."""

    def read(path, **options):
        sh.dedupe(path, tmp_path / "kept.parquet", **options)
        records = pq.read_table(tmp_path / "kept.parquet").to_pylist()
        return pa.Table.from_pylist(sorted(records, key=lambda record: record["n"]))

    return read


@pytest.fixture
def delta(tmp_path):
    path = tmp_path / "delta"
    deltalake.write_deltalake(path, rows(range(100, 130)), partition_by=["region", "day"])
    deltalake.write_deltalake(path, rows(range(10)), mode="overwrite")
    deltalake.DeltaTable(path).create_checkpoint()
    deltalake.write_deltalake(path, rows(range(10, 20)), mode="append")
    deltalake.DeltaTable(path).delete("n % 5 = 0")
    for old in path.glob("_delta_log/*0.json"):  # as its log's retention would
        old.unlink()
    return path


LIVE = [n for n in range(20) if n % 5]


def test_a_delta_table_gives_its_live_rows_and_partitions(delta, read):
    table = read(delta)
    assert table["n"].to_pylist() == LIVE
    assert table["region"].to_pylist() == rows(LIVE)["region"].to_pylist()
    assert table["day"].to_pylist() == rows(LIVE)["day"].to_pylist()
    assert read(delta, format="delta") == read(delta.parent / "delta*") == table


def test_a_delta_table_in_object_storage(delta, read, s3):
    s3.system.put(str(delta), f"{s3.url}/t", recursive=True)
    assert read(f"{s3.url}/t", storage_options=s3.options) == read(delta)


def test_a_table_within_a_folder_is_found(delta, read, tmp_path):
    (tmp_path / "lake").mkdir()
    shutil.move(delta, tmp_path / "lake" / "sales")
    assert read(tmp_path / "lake")["n"].to_pylist() == LIVE


def test_a_part_of_a_table_draws_a_warning(delta, read):
    with pytest.warns(sh.StreamHashWarning, match="belongs to the table .*delta, and may have"):
        assert 100 in read(delta / "region=east")["n"].to_pylist()


def test_a_missing_file_of_a_table_is_named(delta, read):
    shutil.rmtree(delta / "region=east")
    with pytest.raises(InputError, match=r"lists the file region=east/.*which is missing"):
        read(delta)


def test_a_table_needs_the_extra(delta, read, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(SetupError, match=r"the Delta table .*\[lakes\]"):
        read(delta)


def test_a_plain_folder_is_no_table(tmp_path, read):
    pq.write_table(rows(range(5)), tmp_path / "a.parquet")
    with pytest.raises(InputError, match="is no table with Iceberg's metadata"):
        read(tmp_path / "a.parquet", format="iceberg")


def commit(path, *actions):
    version = len(list(path.glob("_delta_log/*.json")))
    (path / f"_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def action_of(path, kind):
    lines = (path / f"_delta_log/{0:020}.json").read_text().splitlines()
    return next(each[kind] for each in map(json.loads, lines) if kind in each)


def test_deletion_vectors(tmp_path, read):
    """deltalake reads these but does not write them, so this follows the protocol's text."""
    from pyroaring import BitMap

    path, gone = tmp_path / "my table", [0, 3, 4, 19]
    deltalake.write_deltalake(
        path, rows(range(20)), configuration={"delta.enableDeletionVectors": "true"}
    )
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + BitMap(gone).serialize()
    framed = struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    (path / "deletion_vector_00000000-0000-0000-0000-000000000000.bin").write_bytes(framed)
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1}
    vector |= {"sizeInBytes": len(bitmap), "cardinality": len(gone)}
    added = action_of(path, "add")
    removed = {"path": added["path"], "dataChange": True}
    commit(path, {"remove": removed}, {"add": added | {"deletionVector": vector}})
    assert read(path)["n"].to_pylist() == [n for n in range(20) if n not in gone]


def test_mapped_columns_have_their_present_names(tmp_path, read):
    table = rows(range(6)).append_column("more", pa.array([{"x": n} for n in range(6)]))
    deltalake.write_deltalake(
        tmp_path / "t", table, configuration={"delta.columnMapping.mode": "name"}
    )
    assert read(tmp_path / "t").to_pylist() == table.to_pylist()


def as_deltalake_reads(path):
    return sorted(pa.table(deltalake.DeltaTable(path).scan()).to_pylist(), key=lambda row: row["n"])


def with_mapping(path, edit):
    """Turn column mapping on for a table that has files already, and then edit its fields."""
    meta = action_of(path, "metaData")
    schema, ids = json.loads(meta["schemaString"]), itertools.count(1)

    def mark(fields):
        for field in fields:
            field["metadata"] = {
                "delta.columnMapping.id": next(ids),
                "delta.columnMapping.physicalName": field["name"],
            }
            if isinstance(field["type"], dict):
                mark(field["type"]["fields"])

    mark(schema["fields"])
    edit({field["name"]: field for field in schema["fields"]}, schema["fields"])
    settings = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "99"}
    meta |= {"schemaString": json.dumps(schema), "configuration": settings}
    commit(path, {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}}, {"metaData": meta})


NEW_COLUMN = {"delta.columnMapping.id": 50, "delta.columnMapping.physicalName": "col-50"}


@pytest.mark.parametrize(
    ("edit", "first"),
    [
        (lambda by_name, _: by_name["region"].update(metadata=NEW_COLUMN), {"region": None}),
        (lambda by_name, fields: fields.remove(by_name["region"]), {"shop": {"region": "r0"}}),
        (lambda by_name, _: by_name["region"].update(name="area"), {"area": "east"}),
        (
            lambda by_name, _: by_name["shop"]["type"]["fields"][0].update(name="area"),
            {"region": "east", "shop": {"area": "r0"}},
        ),
    ],
    ids=["dropped and added", "dropped", "renamed", "renamed within"],
)
def test_a_delta_table_whose_columns_have_changed(tmp_path, read, edit, first):
    table = rows(range(6)).append_column("shop", pa.array([{"region": f"r{n}"} for n in range(6)]))
    deltalake.write_deltalake(path := tmp_path / "t", table, partition_by=["day"])
    with_mapping(path, edit)
    found = read(path).to_pylist()
    assert found == as_deltalake_reads(path)
    assert first.items() <= found[0].items()


@pytest.fixture
def evolved(tmp_path):
    """A table whose first file lacks the columns that were added later, the label among them."""
    path = tmp_path / "evolved"
    deltalake.write_deltalake(path, rows(range(40)).select(["n", "text"]))
    later = rows(range(40, 80)).append_column("label", pa.array([0, 1] * 20))
    deltalake.write_deltalake(path, later, mode="append", schema_mode="merge")
    return path


def test_columns_that_were_added_are_empty_for_earlier_rows(evolved, read, s3):
    assert read(evolved).to_pylist() == as_deltalake_reads(evolved)
    s3.system.put(str(evolved), f"{s3.url}/t", recursive=True)
    assert read(f"{s3.url}/t", storage_options=s3.options) == read(evolved)
    with pytest.warns(sh.StreamHashWarning, match="40 rows without a label"):
        assert sh.train(evolved, ignore=["region", "day"]).rows == 40


@pytest.mark.slow
def test_workers_resolve_a_table_for_themselves(evolved, iceberg, read, client, tmp_path):
    with iceberg.update_schema() as schema:
        schema.rename_column("region", "area")
    for path in (evolved, tmp_path / "house/db/t"):
        assert read(path, client=client) == read(path)


def test_columns_that_are_not_the_tables_stay_hidden(tmp_path, read):
    deltalake.write_deltalake(path := tmp_path / "t", rows(range(6)))
    hidden = rows(range(6)).append_column("_change_type", pa.array(["insert"] * 6))
    pq.write_table(hidden, next(path.glob("*.parquet")))
    assert read(path) == rows(range(6))


def test_a_feature_that_changes_no_file_is_read(tmp_path, read):
    deltalake.write_deltalake(path := tmp_path / "t", rows(range(6)))
    features = {"readerFeatures": ["typeWidening"], "writerFeatures": ["typeWidening"]}
    commit(path, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | features})
    assert read(path) == rows(range(6))


def test_a_partition_is_no_readme_whatever_its_value(tmp_path, read):
    table = rows(range(3)).append_column("site", pa.array(["a.com", "point.md", "b.c.group"]))
    pq.write_to_dataset(table, tmp_path / "sites", partition_cols=["site"])
    assert read(tmp_path / "sites") == table


def test_an_unknown_feature_is_refused_by_name(tmp_path, read):
    deltalake.write_deltalake(path := tmp_path / "t", rows(range(6)))
    features = {"readerFeatures": ["timeTravel2"], "writerFeatures": ["timeTravel2"]}
    commit(path, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | features})
    with pytest.raises(InputError, match="timeTravel2"):
        read(path)


@pytest.fixture
def iceberg(tmp_path):
    catalog = SqlCatalog("c", uri="sqlite:///:memory:", warehouse=f"file://{tmp_path}/house")
    catalog.create_namespace("db")
    table = catalog.create_table("db.t", rows([0]).schema)
    with table.update_spec() as spec:
        spec.add_identity("region")
        spec.add_field("day", "month", "month")
    table.append(rows(range(100, 130)))
    table.overwrite(rows(range(20)))
    table.delete("n in (0, 5, 10, 15)")
    yield table
    catalog.close()


def test_an_iceberg_table_that_has_moved(iceberg, read, tmp_path):
    moved = shutil.move(tmp_path / "house/db/t", tmp_path / "moved")
    assert read(moved).to_pylist() == rows(LIVE).to_pylist()
    first = next(moved.glob("metadata/00002-*.json"))
    assert read(first)["n"].to_pylist() == list(range(100, 130))
    with pytest.warns(sh.StreamHashWarning, match="belongs to the table"):
        read(moved / "data")


def test_an_iceberg_table_in_object_storage(iceberg, read, tmp_path, s3):
    s3.system.put(str(tmp_path / "house/db/t"), f"{s3.url}/t", recursive=True)
    assert read(f"{s3.url}/t", storage_options=s3.options)["n"].to_pylist() == LIVE


def test_iceberg_columns_that_were_renamed_or_dropped(iceberg, read, tmp_path):
    with iceberg.update_schema() as schema:
        schema.rename_column("text", "body")
        schema.delete_column("n")
    with iceberg.update_schema() as schema:
        schema.rename_column("day", "n")
    table = read(tmp_path / "house/db/t")
    assert table.column_names == ["body", "region", "n"]
    assert sorted(table["body"].to_pylist()) == sorted(rows(LIVE)["text"].to_pylist())


def test_an_imported_file_follows_a_rename(iceberg, read, tmp_path):
    table = iceberg.catalog.create_table("db.imported", rows([0]).schema)
    pq.write_table(rows(range(5)), path := tmp_path / "house/db/imported/a.parquet")
    table.add_files([f"file://{path}"])
    with table.update_schema() as schema:
        schema.rename_column("region", "area")
    assert read(path.parent)["area"] == rows(range(5))["region"]


def test_a_hint_that_lags_brings_back_no_rows(iceberg, read, tmp_path):
    folder = tmp_path / "house/db/t/metadata"
    for number, path in enumerate(sorted(folder.glob("*.metadata.json")), 1):
        path.rename(folder / f"v{number}.metadata.json")
    (folder / "version-hint.text").write_text("3")
    assert read(folder.parent)["n"].to_pylist() == LIVE


def test_a_dropped_table_is_not_read_for_its_successor(iceberg, read, tmp_path):
    iceberg.catalog.drop_table("db.t")
    table = iceberg.catalog.create_table("db.t", rows([0]).schema)
    table.append(rows([7]))
    with pytest.raises(InputError, match="two tables share its folder") as refusal:
        read(tmp_path / "house/db/t")
    assert read(str(refusal.value).rpartition(" ")[2])["n"].to_pylist() == [7]


def test_of_two_logs_the_named_one_is_followed(iceberg, read, tmp_path):
    deltalake.write_deltalake(path := tmp_path / "house/db/both", rows(range(4)))
    table = iceberg.catalog.create_table("db.both", rows([0]).schema)
    table.add_files([f"file://{each}" for each in path.glob("*.parquet")])
    deltalake.DeltaTable(path).delete("n = 0")
    assert read(path, format="delta")["n"].to_pylist() == [1, 2, 3]
    assert read(path, format="iceberg")["n"].to_pylist() == [0, 1, 2, 3]
    with pytest.warns(sh.StreamHashWarning, match="read as a Delta table.*--format"):
        assert len(read(path)) == 3


def append_deletes(table, path, content, monkeypatch):
    """pyiceberg writes no delete files itself, so its writer of manifests is turned to them."""
    task = next(each for each in table.scan().plan_files() if each.file.partition[0] == "east")
    pq.write_table(pa.table({"file_path": [task.file.file_path] * 2, "pos": [0, 2]}), path)
    file = DataFile.from_args(
        content=content,
        file_path=str(path),
        file_format=FileFormat.PARQUET,
        partition=Record(*(task.file.partition[place] for place in range(2))),
        record_count=2,
        file_size_in_bytes=path.stat().st_size,
    )
    file.spec_id = task.file.spec_id
    monkeypatch.setattr(ManifestWriterV2, "content", lambda self: ManifestContent.DELETES)
    with table.transaction() as change, change.update_snapshot().fast_append() as append:
        append.append_data_file(file)


def test_iceberg_position_deletes(iceberg, read, tmp_path, monkeypatch):
    path = tmp_path / "house/db/t/data/deletes.parquet"
    append_deletes(iceberg, path, DataFileContent.POSITION_DELETES, monkeypatch)
    expected = sorted(iceberg.scan().to_arrow()["n"].to_pylist())
    assert len(expected) == len(LIVE) - 2
    assert read(tmp_path / "house/db/t")["n"].to_pylist() == expected


def test_iceberg_equality_deletes_are_refused(iceberg, read, tmp_path, monkeypatch):
    path = tmp_path / "house/db/t/data/deletes.parquet"
    append_deletes(iceberg, path, DataFileContent.EQUALITY_DELETES, monkeypatch)
    with pytest.raises(InputError, match=r"Iceberg table .* equality deletes$"):
        read(tmp_path / "house/db/t")


def test_a_saved_data_set_gives_its_listed_shards_and_one_split(cases):
    assert cases("dedupe hf_stale -o k.arrow --json")["rows"] == 40
    assert cases("dedupe hf_dict -o k.arrow --split test --json")["rows"] < 30
    report = cases("train hf_dict --test hf_dict --json")
    assert report["rows"] == 80
    assert report["test_rows"] < 30
    assert "has no split 'dev'; it has 'test'" in cases("train hf_dict -o m --split dev", 1).err


def test_train_and_test_files_are_not_merged_in_silence(cases):
    assert "--split train reads just that" in cases("train splits -o m").err
    report = cases("train splits --split train --test splits --json")
    assert (report["rows"], report["test_rows"]) == (300, 100)


def test_a_named_partition_gives_its_value(cases, tmp_path):
    cases("train regions -o m")
    whole = cases("predict m regions --proba").out.splitlines()
    east = cases("predict m regions/region=east --proba").out.splitlines()
    assert east == whole[: len(east)]
    named = " ".join(sorted(f"hive_csv/{each.name}" for each in (tmp_path / "hive_csv").iterdir()))
    cases(f"dedupe {named} -o named.csv")
    cases("dedupe hive_csv -o whole.csv")
    assert (tmp_path / "named.csv").read_text() == (tmp_path / "whole.csv").read_text()


def test_a_file_that_is_replaced_after_its_sample(write, monkeypatch):
    from streamhash.jobs import pipeline

    path = write("x,label\n" + "1,a\n2,b\n" * 20, "t.csv")
    infer = pipeline.infer_reading

    def infer_and_replace(*arguments):
        inferred = infer(*arguments)
        write("x,label\n" + "1000,a\n2000,b\n" * 20, "t.csv")
        return inferred

    monkeypatch.setattr(pipeline, "infer_reading", infer_and_replace)
    with pytest.raises(InputError, match=r"t\.csv: the file has changed since the job began"):
        sh.train(path)

import gzip
import itertools
import os
import random
import sys
import threading
import unicodedata
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import orc

import streamhash as sh
from streamhash.jobs import cluster
from streamhash.jobs.pipeline import job_options
from streamhash.jobs.stores import hash_sources
from streamhash.sources.finding import find_sources
from streamhash.store.backends.storage import open_storage
from tests.features import reference
from tests.formats.documents import WRITERS, as_csv, as_jsonl, as_parquet, documents, people
from tests.helpers import arrays

SPARSE = sh.MinHasher(scheme="sparse")
TEXT = {"text": "body", "label": "topic", "id": "url"}


@pytest.fixture
def hashed(write, tmp_path):
    """The arrays of a store of some content."""
    numbers = itertools.count()

    def hashed(content, name="a.csv", **options):
        store = tmp_path / f"s{next(numbers)}"
        sh.hash_files(write(content, name), store, SPARSE, **options)
        return arrays(store)

    return hashed


def in_blocks(path, store, block_bytes, mode="create", **reading):
    options, sources = job_options(threads=2, **reading).with_reading(find_sources(path))
    options = replace(options, scan=replace(options.scan, block_bytes=block_bytes))
    return hash_sources(sources, open_storage(store), SPARSE, mode, options, False)


def test_text_has_the_reference_tokens_with_its_labels_and_ids(write, store):
    records = documents(50)
    data = sh.hash_files(write(as_csv(records), "a.csv"), store, SPARSE, **TEXT)
    rows = [reference.tokens(record["body"].encode(), "words:1-2") for record in records]
    assert np.array_equal(data.codes(), SPARSE.hash(rows))
    assert data.labels.tolist() == [record["topic"] for record in records]
    assert sh.open_dataset(store)[[7, 3]].ids.tolist() == ["doc/7", "doc/3"]


@pytest.mark.parametrize(("records", "options"), [(documents(200), TEXT), (people(200), {})])
def test_every_format_gives_the_same_store(hashed, records, options):
    expected = hashed(as_csv(records), **options)
    for suffix, writer in WRITERS.items():
        assert hashed(writer(records), f"a.{suffix}", **options) == expected
        assert hashed(gzip.compress(writer(records)), f"a.{suffix}.gz", **options) == expected


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_pipe_tells_its_format(hashed, suffix, store, tmp_path):
    content = WRITERS[suffix](documents(100))
    os.mkfifo(pipe := tmp_path / "pipe")
    (writer := threading.Thread(target=pipe.write_bytes, args=[content])).start()
    model = sh.train(pipe, store=store, **TEXT)
    writer.join()
    assert model.hasher == SPARSE
    assert arrays(store) == hashed(content, f"a.{suffix}", **TEXT)


@pytest.mark.parametrize("block_bytes", [1, 37, 1000])
@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_blocks_may_end_anywhere(hashed, write, store, suffix, block_bytes):
    content = (b"A title\r\n\r\n" if suffix == "csv" else b"") + WRITERS[suffix](documents(60))
    options = TEXT | {"id": "@line"}
    expected = hashed(content, f"a.{suffix}", **options)
    in_blocks(write(content, f"a.{suffix}"), store, block_bytes, **options)
    assert arrays(store) == expected


def test_cells_are_those_of_pythons_csv_writer(write, store):
    rng = random.Random(0)
    texts = [
        "".join(rng.choices(['"', ",", "\n", "\r\n", "a", "b ", ";"], k=rng.randrange(9)))
        for _ in range(400)
    ]
    records = [{"n": row, "text": text} for row, text in enumerate(texts)]
    data = in_blocks(
        write(as_csv(records), "a.csv"), store, 50, text="text", label="n", tokens="chars:1-2"
    )
    assert data.labels.tolist() == list(range(400))
    assert np.array_equal(
        data.codes(), SPARSE.hash([reference.tokens(text.encode(), "chars:1-2") for text in texts])
    )


def _retitled(text):
    header, _, rest = text.partition("\n")
    return ",".join(f" {name.upper()} " for name in header.strip().split(",")) + "\n" + rest


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "separate accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "headers": lambda text: _retitled(text).encode(),
    "title": lambda text: ("Export of May\n\n,,\n" + text + ",,\n\n").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize(("records", "options"), [(documents(40), TEXT), (people(40), {})])
def test_a_file_as_people_save_it(hashed, records, options, way):
    clean = as_csv(records)
    assert hashed(SAVED[way](clean.decode()), **options) == hashed(clean, **options)


def test_semicolons_decimal_commas_and_missing_cells(hashed):
    records, spellings = people(80), itertools.cycle(["NA", "n/a", "NULL", " ", "#N/A", "NaN"])
    spelt = [
        {name: next(spellings) if value is None else value for name, value in record.items()}
        for record in records
    ]
    assert hashed(as_csv(spelt, ";").replace(b".", b",")) == hashed(as_csv(records))


def test_columns_without_a_header_have_numbers(hashed):
    records = people(50)
    named = [dict(zip("1234", record.values(), strict=True)) for record in records]
    found = hashed(as_csv(records, "\t", header=False), "day_0", header=False, label=4, ignore=2)
    assert found == hashed(as_jsonl(named), "a.jsonl", label="4", ignore="2")


def test_numbers_are_values_and_strings_categories(write, store):
    data = sh.hash_files(write("x,zip,c\n2,01,a\n4,1,a\n0,,\n", "a.csv"), store, SPARSE)
    assert data.sizes.tolist() == [3, 3, 0]
    assert sorted(data.to_csr()[1].data / data.to_csr()[1].data.min()) == pytest.approx([1, 1, 4])
    assert data.hasher.resemblance(*data.codes(0, 2)) == pytest.approx(0.5, abs=0.01)


def test_plain_text_and_fasttext_labels(write, store):
    data = sh.hash_files(write("__label__a __label__b x y\n\n__label__7 x y\nx y", "a.txt"), store)
    assert data.label_sets == [("a", "b"), (), ("7",), ()]
    assert data.sizes.tolist() == [3, 0, 3, 3]


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
def test_lists_of_labels(write, store, suffix):
    records = [{"text": "a", "tags": tags} for tags in (["x", "y"], [], ["z"], None)]
    data = sh.hash_files(
        write(WRITERS[suffix](records), f"a.{suffix}"), store, text="text", label="tags"
    )
    assert data.label_sets == [("x", "y"), (), ("z",), ()]


NUMBERS = "x,label\n" + "1.5,a\n" * 30
BAD_ROWS = [
    ("a.csv", NUMBERS + "high,b\n2,a\n", {}, 32, "column 'x' holds numbers"),
    ("a.csv", NUMBERS + "1,b,c\n2,a\n", {}, 32, "3 cells, and the table 2"),
    ("a.csv", 'text\n"a\nb"\n"c"d\ne\n', {"text": "text"}, 4, "closes in the middle"),
    ("a.csv", 'text\na\n"b\nc\n', {"text": "text"}, 3, "never closed"),
    ("a.jsonl", '{"text": "a"}\n\n{"text": "b\n{"text": "c"}', {"text": "text"}, 3, "not JSON"),
    (
        "a.jsonl",
        '{"text": "a"}\n{"txt": "b"}\n{"text": 5}',
        {"text": "text"},
        2,
        "no column 'text'",
    ),
    (
        "a.jsonl",
        '{"text": "a"}\n{"text": {"b": 1}}\n{"text": "c"}',
        {"text": "text"},
        2,
        "column 'text' holds",
    ),
    ("a.jsonl", '{"x": 1}\n' * 2500 + '{"x": "high"}\n', {}, 2501, "column 'x' holds numbers"),
    (
        "a.jsonl",
        '{"x": 1}\n' * 25_000 + '{"x": 1, "y": 2}\n' + '{"x": 1}\n' * 600_000,
        {},
        25_001,
        "column 'y' was not",
    ),
    (
        "a.parquet",
        as_parquet([{"x": 1.0}, {"x": float("inf")}, {"x": 2.0}]),
        {},
        2,
        "'x' is not finite",
    ),
]


@pytest.mark.parametrize(
    ("name", "content", "options", "line", "cause"), BAD_ROWS, ids=range(len(BAD_ROWS))
)
def test_a_bad_row_is_named_or_skipped(write, store, name, content, options, line, cause):
    path = write(content, name)
    with pytest.raises(sh.ParseError, match=cause) as caught:
        sh.hash_files(path, store, SPARSE, **options)
    assert (caught.value.path, caught.value.line) == (str(path), line)
    with pytest.warns(sh.StreamHashWarning, match="skipped 1 bad line"):
        data = sh.hash_files(
            path, store, SPARSE, mode="overwrite", on_error="skip", id="@line", **options
        )
    assert f"{path}:{line}" not in data.ids.tolist()
    assert len(data) >= 2


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        (
            "a.csv",
            "Title,Body\na,b\n",
            {"text": "text"},
            "no column 'text'; it has 'Title', 'Body'",
        ),
        ("a.csv", "text\na\n", {"text": "text", "label": "y"}, "no column 'y'"),
        ("a.csv", "1,2\n3,4\n", {}, "--no-header"),
        ("a.csv", "x;y\n1,234;a\n5,000;b\n", {}, "--decimal"),
        ("a.csv", 'x,y\n"21,000",1.5\n7,2\n', {}, "'x', such as '21,000', have thousands"),
        ("a.csv", "x;y\n21.000;1,5\n7;2\n", {}, "'y', such as '1,5', have thousands"),
        ("a.csv", "text\n耙雏彩俺\n耙雏彩俺\n".encode("gbk"), {"text": "text"}, "--encoding"),
        ("a.csv", "x,X,y\n1,2,3\n", {"label": "x"}, "two columns are called 'x'"),
        ("a.csv", "text\nпривет мир вам\n".encode("cp1251"), {"text": "text"}, "--encoding"),
        ("a.parquet", b"PARE" + bytes(40) + b"PARE", {}, "encrypted"),
        ("a.parquet", as_parquet(people(9))[:-9], {}, "Parquet file is damaged"),
        ("a.csv.lz", b"LZIP\x01" + bytes(40), {}, "lzip"),
    ],
    ids=range(12),
)
def test_an_unclear_file_is_refused_with_the_cause(write, store, name, content, options, message):
    with pytest.raises(sh.StreamHashError, match=message):
        sh.hash_files(write(content, name), store, SPARSE, **options)
    assert not store.exists()


@pytest.mark.parametrize("kind", ["ORC", "LZ4", "LFS"])
def test_a_format_that_cannot_be_read_is_named(tmp_path, store, kind):
    path = tmp_path / "a.csv"
    if kind == "ORC":
        orc.write_table(pa.Table.from_pylist(people(9)), path)
    elif kind == "LZ4":
        path.write_bytes(pa.compress(b"x,label\n1,0\n", "lz4", asbytes=True))
    else:
        path.write_text("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n")
    with pytest.raises(sh.StreamHashError, match=kind):
        sh.hash_files(path, store, SPARSE)


@pytest.mark.parametrize("name", ["ORC", "ORCID", "PARENT", "Object", "LZIP", "FEA1"])
def test_a_header_that_begins_like_such_a_format_is_text(write, store, name):
    assert len(sh.hash_files(write(f"{name},label\na,0\nb,1\n", "a.csv"), store, SPARSE)) == 2


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.csv", "text\n{}\n"), ("a.jsonl", '{{"text": "{}"}}\n'), ("a.txt", "{}\n")],
)
def test_a_guess_at_the_encoding_is_told(run, write, name, text):
    def notes(encoding, flags=""):
        write(text.format("Škoda w Łodzi").encode(encoding), name)
        return run(f"dedupe {name} -o kept-{name} --json {flags}").get("notes", [])

    assert any("£odzi" in each and "--encoding" in each for each in notes("cp1250"))
    for told in notes("utf-8"), notes("cp1250", "--encoding cp1250"):
        assert "Windows-1252" not in " ".join(told)


def test_a_character_that_the_head_cuts_short_is_no_other_encoding(run, write):
    for padding in range(3):
        write("x" * padding + "€ " * 50_000, "a.txt")
        assert "Windows-1252" not in str(run("dedupe a.txt -o kept.txt --json"))


@pytest.mark.parametrize("suffix", ["csv", "tsv", "jsonl"])
@pytest.mark.parametrize("empty", [b"", b"\n", gzip.compress(b"")], ids=range(3))
def test_empty_shards_change_nothing(write, tmp_path, suffix, empty):
    records = [{"key": f"k{row}", "x": row % 7, "label": row % 2} for row in range(40)]
    full = write(WRITERS[suffix](records), f"parts/part-1.{suffix}")
    for number in (0, 2):
        write(empty, f"parts/part-{number}.{suffix}")
    for options in {}, {"id": "key"}:
        with pytest.warns(sh.StreamHashWarning, match="no rows in .*part-0"):
            scores = sh.train(tmp_path / "parts", **options).decision_function(tmp_path / "parts")
        assert np.array_equal(scores, sh.train(full, **options).decision_function(full))


def test_doubtful_readings_draw_warnings(write, store):
    with pytest.warns(sh.StreamHashWarning, match="'body' is read as one category"):
        sh.hash_files(write(as_csv(documents(9)), "a.csv"), store)
    with pytest.warns(sh.StreamHashWarning, match="--scheme weighted"):
        sh.hash_files(write(as_csv(people(9)), "a.csv"), store, mode="overwrite")


def test_only_parquet_and_arrow_need_pyarrow(write, store, monkeypatch):
    parquet = write(as_parquet(documents(9)), "a.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(sh.StreamHashError, match=r"\[tables\]"):
        sh.hash_files(parquet, store, text="body")
    assert len(sh.hash_files(write("text\na\n", "a.csv"), store, text="text")) == 1


def test_appending_reads_as_the_store_did(hashed, write, store):
    records = documents(90)
    sh.hash_files(write(as_csv(records[:40]), "b.csv"), store, SPARSE, **TEXT)
    sh.hash_files(write(as_parquet(records[40:]), "b.parquet"), store, mode="append")
    assert arrays(store) == hashed(as_csv(records), **TEXT)
    with pytest.raises(sh.StreamHashError, match="words:1-2, and that cannot change"):
        sh.hash_files(write(as_csv(records), "c.csv"), store, mode="append", tokens="chars:3")
    with pytest.raises(sh.StreamHashError, match="it holds text as words:1-2"):
        sh.hash_batches([([[1]], [1])], store, mode="append")


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_resuming_after_a_bad_row(hashed, write, store, suffix):
    sound = WRITERS[suffix](documents(300))
    with pytest.raises(sh.ParseError):
        in_blocks(write(sound + b"oops\n", f"b.{suffix}"), store, 3000, **TEXT)
    sh.hash_files(write(sound, f"b.{suffix}"), store, mode="resume")
    assert arrays(store) == hashed(sound, f"a.{suffix}", **TEXT)


def test_resuming_within_a_parquet_file(hashed, write, store):
    records = [{"x": float(row)} for row in range(40_000)]
    records[35_000]["x"] = float("inf")
    path = write(as_parquet(records), "b.parquet")
    with pytest.raises(sh.ParseError, match="35001"):
        sh.hash_files(path, store, SPARSE)
    with pytest.warns(sh.StreamHashWarning, match="skipped 1"):
        sh.hash_files(path, store, mode="resume", on_error="skip")
    assert arrays(store) == hashed(as_parquet(records[:35_000] + records[35_001:]), "a.parquet")


@pytest.mark.slow
def test_a_cluster_and_object_storage_give_the_same_store(hashed, write, store, s3, monkeypatch):
    from distributed import Client

    monkeypatch.setattr(cluster, "MIN_PIECE_BYTES", 5000)
    records = documents(300)
    paths = [write(writer(records), f"parts/a.{suffix}") for suffix, writer in WRITERS.items()]
    expected = hashed(as_csv(records * len(paths)), **TEXT)
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        data = sh.hash_files(paths, store, SPARSE, client=client, **TEXT)
    assert arrays(store) == expected
    assert data.labels[-1] == records[-1]["topic"]
    for path in paths:
        s3.system.put_file(str(path), f"{s3.url}/parts/{path.name}")
    sh.hash_files(
        f"{s3.url}/parts", store, SPARSE, mode="overwrite", storage_options=s3.options, **TEXT
    )
    assert arrays(store) == expected

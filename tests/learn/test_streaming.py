"""Learning while the files are parsed. The reference is a store of the same files."""

import gzip
import logging
from collections import Counter
from contextlib import ExitStack
from functools import partial
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamhash as sh
from streamhash.hashing.encoder import encode_rows
from streamhash.hashing.inputs import as_arrays
from streamhash.hashing.schemes import sparse
from streamhash.jobs import shuffling
from streamhash.jobs.pipeline import job_options
from streamhash.learn import inputs
from streamhash.learn.policy import Policy, SampleSize
from streamhash.learn.settings import checked_settings
from tests.formats.documents import as_csv, as_jsonl
from tests.helpers import as_text, random_sets, topical_sets, train_by

SETS, LABELS = topical_sets(14_000)
TEST = SETS[12_000:], LABELS[12_000:]
SMALL_SAMPLES = {"sample_bytes": SampleSize(1 << 16, 1 << 16, 1), "hasher_sample_bytes": 1 << 16}
POLICY = {"streamed_rows": 100, **SMALL_SAMPLES}
GIVEN = {"solver": "online", "scale": "none", "C": 10, "max_passes": 1}
train = partial(train_by, POLICY)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Small files then have many blocks and many steps, as large ones do."""
    for files in (shuffling.ShuffledFiles, shuffling.TiledFiles):
        monkeypatch.setattr(files, "block_bytes", 4096)
    monkeypatch.setattr(shuffling, "_RUN_ROWS", 600)


@pytest.fixture
def stores(caplog):
    """Return the notes so far that tell of a temporary store."""
    caplog.set_level(logging.INFO, "streamhash")
    return lambda: [message for message in caplog.messages if "temporary store" in message]


def visits(count, seed=0, classes=2):
    """Rows in which `region` turns round what `size` says of the label."""
    rng = np.random.default_rng(seed)
    region, size = rng.integers(4, size=count), rng.integers(6, size=count)
    label = (size // 3 + (region == 3) + (rng.random(count) < 0.1)) % 2
    label = np.where(size < 2, label, label + 2 * (size % (classes // 2)))
    return [
        {"region": "nesw"[r], "size": f"s{s}", "shop": f"p{p}", "label": f"c{c}"}
        for r, s, p, c in zip(region, size, rng.integers(300, size=count), label, strict=True)
    ]


def written(form, records, folder):
    """Write records as one file, or as a folder of shards of unequal sizes."""
    folder.mkdir()
    bounds = [0, *(len(records) * share // 20 for share in (1, 2, 5, 6, 9, 12, 14, 15, 18, 20))]
    shards = [records[start:stop] for start, stop in pairwise(bounds)]
    if form in ("csv", "jsonl"):
        (folder / f"all.{form}").write_bytes((as_csv if form == "csv" else as_jsonl)(records))
    elif form == "row groups":
        pq.write_table(pa.Table.from_pylist(records), folder / "all.parquet", len(records) // 150)
    elif form == "arrow":
        table = pa.Table.from_pylist(records)
        with pa.ipc.new_file(folder / "all.arrow", table.schema) as writer:
            writer.write_table(table, len(records) // 150)
    for number, shard in enumerate(shards):
        if form == "gzip shards":
            (folder / f"{number}.csv.gz").write_bytes(gzip.compress(as_csv(shard)))
        elif form == "partitions":
            (folder / f"part={number}").mkdir()
            pq.write_table(
                pa.Table.from_pylist(shard), folder / f"part={number}" / "0.parquet", 200
            )
    return folder


FORMS = ["csv", "jsonl", "row groups", "arrow", "gzip shards", "partitions"]


def rows_in(blocks):
    """Count each row as its sorted (column, value) pairs, its labels and its weight."""
    rows = Counter()
    for block in blocks:
        (indptr, columns, values), labels = block.features, block.labels
        weights = np.ones(labels.rows) if labels.weights is None else labels.weights
        targets = labels.targets().label_sets()
        for (start, stop), label, weight in zip(pairwise(indptr), targets, weights, strict=True):
            pairs = zip(columns[start:stop].tolist(), values[start:stop].round(5), strict=True)
            rows[tuple(sorted(pairs)), tuple(np.round(sorted(label), 9)), weight] += 1
    return rows


def assert_streamed_as_stored(path, seed, **job):
    settings = checked_settings(seed=seed, threads=1 + seed % 3, policy=Policy(**POLICY))
    with ExitStack() as stack:
        options = inputs.InputOptions(job_options(threads=settings.threads, **job))
        files = inputs.open_input(path, settings, options, stack)
        streamed = files.rows(settings)
        passes = [rows_in(chain(streamed.epoch(n), _later(streamed.reserve))) for n in (1, 2)]
        view, labels, count, _ = files.stored(stack, "it is the reference").sample
        stored = inputs.StoredRows.of(view, labels, streamed.expansion, seed)
        stored = stored.read_by(stored.loaders.factory(None)(), settings.memory)
        assert passes[0] == passes[1] == rows_in(stored.epoch(1))
        assert passes[0].total() == count
        assert sum(block.rows for block in streamed.reserve()) > 0


def _later(blocks):
    yield from blocks()


@pytest.mark.parametrize(("seed", "form"), list(enumerate(FORMS)))
def test_a_table_streams_the_rows_of_its_store(seed, form, tmp_path):
    records = visits(3000 + 501 * seed, seed, classes=2 + 2 * (seed % 3))
    for record in records[seed::97]:
        record["shop"] = 'two\nlines, and "quotes"'
    assert_streamed_as_stored(written(form, records, tmp_path / "in"), seed, crosses=[])


@pytest.mark.filterwarnings("ignore:skipped", "ignore:.*without a label")
@pytest.mark.parametrize("kind", ["classes", "amounts", "sets", "values", "weights", "faults"])
def test_libsvm_streams_the_rows_of_its_store(kind, write):
    rng = np.random.default_rng(seed := len(kind))
    lines = []
    for row in random_sets(4000, size=12):
        label = {
            "amounts": f"{rng.normal():.3f}",
            "sets": ",".join(map(str, rng.choice(9, rng.integers(1, 4), replace=False))),
            "weights": f"{rng.integers(2)}:{rng.integers(1, 4)}",
            "faults": rng.choice(["0", "1", "", "bad"], p=[0.45, 0.45, 0.05, 0.05]),
        }.get(kind, rng.integers(3) if len(lines) % 900 else 3 + len(lines))
        pairs = (f"{each}:{rng.integers(1, 9) if kind == 'values' else 1}" for each in row)
        lines.append(f"{label} {' '.join(pairs)}\n")
    job = {"label_weights": kind == "weights", "on_error": "skip" if kind == "faults" else "raise"}
    assert_streamed_as_stored(write("".join(lines)), seed, **job)


@pytest.mark.parametrize("k", [8, 4096])
def test_the_unordered_entries_are_those_of_the_hasher(k):
    sets, hasher = [*random_sets(300, size=40), []], sh.MinHasher(k, 5, 3, "sparse")
    entries, (indptr, ids, _) = encode_rows(hasher, sets)[0], as_arrays(sets)
    found = sparse.unordered_entries(sparse.make_tables(k, 3, 0), indptr, ids, 5)
    assert np.array_equal(found.indptr, entries.indptr)
    assert np.array_equal(found.entries[np.lexsort((found.entries, found.rows))], entries.entries)


def test_one_pass_needs_no_store_and_is_as_good(write, stores):
    path = write(as_text(SETS[:12_000], LABELS[:12_000]))
    model = train(path)
    again = train(path, hasher=model.hasher, **GIVEN | {"C": model.C})
    assert not stores()
    assert model.rows == 12_000
    assert np.array_equal(model.predict_proba(TEST[0]), again.predict_proba(TEST[0]))
    stored = sh.train(path, scale="none", max_passes=1, store=path.with_name("s"))
    assert model.score(*TEST) >= stored.score(*TEST) - 0.005


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("column", ["region", "label"])
def test_sorted_rows_are_learned_as_well_as_shuffled_ones(form, column, tmp_path, stores):
    records, test = visits(12_000), visits(3000, seed=1)
    in_order = written(form, sorted(records, key=lambda row: row[column]), tmp_path / "sorted")
    job = {"crosses": [], "ignore": ["part"] * (form == "partitions")}

    def mean_loss(path):  # one pass ends in a different place for each seed
        models = (train(path, job, seed=seed, **GIVEN) for seed in range(3))
        return np.mean([model.evaluate(test)["log_loss"] for model in models])

    loss = mean_loss(in_order)
    assert not stores()
    assert loss < mean_loss(written(form, records, tmp_path / "shuffled")) + 0.015


@pytest.mark.parametrize(("form", "classes"), [("csv", 2), ("gzip shards", 6), ("row groups", 4)])
def test_the_model_is_the_same_on_any_threads(form, classes, tmp_path, stores):
    path, test = written(form, visits(9000, classes=classes), tmp_path / "in"), visits(200, seed=1)
    one, five = (train(path, threads=count, **GIVEN | {"max_passes": 2}) for count in (1, 5))
    assert not stores()
    assert np.array_equal(one.decision_function(test), five.decision_function(test))


def test_many_classes_need_no_store(write, stores):
    sets, labels = topical_sets(9000, 40)
    path = write(as_text(sets[:8000], labels[:8000]))
    one, three = (train(path, threads=count, **GIVEN) for count in (1, 3))
    assert not stores()
    assert np.array_equal(one.decision_function(sets[:50]), three.decision_function(sets[:50]))
    stored = sh.train(path, **GIVEN)
    assert one.score(sets[8000:], labels[8000:]) > stored.score(sets[8000:], labels[8000:]) - 0.01


@pytest.mark.filterwarnings("ignore:the accuracy of")
def test_balanced_classes_need_no_store(write, stores):
    rng = np.random.default_rng(0)
    labels = 1 * (rng.random(20_000) < 0.05)
    sets = [[int(each)] for each in rng.normal(20 + 3 * labels, 2).clip(1)]
    path = write(as_text(sets, labels))
    plain, balanced = (train(path, class_weight=each, **GIVEN) for each in (None, "balanced"))
    assert not stores()
    assert plain.evaluate(path)["balanced_accuracy"] < 0.65
    assert balanced.evaluate(path)["balanced_accuracy"] > 0.75


@pytest.mark.parametrize("before", [2, 3])
@pytest.mark.parametrize("goes_on", [False, True])
def test_a_class_that_the_sample_missed_is_added(before, goes_on, write, stores):
    sets, labels = topical_sets(14_000, before)
    lines = as_text(sets[:12_000], labels[:12_000]).splitlines(keepends=True)
    path = write(b"".join(lines))
    options = {"init": train(path)} if goes_on else {}
    lines[500:540] = [b"-7 900001:1 900002:1\n"] * 40
    model = train(write(b"".join(lines)), **options)
    assert not stores()
    assert model.classes.tolist() == [-7, *range(before)]
    assert model.predict([[900_001, 900_002]]).tolist() == [-7]
    assert model.score(sets[12_000:], labels[12_000:]) > 0.95


@pytest.mark.parametrize("form", ["csv", "gzip shards"])
def test_a_bad_line_has_its_true_number(form, tmp_path):
    records = [row | {"size": number % 70} for number, row in enumerate(visits(9000))]
    records[8000]["size"] = records[7000]["size"] = "tall"
    path = written(form, records, tmp_path / "in")
    lines = (7002, 8002) if form == "csv" else (252, 1252)
    with pytest.warns(sh.StreamHashWarning, match=f":{lines[0]}: .*2 such cells are taken as"):
        assert train(path, **GIVEN).rows == 9000
    with pytest.warns(sh.StreamHashWarning, match=f"(?s)skipped 2 .*:{lines[0]}: .*:{lines[1]}: "):
        assert train(path, {"on_error": "skip"}, **GIVEN).rows == 8998
    records[8000]["size"] = records[7000]["size"] = "1,2"
    path = written(form, records, tmp_path / "other")
    for file in path.iterdir() if path.is_dir() else [path]:
        unpack, pack = (gzip.decompress, gzip.compress) if file.suffix == ".gz" else (bytes, bytes)
        file.write_bytes(pack(unpack(file.read_bytes()).replace(b'"1,2"', b"1,2")))
    with pytest.raises(sh.ParseError, match=f":{lines[0]}: the row has"):
        train(path, **GIVEN)


def test_sorted_rows_that_cannot_be_mixed_go_through_a_store(tmp_path, stores):
    table = pa.concat_tables([pa.Table.from_pylist(visits(20_000))] * 50).sort_by("label")
    pq.write_table(table, path := tmp_path / "one group.parquet", len(table))
    model = train(path, {"crosses": [("region", "size")]}, **GIVEN)
    assert model.score(visits(2000, seed=1)) > 0.88
    assert "it is sorted" in stores()[0]


def test_records_that_hide_their_starts_go_through_a_store(write, stores):
    records = visits(600)
    for record in records:
        record["shop"] = "n,s1,p1,c1\n" * 30
    model = train(write(as_csv(records), "a.csv"), {"quotes": True, "ignore": ["shop"]})
    assert model.rows == 600
    assert "quoted line breaks" in stores()[0]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"solver": "packed"}, "the packed solver"),
        ({"scale": "idf"}, "column scales"),
        ({"hasher": sh.MinHasher(32)}, "the fast scheme"),
        ({"sample_weight": np.ones(3000)}, "the weights"),
        ({"memory": "40M"}, "more than the memory"),
    ],
)
def test_a_note_says_why_there_is_a_store(options, reason, write, stores):
    assert train(write(as_text(SETS[:3000], LABELS[:3000])), **options).score(*TEST) > 0.75
    (told,) = stores()
    assert reason in told


@pytest.mark.parametrize("form", ["csv", "svm"])
def test_a_kept_store_does_not_change_the_model(form, tmp_path, caplog):
    path = tmp_path / f"rows.{form}"
    path.write_bytes(as_csv(visits(12_000)) if form == "csv" else as_text(SETS, LABELS))
    plain = train(path)
    for _ in ("when it is written", "when it is found again"):
        kept = train(path, store=tmp_path / "store")
        assert kept.choice._params == plain.choice._params
        assert np.array_equal(kept.decision_function(path), plain.decision_function(path))
    assert len(sh.open_dataset(tmp_path / "store")) == plain.rows

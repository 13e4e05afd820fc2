"""What a store holds, as streamhash and as other programs read it."""

import re
import resource

import numpy as np
import pytest
import xarray
import zarr
from liblinear import liblinearutil

import streamhash as sh
from streamhash.store import view as view_module
from streamhash.store.backends.storage import open_storage
from streamhash.store.inspection import verify
from tests.helpers import DATA, ROOT, as_text, python, random_sets, rows_of, topical_sets

MIXED = "1 qid:3 1:1\n2,0.5,7 2:1 9:1\n3:1\n-0.25 qid:-12345678901234567\n4,4 qid:0 5:1\n 6:0\n"


@pytest.mark.parametrize(("k", "b"), [(500, 8), (13, 3), (7, 16), (1, 1), (50, 12)])
def test_the_format_page_is_enough_to_decode_a_store(k, b, write, store):
    sets, hasher = random_sets(900), sh.MinHasher(k, b)
    sh.hash_files(write(as_text(sets)), store, hasher)
    code, _ = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs" / "format.md").read_text(), re.DOTALL
    )
    assert "streamhash" not in code
    exec(code, page := {})
    assert np.array_equal(page["read_codes"](store), hasher.hash(sets))
    group = zarr.open(store, mode="r")
    assert sorted(group.array_keys()) == ["codes", "labels", "sizes"]
    assert group["codes"].shape == (900, -(-k * b // 8))
    assert group["sizes"][:].tolist() == list(map(len, sets))


def test_a_store_is_not_much_larger_than_its_codes(write, store):
    sh.hash_files(write(as_text(random_sets(20_000, size=5))), store, sh.MinHasher(500, 4))
    files = [path for path in store.rglob("*") if path.is_file()]
    assert sum(path.stat().st_size for path in files) < 1.15 * 20_000 * (250 + 16)
    assert len(files) < 80


def test_views(dataset):
    sets = random_sets(500)
    data = dataset(sets, np.arange(500), k=300, b=12)
    codes = data.codes()
    assert np.array_equal(data.codes(10, 20), codes[10:20])
    assert np.array_equal(data.codes(-3), codes[-3:])
    assert data.codes(20, 10).shape == (0, 300)

    small = data.select(k=70, b=4)
    assert (small.k, small.b, small.hasher, small.codes().dtype) == (70, 4, data.hasher, np.uint8)
    for rows in (slice(400, 30, -7), [499, 0, 0, -2], np.arange(500) % 3 == 0):
        view = small[rows][1:]
        assert np.array_equal(view.codes(), codes[rows][1:, :70] % 16)
        assert np.array_equal(view.labels, np.arange(500)[rows][1:])
        assert np.array_equal(view.sizes, data.sizes[rows][1:])
    assert np.array_equal(np.vstack([batch.codes for batch in small.batches(64)]), small.codes())
    assert [batch.labels[0] for batch in small.batches(200)] == [0, 200, 400]
    for refused in (
        lambda: small.select(k=71),
        lambda: small.select(b=5),
        lambda: data[[500]],
        lambda: data[3],
        lambda: data.split(1.0),
    ):
        with pytest.raises(sh.StreamHashError):
            refused()


def test_split(dataset):
    data = dataset(random_sets(200), np.arange(200))
    train, test = data.split(0.25, seed=1)
    assert (len(train), len(test)) == (150, 50)
    assert sorted([*train.labels, *test.labels]) == list(range(200))
    assert np.array_equal(test.labels, data.split(0.25, seed=1)[1].labels)
    assert not np.array_equal(test.labels, data.split(0.25, seed=2)[1].labels)


def test_the_expansion(dataset):
    data = dataset([[1, 2], [], [3]], k=4, b=3)
    expected = np.zeros((3, 32))
    for row in (0, 2):
        expected[row, np.arange(4) * 8 + data.codes()[row]] = 0.5
    assert np.array_equal(data.to_csr().toarray(), expected)


def test_labels_sets_and_qids_are_stored_and_exported(write, store):
    path = write(MIXED)
    data, original = sh.hash_files(path, store, sh.MinHasher(3, 2)), rows_of(sh.read_libsvm(path))
    assert data.label_sets == [(1,), (2, 0.5, 7), (), (-0.25,), (4, 4), ()]
    assert np.array_equal(data.labels, [1, np.nan, np.nan, -0.25, np.nan, np.nan], equal_nan=True)
    assert data[[4, 1]].label_sets == [(4, 4), (2, 0.5, 7)]
    data.to_libsvm(path := write(b""))
    exported = rows_of(sh.read_libsvm(path))
    assert [row[:2] for row in exported] == [row[:2] for row in original]
    assert [row.ids for row in exported] == [(row.indices + 1).tolist() for row in data.to_csr()]


def test_liblinear_reads_the_export(dataset, tmp_path):
    data = dataset(*topical_sets(300), k=40, b=6)
    data.to_libsvm(path := tmp_path / "export.svm")
    labels, matrix = liblinearutil.svm_read_problem(str(path), return_scipy=True)
    assert np.array_equal(labels, data.labels)
    assert (matrix != data.to_csr()[:, : matrix.shape[1]]).nnz == 0


def test_more_chunks_than_open_files(write, store):
    sets, labels = topical_sets(20_000)
    sh.hash_files(write(as_text(sets[:2], labels[:2])), store)
    sh.hash_files(write(as_text(sets[2:], labels[2:])), store, mode="append")
    assert len(list((store / "codes" / "c").iterdir())) > 256
    script = f"""
import resource, streamhash as sh
resource.setrlimit(resource.RLIMIT_NOFILE, (256, {resource.getrlimit(resource.RLIMIT_NOFILE)[1]}))
data = sh.open_dataset({str(store)!r})
print(len(data.codes()), len(list(data.batches(10))), end=' ')
print(sh.train(data).score(data) > 0.9, len(sh.duplicates(data).groups))
"""
    result = python("-c", script)
    assert result.stdout == b"20000 2000 True 0\n", result.stderr.decode()


def test_more_chunks_than_maps(dataset, monkeypatch):
    data = dataset(*topical_sets(300)).split()[0]
    expected = sh.train(data).weights
    monkeypatch.setattr(view_module, "MAX_MAPS", 0)
    assert np.array_equal(sh.train(data).weights, expected)


def test_the_store_and_model_of_format_1_still_open():
    folder = DATA / "format1"
    data, model = sh.open_dataset(folder / "store.zarr"), sh.load_model(folder / "model.npz")
    rows = rows_of(sh.read_libsvm(folder / "input.svm"))
    assert verify(open_storage(folder / "store.zarr"))["ok"]
    assert data.hasher == model.hasher == sh.MinHasher(24, 5, 7)
    assert np.array_equal(data.codes(), data.hasher.hash(row.ids for row in rows))
    assert data.label_sets == [row.labels for row in rows]
    assert data.qids[:2].tolist() == [11, 12]
    assert (
        model.predict(data) == model.predict(folder / "input.svm") == [row.labels for row in rows]
    )


@pytest.mark.parametrize("scheme", ["fast", "sparse"])
def test_xarray_opens_a_store(scheme, write, store):
    data = sh.hash_files(write(MIXED), store, sh.MinHasher(scheme=scheme))
    opened = xarray.open_zarr(store, consolidated=False, chunks=None)
    assert opened.sizes["row"] == 6
    assert np.array_equal(opened["labels"], data.labels, equal_nan=True)
    assert np.array_equal(opened["sizes"], data.sizes)

"""Stores of format 2 do all that others do."""

import json
import re

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_svmlight_file

import streamhash as sh
from streamhash.store import addresses, chunks
from streamhash.store import view as view_module
from streamhash.store.backends.storage import open_storage
from streamhash.store.inspection import verify
from tests import reference
from tests.helpers import DATA, ROOT, arrays, hash_in_blocks, valued_rows, valued_text

HASHER = sh.MinHasher(300, 9, 4, "sparse")
ROWS = valued_rows(900)
TEXT = valued_text(ROWS)


def expected_matrix(rows, k=HASHER.k, b=HASHER.b):
    matrix = sparse.lil_matrix((len(rows), k << b))
    for number, row in enumerate(rows):
        kept = [entry for entry in reference.sparse(HASHER, row) if entry[0] < k]
        values = np.array([(-1) ** (value >> 7) * 2 ** (-(value & 127) / 8) for *_, value in kept])
        columns = [bin_ << b | code % 2**b for bin_, code, _ in kept]
        matrix.rows[number], matrix.data[number] = columns, list(values / np.linalg.norm(values))
    return matrix.tocsr()


@pytest.fixture
def data(write, store):
    """Begun tiny, so that it has many chunks, and rows that straddle them."""
    sh.hash_files(write(valued_text(ROWS[:2])), store, HASHER)
    return sh.hash_files(write(valued_text(ROWS[2:])), store, mode="append")


def test_the_format_page_is_enough_to_decode_it(data, store):
    code = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "format.md").read_text(), re.DOTALL)
    exec("".join(code), page := {})
    assert abs(page["read_sparse"](store) - expected_matrix(ROWS)).max() < 1e-12
    assert json.loads((store / "zarr.json").read_text())["attributes"]["format_version"] == 2
    assert len(list((store / "entries" / "c").iterdir())) > 2
    assert verify(open_storage(store))["ok"]


@pytest.mark.parametrize("rows", [slice(None), slice(400, 30, -7), [899, 0, 0, 5], slice(5, 5)])
@pytest.mark.parametrize(("k", "b"), [(300, 9), (7, 2)])
def test_views(rows, k, b, data, monkeypatch):
    monkeypatch.setattr(addresses, "PART_BYTES", 5000)
    chosen, view = [ROWS[row] for row in np.arange(900)[rows]], data.select(k, b)[rows]
    codes = HASHER.hash(chosen)[:, :k]
    assert np.array_equal(view.codes(), np.where(codes < 0, -1, codes % 2**b))
    assert view.sizes.tolist() == list(map(len, chosen))
    assert np.allclose((view.to_csr() - expected_matrix(chosen, k, b)).data, 0)


def test_parts_hold_a_bounded_number_of_entries(data):
    counts = [part.code_count() for part in data._view.parts(codes=6400)]
    assert sum(counts) == data.to_csr().nnz
    assert max(counts) <= 6400 + HASHER.k
    assert np.array_equal(np.vstack([batch.codes for batch in data.batches(64)]), data.codes())


def test_mapped_copied_and_straddling_rows_train_alike(data, monkeypatch):
    expected = sh.train(data, C=1).decision_function(ROWS)
    assert np.array_equal(sh.train(data, C=1).decision_function(data), expected)
    monkeypatch.setattr(view_module, "MAX_MAPS", 0)
    assert np.array_equal(sh.train(data, C=1).decision_function(data), expected)


def test_the_export_reads_back_as_the_matrix(data, tmp_path):
    data.to_libsvm(path := tmp_path / "export.svm")
    matrix, labels = load_svmlight_file(str(path), n_features=300 << 9, zero_based=False)
    assert (matrix != data.to_csr()).nnz == 0
    assert np.array_equal(labels, data.labels)


def test_a_resumed_job_and_rows_from_memory_give_the_same_arrays(write, store, tmp_path):
    sh.hash_files(write(TEXT), whole := tmp_path / "whole", HASHER)
    with pytest.raises(sh.ParseError, match="--resume"):
        hash_in_blocks(path := write(TEXT + b"bad\n"), store, HASHER, 5000)
    path.write_bytes(TEXT)
    sh.hash_files(path, store, mode="resume")
    sh.hash_batches([(ROWS, [1, -1] * 450)], memory := tmp_path / "memory", HASHER)
    assert arrays(store) == arrays(memory) == arrays(whole)


def test_a_store_without_entries(dataset):
    with pytest.warns(sh.StreamHashWarning, match="no row has"):
        data = dataset([[], []] * 9, [0, 1, 1] * 6, scheme="sparse")
    assert (data.to_csr().nnz, data.codes().max(), sh.duplicates(data).groups) == (0, -1, [])
    assert sh.train(data).predict([[5], []]).tolist() == [1, 1]


def test_ends_that_do_not_fit_are_an_error(data, store):
    layout = data._view.arrays["entry_ends"].layout
    chunks.write_chunk(open_storage(store), layout, 0, np.full(layout.chunk_length, 10**9))
    with pytest.raises(sh.StreamHashError, match="entry_ends do not fit"):
        sh.train(sh.open_dataset(store))


def test_the_store_and_model_of_format_2_still_open():
    folder = DATA / "format2"
    data, model = sh.open_dataset(folder / "store.zarr"), sh.load_model(folder / "model.npz")
    assert verify(open_storage(folder / "store.zarr"))["ok"]
    expected = np.loadtxt(folder / "scores.txt")
    for rows in (data, folder / "input.svm"):
        assert np.allclose(model.decision_function(rows), expected, atol=1e-12)

import errno
import json
import os

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_svmlight_file

import streamhash as sh
from tests.helpers import as_text, topical_sets

SETS, LABELS = topical_sets(200, 3)


@pytest.fixture
def data(dataset):
    return dataset(SETS, LABELS, k=60, b=10, seed=3, interactions="pairs")


def test_a_saved_model_scores_every_form_of_the_rows_alike(data, write, tmp_path):
    model = sh.train(data.select(40, 6), "logistic", vw_bins=999)
    model.save(path := tmp_path / "model")
    loaded, expected = sh.load_model(path), model.decision_function(data)
    matrix = sparse.csr_matrix((np.ones(4000), np.ravel(SETS), np.arange(0, 4001, 20)))
    halves = [write(as_text(SETS[:50], LABELS[:50])), write(as_text(SETS[50:], LABELS[50:]))]
    for rows in (
        data,
        data.select(50, 6),
        tmp_path / "data0.zarr",
        str(write(as_text(SETS))),
        halves,
        matrix,
        SETS,
    ):
        assert np.array_equal(loaded.decision_function(rows), expected)
    assert (
        loaded.score(halves)
        == model.score(matrix, LABELS)
        == np.mean(expected.argmax(axis=1) == LABELS)
    )
    assert loaded.predict([]).shape == (0,)


@pytest.mark.parametrize("classes", [2, 3])
def test_probabilities(classes, dataset):
    data = dataset(*topical_sets(100, classes))
    model = sh.train(data, "logistic")
    chances = 1 / (1 + np.exp(-model.decision_function(data)))
    expected = (
        np.stack([1 - chances, chances], axis=1)
        if classes == 2
        else chances / chances.sum(axis=1, keepdims=True)
    )
    assert np.allclose(model.predict_proba(data), expected)
    with pytest.raises(sh.StreamHashError, match="need loss='logistic'"):
        sh.train(data).predict_proba(data)


def test_an_empty_row_scores_the_intercept(data):
    model = sh.train(data)
    assert np.array_equal(model.decision_function([[]])[0], model.intercepts)


def test_other_codes_are_refused_with_the_difference(data, dataset, write):
    model = sh.train(data)
    with pytest.raises(sh.StreamHashError, match="seed=0, not 3; interactions=None, not 'pairs'"):
        model.predict(dataset(SETS, k=60, b=10))
    with pytest.raises(sh.StreamHashError, match="k=60, b=10 are needed"):
        model.predict(data.select(k=59))
    with pytest.raises(sh.StreamHashError, match="no labelled rows"):
        model.score(write("1:1\n"))


def test_a_bad_model_file(data, write, tmp_path):
    sh.train(data).save(path := tmp_path / "model.npz")
    with np.load(path, allow_pickle=False) as archive:
        saved = dict(archive)

    def changed(meta=(), **arrays):
        np.savez(
            other := tmp_path / "other.npz",
            **saved | arrays | {"meta": json.dumps(json.loads(str(saved["meta"])) | dict(meta))},
        )
        return other.read_bytes()

    whole = path.read_bytes()
    cases = [
        (b"1 1:1\n", "not a streamhash model"),
        (whole[:-200], "damaged"),
        (whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:], "damaged"),
        (changed({"format_version": 7}), "format version 7, newer"),
        (changed({"k": 61}), "damaged"),
        (changed(weights=saved["weights"][:, 1:]), "wrong shapes"),
        (changed(weights=saved["weights"] * np.nan), "not finite"),
        (changed(classes=np.array([print], object)), "damaged"),
    ]
    for content, message in cases:
        with pytest.raises(sh.StreamHashError, match=message):
            sh.load_model(write(content))


def test_a_failed_save_keeps_the_old_file(data, write, monkeypatch):
    model, path = sh.train(data), write("old", "models/model.npz")

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(sh.StreamHashError, match="No space left"):
        model.save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_a_matrix_that_looks_shifted_draws_a_warning(write, store, tmp_path):
    sh.train(
        sh.hash_files(path := write(as_text([sorted(set(row)) for row in SETS], LABELS)), store)
    ).save(tmp_path / "model")
    model = sh.load_model(tmp_path / "model")
    assert model.score(*load_svmlight_file(path, zero_based=True)) == model.score(path)
    with pytest.warns(sh.StreamHashWarning, match="shifted down by one"):
        model.predict(load_svmlight_file(path)[0])


def test_a_model_is_not_saved_over_a_store(data, tmp_path):
    with pytest.raises(sh.StreamHashError, match="part of a store"):
        sh.train(data).save(tmp_path / "data0.zarr" / "zarr.json")

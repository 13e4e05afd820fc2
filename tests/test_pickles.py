"""What users pickled with an earlier release still loads, and still gives the same results."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import streamhash as sh
from tests.helpers import DATA, python, rows_of

FOLDER = DATA / "pickles"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
ROWS = EXPECTED["rows"]
WORDS = [[f"w{t}" for t in row] for row in ROWS]


@pytest.fixture(params=["as released", "pickled again"])
def load(request, monkeypatch):
    monkeypatch.chdir(DATA / "format1")  # the datasets name their store by a relative path

    def load(name):
        loaded = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
        return loaded if request.param == "as released" else pickle.loads(pickle.dumps(loaded))

    return load


def test_a_hasher(load):
    assert load("hasher") == sh.MinHasher(24, 5, 7, "universal", 2000, "pairs")
    assert load("hasher").hash(ROWS).tolist() == EXPECTED["hasher"]


def test_a_model(load, tmp_path):
    model = load("model")
    model.save(tmp_path / "model.npz")
    for each in (model, sh.load_model(tmp_path / "model.npz")):
        assert each.weights.shape == (3, 24 << 5)
        assert np.allclose(each.decision_function(ROWS), EXPECTED["model"], rtol=1e-12)


def test_a_dataset_and_a_view_that_had_been_read(load):
    whole, view, opened = load("dataset"), load("view"), sh.open_dataset("store.zarr")
    assert np.array_equal(whole.codes(), opened.codes())
    assert whole.label_sets == opened.label_sets
    assert np.array_equal(view.codes(), opened.codes()[[2, 0, 1], :20] % 16)
    assert view.label_sets == opened[[2, 0, 1]].label_sets
    assert view[1:].label_sets == opened[[0, 1]].label_sets
    assert sh.train(whole, C=10).predict(whole) == opened.label_sets


def test_the_estimators(load):
    assert np.allclose(load("classifier").predict_proba(WORDS), EXPECTED["classifier"], rtol=1e-12)
    assert load("transformer").transform(WORDS).indices.tolist() == EXPECTED["transformer"]


def test_a_batch_and_other_results(load):
    assert rows_of([load("batch")]) == rows_of(sh.read_libsvm("input.svm"))
    tuning, neighbors, duplicates, codes, timings, sketch, error = load("results")
    assert tuning.best in tuning.trials
    assert len(tuning.model.predict(ROWS)) == 3
    assert neighbors.rows[:, 0].tolist() == [0, 1]
    assert len(duplicates.pairs) == len(duplicates.resemblances) > 0
    assert (codes.codes.shape, timings.wall > 0, sketch.k, error.line) == ((2, 24), True, 8, 1)


def test_a_moved_class_loads_before_anything_is_imported():
    result = python(
        "-c", f"import pickle; print(len(pickle.load(open({str(FOLDER / 'view.pickle')!r}, 'rb'))))"
    )
    assert result.stdout == b"3\n", result.stderr.decode()


SECOND = DATA / "pickles2"
SECOND_EXPECTED = json.loads((SECOND / "expected.json").read_text())


@pytest.fixture(params=["as released", "pickled again"])
def load_second(request, monkeypatch):
    """Pickles of the release that brought format 2."""
    monkeypatch.chdir(DATA / "format2")

    def load(name):
        loaded = pickle.loads((SECOND / f"{name}.pickle").read_bytes())
        return loaded if request.param == "as released" else pickle.loads(pickle.dumps(loaded))

    return load


@pytest.mark.parametrize(("name", "rows"), [("text_model", "texts"), ("table_model", "people")])
def test_models_that_remember_their_reading_and_choice(load_second, name, rows):
    model = load_second(name)
    assert np.allclose(model.decision_function(SECOND_EXPECTED[rows]), SECOND_EXPECTED[name])
    assert model.choice.solver in ("online", "packed")
    assert model.weights.shape == (len(model.intercepts), model.k << model.b)


def test_a_pruned_model(load_second):
    scores = load_second("pruned_model").decision_function(SECOND_EXPECTED["rows"])
    assert np.allclose(scores[:, :3], SECOND_EXPECTED["pruned_model"])


def test_estimators_that_left_k_and_b_to_the_scheme(load_second):
    words = [[f"w{t}" for t in row] for row in SECOND_EXPECTED["rows"]]
    classifier = load_second("classifier")
    assert np.allclose(classifier.decision_function(words), SECOND_EXPECTED["classifier"])
    assert classifier.fit(words, [0, 1, 0]).hasher_ == sh.MinHasher(4096, 12, scheme="sparse")
    assert load_second("unfitted").fit(words, [0.5, 1, 2]).hasher_ == sh.MinHasher(500, 8)


def test_a_sparse_dataset_and_its_results(load_second):
    data, (tuning, duplicates, neighbors) = load_second("dataset"), load_second("results")
    assert np.array_equal(data.codes(), sh.open_dataset("store.zarr").codes())
    assert tuning.best in tuning.trials
    assert np.array_equal(duplicates.pairs, sh.duplicates(data, 0.5).pairs)
    assert np.array_equal(neighbors.rows, sh.neighbors(data, data, 2).rows)


def test_the_public_functions_and_classes(load_second):
    assert all(each is getattr(sh, each.__name__) for each in load_second("functions"))


THIRD = DATA / "pickles3"
THIRD_EXPECTED = json.loads((THIRD / "expected.json").read_text())


@pytest.mark.parametrize("name", ["table", "amount", "further"])
def test_models_of_the_release_that_brought_format_3(name, tmp_path):
    pickled = pickle.loads((THIRD / f"{name}.pickle").read_bytes())
    pickled.save(tmp_path / "again.npz")
    for model in (pickled, *map(sh.load_model, [THIRD / f"{name}.npz", tmp_path / "again.npz"])):
        assert np.allclose(model.decision_function(THIRD_EXPECTED["rows"]), THIRD_EXPECTED[name])
        assert model.choice == pickled.choice
        assert sh.train(THIRD / "rows.csv", init=model).rows == model.rows + 300


def test_a_store_and_other_pickles_of_that_release(monkeypatch):
    monkeypatch.chdir(THIRD)
    data, tuning, *functions = pickle.loads((THIRD / "others.pickle").read_bytes())
    classifier = pickle.loads((THIRD / "classifier.pickle").read_bytes())
    assert functions == [sh.train, sh.tune, sh.hash_files]
    assert tuning.best in tuning.trials
    scores = classifier.decision_function(THIRD_EXPECTED["words"])
    assert np.allclose(scores, THIRD_EXPECTED["classifier"])
    for stored in (data, "store.zarr"):
        scores = sh.load_model("table.npz").decision_function(stored)
        assert np.allclose(scores[:5], THIRD_EXPECTED["table"])


def test_what_the_release_that_brought_format_4_wrote(monkeypatch):
    monkeypatch.chdir(folder := DATA / "pickles4")
    expected = json.loads((folder / "expected.json").read_text())
    pickled, data, tuning, classifier = pickle.loads((folder / "all.pickle").read_bytes())
    for model in (pickled, sh.load_model("model.npz")):
        assert np.allclose(model.decision_function(expected["rows"]), expected["scores"])
        assert np.array_equal(model.decision_function(data), model.decision_function("store.zarr"))
    assert (tuning.best, tuning.split) == (tuning.trials[0], "random")
    scores = classifier.decision_function(pd.DataFrame(expected["rows"]))
    assert np.allclose(scores, expected["classifier"])
    assert classifier.get_params()["group"] is None

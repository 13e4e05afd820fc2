"""Hashing a file once, and then training, testing and exporting from its store."""

from pathlib import Path

import numpy as np
import pytest

import streamhash as sh
from tests.helpers import as_text, topical_sets

SCHEMES = ["fast", "sparse", "weighted", "universal --dimension 2000"]


@pytest.fixture
def test_rows(run):
    Path("test.svm").write_bytes(as_text(*topical_sets(200, seed=1)))


def test_k_and_b_are_short_for_a_hasher(run):
    assert sh.hash_files("train.svm", "s", k=200, b=16).hasher == sh.MinHasher(k=200, b=16)
    assert sh.hash_files("train.svm", "t", b=4).hasher == sh.MinHasher(b=4)
    with pytest.raises(ValueError, match="either a hasher or k= and b="):
        sh.hash_files("train.svm", "u", sh.MinHasher(), k=200)


def test_to_libsvm_writes_what_export_does(run):
    data = sh.hash_files("train.svm", "s", k=20)
    run("export s -k 10 -b 4 -o by_command.svm.gz")
    data.select(10, 4).to_libsvm(Path("by_method.svm.gz"))
    assert Path("by_method.svm.gz").read_bytes() == Path("by_command.svm.gz").read_bytes()
    with pytest.raises(sh.StreamHashError, match="store"):
        data.to_libsvm("s/zarr.json")


@pytest.mark.usefixtures("test_rows")
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("trained", "tested"), [(8, 16), (16, 8), (8, 11)])
def test_a_store_serves_a_model_if_it_has_enough_bits(scheme, trained, tested, run):
    run(f"hash train.svm -o s -k 64 -b {trained} --scheme {scheme} --json")
    run(f"hash test.svm -o t -k 64 -b {tested} --scheme {scheme} --json")
    run("train s -b 8 -C 1 -o m --test t")
    model = sh.load_model("m")
    assert np.array_equal(model.decision_function("t"), model.decision_function("test.svm"))
    stored = sh.open_dataset("s").select(b=8)
    assert np.array_equal(sh.neighbors(stored, "t").rows, sh.neighbors(stored, "test.svm").rows)
    from_store, from_file = (sh.train(rows, init=model) for rows in ("t", "test.svm"))
    assert np.array_equal(*(each.decision_function("s") for each in (from_store, from_file)))


def test_a_store_with_too_few_bits_is_refused_before_training(run):
    run("hash train.svm -o s -k 20")
    run("hash train.svm -o t -k 20 -b 4")
    assert "it has k=20, b=4, and k=20, b=8 are needed" in run("train s -o m --test t", 1).err
    assert "lacks codes" in run("tune s -o m --test t", 1).err
    assert not Path("m").exists()


@pytest.mark.usefixtures("test_rows")
@pytest.mark.parametrize("test", ["test.svm", "t"])
def test_tune_scores_each_trial_on_test_rows_that_choose_nothing(test, run):
    data = sh.hash_files("train.svm", "s", k=40, b=16)
    sh.hash_files("test.svm", "t", k=40, b=16)
    sweep = "tune s -k 10,40 -b 2,8 -C 0.01,1 --json"
    report, untested = run(f"{sweep} --test {test}"), run(sweep)
    for trial, other in zip(report["trials"], untested["trials"], strict=True):
        model = sh.train(data.select(trial["k"], trial["b"]), C=trial["C"])
        assert trial["test_score"] == model.score("test.svm")
        assert trial["score"] == other["score"]
    assert report["best"]["score"] == untested["best"]["score"]
    assert (report["test_rows"], report["accuracy"]) == (200, report["best"]["test_score"])


def test_tune_refuses_test_rows_without_labels(run):
    run("hash train.svm -o s -k 20")
    Path("bare.svm").write_text(" 1:1 5:1\n")
    assert "bare.svm has no labels" in run("tune s --test bare.svm", 1).err


def test_train_says_that_its_store_is_not_the_papers(run):
    assert "--scheme fast" in run("train train.svm -k 50 -b 8 --store s -o m").err
    assert not run("train train.svm -k 20 -b 8 --scheme fast --store t -o m").err

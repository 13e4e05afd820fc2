"""From files to a model, with whatever is not given chosen on the way."""

import gzip
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np
import pytest

import streamhash as sh
from streamhash.learn.policy import SampleSize
from tests.helpers import as_text, random_sets, topical_sets, train_by

SETS, LABELS = topical_sets(1500)
TEXT = as_text(SETS[:1000], LABELS[:1000])


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def settings_of(model):
    choice = model.choice
    return {
        "solver": choice.solver,
        "scale": choice.scale,
        "C": choice.C,
        "max_passes": choice.passes,
    }


def test_the_choice_repeats_the_model(write, temporary):
    model = sh.train(path := write(TEXT))
    assert model.hasher.scheme == "sparse"
    assert model.choice.score == pytest.approx(model.score(SETS[1000:], LABELS[1000:]), abs=0.02)
    assert model.choice.score > 0.95
    again = train_by({"held_store_bytes": 0}, path, hasher=model.hasher, **settings_of(model))
    assert again.choice.score is None
    assert np.array_equal(again.decision_function(SETS), model.decision_function(SETS))
    assert not list(temporary.iterdir())


@pytest.mark.parametrize(
    "given",
    [
        {"C": 0.07},
        {"solver": "packed"},
        {"solver": "liblinear"},
        {"scale": "none"},
        {"max_passes": 7},
    ],
)
def test_what_is_given_stands(given, write):
    model = sh.train(write(TEXT), hasher=sh.MinHasher(100), **given)
    assert given.items() <= settings_of(model).items()
    assert model.hasher == sh.MinHasher(100)
    assert model.score(SETS[1000:], LABELS[1000:]) > 0.9


def test_released_defaults_hold_for_stores_of_released_schemes(dataset):
    data = dataset(SETS, LABELS)
    assert sh.train(data).choice is None
    assert np.array_equal(
        sh.train(data).weights, sh.train(data, "squared_hinge", 1.0, "packed").weights
    )


def test_the_held_out_score_knows_nothing_of_random_labels(write):
    labels = np.random.default_rng(0).integers(2, size=3000)
    model = sh.train(write(as_text(random_sets(3000, dimension=10**5), labels)))
    assert model.choice.score == pytest.approx(0.5, abs=0.03)


def test_the_sample_is_bounded_and_from_all_over_a_sorted_file(write):
    order = np.argsort(LABELS)
    path = write(as_text([SETS[row] for row in order], LABELS[order]))
    choice = train_by({"sample_rows": SampleSize(500, 500, 1)}, path).choice
    assert (choice.trained_rows, choice.held_out_rows) == (400, 100)
    assert choice.score > 0.85


def test_longer_rows_get_more_bins_wherever_in_the_file_they_are(write):
    short, long = (
        as_text(random_sets(3000, size=40)),
        as_text(random_sets(1500, size=2000, dimension=10**6)),
    )
    assert sh.train(write(short)).hasher == sh.MinHasher(scheme="sparse")
    assert sh.train(write(short + long), C=1, solver="online", scale="none", max_passes=1).k > 4096


@pytest.mark.parametrize("content", [TEXT * 30, gzip.compress(TEXT)], ids=["long", "gzip"])
def test_a_pipe_loses_nothing_to_the_sample(content, write, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    feeder = threading.Thread(target=pipe.write_bytes, args=(content,))
    feeder.start()
    piped = sh.train(pipe, store=tmp_path / "kept")
    feeder.join()
    assert len(sh.open_dataset(tmp_path / "kept")) == (30_000 if content[:1] != b"\x1f" else 1000)
    assert np.array_equal(
        piped.decision_function(SETS), sh.train(write(content)).decision_function(SETS)
    )


def test_a_kept_store_is_used_again_but_not_for_other_rows(write, store):
    first = sh.train(path := write(TEXT), store=store)
    stamp = (store / "zarr.json").stat().st_mtime_ns
    for again in (sh.train(path, store=store), sh.train(store)):
        assert np.array_equal(again.decision_function(SETS), first.decision_function(SETS))
    with pytest.raises(sh.StreamHashError, match="not made from this input"):
        sh.train(write(TEXT * 2), store=store)
    assert (store / "zarr.json").stat().st_mtime_ns == stamp


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + b"bad\n", ":1001: label is not a number: 'bad'$"),
        (b"1 1:1\n", "input0.svm has only one class"),
    ],
)
def test_an_error_names_the_input_and_leaves_nothing(text, message, write, temporary):
    with pytest.raises(sh.StreamHashError, match=message):
        sh.train(write(text))
    assert not list(temporary.iterdir())


def test_sigterm_leaves_nothing(temporary, tmp_path):
    command = [sys.executable, "-m", "streamhash", "train", "-", "-o", tmp_path / "model"]
    command += ["--scheme", "fast"]  # with no hasher to choose, the store is begun at once
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, env=os.environ | {"TMPDIR": str(temporary)}
    ) as process:
        deadline = time.monotonic() + 120
        while not list(temporary.glob("*/codes/zarr.json")) and time.monotonic() < deadline:
            time.sleep(0.02)
        assert list(temporary.glob("*/codes/zarr.json"))
        process.terminate()
        assert process.wait(60) == -signal.SIGTERM
    assert not list(temporary.iterdir())


@pytest.mark.parametrize(
    ("train", "test", "least"),
    [("rcv1/train.svm.xz", "rcv1/test.svm.xz", 0.963), ("public/a9a", "public/a9a.test", 0.847)],
)
def test_accuracy_on_real_data(train, test, least, shared):
    assert sh.train(shared / train).score(shared / test) >= least


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("segment", 0.96),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("pendigits", 0.97),
                ("satimage", 0.885),
                ("letter", 0.92),
                ("cadata", 0.77),
            ]
        ),
    ],
)
def test_tables(name, least, shared):
    model = sh.train(shared / "tables" / f"{name}.train.svm.xz")
    assert model.hasher.scheme == "weighted"
    assert model.score(shared / "tables" / f"{name}.test.svm.xz") >= least


def test_a_large_number_of_passes_is_a_limit(write):
    assert sh.train(write(TEXT), max_passes=1000).choice.passes <= 64

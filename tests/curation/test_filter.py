"""`filter` keeps just the records that a model's own figures call for."""

import os
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamhash as sh
from streamhash.curation import ranking
from streamhash.jobs import cluster
from tests.formats.documents import WRITERS, as_jsonl, documents, people
from tests.similarity.test_dedupe import read_back

RECORDS = documents(500, seed=1)


@pytest.fixture(scope="module")
def topics():
    return sh.train(documents(60), text="body", label="topic")


@pytest.fixture(scope="module")
def sport():
    return sh.train(documents(60), text="body", label="topic", positive=["sport"])


def greatest(figures, count):
    return sorted(np.argsort(-figures, kind="stable")[:count].tolist())


@pytest.mark.parametrize("seed", range(6))
def test_the_selection_equals_a_stable_sort(monkeypatch, seed):
    monkeypatch.setattr(ranking, "_PART_ROWS", 37)
    draw = np.random.default_rng(seed)
    values = [0.0, -0.0, np.inf, -np.inf, 1.0, np.nextafter(1, 2), *draw.normal(size=8**seed)]
    figures = draw.choice(values, 300)
    with ExitStack() as stack:
        (keys := ranking.Keys(stack)).add(figures)
        for count in (0, 1, 77, 299, 300):
            decisions = ranking.Decisions()
            for part in keys.best(count):
                decisions.add(*part)
            assert np.flatnonzero(decisions.choice(0, 300).is_kept).tolist() == greatest(
                figures, count
            )
            order = np.argsort(-figures, kind="stable")
            sides = {True: order[:count][-1:], False: order[count:][:1]}
            nearest = {side: row for side, (row, _) in decisions.nearest.items()}
            assert nearest == {side: rows[0] for side, rows in sides.items() if len(rows)}


@pytest.mark.parametrize(("name", "keep"), [("topics", "sport"), ("sport", None), ("sport", 0)])
def test_by_label_by_threshold_and_by_share(request, name, keep):
    model = request.getfixturevalue(name)
    place = 1 if keep is None else model.classes.tolist().index(keep)
    chances = model.predict_proba(RECORDS)[:, place]
    by_label = np.flatnonzero(model.predict(RECORDS) == model.classes[place])
    assert sh.filter(model, RECORDS, keep=keep).kept.tolist() == by_label.tolist()
    middle = float(np.sort(chances)[250])
    result = sh.filter(model, RECORDS, keep=keep, threshold=middle)
    assert result.kept.tolist() == np.flatnonzero(chances >= middle).tolist()
    assert (result.threshold, result.lowest_kept.figure) == pytest.approx((middle, middle))
    result = sh.filter(model, RECORDS, keep=keep, best=0.25)
    assert (result.rows, result.kept_count, len(result.dropped)) == (500, 125, 375)
    assert chances[result.kept].min() >= chances[result.dropped].max()
    assert result.threshold == pytest.approx(chances[result.kept].min())
    assert result.percentiles[50] == pytest.approx(middle)
    for example in (result.lowest_kept, result.highest_dropped):
        assert example.words.split()[:3] == RECORDS[example.row]["body"].split()[:3]


def test_amounts_and_frames():
    frame = pd.DataFrame(people(300))
    model = sh.train(frame, label="height")
    amounts = model.predict(frame)
    assert (
        sh.filter(model, frame, threshold=1.8).kept.tolist()
        == np.flatnonzero(amounts >= 1.8).tolist()
    )
    assert sh.filter(model, frame, best=0.1).kept.tolist() == greatest(amounts, 30)
    with pytest.raises(ValueError, match="predicts an amount"):
        sh.filter(model, frame)


def test_a_label_of_a_set():
    texts = ["a b", "b", "c a", "c"] * 30
    model = sh.train(texts, labels=[each.split() for each in texts])
    assert sh.filter(model, texts[:4], keep="a").kept.tolist() == [0, 2]


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("options", [{}, {"best": 0.3}])
def test_the_kept_records_are_written_as_they_were(sport, write, tmp_path, suffix, options):
    path = write(WRITERS[suffix](RECORDS), f"a.{suffix}")
    result = sh.filter(sport, path, kept := tmp_path / f"k.{suffix}", **options)
    assert 100 < len(result.kept) < 200
    assert read_back(kept) == [row for i, row in enumerate(read_back(path)) if i in result.kept]


def test_the_best_share_of_a_pipe_and_the_report(sport, run, tmp_path):
    sport.save("m")
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=(as_jsonl(RECORDS),), daemon=True).start()
    shown = run("filter m pipe --best 0.1 -o -")
    assert len(shown.out.splitlines()) == 50
    assert all(
        each in shown.err for each in ("kept 50,", "percentile", "lowest kept", "highest dropped")
    )


def test_a_model_of_plain_lines_reads_a_column_called_text(run, write):
    write("__label__good fine words\n__label__bad junk junk\n" * 30, "a.txt")
    write(as_jsonl([{"url": "u", "text": "junk"}, {"url": "v", "text": "fine words"}]), "a.jsonl")
    run("train a.txt -o m")
    summary = run("filter m a.jsonl --keep good -o k.jsonl --json")
    assert [summary[key] for key in ("rows", "kept", "dropped", "threshold")] == [2, 1, 1, 0.5]
    assert read_back(Path("k.jsonl"))[0]["url"] == "v"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "name the label"),
        ({"keep": "sprt"}, "no label 'sprt'; it has '=news', 'café life', 'sport'"),
        ({"keep": "sport", "threshold": 2}, "probability from 0 to 1"),
        ({"keep": "sport", "threshold": float("nan")}, "finite"),
        ({"keep": "sport", "best": 10}, "at most 1"),
        ({"keep": "sport", "best": 0.1, "threshold": 0.5}, "not both"),
    ],
)
def test_what_makes_no_sense_is_refused(topics, options, cause):
    with pytest.raises(ValueError, match=cause):
        sh.filter(topics, RECORDS, **options)


def test_neither_an_input_nor_the_model_is_overwritten(sport, write, tmp_path):
    sport.save(saved := tmp_path / "m")
    path = write(as_jsonl(RECORDS), "a.jsonl")
    for output in (path, saved):
        with pytest.raises(ValueError, match="also an input"):
            sh.filter(saved, path, output)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"threshold": 0.4}, {"best": 0.3}])
def test_a_cluster_keeps_the_same(sport, write, tmp_path, client, monkeypatch, options):
    monkeypatch.setattr(cluster, "MIN_PIECE_BYTES", 20_000)
    for suffix, writer in WRITERS.items():
        write(writer(RECORDS), f"in/part.{suffix}")

    def outcome(name, **more):
        result = sh.filter(sport, tmp_path / "in", f"{tmp_path}/{name}/", **options, **more)
        return repr(result), list(map(read_back, sorted((tmp_path / name).iterdir())))

    assert outcome("there", client=client) == outcome("here")

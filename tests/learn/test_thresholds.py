"""Thresholds that are chosen on held-out rows and saved, and the gate between models."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import streamhash as sh
from streamhash.learn.data.labels import Labels
from streamhash.learn.model.calibration import cut_at
from streamhash.learn.model.comparison import compare
from streamhash.learn.settings import Target
from streamhash.learn.thresholds import chosen_threshold


def orders(rows, seed=0):
    draw = np.random.default_rng(seed)
    size, shop = draw.normal(size=rows).round(2), draw.integers(0, 8, rows)
    chance = 1 / (1 + np.exp(3 - 2 * size - shop / 4))
    label = (draw.random(rows) < chance).astype(int)
    return pd.DataFrame({"size": size, "shop": [f"s{each}" for each in shop], "label": label})


TRAIN, TEST = orders(20_000), orders(20_000, seed=1)


@pytest.fixture
def files(run):
    TRAIN.to_csv("a.csv", index=False)
    TEST[:4000].to_csv("b.csv", index=False)
    return run


@pytest.mark.parametrize("seed", range(20))
def test_a_chosen_threshold_is_the_best_of_all_that_meet_the_target(seed):
    draw = np.random.default_rng(seed)
    scores = draw.normal(size=300).round(1)
    truth = (scores + draw.normal(size=300) / 2 > 0.5).astype(np.uint8)
    labels = Labels(300, np.arange(2.0), np.bincount(truth), truth, None)
    every = [scores >= least for least in np.unique(scores)]

    def flagged(name, value):
        return scores > cut_at(chosen_threshold(Target(name, value), scores, labels, 1.5), 1.5)

    precise = [each for each in every if each.sum() >= 10 and truth[each].mean() >= 0.8]
    assert truth[flagged("precision", 0.8)].mean() >= 0.8
    assert truth[flagged("precision", 0.8)].sum() == max(truth[each].sum() for each in precise)
    complete = [each.sum() for each in every if truth[each].sum() >= 0.9 * truth.sum()]
    assert flagged("recall", 0.9).sum() == min(complete)
    rare = [each.sum() for each in every if each.mean() <= 0.2]
    assert flagged("positive_rate", 0.2).sum() == max(rare)


@pytest.mark.parametrize(("name", "value"), [("precision", 0.85), ("recall", 0.9)])
def test_a_target_holds_on_new_rows_on_average(name, value):
    models = [sh.train(orders(20_000, seed), **{name: value}) for seed in range(2, 8)]
    reached = [model.evaluate(TEST)[name] for model in models]
    assert np.mean(reached) == pytest.approx(value, abs=0.02)


def test_every_way_of_predicting_uses_the_saved_threshold(files):
    trained = files("train a.csv -o m --positive-rate 0.05 --test b.csv --json")
    model, rows = sh.load_model("m"), TEST[:4000]
    expected = model.predict_proba(rows)[:, 1] > model.threshold
    assert expected.mean() == pytest.approx(0.05, abs=0.015)
    assert trained["threshold"] == model.threshold > 0.6
    assert np.array_equal(model.predict(rows), expected)
    assert [model.predict_one(row) for row in rows[:200].to_dict("records")] == list(expected[:200])
    assert files("predict m b.csv --json")["positive_rate"] == expected.mean()
    assert files("filter m b.csv -o k.csv --json")["kept"] == expected.sum()
    files(f"train a.csv -o again {trained['flags']}")
    assert sh.load_model("again").threshold == sh.train("b.csv", init=model).threshold
    assert model.with_threshold(0.2).predict(rows).mean() > 0.2
    assert model.threshold == trained["threshold"]


def test_a_target_that_cannot_be_met_says_what_can(files):
    TRAIN.assign(size=0).to_csv("weak.csv", index=False)
    error = files("train weak.csv -o m --precision 0.9", status=1).err
    assert "--precision 0.9 cannot be met: the best precision on the" in error
    assert not Path("m").exists()
    assert "for two classes" in files("train a.csv -o m --label shop --recall 0.9", status=2).err


def test_probabilities_that_are_far_off_draw_a_warning():
    fewer = TEST[(TEST["label"] == 0) | (TEST.index % 2 == 0)]
    with pytest.warns(sh.StreamHashWarning, match=r"expect 1\.[3-9]\d* times as many positives"):
        sh.train(TRAIN).evaluate(fewer)


@pytest.mark.parametrize(
    ("metric", "function"),
    [("log_loss", metrics.log_loss), ("auc", metrics.roc_auc_score), ("f1", metrics.f1_score)],
)
def test_standard_errors_are_those_of_a_paired_bootstrap(metric, function):
    rows = TEST[:3000]
    models = [sh.train(TRAIN), sh.train(TRAIN[:300])]
    _, other = compare(list(zip("ab", models, strict=True)), rows, metric).standings
    truth = rows["label"].to_numpy()
    first, second = (
        each.predict(rows) if metric == "f1" else each.predict_proba(rows)[:, 1] for each in models
    )
    differences = [
        function(truth[drawn], second[drawn]) - function(truth[drawn], first[drawn])
        for drawn in np.random.default_rng(0).integers(0, 3000, (200, 3000))
    ]
    assert other.difference == pytest.approx(function(truth, second) - function(truth, first))
    assert other.standard_error == pytest.approx(np.std(differences), rel=0.3)


def test_the_gate_stops_only_a_clearly_worse_model(files):
    files("train a.csv -o good")
    files("train a.csv -o bad --ignore size")
    assert "bad is worse than good" in files("compare bad good --test b.csv", status=3).out
    found = files("compare good bad good --test b.csv --json")
    assert (found["metric"], found["rows"]) == ("log_loss", 4000)
    good, bad, same = found["models"]
    assert bad["difference"] == bad["log_loss"] - good["log_loss"] > 2 * bad["standard_error"]
    assert (same["path"], same["difference"], same["standard_error"]) == ("good", 0, 0)


def test_going_on_with_labels_in_another_spelling(files):
    files("train a.csv -o m")
    for name, words in [("flags", ["false", "true"]), ("words", ["no", "yes"])]:
        labels = np.array(words)[TEST["label"][:4000]]
        TEST[:4000].assign(label=labels).to_csv(f"{name}.csv", index=False)
    files("train b.csv --init m -o digits")
    files("train flags.csv --init m -o flags")
    assert np.array_equal(sh.load_model("flags").weights, sh.load_model("digits").weights)
    saved = Path("m").read_bytes()
    assert "'no', 'yes' in the place of" in files("train words.csv --init m -o m", status=1).err
    assert Path("m").read_bytes() == saved


def test_a_file_that_was_learned_already_is_named_even_if_renamed(files):
    files("train a.csv -o m")
    assert "warning" not in files("train b.csv --init m -o m").err
    Path("b.csv").rename("c.csv")
    (warning,) = files("train c.csv --init m -o m --json")["warnings"]
    assert "learned from c.csv already" in warning


def test_a_gap_keeps_the_days_before_the_held_out_rows_from_a_trial():
    at = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(20_000) / 200, "D")
    is_late = at >= pd.Timestamp("2024-03-11")  # from ten days before the latest fifth on
    shops = np.random.default_rng(0).integers(0, 200, 20_000)
    is_tampered = np.where(is_late, shops % 2, shops // 2 % 2)
    table = pd.DataFrame({"at": at, "shop": [f"s{each}" for each in shops], "label": is_tampered})
    assert sh.train(table, metric="auc").choice.score > 0.9
    delayed = sh.train(table, metric="auc", gap="11d")
    assert delayed.choice.score < 0.65
    with pytest.raises(sh.StreamHashError, match="--gap is for a history"):
        sh.train(table, time=False, gap="11d")


def test_a_partial_leak_is_named_and_ranked_first(cases):
    assert "'refund' is filled for 86% of the rows" in cases("train filled_leak.csv -o m").err
    importances = cases("explain m filled_leak.csv --json")["importances"]
    assert next(iter(importances)) == "refund"

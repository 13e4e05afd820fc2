"""Trees equal a plain reference, are kept only where they help, and go wherever a model does."""

import json
import pickle
import shlex

import numpy as np
import pandas as pd
import pytest

import streamhash as sh
from streamhash.cli import main
from streamhash.features.in_memory import batches_from
from streamhash.hashing.encoder import CpuEncoder
from streamhash.hashing.entries import VALUE_BITS, Entries
from streamhash.learn.data.labels import Labels
from streamhash.learn.model.tree_inputs import TreeInputs
from streamhash.learn.model.trees import DEPTH, NO_SPLIT, add_scores
from streamhash.learn.policy import SampleSize
from streamhash.learn.selection.tree_inputs import TreeFields
from streamhash.learn.solvers.boosting import PENALTY, TreeLearner
from streamhash.sklearn import StreamHashClassifier
from streamhash.store.addresses import entry_addresses
from tests.helpers import train_by


def table(rows, seed=0, task="two"):
    """The label depends on four numbers and a category all at once."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 4)).round(2)).add_prefix("x")
    frame["kind"] = rng.choice(list("abcdef"), rows)
    frame["shop"] = rng.choice(list("uvw"), rows)
    frame["note"] = rng.choice(["p", "q"], rows)
    amount = np.where(frame.x0 > 0, frame.x1 * (frame.x2 > 0), frame.x3 * (frame.kind < "d"))
    amount = 100 + 10 * amount + rng.normal(size=rows)
    labels = {"two": 1 * (amount > 102), "three": np.digitize(amount, [97, 103]), "amounts": amount}
    return frame.assign(label=labels[task])


@pytest.fixture(scope="module", params=["two", "three", "amounts"])
def trained(request):
    train, test = table(4000, 0, request.param), table(1500, 1, request.param)
    return sh.train(train, threads=2), train, test


def reference_tree(levels, slopes, curvatures, fields, least, depth=0):
    """Return each row's value in a tree that is grown by trying every split."""

    def gain(rows):
        return slopes[rows].sum() ** 2 / (curvatures[rows].sum() + PENALTY)

    every_row = np.ones(len(levels), bool)
    best, best_gain = None, gain(every_row) + 1e-6
    for field in fields if depth < DEPTH else ():
        for level in np.unique(levels[:, field]):
            left = levels[:, field] <= level
            is_large = min(curvatures[left].sum(), curvatures[~left].sum()) >= least
            if is_large and gain(left) + gain(~left) > best_gain:
                best, best_gain = left, gain(left) + gain(~left) + 1e-6
    values = np.full(len(levels), slopes.sum() / (curvatures.sum() + PENALTY))
    for side in () if best is None else (best, ~best):
        parts = levels[side], slopes[side], curvatures[side]
        values[side] = reference_tree(*parts, fields, least, depth + 1)
    return values


@pytest.mark.parametrize("is_regression", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_boosting_equals_the_reference(seed, is_regression):
    rng = np.random.default_rng(seed)
    levels = rng.integers([2, 7, 30, 255], size=(400, 4)).astype(np.uint8)
    targets = (levels[:, 1] > 3) * levels[:, 2] / 15 + rng.normal(size=400)
    weights = rng.uniform(0.5, 2, 400)
    labels = Labels(400, np.empty(0), np.empty(0), targets, None, weights)
    if not is_regression:
        targets = 1 * (targets > 0.5)
        labels = Labels(400, np.arange(2.0), np.ones(2), targets, None, weights)
    learner = TreeLearner(levels, labels, np.array([0.5, 0.3]), seed)
    learner.learn(2)
    weights = weights / weights.mean()
    mean = np.average(targets, weights=weights)
    expected = np.full(400, mean if is_regression else np.log(mean / (1 - mean)))
    for number, rate in enumerate([0.5, 0.3]):
        predicted = expected if is_regression else 1 / (1 + np.exp(-expected))
        curvatures = weights * (1 if is_regression else predicted * (1 - predicted))
        fields, least = learner._growth_of_round(number).fields, learner._growth.least_curvature
        tree = reference_tree(levels, weights * (targets - predicted), curvatures, fields, least)
        expected = expected + rate * tree
    found = np.zeros((400, 1))
    add_scores(learner.splits, learner.values, learner.outputs, levels, found)
    assert (learner.splits != NO_SPLIT).sum() > 20
    assert np.allclose(found[:, 0], expected, atol=1e-4)


def test_a_numbers_level_is_its_bin(trained):
    model, _, test = trained
    batch = next(batches_from(test, model.reading))
    entries = CpuEncoder(model.hasher).encode(batch)[0]
    levels = model.trees._levels(entry_addresses(entries), model.b)
    edges = model.reading.plan.columns[1].edges
    assert model.trees.inputs.names[1] == "x1"
    are_right = levels[:, 1] == 1 + np.searchsorted(edges, test.x1, "right")
    assert are_right.mean() > 0.995  # a rare value of a cross may fall on a bin's column


def test_a_key_that_another_feature_falls_on_loses_to_the_true_one():
    columns = np.array([0, 10, 20, 30], np.uint32)
    inputs = TreeInputs(("a",), 8, columns, 0 * columns, np.arange(4, dtype=np.uint8))
    rows = [[10, 30], [10], [20, 30], [20], [30], [99]]  # another feature has the column 30 too
    entries = Entries(
        np.cumsum([0, *map(len, rows)]), np.concatenate(rows).astype(np.uint32) << VALUE_BITS
    )
    addresses = entry_addresses(entries)
    inputs = TreeFields(inputs, np.array([False])).trusted(addresses).inputs
    assert inputs.levels[inputs.keys(addresses, 8)][:, 0].tolist() == [1, 1, 2, 2, 3, 0]


def test_trees_help_and_their_score_is_fair(trained):
    model, train, test = trained
    linear = sh.train(train, trees=False, crosses=[], features="binned")
    assert linear.trees is None
    assert 1 - model.score(test) < 0.8 * (1 - linear.score(test))
    assert model.choice.score == pytest.approx(model.score(test), abs=0.02)


def test_trees_are_given_up_on_a_log_of_ids_unless_they_are_asked_for():
    rng = np.random.default_rng(0)
    ids = rng.integers(800, size=(20_000, 3))
    frame = pd.DataFrame(ids).astype(str).radd("u").add_prefix("id")
    frame["label"] = 1 * (rng.normal(size=800)[ids].sum(axis=1) + rng.normal(size=20_000) > 0)
    assert sh.train(frame).trees is None
    assert len(sh.train(frame, trees=True).trees) > 0


def test_every_way_of_predicting_agrees(trained, tmp_path):
    model, _, test = trained
    scores = model.decision_function(test)
    model.save(tmp_path / "m.npz")
    for same in (sh.load_model(tmp_path / "m.npz"), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(same.decision_function(test), scores)
    rows = test[:50].to_dict("records")
    assert list(map(model.predict_one, rows)) == model.predict(test[:50]).tolist()
    for row, score in zip(rows[:10], scores, strict=False):
        assert sum(share for _, share in model.explain(row)) == pytest.approx(score.max())
    if len(model.classes):
        kept = sh.filter(model, test, keep=1).kept
        assert np.array_equal(kept, np.flatnonzero(model.predict(test) == 1))


def test_a_store_and_the_threads_change_nothing(trained, tmp_path):
    model, train, test = trained
    train.to_parquet(path := tmp_path / "a.parquet")
    for threads in (1, 3):  # the second finds the store
        again = sh.train(path, store=tmp_path / "codes", threads=threads)
        assert np.array_equal(again.decision_function(test), model.decision_function(test))
    assert np.array_equal(
        model.decision_function(tmp_path / "codes"), model.decision_function(train)
    )


def test_the_printed_flags_repeat_the_model_and_without_that_flag_it_is_linear(tmp_path, capsys):
    table(3000).to_csv(path := tmp_path / "a.csv", index=False)

    def run(*flags):
        assert main(["train", str(path), "-o", str(tmp_path / "m"), "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out), sh.load_model(tmp_path / "m")

    report, model = run()
    flags = shlex.split(report["flags"])
    assert report["trees"] == len(model.trees) > 0
    assert np.array_equal(run(*flags)[1].predict_proba(path), model.predict_proba(path))
    flags.remove("--trees")
    assert run(*flags)[0]["trees"] == 0


def test_a_model_goes_on_with_its_trees_and_a_new_class_has_none():
    model = sh.train(table(4000))
    later = table(2000, 2)
    further = sh.train(later, init=model)
    assert np.array_equal(further.trees.values, model.trees.values)
    assert not np.array_equal(further.intercepts, model.intercepts)
    later.loc[later.shop == "u", "label"] = 2
    wider = sh.train(later, init=model)
    assert wider.trees.shares.tolist() == [wider.trees.share, wider.trees.share, 0]
    assert wider.trees.share < further.trees.share
    assert wider.score(later) > 0.7


@pytest.mark.parametrize("streamed_rows", [100, 10**9])
def test_the_reserve_of_a_large_input_judges_the_whole_model(streamed_rows):
    policy = {"sample_rows": SampleSize(3000, 3000, 1), "tree_rows": 4000}
    test = table(5000, 1)
    model = train_by(policy | {"streamed_rows": streamed_rows}, table(40_000))
    assert model.trees
    assert model.choice.held_out_rows + model.choice.trained_rows == 40_000
    assert model.choice.score == pytest.approx(model.score(test), abs=0.012)


@pytest.mark.parametrize("seed", range(12))
def test_a_damaged_tree_is_refused(trained, seed, tmp_path):
    trained[0].save(tmp_path / "m.npz")
    arrays = dict(np.load(tmp_path / "m.npz"))
    names = sorted(name for name in arrays if name.startswith("tree_"))
    name, rng = names[seed % len(names)], np.random.default_rng(seed)
    if seed < len(names):
        arrays[name].view(np.uint8).flat[
            rng.integers(arrays[name].size) * arrays[name].itemsize
        ] ^= 1
    else:
        arrays[name] = arrays[name][:-1]
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(sh.StreamHashError, match=r"damaged.*trees"):
        sh.load_model(tmp_path / "bad.npz")


def test_trees_are_refused_where_there_can_be_none(dataset):
    with pytest.raises(ValueError, match="--trees needs a table"):
        sh.train(dataset([[1], [2]], [0, 1]), trees=True)


def test_the_estimators_take_trees():
    frame = table(2000)
    X, y = frame.drop(columns="label"), frame.label
    assert StreamHashClassifier().fit(X, y).model_.trees
    assert StreamHashClassifier(trees=False).fit(X, y).model_.trees is None

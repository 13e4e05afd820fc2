"""Training on a real Dask cluster, beside the same training on one machine."""

import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from dask.sizeof import sizeof

import streamhash as sh
from streamhash._support.dask_tasks import Tasks, tasks_on
from streamhash.cli import main
from streamhash.learn.data.task import read_labels
from streamhash.learn.fitting import stored_rows
from streamhash.learn.settings import checked_settings
from streamhash.learn.solvers import averaging, cluster, cocoa, packed
from streamhash.learn.solvers.problem import Problem
from streamhash.store.chunks import StoredChunks
from streamhash.store.dataset import view_of
from tests.helpers import as_text, click_log, topical_sets, train_by

pytestmark = pytest.mark.slow
SETS, LABELS = topical_sets(3000)
SMALL_SHARDS = {"shard_rows": 1000, "averaged_shard_rows": 1000, "averaging_rounds": 8}
train = partial(train_by, SMALL_SHARDS)


@pytest.mark.parametrize("loss", ["hinge", "logistic", "squared"])
def test_split_rows_reach_the_same_optimum(loss, client, dataset):
    data = dataset(SETS, LABELS, k=60)
    options = {"C": 0.1, "sample_weight": np.arange(3000) % 3, "tol": 0.01}
    alone, spread = (
        sh.train(data, loss, **options),
        train(data, loss=loss, client=client, **options),
    )
    assert not np.array_equal(spread.weights, alone.weights)
    assert np.linalg.norm(spread.weights - alone.weights) < 0.1 * np.linalg.norm(alone.weights)


@pytest.mark.parametrize("solver", ["packed", "online"])
def test_a_sorted_store_and_a_killed_worker(solver, client, dataset, monkeypatch):
    sets, labels = topical_sets(26_000)
    order = np.argsort(labels[:6000])
    data = dataset([sets[row] for row in order], labels[order], scheme="sparse")
    test = dataset(sets[6000:], labels[6000:], scheme="sparse")
    options = {
        "solver": solver,
        "scale": "nb",
        "C": 1,
        "max_passes": 2 if solver == "online" else None,
    }
    alone, spread = sh.train(data, **options), train(data, client=client, **options)
    assert np.array_equal(spread.scales, alone.scales)
    assert not np.array_equal(spread.weights, alone.weights)
    assert abs(spread.score(test) - alone.score(test)) <= 0.003

    reduce, calls, before = Tasks.reduce, [], set(client.run(os.getpid).values())

    def killing(*arguments):
        calls.append(None)
        if len(calls) == 9:
            os.kill(min(before), signal.SIGKILL)
        return reduce(*arguments)

    monkeypatch.setattr(Tasks, "reduce", killing)
    assert np.array_equal(train(data, client=client, **options).weights, spread.weights)
    client.wait_for_workers(2, timeout=120)
    assert set(client.run(os.getpid).values()) != before


def test_eight_online_shards_learn_as_much_as_one_machine(client, dataset, monkeypatch):
    """Each of many ids tells a little, so that averaging alone would lag far behind."""
    rng = np.random.default_rng(0)
    sets = (5000 ** rng.random((36_000, 30))).astype(int)
    worth = rng.normal(size=5000)
    targets = np.array([worth[np.unique(ids)].sum() for ids in sets]) + rng.normal(size=len(sets))
    data = dataset(sets[:16_000].tolist(), targets[:16_000], scheme="sparse")
    test = dataset(sets[16_000:].tolist(), targets[16_000:], scheme="sparse")
    options = {"loss": "squared", "solver": "online", "scale": "none", "C": 10, "max_passes": 2}
    monkeypatch.setattr(cluster, "task_slots", lambda client: 8)
    alone = sh.train(data, **options)
    spread = train_by(SMALL_SHARDS | {"averaging_rounds": 32}, data, client=client, **options)
    assert not np.array_equal(spread.weights, alone.weights)
    assert spread.score(test) >= alone.score(test) - 0.003


def test_one_pass_over_large_shards_needs_one_round(client, dataset, monkeypatch):
    sets, labels = click_log(60_000)
    data, test = (
        dataset(sets[rows], labels[rows], scheme="sparse")
        for rows in (slice(40_000), slice(40_000, None))
    )
    options = {"loss": "logistic", "solver": "online", "scale": "none", "C": 1, "max_passes": 1}
    policy = SMALL_SHARDS | {"lone_shard_rows": 1000}
    reduce, calls = Tasks.reduce, []
    monkeypatch.setattr(Tasks, "reduce", lambda *given: calls.append(None) or reduce(*given))
    alone, spread = (
        train_by(policy, data, **options, **more)._evaluation(test, None).results()
        for more in ({}, {"client": client})
    )
    assert len(calls) <= 3  # two find the columns
    assert spread["auc"] >= alone["auc"] - 0.005
    assert spread["log_loss"] <= 1.01 * alone["log_loss"]


@pytest.mark.parametrize("solver", ["packed", "online"])
def test_a_round_may_run_twice_at_once_on_a_shard_that_does_not_fit(solver, dataset):
    view = view_of(dataset(*topical_sets(30_000), k=400))
    settings = checked_settings(threads=1, memory="8M")
    shard = cluster.Shard(
        Problem(stored_rows(view, read_labels(view, settings), settings), settings)
    )
    assert packed.plan_for(shard.problem, 0, 1).block_bytes < view.width * len(view) / 2

    def run(number):
        if solver == "online":
            return averaging._Round(2, 1, number, 2).changes(shard, None)
        return cocoa._round(2, number + 1, None, shard, None, None).share.weights

    expected = [run(0), run(1)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(run, [0, 1, 0, 1] * 3))
    assert all(map(np.array_equal, found, expected * 6))


def test_quick_tasks_are_spread_even_if_one_worker_has_their_data(client):
    with tasks_on(client) as tasks:
        shared = tasks.share(np.zeros(1 << 20))
        shared.result()
        found = client.gather(tasks.spread(lambda _: os.getpid(), [shared, shared]))
    assert sorted(found) == sorted(client.run(os.getpid).values())


@pytest.mark.parametrize("scheme", ["fast", "sparse"])
def test_dask_takes_a_shard_for_as_large_as_its_codes(scheme, dataset):
    view, settings = view_of(dataset(SETS, LABELS, scheme=scheme)), checked_settings()
    problem = Problem(stored_rows(view, read_labels(view, settings), settings), settings)
    layout = view.code_array.layout
    assert sizeof(cluster.Shard(problem)) == pytest.approx(layout.length * layout.row_bytes, 0.01)


@pytest.mark.parametrize(("solver", "classes"), [("packed", 3), ("online", 40)])
def test_classes_are_tasks_that_read_the_store(solver, classes, client, dataset, monkeypatch):
    data = dataset(*topical_sets(1500, classes), scheme="sparse")
    alone = sh.train(data, solver=solver, metric="accuracy", threads=2)
    for name in ("chunk", "part"):

        def guarded(chunks, *arguments, read=getattr(StoredChunks, name)):  # noqa: B008
            assert chunks.layout.name != "entries", "the client read the codes"
            return read(chunks, *arguments)

        monkeypatch.setattr(StoredChunks, name, guarded)
    spread = train(data, solver=solver, metric="accuracy", threads=2, client=client)
    assert spread.choice == alone.choice
    monkeypatch.undo()
    assert np.allclose(spread.decision_function(data), alone.decision_function(data), atol=1e-4)


def test_tuning_gives_the_same_trials(client, dataset):
    data = dataset(*topical_sets(600, 3), k=40)
    options = {"C": [0.1, 1], "b": [4, 8], "folds": 3, "metric": "f1"}
    alone, spread = sh.tune(data, **options), sh.tune(data, client=client, **options)
    assert [(t.b, t.C, t.accuracy, t.score) for t in spread.trials] == [
        (t.b, t.C, t.accuracy, t.score) for t in alone.trials
    ]
    assert np.array_equal(spread.model.weights, alone.model.weights)


def test_the_commands(client, write, store, tmp_path, capsys):
    path, model = str(write(as_text(SETS, LABELS))), str(tmp_path / "model.npz")
    on_cluster = ["-o", model, "--scheduler", client.scheduler.address, "--json"]
    assert main(["train", path, *on_cluster]) == 2
    assert "name one with --store" in capsys.readouterr().err
    assert main(["train", path, "--store", str(store), "--test", path, *on_cluster]) == 0
    assert json.loads(capsys.readouterr().out)["accuracy"] > 0.9
    assert main(["tune", str(store), "-C", "0.1", "--folds", "2", *on_cluster]) == 0
    assert json.loads(capsys.readouterr().out)["best"]["accuracy"] > 0.9
    assert main(["train", str(store), "--solver", "liblinear", *on_cluster]) == 2
    assert main(["train", str(store), "--memory", "1K", *on_cluster]) == 1
    with pytest.raises(sh.StreamHashError, match=r"must be a distributed\.Client"):
        sh.train(store, client="tcp://127.0.0.1:1")

"""Dask workers of one thread, beside one process with two."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from tools.benchmark.contenders import job, warm_up
from tools.benchmark.harness import Bench, Result, clock, fresh
from tools.benchmark.inputs import blended_store, click_log, dump_table, seeded_table
from tools.common import bare_read


@contextmanager
def _workers(count: int) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "memory_limit": "4GB", "dashboard_address": None}
    with (
        LocalCluster(n_workers=count, host="127.0.0.1", **options) as local,
        Client(local) as client,
    ):
        client.run(warm_up)
        yield client


def on_dask(path: Path, small: Path, store: Path) -> Result:
    import streamhash as sh

    with _workers(2) as client:
        sh.hash_files(small, store, client=client)
        shutil.rmtree(store)
        with clock() as result:
            sh.hash_files(path, store, client=client)
    return result


def trained(store: Path, test: Path, workers: int, **options: Any) -> Result:
    import streamhash as sh

    warm_up()
    with _workers(workers) if workers else nullcontext() as client, clock() as result:
        model = sh.train(store, client=client, **options)
    return result | {"accuracy": 100 * model.score(test)}


def _table_stores(bench: Bench) -> tuple[Path, Path]:
    """Training rows that are sorted by label, and test rows."""
    import streamhash as sh

    rows = bench.size(200_000)
    table, labels = seeded_table(rows * 3 // 2)
    train = bench.work / "table.svm"
    order = labels[:rows].argsort(kind="stable")
    dump_table(table[order], labels[order], train)
    dump_table(table[rows:], labels[rows:], test := bench.work / "table-test.svm")
    hasher = sh.train(train, solver="online", C=1, max_passes=1).hasher
    for path in (train, test):
        sh.hash_files(path, path.with_suffix(".zarr"), hasher, mode="overwrite")
    return train.with_suffix(".zarr"), test.with_suffix(".zarr")


def shards(bench: Bench) -> None:
    """One problem of 200,000 rows sorted by label, split among workers that share the two cores."""
    blends = blended_store(bench, 200_000, by_label=True), blended_store(bench, 100_000, seed=1)
    online = {"solver": "online", "max_passes": 4}
    problems = {
        "reviews, packed": partial(trained, *blends, solver="packed", C=1),
        "reviews, online": partial(trained, *blends, **online, C=1),
        "table, online": partial(trained, *_table_stores(bench), **online, C=10),
    }
    for title, run in bench.cases(problems.items()):
        counts = (0, 2) if bench.is_tiny else (0, 2, 8)
        results = {f"{count} workers": fresh(partial(run, count)) for count in counts}
        alone, *spread = (result["accuracy"] for result in bench.show(title, results).values())
        bench.target(f"{title}: most points lost", alone - min(spread), most=0.3)


def _clicks_on(store: Path, test: Path, workers: int) -> Result:
    import streamhash as sh

    with _workers(workers) as client, clock() as result:
        model = sh.train(store, "logistic", 1, "online", scale="none", max_passes=1, client=client)
    return result | {"auc": model.evaluate(test)["auc"]}


def click_shards(bench: Bench) -> None:
    """The click log from its store, on one worker and on two, once the cluster is up."""
    import streamhash as sh

    folder = click_log(bench)
    store = bench.work / "clicks.zarr"
    sh.hash_files(folder / "clicks.train.csv", store, mode="resume", features="binned")
    contenders = {
        f"{count} workers": partial(_clicks_on, store, folder / "clicks.test.csv", count)
        for count in (1, 2)
    }
    one, two = bench.compare("the click log on Dask", contenders).values()
    bench.target("two workers: times one", one["seconds"] / two["seconds"], 1)
    bench.target("two workers: AUC lost", one["auc"] - two["auc"], most=0.003)


def cluster(bench: Bench) -> None:
    """On pairs.svm four times over in one file, once the cluster is up."""
    if not (path := bench.work / "pairs-x4.svm").exists():
        with path.open("wb") as target:
            for _ in range(4):
                with (bench.corpus / "pairs.svm").open("rb") as source:
                    shutil.copyfileobj(source, target)
    contenders = {
        "local": partial(job, path, bench.store),
        "Dask": partial(on_dask, path, bench.corpus / "words.svm", bench.store),
    }
    local, dask = bench.compare(
        f"{path.stat().st_size / 1e9:.1f} GB", contenders, partial(bare_read, path)
    ).values()
    bench.target("Dask's share of the local speed", local["seconds"] / dask["seconds"], 0.7)

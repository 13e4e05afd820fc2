"""Dask workers of one thread, beside one process with two."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from tools.benchmark.contenders import job, warm_up
from tools.benchmark.harness import Bench, Result, clock, fresh
from tools.benchmark.inputs import blended_store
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


def shards(bench: Bench) -> None:
    """One problem of 200,000 rows sorted by label, split among workers that share the two cores."""
    stores = blended_store(bench, 200_000, by_label=True), blended_store(bench, 100_000, seed=1)
    for solver, passes in (("packed", None), ("online", 4)):
        run = partial(trained, *stores, solver=solver, C=1, max_passes=passes)
        results = {f"{count} workers": fresh(partial(run, count)) for count in (0, 2, 8)}
        alone, *spread = (result["accuracy"] for result in bench.show(solver, results).values())
        bench.target(f"{solver}: most points lost", alone - min(spread), most=0.3)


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

"""Two Dask workers of one thread beside the local pipeline of two."""

import shutil
from functools import partial
from pathlib import Path

from tools.benchmark.contenders import job, warm_up
from tools.benchmark.harness import Bench, Result, clock
from tools.common import bare_read


def on_dask(path: Path, small: Path, store: Path) -> Result:
    from distributed import Client, LocalCluster

    import streamhash as sh

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as local,
        Client(local) as client,
    ):
        client.run(warm_up)
        sh.hash_files(small, store, client=client)
        shutil.rmtree(store)
        with clock() as result:
            sh.hash_files(path, store, client=client)
    return result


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

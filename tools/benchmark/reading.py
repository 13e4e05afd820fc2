"""Reading CSV, beside pyarrow's streaming reader."""

from functools import partial
from pathlib import Path

from tools.benchmark.harness import THREADS, Bench, Result, clock
from tools.benchmark.inputs import click_log


def pyarrow_alone(path: Path) -> Result:
    import pyarrow
    from pyarrow import csv

    pyarrow.set_cpu_count(THREADS)
    with clock() as result:
        rows = sum(batch.num_rows for batch in csv.open_csv(path))
    return result | {"rows": rows}


def to_ids(path: Path) -> Result:
    from streamhash.jobs.pipeline import job_options
    from streamhash.jobs.scan.scan import Scan

    def count_rows(file: Path) -> int:
        options = job_options(threads=THREADS)
        options, sources = options.with_reading(options.find_sources(file, None))
        return sum(Scan[int](sources, options.scan).run(lambda: len))

    count_rows(path.with_name("clicks.test.csv"))  # which loads the kernels
    with clock() as result:
        rows = count_rows(path)
    return result | {"rows": rows}


def to_store(path: Path, store: Path) -> Result:
    import streamhash as sh

    run = partial(
        sh.hash_files,
        output=store,
        hasher=sh.MinHasher(scheme="sparse"),
        mode="overwrite",
        threads=THREADS,
    )
    run(path.with_name("clicks.test.csv"))
    with clock() as result:
        rows = len(run(path))
    return result | {"rows": rows}


def delimited(bench: Bench) -> None:
    """The synthetic click log as CSV: to ids, and to a sparse store."""
    path = click_log(bench) / "clicks.train.csv"
    contenders = {
        "pyarrow's reader alone": partial(pyarrow_alone, path),
        "streamhash to ids": partial(to_ids, path),
        "streamhash to a store": partial(to_store, path, bench.store),
    }
    theirs, ids, store = (
        each["seconds"] for each in bench.compare("the click log as CSV", contenders).values()
    )
    bench.target("CSV to ids: times pyarrow's reader", theirs / ids, 4)
    bench.target("CSV to a sparse store: times pyarrow's reader", theirs / store, 2)

"""Measure streamhash beside its peers. The exit status is 1 if a target is missed.

It needs Linux, xz, the extra [bench], the corpora of tools.make_corpus, 20 GB of memory and 40 GB
of disk.
"""

import argparse
import compileall
import json
import sys
import tempfile
from pathlib import Path

import streamhash
from tools.benchmark import (
    clicks,
    cluster,
    commands,
    curation,
    exports,
    growth,
    hashing,
    histories,
    labels,
    mixed,
    models,
    reading,
    similarity,
    tables,
    text,
    training,
)
from tools.benchmark.harness import Bench
from tools.benchmark.inputs import CORPORA
from tools.benchmark.processes import command
from tools.common import panels

SECTIONS = {
    section.__name__: section
    for section in (
        hashing.store,
        hashing.memory,
        hashing.cold,
        hashing.compressed,
        hashing.parts,
        hashing.kernels,
        hashing.threads,
        hashing.cpus,
        hashing.schemes,
        hashing.sparse,
        reading.delimited,
        models.model,
        models.small,
        clicks.clicks,
        clicks.formats,
        clicks.stages,
        clicks.small_shards,
        clicks.serial,
        clicks.halves,
        models.serving,
        models.exported,
        histories.histories,
        growth.tenths,
        growth.shapes,
        exports.exports,
        mixed.mixed,
        labels.labels,
        tables.weighted,
        tables.tables,
        text.text,
        text.dedupe,
        curation.filtering,
        curation.passages,
        curation.boilerplate,
        commands.startup,
        commands.crowd,
        commands.scale,
        training.solvers,
        training.cores,
        training.budget,
        training.passes,
        similarity.similarity,
        cluster.cluster,
        cluster.shards,
        cluster.click_shards,
    )
}


def plot(bench: Bench, path: Path) -> None:
    figure, (axes,) = panels(1, len(CORPORA), sharey=True)
    for axis, name in zip(axes, CORPORA, strict=True):
        took = {
            name: result["seconds"]
            for name, result in bench.results[f"{name}.svm to store"].items()
        }
        hashing_seconds = min(took["rensa"], took["FastSketchLSH"])
        seconds = {
            f"{loader} + best hasher": took[loader] + hashing_seconds
            for loader in ("scikit-learn", "svmloader", "XGBoost")
        }
        seconds |= {"streamhash": took["streamhash"], "bare read": took["bare read"]}
        rates = [
            (bench.corpus / f"{name}.svm").stat().st_size / 1e6 / value
            for value in seconds.values()
        ]
        axis.bar_label(
            axis.barh(list(seconds), rates, color=["grey"] * 3 + ["C0", "lightgrey"], log=True),
            fmt=" %.0f",
        )
        axis.set(title=f"{name}.svm", xlabel="MB/s (log scale)", xlim=(3, 200_000))
    figure.suptitle("From a cached file to hashes, two threads")
    figure.savefig(path)


def main() -> int:
    sections = "\n".join(f"  {name:<14}{section.__doc__}" for name, section in SECTIONS.items())
    parser = argparse.ArgumentParser(
        prog="python -m tools.benchmark",
        description=__doc__,
        epilog=f"sections:\n{sections}",
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument(
        "corpus", type=Path, help="the folder of words.svm, trigrams.svm and pairs.svm"
    )
    parser.add_argument(
        "--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), metavar="SECTION"
    )
    parser.add_argument(
        "data", type=Path, help="the folder of public sets: see docs/performance.md"
    )
    parser.add_argument("--work", type=Path, help="keep derived inputs here between runs")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scale-gb", type=float, default=200)
    parser.add_argument(
        "--tiny", action="store_true", help="only show that it runs: see tools.benchmark.tiny"
    )
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="of the `store` section")
    args = parser.parse_args()
    if args.plot and "store" not in args.only:
        parser.error("--plot needs the section `store`")
    with tempfile.TemporaryDirectory() as scratch:
        work = args.work or Path(scratch)
        bench = Bench(args.corpus, args.data, work, args.repeats, args.scale_gb * 1e9, args.tiny)
        bench.work.mkdir(parents=True, exist_ok=True)
        if not args.tiny:
            compileall.compile_dir(streamhash.__path__[0], quiet=1)  # as pip did for the peers
            command("compile")
        for name in args.only:
            SECTIONS[name](bench)
    if args.json:
        args.json.write_text(
            json.dumps({"results": bench.results, "targets": bench.targets}, indent=1)
        )
    if args.plot:
        plot(bench, args.plot)
    return int(not (args.tiny or all(target["met"] for target in bench.targets)))


if __name__ == "__main__":
    sys.exit(main())

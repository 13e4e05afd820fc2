"""From file to store, and the hash kernels."""

import shutil
import subprocess
from functools import partial
from importlib import import_module

from tools.benchmark import contenders as run
from tools.benchmark.harness import THREADS, Bench, fresh
from tools.benchmark.inputs import CORPORA, RCV1, csr_arrays, expanded_rcv1, split_files
from tools.common import PAPER_DIMENSION, bare_read, evict

_CPUS = {
    "native": {},
    "AVX2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""},
    "generic": {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
}


def store(bench: Bench) -> None:
    """File to store, cached, beside the peers' loading plus hashing."""
    for name in bench.cases(CORPORA):
        path = bench.corpus / f"{name}.svm"
        saved = csr_arrays(bench, name)
        contenders = {
            "streamhash": partial(run.job, path, bench.store),
            "bare read": partial(run.read, path),
            "XGBoost": partial(run.load_xgboost, path),
            "svmloader": partial(run.load_svmloader, path),
            "scikit-learn": partial(run.load_sklearn, path),
            "rensa": partial(run.hash_rensa, saved, THREADS),
            "FastSketchLSH": partial(run.hash_fastsketch, saved, THREADS),
        }
        results = bench.compare(f"{name}.svm to store", contenders, partial(bare_read, path))
        took = {name: result["seconds"] for name, result in results.items()}
        best = min(took["XGBoost"], took["svmloader"], took["scikit-learn"]) + min(
            took["rensa"], took["FastSketchLSH"]
        )
        ours = took["streamhash"]
        bench.target(f"{name}: GB/s", path.stat().st_size / ours / 1e9)
        bench.target(
            f"{name}: times the fastest loader plus the fastest hasher",
            best / ours,
            None if name == "words" else 10,
        )
        bench.target(
            f"{name}: times XGBoost plus rensa",
            (took["XGBoost"] + took["rensa"]) / ours,
            10 if name == "pairs" else None,
        )
        bench.target(
            f"{name}: times svmloader plus rensa",
            (took["svmloader"] + took["rensa"]) / ours,
            15 if name == "pairs" else None,
        )
        bench.target(
            f"{name}: share of a bare read's speed",
            took["bare read"] / ours,
            0.5 if name == "pairs" else None,
        )


def memory(bench: Bench) -> None:
    """Peak memory, for one and for ten times the input."""
    path = bench.corpus / "pairs.svm"
    contenders = {
        f"pairs.svm x {times}": partial(run.job, [path] * times, bench.store) for times in (1, 10)
    }
    for name, result in bench.compare("memory", contenders, partial(bare_read, path)).items():
        bench.target(f"{name}: peak MB", result["peak_mb"], most=400)


def cold(bench: Bench) -> None:
    """With the input evicted from the page cache."""
    path = bench.corpus / "pairs.svm"
    evicted = partial(run.prepared, evict)
    contenders = {
        "streamhash": partial(evicted, run.job, path, bench.store),
        "bare read": partial(evicted, run.read, path),
    }
    results = bench.compare("pairs.svm, cold", contenders)
    bench.target(
        "cold: time over a bare read's",
        results["streamhash"]["seconds"] / results["bare read"]["seconds"],
        most=1.1,
    )


def compressed(bench: Bench) -> None:
    """The whole job on words.svm, beside the standard library's decompression alone."""
    for module in bench.cases(["gzip", "bz2", "lzma"]):
        if not (path := bench.work / f"words.{module}").exists():
            path.write_bytes(
                import_module(module).compress((bench.corpus / "words.svm").read_bytes())
            )
        contenders = {
            "streamhash": partial(run.job, path, bench.store),
            module: partial(run.decompress, module, path),
        }
        ours, theirs = bench.compare(f"words.svm, {module}", contenders).values()
        bench.target(
            f"{module}: the job, times the speed of decompressing alone",
            theirs["seconds"] / ours["seconds"],
        )


def parts(bench: Bench) -> None:
    """trigrams.svm as eight compressed files and as one xz file of blocks, by threads."""
    if not (folder := bench.work / "parts").exists():
        folder.mkdir()
        shell = partial(subprocess.run, check=True, cwd=folder)
        shell(["split", "-n", "l/8", bench.corpus.absolute() / "trigrams.svm"])
        pieces = sorted(folder.iterdir())
        with (folder / "blocks").open("wb") as file:
            shell(["xz", "-1", "-T2", "-c", bench.corpus.absolute() / "trigrams.svm"], stdout=file)
        shell(["xz", "-1k", "-T1", *pieces])
        shell(["gzip", "-1", *pieces])
    for pattern in bench.cases(["*.gz", "*.xz", "blocks"]):
        job = partial(run.job, sorted(folder.glob(pattern)), bench.store)
        one, two = bench.compare(
            pattern, {f"{n} threads": partial(job, n) for n in (1, 2)}
        ).values()
        bench.target(f"{pattern}: two threads over one", one["seconds"] / two["seconds"])


def kernels(bench: Bench) -> None:
    """Hashing alone, on one thread."""
    for name in bench.cases(CORPORA):
        saved = csr_arrays(bench, name)
        contenders = {
            "streamhash": partial(run.hash_ours, saved),
            "rensa": partial(run.hash_rensa, saved, 1),
            "FastSketchLSH": partial(run.hash_fastsketch, saved, 1),
        }
        ours, *peers = (
            result["seconds"]
            for result in bench.compare(f"{name}: hashing alone", contenders).values()
        )
        bench.target(f"{name}: kernel, times the faster peer", min(peers) / ours, 1.5)


def threads(bench: Bench) -> None:
    """One worker against two, and how evenly the two are kept busy."""
    for name in bench.cases(CORPORA[1:]):
        path = bench.corpus / f"{name}.svm"
        job = partial(run.job, path, bench.store)
        contenders = {
            "one worker": partial(job, 1),
            "two workers": partial(job, 2),
        }
        one, two = bench.compare(f"{name}: threads", contenders, partial(bare_read, path)).values()
        bench.target(
            f"{name}: hashing time over loading time",
            one["hash_s"] / (one["read_s"] + one["parse_s"]),
            most=1,
        )
        bench.target(f"{name}: two threads over one", one["seconds"] / two["seconds"], 1.7)
        evenness = two["seconds"] / (two["cpu_s"] / THREADS)
        bench.target(
            f"{name}: wall over CPU time a thread", evenness, most=1.15 if name == "pairs" else None
        )


def cpus(bench: Bench) -> None:
    """The same job, compiled for lesser CPUs."""
    for name in bench.cases(CORPORA[1:]):
        path, results = bench.corpus / f"{name}.svm", {}
        for cpu, environment in bench.cases(_CPUS.items()):
            shutil.rmtree(bench.store, ignore_errors=True)
            results[cpu] = fresh(
                partial(run.prepared, bare_read, run.job, path, bench.store), **environment
            )
        bench.show(f"{name}: CPUs", results)
        bench.target(
            f"{name}: different sets of codes",
            len({result["checksum"] for result in results.values()}),
            most=1,
        )


def schemes(bench: Bench) -> None:
    """`universal` beside datasketch, and interactions beside their written-out expansion."""
    for name in bench.cases(CORPORA[:2]):
        saved, rows = csr_arrays(bench, name), 5000
        contenders = {
            "universal": partial(
                run.hash_ours, saved, rows, scheme="universal", dimension=PAPER_DIMENSION
            ),
            "datasketch": partial(run.hash_datasketch, saved, rows, hashed=False),
            "datasketch without SHA-1": partial(run.hash_datasketch, saved, rows),
        }
        ours, usual, tuned = (
            result["seconds"]
            for result in bench.compare(f"{name}: universal, {rows} rows", contenders).values()
        )
        bench.target(f"{name}: universal, times MinHash.bulk", usual / ours, 10)
        bench.target(f"{name}: universal, times MinHash.bulk without SHA-1", tuned / ours)
    path = expanded_rcv1(bench)
    contenders = {
        "generated": partial(run.job, bench.data / RCV1, bench.store, interactions="triples"),
        "written out": partial(run.job, path, bench.store),
    }
    generated, written = bench.compare(
        "rcv1 with triples", contenders, partial(bare_read, path)
    ).values()
    bench.target(
        "generated triples, times the written-out file",
        written["seconds"] / generated["seconds"],
        1,
    )


def sparse(bench: Bench) -> None:
    """The whole job with `sparse` beside `fast`, and the size of its store."""
    paths = {name: bench.corpus / f"{name}.svm" for name in CORPORA[1:]}
    short_rows = {"a9a x 60": split_files(bench, "a9a x 60")[0]}
    for name, path in bench.cases((paths | short_rows).items()):
        contenders = {
            scheme: partial(run.job, path, bench.store, scheme=scheme)
            for scheme in ("fast", "sparse")
        }
        fast, ours = bench.compare(
            f"{name}: schemes", contenders, partial(bare_read, path)
        ).values()
        least = 0.5 if name in paths else 3
        bench.target(f"{name}: sparse, times fast", fast["seconds"] / ours["seconds"], least)
    shutil.rmtree(bench.store, ignore_errors=True)
    fresh(partial(run.job, path := bench.data / "public" / "w8a", bench.store, scheme="sparse"))
    size = sum(file.stat().st_size for file in bench.store.rglob("*") if file.is_file())
    bench.target("w8a: the store over the text", size / path.stat().st_size, most=1.2)

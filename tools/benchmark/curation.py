"""Curating a corpus: filtering it beside fastText, and finding passages in it."""

import csv
import json
import random
import re
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

from streamhash.similarity.dedupe.boilerplate import MODES
from tools.benchmark.documents import MEGABYTES, corpus
from tools.benchmark.harness import THREADS, Bench, Result
from tools.benchmark.inputs import lines_of
from tools.benchmark.processes import command, timed
from tools.crawl import crawl
from tools.peers import FastText, FastTextFilter

_QUERIES, _PLANTED = 10_000, 3000
_PAGES = (8000, 80_000)
_FLAT = 1.25  # the most that ten times the input may do to the peak memory
_RESPELLINGS = (
    str,
    str.upper,
    lambda text: re.sub(r"[^\w\s]", "", text),
    lambda text: text.replace(" ", " \n ").replace(",", " ;"),
)


def _write_jsonl(path: Path, records: list[dict]) -> Path:
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def _models(bench: Bench) -> tuple[Path, Path, Path]:
    """Train both tools on four fifths of the reviews. Return their models and the other reviews."""
    texts = (json.loads(line)["text"] for line in lines_of(bench.corpus / "reviews.jsonl"))
    labels = (int(line.startswith(b"+")) for line in lines_of(bench.corpus / "words.svm"))
    reviews = [{"label": label, "text": text} for label, text in zip(labels, texts, strict=True)]
    train, test = reviews[: -len(reviews) // 5], reviews[-len(reviews) // 5 :]
    ours, theirs, lines = (bench.work / f"reviews.{suffix}" for suffix in ("npz", "bin", "txt"))
    command("train", _write_jsonl(bench.work / "reviews.jsonl", train), "-o", ours)
    lines.write_text(
        "".join(
            f"__label__{each['label']} {FastTextFilter.words(each['text'])}\n" for each in train
        )
    )
    FastText(epoch=25, lr=0.5, wordNgrams=2).fit(str(lines), str(theirs))
    return ours, theirs, _write_jsonl(bench.work / "reviews-test.jsonl", test)


def _filtered(model: Path, processes: int, path: Path, kept: Path, *flags: object) -> Result:
    if not processes:
        return command("filter", model, path, "-o", kept, "--threads", THREADS, *flags)
    options = json.dumps({"model": str(model), "processes": processes})
    return timed("-m", "tools.peers", "FastTextFilter", "filter", path, kept, options)


def _filtering(model: Path, processes: int, path: Path, test: Path, *flags: object) -> Result:
    """Time a tool on the corpus, and take its accuracy from what it keeps of the test reviews."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        result = _filtered(model, processes, path, Path(folder, "corpus.jsonl"), *flags)
        _filtered(model, processes, test, Path(folder, "test.jsonl"))
        kept = {line for part in Path(folder).glob("test.jsonl*") for line in lines_of(part)}
    hits = [(line in kept) == json.loads(line)["label"] for line in lines_of(test)]
    return result | {"accuracy": sum(hits) / len(hits)}


def filtering(bench: Bench) -> None:
    """`filter` on the corpus beside fastText driven from Python, with models of film reviews."""
    ours, theirs, test = _models(bench)
    path, tenth = corpus(bench, MEGABYTES), corpus(bench, MEGABYTES // 10)
    contenders = {
        "streamhash": partial(_filtering, ours, 0, path, test),
        "streamhash, a tenth": partial(_filtering, ours, 0, tenth, test),
        "--best 0.1": partial(_filtering, ours, 0, path, test, "--best", 0.1),
        "--best 0.1, a tenth": partial(_filtering, ours, 0, tenth, test, "--best", 0.1),
        "fastText": partial(_filtering, theirs, 1, path, test),
        "fastText, on each core": partial(_filtering, theirs, THREADS, path, test),
    }
    found, small, best, small_best, single, spread = bench.compare("filter", contenders).values()
    bench.target("filter: times fastText", single["seconds"] / found["seconds"], 5)
    bench.target("filter: times fastText on each core", spread["seconds"] / found["seconds"], 5)
    bench.target("filter: accuracy over fastText's", found["accuracy"] - single["accuracy"], 0)
    bench.target("filter: peak over a tenth's", found["peak_mb"] / small["peak_mb"], most=_FLAT)
    bench.target("--best: peak over a tenth's", best["peak_mb"] / small_best["peak_mb"], most=_FLAT)


def _queries(bench: Bench) -> list[str]:
    """Real questions, which the reviews do not have, behind a shared instruction now and then."""
    lines = lines_of(bench.data / "text" / "cooking.train.txt.xz")
    questions = (re.sub(r"__label__\S+ ", "", line.decode()).strip() for line in lines)
    distinct = {re.sub(r"\W", "", each.lower()): each for each in questions}
    usable = [question for letters, question in distinct.items() if len(letters) >= 20]
    instruction = "Answer the following question about cooking in a few words: "
    return [instruction * (row % 5 == 0) + each for row, each in enumerate(usable[:_QUERIES])]


def _planted(bench: Bench, megabytes: int, queries: list[str]) -> tuple[Path, set[int]]:
    """Put respelt queries into some documents, and the first half of one into as many others."""
    lines, draw = lines_of(corpus(bench, megabytes)), random.Random(0)
    count = min(_PLANTED, len(lines) // 10)
    rows = draw.sample(range(len(lines)), 2 * count)
    for number, row in enumerate(rows):
        query = draw.choice(_RESPELLINGS)(draw.choice(queries))
        passage = query if number < count else query[: len(query) // 2]
        record = json.loads(lines[row])
        record["text"] = record["text"].replace(" ", f" {passage} ", 1)
        lines[row] = json.dumps(record).encode() + b"\n"
    (path := bench.work / f"planted-{megabytes}.jsonl").write_bytes(b"".join(lines))
    return path, set(rows[:count])


def _searching(path: Path, planted: set[int], queries: Path, *flags: str) -> Result:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        kept, report = Path(folder, "kept.jsonl"), Path(folder, "report.tsv")
        words = ("dedupe", path, "-o", kept, "--containing", queries, *flags)
        result = command(*words)
        command(*words, "--report", report)
        found = {
            int(line.split()[0]) for line in lines_of(report) if line.endswith(b"containing\n")
        }
    hits = 100 * len(found & planted)
    return result | {"recall": hits / len(planted), "precision": hits / len(found)}


def passages(bench: Bench) -> None:
    """`dedupe --containing` with 10,000 queries, beside a plain `dedupe`."""
    queries = _queries(bench)
    listed = _write_jsonl(bench.work / "queries.jsonl", [{"text": each} for each in queries])
    whole, tenth = (_planted(bench, size, queries) for size in (MEGABYTES, MEGABYTES // 10))
    contenders = {
        "dedupe": partial(command, "dedupe", whole[0], "-o", bench.work / "kept.jsonl"),
        "--containing": partial(_searching, *whole, listed),
        "--containing, a tenth": partial(_searching, *tenth, listed),
        "--containing --keep all": partial(_searching, *whole, listed, "--keep", "all"),
    }
    plain, found, small, _ = bench.compare(f"{len(queries):,} passages", contenders).values()
    bench.target("--containing: time over dedupe's", found["seconds"] / plain["seconds"], most=1.5)
    bench.target("--containing: recall", found["recall"], 99.9)
    bench.target("--containing: precision", found["precision"], 99)
    bench.target(
        "--containing: peak over a tenth's", found["peak_mb"] / small["peak_mb"], most=_FLAT
    )


def _deduplicated(path: Path, pages: list[dict[str, str]], mode: str) -> Result:
    kept = path.with_name("kept.jsonl")
    result = command("dedupe", path, "-o", kept, "--boilerplate", mode)
    left = Counter(json.loads(line)["kind"] for line in lines_of(kept))
    made = Counter(each["kind"] for each in pages)
    copies = made["copy"] + made["syndicated"]
    return result | {
        "distinct pages lost": sum(made[kind] - left[kind] for kind in ("article", "short")),
        "recall": 100 * (1 - (left["copy"] + left["syndicated"]) / copies),
        "viral pages kept": left["viral"],
    }


def boilerplate(bench: Bench) -> None:
    """`dedupe --boilerplate` on news sentences between the headers and footers of 25 sites."""
    rows = lines_of(bench.data / "text" / "agnews.train.csv.xz")
    sentences = [row["text"] for row in csv.DictReader(line.decode() for line in rows)]
    for count in _PAGES:
        pages = crawl(sentences, count, seed=0)
        records = [{"kind": each["kind"], "text": each["text"]} for each in pages]
        path = _write_jsonl(bench.work / "crawl.jsonl", records)
        contenders = {mode: partial(_deduplicated, path, pages, mode) for mode in MODES}
        results = bench.compare(f"{count:,} pages", contenders)
        for mode in MODES[1:]:
            name, found = f"{mode}, {count:,} pages", results[mode]
            ratio = found["seconds"] / results["keep"]["seconds"]
            bench.target(f"{name}: time over dedupe's", ratio, most=1.5)
            bench.target(f"{name}: distinct pages lost", found["distinct pages lost"], most=0)
            bench.target(f"{name}: recall", found["recall"], 99)
            bench.target(f"{name}: viral pages kept", found["viral pages kept"], most=2)

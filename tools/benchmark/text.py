"""From text: models beside fastText and tf-idf, and de-duplication beside Daft and rensa."""

import json
import random
import tempfile
from functools import partial
from pathlib import Path

from tools.benchmark.documents import MEGABYTES, corpus
from tools.benchmark.harness import Bench, Result
from tools.benchmark.inputs import lines_of
from tools.benchmark.processes import command, ours, peer, timed
from tools.peers import THRESHOLD, WORD, examples

_CORPORA = {"agnews": 0.89, "zh-shopping": 0.931}
_CLEAR = 0.05  # recall counts pairs so far above the threshold, and precision those so far below


def _for_fasttext(path: Path) -> Path:
    lines = (
        f"__label__{label} {' '.join(WORD.findall(text.lower()))}\n"
        for text, label in zip(*examples(path), strict=True)
    )
    (target := path.with_suffix(".txt")).write_text("".join(lines))
    return target


def text(bench: Bench) -> None:
    """From a CSV file to a model. fastText makes 25 epochs over words and pairs."""
    for name, least in bench.cases(_CORPORA.items()):
        paths = [bench.work / f"{name}.{part}.csv" for part in ("train", "test")]
        for path in paths:
            path.write_bytes(b"".join(lines_of(bench.data / "text" / f"{path.name}.xz")))
        contenders = {
            "streamhash": ours(*paths),
            "fastText": peer(
                "FastText", *map(_for_fasttext, paths), epoch=25, lr=0.5, wordNgrams=2
            ),
            "tf-idf": peer("TfIdf", *paths),
        }
        results = dict(bench.compare(name, contenders))
        found = results.pop("streamhash")
        bench.target(f"{name}: accuracy", found["score"], least)
        for other, theirs in results.items():
            bench.target(f"{name}: times {other}", theirs["seconds"] / found["seconds"], 3)


def _jaccards(path: Path) -> list[float]:
    with path.open("rb") as lines:
        return [float(line[:60].split(b",")[1].split(b":")[1]) for line in lines]


def _judged(name: str, path: Path) -> Result:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        kept = Path(folder, "kept.jsonl")
        words = (
            ("streamhash", "dedupe", path, "-o", kept)
            if name == "streamhash"
            else ("tools.peers", name, "dedupe", path, kept)
        )
        result = timed("-m", *words)
        before = _jaccards(path)
        after = _jaccards(kept)
    high, high_kept = (sum(j >= THRESHOLD + _CLEAR for j in each) for each in (before, after))
    low, low_kept = (sum(j < THRESHOLD - _CLEAR for j in each) for each in (before, after))
    return result | {
        "recall": 100 * (1 - high_kept / high),
        "precision": 100 * (1 - (low - low_kept) / (len(before) - len(after))),
    }


def _templated(bench: Bench, rows: int) -> Result:
    """Records of 30 words, of which the last five differ."""
    draw = random.Random(0)
    start = " ".join(f"word{number}" for number in range(25))
    with (path := bench.work / "template.jsonl").open("w") as file:
        for _ in range(bench.size(rows)):
            print(
                json.dumps(
                    {"text": start + "".join(f" x{draw.randrange(10**6)}" for _ in range(5))}
                ),
                file=file,
            )
    return command("dedupe", path, "-o", bench.work / "kept.jsonl")


def dedupe(bench: Bench) -> None:
    """From JSONL to the kept file with 256 hashes, against exact Jaccard; and on a template."""
    path = corpus(bench, MEGABYTES)
    contenders = {name: partial(_judged, name, path) for name in ("streamhash", "Daft", "Rensa")}
    found, *others = bench.compare("dedupe", contenders).values()
    bench.target(
        "dedupe: times the faster peer",
        min(each["seconds"] for each in others) / found["seconds"],
        5,
    )
    bench.target("dedupe: recall", found["recall"], 99.9)
    for figure in ("recall", "precision"):
        best = round(max(each[figure] for each in others), 2)
        bench.target(f"dedupe: {figure}, beside the better peer", found[figure], best)
    sizes = {f"{rows:,} records": _templated(bench, rows) for rows in (100_000, 1_000_000)}
    smaller, larger = bench.show("one template", sizes).values()
    bench.target(
        "template: time for ten times the records", larger["seconds"] / smaller["seconds"], most=12
    )

"""From text: models beside fastText and tf-idf, and de-duplication beside rensa and gaoya."""

import csv
import io
import json
import random
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

from tools.benchmark.harness import THREADS, Bench, Result, clock, fresh, memory_megabytes
from tools.benchmark.inputs import lines_of

_CORPORA = {"agnews": 88.7, "zh-shopping": 92.9}
_WORD = re.compile(r"[\u3400-\u9fff]|[^\W\u3400-\u9fff]+")
_THRESHOLD, _SLOTS, _BANDS = 0.8, 128, 16
_CLEAR = 0.05  # recall counts pairs so far above the threshold, and precision those so far below
_COPIES = 0.1


def _examples(path: Path) -> tuple[list[str], list[str]]:
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    return [row["text"] for row in rows], [row["label"] for row in rows]


def our_model(train: Path, test: Path) -> Result:
    import streamhash as sh

    sh.train(test, text="text", label="label")  # loads the kernels
    with clock() as result:
        model = sh.train(train, text="text", label="label", threads=THREADS)
    return result | {"accuracy": 100 * model.score(test)}


def fasttext_model(train: Path, test: Path) -> Result:
    """Words and pairs for 25 epochs, from text that is split into words already."""
    import fasttext

    with tempfile.TemporaryDirectory() as folder:
        for path in (train, test):
            lines = (
                f"__label__{label} {' '.join(_WORD.findall(text.lower()))}\n"
                for text, label in zip(*_examples(path), strict=True)
            )
            Path(folder, path.name).write_text("".join(lines))
        with clock() as result:
            model = fasttext.train_supervised(
                f"{folder}/{train.name}", epoch=25, lr=0.5, wordNgrams=2, thread=THREADS, verbose=0
            )
        return result | {"accuracy": 100 * model.test(f"{folder}/{test.name}")[1]}


def tf_idf_model(train: Path, test: Path) -> Result:
    from sklearn.feature_extraction.text import TfidfVectorizer
    from sklearn.pipeline import make_pipeline
    from sklearn.svm import LinearSVC

    words = TfidfVectorizer(token_pattern=_WORD.pattern, ngram_range=(1, 2), sublinear_tf=True)
    with clock() as result:
        model = make_pipeline(words, LinearSVC()).fit(*_examples(train))
    return result | {"accuracy": 100 * float(model.score(*_examples(test)))}


def text(bench: Bench) -> None:
    """From a CSV file to a model."""
    for name, least in _CORPORA.items():
        paths = [bench.work / f"{name}.{part}.csv" for part in ("train", "test")]
        for path in paths:
            path.write_bytes(b"".join(lines_of(bench.data / "text" / f"{path.name}.xz")))
        models = {"streamhash": our_model, "fastText": fasttext_model, "tf-idf": tf_idf_model}
        results = bench.compare(name, {key: partial(run, *paths) for key, run in models.items()})
        ours = results.pop("streamhash")
        bench.target(f"{name}: accuracy", ours["accuracy"], least)
        for peer, theirs in results.items():
            bench.target(f"{name}: times {peer}", theirs["seconds"] / ours["seconds"], 3)


def _shingles(text: str) -> set[str]:
    words = _WORD.findall(text.lower())
    return set(map(" ".join, zip(words, words[1:], words[2:], strict=False)))


def _documents(bench: Bench, size: float) -> Iterator[tuple[str, str | None]]:
    """Twelve real sentences each. Some are an earlier one with words changed, and come with it."""
    reviews = (json.loads(line)["text"] for line in lines_of(bench.corpus / "reviews.jsonl"))
    sentences = [each for review in reviews for each in re.split(r"(?<=[.!?]) ", review)]
    rng, originals = random.Random(0), []
    while size > 0:
        if len(originals) > 1000 and rng.random() < _COPIES:
            words = (original := originals.pop(rng.randrange(len(originals)))).split()
            for place in rng.sample(range(len(words)), int(len(words) * rng.uniform(0, 0.08))):
                words[place] = f"x{rng.randrange(10**6)}"
            document = " ".join(words)
        else:
            original, document = None, " ".join(rng.sample(sentences, 12))
            originals.append(document)
        size -= len(document)
        yield document, original


def _corpus(bench: Bench, megabytes: int) -> Path:
    """Each record has the exact Jaccard index to its original, or 0."""
    if not (path := bench.work / f"documents-{megabytes}.jsonl").exists():
        with (unfinished := path.with_suffix(".part")).open("w") as file:
            for row, (text, original) in enumerate(_documents(bench, megabytes * 1e6)):
                own, other = (_shingles(text), _shingles(original)) if original else ({0}, {1})
                jaccard = round(len(own & other) / len(own | other), 4)
                print(json.dumps({"row": row, "jaccard": jaccard, "text": text}), file=file)
        unfinished.rename(path)
    return path


def our_dedupe(path: Path, kept: Path) -> Result:
    from streamhash.cli import main

    kept.with_name("head.jsonl").write_text('{"text": "a b c"}\n' * 5000)
    with redirect_stdout(io.StringIO()):
        main(["dedupe", str(kept.with_name("head.jsonl")), "-o", str(kept)])  # loads the kernels
        with clock() as result:
            main(["dedupe", str(path), "-o", str(kept), "--threads", str(THREADS)])
    return result


def _sifted(path: Path, kept: Path, is_new: Callable[[int, str], bool]) -> Result:
    with clock() as result, path.open("rb") as lines, kept.open("wb") as file:
        for row, line in enumerate(lines):
            if is_new(row, json.loads(line)["text"]):
                file.write(line)
    return result


def rensa_dedupe(path: Path, kept: Path) -> Result:
    from rensa import RMinHash, RMinHashLSH

    index, sketches = RMinHashLSH(_THRESHOLD, _SLOTS, _BANDS), {}

    def is_new(row: int, text: str) -> bool:
        (sketch := RMinHash(_SLOTS, 0)).update(list(_shingles(text)))
        if any(sketch.jaccard(sketches[other]) >= _THRESHOLD for other in index.query(sketch)):
            return False
        index.insert(row, sketches.setdefault(row, sketch))
        return True

    return _sifted(path, kept, is_new)


def gaoya_dedupe(path: Path, kept: Path) -> Result:
    """With its own shingling, and its parallel bulk calls."""
    from gaoya.minhash import MinHashStringIndex

    index = MinHashStringIndex(32, _THRESHOLD, _BANDS, _SLOTS // _BANDS, None, "word", True, (3, 3))
    with clock() as result:
        lines = lines_of(path)
        texts = [json.loads(line)["text"] for line in lines]
        index.par_bulk_insert_docs(list(range(len(texts))), texts)
        rows = set[int]()
        for row, alike in enumerate(index.par_bulk_query(texts)):
            if rows.isdisjoint(alike):
                rows.add(row)
        kept.write_bytes(b"".join(lines[row] for row in sorted(rows)))
    return result


def _jaccards(path: Path) -> list[float]:
    with path.open("rb") as lines:
        return [float(line[:60].split(b",")[1].split(b":")[1]) for line in lines]


def _judged(run: Callable[[Path, Path], Result], path: Path) -> Result:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        result = run(path, kept := Path(folder, "kept.jsonl")) | {"peak_mb": memory_megabytes()}
        before, after = _jaccards(path), _jaccards(kept)
    high, high_kept = (sum(j >= _THRESHOLD + _CLEAR for j in each) for each in (before, after))
    low, low_kept = (sum(j < _THRESHOLD - _CLEAR for j in each) for each in (before, after))
    return result | {
        "rows": len(before),
        "recall": 100 * (1 - high_kept / high),
        "precision": 100 * (1 - (low - low_kept) / (len(before) - len(after))),
    }


def dedupe(bench: Bench) -> None:
    """From JSONL to the kept file, against exact Jaccard, and how the memory grows."""
    path, runs = (
        _corpus(bench, 320),
        {"streamhash": our_dedupe, "rensa": rensa_dedupe, "gaoya": gaoya_dedupe},
    )
    results = bench.compare(
        "dedupe", {key: partial(_judged, run, path) for key, run in runs.items()}
    )
    ours, *peers = results.values()
    bench.target(
        "dedupe: times the faster peer", min(p["seconds"] for p in peers) / ours["seconds"], 5
    )
    for name in ("recall", "precision"):
        bench.target(f"dedupe: {name}", ours[name], round(max(peer[name] for peer in peers), 2))
    larger = fresh(partial(_judged, our_dedupe, _corpus(bench, 3200)))
    bench.show("dedupe, ten times the input", {"streamhash": larger})
    growth = (larger["peak_mb"] - ours["peak_mb"]) * 1e6 / (larger["rows"] - ours["rows"])
    bench.target("dedupe: bytes for each further row", growth, most=1000)

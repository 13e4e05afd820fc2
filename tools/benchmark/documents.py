"""A corpus of documents that are made of real sentences, with near-copies among them."""

import json
import random
import re
from collections.abc import Iterator
from pathlib import Path

from tools.benchmark.harness import Bench
from tools.benchmark.inputs import lines_of
from tools.peers import shingles

MEGABYTES = 320
_COPIES = 0.1


def _documents(bench: Bench, size: float) -> Iterator[tuple[str, str | None]]:
    """Twelve real sentences each. Some are an earlier one with words changed, and come with it."""
    reviews = (json.loads(line)["text"] for line in lines_of(bench.corpus / "reviews.jsonl"))
    sentences = [each for review in reviews for each in re.split(r"(?<=[.!?]) ", review)]
    rng, originals = random.Random(0), []
    while size > 0:
        if len(originals) > (10 if bench.is_tiny else 1000) and rng.random() < _COPIES:
            words = (original := originals.pop(rng.randrange(len(originals)))).split()
            for place in rng.sample(range(len(words)), int(len(words) * rng.uniform(0, 0.08))):
                words[place] = f"x{rng.randrange(10**6)}"
            document = " ".join(words)
        else:
            original = None
            document = " ".join(rng.sample(sentences, 12))
            originals.append(document)
        size -= len(document)
        yield document, original


def corpus(bench: Bench, megabytes: int) -> Path:
    """Each record has the exact Jaccard index to its original, or 0."""
    if not (path := bench.work / f"documents-{megabytes}.jsonl").exists():
        with (unfinished := path.with_suffix(".part")).open("w") as file:
            for row, (text, original) in enumerate(
                _documents(bench, bench.size(megabytes * 10**6))
            ):
                own, other = (shingles(text), shingles(original)) if original else ({0}, {1})
                jaccard = round(len(own & other) / len(own | other), 4)
                print(json.dumps({"row": row, "jaccard": jaccard, "text": text}), file=file)
        unfinished.rename(path)
    return path

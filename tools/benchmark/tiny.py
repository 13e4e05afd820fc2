"""Run every section of the benchmark once on tiny generated inputs, to show that it still works.

    python -m tools.benchmark.tiny [SECTION ...]

The figures mean nothing and no target is judged. The exit status is 1 if a section breaks.
"""

import json
import lzma
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

from tools.benchmark.__main__ import SECTIONS
from tools.make_corpus import write_corpus

_ROWS = 400
_PAYMENTS = "TX_DATETIME,CUSTOMER_ID,TERMINAL_ID,TX_AMOUNT,TX_FRAUD\n"
_draw = random.Random(0)


def _sentence(label: int) -> str:
    words = (f"word{_draw.randrange(150) + 50 * label}" for _ in range(8))
    return " ".join(words) + "."


def _sparse(row: int) -> str:
    ids = sorted({_draw.randrange(1, 40) + 10 * (row % 2) for _ in range(8)})
    return " ".join([str(2 * (row % 2) - 1), *(f"{each}:{_draw.randint(1, 9)}" for each in ids)])


def _several_labels(row: int) -> str:
    return f"{row % 2},{2 + row % 3} " + _sparse(row).split(maxsplit=1)[1]


def _person(row: int) -> str:
    numbers = (str(_draw.randrange(50) + 9 * (row % 2)) for _ in range(12))
    return ", ".join([next(numbers), _draw.choice("abc"), *numbers, "x", "ny"[row % 2]])


def _payment(row: int) -> str:
    when = datetime(2018, 4, 1) + timedelta(hours=row)
    return f"{when},{row % 31},{row % 17},{_draw.random() * 50 + 20 * (row % 2):.2f},{row % 2}"


# Stand-ins for the public sets: each file's name, its header, and what writes a row.
_DATA: list[tuple[str, str, Callable[[int], str]]] = [
    ("rcv1/{}.svm.xz", "", _sparse),
    ("public/a9a", "", _sparse),
    ("public/a9a.test", "", _sparse),
    ("public/w8a", "", _sparse),
    ("tables/pendigits.{}.svm.xz", "", _sparse),
    ("text/bibtex.{}.svm.xz", "", _several_labels),
    ("text/cooking.{}.txt.xz", "", lambda row: f"__label__a{row % 2} __label__b {_sentence(0)}"),
    ("text/agnews.{}.csv.xz", "label,text\n", lambda row: f"{row % 2},{_sentence(row % 2)}"),
    ("exports/adult.{}.data.xz", "", _person),
    ("mixed/protein.{}.csv.xz", "RMSD,TSA\n", lambda row: f"{row / 7},{row + _draw.random()}"),
    ("histories/fraud.{}.csv.xz", _PAYMENTS, _payment),
    ("histories/assist.{}.csv.xz", "user_id,correct\n", lambda row: f"{row % 9},{row % 2}"),
]


def _write_inputs(corpus: Path, data: Path) -> None:
    labels = [row % 2 for row in range(_ROWS)]
    write_corpus([f"{_sentence(label)} {_sentence(label)}" for label in labels], labels, corpus)
    for name, header, line in _DATA:
        for part in ("train", "test"):
            text = (header + "".join(line(row) + "\n" for row in range(_ROWS))).encode()
            (path := data / name.format(part)).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(lzma.compress(text) if path.suffix == ".xz" else text)


def _works(folder: Path, section: str) -> bool:
    results, began = folder / f"{section}.json", time.perf_counter()
    command = [sys.executable, "-m", "tools.benchmark", folder / "corpus", folder / "data"]
    command += ["--only", section, "--tiny", "--repeats", "1", "--json", results]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    works = not done.returncode and bool(json.loads(results.read_text())["targets"])
    verdict = "works" if works else f"is BROKEN:\n{done.stderr[-3000:]}"
    print(f"{time.perf_counter() - began:4.0f} s  {section} {verdict}", flush=True)
    return works


def main(sections: list[str]) -> int:
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(min(os.cpu_count(), 4)) as pool:
        _write_inputs(Path(name, "corpus"), Path(name, "data"))
        return int(not all(list(pool.map(partial(_works, Path(name)), sections))))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(SECTIONS)))

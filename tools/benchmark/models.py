"""From a file to a saved model, beside Vowpal Wabbit and LIBLINEAR."""

import csv
import lzma
import subprocess
import sys
import warnings
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np

from tools.benchmark.harness import Bench, Result, fresh
from tools.benchmark.inputs import lines_of, split_files, unpacked
from tools.benchmark.processes import columns_of, command, ours, peer, timed

# The least accuracy, and how many times as quick as Vowpal Wabbit to be.
_SETS = {
    "words": (0.901, None),
    "trigrams": (0.877, 1),
    "pairs": (0.882, 2.5),
    "rcv1": (0.965, None),
    "a9a": (0.848, None),
    "a9a x 60": (0.848, 1.5),
    "news20": (0.856, None),
    "w8a": (0.983, None),
}
_LIBLINEAR_BYTES = 1e9  # beyond which its reader alone takes minutes


def vw_text(path: Path) -> Path:
    """The rows in Vowpal Wabbit's shortest form."""
    if not (target := path.with_suffix(".vw")).exists():
        with path.open("rb") as lines, target.open("wb") as file:
            for line in lines:
                label, _, pairs = line.rstrip().partition(b" ")
                file.write(label + b" | " + (pairs + b" ").replace(b":1 ", b" ") + b"\n")
    return target


def model(bench: Bench) -> None:
    """LibSVM files to saved models, with no flags."""
    for name, (least, goal) in bench.cases(_SETS.items()):
        texts = split_files(bench, name)
        classes = len({float(line.split(maxsplit=1)[0]) for line in texts[1].open("rb")})
        contenders = {
            "streamhash": ours(*texts),
            "Vowpal Wabbit": peer("VowpalWabbit", *map(vw_text, texts), classes=classes),
        }
        if texts[0].stat().st_size < _LIBLINEAR_BYTES:
            contenders["LIBLINEAR"] = peer("Liblinear", *texts, columns=columns_of(*texts))
        found, vw, *_ = bench.compare(f"{name} to model", contenders).values()
        bench.target(f"{name}: accuracy", found["score"], least)
        bench.target(f"{name}: peak MB", found["peak_mb"], most=1000)
        bench.target(f"{name}: times Vowpal Wabbit", vw["seconds"] / found["seconds"], goal)


def small(bench: Bench) -> None:
    """Training on a9a and predicting two rows, beside importing numba."""
    train, test = split_files(bench, "a9a")
    saved = bench.work / "a9a.npz"
    (two := bench.work / "two.svm").write_text("".join(test.read_text().splitlines(True)[:2]))
    contenders = {
        "train": partial(command, "train", train, "-o", saved),
        "predict": partial(command, "predict", saved, two),
        "import numba": partial(timed, "-c", "import numba"),
    }
    training, predicting, importing = (
        each["seconds"] for each in bench.compare("small jobs", contenders).values()
    )
    bench.target("a9a: times importing numba", training / importing, most=3)
    bench.target("predicting two rows: times importing numba", predicting / importing, most=1.8)


def _one_row(model_file: Path, row: object) -> Result:
    import timeit

    import streamhash as sh

    warnings.simplefilter("ignore")  # of the absent key
    predict = partial(sh.load_model(model_file).predict_one, row)
    predict()
    return {"us": 1e6 * min(timeit.repeat(predict, number=1000, repeat=9)) / 1000}


def serving(bench: Bench) -> None:
    """`predict_one` for a sentence, and for mappings as programs make them."""
    text, table, log = (bench.work / f"{name}.npz" for name in ("text", "table", "log"))
    adult = bench.data / "exports" / "adult.train.data.xz"
    command("train", bench.data / "text" / "agnews.train.csv.xz", "-o", text)
    command("train", adult, "--no-header", "--label", "15", "-o", table)
    command("train", unpacked(bench, "histories", "fraud")[0], "--label", "TX_FRAUD", "-o", log)
    cells = lines_of(adult)[0].decode().split(", ")[:14]
    person = {str(place): cell for place, cell in enumerate(cells, 1)}
    payment = {"CUSTOMER_ID": 596, "TERMINAL_ID": 3156, "TX_AMOUNT": 57.16}
    rows = {
        "a sentence": (text, "The team scored a late goal to win the cup final on Sunday", 50),
        "a mapping": (table, person, 100),
        "without a key": (table, {key: person[key] for key in person if key != "2"}, 100),
        "with a NumPy scalar": (table, person | {"1": np.int64(39)}, 100),
        "with a datetime": (log, payment | {"TX_DATETIME": datetime(2018, 6, 1, 12)}, 100),
    }
    for name, (saved, row, most) in rows.items():
        bench.target(f"{name}: microseconds", fresh(partial(_one_row, saved, row))["us"], most=most)


def _from_c(model_file: Path, test: Path, rows: list[str]) -> Result:
    """Time an exported model on some rows, and count the scores that differ from `predict`'s."""
    import streamhash as sh

    warnings.simplefilter("ignore")
    model, folder = sh.load_model(model_file), model_file.with_suffix("")
    model.export(folder)
    host, listed, scored = (folder / name for name in ("host", "rows", "scores"))
    flags = [f"-I{folder}", f"-L{folder}", f"-Wl,-rpath,{folder.resolve()}", "-lstreamhash"]
    source = Path(__file__).parents[1] / "timing_host.c"
    subprocess.run(["cc", "-O2", source, *flags, "-o", host], check=True)
    encoded = [row.encode() for row in rows]
    listed.write_bytes(b"".join(len(row).to_bytes(4, sys.byteorder) + row for row in encoded))
    words = [host, folder / "model.bin", str(len(model.intercepts)), listed, scored]
    microseconds, work = map(float, subprocess.check_output(words).split())
    return {
        "us": microseconds,
        "other scores": int((np.fromfile(scored) != model.decision_function(test).ravel()).sum()),
        "work MB": work / 1e6,
        "file MB": (folder / "model.bin").stat().st_size / 1e6,
        "model MB": model_file.stat().st_size / 1e6,
    }


def exported(bench: Bench) -> None:
    """An exported model from C, on the test rows of two tables and of sentences."""
    adult = [bench.data / "exports" / f"adult.{part}.data.xz" for part in ("train", "test")]
    news = [bench.data / "text" / f"agnews.{part}.csv.xz" for part in ("train", "test")]
    fraud = unpacked(bench, "histories", "fraud")
    as_adult, as_fraud = ("--no-header", "--label", "15"), ("--label", "TX_FRAUD")
    jobs = {
        "adult": (adult, (*as_adult, "--no-trees"), slice(14), 3),
        "adult with trees": (adult, (*as_adult, "--trees"), slice(14), 6),
        "fraud": (fraud, (*as_fraud, "--no-trees"), slice(4), 3),
        "fraud with trees": (fraud, (*as_fraud, "--trees"), slice(4), 6),
        "a sentence": (news, (), slice(1, 2), 6),
    }
    for name, ((train, test), flags, columns, most) in jobs.items():
        command("train", train, *flags, "-o", saved := bench.work / "exported.npz")
        with (lzma.open if test.suffix == ".xz" else open)(test, "rt", newline="") as file:
            records = [each for each in csv.reader(file) if len(each) > 1]
        rows = ["\0".join(each[columns]) for each in records["--no-header" not in flags :]]
        found = fresh(partial(_from_c, saved, test, rows))
        bench.target(f"{name}: microseconds", found["us"], most=most)
        bench.target(f"{name}: scores that differ", found["other scores"], most=0)
        bench.target(f"{name}: file MB", found["file MB"], most=3 * found["model MB"] + 1)
        if columns != slice(1, 2):
            bench.target(f"{name}: work MB", found["work MB"], most=2)

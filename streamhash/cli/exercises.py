"""Small jobs that between them use every kernel, for `streamhash compile` to run side by side.

The first few share no kernel, so that no two processes compile the same one.
"""

import csv
import json
import os
import random
import sys
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

from streamhash._support.files import temporary_folder
from streamhash.cli import main


def _write_files() -> None:
    draw = random.Random(0)
    rows, lines = [], []
    for number in range(600):
        plan, age = draw.choice("abcd"), draw.randrange(150)
        text = " ".join(f"w{draw.randrange(50)}" for _ in range(8))
        cells = {
            "plan": plan,
            "age": age,
            "when": f"2024-03-{draw.randrange(10, 30)}",
            "note": f"λ {text}",
        }
        rows.append(
            cells | {"tags": draw.sample("abcdefgh", 3), "label": int((plan < "c") == (age < 70))}
        )
        pairs = (
            f"{each}:{draw.random():.2f}"
            for each in draw.sample(range(1, 900), 9 + number % 2 * 50)
        )
        lines.append(" ".join([str(number % 2), f"{number % 2 + 1000}:1", *pairs]))
    rows, lines = rows + rows[:9], lines + lines[:9]
    Path("a.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    Path("a.json").write_text(json.dumps(rows))
    with Path("a.csv").open("w", encoding="utf-8") as file:
        csv.writer(file).writerows([rows[0].keys(), *(row.values() for row in rows)])
    Path("a.svm").write_text("\n".join(lines))
    Path("a.vw").write_text("\n".join(line.replace(" ", " | ", 1) for line in lines))
    Path("a.txt").write_text("".join(f"__label__{row['plan']} {row['note']}\n" for row in rows))
    Path("long.txt").write_text("a b c " * 100)
    for name, count in (("few", 4), ("some", 40), ("many", 300)):
        Path(f"{name}.svm").write_text(
            "".join(f"{row % count} {row % count + 1}:1 {row + 500}:1\n" for row in range(900))
        )
    Path("amounts.svm").write_text("".join(f"{row / 7} {row // 9 + 1}:1\n" for row in range(200)))
    Path("counts.svm").write_text("".join(f"{row // 9} {row // 50 + 1}:1\n" for row in range(200)))
    Path("dense.svm").write_text(
        "".join(f"{row % 2} 1:{draw.random()} 2:{row % 2 + 1}\n" for row in range(60))
    )


def _run(*lines: str) -> None:
    for line in lines:
        if status := main(line.split()):
            sys.exit(status)


def _libsvm() -> None:
    schemes = [
        "fast",
        "sparse",
        "direct",
        "weighted",
        "universal --dimension 2000",
        "permutation --dimension 2000",
    ]
    _run(*(f"hash a.svm -o s --overwrite -k 16 --scheme {each}" for each in schemes))
    _run(
        "hash a.svm -o s --overwrite -k 16 --interactions triples",
        "hash a.svm -o s --overwrite -b 12",
    )


def _tables() -> None:
    options = "-o s --overwrite --scheme sparse"
    _run(*(f"hash a.{suffix} {options} --categorical note" for suffix in ("csv", "jsonl", "json")))
    _run(
        f"hash a.vw {options}",
        f"hash a.txt {options} --tokens words",
        f"hash a.csv {options} --text note --text plan",
    )
    _run(f"hash a.jsonl {options} -k 64 --features binned --no-crosses")


def _solvers() -> None:
    for scheme in ("sparse", "fast", "fast -b 12"):
        _run(f"hash a.svm -o s --overwrite --scheme {scheme}")
        for options in (
            "--solver packed",
            "--solver packed --tol 0.001",
            "--solver online --scale nb",
            "--solver packed --threads 1",
        ):
            _run(f"train s -o m -C 1 {options}", "predict m a.svm -o p")
        _run(
            "train s -o m -C 1 --solver liblinear",
            "tune s -C 1 --folds 2",
            "export s -o e",
            "verify s",
        )


def _choosing() -> None:
    _run(
        *(
            f"train {name}.svm -o m --test {name}.svm"
            for name in ("few", "some", "many", "amounts", "counts", "dense")
        )
    )
    Path("weights").write_text("2\n" * 900)
    _run("train few.svm -o m --weights weights")
    _run(
        "train a.csv -o m --trees --test a.jsonl",
        "explain m a.csv",
        "train a.csv -o m --init m",
        "train a.vw -o m",
        "train a.csv -o m --time when --group age --test a.csv",
    )
    _one_pass()


def _one_pass() -> None:
    """Learn as from a large file, and predict single rows."""
    from streamhash import load_model
    from streamhash.jobs.pipeline import job_options
    from streamhash.learn.inputs import InputOptions
    from streamhash.learn.policy import Policy
    from streamhash.learn.settings import checked_settings
    from streamhash.learn.train import run_training

    for streamed_rows in (1, 1_000_000):
        policy = Policy(streamed_rows=streamed_rows, tiled_rows=1)
        for name in ("a.csv", "a.jsonl"):
            job = job_options(ignore=["note", "tags"], totals=False)
            run_training(name, checked_settings(policy=policy), InputOptions(job))
    job = job_options(label="plan", ignore=["note", "tags"])
    policy = Policy(streamed_rows=1, tiled_rows=1, many_rows=1)
    run_training("a.csv", checked_settings(policy=policy), InputOptions(job))
    settings = checked_settings(policy=Policy(streamed_rows=1))
    for name in ("few.svm", "a.svm", "amounts.svm", "a.csv"):
        run_training(name, settings, InputOptions())[0].save("m")
    _run("train a.txt -o t --tokens words")
    load_model("t").predict_one("w1 w2")
    load_model("m").predict_one(
        {"plan": "a", "age": 1, "when": "2024-03-10", "note": "w1", "tags": "a"}
    )


def _similarity() -> None:
    from streamhash.similarity.dedupe.candidates import Candidates

    for scheme in ("fast", "sparse", "fast -b 12"):
        _run(f"hash a.svm -o s --overwrite --scheme {scheme}", "neighbors s a.svm -o n")
        _run("duplicates s -o d --resemblances", "dedupe a.svm -o k --against s")
    Candidates(1, 0).merge(Candidates(1, 0).exported())  # as on a cluster
    _run(
        "dedupe a.svm -o k --scheme weighted",
        "dedupe a.jsonl -o k --text note --text plan --containing a.csv",
        "dedupe a.jsonl -o k --containing a.csv --boilerplate strip",
        "dedupe a.csv -o k --ignore note",
        "dedupe long.txt -o k.txt",
    )


def _arrow() -> None:
    if find_spec("pyarrow"):
        from streamhash.formats.arrow.library import arrow

        arrow("pyarrow.parquet").write_table(
            arrow("pyarrow.json").read_json("a.jsonl").drop_columns("when"), "a.parquet"
        )
        _run("train a.parquet -o m --test a.parquet", "dedupe a.parquet -o k.parquet")


EXERCISES: dict[str, Callable[[], None]] = {
    each.__name__.lstrip("_"): each
    for each in (_libsvm, _tables, _solvers, _similarity, _choosing, _arrow)
}

if __name__ == "__main__":
    with temporary_folder() as folder:
        os.chdir(folder)
        _write_files()
        EXERCISES[sys.argv[1]]()

import fcntl
import functools
import gzip
import io
import json
import os
import pty
import re
import shutil
import signal
import struct
import subprocess
import sys
import termios
import time

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

import streamhash as sh
from tests.helpers import ROOT, as_text, python, topical_sets

SETS, LABELS = topical_sets(600)
TEXT = as_text(SETS, LABELS)


def test_the_main_job(run, tmp_path):
    summary = run("hash train.svm -o s -k 300 -b 6 --seed 4 --interactions pairs --threads 3").out
    assert all(
        word in summary
        for word in ("600 rows", "KiB in", "KiB out", "parse", "wall", "the limit was")
    )
    assert sh.open_dataset("s").hasher == sh.MinHasher(300, 6, 4, interactions="pairs")
    trained = run(
        "train s -o m --loss logistic -C 3 -k 200 -b 5 --class-weight=1=2 --test train.svm --json"
    )
    model = sh.train(sh.open_dataset("s").select(200, 5), "logistic", 3, class_weight={1: 2})
    assert np.array_equal(sh.load_model("m").weights, model.weights)
    from_store = run("predict m s --json")
    from_file = run("predict m train.svm -o p --json")
    assert from_store.pop("drift") == from_file.pop("drift") == []
    summed_in_other_parts = pytest.approx(from_store, rel=1e-12)
    assert from_file == summed_in_other_parts
    assert {name: trained[name] for name in from_store} == summed_in_other_parts
    printed = run("predict m s")
    assert (
        printed.out
        == (tmp_path / "p").read_text()
        == "".join(f"{label:g}\n" for label in model.predict("s"))
    )
    assert re.match("accuracy .* on 600 rows", printed.err)


def test_training_from_a_file_prints_flags_that_repeat_it(run):
    chose, _, held_out, _ = run("train train.svm -o m --store s").out.splitlines()
    assert re.fullmatch(
        r"held-out accuracy (9\d|100)\.\d\d% on 600 rows, learning from 480", held_out
    )
    flags = chose.removeprefix("chose ").replace("-C", "-c")
    for source in ("train.svm", "s"):
        run(f"train {source} -o again {flags}")
        assert np.array_equal(
            *(sh.load_model(name).decision_function("s") for name in ("m", "again"))
        )
    summary = run("train train.svm -o m --json")
    assert f"chose {summary['flags']}" == chose
    assert run("hash train.svm -o t --scheme auto --json")["hasher"] == summary["hasher"]


def test_a_store_larger_than_its_text_is_pointed_out(run):
    assert re.search(
        "larger than the text.*--scheme sparse", run("hash train.svm train.svm -o s").err
    )
    assert run("hash train.svm train.svm -o t --scheme sparse").err == ""


def test_append_takes_the_stores_hasher_and_skips_are_recorded(run, write):
    write("1 1:1\nbad\n", "more.svm")
    run("hash train.svm -o s -k 20 -b 3")
    summary = run("hash more.svm -o s --append -k 20 --skip-bad-lines --json")
    assert (summary["rows"], summary["new_rows"], summary["skipped_lines"]) == (601, 1, 1)
    assert (
        "more.svm:2: label is not a number"
        in run("hash more.svm -o s --append --skip-bad-lines").err
    )
    info = run("info s --json")
    assert (info["rows"], info["skipped_lines"], info["hasher"]["b"], len(info["sources"])) == (
        602,
        2,
        3,
        3,
    )
    assert "2 bad lines" in run("info s").out


def test_the_other_commands(run, trained, write, tmp_path):
    assert run("verify s --json")["ok"]
    assert run("export s -o e -k 10 --json") == {"rows": 600, "columns": 2560}
    assert run("export s -k 10").out == (tmp_path / "e").read_text()
    assert run(f"predict m.npz {write('1:1')} --json")["rows"] == 1

    table = run("tune s -C 0.1,1 -k 20,500 --folds 3 -o best --plot curves.png").out.splitlines()
    assert table[5:] == ["the model is in best"]
    assert (
        run("tune s -C 0.1,1 -k 20,500 --folds 3 --json")["best"]["k"]
        == sh.load_model("best").k
        == 500
    )
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")

    write(as_text([SETS[7], []]), "more.svm")
    assert (
        run("neighbors s more.svm -n 1").out == "query\trank\trow\tresemblance\n0\t1\t7\t1.0000\n"
    )
    assert run("neighbors s more.svm -n 1 --json")["neighbors"] == [
        [{"row": 7, "resemblance": 1.0}],
        [],
    ]
    run("hash more.svm -o s --append")
    assert run("duplicates s --threshold 0.9").out == "group\trow\n0\t7\n0\t600\n"
    linked = run("duplicates s --resemblances")
    assert linked.out.splitlines()[1:] == ["0\t7\t600\t1.0000", "0\t600\t7\t1.0000"]
    assert "602 rows: 2 in 1 groups" in linked.err
    assert "2 queries, 1 with a neighbour" in run("neighbors s more.svm -o n").out
    assert run("duplicates s --json")["groups"] == [[7, 600]]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("hash absent -o t", 1, "absent: No such file"),
        ("hash m.npz -o t", 1, "several data files"),
        ("hash s -o t", 1, "is a Zarr store"),
        ("hash train.svm -o s", 1, "already exists"),
        ("hash train.svm -o train.svm --overwrite", 1, "left alone"),
        ("hash train.svm -o train.svm/t", 1, "cannot write"),
        ("hash train.svm -o s --append --seed 1", 1, "seed=1, not 0"),
        ("hash train.svm -o t -k 0", 2, "k must be"),
        ("hash train.svm -o t --threads 0", 2, "threads must be"),
        ("hash train.svm -o t --scheme universal", 2, "needs a dimension"),
        ("hash train.svm -o t --append --resume", 2, "not allowed"),
        ("hash train.svm -o -", 2, "is a folder"),
        ("train absent -o n", 1, "absent: No such file"),
        ("train s -o n --scheme sparse", 2, "was hashed with scheme='fast', not 'sparse'"),
        ("train s -o n --store t", 2, "a store already"),
        ("train s -o absent/n", 1, "folder is missing"),
        ("train s -o n --test absent", 1, "No such file"),
        ("train s -o n -k 501", 2, "without hashing again"),
        ("train s -o n -C -1", 2, "C must be"),
        ("predict train.svm s", 1, "not a streamhash model"),
        ("predict m.npz train.svm -o train.svm", 2, "also an input"),
        ("predict m.npz s -o /dev/full", 1, "No space left"),
        ("predict m.npz s --proba", 1, "--loss logistic"),
        ("predict m.npz s --top 0", 2, "--top must be"),
        ("tune s --metric precision_at_1", 2, "does not suit"),
        ("train s -o n --weights train.svm", 1, "the weight of row 0 is not one number"),
        ("tune s --plot curves.txt", 2, "suffix"),
        ("info absent", 1, "no streamhash store"),
        ("duplicates s --threshold 2", 2, "threshold must be"),
        ("neighbors s s -n 0", 2, "n must be"),
        ("", 2, "required"),
    ],
)
def test_errors(line, status, message, run, trained, tmp_path):
    assert message in run(line, status).err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.npz", "s", "train.svm"]


def test_help_imports_nothing_heavy():
    result = python("-X", "importtime", "-m", "streamhash", "hash", "--help")
    assert b"--resume" in result.stdout
    assert b"argparse" in result.stderr
    assert not any(name in result.stderr for name in (b"numba", b"zarr", b"numpy"))


def test_standard_input_and_output(trained, tmp_path):
    hashed = python(
        "-m", "streamhash", "hash", "-", "-o", tmp_path / "t", "--json", input=gzip.compress(TEXT)
    )
    assert (json.loads(hashed.stdout)["rows"], hashed.stderr) == (600, b"")
    predicted = python(
        "-m", "streamhash", "predict", tmp_path / "m.npz", "-", "-o", "-", input=TEXT
    )
    assert predicted.stdout.split() == [b"%d" % label for label in LABELS]


def test_a_closed_pipe_is_quiet(trained):
    command = [sys.executable, "-m", "streamhash", "export", "s"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.read(10)
        process.stdout.close()
        assert b"rror" not in process.stderr.read()
    assert process.returncode == 141


def test_ctrl_c_on_a_silent_pipe_keeps_the_work(store, write):
    command = [sys.executable, "-m", "streamhash", "hash", "-", "-o", store]
    heed = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # even in the background
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, preexec_fn=heed
    ) as process:
        process.stdin.write(TEXT * 8)
        process.stdin.flush()
        deadline = time.monotonic() + 120
        while not any(store.glob("sizes/c/0")) and time.monotonic() < deadline:
            time.sleep(0.05)
        while not json.loads((store / "zarr.json").read_text())["attributes"]["job"]["rows"]:
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
        errors = process.stderr.read()
    assert b"--resume" in errors
    assert b"Traceback" not in errors
    assert np.array_equal(
        sh.hash_files(write(TEXT * 8), store, mode="resume").codes(), sh.MinHasher().hash(SETS * 8)
    )


def test_a_terminal_gets_a_progress_bar(write, store):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    subprocess.run(
        [sys.executable, "-m", "streamhash", "hash", write(TEXT), "-o", store],
        stderr=theirs,
        check=True,
    )
    shown = os.read(ours, 1 << 16)
    os.close(ours)
    os.close(theirs)
    assert b"hashing:" in shown
    assert b"B/s" in shown


@pytest.mark.slow
def test_a_first_run_with_nowhere_to_cache(write, tmp_path):
    """Files stand where numba would make its folders, which stops even the superuser."""
    package = shutil.copytree(
        ROOT / "streamhash",
        tmp_path / "site" / "streamhash",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for folder in [path.parent for path in package.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    nowhere = {name: str(write("")) for name in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")}
    result = python(
        "-m",
        "streamhash",
        "hash",
        write(TEXT),
        "-o",
        tmp_path / "s",
        cwd=package.parent,
        env=os.environ | nowhere,
    )
    assert result.returncode == 0, result.stderr.decode()
    assert result.stderr.count(b"compiling") == 1
    assert b"the limit was compiling" in result.stdout


def test_scores_probabilities_and_the_best_labels(run, write):
    write(as_text(*topical_sets(90, 3)), "three.svm")
    for name in ("train.svm", "three.svm"):
        run(f"train {name} -o m --loss logistic")
        model = sh.load_model("m")
        scores, chances = (
            np.loadtxt(io.StringIO(run(f"predict m {name} {flag}").out))
            for flag in ("--scores", "--proba")
        )
        assert np.allclose(scores, model.decision_function(name))
        assert np.allclose(
            chances, model.predict_proba(name)[:, 1 if scores.ndim == 1 else slice(None)]
        )
    best = np.argsort(-scores, axis=1)[:, :2]
    assert run("predict m three.svm --top 2").out == "".join(f"{a} {b}\n" for a, b in best)
    assert run("predict m three.svm --top 1 --proba").out.startswith(
        f"{best[0, 0]}:{chances[0].max():.8g}\n"
    )
    assert run("info m --json")["classes"] == [0, 1, 2]
    assert "loss=logistic" in run("info m").out


def test_weights_from_a_file_and_from_the_labels(run, write):
    weights = np.arange(600) % 3 / 2
    write("".join(f"{weight}\n" for weight in weights), "weights")
    write(
        as_text(SETS, [f"{2 * y - 1}:{w}" for y, w in zip(LABELS, weights, strict=True)]),
        "weighted.svm",
    )
    assert re.search(
        "negative id; XGBoost's .*--label-weights", run("hash weighted.svm -o t", 1).err
    )
    run("hash train.svm -o s")
    run("hash weighted.svm -o t --label-weights")
    expected = sh.train(sh.open_dataset("s"), sample_weight=weights, class_weight={0: 5}).weights
    for line in ("s --weights weights --class-weight 0=5", "t --class-weight -1=5"):
        run(f"train {line} -o m")
        assert np.array_equal(sh.load_model("m").weights, expected)


def test_rows_without_a_label_are_counted_and_explained(run, write):
    weighted, plain = (
        run(f"hash {write(text)} -o s --overwrite") for text in ("1:0.5 10:1\n1 2:1\n", "700:1\n")
    )
    assert "2 rows, 1 with no label" in weighted.out
    assert "label:weight" in weighted.err
    assert ("1 with no label" in plain.out, plain.err) == (True, "")


def test_queries_take_the_flags_for_reading(run, trained, write):
    write("1 1:1\nbad\n" + "1 2:1".ljust(50), "more.svm")
    for command in ("predict m.npz", "neighbors s"):
        assert "skipped 1 bad line" in run(f"{command} more.svm --skip-bad-lines").err
        assert (
            "longer than 20 B"
            in run(f"{command} more.svm --skip-bad-lines --max-line-bytes 20", 1).err
        )


def test_a_table_is_standardised_once_for_all_that_follows(run, write):
    table = np.random.default_rng(0).normal([0, 1e6, -5], [1e-3, 1e4, 1], (900, 3))
    inside = (((table - table.mean(axis=0)) / table.std(axis=0))[:, :2] ** 2).sum(axis=1) < 1.4
    dump_svmlight_file(table[:700], inside[:700], "table.svm", zero_based=False)
    dump_svmlight_file(table[700:], inside[700:], "more.svm", zero_based=False)
    summary = run("train table.svm -o m --test more.svm --json")
    assert re.match("--scheme weighted .*--standardize", summary["flags"])
    assert summary["accuracy"] > 0.9
    assert (
        run(f"train table.svm -o m --test more.svm --json {summary['flags']}")["auc"]
        == summary["auc"]
    )
    assert run("hash table.svm -o s --scheme auto --json")["hasher"] == summary["hasher"]
    run("hash more.svm -o s --append")
    data = sh.open_dataset("s")
    assert np.array_equal(
        sh.load_model("m").predict(data[700:]), sh.load_model("m").predict("more.svm")
    )
    assert run("neighbors s more.svm -n 1").out.splitlines()[1] == "0\t1\t700\t1.0000"
    assert "3 columns standardised" in run("info s").out
    assert (
        "not standardised in this way" in run("hash more.svm -o s --append --no-standardize", 2).err
    )
    assert "scaling" not in run("hash table.svm -o t --scheme weighted --json")["hasher"]

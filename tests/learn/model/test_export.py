"""An exported model, from C and from Node, beside `predict`."""

import csv
import ctypes
import itertools
import json
import lzma
import random
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamhash as sh
from streamhash._support import flat
from streamhash.learn.model.runtime import exporting
from tests.helpers import DATA, ROOT, as_text, topical_sets, valued_rows, valued_text

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::streamhash.StreamHashWarning")]
DAMAGED, FOREIGN, TOO_LONG, WRONG_CELLS, BAD_LINE, NOT_STARTED, NO_PROBABILITIES = range(-1, -8, -1)
WORDS = ["late", "Größe", "很好", "refund", "😀", "fine", "broken", "ﷺ", "thanks", "no"]


def orders(count, seed):
    """Every kind of column, with some odd cells and long decimals after the first seed."""
    draw = random.Random(seed)
    for row in range(count):
        price, size, shop = draw.lognormvariate(3, 1), draw.randrange(40), draw.choice("abcÉ")
        note = " ".join(draw.choices(WORDS, k=draw.randrange(6, 12) * (row % 9 > 0)))
        odd = draw.choice(["12.5K", "#DIV/0!", "", repr(price / 7)])
        yield {
            "when": f"2024-{1 + 12 * row // count:02}-{1 + row % 28:02} {row % 24}:00",
            "price": odd if seed and row % 150 == 0 else f"${price:,.2f}",
            "size": str(size),
            "shop": shop,
            "tags": "|".join(draw.sample("uvwxyz", draw.randrange(4))),
            "note": note,
            "label": (price > size) + ("late" in note),
        }


def write_rows(path, rows):
    rows = list(rows)
    lines = ["\t".join(rows[0]), *("\t".join(map(str, row.values())) for row in rows)]
    path.write_text("\n".join(lines) + "\n")
    return rows


KINDS = {"tags": "list", "note": "text"}
TABLES = {
    "many classes": {"columns": KINDS, "trees": False},
    "trees": {"columns": KINDS, "trees": True, "positive": 1, "recall": 0.9},
    "a history": {"ignore": ["tags", "note"], "time": "when", "task": "regression"},
    "plain": {"columns": KINDS, "features": "plain", "hasher": sh.MinHasher(scheme="sparse")},
    "weighted": {
        "ignore": "note",
        "features": "plain",
        "hasher": sh.MinHasher(64, scheme="weighted"),
    },
    "a text": {"text": ["note", "shop"], "scale": "idf"},
    "the paper's": {"text": "note", "hasher": sh.MinHasher(40, 5), "loss": "logistic"},
}
LINES = {
    "pairs": lambda seed: valued_text(valued_rows(300, seed)),
    "hundreds of classes": lambda seed: as_text(*topical_sets(3000, 300, seed)),
    "label sets": lambda seed: "".join(
        f"__label__{row['shop']} __label__{row['label']} {row['note']} {row['shop']}\n"
        for row in orders(500, seed)
    ).encode(),
}


class Exported:
    def __init__(self, model, folder):
        model.export(folder, ["native", "wasm"])
        self.folder = folder
        self.about = json.loads((folder / "model.json").read_text())
        self.file = (folder / "model.bin").read_bytes()
        self.library = ctypes.CDLL(folder / "libstreamhash.so")
        self.library.sh_work_size.restype = ctypes.c_int64

    def work_size(self, file):
        return self.library.sh_work_size(file, ctypes.c_int64(len(file)))

    def started(self):
        work = ctypes.create_string_buffer(self.work_size(self.file))
        assert self.library.sh_start(self.file, work) == 0
        return work

    def call(self, name, work, row):
        figures = (ctypes.c_double * max(len(self.about["classes"]), 1))()
        return getattr(self.library, name)(self.file, work, row, len(row), figures), list(figures)

    def line_of(self, row):
        return row if isinstance(row, str) else "\t".join(map(row.get, self.about["columns"]))

    def from_c(self, rows):
        flags = [f"-I{self.folder}", f"-L{self.folder}", f"-Wl,-rpath,{self.folder}"]
        host = self.folder / "host"
        subprocess.run(
            ["cc", ROOT / "examples/host.c", *flags, "-lstreamhash", "-o", host], check=True
        )
        words = [host, self.folder / "model.bin", str(self.about["outputs"])]
        return [
            list(map(float, line.split())) for line in lines_from(words, map(self.line_of, rows))
        ]

    def from_node(self, rows):
        words = ["node", ROOT / "examples/host.mjs", self.folder]
        return list(map(json.loads, lines_from(words, map(json.dumps, rows))))


def lines_from(words, lines):
    text = "".join(line + "\n" for line in lines)
    done = subprocess.run(words, input=text, stdout=subprocess.PIPE, text=True, check=True)
    return done.stdout.splitlines()


def check_scores(model, path, rows, folder):
    exported = Exported(model, folder)
    expected = model.decision_function(path).reshape(len(rows), -1).tolist()
    assert exported.from_c(rows) == expected
    answers = exported.from_node(rows)
    assert [each["scores"] for each in answers] == expected
    labels = [list(each) if isinstance(each, tuple) else each for each in model.predict(path)]
    assert [each["label"] for each in answers] == labels
    model.save(folder / "model.npz")
    assert len(exported.file) <= 3 * (folder / "model.npz").stat().st_size + 10**6
    work = exported.started()
    assert len(work) < 2 * 10**6 or not model.reading.is_table
    found = [
        exported.call("sh_proba", work, exported.line_of(row).replace("\t", "\0").encode())
        for row in rows
    ]
    if len(model.classes):
        assert np.allclose(
            [each for _, each in found], model.predict_proba(path), rtol=1e-11, atol=0
        )
    else:
        assert found[0][0] == NO_PROBABILITIES
    return answers


@pytest.mark.parametrize("name", TABLES)
def test_the_scores_of_a_table_are_those_of_predict(name, tmp_path):
    write_rows(tmp_path / "a.tsv", orders(2000, 0))
    rows = write_rows(tmp_path / "b.tsv", orders(600, 1))
    model = sh.train(tmp_path / "a.tsv", **TABLES[name])
    answers = check_scores(model, tmp_path / "b.tsv", rows, tmp_path / "out")
    if name == "trees":
        assert len(model.trees)
        assert [each["label"] for each in answers] == [
            each["probabilities"][1] > model.threshold for each in answers
        ]


@pytest.mark.parametrize("name", LINES)
def test_the_scores_of_lines_are_those_of_predict(name, write, tmp_path):
    suffix = "txt" if name == "label sets" else "svm"
    train, test = (write(LINES[name](seed), f"{seed}.{suffix}") for seed in (0, 1))
    check_scores(sh.train(train), test, test.read_text().splitlines(), tmp_path / "out")


@pytest.mark.parametrize("name", ["local_hour", "spelling", "cased", "flags"])
def test_a_columns_own_rule_holds(name, tmp_path):
    train, test = (DATA / "cases" / "guesses" / f"{name}.{part}.csv" for part in ("train", "test"))
    with test.open(newline="") as file:
        rows = list(csv.DictReader(file))
    check_scores(sh.train(train), test, rows, tmp_path)


def test_the_scores_of_real_rows_are_those_of_predict(shared, tmp_path):
    train, test = (shared / "tables" / f"pendigits.{part}.svm.xz" for part in ("train", "test"))
    model = sh.train(train)
    assert model.hasher.scaling
    check_scores(model, test, lzma.decompress(test.read_bytes()).decode().splitlines(), tmp_path)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    write_rows(folder / "a.tsv", orders(2000, 0))
    return Exported(sh.train(folder / "a.tsv", **TABLES["trees"]), folder / "out")


ROW = "\0".join(["2024-03-02 10:00", "$12.50", "7", "a", "u|v", "late again"]).encode()


def test_a_cut_altered_or_foreign_file_is_refused(table):
    draw = random.Random(0)
    for _ in range(300):
        altered = bytearray(table.file)
        altered[draw.randrange(draw.choice([64, 4000, len(altered)]))] ^= draw.randrange(1, 256)
        assert table.work_size(bytes(altered)) in (DAMAGED, FOREIGN)
        assert table.work_size(table.file[: draw.randrange(len(altered))]) == DAMAGED
    assert table.work_size(draw.randbytes(8000)) == FOREIGN


def test_offsets_sizes_and_types_are_checked_besides_the_checksum(table):
    sound = np.frombuffer(table.file, np.uint64)
    records = sound[8:][: 4 * sound[5]].reshape(-1, 4)
    arrays = np.flatnonzero((records[:, 0] & 0xFF > 0) & (records[:, 2] * records[:, 3] > 0))
    for leaf, word in itertools.product(arrays, range(4)):
        words = sound.copy()
        words[8 + 4 * leaf + word] ^= np.uint64(1 << (35 if word else 63))
        words[2] = flat._checksum(words[3:])
        assert table.work_size(words.tobytes()) == (DAMAGED if word else FOREIGN)


def test_a_row_that_cannot_be_read_gives_its_code_and_harms_no_other(table):
    work = table.started()
    status, expected = table.call("sh_score", work, ROW)
    faults = {
        ROW + b"\0": WRONG_CELLS,
        b"": WRONG_CELLS,
        ROW + b" a" * 10**5: TOO_LONG,
        ROW + b" a" * 8000: TOO_LONG,
        ROW.replace(b"$12.50", b"many").replace(b"2024-", b"x"): 2,
    }
    assert [table.call("sh_score", work, row)[0] for row in faults] == list(faults.values())
    draw = random.Random(0)
    for _ in range(3000):
        cells = ROW.split(b"\0")
        unit = draw.choice([draw.randbytes(9), "ﷺ".encode(), b"1,", b"9", b"a|", b"\xbd"])
        cells[draw.randrange(6)] = unit * draw.choice([1, 9, 500, 1700, 5000])
        assert table.call("sh_score", work, b"\0".join(cells))[0] in (0, 1, TOO_LONG, WRONG_CELLS)
    assert table.call("sh_score", work, ROW) == (status, expected) != (0, [0, 0])
    assert table.call("sh_score", bytes(len(work)), ROW)[0] == NOT_STARTED


def test_a_bad_line_of_libsvm_is_refused(write, tmp_path):
    exported = Exported(sh.train(write(LINES["pairs"](0))), tmp_path)
    work = exported.started()
    for line in (b"1 3:x", b"1 3", b"1 3:1\n0 4:1", b"yes 3:1", b"3:1\0"):
        assert exported.call("sh_score", work, line)[0] == BAD_LINE
    bare = exported.call("sh_score", work, b"3:1 1:2")
    assert exported.call("sh_score", work, b"1 qid:7 1:2 3:1 # note\r\n") == bare


def test_threads_share_a_model(table):
    rows = [table.line_of(row).replace("\t", "\0").encode() for row in orders(2000, 1)]

    def scores(_):
        work = table.started()
        return [table.call("sh_score", work, row) for row in rows]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(scores, range(4))) == [scores(0)] * 4


def test_a_decimal_comma_is_kept(run):
    draw = random.Random(0)
    prices = [round(draw.uniform(0, 200), 3) for _ in range(900)]
    lines = [f"{price};{int(price > 80)}\n".replace(".", ",") for price in prices]
    Path("a.csv").write_text("".join(["price;label\n", *lines]))
    run("train a.csv -o m")
    model = sh.load_model("m")
    spellings = [["80,25", "80.25", 80.25], ["1,234", 1.234], ["1.234", 1234]]
    exported = Exported(model, Path("out").resolve())
    for prices in spellings:
        rows = [{"price": each} for each in prices]
        expected = model.predict_proba(rows=[{"price": float(prices[-1])}])[0].tolist()
        assert model.predict_proba(rows=rows).tolist() == [expected] * len(rows)
        assert [list(model.predict_proba_one(row).values()) for row in rows] == [expected] * len(
            rows
        )
        for answer in exported.from_node(rows):
            assert answer["probabilities"] == pytest.approx(expected, rel=1e-11)
    frame = pd.DataFrame({"price": [1.234, 180.5]})
    assert model.predict(frame).tolist() == [0, 1]
    assert model.predict(pd.DataFrame({"price": ["1,234", "180,5"]})).tolist() == [0, 1]


def test_the_command_and_its_refusals(run, monkeypatch):
    run("train train.svm -o m")
    files = ["libstreamhash.so", "streamhash.h", "model.json", "model.bin"]
    assert run("export m -o out/ --json")["files"] == files
    assert "compiling" not in run("export m -o out/").err
    assert sorted(path.name for path in Path("out").iterdir()) == sorted(files)
    assert "-o FOLDER/" in run("export m", status=2).err
    run("train train.svm -o pairs --interactions pairs -C 1")
    assert "it has --interactions" in run("export pairs -o x/", status=1).err
    monkeypatch.setenv("PATH", "")
    with pytest.raises(sh.StreamHashError, match=r"wasm-ld, which is not on the PATH.* lld"):
        exporting._built(["wasm"])

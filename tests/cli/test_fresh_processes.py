"""Each format, as several files, through each command that reads it.

A test's own process has imported everything already. A command's has not, and its threads may
import a library at the same moment.
"""

import gzip
import json
import lzma
import random

import deltalake
import pandas as pd
import pyarrow as pa
import pytest
from pyiceberg.catalog.sql import SqlCatalog

import streamhash as sh
from tests.helpers import python

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:unclosed database:ResourceWarning"),
]

FILES, ROWS = 4, 40


def frames():
    draw = random.Random(0)
    for _ in range(FILES):
        labels = [row % 2 for row in range(ROWS)]
        words = (draw.sample(range(100 * label, 100 * label + 150), 8) for label in labels)
        texts = [" ".join(f"w{word}" for word in row) for row in words]
        yield pd.DataFrame({"text": texts, "label": labels})


def lines(frame, spell):
    return "".join(spell(row.label, row.text) + "\n" for row in frame.itertuples()).encode()


def as_libsvm(label, text):
    return f"{label} " + " ".join(f"{int(word[1:]) + 1}:1" for word in text.split())


WRITERS = {
    "svm.xz": lambda frame, path: path.write_bytes(lzma.compress(lines(frame, as_libsvm))),
    "txt.gz": lambda frame, path: path.write_bytes(
        gzip.compress(lines(frame, "__label__{} {}".format))
    ),
    "vw": lambda frame, path: path.write_bytes(lines(frame, "{} | {}".format)),
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "json": lambda frame, path: frame.to_json(path, orient="records"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "arrow": lambda frame, path: frame.to_feather(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


def write_input(kind, root):
    folder = root / "db" / "t"
    tables = (pa.Table.from_pandas(frame) for frame in frames())
    if kind == "delta":
        for table in tables:
            deltalake.write_deltalake(folder, table, mode="append")
    elif kind == "iceberg":
        with SqlCatalog("c", uri="sqlite:///:memory:", warehouse=f"file://{root}") as catalog:
            catalog.create_namespace("db")
            for table in tables:
                catalog.create_table_if_not_exists("db.t", table.schema).append(table)
    else:
        folder.mkdir(parents=True)
        for number, frame in enumerate(frames()):
            WRITERS[kind](frame, folder / f"{number}.{kind}")
    return folder


@pytest.mark.parametrize("kind", [*WRITERS, "delta", "iceberg"])
def test_every_command_reads_every_row(kind, tmp_path):
    folder = write_input(kind, tmp_path)

    def report(line):
        words = line.format(folder).split()
        done = python("-m", "streamhash", *words, "--threads", 4, "--json", cwd=tmp_path)
        assert done.returncode == 0, done.stderr.decode()
        return json.loads(done.stdout)

    text = "--tokens words" * (kind == "txt.gz") or "--text text" * (kind not in ("svm.xz", "vw"))
    for line in (
        f"hash {{}} -o s --scheme sparse {text}",
        "train {} -o m",
        "predict m {} --records -o scored",
        "filter m {} -o accepted",
        "dedupe {} -o kept",
        "explain m {}",
    ):
        assert report(line)["rows"] == FILES * ROWS, line
    assert report("neighbors s {} -n 1")["queries"] == FILES * ROWS
    assert sh.load_model(tmp_path / "m").score(folder) > 0.9

"""A budget makes no difference to what is found."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

import streamhash as sh
from streamhash._support.threads import Stop
from streamhash.cli import main
from streamhash.cli.commands import duplicates as command
from streamhash.formats.data_file import open_data_file
from streamhash.formats.reading import LIBSVM
from streamhash.similarity import groups
from streamhash.sources.finding import find_sources
from streamhash.sources.progress import SourceProgress
from tests.helpers import as_text, random_sets


def awkward_sets():
    """Lone rows, chains of copies, a crowd with a common core, and empty rows, all shuffled."""
    rng, sets = np.random.default_rng(0), random_sets(4000, dimension=10**6)
    for _ in range(2000):
        sets.append([*sets[rng.integers(len(sets))][1:], int(rng.integers(10**6))])
    sets += [[*range(40), *range(100 + 9 * i, 109 + 9 * i)] for i in range(200)] * 2 + [[]] * 9
    return [sorted(set(sets[row])) for row in rng.permutation(len(sets))]


SETS = awkward_sets()


@pytest.mark.parametrize("scheme", ["fast", "sparse"])
def test_duplicates(scheme, dataset, monkeypatch):
    data = dataset(SETS, scheme=scheme)[np.arange(len(SETS))[::-1]]
    expected = sh.duplicates(data)
    monkeypatch.setattr(groups, "_LEAST_BYTES", 0)
    for spare in (40_000, 2_000_000):
        found = sh.duplicates(data, memory=groups._ROW_BYTES * len(data) + spare)
        assert list(map(list, found.groups)) == list(map(list, expected.groups))
        assert np.array_equal(found.pairs, expected.pairs)
        assert np.array_equal(found.resemblances, expected.resemblances)
    assert len(expected.pairs) > 1000
    with pytest.raises(sh.StreamHashError, match=r"6,409 rows needs at least 325.* \(--memory\)"):
        sh.duplicates(data, memory="100K")


def test_the_command_writes_the_same_in_parts(write, store, monkeypatch, capsys):
    data = sh.hash_files(write(as_text(SETS)), store, id="@line")
    found, tables = sh.duplicates(data), []
    for rows in (10**6, 7):
        monkeypatch.setattr(command, "_PART_ROWS", rows)
        assert main(["duplicates", str(store), "--memory", "2M", "--json"]) == 0
        result = json.loads(capsys.readouterr().out)
        assert result["groups"] == [group.tolist() for group in found.groups]
        assert result["ids"] == [data.ids[group].tolist() for group in found.groups]
        assert result["pairs"] == found.pairs.tolist()
        assert main(["duplicates", str(store), "--resemblances"]) == 0
        tables.append(capsys.readouterr().out)
    assert tables[0] == tables[1]
    for line in tables[0].splitlines()[1:]:
        _, row, _, resemblance, _ = line.split("\t")
        assert (
            resemblance == f"{found.resemblances[(found.pairs == int(row)).any(axis=1)].max():.4f}"
        )


@pytest.mark.parametrize("against", [False, True])
def test_dedupe(against, write, dataset, tmp_path, monkeypatch, capsys):
    paths = [write(as_text(SETS[start : start + 400])) for start in range(0, len(SETS), 400)]
    dataset(SETS[::3], k=256)
    monkeypatch.chdir(tmp_path)

    def run(memory):
        words = [*map(str, paths), "-o", "kept", "--report", "report", "--memory", memory, "--json"]
        assert main(["dedupe", *words, *["--against", "data0.zarr"] * against]) == 0
        out, err = capsys.readouterr()
        counts = json.loads(out) | {"seconds": None, "warnings": None}
        return (counts, Path("kept").read_bytes(), Path("report").read_text()), "of memory" in err

    expected, _ = run("1G")
    assert expected[0]["dropped"] > 1000
    assert run("800K") == (expected, False)
    assert run("100K") == (expected, True)


@pytest.mark.parametrize("is_nested", [False, True])
def test_a_repeated_string_is_read_in_blocks_of_the_size_that_was_asked(is_nested, tmp_path):
    pages = pa.DictionaryArray.from_arrays(
        np.arange(4000, dtype=np.int32) // 3000, ["", "x" * 10_000]
    )
    if is_nested:
        pages = pa.ListArray.from_arrays(np.arange(4001, dtype=np.int32), pages)
    parquet.write_table(
        pa.table({"page": pages}), path := tmp_path / "a.parquet", store_schema=False
    )
    with open_data_file(find_sources(path)[0], LIBSVM, Stop(), detects=True) as opened:
        *blocks, _ = opened.arrow.blocks(None, SourceProgress("a"), 2, 100_000)
    assert sum(len(block.table) for block in blocks) == 4000
    assert max(block.table.nbytes for block in blocks) < 600_000


@pytest.mark.parametrize("far", ["Z1048576", "XFD40"])
def test_a_far_cell_of_a_workbook_is_named(far, run):
    book = openpyxl.Workbook()
    for row in range(50):
        book.active.append([f"row {row}", row])
    book.active["A900000"].number_format = "0.00"  # which takes no room, having no value
    book.save("tidy.xlsx")
    book.active[far] = "x"
    book.save("stray.xlsx")
    assert run("dedupe tidy.xlsx -o kept.csv --no-header --json")["rows"] == 50
    assert f"101 cells, yet reaches as far as {far}" in run("dedupe stray.xlsx -o kept.csv", 1).err


def test_queries_that_outgrow_the_budget_are_refused_with_the_amount():
    questions = [f"how far is it from town {row:05} to the next one" for row in range(2000)]
    with pytest.raises(sh.StreamHashError, match=r"needs 4\.7 MiB .* budget is 1\.0 MiB"):
        sh.dedupe(questions[:1], containing=questions, memory="1M")
    assert len(sh.dedupe(questions[:1], containing=questions, memory="5M").containing) == 1

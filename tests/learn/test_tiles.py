"""Tiles hold the rows that the exact parser and the encoder give, and are learned as rows are."""

import csv
import io
import itertools
import math
import random
from dataclasses import replace

import numba
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_matrix

import streamhash as sh
from streamhash._support.threads import identity
from streamhash.formats.delimited.regular import Splitter, split_regular
from streamhash.hashing.encoder import CpuEncoder
from streamhash.hashing.schemes.direct import value_codes
from streamhash.jobs.libsvm_reader import detached
from streamhash.jobs.pipeline import job_options
from streamhash.jobs.queries import view_in_memory
from streamhash.jobs.scan.scan import Scan
from streamhash.jobs.tiles import LANES, TileParser
from streamhash.learn.data.expansion import Expander, RowBlock
from streamhash.learn.data.task import read_labels
from streamhash.learn.data.tiled_files import TilePool
from streamhash.learn.data.tiles import TileBlock, tile_block
from streamhash.learn.fitting import stored_rows
from streamhash.learn.settings import LOSSES, Params, checked_settings
from streamhash.learn.solvers import tiles
from streamhash.learn.solvers.adagrad import implicit_step, slope_and_curvature
from streamhash.learn.solvers.aging import Aging
from streamhash.learn.solvers.learner import first_state
from streamhash.learn.solvers.problem import Problem
from streamhash.rows import Batch, Targets
from tests.helpers import train_by

STREAMED = {"streamed_rows": 100, "tiled_rows": 100}
SPELLINGS = {
    "count": ["0", "7", "", "15", "2047", "2048", "90000", "-3", "2.5", "1e3", " 4", "NA"],
    "code": ["ab12", "AB12", "", "007", "7", "a longer name", "é", "x,y", "n/a", "deadbeef"],
    "day": ["2024-03-01", "2024-03-01", "", "2023-12-31 23:59:00"],
}


def table(rng, rows):
    cells = [[rng.choice(values) for values in SPELLINGS.values()] for _ in range(rows)]
    label = lambda row: "yes" if (row[0] < "2") ^ (rng.random() < 0.1) else "no"  # noqa: E731
    return [[*SPELLINGS, "label"], *([*row, label(row)] for row in cells)]


def as_text(rows, quoting=csv.QUOTE_MINIMAL, line_end="\n", delimiter=","):
    text = io.StringIO()
    csv.writer(text, quoting=quoting, lineterminator=line_end, delimiter=delimiter).writerows(rows)
    return text.getvalue().encode()


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("tiles") / "a.csv"
    path.write_bytes(as_text(table(random.Random(0), 2000)))
    job = {"crosses": [["count", "code"]], "columns": {"count": "number"}, "time": False}
    found = train_by(STREAMED, path, job)
    assert found.hasher.scheme == "direct"
    return found


def scanned(model, path, has_tiles, block_bytes):
    """Return each row's sorted columns and label, what was told of the lines, and any fault."""
    job = job_options(on_error="skip", threads=1)
    job, sources = job.with_reading(job.find_sources([path], None), model.reading)
    options = replace(job.scan, block_bytes=block_bytes)
    scan, rows = Scan(sources, options), []
    if has_tiles:
        parser = TileParser(options, model.hasher)
        for found in scan.run(lambda: identity, make_own_parser=lambda: parser):
            columns = found.columns.swapaxes(1, 2).reshape(-1, found.columns.shape[1])
            assert not columns[len(found) :].any()
            rows += zip(np.sort(columns).tolist(), found.targets.label_sets(), strict=False)
    else:
        for batch in scan.run(lambda: detached):
            entries = CpuEncoder(model.hasher).encode(batch)[0]
            columns = np.split(entries.columns, entries.indptr[1:-1])
            rows += zip(map(list, columns), batch.targets.label_sets(), strict=False)
    return rows, scan.source_progress


def spoiled(text, rng):
    """Put in a few of the things that make a block irregular."""
    lines = text.splitlines(keepends=True)
    faults = [b"\n", b",,,\n", lines[0], b"1,a\n", b'1,"a,,no\n', b'1,a"b,,no\n', b"word,a,,no\n"]
    faults += [b'1,"a\nb",,no\n', b'1,"a""b",,no\n', b'1,"a"b,,no\n', b"1,a,,no\r", b"1,a,,no,\n"]
    faults += [
        b"\xef\xbb\xbf1,a,,no\n",
        b"1,a,\n1,a,,no,\n",
        b"1,a,,\n",
        b'1,",,no\n',
        b" , , , \n",
    ]
    for _ in range(3):
        lines.insert(rng.randrange(200, len(lines)), rng.choice(faults))
    return b"".join(lines)


@pytest.mark.filterwarnings("ignore::streamhash.StreamHashWarning")
@pytest.mark.parametrize("seed", range(40))
def test_tiles_hold_the_rows_of_the_exact_parser(model, seed, write):
    rng = random.Random(seed)
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    text = as_text(table(rng, rng.randrange(300, 900)), quoting, rng.choice(["\n", "\r\n"]))
    if seed % 4:
        text = spoiled(text, rng)
    path = write(text.rstrip() if seed % 3 else text, "a.csv")
    block_bytes = rng.choice([700, 5000])
    assert scanned(model, path, True, block_bytes) == scanned(model, path, False, block_bytes)


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
def test_other_formats_give_the_tiles_of_the_csv(model, suffix, write, tmp_path):
    header, *rows = table(random.Random(1), 700)
    expected, _ = scanned(model, write(as_text([header, *rows]), "a.csv"), True, 5000)
    frame, path = pd.DataFrame(rows, columns=header), tmp_path / f"a.{suffix}"
    if suffix == "parquet":
        frame.to_parquet(path)
    else:
        frame.to_json(path, orient="records", lines=True)
    assert scanned(model, path, True, 5000)[0] == expected


@pytest.mark.parametrize("delimiter", ",\t;")
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_ordinary_files_are_regular(quoting, line_end, delimiter):
    rows = table(random.Random(0), 50)[1:]
    text = np.frombuffer(
        b"\n" + as_text(rows, quoting, line_end, delimiter) + b"\n" * 200, np.uint8
    )
    splitter = Splitter.of(delimiter, True, b"", text, (64, 4))
    assert compiled(split_regular)(text, 1, len(text) - 200, splitter) == (50, len(text) - 200)
    assert [[splitter.cells.raw(i, j).decode() for j in range(4)] for i in range(50)] == rows


def compiled(helper):
    return numba.njit(lambda *arguments: helper(*arguments))


def reference_steps(loss, table, columns, values, targets, costs, damping, penalty):
    """Make the steps of some tiles, one row and one term at a time."""
    step_of, derivatives_of = compiled(implicit_step), compiled(slope_and_curvature)
    for tile, tile_targets, tile_costs in zip(columns, targets, costs.tolist(), strict=True):
        moves = values[:, None] / (np.sqrt(table[tile, 1]) * damping + penalty)
        bias_rate = 1 / (math.sqrt(table[-1, 1]) * damping + penalty)
        scores = values @ table[tile, 0] + table[-1, 0]
        steps, yields = np.zeros((2, LANES))
        for lane, (target, cost) in enumerate(zip(tile_targets, tile_costs, strict=True)):
            sign, margin = target, target * scores[lane]
            if loss >= LOSSES.index("squared"):
                sign, margin = np.sign(target - scores[lane]), 1 - abs(target - scores[lane])
            if cost and (margin < 1 or LOSSES[loss] == "logistic"):
                sensitivity = values @ moves[:, lane] + bias_rate
                steps[lane] = sign * step_of(loss, margin, cost, sensitivity)
                yields[lane] = 1 / (1 / (cost * derivatives_of(loss, margin)[1]) + sensitivity)
        shared = np.mean(values @ (moves * (tile == np.roll(tile, -1, axis=1)))) + bias_rate
        shift = shared * steps.sum() / (1 + shared * yields.sum())
        for lane, step in enumerate(steps - yields * shift):
            np.add.at(table[:, 0], tile[:, lane], step * moves[:, lane])
            counted = min(abs(step), tile_costs[lane]) if LOSSES[loss] == "squared" else step
            np.add.at(table[:, 1], tile[:, lane], (counted * values) ** 2)
            table[-1] += step * bias_rate, step**2


@pytest.mark.parametrize("loss", LOSSES)
def test_the_steps_equal_the_reference(loss, dataset):
    rng = np.random.default_rng(0)
    columns = rng.integers([[3], [40], [500]], size=(30, 3, LANES)).astype(np.uint32)
    values = np.array([0.5, -0.5, 0.7], np.float32)
    targets = rng.choice([-1, 1], (30, LANES)).astype(np.float32)
    costs = rng.choice([0, 1, 2], (30, LANES)).astype(np.float32)
    settings = checked_settings(loss=loss, epsilon=0)
    view = dataset([[1], [2]], [0, 1], k=4)._view
    problem = Problem(stored_rows(view, read_labels(view, settings), settings), settings)
    state = first_state(problem, 1, 500)
    is_regression = loss in ("squared", "epsilon_insensitive")
    members = targets if is_regression else (targets > 0).astype(np.float32)
    floats = np.stack([members, costs, 0 * costs], axis=1)
    block = TileBlock(columns, floats, problem.labels, False, values, np.array([False, True, True]))
    tiles.learn(state, tiles.Lanes.of(block), columns, floats, 1, 0.5)
    expected = np.zeros((501, 2))
    reference_steps(state.loss, expected, columns, values, targets, costs, state.damping, 0.5)
    assert np.allclose(state.table[:1002].reshape(-1, 2), expected, atol=1e-4)


def dense(block, width):
    """Return a block's rows as a matrix, whether they are tiles or not."""
    if isinstance(block, RowBlock):
        used = block.indptr[-1]
        arrays = block.values[:used], block.columns[:used].astype(int), block.indptr
        return csr_matrix(arrays, (len(block.indptr) - 1, width)).toarray()
    values = np.broadcast_to(block.values[:, None], block.tiles.shape).copy()
    if block.faded_terms:
        values[:, -block.faded_terms :] *= block.factors[:, None]
    matrix = np.zeros((block.tiles.shape[0] * LANES, width))
    rows = np.arange(len(matrix)).reshape(-1, 1, LANES)
    np.add.at(matrix, (rows, block.tiles), values)
    return matrix[block.lanes]


@pytest.mark.parametrize("seed", range(4))
def test_stored_and_aged_tiles_hold_the_expanded_rows(seed):
    rng = np.random.default_rng(seed)
    values = np.array([1, -1, 1, -1, 2.6] if seed else [1.0] * 5)
    ids = rng.integers(50, size=(100, 5)) + 50 * np.arange(5)
    hasher = sh.MinHasher(16, 4, scheme="direct")
    rows = Batch(
        np.arange(0, 501, 5),
        ids.astype(np.uint64).ravel(),
        np.tile(values, 100),
        Targets(np.arange(100.0) % 2),
    )
    view, settings = view_in_memory(hasher, rows), checked_settings()
    labels = replace(read_labels(view, settings), ages=rng.random(100).astype(np.float32))
    expansion = stored_rows(view, labels, settings).expansion
    resident = view.in_memory()
    block = tile_block(expansion, resident.addresses, labels, value_codes(values))
    ((_, expanded),) = Expander(expansion, 1000).copied_blocks(resident.addresses)
    aging = Aging(Params(has_periods=seed > 1, half_life=[0, 0.1][seed % 2]))
    width = aging.width(expansion.width)
    found = dense(aging.applied_to_tiles(block, expansion.width, 0.25), width)
    assert np.allclose(found, dense(aging.applied(expanded, labels, expansion.width, 0.25), width))
    assert np.allclose(dense(block.features, width), dense(expanded, width))
    weights = rng.normal(size=width).astype(np.float32)
    assert np.allclose(block.products(weights), dense(expanded, width) @ weights, atol=1e-5)
    assert np.array_equal(block.labels.members, labels.members)
    assert np.array_equal(block.labels.ages, labels.ages)


def visits(rows, seed=0):
    """Each user has an effect of their own, and the file has each user's rows together."""
    rng = np.random.default_rng(seed)
    user = np.sort(rng.integers(1500, size=rows))
    side = rng.integers(4, size=rows)
    amount = np.random.default_rng(0).normal(size=1500)[user] + side / 2 + rng.normal(size=rows) / 2
    return pd.DataFrame({"user": np.char.add("u", user.astype(str)), "side": side, "y": amount})


@pytest.mark.parametrize("task", ["amounts", "two classes", "three classes"])
def test_tiles_learn_as_well_as_rows_do_and_on_any_threads(task, tmp_path):
    train, test = visits(30_000), visits(5000, seed=1)
    for frame in (train, test):
        if task != "amounts":
            frame["y"] = np.digitize(frame["y"], [0.7] if task == "two classes" else [0, 1.2])
    train.to_csv(path := tmp_path / "a.csv", index=False)
    policy, job = STREAMED | {"many_rows": 100}, {"label": "y", "crosses": []}
    one, three = (train_by(policy, path, job, threads=threads) for threads in (1, 3))
    by_rows = train_by(policy, path, job | {"features": "binned"}, hashing={"scheme": "sparse"})
    assert (one.hasher.scheme, by_rows.hasher.scheme) == ("direct", "sparse")
    assert one.rows == 30_000
    assert np.array_equal(one.decision_function(test), three.decision_function(test))
    assert one.score(test) >= by_rows.score(test) - 0.01


@pytest.mark.parametrize("fault", [b"1,a\n", b'1,"a,,no\n'])
def test_a_bad_line_has_its_true_number(fault, write):
    lines = as_text(table(random.Random(0), 6000)).splitlines(keepends=True)
    path = write(b"".join([*lines[:4321], fault, *lines[4321:]]), "a.csv")
    with pytest.raises(sh.ParseError) as caught:
        train_by(STREAMED, path, {"columns": {"count": "number"}})
    assert caught.value.line == 4322


@pytest.mark.parametrize("size", [1, 40, 300])
def test_the_pool_gives_each_row_once_with_its_label_and_apart_from_its_neighbours(size):
    rng, pool, found = np.random.default_rng(size), TilePool(size, 2, seed=0), []
    numbers = np.arange(1000 * LANES, dtype=np.uint32).reshape(-1, 1, LANES)
    lines = np.tile(numbers.astype(np.float32), (1, 3, 1))
    parts = np.split(np.arange(1000), np.sort(rng.integers(1000, size=20)))
    puts = (
        pool.put(numbers[part] * np.array([[1], [3]], np.uint32), lines[part]) for part in parts
    )
    for columns, floats in itertools.chain(*puts, pool.rest()):
        for tile, (labels, weights, _) in zip(columns, floats, strict=True):
            rows = labels[weights >= 0]
            assert np.array_equal(tile[:, weights >= 0], [rows, 3 * rows])
            assert len(set(rows // LANES)) == len(rows)
            found += rows.tolist()
    assert sorted(found) == list(range(1000 * LANES)) != found

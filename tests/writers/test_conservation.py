"""Every value comes back equal, or the job is refused with its cause and writes nothing."""

import decimal
import random
import re
from pathlib import Path

import pyarrow as pa
import pytest
from pyarrow import parquet

import streamhash as sh
from streamhash.cli import main

LEAVES = {
    pa.int8(): lambda draw: draw.randrange(-128, 128),
    pa.int32(): lambda draw: draw.choice([7, draw.getrandbits(31)]),
    pa.int64(): lambda draw: draw.choice([7, 7, draw.getrandbits(62) | 1]),
    pa.uint8(): lambda draw: draw.randrange(256),
    pa.null(): lambda draw: None,
    pa.large_string(): lambda draw: draw.choice(["007", "1", "true"]),
    pa.string_view(): lambda draw: draw.choice(["007", "a text that does not fit a view"]),
    pa.decimal128(9, 5): lambda draw: decimal.Decimal(draw.randrange(10**9)).scaleb(-5),
    pa.timestamp("ms"): lambda draw: draw.choice([0, draw.randrange(2 * 10**14)]),
    pa.timestamp("ns"): lambda draw: draw.randrange(10**18),
    pa.timestamp("ms", "Asia/Tokyo"): lambda draw: draw.randrange(10**12),
    pa.time32("ms"): lambda draw: draw.randrange(10**7),
    pa.duration("ns"): lambda draw: draw.randrange(10**15),
    pa.uint64(): lambda draw: draw.getrandbits(64),
    pa.float32(): lambda draw: draw.random(),
    pa.float64(): lambda draw: draw.choice([draw.random(), float("inf"), 1e-300]),
    pa.bool_(): lambda draw: draw.random() < 0.5,
    pa.string(): lambda draw: draw.choice(["", "é\n", "null"]),
    pa.large_binary(): lambda draw: draw.randbytes(3),
    pa.binary(2): lambda draw: draw.randbytes(2),
    pa.decimal128(20, 3): lambda draw: decimal.Decimal(draw.randrange(10**19)).scaleb(-3),
    pa.date32(): lambda draw: draw.randrange(10**5),
    pa.time64("us"): lambda draw: draw.randrange(10**10),
    pa.duration("ms"): lambda draw: draw.randrange(10**10),
    pa.timestamp("us", "UTC"): lambda draw: draw.randrange(2 * 10**17),
    pa.dictionary(pa.int8(), pa.string()): lambda draw: f"v{draw.randrange(10**6)}",
}


def random_type(draw, depth=3):
    if not depth or draw.random() < 0.3:
        return draw.choice(list(LEAVES))
    inner = random_type(draw, depth - 1)
    if pa.types.is_dictionary(inner):  # which Arrow cannot read back from within Parquet's lists
        inner = inner.value_type
    other = pa.struct([("a", inner), (draw.choice(["b.c", "d"]), pa.int8())])
    return draw.choice([pa.list_(inner), pa.large_list(inner), pa.map_(pa.string(), inner), other])


def random_value(draw, kind):
    if draw.random() < 0.15:
        return None
    if pa.types.is_map(kind):
        return [(key, random_value(draw, kind.item_type)) for key in "kl"[: draw.randrange(3)]]
    if pa.types.is_struct(kind):
        return {field.name: random_value(draw, field.type) for field in kind}
    if pa.types.is_nested(kind):
        return [random_value(draw, kind.value_type) for _ in range(draw.randrange(3))]
    return LEAVES[kind](draw)


def save(table, path):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".parquet":
        parquet.write_table(table, path, row_group_size=40)
        return
    with (pa.ipc.new_file if path.suffix == ".arrow" else pa.ipc.new_stream)(
        path, table.schema
    ) as file:
        file.write_table(table, 40)


def load(path):
    if path.suffix == ".parquet":
        file = parquet.ParquetFile(path)
        groups = map(file.read_row_group, range(file.num_row_groups))
        return [row for group in groups for row in group.to_pylist()]
    is_file = path.read_bytes().startswith(b"ARROW1")
    return (pa.ipc.open_file if is_file else pa.ipc.open_stream)(path).read_all().to_pylist()


def other_type(draw, kind):
    """Return a type that differs in one leaf, or in one field of a struct."""
    if pa.types.is_map(kind):
        return pa.map_(kind.key_type, other_type(draw, kind.item_type))
    if pa.types.is_struct(kind):
        return pa.struct([("a", other_type(draw, kind[0].type)), ("d", pa.int8())])
    if pa.types.is_nested(kind):
        return pa.list_(other_type(draw, kind.value_type))
    plain = [each for each in LEAVES if not pa.types.is_dictionary(each)]
    related = [each for each in plain if str(each)[:3] == str(kind)[:3]]
    return draw.choice(draw.choice([plain, related or plain]))


def exact(value):
    """Return a value in a form in which True is not 1, and a field that is null is absent."""
    if isinstance(value, dict):
        return {key: exact(each) for key, each in value.items() if each is not None}
    if isinstance(value, list | tuple):
        return list(map(exact, value))
    return str(value) if isinstance(value, bool) else value


JOBS = [
    "dedupe in --text text --keep all --containing questions.txt",
    "filter {model} in --threshold 0",
    "predict {model} in --records",
]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("conservation") / "model.npz"
    sh.train(["shard 0", "shard 1"] * 20, labels=[0, 1] * 20).save(path)
    return path


def write_shards(draw, suffix, do_agree):
    kinds = [random_type(draw) for _ in range(4)] + [list(LEAVES)[-1]]
    records = []
    for shard in range(3):
        if shard and not do_agree:
            column = draw.randrange(len(kinds))
            kinds[column] = other_type(draw, kinds[column])
        columns = {"text": [f"shard {shard} row {row}" for row in range(50)]}
        for number, kind in enumerate(kinds):
            columns[f"c{number}"] = pa.array([random_value(draw, kind) for _ in range(50)], kind)
        save(pa.table(columns), path := Path("in", f"{shard}{suffix}"))
        records += load(path)
    return records


@pytest.mark.parametrize("seed", range(36))
def test_random_tables_come_back_equal_or_are_refused(seed, model, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Path("questions.txt").write_text("a question that none of the records has in it\n")
    draw = random.Random(seed)
    do_agree = seed % 4 == 0
    expected = exact(write_shards(draw, [".parquet", ".arrow", ".arrows"][seed % 3], do_agree))
    for number, name in enumerate(["k.parquet", "k.arrow", "k.arrows", "k/"]):
        job = JOBS[(seed // 3 + number) % 3].format(model=model)
        before = set(tmp_path.iterdir())
        if main([*job.split(), "-o", name]):
            assert not do_agree
            assert name != "k/"
            error = capfd.readouterr().err
            assert re.search(r"the column 'c\d' of both in/\d.* and in/\d.*-o kept/", error)
            assert set(tmp_path.iterdir()) == before
            continue
        paths = sorted(Path(name).iterdir()) if name == "k/" else [Path(name)]
        found = [row for path in paths for row in load(path)]
        assert all((row.pop("prediction", None) is None) != ("predict" in job) for row in found)
        assert exact(found) == expected


@pytest.mark.parametrize(
    ("first", "second", "common"),
    [
        (pa.array([7], pa.int8()), pa.array([2**40]), pa.int64()),
        (pa.array([7]), pa.array([0.5]), pa.float64()),
        (pa.array([7]), pa.array([None]), pa.int64()),
        (
            pa.array(["007"]).dictionary_encode(),
            pa.array(["a"], pa.string_view()),
            pa.large_string(),
        ),
        (pa.array([7]), pa.array(["007"]), None),
        (pa.array([True]), pa.array([7]), None),
        (pa.array([2**53 + 1]), pa.array([0.5]), None),
        (pa.array([-1]), pa.array([2**63], pa.uint64()), None),
        (pa.array([decimal.Decimal("0.1")]), pa.array([0.5]), None),
        (pa.array(["a"]), pa.array([b"a"]), None),
        (pa.array([0], pa.date32()), pa.array([1], pa.timestamp("us")), None),
    ],
)
def test_types_are_widened_where_that_loses_nothing(first, second, common, run):
    for number, column in enumerate([first, second]):
        save(pa.table({"text": [f"row {number}"], "x": column}), Path(f"in/{number}.parquet"))
    if common is None:
        assert "no type holds the column 'x'" in run("dedupe in --text text -o k.parquet", 1).err
        return
    run("dedupe in --text text -o k.parquet")
    expected = pa.array(first.to_pylist() + second.to_pylist(), common)
    assert parquet.read_table("k.parquet")["x"].combine_chunks() == expected

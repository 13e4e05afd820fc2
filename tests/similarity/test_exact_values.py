"""`dedupe` tells all distinct values apart, and orders them exactly."""

import decimal
import random

import pyarrow as pa
import pytest

import streamhash as sh

TRICKY = [b"a", b"a\0", b"\1a", b"a ", b"NA", b"null", b"true", b"TRUE", b"\xe9", "é".encode()]


@pytest.mark.parametrize("size", [2, 16])
def test_binary_keys_are_distinct_unless_they_are_equal(size):
    draw = random.Random(0)
    keys = list(dict.fromkeys([*TRICKY, *(draw.randbytes(size) for _ in range(2000))]))
    keys.append(keys[1])
    for data in (
        pa.table({"key": keys}),
        pa.table({"key": [[key] for key in keys]}),
        [{"key": key} for key in keys],
    ):
        assert sh.dedupe(data).dropped.tolist() == [len(keys) - 1]


def test_prose_in_a_binary_column_is_still_prose():
    texts = [f"the story of number {row} is told here".encode() for row in range(40)]
    assert sh.dedupe(pa.table({"body": [*texts, texts[0].upper()]})).dropped.tolist() == [40]


@pytest.mark.parametrize(
    "ascending",
    [
        [1790000000000000001, 1790000000000000002, 1790000000000000003],
        [-(2**62) - 2, -(2**62) - 1, 5],
        ["1700000000.123456701", "1700000000.123456702", "1700000000.123456703"],
        ["2024-01-01T10:00:00", "2024-01-01T10:00:00.100", "2024-01-01T10:00:00.9"],
        ["2024-01-01T12:00:00.5+02:00", "2024-01-01T10:00:00.6Z", "2024-01-01T10:00:01Z"],
        pa.array([10**18 + 1, 10**18 + 2, 10**18 + 3], pa.timestamp("ns")),
        pa.array([decimal.Decimal(f"{10**20}.00{digit}") for digit in "123"]),
        [None, -1e300, 0.5],
    ],
    ids=range(8),
)
def test_the_copy_with_the_greatest_value_stays(ascending):
    for order in ([0, 1, 2], [1, 2, 0], [2, 0, 1], [0, 1]):
        table = pa.table({"text": ["the same words"] * 3, "revision": ascending}).take(order)
        assert sh.dedupe(table, keep="max:revision").kept.tolist() == [order.index(max(order))]

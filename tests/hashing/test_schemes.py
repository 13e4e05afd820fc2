"""The kernels equal the reference, and both equal the golden vectors."""

import json
import math
import os
import random

import numpy as np
import pytest

import streamhash as sh
from streamhash.hashing import encoder
from streamhash.hashing.packing import pack, unpack
from tests import reference
from tests.helpers import DATA, python

GOLDEN = json.loads((DATA / "golden.json").read_text())


def golden_rows(case):
    return [range(*row) for row in case["ranges"]]


def draw(rng, sizes, limit=2**64):
    return [[rng.randrange(limit) for _ in range(size)] for size in sizes]


def assert_equals_reference(hasher, rows):
    assert hasher.hash(rows).tolist() == [reference.codes(hasher, row) for row in rows]


@pytest.mark.parametrize(
    "case", GOLDEN, ids=lambda case: "-".join(map(str, case["hasher"].values()))
)
def test_golden_vectors(case):
    hasher, rows = sh.MinHasher(**case["hasher"]), golden_rows(case)
    assert hasher.hash(rows).tolist() == case["codes"]
    assert [reference.codes(hasher, row) for row in rows] == case["codes"]


@pytest.mark.parametrize("k", [1, 7, 16, 17, 64, 65, 500, 1031])
def test_fast_equals_the_reference(k):
    rng = random.Random(k)
    hasher = sh.MinHasher(k, rng.choice([1, 8, 9, 16]), rng.randrange(2**64))
    assert_equals_reference(
        hasher, draw(rng, [0, 1, 2, 15, 16, 17, 100, 0, 300, 700, 2047, 2048, 2049, 2063, 4100, 3])
    )


def test_sifting_long_rows_equals_the_reference():
    """With this many rows, the first sift leaves a slot open in several."""
    assert_equals_reference(sh.MinHasher(20, 16), draw(random.Random(0), [300, 700, 3000] * 30))


def test_the_largest_k_equals_the_reference():
    assert_equals_reference(sh.MinHasher(65_536, 16), [[0, 2**64 - 1], range(20)])


@pytest.mark.parametrize(
    "dimension", [1, 2, 24, 114, 47_237, 2**31 - 20, 2**31 - 2, 2**31, 2**32 + 1, 10**15, 2**62]
)
def test_universal_equals_the_reference(dimension):
    rng = random.Random(dimension)
    rows = [*draw(rng, [0, 1, 1, 2, 5, 60, 2100], dimension), [0], [dimension - 1]]
    assert_equals_reference(sh.MinHasher(37, 16, rng.randrange(99), "universal", dimension), rows)


def test_permutation_equals_the_reference():
    assert_equals_reference(
        sh.MinHasher(9, 16, 3, "permutation", 300), draw(random.Random(0), [0, 1, 5, 200], 300)
    )


def test_permutations_are_true_and_differ():
    table = sh.MinHasher(20, 16, 0, "permutation", 50).hash([[t] for t in range(50)])
    assert (np.sort(table, axis=0) == np.arange(50)[:, None]).all()
    assert len({tuple(column) for column in table.T}) == 20


@pytest.mark.parametrize("piece_ids", [1, 1 << 16])
@pytest.mark.parametrize("interactions", ["pairs", "triples"])
@pytest.mark.parametrize("scheme", ["fast", "universal"])
def test_interactions_equal_the_reference(scheme, interactions, piece_ids, monkeypatch):
    monkeypatch.setattr(encoder, "_PIECE_IDS", piece_ids)
    hasher = sh.MinHasher(21, 16, 5, scheme, 10**6, interactions)
    rows = draw(random.Random(0), [0, 1, 2, 3, 0, 9, 70, 4, 40, 0], 10**6)
    assert_equals_reference(hasher, rows)
    assert encoder.encode_rows(hasher, rows)[1].tolist() == [
        len(reference.expand(row, hasher)) for row in rows
    ]


def test_every_generated_feature_is_that_of_the_reference():
    hasher, rows = sh.MinHasher(interactions="triples"), draw(random.Random(1), [90, 0, 3, 50])
    batch, found = encoder.as_batch(hasher, rows), [[] for _ in rows]
    for first, _, indptr, ids in encoder.interactions.expand(
        encoder.grouped(hasher, batch.indptr, batch.ids), 0, 100
    ):
        for row, piece in enumerate(np.split(ids, indptr[1:-1]), first):
            found[row] += piece.tolist()
    assert list(map(sorted, found)) == [sorted(reference.expand(row, hasher)) for row in rows]


def test_a_thirtieth_of_the_triples_is_kept():
    size = encoder.encode_rows(sh.MinHasher(8, interactions="triples"), [range(300)])[1][0]
    assert (size - 300 - math.comb(300, 2)) / math.comb(300, 3) == pytest.approx(1 / 30, rel=0.01)


@pytest.mark.parametrize("b", range(1, 17))
def test_packing_equals_the_reference(b):
    codes = sh.MinHasher(13, b).hash([[1], [2, 3], []])
    packed = pack(codes, b)
    assert [bytes(row) for row in packed] == [
        sum(int(code) << j * b for j, code in enumerate(row)).to_bytes(-(-13 * b // 8), "little")
        for row in codes
    ]
    for bits in (1, b):
        assert (
            unpack(packed, b, 11, bits).tolist() == (codes[:, :11].astype(int) % 2**bits).tolist()
        )


@pytest.mark.slow
def test_a_generic_cpu_gives_the_same_codes(tmp_path):
    script = f"""
import json, streamhash as sh
from tests.helpers import as_text
from tests.hashing.test_schemes import GOLDEN, golden_rows
for number, case in enumerate(GOLDEN[:3]):
    path = {str(tmp_path)!r} + f"/{{number}}"
    with open(path, "wb") as file:
        file.write(as_text(golden_rows(case)))
    data = sh.hash_files(path, path + ".zarr", sh.MinHasher(**case["hasher"]))
    assert data.codes().tolist() == case["codes"]
"""
    result = python(
        "-c", script, env=os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    )
    assert result.returncode == 0, result.stderr.decode()

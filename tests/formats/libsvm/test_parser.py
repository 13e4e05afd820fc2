"""The vector parser, the exact parser and the reference agree, on good and on bad text."""

import functools
import io
import operator
import os
import random
import re
import struct

import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file

import streamhash as sh
from streamhash.formats.libsvm import parser as parser_module
from streamhash.formats.libsvm.parser import Parser
from streamhash.formats.parsed import BlockReport
from streamhash.sources.blocks import MARGIN_AFTER, START, Block
from streamhash.sources.fingerprint import Fingerprint
from tests import reference
from tests.helpers import python, rows_of

VALUES = [
    "1",
    "1",
    "0",
    "27",
    "0.5",
    "0.0",
    "-0",
    "00.010",
    ".5",
    "5.",
    "+3",
    "-2.5e-07",
    "0e7",
    "1E+20",
    "1e-400",
    "1e-320",
    "2e300",
    "0." + "0" * 70 + "1",
]
NOISE = [bytes([byte]) for byte in b'0019::..  \t\r\n#,+-eEq|x\0\x1a\xff\v"!/;'] + [
    b"qid:",
    b"\xef\xbb\xbf",
    b"9" * 20,
    b"e999",
]


def padded(text):
    return np.frombuffer(bytearray(START) + text, np.uint8)


def parse(text, vector, parser=None):
    """Rows and bad lines of one block that has no more margin than the parser asks for."""
    buffer = padded(text + b"\n" + b"1:" * (MARGIN_AFTER // 2 - 1) + b"1")
    block, report = (
        Block(buffer, START + len(text), True, True, False, Fingerprint(), 0, 0),
        BlockReport(),
    )
    rows = rows_of(
        each.batch for each in (parser or Parser(7, skip=True, vector=vector)).rows(block, report)
    )
    return rows, [bad.line + 1 for bad in report.bad_lines]


def random_text(rng):
    lines = []
    for _ in range(rng.randint(1, 12)):
        digits, gap = (
            rng.choice([1, 3, 8, 9, 15, 16, 19, 20]),
            rng.choice([" ", " ", " ", "\t", "  "]),
        )
        values = rng.sample(VALUES, rng.choice([1, 1, 2, 4]))
        ids = [
            rng.randrange(min(10 ** rng.randint(1, digits), 2**64))
            for _ in range(rng.choice([0, 1, 5, 20, 20, 300]))
        ]
        tokens = [
            f"{t}:{rng.choice(values)}" for t in (sorted(set(ids)) if rng.random() < 0.8 else ids)
        ]
        head = rng.choice(["1", "-1", "+1", "0.25", "", "3,4", "3, 4,1e1", "2 qid:77"])
        lines.append(
            gap.join([head, *tokens])
            + rng.choice(["", "", " ", " # 5:1", "#"])
            + rng.choice(["\n", "\n", "\r\n", "\r"])
        )
    return "".join(lines).encode()[: rng.choice([None, -1])]


def mutated(text, rng):
    text = bytearray(text)
    for _ in range(rng.randint(1, 12)):
        at = rng.randrange(len(text) + 1)
        text[at : at + rng.choice([0, 1, 1, 3])] = rng.choice([b"", *NOISE])
    return bytes(text)


@pytest.mark.parametrize("seed", range(6))
def test_both_parsers_equal_the_reference(seed, monkeypatch):
    monkeypatch.setattr(parser_module, "EXAMPLES", 1000)
    rng, refused = random.Random(seed), 0
    for _ in range(60):
        valid = random_text(rng)
        assert reference.parse(valid)[1] == []
        for text in (valid, mutated(valid, rng), mutated(valid, rng)):
            expected = reference.parse(text)
            assert parse(text, vector=True) == expected, text
            assert parse(text, vector=False) == expected, text
            refused += len(expected[1])
    assert refused > 100


def test_every_short_token_at_the_edge_of_a_window(monkeypatch):
    monkeypatch.setattr(parser_module, "EXAMPLES", 10**6)
    tokens = [""]
    for _ in range(5):
        tokens = ["", *(token + character for token in tokens for character in "01.e-: ")]
    text = "".join(
        f"1 1:{'1' * (54 + i % 8)} 2:{token} 3:1\n" for i, token in enumerate(tokens)
    ).encode()
    assert parse(text, vector=True) == reference.parse(text)


def test_densest_text_fits_the_buffers():
    assert parse(b"1:1 " * 5000, vector=True)[0][0].ids == [1]
    assert len(parse(b"1," * 5000 + b"1 2:1", vector=True)[0][0].labels) == 5001
    assert len(parse(b"1\n" * 5000, vector=True)[0]) == 5000


@pytest.mark.parametrize(
    ("line", "ordinary"),
    [
        (b"1 3:1 123456789012345:1", True),
        (b"-1 qid:4 3:0.25\t7:-1.5e-07 8:0 9:0.00 # note\r", True),
        (b"1 1234567890123456:1 18446744073709551615:0.12345678901234567", True),
        (b"1 000000000000000000000001:1", False),
        (b"1 3: 1", False),
    ],
)
@pytest.mark.parametrize("values", [False, True])
def test_ordinary_lines_take_the_vector_path(line, ordinary, values):
    parser = Parser(7, skip=False, values=values)
    assert len(parse(line, True, parser)[0]) == 1
    assert parser._cursors["exact"][0] == (not ordinary)


def test_values_and_labels_are_correctly_rounded(write):
    rng = random.Random(0)
    doubles = [struct.unpack("d", rng.randbytes(8))[0] for _ in range(1500)] + [
        rng.uniform(-9, 9) for _ in range(1500)
    ]
    texts = [
        format(x, rng.choice([".17g", ".16g", ".7g", ".25e"]))
        for x in doubles
        if 0 < abs(x) < 1e308
    ]
    halfway = "9007199254740993"
    texts += [
        halfway,
        halfway + "." + "0" * 900 + "1",
        halfway + "." + "0" * 900,
        "4.9e-324",
        "2.2250738585072011e-308",
        "1e22",
        "1e23",
        "0." + "0" * 500 + "7e505",
    ]
    batches = list(
        sh.read_libsvm(write("".join(f"{text} 1:{text}\n" for text in texts)), values=True)
    )
    assert np.concatenate([batch.values for batch in batches]).tolist() == list(map(float, texts))
    assert np.concatenate([batch.labels for batch in batches]).tolist() == list(map(float, texts))


def test_ordinary_values_equal_the_reference(write):
    rng = random.Random(0)
    texts = ["1.e5", ".5e-3", "+.25", "9007199254740993", "9007199254740995", "1e23", "5e-99"]
    for _ in range(60_000):
        digits = str(rng.randrange(1, 10 ** rng.randint(1, 22))).zfill(rng.choice([1, 1, 9, 25]))
        point = rng.randint(0, len(digits))
        number = rng.choice([digits, f"{digits[:point]}.{digits[point:]}", f"0.{digits}"])
        exponent = rng.choice(["", "", f"e{rng.randint(-99, 99)}", f"E{rng.randint(-30, 30):+03}"])
        texts.append(rng.choice(["", "", "-", "+"]) + number + exponent)
    for _ in range(5000):  # on and beside the middle between two doubles
        middle = (2 * rng.randrange(2**52, 2**53) + 1) << rng.randrange(10)
        texts.append(str(middle + rng.choice([-1, 0, 1])))
    path = write("1 " + " ".join(f"{t}:{text}" for t, text in enumerate(texts)))
    (batch,) = sh.read_libsvm(path, values=True)
    assert batch.values.tolist() == list(map(float, texts))


@pytest.mark.parametrize("values", [False, True])
def test_long_ids_equal_the_reference(values, monkeypatch):
    monkeypatch.setattr(parser_module, "EXAMPLES", 1000)
    ids = [10**n + d for n in range(13, 25) for d in (-1, 0)] + [2**64 + d for d in (-1, 0, 10**15)]
    text = "".join(
        f"{head}{t}:{value} {t // 3}:1\n"
        for t in ids
        for head in ("", "1 ", "12345678 7:12345678 ", "\ufeff", "1 0")
        for value in "10"
    ).encode()
    parser = Parser(7, skip=True, values=values)
    assert parse(text, True, parser) == reference.parse(text)


@pytest.mark.parametrize("seed", range(3))
def test_values_equal_the_reference(seed, write):
    rng = random.Random(seed)
    text = b"\n".join(random_text(rng) for _ in range(30))
    rows = filter(None, map(reference.parse_line, re.split(rb"[\r\n]", text)))
    expected = [functools.reduce(operator.add, row[1][t]) for row in rows for t in row[0].ids]
    batches = sh.read_libsvm(write(text), values=True)
    assert np.concatenate([batch.values for batch in batches]).tolist() == expected


def test_values_of_a_repeated_id_are_added(write):
    (batch,) = sh.read_libsvm(write("1 9:1 2:0.5 9:2 4:0\n1\n1 2:3\n"), values=True)
    assert (batch.indptr.tolist(), batch.ids.tolist(), batch.values.tolist()) == (
        [0, 2, 2, 3],
        [2, 9, 2],
        [0.5, 3, 3],
    )


def test_agreement_with_scikit_learn_on_what_both_accept(write):
    rng, compared = random.Random(1), 0
    for _ in range(400):
        text = random_text(rng)
        for line in re.split(rb"[\r\n]", mutated(text, rng) if rng.random() < 0.5 else text)[:3]:
            try:
                matrix, labels = load_svmlight_file(io.BytesIO(line), zero_based=True)
                batches = list(sh.read_libsvm(write(line, "line.svm"), values=True, threads=1))
            except (ValueError, OverflowError, sh.ParseError):
                continue
            matrix.eliminate_zeros()
            assert sum(map(len, batches)) == len(labels)
            for batch in batches:
                assert batch.labels.tolist() == labels.tolist()
                assert (batch.ids.tolist(), batch.values.tolist()) == (
                    matrix.indices.tolist(),
                    matrix.data.tolist(),
                )
                compared += 1
    assert compared > 100


@pytest.mark.skipif("NUMBA_BOUNDSCHECK" in os.environ, reason="this is the bounds-checked run")
@pytest.mark.slow
def test_the_kernels_stay_in_bounds():
    tests = [
        "tests/formats/libsvm/test_parser.py",
        "tests/formats/test_delimited.py",
        "tests/formats/test_json.py",
        "tests/features",
        "tests/hashing/test_schemes.py",
        "tests/hashing/test_sparse.py",
        "tests/hashing/test_weighted.py",
        "tests/learn/solvers/test_online.py",
        "-k",
        "reference or token or densest or rounded",
    ]
    result = python(
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        *tests,
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1"},
    )
    assert result.returncode == 0, result.stdout.decode()[-3000:]


@pytest.mark.skipif("NUMBA_BOUNDSCHECK" not in os.environ, reason="only in the bounds-checked run")
def test_a_vector_load_past_the_buffer_is_caught_beside_the_reference():
    block = Block(padded(b"1 2:1\n\n"), START + 6, True, True, False, Fingerprint(), 0, 0)
    with pytest.raises(IndexError):
        list(Parser(7, skip=True).rows(block, BlockReport()))

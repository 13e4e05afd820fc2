"""Files beyond the stated limits are refused within a bounded amount of memory."""

import re
import sys

import numpy as np
import pytest

import streamhash as sh
from tests.helpers import python

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]

# The process ends at once if its resident memory passes the cap, given in megabytes.
CAPPED = """
import os, sys, threading, time
from streamhash.cli import main

def watch():
    while int(open("/proc/self/statm").read().split()[1]) * 4096 < int(sys.argv[1]) << 20:
        time.sleep(0.005)
    os._exit(99)

threading.Thread(target=watch, daemon=True).start()
sys.exit(main(sys.argv[2:]))
"""


def capped(megabytes, *arguments):
    result = python("-c", CAPPED, megabytes, *arguments)
    return result.returncode, result.stderr.decode()


def test_deep_json(write, store):
    path = write(
        '{"text": "a"}\n{"text": "b", "x": ' + "[" * 20_000 + "]" * 20_000 + "}\n", "a.jsonl"
    )
    status, errors = capped(600, "hash", path, "--text", "text", "-o", store)
    assert status == 1
    assert "a.jsonl:2: the record is nested more than 100 levels deep" in errors


def test_a_quote_that_is_never_closed(write, store):
    path = write(b'text,label\na,1\n"open,0\n' + b"some more words,1\n" * 17_000_000, "a.csv")
    status, errors = capped(1000, "hash", path, "--text", "text", "-o", store)
    assert status == 1
    assert re.search("a.csv:3: .*never closed", errors)


def test_a_record_too_large_for_the_memory(write, tmp_path):
    path = write(b'{"text": "a"}\n{"text": "' + b"word " * 48_000_000 + b'"}\n', "a.jsonl")
    status, errors = capped(500, "dedupe", path, "--memory", "500M", "-o", tmp_path / "k.jsonl")
    assert status == 1
    assert "a.jsonl:2: the line is longer than 31.2 MiB" in errors


def test_a_hundred_thousand_columns(write, store):
    rows = [
        ["label", *(f"c{i}" for i in range(100_000))],
        *np.random.default_rng(0).integers(1, 9, (60, 100_001)).astype(str),
    ]
    path = write("".join(",".join(row) + "\n" for row in rows), "a.csv")
    assert capped(900, "hash", path, "--scheme", "sparse", "-o", store)[0] == 0
    assert sh.open_dataset(store).sizes.tolist() == [100_000] * 60

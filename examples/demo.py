"""What `make demo` shows: python examples/demo.py [FILE [FLAG ...]]

With no file it takes generated LibSVM text to a store and a model, and then a table to a model and
its reasons. With a file it does the second of those on that file.
"""

import contextlib
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from make_data import write_files

from streamhash.cli import main

LOAD_VS_HASH = Path(__file__).resolve().parent.parent / "tools" / "load_vs_hash.py"


def streamhash(*words):
    print("\n$ streamhash", shlex.join(words), flush=True)
    if status := main(words):
        sys.exit(status)


def hash_once_and_train():
    streamhash("hash", "train.svm", "-o", "train.zarr", "-k", "500", "-b", "16")
    print("\n$ python tools/load_vs_hash.py train.svm -k 200 500", flush=True)
    subprocess.run([sys.executable, LOAD_VS_HASH, "train.svm", "-k", "200", "500"], check=True)
    streamhash("train", "train.zarr", "-b", "8", "-C", "1", "-o", "codes.npz", "--test", "test.svm")


def train_and_explain(data, flags, model):
    streamhash("train", data, *flags, "-o", model)
    streamhash("explain", model, data)
    streamhash("explain", model, data, "--row", "0")


with tempfile.TemporaryDirectory() as folder:
    if sys.argv[1:]:
        train_and_explain(sys.argv[1], sys.argv[2:], f"{folder}/model.npz")
    else:
        write_files(folder)
        with contextlib.chdir(folder):
            hash_once_and_train()
            train_and_explain("customers.csv", ["--label", "left"], "model.npz")

"""From a mixed table to a model and its reasons: python examples/demo.py [FILE [FLAG ...]]"""

import shlex
import sys
import tempfile

from make_data import write_files

from streamhash.cli import main

with tempfile.TemporaryDirectory() as folder:
    data, *flags = sys.argv[1:] or [f"{folder}/customers.csv", "--label", "left"]
    if not sys.argv[1:]:
        write_files(folder)
    model = f"{folder}/model.npz"
    for words in (
        ["train", data, *flags, "-o", model],
        ["explain", model, data],
        ["explain", model, data, "--row", "0"],
    ):
        print("\n$ streamhash", shlex.join(words).replace(f"{folder}/", ""), flush=True)
        if status := main(words):
            sys.exit(status)

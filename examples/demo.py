"""From a file to a model in one call: python examples/demo.py [FILE]"""

import sys
import tempfile
import time

from corpus import input_file

import streamhash as sh

with tempfile.TemporaryDirectory() as folder:
    path = input_file(folder, 20_000)
    print(f"Training on {path}. The first run also compiles, for about a minute.")
    began = time.perf_counter()
    model = sh.train(path, store=f"{folder}/codes.zarr", progress=sys.stderr.isatty())
    seconds, data = time.perf_counter() - began, sh.open_dataset(f"{folder}/codes.zarr")
    print(f"{len(data):,} rows of {data.sizes.mean():.0f} features on average, in {seconds:.2f} s")

    choice = model.choice
    print(f"chose {model.hasher.scheme}, k={model.k}, scale={choice.scale}, C={choice.C:g}")
    if choice.score is not None:
        print(f"{choice.metric} {choice.score:.1%} on {choice.held_out_rows:,} held-out rows")

    model.save(f"{folder}/model.npz")
    print("first predictions:", sh.load_model(f"{folder}/model.npz").predict(path)[:8])

"""The whole job, streamed, with its timings: python examples/demo.py [FILE]"""

import sys
import tempfile

from corpus import input_file

import streamhash as sh

with tempfile.TemporaryDirectory() as folder:
    path = input_file(folder, 20_000)
    print(f"Hashing {path}. The first run also compiles, for about half a minute in all.")
    data = sh.hash_files(
        path, f"{folder}/data.zarr", sh.MinHasher(k=500, b=8), progress=sys.stderr.isatty()
    )
    print(f"{len(data):,} rows of {data.sizes.mean():.0f} features on average")
    print(", ".join(f"{stage} {seconds:.2f} s" for stage, seconds in vars(data.timings).items()))

    train, test = data.split(test_fraction=0.2)
    sh.train(train).save(f"{folder}/model.npz")
    model = sh.load_model(f"{folder}/model.npz")
    print(f"accuracy {model.score(test):.1%} on {len(test):,} held-out rows")
    print("first predictions, straight from the file:", model.predict(path)[:8])

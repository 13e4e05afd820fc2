"""Hash once, train many times: python examples/sweep.py [FILE]"""

import tempfile

from corpus import input_file

import streamhash as sh

with tempfile.TemporaryDirectory() as folder:
    sh.hash_files(input_file(folder), f"{folder}/data.zarr")

    train, test = sh.open_dataset(f"{folder}/data.zarr").split()
    result = sh.tune(train, C=[0.01, 0.1, 1, 10], k=[100, 500], folds=3)
    for trial in result.trials:
        print(f"k={trial.k:<4} C={trial.C:<5g} {trial.accuracy:.1%} in {trial.seconds:.2f} s")
    best, accuracy = result.best, result.model.score(test)
    print(f"k={best.k}, C={best.C:g}: accuracy {accuracy:.1%} on held-out rows")

"""A file of row weights: one number on each line."""

import numpy as np

from streamhash._support.files import StorageOptions, display_name
from streamhash._support.jit import Array
from streamhash.errors import InputError
from streamhash.jobs.libsvm_reader import read_libsvm


def read_weights(path: str, storage_options: StorageOptions = None) -> Array:
    """Read a weight from each line. Such a file is LibSVM text that has only labels."""
    parts = [np.empty(0)]
    for batch in read_libsvm(path, storage_options=storage_options):
        if len(odd := np.flatnonzero(np.isnan(batch.labels) | (np.diff(batch.indptr) > 0))):
            row = sum(map(len, parts)) + odd[0]
            raise InputError(f"{display_name(path)}: the weight of row {row} is not one number")
        parts.append(batch.labels)
    return np.concatenate(parts)

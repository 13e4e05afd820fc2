"""b-bit minwise hashing of sparse data too large to load, and linear models on the codes."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

if sys.platform == "win32":
    raise ImportError(
        "streamhash does not run on Windows itself, but it does in WSL (`wsl --install`)."
    )

from streamhash._support.moved import keep_old_paths
from streamhash.errors import ParseError, StreamHashError, StreamHashWarning

if TYPE_CHECKING:
    from streamhash.curation.filter import filter
    from streamhash.hashing.hasher import MinHasher
    from streamhash.jobs.libsvm_reader import read_libsvm
    from streamhash.jobs.stores import hash_batches
    from streamhash.learn.model.model import Model, load_model
    from streamhash.learn.selection.tuning import tune
    from streamhash.learn.train import train
    from streamhash.similarity.dedupe.api import dedupe
    from streamhash.similarity.estimators import resemblance
    from streamhash.similarity.groups import duplicates
    from streamhash.similarity.search import neighbors
    from streamhash.store.dataset import Dataset, open_dataset
    from streamhash.store_files import hash_files

__version__ = "0.2.0"

__all__ = [
    "Dataset",
    "MinHasher",
    "Model",
    "ParseError",
    "StreamHashError",
    "StreamHashWarning",
    "dedupe",
    "duplicates",
    "filter",
    "hash_batches",
    "hash_files",
    "load_model",
    "neighbors",
    "open_dataset",
    "read_libsvm",
    "resemblance",
    "train",
    "tune",
]

# Imported on first use, so that `streamhash --help` need not wait for numba.
_HOMES = {
    "Dataset": "store.dataset",
    "MinHasher": "hashing.hasher",
    "Model": "learn.model.model",
    "dedupe": "similarity.dedupe.api",
    "duplicates": "similarity.groups",
    "filter": "curation.filter",
    "hash_batches": "jobs.stores",
    "hash_files": "store_files",
    "load_model": "learn.model.model",
    "neighbors": "similarity.search",
    "open_dataset": "store.dataset",
    "read_libsvm": "jobs.libsvm_reader",
    "resemblance": "similarity.estimators",
    "train": "learn.train",
    "tune": "learn.selection.tuning",
}

keep_old_paths()


if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'streamhash' has no attribute {name!r}")
        return getattr(import_module(f"streamhash.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

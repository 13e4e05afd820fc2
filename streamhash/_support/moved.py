"""Where the classes and functions that older pickles name can be found now.

A pickle names a class by its module, so one that has moved must still answer at its old path.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType

# Old module, then old name, then the present `module:name` within the package.
_MOVES = {
    "streamhash.hashing.hasher": {"Unset": "sklearn:_SchemeDefault"},
    "streamhash.jobs.stores": {"hash_files": "store_files:hash_files"},
    "streamhash.libsvm.rows": {"Batch": "rows:Batch", "Targets": "rows:Targets"},
    "streamhash.learn.columns": {"_inflated": "learn.data.columns:_inflated"},
    "streamhash.learn.model": {
        "Choice": "learn.model.choice:Choice",
        "Model": "learn.model.model:Model",
        "load_model": "learn.model.model:load_model",
    },
    "streamhash.learn.pruning": {"PrunedWeights": "learn.model.pruning:PrunedWeights"},
    "streamhash.learn.training": {"train": "learn.train:train"},
    "streamhash.learn.tuning": {
        "Trial": "learn.selection.tuning:Trial",
        "Tuning": "learn.selection.tuning:Tuning",
        "tune": "learn.selection.tuning:tune",
    },
    "streamhash.formats.reader": {"read_libsvm": "jobs.libsvm_reader:read_libsvm"},
    "streamhash.similarity.banding": {
        "Duplicates": "similarity.groups:Duplicates",
        "duplicates": "similarity.groups:duplicates",
    },
    "streamhash.store.storage": {
        "LocalStorage": "store.backends.storage:LocalStorage",
        "RemoteStorage": "store.backends.storage:RemoteStorage",
    },
}
# These still exist, and each sets its own `__getattr__`.
_EXISTING = {"streamhash.hashing.hasher", "streamhash.jobs.stores", "streamhash.learn.model"}


def old_names_of(module: str) -> Callable[[str], object]:
    """Return a module-level `__getattr__` that finds the names which `module` used to have."""

    def find(name: str) -> object:
        if name not in _MOVES[module]:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, new_name = _MOVES[module][name].split(":")
        return getattr(import_module(f"streamhash.{home}"), new_name)

    return find


def keep_old_paths() -> None:
    """Register a stand-in for each module that has gone. It imports nothing until it is used."""
    for path in _MOVES.keys() - _EXISTING:
        sys.modules[path] = stand_in = ModuleType(path)
        vars(stand_in)["__getattr__"] = old_names_of(path)

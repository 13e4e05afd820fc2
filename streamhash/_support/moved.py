"""Pickles name a class by its module, so a class that has moved must be found at its old path."""

import sys
from importlib import import_module
from types import ModuleType

_NEW_HOMES = {"streamhash.libsvm.rows": dict.fromkeys(["Batch", "Targets"], "streamhash.rows")}


class _OldModule(ModuleType):
    """Imports nothing until a class is asked for."""

    def __getattr__(self, name: str) -> object:
        if home := _NEW_HOMES[self.__name__].get(name):
            return getattr(import_module(home), name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def keep_old_paths() -> None:
    sys.modules.update({path: _OldModule(path) for path in _NEW_HOMES})

"""Argument checks that all entry points share."""

import logging
import math
import numbers
import sys
import threading
import warnings
from collections.abc import Collection
from importlib import import_module
from typing import Any, TypeVar

from streamhash._support.display import parse_size, printable
from streamhash._support.machine import available_cores, available_memory
from streamhash.errors import SetupError, StreamHashWarning, UsageError

T = TypeVar("T")

# Threads that import two parts of one package at once can be handed half-made modules.
_IMPORTING = threading.RLock()


def whole_number(name: str, value: object, low: int, high: int | None = None) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= low and (high is None or number <= high):
            return number
    span = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
    raise UsageError(f"{name} must be a whole number {span}, not {value!r}")


def positive_number(name: str, value: object, high: float = math.inf) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number <= high and math.isfinite(number):
            return number
    span = "" if high == math.inf else f" and at most {high:g}"
    raise UsageError(f"{name} must be a finite number above 0{span}, not {value!r}")


def one_of(name: str, value: T, choices: Collection[T]) -> T:
    if value not in list(choices):
        raise UsageError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def seed_value(seed: object) -> int:
    return whole_number("seed", seed, 0, 2**64 - 1)


def thread_count(threads: int | None) -> int:
    """Return `threads` once checked, or else the number of cores that this process may use."""
    if threads is not None:
        return whole_number("threads", threads, 1, 1024)
    return available_cores()


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional package, or raise an error that names the extra which provides it."""
    try:
        with _IMPORTING:
            return import_module(module)
    except ImportError as error:
        raise SetupError(
            f"{purpose} needs {module.partition('.')[0]} ({error}): "
            f"install streamhash with the extra [{extra}]"
        ) from error


def warn(message: str) -> None:
    """Warn, blaming the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("streamhash."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StreamHashWarning, stacklevel=level)


def note(message: str) -> None:
    """Tell of a guess that is probably right. Commands print it, and programs can log it."""
    logging.getLogger("streamhash").info(printable(message))


def memory_budget(memory: int | str | None) -> int:
    """Return the budget in bytes. By default it is three quarters of the free memory."""
    return available_memory() * 3 // 4 if memory is None else parse_size("memory", memory)

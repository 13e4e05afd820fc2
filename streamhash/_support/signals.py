"""Removing temporary files and stopping child processes when a signal ends the process."""

import os
import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path

_SIGNALS = (signal.SIGTERM, signal.SIGHUP)
_clean_ups: list[Callable[[], object]] = []


def _clean_up_and_die(number: int, frame: object) -> None:
    """Clean up, and then end as the signal would have.

    It does not raise, since a compiler's callback or a finaliser would swallow the exception.
    """
    for clean_up in _clean_ups:
        clean_up()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # a container's first process is immune to the default action


@contextmanager
def if_terminated(clean_up: Callable[[], object]) -> Iterator[None]:
    """Call `clean_up` if SIGTERM or SIGHUP ends the process within this block.

    A program's own handler is left alone, and only the main thread can set one.
    """
    on_main = threading.current_thread() is threading.main_thread()
    taken = [
        number for number in _SIGNALS if on_main and signal.getsignal(number) == signal.SIG_DFL
    ]
    _clean_ups.append(clean_up)
    for number in taken:
        signal.signal(number, _clean_up_and_die)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        _clean_ups.remove(clean_up)


def remove(path: Path) -> None:
    """Remove a file or a folder, as far as that can be done."""
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


def removed_if_terminated(path: Path) -> AbstractContextManager[None]:
    return if_terminated(partial(remove, path))

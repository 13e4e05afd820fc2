"""Removing temporary files when the process is terminated by a signal."""

import os
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_SIGNALS = (signal.SIGTERM, signal.SIGHUP)
_paths_to_remove: list[Path] = []


def _clean_up_and_die(number: int, frame: object) -> None:
    """Remove the temporary files, and then end as the signal would have.

    It does not raise, since a compiler's callback or a finaliser would swallow the exception.
    """
    for path in _paths_to_remove:
        shutil.rmtree(path, ignore_errors=True)
        with suppress(OSError):
            path.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # a container's first process is immune to the default action


@contextmanager
def removed_if_terminated(path: Path) -> Iterator[None]:
    """Remove `path` if SIGTERM or SIGHUP ends the process within this block.

    A program's own handler is left alone, and only the main thread can set one.
    """
    on_main = threading.current_thread() is threading.main_thread()
    taken = [
        number for number in _SIGNALS if on_main and signal.getsignal(number) == signal.SIG_DFL
    ]
    _paths_to_remove.append(path)
    for number in taken:
        signal.signal(number, _clean_up_and_die)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        _paths_to_remove.remove(path)

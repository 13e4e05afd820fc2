"""The `streamhash` command. Nothing heavy is imported until the arguments have been accepted."""

import gc
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any

from streamhash._support.display import printable, reason, without_secrets
from streamhash.cli.arguments import parse_arguments
from streamhash.errors import StreamHashError, StreamHashWarning, UsageError

_COLLECTING_THRESHOLD = 200_000  # new objects: importing numba makes many, and no garbage
_INTERRUPTED, _BROKEN_PIPE = 130, 141  # as the shell reports SIGINT and SIGPIPE


def _say(kind: str, message: str) -> None:
    lines = map(printable, without_secrets(message).split("\n"))
    print(f"streamhash: {kind}:", "\n".join(lines), file=sys.stderr)


def _show_warning(shown: list[str], message: Warning | str, *place: Any, **options: Any) -> None:
    """Print each warning once, and keep it for the report."""
    if (text := without_secrets(str(message))) not in shown:
        shown.append(text)
        _say("warning", text)


class _Notes(logging.Handler):
    """Prints each of the library's notes once, and keeps them for the report."""

    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.messages:
            self.messages.append(message)
            _say("note", message)

    @contextmanager
    def listening(self) -> Iterator[list[str]]:
        logger = logging.getLogger("streamhash")
        level = logger.level
        logger.setLevel(logging.INFO)
        logger.addHandler(self)
        try:
            yield self.messages
        finally:
            logger.removeHandler(self)
            logger.setLevel(level)


def _fail(error: BaseException, message: str, status: int) -> int:
    _say("error", "\n".join([message, *getattr(error, "__notes__", ())]))
    return status


def main(argv: Sequence[str] | None = None) -> int:
    args = parse_arguments(sys.argv[1:] if argv is None else argv)
    if getattr(args, "memory", None):  # Arrow's own allocator keeps a hundred megabytes to hand
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", StreamHashWarning)
            args.warnings = []
            warnings.showwarning = partial(_show_warning, args.warnings)
            from streamhash._support.jit import Compilations

            command = import_module(f"streamhash.cli.commands.{args.command}")
            args.compilations = Compilations(
                lambda: _say("note", "compiling for this CPU; later runs start quickly")
            )
            with args.compilations.listening(), _Notes().listening() as args.notes:
                status: int | None = command.run(args)
            sys.stdout.flush()
    except StreamHashError as error:
        return _fail(error, str(error), 2 if isinstance(error, UsageError) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit flushes again
        return _BROKEN_PIPE
    except OSError as error:
        return _fail(error, reason(error), 1)
    except MemoryError as error:
        return _fail(error, f"out of memory: {reason(error)}", 1)
    except KeyboardInterrupt as error:
        return _fail(error, "interrupted", _INTERRUPTED)
    return status or 0


def script() -> int:
    """Run the command as a process of its own, which need not tidy its memory when it ends."""
    gc.set_threshold(_COLLECTING_THRESHOLD)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on our cores
    status = main()
    gc.freeze()
    return status

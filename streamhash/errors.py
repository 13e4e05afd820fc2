"""The exceptions and the warning that streamhash raises."""


class StreamHashError(Exception):
    """The base of every error that streamhash raises on purpose."""


class UsageError(StreamHashError, ValueError):
    """An argument is out of range or contradicts another."""


class InputError(StreamHashError):
    """The input cannot be read, or does not suit the task."""


class ParseError(InputError):
    """A line or a record cannot be read.

    Parameters
    ----------
    path : str
        The name of the file.
    line : int
        The number of the line, from 1. In a file without lines it counts the rows.
    cause : str
        What is wrong.
    text : str, optional
        The text at fault, shortened and printable.
    """

    def __init__(self, path: str, line: int, cause: str, text: str = "") -> None:
        super().__init__(path, line, cause, text)
        self.path = path
        self.line = line
        self.cause = cause
        self.text = text

    def __str__(self) -> str:
        near = f": '{self.text}'" if self.text else ""
        return f"{self.path}:{self.line}: {self.cause}{near}"


class StoreError(StreamHashError):
    """A store is missing, damaged, unfinished, in use or cannot be written."""


class ModelError(StreamHashError):
    """A model cannot be trained, loaded or applied to the given rows."""


class SetupError(StreamHashError):
    """An optional package, a driver or a device is missing."""


class StreamHashWarning(UserWarning):
    """The work went through, but the result is probably not what was wanted."""

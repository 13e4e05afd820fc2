"""Formatting sizes, labels and users' text for people to read, and parsing the sizes they write."""

import re

from streamhash.errors import UsageError

_UNITS = ("", "K", "M", "G", "T", "P")


def printable(text: str) -> str:
    """Escape every character that a terminal would obey or not show."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def excerpt(raw: bytes, limit: int = 60) -> str:
    """Return the printable start of some bytes, for an error message."""
    text = raw[: 4 * limit + 1].decode("utf-8", "backslashreplace")
    return printable(text[:limit]) + ("..." if len(text) > limit else "")


def without_secrets(text: str) -> str:
    """Remove the password and the query, which may be a signature, from each URL."""
    text = re.sub(r"(?<=\w://)[^/\s]*@", "", text)
    return re.sub(r"(\w://[^\s?]*)\?[^\s'\"]*", r"\1", text)


def reason(error: BaseException) -> str:
    """An exception's message, without the errno and the path that our messages give already."""
    return without_secrets(getattr(error, "strerror", None) or str(error) or type(error).__name__)


def format_number(value: float) -> str:
    """The shortest text that reads back as `value`, without a point for whole numbers."""
    return repr(float(value)).removesuffix(".0")


def only_if(condition: object, text: str) -> str:
    return text if condition else ""


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in `1 row` and `2,000 rows`."""
    return f"{count:,} {noun}{only_if(count != 1, 's')}"


def format_size(size: float) -> str:
    power = min(max(int(size).bit_length() - 1, 0) // 10, len(_UNITS) - 1)
    return f"{size / 1024**power:.1f} {_UNITS[power]}iB" if power else f"{size:.0f} B"


def parse_size(name: str, size: int | str) -> int:
    """Bytes from a number or from text like `512M` or `1.5GiB`. Units are powers of 1,024."""
    match = re.fullmatch(
        r"(\d+\.?\d*(?:E\+?\d\d?)?) *(?:([KMGTP])I?)?B?", str(size).strip().upper()
    )
    count = int(float(match[1]) * 1024 ** _UNITS.index(match[2] or "")) if match else 0
    if count < 1:
        raise UsageError(f"{name} must be a size such as 512M or 2G, not {size!r}")
    return count


def format_label(label: float | str) -> str:
    if isinstance(label, bool):
        return str(label).lower()
    return printable(label) if isinstance(label, str) else format_number(label)


def without_formula(text: str) -> str:
    """Put an apostrophe before a text that a spreadsheet would take for a formula."""
    is_number = re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", text)
    return "'" + text if text.lstrip().startswith(tuple("=+-@\"'")) and not is_number else text


def tsv_cell(value: float | str) -> str:
    """Format a value so that it stays one cell, and no spreadsheet takes it for a formula."""
    text = format_label(value.replace("\\", "\\\\") if isinstance(value, str) else value)
    return without_formula(text)

"""What a parser of any format reports of a block, besides its rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from streamhash._support.jit import Array
from streamhash.sources.tally import Census

Vet: TypeAlias = Callable[[Array, Array], dict[int, str]]
"""Given `indptr` and `ids`, the rows that cannot be used and why."""


@dataclass(frozen=True, order=True)
class BadLine:
    line: int  # within the block, from 0
    cause: str
    text: str = ""


@dataclass
class Account:
    """What became of a block's lines."""

    lines: int = 0
    rows: int = 0
    bad_count: int = 0
    bad_lines: list[BadLine] = field(default_factory=list)  # at least the first EXAMPLES
    census: Census = field(default_factory=Census)
    declared_rows: int | None = None  # by an extreme-classification header

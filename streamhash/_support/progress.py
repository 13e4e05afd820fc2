"""Progress bars, on standard error."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(shown: bool, description: str, total: float | None, unit: str) -> "tqdm[Any]":
    return tqdm(
        desc=description,
        total=total,
        unit=unit,
        unit_scale=unit in ("B", "row"),
        unit_divisor=1024 if unit == "B" else 1000,
        disable=not shown,
        leave=False,
        file=sys.stderr,
    )

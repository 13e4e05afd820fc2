"""pyarrow, which is imported only when a file needs it."""

from typing import Any

from streamhash._support.checks import import_extra


def arrow(module: str = "pyarrow") -> Any:
    return import_extra(module, "tables", "reading Parquet or Arrow")

"""Choosing the hasher's settings that were not given, from a sample of the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamhash.formats.scan import ScanOptions
from streamhash.hashing.encoder import grouped
from streamhash.hashing.entries import MAX_COLUMNS
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.schemes import scheme_of
from streamhash.jobs.sampling import sample_rows
from streamhash.rows import Batch
from streamhash.sources.finding import Source

_SAMPLE_BYTES = 2 << 20
_BINS_PER_FEATURE = 16  # a row then loses about one feature in 32 to another in its bin
_MOST_BINS = 16_384
_LONG_ROW = 2048  # beyond this a row is sampled in any case, and more bins cost more than they give


def _bins_for(hasher: MinHasher, sample: Batch) -> int:
    sizes = (
        grouped(hasher, sample.indptr, sample.ids).sizes
        if hasher.interactions
        else np.diff(sample.indptr)
    )
    k, size = hasher.k, sizes.mean() if len(sizes) else 0
    while size <= _LONG_ROW and k < min(_BINS_PER_FEATURE * size, _MOST_BINS):
        k *= 2
    return k


def choose_hasher(
    sources: Sequence[Source], options: ScanOptions, given: Mapping[str, Any]
) -> tuple[MinHasher, list[Source]]:
    """The hasher, and the sources as the job must then be given them."""
    settings: dict[str, Any] = {"scheme": "sparse", **given}
    if settings["scheme"] == "sparse" and "k" not in given and "b" in given:
        most = max(MAX_COLUMNS >> max(given["b"], 0), 1)
        settings["k"] = min(MinHasher(scheme="sparse").k, most)
    hasher = MinHasher(**settings)
    if not scheme_of(hasher).is_sparse or "k" in given:
        return hasher, list(sources)
    sample, sources = sample_rows(sources, options, _SAMPLE_BYTES)
    k = _bins_for(hasher, sample)
    if "b" in given:
        return replace(hasher, k=min(k, MAX_COLUMNS >> hasher.b)), sources
    return MinHasher(k=k, **settings), sources

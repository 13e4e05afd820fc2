"""Statistics of parsed rows, and warnings about rows that are valid but probably not as meant."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamhash._support.checks import warn
from streamhash.rows import Batch
from streamhash.sources.progress import RowStats, SourceProgress, names_of

_LARGEST_LABEL = 31  # that is taken for one when it comes as an id


def stats_of(batch: Batch, has_own_ids: bool) -> RowStats:
    """Count a batch's rows by what they lack. Only ids that a file has itself are looked at."""
    is_filled = batch.indptr[1:] > batch.indptr[:-1]
    unlabelled = np.isnan(batch.labels)
    if batch.targets.label_set_sizes is not None:
        unlabelled &= batch.targets.label_set_sizes == 0
    stats = RowStats(
        empty_rows=len(batch) - int(np.count_nonzero(is_filled)),
        unlabelled_rows=int(np.count_nonzero(unlabelled)),
        label_names=batch.targets.names,
    )
    if not has_own_ids or not len(filled := np.flatnonzero(is_filled)):
        return stats
    firsts, lasts = batch.ids[batch.indptr[filled]], batch.ids[batch.indptr[filled + 1] - 1]
    return replace(
        stats,
        weight_like_rows=int(np.count_nonzero(unlabelled[filled] & (firsts <= _LARGEST_LABEL))),
        id_range=(int(firsts.min()), int(lasts.max())),
    )


def look_like_weights(stats: RowStats) -> bool:
    """Whether every row without a label has an id that could have been one."""
    return 0 < stats.unlabelled_rows == stats.weight_like_rows


def warn_of_featureless(source_progress: Sequence[SourceProgress]) -> None:
    if bare := [each for each in source_progress if 0 < each.rows == each.stats.empty_rows]:
        warn(
            f"no row of {names_of(bare)} has a feature, yet its {sum(t.rows for t in bare):,} "
            "lines count as rows; is it labels, weights or predictions, and not data?"
        )

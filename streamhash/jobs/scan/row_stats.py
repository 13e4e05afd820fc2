"""Statistics of parsed rows, and warnings about rows that are valid but probably not as meant."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamhash._support.checks import warn
from streamhash.rows import Batch, Targets
from streamhash.sources.progress import RowStats, SourceProgress, names_of

_LARGEST_LABEL = 31  # that is taken for one when it comes as an id


def label_stats(targets: Targets) -> RowStats:
    unlabelled = int(np.count_nonzero(~targets.are_labelled))
    return RowStats(unlabelled_rows=unlabelled, label_names=targets.names)


def stats_of(batch: Batch, has_own_ids: bool) -> RowStats:
    """Count a batch's rows by what they lack. Only ids that a file has itself are looked at."""
    if batch.targets.fields is not None:
        return label_stats(batch.targets)
    is_filled = batch.indptr[1:] > batch.indptr[:-1]
    empty_rows = len(batch) - int(np.count_nonzero(is_filled))
    stats = replace(label_stats(batch.targets), empty_rows=empty_rows)
    if not has_own_ids or not len(filled := np.flatnonzero(is_filled)):
        return stats
    firsts, lasts = batch.ids[batch.indptr[filled]], batch.ids[batch.indptr[filled + 1] - 1]
    unlabelled = ~batch.targets.are_labelled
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

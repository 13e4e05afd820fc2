"""Statistics of parsed rows, and warnings about rows that are valid but probably not as meant."""

from collections.abc import Sequence

import numpy as np

from streamhash._support.checks import warn
from streamhash.rows import Batch
from streamhash.sources.progress import RowStats, SourceProgress, names_of

_LARGEST_LABEL = 31  # that is taken for one when it comes as an id


def stats_of(batch: Batch) -> RowStats:
    filled = np.flatnonzero(batch.indptr[1:] > batch.indptr[:-1])
    unlabelled = np.isnan(batch.labels)
    if batch.targets.label_set_sizes is not None:
        unlabelled &= batch.targets.label_set_sizes == 0
    if not len(filled):
        return RowStats(
            len(batch), int(np.count_nonzero(unlabelled)), label_names=batch.targets.names
        )
    firsts, lasts = batch.ids[batch.indptr[filled]], batch.ids[batch.indptr[filled + 1] - 1]
    return RowStats(
        empty_rows=len(batch) - len(filled),
        unlabelled_rows=int(np.count_nonzero(unlabelled)),
        weight_like_rows=int(np.count_nonzero(unlabelled[filled] & (firsts <= _LARGEST_LABEL))),
        id_range=(int(firsts.min()), int(lasts.max())),
        label_names=batch.targets.names,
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

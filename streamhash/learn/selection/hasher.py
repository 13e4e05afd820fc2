"""Choosing the hasher's settings that were not given, from a sample of the rows."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamhash._support.display import only_if
from streamhash._support.jit.compiler import Array
from streamhash._support.mixing import random_order
from streamhash.errors import ModelError, UsageError
from streamhash.features.values import column_ids
from streamhash.formats.reading import LIBSVM, Reading
from streamhash.hashing.encoder import grouped
from streamhash.hashing.entries import MAX_COLUMNS
from streamhash.hashing.hasher import MinHasher, settings_of
from streamhash.hashing.scaling import MAX_SCALED_COLUMNS
from streamhash.hashing.schemes import scheme_of
from streamhash.jobs.pipeline import total_bytes
from streamhash.jobs.queries import view_in_memory
from streamhash.jobs.sampling import sample_rows
from streamhash.jobs.scan.options import ScanOptions
from streamhash.learn.data.labels import task_name
from streamhash.learn.data.task import read_labels, with_default_loss
from streamhash.learn.model.choice import Trial
from streamhash.learn.policy import Policy
from streamhash.learn.selection.search import LEAST_ROWS, Search, Variant
from streamhash.learn.settings import Params, Settings
from streamhash.learn.solvers import INCREMENTAL_SOLVER
from streamhash.rows import Batch, offsets
from streamhash.sources.source import Source
from streamhash.store.view import View

_BINS_PER_FEATURE = 16  # a row then loses about one feature in 32 to another in its bin
_MOST_BINS = 16_384  # which leaves 10 bits of an entry for the code
_LONG_ROW, _LONG_ROW_BINS = 2048, 8192  # such rows are sampled in any case, so each bin costs time
# LibSVM rows are a table if they have so few columns, so well filled. Text has more, and emptier.
_TABLE_COLUMNS, _TABLE_DENSITY = 4096, 0.05
_SMALL_TABLE_K = 1000
_BYTES_PER_PAIR = 10  # as text
_TRIAL_K = 256  # enough to rank hashers, in a fraction of a second each
_TRIAL = Params(
    INCREMENTAL_SOLVER, C=10.0, passes=4
)  # between what sparse and what full codes want
_TRIAL_FOLDS = 2


def exact_hashing(hasher: object) -> dict[str, Any]:
    """Return the settings that leave nothing of a caller's hasher open, if one is given."""
    if hasher is None:
        return {}
    if not isinstance(hasher, MinHasher):
        raise UsageError(f"hasher must be a MinHasher, not {hasher!r}")
    return {"hashing": {"scaling": None} | settings_of(hasher), "standardize": False}


def with_given_hashing(stored: MinHasher, settings: Settings) -> MinHasher:
    """Return a store's hasher with the settings that are given, which the store will then check."""
    is_standardised = stored.scaling is not None
    if "scaling" not in settings.hashing and settings.standardize not in (None, is_standardised):
        raise UsageError("the store was not standardised in this way, and that cannot change")
    return replace(stored, **settings.hashing)


def sparse_hasher(given: Mapping[str, Any], sample: Batch) -> MinHasher:
    if "k" in given:
        return MinHasher(**{**given, "scheme": "sparse"})
    hasher = MinHasher(**{**given, "scheme": "sparse", "k": 1})
    sizes = np.diff(sample.indptr)
    if hasher.interactions:
        sizes = grouped(hasher, sample.indptr, sample.ids).sizes
    k = scheme_of(hasher).default_k
    size = sizes.sum() / max(len(sizes), 1)
    most = _MOST_BINS if size <= _LONG_ROW else _LONG_ROW_BINS
    while k < min(_BINS_PER_FEATURE * size, most):
        k *= 2
    if "b" in given:
        k = min(k, MAX_COLUMNS >> hasher.b)
    return MinHasher(**{**given, "scheme": "sparse", "k": k})


def _is_table(sample: Batch) -> bool:
    """Tell whether LibSVM rows are a table: few columns, well filled, with differing values."""
    if sample.values is None or not len(sample.ids) or np.ptp(np.abs(sample.values)) == 0:
        return False
    columns = len(np.unique(sample.ids))
    return columns <= _TABLE_COLUMNS and len(sample.ids) >= _TABLE_DENSITY * columns * len(sample)


def hasher_search(
    hasher: MinHasher, rows: Batch, settings: Settings, trials: list[Trial], title: str = ""
) -> Search:
    """Return a search that starts from a hasher, with Params that suit most."""
    view, title = _trial_view(hasher, rows, title)
    labels = read_labels(view, settings)
    search = Search(view, labels, settings, trials, title=title, folds=_TRIAL_FOLDS)
    search.best = Variant(search.best.features, _TRIAL)
    return search


def hasher_variant(search: Search, hasher: MinHasher, rows: Batch, title: str = "") -> Variant:
    return Variant(search.features(*_trial_view(hasher, rows, title)), _TRIAL)


def _trial_view(hasher: MinHasher, rows: Batch, title: str) -> tuple[View, str]:
    title += f"--scheme {hasher.scheme}" + only_if(hasher.scaling, " --standardize")
    if not scheme_of(hasher).is_sparse:
        hasher = replace(hasher, k=min(hasher.k, _TRIAL_K))
    return view_in_memory(hasher, rows), title


def trial_rows(rows: int, count: int, settings: Settings) -> Array:
    """Return so many of the rows at random. Those of a history stay in their order."""
    chosen = random_order(settings.seed, rows)[:count]
    return np.sort(chosen) if settings.is_history else chosen


def gain_needed(search: Search, hasher: MinHasher, total_rows: float) -> float:
    """Return the share of the loss that a hasher must save, which grows with its further cost."""
    policy = search.policy
    if scheme_of(hasher).is_sparse or not search.view.is_sparse:
        return policy.hasher_gain
    return policy.hasher_gain * math.pow(max(total_rows / policy.cheap_rows, 1), 0.6)


def trial_settings(view: View, settings: Settings) -> Settings:
    """Return the settings for trials on a sample, with the task that its labels show."""
    settings = replace(settings, sample_weight=None, vw_bins=None, metric=None)
    labels = read_labels(view, settings, may_regress=True)
    try:
        labels.costs(settings.class_weight)
    except UsageError:  # the sample may lack a class, and if all the rows do the job will say so
        settings = replace(settings, class_weight=None)
    task = task_name(labels.is_regression, labels.multilabel)
    return replace(with_default_loss(settings, labels, view.reading), task=task)


def best_hasher(
    hashers: list[MinHasher],
    sample: Batch,
    settings: Settings,
    trials: list[Trial],
    total_rows: float,
) -> MinHasher:
    """Return the first hasher, unless another does clearly better on held-out rows.

    On a large input the sparse scheme comes first, as the others would cost many times as much.
    """
    policy = settings.policy
    count = policy.hasher_trial_rows
    if total_rows > policy.cheap_rows:
        count = policy.costly_hasher_trial_rows
        hashers = sorted(hashers, key=lambda hasher: not scheme_of(hasher).is_sparse)
    best, *others = hashers
    if not others or len(sample) < LEAST_ROWS:
        return best
    rows = sample.take(trial_rows(len(sample), count, settings))
    with suppress(ModelError):
        settings = trial_settings(
            view_in_memory(replace(best, k=min(best.k, _TRIAL_K)), rows), settings
        )
        search = hasher_search(best, rows, settings, trials)
        for hasher in others:
            gain = gain_needed(search, hasher, total_rows)
            if search.keep_if_better(hasher_variant(search, hasher, rows), gain=gain):
                best = hasher
    return best


def _numeric_part(sample: Batch, reading: Reading) -> Batch:
    """Return the sample without its categories, which need no scaling and may be countless."""
    if not (reading.categorical or reading.plan) or sample.values is None:
        return sample
    kept = np.isin(sample.ids, column_ids(reading.numeric))
    return Batch(
        offsets(kept)[sample.indptr], sample.ids[kept], sample.values[kept], sample.targets
    )


def hasher_candidates(
    settings: Settings, sample: Batch, reading: Reading, is_small: bool
) -> list[MinHasher]:
    """List the hashers that are worth trying, the likeliest first."""
    if _is_fully_given(settings):
        return [MinHasher(**settings.hashing)]
    given, standardize = settings.hashing, settings.standardize
    is_table = _is_table(sample) if reading.is_libsvm else bool(reading.numeric)

    def with_scalings(hasher: MinHasher) -> list[MinHasher]:
        may_scale = is_table and len(reading.numeric) <= MAX_SCALED_COLUMNS
        if not (standardize or (standardize is None and may_scale)):
            return [hasher]
        scaled = hasher.standardized(_numeric_part(sample, reading))
        if standardize:
            return [scaled]
        return [scaled, hasher]

    if "scheme" in given:
        hasher = MinHasher(**given)
        if scheme_of(hasher).is_sparse and not standardize:
            return [sparse_hasher(given, sample)]
        return with_scalings(hasher)
    if not standardize and (given.get("interactions") or not is_table):
        return [sparse_hasher(given, sample)]
    defaults: dict[str, Any] = {"scheme": "weighted"}
    if is_small:
        defaults["k"] = _SMALL_TABLE_K
    hashers = with_scalings(MinHasher(**{**defaults, **given}))
    if not (standardize or "b" in given):
        hashers.append(sparse_hasher(given, sample))
    return hashers


def _is_fully_given(settings: Settings) -> bool:
    if "scheme" not in settings.hashing or settings.standardize:
        return False
    scheme = scheme_of(MinHasher(**settings.hashing))
    if scheme.is_sparse:
        return "k" in settings.hashing
    return not scheme.takes_scaling or settings.standardize is not None


def choose_hasher(
    sources: Sequence[Source], options: ScanOptions, settings: Settings, trials: list[Trial]
) -> tuple[MinHasher, list[Source], float | None]:
    """Choose a hasher. Also return the sources to use, and an estimate of their rows.

    Sampling may have read from a pipe, which is therefore sampled only if there is a choice.
    """
    size = settings.policy.hasher_sample_bytes
    if _is_fully_given(settings) and (total_bytes(sources) or 0) <= size:
        return MinHasher(**settings.hashing), list(sources), None
    sample, share, sources = sample_rows(sources, options, size)
    is_small = is_small_input(sources, settings.policy)
    hashers = hasher_candidates(settings, sample, options.reading, is_small)
    rows = len(sample) / share
    return best_hasher(hashers, sample, settings, trials, rows), sources, rows


def hasher_for_batch(rows: Batch, settings: Settings, trials: list[Trial]) -> MinHasher:
    is_small = _BYTES_PER_PAIR * len(rows.ids) < settings.policy.small_table_bytes
    sample = rows.take(random_order(settings.seed, len(rows))[: settings.policy.sample_rows.least])
    hashers = hasher_candidates(settings, sample, LIBSVM, is_small)
    return best_hasher(hashers, sample, settings, trials, len(rows))


def is_small_input(sources: Sequence[Source], policy: Policy) -> bool:
    return (total_bytes(sources) or math.inf) < policy.small_table_bytes

"""Learning while the files are parsed, in one pass and with no store.

It suits a large input whose rows come in no particular order. Any other is hashed into a store,
from which the solver takes the rows shuffled.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from streamhash._support.jit.compiler import Array
from streamhash._support.progress import progress_bar
from streamhash._support.threads import identity
from streamhash.formats.data_file import splittable_dialect
from streamhash.formats.labels import numbers_of, truth_aliases, with_aliases
from streamhash.hashing.encoder import CpuEncoder, scheme_tables
from streamhash.hashing.entries import Entries
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.schemes import scheme_of
from streamhash.hashing.schemes.sparse import set_columns
from streamhash.jobs.pipeline import Pipeline, total_bytes
from streamhash.jobs.queries import view_in_memory
from streamhash.jobs.sampling import sample_rows
from streamhash.jobs.scan.row_stats import warn_of_featureless
from streamhash.learn.data.expansion import Expansion, make_expansion
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.loaders import RowLoaders
from streamhash.learn.data.matrix import RowBlock, expand_entries
from streamhash.learn.data.task import warn_of_unlabelled
from streamhash.learn.fitting import model_of
from streamhash.learn.model.model import Model
from streamhash.learn.selection.coding import Coding
from streamhash.learn.settings import Settings
from streamhash.learn.solvers.online import OnlineLearner
from streamhash.learn.solvers.problem import Problem
from streamhash.rows import Batch, Targets
from streamhash.sources.progress import names_of, total_stats, warn_of_skipped_lines
from streamhash.store.view import View

ENOUGH_ROWS = 1_000_000  # of which one pass will do; of a table, half as many
_SAMPLE_BYTES = 4 << 20, 24 << 20
_SAMPLE_SHARE = 40
_MOST_OUTPUTS = 4  # each has a weight and a sum of squares for every column that could occur
_TABLE_CAUTION = 2.0  # so many rows of a table leave time for smaller steps, which are less noisy
_RUNS, _MOST_DRIFT = 64, 0.02  # the share of the labels' variance that their place may explain


class UnknownClassError(Exception):
    """A label turned up that the sample did not have, so the one pass cannot go on."""


def large_sample(coding: Coding, settings: Settings) -> tuple[View, float] | None:
    """Return a fair sample's codes and the number of all rows, if those are enough for one pass."""
    options, sources, hasher, table, rows = coding
    weighs_all = settings.sample_weight is not None or settings.class_weight == "balanced"
    if settings.client or weighs_all or settings.vw_bins or not scheme_of(hasher).is_sparse:
        return None
    if (
        rows is None
        or rows < ENOUGH_ROWS / (2 if options.scan.reading.is_table else 1)
        or hasher.interactions
        or any(each.is_pipe for each in sources)
    ):
        return None
    reading = options.scan.reading
    if table and reading.plan:
        return (table.view(reading.plan, hasher), rows) if table.is_fair else None
    dialects = (splittable_dialect(each, reading) for each in sources)
    if not all(each and each.format != "parquet" for each in dialects):
        return None
    size = int(np.clip((total_bytes(sources) or 0) // _SAMPLE_SHARE, *_SAMPLE_BYTES))
    batch = sample_rows(sources, options.scan, size)[0]
    return replace(view_in_memory(hasher, batch), reading=reading), rows


def _is_in_any_order(labels: Labels) -> bool:
    """Tell whether a sample's labels hardly depend on their place in the input."""
    targets = labels.targets_of(np.arange(labels.rows), range(labels.outputs)).astype(float)
    means = np.array([run.mean(axis=0) for run in np.array_split(targets, min(_RUNS, labels.rows))])
    by_chance = 2 * _RUNS / labels.rows
    return bool(np.all(means.var(axis=0) <= (_MOST_DRIFT + by_chance) * targets.var(axis=0)))


def suits_one_pass(sample: View, labels: Labels, settings: Settings) -> bool:
    table_bytes = 8 * (sample.k << sample.b) * labels.outputs
    fits = labels.outputs <= _MOST_OUTPUTS and 2 * table_bytes <= settings.memory
    return fits and not labels.multilabel and _is_in_any_order(labels)


class _BatchLabels:
    """Reads batches' labels as the sample's were read. A row without one gets no weight."""

    def __init__(self, sampled: Labels, skips_unlabelled: bool) -> None:
        self._sampled, self._skips = sampled, skips_unlabelled
        self._numbers = numbers_of(sampled.classes)
        self._aliases = truth_aliases(sampled.classes)
        self._order = self._numbers.argsort()

    def of(self, targets: Targets) -> Labels:
        labels = with_aliases(targets.labels, self._aliases)
        sampled = self._sampled
        is_labelled = ~np.isnan(labels)
        weights = targets.weights
        if not is_labelled.all():
            weights = is_labelled * (1.0 if weights is None else weights)
        members: Array
        if sampled.is_regression:
            members = np.nan_to_num(labels - sampled.centre) / sampled.spread
            are_known = not targets.names
        else:
            members = self._order.take(
                self._numbers.searchsorted(labels, sorter=self._order), mode="clip"
            )
            are_known = np.array_equal(self._numbers[members] == labels, is_labelled)
        if (
            not are_known
            or targets.label_set_sizes is not None
            or not (self._skips or is_labelled.all())
        ):
            raise UnknownClassError
        return replace(sampled, rows=len(labels), members=members, weights=weights)


def _expanded(
    batch: Batch, encoder: CpuEncoder, hasher: MinHasher, expansion: Expansion
) -> RowBlock:
    if batch.values is None or (batch.values == 1).all():
        tables = scheme_tables(hasher.scheme, hasher.k, hasher.seed, 0)
        return RowBlock(*set_columns(tables, batch.indptr, batch.ids, hasher.b))
    entries = encoder.encode(batch)[0]
    assert isinstance(entries, Entries)
    return expand_entries(expansion, entries)


def fit_in_one_pass(
    coding: Coding,
    sample: View,
    labels: Labels,
    settings: Settings,
    C: float,
    started: Callable[[Problem], Problem] = identity,
) -> tuple[Model, int]:
    """Return the model, and the number of its rows. `labels` are those of the `sample`."""
    options, sources, hasher, _, _ = coding
    expansion = make_expansion(hasher, hasher.k, hasher.b, None)
    reading = options.scan.reading
    problem = Problem(
        sample,
        RowLoaders(sample),
        labels,
        expansion,
        settings,
        sample.code_count() / len(sample),
        C,
    )
    problem = replace(problem, caution=_TABLE_CAUTION if reading.is_table else 1.0)
    learner = OnlineLearner(started(problem), range(labels.outputs))
    learner.begin_pass()
    batch_labels = _BatchLabels(labels, options.scan.skip_bad_lines or not reading.is_libsvm)

    def make_handler() -> Callable[[Batch], tuple[RowBlock, Labels]]:
        encoder = CpuEncoder(hasher)
        return lambda batch: (
            _expanded(batch, encoder, hasher, expansion),
            batch_labels.of(batch.targets),
        )

    pipeline = Pipeline(sources, hasher, options)
    with (
        progress_bar(settings.progress, "training", total_bytes(sources), "B") as bar,
        closing(pipeline.processed(make_handler)) as batches,
    ):
        for block, own in batches:
            learner.learn_labelled(block, own)
            bar.update(pipeline.scan.bytes_done - bar.n)
    progress = pipeline.scan.source_progress
    warn_of_skipped_lines(progress)
    warn_of_featureless(progress)
    stats = total_stats(progress)
    warn_of_unlabelled(names_of(sources), stats.unlabelled_rows)
    columns, weights = learner.moved_weights()
    id_range = stats.id_range if reading.is_libsvm else None
    view = replace(sample, id_range=id_range, reading=reading.for_storing)
    model = model_of(
        replace(problem, view=view),
        columns,
        weights,
        learner.intercepts.astype(float),
        "none",
        True,
    )
    return model, sum(each.rows for each in progress) - stats.unlabelled_rows

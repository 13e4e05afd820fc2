"""Settling how a job's files become codes: their reading, a table's features, and the hasher."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from streamhash.features.inference.columns import Purpose
from streamhash.hashing.hasher import MinHasher
from streamhash.jobs.pipeline import JobOptions
from streamhash.learn.model.choice import Trial
from streamhash.learn.selection.features import choose_features
from streamhash.learn.selection.hasher import choose_hasher, is_small_input
from streamhash.learn.selection.screening import screened
from streamhash.learn.selection.table import TableSample
from streamhash.learn.settings import Settings
from streamhash.sources.source import Source


class Coding(NamedTuple):
    options: JobOptions  # with the reading
    sources: list[Source]  # as the job must be given them, since a pipe may have been sampled
    hasher: MinHasher
    table: TableSample | None = None  # from which a new plan was made
    rows: float | None = None  # an estimate, if a sample was taken


def choose_coding(
    sources: Sequence[Source],
    options: JobOptions,
    settings: Settings,
    trials: list[Trial],
    *,
    needs_label: bool = False,
    plans: bool = True,
) -> Coding:
    """Choose whatever the options and the settings leave open, on a sample.

    Where the scheme is given, a table keeps the plain reading unless that would misread it. Its
    codes are then those of any store that has the same hasher.
    """
    keeps_reading = "scheme" in settings.hashing and "features" not in options.given
    purpose = Purpose()
    if plans:
        purpose = Purpose("always", needs_label, settings.task, settings.memory)
    if plans and keeps_reading:
        purpose = replace(purpose, plans="if needed")
    options, sources, sample = options.with_sample(sources, None, purpose)
    reading = options.scan.reading
    settings = replace(settings, client=None)
    if sample is None or not reading.plan:
        hasher, sources, rows = choose_hasher(sources, options.scan, settings, trials)
        return Coding(options, sources, hasher, None, rows)
    reading = screened(sample, reading, options.given, settings)
    table = TableSample(sample, reading, settings)
    is_small = is_small_input(sources)
    del sample  # whose cells take more room than their values
    plan, hasher = choose_features(table, options.given, is_small, settings, trials)
    scan = replace(options.scan, reading=replace(reading, plan=plan))
    return Coding(replace(options, scan=scan), sources, hasher, table, table.total_rows)

"""The public way to copy the records that a model accepts."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from streamhash._support.files import PathLike, StorageOptions, location
from streamhash._support.jit import Array
from streamhash.curation.criterion import Criterion, Verdict, criterion_for
from streamhash.curation.ranking import Decisions, Keys
from streamhash.curation.scoring import ClusterScoring, LocalScoring, files_to_score
from streamhash.errors import InputError, UsageError
from streamhash.formats.arrow.frames import with_time_index
from streamhash.formats.reading import ReadingOptions, checked_options, feature_columns
from streamhash.hashing.encoder import MAX_FEATURES
from streamhash.jobs.copying.excerpts import first_words
from streamhash.jobs.copying.reading import Files
from streamhash.jobs.copying.writing import Destinations, KeptRecords, refuse_inputs
from streamhash.jobs.paths import are_paths
from streamhash.jobs.pipeline import job_options
from streamhash.jobs.spooling import spooled_records
from streamhash.learn.model.model import Model, load_model, with_fields
from streamhash.learn.model.scoring import has_two_classes, monitor_of
from streamhash.sources.blocks import MAX_LINE_BYTES
from streamhash.sources.source import Source

if TYPE_CHECKING:
    from distributed import Client

PERCENTILES = (1, 10, 25, 50, 75, 90, 99)


class Example(NamedTuple):
    """A record beside the cut."""

    row: int
    figure: float
    words: str  # its first few


@dataclass(frozen=True, eq=False)
class Filtering:
    """What `filter` kept and dropped. Rows count from 0, and skipped bad lines have no number.

    Attributes
    ----------
    rows : int
        How many records there were.
    kept, dropped : ndarray
        Their row numbers, in ascending order.
    kept_count : int
        How many were kept, which takes no memory to ask.
    figure : str
        What the records were judged by, such as "the probability of 'good'".
    threshold : float or None
        The figure from which records were kept. A label that had to beat several others has none.
    percentiles : dict
        How the figures are spread. Beyond 200,000 records these come from a random sample.
    lowest_kept, highest_dropped : Example or None
        The `row`, the `figure` and the first `words` of the record on either side of the cut.
    drift : list of dict
        What `Model.drift` gives for the records.
    positive_rate : float or None
        Of two classes, the share of the records for which the model predicts the second.
    """

    rows: int
    figure: str
    threshold: float | None
    percentiles: dict[int, float]
    lowest_kept: Example | None
    highest_dropped: Example | None
    _decisions: Decisions = field(repr=False)
    drift: list[dict[str, Any]] = field(default_factory=list)
    positive_rate: float | None = None

    @property
    def kept_count(self) -> int:
        return self._decisions.kept

    @property
    def kept(self) -> Array:
        return np.flatnonzero(self._decisions.choice(0, self.rows).is_kept)

    @property
    def dropped(self) -> Array:
        return np.flatnonzero(~self._decisions.choice(0, self.rows).is_kept)


def _without_weights(model: Model) -> Model:
    """Return a model that does not read the rows' weights, which only its metrics need."""
    reading = model.reading
    if not reading.weight_column:
        return model
    ignore = (*reading.ignore, reading.weight_column)
    return with_fields(model, reading=replace(reading, weight_column=None, ignore=ignore))


def _filter_files(
    criterion: Criterion,
    best: float | None,
    files: Files,
    destinations: Destinations,
    client: Any,
    progress: bool,
) -> Filtering:
    decisions, words, model = Decisions(), dict[int, str](), criterion.model
    positives = 0
    with ExitStack() as stack:
        keys = Keys(stack)
        scoring: LocalScoring[Verdict] | ClusterScoring[Verdict]
        if client is None:
            scoring = LocalScoring(files, destinations, stack)
            for verdict, records in scoring.verdicts(model, criterion, progress):
                keys.add(verdict.keys)
                positives += verdict.positives
                if best is not None:
                    scoring.wait(records)
                    continue
                scoring.write_now(records, KeptRecords(verdict.is_kept))
                first = decisions.rows
                for place in decisions.add(verdict.keys, verdict.is_kept):
                    words[first + place] = first_words(records, place, files.options.scan.reading)
                words = {row: words[row] for row, _ in decisions.nearest.values()}
        else:
            scoring = ClusterScoring(client, files, destinations, stack)
            for verdict in scoring.verdicts(model, criterion):
                keys.add(verdict.keys)
                positives += verdict.positives
                if best is None:
                    decisions.add(verdict.keys, verdict.is_kept)
        for part in () if best is None else keys.best(round(best * len(keys))):
            decisions.add(*part)
        words |= scoring.write(decisions.choice, [row for row, _ in decisions.nearest.values()])
        spread = np.percentile(criterion.figures(keys.sample()), PERCENTILES, method="nearest")
    examples = {
        side: Example(row, float(criterion.figures(np.array(key))), words[row])
        for side, (row, key) in decisions.nearest.items()
    }
    lowest = examples.get(True)
    threshold = criterion.cut if best is None else lowest and lowest.figure
    percentiles = dict(zip(PERCENTILES, spread.tolist(), strict=True))
    return Filtering(
        decisions.rows,
        criterion.figure,
        threshold,
        percentiles,
        lowest,
        examples.get(False),
        decisions,
        positive_rate=positives / decisions.rows if has_two_classes(model) else None,
    )


def filter(
    model: Model | PathLike,
    data: Any,
    output: PathLike | None = None,
    *,
    keep: str | float | None = None,
    threshold: float | None = None,
    best: float | None = None,
    dropped: PathLike | None = None,
    threads: int | None = None,
    progress: bool = False,
    client: "Client | None" = None,
    on_error: str = "raise",
    max_line_bytes: int | str = MAX_LINE_BYTES,
    max_features: int = MAX_FEATURES,
    label_weights: bool = False,
    storage_options: StorageOptions = None,
    **reading: Unpack[ReadingOptions],
) -> Filtering:
    """Find the records that a model accepts, and write them unchanged and in order.

    Parameters
    ----------
    model : Model or path
        The model, or its file.
    data : path, list or data frame
        Files, texts, mappings or a table, as `dedupe` takes them.
    output : path, optional
        A file or a URL for the kept records, or with a trailing slash a folder that mirrors the
        input's. By default nothing is written.
    keep : str or float, optional
        The label that is wanted, by default the second of two. With neither a `threshold` nor
        `best`, a record is kept if that label is predicted for it.
    threshold : float, optional
        Keep the records whose probability of that label, or whose amount, is at least this.
    best : float, optional
        Keep this share of the records, those with the highest figures. Earlier ones win a tie.
    dropped : path, optional
        Where the other records are written, in the same way.
    client : distributed.Client, optional
        A Dask cluster that does the job on files, with the same result.
    threads, progress, on_error, max_line_bytes, max_features, label_weights, storage_options
        As for `hash_files`.
    **reading
        `text` and the other reading options of `hash_files`, for files that are written in another
        way than the model's own were.

    Returns
    -------
    Filtering
        The numbers of the `kept` and the `dropped` rows, as `dedupe` returns them, and more.

    Raises
    ------
    ValueError
        If an argument is out of range, or does not suit the model.
    StreamHashError
        If the input cannot be read, or the output cannot be written.

    Examples
    --------
    >>> result = sh.filter(sh.train("train.svm"), "test.svm", "best.svm", keep=1, best=0.1)
    >>> result.rows, len(result.kept)
    (300, 30)
    """
    read = [] if isinstance(model, Model) else [Source(location(model), location(model))]
    model = model if isinstance(model, Model) else load_model(model)
    criterion = criterion_for(model, keep, threshold, best)
    destinations = Destinations.named(output, dropped, storage_options)
    given = checked_options(reading)
    with ExitStack() as stack:
        if not are_paths(data, "paths or texts"):
            if client is not None:
                raise UsageError("a cluster filters files, and not rows in memory")
            texts = given.get("text", model.reading.text)
            data = with_time_index(data, feature_columns(model.reading))
            data = spooled_records(data, texts, stack, is_copied=destinations.are_any)
            if data is None:
                if destinations.are_any:
                    raise InputError("there are no rows to write")
                return Filtering(0, criterion.figure, threshold, {}, None, None, Decisions())
        options = job_options(
            on_error=on_error,
            threads=1 if client and threads is None else threads,
            max_line_bytes=max_line_bytes,
            max_features=max_features,
            label_weights=label_weights,
            **given,
        )
        monitor = monitor_of(model)
        files = files_to_score(_without_weights(model), data, options, storage_options, monitor)
        refuse_inputs([output, dropped], [*files.sources, *read])
        result = _filter_files(criterion, best, files, destinations, client, progress)
    return replace(result, drift=[each.to_json() for each in monitor.drift])

"""A trained linear model, which carries its hasher, and its file."""

import io
import json
import sys
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from streamhash._support.checks import one_of, positive_number, whole_number
from streamhash._support.display import reason
from streamhash._support.files import PathLike, display_name, location, output_file
from streamhash._support.jit import Array
from streamhash.errors import ModelError
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.inputs import GivenLabels, as_targets
from streamhash.jobs.queries import Query, coded_parts
from streamhash.learn.dual import LOSSES
from streamhash.learn.features import make_features, products
from streamhash.learn.labels import output_count
from streamhash.rows import Targets
from streamhash.store.format import check_version

Predictions: TypeAlias = Array | list[tuple[float, ...]]

MODEL_VERSION = 1
_ARRAYS = ("classes", "weights", "intercepts")


@dataclass(frozen=True, eq=False)
class Model:
    """What `train` returns. Its methods take a Dataset, a path or a sparse matrix.

    With two classes there is one row of `weights`, and a positive score means `classes[1]`.
    Otherwise each class has a row. A `multilabel` model predicts every class that scores above 0.
    """

    hasher: MinHasher
    k: int
    b: int
    loss: str
    C: float
    vw_bins: int | None
    multilabel: bool
    converged: bool
    classes: Array
    weights: Array = field(repr=False)
    intercepts: Array = field(repr=False)

    def decision_function(self, data: Query) -> Array:
        """The scores: (rows,) for two classes, else (rows, classes)."""
        scores = self._scores(data)
        return scores[:, 0] if len(self.weights) == 1 else scores

    def predict(self, data: Query) -> Predictions:
        """An array of labels, or for a multilabel model a list of tuples of labels."""
        parts = [predictions(self, scores) for scores, _ in scored_parts(self, data)]
        if self.multilabel:
            return [labels for part in parts for labels in part]
        return np.concatenate([np.empty(0), *parts])

    def predict_proba(self, data: Query) -> Array:
        """(rows, classes) probabilities. Unless the model is multilabel, each row's sum to 1."""
        if self.loss != "logistic":
            raise ModelError(
                f"probabilities need loss='logistic', and this model has {self.loss!r}"
            )
        scores = self._scores(data)
        logs = -np.logaddexp(0, np.hstack([scores, -scores]) if len(self.weights) == 1 else -scores)
        return np.asarray(
            np.exp(
                logs if self.multilabel else logs - np.logaddexp.reduce(logs, axis=1, keepdims=True)
            )
        )

    def score(self, data: Query, labels: GivenLabels | None = None) -> float:
        """The accuracy in [0, 1] on the labelled rows. A label set must be right in full."""
        accuracy = Accuracy(self)
        if labels is None:
            for scores, targets in scored_parts(self, data):
                accuracy.count(scores, targets)
        else:
            scores = self._scores(data)
            accuracy.count(scores, as_targets(labels, len(scores)))
        if accuracy.value is None:
            raise ModelError("there are no labelled rows to score")
        return accuracy.value

    def save(self, path: PathLike) -> None:
        """Write the model, atomically, as an .npz file without pickles."""
        fields = {name: value for name, value in vars(self).items() if name not in _ARRAYS}
        meta = {
            "format": "streamhash-model",
            "format_version": MODEL_VERSION,
            **fields,
            "hasher": asdict(self.hasher),
        }
        with output_file(path) as file:
            np.savez(file, meta=json.dumps(meta), **{name: getattr(self, name) for name in _ARRAYS})

    def _scores(self, data: Query) -> Array:
        parts = [scores for scores, _ in scored_parts(self, data)]
        return np.concatenate([np.empty((0, len(self.weights))), *parts])


def scored_parts(model: Model, data: Query, **options: Any) -> Iterator[tuple[Array, Targets]]:
    """The (rows, outputs) scores of `data` and its labels, in parts of bounded size."""
    features = make_features(model.hasher, model.k, model.b, model.vw_bins)
    for part in coded_parts(data, model.hasher, model.k, model.b, **options):
        yield products(features, part, model.weights) + model.intercepts, part.targets


def predictions(model: Model, scores: Array) -> Predictions:
    if model.multilabel:
        return [tuple(model.classes[chosen].tolist()) for chosen in scores > 0]
    best = (scores[:, 0] > 0).astype(int) if len(model.weights) == 1 else scores.argmax(axis=1)
    return np.asarray(model.classes[best])


class Accuracy:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._right = self._counted = 0
        self._saw_labels = False

    @property
    def value(self) -> float | None:
        return self._right / self._counted if self._saw_labels else None

    def count(self, scores: Array, targets: Targets) -> None:
        predicted = predictions(self._model, scores)
        labelled = len(np.unique(targets.memberships()[0]))
        self._saw_labels |= labelled > 0
        if self._model.multilabel:  # where no label is a label set too
            self._right += sum(
                set(ours) == set(true)
                for ours, true in zip(predicted, targets.label_sets(), strict=True)
            )
            self._counted += len(scores)
        else:
            self._right += int(np.count_nonzero(predicted == targets.labels))
            self._counted += labelled


def _checked(model: Model) -> Model:
    """The kernels trust a model's shape, so a file must not be able to lie about it."""
    whole_number("k", model.k, 1, model.hasher.k)
    whole_number("b", model.b, 1, model.hasher.b)
    one_of("loss", model.loss, LOSSES)
    positive_number("C", model.C)
    bins = None if model.vw_bins is None else whole_number("vw_bins", model.vw_bins, 1)
    outputs = output_count(len(model.classes), model.multilabel)
    columns = make_features(model.hasher, model.k, model.b, bins).columns
    if (model.classes.ndim, model.weights.shape, model.intercepts.shape) != (
        1,
        (outputs, columns),
        (outputs,),
    ):
        raise ValueError("its arrays have the wrong shapes")
    return model


def load_model(path: PathLike) -> Model:
    """Read a model that `Model.save` wrote."""
    name = display_name(source := location(path))
    try:
        with (
            io.BytesIO(sys.stdin.buffer.read())
            if source == "-"
            else Path(source).open("rb") as file
        ):
            if file.read(2) != b"PK":
                raise ValueError("it is no .npz file")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                meta = json.loads(str(archive["meta"]))
                if meta.pop("format") != "streamhash-model":
                    raise ValueError("it is something else")
                if problem := check_version(meta.pop("format_version"), MODEL_VERSION, name):
                    raise ModelError(problem)
                arrays = {key: np.ascontiguousarray(archive[key], np.float64) for key in _ARRAYS}
        return _checked(Model(**meta | arrays | {"hasher": MinHasher(**meta["hasher"])}))
    except (OSError, MemoryError) as error:
        raise ModelError(f"cannot read {name}: {reason(error)}") from error
    except (
        AttributeError,
        EOFError,
        KeyError,
        RuntimeError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise ModelError(
            f"{name} is not a streamhash model, or is damaged: {reason(error)}"
        ) from error

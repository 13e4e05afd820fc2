"""Checking all of a model file's shapes and types, since the kernels trust them."""

import math
from collections.abc import Mapping

import numpy as np

from streamhash._support.annotations import check_types
from streamhash._support.checks import one_of, positive_number, whole_number
from streamhash._support.jit import Array
from streamhash.formats.labels import numbers_of
from streamhash.learn.data.labels import output_count
from streamhash.learn.losses import LOSSES, REGRESSION_LOSSES
from streamhash.learn.model.pruning import PrunedWeights
from streamhash.learn.model.scoring import LinearModel, expansion_of

# Each array's number of axes, and the kinds of NumPy type that it may have.
_ARRAYS = {
    "classes": (1, "fiuU"),
    "intercepts": (1, "f"),
    "weights": (2, "f"),
    "weight_indptr": (1, "iu"),
    "weight_outputs": (1, "u"),
    "weight_values": (1, "f"),
    "columns": (1, "u"),
    "scales": (1, "f"),
    "id_range": (1, "iu"),
}
_PLAIN_FIELDS = (
    "k b loss C vw_bins multilabel converged scale choice id_range slope cut rows positive "
    "class_weight"
)


def check_arrays(arrays: Mapping[str, Array]) -> None:
    """Check a file's arrays before anything is made of them."""
    for name, (axes, kinds) in _ARRAYS.items():
        if name in arrays and (arrays[name].ndim != axes or arrays[name].dtype.kind not in kinds):
            raise ValueError(f"its array {name} has the wrong shape or type")


def check_model(model: LinearModel) -> None:
    """Check that a loaded model's parts fit together."""
    check_types(model, _PLAIN_FIELDS.split())
    if not math.isfinite(model.cut):
        raise ValueError("it has numbers that are not finite")
    whole_number("k", model.k, 1, model.hasher.k)
    whole_number("b", model.b, 1, model.hasher.b)
    one_of("loss", model.loss, LOSSES)
    positive_number("C", model.C)
    if model.slope is not None:
        positive_number("the slope", model.slope)
    if model.vw_bins is not None:
        whole_number("vw_bins", model.vw_bins, 1, 2**32)
    if (model.loss in REGRESSION_LOSSES) != (len(model.classes) < 2):
        raise ValueError("its classes do not suit its loss")
    outputs = output_count(len(model.classes), model.multilabel)
    expansion = expansion_of(model)
    if isinstance(weights := model._weights, PrunedWeights):
        weights.check(outputs, expansion.width)
    shapes = [
        (numbers_of(model.classes), (model.classes.size,)),
        (weights.values, weights.values.shape)
        if isinstance(weights, PrunedWeights)
        else (weights, (outputs, expansion.width)),
        (model.intercepts, (outputs,)),
        (model.scales, (expansion.width,)),
        (None if model.columns is None else model.columns.index, (-(-expansion.columns // 32),)),
    ]
    for array, shape in shapes:
        if array is not None and array.shape != shape:
            raise ValueError("its arrays have the wrong shapes")
        if array is not None and not np.isfinite(array).all():
            raise ValueError("it has numbers that are not finite")

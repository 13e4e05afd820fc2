"""A model's file: JSON and arrays in an .npz, without pickles. docs/format.md describes it."""

import io
import json
import math
import sys
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamhash._support.annotations import check_types
from streamhash._support.checks import one_of, positive_number, whole_number
from streamhash._support.display import reason
from streamhash._support.files import PathLike, display_name, location, output_file
from streamhash._support.jit import Array
from streamhash.errors import ModelError
from streamhash.formats.labels import numbers_of
from streamhash.hashing.schemes import scheme_of
from streamhash.learn.data.labels import output_count
from streamhash.learn.model.pruning import PrunedWeights
from streamhash.learn.model.scoring import expansion_of
from streamhash.learn.settings import LOSSES, REGRESSION_LOSSES
from streamhash.store.format import check_version

if TYPE_CHECKING:
    from streamhash.learn.model.model import Model

_FORMAT, _NEWEST_VERSION = "streamhash-model", 6
_DAMAGE = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
)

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
    "profile": (1, "u"),
    "learned_files": (1, "u"),
}
_PLAIN_FIELDS = (
    "k b loss C vw_bins multilabel converged scale choice id_range slope cut rows positive "
    "class_weight"
)


def write_archive(
    path: PathLike, version: int, meta: dict[str, Any], arrays: dict[str, Array]
) -> None:
    document = json.dumps({"format": _FORMAT, "format_version": version, **meta})
    with output_file(path) as file, zipfile.ZipFile(file, "w", compresslevel=1) as archive:
        for name, array in {"meta": np.array(document), **arrays}.items():
            mostly_zero = 2 * np.count_nonzero(array) < array.size
            archive.compression = zipfile.ZIP_DEFLATED if mostly_zero else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def read_archive(path: PathLike) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """Yield a model file's settings and arrays. An error within the block reports damage."""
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
                if meta.pop("format") != _FORMAT:
                    raise ValueError("it is something else")
                if problem := check_version(meta.pop("format_version"), _NEWEST_VERSION, name):
                    raise ModelError(problem)
                arrays = {key: archive[key] for key in archive.files if key != "meta"}
        yield meta, arrays
    except (OSError, MemoryError) as error:
        raise ModelError(f"cannot read {name}: {reason(error)}") from error
    except _DAMAGE as error:
        raise ModelError(
            f"{name} is not a streamhash model, or is damaged: {reason(error)}"
        ) from error


def check_arrays(arrays: Mapping[str, Array]) -> None:
    """Check a file's arrays before anything is made of them."""
    for name, (axes, kinds) in _ARRAYS.items():
        if name in arrays and (arrays[name].ndim != axes or arrays[name].dtype.kind not in kinds):
            raise ValueError(f"its array {name} has the wrong shape or type")


def check_model(model: "Model") -> None:
    """Check that a loaded model's parts fit together, since the kernels trust them."""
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
    if model.trees is not None:
        if not scheme_of(model.hasher).is_sparse:
            raise ValueError("its trees do not suit its scheme")
        model.trees.check(outputs)
    expansion = expansion_of(model)
    shapes: list[tuple[Array | None, tuple[int, ...]]] = [
        (numbers_of(model.classes), (model.classes.size,)),
        (model.intercepts, (outputs,)),
        (model.scales, (expansion.width,)),
    ]
    if isinstance(weights := model._weights, PrunedWeights):
        weights.check(outputs, expansion.width)
        shapes.append((weights.values, weights.values.shape))
    else:
        shapes.append((weights, (outputs, expansion.width)))
    if model.columns is not None:
        shapes.append((model.columns.index, (math.ceil(expansion.columns / 32),)))
    for array, shape in shapes:
        if array is not None and array.shape != shape:
            raise ValueError("its arrays have the wrong shapes")
        if array is not None and not np.isfinite(array).all():
            raise ValueError("it has numbers that are not finite")

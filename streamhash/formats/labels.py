"""Labels that are names. Each has a number that follows from it alone, on any worker."""

import hashlib
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from streamhash._support.display import format_number, only_if
from streamhash._support.jit import Array
from streamhash.formats.cells import composed
from streamhash.rows import Targets

_FIRST_NAME = 2**52
_NUMBER = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d{1,2})?")
LONGEST_NUMBER = 15  # digits that a double holds exactly


def is_number(label: str) -> bool:
    """Tell whether a label is a number. `007` is not, nor one too long for a double."""
    return bool(_NUMBER.fullmatch(label)) and not (label.isdigit() and len(label) > LONGEST_NUMBER)


def label_number(label: str) -> float:
    """Return the number that stands for a label: its value, or else a hash of its name."""
    if is_number(label):
        return float(label) + 0.0
    digest = hashlib.blake2b(composed(label).encode("utf-8", "replace"), digest_size=8).digest()
    return float(_FIRST_NAME + int.from_bytes(digest, "little") % _FIRST_NAME)


def names_among(labels: Iterable[str]) -> tuple[str, ...]:
    return tuple(label for label in labels if not is_number(label))


def as_written(numbers: Array, names: Iterable[str]) -> Array:
    """Turn label numbers back into labels: strings if any is a name, with "" for no label."""
    if not (known := {label_number(name): name for name in sorted(names)}):
        return numbers
    distinct, places = np.unique(numbers, return_inverse=True)
    texts = [
        known.get(each) or only_if(not math.isnan(each), format_number(each))
        for each in distinct.tolist()
    ]
    return np.asarray(np.array(texts, str)[places])


def numbers_of(classes: Array) -> Array:
    """Turn labels into their numbers, which is the reverse of `as_written`."""
    is_named = classes.dtype.kind == "U"
    return np.array(list(map(label_number, classes.tolist()))) if is_named else classes


def named_targets(label_sets: Sequence[Sequence[str]]) -> Targets:
    numbers = {
        label: label_number(label) for label in {label for row in label_sets for label in row}
    }
    targets = Targets.from_label_sets([[numbers[label] for label in row] for row in label_sets])
    return replace(targets, names=names_among(numbers))

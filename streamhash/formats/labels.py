"""Labels that are names. Each has a number that follows from it alone, on any worker."""

import hashlib
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from streamhash._support.display import format_number, only_if
from streamhash._support.jit import Array
from streamhash.formats.cells import composed
from streamhash.rows import Targets

_FIRST_NAME = 2**52
_NUMBER = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d{1,2})?")
_TRAILING_ZERO = re.compile(r"\.\d+0$")
LONGEST_NUMBER = 15  # digits that a double holds exactly


def is_number(label: str) -> bool:
    """Tell whether a label is a number. `007` is not, nor `3.10`, nor one too long for a double."""
    is_long = label.isdigit() and len(label) > LONGEST_NUMBER
    return bool(_NUMBER.fullmatch(label)) and not is_long and not _TRAILING_ZERO.search(label)


def usual_spelling(label: str) -> str:
    """Return a label as it is taken unless labels are names: `3.10` is then the number 3.1."""
    return format_number(float(label)) if "." in label and _NUMBER.fullmatch(label) else label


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


def as_names(classes: Array) -> Array:
    """Return classes that are booleans as their names, and any others as they are."""
    return np.where(classes, "true", "false") if classes.dtype == np.bool_ else classes


def numbers_of(classes: Array) -> Array:
    """Turn labels into their numbers, which is the reverse of `as_written`."""
    classes = as_names(classes)
    is_named = classes.dtype.kind == "U"
    return np.array(list(map(label_number, classes.tolist()))) if is_named else classes


def places_among(classes: Array, labels: Array) -> Array:
    """Return each label's place among the classes, or -1. Both are numbers, in any order."""
    if len(classes) == 2:  # which is several times as quick
        return np.asarray((labels == classes[0]) + 2 * (labels == classes[1]) - 1)
    order = classes.argsort()
    places = order.take(classes.searchsorted(labels, sorter=order), mode="clip")
    return np.where(classes[places] == labels, places, -1)


def named_targets(label_sets: Sequence[Sequence[str]], are_names: bool = False) -> Targets:
    """Return the targets of rows with these labels, which `are_names` if their spelling counts."""
    spelt = {
        label: label if are_names else usual_spelling(label) for label in set(chain(*label_sets))
    }
    numbers = {label: label_number(name) for label, name in spelt.items()}
    targets = Targets.from_label_sets([[numbers[label] for label in row] for row in label_sets])
    return replace(targets, names=names_among(spelt.values()))


def truth_aliases(classes: Array) -> dict[float, float]:
    """Map the numbers of True, TRUE and true to that of the one among the classes; false alike.

    Where the classes are nothing but truths, 1 and 0 are two more spellings.
    """
    if classes.dtype.kind == "f" and not np.isin(classes, (0, 1)).all():
        return {}
    names = [
        each if isinstance(each, str) else format_number(each)
        for each in as_names(classes).tolist()
    ]
    are_truths = all(name.lower() in ("true", "false", "0", "1") for name in names)
    aliases = dict[float, float]()
    for truth, digit in (("true", "1"), ("false", "0")):
        spellings = [digit] * are_truths + [truth.upper(), truth.title(), truth]
        if own := next((each for each in spellings if each in names), None):
            aliases |= {label_number(each): label_number(own) for each in spellings if each != own}
    return aliases


def with_aliases(numbers: Array, aliases: dict[float, float]) -> Array:
    for alias, number in aliases.items():
        numbers = np.where(numbers == alias, number, numbers)
    return numbers


def numbers_meant_by(label: str) -> list[float]:
    """Return the numbers of all the spellings that a label which a user names may have."""
    is_truth = label.lower() in ("true", "false")
    spellings = [label.lower(), label.title(), label.upper()] if is_truth else [label]
    return list(map(label_number, [*spellings, usual_spelling(label)]))


def against_others(targets: Targets, positive: Sequence[str]) -> Targets:
    """Return the targets with 1 for a row that has a positive label, and 0 for any other label."""
    rows, labels = targets.memberships()
    binary = np.full(len(targets.labels), np.nan)
    binary[rows] = 0
    binary[
        rows[np.isin(labels, [each for name in positive for each in numbers_meant_by(name)])]
    ] = 1
    return replace(targets, labels=binary, label_set_sizes=None, label_set_values=None, names=())

"""Choosing among the splits of a data set, so that its test rows are not learned by accident."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePosixPath

from streamhash._support.checks import note, warn
from streamhash.errors import InputError
from streamhash.sources.names import SAVED_SPLITS
from streamhash.sources.source import Source

_USUAL = ("train", "training", "test", "testing", "validation", "valid", "val", "dev", "eval")
_BY_DEFAULT = {False: _USUAL[:2], True: _USUAL[2:]}


def _by_folder(sources: Sequence[Source], roots: Sequence[str]) -> dict[str, list[Source]]:
    """Group the files of Hugging Face's `DatasetDict`, which has a folder for each split."""
    splits = defaultdict[str, list[Source]](list)
    for source in sources:
        root = next(filter(source.path.startswith, roots), None)
        splits[source.path.removeprefix(root).partition("/")[0] if root else ""].append(source)
    return splits


def _by_words(named: str, sources: Sequence[Source], wanted: str) -> dict[str, list[Source]]:
    """Group files by the first word in their paths that names a split. Others come under ""."""
    splits, spelt = defaultdict[str, list[Source]](list), PurePosixPath(named).parts
    pattern = "|".join(map(re.escape, filter(None, [wanted, *_USUAL])))
    for source in sources:
        *folders, name = PurePosixPath(source.name).parts
        telling = [each for each in folders if each not in spelt and "=" not in each]
        word = re.search(rf"(?<![a-z])({pattern})(?![a-z])", "/".join([*telling, name]).lower())
        splits[word[1] if word else ""].append(source)
    return splits


def one_split(named: str, found: list[Source], wanted: str | None, is_test: bool) -> list[Source]:
    """Return the files of the wanted split, of those that one input has `named`."""
    marks = [each for each in found if posixpath.basename(each.path) == SAVED_SPLITS]
    roots = [mark.path.removesuffix(SAVED_SPLITS) for mark in marks if len(found) > 1]
    sources = [each for each in found if each not in marks] if roots else found
    splits = (
        _by_folder(sources, roots) if roots else _by_words(named, sources, (wanted or "").lower())
    )
    names = [name for name in splits if name]
    listing = ", ".join(map(repr, names))
    if wanted is not None:
        if chosen := splits.get(wanted) or splits.get(wanted.lower()):
            return chosen
        raise InputError(f"{named} has no split {wanted!r}; it has {listing or 'none'}")
    if len(names) < 2:
        return sources
    usual = next((name for name in _BY_DEFAULT[is_test] if name in names), None)
    if usual and (roots or is_test):
        other = "name its folder or files for another" if is_test else "--split names another"
        note(f"{named} has the splits {listing}, and {usual!r} is read; {other}")
        return splits[usual]
    if roots:
        raise InputError(f"{named} has the splits {listing}; choose one with --split")
    warn(
        f"{named} has files of the splits {listing}, and all are read as one; "
        f"--split {usual or names[0]} reads just that"
    )
    return sources

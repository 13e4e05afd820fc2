"""A column's cells as labels."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from streamhash._support.checks import note, warn
from streamhash.features.planned.collections import ELEMENT_BREAK
from streamhash.features.planned.fields import Spelling, are_words, values_as
from streamhash.features.planned.kinds import spread
from streamhash.features.ranks import exact_ranks
from streamhash.features.sample import Sample, SampledBlocks
from streamhash.features.values import MISSING, NUMBER, OTHER, distinct_texts, read_numbers
from streamhash.formats.cells import LIST, SEPARATOR, TEXT, Cells, CellTable, decoded
from streamhash.formats.labels import LONGEST_NUMBER, named_targets
from streamhash.formats.reading import Reading
from streamhash.formats.text import labels_in
from streamhash.rows import Targets
from streamhash.sources.progress import MOST_ODD_CELLS

_FEW_CLASSES, _ROWS_PER_CLASS = 20, 10
_NUMBERS_READ = 5000
_SCATTER = 5  # class ids fill at least one in so many of the numbers in their range


def _label_set(text: str, reading: Reading) -> list[str]:
    is_written_list = reading.label_form == "list" or reading.format == "vw"
    if is_written_list and chr(SEPARATOR) not in text:
        labels = [each.strip("[]'\" ") for each in ELEMENT_BREAK.split(text)]
    else:
        labels = [each.strip() for each in text.split(chr(SEPARATOR))]
    return [label for label in labels if label and label != reading.no_label]


def read_targets(table: CellTable, place: int, decimal: str, reading: Reading) -> Targets:
    """Read a column of labels. A cell that is a list has several."""
    if reading.label_form == "rank":
        return Targets(exact_ranks(table, place, decimal))
    are_names = bool(reading.named_labels)
    cells = table.column(place)
    numbers, kinds = read_numbers(table, np.array([place]), decimal)
    numbers, kinds, sizes = numbers[:, 0], kinds[:, 0], cells.stops - cells.starts
    if reading.label_form == "amount":
        numbers = values_as("number", table, np.array([place]), Spelling(decimal))[0].view(float)
        kinds = np.where(np.isnan(numbers), kinds, NUMBER)
        numbers = numbers.copy()
        if reading.revision is not None:  # a cell like #DIV/0! is no label
            return Targets(np.where(np.isnan(numbers), np.nan, numbers))
        sizes = np.minimum(sizes, LONGEST_NUMBER)
    is_long = (sizes > LONGEST_NUMBER) & (np.floor(numbers) == numbers)
    rows = np.flatnonzero(
        sizes if are_names else (kinds != MISSING) & ((kinds != NUMBER) | is_long)
    )
    if not len(rows):
        return Targets(numbers)
    texts, places = distinct_texts(Cells.at(cells.starts[rows], cells.stops[rows], cells.data))
    label_sets = [_label_set(text, reading) for text in texts]
    named = named_targets(label_sets, are_names).take(places)
    numbers[rows] = named.labels
    if named.label_set_sizes is None:
        return Targets(numbers, names=named.names)
    set_sizes = np.zeros(len(numbers), np.int64)
    set_sizes[rows] = named.label_set_sizes
    return replace(named, labels=numbers, label_set_sizes=set_sizes)


def _with_names(reading: Reading, texts: list[str], rows: int) -> Reading:
    """Take the labels for names if reading them as numbers, or as missing, would merge classes."""
    spellings = defaultdict[str, list[str]](list)
    for text in texts:
        if re.fullmatch(r"\d+[.,]\d*[1-9]\d*", text):
            spellings[text.rstrip("0")].append(text)
    merged = next((each for each in spellings.values() if len(each) > 1), None)
    codes = [text for text in texts if text not in ("NA", "")]
    if merged and len(texts) <= max(_FEW_CLASSES, rows // _ROWS_PER_CLASS):
        why = f"so {merged[0]!r} and {merged[1]!r} stay apart"
    elif (
        "NA" in texts
        and all(re.fullmatch("[A-Z]{2,5}", code) for code in codes)
        and 2 in map(len, codes)
        and not {"NO", "OK"} & set(codes[:2] if len(codes) <= 2 else ())
    ):
        why = "so 'NA' is a class"
    else:
        if merged:
            note(
                f"the labels {merged[0]!r} and {merged[1]!r} are one number; if they are two "
                "classes, pass --named-labels"
            )
        return reading
    note(f"the labels are names, {why}; if not, pass --no-named-labels")
    return replace(reading, named_labels=True)


def _are_amounts(texts: list[str], decimal: str) -> bool:
    """Tell whether many labels are all amounts, and some of them no plain numbers."""
    table = CellTable.of([(text.encode(), TEXT) for text in texts], len(texts), 1)
    first = np.zeros(1, int)
    if len(texts) <= _FEW_CLASSES or not (read_numbers(table, first, decimal)[1] == OTHER).any():
        return False
    return not are_words(values_as("number", table, first, Spelling(decimal))).any()


def _odd_label(sample: Sample, place: int, task: str | None) -> str | None:
    """Return a rare word among labels that are surely amounts, if there is one."""
    values = values_as("number", sample.cells, np.array([place]), Spelling(sample.decimal))[0]
    odd, numbers = np.flatnonzero(are_words(values)), values.view(np.float64)
    if not 0 < len(odd) <= MOST_ODD_CELLS * len(values):
        return None
    distinct = np.unique(numbers[~np.isnan(numbers)])
    is_spread = len(distinct) > _FEW_CLASSES and (
        (distinct % 1).any() or np.ptp(distinct) > _SCATTER * len(distinct)
    )
    text = decoded(sample.cells.raw(odd[0], place)).strip()
    return (
        text
        if task == "regression" or (is_spread and sample.cells.forms[odd[0], place] == TEXT)
        else None
    )


def _warn_of_respelt_labels(texts: list[str]) -> None:
    """Warn of classes like `Yes` and `yes`. Single letters and truths may differ so on purpose."""
    spellings = defaultdict[str, list[str]](list)
    for text in texts:
        if len(text) > 1 and text.isalpha() and text.lower() not in ("true", "false"):
            spellings[text.casefold()].append(text)
    for first, second, *_ in [each for each in spellings.values() if len(each) > 1][:1]:
        warn(
            f"the labels {first[:60]!r} and {second[:60]!r} differ only in "
            "case, yet are two classes"
        )


def _telling_labels(cells: CellTable, decimal: str) -> CellTable:
    """Leave out most of the plain numbers if they are too varied to be classes."""
    numbers, kinds = (each[:, 0] for each in read_numbers(cells, np.zeros(1, int), decimal))
    if len(np.unique(numbers)) <= max(len(numbers) // _ROWS_PER_CLASS, _NUMBERS_READ):
        return cells
    is_read = kinds != NUMBER
    is_read[spread(len(numbers), _NUMBERS_READ)] = True
    return cells.take(np.flatnonzero(is_read))


def with_label_form(reading: Reading, sample: Sample, task: str | None) -> Reading:
    """Return the reading with the way in which the sample's labels are written."""
    place = sample.places([str(reading.label)])[0]
    cells = _telling_labels(sample.cells.only(place), sample.decimal)
    texts = distinct_texts(cells.column(0))[0]
    if (
        "?" in texts
        and not reading.named_labels
        and all(re.search(r"\w|^\??$", each) for each in texts)
    ):
        note("the label '?' is taken for a missing one; if it is a class, pass --named-labels")
        reading = replace(reading, no_label="?")
    _warn_of_respelt_labels(texts)
    lists = [text for text in texts if ELEMENT_BREAK.search(text)]
    if lists and task == "multilabel" and not (sample.cells.forms[:, place] == LIST).any():
        note(f"a label like {lists[0][:60]!r} is a set of labels; if not, leave out --task")
        return replace(reading, label_form="list")
    if reading.named_labels is not None:
        return reading
    if task != "multiclass" and _are_amounts(texts, sample.decimal):
        note("the labels are read as amounts; if they are classes, pass --named-labels")
        return replace(reading, label_form="amount")
    if task in (None, "regression") and (odd := _odd_label(sample, place, task)):
        warn(
            f"the labels are amounts, so a row with one like {odd[:60]!r} has no label; if they "
            "are classes, pass --named-labels"
        )
        return replace(reading, label_form="amount")
    if task is None and 4 * len(lists) > len(texts) > 2 and sample.decimal != ",":
        note(f"a label like {lists[0][:60]!r} is one class; --task multilabel makes it several")
    return _with_names(reading, texts, len(cells.starts))


def with_text_labels(reading: Reading, sampled: SampledBlocks) -> Reading:
    """Return the reading with the way in which a sample writes fastText's labels."""
    if reading.named_labels is not None:
        return reading
    labels = [label for _, block in sampled.blocks for label in labels_in(block)]
    return _with_names(reading, sorted(set(labels)), len(labels))

"""Explaining why a line was rejected, in words that lead to the fix."""

import re
import unicodedata

from streamhash._support.display import excerpt
from streamhash.formats.libsvm import exact

CONTEXT_BYTES = 2048
LABEL_WEIGHT = (
    "XGBoost's `label:weight` reads as a feature of a row without a label, "
    "unless you pass --label-weights (label_weights=True)"
)

_NUMBER = rb"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_NOT_FINITE = rb"(?i)[+-]?(nan|inf|infinity)|" + _NUMBER  # a refused number has overflowed
_CSV = "looks like CSV or another table, not LibSVM's `label id:value id:value`; see --format"
_OTHER_FORMATS = [
    (
        rb"(?s)([\t -~]\x00){2}|(\x00[\t -~]){2}",
        "looks like UTF-16 without a byte-order mark; save it as UTF-8",
    ),
    (
        rb"7z\xbc\xaf|Rar!|\x04\x22\x4d\x18|\x1f\x9d|PK\x03\x04",
        "is an archive that streamhash cannot open; unpack it first",
    ),
    (rb"PAR1|\x93NUMPY|\x89HDF|ARROW1", "is a binary data file, not LibSVM text"),
    (rb"[^#:|\s]*[a-z]\w*(\|\w+){2,}\s*$", _CSV),  # a header with bars between its names
    (rb"[^#:]*\|", "looks like Vowpal Wabbit input; --format vw reads that"),
    (rb"(?i)\s*(@relation|@attribute|@data|%)", "looks like an ARFF or Matrix Market file"),
    (rb"\s*[\[{]", "looks like JSON; --format json reads that"),
    (rb"\s*<", "looks like HTML or XML, perhaps from a failed download"),
    (rb"version https://git-lfs", "is a Git LFS pointer, not the data; run `git lfs pull`"),
]


def _odd_character(token: bytes) -> str | None:
    """The name of the first character that could pass for ASCII, or is not visible at all."""
    for character in token.decode("utf-8", "replace"):
        if character == "\ufffd":
            return "holds bytes that are not text"
        if not (" " <= character <= "~" or character.isalpha()):
            name = unicodedata.name(character, "a control character").lower()
            return f"holds U+{ord(character):04X} ({name})"
    return None


def _label_cause(token: bytes, line: bytes) -> str:
    if b":" not in line and re.search(rb"[,;]|\t.*\t", line):
        return _CSV
    if re.fullmatch(_NOT_FINITE, token):
        return "label is not finite"
    if not token or b":" in token:
        return "a comma is not followed by a label"
    return "label is not a number"


def _pair_cause(token: bytes, line: bytes, following: bytes) -> str:
    feature, colon, value = token.partition(b":")
    if not colon:
        if b":" not in line and len(line.split()) > 2:
            return f"no colon; the line {_CSV}"
        return "no colon: expected id:value"
    if b":" in value:
        separated = re.search(rb"[,;]\d+:", value)
        return "pairs must be separated by spaces" if separated else "two colons in one pair"
    if feature == b"qid":
        return "qid must come once, straight after the label"
    if re.fullmatch(rb"-\d+", feature):
        return f"negative id; {LABEL_WEIGHT}" if line.split()[0] == token else "negative id"
    if not re.fullmatch(rb"\+?\d+", feature):
        return "id is not a whole number"
    if len(digits := feature.lstrip(b"+0")) > 20 or int(digits or 0) >= 2**64:
        return "id too large for 64 bits"
    if not value and b":" not in following:
        value = following
    if not value:
        return "no value"
    if re.fullmatch(_NOT_FINITE, value):
        return "value is not finite"
    if re.fullmatch(rb"[+-]?[\d.]*,\d+([eE][+-]?\d+)?", value):
        return "decimal comma: values need a decimal point and no thousands separator"
    return "value is not a number"


def diagnose(status: int, line: bytes, rest: bytes) -> tuple[str, str]:
    """The cause and the text to show, given the line's start and the text from the fault on."""
    line, rest = (re.split(rb"[\r\n#]", text, maxsplit=1)[0] for text in (line, rest))
    token, following = [*rest.split(maxsplit=2), b"", b""][:2]
    for pattern, cause in _OTHER_FORMATS:
        if re.match(pattern, line):
            return cause, excerpt(line)
    if status == exact.BARE_LIST:
        return _CSV, excerpt(line)
    if odd := _odd_character(token):
        return odd, excerpt(token)
    if b'"' in token:
        return "holds quotation marks, as from a spreadsheet; remove them", excerpt(token)
    if status == exact.BAD_WEIGHT:
        return "the label's weight is not a finite number from 0 up", excerpt(token)
    if status == exact.BAD_QID:
        return "qid is not a whole number that fits 64 bits", excerpt(token)
    if status == exact.BAD_LABEL:
        return _label_cause(token, line), excerpt(token or line)
    return _pair_cause(token, line, following), excerpt(token)

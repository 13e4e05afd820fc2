"""The commands and their options. An option left out takes the library's default."""

import argparse
import json
import re
from collections.abc import Callable, Sequence
from typing import Any

from streamhash import __version__

_OTHER_SCHEMES = "sparse, weighted, universal or permutation"


def _list_of(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def numbers(text: str) -> list[Any]:
        return [kind(part) for part in text.split(",")]

    return numbers


def _label(text: str) -> float | str:
    return (
        float(text) if re.fullmatch(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", text) else text
    )


def _class_weight(text: str) -> str | dict[float | str, float]:
    try:
        pairs = (part.rsplit("=", 1) for part in text.split(","))
        return (
            text
            if text == "balanced"
            else {_label(label): float(weight) for label, weight in pairs}
        )
    except ValueError:
        raise argparse.ArgumentTypeError("expected 'balanced' or LABEL=WEIGHT,...") from None


def _json_object(text: str) -> dict[str, Any]:
    try:
        return dict(**json.loads(text))
    except (TypeError, ValueError):
        raise argparse.ArgumentTypeError("expected a JSON object") from None


def _threads(add: Any) -> None:
    add("--threads", type=int, metavar="N", help="default: the cores this process may use")


def _scheduler(add: Any) -> None:
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _memory(add: Any) -> None:
    add("--memory", metavar="SIZE", help="such as 2G (default: three quarters of what is free)")


def _selection(add: Any) -> None:
    add("-k", type=int, metavar="N", help="use only the first N codes")
    add("-b", type=int, metavar="N", help="use only the lowest N bits of each")


def _hasher(add: Any, schemes: str) -> None:
    add("--scheme", metavar="NAME", help=schemes)
    add(
        "--dimension",
        type=int,
        metavar="D",
        help="a number above every id, for the last two schemes",
    )
    add(
        "--standardize",
        action=argparse.BooleanOptionalAction,
        help="bring a table's columns to one scale, for the weighted scheme",
    )
    add("--interactions", choices=["pairs", "triples"], help="add all pairs, and 1/30 of triples")


def _columns(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "text and tables", "A store or a model remembers these."
    ).add_argument
    add("--text", action="append", metavar="COLUMN", help="the text; may be repeated")
    add("--label", metavar="COLUMN", help="default: one called label, labels, target or class")
    add("--id", metavar="COLUMN", help="names each row in outputs; @line is its file and line")
    add("--tokens", metavar="T", help="such as chars:5 (default: words:1-2; in dedupe words:3)")
    add("--ignore", action="extend", type=_list_of(str), metavar="COLUMN,...", help="no features")
    add(
        "--categorical",
        action="extend",
        type=_list_of(str),
        metavar="COLUMN,...",
        help="not amounts",
    )
    add(
        "--format", metavar="F", help="libsvm, text, jsonl, csv, tsv or parquet (default: as found)"
    )
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="without, columns are 1, 2 and so on",
    )
    add("--delimiter", metavar="C", help="a character, or tab (default: as found)")
    add("--decimal", metavar="C", help=". or , (default: as found)")
    add("--quotes", action=argparse.BooleanOptionalAction, help="whether cells may be quoted")
    add("--encoding", metavar="NAME", help="if not UTF-8, Windows-1252 or marked UTF-16")


def _reading(parser: argparse.ArgumentParser) -> None:
    _columns(parser)
    add = parser.add_argument
    add(
        "--skip-bad-lines",
        dest="on_error",
        action="store_const",
        const="skip",
        help="count and pass over them",
    )
    add("--label-weights", action="store_true", help="rows may begin with label:weight")
    add("--max-line-bytes", metavar="SIZE", help="the longest line to accept (default: 256M)")
    add(
        "--max-features",
        type=int,
        metavar="N",
        help="the most interactions of a row (default: 100000000)",
    )


def _hash(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="file, folder, glob, URL, ARCHIVE::MEMBER or -")
    add("-o", "--output", required=True, metavar="STORE", help="the Zarr store to write")
    add("-k", type=int, metavar="N", help="codes for each row (default: 500; sparse: 4096 bins)")
    add("-b", type=int, metavar="N", help="bits for each code, up to 16 (default: 8; sparse: 12)")
    add("--seed", type=int, metavar="N", help="default: 0")
    _hasher(add, f"fast (the default), {_OTHER_SCHEMES}; auto chooses as train does")
    _threads(add)
    add("--device", choices=["cpu", "gpu"], help="default: cpu")
    modes = parser.add_mutually_exclusive_group()
    for mode, text in [
        ("overwrite", "replace an existing store, once the new one is complete"),
        ("append", "add rows to a store, with its hasher"),
        ("resume", "continue a job that stopped"),
    ]:
        modes.add_argument(
            f"--{mode}", dest="mode", action="store_const", const=mode, default="create", help=text
        )
    _reading(parser)
    _scheduler(add)


def _learning(add: Any) -> None:
    losses = ["hinge", "squared_hinge", "logistic", "squared", "epsilon_insensitive"]
    add("--loss", choices=losses, metavar="LOSS", help=f"{', '.join(losses)} (default: the second)")
    add("--task", choices=["multiclass", "multilabel", "regression"], help="what the labels are")
    add(
        "--metric",
        metavar="M",
        help="what to choose by, such as accuracy, auc, log_loss, f1, precision_at_1 or r2",
    )
    add("--weights", metavar="FILE", help="a weight for each row, one on each line")
    add("--epsilon", type=float, metavar="X", help="of its loss, in standard deviations (0.1)")
    add("--class-weight", type=_class_weight, metavar="W", help="'balanced' or LABEL=WEIGHT,...")
    add("--no-intercept", dest="intercept", action="store_const", const=False)
    add("--vw-bins", type=int, metavar="N", help="fold the model into N weights by signed hashing")
    add("--tol", type=float, metavar="X", help="stopping tolerance (default: 0.1)")
    add(
        "--passes",
        "--max-passes",
        dest="max_passes",
        type=int,
        metavar="N",
        help="how many the online solver makes, or the packed one at most (1000)",
    )
    add("--seed", type=int, metavar="N", help="default: 0")
    _memory(add)
    _threads(add)
    _scheduler(add)


def _train(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "From files, the scheme, k, b, solver, scale, C and passes are chosen unless given, as "
        "they are for a sparse store if none is. Other stores get the packed solver at C=1."
    )
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="files as hash takes them, or one store")
    add("-o", "--output", required=True, metavar="MODEL", help="the model file to write")
    add("--store", metavar="STORE", help="keep the files' codes here, or use them again")
    add("-C", "-c", type=float, metavar="X", help="the weight of the loss")
    add("--solver", choices=["packed", "online", "liblinear"])
    add("--scale", choices=["none", "idf", "nb"], help="learn a scale for each column")
    add("-k", type=int, metavar="N", help="codes for each row; of a store, the first N")
    add("-b", type=int, metavar="N", help="bits for each code; of a store, the lowest N")
    _hasher(add, f"fast, {_OTHER_SCHEMES}")
    _reading(parser)
    add("--test", metavar="STORE_OR_FILE", help="report the metrics on these rows")
    _learning(add)


def _tune(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("store", metavar="STORE")
    add("-o", "--output", metavar="MODEL", help="save the best model, refitted on all rows")
    add("-C", "-c", type=_list_of(float), metavar="X,...", help="default: eight from 0.001 to 100")
    add("-k", type=_list_of(int), metavar="N,...", help="default: all the codes")
    add("-b", type=_list_of(int), metavar="N,...", help="default: all the bits")
    add("--folds", type=int, metavar="N", help="default: 5")
    add("--plot", metavar="FILE", help="draw the curves as .png, .svg or .pdf")
    _learning(add)


def _output(add: Any, metavar: str = "FILE") -> None:
    add("-o", "--output", metavar=metavar, help="default: standard output")


def _predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("data", metavar="STORE_OR_FILE")
    _output(parser.add_argument, "PREDICTIONS")
    figures = parser.add_mutually_exclusive_group().add_argument
    figures("--scores", action="store_true", help="write each class's score; of two, the larger's")
    figures("--proba", action="store_true", help="the same for a logistic model's probabilities")
    parser.add_argument("--top", type=int, metavar="N", help="write the N best labels, best first")
    _reading(parser)
    _threads(parser.add_argument)


def _store(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE")


def _info(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE_OR_MODEL")


def _export(parser: argparse.ArgumentParser) -> None:
    _store(parser)
    _output(parser.add_argument)
    _selection(parser.add_argument)


def _neighbors(parser: argparse.ArgumentParser) -> None:
    _export(parser)
    parser.add_argument("queries", metavar="QUERIES", help="a store or a file")
    parser.add_argument("-n", "--top", dest="n", type=int, default=10, help="default: 10")
    _reading(parser)
    _threads(parser.add_argument)


def _duplicates(parser: argparse.ArgumentParser) -> None:
    _export(parser)
    parser.add_argument("--threshold", type=float, default=0.8, metavar="T", help="default: 0.8")
    parser.add_argument(
        "--resemblances",
        action="store_true",
        help="add the row that each is linked to, and their resemblance",
    )
    _memory(parser.add_argument)
    _threads(parser.add_argument)


def _dedupe(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="files as hash takes them")
    add("-o", "--output", required=True, metavar="KEPT", help="in the input's format")
    add("--threshold", type=float, default=0.8, metavar="T", help="default: 0.8")
    add("--report", metavar="FILE", help="TSV of each dropped record and the one it resembles")
    add("--against", metavar="STORE", help="also drop what resembles its rows, hashing as it did")
    add("--scheme", choices=["fast", "weighted"], help="the second lets values count")
    add("-k", type=int, metavar="N", help="codes for each row (default: 256)")
    add("--seed", type=int, metavar="N", help="default: 0")
    _reading(parser)
    _memory(add)
    _threads(add)


_COMMANDS = [
    ("hash", "hash", _hash, "hash files into a store"),
    ("train", "train", _train, "train a linear model on files or on a store"),
    ("predict", "predict", _predict, "apply a model to a store or a file"),
    ("tune", "train", _tune, "cross-validate C, k and b on one store"),
    ("info", "info", _info, "describe a store or a model"),
    ("verify", "hash", _store, "check every chunk of a store"),
    ("export", "hash", _export, "write the expanded codes as LibSVM text"),
    ("neighbors", "neighbors", _neighbors, "find the rows that resemble each query most"),
    ("duplicates", "duplicates", _duplicates, "group near-duplicate rows"),
    ("dedupe", "dedupe", _dedupe, "copy files without their near-duplicate records"),
]


def _make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="streamhash",
        description="b-bit minwise hashing of LibSVM, text and table files too large to load.",
        epilog="Exit status: 0 done, 1 bad data or environment, 2 bad usage.",
    )
    parser.add_argument("--version", action="version", version=f"streamhash {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module, add_arguments, summary in _COMMANDS:
        # Abbreviations would make every new option a break for someone's script.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_arguments(command)
        command.add_argument(
            "--storage-options", type=_json_object, metavar="JSON", help="for fsspec URLs"
        )
        command.add_argument("--json", action="store_true", help="report as one JSON object")
        command.set_defaults(module=module)
    return parser


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    words = list(argv)
    for i in reversed(range(1, len(words))):  # argparse would take `-1=5` for an option
        if words[i - 1] == "--class-weight" and re.match(r"-[\d.]", words[i]):
            words[i - 1 : i + 1] = [f"--class-weight={words[i]}"]
    return _make_parser().parse_args(words)

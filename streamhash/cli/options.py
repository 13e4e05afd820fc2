"""The options that several commands share. An option left out takes the library's default."""

import argparse
import json
import re
from collections.abc import Callable, Collection
from typing import Any

GROUPS = ("options", "input", "features", "model", "resources", "output", "reading files")


class Options:
    """A command's options. The `usual` ones come first, and `--help` shows only those."""

    def __init__(
        self, parser: argparse.ArgumentParser, usual: Collection[str], shows_all: bool
    ) -> None:
        self.required: list[argparse.Action] = []
        self._usual = usual
        self._shows_all = shows_all
        self._groups = {title: parser.add_argument_group(title) for title in GROUPS}
        self._exclusive_groups: dict[str, Any] = {}

    def add(
        self, title: str, usage: str, sentence: str, one_of: str | None = None, **details: Any
    ) -> None:
        """Add an option, whose `usage` is like "-o --output FILE" or "store STORE".

        Options with the same `one_of` exclude each other.
        """
        names = usage.split()
        if names[-1].isupper() and not names[-1].startswith("-"):
            details["metavar"] = names.pop()
        if names[0] in self._usual or not names[0].startswith("-"):
            title = GROUPS[0]
        elif not self._shows_all:
            sentence = argparse.SUPPRESS
        group = self._groups[title]
        if one_of:
            if one_of not in self._exclusive_groups:
                self._exclusive_groups[one_of] = group.add_mutually_exclusive_group()
            group = self._exclusive_groups[one_of]
        action = group.add_argument(*names, help=sentence, **details)
        if action.required:
            self.required.append(action)

    def switch(self, title: str, name: str, sentence: str, one_of: str | None = None) -> None:
        self.add(title, name, sentence, one_of, action="store_true")

    def yes_or_no(self, title: str, name: str, sentence: str) -> None:
        self.add(title, name, sentence, action=argparse.BooleanOptionalAction)


def list_of(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def values(text: str) -> list[Any]:
        return [kind(part) for part in text.split(",")]

    return values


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


class _ClassWeights(argparse.Action):
    """Collects the weights of a repeated option. `balanced` stands alone."""

    def __call__(self, parser: Any, args: Any, weights: Any, option: str | None = None) -> None:
        are_lists = isinstance(weights, dict) and isinstance(args.class_weight, dict)
        args.class_weight = args.class_weight | weights if are_lists else weights


class _ColumnKinds(argparse.Action):
    """Collects each NAME=KIND in a mapping."""

    def __call__(self, parser: Any, args: Any, text: Any, option: str | None = None) -> None:
        name, mark, kind = text.rpartition("=")
        if not mark:
            raise argparse.ArgumentError(self, "expected NAME=KIND, such as zip=category")
        args.columns = {**(args.columns or {}), name: kind}


def _json_object(text: str) -> dict[str, Any]:
    try:
        return dict(**json.loads(text))
    except (TypeError, ValueError):
        raise argparse.ArgumentTypeError("expected a JSON object") from None


def data_files(options: Options, alternative: str = "") -> None:
    options.add(
        "input",
        "inputs INPUT",
        f"Files, folders, globs, URLs, ARCHIVE::MEMBER, or - for standard input{alternative}.",
        nargs="+",
    )


def stored_rows(options: Options) -> None:
    options.add("input", "store STORE", "A store that `streamhash hash` made.")


def file_reading(options: Options, tokens: str = "words:1-2") -> None:
    """Add the options that say how data files are read."""
    add = options.add
    columns: dict[str, Any] = {"action": "extend", "type": list_of(str)}
    add(
        "reading files",
        "--format NAME",
        "Read the input as libsvm, vw, text, jsonl, json, csv, tsv, parquet, arrow, xlsx, delta or "
        "iceberg; or with files, each as one document. By default its content and names decide.",
    )
    add(
        "reading files",
        "--split NAME",
        "Read just this split of a data set's folder. By default a saved Hugging Face data set "
        "gives train, and any other folder all its files.",
    )
    add(
        "reading files",
        "--sheet NAME",
        "The sheet of a workbook to read. By default it is the first that has a table.",
    )
    add(
        "reading files",
        "--label COLUMN",
        "The column with the labels. By default it is the one called label, labels, target or "
        "class.",
    )
    options.yes_or_no(
        "reading files",
        "--named-labels",
        "Whether labels like 3.10 and NA are names that stand as they are written. By "
        "default they are if that keeps classes apart.",
    )
    add(
        "reading files",
        "--id COLUMN",
        "The column that names each row in outputs, or @line for its file and line. By default "
        "rows have only numbers.",
    )
    options.yes_or_no(
        "reading files",
        "--header",
        "Whether a table begins with its column names, as it does by default. Without them, "
        "columns are called 1, 2 and so on.",
    )
    add(
        "reading files",
        "--delimiter CHARACTER",
        "What separates cells: one character, the word tab, or a code like \\x01. By default it "
        "is detected.",
    )
    add(
        "reading files",
        "--decimal CHARACTER",
        "The decimal mark: a point or a comma. By default it is detected.",
    )
    options.yes_or_no(
        "reading files",
        "--day-first",
        "Whether 3/2/2024 is the third of February. By default each file's own dates tell.",
    )
    options.yes_or_no(
        "reading files",
        "--quotes",
        "Whether quotation marks enclose cells, or are plain text. By default that is detected.",
    )
    options.yes_or_no(
        "reading files",
        "--escapes",
        "Whether a backslash escapes the next character, as Spark and PostgreSQL write. By "
        "default that is detected.",
    )
    options.yes_or_no(
        "reading files",
        "--short-rows",
        "Whether a row may leave out its last cells, which are then empty. By default it may if "
        "the first rows do so.",
    )
    options.yes_or_no(
        "reading files",
        "--totals",
        "Whether a labelled table may end with a total, which is left out. By default it may.",
    )
    add(
        "reading files",
        "--encoding NAME",
        "The files' character encoding. By default UTF-8, Windows-1252 and marked UTF-16 are "
        "detected.",
    )
    add(
        "reading files",
        "--skip-bad-lines",
        "Count and skip lines that cannot be read. By default the first one stops the job.",
        dest="on_error",
        action="store_const",
        const="skip",
    )
    options.switch(
        "reading files",
        "--label-weights",
        "Let LibSVM rows begin with label:weight. By default that is read as a feature.",
    )
    add(
        "reading files",
        "--max-line-bytes SIZE",
        "The longest line or record to accept. The default is 256M, or for text and tables a "
        "sixteenth of the memory if that is less.",
    )
    add(
        "features",
        "--text COLUMN",
        "Read each row as the text in this column; repeat it to join several. By default rows are "
        "a table's.",
        action="append",
    )
    add(
        "features",
        "--tokens KIND",
        "How text is cut up, such as words:1, terms:3 (words and signs) or chars:5. The default "
        f"is {tokens}.",
    )
    add(
        "features",
        "--ignore COLUMN,...",
        "Leave these columns out. By default all but the label and the id are features.",
        **columns,
    )
    add(
        "features",
        "--categorical COLUMN,...",
        "Read these columns as categories. By default a column of numbers is read as amounts.",
        **columns,
    )
    add(
        "features",
        "--max-features N",
        "The most features that interactions may give one row. The default is 100000000.",
        type=int,
    )


def roles(options: Options) -> None:
    """Add the options that name the columns for a row's time, group and weight."""
    options.add(
        "input",
        "--time COLUMN",
        "The rows are a history, and the model is judged on the latest. @line is their order "
        "in the input. By default it is a date column that they are in the order of.",
        one_of="time",
    )
    options.add(
        "input",
        "--no-time",
        "The model is for rows of the same period. By default a history is looked for.",
        one_of="time",
        dest="time",
        action="store_const",
        const=False,
    )
    options.add(
        "input",
        "--group COLUMN",
        "Judge the model on values of this column that it has not seen, such as new customers. "
        "By default rows are held out one by one.",
    )
    options.add(
        "input",
        "--weight-column COLUMN",
        "The column with each row's weight, which is no feature. By default every row weighs 1.",
    )


def hashing(options: Options, default_scheme: str) -> None:
    """Add the options of the hasher, but for -k and -b, whose meaning depends on the command."""
    add = options.add
    add(
        "features",
        "--features",
        "Whether a table's numbers are values (plain), or fall into bins that can be crossed. "
        "By default that is chosen wherever the scheme is, and otherwise they are plain.",
        choices=["plain", "binned"],
    )
    add(
        "features",
        "--column NAME=KIND",
        "Read a column as number, category, text, date, list or id; it can be repeated. By "
        "default a sample tells each kind.",
        dest="columns",
        action=_ColumnKinds,
    )
    add(
        "features",
        "--cross A,B[,C]",
        "Make a feature of these columns' values together; it can be repeated. By default "
        "crosses are chosen on held-out rows.",
        one_of="crosses",
        dest="crosses",
        action="append",
        type=list_of(str),
    )
    add(
        "features",
        "--no-crosses",
        "Use each column by itself. By default crosses are sought.",
        one_of="crosses",
        dest="crosses",
        action="store_const",
        const=[],
    )
    add(
        "features",
        "--scheme NAME",
        "How rows become codes: fast, sparse, direct, weighted, universal, permutation, or auto "
        f"to choose from a sample. The default is {default_scheme}.",
    )
    add(
        "features",
        "--dimension D",
        "A number above every id, which the universal and permutation schemes need. It has no "
        "default.",
        type=int,
    )
    options.yes_or_no(
        "features",
        "--standardize",
        "Whether the weighted scheme brings a table's columns to one scale. By default only "
        "--scheme auto and train try it.",
    )
    add(
        "features",
        "--interactions",
        "Add all pairs of a row's features, or those and one in 30 of the triples. By default "
        "none are added.",
        choices=["pairs", "triples"],
    )


def code_selection(options: Options) -> None:
    options.add(
        "features",
        "-k N",
        "Use only the first N codes of each row. By default all are used.",
        type=int,
    )
    options.add(
        "features",
        "-b N",
        "Use only the lowest N bits of each code. By default all are used.",
        type=int,
    )


def seed(options: Options, group: str, purpose: str) -> None:
    options.add(group, "--seed N", f"The seed of {purpose}. The default is 0.", type=int)


def learning(options: Options) -> None:
    """Add the options that `train` and `tune` share."""
    add = options.add
    losses = ["hinge", "squared_hinge", "logistic", "squared", "epsilon_insensitive"]
    add(
        "input",
        "--weights FILE",
        "A file with each row's weight on a line. By default every row weighs 1.",
    )
    add(
        "model",
        "--loss LOSS",
        "What training minimises: squared_hinge, hinge or logistic for classes, and squared or "
        "epsilon_insensitive for a regression. The default is squared_hinge or squared; train "
        "takes logistic for a rare class or for binned features.",
        choices=losses,
    )
    add(
        "model",
        "--task",
        "What the labels are. By default that is inferred from them.",
        choices=["multiclass", "multilabel", "regression"],
    )
    add(
        "model",
        "--metric NAME",
        "What settings are chosen by: accuracy, balanced_accuracy, f1, auc, average_precision, "
        "log_loss, precision_at_1, precision_at_5, r2, rmse or mae. By default train goes by "
        "log_loss and tune by accuracy, or both by r2.",
    )
    add(
        "model",
        "--epsilon X",
        "The error that epsilon_insensitive ignores, in standard deviations of the target. The "
        "default is 0.1.",
        type=float,
    )
    add(
        "model",
        "--class-weight WEIGHTS",
        "Weigh the classes: balanced, or a list like spam=5,ham=1, which can be repeated. By "
        "default each weighs 1.",
        type=_class_weight,
        action=_ClassWeights,
    )
    add(
        "model",
        "--no-intercept",
        "Leave out the constant term that the model has by default.",
        dest="intercept",
        action="store_const",
        const=False,
    )
    add(
        "model",
        "--vw-bins N",
        "Fold the model into N weights by signed hashing. By default it is not folded.",
        type=int,
    )
    add(
        "model",
        "--tol X",
        "Stop the packed solver or LIBLINEAR once the gradients are this small. The default is "
        "0.1.",
        type=float,
    )
    add(
        "model",
        "--passes --max-passes N",
        "The passes that the online solver makes, by default as suits the rows; or the most that "
        "the packed solver makes, by default 1000.",
        dest="max_passes",
        type=int,
    )
    seed(options, "model", "the order of the rows, and of those that are held out")
    memory(options)
    threads(options)
    scheduler(options)


def strict(options: Options) -> None:
    options.switch(
        "output",
        "--strict",
        "Exit with status 3, once the output is written, if the rows have drifted from those of "
        "training. By default that is only a warning.",
    )


def review_plot(options: Options, rows: str) -> None:
    options.add(
        "output",
        "--plot FILE",
        f"Draw how the model does on {rows}, as .png, .svg or .pdf. By default nothing is drawn.",
    )


def memory(options: Options) -> None:
    options.add(
        "resources",
        "--memory SIZE",
        "The memory to use, such as 2G. The default is three quarters of what is free.",
    )


def threads(options: Options) -> None:
    options.add(
        "resources",
        "--threads N",
        "The number of threads. By default there is one for each core.",
        type=int,
    )


def scheduler(options: Options) -> None:
    options.add(
        "resources",
        "--scheduler ADDRESS",
        "Run on the Dask cluster with this scheduler. By default the job runs here.",
    )


def threshold(options: Options) -> None:
    options.add(
        "model",
        "--threshold T",
        "The resemblance, from 0 to 1, at which two rows are duplicates. The default is 0.8.",
        type=float,
        default=0.8,
    )


def kept_records(options: Options) -> None:
    options.add(
        "output",
        "-o --output KEPT",
        "The file or URL for the kept records, in the input's format; or FOLDER/ to mirror the "
        "input files.",
        required=True,
    )
    options.add(
        "output",
        "--dropped FILE",
        "Write the other records too, in the same way. By default they are only counted.",
    )


def output_or_stdout(options: Options, what: str) -> None:
    options.add(
        "output", "-o --output FILE", f"Where to write {what}. The default is standard output."
    )


def common(options: Options) -> None:
    """Add the options that every command has."""
    options.add(
        "resources",
        "--storage-options JSON",
        "Options for reaching URLs, which are passed to fsspec. By default there are none.",
        type=_json_object,
    )
    options.switch(
        "output", "--json", "Print the report as one JSON object. By default it is text."
    )
    options.add("output", "-h --help", "Show the options that most jobs need.", action="help")
    options.add("output", "--help-all", "Show every option.", action="help")

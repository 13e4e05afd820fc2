"""The commands: what each one does, its examples and its own options."""

import argparse
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import NamedTuple

from streamhash import __version__
from streamhash.cli import options as shared
from streamhash.cli.options import Options, list_of

_SCALES = ["none", "idf", "nb"]
_HELP_WIDTH = 78
_ALWAYS_SHOWN = ("--json", "-h", "--help-all")


def _hash(options: Options) -> None:
    add = options.add
    shared.data_files(options)
    add("output", "-o --output STORE", "The Zarr store to write: a folder or a URL.", required=True)
    add(
        "features",
        "-k N",
        "The number of codes for each row. The default is 500, or 4096 bins for the sparse scheme.",
        type=int,
    )
    add(
        "features",
        "-b N",
        "The bits of each code, up to 16. The default is 8, or 12 for the sparse scheme.",
        type=int,
    )
    shared.seed(options, "features", "the hash functions")
    shared.hashing(options, "fast")
    shared.file_reading(options)
    shared.roles(options)
    for mode, sentence in [
        (
            "overwrite",
            "Replace the store, once the new one is complete. By default one that exists is "
            "refused.",
        ),
        ("append", "Add the rows to the store, with its hasher. By default a new store is made."),
        ("resume", "Continue a job that stopped. By default an unfinished store is refused."),
    ]:
        add(
            "output",
            f"--{mode}",
            sentence,
            one_of="mode",
            dest="mode",
            action="store_const",
            const=mode,
            default="create",
        )
    shared.threads(options)
    add(
        "resources",
        "--device",
        "Where to hash. The codes are the same, and the default is cpu.",
        choices=["cpu", "gpu"],
    )
    shared.scheduler(options)


def _train(options: Options) -> None:
    add = options.add
    shared.data_files(options, "; or one store")
    add(
        "input",
        "--test STORE_OR_FILE",
        "Report the model's metrics on these rows. By default there is no test.",
    )
    add(
        "output",
        "-o --output MODEL",
        "The model file to write. With --test it may be left out, and by default none is saved.",
    )
    add(
        "output",
        "--store STORE",
        "Keep the files' codes here, or use them again. By default they are temporary.",
    )
    add(
        "model",
        "-C -c X",
        "The weight of the loss against the regulariser: a larger one fits the rows more closely. "
        "By default it is chosen.",
        type=float,
    )
    add(
        "model",
        "--step X",
        "A factor on the online solver's learning rate. By default it is 1, or chosen.",
        type=float,
    )
    add(
        "model",
        "--solver",
        "Solve exactly (packed), in a few passes that suit many rows (online), or with LIBLINEAR "
        "in memory. By default it is chosen.",
        choices=["packed", "online", "liblinear"],
    )
    add(
        "model",
        "--scale",
        "Scale each column by its inverse document frequency or its naive Bayes ratio. By default "
        "it is chosen.",
        choices=_SCALES,
    )
    add(
        "features",
        "-k N",
        "The number of codes for each row; of a store, the first N. By default it is chosen.",
        type=int,
    )
    add(
        "features",
        "-b N",
        "The bits of each code; of a store, the lowest N. The default suits the scheme.",
        type=int,
    )
    add(
        "input",
        "--init MODEL",
        "Go on learning from this model, with its reading and settings. By default a new model "
        "is begun.",
    )
    options.switch(
        "output",
        "--verbose",
        "List every trial and its held-out score. By default only the choice is shown.",
    )
    options.yes_or_no(
        "model",
        "--trees",
        "Whether boosted trees are blended with a table's linear model. By default they are if "
        "held-out rows gain by them.",
    )
    shared.hashing(options, "auto")
    add(
        "model",
        "--positive LABEL,...",
        "Learn these labels, as 1, against all others as 0. By default each label is a class.",
        action="extend",
        type=list_of(str),
    )
    for usage, aim in [
        ("--precision P", "as often as it can, if this share is to be right"),
        ("--threshold P", "from this probability on"),
        ("--recall R", "for this share of its rows"),
        ("--positive-rate SHARE", "for this share of all the rows"),
    ]:
        sentence = f"Predict the second of two classes {aim}. The default is from 0.5 on."
        add("model", usage, sentence, one_of="threshold", type=float)
    add(
        "input",
        "--gap DURATION",
        "The time that a history's labels take to arrive, such as 7d or 12h. By default it is 0.",
    )
    shared.review_plot(options, "the test rows")
    shared.file_reading(options)
    shared.roles(options)
    shared.learning(options)


def _tune(options: Options) -> None:
    add = options.add
    shared.stored_rows(options)
    add(
        "input",
        "--test STORE_OR_FILE",
        "Also score each combination on these rows, which play no part in choosing the best; it "
        "takes several files. By default there is no test.",
        action="extend",
        nargs="+",
    )
    add(
        "features",
        "-k N,...",
        "The numbers of codes to try. By default all the codes are used.",
        type=list_of(int),
    )
    add(
        "features",
        "-b N,...",
        "The numbers of bits to try. By default all the bits are used.",
        type=list_of(int),
    )
    add(
        "model",
        "-C -c X,...",
        "The values of C to try. The default is eight from 0.001 to 100.",
        type=list_of(float),
    )
    add("model", "--folds N", "The number of folds. The default is 5.", type=int)
    add(
        "model",
        "--solver",
        "Solve exactly (packed), or in a few passes that suit many rows (online). The default is "
        "packed.",
        choices=["packed", "online"],
    )
    add(
        "model",
        "--scale",
        "Scale each column by its inverse document frequency or its naive Bayes ratio. The "
        "default is none.",
        choices=_SCALES,
    )
    add(
        "output",
        "-o --output MODEL",
        "Save the best model, refitted on all the rows. By default it is not saved.",
    )
    add(
        "output",
        "--plot FILE",
        "Draw the curves as .png, .svg or .pdf. By default nothing is drawn.",
    )
    shared.learning(options)


def _predict(options: Options) -> None:
    options.add("input", "model MODEL", "A model file that `streamhash train` wrote.")
    shared.data_files(options, "; or one store. Files are read as the model's own were")
    options.add(
        "output",
        "-o --output FILE",
        "Where to write the predictions: as a table if it is named .parquet or .arrow, and else as "
        "text. The default is standard output.",
    )
    options.switch(
        "output",
        "--records",
        "Write each record unchanged with its prediction, in the input's format; -o FOLDER/ "
        "mirrors the input files. By default only the predictions are written.",
    )
    options.switch(
        "output",
        "--scores",
        "Write each class's score, or of two classes the larger label's. By default labels are "
        "written.",
        one_of="figures",
    )
    options.switch(
        "output",
        "--proba",
        "Write the probabilities in the same way. By default labels are written.",
        one_of="figures",
    )
    options.add(
        "output",
        "--top N",
        "Write the N best labels, best first. By default only the predicted ones are written.",
        type=int,
    )
    options.add(
        "model",
        "--threshold P",
        "Predict the second of two classes, or a label of a set, from this probability on. The "
        "default is the model's own.",
        type=float,
    )
    shared.strict(options)
    shared.review_plot(options, "the labelled rows")
    shared.file_reading(options, "the model's")
    shared.threads(options)
    shared.scheduler(options)


def _filter(options: Options) -> None:
    options.add("input", "model MODEL", "A model file that `streamhash train` wrote.")
    shared.data_files(options)
    shared.kept_records(options)
    options.add(
        "model",
        "--keep LABEL",
        "The label that is wanted. The default is the second of two classes.",
    )
    options.add(
        "model",
        "--threshold X",
        "Keep records whose probability of the label, or whose amount, is at least this. By "
        "default those are kept for which the label is predicted.",
        one_of="cut",
        type=float,
    )
    options.add(
        "model",
        "--best SHARE",
        "Keep just this share of the records, such as 0.1, with the highest figures. By "
        "default any number may be kept.",
        one_of="cut",
        type=float,
    )
    shared.strict(options)
    shared.file_reading(options, "the model's")
    shared.threads(options)
    shared.scheduler(options)


def _compare(options: Options) -> None:
    options.add("input", "model MODEL", "The model that is to be judged, such as a new one.")
    options.add("input", "others OTHER", "The models to hold it against.", nargs="+")
    options.add(
        "input",
        "--test FILES",
        "Labelled rows that none of them has learned from, or a store. There is no default.",
        action="extend",
        nargs="+",
        required=True,
    )
    options.add(
        "model",
        "--metric NAME",
        "What counts, as in train. By default it is log_loss, r2, or for models without "
        "probabilities accuracy.",
    )
    shared.file_reading(options, "the model's")
    shared.threads(options)


def _explain(options: Options) -> None:
    options.add("input", "model MODEL", "A model file that `streamhash train` wrote.")
    options.add(
        "input", "data FILE", "The rows to explain, which also give the features their names."
    )
    options.add(
        "input",
        "--row N",
        "Explain the score of this row, counted from 0. By default the whole file is summed up.",
        type=int,
    )
    options.add(
        "output",
        "--plot FILE",
        "Draw the importances and each number's curve as .png, .svg or .pdf. By default nothing "
        "is drawn.",
    )
    shared.file_reading(options, "the model's")
    shared.threads(options)


def _info(options: Options) -> None:
    options.add("input", "store STORE_OR_MODEL", "The store or the model file to describe.")


def _export(options: Options) -> None:
    options.add("input", "store MODEL_OR_STORE", "A model's file, or a store.")
    shared.output_or_stdout(options, "a store's rows, or the folder for a model")
    options.add(
        "output",
        "--target",
        "The runtime that a model gets: a shared library, or WebAssembly; it can be repeated. The "
        "default is native.",
        action="append",
        choices=["native", "wasm"],
    )
    shared.code_selection(options)


def _neighbors(options: Options) -> None:
    shared.stored_rows(options)
    options.add(
        "input", "queries QUERIES", "The rows to look up: a file, or a store with the same hasher."
    )
    shared.output_or_stdout(options, "the neighbours")
    options.add(
        "output",
        "-n --top N",
        "The number of neighbours for each query. The default is 10.",
        dest="n",
        type=int,
        default=10,
    )
    shared.code_selection(options)
    shared.file_reading(options, "the store's")
    shared.threads(options)


def _duplicates(options: Options) -> None:
    shared.stored_rows(options)
    shared.output_or_stdout(options, "the groups")
    options.switch(
        "output",
        "--resemblances",
        "Add the row that each one is linked to, and their resemblance. By default they are left "
        "out.",
    )
    shared.code_selection(options)
    shared.threshold(options)
    shared.memory(options)
    shared.threads(options)


def _dedupe(options: Options) -> None:
    add = options.add
    shared.data_files(options)
    add(
        "input",
        "--against STORE_OR_FILE",
        "Also drop records that resemble one in these files, or by an estimate a row of this "
        "store. By default only the input is compared.",
    )
    add(
        "input",
        "--containing FILES",
        "Also drop records that have a text of these files inside them, such as a benchmark's "
        "questions; it can be repeated. By default none is looked for.",
        action="extend",
        nargs="+",
    )
    add(
        "features",
        "--boilerplate",
        "Compare records without the lines that many different ones have, such as a site's header "
        "(ignore), and also write them without those (strip). The default is keep.",
        choices=["keep", "ignore", "strip"],
    )
    shared.kept_records(options)
    shared.threshold(options)
    add(
        "model",
        "--keep RULE",
        "Which of the duplicates stays: first, longest, max:COLUMN, or all of them. The default "
        "is first.",
    )
    add(
        "output",
        "--report FILE",
        "List each dropped record and the one that it resembles, as TSV. By default there is no "
        "list.",
    )
    add(
        "features",
        "--scheme",
        "Compare which features rows have (fast), or their values too (weighted). The default is "
        "fast.",
        choices=["fast", "weighted"],
    )
    add("features", "-k N", "The number of codes for each record. The default is 256.", type=int)
    shared.seed(options, "features", "the hash functions")
    shared.file_reading(options, "terms:3")
    shared.scheduler(options)
    shared.memory(options)
    shared.threads(options)


def _compile(options: Options) -> None:
    options.add(
        "model",
        "--cpu LEVEL",
        "Compile for any machine that reaches x86-64-v2, x86-64-v3 or x86-64-v4, or for any of "
        "its architecture with generic. By default it is for this CPU alone.",
    )
    shared.threads(options)


class Command(NamedTuple):
    """A command's help, and what adds its options. `cli/commands/` has a module with its name."""

    name: str
    add_options: Callable[[Options], None]
    summary: str
    details: str
    examples: tuple[str, str]
    usual_options: str = ""  # which `--help` shows, by their first names


COMMANDS = [
    Command(
        "hash",
        _hash,
        "Hash data files into a store of codes.",
        "A store serves any number of models and searches, without reading the files again.",
        ("train.svm -o codes.zarr", "news.csv --text text --scheme sparse -o news.zarr"),
        "-o -k -b --seed --scheme --overwrite --append --resume --label --text --threads --device",
    ),
    Command(
        "train",
        _train,
        "Train a model on data files or on a store.",
        "From files, the settings that you leave out are chosen on held-out rows, as they are for "
        "a sparse or weighted store if you give none. Other stores get the packed solver at C=1.",
        (
            "train.svm -o model.npz --test test.svm",
            "news.csv --text text --label label -o news.npz",
        ),
        "--test -o --store -C -k -b --init --verbose --trees --column --positive --plot --label "
        "--text --ignore --time --no-time --group --memory",
    ),
    Command(
        "predict",
        _predict,
        "Apply a model to data files or a store.",
        "It writes a line for each row, and reports the metrics if the rows have labels.",
        (
            "model.npz test.svm -o predictions.txt",
            "news.npz news.csv --records --proba -o scored.csv",
        ),
        "-o --records --scores --proba --top --threshold --strict --plot --id --threads",
    ),
    Command(
        "filter",
        _filter,
        "Copy the records of data files that a model accepts.",
        "They are written unchanged and in order. The report shows how the scores are spread, and "
        "a record from each side of the cut.",
        ("model.npz test.svm -o kept.svm", "model.npz test.svm --keep 1 --best 0.1 -o best.svm"),
        "-o --dropped --keep --threshold --best --strict --threads --scheduler",
    ),
    Command(
        "compare",
        _compare,
        "Tell whether a model is clearly worse than others.",
        "All score the same rows. The exit status is 3 if the first is worse than another by over "
        "two standard errors, so `streamhash compare ... && mv` is a safe deployment.",
        (
            "model.npz model.npz --test test.svm",
            "news.npz news.npz --test news.csv --metric accuracy",
        ),
        "--test --metric --threads",
    ),
    Command(
        "explain",
        _explain,
        "Show the features behind a model's scores.",
        "For a file it ranks the columns and crosses, and lists each class's strongest words or "
        "values. For a row it lists what adds up to its score.",
        ("news.npz news.csv", "news.npz news.csv --row 0"),
        "--row --plot",
    ),
    Command(
        "tune",
        _tune,
        "Cross-validate C, k and b on one store.",
        "It prints each combination's score, training time and bytes for a row, and marks the "
        "best.",
        ("train.zarr -C 0.1,1,10 -o best.npz", "train.zarr -k 100,500 -b 4,8 --plot curves.png"),
        "--test -k -b -C --folds --solver --scale -o --plot --loss --metric --memory --threads",
    ),
    Command(
        "info",
        _info,
        "Describe a store or a model.",
        "It shows the rows, the labels and the settings with which it was made.",
        ("train.zarr", "model.npz --json"),
    ),
    Command(
        "verify",
        shared.stored_rows,
        "Check every chunk of a store against its checksum.",
        "It lists all that is damaged, and then exits with status 1.",
        ("train.zarr", "train.zarr --json"),
    ),
    Command(
        "export",
        _export,
        "Write a model for other languages, or a store as LibSVM text.",
        "A model becomes a folder with a runtime that gives the same scores without Python. A "
        "store becomes its expanded codes, on which any linear learner can train.",
        ("model.npz -o served/", "train.zarr -k 100 -b 4 -o small.svm.gz"),
        "-o --target -k -b",
    ),
    Command(
        "neighbors",
        _neighbors,
        "Find the stored rows that resemble each query most.",
        "It writes TSV with the query, the rank, the row and their estimated resemblance.",
        ("train.zarr queries.svm", "train.zarr queries.svm -n 3 -o neighbors.tsv"),
        "-o -n -k -b --threads",
    ),
    Command(
        "duplicates",
        _duplicates,
        "Group the near-duplicate rows of a store.",
        "It writes TSV with a group number for each row that has a duplicate.",
        ("train.zarr", "train.zarr --threshold 0.9 --resemblances -o groups.tsv"),
        "-o --resemblances -k -b --threshold --memory --threads",
    ),
    Command(
        "dedupe",
        _dedupe,
        "Copy data files without their near-duplicate records.",
        "A record is dropped only if its exact resemblance to a kept one reaches the threshold. "
        "The others are written unchanged and in order.",
        ("reviews.jsonl -o kept.jsonl", "crawl/ --text body -o kept.jsonl --report dropped.tsv"),
        "--against --containing --boilerplate -o --dropped --report --threshold --keep --text --id "
        "--scheduler --memory "
        "--threads",
    ),
    Command(
        "compile",
        _compile,
        "Compile all the kernels now, so that no later command has to.",
        "Otherwise each command compiles what it needs on its first run.",
        ("--threads 2", "--cpu x86-64-v3"),
        "--cpu --threads",
    ),
]


def _description(command: Command) -> str:
    examples = "".join(f"\n  streamhash {command.name} {each}" for each in command.examples)
    return (
        f"{command.summary}\n\n{textwrap.fill(command.details, _HELP_WIDTH)}\n\nexamples:{examples}"
    )


class _CommandParser(argparse.ArgumentParser):
    """A parser whose help opens with what the command does, and not with its usage."""

    def format_help(self) -> str:
        description, self.description = self.description, None
        try:
            return f"{description}\n\n{super().format_help()}"
        finally:
            self.description = description


def _short_usage(options: Options) -> str:
    """Return a usage line with only what is required. argparse's own would list every option."""
    words = ["%(prog)s"]
    for action in options.required:
        words += [
            *action.option_strings[:1],
            f"{action.metavar}{'...' if action.nargs == '+' else ''}",
        ]
    return " ".join([*words, "[options]"])


def make_parser(shows_all: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="streamhash",
        description="Hash files too large to load into a Zarr store of b-bit minwise hashes, "
        "train linear models on them, and find their near-duplicates.",
        epilog="`streamhash COMMAND --help` shows a command's examples and options. The exit "
        "status is 0 when done, 1 for bad data or a bad environment, 2 for bad usage, and 3 "
        "for drift or a worse model.",
    )
    parser.add_argument("--version", action="version", version=f"streamhash {__version__}")
    parsers = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", parser_class=_CommandParser
    )
    for command in COMMANDS:
        subparser = parsers.add_parser(
            command.name,
            help=command.summary,
            description=_description(command),
            add_help=False,
            allow_abbrev=False,  # abbreviations would make every new option break someone's script
        )
        options = Options(subparser, [*command.usual_options.split(), *_ALWAYS_SHOWN], shows_all)
        command.add_options(options)
        shared.common(options)
        subparser.usage = _short_usage(options)
    return parser


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    words = list(argv)
    for i in reversed(range(1, len(words))):  # argparse would take `-1=5` for an option
        if words[i - 1] == "--class-weight" and re.match(r"-[\d.]", words[i]):
            words[i - 1 : i + 1] = [f"--class-weight={words[i]}"]
    return make_parser(shows_all="--help-all" in words).parse_args(words)

"""Other tools, each as a process that goes from a file to a saved result.

    python -m tools.peers NAME fit TRAIN MODEL [OPTIONS_AS_JSON]
    python -m tools.peers NAME score TEST MODEL [OPTIONS_AS_JSON]
    python -m tools.peers NAME dedupe INPUT KEPT
    python -m tools.peers NAME filter INPUT KEPT OPTIONS_AS_JSON

Each imports only what it needs, since that is on its clock.
"""

import csv
import json
import pickle
import re
import sys
import warnings
from pathlib import Path

WORD = re.compile(r"[\u3400-\u9fff]|[^\W\u3400-\u9fff]+")
_SPACED = str.maketrans(dict.fromkeys('.,!?;:()"<>/\n', " "))
THRESHOLD, HASHES, BANDS, THREADS = 0.8, 256, 32, 2


def shingles(text):
    words = WORD.findall(text.lower())
    return set(map(" ".join, zip(words, words[1:], words[2:], strict=False)))


def _figure(metric, truth, predicted):
    from sklearn import metrics

    scorers = {
        "auc": metrics.roc_auc_score,
        "r2": metrics.r2_score,
        "accuracy": metrics.accuracy_score,
    }
    return scorers[metric](truth, predicted)


class VowpalWabbit:
    """One pass over its own format, with 24 bits and the logistic loss, or for R² the squared."""

    def __init__(self, metric="accuracy", classes=2):
        self.metric, self.classes = metric, classes

    def fit(self, train, model):
        from vowpalwabbit import Workspace

        many = f"--oaa {self.classes}" if self.classes > 2 else ""
        loss = "squared" if self.metric == "r2" else "logistic"
        Workspace(f"-d {train} --quiet -b 24 --loss_function {loss} {many} -f {model}").finish()

    def score(self, test, model):
        import numpy as np
        from vowpalwabbit import Workspace

        Workspace(f"-d {test} --quiet -t -i {model} -p {model}.scores").finish()
        with Path(test).open("rb") as lines:
            truth = [float(line.split(maxsplit=1)[0]) for line in lines]
        scores = np.loadtxt(f"{model}.scores")
        is_sign = self.classes == 2 and self.metric == "accuracy"
        return _figure(self.metric, truth, np.where(scores > 0, 1, -1) if is_sign else scores)


class _Estimator:
    """A scikit-learn estimator, saved as a pickle."""

    def __init__(self, metric="accuracy", **options):
        self.metric, self.options = metric, options

    def fit(self, train, model):
        rows, labels = self.load(train)
        Path(model).write_bytes(pickle.dumps(self.estimator(rows).fit(rows, labels)))

    def score(self, test, model):
        estimator = pickle.loads(Path(model).read_bytes())
        rows, truth = self.load(test)
        predicted = (
            estimator.predict_proba(rows)[:, 1] if self.metric == "auc" else estimator.predict(rows)
        )
        return _figure(self.metric, truth, predicted)


class Liblinear(_Estimator):
    """On unhashed rows of unit norm, from scikit-learn's reader."""

    def load(self, path):
        from sklearn.datasets import load_svmlight_file
        from sklearn.preprocessing import normalize

        rows, labels = load_svmlight_file(path, n_features=self.options["columns"], zero_based=True)
        rows.indices, rows.indptr = rows.indices.astype("i4"), rows.indptr.astype("i4")
        return normalize(rows, copy=False), labels

    def estimator(self, rows):
        from sklearn.svm import LinearSVC

        return LinearSVC(dual=rows.shape[0] < rows.shape[1] * 10, tol=0.1)


class Dense(_Estimator):
    """LinearSVC, an RBF SVC or boosted trees, as they come, on standardised LibSVM columns."""

    def load(self, path):
        from sklearn.datasets import load_svmlight_file

        rows, labels = load_svmlight_file(path, n_features=self.options["columns"], zero_based=True)
        return rows.toarray(), labels

    def estimator(self, rows):
        from sklearn import ensemble, svm
        from sklearn.compose import TransformedTargetRegressor
        from sklearn.pipeline import make_pipeline
        from sklearn.preprocessing import StandardScaler

        classifier, regressor = {
            "LinearSVC": (svm.LinearSVC, svm.LinearSVR),
            "RBF SVC": (svm.SVC, svm.SVR),
            "boosted trees": (
                ensemble.HistGradientBoostingClassifier,
                ensemble.HistGradientBoostingRegressor,
            ),
        }[self.options["learner"]]
        if self.metric == "r2":
            return make_pipeline(
                StandardScaler(),
                TransformedTargetRegressor(regressor(), transformer=StandardScaler()),
            )
        return make_pipeline(StandardScaler(), classifier())


class Table(_Estimator):
    """Trees, CatBoost or a one-hot linear model, told which columns are dates and codes."""

    def load(self, path):
        import pandas as pd

        options = self.options
        frame = pd.read_csv(path, encoding_errors="replace", **options.get("csv", {}))
        frame.columns = list(map(str, frame.columns))
        labels = frame.pop(options["label"])
        frame = frame.drop(columns=options.get("ignore", []))
        for name in options.get("dates", []):
            cells = frame.pop(name)
            unit = "s" if cells.dtype.kind == "i" else None
            dates = pd.to_datetime(cells, unit=unit, dayfirst=options.get("day_first", False)).dt
            frame = frame.assign(
                year=dates.year,
                month=dates.month,
                day=dates.day,
                weekday=dates.weekday,
                hour=dates.hour,
                instant=dates.as_unit("s").astype("int64"),
            )
        codes = frame.columns if options.get("codes") else options.get("ids", [])
        for name in (*codes, *frame.select_dtypes(exclude="number")):
            frame[name] = frame[name].fillna("").astype(str)
        return frame, labels

    def estimator(self, rows):
        texts = self.options.get("texts", [])
        learner = self.options["learner"]
        regresses = self.metric == "r2"
        numbers = list(rows.select_dtypes("number"))
        categories = [name for name in rows if name not in (*numbers, *texts)]
        if learner == "CatBoost":
            from catboost import CatBoostClassifier, CatBoostRegressor

            own = CatBoostRegressor if regresses else CatBoostClassifier
            return own(
                cat_features=categories,
                text_features=texts or None,
                verbose=0,
                allow_writing_files=False,
                thread_count=THREADS,
            )
        from sklearn import ensemble, linear_model
        from sklearn import preprocessing as steps
        from sklearn.compose import make_column_transformer
        from sklearn.decomposition import TruncatedSVD
        from sklearn.feature_extraction.text import TfidfVectorizer
        from sklearn.impute import SimpleImputer
        from sklearn.pipeline import make_pipeline

        if learner == "boosted trees":
            codes = steps.OrdinalEncoder(
                handle_unknown="use_encoded_value", unknown_value=-1, max_categories=250
            )
            words = (
                (make_pipeline(TfidfVectorizer(), TruncatedSVD(100, random_state=0)), each)
                for each in texts
            )
            columns = make_column_transformer((codes, categories), ("passthrough", numbers), *words)
            own = (
                ensemble.HistGradientBoostingRegressor
                if regresses
                else ensemble.HistGradientBoostingClassifier
            )
            return make_pipeline(
                columns,
                own(categorical_features=list(range(len(categories))) or None, random_state=0),
            )
        columns = make_column_transformer(
            (steps.OneHotEncoder(handle_unknown="ignore"), categories),
            (make_pipeline(SimpleImputer(add_indicator=True), steps.StandardScaler()), numbers),
            *((TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True), each) for each in texts),
        )
        return make_pipeline(
            columns,
            linear_model.Ridge() if regresses else linear_model.LogisticRegression(max_iter=1000),
        )


class LightGBM(Table):
    """As it comes, with ids as categories, and dates as their instants and their parts."""

    def load(self, path):
        frame, labels = super().load(path)
        frame = frame.astype(dict.fromkeys(frame.select_dtypes(exclude="number"), "category"))
        return frame.set_axis(range(frame.shape[1]), axis=1), labels  # it refuses many names

    def estimator(self, rows):
        from lightgbm import LGBMClassifier, LGBMRegressor

        return (LGBMRegressor if self.metric == "r2" else LGBMClassifier)(
            n_jobs=THREADS, verbose=-1
        )


def examples(path):
    with Path(path).open(newline="") as file:
        rows = list(csv.DictReader(file))
    return [row["text"] for row in rows], [row["label"] for row in rows]


class TfIdf(_Estimator):
    load = staticmethod(examples)

    def estimator(self, rows):
        from sklearn.feature_extraction.text import TfidfVectorizer
        from sklearn.pipeline import make_pipeline
        from sklearn.svm import LinearSVC

        words = TfidfVectorizer(token_pattern=WORD.pattern, ngram_range=(1, 2), sublinear_tf=True)
        return make_pipeline(words, LinearSVC())


class FastText:
    """From its own format, already split into words."""

    def __init__(self, metric=None, **options):
        self.options = options

    def fit(self, train, model):
        import fasttext

        fasttext.train_supervised(train, thread=THREADS, verbose=0, **self.options).save_model(
            model
        )

    def score(self, test, model):
        import fasttext

        return fasttext.load_model(model).test(test)[1]


class FastTextFilter:
    """Keeps the JSON lines for which a model says `__label__1`, on so many processes.

    The binding holds Python's lock, so threads would not help. Its text is split as in training.
    """

    def __init__(self, model, processes=1):
        self.model, self.processes = model, processes

    @staticmethod
    def words(text):
        return text.lower().translate(_SPACED)

    def _copy_part(self, model, path, part, kept):
        size = Path(path).stat().st_size
        start, stop = (size * each // self.processes for each in (part, part + 1))
        with Path(path).open("rb") as file, Path(f"{kept}.{part}").open("wb") as output:
            file.seek(max(start - 1, 0))
            file.readline(-1 if start else 0)
            while file.tell() < stop:
                lines = file.readlines(min(stop - file.tell(), 1 << 20))
                labels, _ = model.predict([self.words(json.loads(each)["text"]) for each in lines])
                pairs = zip(lines, labels, strict=True)
                output.writelines(line for line, (label,) in pairs if label == "__label__1")

    def filter(self, path, kept):
        from multiprocessing import get_context

        import fasttext

        model = fasttext.load_model(self.model)
        workers = [
            get_context("fork").Process(target=self._copy_part, args=(model, path, part, kept))
            for part in range(self.processes)
        ]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()


class Napkin:
    """Its probabilistic label tree, as it comes, with precision at 1."""

    def __init__(self, metric=None, columns=None):
        self.columns = columns

    def load(self, path):
        from sklearn.datasets import load_svmlight_file
        from sklearn.preprocessing import normalize

        rows, labels = load_svmlight_file(
            path, n_features=self.columns, multilabel=True, zero_based=True
        )
        rows.indices, rows.indptr = rows.indices.astype("i4"), rows.indptr.astype("i4")
        return normalize(rows), [list(map(int, own)) for own in labels]

    def fit(self, train, model):
        from napkinxc.models import PLT

        PLT(model, threads=THREADS).fit(*self.load(train))

    def score(self, test, model):
        from napkinxc.models import PLT

        rows, truth = self.load(test)
        best = PLT(model, threads=THREADS).predict(rows, top_k=1)
        return sum(own[0] in labels for own, labels in zip(best, truth, strict=True)) / len(truth)


class Rensa:
    """With shingles from Python, as it has no tokeniser."""

    def dedupe(self, path, kept):
        from rensa import RMinHash, RMinHashLSH

        index = RMinHashLSH(THRESHOLD, HASHES, BANDS)
        sketches = {}
        with Path(path).open("rb") as lines, Path(kept).open("wb") as file:
            for row, line in enumerate(lines):
                (sketch := RMinHash(HASHES, 0)).update(list(shingles(json.loads(line)["text"])))
                if all(
                    sketch.jaccard(sketches[other]) < THRESHOLD for other in index.query(sketch)
                ):
                    index.insert(row, sketches.setdefault(row, sketch))
                    file.write(line)


class Daft:
    """Its own reader, normaliser and MinHash, with bands and estimates in NumPy."""

    def dedupe(self, path, kept):
        import daft
        import numpy as np
        from daft.functions import minhash, normalize

        text = normalize(daft.col("text"), remove_punct=True, lowercase=True, white_space=True)
        hashes = minhash(text, num_hashes=HASHES, ngram_size=3, hash_function="xxhash").alias(
            "hashes"
        )
        table = daft.read_json(path).select("row", hashes).to_arrow().sort_by("row")
        codes = table["hashes"].combine_chunks().flatten().to_numpy().reshape(-1, HASHES)
        is_kept = np.ones(len(codes), bool)
        factors = np.random.default_rng(0).integers(2**63, size=HASHES // BANDS, dtype="u8")
        for band in np.split(codes, BANDS, axis=1):
            _, firsts, places = np.unique(band @ factors, return_index=True, return_inverse=True)
            rows = np.flatnonzero((firsts[places] < np.arange(len(codes))) & is_kept)
            is_kept[rows] = (codes[rows] == codes[firsts[places[rows]]]).mean(axis=1) < THRESHOLD
        with Path(path).open("rb") as lines, Path(kept).open("wb") as file:
            file.writelines(line for line, stays in zip(lines, is_kept, strict=True) if stays)


PEERS = {
    each.__name__: each
    for each in (
        VowpalWabbit,
        Liblinear,
        Dense,
        Table,
        LightGBM,
        TfIdf,
        FastText,
        FastTextFilter,
        Napkin,
        Rensa,
        Daft,
    )
}

if __name__ == "__main__":
    name, step, data, result, *options = sys.argv[1:]
    warnings.simplefilter("ignore")
    print(json.dumps(getattr(PEERS[name](**json.loads(*options or ["{}"])), step)(data, result)))

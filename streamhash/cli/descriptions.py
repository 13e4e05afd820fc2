"""Models, readings and scores in plain words, for the commands' reports."""

from collections.abc import Mapping

from streamhash._support.display import counted, format_label, only_if
from streamhash.learn.data.splits import describe_split
from streamhash.learn.model.choice import Choice
from streamhash.learn.model.metrics import format_score
from streamhash.learn.model.model import Model
from streamhash.learn.model.trees import Trees

_RARE_SHARE = 0.1  # of the rows; accuracy says little of a class that has fewer
_METRIC_WORDS = {"auc": "AUC", "f1": "F1", "r2": "R2", "rmse": "RMSE", "mae": "MAE"}


def describe_score(metric: str, value: float) -> str:
    name = _METRIC_WORDS.get(metric, metric.replace("_", " "))
    return f"{name} {format_score(metric, value)}"


def _leading_metrics(results: Mapping[str, float]) -> list[str]:
    has_rare_class = results.get("majority_accuracy", 0) > 1 - _RARE_SHARE
    if has_rare_class and "auc" in results:
        return ["auc", "average_precision"]
    return [next(iter(results))]


def describe_results(results: Mapping[str, float], rows: str) -> str:
    """Give the metric that says most about some `rows` on one line, and the others below it."""
    scores = {name: describe_score(name, value) for name, value in results.items()}
    last_line = ""
    if scores.pop("majority_accuracy", None):
        scores["accuracy"] += f" (the commonest class has {results['majority_accuracy']:.2%})"
        # With one label a row these say little, so only --json has them.
        scores = {name: text for name, text in scores.items() if "precision_at" not in name}
    if "precision" in scores:  # which go with the threshold on a line of their own
        at_cut = [scores.pop(name) for name in ("precision", "recall") if name in scores]
        threshold = scores.pop("threshold", "")
        last_line = f"\n  {' and '.join(at_cut)}" + only_if(threshold, f" at the {threshold}")
    leading = [scores.pop(name) for name in _leading_metrics(results)]
    others = ", ".join(scores.values())
    return f"{' and '.join(leading)} on {rows}" + only_if(others, f"\n  {others}") + last_line


def describe_threshold(model: Model) -> str:
    label = format_label(model.classes.item(1))
    text = f"{label} is predicted from the probability {model.threshold} on"
    scores = dict(model.choice.other_scores) if model.choice else {}
    if scores.get("threshold") == model.threshold and "recall" in scores:
        precision, recall = (describe_score(name, scores[name]) for name in ("precision", "recall"))
        text += f", which has {precision} and {recall} on the held-out rows"
    return text


def describe_trees(trees: Trees) -> str:
    return f"{counted(len(trees), 'tree')}, which have {trees.share:.0%} of the say in a score"


def _held_out_rows(model: Model, choice: Choice) -> str:
    rows = describe_split(
        choice.split, f"{choice.held_out_rows:,} rows", model.reading.group, choice.span
    )
    others = f"{choice.trained_rows:,}" + only_if(choice.split == "time", " earlier ones")
    others += only_if(choice.gap, f", up to {choice.gap} before")
    rows += only_if(choice.has_copies, " that are no copies")
    rows += only_if(model.class_weight, ", with the class weights")
    return f"{rows}, learning from {others}"


def describe_held_out(model: Model) -> str:
    """Give the score by which the model's settings were judged, or nothing if they were not."""
    choice = model.choice
    if not choice or choice.score is None:
        return ""
    score = describe_score(str(choice.metric), choice.score)
    others = dict(choice.other_scores)
    if choice.metric == "auc" and "average_precision" in others:
        score += f" and {describe_score('average_precision', others['average_precision'])}"
    return f"{score} on {_held_out_rows(model, choice)}"

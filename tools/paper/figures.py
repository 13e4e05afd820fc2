"""The figures, from the experiments' records."""

from collections.abc import Iterator
from statistics import mean
from typing import Any

from tools.common import panels
from tools.paper.experiments import LOSSES, Record

Results = dict[str, list[Record]]
_TITLES = {"hinge": "SVM", "logistic": "logistic regression"}
_LABELS = {"accuracy": "test accuracy (%)", "seconds": "training time (s)"}


def values(records: list[Record], key: str) -> list[Any]:
    return sorted({record[key] for record in records})


def curve(
    records: list[Record], x: str, y: str, combine: Any = max, **where: Any
) -> tuple[list[Any], list[Any]]:
    chosen = [record for record in records if where.items() <= record.items()]
    xs = values(chosen, x)
    return xs, [combine(record[y] for record in chosen if record[x] == value) for value in xs]


def finish(figure: Any, axes: Any, title: str) -> Any:
    for axis in axes.flat:
        axis.grid(alpha=0.3)
    figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(title)
    return figure


def against_cost(records: list[Record], loss: str, measure: str) -> Any:
    ks = values(records, "k")
    figure, axes = panels(2, -(-len(ks) // 2), sharex=True, sharey=True)
    for axis, k in zip(axes.flat, ks, strict=False):
        for b in values(records, "b"):
            axis.semilogx(
                *curve(records, "C", measure, loss=loss, k=k, b=b), marker=".", label=f"b={b}"
            )
        axis.set(title=f"k={k}", yscale="log" if measure == "seconds" else "linear")
    figure.supxlabel("C")
    figure.supylabel(_LABELS[measure])
    return finish(figure, axes, _TITLES[loss])


def against_vw(results: Results) -> Any:
    costs = values(results["vw"], "C")
    codes = [
        record | {"bytes": record["k"] * record["b"] / 8}
        for record in results["codes"]
        if record["C"] in costs
    ]
    figure, axes = panels(2, 3)
    for (by_k, by_bytes, timing), loss in zip(axes, LOSSES, strict=True):
        for axis, x in [(by_k, "k"), (by_bytes, "bytes")]:
            axis.semilogx(*curve(results["vw"], x, "accuracy", loss=loss), "k.-", label="VW")
            for b in values(codes, "b"):
                axis.semilogx(*curve(codes, x, "accuracy", loss=loss, b=b), ".--", label=f"b={b}")
            axis.set(
                xlabel="k" if x == "k" else "bytes stored a row",
                ylabel=_LABELS["accuracy"],
                title=_TITLES[loss],
            )
        timing.loglog(*curve(results["vw"], "k", "seconds", loss=loss, C=1), "k.-")
        timing.loglog(*curve(results["liblinear_on_codes"], "k", "seconds", loss=loss), "C3.--")
        timing.set(xlabel="k", ylabel=_LABELS["seconds"], title="LIBLINEAR at C=1")
    return finish(
        figure,
        axes,
        f"VW against b-bit minwise hashing (the best of C = {', '.join(map(str, costs))})",
    )


def schemes(records: list[Record]) -> Any:
    figure, axes = panels(1, 2, sharey=True)
    for axis, loss in zip(axes.flat, LOSSES, strict=True):
        for color, scheme in enumerate(values(records, "scheme")):
            for b, style in zip(values(records, "b"), ["--", "-"], strict=True):
                points = curve(records, "k", "accuracy", mean, loss=loss, scheme=scheme, b=b)
                axis.plot(
                    *points,
                    f"C{color}{style}",
                    marker="ox+"[color],
                    fillstyle="none",
                    label=f"{scheme}, b={b}",
                )
        axis.set(xlabel="k", ylabel=_LABELS["accuracy"], title=_TITLES[loss])
    return finish(
        figure,
        axes,
        f"The schemes without interactions, C=1, mean of {len(values(records, 'seed'))} seeds",
    )


def folding(records: list[Record]) -> Any:
    figure, axes = panels(1, 2)
    for axis, measure in zip(axes.flat, _LABELS, strict=True):
        for solver in values(records, "solver"):
            axis.semilogx(
                *curve(records, "columns", measure, solver=solver), marker=".", base=2, label=solver
            )
        axis.set(xlabel="columns (the last point has no VW)", ylabel=_LABELS[measure])
    axes.flat[1].set_ylim(bottom=0)
    return finish(figure, axes, f"VW on top of 16-bit codes: SVM, k={records[0]['k']}, C=1")


def figures(results: Results) -> Iterator[tuple[str, Any]]:
    for loss in LOSSES:
        for measure in _LABELS:
            yield f"{loss}-{measure}", against_cost(results["codes"], loss, measure)
    yield "vw", against_vw(results)
    yield "schemes", schemes(results["schemes"])
    yield "folding", folding(results["folding"])

"""The `info` command, for a store or a model."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from streamhash._support.display import format_label, format_size, only_if, printable
from streamhash._support.files import location
from streamhash.cli.console import report
from streamhash.features.planned.kinds import describe_kinds
from streamhash.formats.columns import listed
from streamhash.formats.reading import ROLE_OPTIONS, Reading, reading_from_json
from streamhash.store.backends.storage import open_storage
from streamhash.store.inspection import describe

_SOURCES_SHOWN = 10
_CLASSES_SHOWN = 10
_CROSSES_SHOWN = 6
_TITLE_WIDTH = 11


def _listed(settings: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items() if value is not None)


def _hasher(settings: dict[str, Any]) -> str:
    scaling = settings.get("scaling") or ()
    standardised = only_if(scaling, f", {len(scaling):,} columns standardised")
    return _listed(settings | {"scaling": None}) + standardised


def _reading_lines(reading: Reading) -> dict[str, str]:
    roles = {name: getattr(reading, name) for name in ("label", "id", *ROLE_OPTIONS)}
    crosses = []
    if reading.plan:
        crosses = [" & ".join(cross) for cross in reading.plan.crosses]
    return {
        "reading": str(reading),
        "roles": printable(_listed(roles)),
        "columns": "\n".join(describe_kinds(reading)),
        "crosses": only_if(crosses, listed(crosses, _CROSSES_SHOWN)),
    }


def _store_lines(info: dict[str, Any]) -> dict[str, str]:
    counts = ", ".join(
        f"{format_label(entry['label'])}: {entry['rows']:,}" for entry in info["label_counts"]
    )
    sources = [f"{source['name']} ({source['rows']:,} rows)" for source in info["sources"]]
    if len(sources) > _SOURCES_SHOWN:
        sources[_SOURCES_SHOWN:] = [f"and {len(sources) - _SOURCES_SHOWN:,} more"]
    return {
        "rows": (
            f"{info['rows']:,} ({info['empty_rows']:,} empty, "
            f"{info['unlabelled_rows']:,} unlabelled)"
        ),
        "features": f"{info['mean_size']:,.1f} a row",
        "hasher": _hasher(info["hasher"]),
        **_reading_lines(reading_from_json(info["reading"])),
        "labels": f"{info['distinct_labels']:,} distinct"
        + only_if(info["label_sets"], " in label sets")
        + only_if(counts, f" ({counts})"),
        "query ids": only_if(info["qids"], "yes"),
        "size": f"{format_size(info['bytes'])}, format {info['format_version']}",
        "skipped": only_if(info["skipped_lines"], f"{info['skipped_lines']:,} bad lines"),
        "unfinished": only_if(
            info["unfinished_rows"], f"an append of {info['unfinished_rows']:,} rows so far"
        ),
        "sources": ", ".join(sources),
    }


def _described_model(path: str) -> tuple[dict[str, Any], dict[str, str]]:
    # The solvers' kernels come with these, and a store's description need not wait for them.
    from streamhash.cli.descriptions import describe_held_out, describe_threshold, describe_trees
    from streamhash.learn.model.model import describe_model, load_model

    model = load_model(path)
    info = describe_model(model)
    classes = info["classes"]
    labels = f"{len(classes):,}" + only_if(model.multilabel, " in label sets")
    labels += only_if(len(classes) <= _CLASSES_SHOWN, f" ({', '.join(map(format_label, classes))})")
    settings = {name: info[name] for name in ("loss", "C", "k", "b", "scale", "vw_bins")}
    if choice := model.choice:
        settings |= {"solver": choice.solver, "passes": choice.passes}
    return info, {
        "classes": labels if classes else "none: a regression",
        "rows": f"{model.rows:,}" if model.rows else "",
        "held out": describe_held_out(model),
        **_reading_lines(model.reading),
        "model": _listed(settings) + only_if(not model.converged, ", unconverged"),
        "threshold": describe_threshold(model)
        if info["threshold"] and not model.multilabel
        else "",
        "trees": describe_trees(model.trees) if model.trees else "",
        "hasher": _hasher(info["hasher"]),
        "weights": f"{info['weights']:,}, format {info['format_version']}",
    }


def run(args: Namespace) -> None:
    if args.store == "-" or Path(location(args.store)).is_file():
        info, parts = _described_model(args.store)
    else:
        info = describe(open_storage(args.store, args.storage_options))
        parts = _store_lines(info)
    lines = [
        title.ljust(_TITLE_WIDTH) + text.replace("\n", "\n" + " " * _TITLE_WIDTH)
        for title, text in parts.items()
        if text
    ]
    report(args, info, "\n".join(lines))

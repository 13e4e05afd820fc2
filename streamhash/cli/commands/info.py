"""The `info` command, for a store or a model."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from streamhash._support.display import format_label, format_size, only_if, printable
from streamhash._support.files import location
from streamhash.cli.console import report
from streamhash.store.backends.storage import open_storage
from streamhash.store.inspection import describe

_SOURCES_SHOWN = _CLASSES_SHOWN = 10


def _listed(settings: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items() if value is not None)


def _hasher(settings: dict[str, Any]) -> str:
    scaling = settings.get("scaling") or ()
    return _listed(settings | {"scaling": None}) + only_if(
        scaling, f", {len(scaling):,} columns standardised"
    )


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
        "reading": printable(_listed(info["reading"] or {})),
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


def _model_lines(info: dict[str, Any]) -> dict[str, str]:
    classes = info["classes"]
    labels = f"{len(classes):,}" + only_if(info["multilabel"], " in label sets")
    labels += only_if(len(classes) <= _CLASSES_SHOWN, f" ({', '.join(map(format_label, classes))})")
    settings = {name: info[name] for name in ("loss", "C", "k", "b", "scale", "vw_bins")}
    return {
        "classes": labels if classes else "none: a regression",
        "model": _listed(settings) + only_if(not info["converged"], ", unconverged"),
        "hasher": _hasher(info["hasher"]),
        "reading": printable(_listed(info["reading"] or {})),
        "chosen": _listed(info["choice"] or {}),
        "weights": f"{info['weights']:,}, format {info['format_version']}",
    }


def run(args: Namespace) -> None:
    if args.store == "-" or Path(location(args.store)).is_file():
        from streamhash.learn.model.model import describe_model, load_model

        lines = _model_lines(info := describe_model(load_model(args.store)))
    else:
        lines = _store_lines(info := describe(open_storage(args.store, args.storage_options)))
    report(args, info, "\n".join(f"{name:<11}{value}" for name, value in lines.items() if value))

"""The paper's Table 2 for any LibSVM file: what it costs to load, and what it costs to hash.

A GPU is timed too if one is at hand.
"""

import argparse
import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import streamhash as sh
from streamhash._support.threads import Stop
from streamhash.errors import SetupError
from streamhash.hashing.encoder import batch_rows
from streamhash.jobs.pipeline import make_encoder
from streamhash.jobs.scan.options import ScanOptions
from streamhash.jobs.scan.scan import Scan
from streamhash.rows import Batch, batch_parts
from streamhash.sources.finding import find_sources

if not __package__:  # run by its path, when Python looks for `tools` inside tools/
    sys.path[0] = str(Path(__file__).resolve().parent.parent)

from tools.common import bare_read, evict, panels, table


def load_seconds(path: Path) -> float:
    """Reading plus parsing, as if one thread did both."""
    scan = Scan(find_sources(path), ScanOptions())
    for _ in scan.run(lambda: len):
        pass
    return scan.read_seconds + scan.parse_seconds


def hash_seconds(path: Path, hasher: sh.MinHasher, device: str) -> float:
    """One thread's time for all the rows. The reader is idle while the clock runs."""
    encoder = make_encoder(hasher, device, Stop())
    seconds = 0.0
    for number, batches in enumerate(gulps(path)):
        parts = [part for batch in batches for part in batch_parts(batch, batch_rows(hasher))]
        if number == 0:
            encoder.submit(next(batch_parts(parts[0], 1)))[0]()
        began = time.perf_counter()
        for wait in [encoder.submit(part)[0] for part in parts]:
            wait()
        seconds += time.perf_counter() - began
    return seconds


def gulps(path: Path) -> Iterator[list[Batch]]:
    batches: list[Batch] = []
    for batch in sh.read_libsvm(path, threads=1):
        batches.append(batch)
        if len(batches) == 64:
            time.sleep(0.3)  # until the reader has filled its queue
            yield batches
            batches = []
    if batches:
        yield batches


def devices_at_hand() -> list[str]:
    try:
        make_encoder(sh.MinHasher(), "gpu", Stop())
    except SetupError:
        return ["cpu"]
    return ["cpu", "gpu"]


def settings(
    dimension: int, ks: list[int], devices: list[str]
) -> Iterator[tuple[sh.MinHasher, str]]:
    for scheme in ("fast", "universal", "permutation"):
        for device in devices:
            if (scheme, device) == ("permutation", "gpu"):  # which only the CPU has
                continue
            try:
                for k in ks:
                    hasher = sh.MinHasher(
                        k, scheme=scheme, dimension=None if scheme == "fast" else dimension
                    )
                    make_encoder(hasher, device, Stop())
                    yield hasher, device
            except SetupError:
                raise
            except sh.StreamHashError as error:
                print(f"left out {scheme} on the {device}: {error}", file=sys.stderr)


def measure(path: Path, ks: list[int], devices: list[str]) -> dict[str, Any]:
    dimension = 1 + max(int(batch.ids.max(initial=0)) for batch in sh.read_libsvm(path))
    evict(path)
    result: dict[str, Any] = {"file": path.name, "bytes": path.stat().st_size}
    result |= {
        "read_cold": bare_read(path),
        "read_cached": bare_read(path),
        "load": load_seconds(path),
        "runs": [],
    }
    for hasher, device in settings(dimension, ks, devices):
        alone = hash_seconds(path, hasher, device)
        with tempfile.TemporaryDirectory() as folder:
            wall = sh.hash_files(path, folder, hasher, device=device).timings.wall
        result["runs"].append(
            {
                "scheme": hasher.scheme,
                "device": device,
                "k": hasher.k,
                "hash": alone,
                "pipeline": wall,
            }
        )
    return result


def plot(result: dict[str, Any], path: Path) -> None:
    figure, (axes,) = panels(1, 2, sharey=True)
    for axis, key, title in zip(
        axes,
        ["hash", "pipeline"],
        ["hashing alone, one thread", "the whole job, all cores"],
        strict=True,
    ):
        for name in dict.fromkeys((run["scheme"], run["device"]) for run in result["runs"]):
            runs = [run for run in result["runs"] if (run["scheme"], run["device"]) == name]
            axis.semilogy(
                [run["k"] for run in runs],
                [run[key] for run in runs],
                marker="o",
                label=", ".join(name),
            )
        for level, style in [("load", "-"), ("read_cold", "--"), ("read_cached", ":")]:
            axis.axhline(
                result[level], color="grey", linestyle=style, label=level.replace("_", ", ")
            )
        axis.set(xlabel="k", title=title)
    axes[0].set_ylabel("seconds")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(f"{result['file']}, {result['bytes'] / 1e9:.2f} GB")
    figure.savefig(path)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="A LibSVM file.")
    parser.add_argument(
        "-k", type=int, nargs="+", default=[30, 100, 200, 500], help="The numbers of codes to time."
    )
    parser.add_argument(
        "--device", nargs="+", choices=["cpu", "gpu"], help="Where to hash: by default all at hand."
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="Also save the figures.")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="Also draw them.")
    args = parser.parse_args(argv)
    try:
        result = measure(args.file, args.k, args.device or devices_at_hand())
    except (sh.StreamHashError, OSError) as error:
        sys.exit(f"{parser.prog}: error: {error}")
    print(
        (
            "read {read_cold:.3g} s cold and {read_cached:.3g} s cached; "
            "load (read and parse) {load:.3g} s\n"
        ).format(**result)
    )
    rows = [[*run.values(), run["hash"] / result["load"]] for run in result["runs"]]
    print(table(["scheme", "device", "k", "hash (s)", "pipeline (s)", "hash / load"], rows))
    if args.json:
        args.json.write_text(json.dumps(result, indent=1))
    if args.plot:
        plot(result, args.plot)


if __name__ == "__main__":
    main()

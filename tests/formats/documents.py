"""Seeded records, and the files that people would keep them in."""

import csv
import io
import json
import random

import pyarrow as pa
from pyarrow import parquet

TOPICS = {"sport": "goal match team", "café life": "crème thé été", "=news": "vote law court"}


def documents(count, seed=0):
    rng, records = random.Random(seed), []
    for row in range(count):
        topic = rng.choice(list(TOPICS))
        words = [f"w{rng.randrange(3000)}" for _ in range(30)] + rng.choices(
            TOPICS[topic].split(), k=4
        )
        rng.shuffle(words)
        text = (
            " ".join(words[:9])
            + rng.choice([" ", ', "so"; ', "\n", "\r\n\t"])
            + " ".join(words[9:])
        )
        records.append({"url": f"doc/{row}", "topic": topic, "body": text})
    return records


def people(count, seed=0):
    rng, records = random.Random(seed), []
    for _ in range(count):
        height, city = (
            round(rng.uniform(1.4, 2.1), 2),
            rng.choice(["Paris", "Zürich", "Rome", None]),
        )
        income = rng.choice([None, *range(20_000, 90_000, 7000)])
        tall = height > (1.9 if city == "Rome" else 1.7)
        records.append(
            {"height": height, "income": income, "city": city, "label": "tall" if tall else "short"}
        )
    return records


def as_csv(records, delimiter=",", header=True):
    writer = csv.DictWriter(text := io.StringIO(), list(records[0]), delimiter=delimiter)
    if header:
        writer.writeheader()
    writer.writerows(records)
    return text.getvalue().encode()


def as_jsonl(records):
    return "".join(json.dumps(record) + "\n" for record in records).encode()


def as_parquet(records):
    parquet.write_table(pa.Table.from_pylist(records), file := io.BytesIO(), row_group_size=70)
    return file.getvalue()


WRITERS = {
    "csv": as_csv,
    "tsv": lambda records: as_csv(records, "\t"),
    "jsonl": as_jsonl,
    "parquet": as_parquet,
}

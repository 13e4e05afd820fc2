"""Write the small made-up files that the tutorials use: python examples/make_data.py FOLDER"""

import csv
import datetime
import json
import math
import random
import sys
from pathlib import Path

from corpus import write_corpus

PLANS, REGIONS = ("basic", "plus", "pro"), ("north", "east", "south", "west")
TOPICS = {
    "billing": "invoice charged refund card twice payment",
    "delivery": "parcel late courier tracking arrived address",
    "account": "password login locked email reset profile",
}
FILLER = "I my the a it was is and but please help again today have not with for this why"


def customers(count, draw, first=1):
    """Who leaves depends on the age, the weekday, the note, and the plan and region together."""
    for number in range(first, first + count):
        plan = draw.choice(PLANS)
        region = draw.choice(REGIONS)
        age = draw.randrange(18, 80)
        joined = datetime.date(2024, 1, 1) + datetime.timedelta(days=draw.randrange(365))
        trouble = draw.choice(["late delivery", "wrong size", "quick answer", "fair price"])
        pull = (
            1.5 * math.cos(age / 12)
            + 1.5 * (trouble == "late delivery")
            + (joined.weekday() > 4)
            - 0.5
        )
        pull += 2 if (PLANS.index(plan) + REGIONS.index(region)) % 2 else -2
        yield {
            "customer": number,
            "age": age,
            "plan": plan,
            "region": region,
            "spend": f"${draw.lognormvariate(6, 1):,.2f}",
            "joined": f"{joined:%d/%m/%Y}",
            "note": " ".join([*draw.sample(FILLER.split(), 4), trouble]),
            "left": "yes" if draw.random() < 1 / (1 + math.exp(-pull)) else "no",
        }


def payments(days, draw):
    """Every 20 days a terminal may be tampered with or mended. A day has 480 payments."""
    for step in range(480 * days.start, 480 * days.stop):
        terminal = draw.randrange(200)
        spell = (step // 480 + terminal) // 20
        is_tampered = random.Random(f"{terminal} {spell}").random() < 0.25
        yield {
            "time": datetime.datetime(2024, 3, 1) + datetime.timedelta(minutes=3 * step),
            "terminal": f"t{terminal}",
            "amount": f"{draw.lognormvariate(3, 1):.2f}",
            "fraud": int(draw.random() < (0.9 if is_tampered else 0.01)),
        }


def tickets(count, draw):
    """Half of the telling words have a slip of the finger."""
    for _ in range(count):
        topic = draw.choice(list(TOPICS))
        telling = draw.sample(TOPICS[topic].split(), 2)
        words = draw.choices(FILLER.split(), k=8)
        for word in telling:
            place = draw.randrange(len(word))
            slip = word[:place] + draw.choice("abcdefghijklmnopqrstuvwxyz") + word[place + 1 :]
            words.insert(draw.randrange(len(words)), slip if draw.random() < 0.5 else word)
        yield {"body": " ".join(words), "topic": topic}


def pages(count, draw):
    """A tenth of the pages are earlier ones with a few more words."""
    texts = []
    for number in range(count):
        words = [f"word{draw.randrange(5000)}" for _ in range(80)]
        if texts and draw.random() < 0.1:
            words = draw.choice(texts).split() + words[: draw.randrange(6)]
        texts.append(" ".join(words))
        yield {"url": f"page/{number}", "stars": draw.randrange(100), "text": texts[-1]}


def rated(page):
    """A third of the pages are advertising, which has words of its own."""
    is_junk = int(page["text"].split()[0].removeprefix("word")) % 3 == 0
    text = page["text"].replace("word1", "deal") if is_junk else page["text"]
    return page | {"text": text}, "junk" if is_junk else "prose"


def write_crawl(folder, draw):
    """Three shards in which 30 pages quote a benchmark, a later shard, and some rated pages."""
    questions = [
        f"Why, in the year {1900 + year}, did word{7 * year} sail for word{9 * year}?"
        for year in range(100)
    ]
    write_jsonl(
        folder / "benchmark.jsonl",
        ({"id": f"q{row}", "question": each} for row, each in enumerate(questions)),
    )
    crawl = [rated(page)[0] for page in pages(3000, draw)]
    for page, question in zip(crawl[::100], questions, strict=False):
        page["text"] += " " + question.upper().replace(",", "")
    for number in range(3):
        write_jsonl(folder / "crawl" / f"part-{number}.jsonl", crawl[1000 * number :][:1000])
    (folder / "new").mkdir(exist_ok=True)
    later = [rated(page)[0] for page in pages(400, random.Random(2))]
    write_jsonl(folder / "new" / "part-0.jsonl", later + crawl[1:3000:30])
    examples = map(rated, pages(600, random.Random(1)))
    write_jsonl(
        folder / "rated.jsonl", ({"text": page["text"], "label": label} for page, label in examples)
    )


def write_jsonl(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))


def write_csv(path, rows):
    rows = list(rows)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def write_files(folder):
    folder, draw = Path(folder), random.Random(0)
    (folder / "crawl").mkdir(parents=True, exist_ok=True)
    write_csv(folder / "customers.csv", customers(6000, draw))
    write_csv(folder / "customers-new.csv", customers(2000, draw, 6001))
    write_csv(folder / "customers-test.csv", customers(2000, draw, 8001))
    write_csv(folder / "tickets.csv", tickets(600, draw))
    write_csv(folder / "tickets-test.csv", tickets(2000, draw))
    write_crawl(folder, draw)
    write_csv(folder / "payments.csv", payments(range(60), draw))
    for day in (1, 2):
        write_csv(folder / f"payments-day{day}.csv", payments(range(59 + day, 60 + day), draw))
    for seed, name in enumerate(["train.svm", "test.svm"]):
        write_corpus(folder / name, 3000, seed, length=4)


if __name__ == "__main__":
    write_files(sys.argv[1])

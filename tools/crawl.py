"""A made-up crawl, whose pages have their site's lines around a body and say what kind they are."""

import random
from collections.abc import Sequence

_KINDS = {"article": 75, "short": 7, "copy": 8, "syndicated": 9, "viral": 1}
_NOTICE = "This site keeps a few cookies, and by reading on you accept them."


def crawl(sentences: Sequence[str], count: int, seed: int, sites: int = 25) -> list[dict[str, str]]:
    """Return pages with a `kind`, a `body` and the whole `text`.

    An article or a short page is distinct. A copy repeats an article with one word changed, and a
    syndicated page repeats one on another site. All the viral pages have one body but for a line.
    """
    draw = random.Random(seed)
    words = [word for sentence in sentences[:500] for word in sentence.split()]
    menus = [" ".join(["Home", *draw.sample(words, 12)]) for _ in range(sites)]
    links = [" ".join(["More:", *draw.sample(words, 45)]) for _ in range(sites)]
    popular = "\n".join(draw.sample(sentences, 9))
    articles = list[tuple[int, str]]()
    pages = []
    for number in range(count):
        (kind,) = draw.choices(list(_KINDS), list(_KINDS.values())) if articles else ["article"]
        site = draw.randrange(sites)
        if kind == "article":
            body = "\n".join(draw.sample(sentences, draw.randint(3, 8)))
            articles.append((site, body))
        elif kind == "short":
            body = " ".join(draw.sample(words, 6))
        elif kind == "viral":
            body = f"{popular}\nRead {number} times"
        else:
            site, body = draw.choice(articles)
            if kind == "copy":
                body = "Revised " + body.partition(" ")[2]
            else:
                site = (site + draw.randrange(1, sites)) % sites
        lines = [menus[site], _NOTICE, body, links[site], f"Published by site number {site}."]
        pages.append({"kind": kind, "body": body, "text": "\n".join(lines)})
    return pages

"""Slow, obvious versions of the parser and the hashing schemes, in plain Python integers."""

import functools
import heapq
import itertools
import math
import re
from decimal import Decimal
from typing import NamedTuple

M32, M64 = 2**32 - 1, 2**64 - 1
GOLDEN = 0x9E3779B97F4A7C15


def mix(x):
    x &= M64
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & M64
    x = (x ^ x >> 27) * 0x94D049BB133111EB & M64
    return x ^ x >> 31


def mix32(x):
    x = (x ^ x >> 16) * 0x85EBCA6B & M32
    x = (x ^ x >> 13) * 0xC2B2AE35 & M32
    return x ^ x >> 16


def parameter(seed, stream, index):
    return mix(mix(mix(seed) + stream) + (index + 1) * GOLDEN)


def fast(ids, k, seed):
    hashes = [mix(t + parameter(seed, 1, 0)) for t in ids]
    keys = {}
    for round_, multiplier in enumerate([1, parameter(seed, 1, 1) | 1]):
        for h in hashes:
            g = h * multiplier & M64
            slot = (g >> 32) * k >> 32
            keys[slot] = min(keys.get(slot, M32), round_ << 30 | g % 2**30)
    values = []
    for j in range(k):
        word = parameter(seed, 2, j)
        if j not in keys:
            keys[j] = 2 << 30 | min((h >> 32) * (word | 1) & M32 for h in hashes) >> 2
        values.append(mix32(keys[j] ^ word >> 32))
    return values


def next_prime(number):
    """Beyond trial division, by Fermat's test, which is enough for the dimensions tested."""
    for candidate in itertools.count(number + 1):
        small = range(2, min(math.isqrt(candidate), 1000) + 1)
        if all(candidate % d for d in small) and (
            candidate < 10**6 or all(pow(a, candidate - 1, candidate) == 1 for a in (2, 3, 5))
        ):
            return candidate
    raise AssertionError


def universal(ids, k, seed, dimension):
    p, values = next_prime(dimension), []
    for j in range(k):
        w = [parameter(seed, 3, 4 * j + i) for i in range(4)]
        c1, c2 = (w[0] << 64 | w[1]) % p, 1 + (w[2] << 64 | w[3]) % (p - 1)
        values.append(min((c1 + c2 * t) % p % dimension for t in ids))
    return values


def permutation(ids, k, seed, dimension):
    values = []
    for j in range(k):
        places = []
        for t in range(dimension):
            other = mix(parameter(seed, 4, j) + (t + 1) * GOLDEN) * (t + 1) >> 64
            places.append(t)
            places[t], places[other] = places[other], places[t]
        values.append(min(places[t] for t in ids))
    return values


def expand(ids, hasher, universe=0):
    """A row's features as a list, with its interactions."""
    ids = sorted(set(map(int, ids)))
    if not hasher.interactions:
        return ids
    tokens = [mix(t + parameter(hasher.seed, 5, 0)) for t in ids]
    chosen = list(itertools.combinations(tokens, 2))
    if hasher.interactions == "triples":
        triples = itertools.combinations(tokens, 3)
        chosen += [triple for triple in triples if sum(u * 30 >> 64 for u in triple) % 30 == 0]
    sums = [sum(members) & M64 for members in chosen]
    return ids + [mix(total) * universe >> 64 if universe else total for total in sums]


def codes(hasher, ids):
    k, seed, universe = hasher.k, hasher.seed, 0
    if hasher.scheme != "fast":
        universe = max(hasher.dimension, 2**30) if hasher.interactions else hasher.dimension
    if not (features := expand(ids, hasher, universe)):
        return [0] * k
    if hasher.scheme == "fast":
        values = fast(features, k, seed)
    else:
        scheme = universal if hasher.scheme == "universal" else permutation
        values = scheme(features, k, seed, universe)
    return [value % 2**hasher.b for value in values]


class Row(NamedTuple):
    labels: tuple
    qid: int | None
    ids: list


_BLANK = rb"[ \t\v\f]"
_END = rb"(?=[ \t\v\f]|\Z)"
_NUMBER = rb"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_LABELS = re.compile(_NUMBER + rb"(?:" + _BLANK + rb"*," + _BLANK + rb"*" + _NUMBER + rb")*" + _END)
_QID = re.compile(_BLANK + rb"*qid:" + _BLANK + rb"*([+-]?\d+)" + _END)
_PAIR = re.compile(_BLANK + rb"*(\+?\d+):" + _BLANK + rb"*(" + _NUMBER + rb")" + _END)


def parse_line(line):
    """A Row and its values by id, None for a line without data, or ValueError."""
    line = re.sub(rb"\A\x1a*(\xef\xbb\xbf)*", b"", line).partition(b"#")[0].strip(b" \t\v\f")
    if not line:
        return None
    labels, qid, pairs, position = (), None, [], 0
    if match := _LABELS.match(line):
        labels, position = tuple(map(float, match[0].split(b","))), match.end()
    looks_like_csv = len(set(labels)) < len(labels) or any(label % 1 for label in labels)
    if position == len(line) and len(labels) > 1 and looks_like_csv:
        raise ValueError(line)
    if match := _QID.match(line, position):
        qid, position = int(match[1]), match.end()
    while match := _PAIR.match(line, position):
        pairs.append((int(match[1]), float(match[2])))
        position = match.end()
    finite = all(map(math.isfinite, [*labels, *(value for _, value in pairs)]))
    if (
        position < len(line)
        or not finite
        or abs(qid or 0) >= 2**63
        or any(t > M64 for t, _ in pairs)
    ):
        raise ValueError(line)
    values = {t: [v for other, v in pairs if other == t and v] for t, value in pairs if value}
    return Row(labels, qid, sorted(values)), values


def parse(text):
    """The rows of a file, and the numbers of its bad lines."""
    rows, bad = [], []
    for number, line in enumerate(re.split(rb"\r\n|\r|\n", text), 1):
        if number == 1 and re.fullmatch(rb"(\xef\xbb\xbf)?\d{1,18}[ \t]+\d+[ \t]+\d+[ \t]*", line):
            continue
        try:
            rows += [parsed[0]] if (parsed := parse_line(line)) else []
        except ValueError:
            bad.append(number)
    return rows, bad


def sparse(hasher, row):
    """The (bin, code, value byte) of each filled bin. A row is ids, or a dict from id to value."""
    values = row if isinstance(row, dict) and not hasher.interactions else {}
    winners = {}
    for t in expand(row, hasher):
        h = mix(t + parameter(hasher.seed, 10, 0))
        bin_ = (h >> 32) * hasher.k >> 32
        winners[bin_] = min(winners.get(bin_, (M64,)), (h & M32, t))
    kept = {bin_: values.get(t, 1.0) for bin_, (_, t) in winners.items()}
    largest, entries = max(map(abs, kept.values()), default=1), []
    for bin_, value in sorted(kept.items()):
        mantissa, exponent = math.frexp(max(abs(value) / largest, 2.0**-20))
        middle = (math.floor(mantissa * 512) + 0.5) / 512
        level = min(round(-8 * (math.log2(middle) + exponent)), 127)
        entries.append((bin_, winners[bin_][0] % 2**hasher.b, 128 * (value < 0) + level))
    return entries


@functools.cache
def exponential_knots():
    knots = [math.ceil(-(1 - Decimal(i) / 4096).ln() * 2**32) for i in range(4096)]
    return [*knots, knots[-1] + 2 * 2**32]


def darts(seed, octave):
    """An octave's endless (time, height, 28 bits for the slot), in its own unit of time."""
    draw = octave * 0x9E3779B9 + seed & M32
    draw = ((draw ^ draw >> 16) * 0x85EBCA6B ^ seed >> 32) & M32
    draw = (draw ^ draw >> 13) * 0xC2B2AE35 & M32
    knots, (knot, within) = exponential_knots(), divmod(draw ^ draw >> 16, 2**20)
    time, state = (
        knots[knot] + ((knots[knot + 1] - knots[knot]) * within >> 20) + 1,
        mix(seed + octave),
    )
    while True:
        state = state + GOLDEN & M64
        high, low = divmod(state * (state ^ 0xE7037ED1A0B428DB), 2**64)
        word = high ^ low
        yield time, word >> 40, word % 2**28
        knot = (word >> 28) % 4096
        time += (knots[knot] + knots[knot + 1]) >> 5 << 4


def weighted(hasher, row):
    """All the streams' darts in the order of their exact times, until every slot has one."""

    def hits(t, value, depth):
        mantissa, exponent = math.frexp(abs(value))
        octave, seed = exponent + 1086 - depth, mix(t + parameter(hasher.seed, 11, value < 0))
        for time, height, draw in darts(seed, octave):
            yield time << 2200 - octave, depth or height < int((2 * mantissa - 1) * 2**24), draw

    row = dict(row) if isinstance(row, dict) else dict.fromkeys(row, 1.0)
    for t, centre, unit in hasher.scaling or ():
        row[t] = (row.get(t, 0.0) - centre) / unit
    streams = [hits(t, value, depth) for t, value in row.items() if value for depth in range(16)]
    codes = {}
    for time, hit, draw in heapq.merge(*streams):
        if hit and (slot := draw * hasher.k >> 28) not in codes:
            zeros = (time & -time).bit_length() - 1
            codes[slot] = mix((time >> zeros) * GOLDEN + (2264 - zeros << 16 | slot)) % 2**hasher.b
        if len(codes) == hasher.k:
            break
    return [codes.get(slot, 0) for slot in range(hasher.k)]

"""Ranking a corpus's records, and remembering which are kept, in little memory."""

from collections.abc import Iterator
from contextlib import ExitStack, closing

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.spill import SpillFile
from streamhash.jobs.copying.writing import KeptRecords

_PART_ROWS = 1 << 18
_SAMPLED_ROWS = 200_000
_DIGIT_BITS = 16
_SIGN = np.uint64(1 << 63)


def _in_order(keys: Array) -> Array:
    """Return whole numbers that are in the order of these doubles."""
    bits = (keys + 0.0).view(np.uint64)
    return np.where(bits >= _SIGN, ~bits, bits | _SIGN)


class Keys:
    """A number for each row, on disk."""

    def __init__(self, stack: ExitStack) -> None:
        self._file = stack.enter_context(closing(SpillFile()))

    def __len__(self) -> int:
        return self._file.size // 8

    def add(self, keys: Array) -> None:
        self._file.write(np.ascontiguousarray(keys, np.float64))

    def parts(self) -> Iterator[Array]:
        for start in range(0, len(self), _PART_ROWS):
            yield self._file.read_into(np.empty(min(len(self) - start, _PART_ROWS)), 8 * start)

    def sample(self) -> Array:
        """Return all the keys, or of very many a random sample."""
        draw, share = np.random.default_rng(0), _SAMPLED_ROWS / len(self)
        return np.concatenate([part[draw.random(len(part)) < share] for part in self.parts()])

    def best(self, count: int) -> Iterator[tuple[Array, Array]]:
        """Yield the keys, and which are among the `count` greatest. Earlier ones win a tie."""
        least, ties = self._select(count)
        for part in self.parts():
            ordered = _in_order(part)
            is_best = ordered > least
            tied = np.flatnonzero(ordered == least)[:ties]
            is_best[tied], ties = True, ties - len(tied)
            yield part, is_best

    def _select(self, count: int) -> tuple[np.uint64, int]:
        """Return the least of the `count` greatest keys, and how many equal to it are among them.

        This is a radix selection: each pass over the keys settles 16 more bits.
        """
        found = mask = np.uint64(0)
        for shift in map(np.uint64, range(64 - _DIGIT_BITS, -1, -_DIGIT_BITS)):
            counts = np.zeros(1 << _DIGIT_BITS, np.int64)
            for part in map(_in_order, self.parts()):
                digits = (part[part & mask == found] >> shift).astype(np.uint16)
                counts += np.bincount(digits, minlength=len(counts))
            from_top = np.cumsum(counts[::-1])
            digit = len(counts) - 1 - int(from_top.searchsorted(count))
            count -= int(counts[digit + 1 :].sum())
            found |= np.uint64(digit) << shift
            mask |= np.uint64(len(counts) - 1) << shift
        return found, count


class Decisions:
    """A bit for each row that says whether it is kept, and the rows on either side of the cut."""

    def __init__(self) -> None:
        self.rows = self.kept = 0
        self.nearest = dict[bool, tuple[int, float]]()  # a row and its key, by whether it is kept
        self._bits = bytearray()

    def add(self, keys: Array, is_kept: Array) -> list[int]:
        """Take the next rows. Return the places of those that are now nearest to the cut."""
        places = []
        if len(kept := np.flatnonzero(is_kept)[::-1]):  # the last, as earlier rows win a tie
            place = int(kept[keys[kept].argmin()])
            if True not in self.nearest or keys[place] <= self.nearest[True][1]:
                places.append(place)
        if len(dropped := np.flatnonzero(~is_kept)):
            place = int(dropped[keys[dropped].argmax()])
            if False not in self.nearest or keys[place] > self.nearest[False][1]:
                places.append(place)
        for place in places:
            self.nearest[bool(is_kept[place])] = self.rows + place, float(keys[place])
        whole = self.rows // 8
        loose = self.choice(8 * whole, self.rows).is_kept
        self._bits[whole:] = np.packbits(np.append(loose, is_kept)).tobytes()
        self.rows, self.kept = self.rows + len(keys), self.kept + int(is_kept.sum())
        return places

    def choice(self, start: int, stop: int) -> KeptRecords:
        bits = np.unpackbits(np.frombuffer(self._bits[start // 8 : -(-stop // 8)], np.uint8))
        return KeptRecords(bits[start % 8 :][: stop - start].view(np.bool_))

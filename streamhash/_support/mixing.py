"""The integer mixers, and the stream of parameters that a seed stands for.

Every stored code depends on these. They are ours and not NumPy's, whose streams may change.
"""

import enum

import numpy as np

from streamhash._support.jit import Array, Word, inline

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


class Stream(enum.IntEnum):
    """What a run of parameters is for. The numbers are part of the schemes."""

    FAST_ROUNDS = 1
    FAST_SLOTS = 2
    UNIVERSAL = 3
    PERMUTATION = 4
    INTERACTIONS = 5
    BASELINES = 6
    ROW_ORDER = 7
    FOLDING = 8
    BANDS = 9
    SPARSE = 10
    WEIGHTED = 11


def mix_array(words: Word) -> Word:
    """SplitMix64's finaliser: a bijection of uint64 in which every bit moves every other."""
    words = (words ^ (words >> 30)) * _FIRST
    words = (words ^ (words >> 27)) * _SECOND
    return words ^ (words >> 31)


mix = inline(mix_array)


def parameters(seed: int, stream: Stream, count: int) -> Array:
    """The first `count` uint64 parameters of a stream."""
    start = mix_array(mix_array(np.array([seed], np.uint64)) + np.uint64(stream))
    return np.asarray(mix_array(start + np.arange(1, count + 1, dtype=np.uint64) * GOLDEN))


def random_order(seed: int, count: int) -> Array:
    """A permutation of `range(count)` that is the same in every release."""
    return np.argsort(parameters(seed, Stream.ROW_ORDER, count))

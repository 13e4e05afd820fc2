"""Small boosted trees, whose scores a model blends with those of its linear part.

Every tree is complete. Its root is node 1, and node n has the children 2n and 2n + 1. A split is
`field << 8 | level`, and sends the rows above that level to the second child. Every node has a
value, so that the change along a path can be credited to the fields on it.
"""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamhash._support.jit.compiler import Array, Word, inline, kernel
from streamhash.learn.model.tree_inputs import TreeInputs

DEPTH = 7
LEAVES = 1 << DEPTH
LEVEL_BITS = 8
NO_SPLIT = (1 << LEVEL_BITS) - 1  # as no row is above that level
# The arrays in a model's file, with their numbers of axes and their types.
_ARRAYS = {"splits": (2, "u4"), "values": (2, "f4"), "outputs": (1, "u4"), "shares": (1, "f8")}
_INPUT_ARRAYS = {"columns": (1, "u4"), "fields": (1, "u4"), "levels": (1, "u1")}


@inline
def _child(splits: Array, node: Word, levels: Array) -> Word:
    split = np.uint64(splits[node])
    is_above = levels[split >> np.uint64(LEVEL_BITS)] > np.uint8(split)
    return node + node + np.uint64(is_above)


@inline
def add_leaves(splits: Array, values: Array, outputs: Array, levels: Array, sums: Array) -> None:
    """Add the value of one row's leaf in each tree to the sum of that tree's output."""
    for tree in range(np.uint64(len(splits))):
        node = np.uint64(1)
        for _ in range(DEPTH):
            node = _child(splits[tree], node, levels)
        sums[outputs[tree]] += values[tree, node]


@kernel
def add_scores(splits: Array, values: Array, outputs: Array, levels: Array, sums: Array) -> None:
    """Add some trees' scores for (rows, fields) levels to (rows, outputs) sums."""
    for row in range(len(levels)):
        add_leaves(splits, values, outputs, levels[row], sums[row])


@kernel
def _add_paths(
    splits: Array, values: Array, outputs: Array, levels: Array, wanted: Array, credits: Array
) -> None:
    """Add to (rows, fields) `credits` what each field changes of each row's `wanted` output."""
    for row in range(len(levels)):
        for tree in range(len(splits)):
            node = np.uint64(1)
            for _ in range(DEPTH if outputs[tree] == wanted[row] else 0):
                child = _child(splits[tree], node, levels[row])
                change = np.float64(values[tree, child]) - values[tree, node]
                credits[row, splits[tree, node] >> LEVEL_BITS] += change
                node = child


@dataclass(frozen=True, eq=False, repr=False)
class Trees:
    """The trees of a model. `len` counts them, and `share` is their weight in its scores."""

    inputs: TreeInputs
    splits: Array  # (trees, LEAVES), by node
    values: Array  # (trees, 2 * LEAVES), by node
    outputs: Array  # that each tree adds to
    shares: Array  # for each output, which is 0 if it has no trees

    def __len__(self) -> int:
        return len(self.splits)

    def __repr__(self) -> str:
        return f"<{len(self)} trees with the share {self.share:g}>"

    @property
    def share(self) -> float:
        return float(self.shares.max())

    def with_share(self, share: float) -> "Trees":
        return replace(self, shares=share * (self.shares > 0))

    def _levels(self, addresses: Array, stored_b: int) -> Array:
        return np.asarray(self.inputs.levels.take(self.inputs.keys(addresses, stored_b)))

    def scores(self, addresses: Array, stored_b: int) -> Array:
        """Return the trees' own (rows, outputs) scores for rows whose codes have so many bits."""
        sums = np.zeros((len(addresses), len(self.shares)))
        add_scores(self.splits, self.values, self.outputs, self._levels(addresses, stored_b), sums)
        return sums

    def blended(self, linear: Array, own: Array) -> Array:
        return np.asarray((1 - self.shares) * linear + self.shares * own)

    @property
    def roots(self) -> Array:
        """Each output's score before any field is looked at."""
        return np.bincount(self.outputs, self.values[:, 1], len(self.shares))

    def credits(self, addresses: Array, stored_b: int, outputs: Array) -> Array:
        """Return the (rows, fields) amounts that, with a root, add up to one output of each row."""
        levels = self._levels(addresses, stored_b)
        credits = np.zeros(levels.shape)
        _add_paths(self.splits, self.values, self.outputs, levels, outputs, credits)
        return credits

    def for_outputs(self, sources: Array, signs: Array) -> "Trees":
        """Return trees for other outputs, each of which is one of these times a sign, or 0."""
        outputs, trees = np.nonzero((sources[:, None] == self.outputs) & (signs[:, None] != 0))
        return replace(
            self,
            splits=self.splits[trees],
            values=self.values[trees] * signs[outputs, None].astype(np.float32),
            outputs=outputs.astype(np.uint32),
            shares=self.shares[sources] * (signs != 0),
        )

    def arrays(self) -> dict[str, Array]:
        """Return all that a model's file keeps of the trees."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        arrays |= {name: getattr(self.inputs, name) for name in _INPUT_ARRAYS}
        arrays["names"] = np.array(self.inputs.names, str)
        return {f"tree_{name}": array for name, array in arrays.items()}

    @property
    def checksum(self) -> int:
        """An altered split or value would still be a valid one, so the file has this too."""
        return zlib.crc32(b"".join(array.tobytes() for array in self.arrays().values()))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], b: int, checksum: int) -> "Trees":
        def read(forms: dict[str, tuple[int, str]]) -> dict[str, Any]:
            found = {name: arrays[f"tree_{name}"] for name in forms}
            if any((found[name].ndim, found[name].dtype.str[1:]) != forms[name] for name in forms):
                raise ValueError("its trees' arrays have the wrong shapes or types")
            return {name: np.ascontiguousarray(array) for name, array in found.items()}

        names = tuple(map(str, arrays["tree_names"]))
        trees = cls(TreeInputs(names, b, **read(_INPUT_ARRAYS)), **read(_ARRAYS))
        if trees.checksum != checksum:
            raise ValueError("its trees do not match their checksum")
        return trees

    def check(self, outputs: int) -> None:
        """Check what the kernels trust."""
        self.inputs.check()
        is_sound = (
            self.splits.shape == (len(self.outputs), LEAVES)
            and self.values.shape == (len(self.outputs), 2 * LEAVES)
            and self.shares.shape == (outputs,)
            and self.outputs.max(initial=0) < outputs
            and self.splits.max(initial=0) >> LEVEL_BITS < len(self.inputs.names)
            and np.isfinite(self.values).all()
            and ((self.shares >= 0) & (self.shares <= 1)).all()
        )
        if not is_sound:
            raise ValueError("its trees are not valid")

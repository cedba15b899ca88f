"""How many null scores reach each test score."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

__all__ = ["blocks", "count_exceedances"]

# Temporary arrays of this length stay in the processor's cache and add nothing to the peak memory.
_BLOCK = 1 << 15
# Below this many scores in either sample, a plain binary search is quicker than building an index.
_INDEX_FROM = 20_000
_CELL_BITS = 16


def blocks(stop: int, start: int = 0) -> Iterator[slice]:
    """Consecutive slices that cover ``range(start, stop)``."""
    return (slice(first, min(first + _BLOCK, stop)) for first in range(start, stop, _BLOCK))


def count_exceedances(test: NDArray[Any], null: NDArray[Any]) -> NDArray[np.integer[Any]]:
    """#{null ≥ t} for each test score t, in input order.

    A tie counts against the candidate, which keeps the p-value valid.
    """
    common = np.result_type(test, null)
    ranked = np.sort(null).astype(common, copy=False)
    if min(test.size, null.size) < _INDEX_FROM or common.kind == "O":
        return null.size - ranked.searchsorted(test)

    # A binary search misses the cache at nearly every step. The index leads to within a few places.
    index = _Index(ranked)
    counts = np.empty(test.size, index.starts.dtype)
    for block in blocks(test.size):
        scores = test[block].astype(common, copy=False)
        below = index.lower_bound(scores)
        below += 2 * (ranked.take(below + 1, mode="clip") < scores)
        below += ranked.take(below, mode="clip") < scores
        farther = np.flatnonzero(ranked.take(below, mode="clip") < scores)
        below[farther] = ranked.searchsorted(scores[farther])
        counts[block] = null.size - below
    return counts


class _Index:
    """Cuts the number line into as many buckets as there are null scores, about one score in each.

    The leading bits of a score name its cell, whatever the scale of the scores. A cell that holds c
    null scores is cut into c equal buckets. An uneven cut costs time, and never changes a count.
    """

    def __init__(self, ranked: NDArray[Any]) -> None:
        self.cell_sizes = np.zeros(1 << _CELL_BITS, np.int64)
        for block in blocks(ranked.size):
            _tally(self.cell_sizes, _ordered_bits(ranked[block]) >> _CELL_BITS)
        self.cell_starts = np.cumsum(self.cell_sizes) - self.cell_sizes
        self.starts: NDArray[Any] = np.zeros(
            ranked.size + 1, np.int32 if ranked.size < 2**31 - 1 else np.int64
        )
        for block in blocks(ranked.size):
            _tally(self.starts[1:], self._bucket(ranked[block]))
        np.cumsum(self.starts, dtype=self.starts.dtype, out=self.starts)

    def lower_bound(self, scores: NDArray[Any]) -> NDArray[np.intp]:
        """How many null scores lie in earlier buckets, and so are certainly lower."""
        return self.starts.take(self._bucket(scores), mode="clip").astype(np.intp)

    def _bucket(self, scores: NDArray[Any]) -> NDArray[np.int64]:
        bits = _ordered_bits(scores)
        cells = bits >> _CELL_BITS
        bits &= (1 << _CELL_BITS) - 1
        bits *= self.cell_sizes.take(cells, mode="clip")
        bits >>= _CELL_BITS
        bits += self.cell_starts.take(cells, mode="clip")
        return bits


def _ordered_bits(scores: NDArray[Any]) -> NDArray[np.int64]:
    """Numbers below 2³² that never decrease as the scores increase, and are equal where the scores are."""
    with np.errstate(over="ignore", under="ignore"):
        bits = (scores.astype(np.float32) + np.float32(0)).view(np.int32)  # the sum turns −0.0 into 0.0
    bits ^= (bits >> 31) | np.int32(-(2**31))
    return bits.view(np.uint32).astype(np.int64)


def _tally(totals: NDArray[np.integer[Any]], ascending: NDArray[np.int64]) -> None:
    totals[ascending[0] : ascending[-1] + 1] += np.bincount(ascending - ascending[0])

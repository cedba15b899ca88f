"""How many null scores reach each test score."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

__all__ = ["BLOCK", "count_exceedances"]

# Temporary arrays of this length stay in the processor's cache and add nothing to the peak memory.
BLOCK = 1 << 15

# Below this many test scores a binary search is quicker than the merge.
_MERGE_FROM = 2000
_MAGNITUDE = np.int64(2**63 - 1)


def count_exceedances(test: NDArray[Any], null: NDArray[Any]) -> NDArray[np.integer[Any]]:
    """#{null ≥ t} for each test score t, in input order.

    A tie counts against the candidate, which keeps the p-value valid.
    """
    common = np.result_type(test, null)
    if test.size < _MERGE_FROM or common.kind == "O":
        return null.size - np.searchsorted(np.sort(null), test)

    # Binary searches in input order miss the cache at nearly every step; one joint sort does not.
    order = _joint_order(test, null)
    counts = np.empty(test.size, np.int32 if null.size < 2**31 - 1 else np.int64)
    remaining = null.size
    for start in range(0, order.size, BLOCK):
        block = order[start : start + BLOCK]
        places = np.flatnonzero(block < test.size)
        nulls_before = places - np.arange(places.size)
        counts[block[places]] = (remaining - nulls_before).astype(counts.dtype)
        remaining -= block.size - places.size
    return counts


def _joint_order(test: NDArray[Any], null: NDArray[Any]) -> NDArray[np.int64]:
    """The stable argsort of ``test`` followed by ``null``.

    NumPy sorts integers several times faster than it argsorts anything, so each score becomes one
    integer: its leading bits, then its index. Scores with the same leading bits are put right afterwards.
    """
    size = test.size + null.size
    index_bits = size.bit_length()
    index_mask = (1 << index_bits) - 1
    keys = np.empty(size, np.int64)
    for first, scores in ((0, test), (test.size, null)):
        for start in range(0, scores.size, BLOCK):
            bits = _ordered_bits(scores[start : start + BLOCK])
            bits &= ~index_mask
            indices = np.arange(first + start, first + start + bits.size)
            np.bitwise_or(bits, indices, out=keys[first + start :][: bits.size])
    keys.sort()

    # A float32 leaves the last 29 bits of a float64 empty, so the index overwrote nothing.
    lossless = np.can_cast(np.result_type(test, null), np.float32) and index_bits <= 29
    unsettled = np.empty(0, np.intp) if lossless else _sharing_leading_bits(keys, index_bits)
    keys &= index_mask
    indices = keys[unsettled]
    from_test = indices < test.size
    values = np.empty(indices.size, np.result_type(test, null))
    values[from_test] = test[indices[from_test]]
    values[~from_test] = null[indices[~from_test] - test.size]
    keys[unsettled] = indices[np.argsort(values, kind="stable")]
    return keys


def _ordered_bits(scores: NDArray[Any]) -> NDArray[np.int64]:
    """Integers that never decrease as the scores increase, and are equal where the scores are."""
    with np.errstate(over="ignore"):
        bits = np.add(scores, 0.0, dtype=np.float64).view(np.int64)  # the sum turns −0.0 into 0.0
    bits ^= (bits >> 63) & _MAGNITUDE
    return bits


def _sharing_leading_bits(keys: NDArray[np.int64], index_bits: int) -> NDArray[np.intp]:
    """The places of the sorted keys that differ from a neighbour in their index alone."""
    shared = np.zeros(keys.size, bool)
    for start in range(0, keys.size, BLOCK):
        leading = keys[start : start + BLOCK + 1] >> index_bits
        pairs = start + np.flatnonzero(leading[1:] == leading[:-1])
        shared[pairs] = shared[pairs + 1] = True
    return np.flatnonzero(shared)

"""The correlation of MUSE's noise, and what it does to a filter's variance."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from muse_empbh._legacy.names import forward

__all__ = ["MUSE_CORRELATION", "filtered_variance"]
__getattr__ = forward(__name__)

MUSE_CORRELATION = np.array([[1.0, 0.17], [1.0, 0.15], [1.0, 0.15]])
"""Of voxels 0 and 1 apart along z, y and x, as resampling leaves it in real cubes."""


def filtered_variance(kernel: NDArray[np.floating[Any]], correlation: NDArray[np.float64]) -> float:
    """The variance of the sum of ``kernel`` times unit noise."""
    spread = kernel
    for axis, lags in enumerate(correlation):
        before = np.moveaxis(spread, axis, 0)
        after = before.copy(order="K")
        for lag, value in enumerate(lags[1:].tolist(), 1):
            after[lag:] += value * before[:-lag]
            after[:-lag] += value * before[lag:]
        spread = np.moveaxis(after, 0, axis)
    return float(np.sum(kernel * spread, dtype=np.float64))

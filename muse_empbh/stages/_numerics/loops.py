"""The one loop behind every filter. Kernels call it as ``loops.symmetric_filter``.

That name is looked up only when a kernel is compiled. It is the vector code if this numba compiles that and
gets a trial right, and otherwise `plain_filter`.
"""

import warnings
from functools import cache
from typing import Any

import numba
import numpy as np

from muse_empbh.cube.model import Floats
from muse_empbh.errors import MuseEmpbhWarning
from muse_empbh.jit import part, uint64

RUN = 64
"""The filter writes this many values at a time."""


@part
def plain_filter(source: Floats, first: int, step: int, taps: Floats, out: Floats, count: int) -> None:
    """``out[i] = Σ_j taps[j] (source[first + i + j step] + source[first + i - j step])``.

    ``i`` runs to ``count`` rounded up to a multiple of `RUN`, and the contiguous arrays must allow for that.
    """
    for begin in range(0, count, RUN):
        sums = out[begin:]
        for i in range(uint64(RUN)):
            sums[i] = 0
        for j in range(len(taps)):
            tap, after, before = (
                taps[j],
                source[first + begin + j * step :],
                source[first + begin - j * step :],
            )
            for i in range(uint64(RUN)):
                sums[i] += tap * (after[i] + before[i])


@cache
def _best_filter() -> Any:
    try:
        from muse_empbh.stages._numerics.vector_code import vector_filter

        ramp, out = np.arange(2 * RUN, dtype=np.float32), np.zeros(2 * RUN, np.float32)
        numba.njit(lambda a, taps, b: vector_filter(a, 2, 2, taps, b, 1))(ramp, ramp[1:3], out)
        if np.array_equal(out, 6 * (ramp + 2) * (ramp < RUN)):
            return vector_filter
        cause = "it gave wrong values"
    except Exception as error:
        cause = type(error).__name__
    warnings.warn(
        f"numba {numba.__version__} refuses the filter's vector code ({cause}), so a slower loop stands in.",
        MuseEmpbhWarning,
        stacklevel=1,
    )
    return plain_filter


def __getattr__(name: str) -> Any:
    if name != "symmetric_filter":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _best_filter()

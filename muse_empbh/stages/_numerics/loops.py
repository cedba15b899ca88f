"""The innermost loops, which kernels call as in ``loops.symmetric_filter``.

Such a name is looked up only when a kernel is compiled. It is that of `vector_code` if this numba compiles a
trial of it and gets that right, and otherwise that of `plain_code`.
"""

import warnings
from functools import cache
from types import ModuleType
from typing import Any

import numba
import numpy as np

from muse_empbh.errors import MuseEmpbhWarning
from muse_empbh.jit import COMPILING
from muse_empbh.stages._numerics import plain_code
from muse_empbh.stages._numerics.plain_code import RUN, TILE


def _gets_a_trial_right(code: ModuleType) -> bool:
    @numba.njit
    def trial(window: np.ndarray, taps: np.ndarray, out: np.ndarray, labels: np.ndarray) -> int:
        code.fetch_tile(window, 0)
        code.symmetric_filter(window, 2, 2, window[1:], 2, out[0], 1)
        tallies, sky = (((0,), (0,)),), window
        code.score_tile(
            window, 0, TILE, 1, taps, tallies, sky, out[1], out[2], out[3], out[4], labels, labels
        )
        return int(code.lowest_bit(code.hopeful_peaks(out[0], RUN - 4, 2, 4)))

    # The window's signal is a ramp, and its variance and weight are 4.
    ramp, out = np.arange(TILE, dtype=np.float32), np.zeros((5, 3 * TILE), np.float32)
    window, taps = np.pad(ramp, (0, 2 * TILE), constant_values=4), np.full(2, 0.5, np.float32)
    peak = trial(window, taps, out, np.zeros(TILE, np.uint8))
    expected = np.array([6 * (ramp + 2) * (ramp < RUN), ramp / 2, -ramp / 2])
    return peak == 3 and np.array_equal(out[[0, 3, 4], :TILE], expected)


@cache
def _best_code() -> ModuleType:
    if not COMPILING:
        return plain_code
    try:
        import muse_empbh.stages._numerics.vector_code as vector_code

        if _gets_a_trial_right(vector_code):
            return vector_code
        cause = "it gave wrong values"
    except Exception as error:
        cause = type(error).__name__
    warnings.warn(
        f"numba {numba.__version__} refuses the filter's vector code ({cause}), so a slower loop stands in. "
        "The run takes up to twice as long. Another release of numba may accept the code.",
        MuseEmpbhWarning,
        stacklevel=1,
    )
    return plain_code


def __getattr__(name: str) -> Any:
    if getattr(getattr(plain_code, name, None), "__module__", None) != plain_code.__name__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_best_code(), name)

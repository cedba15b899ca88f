"""The innermost loops, which kernels call as in ``loops.symmetric_filter``.

Such a name is looked up only when a kernel is compiled. It is that of `vector_code` if this numba compiles a
trial of it and gets that right, and otherwise that of `plain_code`.
"""

import warnings
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from muse_empbh.errors import MuseEmpbhWarning
from muse_empbh.stages._numerics import plain_code
from muse_empbh.stages._numerics.plain_code import RUN


@cache
def _best_code() -> ModuleType:
    try:
        code = import_module(f"{__package__}.vector_code")

        @numba.njit
        def trial(ramp: np.ndarray, out: np.ndarray) -> int:
            code.fetch_tile(out, 0)
            code.symmetric_filter(ramp, 2, 2, ramp[1:], 2, out, 1)
            return int(code.lowest_bit(code.hopeful_peaks(out, RUN - 4, 2, 4)))

        ramp, out = np.arange(2 * RUN, dtype=np.float32), np.zeros(2 * RUN, np.float32)
        if trial(ramp, out) == 3 and np.array_equal(out, 6 * (ramp + 2) * (ramp < RUN)):
            return code
        cause = "it gave wrong values"
    except Exception as error:
        cause = type(error).__name__
    warnings.warn(
        f"numba {numba.__version__} refuses the filter's vector code ({cause}), so a slower loop stands in.",
        MuseEmpbhWarning,
        stacklevel=1,
    )
    return plain_code


def __getattr__(name: str) -> Any:
    if not (hasattr(plain_code, name) and is_jitted(getattr(plain_code, name))):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_best_code(), name)

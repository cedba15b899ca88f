"""The one way that hot loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending

__all__ = ["intrinsic", "kernel", "uint64"]

intrinsic: Any = numba.extending.intrinsic
"""Defines a function of kernels by its LLVM code. Callers leave out its first argument."""
uint64: Any = numba.uint64
"""An index of this type spares the check for negative values, which keeps a loop from vectorising."""

# NaN and infinity keep their meaning; only the order of additions is left to the compiler.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` on first use, free of the GIL, and cache it where that is possible."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return numba.njit(**_OPTIONS)(function)

"""The one way that hot loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending

from muse_empbh._kernel_cache import add_cache

__all__ = ["intrinsic", "kernel", "uint64"]

COMPILING = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
"""It is false under ``NUMBA_DISABLE_JIT=1``, which runs the kernels as plain Python for debugging."""
intrinsic: Any = numba.extending.intrinsic
"""Defines a function of kernels by its LLVM code. Callers leave out its first argument."""
uint64: Any = numba.uint64 if COMPILING else int
"""An index of this type spares the check for negative values, which keeps a loop from vectorising."""

# NaN and infinity keep their meaning; only the order of additions is left to the compiler.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` on first use, free of the GIL, and cache it where that is possible."""
    compiled = numba.njit(**_OPTIONS)(function)
    if COMPILING:
        add_cache(compiled)
    return compiled


def part(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only kernels call, and that makes no array. It is cached within them.

    It counts no references and has no wrapper for Python, which for large arguments is most of its code.
    """
    bare: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True}
    return numba.njit(**bare, **_OPTIONS)(function)

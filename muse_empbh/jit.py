"""The one way that hot loops are compiled."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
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
    # numba's cache watches only the kernel's own file. With the folder's digest in the name, a change to a
    # constant or kernel that it takes from a neighbour cannot leave stale code in use after an upgrade.
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return numba.njit(**_OPTIONS)(function)


@cache
def _digest(folder: Path) -> str:
    sources = (Path(__file__), *sorted(folder.glob("*.py")))
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"

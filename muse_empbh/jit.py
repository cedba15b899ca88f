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
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` on first use, free of the GIL, and cache it where that is possible."""
    # numba's cache watches only the kernel's own file. With a digest of its whole package and of ours in the
    # name, a change to a constant or kernel that it takes from another file cannot leave stale code in use.
    homes = dict.fromkeys(_package_of(Path(file)) for file in (__file__, function.__code__.co_filename))
    function.__qualname__ += "_" + "".join(map(_digest, homes))
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return numba.njit(**_OPTIONS)(function)


def part(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only kernels call, and that makes no array. It is cached within them.

    It counts no references and has no wrapper for Python, which for large arguments is most of its code.
    """
    bare: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True}
    return numba.njit(**bare, **_OPTIONS)(function)


def allocating_part(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `part` that may make arrays, and so must count references."""
    unwrapped: dict[str, Any] = {"no_cpython_wrapper": True}
    return numba.njit(**unwrapped, **_OPTIONS)(function)


def _package_of(file: Path) -> Path:
    """The folder of the outermost package that holds ``file``, or its own folder if none does."""
    folder = file.parent
    while (folder / "__init__.py").is_file() and (folder.parent / "__init__.py").is_file():
        folder = folder.parent
    return folder


@cache
def _digest(folder: Path) -> str:
    sources = folder.glob("**/*.py" if (folder / "__init__.py").is_file() else "*.py")
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sorted(sources))):08x}"

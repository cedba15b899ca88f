"""The disk cache of the compiled kernels. It may cost a run some time, but it never stops one."""

import contextlib
import pickle
import re
import warnings
import zlib
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps

from muse_empbh._data import fitted_constants
from muse_empbh.errors import MuseEmpbhWarning

_OUR_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^[ \t]*(?:from (\.*)([\w.]*) )?import (\([^)]*\)|.*)", re.MULTILINE)
_warned: set[str] = set()


def add_cache(dispatcher: Any) -> None:
    """Give a numba function a cache, if the install or the user's cache folder can be written."""
    # numba watches only the kernel's own file, but it also compiles in constants and functions from others.
    # So the kernel's name gets a digest of every file that its module imports, directly or not.
    function = dispatcher.py_func
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename))
    with contextlib.suppress(RuntimeError):
        dispatcher._cache = _ForgivingCache(function)


class _WithChecksum(CompileResultCacheImpl):
    """Machine code with a flipped bit would still load, and then crash or give wrong values."""

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        stored = dumps(super().reduce(compiled))
        return zlib.crc32(stored), stored

    def rebuild(self, context: Any, entry: tuple[int, bytes]) -> Any:
        checksum, stored = entry
        if zlib.crc32(stored) != checksum:
            raise ValueError("the cached kernel is damaged")
        return super().rebuild(context, pickle.loads(stored))


class _ForgivingCache(FunctionCache):
    _impl_class: Any = _WithChecksum

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:  # an index that is damaged and cannot be replaced is read here again
            _warn_once(self.cache_path, getattr(error, "strerror", None) or "a file there is damaged")


def _warn_once(folder: str, cause: str) -> None:
    if cause not in _warned:
        _warned.add(cause)
        warnings.warn(
            f"The compiled loops cannot be stored in {folder} ({cause}), so the next run will compile them "
            "again. Set NUMBA_CACHE_DIR to a folder that can be written.",
            MuseEmpbhWarning,
            stacklevel=1,
        )


@cache
def _digest(file: Path) -> str:
    """A checksum of a source file, of all that it imports from its project and ours, and of our constants."""
    checksums, waiting = {}, [file] if file.is_file() else []
    while waiting:
        if (path := waiting.pop()) not in checksums:
            checksums[path], imported = _scan(path)
            waiting += imported
    constants = fitted_constants() if _OUR_PACKAGE / "_data.py" in checksums else None
    return f"{zlib.crc32(repr((sorted(checksums.values()), constants)).encode()):08x}"


@cache
def _scan(file: Path) -> tuple[int, list[Path]]:
    """A file's checksum, and the files that it imports. Parsing it properly would slow down every start."""
    source, imported = file.read_bytes(), []
    for dots, module, names in _IMPORT.findall(source.decode(errors="replace")):
        folder = file.parents[max(len(dots) - 1, 0)]
        listed = tuple(re.findall(r"[\w.]+", names))
        if dots or module:
            imported += _files_of(folder, bool(dots), module, listed)
        else:
            imported += [path for name in listed for path in _files_of(folder, False, name, ())]
    return zlib.crc32(source), imported


@cache
def _files_of(folder: Path, relative: bool, module: str, names: tuple[str, ...]) -> list[Path]:
    """The files behind ``from module import names`` in ``folder``. Other libraries' are left out."""
    top, package = module.partition(".")[0], _outermost_package(folder)
    if not relative and top == _OUR_PACKAGE.name:
        folder = _OUR_PACKAGE.parent
    elif not relative and package:
        if top != package.name:
            return []
        folder = package.parent
    path = folder.joinpath(*module.split("."))
    paths = [path, *(path / name for name in names)] if path.is_dir() else [path]
    return [file for each in paths for file in (Path(f"{each}.py"), each / "__init__.py") if file.is_file()]


@cache
def _outermost_package(folder: Path) -> Path | None:
    if folder == folder.parent or not (folder / "__init__.py").is_file():
        return None
    return _outermost_package(folder.parent) or folder

"""Arrays of planes, on disk or in memory, that are read a few planes at a time from any thread."""

from __future__ import annotations

import contextlib
import math
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
from numba import types
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.errors import InputError

__all__ = ["OpenFile", "Stack"]

CUT_SHORT = "The cube's file was cut short while it was being read. Run again."
_COPIED = 1 << 22
"""Bytes that are copied at one time."""
pread: Any = types.ExternalFunction("pread", types.intp(types.intc, types.uintp, types.uintp, types.int64))
"""The system's positioned read, for kernels. From Python, short reads cost more than the arithmetic."""


class OpenFile:
    """A file that stays open for as long as something may read it, even if it is renamed or replaced.

    ``path`` is its name, which a temporary file lacks.
    """

    def __init__(self, stream: BinaryIO, path: str | None = None) -> None:
        self.descriptor = os.dup(stream.fileno())
        self._close = weakref.finalize(self, os.close, self.descriptor)
        self._path, self._identity = path, _identity(self.descriptor)
        self._shelved: tuple[OpenFile, int] | None = None

    def release(self, shelf: Shelf) -> None:
        """Give up the descriptor. The file is then opened for each read or, if temporary, shelved."""
        if self._close.alive:
            self._shelved = None if self._path else shelf.add(self)
            self._close()

    @contextlib.contextmanager
    def at(self, offset: int) -> Iterator[tuple[int, int]]:
        """A descriptor, and where the byte ``offset`` lies behind it."""
        if self._close.alive:
            yield self.descriptor, offset
        elif self._shelved:
            yield self._shelved[0].descriptor, self._shelved[1] + offset
        else:
            try:
                descriptor = os.open(str(self._path), os.O_RDONLY | os.O_NONBLOCK)
            except OSError as error:
                raise InputError(
                    f"{self._path} can no longer be read ({error.strerror}). Run again."
                ) from None
            try:
                if _identity(descriptor) != self._identity:
                    raise InputError(f"{self._path} was changed while it was being read. Run again.")
                yield descriptor, offset
            finally:
                os.close(descriptor)

    def for_passes(self) -> OpenFile:
        """The same file opened anew, to be read from end to end; or this one, where that cannot be done.

        Linux reads ahead for each opening of a file, and loses track if two arrays are read in turn.
        """
        if not hasattr(os, "posix_fadvise"):
            return self
        try:
            with open(f"/proc/self/fd/{self.descriptor}", "rb", buffering=0) as stream:
                os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_SEQUENTIAL)
                return OpenFile(stream)
        except OSError:
            return self

    def fill(self, offset: int, out: NDArray[Any]) -> None:
        """Fill a contiguous array with the bytes at ``offset``.

        Positioned reads need no lock, and unlike a memory map they do not count as resident memory.
        """
        rest = out.reshape(-1).view(np.uint8)
        with self.at(offset) as (descriptor, offset):
            while rest.size:
                count = os.preadv(descriptor, [rest[: 1 << 30].data], offset)
                if count == 0:
                    raise InputError(CUT_SHORT)
                rest, offset = rest[count:], offset + count

    def write(self, offset: int, values: NDArray[Any]) -> None:
        """Put the bytes of an array at ``offset``."""
        rest = values.reshape(-1).view(np.uint8)
        while rest.size:
            count = os.pwrite(self.descriptor, rest.data, offset)
            rest, offset = rest[count:], offset + count


def _identity(descriptor: int) -> tuple[int, int, int]:
    status = os.fstat(descriptor)
    return status.st_ino, status.st_size, status.st_mtime_ns


class Shelf:
    """One temporary file that holds many others, so that together they take one descriptor."""

    def __init__(self) -> None:
        self._file: OpenFile | None = None

    def add(self, file: OpenFile) -> tuple[OpenFile, int]:
        """Append a copy of ``file``, and say where it starts."""
        size = os.fstat(file.descriptor).st_size
        with scratch_file("The unpacked copy", size) as new:
            shelf = self._file = self._file or new
            start = os.fstat(shelf.descriptor).st_size
            for done in range(0, size, _COPIED):
                file.fill(done, part := np.empty(min(_COPIED, size - done), np.uint8))
                shelf.write(start + done, part)
        return shelf, start


@contextlib.contextmanager
def scratch_file(name: str, size: int) -> Iterator[OpenFile]:
    """A temporary file, which the block fills with ``size`` bytes. It lasts while something may read it."""
    try:
        with tempfile.TemporaryFile() as stream:  # has no name, so not even a kill leaves it behind
            yield OpenFile(stream)
    except OSError as error:
        raise InputError(
            f"{name} cannot be made in {tempfile.gettempdir()} ({error.strerror}). It takes "
            f"{size / 1e9:.1f} GB: point TMPDIR at a larger disk."
        ) from None


@dataclass(frozen=True, eq=False)
class Stack:
    """Stored numbers of shape (nz, ny, nx). Their values are ``stored * scale + zero``."""

    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    fill: Callable[[int, NDArray[Any]], None]
    """``fill(first_plane, out)`` copies stored numbers into a contiguous array of type ``dtype``."""
    scale: float = 1.0
    zero: float = 0.0
    blank: int | None = None
    place: tuple[OpenFile, int] | None = None
    """The file and the byte at which the numbers start, if they lie there in this order."""

    @classmethod
    def on_disk(cls, file: OpenFile, offset: int, shape: tuple[int, int, int], dtype: np.dtype[Any]) -> Stack:
        """The array that starts at byte ``offset``."""
        plane = math.prod(shape[1:]) * dtype.itemsize
        return cls(
            shape, dtype, lambda start, out: file.fill(offset + start * plane, out), place=(file, offset)
        )

    @classmethod
    def in_memory(cls, array: NDArray[Any]) -> Stack:
        """A three-dimensional array, not copied."""
        nz, ny, nx = array.shape
        return cls((nz, ny, nx), array.dtype, lambda z, out: np.copyto(out, array[z : z + len(out)]))

    def for_passes(self) -> Stack:
        """The same planes, through a file descriptor of their own, so that the system reads ahead."""
        if self.place is None:
            return self
        own = Stack.on_disk(self.place[0].for_passes(), self.place[1], self.shape, self.dtype)
        return replace(self, fill=own.fill, place=own.place)

    def flipped(self) -> Stack:
        """The same planes in reverse order."""

        def fill(start: int, out: NDArray[Any]) -> None:
            for k in range(len(out)):
                self.fill(self.shape[0] - 1 - start - k, out[k : k + 1])

        return replace(self, fill=fill, place=None)

    def values(self, start: int, count: int = 1) -> NDArray[Any]:
        """New planes of values: as stored when no scaling applies, otherwise float64 with NaN for blanks."""
        stored = np.empty((count, *self.shape[1:]), self.dtype)
        self.fill(start, stored)
        return self.decoded(stored)

    def decoded(self, stored: NDArray[Any]) -> NDArray[Any]:
        """The values of some stored numbers, as `values` gives them."""
        if self._unscaled:
            return stored
        values = stored.astype(np.float64) * self.scale + self.zero
        if self.dtype.kind != "f":
            # The integer nearest to zero stands for zero itself, so that padding is still recognised.
            values[np.abs(values) < abs(self.scale) / 2] = 0
            if self.blank is not None:
                values[stored == self.blank] = np.nan
        return values

    def holds_floats(self, factor: float) -> bool:
        """Whether the stored numbers are the values times ``factor``, as float32 of either byte order."""
        return self._unscaled and factor == 1 and self.dtype.kind == "f" and self.dtype.itemsize == 4

    def read_floats(self, start: int, out: Floats, factor: float) -> bool:
        """Put the values times ``factor`` in ``out``, and say whether their bytes are still to be swapped."""
        if self.holds_floats(factor):
            self.fill(start, out.view(self.dtype))
            return not self.dtype.isnative
        for first, part in self._parts(out):
            with np.errstate(all="ignore"):
                np.multiply(self.values(start + first, len(part)), factor, out=part, dtype=np.float64)
        return False

    def spoil(self, start: int, out: Floats) -> None:
        """Write NaN, which reads so in either byte order, wherever this stack is not zero."""
        for first, part in self._parts(out):
            flagged = self.values(start + first, len(part)) != 0
            if flagged.any():
                np.copyto(part.view(np.int32), -1, where=flagged)

    @property
    def _unscaled(self) -> bool:
        return self.scale == 1 and self.zero == 0 and self.blank is None

    def _parts(self, out: Floats) -> list[tuple[int, Floats]]:
        """Runs of planes small enough that their temporary copies stay in the processor's cache."""
        step = max(1, 100_000 // math.prod(self.shape[1:]))
        return [(first, out[first : first + step]) for first in range(0, len(out), step)]

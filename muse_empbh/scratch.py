"""Arrays that live in a temporary file when they would not fit in the memory that a run may use."""

import math
import mmap
import os
import tempfile
import threading
import weakref

import numpy as np
from numpy.typing import NDArray

from muse_empbh.errors import InputError

__all__ = ["release_pages", "scratch_array"]

_maps: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()
_lock = threading.Lock()


def scratch_array(
    shape: tuple[int, ...], max_memory: int | None, share: float = 1 / 8
) -> NDArray[np.float32]:
    """Zeros, on disk if they exceed this ``share`` of the cap.

    There, the parts used since the last `release_pages` are resident, and the system may map 2 MB for each
    byte that is touched. So use long runs, and write each once.
    """
    size = 4 * math.prod(shape)
    if max_memory is None or size <= share * max_memory or not hasattr(mmap, "MADV_DONTNEED"):
        return np.zeros(shape, np.float32)
    try:
        with tempfile.TemporaryFile() as file:  # has no name, so not even a kill leaves it behind
            if hasattr(os, "posix_fallocate"):  # a full disk is an error now, and not a signal later
                os.posix_fallocate(file.fileno(), 0, size)
            file.truncate(size)
            pages = mmap.mmap(file.fileno(), size)
    except OSError as error:
        raise InputError(
            f"{tempfile.gettempdir()} cannot take {size / 1e6:.0f} MB of scratch data ({error.strerror}). "
            "Point TMPDIR at a larger disk, or raise --max-memory."
        ) from None
    with _lock:
        _maps.add(pages)
    return np.frombuffer(pages, np.float32).reshape(shape)


def release_pages() -> None:
    """Hand the resident parts of every array on disk back to the system. Their values are kept."""
    with _lock:
        for pages in _maps:
            pages.madvise(mmap.MADV_DONTNEED)

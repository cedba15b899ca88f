"""How much of the machine a run may use. None of it changes a result."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

from muse_empbh._counting import counting
from muse_empbh.scratch import release_pages

__all__ = ["Resources", "available_cpus"]

T = TypeVar("T")
R = TypeVar("R")
LIBRARY_BYTES = 380e6
"""What a search holds before it reads a voxel. Measured."""


def available_cpus() -> int:
    """The number of CPUs that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class Resources:
    """Threads, a cap on resident memory in bytes, and channels per block (None: chosen to fit)."""

    threads: int = field(default_factory=available_cpus)
    max_memory: int | None = None
    block: int | None = None

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Apply ``function`` to each item on the threads, and return the results in order."""

        def call(item: T) -> R:
            result = function(item)
            release_pages()
            return result

        tasks, results, pool = list(items), list[R](), ThreadPoolExecutor(self.threads)
        try:
            with counting(len(tasks)) as reached:
                for result in (pool.map if self.threads > 1 else map)(call, tasks):
                    results.append(result)
                    reached(len(results))
            return results
        finally:
            pool.shutdown(cancel_futures=True)

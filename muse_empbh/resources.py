"""How much of the machine a run may use. None of it changes a result."""

import os
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from threading import Thread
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
        tasks, results, errors = list(items), dict[int, R](), dict[int, BaseException]()
        waiting = deque(range(len(tasks)))

        def work(after_each: Callable[[], None] = lambda: None) -> None:
            with suppress(IndexError):  # which ends the loop when none is waiting
                while True:
                    index = waiting.popleft()
                    try:
                        results[index] = function(tasks[index])
                        release_pages()
                        after_each()
                    except BaseException as error:
                        errors[index] = error
                        waiting.clear()

        # The calling thread works too. Were it to wait for each result, it would keep taking the GIL.
        others = [Thread(target=work) for _ in range(min(self.threads, len(tasks)) - 1)]
        with counting(len(tasks)) as reached, ExitStack() as stack:
            for thread in others:
                thread.start()
                stack.callback(thread.join)
            stack.callback(waiting.clear)
            work(lambda: reached(len(results)))
            stack.close()
            if errors:
                raise errors[min(errors)]
            reached(len(tasks))
        return [results[index] for index in range(len(tasks))]

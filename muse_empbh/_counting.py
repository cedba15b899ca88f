"""How far the current long loop has got, for whoever is watching."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

Watcher = Callable[[int, int], None]
"""``watcher(done, total)``. Each loop starts with a call for none done."""

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextlib.contextmanager
def watched_by(watcher: Watcher | None) -> Iterator[None]:
    """Within the block, ``watcher`` is told of this thread's loops."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextlib.contextmanager
def counting(total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes how many of ``total`` are done. Loops within the block are not counted."""
    watcher = _watcher.get() or (lambda done, total: None)
    watcher(0, total)
    with watched_by(None):
        yield lambda done: watcher(done, total)

"""What the terminal shows. Results go to standard output; progress, warnings and errors to standard error."""

from __future__ import annotations

import contextlib
import math
import resource
import sys
import textwrap
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from muse_empbh._counting import watched_by

if TYPE_CHECKING:
    from rich.console import Console

__all__ = ["complain", "console", "progress", "say"]

_Show = Callable[[str, float | None], None]
"""``show(text, share)``: the share of a loop that is done, or None as a step starts."""
_LONG = 0.5
"""Seconds from which a loop gets a bar. Sooner, it would flicker, and its pace would not be known."""
_LOG_INTERVAL = 15
"""Seconds between two lines of a log about one step."""


def say(text: str = "", *, stderr: bool = False) -> None:
    """Print one line, after any empty ones that it starts with.

    Control characters are escaped, so that a file's name cannot pass for a further line of ours. So is what
    the terminal's encoding lacks.
    """
    stream, line = sys.stderr if stderr else sys.stdout, text.lstrip("\n")
    text = text.removesuffix(line) + "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def say_wrapped(text: str, indent: str = "") -> None:
    """Print sentences of ours in lines of a readable length."""
    for paragraph in text.split("\n"):
        for line in textwrap.wrap(paragraph, 100, break_on_hyphens=False) or [""]:
            say(indent + line)


def complain(kind: str, message: str) -> None:
    """Print a warning or an error."""
    say(f"{kind}: {message}", stderr=True)


def check_memory(cap: int | None) -> None:
    """Warn if the process has taken more than ``--max-memory``."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    if cap and peak > cap:
        complain(
            "warning",
            f"this run could not keep within --max-memory: it took {peak / 1e9:.2f} GB. Its result is sound. "
            "Fewer --threads take less.",
        )


def console(stderr: bool = False) -> Console:
    """A rich console that reads no markup in what it prints."""
    from rich.console import Console

    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


@contextlib.contextmanager
def progress(loops: bool = True) -> Iterator[Callable[[str], None]]:
    """Yield a function to call as each step starts. Say so, once, if numba has to compile.

    A terminal gets a spinner, and in a long loop a bar with the time left. A log gets one line for each step,
    and now and then one more in a long loop. A survey leaves out the ``loops``, since the time that is left
    in one of them says nothing about the whole.
    """
    from numba.core import event

    class FirstRun(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                say("Compiling loops for their first use. This takes up to a minute.", stderr=True)

        def on_end(self, _: Any) -> None:
            pass

    with contextlib.ExitStack() as stack:
        stack.enter_context(event.install_listener("numba:compile", FirstRun()))
        meter = _Meter(stack.enter_context(_bar()) if sys.stderr.isatty() else _log())
        if loops:
            stack.enter_context(watched_by(meter.count))
        yield meter.begin


class _Meter:
    """Turns the steps, and the counts of their loops, into words and a share that is done."""

    def __init__(self, show: _Show) -> None:
        self._show, self._step, self._loops = show, "starting", 0
        self._since, self._long = time.perf_counter(), False

    def begin(self, step: str) -> None:
        self._step, self._loops = step, 0
        self._show(step, None)

    def count(self, done: int, total: int) -> None:
        now = time.perf_counter()
        if not done:
            self._since, self._long = now, False
        elif now - self._since >= _LONG:
            if not self._long:  # short loops are not numbered
                self._loops, self._long = self._loops + 1, True
            name = f"{self._step}, pass {self._loops}" if self._loops > 1 else self._step
            left = math.ceil((now - self._since) * (total - done) / done)
            time_left = f"{left} s" if left < 100 else f"{left / 60:.0f} min"
            self._show(f"{name}: about {time_left} left" if left else name, done / total)


def _log() -> _Show:
    start = last = time.perf_counter()

    def show(text: str, share: float | None) -> None:
        nonlocal last
        now = time.perf_counter()
        if share is None or (share < 1 and now - last >= _LOG_INTERVAL):
            last = now
            say(f"[{now - start:6.1f} s] {text}" + (f" ({share:.0%} done)" if share else ""), stderr=True)

    return show


@contextlib.contextmanager
def _bar() -> Iterator[_Show]:
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.spinner import Spinner
    from rich.table import Table

    start, spinner = time.perf_counter(), Spinner("dots", style="green")
    state: list[Any] = ["starting", None]

    def draw() -> Table:
        (text, share), row = state, Table.grid(padding=(0, 1))
        bar = [] if share in (None, 1) else [ProgressBar(1, share, width=30)]
        row.add_row(spinner, str(timedelta(seconds=int(time.perf_counter() - start))), *bar, text)
        return row

    def show(text: str, share: float | None) -> None:
        state[:] = text, share

    with Live(console=console(stderr=True), transient=True, redirect_stdout=False, get_renderable=draw):
        yield show

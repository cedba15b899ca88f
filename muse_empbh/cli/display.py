"""What the terminal shows. Results go to standard output; progress, warnings and errors to standard error."""

from __future__ import annotations

import contextlib
import resource
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.console import Console

__all__ = ["complain", "console", "progress", "say"]


def say(text: str = "", *, stderr: bool = False) -> None:
    """Print text as it is, but for control characters and what the terminal's encoding lacks."""
    stream = sys.stderr if stderr else sys.stdout
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def complain(kind: str, message: str) -> None:
    """Print a warning or an error."""
    say(f"{kind}: {message}", stderr=True)


def check_memory(cap: int | None) -> None:
    """Warn if the process has taken more than ``--max-memory``."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    if cap and peak > cap:
        complain("warning", f"this run could not keep within --max-memory: it took {peak / 1e9:.2f} GB.")


def console(stderr: bool = False) -> Console:
    """A rich console that reads no markup in what it prints."""
    from rich.console import Console

    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Yield a function to call as each step starts. Say so, once, if numba has to compile.

    A terminal gets a spinner, and a log one line per step.
    """
    from numba.core import event

    class FirstRun(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                say("Compiling the fast loops. This takes up to a minute, once.", stderr=True)

        def on_end(self, _: Any) -> None:
            pass

    start = time.perf_counter()
    with contextlib.ExitStack() as stack:
        stack.enter_context(event.install_listener("numba:compile", FirstRun()))
        if not sys.stderr.isatty():
            yield lambda step: say(f"[{time.perf_counter() - start:6.1f} s] {step}", stderr=True)
            return
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        spinner = stack.enter_context(
            Progress(*columns, console=console(stderr=True), transient=True, redirect_stdout=False)
        )
        task = spinner.add_task("starting")
        yield lambda step: spinner.update(task, description=step)

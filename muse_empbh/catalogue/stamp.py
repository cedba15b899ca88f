"""When a file was made, and by which command."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from datetime import UTC, datetime

from muse_empbh._text import fits_text

COMMAND = ContextVar("command", default="(called from Python)")
"""The command line. A script's own arguments are not ours to record."""


@contextlib.contextmanager
def running(command: str) -> Iterator[None]:
    """Files that are made within the block name this command."""
    token = COMMAND.set(command)
    try:
        yield
    finally:
        COMMAND.reset(token)


def stamp() -> dict[str, tuple[str, str]]:
    """The header cards ``DATE`` and ``COMMAND``, each with its comment."""
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S")
    # astropy misreads a long value that holds apostrophes.
    command = fits_text(COMMAND.get()).replace("'", r"\x27")
    return {"DATE": (now, "[UTC] when it was made"), "COMMAND": (command, "")}

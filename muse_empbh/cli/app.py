"""The ``muse-empbh`` command, which gathers the subcommands and turns errors into one-line messages."""

import atexit
import contextlib
import gc
import inspect
import re
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer

from muse_empbh._version import __version__
from muse_empbh.catalogue.stamp import running
from muse_empbh.cli import commands
from muse_empbh.cli.display import complain
from muse_empbh.cli.help import COMMANDS, CommandsByJob
from muse_empbh.cli.options import WithRanges
from muse_empbh.errors import InputError, MuseEmpbhWarning


def main(argv: Sequence[str] | None = None) -> NoReturn:
    """Run the ``muse-empbh`` command, and exit with 0 on success or 2 on bad input."""
    if argv is None:
        # The process is ours. Imports make a million lasting objects, which the collector would
        # otherwise search again and again, and once more on the way out.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    # Rich's boxes would triple the time that --help takes, and break messages across their borders.
    app = typer.Typer(
        cls=CommandsByJob,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_root)
    names = [name for group in COMMANDS.values() for name in group]
    for name in names:
        command = import_module(f"{commands.__name__}.{name}").command
        app.command(name, cls=WithRanges, short_help=(command.__doc__ or "").partition("\n")[0])(command)
    arguments = list(sys.argv[1:] if argv is None else argv)
    try:
        with _plain_warnings(), _clean_termination(), running(_command_line(arguments)):
            app(args=_spread(arguments), prog_name="muse-empbh")
    except InputError as error:
        complain("error", str(error))
    except OSError as error:
        complain("error", f"{error}. Check the path, its permissions and the free disk space.")
    except MemoryError:
        complain(
            "error", f"out of memory. {_less_memory(next(filter(names.__contains__, arguments), 'detect'))}"
        )
    sys.exit(2)


def _command_line(arguments: Sequence[str]) -> str:
    """As it would be typed in a shell, with double quotes where a word needs any."""
    quoted = (
        word if shlex.quote(word) == word else '"' + re.sub(r'(["$`\\])', r"\\\1", word) + '"'
        for word in arguments
    )
    return " ".join(["muse-empbh", *quoted])


def _less_memory(name: str) -> str:
    """The remedy, with only the flags that the command has."""
    if "max_memory" in inspect.signature(import_module(f"{commands.__name__}.{name}").command).parameters:
        return "Pass a lower --max-memory or --threads, or cut the cube."
    return "Give it smaller files, or run it on a machine with more memory."


def _spread(arguments: Sequence[str]) -> list[str]:
    """Repeat ``--redshift`` before a second number, and ``--exposure`` before each file of a glob that the
    shell expanded, once the cube is named."""
    if arguments[:1] == ["--plugin"]:
        return [*arguments[:2], *_spread(arguments[2:])]
    cube_is_named, spread = len(arguments) > 1 and not arguments[1].startswith("-"), list[str]()
    for word in arguments:
        flag = spread[-2] if len(spread) > 1 else ""
        is_file = flag == "--exposure" and cube_is_named and not word.startswith("-")
        is_number = flag == "--redshift" and re.fullmatch(r"-?(\d+\.?\d*|\.\d+)", word)
        spread += [flag, word] if is_file or is_number else [word]
    return spread


def _show_version(asked: bool) -> None:
    if asked:
        print(f"muse-empbh {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
    plugin: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MODULE:FUNCTION",
            help="Import a stage of your own that a stored result names. Repeatable.",
        ),
    ] = None,
) -> None:
    """Find faint emission lines in MUSE datacubes at a stated false discovery rate.

    To start, run: muse-empbh demo -o demo
    """
    for path in plugin or ():
        from muse_empbh.pipeline import register_stage

        register_stage(path)


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        complain("warning", str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", MuseEmpbhWarning)
        warnings.showwarning = show
        yield


@contextlib.contextmanager
def _clean_termination() -> Iterator[None]:
    """Unwind on the signal that batch systems send first, so that scratch files are cleared."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)

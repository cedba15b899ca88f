"""The command line: parses, calls the library, prints."""

import pkgutil
import sys
from importlib import import_module

import typer

from muse_empbh.cli import commands
from muse_empbh.errors import InputError

__all__ = ["main"]


def main() -> None:
    """Run the ``muse-empbh`` command."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(lambda: None)
    for module in pkgutil.iter_modules(commands.__path__):
        app.command(module.name)(import_module(f"{commands.__name__}.{module.name}").command)
    try:
        app()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)

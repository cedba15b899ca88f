"""Store what a release promises, for tests/surface to hold every later one to.

    python scripts/store_surface.py tests/surface/COMMIT.json

Run it once for each release, with that release installed. Never remake a stored file.
"""

import contextlib
import dataclasses
import enum
import inspect
import io
import json
import pkgutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from unittest import mock

import typer
from astropy.io import fits
from pydantic import BaseModel

import muse_empbh
from muse_empbh.cli import main

ORIGIN_RUN = Path(__file__).resolve().parent.parent / "tests" / "origin" / "saved_run"
RUNS = (
    "simulate -o a.fits --shape 400 32 32 --seed 1 --set emitters=12 --set min_snr=9 --set max_snr=20",
    "inject a.fits -o b.fits --count 3",
    "detect a.fits -o detect --no-report",
    "sources detect -o sources --id 1",
    "completeness a.fits -o completeness --count 20",
    "survey a.fits b.fits -o survey --no-report",
    "crossval ORIGIN -o crossval",
    "compare detect survey -o compare",
    "test detect/extrema.fits detect/extrema.fits -o test.fits",
)


def public_modules():
    """Those that have an ``__all__``, with no underscore at the start of any part of their name."""
    names = [module.name for module in pkgutil.walk_packages(muse_empbh.__path__, "muse_empbh.")]
    modules = [import_module(name) for name in ["muse_empbh", *names] if "._" not in name]
    return [module for module in modules if hasattr(module, "__all__")]


def arguments(function):
    """Each argument as ``name``, ``*name`` if it must be named, and ``=default`` if it has one."""

    def describe(argument):
        default = argument.default
        plain = isinstance(default, bool | int | float | str | None) or (
            type(default) is tuple and not default
        )
        value = "" if default is argument.empty else f"={default!r}" if plain else "=..."
        return ("*" if argument.kind is argument.KEYWORD_ONLY else "") + argument.name + value

    return [describe(argument) for argument in inspect.signature(function).parameters.values()]


def describe(value):
    """The arguments of one of our functions or classes under ``()``, and the members of a class."""
    if not (inspect.isfunction(value) or inspect.isclass(value)) or "muse_empbh" not in value.__module__:
        return {}
    if inspect.isfunction(value):
        return {"()": arguments(value)}
    if issubclass(value, Exception):
        return {}
    if issubclass(value, enum.Enum):
        return {member.name: [repr(member.value)] for member in value}
    members = {"()": arguments(value)}
    if dataclasses.is_dataclass(value):
        members |= {field.name: [] for field in dataclasses.fields(value)}
    for name in dir(value):
        if not (name.startswith("_") or hasattr(BaseModel, name) or hasattr(tuple, name)):
            member = getattr(value, name)
            members[name] = arguments(member) if callable(member) else []
    return members


def names():
    return {
        f"{module.__name__}:{name}": describe(getattr(module, name))
        for module in public_modules()
        for name in module.__all__
    }


def commands():
    """The commands of ``muse-empbh`` by name, as typer makes them."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as call, contextlib.suppress(SystemExit):
        main([])
    return typer.main.get_command(call.call_args.args[0]).commands


def flags():
    """For each command: its arguments by position and its flags, with how many values each takes."""
    found = {}
    for name, command in commands().items():
        for position, option in enumerate(command.params):
            for flag in option.opts if option.param_type_name == "option" else [f"argument {position}"]:
                default = "required" if option.required else str(option.default)
                found[f"{name} {flag}"] = [option.nargs, option.multiple, default]
    return found


def files():
    """The keywords and columns of every FITS extension that the commands write, and their other files."""
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for run in RUNS:
            with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
                main([str(ORIGIN_RUN) if word == "ORIGIN" else word for word in run.split()])
        for path in sorted(filter(Path.is_file, Path().rglob("*"))):
            found[str(path)] = []
            if path.suffix == ".fits":
                with fits.open(path) as hdus:
                    found[str(path)] = sorted({*hdus[0].header} - {"COMMENT", "HISTORY"})
                    for hdu in hdus[1:]:
                        columns = getattr(hdu, "columns", ())
                        found[f"{path} {hdu.name}"] = [f"{c.name} [{c.unit or ''}]" for c in columns]
    return found


if __name__ == "__main__":
    parts = [
        f'"{part.__name__}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part().items())
        + "\n}"
        for part in (names, flags, files)
    ]
    with open(sys.argv[1], "x") as file:
        file.write("{\n" + ",\n".join(parts) + "\n}\n")

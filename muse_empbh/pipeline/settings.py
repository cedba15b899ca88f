"""What users type in a recipe or after ``--set``, turned into checked parameters."""

import codecs
import os
import re
import tomllib
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from muse_empbh.cube.given import as_file
from muse_empbh.errors import InputError
from muse_empbh.parameters import Parameters
from muse_empbh.pipeline.registry import nearest

__all__ = ["Overrides", "anchored", "checked", "file_keys", "parse_overrides", "parse_toml", "read_text"]

P = TypeVar("P", bound=Parameters)
Overrides = Mapping[str, Any] | Iterable[str]

_FILES = {
    "load.mask",
    "load.variance",
    "load.field_map",
    "load.align",
    "background.segmap",
    "null_cubes.files",
}
_LARGEST_RECIPE = 1_000_000
_MOST_PARTS = 32
"""The parser's memory grows with the square of the parts of a dotted key."""
_PART = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(f"(?:{_PART}){{{_MOST_PARTS}}}")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """The text of a recipe, as any editor saves it."""
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST_RECIPE + 1)
    except OSError as error:
        raise InputError(f"cannot read the recipe {path}: {error.strerror}. Give a TOML file.") from error
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    # A byte of a legacy code page is harmless in a comment, and in a path it is refused as a missing file.
    text = data.decode(encoding, "replace")
    if len(data) > _LARGEST_RECIPE or "\0" in text:
        raise InputError(f"{path} is not a recipe. Give a TOML text file of at most 1 MB, saved as UTF-8.")
    if not text.strip():
        raise InputError(f"the recipe {path} is empty. Save it again, or leave out --recipe.")
    # Pasting from a web page brings no-break spaces. Those between quotes may be meant.
    text = re.sub(r"(\"[^\"\n]*\"|'[^'\n]*')|\xa0", lambda found: found[1] or " ", text)
    return re.sub("\r\n?", "\n", text)


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """Parse a recipe, and show the line at fault if that fails."""
    if _DEEP_KEY.search(text):
        raise InputError(f"{name} has a key of more than {_MOST_PARTS} dotted parts. A recipe needs two.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{name} nests its lists or tables too deeply. A recipe needs two levels.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1][:100] if place else ""
        raise InputError(
            f"{name} is not valid TOML: {error}{f': {line!a}' if line else ''}. Write `key = value`, with a "
            "decimal point in numbers and straight quotes around text."
        ) from None
    except ValueError:
        raise InputError(f"{name} holds a number with thousands of digits. Mend that value.") from None


def parse_overrides(overrides: Overrides) -> dict[str, dict[str, Any]]:
    """``{"stage.key": value}`` or ``["stage.key=value"]``, as one table of values per stage."""
    if isinstance(overrides, str):
        overrides = [overrides]
    pairs = overrides.items() if isinstance(overrides, Mapping) else map(_split, overrides)
    tables: dict[str, dict[str, Any]] = {}
    for setting, value in pairs:
        stage, _, key = setting.strip().partition(".")
        if not key:
            raise InputError(
                f"--set {setting} names no stage. Write stage.key=value, as in select.alpha=0.1."
            )
        tables.setdefault(stage, {})[key] = value
    return tables


def checked(model: type[P], stage: str, values: Mapping[str, Any]) -> P:
    """The parameters of ``stage``, or an error that names the key at fault."""
    for key in values:
        if key not in model.model_fields:
            raise InputError(f"{stage} has no parameter {key!r}. {nearest(key, model.model_fields)}")
    try:
        return model(
            **{key: _shaped(value, model.model_fields[key].annotation) for key, value in values.items()}
        )
    except ValidationError as error:
        first = error.errors()[0]
        problem = first["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
        if not first["loc"]:
            raise InputError(f"{stage}: {problem}.") from None
        key = str(first["loc"][0])
        given = repr(values[key])[:80] if key in values else "missing"
        meaning = model.model_fields[key].description or ""
        raise InputError(f"{stage}.{key} is {given}: {problem}. {meaning}".strip()) from None


def file_keys(model: type[Parameters], stage: str) -> list[str]:
    """The parameters that name files: ours by name, and a plug-in's by being typed as paths."""
    return [
        key
        for key, field in model.model_fields.items()
        if f"{stage}.{key}" in _FILES or Path in (field.annotation, *typing.get_args(field.annotation))
    ]


def anchored(value: Any, folder: Path) -> Any:
    """A path, or a list of them, made absolute, so that ``recipe.toml`` works from anywhere.

    An object that stands for a file is written to one.
    """
    if isinstance(value, list | tuple):
        return [anchored(item, folder) for item in value]
    if isinstance(value, str | os.PathLike) and str(value).lower() != "none":
        return str((folder / os.path.expanduser(value)).absolute())
    return as_file(value)


def check_velocity(redshift: Any, velocity: Any) -> None:
    """A velocity window needs the one redshift that it lies around."""
    if velocity is not None and (redshift is None or np.size(redshift) != 1):
        raise InputError("--velocity is a window around one redshift. Give --redshift Z with it.")


def _split(setting: str) -> tuple[str, Any]:
    key, equals, text = setting.partition("=")
    if not equals:
        raise InputError(f"--set {setting} gives no value. Write stage.key=value, as in select.alpha=0.1.")
    text = text.strip()
    if text.startswith(("[", '"', "'")):
        return key, parse_toml(f"value = {text}", f"--set {key}")["value"]
    return key, text


def _shaped(value: Any, annotation: Any) -> Any:
    """Accept "none", since TOML has no null; a list without its brackets; a choice in any letter case."""
    kinds = (annotation, *typing.get_args(annotation))
    if isinstance(value, str) and value.lower() == "none" and type(None) in kinds:
        return None
    for kind in kinds:
        if typing.get_origin(kind) is typing.Literal:
            return {str(choice).lower(): choice for choice in typing.get_args(kind)}.get(
                str(value).lower(), value
            )
    if typing.get_origin(annotation) in (tuple, list) and isinstance(value, str | int | float | Path):
        return value.split(",") if isinstance(value, str) and not os.path.isabs(value) else [value]
    return value

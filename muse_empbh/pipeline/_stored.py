"""The recipe of a finished run, as the provenance in its catalogue gives it."""

import os
from collections.abc import Sequence
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from muse_empbh._version import __version__
from muse_empbh.catalogue.columns import FORMAT_VERSION
from muse_empbh.cube.given import GIVEN_NAME
from muse_empbh.errors import InputError
from muse_empbh.pipeline.provenance import Record, records_of
from muse_empbh.pipeline.registry import BUILT_IN, ENTRY_POINTS, is_foreign
from muse_empbh.tables import read_table


def is_catalogue(path: Path) -> bool:
    """Whether a file that is given as a recipe is FITS, gzipped or not."""
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        return file.read(9).startswith((b"SIMPLE  =", b"\x1f\x8b"))


def read_run(path: Path) -> tuple[dict[str, Any], Record, tuple[str, ...]]:
    """The tables of the recipe that made a catalogue, the record of what it loaded, and any notes."""
    try:
        table = read_table(path, prefer=["PROVENANCE"])
        loading, *records = records_of(table)
        document = _document(loading, records)
        is_search = loading.stage == "load" and any("selection" in record.makes for record in records)
    except (KeyError, ValueError, TypeError, AttributeError, RecursionError):  # an InputError is a ValueError
        is_search = False
    if not is_search:
        raise InputError(f"{path} is not a recipe. Give a TOML file, or an intact catalogue.fits of detect.")
    release = table.meta.get("V_EMPBH", __version__)
    note = (
        f"The recipe is that of a run of muse-empbh {release}. The stages of today's {__version__} may give "
        "other rows with it."
    )
    return document, loading, () if release == __version__ else (note,)


def _document(loading: Record, records: Sequence[Record]) -> dict[str, Any]:
    document: dict[str, Any] = {"format": FORMAT_VERSION, "stages": [record.stage for record in records]}
    for record in (loading, *records):
        document[record.stage] = {key: _beside_it(value) for key, value in record.parameters.items()}
        if record is not loading and (use := _use(record)) != record.stage:
            document[record.stage]["use"] = use
    document["plugin_versions"] = {each.stage: each.function for each in records if is_foreign(each.function)}
    return document | {"allow_asymmetric": bool(loading.counts.get("allow_asymmetric"))}


def _use(record: Record) -> str:
    """The name by which a recipe asks for the function that ran."""
    path = record.function.partition(" ")[0]
    if is_foreign(record.function):
        names = [entry.name for entry in entry_points(group=ENTRY_POINTS) if entry.value == path]
        return record.stage if record.stage in names else (*names, path)[0]
    # Our functions have kept their names from release to release, but not their modules.
    ours = {place.partition(":")[2]: name for name, place in BUILT_IN.items()}
    return ours.get(path.partition(":")[2], record.stage)


def _beside_it(value: Any) -> Any:
    """An object that was given in Python is kept in a file beside the catalogue."""
    if isinstance(value, list):
        return [_beside_it(each) for each in value]
    return Path(value).name if isinstance(value, str) and GIVEN_NAME.fullmatch(Path(value).name) else value

"""A result as a folder of files."""

import json
import os
import re
import shutil
import textwrap
import tomllib
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning

from muse_empbh._legacy.names import forward
from muse_empbh._text import fits_text
from muse_empbh.catalogue.columns import FORMAT_VERSION, KEYWORDS
from muse_empbh.catalogue.extrema_file import read_extrema, write_extrema
from muse_empbh.catalogue.hdus import hdu_table, table_hdu
from muse_empbh.catalogue.nebulae_file import read_nebulae, write_nebulae
from muse_empbh.catalogue.regions import region_text
from muse_empbh.catalogue.result import ResultData
from muse_empbh.cube import digest
from muse_empbh.cube.given import GIVEN_NAME
from muse_empbh.errors import InputError

__getattr__ = forward(__name__)

_TABLES = ("lines", "sources", "candidates", "provenance", "symmetry", "expected")
_GIVEN = re.compile(rf'"([^"\n]*/)?({GIVEN_NAME.pattern})"')
_RERUN = "Restore it from a copy, or run detect again."


def write_catalogue(result: ResultData, folder: Path) -> None:
    """Write every file of a result but its report straight into ``folder``, which `output_folder` gave."""
    result = replace(result, recipe=_with_given_files(result.recipe, folder))
    primary = fits.PrimaryHDU(header=result.header)
    primary.header["XDIGEST"] = write_extrema(result, folder / "extrema.fits"), KEYWORDS["XDIGEST"]
    if result.nebulae is not None:
        write_nebulae(result, folder / "nebula-maps.fits")
        primary.header["NDIGEST"] = digest(folder / "nebula-maps.fits"), KEYWORDS["NDIGEST"]
    for note in result.notes:
        for line in textwrap.wrap(f"WARNING: {fits_text(note)}", 72, subsequent_indent="  "):
            primary.header.add_comment(line)
    tables = {name.upper(): getattr(result, name) for name in _TABLES}
    hdus = [table_hdu(table, name) for name, table in tables.items() if table is not None]
    fits.HDUList([primary, *hdus]).writeto(folder / "catalogue.fits", checksum=True)

    if result.recipe:
        (folder / "recipe.toml").write_text(result.recipe, "utf-8", "backslashreplace")
    (folder / "detections.reg").write_text(region_text(result), "utf-8", "backslashreplace")


def read_fields(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of the result that `write_catalogue` saved, given the folder or its ``catalogue.fits``."""
    folder = Path(folder).expanduser()
    if folder.name == "catalogue.fits":
        folder = folder.parent
    catalogue = folder / "catalogue.fits"
    if not catalogue.is_file():
        raise InputError(f"{folder} holds no catalogue.fits. Give a folder that muse-empbh detect wrote.")
    try:
        with warnings.catch_warnings():
            # A failed checksum or a short file is only a warning to astropy.
            warnings.simplefilter("error", AstropyUserWarning)
            check_version(fits.getheader(catalogue), catalogue)
            with fits.open(catalogue, memmap=False, checksum=True) as hdus:
                header = hdus[0].header.copy(strip=True)
                wanted = {"symmetry": "SYMMETRY" in header, "expected": "NEXPECT" in header}
                tables = {name: hdu_table(hdus[name]) for name in _TABLES if wanted.get(name, True)}
        expected = header.pop("XDIGEST")
    except (OSError, KeyError, AstropyUserWarning, fits.VerifyError) as error:
        raise InputError(f"{catalogue} is damaged or was edited ({error}). {_RERUN}") from error
    for key in ("COMMENT", "CHECKSUM", "DATASUM"):
        header.remove(key, ignore_missing=True, remove_all=True)

    fields = {"header": header, **tables, **read_extrema(_checked(folder / "extrema.fits", expected))}
    fields["recipe"] = _GIVEN.sub(
        lambda found: json.dumps(str(folder.absolute() / found[2]), ensure_ascii=False), fields["recipe"]
    )
    if "NDIGEST" in header:
        fields["nebulae"] = read_nebulae(_checked(folder / "nebula-maps.fits", header.pop("NDIGEST")))
    return fields


def _with_given_files(recipe: str, folder: Path) -> str:
    """Copy the files that hold objects from Python into ``folder``, and name them from there."""
    for found in _GIVEN.finditer(recipe):
        if os.path.isfile(path := tomllib.loads(f"path = {found[0]}")["path"]):
            shutil.copyfile(path, folder / found[2])
    return _GIVEN.sub(r'"\2"', recipe)


def _checked(path: Path, expected: str) -> Path:
    if not path.is_file():
        raise InputError(f"{path} is missing. {_RERUN}")
    if digest(path) != expected:
        raise InputError(f"{path} is damaged, or from another run than catalogue.fits. {_RERUN}")
    return path


def check_version(header: fits.Header, path: Path) -> None:
    """Refuse a file that is not ours, or that a later release wrote."""
    version = header.get("FORMATV")
    if not isinstance(version, int):
        raise InputError(f"{path} has no FORMATV keyword. Give a folder that muse-empbh detect wrote.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version} ({header.get('CREATOR', 'unknown program')}), and this "
            f"release reads up to version {FORMAT_VERSION}. Upgrade muse-empbh."
        )

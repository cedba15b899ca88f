"""Objects that are given where a recipe names a file.

Each is written to a temporary file that is named for its contents. So every stage reads and checks it as it
does any file, and a saved result keeps a copy, with which its recipe still runs.
"""

import os
import re
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table

from muse_empbh.cube.model import Cube
from muse_empbh.cube.write import write_cube
from muse_empbh.errors import InputError

GIVEN_NAME = re.compile(r"given-[0-9a-f]{32}\.(fits|ecsv)")
"""The name of such a file."""


def as_file(value: Any) -> Any:
    """The path of a file that holds an array, an image, a cube, a table or positions. Else ``value``."""
    is_mpdaf = "mpdaf.obj" in sys.modules and isinstance(value, sys.modules["mpdaf.obj"].DataArray)
    is_table = isinstance(value, Table) or _is_sky(value)
    if not (is_table or is_mpdaf or isinstance(value, Cube | np.ndarray)):
        return value
    with tempfile.TemporaryDirectory(dir=_folder().name) as own:
        path = Path(own, "new.ecsv" if is_table else "new.fits")
        if is_table:
            plain_table(value).write(path)
        elif is_mpdaf:
            _write_mpdaf(value, path)
        elif isinstance(value, Cube):
            write_cube(value, path)
        else:
            fits.writeto(path, _plain_array(value))
        with open(path, "rb") as file:
            state = xxhash.xxh3_128()
            while block := file.read(1 << 20):
                state.update(block)
        os.replace(path, named := Path(_folder().name, f"given-{state.hexdigest()}{path.suffix}"))
    return str(named)


def plain_table(source: Any) -> Table:
    """A table of plain columns from any table, from records, or from a ``SkyCoord``."""
    try:
        given = Table({"position": source.reshape(-1)}) if _is_sky(source) else Table(source, copy=False)
    except (TypeError, ValueError):
        raise InputError(
            f"An object of type {type(source).__name__} is no table. Give a path, a Table or a SkyCoord."
        ) from None
    table = Table()
    for name, column in given.columns.items():
        if _is_sky(column):
            for own, angle in (("RA", column.icrs.ra), ("DEC", column.icrs.dec)):
                table[f"{name}_{own}" if own in given.colnames else own] = Column(angle.deg, unit="deg")
        elif isinstance(column, Column) and column.dtype.kind != "O":
            masked = np.ma.is_masked(column)
            table[name] = (MaskedColumn if masked else Column)(
                column.value, unit=column.unit, description=column.description
            )
        else:
            table[name] = _as_column(column)
    return table


def _as_column(column: Any) -> Column:
    """Python objects, or a column such as a ``Time``, as numbers if they are such, and otherwise as text."""
    cells = list(column)
    try:
        return Column([np.nan if cell is None else float(cell) for cell in cells], unit=column.info.unit)
    except (TypeError, ValueError):
        return Column(["" if cell is None else str(cell) for cell in cells])


def _is_sky(value: Any) -> bool:
    module = sys.modules.get("astropy.coordinates")
    return module is not None and isinstance(value, module.SkyCoord)


def _plain_array(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biuf" or not array.ndim:
        raise InputError(f"An array of {array.dtype} with shape {array.shape} is no image. Give numbers.")
    if np.ma.is_masked(array):
        return np.ma.filled(array.astype(np.float32), np.nan)
    return np.asarray(array).astype(np.uint8) if array.dtype.kind == "b" else np.asarray(array)


def _write_mpdaf(value: Any, path: Path) -> None:
    """mpdaf's own writer adds the date, which would give the same data a new name each time."""
    cards = value.get_wcs_header() if value.wcs is not None else fits.Header()
    hdus = [fits.PrimaryHDU(header=value.primary_header)]
    for name, array, power in (("DATA", value.data, 1), ("STAT", value.var, 2)):
        if array is not None:
            hdus.append(fits.ImageHDU(_plain_array(array), cards, name))
            hdus[-1].header["BUNIT"] = (value.unit**power).to_string()
    fits.HDUList(hdus).writeto(path, output_verify="silentfix")


@cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    """It is removed when Python ends."""
    return tempfile.TemporaryDirectory(prefix="muse-empbh-")

"""The user's table of targets, read and laid on the cube."""

import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from muse_empbh.cube import Cube
from muse_empbh.cube.given import plain_table
from muse_empbh.errors import InputError
from muse_empbh.stages._model.records import Array, Mask
from muse_empbh.tables import find_column, read_table
from muse_empbh.tables.objects import ObjectList
from muse_empbh.tables.positions import usual_columns


@dataclass(frozen=True)
class TargetColumns:
    """Where a table of targets holds what, if its columns do not have the usual names."""

    ra: str | None = None
    dec: str | None = None
    redshift: str | None = None
    """With ``"none"``, the table's redshifts are not used."""
    redshift_error: str | None = None
    hdu: int | str | None = None
    """The FITS extension, if there are several tables."""


class Positions(NamedTuple):
    """Degrees, or else spaxels. They are NaN in a row that has none."""

    first: Array
    second: Array
    on_sky: bool

    def in_cube(self, cube: Cube) -> tuple[Array, Array]:
        """The y and x of each."""
        from astropy.coordinates import SkyCoord

        if not self.on_sky:
            return self.second, self.first
        if cube.wcs is None:
            raise InputError(f"{cube.name} has no sky coordinates. Give the positions as X_PIX and Y_PIX.")
        x, y = np.full((2, len(self.first)), np.nan)
        if (known := np.isfinite(self.first)).any():
            x[known], y[known] = cube.wcs.world_to_pixel(
                SkyCoord(self.first[known], self.second[known], unit="deg")
            )
        return y, x


def open_objects(source: Any, hdu: int | str | None) -> ObjectList:
    """A file, or a table or positions in memory."""
    if isinstance(source, str | os.PathLike):
        hdu = int(hdu) if isinstance(hdu, str) and hdu.isdecimal() else hdu
        table, name = read_table(os.path.expanduser(source), hdu=hdu, hdu_option="--hdu"), str(source)
    else:
        table, name = plain_table(source), "the table"
    if not len(table):
        raise InputError(f"{name} has no rows. Give a table with a row for each position.")
    if len(table) == 1 and all(column.ndim == 2 for column in table.itercols()):  # as IDL writes a table
        table = Table({name: column[0] for name, column in table.columns.items()})
    return ObjectList(table, name, "--{}-column NAME")


def positions_of(objects: ObjectList, ra: str | None, dec: str | None) -> Positions:
    """The sky positions, or ``X_PIX`` and ``Y_PIX`` in a table that has none."""
    pixels = [find_column(objects.table, [name]) for name in ("X_PIX", "Y_PIX")]
    x, y = (objects.numbers(name) if name else None for name in pixels)
    if x is not None and y is not None and not (ra or usual_columns(objects.table, "right ascension")):
        return Positions(x, y, False)
    sky = Positions(*objects.sky(ra, dec), True)
    # A catalogue of a cube without sky coordinates has columns of NaN.
    return Positions(x, y, False) if x is not None and y is not None and np.isnan(sky.first).all() else sky


def coverage(valid_channels: np.ndarray, y: Array, x: Array) -> tuple[Mask, Mask]:
    """Whether each place lies off the cube's grid, and whether it lies on a spaxel without data."""
    ny, nx = valid_channels.shape
    inside = (np.abs(y - (ny - 1) / 2) < ny / 2) & (np.abs(x - (nx - 1) / 2) < nx / 2)
    row, column = (np.rint(np.where(inside, at, 0)).astype(np.intp) for at in (y, x))
    return ~inside, inside & (valid_channels[row, column] == 0)


def beside(theirs: Table, ours: Table) -> tuple[Table, list[str]]:
    """The user's columns after our first, and a note on any whose name was taken and got a prefix."""
    taken, renamed = {name.upper() for name in ours.colnames}, []
    for index, column in enumerate(theirs.itercols(), start=1):
        name = column.name[:50]  # which fits on a FITS card
        while name.upper() in taken:
            name = f"INPUT_{name}"
        taken.add(name.upper())
        ours.add_column(column, index, name)
        if name != column.name:
            renamed.append(f"{column.name} is {name}")
    notes = [f"Some of the table's columns have the names of ours. Its {', '.join(renamed)}."]
    return ours, notes if renamed else []

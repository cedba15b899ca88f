"""The places that are asked about, however they were given."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.table import Table, vstack

from muse_empbh.catalogue.result import ResultData
from muse_empbh.errors import InputError
from muse_empbh.extract import TargetColumns
from muse_empbh.extract._table import open_objects, positions_of
from muse_empbh.parameters import in_unit
from muse_empbh.stages._model.records import Array
from muse_empbh.stages.line_table import peak_voxels
from muse_empbh.tables import find_column
from muse_empbh.tables.positions import converted, stated_unit, usual_columns


class Places(NamedTuple):
    """In spaxels and channels. ``z`` is NaN where no wavelength was given."""

    z: Array
    y: Array
    x: Array
    table: Table | None = None
    """The user's own table, if the places came in one."""


def places_of(result: ResultData, where: Any, wavelength: Any, columns: TargetColumns) -> Places:
    """``where`` is a row's ID, the x and y of a spaxel, sky positions, or a table of positions."""
    grid = result.grid
    if isinstance(where, Integral):
        if wavelength is not None:
            raise InputError("A row's ID says where it is. Leave out the wavelength, or give a position.")
        return Places(*peak_voxels(_row(result, int(where))).astype(float))
    if is_pair := isinstance(where, tuple | list) and np.shape(where) == (2,):
        where = Table({"X_PIX": [where[0]], "Y_PIX": [where[1]]})
    objects = open_objects(where, columns.hdu)
    y, x = positions_of(objects, columns.ra, columns.dec).in_cube(grid)

    table, named = objects.table, usual_columns(objects.table, "wavelength")
    if wavelength is not None:
        given = np.ravel(in_unit(wavelength, "Angstrom", "The wavelength")).astype(float)
        if given.size not in (1, len(x)):
            raise InputError(f"There are {given.size} wavelengths for {len(x)} positions. Give one for each.")
    elif named:
        given = converted(table, named[0], stated_unit(table, named[0]) or "Angstrom", units.AA, objects.name)
    elif channels := find_column(table, ["Z_PIX"]):
        given = grid.wavelength[0] + objects.numbers(channels) * grid.channel_width
    else:
        given = np.array([np.nan])
    z = np.broadcast_to((given - grid.wavelength[0]) / grid.channel_width, len(x)).copy()
    return Places(z, y, x, None if is_pair else table)


def _row(result: ResultData, number: int) -> Table:
    """The IDs of the candidates run on from those of the lines."""
    rows = vstack([table["ID", "X_PIX", "Y_PIX", "Z_PIX"] for table in (result.lines, result.candidates)])
    if number not in rows["ID"]:
        raise InputError(
            f"There is no row {number}: LINES has {len(result.lines)}, and CANDIDATES "
            f"{len(result.candidates)} more. Check the ID."
        )
    return rows[rows["ID"] == number]

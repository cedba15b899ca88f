"""A catalogue from deep imaging, read from its file and laid on the cube."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh.cube import Cube, sky_position
from muse_empbh.errors import InputError
from muse_empbh.parameters import Parameters
from muse_empbh.stages.null.counterparts import LARGEST_OFFSET, weigh_counterparts
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Extrema
from muse_empbh.tables import find_column, read_table
from muse_empbh.tables.columns import numbers_and_gaps
from muse_empbh.tables.positions import degrees, usual_columns

__all__ = ["CounterpartParameters", "add_counterparts"]

_MAGNITUDE = re.compile(r"mag|mag_?(auto|best|ab|tot.*|iso)|.*mag.*|(.*_)?f\d{3}(w|lp)", re.IGNORECASE)
_NOT_MAGNITUDE = re.compile(r"err|^e_|unc|sig|flag|image|magnif", re.IGNORECASE)
_NO_MAGNITUDE = 90
"""Catalogues write 99 or -99 for none."""


class CounterpartParameters(Parameters):
    """A catalogue of the field from deep imaging."""

    file: Path | None = Field(None, description="A table with RA and Dec, and perhaps magnitudes and IDs.")
    ra: str | None = Field(None, description="Its column of right ascension, if that has no usual name.")
    dec: str | None = Field(None, description="Its column of declination.")
    magnitude: str | None = Field(None, description="Its column of magnitudes. By default the fullest one.")
    hdu: str | None = Field(None, description="Its FITS extension, if it has several tables.")

    def read(self) -> Table:
        """``ID``, ``RA``, ``DEC`` and ``MAG``, of the rows that have a position."""
        if self.file is None:
            raise InputError("The counterparts stage has no file. Pass --counterparts FILE, or remove it.")
        hdu, name = int(self.hdu) if self.hdu and self.hdu.isdecimal() else self.hdu, str(self.file)
        table = read_table(self.file, hdu=hdu, hdu_option="--set counterparts.hdu=NAME")
        ra = self._column(table, "ra", usual_columns(table, "right ascension"))
        dec = self._column(table, "dec", usual_columns(table, "declination"))
        placed = ~(_blank(table, ra) | _blank(table, dec))
        sky = {
            "RA": degrees(table, ra, "hourangle", placed, name),
            "DEC": degrees(table, dec, "deg", placed, name),
        }
        if np.any(np.abs(sky["DEC"]) > 90):
            raise InputError(
                f"{name}: {dec} goes beyond ±90°. Name the column with --set counterparts.dec=NAME."
            )
        identifier = find_column(table, ["ID", "NUMBER", "NAME"])
        ids = np.asarray(table[identifier]).ravel() if identifier else np.arange(1, len(placed) + 1)
        return Table({"ID": ids.astype(str), **sky, "MAG": self._magnitudes(table, len(placed))})[placed]

    def _check_inputs(self, stages: Mapping[str, Parameters]) -> None:
        self.read()

    def _column(self, table: Table, key: str, usual: list[str]) -> str:
        given = getattr(self, key)
        if column := find_column(table, [given]) if given else usual[0] if len(usual) == 1 else None:
            return column
        problem = (
            f"no column {given}"
            if given
            else f"{'several columns' if usual else 'no column'} of {key.upper()}"
        )
        raise InputError(
            f"{self.file} has {problem}. Name one with --set counterparts.{key}=NAME. "
            f"Its columns: {', '.join(table.colnames[:40])}."
        )

    def _magnitudes(self, table: Table, rows: int) -> NDArray[np.float64]:
        likely = [
            name
            for name in table.colnames
            if _MAGNITUDE.fullmatch(name) and not _NOT_MAGNITUDE.search(name)
            if table[name].dtype.kind in "fiu" and table[name].size == rows
        ]
        columns = [np.full(rows, np.nan)]
        for name in [self._column(table, "magnitude", [])] if self.magnitude else likely:
            values, missing = numbers_and_gaps(table, name, str(self.file))
            columns.append(np.where(missing | (np.abs(values) > _NO_MAGNITUDE), np.nan, values))
        return max(columns, key=lambda values: np.count_nonzero(np.isfinite(values)))


@in_phase(Phase.NULL)
def add_counterparts(source: Cube, extrema: Extrema, params: CounterpartParameters) -> Extrema:
    """Learn the catalogue's offset and weight. It must precede ``null``, since it needs all the minima."""
    if extrema.null_volume != extrema.test_volume:
        raise InputError(
            "The stage 'counterparts' needs the minima of the whole field. List it before 'null'."
        )
    return weigh_counterparts(source, extrema, place_objects(source, params))


def place_objects(source: Cube, params: CounterpartParameters) -> Table:
    """The catalogue's objects in and around the field, with ``X_PIX`` and ``Y_PIX``."""
    from astropy.coordinates import SkyCoord

    if source.wcs is None:
        raise InputError(f"{source.name} has no sky coordinates, so --counterparts cannot be placed on it.")
    objects, (_, ny, nx) = params.read(), source.shape
    centre = SkyCoord(*sky_position(source.wcs, nx / 2, ny / 2), unit="deg")
    sky, margin = SkyCoord(objects["RA"], objects["DEC"], unit="deg"), 2 * LARGEST_OFFSET / source.pixel_scale
    near = sky.separation(centre).arcsec / source.pixel_scale < np.hypot(ny, nx) + margin
    objects = objects[near]
    x, y = source.wcs.world_to_pixel(sky[near]) if near.any() else np.empty((2, 0))
    objects["X_PIX"], objects["Y_PIX"] = x, y
    inside = (np.abs(x - nx / 2) < nx / 2 + margin) & (np.abs(y - ny / 2) < ny / 2 + margin)
    return objects[inside]


def _blank(table: Table, column: str) -> NDArray[np.bool_]:
    values = np.asarray(table[column])
    empty = np.isnan(values) if values.dtype.kind == "f" else np.char.strip(values.astype(str)) == ""
    return (np.ma.getmaskarray(table[column]) | empty).ravel()

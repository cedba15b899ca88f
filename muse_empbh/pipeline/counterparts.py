"""A catalogue from deep imaging, read from its file and laid on the cube."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar

import numpy as np
from astropy.table import Table
from pydantic import Field

from muse_empbh.cube import Cube, sky_position
from muse_empbh.errors import InputError
from muse_empbh.parameters import Parameters
from muse_empbh.stages.null.counterparts import LARGEST_OFFSET, weigh_counterparts
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Extrema
from muse_empbh.tables import read_table
from muse_empbh.tables.objects import ObjectList

__all__ = ["CounterpartParameters", "add_counterparts"]


class CounterpartParameters(Parameters):
    """A catalogue of the field from deep imaging."""

    file: Path | None = Field(None, description="A table with RA and Dec, and perhaps magnitudes and IDs.")
    ra: str | None = Field(None, description="Its column of right ascension, if that has no usual name.")
    dec: str | None = Field(None, description="Its column of declination.")
    magnitude: str | None = Field(
        None, description="Its column of magnitudes, by default that with the fewest blanks."
    )
    hdu: str | None = Field(None, description="Its FITS extension, if it has several tables.")

    _OPTION: ClassVar[str] = "--set counterparts.{}=NAME"
    """How the user names a column or the extension, for messages."""

    def read(self) -> Table:
        """``ID``, ``RA``, ``DEC`` and ``MAG``, of the rows that have a position."""
        if self.file is None:
            raise InputError("The counterparts stage has no file. Pass --counterparts FILE, or remove it.")
        hdu, name = int(self.hdu) if self.hdu and self.hdu.isdecimal() else self.hdu, str(self.file)
        table = read_table(self.file, hdu=hdu, hdu_option=self._OPTION.format("hdu"))
        objects = ObjectList(table, name, self._OPTION)
        ra, dec = objects.sky(self.ra, self.dec)
        columns = objects.identifiers(len(ra)), ra, dec, objects.magnitudes(len(ra), self.magnitude)
        return Table(columns, names=("ID", "RA", "DEC", "MAG"))[np.isfinite(ra)]

    def _check_inputs(self, stages: Mapping[str, Parameters]) -> None:
        with warnings.catch_warnings(action="ignore"):  # the stage reads the file again, and warns then
            self.read()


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

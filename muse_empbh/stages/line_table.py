"""Reading a table of lines whose optional columns may be absent."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Column, Table
from numpy.typing import ArrayLike, NDArray

from muse_empbh.cube.model import Cube
from muse_empbh.stages.rest_lines import LIGHT_SPEED

__all__ = ["fsf_spaxels", "measured", "peak_voxels"]


def peak_voxels(lines: Table) -> NDArray[np.int_]:
    """(3, rows): the z, y and x of each line's peak."""
    return np.rint([np.asarray(lines[f"{axis}_PIX"], float) for axis in "ZYX"]).astype(int)


def measured(lines: Table, name: str, default: ArrayLike) -> NDArray[np.float64]:
    """A column, with ``default`` where it is absent, masked or NaN."""
    values = np.full(len(lines), np.nan)
    if name in lines.colnames:
        values[:] = np.ma.filled(lines[name], np.nan)
    return np.where(np.isfinite(values), values, default)


def fsf_spaxels(cube: Cube, z: ArrayLike, y: ArrayLike, x: ArrayLike) -> NDArray[np.float64]:
    """The FWHM of the FSF at these voxels, in spaxels."""
    return cube.fsf.fwhm[cube.fsf.field_at(y, x), np.asarray(z)] / cube.pixel_scale


def channel_speed(cube: Cube, z: Any) -> Any:
    """The width of these channels in km/s."""
    return LIGHT_SPEED * cube.channel_width / cube.wavelength[z]


def line_flux_unit(cube: Cube, per: str = "") -> units.UnitBase | None:
    """The cube's unit times Å, perhaps over another. None if the cube has none."""
    return units.Unit(cube.flux_unit) * units.AA / units.Unit(per) if cube.flux_unit else None


def described_columns(
    cube: Cube, meanings: Mapping[str, tuple[str, str]], values: Mapping[str, Any]
) -> list[Column]:
    """A column for each of the ``meanings``, which give its unit and description.

    The units "flux", "brightness" and "density" are those of a line, of a line per square arcsecond, and of
    the cube.
    """
    own = {
        "flux": line_flux_unit(cube),
        "brightness": line_flux_unit(cube, "arcsec2"),
        "density": cube.flux_unit or None,
    }
    return [
        Column(values[name], name, unit=own.get(unit, unit or None), description=text)
        for name, (unit, text) in meanings.items()
    ]


def strongest_lines(lines: Table) -> Table:
    """The first row of each source, by rising ``SOURCE_ID``."""
    return lines[np.unique(lines["SOURCE_ID"], return_index=True)[1]]

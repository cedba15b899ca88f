"""``nebula-maps.fits``: the mask, the maps and the spectrum of each nebula, with their coordinates."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table

from muse_empbh.catalogue.hdus import hdu_table, table_hdu, with_checksums
from muse_empbh.catalogue.result import ResultData
from muse_empbh.cube.model import Cube
from muse_empbh.cube.write import coordinate_cards
from muse_empbh.stages.line_table import line_flux_unit
from muse_empbh.stages.products import Nebula

_MAPS = {
    "SB": ("brightness", "Surface brightness, not smoothed"),
    "SB_ERR": ("brightness_error", "Its 1-sigma error in one spaxel"),
    "VEL": ("velocity", "Velocity from LBDA_FIT"),
    "FWHM": ("width", "Line width, line-spread function included"),
}
_CORNER = ("Z_FIRST", "Y_FIRST", "X_FIRST")


def write_nebulae(result: ResultData, path: Path) -> None:
    """Write six extensions for each nebula, named for its ``ID`` as in ``MASK_1``."""
    primary = fits.PrimaryHDU()
    primary.header.extend(
        card for card in result.header.cards if card.keyword in ("FORMATV", "CREATOR", "INPUT")
    )
    hdus = [
        hdu for number, nebula in (result.nebulae or {}).items() for hdu in _hdus(result.grid, number, nebula)
    ]
    with_checksums([primary, *hdus]).writeto(path)


def read_nebulae(path: Path) -> dict[int, Nebula]:
    """What `write_nebulae` wrote."""
    nebulae = {}
    with fits.open(path, memmap=False) as hdus:
        for mask in (hdu for hdu in hdus if hdu.name.startswith("MASK_")):
            number, (z, y, x) = mask.header["ID"], (mask.header[key] for key in _CORNER)
            maps = {
                field: hdus[f"{name}_{number}"].data.astype(np.float32) for name, (field, _) in _MAPS.items()
            }
            spectrum = np.array(list(hdu_table(hdus[f"SPECTRUM_{number}"]).itercols()))
            nebulae[number] = Nebula((z, y, x), mask.data, **maps, spectrum=spectrum)
    return nebulae


def _hdus(grid: Cube, number: int, nebula: Nebula) -> Iterator[fits.ImageHDU | fits.BinTableHDU]:
    def image(name: str, values: np.ndarray, meaning: str, unit: str = "") -> fits.ImageHDU:
        header = coordinate_cards(grid, nebula.corner[-values.ndim :])
        header["ID"], header["CONTENT"] = (number, "its row of LINES"), meaning
        for key, first in list(zip(_CORNER, nebula.corner, strict=True))[-values.ndim :]:
            header[key] = first, "first voxel in the cube, from 0"
        if unit:
            header["BUNIT"] = unit
        # A copy, since astropy swaps the bytes of what it writes in place.
        return fits.ImageHDU(np.array(values), header, f"{name}_{number}")

    yield image("MASK", nebula.mask, "1 in the aperture, 2 within the isophote too")
    brightness = line_flux_unit(grid, "arcsec2")
    for name, (field, meaning) in _MAPS.items():
        unit = (brightness.to_string("fits") if brightness else "") if name.startswith("SB") else "km s-1"
        yield image(name, getattr(nebula, field), meaning, unit)
    columns = (
        ("LBDA_OBS", "Angstrom", "Wavelength, in air or vacuum as the cube"),
        ("FLUX", grid.flux_unit or None, "Sum over the area within the isophote"),
        ("FLUX_ERR", grid.flux_unit or None, "1-sigma error of FLUX"),
    )
    spectrum = zip(nebula.spectrum, columns, strict=True)
    table = Table(
        [Column(values, name, unit=unit, description=text) for values, (name, unit, text) in spectrum]
    )
    yield table_hdu(table, f"SPECTRUM_{number}")

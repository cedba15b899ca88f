"""Write a cube as the MUSE pipeline and mpdaf do."""

import math
import os
from typing import BinaryIO

import numpy as np
from astropy import units as u
from astropy.io import fits
from numpy.typing import NDArray

from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.files import RECORD
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.resources import Resources

__all__ = ["write_cube"]

_MAX_FIELDS = 62  # bits 1 to 62 of a 64-bit field map


def write_cube(cube: Cube, path: str | os.PathLike[str]) -> None:
    """Write a cube as DATA and STAT, block by block, with coordinates and an FSF model that mpdaf reads.

    Parameters
    ----------
    cube : Cube
        Its invalid voxels become NaN.
    path : path
        An existing file is replaced.

    Examples
    --------
    >>> from muse_empbh.cube import from_arrays, load_cube
    >>> write_cube(from_arrays(np.ones((50, 8, 8)), 1.0, fsf=0.6), "flat.fits")
    >>> load_cube("flat.fits").shape
    (50, 8, 8)
    """
    rows, field_map = _fields(cube)
    squared = (u.Unit(cube.flux_unit) ** 2).to_string("fits") if cube.flux_unit else ""
    # A new file, so that a cube which is still reading the old one is not disturbed.
    if os.path.isfile(path):
        os.unlink(path)
    with open(path, "wb") as stream:
        stream.write(_primary_header(cube, rows).tostring().encode())
        size = 4 * math.prod(cube.shape)
        data = reserve(stream, cube_header(cube, "DATA", cube.flux_unit), size)
        stat = reserve(stream, cube_header(cube, "STAT", squared), size)
        if field_map is not None:
            header = fits.ImageHDU(field_map, _sky_header(cube), name="FIELDMAP").header
            stream.seek(reserve(stream, header, field_map.nbytes))
            stream.write(field_map.astype(">i8").tobytes())

        def write_block(start: int, flux: Floats, weight: Floats) -> None:
            invalid = weight == 0
            flux[invalid] = weight[invalid] = np.nan
            for offset, values in ((data, flux), (stat, 1 / weight)):
                stream.seek(offset + start * values[0].nbytes)
                stream.write(values.astype(">f4").data)

        map_blocks(cube, write_block, Resources(threads=1))


def reserve(stream: BinaryIO, header: fits.Header, size: int) -> int:
    """Append a header and room for its data, and return where the data start."""
    stream.write(header.tostring().encode())
    start = stream.tell()
    stream.truncate(stream.seek(start + -(-size // RECORD) * RECORD))
    return start


def _fields(cube: Cube) -> tuple[NDArray[np.intp], NDArray[np.int64] | None]:
    """The rows of the FSF to write, and their bit mask. Rows beyond the commonest 62 join the nearest."""
    fsf = cube.fsf
    if fsf.field_map is None or len(fsf.fwhm) == 1:
        return np.zeros(1, np.intp), None
    areas = np.bincount(fsf.field_map.ravel(), minlength=len(fsf.fwhm))
    rows = np.sort(np.argsort(-areas, kind="stable")[:_MAX_FIELDS])
    widths = fsf.fwhm.mean(axis=1)
    nearest = np.abs(widths[:, None] - widths[rows]).argmin(axis=1)
    nearest[rows] = np.arange(len(rows))
    return rows, np.int64(2) << nearest[fsf.field_map]


def _primary_header(cube: Cube, rows: NDArray[np.intp]) -> fits.Header:
    header = fits.PrimaryHDU().header
    for key, value in cube.header.items():
        plain = _plain(value)
        is_time = key == "EXPTIME" and plain.replace(".", "", 1).isdigit()
        header[key if len(key) <= 8 else f"HIERARCH {key}"] = float(plain) if is_time else plain
    return header + fsf_cards(cube, rows)


def fsf_cards(cube: Cube, rows: NDArray[np.intp]) -> fits.Header:
    """These rows of the cube's FSF as mpdaf's model 2."""
    blue, red = float(cube.wavelength[0]), float(cube.wavelength[-1])
    header = fits.Header({"FSFMODE": 2, "FSFLB1": blue, "FSFLB2": red})
    if len(rows) > 1:
        header["NFIELDS"] = len(rows)
    position = (cube.wavelength - blue) / (red - blue) - 0.5
    for field, row in enumerate(rows, start=int(len(rows) > 1)):
        for letter, values in (("F", cube.fsf.fwhm[row]), ("B", cube.fsf.beta[row])):
            coefficients = _polynomial(position, values)
            header[f"FSF{field:02d}{letter}NC"] = len(coefficients)
            header.update({f"FSF{field:02d}{letter}{k:02d}": float(c) for k, c in enumerate(coefficients)})
    return header


def _plain(value: object) -> str:
    return "".join(letter if " " <= letter <= "~" else "?" for letter in str(value))


def _polynomial(position: NDArray[np.float64], values: NDArray[np.float64]) -> NDArray[np.float64]:
    """The polynomial of lowest degree that gives the values to float32 precision, highest power first."""
    for degree in range(min(9, len(values))):
        coefficients = np.polyfit(position, values, degree)
        if np.allclose(np.polyval(coefficients, position), values, rtol=1e-7, atol=0):
            break
    return coefficients


def _sky_header(cube: Cube) -> fits.Header:
    """With a CD matrix, as in MUSE's own cubes."""
    if cube.wcs is None:
        header = fits.Header({"CRPIX1": 1.0, "CRPIX2": 1.0, "CRVAL1": 0.0, "CRVAL2": 0.0})
        header.update(CTYPE1="LINEAR", CTYPE2="LINEAR", CUNIT1="arcsec", CUNIT2="arcsec")
        matrix = cube.pixel_scale * np.eye(2)
    else:
        header, matrix = cube.wcs.to_header(relax=True), cube.wcs.pixel_scale_matrix
        for key in [key for key in header if key.startswith(("PC", "CD", "WCSAXES", "MJDREF"))]:
            del header[key]
    header.update({f"CD{i + 1}_{j + 1}": float(value) for (i, j), value in np.ndenumerate(matrix)})
    return header


def coordinate_cards(cube: Cube, corner: tuple[int, ...]) -> fits.Header:
    """The WCS of an image or a box whose first pixel is the cube's ``corner``: (y, x) or (z, y, x)."""
    header = _sky_header(cube)
    if len(corner) == 3:
        header.update(CTYPE3="AWAV" if cube.air else "WAVE", CUNIT3="Angstrom", CRPIX3=1.0)
        header.update(
            CRVAL3=float(cube.wavelength[0]), CD3_3=float(np.ptp(cube.wavelength) / (cube.shape[0] - 1))
        )
        header.update(CD1_3=0.0, CD2_3=0.0, CD3_1=0.0, CD3_2=0.0)
        if "SPECSYS" in cube.header:
            header["SPECSYS"] = _plain(cube.header["SPECSYS"])
    for axis, first in enumerate(reversed(corner), start=1):
        header[f"CRPIX{axis}"] -= first
    return header


def cube_header(cube: Cube, name: str, unit: str) -> fits.Header:
    """That of an extension of 32-bit floats on the cube's grid."""
    nz, ny, nx = cube.shape
    header = fits.Header({"XTENSION": "IMAGE", "BITPIX": -32, "NAXIS": 3})
    header.update(NAXIS1=nx, NAXIS2=ny, NAXIS3=nz, PCOUNT=0, GCOUNT=1, EXTNAME=name)
    header.extend(coordinate_cards(cube, (0, 0, 0)))
    if unit:
        header["BUNIT"] = unit
    return header

"""The two celestial axes."""

from __future__ import annotations

import re
import warnings
from typing import TYPE_CHECKING

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike, NDArray

from muse_empbh.cube.headers import Cards, number, text
from muse_empbh.cube.model import Cube
from muse_empbh.errors import InputError

if TYPE_CHECKING:
    from astropy.wcs import WCS

__all__ = ["WIDE_FIELD_PIXEL", "read_pixel_scale", "read_wcs", "sky_position"]

WIDE_FIELD_PIXEL = 0.2
_NUMBERS = re.compile(r"(CRPIX|CRVAL|CDELT|CROTA)[12]|(CD|PC)[12]_[12]|PV[12]_\d+|LONPOLE|LATPOLE")
_SIP = re.compile(r"[AB]P?_(ORDER|\d_\d)")
_USUAL_PIXELS = (0.01, 5)
"""Arcseconds. A step in this range with no unit is taken to be in them."""
_ARCSECONDS = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3}


def read_wcs(cards: Cards) -> WCS | None:
    """The celestial WCS of the first two axes, or None when they are not celestial."""
    types = [text(cards, f"CTYPE{axis}").upper() for axis in (1, 2)]
    if not all(re.match(r"(RA--|DEC-|.LON|.LAT)-", kind) for kind in types):
        return None
    from astropy.wcs import WCS

    # Only the cards that matter reach wcslib, so that a faulty card elsewhere cannot stop it.
    values = {key: number(cards, key) for key in cards if _NUMBERS.fullmatch(key)}
    if types[0].endswith("-SIP"):  # a drizzled image keeps the terms of a distortion that it no longer has
        values |= {key: number(cards, key) for key in cards if _SIP.fullmatch(key)}
    missing = [key for key in ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2") if key not in values]
    if missing or not any(key[:2] in ("CD", "PC") for key in values):
        raise InputError(f"the sky coordinates lack {', '.join(missing) or 'CD1_1'}. Correct the header.")
    header = fits.Header(_one_matrix(values))
    for axis, kind in enumerate(types, 1):
        header[f"CTYPE{axis}"] = kind
        header[f"CUNIT{axis}"] = re.sub(r"^deg.*", "deg", text(cards, f"CUNIT{axis}").lower() or "deg")
        if kind[:4] == "RA--" or kind[1:4] == "LON":  # wcslib gives longitudes the sign of this card
            header[f"CRVAL{axis}"] %= 360
    frame = (text(cards, "RADESYS") or text(cards, "RADECSYS")).upper()
    if frame in ("ICRS", "FK5", "FK4"):
        header["RADESYS"] = frame
    if frame != "ICRS" and (equinox := read_equinox(cards)):
        header["EQUINOX"] = equinox
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wcs = WCS(header, fix=False)
            wcs.wcs.set()
    except ValueError as error:
        cause = str(error).strip().splitlines()[-1].rstrip(".")
        raise InputError(f"the sky coordinates cannot be read ({cause}). Correct the header.") from None
    return wcs


def read_equinox(cards: Cards) -> float | None:
    """From EQUINOX, or else from EPOCH, its older name. Some write the date of observation into EPOCH."""
    for key, years in (("EQUINOX", r"\d{4}(\.\d*)?"), ("EPOCH", r"(1900|1950|2000)(\.0*)?")):
        if found := re.fullmatch(f"[BJ]?({years})", text(cards, key).upper()):
            return float(found[1])
    return None


def _one_matrix(values: Cards) -> Cards:
    """Keep CD or PC, not both: astropy would follow PC and mpdaf CD."""
    values = {key: int(value) if key.endswith("ORDER") else value for key, value in values.items()}
    pairs = [(i, j) for i in (1, 2) for j in (1, 2)]
    cd = [values.get(f"CD{i}_{j}", 0.0) for i, j in pairs]
    if not any(cd):
        return {key: value for key, value in values.items() if not re.match(r"CD\d", key)}
    pc = [values.get(f"PC{i}_{j}", float(i == j)) * values.get(f"CDELT{i}", 1.0) for i, j in pairs]
    stated = any(key.startswith("PC") for key in values) and pc != [1, 0, 0, 1]
    if stated and not np.allclose(cd, pc, rtol=0, atol=1e-4 * np.abs(cd).max()):
        raise InputError("the CD and PC cards give different sky coordinates. Delete the wrong set.")
    return {key: value for key, value in values.items() if not key.startswith(("PC", "CDELT", "CROTA"))}


def read_pixel_scale(wcs: WCS | None, cards: Cards, given: float | None, notes: list[str]) -> float:
    """The side of a spaxel in arcseconds."""
    if wcs is None:
        step = abs(number(cards, "CD1_1") or number(cards, "CDELT1") or 0)
        # A step of exactly 1 only counts pixels.
        unstated = float(
            not text(cards, "CUNIT1") and _USUAL_PIXELS[0] < step < _USUAL_PIXELS[1] and step != 1
        )
        scale = given or step * _ARCSECONDS.get(text(cards, "CUNIT1").lower(), unstated) or WIDE_FIELD_PIXEL
        notes.append(
            f"The cube has no sky coordinates: RA and DEC will be NaN, and pixels are taken as {scale:g}″. "
            "For another size, set load.pixel_scale."
        )
        return scale
    width, height = 3600 * np.hypot(*wcs.pixel_scale_matrix)
    if not 0 < width * height < 60**2:
        raise InputError(
            f"the header gives pixels of {width:g}″ × {height:g}″. Correct its CD or CDELT cards."
        )
    if abs(width / height - 1) > 0.05:
        notes.append(
            f"The pixels are {width:.3g}″ × {height:.3g}″, and are filtered as if they were square. That "
            "loses faint lines, and SIZE means little. If you can, resample the cube to square pixels."
        )
    return float(f"{np.sqrt(width * height):.9g}")


def sky_step(cube: Cube, dy: float, dx: float) -> NDArray[np.float64]:
    """A step in spaxels as arcseconds toward the east and the north. Without a WCS, east is to the left."""
    if cube.wcs is None:
        return cube.pixel_scale * np.array([-dx, dy])
    return 3600 * (cube.wcs.pixel_scale_matrix @ (dx, dy))[[cube.wcs.wcs.lng, cube.wcs.wcs.lat]]


def moved_on_sky(wcs: WCS, east: float, north: float) -> WCS:
    """Coordinates that put every pixel this many arcseconds further east and north."""
    wcs = wcs.deepcopy()
    step = np.array([east, north])[[wcs.wcs.lng, wcs.wcs.lat]] / 3600
    wcs.wcs.crpix -= np.linalg.solve(wcs.pixel_scale_matrix, step)
    wcs.wcs.set()
    return wcs


def stated_wcs(cube: Cube) -> WCS | None:
    """The coordinates as the cube's file gives them, without its ``sky_offset``."""
    if cube.wcs is None or cube.sky_offset is None:
        return cube.wcs
    return moved_on_sky(cube.wcs, -cube.sky_offset[0], -cube.sky_offset[1])


def is_j2000(wcs: WCS) -> bool:
    """Whether the coordinates are ICRS or of equinox 2000, which agree to about 0.03″."""
    return wcs.wcs.lngtyp == "RA" and (wcs.wcs.radesys == "ICRS" or wcs.wcs.equinox == 2000)


def sky_position(
    wcs: WCS | None, x: ArrayLike, y: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Right ascension and declination (ICRS or J2000, in degrees) of 0-based pixels. NaN without a WCS."""
    x, y = np.broadcast_arrays(np.asarray(x, np.float64), np.asarray(y, np.float64))
    if wcs is None or x.size == 0:
        return np.full(x.shape, np.nan), np.full(x.shape, np.nan)
    wcs.wcs.set()
    if is_j2000(wcs):
        world = wcs.all_pix2world(x, y, 0)
        return world[wcs.wcs.lng] % 360, world[wcs.wcs.lat]
    position = wcs.pixel_to_world(x, y).icrs
    return position.ra.deg, position.dec.deg

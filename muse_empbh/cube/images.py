"""Masks, segmentation maps and field maps, checked to lie on a cube's grid."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.files import Hdu, naming, read_hdus, size_text
from muse_empbh.cube.given import as_file
from muse_empbh.cube.headers import Cards
from muse_empbh.cube.model import Cube
from muse_empbh.cube.sky import is_j2000, read_wcs
from muse_empbh.cube.stacks import Stack
from muse_empbh.errors import InputError

if TYPE_CHECKING:
    from astropy.wcs import WCS

__all__ = ["cut_out", "find_map", "read_image", "read_mask"]

_FRAME_KEYS = ("RADESYS", "RADECSYS", "EQUINOX", "EPOCH")
_REGRID = "Resample it onto the cube's grid, or draw it on the cube's white-light image."


def read_image(path: Any, cube: Cube) -> NDArray[Any]:
    """The image in a FITS file or in memory, as (ny, nx). It is refused unless it lies on the cube's grid."""
    with naming(path := as_file(path)):
        hdu = find_map(path, ("SEGMAP", "MASK", "DATA"))
        slack = math.hypot(*cube.sky_offset or ()) / cube.pixel_scale
        _check_grid(hdu, cube.shape[1:], cube.wcs, slack)
        return _pixels(hdu)


def read_mask(path: str, shape: tuple[int, int, int], wcs: WCS | None, slack: float = 0) -> Stack:
    """A mask of spaxels (one plane) or of voxels.

    It may be ``slack`` spaxels off, since it may have been drawn before or after the cube was aligned.
    """
    with naming(f"mask {path}"):
        hdu = find_map(path, ("MASK", "DATA"), axes=(2, 3))
        _check_grid(hdu, shape[-len(hdu.shape) :], wcs, slack)
        return hdu.stack()


def find_map(path: str | os.PathLike[str], names: tuple[str, ...], axes: tuple[int, ...] = (2,)) -> Hdu:
    """The only image in a file, or else the first with one of the names."""
    return _find_maps(read_hdus(path), names, axes)[0]


def read_chips(hdus: list[Hdu]) -> list[tuple[Hdu, WCS]]:
    """The parts of an image of the sky, each with its coordinates. HST's cameras have a SCI for each chip."""
    chips = [(hdu, wcs) for hdu in _find_maps(hdus, ("SCI", "DATA"), (2,)) if (wcs := read_wcs(hdu.cards))]
    if not chips:
        raise InputError("the image has no sky coordinates, so it cannot be placed. Leave it out.")
    return chips


def sky_to_pixels(wcs: WCS, ra: NDArray[np.float64], dec: NDArray[np.float64]) -> NDArray[np.float64]:
    """(..., 2): the y and x of positions in an image, or NaN where its distortion cannot be inverted."""
    from astropy.coordinates import SkyCoord
    from astropy.wcs import NoConvergence

    try:
        return np.stack(wcs.world_to_pixel(SkyCoord(ra, dec, unit="deg"))[::-1], axis=-1)
    except NoConvergence:
        return np.full((*np.shape(ra), 2), np.nan)


def _find_maps(hdus: list[Hdu], names: tuple[str, ...], axes: tuple[int, ...]) -> list[Hdu]:
    images = [hdu for hdu in hdus if len(hdu.shape) in axes]
    if not images:
        raise InputError("it holds no two-dimensional image. Give a FITS image.")
    named = [hdu for name in (*names, "PRIMARY") for hdu in images if hdu.name == name]
    if len(images) > 1 and not named:
        labels = ", ".join(hdu.label for hdu in images)
        raise InputError(f"it holds several images ({labels}). Save the right one in a file of its own.")
    alike = [hdu for hdu in images if hdu.name == (named or images)[0].name]
    return [replace(hdu, cards=hdu.cards | (_frame(hdu.cards) or _frame(hdus[0].cards))) for hdu in alike]


def cut_out(hdu: Hdu, shape: tuple[int, int], wcs: WCS | None) -> NDArray[Any] | None:
    """The part of an image that a cube covers, or None when the cube is not on a part of its grid."""
    shift = _shift(hdu, shape, wcs)
    if shift is None:
        return _pixels(hdu) if hdu.shape == shape else None
    x, y = corner = np.rint(np.nan_to_num(shift[0], nan=-1)).astype(int)
    if min(x, y) < 0 or not np.abs(shift - corner).max() < 0.5:
        return None
    part = _pixels(hdu)[y : y + shape[0], x : x + shape[1]]
    return part if part.shape == shape else None


def _pixels(hdu: Hdu) -> NDArray[Any]:
    values = hdu.stack().values(0)[0]
    return values.astype(values.dtype.newbyteorder("="))


def _shift(hdu: Hdu, shape: tuple[int, ...], wcs: WCS | None) -> NDArray[np.float64] | None:
    """(4, 2): where the cube's corners fall in the image, less their own x and y."""
    other = None if wcs is None else read_wcs(hdu.cards)
    if wcs is None or other is None:
        return None
    corners = np.array([(x, y) for x in (0, shape[-1] - 1) for y in (0, shape[-2] - 1)], np.float64)
    sky = wcs.pixel_to_world(*corners.T)
    shifts = [np.transpose(each.world_to_pixel(sky)) - corners for each in _readings(hdu.cards, other, wcs)]
    return min(shifts, key=lambda shift: np.abs(shift - np.rint(shift)).max())


def _frame(cards: Cards) -> Cards:
    return {key: cards[key] for key in _FRAME_KEYS if cards.get(key)}


def _readings(cards: Cards, stated: WCS, cube: WCS) -> list[WCS]:
    """What an image's coordinates may mean. Without a frame of their own, they are in the cube's."""
    if not stated.wcs.lngtyp == cube.wcs.lngtyp == "RA":
        return [stated]
    adopted = stated.deepcopy()
    adopted.wcs.radesys, adopted.wcs.equinox = cube.wcs.radesys, cube.wcs.equinox
    if not _frame(cards):
        return [adopted]
    # astropy writes ICRS into a header that had no frame, and FK5 lies a narrow-field pixel from it.
    return [adopted, stated] if is_j2000(stated) and is_j2000(cube) else [stated]


def _check_grid(hdu: Hdu, shape: tuple[int, ...], wcs: WCS | None, slack: float) -> None:
    if hdu.shape != shape:
        raise InputError(f"it is {size_text(hdu.shape)} but the cube is {size_text(shape)}. {_REGRID}")
    shift = _shift(hdu, shape, wcs)
    if shift is not None and not (distance := np.hypot(*shift.T).max()) < 0.5 + slack:
        apart = f"up to {distance:.1f} pixels away from" if np.isfinite(distance) else "far from"
        raise InputError(f"its sky coordinates put it {apart} the cube's grid. {_REGRID}")

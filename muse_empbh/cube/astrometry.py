"""The offset of a cube's coordinates from those of an image or a catalogue.

The brightest objects in the cube's white light are paired with those of the reference. Each pair proposes an
offset, and the offset on which the most objects agree is taken.
"""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.boxes import read_boxes
from muse_empbh.cube.files import Hdu, naming, read_hdus, unpacked
from muse_empbh.cube.images import read_chips, sky_to_pixels
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.cube.sky import sky_position, sky_step
from muse_empbh.errors import InputError
from muse_empbh.resources import Resources

if TYPE_CHECKING:
    from astropy.wcs import WCS

Array = NDArray[np.float64]

LARGEST_OFFSET = 5.0
"""The offset is sought within this many arcseconds."""
_MOST_OBJECTS = 50
"""This many of the cube's brightest objects are used."""
_SIGNIFICANCE = 6.0
"""An object stands this many standard deviations above its surroundings."""
_MATCH_RADIUS = 0.5
"""Two objects are the same if they lie within this many FWHM of the FSF."""
_LEAD = 1.5
"""The best offset must match more than this many times as many objects as any other."""


class SkyOffset(NamedTuple):
    """What must be added to the cube's coordinates, in arcseconds."""

    east: float
    north: float
    objects: int
    error: float
    """Along each axis, from the scatter of the objects. It is NaN for a single one."""

    def __str__(self) -> str:
        basis = f"{self.objects} objects, ± {self.error:.2f}″" if self.objects > 1 else "only one object"
        return f"{self.east:+.2f}″ east and {self.north:+.2f}″ north ({basis})"

    @property
    def option(self) -> str:
        """How to apply it."""
        return f"--sky-offset {self.east:.2f} {self.north:.2f}"


def measure_sky_offset(cube: Cube, path: str | os.PathLike[str], white: Floats | None = None) -> SkyOffset:
    """The offset to a FITS image or a catalogue. ``white`` is the cube's mean image, NaN without data."""
    if cube.wcs is None:
        raise InputError(f"{cube.name} has no sky coordinates, so it cannot be aligned.")
    fwhm, reach = float(np.median(cube.fsf.fwhm)) / cube.pixel_scale, LARGEST_OFFSET / cube.pixel_scale
    theirs, brightness = _reference_objects(cube, cube.wcs, Path(path))
    ours = _find_objects(_white_light(cube) if white is None else white, fwhm)[0][:_MOST_OBJECTS]
    near = np.all((theirs > -reach) & (theirs < np.add(cube.shape[1:], reach)), axis=1)
    theirs, radius = theirs[near][np.argsort(-brightness[near])], _MATCH_RADIUS * fwhm
    # A deep reference has far more objects than the cube shows, so only its brightest count.
    most = len(ours) if np.isfinite(brightness).any() else len(theirs)

    def agreeing(step: Array) -> tuple[Array, int]:
        """The offsets of the objects that match at about ``step``, and how many could."""
        visible = theirs[np.all((theirs - step > -1) & (theirs - step < cube.shape[1:]), axis=1)][:most]
        offsets = visible - ours[:, None]
        distance = np.linalg.norm(offsets - step, axis=-1)
        nearest = offsets[np.arange(len(ours)), distance.argmin(axis=1)]
        return nearest[distance.min(axis=1) < radius], min(len(ours), len(visible))

    steps = (theirs - ours[:, None]).reshape(-1, 2)
    steps = steps[np.hypot(*steps.T) < reach]
    if len(steps):
        votes = np.array([len(agreeing(step)[0]) for step in steps])
        offsets, possible = agreeing(best := steps[votes.argmax()])
        rival = votes[np.hypot(*(steps - best).T) > 2 * radius].max(initial=0)
        if len(offsets) > _LEAD * rival and 2 * len(offsets) >= possible:
            return _average(np.array([sky_step(cube, *offset) for offset in offsets]))
    raise InputError(
        f"no offset under {LARGEST_OFFSET:g}″ clearly matches the cube's white light to {path}. Objects in "
        f"this field: {len(ours)} in the cube, and {len(theirs)} in that file. If you know the offset, pass "
        "--sky-offset EAST NORTH."
    )


def _average(offsets: Array) -> SkyOffset:
    east, north = (np.median(offsets, axis=0).round(3) + 0).tolist()
    variance = offsets.var(axis=0, ddof=1).mean() if len(offsets) > 1 else math.nan
    return SkyOffset(east, north, len(offsets), math.sqrt(variance / len(offsets)))


def _white_light(cube: Cube) -> Floats:
    total, count = np.zeros((2, *cube.shape[1:]))

    def add(_: int, flux: Floats, weight: Floats) -> None:
        total[:] += flux.sum(axis=0)
        count[:] += np.count_nonzero(weight, axis=0)

    map_blocks(cube, add, Resources(threads=1))
    return np.where(count > count.max() / 2, total / np.maximum(count, 1), np.nan).astype(np.float32)


def _reference_objects(cube: Cube, wcs: WCS, path: Path) -> tuple[Array, Array]:
    """Their y and x in the cube, and a number that grows with their brightness, NaN where it is unknown."""
    with naming(path):
        with unpacked(path) as (stream, _):
            is_fits = stream.read(6) == b"SIMPLE"
        hdus = read_hdus(path) if is_fits else []
        chips = read_chips(hdus) if any(len(hdu.shape) == 2 for hdu in hdus) else []
    if chips:
        ra, dec, brightness = np.concatenate([_objects_on_chip(cube, *chip) for chip in chips], axis=1)
    else:
        from muse_empbh.tables import read_table
        from muse_empbh.tables.objects import ObjectList

        objects = ObjectList(read_table(path), str(path), "a copy of the table that has just one {} column")
        ra, dec = objects.sky(None, None)
        brightness = -objects.magnitudes(len(ra), None)
    placed = np.isfinite(ra)
    places = sky_to_pixels(wcs, ra[placed], dec[placed]) if placed.any() else np.empty((0, 2))
    return places, brightness[placed]


def _objects_on_chip(cube: Cube, hdu: Hdu, wcs: WCS) -> Array:
    """(3, objects): the RA, Dec and brightness of those around the cube's field, at the cube's resolution."""
    reach, (ny, nx) = LARGEST_OFFSET / cube.pixel_scale, cube.shape[1:]
    corners = sky_to_pixels(wcs, *sky_position(cube.wcs, [-reach, nx + reach], [[-reach], [ny + reach]]))
    if not np.isfinite(corners).all():
        return np.empty((3, 0))
    low, high = (end(corners, axis=(0, 1)).clip(0, hdu.shape).astype(int) for end in (np.min, np.max))
    pixel = 3600 * math.sqrt(abs(np.linalg.det(wcs.pixel_scale_matrix)))
    binning = max(1, int(cube.pixel_scale / pixel))
    rows, columns = ((high - low) // binning).tolist()
    if min(rows, columns) < 3:
        return np.empty((3, 0))
    box = read_boxes(hdu.stack(), np.array([[0, *low]]), (1, rows * binning, columns * binning))
    image = np.where(box == 0, np.nan, box).reshape(rows, binning, columns, binning).mean(axis=(1, 3))
    places, brightness = _find_objects(image, max(float(np.median(cube.fsf.fwhm)) / pixel / binning, 1.5))
    y, x = (low + places * binning + (binning - 1) / 2).T
    return np.array([*sky_position(wcs, x, y), brightness])


def _find_objects(image: NDArray[np.floating], fwhm: float) -> tuple[Array, Array]:
    """The y and x of the peaks of an image, and their heights above their surroundings, highest first."""
    from scipy import ndimage

    valid = np.isfinite(image)

    def smoothed(sigma: float) -> Array:
        light, weight = (
            ndimage.gaussian_filter(values.astype(float), sigma, mode="constant")
            for values in (np.where(valid, image, 0), valid)
        )
        return np.asarray(light / np.maximum(weight, 1e-6))

    contrast = smoothed(fwhm / 3) - smoothed(fwhm)
    noise = 1.4826 * np.median(np.abs(contrast[valid])) if valid.any() else 0
    peaks = (contrast == ndimage.maximum_filter(contrast, 2 * math.ceil(fwhm / 2) + 1)) & (
        contrast > _SIGNIFICANCE * noise
    )
    y, x = np.nonzero(peaks & ndimage.binary_erosion(valid, np.ones((3, 3))))
    height = contrast[y, x]
    below, above = (np.array([contrast[y + step, x], contrast[y, x + step]]) for step in (-1, 1))
    places = (y, x) + (above - below) / np.maximum(2 * (2 * height - below - above), 1e-9 * height)
    order = np.argsort(-height)
    return places.T[order], height[order]

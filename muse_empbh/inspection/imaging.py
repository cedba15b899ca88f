"""Images of the field, cut out on the cube's axes, and the counterparts in them."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from muse_empbh.cube import sky_position
from muse_empbh.cube.astrometry import measure_sky_offset
from muse_empbh.cube.boxes import read_boxes
from muse_empbh.cube.files import naming, read_hdus
from muse_empbh.cube.images import read_chips, sky_to_pixels
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.cube.stacks import Stack
from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.inspection.subjects import Line

Array = NDArray[np.float64]

_MOST_PIXELS = 240
"""Along the side of a cut-out, which is about as many as the page has room for."""


@dataclass(frozen=True, eq=False)
class Picture:
    """An image in a file, which may be far larger than memory."""

    name: str
    chips: list[Stack]
    chip: NDArray[np.intp]
    """(subjects,): the chip that shows each."""
    centres: Array
    """(subjects, 2): the y and x of each on its chip."""
    steps: Array
    """(subjects, 2, 2): how those change with a spaxel along the cube's y, and along its x."""

    def cut(self, index: int, reach: int) -> Array:
        """The square of ``reach`` spaxels around a subject, in the image's detail. NaN off the image."""
        centre, steps, side = self.centres[index], self.steps[index], 2 * reach + 1
        if not np.isfinite([centre, *steps]).all():
            return np.full((side, side), np.nan)
        count = int(np.clip(np.ceil(side * np.hypot(*steps[0])), side, _MOST_PIXELS))
        offsets = (np.arange(count) + 0.5) * side / count - side / 2
        places = centre[:, None, None] + np.tensordot(
            steps.T, np.meshgrid(offsets, offsets, indexing="ij"), 1
        )
        low, high = (
            np.floor(places.min(axis=(1, 2))).astype(int),
            np.ceil(places.max(axis=(1, 2))).astype(int),
        )
        height, width = (high - low + 1).tolist()
        box = read_boxes(self.chips[self.chip[index]], np.array([[0, *low]]), (1, height, width))[0, 0]
        return map_coordinates(box.astype(float), places - low[:, None, None], order=1, mode="nearest")


def open_picture(path: Path, grid: Cube, leads: list[Line]) -> Picture:
    """Place an image by its WCS. One that covers none of the ``leads`` is refused."""
    with naming(path):
        chips = read_chips(read_hdus(path))
        if grid.wcs is None:
            raise InputError("the cube has no sky coordinates, so the image cannot be placed. Leave it out.")
        y, x = np.transpose([(lead.y, lead.x) for lead in leads])
        sky = sky_position(grid.wcs, [x, x, x + 1], [y, y + 1, y])
        places = np.array([sky_to_pixels(wcs, *sky) for _, wcs in chips])
        ends = np.array([hdu.shape for hdu, _ in chips])[:, None] - 0.5
        margin = np.nan_to_num(np.minimum(places[:, 0] + 0.5, ends - places[:, 0]).min(axis=-1), nan=-np.inf)
        if not margin.max() > 0:
            raise InputError(
                "its sky coordinates put none of the sources on it. Give an image of this field."
            )
        chip = margin.argmax(axis=0)
        own = places[chip, :, np.arange(len(leads))]
        return Picture(path.name, [hdu.stack() for hdu, _ in chips], chip, own[:, 0], own[:, 1:] - own[:, :1])


def warn_of_offset(path: Path, grid: Cube, white: Floats) -> None:
    """Warn if an image is more than a spaxel off the cube, since it then shows the wrong counterparts."""
    try:
        found = measure_sky_offset(grid, path, white)
    except InputError:  # the two may have no bright object in common
        return
    if math.hypot(found.east, found.north) > grid.pixel_scale:
        warnings.warn(
            f"The objects of {path.name} lie {found} of the cube's. To take that out, run detect again with "
            f"--align {path.name}.",
            MuseEmpbhWarning,
            stacklevel=2,
        )


def cut_white(white: NDArray[np.floating], lead: Line, reach: int) -> Array:
    """The same square of an image on the cube's grid."""
    y, x = np.indices((2 * reach + 1,) * 2) - reach
    return map_coordinates(white, [y + lead.y, x + lead.x], float, order=0, cval=np.nan)


def counterparts_near(objects: Table | None, lead: Line, reach: int) -> list[tuple[str, float, float]]:
    """The ID of each object in that square, and its offset in spaxels along x and y."""
    if objects is None:
        return []
    dx, dy = objects["X_PIX"].value - lead.x, objects["Y_PIX"].value - lead.y
    near = np.flatnonzero(np.maximum(np.abs(dx), np.abs(dy)) <= reach)
    near = near[np.argsort(np.hypot(dx, dy)[near], kind="stable")]
    return list(
        zip(objects["ID"].value[near].astype(str).tolist(), dx[near].tolist(), dy[near].tolist(), strict=True)
    )

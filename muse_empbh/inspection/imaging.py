"""Images of the field, cut out on the cube's axes, and the counterparts in them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from muse_empbh.cube import sky_position
from muse_empbh.cube.boxes import read_boxes
from muse_empbh.cube.files import naming
from muse_empbh.cube.images import find_map
from muse_empbh.cube.model import Cube
from muse_empbh.cube.sky import read_wcs
from muse_empbh.cube.stacks import Stack
from muse_empbh.errors import InputError
from muse_empbh.inspection.subjects import Line

Array = NDArray[np.float64]

_MOST_PIXELS = 240
"""Along the side of a cut-out, which is about as many as the page has room for."""


@dataclass(frozen=True, eq=False)
class Picture:
    """An image in a file, which may be far larger than memory."""

    name: str
    stack: Stack
    centres: Array
    """(subjects, 2): the y and x of each in the image."""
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
        box = read_boxes(self.stack, np.array([[0, *low]]), (1, height, width))[0, 0]
        return map_coordinates(box.astype(float), places - low[:, None, None], order=1, mode="nearest")


def open_picture(path: Path, grid: Cube, leads: list[Line]) -> Picture:
    """Place an image by its WCS. One that covers none of the ``leads`` is refused."""
    from astropy.coordinates import SkyCoord
    from astropy.wcs import NoConvergence

    with naming(path):
        hdu = find_map(path, ("SCI", "DATA"))
        if (wcs := read_wcs(hdu.cards)) is None or grid.wcs is None:
            lacking = "the image" if wcs is None else "the cube"
            raise InputError(
                f"{lacking} has no sky coordinates, so the image cannot be placed. Leave it out."
            )
        y, x = np.transpose([(lead.y, lead.x) for lead in leads])
        sky = SkyCoord(*sky_position(grid.wcs, [x, x, x + 1], [y, y + 1, y]), unit="deg")
        try:
            places = np.stack(wcs.world_to_pixel(sky)[::-1], axis=-1)
        except NoConvergence:  # a distortion cannot be inverted far from its image
            places = np.full((3, len(leads), 2), np.nan)
        if not ((places[0] > -0.5) & (places[0] < np.subtract(hdu.shape, 0.5))).all(axis=1).any():
            raise InputError(
                "its sky coordinates put none of the sources on it. Give an image of this field."
            )
        return Picture(path.name, hdu.stack(), places[0], (places[1:] - places[0]).swapaxes(0, 1))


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

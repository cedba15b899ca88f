"""Where the voxels of a stack lie in one of its exposures."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from muse_empbh.cube.files import size_text
from muse_empbh.cube.model import BlockFunction, Cube, Floats
from muse_empbh.cube.sky import stated_wcs
from muse_empbh.errors import InputError

Array = NDArray[np.float64]

_NEGLIGIBLE = 0.1
"""A turn, a stretch or a distortion is ignored if it moves no voxel by this many pixels or channels."""
_SAME_SAMPLING = 0.02
"""The pixels and the channels of an exposure may be larger or smaller than the stack's by this share."""
_RESAMPLE = "Resample it onto the cube's grid (in ESO's pipeline, with OUTPUT_WCS), or leave it out."


@dataclass(frozen=True, eq=False)
class Placement:
    """The voxel (z, y, x) of the stack lies at ``matrix @ voxel + shift`` in the exposure."""

    matrix: Array
    shift: Array

    @classmethod
    def between(cls, stack: Cube, own: Cube) -> Placement:
        """From the coordinates of the two cubes."""
        stretch = stack.channel_width / own.channel_width
        if own.air != stack.air or abs(stretch - 1) > _SAME_SAMPLING:
            theirs, ours = (
                f"{cube.channel_width:.5g} Å wide in {'air' if cube.air else 'vacuum'}"
                for cube in (own, stack)
            )
            raise InputError(f"its channels are {theirs}, and the cube's {ours}. {_RESAMPLE}")
        matrix, shift = np.diag([stretch, 1, 1]), np.zeros(3)
        shift[0] = (stack.wavelength[0] - own.wavelength[0]) / own.channel_width
        matrix[1:, 1:], shift[1:] = _on_the_sky(stack, own)
        if np.abs((matrix - np.eye(3)) * own.shape).max() < _NEGLIGIBLE:
            middle = np.subtract(own.shape, 1) / 2
            matrix, shift = np.eye(3), middle - np.linalg.solve(matrix, middle - shift)
        return cls(matrix, shift.round(5))

    def of(self, voxels: ArrayLike) -> Array:
        """Where voxels of the stack, of shape (..., 3), lie in the exposure."""
        return np.asarray(voxels) @ self.matrix.T + self.shift

    def inverse(self) -> Placement:
        """Where the voxels of the exposure lie in the stack."""
        matrix = np.linalg.inv(self.matrix).astype(np.float64)
        return Placement(matrix, -matrix @ self.shift)

    def moved(self, offset: Array) -> Placement:
        """For an exposure whose coordinates put everything ``offset`` voxels of the stack too far."""
        return replace(self, shift=self.of(offset))

    def rounding(self, voxels: ArrayLike) -> Array:
        """How far the exposure's nearest voxel lies from each of the stack's, along the stack's axes."""
        exact = self.of(voxels)
        return (nearest(exact) - exact) @ self.inverse().matrix.T

    def view(self, own: Cube) -> BlockFunction:
        """Read the exposure on the stack's grid.

        Each voxel takes the nearest one, since interpolation would smooth the noise.
        """
        if np.array_equal(self.matrix, np.eye(3)):
            return _shifted(own, -nearest(self.shift))

        def read_into(start: int, flux: Floats, weight: Floats) -> None:
            z = nearest(self.matrix[0, 0] * np.arange(start, start + len(flux)) + self.shift[0])
            y, x = nearest(
                np.tensordot(self.matrix[1:, 1:], np.indices(flux.shape[1:]), 1) + self.shift[1:, None, None]
            )
            flux[:] = weight[:] = 0
            inside = (y >= 0) & (y < own.shape[1]) & (x >= 0) & (x < own.shape[2])
            for plane in np.flatnonzero((z >= 0) & (z < own.shape[0])).tolist():
                read = own.read(int(z[plane]), int(z[plane]) + 1)
                flux[plane, inside], weight[plane, inside] = (part[0, y[inside], x[inside]] for part in read)

        return read_into


def nearest(positions: Array) -> NDArray[np.int64]:
    """Halves go up. Rounding them to even numbers would take every other voxel twice."""
    return np.floor(positions + 0.5).astype(np.int64)


def _on_the_sky(stack: Cube, own: Cube) -> tuple[Array, Array]:
    """The matrix and the shift along y and x."""
    if own.wcs is None or (wcs := stated_wcs(stack)) is None:
        if own.shape[1:] != stack.shape[1:]:
            raise InputError(
                f"it is {size_text(own.shape[1:])} and the cube {size_text(stack.shape[1:])}, and without "
                f"sky coordinates in both it cannot be placed. {_RESAMPLE}"
            )
        return np.eye(2), np.zeros(2)
    spaxels = np.array([(y, x) for y in (0, 0.5, 1) for x in (0, 0.5, 1)]) * own.shape[1:]
    # The frames are not compared: a stack inherits its coordinates, but not always their name.
    in_stack = wcs.all_world2pix(own.wcs.all_pix2world(spaxels[:, ::-1], 0), 0, quiet=True)[:, ::-1]
    if not np.abs(in_stack).max() < 100 * max(*stack.shape[1:], *own.shape[1:]):
        raise InputError("its sky coordinates put it far from the cube. Leave it out.")
    terms = np.column_stack([in_stack, np.ones(len(spaxels))])
    fit = np.linalg.lstsq(terms, spaxels)[0]
    stretch = np.linalg.svd(fit[:2], compute_uv=False)
    if np.abs(stretch - 1).max() > _SAME_SAMPLING or np.abs(terms @ fit - spaxels).max() > _NEGLIGIBLE:
        raise InputError(f"its pixels have another size or shape than the cube's. {_RESAMPLE}")
    return fit[:2].T, fit[2]


def _shifted(own: Cube, corner: NDArray[np.int64]) -> BlockFunction:
    """Read a cube whose first voxel lies at ``corner``."""

    def read_into(start: int, flux: Floats, weight: Floats) -> None:
        first = corner - (start, 0, 0)
        if flux.shape[1:] == own.shape[1:] and not corner.any() and start + len(flux) <= own.shape[0]:
            own.read_into(start, flux, weight)
        else:
            flux[:] = weight[:] = 0
            low, high = np.maximum(first, 0), np.minimum(first + own.shape, flux.shape)
            if (low < high).all():
                z, y, x = map(slice, low - first, high - first)
                for whole, part in zip((flux, weight), own.read(z.start, z.stop), strict=True):
                    whole[*map(slice, low, high)] = part[:, y, x]

    return read_into

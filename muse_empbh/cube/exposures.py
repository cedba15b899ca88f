"""One exposure of a stacked cube, laid on the stack's grid."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.boxes import Corners, Shape, read_boxes
from muse_empbh.cube.contents import Contents
from muse_empbh.cube.files import naming, size_text
from muse_empbh.cube.fsf import NO_MODEL
from muse_empbh.cube.load import open_file
from muse_empbh.cube.model import FSF, BlockFunction, Cube, Floats
from muse_empbh.cube.parameters import LoadParameters
from muse_empbh.cube.spectral import read_wavelengths
from muse_empbh.cube.units import conversion
from muse_empbh.errors import InputError

_OFF_GRID = 0.1
"""Pixels or channels by which a corner may miss the grid."""
_SAMPLED_CHANNELS = 8
_RESAMPLE = "Resample it onto the cube's grid, as for the stack, or leave it out."

BoxReader = Callable[[Corners, Shape], Floats]


@dataclass(frozen=True, eq=False)
class Exposure:
    """All its positions and fluxes are in the terms of the stack."""

    cube: Cube
    """With its own name, weights and FSF."""
    read_boxes: BoxReader
    """``read_boxes(corners, shape)``: the flux alone, NaN where there are no data."""
    corner: tuple[int, int, int]
    """The z, y and x of the file's first voxel."""

    def times(self, factor: float) -> "Exposure":
        """The exposure with its flux multiplied."""
        return replace(
            self,
            cube=_times(self.cube, factor),
            read_boxes=lambda corners, shape: self.read_boxes(corners, shape) * np.float32(factor),
        )


def open_exposure(path: str | os.PathLike[str], stack: Cube, params: LoadParameters) -> Exposure:
    """Open a file that lies on the grid of ``stack``, or whole pixels and channels off it."""
    own, contents = open_file(path, params)
    with naming(path):
        corner = _channel_offset(own, stack), *_spaxel_offset(own, stack)
        stated = params.flux_unit or str(contents.cards.get("BUNIT", ""))
        factor, stored_factor = (conversion(unit, stack.flux_unit) for unit in (own.flux_unit, stated))
        if factor is None or stored_factor is None:
            raise InputError(f"its unit is {stated!r}, and the cube's {stack.flux_unit!r}. Convert it.")
    notes = tuple(note for note in own.notes if not note.startswith(NO_MODEL) and note not in stack.notes)
    cube = replace(
        stack,
        read_into=_placed(_times(own, factor), corner),
        fsf=_placed_fsf(own, corner[0], stack),
        name=own.name,
        notes=notes,
    )
    return Exposure(cube, _box_reader(contents, params, corner, stored_factor), corner)


def sample_planes(cube: Cube) -> tuple[Floats, Floats]:
    """The flux and weight of a few channels, spread over the cube."""
    channels = (np.arange(_SAMPLED_CHANNELS) + 0.5) * cube.shape[0] // _SAMPLED_CHANNELS
    flux, weight = np.concatenate([cube.read(z, z + 1) for z in channels.astype(int).tolist()], axis=1)
    return flux, weight


def _times(cube: Cube, factor: float) -> Cube:
    def multiply(start: int, flux: Floats, weight: Floats) -> None:
        flux *= np.float32(factor)
        weight /= np.float32(factor**2)

    return cube if factor == 1 else cube.then(multiply)


def _channel_offset(own: Cube, stack: Cube) -> int:
    ends = (own.wavelength[[0, -1]] - stack.wavelength[0]) / stack.channel_width - [0, own.shape[0] - 1]
    if own.air != stack.air or not _is_whole(ends):
        theirs, ours = (
            f"{cube.wavelength[0]:.2f} Å in {'air' if cube.air else 'vacuum'}, by {cube.channel_width:.5g} Å"
            for cube in (own, stack)
        )
        raise InputError(f"its channels run from {theirs}, and the cube's from {ours}. {_RESAMPLE}")
    return round(ends[0])


def _spaxel_offset(own: Cube, stack: Cube) -> tuple[int, int]:
    if own.wcs is None or stack.wcs is None:
        if own.shape[1:] != stack.shape[1:]:
            raise InputError(
                f"it is {size_text(own.shape[1:])} and the cube {size_text(stack.shape[1:])}, and without "
                f"sky coordinates in both it cannot be placed. {_RESAMPLE}"
            )
        return 0, 0
    corners = np.array([(x, y) for x in (0, own.shape[2] - 1) for y in (0, own.shape[1] - 1)], float)
    # The frames are not compared: a stack inherits its coordinates, but not always their name.
    shift = stack.wcs.wcs_world2pix(own.wcs.wcs_pix2world(corners, 0), 0) - corners
    if not _is_whole(shift):
        if np.ptp(shift, axis=0).max() < _OFF_GRID:
            how = f"it is offset from the cube by {shift[0, 0]:.2f}, {shift[0, 1]:.2f} pixels, not whole ones"
        else:
            how = "its pixels have another size, angle or projection than the cube's"
        raise InputError(f"{how}. {_RESAMPLE}")
    return round(shift[0, 1]), round(shift[0, 0])


def _is_whole(shifts: NDArray[np.float64]) -> bool:
    return bool(np.abs(shifts - np.rint(shifts[0])).max() < _OFF_GRID)


def _placed(own: Cube, corner: tuple[int, int, int]) -> BlockFunction:
    def read_into(start: int, flux: Floats, weight: Floats) -> None:
        first = np.subtract(corner, (start, 0, 0))
        if flux.shape[1:] == own.shape[1:] and not any(corner) and start + len(flux) <= own.shape[0]:
            own.read_into(start, flux, weight)
        else:
            flux[:] = weight[:] = 0
            low, high = np.maximum(first, 0), np.minimum(first + own.shape, flux.shape)
            if (low < high).all():
                z, y, x = map(slice, low - first, high - first)
                for whole, part in zip((flux, weight), own.read(z.start, z.stop), strict=True):
                    whole[*map(slice, low, high)] = part[:, y, x]

    return read_into


def _placed_fsf(own: Cube, first_channel: int, stack: Cube) -> FSF:
    """Its own, unless its header says nothing of the seeing."""
    if "default" in own.fsf.origin:
        return stack.fsf
    channels = (np.arange(stack.shape[0]) - first_channel).clip(0, own.shape[0] - 1)
    fwhm, beta = (values.mean(axis=0, keepdims=True)[:, channels] for values in (own.fsf.fwhm, own.fsf.beta))
    return FSF(fwhm, beta, own.fsf.origin)


def _box_reader(
    contents: Contents, params: LoadParameters, corner: tuple[int, int, int], factor: float
) -> BoxReader:
    nz = contents.flux.shape[0]
    wavelength, _ = read_wavelengths(contents.cards, nz, params, [])
    descending = wavelength[1] < wavelength[0]

    def read(corners: Corners, shape: Shape) -> Floats:
        corners = corners - corner
        if descending:
            corners[:, 0] = nz - shape[0] - corners[:, 0]
        flux = read_boxes(contents.flux, corners, shape)
        with np.errstate(over="ignore"):
            flux = (flux if factor == 1 else flux * factor).astype(np.float32, copy=False)
        if params.zero_padding:
            flux[flux == 0] = np.nan
        for flags in contents.flags:
            flux[read_boxes(flags, corners, shape) != 0] = np.nan
        return flux[:, ::-1] if descending else flux

    return read

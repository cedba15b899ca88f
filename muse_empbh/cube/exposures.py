"""One exposure of a stacked cube, and where it lies in that stack."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from muse_empbh.cube.boxes import Corners, Shape, read_boxes
from muse_empbh.cube.contents import Contents
from muse_empbh.cube.files import naming
from muse_empbh.cube.fsf import NO_MODEL
from muse_empbh.cube.load import open_file, stated_unit
from muse_empbh.cube.model import FSF, Cube, Floats
from muse_empbh.cube.offset_lists import Offsets, pending_correction
from muse_empbh.cube.parameters import LoadParameters
from muse_empbh.cube.placement import Placement, nearest
from muse_empbh.cube.rebinning import is_uneven
from muse_empbh.cube.spectral import read_wavelengths
from muse_empbh.cube.stacks import Shelf
from muse_empbh.cube.units import as_flux_density, conversion
from muse_empbh.errors import InputError

_SAMPLED_CHANNELS = 8

BoxReader = Callable[[Corners, Shape], Floats]


@dataclass(frozen=True, eq=False)
class Exposure:
    """Its fluxes are in the unit of the stack."""

    own: Cube
    """On its own grid."""
    read_boxes: BoxReader
    """``read_boxes(corners, shape)``: the flux alone on that grid, NaN where there are no data."""
    placement: Placement
    grid: Cube
    """That of the stack, with the exposure's name, notes and FSF."""

    @cached_property
    def cube(self) -> Cube:
        """On the grid of the stack."""
        return replace(self.grid, read_into=self.placement.view(self.own))

    def times(self, factor: float) -> "Exposure":
        """The exposure with its flux multiplied."""
        return replace(
            self,
            own=self.own.times(factor),
            read_boxes=lambda corners, shape: self.read_boxes(corners, shape) * np.float32(factor),
        )


def open_exposure(
    path: str | os.PathLike[str],
    stack: Cube,
    params: LoadParameters,
    offsets: Offsets | None = None,
    shelf: Shelf | None = None,
) -> Exposure:
    """Place a file in ``stack`` by its coordinates, and by its row of ``offsets``. It is not held open."""
    own, contents = open_file(path, params)
    contents.release(shelf or Shelf())
    notes = [note for note in own.notes if not note.startswith(NO_MODEL) and note not in stack.notes]
    with naming(path):
        scale = 1.0
        if offsets is not None:
            own, scale = pending_correction(own, contents.cards, offsets, notes)
        placement = Placement.between(stack, own)
        stated, tilt = as_flux_density(stated_unit(contents.cards, params), own.wavelength, own.pixel_scale)
        factor, stored_factor = (conversion(unit, stack.flux_unit) for unit in (own.flux_unit, stated))
        if factor is None or stored_factor is None:
            raise InputError(f"its unit is {stated!r}, and the cube's {stack.flux_unit!r}. Convert it.")
        boxes = _box_reader(contents, params, scale * stored_factor, tilt)
    grid = replace(stack, fsf=_placed_fsf(own, placement, stack), name=own.name, notes=tuple(notes))
    return Exposure(own.times(scale * factor), boxes, placement, grid)


def sampled_channels(cube: Cube) -> list[int]:
    """A few channels, spread over the cube."""
    return ((np.arange(_SAMPLED_CHANNELS) + 0.5) * cube.shape[0] // _SAMPLED_CHANNELS).astype(int).tolist()


def sample_planes(cube: Cube) -> tuple[Floats, Floats]:
    """The flux and weight of the `sampled_channels`."""
    flux, weight = np.concatenate([cube.read(z, z + 1) for z in sampled_channels(cube)], axis=1)
    return flux, weight


def _placed_fsf(own: Cube, placement: Placement, stack: Cube) -> FSF:
    """Its own, unless its header says nothing of the seeing."""
    if "default" in own.fsf.origin:
        return stack.fsf
    channels = nearest(np.arange(stack.shape[0]) + placement.shift[0]).clip(0, own.shape[0] - 1)
    fwhm, beta = (values.mean(axis=0, keepdims=True)[:, channels] for values in (own.fsf.fwhm, own.fsf.beta))
    return FSF(fwhm, beta, own.fsf.origin)


def _box_reader(contents: Contents, params: LoadParameters, factor: float, tilt: Floats | None) -> BoxReader:
    nz = contents.flux.shape[0]
    wavelength, _ = read_wavelengths(contents.cards, nz, params, [], contents.wavelength_table)
    if is_uneven(wavelength):
        raise InputError("its channels are not equal steps in wavelength. Resample it onto the cube's grid.")
    descending = wavelength[1] < wavelength[0]

    def read(corners: Corners, shape: Shape) -> Floats:
        channels = (corners[:, :1] + np.arange(shape[0])).clip(0, nz - 1)
        if descending:
            corners = corners.copy()
            corners[:, 0] = nz - shape[0] - corners[:, 0]
        flux = read_boxes(contents.flux, corners, shape)
        with np.errstate(over="ignore"):
            flux = (flux if factor == 1 else flux * factor).astype(np.float32, copy=False)
        if params.zero_padding:
            flux[flux == 0] = np.nan
        for flags in contents.flags:
            flux[read_boxes(flags, corners, shape) != 0] = np.nan
        flux = flux[:, ::-1] if descending else flux
        return flux if tilt is None else flux * tilt[channels][:, :, None, None]

    return read

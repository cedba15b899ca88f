"""The part of a cube that is tested, and its share of the volumes."""

from pathlib import Path

import numpy as np

from muse_empbh.cube.images import read_image
from muse_empbh.cube.model import Cube
from muse_empbh.errors import InputError
from muse_empbh.stages.products import Background, Extrema, Scope


def make_scope(per: str, wavelength: tuple[float, ...], mask: Path | None, grid: Cube | None) -> Scope:
    """The parameters of a test, laid on the cube."""
    channels = spaxels = None
    if grid is None:
        if wavelength or mask:
            raise InputError("A part of a cube cannot be tested without its grid. Pass source=.")
        return Scope(per == "source")
    if wavelength:
        low, high = wavelength
        channels = range(np.count_nonzero(grid.wavelength < low), np.count_nonzero(grid.wavelength <= high))
        if not channels:
            raise InputError(
                f"No channel lies between {wavelength[0]:g} and {wavelength[1]:g} Å: the cube runs from "
                f"{grid.wavelength[0]:.0f} to {grid.wavelength[-1]:.0f} Å. Give --wavelength in Å."
            )
    if mask:
        spaxels = read_image(mask, grid) == 0
        if not spaxels.any():
            raise InputError(
                f"The mask {mask} leaves out every spaxel. It must be zero where the test is made."
            )
    return Scope(per == "source", channels, spaxels)


def volumes(extrema: Extrema, scope: Scope, nz: int, background: Background | None) -> dict[str, int]:
    """N1 and N0. Within a part, a spaxel's valid voxels are taken to be spread evenly over the channels."""
    along = 1 if scope.channels is None else len(scope.channels) / nz
    valid = extrema.valid_channels
    sky = valid if background is None else valid * background.mask

    def share(voxels: np.ndarray) -> float:
        across = 1 if scope.spaxels is None else voxels[scope.spaxels].sum() / max(voxels.sum(), 1)
        return float(along * across)

    test, null = extrema.test_volume * share(valid), extrema.null_volume * (share(sky) or share(valid))
    return {"test_volume": int(np.ceil(test)), "null_volume": int(np.ceil(null))}

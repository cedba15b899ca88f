"""The part of a cube that is tested, and its share of the volumes."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.images import read_image
from muse_empbh.cube.model import Cube
from muse_empbh.cube.rows import runs_of
from muse_empbh.errors import InputError
from muse_empbh.stages.products import Background, Samples, Scope


def make_scope(
    per: str, wavelength: tuple[float, ...], excluded: tuple[float, ...], mask: Path | None, grid: Cube | None
) -> Scope:
    """The parameters of a test, laid on the cube."""
    if grid is None:
        if wavelength or excluded or mask:
            raise InputError("A part of a cube cannot be tested without its grid. Pass source=.")
        return Scope(per == "source")
    channels, spaxels, gaps = None, None, []
    if wavelength or excluded:
        tested = ~_between(grid, excluded, "--exclude-wavelength")
        if wavelength:
            tested &= _between(grid, wavelength, "--wavelength")
        if not tested.any():
            raise InputError("--exclude-wavelength leaves no channel to test. Exclude a narrower range.")
        runs = runs_of(tested).tolist()
        channels, gaps = range(runs[0][0], runs[-1][1]), [range(a[1], b[0]) for a, b in pairwise(runs)]
    if mask:
        spaxels = read_image(mask, grid) == 0
        if not spaxels.any():
            raise InputError(
                f"The mask {mask} leaves out every spaxel. It must be zero where the test is made."
            )
    return Scope(per == "source", channels, spaxels, tuple(gaps))


def _between(grid: Cube, limits: tuple[float, ...], option: str) -> NDArray[np.bool_]:
    """The channels that lie between any pair of ``limits``."""
    inside = np.zeros(grid.shape[0], bool)
    for low, high in zip(limits[::2], limits[1::2], strict=True):
        if not (own := (low <= grid.wavelength) & (grid.wavelength <= high)).any():
            raise InputError(
                f"No channel lies between {low:g} and {high:g} Å: the cube runs from "
                f"{grid.wavelength[0]:.0f} to {grid.wavelength[-1]:.0f} Å. Give {option} in Å."
            )
        inside |= own
    return inside


def volumes(extrema: Samples, scope: Scope, nz: int, background: Background | None) -> dict[str, int]:
    """N1 and N0. Within a part, a spaxel's valid voxels are taken to be spread evenly over the channels."""
    along = 1 if scope.channels is None else (len(scope.channels) - sum(map(len, scope.gaps))) / nz
    valid = extrema.valid_channels
    sky = valid if background is None else valid * background.mask

    def share(voxels: np.ndarray) -> float:
        across = 1 if scope.spaxels is None else voxels[scope.spaxels].sum() / max(voxels.sum(), 1)
        return float(along * across)

    test, null = extrema.test_volume * share(valid), extrema.null_volume * (share(sky) or share(valid))
    return {"test_volume": int(np.ceil(test)), "null_volume": int(np.ceil(null))}

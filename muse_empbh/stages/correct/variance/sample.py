"""A sample of spaxels, read in every channel."""

from typing import NamedTuple

import numpy as np

from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.cube.rows import in_few_rows, only_rows, rows_with
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.robust import evenly, row_median

_SPAXELS = 500
"""The median of this many spaxels gives a channel's typical STAT, to 6 % with three exposures."""


class Sample(NamedTuple):
    """The sampled spectra are (nz, spaxels), and NaN without data."""

    flux: Floats
    variance: Floats
    typical: Floats
    """(nz,): each channel's median variance, once each spaxel's own level is taken out."""


def sample_channels(cube: Cube, level: Floats, resources: Resources) -> Sample:
    """Read some of the spaxels whose ``level`` of STAT is known. They lie in few rows, so few are read."""
    known = np.flatnonzero(np.isfinite(level)) if np.isfinite(level).any() else np.zeros(1, np.intp)
    spaxels = evenly(in_few_rows(known, cube.shape[2], _SPAXELS), _SPAXELS)
    values = np.empty((2, cube.shape[0], len(spaxels)), np.float32)

    def gather(start: int, flux: Floats, weight: Floats) -> None:
        for out, block in zip(values, (flux, weight), strict=True):
            block.reshape(len(block), -1).take(spaxels, axis=1, out=out[start : start + len(block)])

    map_blocks(only_rows(cube, rows_with(spaxels, cube.shape)), gather, resources)
    flux, weight = np.where(values[1] > 0, values, np.float32(np.nan))
    return Sample(flux, 1 / weight, (1 / row_median(weight * level[spaxels])).astype(np.float32))

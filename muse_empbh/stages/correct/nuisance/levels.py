"""One pass that sums the cube in cells, and finds each channel's zero level."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.robust import SIGMA_PER_MAD, row_median, significant
from muse_empbh.stages.correct.nuisance.cells import CELL, sum_cells

_FEWEST_CELLS = 8
"""Cells that a zero level needs. With fewer, one source could hold half of them."""
_ZERO_SIGNIFICANCE = 2.5
"""Standard errors of a mean, or two of a median, that a zero level must exceed to be subtracted."""
_EVEN_VARIANCE = 1.3
"""The cells' variance over that of noise, up to which a channel is even. Fitted."""
_UNEVEN_MARGIN = 2
"""Standard deviations of the unevenness beyond that, which a zero level must exceed too. Fitted."""


class Cells(NamedTuple):
    """The flux in cells, less each channel's ``zero`` level and over their noise. Zero without data."""

    zero: Floats
    in_sky_lines: Floats
    """(sky channels, cells)."""
    sampled: Floats
    """(nz, sampled cells)."""
    errors: Floats
    """Of the mean flux in each of those, NaN without data."""


def measure_cells(
    cube: Cube,
    sample: NDArray[np.intp],
    row_of: NDArray[np.intp],
    cell_noise: float,
    level: bool,
    resources: Resources,
) -> Cells:
    """``row_of`` numbers the sky channels, and is -1 for the others."""
    nz, ny, nx = cube.shape
    count = -(-ny // CELL) * -(-nx // CELL)
    cells = np.empty((row_of.max() + 1, count), np.float32)
    zero = np.zeros(nz, np.float32)
    samples, errors = (np.empty((nz, len(sample)), np.float32) for _ in range(2))

    def measure(start: int, flux: Floats, weight: Floats) -> None:
        sums = np.zeros((len(flux), 3, count), np.float32)
        sum_cells(flux, weight, sums)
        value, inverse_error, voxels = sums.swapaxes(0, 1)
        unit = np.float32(cell_noise) * np.sqrt(np.maximum(voxels, 1))
        block = slice(start, start + len(flux))
        sampled = np.where(voxels[:, sample] > 0, inverse_error[:, sample], np.float32(np.nan))
        errors[block] = unit[:, sample] / sampled
        if level:
            zero[block] = zero_level(value[:, sample] / sampled, errors[block].copy())
        rows = row_of[block]
        levelled = (value - zero[block, None] * inverse_error) / unit
        cells[rows[rows >= 0]], samples[block] = levelled[rows >= 0], levelled[:, sample]

    map_blocks(cube, measure, resources)
    return Cells(zero, cells, samples, errors)


def zero_level(means: np.ndarray, errors: np.ndarray) -> NDArray[np.float64]:
    """Each row's median, unless it is within its error or within the cells' scatter beyond noise.

    A nebula that fills the field moves the median too, but unevenly. Sorts ``errors`` in place.
    """
    count = np.isfinite(means).sum(axis=1)
    median = row_median(means.copy())
    scatter = SIGMA_PER_MAD * row_median(np.abs(means - median[:, None].astype(np.float32)) / errors)
    by_chance = _ZERO_SIGNIFICANCE * scatter / np.sqrt(np.maximum(count, 1))
    by_nebula = _UNEVEN_MARGIN * np.sqrt(np.maximum(scatter**2 - _EVEN_VARIANCE, 0))
    return significant(median, row_median(errors) * (by_chance + by_nebula)) * (count >= _FEWEST_CELLS)

"""The noise of each channel against STAT, from a sample of the sky's spectra."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh._data import fitted
from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.cube.rows import in_few_rows, only_rows, rows_with
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.robust import (
    SIGMA_PER_MAD,
    evenly,
    row_median,
    running_quantile,
)

_SAMPLED_SPAXELS = 1000
"""This many sky spaxels are read in every channel. They give one channel's noise to about 4 %."""
_CHUNK_CHANNELS = 128
"""A thread takes this many channels of the sample at a time."""
_SCALE_CHANNELS = int(fitted("noise.scale_channels"))
"""The noise over STAT is a running median over this many channels, which steps over any line."""
_SLOPE_CHANNELS = int(fitted("noise.slope_channels"))
"""The slope of STAT is a running median over this many channels, which follows the throughput."""
_SLOPE_SIGNIFICANCE = 4
"""The signs of the channels' slopes must agree by this many standard errors, so that chance never passes."""
_NO_NOISE = 1e-6
"""With less noise than this over STAT, the cube is a model and keeps its STAT."""


class SkySample(NamedTuple):
    """The spectra of some sky spaxels, and of a diagonal neighbour of each. Voxels without data are NaN."""

    spaxels: NDArray[np.intp]
    flux: Floats
    """(2, nz, spaxels): the spaxels' own values come first, and their neighbours' second."""
    weight: Floats


class ChannelNoise(NamedTuple):
    """Each array has one value for each channel."""

    stated: NDArray[np.float64]
    """The standard deviation of a typical voxel according to STAT. It is NaN without data."""
    offset: NDArray[np.float64]
    """The median flux, which would otherwise pass for noise."""
    scale: NDArray[np.float64]
    """The true standard deviation over the stated one. It is smooth along the spectrum."""
    stat_slope: NDArray[np.float64]
    """How much a typical voxel's STAT rises with its own flux. It does if it was computed from the counts."""


def sample_sky(cube: Cube, sky: NDArray[np.bool_], resources: Resources) -> SkySample:
    """Read a sample of the spaxels where ``sky`` is true. They lie in few rows, so that few are read."""
    nz, ny, nx = cube.shape
    spaxels = evenly(in_few_rows(np.flatnonzero(sky), nx, _SAMPLED_SPAXELS), _SAMPLED_SPAXELS)
    pairs = np.array([spaxels, (spaxels + nx + 1) % (ny * nx)])
    sample = np.empty((2, 2, nz, len(spaxels)), np.float32)

    def gather(z: int, flux: Floats, weight: Floats) -> None:
        values, weights = (block.reshape(len(block), -1).take(pairs, axis=1) for block in (flux, weight))
        values[weights == 0] = weights[weights == 0] = np.nan
        sample[:, :, z : z + len(flux)] = values.swapaxes(0, 1), weights.swapaxes(0, 1)

    map_blocks(only_rows(cube, rows_with(pairs, cube.shape)), gather, resources)
    return SkySample(spaxels, sample[0], sample[1])


def measure_channels(sample: SkySample, resources: Resources) -> ChannelNoise:
    """Compare the sample's scatter with its STAT."""

    def medians(channels: slice) -> list[NDArray[np.float64]]:
        flux, weight = sample.flux[:, channels], sample.weight[:, channels]
        offset = row_median(flux[0].copy())
        size = row_median(np.abs(flux[0] - offset[:, None].astype(np.float32)) * np.sqrt(weight[0]))
        # Two neighbours have nearly the same true variance, so their STATs differ only through their noise.
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = np.log(weight[0] / weight[1]) / (flux[1] - flux[0])
        slope[np.isinf(slope)] = np.nan
        return [row_median(weight[0].copy()) ** -0.5, offset, size, row_median(slope)]

    stated, offset, size, slope = by_channels(medians, sample.flux.shape[1], resources)
    scale = running_quantile(SIGMA_PER_MAD * size, _SCALE_CHANNELS)
    return ChannelNoise(stated, offset, np.where(scale > _NO_NOISE, scale, 1), _if_real(slope * stated**2))


def by_channels(
    measure: Callable[[slice], Sequence[np.ndarray]], count: int, resources: Resources
) -> NDArray[np.float64]:
    """Share ``count`` channels among the threads, and join the spectra that ``measure`` returns."""
    chunks = [slice(z, z + _CHUNK_CHANNELS) for z in range(0, count, _CHUNK_CHANNELS)]
    return np.concatenate(resources.map(measure, chunks), axis=1, dtype=float)


def _if_real(slope: NDArray[np.float64]) -> NDArray[np.float64]:
    """The smoothed slope if the channels agree on its sign, and otherwise zero."""
    signs = np.sign(slope[np.isfinite(slope)])
    if not len(signs) or abs(signs.mean()) < _SLOPE_SIGNIFICANCE / np.sqrt(len(signs)):
        return np.zeros(len(slope))
    return running_quantile(slope, _SLOPE_CHANNELS)

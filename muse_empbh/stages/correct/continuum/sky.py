"""Sky that was left in the cube.

It would enter each spaxel's continuum by that spaxel's own weights, and so draw objects that are not there.
"""

import math

import numpy as np

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.stages._numerics.levels import channel_levels, neighbour_noise, with_neighbours
from muse_empbh.stages._numerics.robust import evenly, row_median, running_quantile

_SAMPLED_SPAXELS = 8000
"""Spaxels whose median gives the sky in a channel, to 1.4 % of one spaxel's noise."""
_SAMPLED_CHANNELS = 16
"""Channels that tell whether there is any. The sky is in all of them."""
_EVEN_SHARE = 0.75
"""Share of a channel's level that must be the same everywhere, and of the channels in which it must be so."""
_SKY_LINE, _BETWEEN_SKY_LINES = 1.15, 0.2
"""The variance of a channel with a sky line over that between them, and the quantile that gives that."""


class Sky:
    """Call `measure` on every block, then ask for the `spectrum`. Both are zero if there is no sky."""

    def __init__(self, cube: Cube) -> None:
        self._spaxels = evenly(np.arange(math.prod(cube.shape[1:])), _SAMPLED_SPAXELS)
        self._level, self._weight = np.full((2, cube.shape[0]), np.nan)
        pairs, channels = with_neighbours(self._spaxels, cube.shape), np.arange(cube.shape[0])
        sample = [_sample(*cube.read(z, z + 1), pairs) for z in evenly(channels, _SAMPLED_CHANNELS)]
        own, neighbour = np.concatenate(sample).swapaxes(0, 1)
        level, uneven = channel_levels(own, neighbour_noise(own, neighbour))
        even = np.abs(level - uneven) > _EVEN_SHARE * np.abs(level)
        self.is_left_in = bool(even.sum() > _EVEN_SHARE * np.isfinite(own).any(axis=1).sum())

    def measure(self, start: int, flux: Floats, weight: Floats) -> Floats:
        """The median of each channel of a block."""
        channels = slice(start, start + len(flux))
        if self.is_left_in:
            self._level[channels] = row_median(_sample(flux, weight, self._spaxels))
            self._weight[channels] = row_median(_sample(weight, weight, self._spaxels))
        return np.nan_to_num(self._level[channels]).astype(np.float32)

    def spectrum(self, window: int) -> Floats:
        """The sky's continuum, and the lines that STAT knows of. Any other line may be a nebula's."""
        variance = 1 / self._weight
        on_line = variance > _SKY_LINE * running_quantile(variance, window, _BETWEEN_SKY_LINES)
        between = running_quantile(np.where(on_line, np.nan, self._level), window)
        return np.nan_to_num(np.where(on_line, self._level, between)).astype(np.float32)


def _sample(values: Floats, weight: Floats, spaxels: np.ndarray) -> Floats:
    values, weight = (block.reshape(len(block), -1)[:, spaxels] for block in (values, weight))
    return np.where(weight > 0, values, np.float32(np.nan))

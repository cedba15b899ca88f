"""The level of a channel, and how much of it is the same over the whole field, as the sky is."""

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.stages._numerics.robust import SIGMA_PER_MAD, row_median, significant

_SIGNIFICANCE = 5
"""Standard errors of a mean, or four of a median, from which a channel's level is not zero."""
_EVEN_SCATTER, _UNEVEN = 1.2, 4
"""The scatter of a channel over its noise up to which it is even, and the most by which the median flux of a
nebula or a large galaxy exceeds the rest of that scatter. Fitted."""


def with_neighbours(spaxels: NDArray[np.intp], shape: tuple[int, ...]) -> NDArray[np.intp]:
    """(2, spaxels): flat indices, and those of a diagonal neighbour of each, with nearly its own noise."""
    return np.array([spaxels, (spaxels + shape[-1] + 1) % (shape[-2] * shape[-1])])


def neighbour_noise(own: Floats, neighbour: Floats) -> NDArray[np.float64]:
    """Each channel's noise, from samples (channels, spaxels) and their neighbours, NaN without data."""
    return SIGMA_PER_MAD * row_median(np.abs(own - neighbour)) / np.sqrt(2)


def channel_levels(own: Floats, noise: NDArray[np.float64]) -> tuple[Floats, Floats]:
    """Each channel's median where that is clearly not zero, and the part of it that varies over the field.

    The rest is the same everywhere, as the sky is. The sample is (channels, spaxels), NaN without data.
    """
    median = row_median(own.copy())
    scatter = SIGMA_PER_MAD * row_median(np.abs(own - median[:, None].astype(np.float32)))
    level = significant(median, _SIGNIFICANCE * noise / np.sqrt(np.maximum(np.isfinite(own).sum(axis=1), 1)))
    most = _UNEVEN * np.sqrt(np.maximum(scatter**2 - (_EVEN_SCATTER * noise) ** 2, 0))
    return level.astype(np.float32), np.nan_to_num(np.clip(level, -most, most)).astype(np.float32)

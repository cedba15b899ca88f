"""The zero level of a channel is an offset that is the same over all of the empty sky."""

import numpy as np
from numpy.typing import NDArray

from muse_empbh._data import fitted
from muse_empbh.stages._numerics.robust import SIGMA_PER_MAD, row_median, significant

_FEWEST_CELLS = 8
"""A zero level needs this many cells. With fewer, one source could hold half of them."""
_SIGNIFICANCE = 2.5
"""It must exceed this many standard errors of a mean, which is two of a median."""
_EVEN_VARIANCE = fitted("nuisance.even_variance")
"""A channel is even if its cells' variance is at most this many times that of noise."""
_UNEVEN_SIGMA = fitted("nuisance.uneven_sigma")
"""In an uneven channel, the level must also exceed this many times the extra scatter."""
_NEBULA_SCATTER, _NEBULA_SIGNIFICANCE = (
    fitted("nuisance.nebula_scatter"),
    fitted("nuisance.nebula_significance"),
)
"""A nebula may fill a channel whose cells scatter by this many times their noise, if their median is that
many standard errors from zero."""


def zero_level(
    means: NDArray[np.floating], errors: NDArray[np.floating]
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Each channel's zero level, and whether a nebula seems to fill that channel.

    The level is the median over some cells, unless chance or a nebula could explain it. A nebula moves the
    median too, but it does so unevenly. Both arrays are (channels, cells), and NaN without data.
    """
    count, error = np.isfinite(means).sum(axis=1), row_median(errors.copy())
    median = row_median(means.copy())
    scatter = SIGMA_PER_MAD * row_median(np.abs(means - median[:, None].astype(np.float32)) / errors)
    standard_error = error * scatter / np.sqrt(np.maximum(count, 1))
    by_nebula = _UNEVEN_SIGMA * error * np.sqrt(np.maximum(scatter**2 - _EVEN_VARIANCE, 0))
    level = significant(median, _SIGNIFICANCE * standard_error + by_nebula)
    nebular = (scatter > _NEBULA_SCATTER) & (np.abs(median) > _NEBULA_SIGNIFICANCE * standard_error)
    return np.where(count >= _FEWEST_CELLS, level, 0), nebular

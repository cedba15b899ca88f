"""Where the sky lines are, from the noise of each channel."""

import numpy as np
from numpy.typing import NDArray

from muse_empbh._data import fitted
from muse_empbh.stages._numerics.robust import running_quantile

_SKY_CHANNELS, _BETWEEN_SKY_LINES = int(fitted("noise.sky_channels")), fitted("noise.between_sky_lines")
"""In a window of this many channels, this quantile of the noise lies between the sky lines."""


def sky_level_of(spectrum: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each channel's noise over that between the sky lines. It is 1 where there are no data."""
    return np.nan_to_num(spectrum / running_quantile(spectrum, _SKY_CHANNELS, _BETWEEN_SKY_LINES), nan=1)

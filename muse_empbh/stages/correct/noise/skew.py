"""The skew of the noise. Photon counts have one, which makes maxima commoner than minima."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh.cube.model import Floats
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.robust import significant, spread
from muse_empbh.stages.correct.noise.channels import by_channels

_CLIP_SIGMA = 3.5
"""The skew is measured on the values within this many sigma. Beyond that lie lines and cosmic rays."""
_SMOOTHING_CHANNELS = 601
"""The flux of one photon is averaged over this many channels. It follows the throughput, which is smooth."""
_SIGNIFICANCE = 2.5
"""A skew must reach this many standard errors to be corrected."""

# The statistic is the sum of v³ - _LINEAR × v over the unclipped values v. For Gaussian noise, _LINEAR makes
# it ignore an offset, each value adds _VARIANCE to its variance, and a skewness of 1 adds _RESPONSE to it.
_GRID = np.linspace(-_CLIP_SIGMA, _CLIP_SIGMA, 2001)
_DENSITY = np.exp(-(_GRID**2) / 2) / np.sqrt(2 * np.pi) * (_GRID[1] - _GRID[0])
_LINEAR = float(_DENSITY @ _GRID**4 / (_DENSITY @ _GRID**2))
_VARIANCE = float(_DENSITY @ (_GRID**3 - _LINEAR * _GRID) ** 2)
_RESPONSE = _VARIANCE / 6


def measure_skew(
    values: Floats, depth: Floats, spectrum: NDArray[np.float64], resources: Resources
) -> NDArray[np.float64]:
    """In each channel, the skewness of a voxel of depth 1. Negating the values negates it.

    ``values`` (channels, spaxels) is a sample of the sky over its noise. For photon counts, the skewness is
    the flux of one photon over the noise. So it rises with ``depth``, the relative noise of each spaxel, and
    falls with ``spectrum``, the noise of each channel.
    """
    unit = np.float32(spread(values[:: 1 + len(values) // _SMOOTHING_CHANNELS]) or np.nan)

    def sums(channels: slice) -> tuple[np.ndarray, np.ndarray]:
        scaled = values[channels] / unit
        used = np.isfinite(scaled)
        scaled = np.where(np.abs(scaled) < _CLIP_SIGMA, scaled, np.float32(0))
        terms = scaled * (scaled * scaled - np.float32(_LINEAR)) * depth
        return terms.sum(axis=1, dtype=np.float64), (used * depth**2).sum(axis=1)

    statistic, power = by_channels(sums, len(values), resources)
    # The flux of one photon is the weighted mean of the estimates from the channels nearby.
    inverse = np.nan_to_num(1 / spectrum)
    weighted_sum, total_weight = (
        ndimage.convolve1d(term, np.ones(_SMOOTHING_CHANNELS), mode="constant")
        for term in (statistic * inverse / _RESPONSE, power * inverse**2)
    )
    total_weight = np.where(total_weight > 0, total_weight, np.nan)
    error = np.sqrt(_VARIANCE / total_weight) / _RESPONSE
    return significant(weighted_sum / total_weight, _SIGNIFICANCE * error) * inverse

"""The skew of the noise. Photon counts have one, which makes maxima commoner than minima."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh.cube.model import Floats
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.robust import significant, spread

_WINDOW = 3.5
"""Standard deviations within which the skew is measured. Beyond lie lines and cosmic rays."""
_CHANNELS = 601
"""Channels over which the flux of one photon is averaged. It follows the throughput, which is smooth."""
_SIGNIFICANCE = 2.5
"""Standard errors that a skew must reach to be corrected."""

# For a Gaussian cut to the window: what makes the statistic ignore an offset, its variance, and its response.
_GRID = np.linspace(-_WINDOW, _WINDOW, 2001)
_DENSITY = np.exp(-(_GRID**2) / 2) / np.sqrt(2 * np.pi) * (_GRID[1] - _GRID[0])
_LINEAR = float(_DENSITY @ _GRID**4 / (_DENSITY @ _GRID**2))
_VARIANCE = float(_DENSITY @ (_GRID**3 - _LINEAR * _GRID) ** 2)
_RESPONSE = _VARIANCE / 6


def measure_skew(
    parts: list[Floats], depth: Floats, spectrum: NDArray[np.float64], resources: Resources
) -> NDArray[np.float64]:
    """The skewness of a voxel of depth 1 in each channel, from the sky over its noise.

    That comes in ``parts`` (channels, spaxels). For counts the skewness is the flux of one photon over the
    noise, so it rises with ``depth``, the spaxels' relative noise, and falls with ``spectrum``, the
    channels'. Negating the values negates it.
    """
    sample = [row for part in parts for row in part][:: 1 + len(spectrum) // _CHANNELS]
    unit = np.float32(spread(np.array(sample)) or np.nan)

    def sums(values: Floats) -> tuple[np.ndarray, np.ndarray]:
        scaled = values / unit
        used = np.isfinite(scaled)
        scaled = np.where(np.abs(scaled) < _WINDOW, scaled, np.float32(0))
        terms = scaled * (scaled * scaled - np.float32(_LINEAR)) * depth
        return terms.sum(axis=1, dtype=np.float64), (used * depth**2).sum(axis=1)

    statistic, power = np.concatenate(resources.map(sums, parts), axis=1)
    inverse = np.nan_to_num(1 / spectrum)
    evidence, information = (
        ndimage.convolve1d(term, np.ones(_CHANNELS), mode="constant")
        for term in (statistic * inverse / _RESPONSE, power * inverse**2)
    )
    information = np.where(information > 0, information, np.nan)
    error = np.sqrt(_VARIANCE / information) / _RESPONSE
    return significant(evidence / information, _SIGNIFICANCE * error) * inverse

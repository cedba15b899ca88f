"""What the continuum beside a line says of it: its equivalent width, and the Lyα forest's break."""

import numpy as np
from numpy.typing import NDArray

from muse_empbh._data import fitted
from muse_empbh.cube.model import Floats
from muse_empbh.stages._model.companions import NODE_WEIGHTS, NODES, normal
from muse_empbh.stages._model.line_shapes import MARGIN
from muse_empbh.stages._numerics.robust import reciprocal

Array = NDArray[np.float64]

BAND = (20, 260)
"""Channels from the line to the ends of the band on each side: clear of its wings, and short of a break."""
_CLIP = 3.0
"""S/N at which a channel is clipped, so that other lines do not pass for continuum."""
_ERROR = fitted("posterior.continuum_error")
"""The error of a band's mean over what the noise alone gives, for what is left of the sky."""
_EW_SCATTER = 0.85
"""Of the logarithm of the equivalent width within a type: a factor of 2.3."""
_FACTORS = np.exp(_EW_SCATTER * NODES)
_COLOUR = 0.2
"""How far the two bands differ through the continuum's slope, as a share."""
_BLENDED, _BLENDED_RANGE = 0.2, 5.0
"""How often a neighbour's light is in the aperture, and the range of its logarithm."""
_ANYTHING = 0.03
"""The weight of a blend whose light does not even reach what the line implies."""


def measure_bands(signal: Floats, weight: Floats, channel: NDArray[np.intp], subtracted: Floats) -> Array:
    """(peaks, 2, 2): for the blue band and the red one, the mean and the variance, which is 0 without data.

    ``subtracted`` holds the continuum that was taken out of each band, or NaN if that is unknown.
    """
    steps = np.array([np.arange(-BAND[1], -BAND[0]), np.arange(*BAND)])
    where = (
        np.arange(len(channel))[:, None, None],
        (MARGIN + channel[:, None, None] + steps).clip(0, signal.shape[1] - 1),
    )
    limit = _CLIP * np.sqrt(weights := weight[where])
    variance = reciprocal(weights.sum(axis=2, dtype=float)) * np.isfinite(subtracted)
    mean = (
        np.nan_to_num(subtracted) + np.clip(signal[where], -limit, limit).sum(axis=2, dtype=float) * variance
    )
    return np.stack([mean * (variance > 0), _ERROR**2 * variance], axis=2)


def forest(redshift: Array) -> Array:
    """The share of the light that the intergalactic gas lets through, just blueward of Lyα."""
    return np.exp(-0.0036 * (1 + redshift) ** 3.46)


def continuum_likelihood(bands: Array, expected: Array, step: Array) -> Array:
    """The likelihood of each case's bands, up to a factor that is the same for every case of one peak.

    ``expected`` is the median continuum that the case implies, and ``step`` its blue band over its red one.
    """
    (blue, blue_variance), (red, red_variance) = bands.transpose(1, 2, 0)
    has_blue, has_red = blue_variance > 0, red_variance > 0
    # At the red end of a cube, the blue band stands in for the red one.
    level, variance = np.where(has_red, red, blue), np.where(has_red, red_variance, blue_variance)
    expected, variance = expected * np.where(has_red, 1, step), np.where(variance > 0, variance, 1)

    mean = expected * _FACTORS[:, None]
    spread = (0.5 * _EW_SCATTER * mean) ** 2
    gain = spread / (spread + variance)
    likeliest = mean + gain * (level - mean)
    scatter = blue_variance + step**2 * gain * variance + (_COLOUR * likeliest) ** 2
    of_blue = np.where(
        has_blue & has_red, normal(blue - step * likeliest, np.where(scatter > 0, scatter, 1)), 1
    )
    alone = (NODE_WEIGHTS[:, None] * normal(level - mean, spread + variance) * of_blue).sum(axis=0)

    # A neighbour may add any light, with any break. So the two bands then differ by a Cauchy law.
    scatter, reach = blue_variance + variance + (_COLOUR * red) ** 2, np.maximum(level, 0) + np.sqrt(variance)
    same = np.where(has_blue & has_red, np.sqrt(scatter) / (np.pi * (scatter + (blue - red) ** 2)), 1)
    enough = _ANYTHING + reach**2 / (reach**2 + expected**2)
    blend = same * enough / (_BLENDED_RANGE * (np.abs(level) + 2 * np.sqrt(variance)))
    return np.where(has_blue | has_red, (1 - _BLENDED) * alone + _BLENDED * blend, 1)

"""How far each template's scores scatter beyond the noise of the voxels, above all on sky lines."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh.cube.model import Floats
from muse_empbh.stages._numerics.robust import CAP, significant, spread_from_capped

Array = NDArray[np.float64]

_SKY_CLASSES = (1.05, 1.15, 1.3, 1.6, 2.0, 3.0)
"""These are levels of the noise over that between sky lines. The channels between two share a spread."""
_SIGNIFICANCE = 2.0
"""The spread of a class or a channel is corrected if it differs by this many standard errors."""
_LOPSIDED = 0.5
"""Emission raises the spread of one sign only. The other is taken to lie this many standard errors low."""


def capped_squares(scores: Floats, sky: NDArray[np.bool_]) -> Array:
    """(3, channels): over the ``sky``, the sums of the capped squares of each sign, and the count."""
    sample = np.clip(scores[:, sky], -CAP, CAP)
    sums = [np.square(np.maximum(sign * sample, 0)).sum(axis=1, dtype=float) for sign in (1, -1)]
    return np.array([*sums, np.count_nonzero(sample, axis=1)])


def channel_spread(sums: Array, sky_level: Array, width: float, places: float) -> Array:
    """What to divide one template's scores by in each channel. A plane holds ``places`` independent ones."""
    # One place gives ln(spread) to about 1, and the channels under a line are one sample.
    classes = np.digitize(ndimage.gaussian_filter1d(sky_level, width / 3), _SKY_CLASSES)
    model, level = np.zeros(len(classes)), 0.0
    for sky_class in np.unique(classes):
        members = classes == sky_class
        error = (places * max(members.sum() / width, 1)) ** -0.5
        rise = significant(_log_spread(sums[:, members].sum(axis=1), error) - level, _SIGNIFICANCE * error)
        level += max(float(rise), 0)
        model[members] = level
    error = places**-0.5
    excess = np.nan_to_num(_log_spread(sums, 0) - model)
    return np.exp(model + significant(np.maximum(excess, 0), _SIGNIFICANCE * error))


def _log_spread(sums: Array, error: float) -> Array:
    with np.errstate(invalid="ignore"):
        both, lesser = np.log(
            spread_from_capped(np.array([sums[0] + sums[1], 2 * np.minimum(*sums[:2])]) / sums[2])
        )
    return np.minimum(both, lesser + _LOPSIDED * error)

"""Parts of the field whose noise STAT misses, however sharp their edges and whatever light they hold."""

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.stages._numerics.robust import CAP, significant, smooth_map, spread, spread_from_capped

_SMOOTHING = 1.5
"""Spaxels: the standard deviation of the Gaussian that finds a patch. Single spaxels then mark its edge."""
_SIGNIFICANCE = 4
"""Standard deviations by which a place must differ from the smooth map. Chance gives 1 spaxel in 15,000."""


def add_differences(flux: Floats, weight: Floats, sums: Floats) -> None:
    """Add a slab's capped, squared differences, and their number, to ``sums`` (2, ny, nx).

    A difference over two channels and one spaxel cancels a continuum, and nearly all of its features.
    """
    variance = 1 / np.where(weight > 0, weight, np.float32(np.nan))
    step, variance = flux[2:] - flux[:-2], variance[2:] + variance[:-2]
    for left, right in ((np.s_[..., :-1], np.s_[..., 1:]), (np.s_[..., :-1, :], np.s_[..., 1:, :])):
        square = np.minimum((step[left] - step[right]) ** 2 / (variance[left] + variance[right]), CAP**2)
        found = np.array([np.nan_to_num(square).sum(axis=0), np.isfinite(square).sum(axis=0)], np.float32)
        sums[left] += found
        sums[right] += found


def with_patches(smooth: NDArray[np.float64], sums: Floats, sky: NDArray[np.bool_]) -> NDArray[np.float64]:
    """``smooth``, a map of ln(noise over STAT) from the sky, with the places that clearly differ from it."""
    known = sums[0] > 0
    if not (known & sky).any():
        return smooth
    excess = np.where(known, np.log(spread_from_capped(sums[0] / np.maximum(sums[1], 1))) - smooth, 0)
    excess -= np.median(excess[known & sky])
    patches = smooth_map(excess, known, _SMOOTHING)
    patches = significant(patches, _SIGNIFICANCE * spread(patches[known & sky]))
    rest = np.where(known, excess - patches, 0)
    return smooth + patches + significant(rest, _SIGNIFICANCE * spread(rest[known & sky]))

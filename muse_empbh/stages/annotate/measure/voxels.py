"""A box of voxels collapsed into a spectrum or an image."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.jit import allocating_part, part, uint64
from muse_empbh.stages._numerics.algebra import inverse

Array = NDArray[np.float64]

LEAST_QUIET = 8
"""The fewest line-free channels from which a local continuum is worth its noise. Fitted."""
_CLEARANCE = 2
"""Channels on each side of a line's own that are not free of it."""
_DISTINCT = 1e-3
"""Share of a profile's power that must be left beside a pedestal, or a channel cannot tell the two apart."""
_NOTHING = 1e-7
"""Share of a line's peak under which a channel adds nothing to a sum of 32-bit floats."""


class Voxels(NamedTuple):
    """Flux and weight of a square as (channels, spaxels), and 1 at the spaxels to use."""

    flux: Floats
    weight: Floats
    used: Floats


@part
def side_of(image: np.ndarray) -> int:
    """That of a flat, square image."""
    return int(math.sqrt(len(image)) + 0.5)


@part
def occupy(quiet: NDArray[np.bool_], start: int, stop: int) -> None:
    """Take these channels, and those just beside them, from the ``quiet`` ones."""
    for z in range(max(start - _CLEARANCE, 0), min(stop + _CLEARANCE, len(quiet))):
        quiet[z] = False


@allocating_part
def middle_of(voxels: Voxels, side: int) -> Voxels:
    """A copy of the central spaxels."""
    nz, wide = len(voxels.flux), side_of(voxels.used)
    both, used = np.empty((2 * nz, side * side), np.float32), np.empty(side * side, np.float32)
    for z in range(nz):
        _crop(voxels.flux[z], wide, both[z], side)
        _crop(voxels.weight[z], wide, both[nz + z], side)
    _crop(voxels.used, wide, used, side)
    return Voxels(both[:nz], both[nz:], used)


@part
def _crop(image: Floats, wide: int, out: Floats, side: int) -> None:
    for y in range(side):
        source, target = uint64(y * wide + (wide - side) // 2 * (wide + 1)), uint64(y * side)
        for x in range(uint64(side)):
            out[target + x] = image[source + x]


@allocating_part
def extract(voxels: Voxels, profile: Array) -> tuple[Array, Array, Array]:
    """For each channel: the amplitude of ``profile``, its weight, and the sum of it that has data.

    Each channel gets its own pedestal, which takes up sky residuals and the light of large neighbours.
    """
    flux, weight, used = voxels
    found = np.empty((3, len(flux)))
    for z in range(len(flux)):
        w0 = w1 = w2 = d0 = d1 = seen = 0.0
        for k in range(uint64(len(profile))):
            w, p = np.float64(weight[z, k] * used[k]), profile[k]
            w0 += w
            w1 += w * p
            w2 += w * p * p
            d0 += w * flux[z, k]
            d1 += w * p * flux[z, k]
            seen += p * (weight[z, k] > 0)
        mean = w1 * inverse(w0)
        information = w2 - w1 * mean if w2 - w1 * mean > _DISTINCT * w2 else 0.0
        found[0, z], found[1, z], found[2, z] = (d1 - d0 * mean) * inverse(information), information, seen
    return found[0], found[1], found[2]


@allocating_part
def collapse(voxels: Voxels, line: Array, quiet: NDArray[np.bool_], start: int, stop: int) -> Array:
    """Four flat images, above the level of the ``quiet`` channels if there are enough of those.

    The amplitude of ``line`` and its weight, then the sum from ``start`` to ``stop`` and its variance.
    """
    flux, weight, used = voxels
    sums, images = np.zeros((8, len(used)), np.float32), np.zeros((4, len(used)))
    on_weight, off_weight, norm, on, off = sums[0], sums[1], sums[2], sums[3], sums[4]
    count, total, variance, spaxels = sums[5], sums[6], sums[7], uint64(len(used))
    quiet_channels = 0
    for z in range(len(flux)):
        quiet_channels += quiet[z]
    for z in range(len(flux)):
        f, w, height = flux[z], weight[z], np.float32(line[z])
        if height > _NOTHING:
            for k in range(spaxels):
                on_weight[k] += height * w[k]
                norm[k] += height * height * w[k]
                on[k] += height * w[k] * f[k]
        if quiet[z] and quiet_channels >= LEAST_QUIET:
            for k in range(spaxels):
                off_weight[k] += w[k]
                off[k] += w[k] * f[k]
        if start <= z < stop:
            for k in range(spaxels):
                valid = np.float32(w[k] > 0)
                count[k] += valid
                total[k] += valid * f[k]
                variance[k] += valid / (w[k] if valid else np.float32(1))
    for k in range(spaxels):
        if used[k]:
            level_variance, power = inverse(np.float64(off_weight[k])), np.float64(norm[k])
            ratio, channels = on_weight[k] * level_variance, np.float64(count[k])
            images[0, k] = (on[k] - ratio * off[k]) * inverse(power)
            images[1, k] = power * power * inverse(power + ratio * on_weight[k])
            images[2, k] = total[k] - channels * off[k] * level_variance
            images[3, k] = variance[k] + channels * channels * level_variance
    return images

"""A box of voxels collapsed into a spectrum or an image."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.jit import kernel, part, uint64

Array = NDArray[np.float64]

_DISTINCT = 1e-3
"""Share of a profile's power that must be left beside a pedestal, or a channel cannot tell the two apart."""


class Voxels(NamedTuple):
    """Flux and weight as (channels, spaxels), and the spaxels to use."""

    flux: Floats
    weight: Floats
    used: NDArray[np.bool_]

    def extract(self, profile: Array) -> tuple[Array, Array, Array]:
        """For each channel: the amplitude of ``profile``, its weight, and the sum of it that has data.

        Each channel gets its own pedestal, which takes up sky residuals and the light of large neighbours.
        """
        found = np.empty((3, len(self.flux)))
        _extract(self.flux, self.weight, self.used.astype(np.float32), profile, found)
        return found[0], found[1], found[2]

    def narrow_band(self, line: Array, quiet: NDArray[np.bool_]) -> tuple[Array, Array]:
        """The amplitude of ``line`` above the ``quiet`` channels in each spaxel, and its weight."""
        image, weight, _, _ = self.images(line, slice(0, 0), quiet)
        return image, weight

    def images(self, line: Array, channels: slice, quiet: NDArray[np.bool_]) -> Array:
        """`narrow_band`, then the plain sum of some ``channels`` above the same level, and its variance."""
        factors, images = np.zeros((3, len(line)), np.float32), np.zeros((4, len(self.used)))
        factors[0], factors[1], factors[2, channels] = line, quiet, 1
        _collapse(
            self.flux, self.weight, self.used, factors, np.zeros((8, len(self.used)), np.float32), images
        )
        return images


@kernel
def _extract(flux: Floats, weight: Floats, used: Floats, profile: Array, found: Array) -> None:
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
        mean = w1 * _inverse(w0)
        information = w2 - w1 * mean if w2 - w1 * mean > _DISTINCT * w2 else 0.0
        found[0, z], found[1, z], found[2, z] = (d1 - d0 * mean) * _inverse(information), information, seen


@kernel
def _collapse(
    flux: Floats, weight: Floats, used: np.ndarray, factors: Floats, sums: Floats, images: Array
) -> None:
    on_weight, off_weight, norm, on, off = sums[0], sums[1], sums[2], sums[3], sums[4]
    count, total, variance, spaxels = sums[5], sums[6], sums[7], uint64(flux.shape[1])
    for z in range(len(flux)):
        f, w, line = flux[z], weight[z], factors[0, z]
        if line != 0:
            for k in range(spaxels):
                on_weight[k] += line * w[k]
                norm[k] += line * line * w[k]
                on[k] += line * w[k] * f[k]
        if factors[1, z] != 0:
            for k in range(spaxels):
                off_weight[k] += w[k]
                off[k] += w[k] * f[k]
        if factors[2, z] != 0:
            for k in range(spaxels):
                valid = np.float32(w[k] > 0)
                count[k] += valid
                total[k] += valid * f[k]
                variance[k] += valid / (w[k] if valid else np.float32(1))
    for k in range(spaxels):
        if used[k]:
            level_variance, power = _inverse(off_weight[k]), np.float64(norm[k])
            ratio, channels = on_weight[k] * level_variance, np.float64(count[k])
            images[0, k] = (on[k] - ratio * off[k]) * _inverse(power)
            images[1, k] = power**2 * _inverse(power + ratio * on_weight[k])
            images[2, k] = total[k] - channels * off[k] * level_variance
            images[3, k] = variance[k] + channels**2 * level_variance


@part
def _inverse(value: float) -> float:
    return 1.0 / value if value > 0 else 0.0

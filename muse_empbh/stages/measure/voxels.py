"""A box of voxels collapsed into a spectrum or an image."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.jit import kernel, uint64
from muse_empbh.stages._numerics.robust import reciprocal

Array = NDArray[np.float64]


class Voxels(NamedTuple):
    """Flux and weight as (channels, spaxels), and the spaxels to use."""

    flux: Floats
    weight: Floats
    used: NDArray[np.bool_]

    def extract(self, profile: Array) -> tuple[Array, Array, Array]:
        """For each channel: the amplitude of ``profile``, its weight, and the sum of it that has data.

        Each channel gets its own pedestal, which takes up sky residuals and the light of large neighbours.
        """
        sums = np.empty((6, len(self.flux)))
        _channel_sums(self.flux, self.weight, self.used.astype(float), profile, sums)
        w0, w1, w2, d0, d1, seen = sums
        mean = w1 * reciprocal(w0)
        information = np.where(w2 - w1 * mean > 1e-3 * w2, w2 - w1 * mean, 0)
        return (d1 - d0 * mean) * reciprocal(information), information, seen

    def narrow_band(self, line: Array, quiet: NDArray[np.bool_]) -> tuple[Array, Array]:
        """The amplitude of ``line`` above the ``quiet`` channels in each spaxel, and its weight."""
        image, weight, _, _ = self.images(line, slice(0, 0), quiet)
        return image, weight

    def images(self, line: Array, channels: slice, quiet: NDArray[np.bool_]) -> Array:
        """`narrow_band`, then the plain sum of some ``channels`` above the same level, and its variance."""
        sums, summed = np.zeros((8, len(self.used)), np.float32), np.zeros(len(line), np.float32)
        summed[channels] = 1
        _spaxel_sums(self.flux, self.weight, np.array([line, quiet, summed], np.float32), sums)
        on_weight, off_weight, norm, on, off, count, total, variance = sums * self.used.astype(float)
        level_variance = reciprocal(off_weight)
        ratio = on_weight * level_variance
        band = (on - ratio * off) * reciprocal(norm), norm**2 * reciprocal(norm + ratio * on_weight)
        return np.array([*band, total - count * off * level_variance, variance + count**2 * level_variance])


@kernel
def _channel_sums(flux: Floats, weight: Floats, used: Array, profile: Array, sums: Array) -> None:
    for z in range(len(flux)):
        w0 = w1 = w2 = d0 = d1 = seen = 0.0
        for k in range(len(profile)):
            w, p = weight[z, k] * used[k], profile[k]
            w0 += w
            w1 += w * p
            w2 += w * p * p
            d0 += w * flux[z, k]
            d1 += w * p * flux[z, k]
            seen += p * (weight[z, k] > 0)
        sums[0, z], sums[1, z], sums[2, z], sums[3, z], sums[4, z], sums[5, z] = w0, w1, w2, d0, d1, seen


@kernel
def _spaxel_sums(flux: Floats, weight: Floats, factors: Floats, sums: Floats) -> None:
    on_weight, off_weight, norm, on, off = sums[0], sums[1], sums[2], sums[3], sums[4]
    count, total, variance, zero = sums[5], sums[6], sums[7], np.float32(0)
    for z in range(len(flux)):
        f, w, line, spaxels = flux[z], weight[z], factors[0, z], uint64(flux.shape[1])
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
                count[k] += np.float32(w[k] > 0)
                total[k] += f[k] if w[k] > 0 else zero
                variance[k] += np.float32(1) / w[k] if w[k] > 0 else zero

"""A box of voxels collapsed into a spectrum or an image."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.jit import kernel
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
        on_weight, off_weight, norm, on, off = self._by_spaxel(line, quiet)
        ratio = on_weight * reciprocal(off_weight)
        return (on - ratio * off) * reciprocal(norm), norm**2 * reciprocal(norm + ratio * on_weight)

    def summed(self, channels: slice, quiet: NDArray[np.bool_]) -> tuple[Array, Array]:
        """The plain sum of some channels above the ``quiet`` ones in each spaxel, and its variance."""
        _, off_weight, _, _, off = self._by_spaxel(np.zeros(len(quiet)), quiet)
        count, level_variance = (self.weight[channels] > 0).sum(axis=0), reciprocal(off_weight)
        image = self.flux[channels].sum(axis=0) - count * off * level_variance
        return image, reciprocal(self.weight[channels]).sum(axis=0) + count**2 * level_variance

    def _by_spaxel(self, line: Array, quiet: NDArray[np.bool_]) -> Array:
        sums = np.zeros((5, len(self.used)))
        _spaxel_sums(self.flux, self.weight, line, quiet.astype(float), sums)
        return sums * self.used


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
def _spaxel_sums(flux: Floats, weight: Floats, line: Array, quiet: Array, sums: Array) -> None:
    for z in range(len(flux)):
        on, off = line[z], quiet[z]
        for k in range(flux.shape[1]):
            w = weight[z, k]
            sums[0, k] += on * w
            sums[1, k] += off * w
            sums[2, k] += on * on * w
            sums[3, k] += on * w * flux[z, k]
            sums[4, k] += off * w * flux[z, k]

"""Peaks that a square of four spaxels, or one channel, explains better than any source could.

Such artefacts arise on the detector, so their shapes are given in spaxels and channels.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from muse_empbh._data import fitted
from muse_empbh.stages._numerics.profiles import spatial_variance, variance_factor
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages.vet.veto.probes import Places, Probes

_SIDE, _CHANNELS = 5, 9
"""The artefact is sought in a box of this many spaxels on a side and this many channels, around its peak."""
_SHARPEST = fitted("sharpness.sharpest")
"""No real source has more S/N under such a shape than this many times that under its template."""
_OF_SQUARE = fitted("sharpness.of_square")
"""Under a wide FSF, the limit is this share of a square's own ratio. A source half as wide passes."""
_SAMPLED = 2
"""Under this many spaxels in the FSF's width, a real source is as sharp as a square."""
_MARGIN = fitted("sharpness.margin")
"""Noise may lift a real source over the limit by this much S/N."""


def stamps(peaks: Places) -> Probes:
    """The single voxels in the box around each peak."""
    dy, dx = np.tile(np.indices((_SIDE, _SIDE)).reshape(2, -1) - _SIDE // 2, len(peaks.x))
    ones = np.ones((len(peaks.x), _CHANNELS), np.float32)
    each = replace(peaks, profile=ones[:, :1], line=ones)[np.arange(len(peaks.x)).repeat(_SIDE**2)]
    return Probes(replace(each, x=each.x + dx, y=each.y + dy))


def sharpness(own: Probes, voxels: Probes, correlation: NDArray[np.float64]) -> NDArray[np.float64]:
    """The S/N of the likeliest artefact, over the most that a real source allows. Above 1 is too sharp."""
    peaks, snr = own.places, np.maximum(own.snr(), 0)

    def best(signal: np.ndarray, variance: np.ndarray) -> np.ndarray:
        scores = (signal * np.sqrt(reciprocal(variance))).reshape(len(snr), -1)
        return (peaks.sign[:, None] * scores).max(axis=1)

    middle, half = own.signal.shape[1] // 2, _SIDE // 2
    near = np.s_[:, middle - half : middle + half + 1]
    one_channel = best(own.signal[near], own.weight[near] * peaks.spatial_variance[:, None])

    sums = np.reshape([voxels.signal, voxels.weight], (2, -1, _SIDE, _SIDE, _CHANNELS))
    sums = sums[:, :, 1:] + sums[:, :, :-1]
    sums = sums[:, :, :, 1:] + sums[:, :, :, :-1]
    square, across = np.zeros(len(snr)), spatial_variance(np.ones(2), correlation)
    for length in 2 ** np.arange(_CHANNELS.bit_length()):
        variance = sums[1] * np.float32(across * variance_factor(np.ones(length), correlation[0]))
        square = np.maximum(square, best(sums[0], variance))
        sums = sums[..., length:] + sums[..., :-length]

    # This is the S/N that a square has under its own shape, over that which it has under the template.
    norm = (2 * (peaks.profile**2).sum(axis=1) - 1) * np.sqrt(peaks.spatial_variance / across)
    ratio = 2 * norm / peaks.profile[:, :2].sum(axis=1) ** 2
    limit = np.where(peaks.fwhm < _SAMPLED, np.inf, np.maximum(_SHARPEST, _OF_SQUARE * ratio) * snr)
    return np.maximum(one_channel / (_SHARPEST * snr + _MARGIN), square / (limit + _MARGIN))

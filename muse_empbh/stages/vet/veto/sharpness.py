"""Peaks that one spaxel, a square of four, or one channel explains better than any source could."""

import numpy as np
from numpy.typing import NDArray

from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.profiles import spatial_variance, variance_factor
from muse_empbh.stages.vet.veto.probes import Probes, Sums
from muse_empbh.stages.vet.veto.suspects import Suspects

_SIDE, _REACH = 5, 4
"""Spaxels on a side, and channels to each side, searched for the artefact. It lies under its peak."""
_RUN_LENGTHS = (1, 2, 3, 5, 9)
"""Channels that an artefact may span, in steps of under a factor of 2 beyond the first."""
_CHANNEL_REACH = 2
"""Channels to each side of the peak that are tried as the one bad channel."""
_ONE_SPAXEL, _FOUR_SPAXELS, _ONE_CHANNEL = 0.8, 1.05, 1.15
"""The most S/N that a real source has under each shape, as a share of that under its template. Fitted."""
_OF_ONE_SPAXEL, _OF_FOUR_SPAXELS = 0.3, 0.65
"""With a wide FSF, the same as shares of the artefact's own ratio: a source half as wide passes. Fitted."""
_SAMPLED = 2
"""Spaxels in a template's FWHM, under which a real source is as sharp as one spaxel or four."""
_MARGIN = 0.7
"""S/N by which noise may lift a real source over those limits. Fitted."""
_EVIDENT = 4.8
"""S/N that an artefact must reach: noise alone gives one of the shapes nearly this much. Fitted."""
_BATCH = 1000
"""Peaks judged at a time, so that their stamps stay in the processor's cache."""


class Sharpness:
    """Gather ``stamps``, then ask `too_sharp`."""

    def __init__(self, peaks: Suspects) -> None:
        dy, dx = np.indices((_SIDE, _SIDE)).reshape(2, -1) - _SIDE // 2
        one_spaxel = np.ones((len(peaks), 1), np.float32)
        self.stamps = Probes(peaks.x[:, None] + dx, peaks.y[:, None] + dy, peaks.z, one_spaxel, _REACH)
        self._peaks = peaks

    def too_sharp(
        self, own: Sums, correlation: NDArray[np.float64], resources: Resources
    ) -> NDArray[np.bool_]:
        """For each peak, given the sums under its own template."""

        def judge(rows: slice) -> NDArray[np.bool_]:
            return _too_sharp(self._peaks[rows], own[rows], self.stamps.sums[rows], correlation)

        batches = [slice(first, first + _BATCH) for first in range(0, len(self._peaks), _BATCH)]
        return np.concatenate(resources.map(judge, batches))


def _too_sharp(
    peaks: Suspects, own: Sums, stamps: Sums, correlation: NDArray[np.float64]
) -> NDArray[np.bool_]:
    def beats(signal: np.ndarray, variance: np.ndarray, share: np.ndarray | float) -> NDArray[np.bool_]:
        score = signal / np.sqrt(np.where(variance > 0, variance, np.inf))
        best = score.reshape(len(peaks), -1).max(axis=1)
        return best > np.maximum(share * peaks.score + _MARGIN, _EVIDENT)

    sign = peaks.sign[:, None, None]
    middle = slice(peaks.reach - _CHANNEL_REACH, peaks.reach + _CHANNEL_REACH + 1)
    variance = own.weight[..., middle] * peaks.spatial_variance[:, None, None]
    sharp = beats(sign * own.signal[..., middle], variance, _ONE_CHANNEL)

    square_factor = spatial_variance(np.ones(2), correlation)
    norm = (2 * (peaks.profile**2).sum(axis=1) - 1) * np.sqrt(peaks.spatial_variance)
    square = peaks.profile[:, :2].sum(axis=1) ** 2 * np.sqrt(square_factor) / 2
    one = np.maximum(_ONE_SPAXEL, _OF_ONE_SPAXEL * norm)
    four = np.maximum(_FOUR_SPAXELS, _OF_FOUR_SPAXELS * norm / square)
    voxels = np.stack([sign * stamps.signal, stamps.weight]).reshape(2, len(peaks), _SIDE, _SIDE, -1)
    one, four = (np.where(peaks.fwhm < _SAMPLED, np.inf, share) for share in (one, four))
    runs = voxels
    for length in range(1, voxels.shape[-1] + 1):
        if length > 1:
            runs = runs[..., :-1] + voxels[..., length - 1 :]
        if length in _RUN_LENGTHS:
            factor = variance_factor(np.ones(length), correlation[0])
            sharp |= beats(runs[0], runs[1] * factor, one)
            squares = runs[:, :, 1:] + runs[:, :, :-1]
            squares = squares[:, :, :, 1:] + squares[:, :, :, :-1]
            sharp |= beats(squares[0], squares[1] * (factor * square_factor), four)
    return sharp

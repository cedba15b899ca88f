"""Peaks on a star or galaxy, judged against the breaks and absorption lines of its own spectrum."""

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.scratch import release_pages
from muse_empbh.stages._probes import Probes
from muse_empbh.stages._suspects import Suspects
from muse_empbh.stages.products import Continuum, Noise

__all__ = ["Roughness"]

_CHANNELS, _NEAR = 120, 60  # on each side
_LEAST = 0.003  # no continuum is known better than this share of it
_KNOTS = 4
_ORDINARY = 2.5
_NEGLIGIBLE = 0.3  # in score
_TAIL, _TAIL_SIGMAS = 0.125, 1.1503


class Roughness:
    """Finds the peaks ``hosted`` by a continuum whose features could matter.

    Gather ``spectra``, then `judge`. ``share`` is the largest feature allowed for, over the continuum.
    """

    def __init__(self, peaks: Suspects, continuum: Continuum, noise: Noise | None, share: float) -> None:
        level, rises = _continuum_under(peaks, continuum)
        largest = share * np.abs(level)
        self.hosted = np.flatnonzero(largest * _expected_response(peaks, noise) > _NEGLIGIBLE)
        self._peaks, self._level, self._rises = (
            peaks[self.hosted],
            np.abs(level[self.hosted]),
            rises[self.hosted],
        )
        self._largest = largest[self.hosted]
        self.spectra = self._peaks.probes(_CHANNELS)

    def judge(self, divisor: Floats) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Each hosted peak's score above the continuum, and its ``divisor`` raised to the local spread."""
        peaks = self._peaks
        weight = self.spectra.weight[:, 0, _CHANNELS:-_CHANNELS]
        variance = (weight * peaks.line**2).sum(axis=1) * peaks.spatial_variance * peaks.line_variance
        response = (weight * peaks.line).sum(axis=1) / np.sqrt(np.maximum(variance, 1e-30))

        scores = peaks.scores(self.spectra)[:, 0]
        scores[np.abs(np.arange(-_CHANNELS, _CHANNELS + 1)) <= 1.5 * peaks.line_fwhm[:, None] + 2] = np.nan
        error = 1.4 * np.sqrt(peaks.line_fwhm / np.maximum(np.isfinite(scores).sum(axis=1), 1))
        deepest, low, middle, high = _quantiles(scores, [0.03, _TAIL, 0.5, 1 - _TAIL])
        # Absorption lines widen one side and emission lines the other: only what widens both is roughness.
        measured = np.minimum(high - middle, middle - low) / _TAIL_SIGMAS
        largest = self._largest * response
        excess = np.minimum(np.maximum(measured**2 - (1 + error) ** 2, 0), largest**2)
        spread = np.sqrt(1 + excess + (_LEAST * self._level * response) ** 2)

        # Among absorption lines the fit runs low, and the true continuum shows between them as peaks.
        sides = scores[:, _CHANNELS - _NEAR : _CHANNELS], scores[:, _CHANNELS : _CHANNELS + _NEAR]
        envelope = (
            np.maximum(*(_quantiles(side, [1 - _TAIL])[0] for side in sides)) - _TAIL_SIGMAS - 3 * error
        )
        envelope = np.clip(np.minimum(envelope, -deepest - 2), 0, largest)

        # The fit rounds off a break, leaving a peak on its high side that does not exceed the continuum
        # beside it. An absorption line next to the break widens the rounding.
        rises = self._rises * response[:, None]
        trough = np.fmin.reduce(np.hstack(sides), axis=1, initial=0)
        beside, nearby = (
            rises[:, _KNOTS - 1 : _KNOTS + 2].max(axis=1),
            np.minimum(rises.max(axis=1), -trough - 3),
        )
        divisor = np.maximum(divisor, np.minimum(divisor, 1) * spread)
        # Some rise and fall is what made the spread large, and is not charged twice.
        pedestal = np.maximum.reduce([envelope, beside, nearby]) - _ORDINARY * np.maximum(divisor - 1, 0)
        return peaks.score - np.maximum(pedestal, 0), divisor


def _quantiles(values: NDArray[np.float64], levels: list[float]) -> NDArray[np.float64]:
    """Those of each row's finite values, zero where there is none."""
    ordered, count = np.sort(values, axis=1), np.isfinite(values).sum(axis=1)
    return np.nan_to_num(ordered[np.arange(len(values)), np.outer(levels, count).astype(np.intp)])


def _continuum_under(peaks: Suspects, continuum: Continuum) -> tuple[np.ndarray, np.ndarray]:
    """The continuum under each template, and each nearby knot's excess over it, signed as the peak."""
    position = np.interp(peaks.z, continuum.centres, np.arange(len(continuum.centres)))
    knot = np.rint(position).astype(np.intp)
    probes = Probes(peaks.x[:, None], peaks.y[:, None], knot, peaks.profile, _KNOTS)
    for b in range(len(continuum.knots)):
        plane = continuum.knots[b : b + 1]
        probes.fill(b, plane, (plane != 0).astype(np.float32))
        release_pages()
    nearby = probes.signal[:, 0] / np.where(probes.weight[:, 0] > 0, probes.weight[:, 0], np.nan)
    nearest = np.nan_to_num(nearby[:, _KNOTS])
    nearby = np.where(np.isnan(nearby), nearest[:, None], nearby)
    beside = np.where(position > knot, nearby[:, _KNOTS + 1], nearby[:, _KNOTS - 1])
    level = nearest + np.abs(position - knot) * (beside - nearest)
    return level, peaks.sign[:, None] * (nearby - level[:, None])


def _expected_response(peaks: Suspects, noise: Noise | None) -> NDArray[np.float64]:
    """About the score of a flat spectrum of unit height under each template, before any voxel is read."""
    if noise is None:
        return np.full(len(peaks), 1e30)
    sigma = noise.spectrum[peaks.z] * noise.depth[peaks.y, peaks.x]
    area = 2 * (peaks.profile**2).sum(axis=1) - 1
    length = peaks.line.sum(axis=1) / np.sqrt((peaks.line**2).sum(axis=1))
    return np.nan_to_num(area * length / sigma / np.sqrt(peaks.spatial_variance * peaks.line_variance))

"""Peaks on a star or galaxy, judged against the breaks and absorption lines of its own spectrum."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.scratch import release_pages
from muse_empbh.stages.products import Continuum, Noise
from muse_empbh.stages.vet.veto.probes import Probes, Sums
from muse_empbh.stages.vet.veto.suspects import Suspects

_CHANNELS = 120
"""Channels on each side that give the roughness: some fifty independent scores. Fitted."""
_NEAR = 60
"""Channels on each side that give the continuum's level: most of the flexible fit's window. Fitted."""
_KNOTS = 4
"""Knots of the continuum on each side in which a break is sought: the flexible fit's window."""
_NEGLIGIBLE = 0.3
"""S/N of the largest feature allowed for, under which a continuum is ignored. Fitted."""
_LEAST = 0.003
"""Share of itself to which a continuum is known at best, through flat-field errors. Fitted."""
_TAIL, _TAIL_SIGMAS = 0.125, 1.1503
"""The share of the scores in each tail that measures their spread, and where a Gaussian's tail starts."""
_DEEPEST, _NOISE_DEPTH = 0.03, 2
"""The quantile that shows absorption lines, and about how many standard deviations deep noise puts it."""
_NOISE_TROUGH = 3
"""Standard deviations: the deepest trough that noise gives nearby. Only the excess is an absorption line."""
_OWN_WIDTHS, _OWN_CHANNELS = 1.5, 2
"""FWHM, plus channels, on each side that belong to the peak itself and are left out. Fitted."""
_QUANTILE_ERROR = 1.4
"""Standard deviations: the error of a tail's quantile, times the root of the independent scores. Fitted."""
_ENVELOPE_SIGNIFICANCE = 3
"""Such errors by which the scores' upper envelope must exceed that of noise."""
_ORDINARY = 2.5
"""Standard deviations of rise and fall that come with each unit of extra spread, and are no break. Fitted."""
_ROUGH = 1.15
"""Divisor, over that on empty sky, from which a second look is worth its cost. Fitted."""
_CAUTION = 1.3
"""Divisor of that second S/N: flat-field errors leave compact features, which Y does not sample. Fitted."""
_UNCANCELLED = 0.3
"""Share of a host's features that a template orthogonal to its image may still see. Fitted."""
_LEAST_CONTRAST = 0.3
"""Share of its power that the orthogonal template must keep, or the host is as compact as a line. Fitted."""


class Roughness:
    """Finds the peaks ``hosted`` by a continuum whose features could matter. Gather ``probes``, then `judge`.

    ``share`` is the largest feature allowed for, over the continuum. ``divisor`` is each peak's calibration,
    and ``sky_divisor`` what that would be on empty sky.
    """

    def __init__(
        self,
        peaks: Suspects,
        continuum: Continuum,
        noise: Noise | None,
        share: float,
        divisor: Floats,
        sky_divisor: Floats,
    ) -> None:
        position = np.interp(peaks.z, continuum.centres, np.arange(len(continuum.centres)))
        rough = np.flatnonzero(divisor > _ROUGH * sky_divisor)
        # Under the template, under a flat box as wide, and under their product, which their difference needs.
        template = peaks.profile[rough]
        boxes = [replace(peaks[rough], profile=profile) for profile in (np.sign(template), np.sqrt(template))]
        own, box, product = _probe_knots(
            [peaks, *boxes], [position, position[rough], position[rough]], continuum
        )
        level, rises = _continuum_shape(own, position, peaks.sign)
        self.hosted = np.flatnonzero(share * np.abs(level) * _expected_response(peaks, noise) > _NEGLIGIBLE)
        self._peaks, self._divisor, self._share = peaks[self.hosted], divisor[self.hosted], share
        self._level, self._rises = np.abs(level[self.hosted]), rises[self.hosted]
        self._floor = _LEAST * self._level

        # A compact line on a larger host stands out under a template made orthogonal to the host's image.
        own, in_box = own[rough], box.signal[:, 0, _KNOTS]
        cancel = own.signal[:, 0, _KNOTS] / np.where(in_box != 0, in_box, np.inf)
        orthogonal = own.minus(cancel, box, product)
        power, full_power = orthogonal.weight[:, 0, _KNOTS], own.weight[:, 0, _KNOTS]
        used = (power > _LEAST_CONTRAST * full_power) & np.isin(rough, self.hosted)
        self._second, self._cancel = np.searchsorted(self.hosted, rough[used]), cancel[used]
        self._orthogonal_rises = _continuum_shape(orthogonal, position[rough], peaks.sign[rough])[1][used]
        self._sky_divisor = sky_divisor[rough[used]]
        self.probes = [group.probes(_CHANNELS) for group in (self._peaks, *(b[used] for b in boxes))]

    def judge(self, height: Floats) -> NDArray[np.float64]:
        """The calibrated score of each hosted peak, whose uncalibrated one is at most ``height``."""
        own, box, product = (probes.sums for probes in self.probes)
        largest = self._share * self._level
        above, divisor = _weigh(self._peaks, own, self._rises, largest, self._floor, self._divisor)
        height = np.minimum(height, above)
        score = height / divisor

        rows, peaks = self._second, self._peaks[self._second]
        # Nothing caps the roughness here: if the spread that calibration saw was noise, it is still there.
        orthogonal, floor = own[rows].minus(self._cancel, box, product), _UNCANCELLED * self._floor[rows]
        largest, rises = _UNCANCELLED * largest[rows], self._orthogonal_rises
        above, divisor = _weigh(peaks, orthogonal, rises, largest, floor, self._sky_divisor, capped=False)
        score[rows] = np.maximum(score[rows], np.minimum(height[rows], above / _CAUTION) / divisor)
        return score


def _weigh(
    peaks: Suspects,
    spectra: Sums,
    rises: np.ndarray,
    largest: np.ndarray,
    floor: np.ndarray,
    divisor: Floats,
    capped: bool = True,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each peak's score above the continuum, and its ``divisor`` raised to the local spread.

    ``largest`` and ``floor`` are the largest feature allowed for and the least assumed, in flux.
    """
    weight = spectra.weight[:, 0, _CHANNELS:-_CHANNELS]
    variance = (weight * peaks.line**2).sum(axis=1) * peaks.spatial_variance * peaks.line_variance
    response = (weight * peaks.line).sum(axis=1) / np.sqrt(np.maximum(variance, 1e-30))
    largest = largest * response

    scores = peaks.scores(spectra)[:, 0]
    own = np.nan_to_num(scores[:, _CHANNELS])
    distance = np.abs(np.arange(-_CHANNELS, _CHANNELS + 1))
    scores[distance <= _OWN_WIDTHS * peaks.line_fwhm[:, None] + _OWN_CHANNELS] = np.nan
    error = _QUANTILE_ERROR * np.sqrt(peaks.line_fwhm / np.maximum(np.isfinite(scores).sum(axis=1), 1))
    deepest, low, middle, high = _quantiles(scores, [_DEEPEST, _TAIL, 0.5, 1 - _TAIL])
    # Absorption lines widen one side and emission lines the other: only what widens both is roughness.
    measured = np.minimum(high - middle, middle - low) / _TAIL_SIGMAS
    excess = np.minimum(np.maximum(measured**2 - (1 + error) ** 2, 0), largest**2 if capped else np.inf)
    spread = np.sqrt(1 + excess + (floor * response) ** 2)
    raised = np.maximum(divisor, np.minimum(divisor, 1) * spread)

    # Among absorption lines the fit runs low, and the true continuum shows between them as peaks.
    sides = scores[:, _CHANNELS - _NEAR : _CHANNELS], scores[:, _CHANNELS : _CHANNELS + _NEAR]
    upper_tail = np.maximum(*(_quantiles(side, [1 - _TAIL])[0] for side in sides))
    above_noise = upper_tail - _TAIL_SIGMAS - _ENVELOPE_SIGNIFICANCE * error
    absorption = -deepest - _NOISE_DEPTH
    envelope = np.clip(np.minimum(above_noise, absorption), 0, largest)

    # The fit rounds off a break, leaving a peak on its high side that does not exceed the continuum
    # beside it. An absorption line next to the break widens the rounding.
    rises = rises * response[:, None]
    trough = np.fmin.reduce(np.hstack(sides), axis=1, initial=0)
    beside = rises[:, _KNOTS - 1 : _KNOTS + 2].max(axis=1)
    nearby = np.minimum(rises.max(axis=1), -trough - _NOISE_TROUGH)
    pedestal = np.maximum.reduce([envelope, beside, nearby]) - _ORDINARY * np.maximum(raised - 1, 0)
    return own - np.maximum(pedestal, 0), raised


def _quantiles(values: NDArray[np.float64], levels: list[float]) -> NDArray[np.float64]:
    """Those of each row's finite values, zero where there is none."""
    ordered, count = np.sort(values, axis=1), np.isfinite(values).sum(axis=1)
    return np.nan_to_num(ordered[np.arange(len(values)), np.outer(levels, count).astype(np.intp)])


def _probe_knots(groups: list[Suspects], positions: list[np.ndarray], continuum: Continuum) -> list[Sums]:
    """The continuum's knots around each position, under each group's spatial templates."""
    probes = [
        Probes(peaks.x[:, None], peaks.y[:, None], np.rint(position), peaks.profile, _KNOTS)
        for peaks, position in zip(groups, positions, strict=True)
    ]
    for b in range(len(continuum.knots)):
        plane = continuum.knots[b : b + 1]
        valid = (plane != 0).astype(np.float32)
        for group in probes:
            group.fill(b, plane, valid)
        release_pages()
    return [group.sums for group in probes]


def _continuum_shape(knots: Sums, position: np.ndarray, sign: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The continuum at each position, and each nearby knot's excess over its slope, signed as the peak."""
    nearby = knots.signal[:, 0] / np.where(knots.weight[:, 0] > 0, knots.weight[:, 0], np.nan)
    nearest = np.nan_to_num(nearby[:, _KNOTS])
    nearby = np.where(np.isnan(nearby), nearest[:, None], nearby)
    offset = position - np.rint(position)
    beside = np.where(offset > 0, nearby[:, _KNOTS + 1], nearby[:, _KNOTS - 1])
    level = nearest + np.abs(offset) * (beside - nearest)
    # The fit follows a slope, and rounds off only a break.
    slope = np.median(np.diff(nearby, axis=1), axis=1, keepdims=True)
    straight = level[:, None] + slope * (np.arange(-_KNOTS, _KNOTS + 1) - offset[:, None])
    return level, sign[:, None] * np.where(knots.weight[:, 0] > 0, nearby - straight, 0)


def _expected_response(peaks: Suspects, noise: Noise | None) -> NDArray[np.float64]:
    """About the score of a flat spectrum of unit height under each template, before any voxel is read."""
    if noise is None:
        return np.full(len(peaks), 1e30)
    sigma = noise.spectrum[peaks.z] * noise.depth[peaks.y, peaks.x]
    area = 2 * (peaks.profile**2).sum(axis=1) - 1
    length = peaks.line.sum(axis=1) / np.sqrt((peaks.line**2).sum(axis=1))
    return np.nan_to_num(area * length / sigma / np.sqrt(peaks.spatial_variance * peaks.line_variance))

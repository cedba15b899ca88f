"""Peaks that repeat a stronger one of their sign, or owe part of their score to its light."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from muse_empbh._data import fitted
from muse_empbh.stages.vet.veto.probes import Places, Probes

Array = NDArray[np.float64]
Pairs = tuple[NDArray[np.intp], NDArray[np.intp]]

_BRIGHT = fitted("neighbours.bright")
"""From this S/N on, a line's wings can lift noise to the threshold."""
_REACH = fitted("neighbours.reach")
"""A wing reaches this many FSF widths for each factor of ten in the line's S/N."""
_REACH_SPEED = fitted("neighbours.reach_speed")
"""It reaches this far along the spectrum, in km/s."""
_ALLOWANCE = fitted("neighbours.allowance")
"""This much of a wing's S/N is forgiven. Wings fill little of a cube, so their noise peaks less."""
_CENTRE = 2
"""A line must be this many times as strong as a peak to be the centre of its light, and not another knot."""
_PATH = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8])
"""The saddle is sought at these shares of the way to the bright line. It lies nearer to the faint peak."""


def repeats(peaks: Places, snr: Array, eligible: NDArray[np.bool_], radius: float, speed: float) -> Array:
    """The S/N of the stronger peak that each one repeats, or 0.

    That peak is ``eligible``, and lies within ``radius`` FWHM, and within one line width or ``speed`` km/s.
    """
    reach = np.maximum(radius * peaks.fwhm, 1e-3), np.maximum(peaks.line_fwhm, speed / peaks.channel_speed)
    stronger, weaker = _weaker(peaks, snr, np.flatnonzero(eligible), *reach)
    repeated = np.zeros(len(snr))
    np.maximum.at(repeated, weaker, snr[stronger])
    return repeated


class Wings:
    """Pairs each peak with the bright line that lights it most. Gather ``probes``, then ask `light`.

    The bright line's light at the peak is at most that at the saddle between them, since it falls outward.
    And it is no more than that at the opposite point, since halos and discs are nearly symmetric. So a
    second source keeps its score even where there is hardly a dip, and no model of the bright line is needed.
    """

    def __init__(self, peaks: Places, narrow: Places, snr: Array, eligible: NDArray[np.bool_]) -> None:
        """``narrow`` holds the same peaks, under the narrowest line template."""
        reach = _REACH * peaks.fwhm * np.log10(np.maximum(snr, _BRIGHT)), _REACH_SPEED / peaks.channel_speed
        bright, faint = _weaker(peaks, snr, np.flatnonzero(eligible & (snr >= _BRIGHT)), *reach)
        light = snr[bright] / (1 + _squared_distance(peaks, bright, faint, peaks.fwhm, peaks.line_fwhm)) ** 2
        order = np.lexsort((bright, -light, faint))
        self.faint, first = np.unique(faint[order], return_index=True)
        self.bright = bright[order][first]

        def along(position: NDArray[np.intp], *opposite: float) -> NDArray[np.intp]:
            start, end = position[self.faint, None], position[self.bright, None]
            return np.rint(start + np.r_[_PATH, opposite] * (end - start)).astype(np.intp).ravel()

        # The opposite point has the peak's own wavelength in a halo, and the mirrored one in a rotating disc.
        x, y, z = along(peaks.x, 2, 2), along(peaks.y, 2, 2), along(peaks.z, 0, 2)
        rows = self.faint.repeat(len(_PATH) + 2)
        self.probes = [Probes(replace(each[rows], x=x, y=y, z=z)) for each in (peaks, narrow)]

    def light(self, snr: Array, real: NDArray[np.bool_]) -> Array:
        """How much of each peak's ``snr`` is the light of a bright line, if that line is ``real``."""
        left, centred = np.zeros(len(self.faint)), snr[self.bright] > _CENTRE * snr[self.faint]
        # A broad template fills the gap between two close lines, so the better of the two templates counts.
        for probes in self.probes:
            scores = probes.snr().reshape(-1, len(_PATH) + 2)
            known = np.where(probes.response().reshape(scores.shape) > 0, scores, np.inf)
            wing = np.minimum(known[:, :-2].min(axis=1), np.where(centred, known[:, -2:].max(axis=1), np.inf))
            left = np.maximum(left, scores[:, 0] - np.maximum(wing - _ALLOWANCE, 0))
        light = np.zeros(len(snr))
        light[self.faint] = np.maximum(snr[self.faint] - left, 0) * real[self.bright]
        return light


def pairs(peaks: Places, centres: NDArray[np.intp], radius: Array, channels: Array) -> Pairs:
    """Each row of ``centres``, paired with every peak in its ellipsoid of ``radius`` and ``channels``."""
    squeeze = np.median(radius / channels)  # which makes the ellipsoids nearly round, as the tree needs
    position = np.column_stack([peaks.x, peaks.y, squeeze * peaks.z])
    reach = np.maximum(radius, squeeze * channels)[centres]
    near = KDTree(position).query_ball_point(position[centres], reach * (1 + 1e-9))
    centre, other = centres.repeat([len(n) for n in near]), np.concatenate([*near, []]).astype(np.intp)
    inside = _squared_distance(peaks, centre, other, radius, channels) <= 1
    return centre[inside], other[inside]


def _weaker(peaks: Places, snr: Array, centres: NDArray[np.intp], radius: Array, channels: Array) -> Pairs:
    """Those `pairs` in which the second peak is weaker, and of the same sign."""
    centre, other = pairs(peaks, centres, radius, channels)
    gap = snr[centre] - snr[other]
    kept = (peaks.sign[centre] == peaks.sign[other]) & ((gap > 0) | ((gap == 0) & (centre < other)))
    return centre[kept], other[kept]


def _squared_distance(
    peaks: Places, centre: np.ndarray, other: np.ndarray, radius: Array, channels: Array
) -> Array:
    """In units of each centre's ``radius`` across the field, and of its ``channels`` along the spectrum."""
    dx, dy, dz = (position[other] - position[centre] for position in (peaks.x, peaks.y, peaks.z))
    return (dx**2 + dy**2) / radius[centre] ** 2 + (dz / channels[centre]) ** 2

"""Scores that are not the matched filter's S/N, as a stage from another package may give them.

The vetoes compare S/N with S/N. For such scores they measure it from the voxels, and what they take off it
is then taken off the score.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.stages.products import Peaks

_QUANTILES, _NOISE_SNR = (0.9, 0.99), (2.76, 3.63)
"""Shares of all peaks, and the S/N under which those of the default filter lie. Measured, on mock fields."""
_USUAL = (2.0, 4.0)
"""The range of the first of those quantiles in which the scores are S/N, or as good as."""
_SAMPLED_PEAKS = 20_000
"""Peaks of each sign from which the quantiles are taken, to about 0.02 in S/N."""
_ORDINARY = 2.5
"""S/N under which no peak counts as strong: a sixth of all noise peaks reach it."""


class Scale(NamedTuple):
    """About the score that a noise peak of a given S/N has: ``zero + slope × S/N``."""

    zero: float = 0.0
    slope: float = 1.0

    def score(self, snr: float) -> float:
        """The score at this S/N."""
        return self.zero + self.slope * snr


def scale_of_noise(sides: Sequence[Peaks], noise_snr: tuple[float, float] = _NOISE_SNR) -> Scale:
    """The scale on which most of these peaks are noise, whose `_QUANTILES` lie at ``noise_snr``."""
    sample = np.concatenate([side.score[:: 1 + len(side) // _SAMPLED_PEAKS] for side in sides])
    low, high = np.quantile(sample, _QUANTILES).tolist() if len(sample) else (0.0, 0.0)
    if _USUAL[0] < low < _USUAL[1] or not low < high:
        return Scale()
    slope = (high - low) / (noise_snr[1] - noise_snr[0])
    return Scale(low - slope * noise_snr[0], slope)


def snr_of_noise(peaks: int, reaching: int, noise_snr: tuple[float, float] = _NOISE_SNR) -> float:
    """The S/N that so many of the ``peaks`` of Gaussian noise reach, or else one in a hundred."""
    snr = usual = noise_snr[1]
    excess = math.log(max(peaks * (1 - _QUANTILES[1]) / reaching, 1))
    for _ in range(3):  # peaks above an S/N of s thin out as s² exp(-s² / 2)
        snr = math.sqrt(usual**2 + 2 * excess + 4 * math.log(snr / usual))
    return snr


def strong_rows(sides: Sequence[Peaks], scale: Scale, floor: float, fewest: int) -> list[NDArray[np.intp]]:
    """The peaks of each sign that are above the S/N ``floor``, or among the ``fewest`` strongest of both."""
    least = scale.score(_ORDINARY)
    strong = np.concatenate([side.score[side.score > least] for side in sides])
    ranked = float(np.partition(strong, -fewest)[-fewest]) if len(strong) >= fewest else least
    return [np.flatnonzero(side.score >= min(scale.score(floor), ranked)) for side in sides]


def signed(sides: Sequence[Peaks], rows: list[NDArray[np.intp]]) -> tuple[Peaks, NDArray[np.int8]]:
    """The given rows of the maxima and of the minima as one table, and the sign of each."""
    both = Peaks.concatenate([side[r] for side, r in zip(sides, rows, strict=True)])
    return both, np.repeat(np.array([1, -1], np.int8), [len(r) for r in rows])


def rescored(
    sides: Sequence[Peaks], rows: list[NDArray[np.intp]], score: np.ndarray, keep: NDArray[np.bool_]
) -> list[Peaks]:
    """Both sides, once the rows of `signed` have a new ``score``, and those not to ``keep`` are gone."""
    left = []
    for side, own, part in zip(sides, rows, (slice(len(rows[0])), slice(len(rows[0]), None)), strict=True):
        scores, kept = side.score.copy(), np.ones(len(side), bool)
        scores[own], kept[own] = score[part], keep[part]
        left.append(replace(side, score=scores)[kept])
    return left


def carry_over(scores: Floats, before: np.ndarray, after: np.ndarray, scale: Scale) -> Floats:
    """``scores``, changed as their S/N was from ``before`` to ``after``.

    Where the score is a rising function of the S/N, the result is that function of ``after``. NaN stays NaN.
    """
    above_zero = np.maximum(scores - scale.zero, 0)
    curve = np.r_[0, np.sort(before)], np.r_[0, np.sort(above_zero)]
    old, new = np.interp(before, *curve), np.interp(after, *curve)
    change = (new - old) / np.where(old > 0, old, np.inf)
    return (scores + change * above_zero).astype(np.float32)

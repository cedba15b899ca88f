"""How much an excess of faint maxima would raise the FDR.

At the threshold, real lines hide any mismatch. So the maxima and the null sample are compared in a band of
lower scores. An excess of maxima there is read as a shift of their distribution, and is carried up to the
threshold. The harm decides, and not only a p-value: with millions of peaks, a harmless excess is significant.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from muse_empbh._data import fitted
from muse_empbh.cube.model import Floats
from muse_empbh.stages.null.symmetry.regions import Counts

Array = NDArray[np.float64]

_BAND = (0.1, 0.005)
"""These shares of the null sample lie above the band's two ends, which are at scores of about 3 and 4."""
_BAND_CENTRE = 1.7
"""A normal variable between those shares has this mean. A skew's shift grows in proportion from here."""
_ABOVE_THRESHOLD = 20
"""About this many null scores lie above the threshold of a run that finds a hundred lines."""
_SHIFTS = np.linspace(-4, 4, 401)
"""An excess is turned into a shift by interpolating on this grid, in standard deviations."""
_LARGE_EXCESS = fitted("symmetry.large_excess")
"""A part's strong maxima are doubted too if its band has this many times the expected maxima."""
_MARGIN_SIGMA = 2
"""This many standard errors are taken off an excess before its harm is judged, to allow for chance."""


class Mismatch(NamedTuple):
    """Each array has one value for each part of the cube. They are the columns of the table SYMMETRY."""

    found: Array
    expected: Array
    significance: Array
    inflation: Array
    inflation_low: Array
    passed: NDArray[np.bool_]


def class_edges(null_scores: Floats) -> Floats:
    """The two ends of the band, and a typical threshold. They divide the peaks into four classes."""
    n = len(null_scores)
    low, high = (int(share * n) for share in _BAND)
    places = [n - max(rank, 1) for rank in (low, high, min(_ABOVE_THRESHOLD, high))]
    return np.partition(null_scores, places)[places]


def judge(parts: Counts, total: Counts, tolerance: float, least_significance: float) -> Mismatch:
    """Compare the maxima of each part with what the null sample predicts, from their counts by class."""
    (x_below, x_band, _, x_top), (y_below, y_band, _, y_top) = np.moveaxis(parts, 0, -1).astype(np.float64)
    m, n = np.maximum(total[:, :2].sum(axis=1), 1)
    null = total[1] + 0.5  # so that no class is empty
    tested, ratio = np.maximum(x_below + x_band, 1e-9), m / n

    # A part's own minima predict as many of its maxima as they stand for in the test, and the whole null
    # sample predicts the rest. So noise that is high for both signs is no excess, if the sample holds it.
    rest = (tested - ratio * (y_below + y_band)) / n
    expected = np.maximum(ratio * y_band + rest * null[1], 0)
    own = np.maximum(y_band, (y_below + y_band) * null[1] / n)
    error = np.sqrt(x_band + (ratio + rest) ** 2 * own + rest**2 * np.maximum(null[1] - own, 0) + 1)
    is_local = tested < m / 2

    def above_threshold(in_band: Array) -> Array:
        # An excess over most of the cube cannot be an offset, which was subtracted, and so is a skew.
        by_shift, by_skew = _extrapolate(in_band / tested, null)
        return tested * np.where(is_local, by_shift, by_skew)

    def inflation(in_band: Array) -> Array:
        # There cannot be more false maxima above the threshold than there are maxima.
        most = np.maximum(x_top - ratio * y_top - rest * null[3], 0)
        excess = np.minimum(above_threshold(in_band) - above_threshold(expected), most)
        # A shift understates a heavy tail. So where the band is well in excess, the part's strong maxima
        # count as false too, as far as they outnumber those of the rest of the cube.
        surplus = np.minimum(x_top - (total[0, 3] - x_top) / np.maximum(m - tested, 1) * tested, most)
        excess = np.where(
            is_local & (in_band > _LARGE_EXCESS * expected), np.maximum(excess, surplus), excess
        )
        return np.maximum(1 + excess / (ratio * null[3]), 0)

    significance, low = (x_band - expected) / error, inflation(x_band - _MARGIN_SIGMA * error)
    passed = (low <= tolerance) | (significance <= least_significance)
    return Mismatch(x_band, expected, significance, inflation(x_band), low, passed)


def _extrapolate(in_band: Array, null: Array) -> tuple[Array, Array]:
    """The share of the peaks above the threshold, if a shift or if a skew puts ``in_band`` in the band.

    The null sample is mapped onto a normal law, which is then moved. The shares are relative to the number
    of peaks below the top of the band.
    """
    edges = ndtri(np.cumsum(null[:3]) / null.sum())
    under = ndtr(edges[:, None] - _SHIFTS)
    band, shifted = 1 - under[0] / under[1], (1 - under[2]) / under[1]
    skewed = ndtr(_SHIFTS * max(edges[2] / _BAND_CENTRE, 1) - edges[2]) / under[1]
    return np.interp(in_band, band, shifted), np.interp(in_band, band, skewed)

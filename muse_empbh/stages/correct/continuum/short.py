"""The continuum of a cube that is shorter than the flexible fit's window, as one cut around a line is.

Lines may fill most of it, so a median would lie on them. The continuum is a straight line through the bins
that agree with the commonest level, and not with the lowest: both signs are treated alike.

The first guess may have a slope, or a broad line on a sloped continuum would lose up to half of its height.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh._data import fitted
from muse_empbh.cube.model import Floats
from muse_empbh.stages._numerics.convolve import filter_plane
from muse_empbh.stages._numerics.robust import significant, spread
from muse_empbh.stages.correct.continuum.running import CLIP_SIGMA

MOST_BINS = 32
"""The channels go into at most this many bins, which are narrow enough to find the gaps between lines."""
_QUIET_SHARE = 0.25
"""At least this share of the bins is taken to be free of lines."""
_CLIP_ITERATIONS = 3
"""The line is fitted this often, each time through the bins that agreed with the last fit."""
_SLOPE_GAIN = fitted("short_cube.slope_gain")
"""The first guess gets a slope if that brings the quiet bins this many times closer."""
_SLOPE_SIGNIFICANCE = 4
"""A slope must reach this many standard errors, so that on empty sky only the level costs signal."""


def fit_short(mean: Floats, weight: Floats, fsf: Floats) -> Floats:
    """The continuum at each bin, from binned spectra (bins, ny, nx). ``fsf`` smooths an image."""
    position = np.linspace(-1, 1, len(mean), dtype=np.float32)[:, None, None]
    valid, quiet_bins = weight > 0, max(2, round(_QUIET_SHARE * len(mean)))
    smooth_weight = np.array([filter_plane(plane, fsf) for plane in weight]) * valid
    smooth = _ratio(np.array([filter_plane(plane, fsf) for plane in mean * weight]), smooth_weight)

    level = _first_guess(np.where(valid, smooth, np.nan), position, quiet_bins)
    for _ in range(_CLIP_ITERATIONS):
        contrast = np.abs(smooth - level) * np.sqrt(smooth_weight)
        spreads = [spread(plane[where]) for plane, where in zip(contrast, valid, strict=True) if where.any()]
        noise = float(np.quantile(spreads, _QUIET_SHARE))
        contrast[~valid] = np.inf
        on_line = ndimage.binary_dilation(valid & (contrast > CLIP_SIGMA * noise), np.ones((3, 1, 1)))
        closest = contrast <= np.sort(contrast, axis=0)[min(quiet_bins, len(mean)) - 1]
        quiet = valid & (~on_line | closest)
        level = _straight_line(smooth, smooth_weight * quiet, position, noise)
    # The smoothed noise is an upper bound on that of one spaxel, since smoothing adds up the correlated part.
    return _straight_line(mean, weight * quiet, position, noise)


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)


def _first_guess(values: Floats, position: Floats, count: int) -> Floats:
    """A level, or a sloped line if ``count`` bins lie much closer to that."""
    guess, best = _commonest_level(values, count)
    best /= _SLOPE_GAIN
    # Two slopes are tried. The median slope between bins half the cube apart ignores a line near an end,
    # and that between bins at the two ends ignores a line in the middle.
    for apart in sorted({(len(values) + 1) // 2, len(values) - count // 2} - {0, len(values)}):
        steps = (values[apart:] - values[:-apart]) / (position[apart:] - position[:-apart])
        ramp = position * np.ma.median(np.ma.masked_invalid(steps), axis=0).filled(0).astype(np.float32)
        level, width = _commonest_level(values - ramp, count)
        guess, best = np.where(width < best, level + ramp, guess), np.minimum(width, best)
    return guess


def _commonest_level(values: Floats, count: int) -> tuple[Floats, Floats]:
    """The middle and the width of the shortest interval that holds ``count`` of each spectrum's values."""
    ordered, count = np.sort(values, axis=0), min(count, len(values))
    low, high = ordered[: len(ordered) - count + 1], ordered[count - 1 :]
    length = np.nan_to_num(high - low, nan=np.inf, posinf=np.inf)
    shortest = (length == length.min(axis=0)) & np.isfinite(length)
    # Equally short intervals are averaged, since taking the first would favour one sign.
    middles = np.where(shortest, (low + high) / 2, np.float32(0)).sum(axis=0, dtype=np.float64)
    return (middles / np.maximum(shortest.sum(axis=0), 1)).astype(np.float32), length.min(axis=0)


def _straight_line(values: Floats, weight: Floats, position: NDArray[np.float32], noise: float) -> Floats:
    """The weighted fit to each spectrum. ``noise`` is the standard deviation at unit weight."""
    total = weight.sum(axis=0)
    offset = position - _ratio((weight * position).sum(axis=0), total)
    leverage = (weight * offset**2).sum(axis=0)
    slope = _ratio((weight * offset * values).sum(axis=0), leverage)
    error = noise / np.sqrt(np.maximum(leverage, np.finfo(np.float32).tiny))
    slope = significant(slope, _SLOPE_SIGNIFICANCE * error).astype(np.float32)
    return _ratio((weight * values).sum(axis=0), total) + slope * offset

"""The continuum of a cube with many channels, fitted as stiffly as each spectrum allows.

Fitting a continuum costs signal: a median over 150 channels takes about 5 % from the signal-to-noise ratio of
every faint line. So a flexible fit is kept only as far as it differs from a stiff one by more than noise.
The arrays are binned spectra of shape (bins, ny, nx). They may be on disk, and so are handled bin by bin.

Bins that hold a line are left out of the fits, which would otherwise take the flux of faint, wide emission.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.resources import Resources
from muse_empbh.scratch import release_pages, scratch_array
from muse_empbh.stages._numerics.convolve import filter_plane
from muse_empbh.stages._numerics.robust import evenly, spread
from muse_empbh.stages.correct.continuum.running import (
    CLIP_SIGMA,
    HALF_WINDOW,
    clipped_mean,
    running_mean,
    running_median,
    sum_over_bins,
)

_STRUCTURE_POWER = 1.6
"""A spectrum has structure if its power is this many times that of noise, which is two sigma above it."""
_MEDIAN_RESIDUAL_VARIANCE = 0.944
"""This is the variance of a unit Gaussian value less the median of the nine values that include it."""
_FEWEST_NODES = 4
"""A slope needs this many running medians, so that the median of their three steps can ignore one break."""
_SAMPLED_BINS = 15
"""The noise is measured on the images of this many bins."""


def fit_long(
    mean: Floats, weight: Floats, filled: NDArray[np.intp], fsf: Floats, stiff_half: int, resources: Resources
) -> tuple[Floats, Floats]:
    """The continuum at each bin, and each spaxel's share of the flexible fit. This overwrites ``mean``.

    ``filled`` lists the bins with data, ``fsf`` holds the taps that smooth an image, and the stiff fit
    reaches ``stiff_half`` bins to each side.
    """
    # A median over a slope shifts with every bin that a line takes out of it, so the slope goes first.
    trend = _trend(mean, weight, resources)
    resources.map(lambda b: np.subtract(mean[b], trend(b), out=mean[b]), filled.tolist())
    noise = _flag_lines(mean, weight, filled, fsf, resources)

    flexible = scratch_array(mean.shape, resources.max_memory)

    def fit(b: int) -> None:
        clipped_mean(mean, weight, b, flexible[b])
        flexible[b] += trend(b)

    resources.map(fit, range(len(flexible)))
    stiff = mean
    running_mean(flexible, weight, stiff_half, stiff, resources)

    # The stiff fit shares some of the flexible fit's noise, which cancels in their difference.
    noise_power = noise**2 * (1 - (2 * HALF_WINDOW + 1) / min(2 * stiff_half + 1, len(flexible)))
    share = _flexible_share(flexible, stiff, weight, filled, noise_power, fsf, resources)

    def blend(b: int) -> None:
        flexible[b] = stiff[b] + share * (flexible[b] - stiff[b])

    resources.map(blend, range(len(flexible)))
    return flexible, share


def _trend(mean: Floats, weight: Floats, resources: Resources) -> Callable[[int], Floats]:
    """A function of the bin that follows each spectrum's running median slope, and so ignores breaks."""
    nodes = np.arange(HALF_WINDOW, len(mean) - HALF_WINDOW, HALF_WINDOW)
    if len(nodes) < _FEWEST_NODES:
        return lambda b: np.zeros_like(mean[0])
    level, steps, known = (
        scratch_array((len(nodes), *mean.shape[1:]), resources.max_memory) for _ in range(3)
    )
    resources.map(lambda k: running_median(mean, weight, nodes[k], level[k]), range(len(nodes)))

    def step_to(k: int) -> None:
        steps[k] = level[k] - level[k - 1]
        known[k] = (weight[nodes[k]] > 0) & (weight[nodes[k - 1]] > 0)

    resources.map(step_to, range(1, len(nodes)))
    # The level is built again, by adding up the running median of its steps.
    resources.map(lambda k: running_median(steps, known, k, level[k]), range(len(nodes)))
    for k in range(1, len(nodes)):
        level[k] += level[k - 1]
        release_pages()

    def trend(b: int) -> Floats:
        k = min(max(b // HALF_WINDOW - 1, 0), len(nodes) - 2)
        return level[k] + np.float32((b - nodes[k]) / HALF_WINDOW) * (level[k + 1] - level[k])

    return trend


def _flag_lines(
    mean: Floats, weight: Floats, filled: NDArray[np.intp], fsf: Floats, resources: Resources
) -> float:
    """Negate the weight of the bins in which a line shows after smoothing, and return the smoothed noise."""

    def contrast(b: int) -> Floats:
        median = np.empty_like(mean[b])
        running_median(mean, weight, b, median)
        return filter_plane((mean[b] - median) * np.sqrt(np.abs(weight[b])), fsf)

    def flag(b: int) -> None:
        np.negative(weight[b], out=weight[b], where=np.abs(contrast(b)) > CLIP_SIGMA * noise)

    sample = evenly(filled, _SAMPLED_BINS)
    noise = float(np.median(resources.map(lambda b: spread(contrast(b)[weight[b] != 0]), sample)))
    resources.map(flag, filled)
    return noise / math.sqrt(_MEDIAN_RESIDUAL_VARIANCE)


def _flexible_share(
    flexible: Floats,
    stiff: Floats,
    weight: Floats,
    filled: NDArray[np.intp],
    noise_power: float,
    fsf: Floats,
    resources: Resources,
) -> Floats:
    """For each spaxel, the share of ``flexible - stiff`` that is not noise. This is a Wiener filter."""
    if noise_power < np.finfo(np.float32).tiny:
        return np.ones_like(flexible[0])

    def power_at(b: int) -> Floats:
        window = weight[max(b - HALF_WINDOW, 0) : b + HALF_WINDOW + 1]
        precision = np.sqrt(sum(np.abs(plane) for plane in window) * (weight[b] != 0))
        return filter_plane((flexible[b] - stiff[b]) * precision, fsf) ** 2

    power, floor = sum_over_bins(power_at, filled, resources) / len(filled), _STRUCTURE_POWER * noise_power
    return (1 - floor / np.maximum(power, floor)).astype(np.float32)

"""Whether the exposures agree on a peak's flux and position, given their measurements of it.

Given the weighted sum of the exposures, their differences are independent noise. So these tests take the same
small share from true lines and from noise peaks, however strong.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, gammaln, log_ndtr

from muse_empbh.stages._numerics.robust import reciprocal, row_median, significant, spread

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]

_BRIGHT, _FEWEST_BRIGHT = 8.0, 5
"""A line shows each exposure's scale and pointing if its S/N in a typical exposure, times √N, reaches the
first value. Such lines must lie at that many places, so that a moving object cannot set them."""
_SIGNIFICANCE = 2.5
"""A scale or an offset is taken out if it exceeds this many standard errors of a mean."""
_SCALES = (0.2, 5)
"""An exposure's scale is kept within this range."""
_SPREAD_ERROR = 1.5
"""This is the relative error of `spread` for one value, with some allowance for their dependence."""
_HOLE = 4.0
"""A flux this many sigma below both zero and the other exposures is a fault of its own."""
_ONE_TO_SPARE = 5
"""With at least this many exposures, the test of motion leaves out the one that strays most."""
_ELSEWHERE = 0.5
"""Light that is centred more than this many FWHM from the peak belongs to something else."""


class Measurements(NamedTuple):
    """(4, peaks, exposures): the flux, signed as the peak, and that times the offset along x, y and z."""

    values: Array
    weights: Array
    """The inverse variances of the values. They are zero without data."""

    def rows(self, which: slice) -> "Measurements":
        """Some of the peaks."""
        return Measurements(self.values[:, which], self.weights[:, which])

    def without(self, left_out: Flags) -> "Measurements":
        """The same measurements, with no weight in the given exposures of each peak."""
        return Measurements(self.values, self.weights * ~left_out)

    @property
    def mean(self) -> Array:
        """The weighted mean over the exposures, with the shape (4, peaks)."""
        return (self.values * self.weights).sum(axis=2) * reciprocal(self.weights.sum(axis=2))

    @property
    def snr(self) -> Array:
        """The S/N of each peak's mean flux."""
        return self.mean[0] * np.sqrt(self.weights[0].sum(axis=1))

    @property
    def deviations(self) -> Array:
        """(peaks, exposures): each flux less the mean, over its error. NaN without two exposures."""
        weights, total = self.weights[0], self.weights[0].sum(axis=1, keepdims=True)
        known = (weights > 0) & (weights < total)
        precision = np.where(known, weights * total * reciprocal(total - weights), np.nan)
        return (self.values[0] - self.mean[0][:, None]) * np.sqrt(precision)


def registered(seen: Measurements, places: NDArray[np.intp]) -> tuple[Measurements, Array, Array]:
    """``seen`` with each exposure's scale and its offsets (3, exposures) taken out, and those.

    The bright lines give them, so that neither clouds, a misstated seeing nor a pointing error counts
    against a line. Of those with one label in ``places``, the brightest stands for all.
    """
    values = np.where(seen.weights > 0, seen.values, np.nan)
    count = np.count_nonzero(seen.weights[0], axis=1)
    lower = np.sort(values[0], axis=1)[np.arange(len(count)), np.maximum(count - 1, 0) // 2]
    snr = np.where(count > 1, lower * np.sqrt(seen.weights[0].sum(axis=1)), 0)
    rows = np.argsort(-snr)[: np.count_nonzero(snr > _BRIGHT)]
    bright = values[:, rows[np.unique(places[rows], return_index=True)[1]]]
    level = row_median(bright[0].copy())[:, None]
    scale = np.clip(1 + _typical(bright[0] / level - 1), *_SCALES)
    offsets = np.array(
        [_typical(own - row_median(own.copy())[:, None]) for own in bright[1:] / scale / level]
    )
    values = seen.values / scale
    values[1:] -= offsets[:, None] * values[0]
    return Measurements(values, seen.weights * scale**2), scale, offsets


def _typical(values: Array) -> Array:
    """Each column's median, as far as it is significant."""
    count = np.isfinite(values).sum(axis=0)
    if not len(values):
        return np.zeros(len(count))
    middle = row_median(values.T.copy())
    error = np.array([spread(column) for column in (values - middle).T]) / np.sqrt(np.maximum(count, 1))
    return significant(middle, _SIGNIFICANCE * error) * (count >= _FEWEST_BRIGHT)


def extra_scatter(seen: Measurements) -> float:
    """The scatter between the exposures over their errors, where that is significantly above 1."""
    deviations = seen.deviations
    deviations = deviations[np.isfinite(deviations)]
    if not len(deviations):
        return 1.0
    error = _SPREAD_ERROR / np.sqrt(len(deviations))
    return 1 + float(significant(np.array(max(spread(deviations) - 1, 0)), error))


def holes(seen: Measurements) -> Flags:
    """The exposures with a deep deficit, which would drag the others' mean down."""
    flux, precision = np.where(seen.weights[0] > 0, seen.values[0], np.nan), np.sqrt(seen.weights[0])
    deep = (flux - np.minimum(row_median(flux.copy()), 0)[:, None]) * precision < -_HOLE
    return deep & (np.count_nonzero(precision, axis=1) - deep.sum(axis=1) > 1)[:, None]


def excess(seen: Measurements, tolerance: float) -> tuple[Flags, Array]:
    """The exposures, half of them at most, whose flux most exceeds the others', and the p-value of that.

    Bonferroni's bound allows for the choice. Each flux may be off by the share ``tolerance``.
    """
    order = np.argsort(-np.nan_to_num(seen.deviations, nan=-np.inf), axis=1, kind="stable")
    flux, weights = (np.take_along_axis(values[0], order, 1) for values in seen)
    n, k = np.count_nonzero(weights, axis=1)[:, None], np.arange(1, flux.shape[1] + 1)
    weight, total = np.cumsum(weights, axis=1), np.cumsum(flux * weights, axis=1)
    own, others = reciprocal(weight), reciprocal(weight[:, -1:] - weight)
    rest, remaining = (total[:, -1:] - total) * others, np.maximum(n - k, 1)
    variance = own + others + (tolerance * np.maximum(rest, 0)) ** 2 * (1 / k + 1 / remaining)
    # Each k gets a share of the chance that falls as 1 / k (k + 1).
    shares = (1 + 1 / np.maximum(n // 2, 1)) / (k * (k + 1))
    trials = gammaln(n + 1) - gammaln(k + 1) - gammaln(remaining + 1) - np.log(shares)
    z = (total * own - rest) * np.sqrt(reciprocal(variance))
    log_p = np.where(2 * k <= n, log_ndtr(-z) + trials, np.inf)
    chosen = np.argsort(order, axis=1) <= log_p.argmin(axis=1)[:, None]
    return chosen, np.exp(np.minimum(log_p.min(axis=1), 0))


def motion(seen: Measurements, tolerance: float, pointing: float) -> Array:
    """The p-value of the positions' scatter, or of their drift from the first exposure to the last.

    Each position may be off by ``pointing`` FWHM. A neighbour's pull on it varies by ``tolerance``.
    """
    mean = seen.mean[..., None]
    allowed = (pointing * mean[0]) ** 2 + (tolerance * mean[1:]) ** 2
    weights = seen.weights[1:] / (1 + seen.weights[1:] * allowed)

    def centred(values: Array) -> Array:
        return values - ((values * weights).sum(axis=2) * reciprocal(weights.sum(axis=2)))[..., None]

    # One exposure alone shows no motion, but a cosmic ray beside the line. With few, none can be spared.
    pulls = (weights * centred(seen.values[1:]) ** 2).sum(axis=0)
    spare = np.flatnonzero(np.count_nonzero(weights[0], axis=1) >= _ONE_TO_SPARE)
    weights[:, spare, pulls[spare].argmax(axis=1)] = 0
    offsets, time = centred(seen.values[1:]), centred(np.arange(weights.shape[2], dtype=float))
    freedom = np.maximum(np.count_nonzero(weights, axis=2) - 1, 0).sum(axis=0)
    scatter = (weights * offsets**2).sum(axis=(0, 2))
    drift = ((weights * offsets * time).sum(axis=2) ** 2 * reciprocal((weights * time**2).sum(axis=2))).sum(0)
    least = np.minimum(chdtrc(np.maximum(freedom, 1), scatter), chdtrc(len(weights), drift))
    return np.where(freedom > 0, np.minimum(2 * least, 1), 1)


def lies_elsewhere(seen: Measurements) -> Flags:
    """Whether the exposures' light is centred away from the peak."""
    flux, x, y, _ = seen.mean
    return np.hypot(x, y) > _ELSEWHERE * flux


def reduced_chi2(seen: Measurements, tolerance: float) -> Array:
    """The reduced χ² of the fluxes about their mean. It is NaN without two exposures."""
    weights, mean = seen.weights[0], seen.mean[0][:, None]
    squares = (seen.values[0] - mean) ** 2 * weights / (1 + weights * (tolerance * mean) ** 2)
    freedom = np.count_nonzero(weights, axis=1) - 1
    return squares.sum(axis=1) / np.where(freedom > 0, freedom, np.nan)

"""Robust estimates that do not depend on the sign of the data."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage, special

from muse_empbh._data import fitted

CAP = 2.5
"""A value beyond this many sigma counts as this in `spread_from_capped`, so that lines barely raise it."""
SIGMA_PER_MAD = 1.4826
"""The standard deviation of a Gaussian over its median absolute deviation."""
_LEAST_COVER = fitted("smoothing.least_cover")
"""A smoothed map fades to zero where less than this share of the kernel lies on data."""


def reciprocal(values: np.ndarray) -> np.ndarray:
    """One over each positive value, and zero for the others."""
    return 1 / np.where(values > 0, values, np.inf)


def spread(values: NDArray[np.floating]) -> float:
    """The standard deviation about zero, from the median absolute value. NaN values are passed over."""
    sizes = np.abs(values[np.isfinite(values)])
    return SIGMA_PER_MAD * float(np.median(sizes)) if sizes.size else np.nan


def row_median(values: NDArray[np.floating]) -> NDArray[np.float64]:
    """The median of each row's finite values, the others being NaN. Sorts ``values`` in place."""
    values.sort(axis=1)  # quicker than selection, with numpy's vectorised sort
    count = np.isfinite(values).sum(axis=1)
    rows = np.arange(len(values))
    return (values[rows, np.maximum(count - 1, 0) // 2].astype(float) + values[rows, count // 2]) / 2


def spread_from_capped(mean_square: NDArray[np.floating]) -> NDArray[np.float64]:
    """The standard deviation of the Gaussian for which the mean of min(v², CAP²) is ``mean_square``."""
    sigma = np.geomspace(0.01, 100, 1000)
    c = CAP / sigma
    inside = special.erf(c / np.sqrt(2))
    expected = sigma**2 * (inside - np.sqrt(2 / np.pi) * c * np.exp(-c * c / 2)) + CAP**2 * (1 - inside)
    return np.interp(mean_square, expected, sigma)


def significant(deviation: NDArray[np.floating], limit: ArrayLike) -> NDArray[np.float64]:
    """Zero where ``deviation`` is within ``limit`` or NaN, and nearly all of it where it is far beyond."""
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        return np.where(np.abs(deviation) > limit, deviation - np.square(limit) / deviation, 0.0)


def running_quantile(
    values: NDArray[np.float64], window: int, quantile: float = 0.5, mode: str = "reflect"
) -> NDArray[np.float64]:
    """A running quantile over the finite values, interpolated across the others. ``mode`` is SciPy's."""
    known = np.flatnonzero(np.isfinite(values))
    if not known.size:
        return np.full(len(values), np.nan)
    size = min(window, len(known)) | 1
    level = ndimage.percentile_filter(values[known], 100 * quantile, size, mode=mode)
    return np.interp(np.arange(len(values)), known, level)


def smooth_map(image: NDArray[np.floating], where: NDArray[np.bool_], sigma: float) -> NDArray[np.float64]:
    """The Gaussian-weighted mean of the pixels ``where``, which falls to zero far from any."""
    total = ndimage.gaussian_filter(np.where(where, image, 0.0), sigma, mode="constant", truncate=3)
    share = ndimage.gaussian_filter(where.astype(float), sigma, mode="constant", truncate=3)
    return total / np.maximum(share, _LEAST_COVER)


def evenly(items: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    """At most ``most`` of the items, spread over all of them."""
    return items if len(items) <= most else items[np.linspace(0, len(items) - 1, most).astype(np.intp)]

"""The noise of each spaxel against STAT, and the correlation between voxels, from a few slabs of channels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.robust import (
    CAP,
    evenly,
    smooth_map,
    spread_from_capped,
)

_SLABS = 48
"""This many runs of channels are read in every spaxel. They give one spaxel's noise to about 6 %."""
_LAGS = 4
"""The correlation is measured over this many voxels, which is also the length of a slab."""
_PARTIAL_SUMS = 8
"""A sum is split into a fixed number of parts, so that it adds up in one order on any number of threads."""
_SMOOTHING_SPAXELS = 1.5
"""The map of the noise is smoothed by a Gaussian with this standard deviation."""
_QUIETEST = 0.75
"""A spaxel counts as at least this noisy, over what STAT says. One that is quieter has lost its light too."""


class SpaxelNoise(NamedTuple):
    """The noise across the field."""

    stated: NDArray[np.float64]
    """(ny, nx): each spaxel's standard deviation by STAT, over a typical one's. It is NaN without data."""
    scale: NDArray[np.float64]
    """(ny, nx): the true standard deviation over the stated one, relative to that ratio on the sky."""
    correlation: NDArray[np.float64]
    """(3, lags): the correlation of two voxels that are 0, 1, 2... apart along z, y and x."""


def measure_spaxels(
    cube: Cube,
    sky: NDArray[np.bool_],
    stated: NDArray[np.float64],
    scale: NDArray[np.float64],
    resources: Resources,
) -> SpaxelNoise:
    """``stated`` is each channel's typical noise by STAT, and ``scale`` the true noise over that."""
    starts = evenly(np.flatnonzero(np.isfinite(stated[::_LAGS])), _SLABS) * _LAGS

    def measure(group: NDArray[np.intp]) -> tuple[Floats, list[NDArray[np.float64]]]:
        maps, covariances = np.zeros((4, *cube.shape[1:]), np.float32), []
        for start in group:
            channels = slice(start, min(start + _LAGS, cube.shape[0]))
            flux, weight = cube.read(start, channels.stop)
            maps[0] += np.einsum("zyx,z->yx", weight, np.nan_to_num(stated[channels] ** 2).astype(np.float32))
            maps[1] += np.count_nonzero(weight, axis=0)
            weight /= scale[channels, None, None].astype(np.float32) ** 2
            _add_differences(flux, weight, maps[2], maps[3])
            covariances.append(_covariance(flux, weight * sky))
        return maps, covariances

    parts = resources.map(measure, np.array_split(starts, _PARTIAL_SUMS))
    relative_weight, voxels, squares, differences = np.add.reduce([maps for maps, _ in parts])
    covariance = np.reshape([each for _, group in parts for each in group], (-1, 3, _LAGS))
    with np.errstate(divide="ignore", invalid="ignore"):
        depth = np.where(relative_weight > 0, np.sqrt(voxels / relative_weight), np.nan)
        ratios = np.ma.masked_invalid(covariance / covariance[:, :, :1])
    correlation = np.ma.median(ratios, axis=0).filled(0.0) if len(starts) else np.zeros((3, _LAGS))
    correlation[:, 0] = 1
    return SpaxelNoise(depth, _noise_map(squares, differences, sky), correlation)


def _add_differences(flux: Floats, weight: Floats, squares: Floats, count: Floats) -> None:
    """Add a slab's capped, squared differences over their variance to ``squares``, and count them.

    A difference over two channels and one spaxel cancels a continuum and nearly all of its features, so the
    noise is measured on the objects too.
    """
    variance = 1 / np.where(weight > 0, weight, np.float32(np.nan))
    step, variance = flux[2:] - flux[:-2], variance[2:] + variance[:-2]
    for left, right in ((np.s_[..., :-1], np.s_[..., 1:]), (np.s_[..., :-1, :], np.s_[..., 1:, :])):
        square = np.minimum((step[left] - step[right]) ** 2 / (variance[left] + variance[right]), CAP**2)
        total, found = np.nansum(square, axis=0), np.isfinite(square).sum(axis=0)
        for side in (left, right):
            squares[side] += total
            count[side] += found


def _noise_map(squares: Floats, count: Floats, sky: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The noise over STAT in each spaxel, relative to its median on the sky."""
    known = squares > 0
    if not (known & sky).any():
        return np.ones(sky.shape)
    excess = np.log(spread_from_capped(squares / np.maximum(count, 1)))
    excess = np.maximum(excess - np.median(excess[known & sky]), np.log(_QUIETEST))
    return np.exp(smooth_map(excess, known, _SMOOTHING_SPAXELS))


def _covariance(flux: Floats, weight: Floats) -> NDArray[np.float64]:
    """(3, lags): the mean product of two voxels of a slab over their errors. It is NaN without a pair."""
    used, root = (weight > 0).astype(np.float32), np.sqrt(weight)
    # A channel's zero level would pass for correlated noise.
    level = (flux * weight).sum(axis=(1, 2)) / np.maximum(weight.sum(axis=(1, 2)), np.finfo(np.float32).tiny)
    values = np.clip((flux - level[:, None, None]) * root, -CAP, CAP)
    covariance = np.full((3, _LAGS), np.nan)
    for axis, lag in np.ndindex(covariance.shape):
        first = (slice(None),) * axis + (slice(max(flux.shape[axis] - lag, 0)),)
        second = (slice(None),) * axis + (slice(lag, None),)
        if pairs := np.einsum("zyx,zyx->", used[first], used[second]):
            covariance[axis, lag] = np.einsum("zyx,zyx->", values[first], values[second]) / pairs
    return covariance

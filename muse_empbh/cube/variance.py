"""A variance for a cube that has none: a spectrum times an image, measured on the flux."""

import warnings
from collections import deque

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import BlockFunction, Floats
from muse_empbh.errors import InputError

__all__ = ["with_estimated_variance"]

_SAMPLED_VOXELS = 10_000_000
_RUN = 32
"""Channels over which the continuum is taken as constant, and which one line may spoil."""
_MAX_RUNS = 48


def with_estimated_variance(
    read_into: BlockFunction, shape: tuple[int, int, int], has_flux: NDArray[np.bool_]
) -> BlockFunction:
    """Replace the unit weights of ``read_into`` by the inverse of the estimated variance."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # medians over channels and spaxels without data
        spectrum = _channel_variance(read_into, shape, has_flux)
        image = _spaxel_variance(read_into, shape, spectrum)
        typical = np.median(image[image > 0])
        if not np.isfinite(typical):
            raise InputError("the cube has no variance, and is too small to estimate it. Pass --variance.")
        image[np.isnan(image)] = typical
        by_channel = (1 / spectrum).astype(np.float32)[:, None, None]
        # A spaxel that does not vary holds a fill value, not data.
        by_spaxel = np.where(image > 1e-8 * typical, 1 / image, 0).astype(np.float32)
    constant = by_spaxel == 0

    def read_weighted(start: int, flux: Floats, weight: Floats) -> None:
        read_into(start, flux, weight)
        weight *= by_spaxel
        weight *= by_channel[start : start + len(flux)]
        flux[:, constant] = 0

    return read_weighted


def _plane(read_into: BlockFunction, shape: tuple[int, int, int], z: int) -> Floats:
    """One channel, with NaN where there is no data."""
    flux, weight = np.empty((2, 1, *shape[1:]), np.float32)
    read_into(z, flux, weight)
    flux[weight == 0] = np.nan
    return flux[0]


def _channel_variance(
    read_into: BlockFunction, shape: tuple[int, int, int], has_flux: NDArray[np.bool_]
) -> NDArray[np.float64]:
    """The relative variance of each channel, from the curvature across three neighbouring spaxels.

    The curvature ignores extended emission, and the median ignores compact emission.
    """
    y, x = np.nonzero(has_flux[:, :-2] & has_flux[:, 1:-1] & has_flux[:, 2:])
    centres = y * shape[2] + x + 1
    if centres.size == 0:
        return np.ones(shape[0])
    centres = centres[:: 1 + len(centres) * shape[0] // _SAMPLED_VOXELS]
    curvature = np.empty((shape[0], len(centres)), np.float32)
    for z, row in enumerate(curvature):
        flux = _plane(read_into, shape, z).ravel()
        row[:] = 2 * flux[centres] - flux[centres - 1] - flux[centres + 1]
    sizes = []
    for run in np.array_split(curvature, max(1, shape[0] // _RUN)):
        run[:] = np.abs(run - _median(run, axis=0))
        sizes.append(_median(run, axis=0))
    depth = _median(np.array(sizes), axis=0)
    curvature /= np.where(depth > 0, depth, np.nan)
    sigma = np.array([_median(row, axis=0) for row in curvature], np.float64)
    sigma[~(sigma > 0)] = np.nan
    if np.isnan(sigma).all():
        return np.ones(shape[0])

    # In a small field one channel is measured poorly: keep its own value only where it stands out.
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(sigma, 7, constant_values=np.nan), 15)
    smooth = _median(windows, axis=1)
    error = 1.5 / np.sqrt(np.count_nonzero(np.isfinite(curvature), axis=1))
    sigma = np.where(np.abs(np.log(sigma / smooth)) > 2.5 * error, sigma, smooth)
    return np.nan_to_num(sigma / np.nanmedian(sigma), nan=1.0) ** 2


def _spaxel_variance(
    read_into: BlockFunction, shape: tuple[int, int, int], spectrum: NDArray[np.float64]
) -> Floats:
    """Each spaxel's variance over ``spectrum``, from the curvature across channels z - 2, z and z + 2.

    That curvature ignores the continuum, and the median over runs of channels ignores the lines.
    """
    nz, ny, nx = shape
    length = min(_RUN, nz)
    runs = min(nz // length, _MAX_RUNS, max(5, _SAMPLED_VOXELS // (ny * nx)))
    mean_squares = np.empty((runs, ny, nx), np.float32)
    for first, mean_square in zip(np.linspace(0, nz - length, runs).astype(int), mean_squares, strict=True):
        total, count = np.zeros((2, ny, nx), np.float32)
        planes: deque[Floats] = deque(maxlen=5)
        for z in range(first, first + length):
            planes.append(_plane(read_into, shape, z))
            if len(planes) == 5:
                expected = float(spectrum[z - 4] + 4 * spectrum[z - 2] + spectrum[z])
                square = (planes[0] - 2 * planes[2] + planes[4]) ** 2 / expected
                np.add(total, square, out=total, where=square >= 0)
                count += square >= 0
        # Overlapping curvatures are worth about half as many independent ones; this is a χ²'s median.
        mean_square[:] = np.where(count > 2, total / count / (1 - 4 / (9 * count)) ** 3, np.nan)
    return _median(mean_squares, axis=0)


def _median(values: NDArray[np.floating], axis: int) -> Floats:
    """``np.nanmedian``, several times faster on short axes."""
    ordered = np.sort(values, axis=axis)
    count = np.count_nonzero(~np.isnan(ordered), axis=axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, k, axis) for k in ((count - 1) // 2, count // 2))
    return np.squeeze(low + high, axis) / 2

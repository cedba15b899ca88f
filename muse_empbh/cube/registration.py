"""The offset of an exposure from its stack, measured on the noise that the two share.

A stack holds a part of each exposure's noise, whatever its weights and its clipping. So the two correlate at
one offset, even in a field without any object, and a cube that was not stacked correlates at none.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from muse_empbh.cube.cutouts import Box, map_cutouts
from muse_empbh.cube.exposures import Exposure, sampled_channels
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.resources import Resources

_VOXELS, _WIDEST = 1_000_000, 200
"""The two are compared in a box of about this many voxels, which is at most that many spaxels wide."""
_CLIP = 3.0
"""Voxels beyond this many standard deviations are left out, since any two bright objects correlate."""
_SMOOTHING = 0.8
"""The correlation is smoothed by a Gaussian of this σ, in voxels. Resampling spoils the finest waves."""
_CHANNELS = 3
"""The offset is sought within this many channels. A barycentric correction is under one."""
_SIGNIFICANCE = 7.0
"""The correlation must reach this many standard deviations. Chance gives about 5 over all the offsets."""
_SMALLEST, _ERRORS = 0.1, 3
"""An offset along one axis is left at zero if it is under this share of a voxel, or that many errors."""


def measure_offset(stack: Cube, exposure: Exposure, depth: Floats) -> NDArray[np.float64] | None:
    """How far along z, y and x the exposure's coordinates are off, in voxels. None if it was not stacked.

    ``depth`` is the geometric mean of their weights in the `sampled_channels`, and is not zero everywhere.
    """
    box = _shared_box(stack, depth)
    ours, theirs = (
        fft.rfftn(map_cutouts(cube, [box], _noise_of, Resources(threads=1))[0])
        for cube in (stack, exposure.cube)
    )
    # Only the phases are kept, so that the few waves that make up the objects count for no more than others.
    phases = np.sign(theirs * ours.conj())
    correlation = fft.irfftn(ndimage.fourier_gaussian(phases, _SMOOTHING, n=box.shape[-1]), box.shape)
    # What is left of a continuum correlates alike at every offset in wavelength.
    correlation -= np.median(correlation[1 :: max(len(correlation) // 16, 1)], axis=0)
    noise = _spread(correlation)
    lags = np.arange(-_CHANNELS, _CHANNELS + 1)
    near = correlation.take(lags, axis=0, mode="wrap")
    z, y, x = np.unravel_index(near.argmax(), near.shape)
    if not near[z, y, x] > _SIGNIFICANCE * noise:
        return None

    peak, half = np.array([lags[z], y, x]), np.array(box.shape) // 2
    below, above = (
        np.maximum(correlation[*((peak + step * np.eye(3, dtype=int)) % box.shape).T], noise)
        for step in (-1, 1)
    )
    # The peak is a Gaussian, so a parabola through three logarithms gives its centre.
    curvature = np.maximum(np.log(near[z, y, x] ** 2 / (below * above)), 0.1)
    offset = (peak + half) % box.shape - half + np.log(above / below) / (2 * curvature)
    diagonal = np.array(box[:3]) + np.linspace(0, 1, 101)[:, None] * box.shape
    offset += exposure.placement.rounding(diagonal.round()).mean(axis=0)
    error = math.sqrt(2) * _SMOOTHING * noise / near[z, y, x]
    return np.where(np.abs(offset) > max(_SMALLEST, _ERRORS * error), offset, 0)


def _shared_box(stack: Cube, depth: Floats) -> Box:
    """A box in the middle of the spaxels that both cover, at the wavelengths where both are deepest."""
    best = int(depth.sum(axis=(1, 2)).argmax())
    spaxels = np.argwhere(depth[best] > 0)
    middle = spaxels[np.abs(spaxels - np.median(spaxels, axis=0)).sum(axis=1).argmin()]
    low = np.maximum(spaxels.min(axis=0), middle - _WIDEST // 2)
    high = np.minimum(spaxels.max(axis=0) + 1, middle + _WIDEST // 2)
    ny, nx = (fft.next_fast_len(length, real=True) for length in (high - low).tolist())
    nz = min(fft.next_fast_len(_VOXELS // (ny * nx), real=True), stack.shape[0])
    first = np.clip(sampled_channels(stack)[best] - nz // 2, 0, stack.shape[0] - nz)
    return Box(int(first), int(low[0]), int(low[1]), (nz, ny, nx))


def _noise_of(_: int, flux: Floats, weight: Floats) -> Floats:
    """A box in units of its noise, without the mean of each spectrum and of each channel."""
    valid = weight > 0
    for axes in (0, (1, 2)):
        flux -= flux.sum(axes, keepdims=True) / np.maximum(valid.sum(axes, keepdims=True), 1)
        flux *= valid
    flux *= np.sqrt(weight)
    return np.where(np.abs(flux) < _CLIP * _spread(flux[valid]), flux, np.float32(0))


def _spread(values: Floats) -> float:
    """The standard deviation about zero, from the median size of some of the values."""
    some = values.ravel()[:: 1 + values.size // 50_000 * 2]
    return 1.4826 * float(np.median(np.abs(some))) if some.size else 0.0

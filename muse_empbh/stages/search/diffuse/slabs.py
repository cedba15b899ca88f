"""A run of channels, binned into cells, and cleaned of what a wide template would pick up."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh._data import fitted
from muse_empbh.cube.blocks import scan_channels
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.bank import Bank, Slab
from muse_empbh.stages._numerics.convolve import filter_channels, filter_planes, gaussian_taps
from muse_empbh.stages._numerics.profiles import variance_factor, wide_variance
from muse_empbh.stages._numerics.refit import Patterns, refit_patterns
from muse_empbh.stages._numerics.robust import reciprocal, significant
from muse_empbh.stages.products import Stars

Array = NDArray[np.float64]

_SMOOTHING = 8, 6
"""Emission is left out of a fit on the scale of this FWHM in cells and in channels, about 3″ and 8 Å."""
_EMISSION, _OUTSKIRTS, _REACH = 6.0, 1.5, 12
"""The first S/N on that scale, of either sign, marks emission. Its outskirts go with it down to the second
S/N, for at most that many steps."""
_PATCH = 5
"""A channel's residual patterns show in the scatter of patches with this many cells on a side, which is about
a slicer's image."""
_RUNS = 1, 5, 15
"""The patches are summed over this many channels, which suits a sky line, a weak line and a whole band."""
_PATCHY = 2.0
"""A channel is patchy if the patches' variance exceeds that of the noise by this many standard errors."""
_QUARTILE_ERROR = 4.0
"""A variance that is taken from a quartile has this standard error, over the root of the count."""
_REGION = 15
"""Neighbouring channels are compared in regions with this many cells on a side, the size of a large
nebula."""
_SPIKE = 6.0
"""A spectrum is clipped at this S/N for its scatter, so that spikes count but a few lines do not rule it."""
_ROUGH, _SIDE_ERROR = 3.0, 2.3
"""A spectrum is noisy if its variance exceeds 1 by this many standard errors. For one sign, that error is the
second value over the root of the count."""
_COHERENT = fitted("diffuse.coherent")
"""That excess counts this many times, since a pattern is alike over many patches. A large excess gets the
factor again."""


def in_cells(values: np.ndarray, cell: int) -> np.ndarray:
    """The sums over squares of ``cell`` spaxels, along the last two axes."""
    *lead, ny, nx = values.shape
    sums = np.zeros((*lead, -(-ny // cell), -(-nx // cell)), np.float32)
    for y, x in np.ndindex(cell, cell):
        part = values[..., y::cell, x::cell]
        sums[..., : part.shape[-2], : part.shape[-1]] += part
    return sums


def read_slab(
    cube: Cube, stars: Stars | None, channels: slice, counted: range, cell: int, resources: Resources
) -> tuple[Slab, Floats, NDArray[np.int32]]:
    """A slab, its weights before the stars lowered them, and each spaxel's valid ``counted`` channels."""
    _, ny, nx = cube.shape
    shape = (channels.stop - channels.start, -(-ny // cell), -(-nx // cell))
    slab, stated = Slab(*np.zeros((2, *shape), np.float32)), np.zeros(shape, np.float32)
    valid = np.zeros((ny, nx), np.int32)

    def add(start: int, flux: Floats, weight: Floats) -> None:
        block = slice(start - channels.start, start - channels.start + len(flux))
        valid[:] += (weight[max(counted.start - start, 0) : max(counted.stop - start, 0)] > 0).sum(axis=0)
        stated[block] = in_cells(weight, cell)
        weight = stars.trusted(start, np.s_[0:ny, 0:nx], weight) if stars else weight
        slab.weight[block] = in_cells(weight, cell)
        slab.flux[block] = in_cells(flux * weight, cell) * reciprocal(slab.weight[block])

    scan_channels(cube, add, resources, channels.start, channels.stop)
    return slab, stated, valid


def refit_beside_emission(
    slab: Slab, stated: Floats, patterns: Patterns, sky: NDArray[np.bool_], correlation: Array
) -> None:
    """Mend the channels of strong emission, whose hollows would enter the null sample.

    ``stated`` are the weights before any was lowered.
    """
    across, along = (gaussian_taps(fwhm) for fwhm in _SMOOTHING)
    signal, weight = (
        filter_channels(filter_planes(values * sky, across)[:, ::2, ::2], along)
        for values in (slab.flux * slab.weight, slab.weight)
    )
    # The square of a Gaussian sums to 1/√2 as much along each of three axes.
    scores = signal * np.sqrt(reciprocal(weight * np.float32(wide_variance(correlation[1:]) / 8**0.5)))
    emission = np.zeros(scores.shape, bool)
    for signed in (scores, -scores):
        peaks = (signed > _EMISSION) & (
            signed >= ndimage.maximum_filter1d(np.abs(scores).max(axis=(1, 2)), 5)[:, None, None] / 2
        )
        if peaks.any():
            emission |= ndimage.binary_dilation(peaks, iterations=_REACH, mask=signed > _OUTSKIRTS)
    emission = (
        ndimage.maximum_filter(emission, 3).repeat(2, axis=1).repeat(2, axis=2)[:, : len(sky), : sky.shape[1]]
    )
    patterns = patterns._replace(levelled=patterns.levelled | emission.any(axis=(1, 2)))
    slab.flux[:] = refit_patterns(slab.flux, stated, sky & ~emission & (slab.weight > stated / 2), patterns)


def pattern_doubt(slab: Slab, on_sky_line: NDArray[np.bool_], correlation: Array) -> Array:
    """What to divide each channel's weight by, for its scatter on a large scale.

    Off the sky lines only the quieter sign counts, since a nebula may fill the field.
    """
    sums = [
        in_cells(values, _PATCH).reshape(len(values), -1) for values in (slab.flux * slab.weight, slab.weight)
    ]
    excess = np.zeros(len(slab.flux))
    for channels in _RUNS:
        signal, weight = (
            ndimage.convolve1d(values, np.ones(channels), axis=0, mode="constant") for values in sums
        )
        variance = wide_variance(correlation[1:]) * variance_factor(np.ones(channels), correlation[0])
        scores = np.sort(
            np.where(weight > 0, signal * np.sqrt(reciprocal(variance * weight)), np.nan), axis=1
        )
        count = np.maximum((weight > 0).sum(axis=1), 1)
        # The quartiles, which a few sources do not move. Those of a normal law lie 0.6745 from its mean.
        low, high = (
            np.take_along_axis(scores, np.column_stack([count // 4, count - 1 - count // 4]), axis=1).T
            / 0.6745
        )
        scatter = np.where(on_sky_line, (high - low) / 2, np.minimum(high, -low))
        own = significant(np.fmax(scatter, 1) ** 2 - 1, _PATCHY * _QUARTILE_ERROR / np.sqrt(count))
        excess = np.maximum(excess, ndimage.maximum_filter1d(own, max(channels // 2, 3)))
    return 1 + _COHERENT * excess * (1 + _COHERENT * excess)


def spike_doubt(slab: Slab, on_sky_line: NDArray[np.bool_], correlation: Array) -> Array:
    """The divisor of a sky line's weight, if its regions differ from the next channels', unlike a nebula."""
    signal, weight = (
        in_cells(v, _REGION).reshape(len(v), -1) for v in (slab.flux * slab.weight, slab.weight)
    )
    taps = np.array([-1.0, 2, -1])
    step = ndimage.convolve1d(signal * reciprocal(weight), taps, axis=0)
    variance = ndimage.convolve1d(reciprocal(weight), taps**2, axis=0) * wide_variance(correlation[1:])
    count = np.maximum((weight > 0).sum(axis=1), 1)
    power = (step**2 * reciprocal(variance) * (weight > 0)).sum(axis=1) / count
    excess = significant(np.maximum(power - 1, 0), _ROUGH * np.sqrt(2 / count)) * on_sky_line
    return 1 + _COHERENT * ndimage.maximum_filter1d(excess, 3)


def distrust_places(slab: Slab, bank: Bank, fwhm: float) -> None:
    """Lower the weight of the cells whose spectra scatter to both sides, as seen through ``fwhm`` cells."""
    [scores] = replace(bank, widths=(1.0,)).scores(slab, fwhm)
    count = np.maximum(np.count_nonzero(scores, axis=0), 1)
    np.clip(scores, -_SPIKE, _SPIKE, out=scores)
    variance = (
        2 * np.minimum(*(np.square(np.maximum(sign * scores, 0)).sum(axis=0) for sign in (1, -1))) / count
    )
    excess = significant(np.maximum(variance - 1, 0), _ROUGH * _SIDE_ERROR / np.sqrt(count))
    slab.weight[:] /= 1 + _COHERENT * ndimage.maximum_filter(excess, 2 * round(fwhm) + 1)

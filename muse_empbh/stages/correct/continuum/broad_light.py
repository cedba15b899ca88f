"""Light that covers the whole field: sky that was not subtracted, and the halo of a star outside the field.

In each channel it is modelled as a level plus an amplitude times one smooth image. It is taken out before the
spaxels' own continua are fitted. Otherwise it would pass for an object, and the small errors of so many fits,
which all have one sign, would shift every score.

A nebula that fills a field under a halo loses its smooth part with it. A halo of many thousand times the
noise is too steep for the model, and the run then warns that it found no empty sky.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggrid2d, legvander2d
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh._blas import blas_threads
from muse_empbh._data import fitted
from muse_empbh.cube.model import Cube, Floats, RowWise, Spans
from muse_empbh.jit import kernel, uint64
from muse_empbh.stages._numerics.convolve import filter_plane, fold
from muse_empbh.stages._numerics.profiles import typical_profile
from muse_empbh.stages._numerics.robust import (
    SIGMA_PER_MAD,
    evenly,
    reciprocal,
    row_median,
    running_quantile,
    spread,
)

Image = NDArray[np.float64]

_SAMPLED_CHANNELS = 64
"""The first image of the field is the mean of this many channels, so its noise is an eighth of a voxel's."""
_SAMPLED_SPAXELS = 4000
"""The light is fitted to this many spaxels, which give its level to 2 % of a voxel's noise."""
_DEGREES = (2, 4, 6)
"""Polynomials of these degrees are tried as the image of the scattered light."""
_WIDTHS_PER_DEGREE = 2.5
"""The field must be this many FSF widths across for each degree, or the fit could follow a galaxy."""
_LEAST_GAIN = fitted("broad_light.least_gain")
"""A level or a polynomial is accepted if it divides the smoothed image's scatter by this much."""
_CLIP_ITERATIONS, _CLIP_SIGMA = 6, 3
"""The polynomial is fitted this often, each time without the spaxels this many sigma from the last fit."""
_REFITS = 2
"""Each channel's amplitude is corrected this often, without the spaxels that are that many sigma off."""
_EDGE_SPAXELS = 3
"""Scattered light is brightest within this many spaxels of the field's edge."""
_SKY_LINE_VARIANCE, _BETWEEN_SKY_LINES = 1.15, 0.2
"""A channel holds a sky line if its variance is this many times that quantile of the channels nearby."""


@dataclass(frozen=True, eq=False)
class BroadLight:
    """Call `measure_and_subtract` on every block of the cube, and then ask for the `correction`."""

    image: Floats
    """The flattened image of the scattered light, with a mean of 0 over ``spaxels``. A flat sky has none."""
    spaxels: NDArray[np.intp]
    """The flat indices of a sample of the spaxels that hold no object."""
    measured: NDArray[np.float64]
    """(3, nz): each channel's level, the image's amplitude, and the typical variance."""

    def measure_and_subtract(self, start: int, flux: Floats, weight: Floats) -> None:
        """Fit each channel of a block by itself, and take that fit out of ``flux``."""
        values, weights = (
            block.reshape(len(block), -1).take(self.spaxels, axis=1) for block in (flux, weight)
        )
        values[weights == 0] = weights[weights == 0] = np.nan
        image = self.image[self.spaxels]
        amplitude = _fit_amplitude(values, image) if image.any() else np.zeros(len(flux), np.float32)
        level = row_median(values - amplitude[:, None] * image)
        self.measured[:, start : start + len(flux)] = level, amplitude, 1 / row_median(weights)
        terms = np.nan_to_num(np.column_stack([level, amplitude])).astype(np.float32)
        _subtract(flux, np.array([[0, len(self.image)]]), terms, self.image)

    def correction(self, window: int) -> RowWise:
        """The correction that subtracts the light from the cube.

        A halo has the narrow lines of its star, so each channel's own fit is subtracted. Of a flat sky, only
        the lines that STAT shows and a running median over ``window`` channels are, since any other narrow
        feature may be a nebula's.
        """
        level, amplitude, variance = self.measured
        if not self.image.any():
            on_line = variance > _SKY_LINE_VARIANCE * running_quantile(variance, window, _BETWEEN_SKY_LINES)
            # With the end values repeated, a running median follows a slope right to the ends.
            between = running_quantile(np.where(on_line, np.nan, level), window, mode="nearest")
            level = np.where(on_line, level, between)
        terms = np.nan_to_num(np.column_stack([level, amplitude])).astype(np.float32)

        def subtract(start: int, flux: Floats, weight: Floats, spans: Spans) -> None:
            _subtract(flux, spans, terms[start:], self.image)

        return RowWise(subtract)


def _fit_amplitude(values: Floats, image: Floats) -> Floats:
    """The slope of each channel's ``values`` against the image, with little regard for bright lines."""
    valid = np.isfinite(values)
    centred = (image - ((image * valid).sum(axis=1) * reciprocal(valid.sum(axis=1)))[:, None]) * valid
    weights = (centred * reciprocal((centred**2).sum(axis=1))[:, None]).astype(np.float32)
    amplitude = np.nansum(values * weights, axis=1)
    for _ in range(_REFITS):
        residual = values - amplitude[:, None] * image
        residual -= row_median(residual.copy())[:, None]
        limit = (_CLIP_SIGMA * SIGMA_PER_MAD * row_median(np.abs(residual)))[:, None].astype(np.float32)
        amplitude += np.sum(residual * weights, axis=1, where=np.abs(residual) < limit)
    return amplitude


def find_broad_light(cube: Cube) -> BroadLight | None:
    """Look at a few channels, and return the model to fit if a level or a smooth surface describes them."""
    image, valid = _first_image(cube)
    if not valid.any():
        return None
    fsf = fold(typical_profile(cube))

    def scatter(model: Image) -> float:
        return spread(filter_plane(((image - model) * valid).astype(np.float32), fsf)[valid])

    level, model = np.full_like(image, np.median(image[valid])), np.zeros_like(image)
    halo = min(_halos(cube, image, valid), key=scatter, default=level)
    for candidate in (level, halo):
        if _LEAST_GAIN * scatter(candidate) < scatter(model):
            model = candidate
    if not model.any():
        return None
    residual = np.abs(image - model)
    sky = valid & (residual <= _CLIP_SIGMA * spread(residual[valid]))
    spaxels = evenly(np.flatnonzero(sky), _SAMPLED_SPAXELS)
    shape = np.zeros(model.size) if model is level else model.ravel() - model.flat[spaxels].mean()
    return BroadLight(shape.astype(np.float32), spaxels, np.full((3, cube.shape[0]), np.nan))


def _first_image(cube: Cube) -> tuple[Image, NDArray[np.bool_]]:
    """The mean of a few channels, and where it has data."""
    total, count = np.zeros((2, *cube.shape[1:]))
    for z in evenly(np.arange(cube.shape[0]), _SAMPLED_CHANNELS):
        flux, weight = cube.read(z, z + 1)
        total += flux[0]
        count += weight[0] > 0
    return total * reciprocal(count), count > 0


def _halos(cube: Cube, image: Image, valid: NDArray[np.bool_]) -> list[Image]:
    """The smooth fits to the image that may be scattered light."""
    side = min(valid.shape) * cube.pixel_scale / np.median(cube.fsf.fwhm)
    fits = [_polynomial(image, valid, degree) for degree in _DEGREES if side > _WIDTHS_PER_DEGREE * degree]
    return [fit for fit in fits if _is_brightest_at_edge(fit, valid)]


def _polynomial(image: Image, valid: NDArray[np.bool_], degree: int) -> Image:
    """The polynomial in x and y that follows most of the image, with the objects clipped."""
    y, x = (np.linspace(-1, 1, size) for size in image.shape)
    sample = evenly(np.flatnonzero(valid), _SAMPLED_SPAXELS)
    rows, columns = np.divmod(sample, len(x))
    terms, values = legvander2d(y[rows], x[columns], (degree, degree)), image.flat[sample]
    used = np.ones(len(sample), bool)
    with blas_threads(1):  # a threaded product adds up in another order
        for _ in range(_CLIP_ITERATIONS):
            fit = np.linalg.lstsq(terms[used].T @ terms[used], terms[used].T @ values[used])[0]
            residual = values - terms @ fit
            used = np.abs(residual) <= _CLIP_SIGMA * spread(residual)
    return leggrid2d(y, x, fit.reshape(degree + 1, -1))


def _is_brightest_at_edge(surface: Image, valid: NDArray[np.bool_]) -> bool:
    """Scattered light comes from outside the field. A surface that peaks inside it is a galaxy."""
    inside = ndimage.binary_erosion(ndimage.binary_fill_holes(valid), iterations=_EDGE_SPAXELS)
    return not inside.flat[np.argmax(np.abs(surface) * valid)]


@kernel
def _subtract(flux: Floats, spans: Spans, terms: Floats, image: Floats) -> None:
    """``terms`` holds each channel's level and amplitude. The voxels without data change too."""
    for z in range(len(flux)):
        plane, level, amplitude = flux[z].reshape(-1), terms[z, 0], terms[z, 1]
        for span in range(len(spans)):
            for i in range(uint64(spans[span, 0]), uint64(spans[span, 1])):
                plane[i] -= level + amplitude * image[i]

"""A line's narrow-band image out to several arcseconds: its radial profile, and its curve of growth."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.jit import allocating_part, kernel, part, uint64
from muse_empbh.stages._numerics.algebra import dot, median, variance_of
from muse_empbh.stages._numerics.profiles import LEAST_VARIANCE
from muse_empbh.stages._numerics.robust import SIGMA_PER_MAD
from muse_empbh.stages.annotate.measure.halo import Halo, Rings, Total, total_flux
from muse_empbh.stages.annotate.measure.records import Guess, Image
from muse_empbh.stages.annotate.measure.voxels import Voxels, collapse, occupy, side_of

Array = NDArray[np.float64]

_RINGS_PER_ROOT = 7
"""Rings within one FWHM of the line. Their number goes as the root of the radius."""
_OUTSIDE = 2.5
"""FWHM of the line beyond which the image should be round, and is searched for other things."""
_PATCH = 1.7
"""FWHM of the FSF: the side of the patches in which it is."""
_STRANGER = 4.5
"""Standard deviations from its ring at which a patch holds something else, such as a star's absorption
line."""
_PATCHY = 1.25
"""The patches' scatter over their noise, beyond which the sky's residuals count as noise. Fitted."""
_LEAST_RADIUS, _LOOK_AHEAD = 2.0, 1.5
"""FWHM of the FSF: the smallest aperture of the curve of growth, and the width of the ring that may extend
it."""
_FLAT_SNR = 15
"""S/N from which a line's wings count as much as its peak in the wide image: a halo may be broader.
Fitted."""
_FEWEST_RINGS = 4
"""That a profile needs, to fix a flux, a pedestal and a shape."""
_STILL_RISING = 1.0
"""Standard errors that this ring's flux must reach."""


class Growth(NamedTuple):
    """The flux in the circle at which the curve of growth stops rising, and its radius in spaxels."""

    flux: float
    error: float
    radius: float


def look_around(
    box: Voxels, image: Image, line: Array, start: int, stop: int, guess: Guess, lags: Array, inflation: float
) -> tuple[Total, Growth]:
    """From the whole box: the total flux over that of the fitted image, and the curve of growth.

    ``line`` peaks at 1, and is summed from ``start`` to ``stop``. The noise has the correlation ``lags``
    along the spectrum, and that on the sky multiplies the variance of a wide sum by ``inflation``.
    """
    images, fitted = _wide_images(box, image, line, start, stop, lags, inflation)
    rings = _radial_profile(images, image.moffat, guess.reach, guess.fsf)
    if len(rings.radius) < _FEWEST_RINGS:
        return Total(1, 0, Halo()), Growth(np.nan, np.nan, np.nan)
    total = total_flux(rings, 2 * math.exp(image.moffat[3]), guess.fsf, guess.beta, guess.halo_scale)
    if guess.rigid or not (total.flux > 0 and fitted > 0):
        total, fitted = Total(1, total.shape_variance, Halo()), 1
    growth = _curve_of_growth(images[2], images[3], _circles(math.isqrt(len(box.used))), guess.fsf)
    return Total(total.flux / fitted, *total[1:]), growth


@kernel
def _wide_images(
    box: Voxels, image: Image, shape: Array, start: int, stop: int, lags: Array, inflation: float
) -> tuple[Array, float]:
    """Those of `collapse`, with the variances of wide sums, and the fitted image's flux in the first."""
    line, flat, quiet = np.zeros(len(shape)), np.zeros(len(shape)), np.empty(len(shape), np.bool_)
    for z in range(len(shape)):
        quiet[z] = image.quiet[z]
    occupy(quiet, start, stop)
    for z in range(start, stop):
        line[z], flat[z] = min(shape[z] * (1 + 1 / (_FLAT_SNR**2 * image.faintness)), 1.0), 1
    images = collapse(box, line, quiet, start, stop)
    of_line = inflation * max(variance_of(line, flat, lags) / dot(line, line), LEAST_VARIANCE)
    of_sum = inflation * max(variance_of(flat, flat, lags) / (stop - start), LEAST_VARIANCE)
    for k in range(uint64(len(box.used))):
        images[1, k] /= of_line
        images[3, k] *= of_sum
    wide, side, fitted = side_of(box.used), side_of(image.held), 0.0
    for y in range(side):
        fitted += dot(
            image.held[y * side : (y + 1) * side], images[0, y * wide + (wide - side) // 2 * (wide + 1) :]
        )
    return images, fitted


@kernel
def _radial_profile(images: Array, moffat: Array, reach: int, fsf: float) -> Rings:
    """The means of the first image in rings shaped as ``moffat`` is. Other things are blanked in all four."""
    image, weight, wide = images[0], images[1], side_of(images[0])
    size, across, skewed, count = 2 * math.exp(moffat[3]), moffat[5], moffat[6], 0
    squared, ring = np.empty(len(image)), np.empty(len(image), np.intp)
    # In units of the size. Each ellipse has the area of the circle.
    scale = 1 / (size * size * math.sqrt(1 - across * across - skewed * skewed))
    for y in range(wide):
        for x in range(wide):
            k, dy, dx = (
                uint64(y * wide + x),
                y - wide // 2 + reach - moffat[2],
                x - wide // 2 + reach - moffat[1],
            )
            squared[k] = scale * abs((1 + across) * dx * dx + (1 - across) * dy * dy + 2 * skewed * dx * dy)
            ring[k] = int(_RINGS_PER_ROOT * math.sqrt(math.sqrt(squared[k])))
            count = max(count, ring[k] + 1)
    sums = _ring_sums(image, weight, squared, ring, count)
    scatter = _blank_strangers(images, squared, ring, sums, int(_PATCH * fsf) // 2)
    sums = _ring_sums(image, weight, squared, ring, count)

    rings, used = np.empty((3, count)), 0
    for k in range(count):
        if sums[0, k] > 0:
            # A ring stands for the radius at which a Moffat of β = 3 has its mean, or it would be too bright.
            radius = size * math.sqrt(max((sums[2, k] / sums[0, k]) ** (-1 / 3) - 1, 0.0))
            patchy = scatter if radius > fsf and scatter > _PATCHY else 1.0
            rings[0, used], rings[1, used] = radius, sums[1, k] / sums[0, k]
            rings[2, used] = sums[0, k] / (patchy * patchy)
            used += 1
    return Rings(rings[0, :used], rings[1, :used], rings[2, :used])


@allocating_part
def _ring_sums(image: Array, weight: Array, squared: Array, ring: np.ndarray, count: int) -> Array:
    """Of the weights, and of their products with the image and with a Moffat profile of β = 3."""
    sums = np.zeros((3, count))
    for k in range(uint64(len(ring))):
        own, bell = uint64(ring[k]), 1 / (1 + squared[k])
        sums[0, own] += weight[k]
        sums[1, own] += weight[k] * image[k]
        sums[2, own] += weight[k] * bell * bell * bell
    return sums


@allocating_part
def _blank_strangers(images: Array, squared: Array, ring: np.ndarray, sums: Array, half: int) -> float:
    """Blank the outer patches that stand out from their rings. Returns their scatter over their noise."""
    image, weight, wide = images[0], images[1], side_of(images[0])
    # Of the weighted residual and of the weight: the sums from the image's corner.
    residuals, weights = np.zeros((wide + 1, wide + 1)), np.zeros((wide + 1, wide + 1))
    for y in range(wide):
        residual = total = 0.0
        for x in range(wide):
            k = y * wide + x
            if weight[k] > 0:
                residual += weight[k] * (image[k] - sums[1, ring[k]] / sums[0, ring[k]])
                total += weight[k]
            residuals[y + 1, x + 1] = residuals[y, x + 1] + residual
            weights[y + 1, x + 1] = weights[y, x + 1] + total

    patches, sample, outside = np.zeros((wide, wide)), np.empty(len(image)), 0
    for y in range(wide):
        for x in range(wide):
            if weight[y * wide + x] > 0 and squared[y * wide + x] > _OUTSIDE**2:
                variance = max(_square(weights, y, x, half), weight[y * wide + x])
                patches[y, x] = abs(_square(residuals, y, x, half)) / math.sqrt(variance)
                if outside % 3 == 0:
                    sample[outside // 3] = patches[y, x]
                outside += 1
    scatter = max(SIGMA_PER_MAD * median(sample[: (outside + 2) // 3]), 1.0) if outside else 1.0
    for y in range(wide):
        for x in range(wide):
            if patches[y, x] > _STRANGER * scatter:
                _blank_patch(weight, squared, y, x, half)
    for k in range(uint64(len(image))):
        images[2, k] *= weight[k] > 0
        images[3, k] *= weight[k] > 0
    return scatter


@part
def _blank_patch(weight: Array, squared: Array, y: int, x: int, half: int) -> None:
    """But for the part of it that lies on the line."""
    wide = side_of(weight)
    for v in range(max(y - half, 0), min(y + half + 1, wide)):
        for k in range(v * wide + max(x - half, 0), v * wide + min(x + half + 1, wide)):
            weight[k] *= squared[k] <= _OUTSIDE**2


@part
def _square(corner_sums: Array, y: int, x: int, half: int) -> float:
    last = len(corner_sums) - 1
    top, bottom = corner_sums[max(y - half, 0)], corner_sums[min(y + half + 1, last)]
    left, right = uint64(max(x - half, 0)), uint64(min(x + half + 1, last))
    return bottom[right] - bottom[left] - top[right] + top[left]


@kernel
def _curve_of_growth(image: Array, variance: Array, circles: Array, fsf: float) -> Growth:
    """The flux in growing circles about the middle of a flat image."""
    last, ahead = len(circles) - 1, max(round(_LOOK_AHEAD * fsf), 1)
    radius = min(round(_LEAST_RADIUS * fsf), last)
    while radius + ahead <= last:
        inner, outer = circles[radius], circles[radius + ahead]
        gain, noise = (
            dot(outer, image) - dot(inner, image),
            math.sqrt(dot(outer, variance) - dot(inner, variance)),
        )
        if not gain > _STILL_RISING * noise:
            break
        radius += 1
    return Growth(dot(circles[radius], image), math.sqrt(dot(circles[radius], variance)), float(radius))


@lru_cache(8)
def _circles(side: int) -> Array:
    """(radii, spaxels): the share of each spaxel within 0, 1, 2... spaxels of the middle."""
    radius, edges = np.arange(1.0, side // 2 + 1)[:, None, None], np.arange(side + 1) - side // 2 - 0.5

    def under_arc(x: Array) -> Array:
        return (x * np.sqrt(radius**2 - x**2) + radius**2 * np.arcsin(x / radius)) / 2

    # The circle's area in the rectangle from its centre to each corner of a spaxel, signed by the quadrant.
    width, height = np.minimum(np.abs(edges), radius), np.minimum(np.abs(edges[:, None]), radius)
    level = np.minimum(np.sqrt(radius**2 - height**2), width)
    area = (level * height + under_arc(width) - under_arc(level)) * np.sign(edges[:, None] * edges)
    shares = np.diff(np.diff(area, axis=1), axis=2).reshape(len(area), -1)
    return np.vstack([np.zeros(side * side), shares])

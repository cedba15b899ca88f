"""A line's narrow-band image out to several arcseconds: its radial profile, and its curve of growth."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh.stages._numerics.profiles import variance_factor, wide_variance
from muse_empbh.stages._numerics.robust import reciprocal, spread
from muse_empbh.stages.measure.halo import Halo, Rings, Total, total_flux
from muse_empbh.stages.measure.models import Fit
from muse_empbh.stages.measure.records import Correlation, Guess, Image
from muse_empbh.stages.measure.spectrum import LEAST_QUIET
from muse_empbh.stages.measure.voxels import Voxels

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
    voxels: Voxels, image: Image, spectral: Fit, channels: slice, guess: Guess, correlation: Correlation
) -> tuple[Total, Growth]:
    """From the whole box: the total flux over that of the fitted image, and the curve of growth."""
    wide = math.isqrt(len(voxels.used))
    margin, quiet = wide // 2 - guess.reach, image.quiet.copy()
    quiet[max(channels.start - 2, 0) : channels.stop + 2] = False
    quiet &= quiet.sum() >= LEAST_QUIET
    line = np.zeros(len(quiet))
    line[channels] = np.minimum(
        spectral.jacobian[0, channels] * (1 + 1 / (_FLAT_SNR**2 * image.faintness)), 1
    )
    unknown = Total(1, 0, Halo()), Growth(np.nan, np.nan, np.nan)
    if not line.any():
        return unknown
    along_z, spatial = np.array(correlation[0]), wide_variance(np.array(correlation[1:]))
    band, weight, summed, variance = voxels.images(line, channels, quiet).reshape(4, wide, wide)
    weight /= spatial * variance_factor(line[channels], along_z)

    moffat = image.fit.values + margin * np.array([0, 1, 1, 0, 0, 0, 0, 0])
    rings, strangers = _radial_profile(band, weight, moffat, guess.fsf)
    if len(rings.radius) < _FEWEST_RINGS:
        return unknown
    total = total_flux(rings, 2 * np.exp(moffat[3]), guess.fsf, guess.beta, guess.halo_scale)
    fitted = image.held.dot(band[margin : wide - margin, margin : wide - margin].ravel())
    if guess.rigid or not (total.flux > 0 and fitted > 0):
        total, fitted = Total(1, total.shape_variance, Halo()), 1

    variance *= spatial * variance_factor(np.ones_like(line[channels]), along_z)
    usable = (weight > 0) & ~strangers
    growth = _curve_of_growth(summed * usable, variance * usable, guess.fsf)
    return total._replace(flux=total.flux / fitted), growth


def _radial_profile(
    image: Array, weight: Array, moffat: Array, fsf: float
) -> tuple[Rings, NDArray[np.bool_]]:
    """The means in rings shaped as ``moffat`` is, and the spaxels that hold other things.

    The images are square, and ``weight`` allows for the correlation of the noise over many spaxels.
    """
    size, (across, skewed) = 2 * np.exp(moffat[3]), moffat[5:7]
    dy, dx = np.arange(len(image))[:, None] - moffat[2], np.arange(len(image)) - moffat[1]
    squared = (1 + across) * dx**2 + (1 - across) * dy**2 + 2 * skewed * dx * dy
    squared /= np.sqrt(1 - across**2 - skewed**2)  # each ellipse then has the area of the circle
    ring = (_RINGS_PER_ROOT * np.sqrt(np.sqrt(squared) / size)).astype(np.intp)

    def sums(values: Array) -> Array:
        return np.bincount(ring.ravel(), values.ravel()).astype(float)

    outside, side = (squared > (_OUTSIDE * size) ** 2) & (weight > 0), int(_PATCH * fsf) | 1
    residual = weight * (image - (sums(weight * image) * reciprocal(sums(weight)))[ring])
    signal, variance = _band(len(image), side) @ np.array([residual, weight]) @ _band(len(image), side)
    patches = signal * np.sqrt(reciprocal(variance))
    scatter = np.fmax(spread(patches[outside][::3]), 1)
    strangers = outside & (np.abs(patches) > _STRANGER * scatter)
    if strangers.any():
        strangers = ndimage.maximum_filter(strangers, side) & outside
        weight = weight * ~strangers

    total = sums(weight)
    used = total > 0
    bell = 1 / (1 + squared / size**2)
    # A ring stands for the radius at which a Moffat profile of β = 3 has its mean, or it would be too bright.
    level, value = (sums(weight * values)[used] / total[used] for values in (bell * bell * bell, image))
    radius = size * np.sqrt(np.maximum(level ** (-1 / 3) - 1, 0))
    patchy = np.where((radius > fsf) & (scatter > _PATCHY), scatter, 1)
    return Rings(radius, value, total[used] / patchy**2), strangers


def _curve_of_growth(image: Array, variance: Array, fsf: float) -> Growth:
    """The flux in growing circles about the middle of a square image."""
    circles = _circles(len(image))
    flux, variances = circles @ image.ravel(), circles @ variance.ravel()
    last, ahead = len(circles) - 1, max(round(_LOOK_AHEAD * fsf), 1)
    radius = min(round(_LEAST_RADIUS * fsf), last)
    while radius + ahead <= last:
        gain, noise = (
            flux[radius + ahead] - flux[radius],
            np.sqrt(variances[radius + ahead] - variances[radius]),
        )
        if not gain > _STILL_RISING * noise:
            break
        radius += 1
    return Growth(flux[radius], np.sqrt(variances[radius]), radius)


@lru_cache(32)
def _band(size: int, width: int) -> Array:
    """The matrix that sums each ``width`` neighbours."""
    return (np.abs(np.arange(size)[:, None] - np.arange(size)) <= width // 2).astype(float)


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

"""A line's narrow-band image out to several arcseconds: its radial profile, and its curve of growth."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh.stages._numerics.robust import reciprocal, spread
from muse_empbh.stages.measure.halo import Rings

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
_STILL_RISING = 1.0
"""Standard errors that this ring's flux must reach."""


class Growth(NamedTuple):
    """The flux in the circle at which the curve of growth stops rising, and its radius in spaxels."""

    flux: float
    error: float
    radius: float


def radial_profile(image: Array, weight: Array, moffat: Array, fsf: float) -> tuple[Rings, NDArray[np.bool_]]:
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


def curve_of_growth(image: Array, variance: Array, fsf: float) -> Growth:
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
    from photutils.aperture import CircularAperture

    apertures = (CircularAperture((side // 2, side // 2), radius) for radius in range(1, side // 2 + 1))
    shares = [aperture.to_mask(method="exact").to_image((side, side)).ravel() for aperture in apertures]
    return np.array([np.zeros(side * side), *shares])

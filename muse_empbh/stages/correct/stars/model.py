"""One star as a spectrum times an image that changes slowly with wavelength."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.stages._numerics.discs import disc_profile
from muse_empbh.stages._numerics.robust import reciprocal, running_quantile, spread

Array = NDArray[np.float64]

BIN, _BAND = 24, 16
"""Channels in a bin, about a nebula's line; and bins in a band, over which the FSF changes by a few per
cent."""
CORE, _OWN_IMAGE = 1.5, 2.5
"""FWHM of the FSF: the radius that gives a star's spectrum, and that beyond which its image is taken as
round."""
_OWN_SIDE = 0.4
"""Share of the way to another star, up to which the light is this one's."""
_FAINTEST_WING, _FURTHEST = 0.003, 20
"""Where a star's image ends: at this share of a voxel's noise, or at this many FWHM of the FSF."""
_CLEAR = 3
"""The wings' brightness over the scatter of the sky, down to which they are measured, and not the FSF's."""
_MOST_WINGS = 4
"""Factor by which wings may exceed the FSF's. More is a galaxy under the star."""
_STEADY = 0.25
"""Share of the continuum by which a bin may stand out and still give the image. A nebula lies at a quasar's
lines."""
_LEAST_SNR = 30
"""That a band's image must have. A quasar may be dark in the blue."""


class Star(NamedTuple):
    """The light of a star in the spaxels ``window``."""

    window: tuple[slice, slice]
    images: Floats
    """One for each band, with a peak near 1."""
    band: Array
    """(nz,): each channel's place among the bands."""
    spectrum: Floats

    def within(self, spaxels: tuple[slice, slice]) -> "Star":
        """Its part in some spaxels of the cube, which may be empty."""
        rows, columns = (
            slice(low := max(own.start, other.start), max(min(own.stop, other.stop), low))
            for own, other in zip(self.window, spaxels, strict=True)
        )
        return self._replace(
            window=(rows, columns), images=self.images[:, *relative((rows, columns), self.window)]
        )

    def light(self, start: int, amplitude: Floats) -> Floats:
        """Its image in the channels from ``start`` on, times ``amplitude``."""
        place = self.band[start : start + len(amplitude)]
        below = np.clip(place.astype(int), 0, max(len(self.images) - 2, 0))
        above, share = np.minimum(below + 1, len(self.images) - 1), (place - below).astype(np.float32)
        return (
            self.images[below] * (amplitude * (1 - share))[:, None, None]
            + self.images[above] * (amplitude * share)[:, None, None]
        )


def around(cube: Cube, peak: tuple[int, int], reach: int) -> tuple[slice, slice]:
    """The spaxels of the cube within ``reach`` of a peak along each axis."""
    (y, x), (_, ny, nx) = peak, cube.shape
    return np.s_[max(y - reach, 0) : min(y + reach + 1, ny), max(x - reach, 0) : min(x + reach + 1, nx)]


def relative(part: tuple[slice, slice], whole: tuple[slice, slice]) -> list[slice]:
    """Some spaxels of the cube, as counted from the corner of a larger window."""
    return [
        slice(own.start - other.start, own.stop - other.start) for own, other in zip(part, whole, strict=True)
    ]


def fsf_at(cube: Cube, y: int, x: int, channels: slice = slice(None)) -> tuple[float, float]:
    """The mean FWHM, in spaxels, and β."""
    field = cube.fsf.field_at(y, x)
    return float(cube.fsf.fwhm[field, channels].mean()) / cube.pixel_scale, float(
        cube.fsf.beta[field, channels].mean()
    )


def without_spectrum(
    cube: Cube,
    mean: Floats,
    weight: Floats,
    edges: NDArray[np.int_],
    peak: tuple[int, int],
    peaks: list[tuple[int, int]],
    brightness: float,
) -> Star | None:
    """A star without its spectrum. None if no band shows it well."""
    (y, x), nz = peak, cube.shape[0]
    fwhm, beta = fsf_at(cube, y, x)
    radii = np.arange(math.ceil(_FURTHEST * fwhm))
    wings = disc_profile(radii, 0, fwhm, beta)
    reach = max(
        int(np.count_nonzero(brightness * wings / wings[0] > _FAINTEST_WING)), math.ceil(_OWN_IMAGE * fwhm)
    )
    window = around(cube, peak, reach)
    dy, dx = np.mgrid[window] - np.array(peak)[:, None, None]
    values, weights = np.array(mean[:, *window]), np.array(weight[:, *window])

    away_y, away_x = np.subtract(peaks, peak).T
    own = (dy[..., None] * away_y + dx[..., None] * away_x <= _OWN_SIDE * (away_y**2 + away_x**2)).all(
        axis=-1
    )

    core = np.exp2(-4 * (dy**2 + dx**2) / fwhm**2).astype(np.float32)
    seen = ((weights > 0) * core**2).sum(axis=(1, 2))
    amplitude = np.where(seen > seen.max() / 2, (values * core).sum(axis=(1, 2)) * reciprocal(seen), np.nan)
    level = running_quantile(np.abs(amplitude), _BAND) * np.sign(np.nansum(amplitude))
    amplitude = np.where(np.abs(amplitude - level) < _STEADY * np.abs(level), amplitude, 0)[:, None, None]

    images, centres = [], []
    for first, last in pairwise(np.linspace(0, len(mean), max(round(len(mean) / _BAND), 1) + 1).astype(int)):
        share = amplitude[first:last] * (weights[first:last] > 0)
        power = (share**2).sum(axis=0)
        if (core**2 * (share**2 * weights[first:last]).sum(axis=0)).sum() < _LEAST_SNR**2:
            continue
        image = (share * values[first:last]).sum(axis=0) * reciprocal(power)
        channels = slice(edges[first], edges[last])
        images.append(_with_round_wings(image, own & (power > 0), (dy, dx), *fsf_at(cube, y, x, channels)))
        middles = (edges[first:last] + edges[first + 1 : last + 1] - 1) / 2
        centres.append(np.average(middles, weights=amplitude[first:last, 0, 0] ** 2))
    if not images:
        return None
    # Beyond the outermost bands the image goes on changing as it did, for half a band.
    half = BIN * _BAND / 2 if len(images) > 1 else 0
    band = np.interp(
        np.arange(nz),
        [centres[0] - half, *centres, centres[-1] + half],
        np.r_[-0.5, : len(images), len(images) - 0.5],
    )
    return Star(window, np.array(images, np.float32), band * (len(images) > 1), np.ones(nz, np.float32))


def _with_round_wings(
    image: Array, valid: NDArray[np.bool_], offsets: tuple[Array, Array], fwhm: float, beta: float
) -> Array:
    """The image near its peak, and further out its median in rings, which leaves out other objects."""
    dy, dx = offsets
    inner = valid * np.maximum(image, 0) ** 2 * (dy**2 + dx**2 <= (CORE * fwhm) ** 2)
    radius = np.hypot(dy - np.average(dy, weights=inner), dx - np.average(dx, weights=inner))
    radii = np.arange(0, radius.max() + 1, 0.5)
    model = np.exp(np.interp(radius, radii, np.log(disc_profile(radii, 0, fwhm, beta))))
    model *= image[inner > 0].sum() / model[inner > 0].sum()
    ring, far = radius.astype(int), valid & (radius > _OWN_IMAGE * fwhm)
    clear = np.unique(ring[far & (model > _CLEAR * spread((image - model)[far]))])
    if len(clear):
        ratios = np.clip(ndimage.median(image / model, np.where(far, ring, -1), clear), 0, _MOST_WINGS)
        model *= np.interp(radius, np.add(clear, 0.5), ratios)
    return np.where(valid & ~far, image, np.maximum(model - model[[0, -1]].min(), 0))


def with_spectrum(star: Star, core: tuple[slice, slice], flux: Floats) -> Star:
    """Fit the ``core`` of each channel, NaN without data, on a pedestal, which takes up a nebula."""
    valid, image = np.isfinite(flux), star.within(core).light(0, star.spectrum)
    level = (image * valid).sum(axis=(1, 2)) * reciprocal(valid.sum(axis=(1, 2)))
    shape = (image - level[:, None, None]) * valid
    spectrum = np.nansum(shape * flux, axis=(1, 2)) * reciprocal((shape**2).sum(axis=(1, 2)))
    return star._replace(spectrum=spectrum.astype(np.float32))

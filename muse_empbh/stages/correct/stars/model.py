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

BIN_CHANNELS = 24
"""A bin has this many channels, which is about the width of a nebula's line."""
_BAND_BINS = 16
"""A band has this many bins and one image. The FSF changes by a few per cent over it."""
CORE_WIDTHS = 1.5
"""A star's spectrum is fitted within this many widths of the FSF."""
_WING_WIDTHS = 2.5
"""Beyond this many widths of the FSF, a star's image is taken to be round."""
_OWN_SIDE = 0.4
"""Up to this share of the way to another star, the light is taken to be this star's."""
_FAINTEST_WING, _FURTHEST_WIDTHS = 0.003, 20
"""A star's image ends where it falls to this share of a voxel's noise, or at this many widths of the FSF."""
_WING_SIGMA = 3
"""The wings are measured where they are this many times the sky's scatter. Beyond, they follow the FSF."""
_MOST_WINGS = 4
"""The wings may exceed the FSF's by this factor. Any more light is a galaxy under the star."""
_STEADY = 0.25
"""A bin shapes the image only if it is within this share of the continuum. A quasar's lines hold a nebula."""
_LEAST_SNR = 30
"""A band needs this S/N to get an image of its own, since a quasar may be dark in the blue."""


class Star(NamedTuple):
    """The light of a star in the spaxels ``window``."""

    window: tuple[slice, slice]
    images: Floats
    """Each band has one image, with a peak near 1."""
    band: Array
    """(nz,): each channel's place among the bands."""
    spectrum: Floats

    def within(self, spaxels: tuple[slice, slice]) -> "Star":
        """The part of the star in some spaxels of the cube, which may be empty."""
        rows, columns = (
            slice(low := max(own.start, other.start), max(min(own.stop, other.stop), low))
            for own, other in zip(self.window, spaxels, strict=True)
        )
        return self._replace(
            window=(rows, columns), images=self.images[:, *relative((rows, columns), self.window)]
        )

    def light(self, start: int, amplitude: Floats) -> Floats:
        """The star's image in the channels from ``start`` on, times ``amplitude``."""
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
    """The FSF's mean FWHM in spaxels, and its mean β, at one place."""
    field = cube.fsf.field_at(y, x)
    return float(cube.fsf.fwhm[field, channels].mean()) / cube.pixel_scale, float(
        cube.fsf.beta[field, channels].mean()
    )


def fit_images(
    cube: Cube,
    mean: Floats,
    weight: Floats,
    edges: NDArray[np.int_],
    peak: tuple[int, int],
    peaks: list[tuple[int, int]],
    brightness: float,
) -> Star | None:
    """A star's image in each band, with a flat spectrum. It is None if no band shows the star well."""
    (y, x), nz = peak, cube.shape[0]
    fwhm, beta = fsf_at(cube, y, x)
    radii = np.arange(math.ceil(_FURTHEST_WIDTHS * fwhm))
    wings = disc_profile(radii, 0, fwhm, beta)
    reach = max(
        int(np.count_nonzero(brightness * wings / wings[0] > _FAINTEST_WING)), math.ceil(_WING_WIDTHS * fwhm)
    )
    window = around(cube, peak, reach)
    dy, dx = np.mgrid[window] - np.array(peak)[:, None, None]
    values, weights = np.array(mean[:, *window]), np.array(weight[:, *window])

    # The spaxels on this star's side of every other star are its own.
    away_y, away_x = np.subtract(peaks, peak).T
    own = (dy[..., None] * away_y + dx[..., None] * away_x <= _OWN_SIDE * (away_y**2 + away_x**2)).all(
        axis=-1
    )

    # The star's brightness in each bin weighs that bin's image.
    core = np.exp2(-4 * (dy**2 + dx**2) / fwhm**2).astype(np.float32)
    seen = ((weights > 0) * core**2).sum(axis=(1, 2))
    amplitude = np.where(seen > seen.max() / 2, (values * core).sum(axis=(1, 2)) * reciprocal(seen), np.nan)
    level = running_quantile(np.abs(amplitude), _BAND_BINS) * np.sign(np.nansum(amplitude))
    amplitude = np.where(np.abs(amplitude - level) < _STEADY * np.abs(level), amplitude, 0)[:, None, None]

    images, centres = [], []
    for first, last in pairwise(
        np.linspace(0, len(mean), max(round(len(mean) / _BAND_BINS), 1) + 1).astype(int)
    ):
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
    band, half = np.zeros(nz), BIN_CHANNELS * _BAND_BINS / 2
    if len(images) > 1:
        places = np.r_[-0.5, : len(images), len(images) - 0.5]
        band = np.interp(np.arange(nz), [centres[0] - half, *centres, centres[-1] + half], places)
    return Star(window, np.array(images, np.float32), band, np.ones(nz, np.float32))


def _with_round_wings(
    image: Array, valid: NDArray[np.bool_], offsets: tuple[Array, Array], fwhm: float, beta: float
) -> Array:
    """The image near its peak, and further out its median in rings, which leaves out other objects."""
    dy, dx = offsets
    inner = valid * np.maximum(image, 0) ** 2 * (dy**2 + dx**2 <= (CORE_WIDTHS * fwhm) ** 2)
    radius = np.hypot(dy - np.average(dy, weights=inner), dx - np.average(dx, weights=inner))
    radii = np.arange(0, radius.max() + 1, 0.5)
    model = np.exp(np.interp(radius, radii, np.log(disc_profile(radii, 0, fwhm, beta))))
    model *= image[inner > 0].sum() / model[inner > 0].sum()
    ring, far = radius.astype(int), valid & (radius > _WING_WIDTHS * fwhm)
    clear = np.unique(ring[far & (model > _WING_SIGMA * spread((image - model)[far]))])
    if len(clear):
        ratios = np.clip(ndimage.median(image / model, np.where(far, ring, -1), clear), 0, _MOST_WINGS)
        model *= np.interp(radius, np.add(clear, 0.5), ratios)
    return np.where(valid & ~far, image, np.maximum(model - model[[0, -1]].min(), 0))


def fit_spectrum(star: Star, core: tuple[slice, slice], flux: Floats) -> Star:
    """Fit the ``core`` of each channel, NaN without data, on a pedestal, which takes up a nebula."""
    valid, image = np.isfinite(flux), star.within(core).light(0, star.spectrum)
    level = (image * valid).sum(axis=(1, 2)) * reciprocal(valid.sum(axis=(1, 2)))
    shape = (image - level[:, None, None]) * valid
    spectrum = np.nansum(shape * flux, axis=(1, 2)) * reciprocal((shape**2).sum(axis=(1, 2)))
    return star._replace(spectrum=spectrum.astype(np.float32))
